"""The terms that drafting and search may offer a node."""

import dataclasses
import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from stemic.choice.column_kinds import Column
from stemic.core.errors import StemicError
from stemic.formula.parsing import Term, parse
from stemic.model.recording import one_factor

MOST_IN_PRODUCTS = 8  # main effects, since their pairs grow with the square
_WIDEST_PRODUCT = 12  # coefficients


@dataclass(frozen=True, kw_only=True, eq=False)
class Offer:
    """A term, with its design columns in the rows that are screened.

    Attributes
    ----------
    cells
        The continuous columns with missing values that it reads.
    is_linear
        Whether it is linear in those columns, each on the scale on which it is normal. Nodes with
        only such terms have integrals in closed form.
    builds_on
        The codes of the terms without which it may not enter.
    """

    code: str
    columns: frozenset[str]
    matrix: np.ndarray
    cells: frozenset[str] = frozenset()
    is_linear: bool = True
    is_indicator: bool = False
    builds_on: frozenset[str] = frozenset()

    @property
    def width(self) -> int:
        return self.matrix.shape[1]


def terms_of(codes: Iterable[str]) -> list[Term]:
    """Parse terms as a formula spells them."""
    return list(parse(f"y ~ {' + '.join(codes) or 1}").terms)


def sum_of(terms: Sequence[Offer]) -> str:
    return " + ".join(term.code for term in terms) or "1"


def power_code(code: str, degree: int) -> str:
    return f"I({code} ** {degree})"


def level_test(column: Column, value: float, operator: str = "==") -> str | None:
    """Spell a comparison with a level, unless no formula can."""
    label = column.label(value)
    if not isinstance(label, str | int | float):
        return None
    text = f"{column.code} {operator} {label!r}"
    try:
        is_spelt = one_factor(text).syntax[2] == ("const", label) or column.levels is None
    except StemicError:
        return None
    return text if is_spelt else None


def powers(effect: Offer, highest: int) -> Iterator[Offer]:
    lower = effect.code
    centred = effect.matrix - effect.matrix.mean()  # which spans the same, and keeps more digits
    for degree in range(2, highest + 1):
        yield Offer(
            code=power_code(effect.code, degree),
            columns=effect.columns,
            matrix=centred**degree,
            cells=effect.cells,
            is_linear=not effect.cells,
            builds_on=frozenset([effect.code, lower]),
        )
        lower = power_code(effect.code, degree)


def products(effects: Sequence[Offer]) -> Iterator[Offer]:
    """Offer the products of the first main effects."""
    for a, b in itertools.combinations(effects[:MOST_IN_PRODUCTS], 2):
        if not a.columns & b.columns and a.width * b.width <= _WIDEST_PRODUCT:
            yield _product(a, b)


def further_products(bends: Sequence[Offer], effects: Sequence[Offer]) -> list[Offer]:
    """Let a step that was chosen differ by a main effect, and a square that already has a slope."""
    slopes = {bend.builds_on for bend in bends}
    offers = []
    for bend, effect in itertools.product(bends, [*effects[:MOST_IN_PRODUCTS], *bends]):
        is_simple = len(bend.columns) == len(effect.columns) == 1 and effect.width == 1
        if not is_simple or bend.columns == effect.columns or effect.builds_on:
            continue
        lower = bend.builds_on | {effect.code}
        if not bend.builds_on:
            offers.append(_product(bend, effect))
        elif len(bend.builds_on) == 1 and lower in slopes:
            product = _product(bend, effect)
            slope = next(other.code for other in bends if other.builds_on == lower)
            offers.append(dataclasses.replace(product, builds_on=product.builds_on | {slope}))
    return offers


def _product(a: Offer, b: Offer) -> Offer:
    left, right = (x.matrix if x.is_indicator else x.matrix - x.matrix.mean(0) for x in (a, b))
    return Offer(
        code=f"{a.code}:{b.code}",
        columns=a.columns | b.columns,
        matrix=(left[:, :, None] * right[:, None]).reshape(len(left), -1),
        cells=a.cells | b.cells,
        is_linear=a.is_linear and b.is_linear and not (a.cells and b.cells),
        is_indicator=a.is_indicator and b.is_indicator,
        builds_on=frozenset([a.code, b.code]),
    )
