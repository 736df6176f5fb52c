"""The M-step of normal nodes with a constant sigma, from one Gram matrix that they all share."""

import math

import numpy as np

from stemic.core.compilation import leaf, on_demand, signed, step
from stemic.engine.kernels.linalg import fill
from stemic.engine.kernels.mstep import TINY_RIDGE, find_direction
from stemic.engine.kernels.sample import Maximiser, Sample
from stemic.engine.kernels.state import State
from stemic.engine.program import NodeCode

_NO_ROWS = 1e-6  # a total weight below this is what rounding leaves of none
_LEAST_VARIANCE = 1e-16  # rounding error in a standardised response, and keeps log sigma finite


@leaf
def design_width(node: NodeCode) -> int:
    """The number of the mean's coefficients. The one parameter after them is log sigma."""
    return signed(node.end) - signed(node.first) - 1


@leaf
def column_slot(state: State, node: NodeCode, j: int) -> int:
    """The slot of the j-th design column, or after those the response's."""
    return state.program.slots[node.first + j] if j < design_width(node) else node.response


@leaf
def _gather(state: State, sample: Sample, i: int) -> None:
    slots = state.plan.gram_slots
    for a in range(len(slots)):
        sample.newton.columns[a] = sample.table[i, slots[a]]


@step
def start_gram(state: State, sample: Sample) -> None:
    """Sum the cross-products that no I-step changes."""
    plan = state.plan
    x = sample.newton.columns
    for i in range(len(sample.table)):
        pattern = plan.patterns[sample.pattern[i]]
        _gather(state, sample, i)
        for item in range(pattern.changed, pattern.end):
            x[plan.items[item]] = 0.0
        for a in range(len(plan.gram_slots)):
            weighted = sample.weights[i] * x[a]
            for b in range(a + 1):
                sample.products.fixed[a, b] += weighted * x[b]


@step
def update_gram(state: State, sample: Sample) -> None:
    """Add the cross-products of the imputed slots, at a cost that grows with the cells alone."""
    plan = state.plan
    x = sample.newton.columns
    gram = sample.products.gram
    width = len(gram)
    for a in range(width):
        fill(gram[a], 0.0, width)
    for i in range(len(sample.table)):
        pattern = plan.patterns[sample.pattern[i]]
        if pattern.changed == pattern.end:
            continue
        _gather(state, sample, i)
        for item in range(pattern.changed, pattern.end):
            x[plan.items[item]] /= 2  # adding the transpose will count these twice
        for item in range(pattern.changed, pattern.end):
            changed = plan.items[item]
            weighted = 2 * sample.weights[i] * x[changed]
            for b in range(width):
                gram[changed, b] += weighted * x[b]
    for a in range(width):
        for b in range(a + 1):
            gram[a, b] = gram[b, a] = gram[a, b] + gram[b, a] + sample.products.fixed[a, b]


@step
def _select_products(state: State, sample: Sample, index: int) -> None:
    """Put the cross-products of a node's design and response where its information goes."""
    node = state.program.nodes[index]
    place = state.plan.gram_place
    products = sample.products
    size = design_width(node) + 1
    has_covariances = sample.exact and state.plan.imputed[index]
    for a in range(size):
        line = place[column_slot(state, node, a)]
        for b in range(a + 1):
            product = products.gram[line, place[column_slot(state, node, b)]]
            if has_covariances:
                product += products.covariances[products.covariances_at[index] + a * size + b]
            sample.newton.information[a, b] = product


@step
def _is_ever_unread(state: State, index: int) -> bool:
    unread = False
    for pattern in range(len(state.plan.unread)):
        unread |= state.plan.unread[pattern, index]
    return unread


@on_demand
def _remove_unread_rows(state: State, sample: Sample, index: int) -> None:
    """Subtract the rows in which the node does not count."""
    node = state.program.nodes[index]
    x = sample.newton.columns
    for i in range(len(sample.table)):
        if state.plan.unread[sample.pattern[i], index]:
            for a in range(design_width(node) + 1):
                x[a] = sample.table[i, column_slot(state, node, a)]
                weighted = sample.weights[i] * x[a]
                for b in range(a + 1):
                    sample.newton.information[a, b] -= weighted * x[b]


@on_demand
def fit_least_squares(state: State, sample: Sample, index: int) -> None:
    _select_products(state, sample, index)
    if _is_ever_unread(state, index):
        _remove_unread_rows(state, sample, index)
    solve_least_squares(sample, state.theta, state.program.nodes[index])


@step
def solve_least_squares(sample: Maximiser, theta: np.ndarray, node: NodeCode) -> None:
    """Take one Newton step from the present coefficients, which leaves fixed ones as they are.

    The cross-products of the node's design and response are where its information goes.
    """
    newton = sample.newton
    width = design_width(node)
    beta = theta[node.first :]
    cross = newton.information
    n = cross[0, 0]
    if n < _NO_ROWS:
        return

    squares = cross[width, width]  # of the residuals, once the loop has run
    for a in range(width):
        fitted = 0.0
        for b in range(width):
            fitted += cross[max(a, b), min(a, b)] * beta[b]
        newton.score[a] = cross[width, a] - fitted
        squares -= beta[a] * (cross[width, a] + newton.score[a])
        cross[a, a] += TINY_RIDGE * n  # a column that a resample lacks keeps its coefficient
    gain = find_direction(sample, node.first, 0, width)
    if not gain < math.inf:
        return
    for a in range(width):
        beta[a] += newton.direction[a]
    if sample.free[node.first + width]:
        beta[width] = 0.5 * math.log(max((squares - 2 * gain) / n, _LEAST_VARIANCE))
