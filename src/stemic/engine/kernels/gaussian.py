"""The law that the Gaussian nodes give a group's linear cells, given its other cells."""

import math
from typing import Any

import numpy as np

from stemic.core.compilation import leaf, signed, step
from stemic.engine.kernels.density import cell_at, predictor, run_code
from stemic.engine.kernels.linalg import backward, cholesky, forward, log_determinant
from stemic.engine.kernels.random import normal
from stemic.families.special import HALF_LOG_2PI


@leaf
def linear_slot(s: Any, g: Any, c: int) -> int:
    return cell_at(s, g, g.listed + g.sampled + g.curved + c).slot


@step
def _measure(s: Any, g: Any, out: np.ndarray, nodes: int) -> int:
    """List each Gaussian node's residual, then each other node's linear predictors."""
    run_code(s, g)
    count = 0
    for k in range(nodes):
        node = s.nodes[s.items[g.nodes + k]]
        for eta in range(node.etas):
            out[count] = predictor(s, g, k, node, eta) - (
                s.row[node.response] if node.gaussian else 0.0
            )
            count += 1
    return count


@leaf
def _solve_mean(s: Any, g: Any) -> None:
    mean, origin, slopes, d = s.mean, s.origin, s.slopes, signed(g.linear)
    for c in range(d):
        total = 0.0
        for k in range(g.gaussians):
            total -= slopes[c, k] * origin[k] * s.precision[s.items[g.nodes + k]]
        mean[c] = total
    forward(s.factor, mean, d)
    backward(s.factor, mean, d)


@step
def condition(s: Any, g: Any, nodes: int) -> int:
    """Find the mean and the precision's factor, measuring slopes in the first `nodes` nodes."""
    row, origin, slopes, factor, d = s.row, s.origin, s.slopes, s.factor, signed(g.linear)
    for c in range(d):
        row[linear_slot(s, g, c)] = 0.0
    count = _measure(s, g, origin, nodes)
    key = signed(g.cells) * 2**20 + nodes
    if s.held[0] == key:
        _solve_mean(s, g)
        return count
    s.held[0] = key if g.steady else -1
    for c in range(d):
        slot = linear_slot(s, g, c)
        row[slot] = 1.0
        _measure(s, g, slopes[c], nodes)
        row[slot] = 0.0
        for k in range(count):
            slopes[c, k] -= origin[k]
        for b in range(c + 1):
            total = 0.0
            for k in range(g.gaussians):
                total += slopes[c, k] * slopes[b, k] * s.precision[s.items[g.nodes + k]]
            factor[c, b] = total
    if not cholesky(factor, d):
        factor[0, 0] = math.nan
    _solve_mean(s, g)
    return count


@step
def recentre(s: Any, g: Any) -> None:
    """Update the mean after curved or sampled cells have moved. The precision stays."""
    for c in range(g.linear):
        s.row[linear_slot(s, g, c)] = 0.0
    _measure(s, g, s.origin, signed(g.gaussians))
    _solve_mean(s, g)


@step
def orient(s: Any, g: Any) -> None:
    """Condition, then find independent unit axes of which non-Gaussian nodes see the first few.

    The other axes are exactly standard normal given the data, so they need no quadrature.
    """
    s.volume[0] = 0.0
    d, axes, found = signed(g.linear), s.axes, 0
    if d == 0:
        return
    count = condition(s, g, signed(g.size))
    for k in range(signed(g.gaussians), count + d):
        if found == d:
            break
        axis = axes[found]
        for c in range(d):
            axis[c] = s.slopes[c, k] if k < count else 1.0 * (c == k - count)
        if k < count:
            forward(s.factor, axis, d)
        found += _orthonormalise(axes, found, d)
    for j in range(d):
        backward(s.factor, axes[j], d)
    s.volume[0] = (d - signed(g.seen)) * HALF_LOG_2PI - log_determinant(s.factor, d)


@step
def _orthonormalise(axes: np.ndarray, last: int, d: int) -> int:
    """Make an axis orthonormal to those before it. Return 0 if they already span it."""
    before = after = 0.0
    for c in range(d):
        before += axes[last, c] ** 2
    for j in range(last):
        overlap = 0.0
        for c in range(d):
            overlap += axes[last, c] * axes[j, c]
        for c in range(d):
            axes[last, c] -= overlap * axes[j, c]
    for c in range(d):
        after += axes[last, c] ** 2
    if after <= 1e-14 * before + 1e-24:
        return 0
    for c in range(d):
        axes[last, c] /= math.sqrt(after)
    return 1


@leaf
def draw_noise(s: Any, g: Any) -> None:
    """Draw the linear cells' deviations from their mean."""
    for c in range(g.linear):
        s.noise[c] = normal(s)
    backward(s.factor, s.noise, signed(g.linear))
