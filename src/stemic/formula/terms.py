"""What a formula is made of: factors, their products, offsets, strata and random effects."""

import keyword
import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

# ("col", name), ("const", value), ("call", function, arguments, keywords) or (operator, a, b)
Syntax = tuple[Any, ...]


@dataclass(frozen=True)
class Factor:
    name: str = field(compare=False)  # as formulaic names it
    code: str = field(compare=False)  # as a formula spells it
    syntax: Syntax

    @property
    def columns(self) -> tuple[str, ...]:
        """The columns whose values it reads."""
        return _columns(self.syntax)

    @property
    def indicators(self) -> tuple[str, ...]:
        """The columns whose missingness it reads."""
        return _arguments_of("missing", self.syntax)

    @property
    def shared_effects(self) -> tuple[str, ...]:
        """The columns whose nodes' random intercepts it reads, through random()."""
        return _arguments_of("random", self.syntax)

    @property
    def functions(self) -> tuple[str, ...]:
        """The functions that it calls, the outermost first."""
        return _functions(self.syntax)


@dataclass(frozen=True)
class Term:
    factors: tuple[Factor, ...]

    @property
    def name(self) -> str:
        return ":".join(factor.name for factor in self.factors)

    @property
    def code(self) -> str:
        return ":".join(factor.code for factor in self.factors)

    @property
    def key(self) -> frozenset[Factor]:
        """What two spellings of one term share."""
        return frozenset(self.factors)

    @property
    def columns(self) -> tuple[str, ...]:
        return _union(factor.columns for factor in self.factors)

    @property
    def indicators(self) -> tuple[str, ...]:
        return _union(factor.indicators for factor in self.factors)

    @property
    def shared_effects(self) -> tuple[str, ...]:
        return _union(factor.shared_effects for factor in self.factors)


@dataclass(frozen=True)
class RandomEffects:
    """One bracket, such as ``(1 + x | school)``: coefficients that vary by cluster, and correlate.

    Those of different brackets are independent. ``(1 + x || school)`` is read as two brackets.
    """

    terms: tuple[Term, ...]
    intercept: bool
    cluster: str  # the column of labels

    @property
    def key(self) -> tuple[Any, ...]:
        """What two spellings of one bracket share."""
        return self.cluster, self.intercept, frozenset(term.key for term in self.terms)

    @property
    def formula(self) -> "Formula":
        """The left of the bar, as a right side that can be given a design."""
        return Formula((), self.terms, self.intercept)

    def __str__(self) -> str:
        inside = ["1" if self.intercept else "0", *(term.code for term in self.terms)]
        return f"({' + '.join(inside)} | {quote(self.cluster)})"


@dataclass(frozen=True)
class Formula:
    responses: tuple[Factor, ...]
    terms: tuple[Term, ...]
    intercept: bool
    offsets: tuple[Factor, ...] = ()  # the arguments of offset(), added to the linear predictor
    strata: tuple[Factor, ...] = ()  # the arguments of strata(), whose values are crossed
    random: tuple[RandomEffects, ...] = ()  # all have the same cluster, and none shares a term

    @property
    def cluster(self) -> str | None:
        """The column of labels that its random effects follow. It is not among `columns`."""
        return self.random[0].cluster if self.random else None

    @property
    def response_columns(self) -> tuple[str, ...]:
        """The columns that the left side reads."""
        return _union(response.columns for response in self.responses)

    @property
    def random_slopes(self) -> tuple[Term, ...]:
        return tuple(term for effects in self.random for term in effects.terms)

    @property
    def factors(self) -> tuple[Factor, ...]:
        """All the factors of the right side, with its random slopes, offsets and strata."""
        in_terms = [
            factor for term in (*self.terms, *self.random_slopes) for factor in term.factors
        ]
        return tuple(dict.fromkeys([*in_terms, *self.offsets, *self.strata]))

    @property
    def columns(self) -> tuple[str, ...]:
        """The columns that the right side reads."""
        return _union(factor.columns for factor in self.factors)

    @property
    def indicators(self) -> tuple[str, ...]:
        return _union(factor.indicators for factor in self.factors)

    @property
    def shared_effects(self) -> tuple[str, ...]:
        return _union(factor.shared_effects for factor in self.factors)

    def __str__(self) -> str:
        right = [] if self.intercept else ["0"]
        right += [term.code for term in self.terms]
        right += [f"offset({factor.code})" for factor in self.offsets]
        right += [f"strata({factor.code})" for factor in self.strata]
        right += map(str, self.random)
        left = " + ".join(factor.code for factor in self.responses)
        return f"{left} ~ {' + '.join(right) or '1'}"


def quote(column: str) -> str:
    """Spell a column as a formula must. Between backticks, a backtick is doubled."""
    if all(map(_is_plain, column.split("."))):
        return column
    return "`" + column.replace("`", "``") + "`"


def column_factor(column: str) -> Factor:
    name = "`Intercept`" if column == "Intercept" else column  # not the constant
    return Factor(name, quote(column), ("col", column))


def _is_plain(word: str) -> bool:
    """Whether other readers of formulas, too, would take a word as it stands."""
    return (
        word.isidentifier()
        and not keyword.iskeyword(word)
        and unicodedata.is_normalized("NFKC", word)
        and re.fullmatch(r"\w+", word) is not None
    )


def _union(groups: Iterable[Iterable[str]]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(name for group in groups for name in group))


def _columns(syntax: Syntax) -> tuple[str, ...]:
    match syntax:
        case ("const", _) | ("call", "missing" | "random", _, _):
            return ()
        case ("col", name):
            return (name,)
        case ("call", _, (first, *_), _):
            return _columns(first)
    return _union(map(_columns, syntax[1:]))


def _arguments_of(function: str, syntax: Syntax) -> tuple[str, ...]:
    """The columns that are named in calls of a function which takes only a name."""
    match syntax:
        case ("const" | "col", _):
            return ()
        case ("call", called, (("col", name),), _) if called == function:
            return (name,)
        case ("call", _, (first, *_), _):
            return _arguments_of(function, first)
    return _union(_arguments_of(function, side) for side in syntax[1:])


def _functions(syntax: Syntax) -> tuple[str, ...]:
    match syntax:
        case ("const" | "col", _):
            return ()
        case ("call", function, (first, *_), _):
            return (function, *_functions(first))
    return _union(map(_functions, syntax[1:]))
