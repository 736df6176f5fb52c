"""Independent draws of every missing cell at fixed parameters.

A draw resamples the points of the row's integral, so it has no earlier state to forget and
reaches every mode. Where those points are sparse, I-step sweeps follow.
"""

from typing import Any

import numpy as np

from stemic.core.compilation import lean_kernel, part, signed
from stemic.engine.kernels.density import copy, enter, load_parameters, run_code
from stemic.engine.kernels.gaussian import linear_slot
from stemic.engine.kernels.istep import move, sweep
from stemic.engine.kernels.lowlevel import by_reference
from stemic.engine.kernels.quadrature import cell_count, integrate_group, place_point
from stemic.engine.kernels.random import choose, normal, restart
from stemic.engine.program import State


@lean_kernel
def draw_rows(
    state: State,
    table: np.ndarray,
    pattern: np.ndarray,
    rows: np.ndarray,
    seed: int,
    out: np.ndarray,
) -> None:
    """Fill out[cell, i] for each of `rows`, with NaN where no value is possible."""
    s = by_reference(state)
    load_parameters(s)
    for i in range(len(rows)):
        plan, possible = s.patterns[pattern[rows[i]]], True
        copy(table[rows[i]], s.row, len(s.row))
        for item in range(plan.groups, plan.moves):
            possible &= _draw_group(s, s.groups[s.items[item]], seed, i)
        for _ in range(plan.polish):
            sweep(s, plan)
        for item in range(plan.unread, plan.changed):
            possible &= _draw_group(s, s.groups[s.items[item]], seed, i)
        for cell in range(len(s.cells)):
            out[cell, i] = s.row[s.cells[cell].slot] if possible else np.nan


@part
def _draw_group(s: Any, g: Any, seed: int, i: int) -> bool:
    if cell_count(g) == 0:
        return True
    restart(s, seed, i * len(s.cells) + s.items[g.cells])
    if cell_count(g) == g.linear and g.seen == 0:
        move(s, g)
        return True
    enter(s, g)
    _, error, points = integrate_group(s, g, signed(g.draw_level), signed(1))
    if points == 0 or error == np.inf:
        return False
    place_point(s, g, choose(s, s.log_weights, points), signed(-1))
    for j in range(g.seen, g.linear):
        distance = normal(s)
        for c in range(g.linear):
            s.row[linear_slot(s, g, c)] += distance * s.axes[j, c]
    run_code(s, g)
    return True
