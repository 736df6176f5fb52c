"""The law that the Gaussian nodes give a group's linear cells, given its other cells."""

import math

import numpy as np

from stemic.core.compilation import leaf, on_demand, signed, step
from stemic.engine.kernels.density import (
    NO_GROUP,
    cell_at,
    gaussian_log_density,
    index_at,
    other_log_density,
    predictor_value,
    update_sigmas,
)
from stemic.engine.kernels.instructions import run_code
from stemic.engine.kernels.linalg import (
    add_multiple,
    backward,
    cholesky,
    copy,
    dot,
    fill,
    forward,
    log_determinant,
)
from stemic.engine.kernels.random import normal
from stemic.engine.kernels.state import State
from stemic.engine.program import Group
from stemic.families.special import HALF_LOG_2PI

# A squared length below these is rounding error: as a share of what it was, and outright.
_RELATIVE_ROUNDING = 1e-14
_ABSOLUTE_ROUNDING = 1e-24


@leaf
def set_linear(state: State, group: Group, c: int, value: float) -> None:
    """Put a value in the group's c-th linear cell."""
    state.row[linear_slot(state, group, c)] = value


@leaf
def linear_slot(state: State, group: Group, c: int) -> int:
    return cell_at(state, group, group.enumerated + group.sampled + group.nonlinear + c).slot


@step
def _measure(state: State, group: Group, nodes: int, out: np.ndarray) -> int:
    """List each Gaussian node's residual, then each other node's predictors. Count them."""
    run_code(state, group)
    count = 0
    for k in range(nodes):
        node = state.program.nodes[index_at(state, group, k)]
        if k < group.gaussians:
            out[count] = predictor_value(state, group, k, node, 0) - state.row[node.response]
            count += 1
        else:
            for j in range(node.regressed):
                out[count] = predictor_value(state, group, k, node, j)
                count += 1
    return count


@leaf
def _weighted_product(state: State, group: Group, a: np.ndarray, b: np.ndarray) -> float:
    """Sum a × b over the Gaussian nodes, weighted by their precisions."""
    total = 0.0
    for k in range(group.gaussians):
        total += a[k] * b[k] * state.density.precision[index_at(state, group, k)]
    return total


@step
def _factorise(state: State, group: Group, nodes: int) -> None:
    """Measure the slopes from the origin, and factor the precision matrix that they give."""
    law = state.gaussian
    for c in range(group.linear):
        slopes = law.slopes[c]
        set_linear(state, group, c, 1.0)
        count = _measure(state, group, nodes, slopes)
        set_linear(state, group, c, 0.0)
        for k in range(count):
            slopes[k] -= law.origin[k]
        for b in range(c + 1):
            law.factor[c, b] = _weighted_product(state, group, slopes, law.slopes[b])
    if not cholesky(law.factor, group.linear):
        law.factor[0, 0] = math.nan  # which makes every density that follows impossible
    law.factored_group = signed(group.cells) if group.constant_precision else NO_GROUP
    law.factored_nodes = nodes
    law.has_axes = False


@on_demand
def condition(state: State, group: Group, nodes: int, same_precision: bool) -> int:
    """Find the mean and the precision's factor, with the slopes of the first `nodes` nodes.

    With `same_precision` only the mean is new, as when nonlinear or sampled cells have moved.
    Return how many residuals and predictors those nodes have.
    """
    law = state.gaussian
    for c in range(group.linear):
        set_linear(state, group, c, 0.0)
    count = _measure(state, group, nodes, law.origin)
    if group.enumerated:
        update_sigmas(state, group)
    factored = law.factored_group == group.cells and law.factored_nodes == nodes
    if not (same_precision or factored):
        _factorise(state, group, nodes)
    for c in range(group.linear):
        law.mean[c] = -_weighted_product(state, group, law.slopes[c], law.origin)
    forward(law.factor, law.mean, group.linear)
    backward(law.factor, law.mean, group.linear)
    return count


@on_demand
def find_axes(state: State, group: Group) -> None:
    """Condition, then find independent axes of which only the first few move non-Gaussian nodes.

    The other axes are exactly standard normal given the data, so they need no quadrature.
    """
    law = state.gaussian
    count = condition(state, group, group.size, same_precision=False)
    if not law.has_axes:
        _orthogonalise_slopes(state, group, count)
        law.has_axes = True
    copy(law.origin, law.at_mean, count)
    for c in range(group.linear):
        add_multiple(law.at_mean, law.mean[c], law.slopes[c], count)
    law.log_peak = 0.0
    for k in range(group.gaussians):
        law.log_peak += gaussian_log_density(state, index_at(state, group, k), law.at_mean[k])


@leaf
def has_only_axes(group: Group) -> bool:
    """Whether, given the enumerated cells, all that is left to integrate is the active axes."""
    return group.linear > 0 and group.nonlinear + group.sampled == 0


@leaf
def log_integrand_along_axes(state: State, group: Group, t: np.ndarray) -> float:
    """The integrand of such a group at `t`, for which the cells need not be put in the row."""
    law = state.gaussian
    total = law.log_volume + law.log_peak
    for axis in range(group.active):
        total -= 0.5 * t[axis] * t[axis]
    position = signed(group.gaussians)
    for k in range(group.gaussians, group.size):
        index = index_at(state, group, k)
        node = state.program.nodes[index]
        for j in range(node.regressed):
            eta = law.at_mean[position]
            for axis in range(group.active):
                eta += law.along[axis, position] * t[axis]
            state.density.eta[node.first_predictor + j] = eta
            position += 1
        total += other_log_density(state, group, index)
    return total


@step
def _orthogonalise_slopes(state: State, group: Group, count: int) -> None:
    """Gram-Schmidt: on each non-Gaussian predictor's slopes, and then on unit vectors."""
    law = state.gaussian
    size = signed(group.linear)
    found = 0
    candidate = signed(group.gaussians) if group.active else count
    while found < size and candidate < count + size:
        axis = law.axes[found]
        if candidate < count:
            for c in range(size):
                axis[c] = law.slopes[c, candidate]
            forward(law.factor, axis, size)
        else:
            for c in range(size):
                axis[c] = c == candidate - count
        if _orthonormalise(law.axes, found, size):
            found += 1
        candidate += 1
    for j in range(size):
        backward(law.factor, law.axes[j], size)
    for j in range(group.active):
        fill(law.along[j], 0.0, count)
        for c in range(size):
            add_multiple(law.along[j], law.axes[j, c], law.slopes[c], count)
    law.log_volume = (size - group.active) * HALF_LOG_2PI - log_determinant(law.factor, size)


@step
def _orthonormalise(axes: np.ndarray, last: int, size: int) -> bool:
    """Make an axis orthonormal to those before it. Return False if they already span it."""
    axis = axes[last]
    before = dot(axis, axis, size)
    for j in range(last):
        overlap = dot(axis, axes[j], size)
        for c in range(size):
            axis[c] -= overlap * axes[j, c]
    after = dot(axis, axis, size)
    if after <= _RELATIVE_ROUNDING * before + _ABSOLUTE_ROUNDING:
        return False
    for c in range(size):
        axis[c] /= math.sqrt(after)
    return True


@step
def draw_noise(state: State, group: Group) -> None:
    """Draw the linear cells' deviations from their mean."""
    law = state.gaussian
    for c in range(group.linear):
        law.noise[c] = normal(state)
    backward(law.factor, law.noise, group.linear)
