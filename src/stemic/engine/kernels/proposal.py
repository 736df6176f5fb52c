"""The integrand in the coordinates that need quadrature, and proposals that sit on its modes.

The coordinates `t` are the nonlinear cells, then the active axes of the linear cells. All are
standardised. Enumerated and sampled cells are already in the row.
"""

import math

import numpy as np

from stemic.core.compilation import leaf, on_demand, signed, step
from stemic.engine.kernels.density import cell_at, log_density, possible
from stemic.engine.kernels.gaussian import (
    condition,
    has_only_axes,
    log_integrand_along_axes,
    set_linear,
)
from stemic.engine.kernels.linalg import (
    backward,
    copy,
    damped_cholesky,
    exponentiate,
    fill,
    log_add,
    log_determinant,
    newton_step,
)
from stemic.engine.kernels.random import choose
from stemic.engine.kernels.state import State
from stemic.engine.program import COUNT, MAX_COMPONENTS, Group
from stemic.families.special import HALF_LOG_2PI

# The search for a mode. It may be rough: a poor proposal costs points, but adds no bias.
_DIFFERENCE_STEP = 1e-3
_MOST_NEWTON_STEPS = 30
_MOST_BACKTRACKS = 6
_BACKTRACK_FACTOR = 3.0
LONGEST_STEP = 3.0  # standard deviations, beyond which a quadratic is not to be trusted
_SMALL_GAIN = 5e-3  # the mode is then within a tenth of a standard deviation
LEAST_CURVATURE = 0.04  # so that no proposal is wider than 5 standard deviations
OTHER_STARTS = 2.0  # standard deviations to each side, where further modes are sought
_NEGLIGIBLE_MODE = 16.0  # so far below the others in log mass, a mode holds 1e-7 of the integral
# Six standard deviations out, a normal log-density has fallen by 18. A fall of 4 is a long tail.
_TAIL_DISTANCE = 6.0
_LEAST_FALL = 4.0

# The pilot run of a Gibbs sampler over sampled cells.
_PILOT_BURN_IN = 2
_PILOT_SWEEPS = 12
_UNIFORM_SHARE = 0.06  # bounds the weight of a level that the sweeps underrate


@leaf
def dimension(group: Group) -> int:
    return signed(group.nonlinear + group.active)


@on_demand
def log_integrand(state: State, group: Group, t: np.ndarray, rounded: bool) -> float:
    """Return the log-density at `t`, with inactive axes integrated out.

    The cells are left there, unless the group `has_only_axes`.
    Counts that are not `rounded` turn a staircase into a slope that Newton's method can climb.
    """
    if has_only_axes(group):
        return possible(log_integrand_along_axes(state, group, t))
    law = state.gaussian
    total = 0.0
    for i in range(group.nonlinear):
        cell = cell_at(state, group, group.enumerated + group.sampled + i)
        value = t[i]
        if cell.kind == COUNT:
            log_count = cell.centre + cell.scale * value
            count = math.exp(log_count)
            value = np.floor(count) if rounded else max(count - 0.5, 0.0)
            total += log_count + math.log(cell.scale)
        state.row[cell.slot] = value
    if group.linear:
        total += law.log_volume
        condition(state, group, group.gaussians, same_precision=True)
        for c in range(group.linear):
            value = law.mean[c]
            for j in range(group.active):
                value += law.axes[j, c] * t[group.nonlinear + j]
            set_linear(state, group, c, value)
    return possible(total + log_density(state, group, 0))


@step
def _differentiate(state: State, group: Group, t: np.ndarray, value: float) -> None:
    """Fill in the gradient and the curvature at `t`, where the log integrand has this `value`."""
    trial = state.proposal.trial
    curvature = state.proposal.curvature
    copy(t, trial, dimension(group))
    for i in range(dimension(group)):
        for j in range(i, -1, -1):  # the diagonal first, since mixed derivatives need it
            trial[i], trial[j] = t[i] + _DIFFERENCE_STEP, t[j] + _DIFFERENCE_STEP
            above = log_integrand(state, group, trial, rounded=False)
            trial[i], trial[j] = t[i] - _DIFFERENCE_STEP, t[j] - _DIFFERENCE_STEP
            below = log_integrand(state, group, trial, rounded=False)
            trial[i], trial[j] = t[i], t[j]
            along = (2 * value - above - below) / _DIFFERENCE_STEP**2
            if i == j:
                state.proposal.gradient[i] = (above - below) / (2 * _DIFFERENCE_STEP)
                curvature[i, i] = along
            else:
                curvature[i, j] = (along - curvature[i, i] - curvature[j, j]) / 2
    for i in range(group.nonlinear):
        curvature[i, i] = abs(curvature[i, i]) + LEAST_CURVATURE


@step
def _line_search(state: State, group: Group, t: np.ndarray, value: float) -> float:
    """Move `t` along the Newton step if that improves on `value`. Return the value at `t`."""
    size = dimension(group)
    direction = state.proposal.gradient
    trial = state.proposal.trial
    longest = LONGEST_STEP
    for i in range(size):
        longest = max(longest, abs(direction[i]))
    length = LONGEST_STEP / longest
    for _ in range(_MOST_BACKTRACKS):
        for i in range(size):
            trial[i] = t[i] + length * direction[i]
        reached = log_integrand(state, group, trial, rounded=False)
        if reached > value:
            copy(trial, t, size)
            return reached
        length /= _BACKTRACK_FACTOR
    return value


@on_demand
def _climb(state: State, group: Group, component: int) -> float:
    """Move a component to the mode above it, and return Laplace's estimate of its log mass."""
    proposal = state.proposal
    size = dimension(group)
    t = proposal.centres[component]
    factor = proposal.factors[component]
    value = log_integrand(state, group, t, rounded=False)
    for _ in range(_MOST_NEWTON_STEPS):
        _differentiate(state, group, t, value)
        if not damped_cholesky(proposal.curvature, factor, size):
            return -math.inf
        if newton_step(factor, proposal.gradient, size) < _SMALL_GAIN:
            for i in range(size):
                t[i] += proposal.gradient[i]
            break
        reached = _line_search(state, group, t, value)
        if reached == value:
            break
        value = reached
    return value + size * HALF_LOG_2PI - log_determinant(factor, size)


@step
def squared_coordinate(state: State, component: int, t: np.ndarray, i: int, size: int) -> float:
    """The square of the i-th coordinate of `t`, standardised by a component."""
    proposal = state.proposal
    total = 0.0
    for j in range(i, size):
        total += proposal.factors[component, j, i] * (t[j] - proposal.centres[component, j])
    return total * total


@on_demand
def _has_long_tail(state: State, group: Group) -> bool:
    """Whether the integrand falls far more slowly than the first component, as beside a step."""
    size = dimension(group)
    trial = state.proposal.trial
    centre = state.proposal.centres[0]
    top = log_integrand(state, group, centre, rounded=False)
    for axis in range(size):
        for distance in (-_TAIL_DISTANCE, _TAIL_DISTANCE):
            fill(trial, 0.0, size)
            trial[axis] = distance
            backward(state.proposal.factors[0], trial, size)
            for i in range(size):
                trial[i] += centre[i]
            if log_integrand(state, group, trial, rounded=False) > top - _LEAST_FALL:
                return True
    return False


@on_demand
def _is_new_mode(state: State, component: int, size: int) -> bool:
    """Whether a component is over one standard deviation from each of those before it."""
    for other in range(component):
        distance = 0.0
        for i in range(size):
            distance += squared_coordinate(state, other, state.proposal.centres[component], i, size)
        if not distance > 1:
            return False
    return True


@on_demand
def _add_defensive_component(state: State, component: int, size: int) -> None:
    """A component as wide as the columns themselves catches what the climbs missed."""
    proposal = state.proposal
    for i in range(size):
        proposal.centres[component, i] = proposal.centres[0, i] if component else 0.0
        for j in range(i + 1):
            proposal.factors[component, i, j] = i == j


@on_demand
def find_modes(state: State, group: Group, for_lattice: bool) -> tuple[int, float]:
    """Fill the proposal's components. Return their number and a rough log integral."""
    proposal = state.proposal
    size = dimension(group)
    found = 0
    total = -math.inf
    for start in range(min(1 + 2 * signed(group.multimodal), MAX_COMPONENTS - 1)):
        fill(proposal.centres[found], 0.0, size)
        if start:
            side = 1 if start % 2 else -1
            proposal.centres[found, (start - 1) // 2] = side * OTHER_STARTS
        mass = _climb(state, group, found)
        if mass > total - _NEGLIGIBLE_MODE and (found == 0 or _is_new_mode(state, found, size)):
            total = log_add(total, mass)
            found += 1
    if size and (group.defensive or found == 0 or (for_lattice and _has_long_tail(state, group))):
        _add_defensive_component(state, found, size)
        found += 1
    found = max(found, 1)
    for component in range(found):
        proposal.log_determinants[component] = log_determinant(proposal.factors[component], size)
        proposal.determinants[component] = math.exp(proposal.log_determinants[component])
    return found, total


@step
def _gibbs_step(state: State, group: Group, i: int) -> int:
    """Draw the i-th sampled cell, and leave the odds of its levels. Return how many it has."""
    cell = cell_at(state, group, group.enumerated + i)
    odds = state.proposal.odds
    for level in range(cell.levels):
        state.row[cell.slot] = level
        odds[level] = log_integrand(state, group, state.proposal.centres[0], rounded=False)
    exponentiate(odds, cell.levels)
    state.row[cell.slot] = choose(state, odds, cell.levels)
    return signed(cell.levels)


@on_demand
def estimate_probabilities(state: State, group: Group) -> None:
    """Estimate each sampled cell's marginal law by a few Gibbs sweeps."""
    proposal = state.proposal
    fill(proposal.centres[0], 0.0, dimension(group))
    for _ in range(_PILOT_BURN_IN):
        for i in range(group.sampled):
            levels = _gibbs_step(state, group, i)
            fill(proposal.probabilities[i], _UNIFORM_SHARE / levels, levels)
    if _climb(state, group, 0) == -math.inf:
        fill(proposal.centres[0], 0.0, dimension(group))
    for _ in range(_PILOT_SWEEPS):
        for i in range(group.sampled):
            levels = _gibbs_step(state, group, i)
            total = 0.0
            for level in range(levels):
                total += proposal.odds[level]
            for level in range(levels):
                share = proposal.odds[level] / total if total > 0 else 1 / levels
                proposal.probabilities[i, level] += (1 - _UNIFORM_SHARE) * share / _PILOT_SWEEPS
