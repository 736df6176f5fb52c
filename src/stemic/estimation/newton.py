"""Climb the integrated likelihood by damped Newton steps."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from stemic.engine.integrator import Likelihood
from stemic.engine.program import REPLICATES
from stemic.estimation.curvature import WEAK, Curvature
from stemic.estimation.geometry import Geometry

_FIRST_REACH = 6.0
STEEP = 25.0  # a coefficient of a standardised column that has become a threshold


@dataclass
class Surface:
    """A log-likelihood on fixed random numbers, less an optional quadratic penalty."""

    geometry: Geometry
    levels: np.ndarray
    seed: int
    tolerance: float
    weights: np.ndarray | None = None
    penalty: tuple[np.ndarray, np.ndarray] | None = None  # a precision and its centre
    replicates: int = REPLICATES

    def glance(self, theta: np.ndarray) -> float:
        """The value by the present rules, which a wild point must not be allowed to raise."""
        return dataclasses.replace(self, tolerance=np.inf).point(theta, 0).value

    def point(self, theta: np.ndarray, order: int) -> "Point":
        problem, free = self.geometry.problem, self.geometry.free
        # On the way to an infinite coefficient, full precision would cost minutes.
        tolerance = max(self.tolerance, min(0.01 * (problem.steepness(theta) / 15) ** 2, 0.3))
        at = problem.integrate(
            theta, self.levels, self.seed, order, tolerance, self.weights, self.replicates
        )
        point = Point(theta, at, at.value, at.score[free])
        if self.penalty is not None:
            precision, centre = self.penalty
            pull = precision @ (theta[free] - centre)
            point.value, point.score = (
                at.value - pull @ (theta[free] - centre) / 2,
                point.score - pull,
            )
        if not np.isfinite(at.value + at.score.sum() + at.observed.sum()):
            point.value = -np.inf
        return point

    def curvature(self, point: "Point") -> Curvature:
        return Curvature(point.at, self.geometry, 0.0 if self.penalty is None else self.penalty[0])

    def gentle_share(self, theta: np.ndarray, step: np.ndarray) -> float:
        """How much of a step to take, so as not to jump a peak on the way to a threshold."""
        now, then = map(self.geometry.problem.steepness, (theta, self.moved(theta, step)))
        room = max(1.5, now * (0.3 if now < STEEP else 1.0))
        return min(1.0, room / (then - now)) if then > now else 1.0

    def moved(self, theta: np.ndarray, step: np.ndarray) -> np.ndarray:
        result = theta.copy()
        result[self.geometry.free] += step
        return result


@dataclass
class Point:
    theta: np.ndarray
    at: Likelihood
    value: float
    score: np.ndarray


@dataclass(frozen=True)
class Summit:
    """Where a climb ended. `gain` is what one more Newton step would promise."""

    theta: np.ndarray
    value: float
    converged: bool
    gain: float
    curvature: Curvature = field(repr=False)


def climb(
    surface: Surface,
    theta: np.ndarray,
    precision: float = 1e-4,
    abandon: Callable[[np.ndarray, float], bool] | None = None,
    longest: int = 80,
) -> Summit | None:
    """Climb until less than `precision` is left to gain.

    Returns None if the start is impossible, or once `abandon(theta, value)` is true of where the
    climb is heading.
    """
    here = surface.point(theta, 2)
    if here.value == -np.inf:
        return None
    reach, curvature = surface.geometry.reach, surface.curvature(here)
    damping, allowed, drift, gain = 0.0, _FIRST_REACH, 0.0, np.inf
    for _ in range(longest):
        step = curvature.step(here.score, 0.0)
        previous, gain, length = gain, float(here.score @ step / 2), reach(step)
        noise = min(here.at.error, 0.05)
        # Information is singular only on a ridge itself, so a suspected one is reached exactly.
        ridge = curvature.flattest < WEAK
        settled = gain < (precision * 1e-6 if ridge else precision) or 0.5 * previous < gain < noise
        # The information can be reused while the predictors have hardly moved.
        fresh = 0.02 * min(1.0, 5 * abs(curvature.least))
        if settled and curvature.least < -2e-3:
            there = _leave_saddle(surface, here, curvature, noise)
            if there is None:
                return Summit(here.theta, here.value, True, gain, curvature)
            here, curvature, drift = there, surface.curvature(there), 0.0
            continue
        if settled and length < 0.05:
            return Summit(surface.moved(here.theta, step), here.value + gain, True, 0.0, curvature)
        steepness = surface.geometry.problem.steepness(here.theta)
        negligible = max(noise / 4, 1e-4) if steepness > STEEP else 1e-10 if ridge else 1e-7
        if gain < negligible:  # on a ridge, or near a supremum
            return Summit(here.theta, here.value, True, gain, curvature)
        if steepness > 2 * STEEP and here.at.error > 0.1:  # too sharp to integrate any further
            return Summit(here.theta, here.value, False, gain, curvature)
        near = curvature.least > 0 and gain < 5
        heading = (
            (surface.moved(here.theta, step), here.value + gain)
            if near
            else (here.theta, here.value)
        )
        if abandon is not None and abandon(*heading):
            return None
        # Far up an exponential tail, as under separation, every Newton step is too short.
        tail = curvature.faint_part(step) if gain < 0.05 and length > 0.5 and not damping else None
        while True:
            trial = (
                step + 4 * tail
                if tail is not None
                else curvature.step(here.score, damping)
                if damping
                else step
            )
            size = length if trial is step else reach(trial)
            share = min(allowed / max(size, 1e-300), surface.gentle_share(here.theta, trial))
            trial, size = trial * share, size * share
            theta, order = surface.moved(here.theta, trial), 1 if drift + size < fresh else 2
            lowest = here.value - 2 * noise * (gain < 1) - 1e-13 * abs(here.value)
            # A long step often fails, which is cheaper to learn without derivatives.
            if size < 1 or surface.glance(theta) >= lowest - 3 * here.at.error:
                there = surface.point(theta, order)
                if there.value >= lowest:
                    break
            if tail is not None:
                tail = None
            elif damping > 100:
                return Summit(here.theta, here.value, gain < 0.005 + 2 * noise, gain, curvature)
            else:
                damping, allowed = max(8 * damping, curvature.flattest, 1e-4), size / 2
        damping, allowed = (damping / 8 if damping > 1e-3 else 0.0), max(allowed, 3 * size)
        here, drift = there, drift + size
        if order == 2:
            curvature, drift = surface.curvature(here), 0.0
    return Summit(here.theta, here.value, gain < 1e-3, gain, curvature)


def _leave_saddle(
    surface: Surface, here: Point, curvature: Curvature, noise: float
) -> Point | None:
    """Step along the axis on which the likelihood bends upwards, if that really gains."""
    axis = curvature.lowest_axis / np.sqrt(-curvature.least)
    axis *= min(1.0, 1 / surface.geometry.reach(axis))
    for length in (1.0, -1.0, 0.25, -0.25):
        theta = surface.moved(here.theta, length * axis)
        if surface.glance(theta) > here.value + noise + 1e-6:
            there = surface.point(theta, 2)
            return there if there.value > -np.inf else None
    return None
