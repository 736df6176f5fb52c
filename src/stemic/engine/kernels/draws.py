"""Independent draws of every missing cell at fixed parameters.

A draw resamples the points of the row's integral, so it has no earlier state to forget and
reaches every mode. Where those points are sparse, I-step sweeps follow. Where one discrete node
reads Gaussian cells, rejection is exact and cheaper, and is tried first.
"""

import math

import numpy as np

from stemic.core.compilation import lean_kernel, on_demand, step
from stemic.engine.kernels.density import cell_count, enter, load_parameters
from stemic.engine.kernels.gaussian import (
    find_axes,
    linear_slot,
    log_integrand_along_axes,
    set_linear,
)
from stemic.engine.kernels.instructions import run_code
from stemic.engine.kernels.istep import move, sweep
from stemic.engine.kernels.linalg import copy
from stemic.engine.kernels.quadrature import NO_COMBINATION, integrate_group, place_point
from stemic.engine.kernels.random import choose, normal, restart, uniform
from stemic.engine.kernels.state import State
from stemic.engine.program import Group

_MOST_REJECTIONS = 16  # which cost about as much as resampling does


@lean_kernel
def draw_rows(
    state: State,
    table: np.ndarray,
    patterns: np.ndarray,
    rows: np.ndarray,
    seed: int,
    out: np.ndarray,
) -> None:
    """Fill out[cell, i] for each of `rows`, with NaN where no value is possible."""
    cells = state.program.cells
    load_parameters(state)
    for i in range(len(rows)):
        pattern = state.plan.patterns[patterns[rows[i]]]
        copy(table[rows[i]], state.row, len(state.row))
        drawn = _draw_groups(state, pattern.groups, pattern.moves, seed, i)
        for _ in range(pattern.sweeps):
            sweep(state, pattern)
        drawn &= _draw_groups(state, pattern.unread, pattern.changed, seed, i)
        for cell in range(len(cells)):
            out[cell, i] = state.row[cells[cell].reported] if drawn else math.nan


@step
def _draw_groups(state: State, start: int, end: int, seed: int, i: int) -> bool:
    """Draw the groups in items[start:end] for the i-th time. Return False if one is impossible."""
    plan = state.plan
    drawn = True
    for item in range(start, end):
        group = plan.groups[plan.items[item]]
        if cell_count(group) == 0:
            continue
        restart(state, seed, i * len(state.program.cells) + plan.items[group.cells])
        if cell_count(group) == group.linear and group.active == 0:
            move(state, group)  # which is exact
        elif not (group.by_rejection and _draw_by_rejection(state, group)):
            drawn &= _resample(state, group)
    return drawn


@on_demand
def _draw_by_rejection(state: State, group: Group) -> bool:
    """Draw exactly, from the Gaussian law and the other node's probability. Say if one passed."""
    law = state.gaussian
    t = state.proposal.point
    enter(state, group)
    find_axes(state, group)
    for _ in range(_MOST_REJECTIONS):
        t[0] = normal(state)
        log_gaussian = law.log_volume + law.log_peak - 0.5 * t[0] * t[0]
        if math.log(uniform(state)) < log_integrand_along_axes(state, group, t) - log_gaussian:
            for c in range(group.linear):
                set_linear(state, group, c, law.mean[c] + law.axes[0, c] * t[0])
            _add_inactive_noise(state, group)
            return True
    return False


@on_demand
def _resample(state: State, group: Group) -> bool:
    """Draw one of an integral's points, and then along the axes that it integrated exactly."""
    rule = state.quadrature
    enter(state, group)
    _, error = integrate_group(state, group, group.draw_level, 1)
    if rule.size == 0 or error == math.inf:
        return False
    place_point(state, group, choose(state, rule.weights, rule.size), NO_COMBINATION)
    _add_inactive_noise(state, group)
    return True


@step
def _add_inactive_noise(state: State, group: Group) -> None:
    for j in range(group.active, group.linear):
        distance = normal(state)
        for c in range(group.linear):
            state.row[linear_slot(state, group, c)] += distance * state.gaussian.axes[j, c]
    run_code(state, group)
