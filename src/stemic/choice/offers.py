"""The terms that drafting and search may offer a node."""

import itertools
from collections.abc import Iterable, Mapping, Sequence

from stemic.choice.column_kinds import Kind
from stemic.formula.parsing import Term, parse

_MOST_IN_PRODUCTS = 8  # main effects, since their pairs grow with the square


def terms_of(codes: Iterable[str]) -> list[Term]:
    """Parse terms as a formula spells them."""
    return list(parse(f"y ~ {' + '.join(codes) or 1}").terms)


def is_main_effect(term: Term) -> bool:
    return len(term.factors) == 1 and len(term.columns) == 1


def is_column_or_log(term: Term) -> bool:
    match [factor.syntax for factor in term.factors]:
        case [("col", _)] | [("call", "log", (("col", _),), _)]:
            return True
    return False


def squares_and_products(effects: Sequence[Term], kinds: Mapping[str, Kind]) -> list[Term]:
    """Offer the square of each continuous main effect, and products of the first ones."""
    squares = [
        f"I({term.code} ** 2)"
        for term in effects
        if is_column_or_log(term) and kinds[term.columns[0]].continuous
    ]
    pairs = itertools.combinations(effects[:_MOST_IN_PRODUCTS], 2)
    return terms_of([*squares, *(f"{a.code}:{b.code}" for a, b in pairs)])
