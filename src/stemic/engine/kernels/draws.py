"""Independent draws of every missing cell at fixed parameters.

A draw resamples the points of the row's integral, so it has no earlier state to forget and
reaches every mode. Where those points are sparse, I-step sweeps follow.
"""

import math

import numpy as np

from stemic.core.compilation import lean_kernel, on_demand, step
from stemic.engine.kernels.density import cell_count, enter, load_parameters
from stemic.engine.kernels.gaussian import linear_slot
from stemic.engine.kernels.instructions import run_code
from stemic.engine.kernels.istep import move, sweep
from stemic.engine.kernels.linalg import copy
from stemic.engine.kernels.quadrature import NO_COMBINATION, integrate_group, place_point
from stemic.engine.kernels.random import choose, normal, restart
from stemic.engine.kernels.state import State
from stemic.engine.program import Group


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
        else:
            drawn &= _resample(state, group)
    return drawn


@on_demand
def _resample(state: State, group: Group) -> bool:
    """Draw one of an integral's points, and then along the axes that it integrated exactly."""
    rule = state.quadrature
    enter(state, group)
    _, error = integrate_group(state, group, group.draw_level, 1)
    if rule.size == 0 or error == math.inf:
        return False
    place_point(state, group, choose(state, rule.weights, rule.size), NO_COMBINATION)
    for j in range(group.active, group.linear):
        distance = normal(state)
        for c in range(group.linear):
            state.row[linear_slot(state, group, c)] += distance * state.gaussian.axes[j, c]
    run_code(state, group)
    return True
