"""The function that Newton's method maximises: the integrated log-likelihood."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from stemic.engine.likelihood import Likelihood
from stemic.engine.program import REPLICATES
from stemic.estimation.curvature import Curvature
from stemic.estimation.geometry import Geometry

# Steepness is the largest coefficient of a standardised, incomplete column in a node that is not
# normal. Past this, the node is a threshold in that column: the coefficient is diverging.
STEEP = 25.0

# A steep node makes the integrand nearly a step, on which full precision would cost minutes. So
# the integration error allowed grows as the square of the steepness, up to a limit.
_REFERENCE_STEEPNESS = 15
_ERROR_AT_REFERENCE = 0.01
_LARGEST_ERROR = 0.3


@dataclass(frozen=True, kw_only=True, eq=False)
class Penalty:
    """Minus the log of a normal density in the free parameters, up to a constant."""

    precision: np.ndarray
    centre: np.ndarray


@dataclass(frozen=True, kw_only=True, eq=False)
class Point:
    """The objective at `theta`. Its value is minus infinity where anything is not finite."""

    theta: np.ndarray
    likelihood: Likelihood  # without the penalty
    value: float
    score: np.ndarray  # of the free parameters

    @property
    def possible(self) -> bool:
        return self.value > -np.inf


@dataclass(frozen=True, kw_only=True, eq=False)
class Objective:
    """A log-likelihood, less an optional penalty. Its random numbers are fixed, so it is smooth."""

    geometry: Geometry
    levels: np.ndarray  # each integral's rule, which `evaluate` refines in place
    seed: int
    tolerance: float  # the integration error to aim for
    weights: np.ndarray | None = None  # of the rows, in place of the data's own
    penalty: Penalty | None = None
    replicates: int = REPLICATES

    def evaluate(self, theta: np.ndarray, order: int) -> Point:
        """Return the value, with the score if `order` is 1, and the information too if it is 2."""
        relaxed = _ERROR_AT_REFERENCE * (self.steepness(theta) / _REFERENCE_STEEPNESS) ** 2
        return self._evaluate(theta, order, max(self.tolerance, min(relaxed, _LARGEST_ERROR)))

    def value(self, theta: np.ndarray) -> float:
        """Return the value by the present rules, which a wild trial point must not refine."""
        return self._evaluate(theta, 0, np.inf).value

    def _evaluate(self, theta: np.ndarray, order: int, tolerance: float) -> Point:
        free = self.geometry.free
        likelihood = self.geometry.problem.integrate(
            theta,
            self.levels,
            self.seed,
            order=order,
            tolerance=tolerance,
            weights=self.weights,
            replicates=self.replicates,
        )
        value = likelihood.value
        score = likelihood.score[free]
        if self.penalty is not None:
            offset = theta[free] - self.penalty.centre
            gradient = self.penalty.precision @ offset
            value -= gradient @ offset / 2
            score = score - gradient
        if not np.isfinite(likelihood.value + likelihood.score.sum() + likelihood.observed.sum()):
            value = -np.inf
        return Point(theta=theta, likelihood=likelihood, value=value, score=score)

    def afresh(self) -> "Objective":
        """The same objective, without the fine rules that some other peak needed."""
        return dataclasses.replace(self, levels=self.geometry.problem.new_levels())

    def curvature(self, point: Point) -> Curvature:
        """Return the information at a point that was evaluated to order 2."""
        added = None if self.penalty is None else self.penalty.precision
        return Curvature(point.likelihood, self.geometry, added)

    def steepness(self, theta: np.ndarray) -> float:
        return self.geometry.problem.steepness(theta)

    def diverges(self, theta: np.ndarray) -> bool:
        """Whether some coefficient is on its way to infinity."""
        return self.steepness(theta) > STEEP

    def moved(self, theta: np.ndarray, step: np.ndarray) -> np.ndarray:
        """Add a step in the free parameters to a vector of all the parameters."""
        result = theta.copy()
        result[self.geometry.free] += step
        return result
