"""How a family's parameters are named, started, and carried to the data's own scale.

A node has a table of predictors: first those that its formula describes, and then one for each
further parameter, on an unconstrained scale. The methods here take that table's coefficients as a
list of arrays [draw, column], each with its intercept first.
"""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy

from stemic.core.errors import StemicError

_NEAR_LOG = 1e-8  # a Box-Cox power so small that a series must replace (y ** λ − 1) / λ


class Rescaling(NamedTuple):
    """A response y is given to its family as (y − centre) / scale."""

    centre: float = 0.0
    scale: float = 1.0


class Start(NamedTuple):
    unit: float  # the natural scale of the main predictors
    intercept: float
    spread: float  # for a positive parameter without a start of its own


class Parameterisation:
    """One predictor on the family's own link scale. The response is left as it is."""

    on_link_scale = False  # whether the family is given the log or logit of a bounded response
    has_intercept = True  # where it has none, the further parameters stand in for it

    def prefixes(self, labels: Sequence[Any]) -> list[str]:
        """For each predictor that the formula describes, the start of its coefficients' names."""
        return [""]

    def further(self, declared: Mapping[str, str], labels: Sequence[Any]) -> Mapping[str, str]:
        """The support, "real" or "positive", of each further parameter by name."""
        return declared

    def constants(self) -> Sequence[float]:
        """Numbers that the family is given after its parameters, and that are not estimated."""
        return ()

    def rescaling(self, moments: Rescaling, holds_any: bool) -> Rescaling:
        """`moments` are the link-scale response's. `holds_any` says if a coefficient is fixed."""
        return Rescaling()

    def start(self, moments: Rescaling, rescaling: Rescaling) -> Start:
        return Start(unit=1.0, intercept=moments.centre, spread=1.0)

    def further_starts(self, labels: Sequence[Any]) -> Sequence[float] | None:
        """Unconstrained starting values that depend on the levels."""
        return None

    def displaced(self, further: np.ndarray, change: np.ndarray) -> np.ndarray:
        """Add a normal error to the further parameters, on the scale where it is nearest normal."""
        return further + change

    def absorb_intercepts(self, predictors: list[np.ndarray]) -> None:
        """In place, move the main predictors' intercepts into what stands in for them."""

    def to_user(self, predictors: list[np.ndarray], rescaling: Rescaling) -> None:
        """Undo the rescaling, in place. It must be analytic, for derivatives by a complex step."""

    def to_engine(self, value: float, predictor: int, column: int, rescaling: Rescaling) -> float:
        """Rescale one coefficient that is held fixed."""
        return value


class LocationScale(Parameterisation):
    """The link-scale response is standardised. The first further parameter is its scale."""

    on_link_scale = True

    def rescaling(self, moments: Rescaling, holds_any: bool) -> Rescaling:
        return moments

    def start(self, moments: Rescaling, rescaling: Rescaling) -> Start:
        return Start(unit=1.0, intercept=0.0, spread=1.0)

    def to_user(self, predictors: list[np.ndarray], rescaling: Rescaling) -> None:
        location, log_scale, *_ = predictors
        location *= rescaling.scale
        location[:, 0] += rescaling.centre
        log_scale[:, 0] += math.log(rescaling.scale)

    def to_engine(self, value: float, predictor: int, column: int, rescaling: Rescaling) -> float:
        if predictor == 0:
            return (value - rescaling.centre if column == 0 else value) / rescaling.scale
        is_log_scale = (predictor, column) == (1, 0)
        return value - math.log(rescaling.scale) if is_log_scale else value


class StandardNormal(LocationScale):
    """A latent trait. Its sigma is 1, and its mean is 0 where its centred predictors are."""

    has_intercept = False

    def further(self, declared: Mapping[str, str], labels: Sequence[Any]) -> Mapping[str, str]:
        return {}

    def further_starts(self, labels: Sequence[Any]) -> Sequence[float]:
        return []

    def constants(self) -> Sequence[float]:
        return (0.0,)  # the log of sigma


class PowerTransformed(Parameterisation):
    """Box-Cox: the response is divided by its geometric mean."""

    def rescaling(self, moments: Rescaling, holds_any: bool) -> Rescaling:
        # Rescaling would make a fixed coefficient depend on the power.
        return Rescaling(scale=1.0 if holds_any else math.exp(moments.centre))

    def start(self, moments: Rescaling, rescaling: Rescaling) -> Start:
        intercept = moments.centre - math.log(rescaling.scale)
        return Start(unit=moments.scale, intercept=intercept, spread=moments.scale)

    def to_user(self, predictors: list[np.ndarray], rescaling: Rescaling) -> None:
        location, log_scale, power = predictors
        log_divisor = math.log(rescaling.scale)
        near_log = np.abs(power) < _NEAR_LOG
        exact = np.expm1(power * log_divisor) / np.where(near_log, 1.0, power)
        location *= np.exp(power * log_divisor)
        location[:, :1] += np.where(near_log, log_divisor + power * log_divisor**2 / 2, exact)
        log_scale[:, :1] += power * log_divisor


class AgainstFirstLevel(Parameterisation):
    """One predictor for the log odds of each level but the first."""

    def prefixes(self, labels: Sequence[Any]) -> list[str]:
        return [f"{label}: " for label in labels[1:]]


class CutPoints(Parameterisation):
    """The engine holds the first cut point and the log of each gap, which keeps them in order."""

    has_intercept = False

    def further(self, declared: Mapping[str, str], labels: Sequence[Any]) -> Mapping[str, str]:
        return {f"cut[{a}|{b}]": "real" for a, b in itertools.pairwise(labels)}

    def further_starts(self, labels: Sequence[Any]) -> Sequence[float]:
        cuts = scipy.special.logit(np.arange(1, len(labels)) / len(labels))
        return [cuts[0], *np.log(np.diff(cuts))]

    def displaced(self, further: np.ndarray, change: np.ndarray) -> np.ndarray:
        """Move the cuts themselves. The log of a rare level's gap would move every later cut."""
        gaps = np.exp(further[1:]) * (1 + change[1:])
        cuts = np.sort(further[0] + change[0] + np.r_[0, gaps.cumsum()])
        return np.r_[cuts[0], np.log(np.maximum(np.diff(cuts), np.finfo(float).eps))]

    def absorb_intercepts(self, predictors: list[np.ndarray]) -> None:
        slopes, first, *_ = predictors
        first -= slopes[0]
        slopes[0] = 0.0

    def to_user(self, predictors: list[np.ndarray], rescaling: Rescaling) -> None:
        shift, first, *log_gaps = predictors
        first -= shift[:, :1]  # centring the columns has left an intercept
        for below, cut in itertools.pairwise([first, *log_gaps]):
            cut[:] = below + np.exp(cut)

    def to_engine(self, value: float, predictor: int, column: int, rescaling: Rescaling) -> float:
        if predictor:
            raise StemicError("A cut point cannot be fixed. Fix slopes only.")
        return value
