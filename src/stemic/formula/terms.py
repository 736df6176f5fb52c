"""What a formula is made of: factors, their products, offsets and strata."""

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
        return _names(self.syntax, indicators=False)

    @property
    def indicators(self) -> tuple[str, ...]:
        """The columns whose missingness it reads."""
        return _names(self.syntax, indicators=True)

    @property
    def functions(self) -> frozenset[str]:
        """The functions that it calls, at any depth."""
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


@dataclass(frozen=True)
class Formula:
    responses: tuple[Factor, ...]
    terms: tuple[Term, ...]
    intercept: bool
    offsets: tuple[Factor, ...] = ()  # the arguments of offset(), added to the linear predictor
    strata: tuple[Factor, ...] = ()  # the arguments of strata(), whose values are crossed

    @property
    def factors(self) -> tuple[Factor, ...]:
        """All the factors of the right side, with its offsets and strata."""
        in_terms = [factor for term in self.terms for factor in term.factors]
        return tuple(dict.fromkeys([*in_terms, *self.offsets, *self.strata]))

    @property
    def columns(self) -> tuple[str, ...]:
        """The columns that the right side reads."""
        return _union(factor.columns for factor in self.factors)

    @property
    def indicators(self) -> tuple[str, ...]:
        return _union(factor.indicators for factor in self.factors)

    def __str__(self) -> str:
        right = [] if self.intercept else ["0"]
        right += [term.code for term in self.terms]
        right += [f"offset({factor.code})" for factor in self.offsets]
        right += [f"strata({factor.code})" for factor in self.strata]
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


def _names(syntax: Syntax, indicators: bool) -> tuple[str, ...]:
    match syntax:
        case ("const", _):
            return ()
        case ("col", name):
            return () if indicators else (name,)
        case ("call", "missing", (("col", name),), _):
            return (name,) if indicators else ()
        case ("call", _, (first, *_), _):
            return _names(first, indicators)
    return _union(_names(side, indicators) for side in syntax[1:])


def _functions(syntax: Syntax) -> frozenset[str]:
    match syntax:
        case ("const" | "col", _):
            return frozenset()
        case ("call", function, (first, *_), _):
            return _functions(first) | {function}
    return frozenset().union(*map(_functions, syntax[1:]))
