"""Formula text to terms. The only module that uses formulaic, and only for its grammar.

The terms are multiplied out here, so that the work is bounded, and so that what R and formulaic
read differently is refused.
"""

import functools
import re
from collections.abc import Collection, Iterator
from typing import Any

from stemic.core.errors import StemicError
from stemic.formula.factors import Special, read_factor
from stemic.formula.grouping import Bracket, check_together, separated, with_brackets
from stemic.formula.terms import Factor, Formula, RandomEffects, Syntax, Term, quote
from stemic.formula.tokens import Token, TokenKind, scan, shorten, unparsable

__all__ = ["Factor", "Formula", "RandomEffects", "Syntax", "Term", "parse", "quote"]

MAX_LENGTH = 20_000
MAX_TERMS = 2_000
_MAX_PRODUCTS = 1_000_000  # of two terms, in one formula: a fraction of a second

_SUPPORTED_IN = {
    "offset": "A node or an analysis takes it, as in st.Poisson('k ~ x + offset(log(t))').",
    "strata": "A Cox analysis takes it, as in st.Regression('t ~ x + strata(site)', 'cox', "
    "event='died'). Elsewhere, write C(site).",
    "random": "A node's formula takes it, as in st.Normal('y ~ x + random(x)').",
    "|": "A node or an analysis takes them, as in st.Normal('y ~ x + (1 | school)'). For a few "
    "groups, write C(group).",
}

# Terms in their order. The value lists a term's factors by number, and the key has those bits set.
_Terms = dict[int, tuple[int, ...]]
_Part = Factor | Special | Bracket  # what a placeholder stands for
_Tree = Any  # of formulaic's tree: a token, or an operator with its arguments


def parse(text: str, specials: Collection[str] = ()) -> Formula:
    """Parse ``"response ~ terms"``, allowing only the known functions. Nothing is evaluated.

    `specials` lists those of "offset", "strata", "random" (the function) and "|" (brackets of
    random effects) that the caller will use. The others are refused, so that none can be ignored.
    """
    if not isinstance(text, str):
        raise StemicError(f"A formula is text such as 'y ~ x + z', not {text!r}.")
    if len(text) > MAX_LENGTH:
        raise StemicError(
            f"The formula has {len(text):,} characters and the limit is {MAX_LENGTH:,}. "
            "Use fewer terms or shorter column names."
        )
    try:
        formula = _parse(text)
        _check_specials(formula, specials)
    except (RecursionError, MemoryError):
        fault = "a term is too long. Compute it as a column first."
    except StemicError as error:
        fault = str(error)
    else:
        return formula
    raise StemicError(f"In the formula {shorten(text)!r}: {fault}")


def _check_specials(formula: Formula, allowed: Collection[str]) -> None:
    if any(factor.shared_effects for factor in formula.responses):
        raise _no_response()
    uses = {"offset": formula.offsets, "strata": formula.strata, "random": formula.shared_effects}
    for function, used in uses.items():
        if used and function not in allowed:
            raise StemicError(f"{function}() is not supported here. {_SUPPORTED_IN[function]}")
    if formula.random and "|" not in allowed:
        raise StemicError(f"random effects are not supported here. {_SUPPORTED_IN['|']}")


@functools.lru_cache(maxsize=4096)
def _parse(text: str) -> Formula:
    outline, factors = _outline(text)
    left, right = _sides(outline)
    responses = _responses(left, factors)
    expansion = _Expansion(factors)
    intercept = True
    terms: _Terms = {}
    specials: list[Special] = []
    random: list[RandomEffects] = []
    for added, node in _summands(right):
        part = _factor_at(node, factors)
        if _is_one(node):
            intercept = added
        elif added and isinstance(part, Special):
            specials.append(part)
        elif added and isinstance(part, Bracket):
            random += _random_effects(part)
        else:
            terms = _combine(terms, added, expansion.terms(node))
    if not expansion.nesting.keys() <= terms.keys():
        raise _ambiguous_nesting()
    check_together(random)
    by_degree = sorted(terms.values(), key=len)
    return Formula(
        responses=responses,
        terms=_distinct([Term(tuple(map(expansion.factor, numbers))) for numbers in by_degree]),
        intercept=intercept,
        offsets=_arguments(specials, "offset"),
        strata=_arguments(specials, "strata"),
        random=tuple(random),
    )


def _random_effects(bracket: Bracket) -> list[RandomEffects]:
    inside = _parse(f"y ~ {bracket.effects}")
    if inside.offsets or inside.strata or inside.shared_effects:
        raise StemicError("offset(), strata() and random() cannot have a random slope.")
    effects = RandomEffects(inside.terms, inside.intercept, bracket.cluster)
    if not (effects.terms or effects.intercept):
        raise StemicError(f"{effects} holds no random effect. Remove it.")
    return [effects] if bracket.correlated else separated(effects)


def _outline(text: str) -> tuple[str, list[_Part]]:
    """Return the formula with f0, f1, ... in place of its distinct factors, and those factors."""
    numbers: dict[tuple[_Part, str], int] = {}
    words = []
    for piece in with_brackets(scan(text)):
        if isinstance(piece, Bracket):
            words.append(f"f{numbers.setdefault((piece, piece.cluster), len(numbers))}")
        elif not isinstance(piece, Token):
            factor = read_factor(piece)
            name = factor.name if isinstance(factor, Factor) else factor.function
            words.append(f"f{numbers.setdefault((factor, name), len(numbers))}")
        elif piece.kind is TokenKind.TEXT or (
            piece.kind is TokenKind.NUMBER and not piece.text.isdigit()
        ):
            raise _not_a_term(piece.text)
        elif piece.kind is not TokenKind.SPACE:
            words.append(piece.text)
    return " ".join(words), [factor for factor, _ in numbers]


def _sides(outline: str) -> tuple[_Tree, _Tree]:
    from formulaic.parser import DefaultFormulaParser  # slow to import

    if "~" not in outline:
        raise StemicError("it has no '~'. Write 'response ~ terms', or 'response ~ 1'.")
    if "|" in outline:
        raise StemicError(
            "'|' is not supported between terms. Join terms with '+', and put random effects in "
            "brackets, as in 'y ~ x + (1 | school)'."
        )
    if re.search(r"[&!<>=]", outline):
        raise StemicError("a comparison or a condition goes inside I(...), as in I(x > 0).")
    if re.search(r"[:*/^%] [-+]", outline):
        raise unparsable("a sign follows another operator")
    try:
        tree: _Tree = DefaultFormulaParser().get_ast(outline)
    except Exception:  # its messages would speak of the placeholders
        raise unparsable("an operator, a term or a bracket is missing or out of place") from None
    if _symbol(tree) != "~" or len(tree.args) != 2:
        raise _no_response()
    return tree.args[0], tree.args[1]


def _responses(left: _Tree, factors: list[_Part]) -> tuple[Factor, ...]:
    responses = []
    for added, node in _summands(left):
        factor = _factor_at(node, factors)
        if not added or not isinstance(factor, Factor):
            raise _no_response()
        responses.append(factor)
    return tuple(dict.fromkeys(responses))


def _distinct(terms: list[Term]) -> tuple[Term, ...]:
    """Keep one of the terms that differ only in spelling, as log(x) and np.log(x) do."""
    for term in terms:
        if len(term.key) < len(term.factors):
            raise StemicError(
                f"the term {term.code!r} spells one factor in two ways. Spell it alike "
                "throughout, and write I(x ** 2) for a square."
            )
    return tuple({term.key: term for term in terms}.values())


def _arguments(specials: list[Special], function: str) -> tuple[Factor, ...]:
    calls = [special for special in specials if special.function == function]
    return tuple(dict.fromkeys(factor for call in calls for factor in call.arguments))


def _symbol(node: _Tree) -> str | None:
    return node.operator.symbol if hasattr(node, "operator") else None


def _is_one(node: _Tree) -> bool:
    """Whether a node is the intercept. formulaic has already turned 0 into -1."""
    return _symbol(node) is None and node.token == "1"


def _number_at(node: _Tree) -> int | None:
    is_factor = _symbol(node) is None and node.token.startswith("f")
    return int(node.token[1:]) if is_factor else None


def _factor_at(node: _Tree, factors: list[_Part]) -> _Part | None:
    number = _number_at(node)
    return None if number is None else factors[number]


def _summands(node: _Tree) -> Iterator[tuple[bool, _Tree]]:
    """Yield the parts of a sum from left to right, each with whether it is added or removed."""
    parts = []
    while _symbol(node) in ("+", "-") and len(node.args) == 2:
        parts.append((_symbol(node) == "+", node.args[1]))
        node = node.args[0]
    parts.append((True, node))
    for added, part in reversed(parts):
        if added and _symbol(part) == "+" and len(part.args) == 2:
            inner = list(_summands(part))
            if all(sign for sign, _ in inner):  # then the brackets around it change nothing
                yield from inner
                continue
        yield added, part


def _combine(terms: _Terms, added: bool, others: _Terms) -> _Terms:
    if not added:
        return {key: term for key, term in terms.items() if key not in others}
    total = terms | {key: term for key, term in others.items() if key not in terms}
    if len(total) > MAX_TERMS:
        raise _too_many_terms()
    return total


class _Expansion:
    """Multiplies out the operators between terms."""

    def __init__(self, factors: list[_Part]) -> None:
        self.factors = factors
        self.products = 0
        self.nesting: _Terms = {}  # what formulaic would add for %in%, and R would not

    def factor(self, number: int) -> Factor:
        factor = self.factors[number]
        if isinstance(factor, Bracket):
            raise StemicError("random effects can only be added, as in 'y ~ x + (1 + x | school)'.")
        if isinstance(factor, Special):
            raise StemicError(
                f"{factor.function}() can only be added, with '+'. It has no coefficient to "
                "remove or to interact: for a slope in each group, write C(group):x."
            )
        return factor

    def terms(self, node: _Tree) -> _Terms:
        symbol = _symbol(node)
        if symbol is None:
            return self._single(node)
        if len(node.args) != 2 or symbol == "~":
            raise StemicError(
                f"a '{symbol}' is out of place. Remove the intercept or a term outside any "
                "brackets, as in 'y ~ 0 + a * b - a'."
            )
        if symbol in ("+", "-"):
            total: _Terms = {}
            for added, part in _summands(node):
                total = _combine(total, added, self.terms(part))
            return total
        left = self.terms(node.args[0])
        if symbol in ("**", "^"):
            return self._power(left, node.args[1], symbol)
        right = self.terms(node.args[1])
        if symbol == ":":
            return self._product(left, right)
        if symbol == "*":
            return _combine(_combine(left, True, right), True, self._product(left, right))
        if symbol == "/":
            return _combine(left, True, self._product(_all_factors(left), right))
        if _symbol(node.args[0]) in ("*", "/"):  # R binds %in% before these, and formulaic after
            raise _ambiguous_nesting()
        self.nesting |= right
        return self._product(_all_factors(right), left)

    def _single(self, node: _Tree) -> _Terms:
        if _is_one(node):
            raise StemicError(
                "0 or 1 is inside brackets or an interaction, where R and formulaic read it "
                "differently. Put it first, as in 'y ~ 0 + x'."
            )
        number = _number_at(node)
        if number is None:
            raise _not_a_term(node.token)
        self.factor(number)
        return {1 << number: (number,)}

    def _product(self, left: _Terms, right: _Terms) -> _Terms:
        self.products += len(left) * len(right)
        if self.products > _MAX_PRODUCTS:
            raise _too_many_terms()
        result: _Terms = {}
        for left_key, left_term in left.items():
            for right_key, right_term in right.items():
                if left_key | right_key not in result:
                    result[left_key | right_key] = tuple(dict.fromkeys(left_term + right_term))
            if len(result) > MAX_TERMS:
                raise _too_many_terms()
        return result

    def _power(self, base: _Terms, exponent: _Tree, symbol: str) -> _Terms:
        if len(base) == 1:
            raise StemicError(
                f"'{symbol}' between terms makes interactions, so it does nothing to one term. "
                "Write I(x ** 2) for a square."
            )
        if _symbol(exponent) or not re.fullmatch("[1-9][0-9]{0,8}", exponent.token):
            raise StemicError(f"'{symbol}' between terms needs a whole number, as in (a + b) ** 2.")
        result = base
        for _ in range(int(exponent.token) - 1):
            previous = result
            result = self._product(result, base)
            if len(result) == len(previous):
                break
        return result


def _all_factors(terms: _Terms) -> _Terms:
    """Return the one term that crosses every factor of some terms."""
    numbers = tuple(dict.fromkeys(number for term in terms.values() for number in term))
    return {sum(1 << number for number in numbers): numbers}


def _no_response() -> StemicError:
    return StemicError("the left of '~' must name the response.")


def _not_a_term(text: str) -> StemicError:
    return StemicError(
        f"{shorten(text)} is not a term. Put backticks around a column of that name, and "
        "arithmetic inside I(...)."
    )


def _too_many_terms() -> StemicError:
    return StemicError(f"it expands to more than {MAX_TERMS:,} terms. Use fewer interactions.")


def _ambiguous_nesting() -> StemicError:
    return StemicError(
        "R and formulaic read this '%in%' differently. Write a / b for a + a:b, or a:b alone."
    )
