"""The complete-data log-density of the current row.

A node is known by its `index` in the program, or by its position `k` in a group.
"""

import math

import numpy as np

from stemic.core.compilation import leaf, on_demand, signed, step
from stemic.engine.kernels.instructions import run_code
from stemic.engine.kernels.limits import limited_log_density, needs_tails
from stemic.engine.kernels.linalg import copy
from stemic.engine.kernels.state import MEMO_ENTRIES, State
from stemic.engine.program import Cell, Group, NodeCode
from stemic.families.native import call_family
from stemic.families.special import HALF_LOG_2PI

NO_GROUP = -1
_INWARD_STEPS = 2.0  # from an edge: one for the differences to reach back, and one to spare


@leaf
def cell_count(group: Group) -> int:
    return signed(group.enumerated + group.sampled + group.nonlinear + group.linear)


@leaf
def cell_at(state: State, group: Group, position: int) -> Cell:
    return state.program.cells[state.plan.items[group.cells + position]]


@leaf
def index_at(state: State, group: Group, k: int) -> int:
    return state.plan.items[group.nodes + k]


@leaf
def possible(log_value: float) -> float:
    """Take NaN or infinity, as from a term outside its domain, to mean an impossible value."""
    return log_value if log_value < math.inf else -math.inf


@leaf
def _is_finite(x: float) -> bool:
    """numba's own test subtracts x from itself, which reassociation may simplify to 0."""
    return abs(x) < math.inf


@on_demand
def load_parameters(state: State) -> None:
    """Evaluate, for all rows at once, the predictors that have only an intercept."""
    program = state.program
    state.gaussian.factored_group = NO_GROUP
    for j in range(len(program.predictors)):
        state.density.eta[j] = state.theta[program.predictors[j].first]
    for index in range(len(program.nodes)):
        node = program.nodes[index]
        for entry in range(MEMO_ENTRIES):
            state.memo.order[index, entry] = -1
        if node.normal:
            _set_log_sigma(state, index, state.density.eta[node.first_predictor + 1])


@leaf
def _set_log_sigma(state: State, index: int, log_sigma: float) -> None:
    state.density.eta[state.program.nodes[index].first_predictor + 1] = log_sigma
    state.density.precision[index] = math.exp(-2 * log_sigma)


@leaf
def changing_items(state: State, group: Group, k: int, j: int) -> tuple[int, int]:
    """Where `items` lists the changing parameters of the k-th node's j-th predictor."""
    items = state.plan.items
    bounds = items[group.changing + k] + j
    return items[bounds], items[bounds + 1]


@leaf
def _changing_part(state: State, group: Group, k: int, j: int) -> float:
    start, end = changing_items(state, group, k, j)
    total = 0.0
    for item in range(start, end):
        p = state.plan.items[item]
        total += state.theta[p] * state.row[state.program.slots[p]]
    return total


@on_demand
def enter(state: State, group: Group) -> None:
    """Compute the part of each predictor that the group's cells do not change."""
    program = state.program
    offset = state.density.offset
    for k in range(group.size):
        index = index_at(state, group, k)
        node = program.nodes[index]
        for j in range(node.regressed):
            predictor = program.predictors[node.first_predictor + j]
            total = 0.0
            for p in range(predictor.first, predictor.end):
                total += state.theta[p] * state.row[program.slots[p]]
            offset[node.first_predictor + j] = total - _changing_part(state, group, k, j)
        if node.regressed > 1 and k < group.gaussians:  # this row has a sigma of its own
            _set_log_sigma(state, index, offset[node.first_predictor + 1])


@leaf
def predictor_value(state: State, group: Group, k: int, node: NodeCode, j: int) -> float:
    """Evaluate the j-th predictor of the group's k-th node."""
    return state.density.offset[node.first_predictor + j] + _changing_part(state, group, k, j)


@leaf
def update_sigmas(state: State, group: Group) -> None:
    """A Gaussian node's sigma may read the enumerated cells, as a class's own does."""
    for k in range(group.gaussians):
        index = index_at(state, group, k)
        node = state.program.nodes[index]
        if node.regressed > 1:
            _set_log_sigma(state, index, predictor_value(state, group, k, node, 1))


@leaf
def update_predictors(state: State, group: Group, k: int, node: NodeCode) -> None:
    for j in range(node.regressed):
        state.density.eta[node.first_predictor + j] = predictor_value(state, group, k, node, j)


@on_demand
def log_density(state: State, group: Group, first: int) -> float:
    """Sum the log-densities of the group's nodes from position `first`, on the cells' scales."""
    run_code(state, group)
    row = state.row
    total = 0.0
    for k in range(first, signed(group.size)):
        index = index_at(state, group, k)
        node = state.program.nodes[index]
        if k < group.gaussians:
            residual = row[node.response] - predictor_value(state, group, k, node, 0)
            total += gaussian_log_density(state, index, residual)
        else:
            update_predictors(state, group, k, node)
            total += other_log_density(state, group, index)
    return possible(total)


@leaf
def gaussian_log_density(state: State, index: int, residual: float) -> float:
    log_sigma = state.density.eta[state.program.nodes[index].first_predictor + 1]
    return -0.5 * residual * residual * state.density.precision[index] - log_sigma - HALF_LOG_2PI


@leaf
def other_log_density(state: State, group: Group, index: int) -> float:
    """That of a node that is not Gaussian, at its predictors' present values."""
    node = state.program.nodes[index]
    row = state.row
    jacobian = row[node.jacobian] if row[node.exact] else 0.0
    if may_repeat(group, node):
        value = recalled(state, index, 0)
    else:
        value = _node_value(state, index, row, 0)
    return value + row[node.constraint] + jacobian


@leaf
def may_repeat(group: Group, node: NodeCode) -> bool:
    """Whether a node is worth looking up: it costs more than that, and needs no other slots."""
    return group.enumerated + group.sampled > 0 and not (node.normal or node.limited)


@on_demand
def recalled(state: State, index: int, order: int) -> float:
    """Evaluate a node, with its derivatives if `order` is 2, unless the memo has the answer."""
    memo = state.memo
    node = state.program.nodes[index]
    first = signed(node.first_predictor)
    response = state.row[node.response]
    entry = int(min(abs(response), MEMO_ENTRIES - 1)) if _is_finite(response) else 0
    known = memo.order[index, entry] >= order and memo.response[index, entry] == response
    known &= memo.event[index, entry] == state.row[node.event]
    for j in range(first, first + signed(node.regressed)):
        known &= memo.eta[entry, j] == state.density.eta[j]
        memo.eta[entry, j] = state.density.eta[j]
    count = signed(node.predictors) * (signed(node.predictors) + 1) if order else 0
    derivatives = memo.derivatives[entry, memo.derivatives_at[index] :]
    if known:
        copy(derivatives, state.density.derivatives, count)
    else:
        value = (
            _with_derivatives(state, index) if order else _node_value(state, index, state.row, 0)
        )
        copy(state.density.derivatives, derivatives, count)
        memo.value[index, entry] = value
        memo.order[index, entry] = order
        memo.response[index, entry] = response
        memo.event[index, entry] = state.row[node.event]
    return memo.value[index, entry]


@on_demand
def _with_derivatives(state: State, index: int) -> float:
    return node_derivatives(state, index, state.row)


@leaf
def _node_value(state: State, index: int, row: np.ndarray, order: int) -> float:
    """Evaluate a node at its predictors' present values."""
    density = state.density
    node = state.program.nodes[index]
    if node.limited:
        return limited_log_density(state, index, row, order)
    predictors = (density.eta, node.first_predictor, node.predictors)
    address = density.families[index]
    y = row[node.response]
    return call_family(address, y, row[node.event], predictors, order, density.derivatives)


@leaf
def node_derivatives(state: State, index: int, row: np.ndarray) -> float:
    """Return a node's log-density, and leave its gradient and Hessian in `derivatives`."""
    node = state.program.nodes[index]
    if node.normal and not node.limited:
        return _normal_derivatives(state, index, row[node.response])
    lacks_tail_derivatives = node.limited and not node.analytic_tail and needs_tails(node, row)
    if node.analytic and not lacks_tail_derivatives:
        return _node_value(state, index, row, 2)
    value, at_edge = _central_differences(state, index, row)
    if at_edge:
        _one_sided_differences(state, index, row)
    return value


@leaf
def _normal_derivatives(state: State, index: int, y: float) -> float:
    density = state.density
    node = state.program.nodes[index]
    residual = y - density.eta[node.first_predictor]
    log_sigma = density.eta[node.first_predictor + 1]
    precision = math.exp(-2 * log_sigma) if node.regressed > 1 else density.precision[index]
    slope = residual * precision
    square = residual * slope
    out = density.derivatives
    out[0] = slope
    out[1] = square - 1
    out[2] = -precision
    out[3] = out[4] = -2 * slope
    out[5] = -2 * square
    return -0.5 * square - log_sigma - HALF_LOG_2PI


@step
def _difference_step(state: State, node: NodeCode, j: int) -> float:
    return node.step * state.program.predictors[node.first_predictor + j].unit


@on_demand
def _central_differences(state: State, index: int, row: np.ndarray) -> tuple[float, bool]:
    """Return the log-density, and whether it is possible here but not one step away."""
    node = state.program.nodes[index]
    n = signed(node.predictors)
    eta = state.density.eta[node.first_predictor :]
    gradient = state.density.derivatives
    hessian = gradient[n:]
    centre = _node_value(state, index, row, 0)
    at_edge = False
    for i in range(n):
        eta_i = eta[i]
        step_i = _difference_step(state, node, i)
        for j in range(i, -1, -1):  # the diagonal first, since mixed derivatives need it
            eta_j = eta[j]
            step_j = _difference_step(state, node, j)
            eta[i], eta[j] = eta_i + step_i, eta_j + step_j
            above = _node_value(state, index, row, 0)
            eta[i], eta[j] = eta_i - step_i, eta_j - step_j
            below = _node_value(state, index, row, 0)
            eta[i], eta[j] = eta_i, eta_j
            difference = above - 2 * centre + below
            at_edge |= not _is_finite(difference)
            if i == j:
                gradient[i] = (above - below) / (2 * step_i)
                hessian[i * n + i] = difference / step_i**2
            else:
                difference -= hessian[i * n + i] * step_i**2 + hessian[j * n + j] * step_j**2
                hessian[i * n + j] = hessian[j * n + i] = difference / (2 * step_i * step_j)
    return centre, at_edge and _is_finite(centre)


@on_demand
def _one_sided_differences(state: State, index: int, row: np.ndarray) -> None:
    """Differentiate a little inside the edge of what is possible, and extrapolate to the point."""
    node = state.program.nodes[index]
    n = signed(node.predictors)
    eta = state.density.eta[node.first_predictor :]
    saved = state.density.saved
    copy(eta, saved, n)
    for i in range(n):
        reach = _INWARD_STEPS * _difference_step(state, node, i)
        shift = 0.0
        for outward in (-reach, reach):
            eta[i] = saved[i] + outward
            if not _is_finite(_node_value(state, index, row, 0)):
                shift -= outward
        eta[i] = saved[i] + shift
    _central_differences(state, index, row)
    derivatives = state.density.derivatives
    for i in range(n):
        for j in range(n):
            derivatives[i] += derivatives[n + i * n + j] * (saved[j] - eta[j])
    copy(saved, eta, n)
