"""Proportional hazards with a piecewise-constant baseline, for one cause or several.

With C causes and K pieces, the predictors `u` are C log hazard ratios, then K log baseline hazards
for each cause, then K − 1 knots, and last C itself. The knots and C are constants, not estimates.
"""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numba.extending import register_jitable

from stemic.core.errors import StemicError
from stemic.families.parameterisation import Parameterisation, Rescaling, Start
from stemic.families.registry import Family, register

ANY_CAUSE = -1.0  # in place of an event's cause, which is otherwise numbered from 1


@dataclass(frozen=True, kw_only=True)
class Baseline(Parameterisation):
    knots: tuple[float, ...]
    causes: tuple[float, ...]  # their codes in the event column
    log_typical_time: float

    has_intercept = False

    def prefixes(self, labels: Sequence[Any]) -> list[str]:
        return [f"cause {cause:g}: " for cause in self.causes] if self.causes[1:] else [""]

    def further(self, declared: Mapping[str, str], labels: Sequence[Any]) -> Mapping[str, str]:
        ends = [np.format_float_positional(knot, trim="-") for knot in self.knots]
        pieces = [f"{a} to {b}" for a, b in itertools.pairwise(["0", *ends, "inf"])]
        prefixes = self.prefixes(labels)
        return {f"{prefix}log_hazard[{piece}]": "real" for prefix in prefixes for piece in pieces}

    def constants(self) -> Sequence[float]:
        return (*self.knots, len(self.causes))

    def start(self, moments: Rescaling, rescaling: Rescaling) -> Start:
        return Start(unit=1.0, intercept=0.0, spread=1.0)

    def further_starts(self, labels: Sequence[Any]) -> Sequence[float]:
        return [-self.log_typical_time] * (len(self.causes) * (len(self.knots) + 1))

    def absorb_intercepts(self, predictors: list[np.ndarray]) -> None:
        causes = len(self.causes)
        pieces = len(self.knots) + 1
        for place, log_hazard in enumerate(predictors[causes : causes * (1 + pieces)]):
            log_hazard += predictors[place // pieces][0]
        for slopes in predictors[:causes]:
            slopes[0] = 0.0

    def to_user(self, predictors: list[np.ndarray], rescaling: Rescaling) -> None:
        causes = len(self.causes)
        pieces = len(self.knots) + 1
        for cause in range(causes):
            first = causes + cause * pieces
            for log_hazard in predictors[first : first + pieces]:
                log_hazard += predictors[cause][:, :1]  # centring the columns has left an intercept

    def to_engine(self, value: float, predictor: int, column: int, rescaling: Rescaling) -> float:
        causes = len(self.causes)
        if causes <= predictor < causes * (len(self.knots) + 2):
            raise StemicError("A baseline hazard cannot be fixed. Fix log hazard ratios only.")
        return value


@register_jitable
def _shape(u: Any, n: int) -> tuple[int, int, int]:
    """The numbers of causes and of pieces, and the position of the first knot."""
    causes = round(u[n - 1])
    pieces = (n - causes) // (causes + 1)
    return causes, pieces, causes + causes * pieces


@register_jitable
def _add_curvature(out: Any, n: int, rows: Any, columns: Any, value: float) -> None:
    """A log hazard is the sum of two predictors, so each has its derivatives."""
    for i in rows:
        for j in columns:
            out[n + i * n + j] += value


@register_jitable
def _log_survival(y: float, u: Any, n: int, order: int, out: Any) -> float:
    causes, pieces, first_knot = _shape(u, n)
    for i in range(n * (n + 1) if order else 0):
        out[i] = 0.0
    total = 0.0
    for cause in range(causes):
        start = 0.0
        for piece in range(pieces):
            end = min(u[first_knot + piece], y) if piece < pieces - 1 else y
            if end <= start:
                break
            baseline = causes + cause * pieces + piece
            cumulative_hazard = (end - start) * math.exp(u[cause] + u[baseline])
            total -= cumulative_hazard
            if order:
                out[cause] -= cumulative_hazard
                out[baseline] -= cumulative_hazard
                _add_curvature(out, n, (cause, baseline), (cause, baseline), -cumulative_hazard)
            start = end
    return total


def _cox(y: float, event: float, u: Any, n: int, order: int, out: Any) -> float:
    causes, pieces, first_knot = _shape(u, n)
    piece = 0
    while piece < pieces - 1 and y > u[first_knot + piece]:  # a knot ends its piece
        piece += 1
    first = 0 if event == ANY_CAUSE else round(event) - 1
    end = causes if event == ANY_CAUSE else first + 1
    hazard = 0.0
    for cause in range(first, end):
        hazard += math.exp(u[cause] + u[causes + cause * pieces + piece])
    value = math.log(hazard) + _log_survival(y, u, n, order, out)
    for cause in range(first, end if order else first):
        own = (cause, causes + cause * pieces + piece)
        share = math.exp(u[own[0]] + u[own[1]]) / hazard
        out[own[0]] += share
        out[own[1]] += share
        _add_curvature(out, n, own, own, share)
        for rival in range(first, end):
            theirs = (rival, causes + rival * pieces + piece)
            their_share = math.exp(u[theirs[0]] + u[theirs[1]]) / hazard
            _add_curvature(out, n, own, theirs, -share * their_share)
    return value


def _cox_tail(y: float, upper: float, u: Any, n: int, order: int, out: Any) -> float:
    log_survival = _log_survival(y, u, n, order, out)
    if upper:
        return log_survival
    if order:
        odds = 1 / math.expm1(-log_survival)  # of surviving
        for i in range(n):
            for j in range(n):
                at = n + i * n + j
                out[at] = -odds * (out[at] + (1 + odds) * out[i] * out[j])
        for i in range(n):
            out[i] *= -odds
    return math.log(-math.expm1(log_survival))


register(
    Family(
        name="Cox",
        support="positive",
        kernel=_cox,
        tail=_cox_tail,
        analytic_tail=True,
        has_baseline=True,
        log_concave=True,
    )
)
