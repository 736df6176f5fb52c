"""Rows of a linear-Gaussian part, whose missing cells are normal given the rest of the row.

With u a row's columns, the nodes' standardised residuals are R u. So the precision matrix is R'R,
and a row with m holes needs only the Cholesky factor of an m × m block of it.
"""

import math
from dataclasses import dataclass

import numpy as np

from stemic.core.compilation import leaf, lean_kernel, on_demand, signed, step
from stemic.engine.kernels.linalg import (
    add_multiple,
    backward,
    cholesky,
    dot,
    fill,
    forward,
    log_determinant,
)
from stemic.engine.kernels.random import normal, restart
from stemic.engine.kernels.sample import Newton
from stemic.families.special import HALF_LOG_2PI

_NO_PATTERN = -1


@dataclass(frozen=True, kw_only=True)
class Part:
    """Least-squares nodes that read missing cells only as they are, and their rows' patterns."""

    nodes: np.ndarray  # their records in the program
    cells: np.ndarray  # their cells' numbers in the program
    slots: np.ndarray  # [column]: its place in the table. The cells' columns come first.
    column_of: np.ndarray  # [parameter]: its design column, or for log sigma its node's response
    holes: np.ndarray  # holes[first_hole[pattern] : first_hole[pattern + 1]] are its missing cells
    first_hole: np.ndarray
    leads: np.ndarray  # beside `holes`: it is the first of a group, and starts a random stream
    unread: np.ndarray  # likewise, the nodes whose cells are missing with nothing to read them
    first_unread: np.ndarray


@dataclass(init=False)
class Workspace:
    """A part, its parameters and the row at hand. Each thread has its own."""

    part: Part
    theta: np.ndarray
    free: np.ndarray
    residuals: np.ndarray  # R, as [node, column]
    precision: np.ndarray  # [cell, column]
    log_constant: float  # of the nodes' densities
    pattern: int  # the one that the next three fields belong to
    size: int
    holes: np.ndarray
    factor: np.ndarray
    scatter: np.ndarray  # [hole, hole]
    row: np.ndarray
    solved: np.ndarray  # [hole]
    noise: np.ndarray  # [hole]: a deviation from their mean, in standard coordinates
    random: np.ndarray
    # The completed rows' cross-products that involve a hole, as [cell, column], and for each
    # node those of the rows in which it is unread.
    imputed: np.ndarray
    left_out: np.ndarray
    newton: Newton

    def __init__(self, part: Part, newton: Newton) -> None:
        nodes, cells, columns = len(part.nodes), len(part.cells), len(part.slots)
        self.part = part
        self.theta = np.empty(len(part.column_of))
        self.free = np.empty(len(part.column_of), dtype=bool)
        self.residuals = np.empty((nodes, columns))
        self.precision = np.empty((cells, columns))
        self.log_constant = 0.0
        self.pattern = _NO_PATTERN
        self.size = 0
        self.holes = np.empty(cells, dtype=np.uint32)
        self.factor = np.empty((cells, cells))
        self.scatter = np.empty((cells, cells))
        self.row = np.empty(columns)
        self.solved = np.empty(cells)
        self.noise = np.empty(cells)
        self.random = np.zeros(1, dtype=np.uint64)
        self.imputed = np.empty((cells, columns))
        self.left_out = np.zeros((nodes, columns, columns))
        self.newton = newton


@on_demand
def load_precision(work: Workspace) -> None:
    """Compute R, and the cells' rows of the precision matrix, from theta."""
    part = work.part
    width = len(work.row)
    work.pattern = _NO_PATTERN
    work.log_constant = 0.0
    for cell in range(len(work.precision)):
        fill(work.precision[cell], 0.0, width)
    for k in range(len(part.nodes)):
        last = signed(part.nodes[k].end) - 1
        inverse_sigma = math.exp(-work.theta[last])
        work.log_constant -= work.theta[last] + HALF_LOG_2PI
        residual = work.residuals[k]
        fill(residual, 0.0, width)
        residual[part.column_of[last]] = inverse_sigma
        for p in range(signed(part.nodes[k].first), last):
            residual[part.column_of[p]] -= work.theta[p] * inverse_sigma
        for cell in range(len(work.precision)):
            add_multiple(work.precision[cell], residual[cell], residual, width)


@on_demand
def factor_holes(work: Workspace, pattern: int) -> None:
    """List a pattern's holes, and factor their precision matrix."""
    if pattern == work.pattern:
        return
    first = work.part.first_hole[pattern]
    work.pattern = pattern
    work.size = work.part.first_hole[pattern + 1] - first
    for a in range(work.size):
        work.holes[a] = work.part.holes[first + a]
        for b in range(a + 1):
            work.factor[a, b] = work.precision[work.holes[a], work.holes[b]]
    if not cholesky(work.factor, work.size):
        work.factor[0, 0] = math.nan  # which makes all that follows impossible


@on_demand
def fill_holes(work: Workspace, noisy: bool) -> None:
    """Put in each hole its conditional mean, plus if `noisy` the deviation in `noise`."""
    for a in range(work.size):
        work.row[work.holes[a]] = 0.0
    for a in range(work.size):
        work.solved[a] = -dot(work.precision[work.holes[a]], work.row, len(work.row))
    forward(work.factor, work.solved, work.size)
    if noisy:
        add_multiple(work.solved, 1.0, work.noise, work.size)
    backward(work.factor, work.solved, work.size)
    for a in range(work.size):
        work.row[work.holes[a]] = work.solved[a]


@step
def clear_scatter(work: Workspace) -> None:
    for a in range(work.size):
        fill(work.scatter[a], 0.0, work.size)


@step
def add_to_scatter(work: Workspace, size: int) -> None:
    """Add the products of the deviation that the standard coordinates solved[:size] stand for."""
    backward(work.factor, work.solved, size)
    for a in range(size):
        add_multiple(work.scatter[a], work.solved[a], work.solved, size)


@on_demand
def find_covariance(work: Workspace) -> None:
    """Put the holes' conditional covariance matrix in `scatter`."""
    clear_scatter(work)
    for axis in range(work.size):
        fill(work.solved, 0.0, axis)
        work.solved[axis] = 1.0
        add_to_scatter(work, axis + 1)


@leaf
def _gather(work: Workspace, source: np.ndarray) -> None:
    for j in range(len(work.row)):
        work.row[j] = source[work.part.slots[j]]


@lean_kernel
def integrate_normal_rows(
    work: Workspace, table: np.ndarray, patterns: np.ndarray, out: np.ndarray, scores: np.ndarray
) -> None:
    """Add each row's log-likelihood to `out`, and fill its row of `scores` unless that is empty."""
    load_precision(work)
    for i in range(len(table)):
        factor_holes(work, patterns[i])
        _gather(work, table[i])
        fill_holes(work, noisy=False)
        value = work.log_constant + work.size * HALF_LOG_2PI
        value -= log_determinant(work.factor, work.size)
        for k in range(len(work.residuals)):
            residual = dot(work.residuals[k], work.row, len(work.row))
            value -= 0.5 * residual * residual
        out[i] += value if value < math.inf else -math.inf
        if len(scores):
            _score_row(work, scores[i])


@on_demand
def _score_row(work: Workspace, out: np.ndarray) -> None:
    """The expected complete-data score, of a row that holds its holes' means."""
    part = work.part
    width = len(work.row)
    products = work.newton.columns  # [column]: its expected product with one node's residual
    find_covariance(work)
    for k in range(len(part.nodes)):
        residual = work.residuals[k]
        fill(products, 0.0, width)
        add_multiple(products, dot(residual, work.row, width), work.row, width)
        for a in range(work.size):
            for b in range(work.size):
                products[work.holes[a]] += work.scatter[a, b] * residual[work.holes[b]]
        last = signed(part.nodes[k].end) - 1
        inverse_sigma = math.exp(-work.theta[last])
        for p in range(signed(part.nodes[k].first), last):
            out[p] = products[part.column_of[p]] * inverse_sigma
        out[last] = dot(residual, products, width) - 1


@lean_kernel
def draw_normal_rows(
    work: Workspace,
    table: np.ndarray,
    patterns: np.ndarray,
    rows: np.ndarray,
    seed: int,
    out: np.ndarray,
) -> None:
    """Fill out[cell, i] for each of `rows`, with NaN where no value is possible."""
    cells = work.part.cells
    load_precision(work)
    for i in range(len(rows)):
        factor_holes(work, patterns[rows[i]])
        _gather(work, table[rows[i]])
        for a in range(work.size):
            if work.part.leads[work.part.first_hole[work.pattern] + a]:
                restart(work, seed, i * len(out) + cells[work.holes[a]])
            work.noise[a] = normal(work)
        fill_holes(work, noisy=True)
        for cell in range(len(cells)):
            out[cells[cell], i] = work.row[cell]


@lean_kernel
def describe_normal_rows(
    work: Workspace, table: np.ndarray, patterns: np.ndarray, out: np.ndarray
) -> None:
    """Put each hole's conditional mean and deviation in out[cell of the part, :, row]."""
    load_precision(work)
    for i in range(len(table)):
        factor_holes(work, patterns[i])
        _gather(work, table[i])
        fill_holes(work, noisy=False)
        find_covariance(work)
        for a in range(work.size):
            out[work.holes[a], 0, i] = work.row[work.holes[a]]
            out[work.holes[a], 1, i] = math.sqrt(work.scatter[a, a])
