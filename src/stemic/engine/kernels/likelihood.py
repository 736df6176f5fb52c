"""The observed-data log-likelihood, row by row, with its derivatives."""

import math
from dataclasses import dataclass

import numpy as np

from stemic.core.compilation import leaf, lean_kernel, on_demand, signed, step
from stemic.engine.kernels.density import cell_count, enter, load_parameters, log_density
from stemic.engine.kernels.instructions import run_code
from stemic.engine.kernels.linalg import copy
from stemic.engine.kernels.louis import Derivatives, add_derivatives
from stemic.engine.kernels.proposal import dimension
from stemic.engine.kernels.quadrature import NO_COMBINATION, integrate_group, place_point
from stemic.engine.kernels.random import restart
from stemic.engine.kernels.state import State
from stemic.engine.program import FIRST_LATTICE, Group

_ONE_DIMENSION_SHARE = 0.25  # of a lattice's tolerance, since precision is cheap there


@dataclass(frozen=True, kw_only=True)
class Evaluation:
    """One evaluation of the likelihood: the data, what is asked, and room for the results."""

    table: np.ndarray
    pattern: np.ndarray
    weights: np.ndarray
    levels: np.ndarray  # [row, a group's first cell]: its rule, which is raised as needed
    hermite_tolerance: float  # for one integral
    lattice_tolerance: float
    seed: int
    replicates: int
    target_slot: int
    # The results, which start at zero. All but the last have one value a row.
    log_likelihood: np.ndarray
    lattice_variance: np.ndarray
    hermite_error: np.ndarray
    expectation: np.ndarray  # of the target, where a group holds it
    scores: np.ndarray  # [row, parameter], or empty if only their sum is wanted
    derivatives: Derivatives


@lean_kernel
def integrate_rows(state: State, evaluation: Evaluation, start: int, stop: int) -> None:
    """Evaluate a range of rows."""
    load_parameters(state)
    for i in range(start, stop):
        weight = evaluation.weights[i]
        if weight == 0:
            continue
        integrate_row(state, evaluation, i, evaluation.table[i], weight)
        if len(evaluation.scores):
            collect_score(evaluation.derivatives, weight, evaluation.scores[i])


@leaf
def integrate_row(
    state: State, evaluation: Evaluation, i: int, row: np.ndarray, weight: float
) -> None:
    """Evaluate the i-th row, whose slots are in `row`."""
    plan = state.plan
    copy(row, state.row, len(state.row))
    pattern = plan.patterns[evaluation.pattern[i]]
    for item in range(pattern.groups, pattern.moves):
        group = plan.groups[plan.items[item]]
        enter(state, group)
        if cell_count(group):
            value = _integrate_to_tolerance(state, group, evaluation, i, row)
        else:
            value = log_density(state, group, 0)
        evaluation.log_likelihood[i] += value
        if group.holds_target:
            _record_expectation(state, group, evaluation, i)
        if evaluation.derivatives.order and value > -math.inf:
            add_derivatives(state, group, weight, evaluation.derivatives)


@leaf
def collect_score(sums: Derivatives, weight: float, out: np.ndarray) -> None:
    """Move the score that was summed since the last call to `out`, without its weight."""
    for p in range(len(out)):
        out[p] = sums.score[p] / weight
        sums.score[p] = 0.0


@step
def _tolerance(group: Group, evaluation: Evaluation, level: int) -> float:
    if level < FIRST_LATTICE:
        return evaluation.hermite_tolerance
    if dimension(group) + group.sampled == 1:
        return _ONE_DIMENSION_SHARE * evaluation.lattice_tolerance
    return evaluation.lattice_tolerance


@step
def _integrate_to_tolerance(
    state: State, group: Group, evaluation: Evaluation, i: int, row: np.ndarray
) -> float:
    """Raise a group's level in row `i` until its error is tolerable. Return its log integral."""
    first_cell = state.plan.items[group.cells]
    level = max(signed(evaluation.levels[i, first_cell]), signed(group.first_level))
    level = min(level, signed(group.last_level))
    while True:
        restart(state, evaluation.seed, i * len(state.program.cells) + first_cell)
        value, error = integrate_group(state, group, level, evaluation.replicates)
        can_improve = level < group.last_level and abs(error) < math.inf
        if not (can_improve and abs(error) > _tolerance(group, evaluation, level)):
            break
        level = FIRST_LATTICE if level == group.last_hermite else level + 1
        copy(row, state.row, len(state.row))
    evaluation.levels[i, first_cell] = level
    if level < FIRST_LATTICE:
        evaluation.hermite_error[i] += error
    else:
        evaluation.lattice_variance[i] += error * error
    return value


@on_demand
def _record_expectation(state: State, group: Group, evaluation: Evaluation, i: int) -> None:
    """Average the target over the points of a group just integrated."""
    evaluation.expectation[i] = 0.0
    combination = NO_COMBINATION
    for point in range(state.quadrature.size):
        weight = state.quadrature.weights[point]
        if weight > 0:
            combination = place_point(state, group, point, combination)
            run_code(state, group)
            evaluation.expectation[i] += weight * state.row[evaluation.target_slot]
