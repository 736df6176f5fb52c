"""The density of a cluster's rows as a function of the cells that they share."""

import math
from dataclasses import dataclass

import numpy as np

from stemic.core.compilation import leaf, lean_kernel, on_demand, step
from stemic.engine.kernels.density import enter, load_parameters, log_density
from stemic.engine.kernels.instructions import execute
from stemic.engine.kernels.istep import MOST_SHRINKS
from stemic.engine.kernels.likelihood import Evaluation, collect_score, integrate_row
from stemic.engine.kernels.linalg import copy, exponentiate
from stemic.engine.kernels.random import choose, restart, uniform
from stemic.engine.kernels.state import State
from stemic.engine.program import COUNT, FINITE

_SLICE_WIDTH = 3.0  # standard deviations of the cell's own law, which its cluster only narrows


@dataclass(frozen=True, kw_only=True)
class Membership:
    """Which rows of a table belong to each cluster."""

    rows: np.ndarray  # cluster by cluster
    starts: np.ndarray  # [cluster, and one more]: its first position in `rows`


@dataclass(frozen=True, kw_only=True)
class Placement:
    """Where some shared cells go in a row."""

    cells: np.ndarray  # their numbers
    code: np.ndarray  # the numbers of the instructions that depend on them


@dataclass(frozen=True, kw_only=True)
class Points:
    """Values of clusters' shared cells, and room for the results at each."""

    cluster: np.ndarray  # [point]
    values: np.ndarray  # [point, cell of the placement]
    weights: np.ndarray  # [point]: in the sums of derivatives and of the target
    row: np.ndarray  # scratch
    log_likelihood: np.ndarray  # [point]
    scores: np.ndarray  # [point, parameter], or empty
    expectation: np.ndarray  # [row]: the weighted sum of the target's, or empty


@lean_kernel
def integrate_clusters(
    state: State,
    evaluation: Evaluation,
    membership: Membership,
    placement: Placement,
    points: Points,
    span: tuple[int, int],
) -> None:
    """Evaluate a span of points, with each row's own missing cells integrated out."""
    load_parameters(state)
    for point in range(span[0], span[1]):
        cluster = points.cluster[point]
        weight = points.weights[point]
        for member in range(membership.starts[cluster], membership.starts[cluster + 1]):
            i = membership.rows[member]
            frequency = evaluation.weights[i]
            _load_row(state, placement, evaluation.table[i], points.values[point])
            copy(state.row, points.row, len(state.row))
            evaluation.log_likelihood[i] = 0.0
            evaluation.expectation[i] = state.row[evaluation.target_slot]
            integrate_row(state, evaluation, i, points.row, weight * frequency)
            points.log_likelihood[point] += frequency * evaluation.log_likelihood[i]
            if len(points.expectation):
                points.expectation[i] += weight * evaluation.expectation[i]
        if len(points.scores):
            collect_score(evaluation.derivatives, weight, points.scores[point])


@lean_kernel
def place_in_rows(
    state: State, placement: Placement, table: np.ndarray, rows: np.ndarray, values: np.ndarray
) -> None:
    """Put values[k] in table[rows[k]], and update the slots that depend on them."""
    for k in range(len(rows)):
        _load_row(state, placement, table[rows[k]], values[k])
        copy(state.row, table[rows[k]], len(state.row))


@leaf
def _load_row(state: State, placement: Placement, row: np.ndarray, values: np.ndarray) -> None:
    copy(row, state.row, len(state.row))
    for c in range(len(placement.cells)):
        state.row[state.program.cells[placement.cells[c]].slot] = values[c]
    for number in placement.code:
        execute(state, number)


@dataclass(frozen=True, kw_only=True)
class SharedBlock:
    """One shared cell of a chain's completed rows: a block of the I-step."""

    table: np.ndarray
    pattern: np.ndarray
    frequencies: np.ndarray  # [row]: how many of its cluster's subjects it stands for
    membership: Membership
    placement: Placement  # of the one cell
    clusters: np.ndarray  # those that lack it
    value: np.ndarray  # scratch for one number


@lean_kernel
def move_shared_cell(state: State, block: SharedBlock, seed: int) -> None:
    """Update a cell in each cluster that lacks it, given the cluster's completed rows."""
    number = block.placement.cells[0]
    cell = state.program.cells[number]
    membership = block.membership
    load_parameters(state)
    restart(state, seed, 1 + number)
    for cluster in block.clusters:
        start = membership.starts[cluster]
        current = block.table[membership.rows[start], cell.slot]
        if cell.kind == FINITE:
            block.value[0] = _draw_level(state, block, cluster, current)
        else:
            block.value[0] = _slice_step(state, block, cluster, current)
        for member in range(start, membership.starts[cluster + 1]):
            row = block.table[membership.rows[member]]
            _load_row(state, block.placement, row, block.value)
            copy(state.row, row, len(row))


@on_demand
def _complete_log_density(state: State, block: SharedBlock, cluster: int, value: float) -> float:
    plan = state.plan
    membership = block.membership
    block.value[0] = value
    total = 0.0
    for member in range(membership.starts[cluster], membership.starts[cluster + 1]):
        i = membership.rows[member]
        _load_row(state, block.placement, block.table[i], block.value)
        pattern = plan.patterns[block.pattern[i]]
        for item in range(pattern.groups, pattern.moves):
            group = plan.groups[plan.items[item]]
            enter(state, group)
            total += block.frequencies[i] * log_density(state, group, 0)
    return total


@on_demand
def _draw_level(state: State, block: SharedBlock, cluster: int, current: float) -> float:
    """Draw exactly, from the probability of each level."""
    levels = state.program.cells[block.placement.cells[0]].levels
    odds = state.proposal.odds
    for level in range(levels):
        odds[level] = _complete_log_density(state, block, cluster, float(level))
    if exponentiate(odds, levels) == -math.inf:
        return current
    return float(choose(state, odds, levels))


@step
def _log_target(state: State, block: SharedBlock, cluster: int, t: float) -> tuple[float, float]:
    """The log-density at a continuous coordinate, and the cell's value there."""
    cell = state.program.cells[block.placement.cells[0]]
    log_jacobian = 0.0
    value = t
    if cell.kind == COUNT:
        log_jacobian = cell.centre + cell.scale * t
        value = np.floor(math.exp(log_jacobian))
    return log_jacobian + _complete_log_density(state, block, cluster, value), value


@on_demand
def _slice_step(state: State, block: SharedBlock, cluster: int, current: float) -> float:
    """Slice sampling by shrinking (Neal 2003), which suits clusters of any size without tuning."""
    cell = state.program.cells[block.placement.cells[0]]
    t = current
    if cell.kind == COUNT:
        t = (math.log(current + uniform(state)) - cell.centre) / cell.scale
    height = _log_target(state, block, cluster, t)[0] + math.log(uniform(state))
    lower = t - _SLICE_WIDTH * uniform(state)
    upper = lower + _SLICE_WIDTH
    for _ in range(MOST_SHRINKS):
        trial = lower + (upper - lower) * uniform(state)
        reached, value = _log_target(state, block, cluster, trial)
        if reached > height:
            return value
        if trial < t:
            lower = trial
        else:
            upper = trial
    return current
