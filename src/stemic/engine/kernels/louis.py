"""A group's score and information, by Fisher's and Louis' identities.

Most design columns do not change with the missing cells, so moments are taken of a short list of
features (a derivative times 1 or a changing column) and then spread over the parameters.
"""

import math
from typing import Any

import numpy as np

from stemic.core.compilation import leaf, signed, step
from stemic.engine.kernels.density import node_derivatives, predictor, run_code
from stemic.engine.kernels.gaussian import linear_slot
from stemic.engine.kernels.quadrature import cell_count, place_point
from stemic.engine.kernels.random import normal

_NEGLIGIBLE = 1e-12
_MOST_CUBATURE_POINTS = 20_000


@leaf
def _changing(s: Any, g: Any, k: int) -> tuple[int, int]:
    """Where the k-th node's changing columns are listed, and how many there are."""
    first = signed(s.items[g.varying + k])
    return first, signed(s.items[g.varying + k + 1]) - first


@step
def _map_features(s: Any, g: Any) -> int:
    """Write each parameter's score as a multiple of one feature. Return the feature count."""
    feature_of, multiplier, count = s.feature_of, s.multiplier, 0
    for k in range(g.size):
        node = s.nodes[s.items[g.nodes + k]]
        listed, changing = _changing(s, g, k)
        first = signed(node.first)
        for _ in range(node.etas):
            for j in range(node.width):
                feature_of[first + j], multiplier[first + j] = (
                    count,
                    s.row[s.slots[node.design + j]],
                )
            for m in range(changing):
                j = s.items[listed + m]
                feature_of[first + j], multiplier[first + j] = count + 1 + m, 1.0
            first, count = first + node.width, count + 1 + changing
        for j in range(node.extras):
            feature_of[first + j], multiplier[first + j] = count, 1.0
            count += 1
    return count


@step
def _add_point(s: Any, g: Any, weight: float, order: int) -> None:
    run_code(s, g)
    row, x, out, features, hessian = s.row, s.x, s.derivatives, s.features, s.hessian
    count = 0
    for k in range(g.size):
        index = s.items[g.nodes + k]
        node = s.nodes[index]
        etas, size = signed(node.etas), signed(node.etas + node.extras)
        for eta in range(etas):
            s.u[node.place + eta] = predictor(s, g, k, node, eta)
        node_derivatives(s, index, row[node.response], row[node.event])
        listed, changing = _changing(s, g, k)
        x[0] = 1.0
        for m in range(changing):
            x[1 + m] = row[s.slots[node.design + s.items[listed + m]]]
        start = count
        for a in range(size):
            for m in range(1 + changing if a < etas else 1):
                features[count] = out[a] * x[m]
                if order > 1:
                    other = start
                    for b in range(a + 1):
                        scaled = weight * out[size + a * size + b] * x[m]
                        for n in range(1 + changing if b < etas else 1):
                            hessian[count, other] += scaled * x[n]
                            other += 1
                count += 1
    first, second = s.first_moment, s.second_moment
    for a in range(count):
        scaled = weight * features[a]
        first[a] += scaled
        if order > 1 and cell_count(g):
            for b in range(a + 1):
                second[a, b] += scaled * features[b]


@step
def _add_displaced(s: Any, g: Any, point: int, weight: float, order: int) -> None:
    """Add a point moved by `noise` along the unseen axes."""
    offset = cell_count(g) - signed(g.linear)
    for c in range(g.linear):
        value = s.points[point, offset + c]
        for j in range(g.seen, g.linear):
            value += s.axes[j, c] * s.noise[j]
        s.row[linear_slot(s, g, c)] = value
    _add_point(s, g, weight, order)


@step
def _add_cubature(s: Any, g: Any, point: int, weight: float, order: int, exact: bool) -> None:
    """Average over the unseen axes. Scores are quadratic along them, so degree 5 is exact."""
    noise, first, last = s.noise, signed(g.seen), signed(g.linear)
    r = last - first
    if not exact:
        for j in range(first, last):
            noise[j] = normal(s)
        for _ in range(2):
            for j in range(first, last):
                noise[j] = -noise[j]
            _add_displaced(s, g, point, weight / 2, order)
        return
    for j in range(first, last):
        noise[j] = 0.0
    if order > 1 or r == 0:
        _add_displaced(s, g, point, weight * (r * r - 7 * r + 18) / 18, order)
    radius = math.sqrt(3.0 if order > 1 else r)
    for i in range(first, last):
        for sign in (-radius, radius):
            noise[i] = sign
            _add_displaced(s, g, point, weight * ((4 - r) / 18 if order > 1 else 0.5 / r), order)
            for j in range(first, i if order > 1 else first):
                for other in (-radius, radius):
                    noise[j] = other
                    _add_displaced(s, g, point, weight / 36, order)
                noise[j] = 0.0
        noise[i] = 0.0


@step
def add_moments(
    s: Any,
    g: Any,
    points: int,
    weight: float,
    order: int,
    score: np.ndarray,
    complete: np.ndarray,
    lost: np.ndarray,
) -> None:
    """Add to the score and, in the lower triangles, to the complete and the missing information."""
    count = _map_features(s, g)
    first, second, hessian = s.first_moment, s.second_moment, s.hessian
    for a in range(count):
        first[a] = 0.0
        for b in range(a + 1 if order > 1 else 0):
            second[a, b] = hessian[a, b] = 0.0
    unseen, oriented = signed(g.linear) - signed(g.seen), signed(-1)
    exact = unseen == 0 or points < 1000 or points * (2 * unseen**2 + 1) < _MOST_CUBATURE_POINTS
    for point in range(points):
        if s.log_weights[point] > _NEGLIGIBLE:
            oriented = place_point(s, g, point, oriented)
            _add_cubature(s, g, point, s.log_weights[point], order, exact)
    feature_of, multiplier = s.feature_of, s.multiplier
    for k in range(g.size):
        start, end = _parameters(s, g, k)
        for p in range(start, end):
            scaled, a = weight * multiplier[p], feature_of[p]
            score[p] += scaled * first[a]
            for other in range(start, p + 1 if order > 1 else start):
                b = feature_of[other]
                complete[p, other] -= scaled * multiplier[other] * hessian[max(a, b), min(a, b)]
    if order > 1 and cell_count(g):
        _add_variance(s, g, count, weight, lost)


@leaf
def _parameters(s: Any, g: Any, k: int) -> tuple[int, int]:
    node = s.nodes[s.items[g.nodes + k]]
    return signed(node.first), signed(node.first + node.etas * node.width + node.extras)


@step
def _add_variance(s: Any, g: Any, count: int, weight: float, lost: np.ndarray) -> None:
    first, second, feature_of, multiplier = (
        s.first_moment,
        s.second_moment,
        s.feature_of,
        s.multiplier,
    )
    for a in range(count):
        for b in range(a + 1):
            second[a, b] = second[b, a] = second[a, b] - first[a] * first[b]
    lowest, highest, spread = len(lost), 0, s.spread
    for k in range(g.size):
        start, end = _parameters(s, g, k)
        lowest, highest = min(lowest, start), max(highest, end)
    for p in range(lowest, highest):
        spread[p] = 0.0
    # Parameters that share a feature share a row of covariances, up to their multipliers.
    for k in range(g.size):
        start, end = _parameters(s, g, k)
        # The first parameter is an intercept, which has the node's first feature.
        for a in range(signed(feature_of[start]), feature_of[end - 1] + 1 + _changing(s, g, k)[1]):
            filled = False
            for p in range(start, end):
                if feature_of[p] != a or multiplier[p] == 0:
                    continue
                if not filled:
                    for m in range(g.size):
                        low, high = _parameters(s, g, m)
                        for other in range(low, high if low < end else low):
                            spread[other] = multiplier[other] * second[a, feature_of[other]]
                    filled = True
                scaled, target, source = weight * multiplier[p], lost[p, lowest:], spread[lowest:]
                for other in range(p + 1 - lowest):
                    target[other] += scaled * source[other]
