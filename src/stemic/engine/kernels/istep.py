"""The I-step: one sweep of Metropolis-within-Gibbs over a row's missing cells.

Every move targets a cell's own node times the nodes that read it, and none needs tuning.
"""

import math

from stemic.core.compilation import leaf, on_demand, step
from stemic.engine.kernels.density import cell_at, enter, log_density
from stemic.engine.kernels.gaussian import condition, draw_noise, linear_slot, set_linear
from stemic.engine.kernels.instructions import run_code
from stemic.engine.kernels.linalg import copy, exponentiate
from stemic.engine.kernels.proposal import log_integrand
from stemic.engine.kernels.random import choose, t2_quantile, uniform
from stemic.engine.kernels.state import State
from stemic.engine.program import COUNT, Group, Pattern

MOST_SHRINKS = 60  # by then an interval is as narrow as rounding, and the cell stays put
_SLICE_WIDTH = 1.5  # standard deviations of the column: about a typical slice
_MOST_WIDTHS = 12  # of a slice, which so spans any plausible value


@step
def sweep(state: State, pattern: Pattern) -> None:
    for item in range(pattern.moves, pattern.unread):
        move(state, state.plan.groups[state.plan.items[item]])


@on_demand
def move(state: State, group: Group) -> None:
    """Update a block of linear cells, or any one cell."""
    enter(state, group)
    if group.linear:
        _move_linear(state, group)
    elif group.enumerated:
        _move_finite(state, group)
    else:
        _move_nonlinear(state, group)
    run_code(state, group)


@leaf
def _accepts(state: State, log_ratio: float) -> bool:
    """The Metropolis-Hastings rule."""
    return log_ratio > math.log(uniform(state))


@on_demand
def _move_finite(state: State, group: Group) -> None:
    """Draw exactly, from the probability of each level."""
    cell = cell_at(state, group, 0)
    odds = state.proposal.odds
    current = state.row[cell.slot]
    for level in range(cell.levels):
        state.row[cell.slot] = level
        odds[level] = log_density(state, group, 0)
    if exponentiate(odds, cell.levels) > -math.inf:
        state.row[cell.slot] = choose(state, odds, cell.levels)
    else:
        state.row[cell.slot] = current


@step
def _move_linear(state: State, group: Group) -> None:
    """Propose the linear cells together from the Gaussian nodes: exact, if there are no others."""
    deviation = state.proposal.point
    for c in range(group.linear):
        deviation[c] = state.row[linear_slot(state, group, c)]
    condition(state, group, group.gaussians, same_precision=False)
    for c in range(group.linear):
        deviation[c] -= state.gaussian.mean[c]
    draw_noise(state, group)
    if group.gaussians == group.size:
        _place_on_ellipse(state, group, 0.0, 1.0)
    else:
        _elliptical_slice_step(state, group, _independence_step(state, group))


@leaf
def _place_on_ellipse(state: State, group: Group, cosine: float, sine: float) -> None:
    """Put the linear cells on the ellipse through their present deviation and the new noise."""
    law = state.gaussian
    deviation = state.proposal.point
    for c in range(group.linear):
        set_linear(state, group, c, law.mean[c] + cosine * deviation[c] + sine * law.noise[c])


@step
def _log_likelihood(state: State, group: Group, cosine: float, sine: float) -> float:
    """The log-density of the non-Gaussian nodes, at a point of the ellipse."""
    _place_on_ellipse(state, group, cosine, sine)
    return log_density(state, group, group.gaussians)


@on_demand
def _independence_step(state: State, group: Group) -> float:
    """Accept the noise as the new deviation, or not. Return the log-likelihood that results."""
    current = _log_likelihood(state, group, 1.0, 0.0)
    proposed = _log_likelihood(state, group, 0.0, 1.0)
    if _accepts(state, proposed - current):
        copy(state.gaussian.noise, state.proposal.point, group.linear)
        return proposed
    return current


@on_demand
def _elliptical_slice_step(state: State, group: Group, current: float) -> None:
    """The step of Murray, Adams and MacKay (2010), which moves even if the proposal is poor."""
    draw_noise(state, group)
    height = current + math.log(uniform(state))
    angle = 2 * math.pi * uniform(state)
    lower = angle - 2 * math.pi
    upper = angle
    for _ in range(MOST_SHRINKS):
        if _log_likelihood(state, group, math.cos(angle), math.sin(angle)) > height:
            return
        if angle < 0:
            lower = angle
        else:
            upper = angle
        angle = lower + (upper - lower) * uniform(state)
    _place_on_ellipse(state, group, 1.0, 0.0)


@on_demand
def _move_nonlinear(state: State, group: Group) -> None:
    """Jump if the cell may be in the wrong mode, and then take a slice step."""
    t = _continuous_coordinate(state, group)
    current = _log_target(state, group, t)
    if group.defensive or current == -math.inf:
        t, current = _jump(state, group, t, current)
    _slice_step(state, group, t, current)


@step
def _continuous_coordinate(state: State, group: Group) -> float:
    """The cell's value, or for a count a uniform draw from the interval that rounds down to it."""
    cell = cell_at(state, group, 0)
    value = state.row[cell.slot]
    if cell.kind == COUNT:
        return (math.log(value + uniform(state)) - cell.centre) / cell.scale
    return value


@step
def _log_target(state: State, group: Group, t: float) -> float:
    """Put the cell at `t`, and return the log-density there."""
    state.proposal.point[0] = t
    return log_integrand(state, group, state.proposal.point, rounded=True)


@step
def _jump(state: State, group: Group, t: float, current: float) -> tuple[float, float]:
    """An independence step from Student's t₂. Return the point reached, and its log-density."""
    jump = t2_quantile(uniform(state))
    proposed = _log_target(state, group, jump)
    proposal_ratio = 1.5 * math.log((2 + jump * jump) / (2 + t * t))
    if _accepts(state, proposed - current + proposal_ratio):
        return jump, proposed
    return t, current


@step
def _step_out(
    state: State, group: Group, edge: float, width: float, most: int, height: float
) -> float:
    """Move an edge by `width` until it is outside the slice, at `most` so many times."""
    for _ in range(most):
        if _log_target(state, group, edge) <= height:
            break
        edge += width
    return edge


@step
def _slice_step(state: State, group: Group, t: float, current: float) -> None:
    """Slice sampling by stepping out and shrinking (Neal 2003)."""
    height = current + math.log(uniform(state))
    start = t - _SLICE_WIDTH * uniform(state)
    leftward = int(_MOST_WIDTHS * uniform(state))
    rightward = _MOST_WIDTHS - 1 - leftward
    lower = _step_out(state, group, start, -_SLICE_WIDTH, leftward, height)
    upper = _step_out(state, group, start + _SLICE_WIDTH, _SLICE_WIDTH, rightward, height)
    for _ in range(MOST_SHRINKS):
        trial = lower + (upper - lower) * uniform(state)
        if _log_target(state, group, trial) > height:
            return
        if trial < t:
            lower = trial
        else:
            upper = trial
    _log_target(state, group, t)
