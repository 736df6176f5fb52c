"""EM and Louis' identity for a linear-Gaussian part, at a cost that does not grow with the rows.

Rows that lack the same cells matter only through their cross-products. So a run of such rows is
replaced by the triangle of its QR decomposition, which has the same cross-products and no more
rows than columns. A hole's conditional mean is linear in its row, so these rows are completed
just as the real ones would be.
"""

import math
from dataclasses import dataclass

import numpy as np

from stemic.core.compilation import leaf, lean_kernel, on_demand, signed, step
from stemic.engine.kernels.joint_normal import (
    Workspace,
    add_to_scatter,
    clear_scatter,
    factor_holes,
    fill_holes,
    find_covariance,
    load_precision,
)
from stemic.engine.kernels.least_squares import design_width, solve_least_squares
from stemic.engine.kernels.linalg import add_multiple, copy, dot, fill
from stemic.engine.kernels.random import chi_square, normal, restart


@dataclass(frozen=True, kw_only=True)
class Runs:
    """The table's rows, in runs that share a pattern."""

    order: np.ndarray  # order[first[run] : first[run + 1]] are a run's rows
    first: np.ndarray
    pattern: np.ndarray  # [run]
    first_condensed: np.ndarray  # [run]: where its condensed rows start


@dataclass(init=False)
class Condensed:
    """Weighted rows, with 0 in their holes."""

    rows: np.ndarray
    length: np.ndarray  # [run]: how many of them it has
    weight: np.ndarray  # [run]: the total of its real rows
    recorded: np.ndarray  # the cross-products of `rows`

    def __init__(self, runs: Runs, columns: int) -> None:
        self.rows = np.empty((runs.first_condensed[-1], columns))
        self.length = np.empty(len(runs.pattern), dtype=np.int64)
        self.weight = np.empty(len(runs.pattern))
        self.recorded = np.empty((columns, columns))


@lean_kernel
def condense_runs(
    work: Workspace,
    runs: Runs,
    data: tuple[np.ndarray, np.ndarray],
    span: tuple[int, int],
    block: np.ndarray,
    out: Condensed,
) -> None:
    """Condense a span of the runs of a table and its weights. `block` is scratch, by column."""
    table, weights = data
    part = work.part
    width = len(part.slots)
    for run in range(span[0], span[1]):
        target = out.rows[runs.first_condensed[run] : runs.first_condensed[run + 1]]
        for row in range(len(target)):
            fill(target[row], 0.0, width)
        out.weight[run] = 0.0
        pattern = runs.pattern[run]
        held = 0
        count = 0
        for position in range(runs.first[run], runs.first[run + 1]):
            i = runs.order[position]
            if weights[i] == 0:
                continue
            if held == block.shape[1]:
                _reflect(block, held, target)
                held = 0
            root = math.sqrt(weights[i])
            for j in range(width):
                block[j, held] = root * table[i, part.slots[j]]
            for item in range(part.first_hole[pattern], part.first_hole[pattern + 1]):
                block[part.holes[item], held] = 0.0
            out.weight[run] += weights[i]
            held += 1
            count += 1
        out.length[run] = min(count, width)
        if count > width:
            _reflect(block, held, target)
        else:
            for row in range(count):
                for j in range(width):
                    target[row, j] = block[j, row]


@step
def _reflect(block: np.ndarray, held: int, triangle: np.ndarray) -> None:
    """Merge the rows that a block holds into a triangle, by Householder's reflections."""
    for j in range(len(block)):
        squares = dot(block[j], block[j], held)
        if squares == 0:
            continue
        diagonal = -math.copysign(math.sqrt(triangle[j, j] ** 2 + squares), triangle[j, j])
        head = triangle[j, j] - diagonal  # the reflection is along (head, block[j])
        triangle[j, j] = diagonal
        for k in range(j + 1, len(block)):
            multiple = (head * triangle[j, k] + dot(block[j], block[k], held)) / head / diagonal
            triangle[j, k] += multiple * head
            add_multiple(block[k], multiple, block[j], held)


@step
def _add_row(work: Workspace) -> None:
    """Add a completed row's cross-products."""
    part = work.part
    width = len(work.row)
    for item in range(part.first_unread[work.pattern], part.first_unread[work.pattern + 1]):
        for j in range(width):
            add_multiple(work.left_out[part.unread[item], j], work.row[j], work.row, j + 1)
    for a in range(work.size):
        work.row[work.holes[a]] /= 2  # adding the transpose will count these twice
    for a in range(work.size):
        hole = work.holes[a]
        add_multiple(work.imputed[hole], 2 * work.row[hole], work.row, width)


@step
def _add_scatter(work: Workspace, weight: float) -> None:
    """Add cross-products among the holes alone."""
    part = work.part
    for a in range(work.size):
        for b in range(a + 1):
            product = weight * work.scatter[a, b]
            i = max(work.holes[a], work.holes[b])
            j = min(work.holes[a], work.holes[b])
            work.imputed[i, j] += product / 2 if a == b else product
            for item in range(part.first_unread[work.pattern], part.first_unread[work.pattern + 1]):
                work.left_out[part.unread[item], i, j] += product


@on_demand
def _draw_scatter(work: Workspace, count: int) -> None:
    """Draw the cross-products of so many deviations of the holes, by Bartlett's decomposition."""
    clear_scatter(work)
    for rank in range(min(count, work.size)):
        axis = work.size - 1 - rank
        for a in range(axis):
            work.solved[a] = normal(work)
        work.solved[axis] = math.sqrt(chi_square(work, count - rank))
        add_to_scatter(work, axis + 1)


@on_demand
def _complete(work: Workspace, runs: Runs, data: Condensed, subjects: np.ndarray) -> None:
    """Sum the cross-products of a draw for each of a run's subjects, or if none their means."""
    is_drawn = len(subjects) > 0
    width = len(work.row)
    load_precision(work)
    for cell in range(len(work.imputed)):
        fill(work.imputed[cell], 0.0, width)
    for k in range(len(work.left_out)):
        for j in range(width):
            fill(work.left_out[k, j], 0.0, j + 1)
    for run in range(len(runs.pattern)):
        factor_holes(work, runs.pattern[run])
        if work.size == 0 or data.length[run] == 0:
            continue
        weight = data.weight[run] / subjects[run] if is_drawn else data.weight[run]
        for row in range(data.length[run]):
            copy(data.rows[runs.first_condensed[run] + row], work.row, width)
            for a in range(work.size if is_drawn else 0):
                work.noise[a] = math.sqrt(weight) * normal(work)
            fill_holes(work, is_drawn)
            _add_row(work)
        if is_drawn:
            _draw_scatter(work, subjects[run] - data.length[run])  # the rows that QR made 0
        else:
            find_covariance(work)
        _add_scatter(work, weight)


@leaf
def _product(work: Workspace, data: Condensed, k: int, i: int, j: int) -> float:
    """A completed cross-product, over the rows in which the k-th node counts."""
    total = data.recorded[i, j] - work.left_out[k, max(i, j), min(i, j)]
    if i < len(work.imputed):
        total += work.imputed[i, j]
    if j < len(work.imputed):
        total += work.imputed[j, i]
    return total


@lean_kernel
def run_normal_chain(
    work: Workspace, runs: Runs, data: Condensed, subjects: np.ndarray, seed: int, trace: np.ndarray
) -> None:
    """Fill each row of `trace` with one iteration's parameters. EM is exact without `subjects`."""
    part = work.part
    restart(work, seed, 1)
    for iteration in range(len(trace)):
        _complete(work, runs, data, subjects)
        for k in range(len(part.nodes)):
            columns = part.column_of[signed(part.nodes[k].first) :]
            for a in range(design_width(part.nodes[k]) + 1):
                for b in range(a + 1):
                    work.newton.information[a, b] = _product(work, data, k, columns[a], columns[b])
            solve_least_squares(work, work.theta, part.nodes[k])
        copy(work.theta, trace[iteration], len(work.theta))


@lean_kernel
def expect_products(
    work: Workspace, runs: Runs, data: Condensed, no_subjects: np.ndarray, fourth: np.ndarray
) -> None:
    """Take an E-step, and unless `fourth` is empty add to it what Louis' identity needs.

    With û a completed row and C its covariance, that is the sum of C[a, b] (û û' + C / 2)[i, j],
    as [pair of cells a ≥ b, pair of columns i ≥ j]. Its last row is scratch.
    """
    _complete(work, runs, data, no_subjects)
    if len(fourth):
        for run in range(len(runs.pattern)):
            _add_fourth_moments(work, runs, data, run, fourth)


@leaf
def _pair(i: int, j: int) -> int:
    """A pair's place in a lower triangle that is listed row by row."""
    larger = max(signed(i), signed(j))
    return larger * (larger + 1) // 2 + min(signed(i), signed(j))


@on_demand
def _add_fourth_moments(
    work: Workspace, runs: Runs, data: Condensed, run: int, fourth: np.ndarray
) -> None:
    factor_holes(work, runs.pattern[run])
    if work.size == 0 or data.length[run] == 0:
        return
    second = fourth[len(fourth) - 1]
    fill(second, 0.0, len(second))
    for row in range(data.length[run]):
        copy(data.rows[runs.first_condensed[run] + row], work.row, len(work.row))
        fill_holes(work, noisy=False)
        for i in range(len(work.row)):
            add_multiple(second[_pair(i, 0) :], work.row[i], work.row, i + 1)
    find_covariance(work)
    holes = work.holes
    for a in range(work.size):
        for b in range(a + 1):
            second[_pair(holes[a], holes[b])] += data.weight[run] * work.scatter[a, b] / 2
    for a in range(work.size):
        for b in range(a + 1):
            add_multiple(fourth[_pair(holes[a], holes[b])], work.scatter[a, b], second, len(second))
