"""The M-step: each node's complete-data maximum, over the rows in which it counts."""

import math
from typing import Any, NamedTuple

import numpy as np

from stemic.core.compilation import leaf, signed, step
from stemic.engine.kernels.density import copy, node_derivatives
from stemic.engine.kernels.linalg import damped_cholesky, newton_step

# A slight pull towards the anchor keeps the chain finite when one imputation separates a node.
_RIDGE = 1e-3
_TINY_RIDGE = 1e-11


class Sample(NamedTuple):
    """The completed rows that a chain updates, and the M-step's scratch."""

    table: np.ndarray
    pattern: np.ndarray
    weights: np.ndarray
    free: np.ndarray  # [parameter]
    anchor: np.ndarray  # [parameter]
    fixed_gram: np.ndarray
    gram: np.ndarray
    gathered: np.ndarray
    score: np.ndarray
    information: np.ndarray
    factor: np.ndarray
    direction: np.ndarray
    previous: np.ndarray
    # Under exact EM, the conditional covariances that each node's cross-products lack.
    spread: np.ndarray
    spread_at: np.ndarray  # [node]


@step
def start_gram(s: Any, d: Any) -> None:
    """Sum the cross-products that no I-step changes, for all Gaussian nodes at once."""
    x, gram, width = d.gathered, d.fixed_gram, len(s.gram_slots)
    for i in range(len(d.table)):
        plan, row = s.patterns[d.pattern[i]], d.table[i]
        for a in range(width):
            x[a] = row[s.gram_slots[a]]
        for item in range(plan.changed, plan.end):
            x[s.items[item]] = 0.0
        for a in range(width):
            scaled = d.weights[i] * x[a]
            for b in range(a + 1):
                gram[a, b] += scaled * x[b]


@step
def update_gram(s: Any, d: Any) -> None:
    """Add the cross-products of the imputed slots, at a cost that grows with the cells alone."""
    x, gram, width = d.gathered, d.gram, len(s.gram_slots)
    for a in range(width):
        for b in range(width):
            gram[a, b] = 0.0
    for i in range(len(d.table)):
        plan = s.patterns[d.pattern[i]]
        if plan.changed == plan.end:
            continue
        row = d.table[i]
        for a in range(width):
            x[a] = row[s.gram_slots[a]]
        for item in range(plan.changed, plan.end):
            x[s.items[item]] /= 2  # adding the transpose will count these twice
        for item in range(plan.changed, plan.end):
            a = s.items[item]
            scaled = 2 * d.weights[i] * x[a]
            for b in range(width):
                gram[a, b] += scaled * x[b]
    for a in range(width):
        for b in range(a + 1):
            gram[a, b] = gram[b, a] = gram[a, b] + gram[b, a] + d.fixed_gram[a, b]


@leaf
def column_slot(s: Any, node: Any, j: int) -> int:
    return s.slots[node.design + j] if j < node.width else node.response


@step
def maximise_gaussian(s: Any, d: Any, index: int) -> None:
    node, cross, x = s.nodes[index], d.information, d.gathered
    p, beta = signed(node.width), s.theta[node.first :]
    for a in range(p + 1):
        for b in range(a + 1):
            cross[a, b] = d.gram[
                s.gram_place[column_slot(s, node, a)], s.gram_place[column_slot(s, node, b)]
            ]
            if len(d.spread) and s.moving[index]:
                cross[a, b] += d.spread[d.spread_at[index] + a * (p + 1) + b]
    anywhere = False
    for pattern in range(len(s.unread)):
        anywhere |= s.unread[pattern, index]
    for i in range(len(d.table) if anywhere else 0):
        if s.unread[d.pattern[i], index]:
            for a in range(p + 1):
                x[a] = d.table[i, column_slot(s, node, a)]
                scaled = d.weights[i] * x[a]
                for b in range(a + 1):
                    cross[a, b] -= scaled * x[b]
    n, squares = cross[0, 0], cross[p, p]
    if n < 1e-6:
        return
    for a in range(p):
        fitted = 0.0
        for b in range(p):
            fitted += cross[max(a, b), min(a, b)] * beta[b]
        d.score[a] = cross[p, a] - fitted
        squares -= beta[a] * (cross[p, a] + d.score[a])
    for a in range(p):
        cross[a, a] += _TINY_RIDGE * n  # a column that a resample lacks keeps its coefficient
    gain = _solve(d, signed(node.first), p)
    if gain < math.inf:
        for a in range(p):
            beta[a] += d.direction[a]
        if d.free[node.first + p]:
            beta[p] = 0.5 * math.log(max((squares - 2 * gain) / n, 1e-16))


@step
def _solve(d: Any, first: int, size: int) -> float:
    """Find the Newton direction of the free parameters, and return its promised gain."""
    for a in range(size):
        d.direction[a] = d.score[a] if d.free[first + a] else 0.0
        for b in range(a + 1):
            if not (d.free[first + a] and d.free[first + b]):
                d.information[a, b] = 1.0 * (a == b)
    if not damped_cholesky(d.information, d.factor, size):
        return math.nan
    return newton_step(d.factor, d.direction, size)


@step
def _objective(s: Any, d: Any, index: int, ridge: float) -> float:
    """Return a node's penalised log-likelihood, and fill in its score and information."""
    node, x, out, score, information = (
        s.nodes[index],
        d.gathered,
        s.derivatives,
        d.score,
        d.information,
    )
    p, etas, extras = signed(node.width), signed(node.etas), signed(node.extras)
    theta, u, slots, size = (
        s.theta[node.first :],
        s.u[node.place :],
        s.slots[node.design :],
        etas + extras,
    )
    total = 0.0
    for a in range(etas * p + extras):
        pull = ridge / node.unit**2 if a < etas * p else ridge
        away = theta[a] - d.anchor[node.first + a]
        total, score[a] = total - 0.5 * pull * away * away, -pull * away
        for b in range(a + 1):
            information[a, b] = pull if a == b else 0.0
    for a in range(extras):
        u[etas + a] = theta[etas * p + a]
    for i in range(len(d.table)):
        weight, row = d.weights[i], d.table[i]
        if weight == 0 or s.unread[d.pattern[i], index]:
            continue
        for j in range(p):
            x[j] = row[slots[j]]
        for eta in range(etas):
            value = 0.0
            for j in range(p):
                value += theta[eta * p + j] * x[j]
            u[eta] = value
        total += weight * node_derivatives(s, index, row[node.response], row[node.event])
        at = 0
        for a in range(size):
            for j in range(p if a < etas else 1):  # x[0] is 1
                scaled, line = weight * x[j], information[at]
                score[at] += scaled * out[a]
                for b in range(a + 1):
                    bend = scaled * out[size + a * size + b]
                    if b >= etas:
                        line[etas * p + b - etas] -= bend
                    else:
                        block = line[b * p :]
                        for m in range(p if b < a else j + 1):
                            block[m] -= bend * x[m]
                at += 1
    return total if total < math.inf else -math.inf


@step
def maximise_by_newton(s: Any, d: Any, index: int) -> None:
    """Climb from the last maximum. A node whose data never change is solved once, precisely."""
    node = s.nodes[index]
    ridge, tolerance = (_RIDGE, 0.05) if s.moving[index] else (_TINY_RIDGE, 1e-8)
    slopes = signed(node.etas * node.width)
    theta, size = s.theta[node.first :], slopes + signed(node.extras)
    value = _objective(s, d, index, ridge)
    for _ in range(200):
        gain, longest = _solve(d, signed(node.first), size), 0.0
        if not gain < math.inf:
            return
        for a in range(size):
            longest = max(longest, abs(d.direction[a]) / (5 * node.unit if a < slopes else 1.5))
        length = 1 / max(longest, 1.0)
        copy(theta, d.previous, size)
        for attempt in range(21):
            for a in range(size):
                theta[a] = d.previous[a] + (length * d.direction[a] if attempt < 20 else 0.0)
            if attempt == 20 or (gain < tolerance and longest < 0.1):
                return
            reached = _objective(s, d, index, ridge)
            if reached > value:
                value = reached
                break
            length = length / 3 if gain > 1e-8 else 0.0
            if length == 0:
                copy(d.previous, theta, size)
                return
        if gain < tolerance:
            return
