"""The result of a sensitivity analysis, and its tipping points."""

import math
from typing import Any

import numpy as np
import pandas as pd

from stemic.core.errors import StemicError, nearest
from stemic.inference.intervals import Inferred
from stemic.mnar.axes import Axis


class TippingPoint(float):
    """A value, or NaN if there is none, that prints as a sentence."""

    statement = ""

    def __repr__(self) -> str:
        return self.statement

    __str__ = __repr__


class Curve:
    def __init__(
        self,
        axes: list[Axis],
        profile: pd.DataFrame,
        table: pd.DataFrame | None,
        not_rejected: list[tuple[float, float]] | None,
        combined: Inferred | None,
        origin: tuple[float, ...],
        estimate: tuple[float, ...],
        alpha: float,
        seed: int,
        notes: list[str],
    ) -> None:
        self.axes, self.origin, self.estimate, self.alpha = axes, origin, estimate, alpha
        self.profile, self.table, self.not_rejected = profile, table, not_rejected
        self.combined, self.seed, self.notes = combined, seed, notes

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
        if term not in (terms := self.table.index.unique("term")):
            raise StemicError(f"The analysis has no term {term!r}. {nearest(term, terms)}")
        return self.table.xs(term, level="term")

    def tipping_point(self, term: Any, null: float = 0.0) -> "float | pd.Series":
        table = self.of(term)
        if len(self.axes) == 1:
            return self._tip(table, term, null)
        parts = table.groupby(level=1)
        return pd.Series(
            {value: float(self._tip(part.droplevel(1), term, null)) for value, part in parts},
            name=term,
        ).rename_axis("value_2")

    def _tip(self, table: pd.DataFrame, term: Any, null: float) -> TippingPoint:
        values, origin = table.index.to_numpy(), self.origin[0]
        origin = float(np.clip(origin, values[0], values[-1]))
        crossings = []
        for margin in (table["lower"].to_numpy() - null, null - table["upper"].to_numpy()):
            for i in np.flatnonzero((margin[:-1] > 0) != (margin[1:] > 0)):
                share = (
                    margin[i] / (margin[i] - margin[i + 1])
                    if np.isfinite(margin[i : i + 2]).all()
                    else 0.5
                )
                crossings.append(values[i] + share * (values[i + 1] - values[i]))
        lower, upper = (np.interp(origin, values, table[limit]) for limit in ("lower", "upper"))
        state = "lies above" if lower > null else "lies below" if upper < null else "includes"
        point = TippingPoint(min(crossings, key=lambda c: abs(c - origin), default=math.nan))
        if not crossings:
            point.statement = (
                f"{term}: no tipping point from {values[0]:g} to {values[-1]:g}; the interval "
                f"{state} {null:g} throughout."
            )
            return point
        implied = (
            np.interp(point, values, self.profile["implied"]) if len(self.axes) == 1 else math.nan
        )
        rejected = self.not_rejected is not None and not any(
            a <= point <= b for a, b in self.not_rejected
        )
        point.statement = (
            f"{term}: the interval {state} {null:g} at {origin:.3g}, and that changes at "
            f"{float(point):.3g}, where missing {self.axes[0].column} is {abs(implied):.3g} "
            f"{'above' if implied > 0 else 'below'} observed on "
            f"average{' (a value that the model rejects)' if rejected else ''}."
        )
        return point
