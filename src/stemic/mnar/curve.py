"""The result of a sensitivity analysis, and its tipping points."""

import math
from typing import Any

import numpy as np
import pandas as pd

from stemic.core.errors import StemicError, listing, nearest
from stemic.core.text import Block, Heading, Notes, Printable, Table
from stemic.inference.intervals import Inference
from stemic.mnar.axes import Axis


class TippingPoint(float):
    """A value, or NaN if there is none, that prints as a sentence."""

    statement = ""

    def __repr__(self) -> str:
        return self.statement

    __str__ = __repr__


class Sensitivity(Printable):
    """An analysis at each value of one or two MNAR parameters, from `sensitivity`.

    Attributes
    ----------
    profile : DataFrame
        By value: ``llf`` and ``llf_se``; ``implied``, the mean of the missing values less the
        mean of the observed; and for selection coefficients ``p``, of the likelihood-ratio test
        of that value. A shift leaves the likelihood as it is.
    table : DataFrame or None
        The analysis, by value and term.
    not_rejected : list of (lower, upper), or None
        For one selection coefficient, the stretches of the range that the data do not reject.
    combined : Inference or None
        The analysis averaged over the posterior, if a prior was given.
    seed : int
    notes : list of str
    """

    def __init__(
        self,
        axes: list[Axis],
        profile: pd.DataFrame,
        table: pd.DataFrame | None,
        not_rejected: list[tuple[float, float]] | None,
        combined: Inference | None,
        origin: tuple[float, ...],
        estimate: tuple[float, ...],
        alpha: float,
        seed: int,
        notes: list[str],
    ) -> None:
        self._axes, self._origin, self._estimate, self._alpha = axes, origin, estimate, alpha
        self.profile, self.table, self.not_rejected = profile, table, not_rejected
        self.combined, self.seed, self.notes = combined, seed, notes

    @property
    def _terms(self) -> list[Any]:
        """The terms of the analysis, without an intercept unless that is all there is."""
        terms = [] if self.table is None else list(self.table.index.unique("term"))
        return [term for term in terms if term != "Intercept"] or terms

    def _by_interest(self) -> list[Any]:
        """Terms with a tipping point first, then by how many interval widths they move."""

        def interest(term: Any) -> tuple[bool, float]:
            rows = self._of(term)
            width = (rows["upper"] - rows["lower"]).median()
            moved = (rows["estimate"].max() - rows["estimate"].min()) / width if width > 0 else 0.0
            return bool(np.isfinite(self.tipping_point(term)).any()), float(np.nan_to_num(moved))

        return sorted(self._terms, key=interest, reverse=True)

    def _of(self, term: Any) -> pd.DataFrame:
        if self.table is None:
            raise StemicError("There is no conclusion to follow. Pass analysis= to sensitivity.")
        if term not in (terms := self.table.index.unique("term")):
            raise StemicError(f"The analysis has no term {term!r}. {nearest(term, terms)}")
        return self.table.xs(term, level="term")

    def tipping_point(self, term: Any, null: float = 0.0) -> "float | pd.Series":
        """Find the value, nearest to the fit's own, at which an interval crosses `null`.

        Parameters
        ----------
        term : str
        null : float

        Returns
        -------
        float or Series
            Interpolated between the values tried, and NaN if there is none in their range. It
            prints as a sentence. For two parameters, the first one's crossing at each value of
            the second.
        """
        table = self._of(term)
        if len(self._axes) == 1:
            return self._tip(table, term, null)
        parts = table.groupby(level=1)
        return pd.Series(
            {value: float(self._tip(part.droplevel(1), term, null)) for value, part in parts},
            name=term,
        ).rename_axis("value_2")

    def _tip(self, table: pd.DataFrame, term: Any, null: float) -> TippingPoint:
        values, origin = table.index.to_numpy(), self._origin[0]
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
            np.interp(point, values, self.profile["implied"]) if len(self._axes) == 1 else math.nan
        )
        rejected = self.not_rejected is not None and not any(
            a <= point <= b for a, b in self.not_rejected
        )
        point.statement = (
            f"{term}: the interval {state} {null:g} at {origin:.3g}, and that changes at "
            f"{float(point):.3g}, where missing {self._axes[0].column} is {abs(implied):.3g} "
            f"{'above' if implied > 0 else 'below'} observed on "
            f"average{' (a value that the model rejects)' if rejected else ''}."
        )
        return point

    def plot(self, term: Any = None) -> Any:
        """Plot a term's interval above the profile, or for two parameters a tipping map.

        Parameters
        ----------
        term : str, optional
            By default one that has a tipping point, or else the one that moves most.

        Returns
        -------
        array of matplotlib Axes
        """
        from stemic.display import sensitivity_plots

        if term is None and self._terms:
            term = self._by_interest()[0]
        return (sensitivity_plots.curve if len(self._axes) == 1 else sensitivity_plots.tipping_map)(
            self, term
        )

    def _blocks(self) -> list[Block]:
        single, selection = len(self._axes) == 1, "p" in self.profile
        shown = self.profile.drop(columns=["llf_se"] if selection else ["llf", "llf_se"])
        for term in self._by_interest()[:3]:
            rows = self._of(term)[["estimate", "lower", "upper"]].reindex(shown.index).to_numpy()
            shown[f"{term} "] = [f"{e:.3g} ({low:.3g}, {high:.3g})" for e, low, high in rows]
        columns = listing(axis.column for axis in self._axes)
        blocks: list[Block] = [
            Heading(f"Sensitivity to {listing(axis.label for axis in self._axes)}"),
            Table(shown, {"llf": ".2f", "p": ".2g", "implied": ".3g", "implied_2": ".3g"}),
            f"'implied' is the mean of the missing values of {columns} less the mean of the "
            "observed." + (" The other terms are in .table." if self._terms[3:] else ""),
        ]
        if self.not_rejected is not None:
            blocks.append(self._range_in_words(self.not_rejected))
        elif not selection:
            blocks.append(
                "The data cannot tell one shift from another: judge them from what you know."
            )
        blocks += [str(self.tipping_point(term)) for term in self._terms if single]
        return [
            *blocks,
            *(self.combined._blocks()[:-1] if self.combined else []),
            Notes(self.notes),
        ]

    def _range_in_words(self, ranges: list[tuple[float, float]]) -> str:
        estimate = (
            f"The maximum likelihood estimate is {self._estimate[0]:.3g}. "
            if self._estimate
            else ""
        )
        if not ranges:
            return (
                f"{estimate}The data reject every value tried, if the model's distributions are "
                "right."
            )
        reaches_end = (
            ranges[0][0] == self.profile.index[0] or ranges[-1][1] == self.profile.index[-1]
        )
        return (
            f"{estimate}At the {100 * self._alpha:g}% level the data do not reject "
            f"{listing(f'{a:.3g} to {b:.3g}' for a, b in ranges)}"
            f"{', which reaches the end of the range tried' if reaches_end else ''}. Any rejection "
            "rests on the model's distributions, and other families may give another range."
        )
