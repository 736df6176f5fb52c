"""A group's score and information, by Fisher's and Louis' identities.

Most design columns do not change with the missing cells, so moments are taken of a short list of
features (a derivative times 1 or a changing column) and then spread over the parameters.
"""

import math
from dataclasses import dataclass

import numpy as np

from stemic.core.compilation import leaf, on_demand, signed, step
from stemic.engine.kernels.density import (
    cell_count,
    changing_items,
    index_at,
    may_repeat,
    node_derivatives,
    recalled,
    update_predictors,
)
from stemic.engine.kernels.gaussian import set_linear
from stemic.engine.kernels.instructions import run_code
from stemic.engine.kernels.linalg import add_multiple, fill
from stemic.engine.kernels.quadrature import NO_COMBINATION, place_point
from stemic.engine.kernels.random import normal
from stemic.engine.kernels.state import State
from stemic.engine.program import ONE_SLOT, Group

NEGLIGIBLE_WEIGHT = 1e-12  # even 100,000 such points hold only 1e-7 of an integral
# With this many points, a random pair at each averages well over the inactive axes. It replaces
# cubature if that would take more evaluations than the second number.
_ENOUGH_FOR_SAMPLING = 1000
_MOST_CUBATURE_POINTS = 20_000


@dataclass(frozen=True, kw_only=True)
class Derivatives:
    """Sums over rows. Only the matrices' lower triangles are filled, and only if `order` is 2."""

    order: int
    score: np.ndarray
    complete: np.ndarray  # the expected complete-data information
    missing: np.ndarray  # the variance of the complete-data score


@step
def _map_features(state: State, group: Group) -> int:
    """Write each parameter's score as a multiple of one feature. Return the feature count."""
    program = state.program
    moments = state.moments
    count = 0
    for k in range(group.size):
        node = program.nodes[index_at(state, group, k)]
        moments.starts[k] = count
        for j in range(node.predictors):
            predictor = program.predictors[node.first_predictor + j]
            for p in range(predictor.first, predictor.end):
                moments.feature_of[p] = count
                moments.multiplier[p] = state.row[program.slots[p]]
            moments.argument[count] = j
            moments.slot[count] = ONE_SLOT
            count += 1
            if j >= node.regressed:
                continue
            start, end = changing_items(state, group, k, j)
            for item in range(start, end):
                changing = state.plan.items[item]
                moments.feature_of[changing] = count
                moments.multiplier[changing] = 1.0
                moments.argument[count] = j
                moments.slot[count] = program.slots[changing]
                count += 1
    moments.starts[group.size] = count
    return count


@on_demand
def _add_row(state: State, group: Group, weight: float, order: int) -> None:
    """Add the features of the row as it stands to the moments."""
    run_code(state, group)
    moments = state.moments
    derivatives = state.density.derivatives
    for k in range(group.size):
        index = index_at(state, group, k)
        node = state.program.nodes[index]
        update_predictors(state, group, k, node)
        if may_repeat(group, node):
            recalled(state, index, 2)
        else:
            node_derivatives(state, index, state.row)
        start = moments.starts[k]
        for a in range(start, moments.starts[k + 1]):
            column = state.row[moments.slot[a]]
            moments.columns[a] = column
            moments.features[a] = derivatives[moments.argument[a]] * column
            if order > 1:
                hessian_row = node.predictors + node.predictors * moments.argument[a]
                for b in range(start, a + 1):
                    second = derivatives[hessian_row + moments.argument[b]]
                    moments.hessian[a, b] += weight * column * second * moments.columns[b]
    needs_variance = order > 1 and cell_count(group) > 0
    for a in range(moments.starts[group.size]):
        weighted = weight * moments.features[a]
        moments.first[a] += weighted
        if needs_variance:
            add_multiple(moments.second[a], weighted, moments.features, a + 1)


@on_demand
def _add_displaced(state: State, group: Group, point: int, weight: float, order: int) -> None:
    """Add a point, moved by `noise` along the inactive axes."""
    law = state.gaussian
    before = cell_count(group) - signed(group.linear)
    for c in range(group.linear):
        value = state.quadrature.points[point, before + c]
        for j in range(group.active, group.linear):
            value += law.axes[j, c] * law.noise[j]
        set_linear(state, group, c, value)
    _add_row(state, group, weight, order)


@on_demand
def _add_antithetic_pair(state: State, group: Group, point: int, weight: float, order: int) -> None:
    noise = state.gaussian.noise
    for j in range(group.active, group.linear):
        noise[j] = normal(state)
    for _ in range(2):
        for j in range(group.active, group.linear):
            noise[j] = -noise[j]
        _add_displaced(state, group, point, weight / 2, order)


@step
def _add_degree_three(state: State, group: Group, point: int, weight: float) -> None:
    """Average over the inactive axes. Scores are quadratic along them, so their mean is exact."""
    noise = state.gaussian.noise
    axes = signed(group.linear) - signed(group.active)
    radius = math.sqrt(axes)
    fill(noise, 0.0, group.linear)
    for i in range(group.active, group.linear):
        for distance in (-radius, radius):
            noise[i] = distance
            _add_displaced(state, group, point, weight / (2 * axes), 1)
        noise[i] = 0.0


@step
def _add_degree_five(state: State, group: Group, point: int, weight: float) -> None:
    """Average over the inactive axes by Stroud's rule, which is exact for products of scores."""
    noise = state.gaussian.noise
    axes = signed(group.linear) - signed(group.active)
    radius = math.sqrt(3.0)
    fill(noise, 0.0, group.linear)
    _add_displaced(state, group, point, weight * (axes * axes - 7 * axes + 18) / 18, 2)
    for i in range(group.active, group.linear):
        for distance in (-radius, radius):
            noise[i] = distance
            _add_displaced(state, group, point, weight * (4 - axes) / 18, 2)
            for j in range(group.active, i):
                for other_distance in (-radius, radius):
                    noise[j] = other_distance
                    _add_displaced(state, group, point, weight / 36, 2)
                noise[j] = 0.0
        noise[i] = 0.0


@on_demand
def _add_cubature(state: State, group: Group, point: int, weight: float, order: int) -> None:
    """Add a point's average over the inactive axes."""
    points = state.quadrature.size
    axes = signed(group.linear) - signed(group.active)
    if points >= _ENOUGH_FOR_SAMPLING and points * (2 * axes * axes + 1) >= _MOST_CUBATURE_POINTS:
        _add_antithetic_pair(state, group, point, weight, order)
    elif order > 1:
        _add_degree_five(state, group, point, weight)
    else:
        _add_degree_three(state, group, point, weight)


@step
def _take_moments(state: State, group: Group, order: int) -> None:
    """Average the features over the points of the group's integral."""
    if cell_count(group) == 0:
        _add_row(state, group, 1.0, order)
        return
    combination = NO_COMBINATION
    for point in range(state.quadrature.size):
        weight = state.quadrature.weights[point]
        if weight > NEGLIGIBLE_WEIGHT:
            combination = place_point(state, group, point, combination)
            if group.linear > group.active:
                _add_cubature(state, group, point, weight, order)
            else:
                _add_row(state, group, weight, order)


@leaf
def _parameters(state: State, group: Group, k: int) -> tuple[int, int]:
    node = state.program.nodes[index_at(state, group, k)]
    return signed(node.first), signed(node.end)


@on_demand
def add_derivatives(state: State, group: Group, weight: float, sums: Derivatives) -> None:
    """Add what a group, just integrated, gives a row of this weight."""
    moments = state.moments
    count = _map_features(state, group)
    fill(moments.first, 0.0, count)
    if sums.order > 1:
        for a in range(count):
            for b in range(a + 1):
                moments.second[a, b] = moments.hessian[a, b] = 0.0
    _take_moments(state, group, sums.order)
    for k in range(group.size):
        start, end = _parameters(state, group, k)
        for p in range(start, end):
            a = moments.feature_of[p]
            weighted = weight * moments.multiplier[p]
            sums.score[p] += weighted * moments.first[a]
            if sums.order > 1:
                for q in range(start, p + 1):
                    b = moments.feature_of[q]
                    second = moments.hessian[a, b] if a > b else moments.hessian[b, a]
                    sums.complete[p, q] -= weighted * moments.multiplier[q] * second
    if sums.order > 1 and cell_count(group):
        _add_missing_information(state, group, weight, sums.missing)


@step
def _spread_covariances(state: State, group: Group, feature: int, limit: int) -> None:
    """Find the covariance of a feature with the scores of the nodes that start before `limit`."""
    moments = state.moments
    for k in range(group.size):
        start, end = _parameters(state, group, k)
        if start < limit:
            for p in range(start, end):
                covariance = moments.second[feature, moments.feature_of[p]]
                moments.covariances[p] = moments.multiplier[p] * covariance


@on_demand
def _add_missing_information(
    state: State, group: Group, weight: float, missing: np.ndarray
) -> None:
    moments = state.moments
    for a in range(moments.starts[group.size]):
        for b in range(a + 1):
            covariance = moments.second[a, b] - moments.first[a] * moments.first[b]
            moments.second[a, b] = moments.second[b, a] = covariance
    lowest = len(missing)
    highest = 0
    for k in range(group.size):
        start, end = _parameters(state, group, k)
        lowest = min(lowest, start)
        highest = max(highest, end)
    covariances = moments.covariances[lowest:]
    fill(covariances, 0.0, highest - lowest)
    # Parameters that share a feature share a row of covariances, up to their multipliers.
    for k in range(group.size):
        start, end = _parameters(state, group, k)
        for feature in range(moments.starts[k], moments.starts[k + 1]):
            _spread_covariances(state, group, feature, end)
            for p in range(start, end):
                if moments.feature_of[p] == feature and moments.multiplier[p] != 0:
                    weighted = weight * moments.multiplier[p]
                    add_multiple(missing[p, lowest:], weighted, covariances, p + 1 - lowest)
