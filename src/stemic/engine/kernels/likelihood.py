"""The observed-data log-likelihood, row by row, with its derivatives."""

from typing import Any

import numpy as np

from stemic.core.compilation import lean_kernel, signed, step
from stemic.engine.kernels.density import copy, enter, load_parameters, log_density, run_code
from stemic.engine.kernels.louis import add_moments
from stemic.engine.kernels.lowlevel import by_reference
from stemic.engine.kernels.quadrature import cell_count, integrate_group, place_point
from stemic.engine.kernels.random import restart
from stemic.engine.program import FIRST_LATTICE, State


@lean_kernel
def integrate_rows(
    state: State,
    table: np.ndarray,
    pattern: np.ndarray,
    weights: np.ndarray,
    levels: np.ndarray,
    rows: tuple[int, int],
    tolerances: tuple[float, float],
    seed: int,
    replicates: int,
    order: int,
    target: tuple[int, int],
    results: np.ndarray,
    score: np.ndarray,
    complete: np.ndarray,
    lost: np.ndarray,
) -> None:
    """Integrate a range of rows, raising `levels` until each group's error is within tolerance.

    Each row of `results` gets the log integral, the variance from lattices, the error from
    Gauss-Hermite rules, and the expectation of the slot target[1] of the cell target[0].
    """
    s = by_reference(state)
    load_parameters(s)
    for i in range(*rows):
        if weights[i] == 0:
            continue
        copy(table[i], s.row, len(s.row))
        plan = s.patterns[pattern[i]]
        for item in range(plan.groups, plan.moves):
            g = s.groups[s.items[item]]
            enter(s, g)
            if cell_count(g) == 0:
                value, points = log_density(s, g, signed(0)), signed(1)
                s.log_weights[0], s.tags[0, 1] = 1.0, 0
            else:
                key = s.items[g.cells]
                level = max(signed(levels[i, key]), signed(g.first_level))
                level = min(level, signed(g.last_level))
                while True:
                    restart(s, seed, i * len(s.cells) + key)
                    value, error, points = integrate_group(s, g, level, replicates)
                    lattice = level >= FIRST_LATTICE
                    allowed = tolerances[1 if lattice else 0]
                    if lattice and g.curved + g.seen + g.sampled == 1:
                        allowed /= 4  # precision is cheap in one dimension
                    if level >= g.last_level or not allowed < abs(error) < np.inf:
                        break
                    level = FIRST_LATTICE if level == g.last_hermite and not lattice else level + 1
                    copy(table[i], s.row, len(s.row))
                levels[i, key] = level
                results[i, 1 if lattice else 2] += error * error if lattice else error
                for position in range(cell_count(g) if target[0] >= 0 else 0):
                    if s.items[g.cells + position] == target[0]:
                        results[i, 3] = _expectation(s, g, points, target[1])
            results[i, 0] += value
            if order and value > -np.inf:
                add_moments(s, g, points, weights[i], order, score, complete, lost)


@step
def _expectation(s: Any, g: Any, points: int, slot: int) -> float:
    total, oriented = 0.0, signed(-1)
    for point in range(points):
        if s.log_weights[point] > 0:
            oriented = place_point(s, g, point, oriented)
            run_code(s, g)
            total += s.log_weights[point] * s.row[slot]
    return total
