"""The result of a sensitivity analysis, and its tipping points."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from stemic.core.errors import StemicError, nearest
from stemic.core.notes import Note
from stemic.inference.intervals import Inferred


class TippingPoint(float):
    """A value, or NaN if there is none, that prints as a sentence."""

    statement = ""

    def __repr__(self) -> str:
        return self.statement

    __str__ = __repr__


@dataclass(frozen=True, kw_only=True)
class AxisTitle:
    """What was varied, in words."""

    label: str
    column: str  # that "implied" describes
    scale: str | None  # of a shift, and None for a selection coefficient


@dataclass(frozen=True, kw_only=True, eq=False)
class Curve:
    """It holds tables, numbers and words: no model and no data."""

    axes: tuple[AxisTitle, ...]
    profile: pd.DataFrame
    table: pd.DataFrame | None
    not_rejected: list[tuple[float, float]] | None
    combined: Inferred | None
    origin: tuple[float, ...]  # each parameter's value in the fit that was given
    estimate: tuple[float, ...]  # of the selection coefficients, if the data determine them
    alpha: float
    seed: int
    notes: list[Note]

    @property
    def has_likelihood(self) -> bool:
        """Whether the data bear on any parameter. They say nothing of a shift."""
        return any(axis.scale is None for axis in self.axes)

    @property
    def terms(self) -> list[Any]:
        """The terms of the analysis, without an intercept unless that is all there is."""
        terms = [] if self.table is None else list(self.table.index.unique("term"))
        return [term for term in terms if term != "Intercept"] or terms

    def by_interest(self) -> list[Any]:
        """Terms with a tipping point first, then by how many interval widths they move."""

        def interest(term: Any) -> tuple[bool, float]:
            rows = self.of(term)
            width = (rows["upper"] - rows["lower"]).median()
            moved = (rows["estimate"].max() - rows["estimate"].min()) / width if width > 0 else 0.0
            return bool(np.isfinite(self.tipping_point(term)).any()), float(np.nan_to_num(moved))

        return sorted(self.terms, key=interest, reverse=True)

    def of(self, term: Any) -> pd.DataFrame:
        if self.table is None:
            raise StemicError("There is no conclusion to follow. Pass analysis= to sensitivity.")
        terms = self.table.index.unique("term")
        if term not in terms:
            raise StemicError(f"The analysis has no term {term!r}. {nearest(term, terms)}")
        return self.table.xs(term, level="term")

    def tipping_point(self, term: Any, null: float = 0.0) -> "float | pd.Series":
        table = self.of(term)
        if len(self.axes) == 2:
            points = {
                value: _nearest_crossing(part.droplevel(1), null, self.origin[0])
                for value, part in table.groupby(level=1)
            }
            return pd.Series(points, name=term).rename_axis("value_2")
        point = TippingPoint(_nearest_crossing(table, null, self.origin[0]))
        point.statement = f"{term}: {self._in_words(table, null, float(point))}."
        return point

    def _in_words(self, table: pd.DataFrame, null: float, point: float) -> str:
        (axis,) = self.axes
        values = table.index.to_numpy()
        origin = float(np.clip(self.origin[0], values[0], values[-1]))
        state = f"the interval {_relation(table, null, origin)} {null:g}"
        scale = "" if axis.scale is None else f" ({axis.scale})"
        if math.isnan(point):
            return (
                f"no tipping point from {values[0]:g} to {values[-1]:g}{scale}; {state} throughout"
            )
        implied = np.interp(point, values, self.profile["implied"])
        side = "above" if implied > 0 else "below"
        words = (
            f"{state} at {origin:.3g}, and that changes at {point:.3g}{scale}, where missing "
            f"{axis.column} is {abs(implied):.3g} {side} observed on average"
        )
        if self.not_rejected is None or any(a <= point <= b for a, b in self.not_rejected):
            return words
        return f"{words} (a value that the model rejects)"


def _relation(table: pd.DataFrame, null: float, value: float) -> str:
    if np.interp(value, table.index, table["lower"]) > null:
        return "lies above"
    if np.interp(value, table.index, table["upper"]) < null:
        return "lies below"
    return "includes"


def _nearest_crossing(table: pd.DataFrame, null: float, origin: float) -> float:
    """Interpolate the value nearest the origin at which a limit crosses the null, or give NaN."""
    values = table.index.to_numpy()
    crossings = []
    for margin in (table["lower"].to_numpy() - null, null - table["upper"].to_numpy()):
        for i in np.flatnonzero((margin[:-1] > 0) != (margin[1:] > 0)):
            is_finite = np.isfinite(margin[i : i + 2]).all()
            share = margin[i] / (margin[i] - margin[i + 1]) if is_finite else 0.5
            crossings.append(float(values[i] + share * (values[i + 1] - values[i])))
    return min(crossings, key=lambda crossing: abs(crossing - origin), default=math.nan)
