"""Maximise the integrated likelihood by damped Newton steps within a trust region.

Three measures recur:

gain
    The rise in log-likelihood that a full Newton step promises: half the squared Newton decrement.
length
    The largest change that a step makes to any row's linear predictor (`Geometry.reach`).
noise
    The integration error of the log-likelihood, within which two values cannot be told apart.
"""

import enum
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from stemic.estimation.curvature import WEAK, Curvature
from stemic.estimation.objective import STEEP, Objective, Point

# When to stop.
PRECISION = 1e-4  # a gain that leaves the estimate within 0.015 standard errors
_MOST_ITERATIONS = 80  # a regular maximum needs about five, and a supremum a few dozen
_LARGEST_NOISE = 0.05  # a rougher integral is no excuse for stopping further from the top
_STALLED = 0.5  # near a maximum, each gain is a far smaller share than this of the last
SHORT_STEP = 0.05  # a length over which the quadratic model needs no checking
_NEGLIGIBLE_GAIN = 1e-7  # below this even a long step, as towards a supremum, is not worth taking
# The information is singular only on a ridge itself, so a suspected one is reached exactly.
_RIDGE_PRECISION_FACTOR = 1e-6
_NEGLIGIBLE_GAIN_ON_RIDGE = 1e-10
# A diverging coefficient makes each step costly, and the integral rough.
_NEGLIGIBLE_GAIN_DIVERGING = 1e-4
_NEGLIGIBLE_SHARE_OF_NOISE = 0.25
_STEEPEST = 2 * STEEP  # past this, and with an error above the next, nothing more can be learnt
_UNUSABLE_ERROR = 0.1
# The gains that still count as convergence, if the climb is cut short. Neither moves a criterion
# by more than 0.01.
_GAIN_WITHOUT_ASCENT = 0.005
_GAIN_AT_ITERATION_LIMIT = 1e-3

# Saddle points.
_NEGATIVE_CURVATURE = -2e-3  # an eigenvalue too far below 0 to be integration error
_SADDLE_TRIALS = (1.0, -1.0, 0.25, -0.25)  # multiples of the direction of negative curvature
_REAL_RISE = 1e-6  # more than rounding, where the integral is exact

# The size of a step.
_FIRST_RADIUS = 6.0  # enough to take a probability from 5% to 95%
_RADIUS_GROWTH = 3  # times the length of a step that succeeded
_DAMPING_FACTOR = 8
_FIRST_DAMPING = 1e-4  # the least that changes a step along a weak direction
_NEGLIGIBLE_DAMPING = 1e-3  # after a success with no more than this, try Newton's own step again
_HEAVIEST_DAMPING = 100  # the step is then a hundredth of EM's, which cannot truly go downhill
# A long step could jump over a finite peak on the way to a threshold. So steepness rises by at
# most the larger of an amount and a share, until it is diverging anyway and may double.
_STEEPNESS_RISE = 1.5
_STEEPNESS_GROWTH = 0.3
# Under separation the likelihood has an exponential tail, where Newton's steps are long yet gain
# little, and always fall short. The uninformed part of such a step is added a few times more.
_TAIL_GAIN = 0.05
_TAIL_LENGTH = 0.5
_TAIL_EXTENSION = 4

# Accepting a step.
_GAIN_MASKED_BY_NOISE = 1  # with less to gain than this, a fall within the noise is forgiven
_ROUNDING = 1e-13  # relative, of a sum over rows
_RISKY_LENGTH = 1  # longer steps often fail, which is cheaper to learn without derivatives
_QUADRATIC_GAIN = 5  # with less to gain, the quadratic model shows where the climb will end
# The information is reused until the predictors have moved this far, or less in proportion where
# its least eigenvalue is under a fifth.
_REUSE_LENGTH = 0.02
_REUSE_PER_EIGENVALUE = 5


class Stop(enum.Enum):
    """Why a climb ended."""

    STATIONARY = "the last step was short, and promised less than the precision"
    NEGLIGIBLE_GAIN = "the steps are long but gain nothing, as on a ridge or near a supremum"
    FLAT_SADDLE = "the curvature is negative in one direction, but no step along it gains"
    TOO_STEEP = "a coefficient is so large that the likelihood cannot be integrated"
    NO_ASCENT = "no step goes uphill, however heavily damped"
    ITERATION_LIMIT = "the iterations ran out"
    NOT_CLIMBED = "the point was taken as it was given"


@dataclass(frozen=True, kw_only=True, eq=False)
class Maximum:
    """Where a climb ended. It is a local maximum, or near a supremum, if it `converged`."""

    theta: np.ndarray
    value: float
    converged: bool
    gain: float
    stop: Stop
    curvature: Curvature = field(repr=False)


@dataclass(frozen=True)
class _NewtonStep:
    change: np.ndarray
    gain: float
    length: float


def climb(
    objective: Objective,
    theta: np.ndarray,
    *,
    precision: float = PRECISION,
    short_step: float = SHORT_STEP,
    abandon: Callable[[np.ndarray, float], bool] | None = None,
    iterations: int = _MOST_ITERATIONS,
) -> Maximum | None:
    """Climb from `theta` until a `short_step` would gain less than `precision`, and take it.

    Returns None if the start is impossible, or once `abandon(theta, value)` is true of where the
    climb is heading.
    """
    start = objective.evaluate(theta, order=2)
    if not start.possible:
        return None
    climber = _Climber(objective, start)
    gain = np.inf
    for _ in range(iterations):
        step = climber.newton_step()
        stationary = climber.is_stationary(step, precision, previous_gain=gain)
        gain = step.gain
        if stationary and climber.curvature.least < _NEGATIVE_CURVATURE:
            if climber.leave_saddle():
                continue
            return climber.stop(Stop.FLAT_SADDLE, gain, converged=True)
        if stationary and step.length < short_step:
            return climber.finish(step)
        if gain < climber.negligible_gain():
            return climber.stop(Stop.NEGLIGIBLE_GAIN, gain, converged=True)
        if climber.is_too_steep():
            return climber.stop(Stop.TOO_STEEP, gain, converged=False)
        if abandon is not None and abandon(*climber.destination(step)):
            return None
        if not climber.ascend(step):
            close = gain < _GAIN_WITHOUT_ASCENT + 2 * climber.noise
            return climber.stop(Stop.NO_ASCENT, gain, converged=close)
    return climber.stop(Stop.ITERATION_LIMIT, gain, converged=gain < _GAIN_AT_ITERATION_LIMIT)


class _Climber:
    """The state of a climb: its point, the information near it, and how far a step is trusted."""

    def __init__(self, objective: Objective, start: Point) -> None:
        self.objective = objective
        self.damping = 0.0
        self.radius = _FIRST_RADIUS  # the greatest length of a step
        self._restart_at(start)

    def _restart_at(self, point: Point) -> None:
        self.point = point
        self.curvature = self.objective.curvature(point)
        self.travelled = 0.0  # since the information was computed

    @property
    def noise(self) -> float:
        return min(self.point.likelihood.error, _LARGEST_NOISE)

    @property
    def near_ridge(self) -> bool:
        return self.curvature.flattest < WEAK

    def newton_step(self) -> _NewtonStep:
        change = self.curvature.step(self.point.score)
        gain = float(self.point.score @ change / 2)
        return _NewtonStep(change, gain, self.objective.geometry.reach(change))

    def is_stationary(self, step: _NewtonStep, precision: float, previous_gain: float) -> bool:
        """Whether the gain is below the precision, or has stopped falling within the noise."""
        if self.near_ridge:
            precision *= _RIDGE_PRECISION_FACTOR
        return step.gain < precision or _STALLED * previous_gain < step.gain < self.noise

    def negligible_gain(self) -> float:
        if self.objective.diverges(self.point.theta):
            return max(_NEGLIGIBLE_SHARE_OF_NOISE * self.noise, _NEGLIGIBLE_GAIN_DIVERGING)
        return _NEGLIGIBLE_GAIN_ON_RIDGE if self.near_ridge else _NEGLIGIBLE_GAIN

    def is_too_steep(self) -> bool:
        steepness = self.objective.steepness(self.point.theta)
        return steepness > _STEEPEST and self.point.likelihood.error > _UNUSABLE_ERROR

    def destination(self, step: _NewtonStep) -> tuple[np.ndarray, float]:
        """The best guess at where the climb will end, and at the value there."""
        if self.curvature.least > 0 and step.gain < _QUADRATIC_GAIN:
            return self._predicted(step)
        return self.point.theta, self.point.value

    def _predicted(self, step: _NewtonStep) -> tuple[np.ndarray, float]:
        return self.objective.moved(self.point.theta, step.change), self.point.value + step.gain

    def leave_saddle(self) -> bool:
        """Step along the direction in which the likelihood bends upwards, if that really gains."""
        direction = self.curvature.least_direction / np.sqrt(-self.curvature.least)
        direction *= min(1.0, 1 / self.objective.geometry.reach(direction))
        for multiple in _SADDLE_TRIALS:
            theta = self.objective.moved(self.point.theta, multiple * direction)
            if self.objective.value(theta) > self.point.value + self.noise + _REAL_RISE:
                point = self.objective.evaluate(theta, order=2)
                if point.possible:
                    self._restart_at(point)
                return point.possible
        return False

    def ascend(self, step: _NewtonStep) -> bool:
        """Move uphill, damping the step until it succeeds (Levenberg-Marquardt)."""
        lowest = self._lowest_acceptable(step)
        if step.gain < _TAIL_GAIN and step.length > _TAIL_LENGTH and not self.damping:
            extended = step.change + _TAIL_EXTENSION * self.curvature.uninformed_part(step.change)
            if self._try(*self._shortened(extended), lowest):
                return True
        while True:
            if self.damping:
                damped = self.curvature.step(self.point.score, self.damping)
                change, length = self._shortened(damped)
            else:
                change, length = self._shortened(step.change, step.length)
            if self._try(change, length, lowest):
                return True
            if self.damping > _HEAVIEST_DAMPING:
                return False
            heavier = _DAMPING_FACTOR * self.damping
            self.damping = max(heavier, self.curvature.flattest, _FIRST_DAMPING)
            self.radius = length / 2

    def _lowest_acceptable(self, step: _NewtonStep) -> float:
        forgiven = 2 * self.noise if step.gain < _GAIN_MASKED_BY_NOISE else 0.0
        return self.point.value - forgiven - _ROUNDING * abs(self.point.value)

    def _shortened(
        self, change: np.ndarray, length: float | None = None
    ) -> tuple[np.ndarray, float]:
        """Cut a step to the trust region and to the rise allowed in steepness. Give its length."""
        if length is None:
            length = self.objective.geometry.reach(change)
        share = self.radius / length if length > self.radius else 1.0
        before = self.objective.steepness(self.point.theta)
        rise = self.objective.steepness(self.objective.moved(self.point.theta, change)) - before
        if rise > 0:
            growth = _STEEPNESS_GROWTH if before < STEEP else 1.0
            share = min(share, max(_STEEPNESS_RISE, before * growth) / rise)
        return change * share, length * share

    def _try(self, change: np.ndarray, length: float, lowest: float) -> bool:
        """Take a step unless it leads below `lowest`, and then trust the next one further."""
        theta = self.objective.moved(self.point.theta, change)
        clearly_lower = lowest - 3 * self.point.likelihood.error
        if length >= _RISKY_LENGTH and not self.objective.value(theta) >= clearly_lower:
            return False
        reusable = _REUSE_LENGTH * min(1.0, _REUSE_PER_EIGENVALUE * abs(self.curvature.least))
        reuse = self.travelled + length < reusable
        point = self.objective.evaluate(theta, order=1 if reuse else 2)
        if not point.value >= lowest:
            return False
        if reuse:
            self.point = point
            self.travelled += length
        else:
            self._restart_at(point)
        self.damping = self.damping / _DAMPING_FACTOR if self.damping > _NEGLIGIBLE_DAMPING else 0.0
        self.radius = max(self.radius, _RADIUS_GROWTH * length)
        return True

    def finish(self, step: _NewtonStep) -> Maximum:
        """Take a last short step on trust, without evaluating the likelihood at its end."""
        theta, value = self._predicted(step)
        return Maximum(
            theta=theta,
            value=value,
            converged=True,
            gain=0.0,
            stop=Stop.STATIONARY,
            curvature=self.curvature,
        )

    def stop(self, reason: Stop, gain: float, *, converged: bool) -> Maximum:
        return Maximum(
            theta=self.point.theta,
            value=self.point.value,
            converged=converged,
            gain=gain,
            stop=reason,
            curvature=self.curvature,
        )
