"""The increasing map that carries a continuous column to the whole line, where it is imputed."""

import itertools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from stemic.formula import curves
from stemic.formula.expressions import ZERO, Expression, constant, evaluate, total

Spline = tuple[tuple[float, ...], tuple[float, ...], tuple[float, ...]]  # knots, heights, slopes

_KNOT_COUNTS = (3, 4, 5, 7, 9, 12, 16, 24)
_MOST_SCORED = 5_000  # distinct values on which the number of knots is chosen
# This share of the range past the last value, the score is further out by at least that much. A
# normal column of 400 values, whose range is six deviations, meets that unaided.
_FAR = 0.25
_SCORE_TO_FAR = 1.5
_LARGEST_LOG = 700.0  # its exponential, and that of its negative, are still floats
_LARGEST_LOGIT = 36.0  # its inverse logit is still below 1


@dataclass(frozen=True)
class Transformation:
    """A log or a logit that sends the ends of the support to infinity, then perhaps a spline."""

    lower: float = -math.inf
    upper: float = math.inf
    spline: Spline | None = None

    @property
    def degrees_of_freedom(self) -> int:
        """Two of the knots' heights only repeat a location and a scale. Their number costs one.

        The knot in an open tail is not learnt.
        """
        open_tails = math.isinf(self.lower) + math.isinf(self.upper)
        return 0 if self.spline is None else len(self.spline[0]) - 1 - open_tails

    def forward(self, column: Expression) -> Expression:
        opened = self._opened(column)
        return opened if self.spline is None else ("increasing", opened, *self.spline)

    def inverse(self, link: Expression) -> Expression:
        opened = link if self.spline is None else ("inverse_increasing", link, *self.spline)
        match math.isfinite(self.lower), math.isfinite(self.upper):
            case True, True:
                width = self.upper - self.lower
                return _standard(("expit", opened), -self.lower / width, 1 / width)
            case True, False:
                return _standard(("exp", opened), -self.lower, 1.0)
            case False, True:
                return ("sub", constant(self.upper), ("exp", ("sub", ZERO, opened)))
        return opened

    def log_slope(self, column: Expression) -> Expression:
        """The log of the derivative of the column with respect to its transformed value."""
        terms: list[Expression] = []
        if math.isfinite(self.lower):
            terms.append(("log", _standard(column, self.lower, 1.0)))
        if math.isfinite(self.upper):
            width = self.upper - self.lower if math.isfinite(self.lower) else 1.0
            terms.append(("log", _standard(("sub", constant(self.upper), column), 0.0, width)))
        if self.spline is not None:
            slope = ("slope_of_increasing", self._opened(column), *self.spline)
            terms.append(("sub", ZERO, ("log", slope)))
        return total(terms)

    def _opened(self, column: Expression) -> Expression:
        match math.isfinite(self.lower), math.isfinite(self.upper):
            case True, True:
                return ("logit", _standard(column, self.lower, self.upper - self.lower))
            case True, False:
                return ("log", _standard(column, self.lower, 1.0))
            case False, True:
                return ("sub", ZERO, ("log", ("sub", constant(self.upper), column)))
        return column

    def to_link(self, values: np.ndarray) -> np.ndarray:
        """Transform values. Those at or past an end of the support become infinite."""
        link = evaluate(self.forward(("col", "y")), {"y": values})
        return np.where(values <= self.lower, -np.inf, np.where(values >= self.upper, np.inf, link))

    def from_link(self, link: np.ndarray) -> np.ndarray:
        """Transform back, staying finite and, for a log or a logit, strictly inside the support."""
        opened = link if self.spline is None else curves.inverse_increasing(link, *self.spline)
        if math.isfinite(self.lower) and math.isfinite(self.upper):
            opened = np.clip(opened, -_LARGEST_LOG, _LARGEST_LOGIT)
        elif math.isfinite(self.lower) or math.isfinite(self.upper):
            opened = np.clip(opened, -_LARGEST_LOG, _LARGEST_LOG)
        else:
            return opened
        plain = Transformation(self.lower, self.upper)
        return evaluate(plain.inverse(("col", "link")), {"link": opened})

    def as_plain_values(self) -> list[Any]:
        ends = [end if math.isfinite(end) else None for end in (self.lower, self.upper)]
        return [*ends, [list(table) for table in self.spline or ()]]

    @classmethod
    def from_plain_values(cls, lower: Any, upper: Any, spline: Any) -> "Transformation":
        knots, heights, slopes = map(tuple, spline)
        return cls(
            -math.inf if lower is None else lower,
            math.inf if upper is None else upper,
            (knots, heights, slopes),
        )


OF_SUPPORT = {
    "real": Transformation(),
    "positive": Transformation(0.0),
    "unit": Transformation(0.0, 1.0),
}


def _standard(expression: Expression, centre: float, scale: float) -> Expression:
    return expression if (centre, scale) == (0, 1) else ("standard", expression, centre, scale)


def learn_normal_scores(
    values: np.ndarray,
    weights: np.ndarray,
    support: tuple[float, float] = (-math.inf, math.inf),
    beyond: tuple[float, float] = (0.0, 0.0),
) -> Transformation:
    """Find a smooth map under which values have the quantiles of the standard normal.

    `beyond` gives the weight of values that are known only to lie below, and above, the rest.
    The number of knots is that with the best BIC.
    """
    distinct, which = np.unique(values, return_inverse=True)
    counts = np.bincount(which, weights)
    ends = open_ends(distinct, *support)
    opened = Transformation(*ends).to_link(distinct)
    below = beyond[0] + np.cumsum(counts) - counts / 2
    shares = below / (counts.sum() + sum(beyond))
    scored = slice(None, None, len(distinct) // _MOST_SCORED + 1)

    def bic(spline: Spline) -> float:
        scores = curves.increasing(opened[scored], *spline)
        log_slopes = np.log(curves.slope_of_increasing(opened[scored], *spline))
        mean_log_density = np.average(log_slopes - scores**2 / 2, weights=counts[scored])
        return len(spline[0]) * math.log(counts.sum()) - 2 * counts.sum() * mean_log_density

    splines = [_through_quantiles(opened, shares, count) for count in _KNOT_COUNTS]
    spline = min(splines, key=bic)
    reach = _FAR * (distinct[-1] - distinct[0])
    far = Transformation(*ends).to_link(distinct[[0, -1]] + [-reach, reach]).tolist()
    if math.isinf(ends[0]):
        spline = _mirrored(_with_short_tail(_mirrored(spline), -far[0], beyond[0] > 0))
    if math.isinf(ends[1]):
        spline = _with_short_tail(spline, far[1], beyond[1] > 0)
    return Transformation(*ends, spline)


def _with_short_tail(spline: Spline, far: float, is_censored: bool) -> Spline:
    """Add a knot past the values, since a line, above all on the log scale, runs to wild ones.

    The line stays if some values are known to lie out there.
    """
    knots, heights, slopes = spline
    secant = max(slopes[-1], 0 if is_censored else _SCORE_TO_FAR / (far - knots[-1]))
    height = heights[-1] + secant * (far - knots[-1])
    return (*knots, far), (*heights, height), (*slopes, secant**2 / slopes[-1])


def _mirrored(spline: Spline) -> Spline:
    knots, heights, slopes = (table[::-1] for table in spline)
    return tuple(-knot for knot in knots), tuple(-height for height in heights), slopes


def open_ends(distinct: np.ndarray, lower: float, upper: float) -> tuple[float, float]:
    """Move out an end on which values lie, by as far as they could have been rounded."""
    if distinct[0] <= lower:
        lower -= float(distinct[1] - distinct[0]) / 2
    if distinct[-1] >= upper:
        upper += float(distinct[-1] - distinct[-2]) / 2
    return lower, upper


def _through_quantiles(values: np.ndarray, shares: np.ndarray, count: int) -> Spline:
    """Space knots by the mean of rank and distance, so that both heaps and gaps get some."""
    progress = shares + (values - values[0]) / (values[-1] - values[0])
    wanted = np.linspace(progress[0], progress[-1], count)
    chosen = np.unique(np.interp(wanted, progress, np.arange(len(values))).round())
    knots = values[chosen.astype(int)]
    heights = scipy.special.ndtri(shares[chosen.astype(int)])
    secants = np.diff(heights) / np.diff(knots)
    # A harmonic mean keeps a steep piece from spilling into a flat neighbour.
    inner = [2 / (1 / left + 1 / right) for left, right in itertools.pairwise(secants.tolist())]
    slopes = (float(secants[0]), *inner, float(secants[-1]))
    return tuple(knots.tolist()), tuple(heights.tolist()), slopes
