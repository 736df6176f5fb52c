"""The likelihood of a node with limits: a density or an interval's probability, over a range's.

Derivatives, where they are asked for, are left as a family leaves them: in `derivatives`, the
gradient and then the Hessian in the node's predictors.
"""

import math

import numpy as np

from stemic.core.compilation import leaf, on_demand, signed, step
from stemic.engine.kernels.linalg import fill, log_add
from stemic.engine.kernels.state import State
from stemic.engine.program import COUNTS, POSITIVE_LINE, UNIT_INTERVAL, UNLIMITED, NodeCode
from stemic.families.native import call_family

_LOWER_TAIL = 0.0  # up to and including a limit
_UPPER_TAIL = 1.0
_LOG_HALF = math.log(0.5)

# An exp-sinh rule reaches from 10⁻¹⁴ to 10¹⁴ of a unit beyond a limit, so it needs no scale.
_RULE_STEP = 0.05
_RULE_POINTS = 75  # on each side of its centre
_SLOPE_STEP = 1e-4  # on the link scale, to see which way the density falls
_NEGLIGIBLE = 40.0  # on the log scale, beside a sum that is known to 16 digits
_MOST_TERMS = 100_000


@leaf
def _call(
    state: State, node: NodeCode, address: int, y: float, side: float, out: np.ndarray
) -> float:
    """Call a family's density or tail, with derivatives unless `out` is empty."""
    predictors = (state.density.eta, node.first_predictor, node.predictors)
    return call_family(address, y, side, predictors, 2 if len(out) else 0, out)


@on_demand
def limited_log_density(state: State, index: int, row: np.ndarray, order: int) -> float:
    """Evaluate a node at its predictors' present values. Derivatives must be analytic."""
    node = state.program.nodes[index]
    density = state.density
    size = signed(node.predictors * (node.predictors + 1)) if order else 0
    out = density.derivatives[:size]
    y = row[node.response]
    if row[node.applies] == 0:
        fill(out, 0.0, size)
        return 0.0
    if row[node.exact] == 0:
        value = _log_probability(state, index, row[node.lower], row[node.upper], out)
    else:
        value = _call(state, node, density.families[index], y, row[node.event], out)
        if node.support == COUNTS and y > row[node.upper]:
            return -math.inf
    if row[node.floor] > -UNLIMITED or row[node.ceiling] < UNLIMITED:
        of_range = density.of_range[:size]
        value -= _log_probability(state, index, row[node.floor], row[node.ceiling], of_range)
        for i in range(size):
            out[i] -= of_range[i]
    return value


@leaf
def needs_tails(node: NodeCode, row: np.ndarray) -> bool:
    return row[node.exact] == 0 or row[node.floor] > -UNLIMITED or row[node.ceiling] < UNLIMITED


@on_demand
def _log_probability(
    state: State, index: int, lower: float, upper: float, out: np.ndarray
) -> float:
    """The log of the probability above `lower`, and up to `upper`."""
    if lower <= -UNLIMITED and upper >= UNLIMITED:
        fill(out, 0.0, len(out))
        return 0.0
    if lower <= -UNLIMITED:
        return _log_tail(state, index, upper, _LOWER_TAIL, out)
    above_lower = _log_tail(state, index, lower, _UPPER_TAIL, out)
    if upper >= UNLIMITED:
        return above_lower
    # Subtract the two tails on the side where both are small, and so precise.
    inner = state.density.of_tail[: len(out)]
    if above_lower < _LOG_HALF:
        larger = above_lower
        smaller = _log_tail(state, index, upper, _UPPER_TAIL, inner)
    else:
        larger = _log_tail(state, index, upper, _LOWER_TAIL, out)
        smaller = _log_tail(state, index, lower, _LOWER_TAIL, inner)
    share = -math.expm1(smaller - larger)  # of the larger tail, which lies between the limits
    if len(out) and share < 1:
        _subtract_derivatives(out, inner, 1 / share, signed(state.program.nodes[index].predictors))
    return larger + math.log(share)


@step
def _subtract_derivatives(larger: np.ndarray, smaller: np.ndarray, weight: float, n: int) -> None:
    """Turn the derivatives of log A into those of log(A − B). `weight` is A / (A − B)."""
    other = weight - 1
    for i in range(n):
        for j in range(n):
            apart = (larger[i] - smaller[i]) * (larger[j] - smaller[j])
            at = n + i * n + j
            larger[at] = weight * larger[at] - other * smaller[at] - weight * other * apart
    for i in range(n):
        larger[i] = weight * larger[i] - other * smaller[i]


@step
def _log_tail(state: State, index: int, limit: float, side: float, out: np.ndarray) -> float:
    address = state.density.tails[index]
    if address:
        return _call(state, state.program.nodes[index], address, limit, side, out)
    if state.program.nodes[index].support == COUNTS:
        return _summed_tail(state, index, limit, side)
    return _integrated_tail(state, index, limit, side)


@leaf
def _density(state: State, index: int, y: float) -> float:
    node = state.program.nodes[index]
    value = _call(state, node, state.density.families[index], y, 1.0, state.density.of_tail[:0])
    return value if value < math.inf else -math.inf


@on_demand
def _summed_tail(state: State, index: int, limit: float, side: float) -> float:
    below = -math.inf
    for count in range(int(limit) + 1):
        below = log_add(below, _density(state, index, float(count)))
    if side == _LOWER_TAIL:
        return below
    if below < _LOG_HALF:
        return math.log(-math.expm1(below))
    above = -math.inf
    for count in range(int(limit) + 1, int(limit) + _MOST_TERMS):
        term = _density(state, index, float(count))
        above = log_add(above, term)
        if term <= above - _NEGLIGIBLE:
            break
    return above


@step
def _density_on_link_scale(state: State, index: int, link: float) -> float:
    support = state.program.nodes[index].support
    if support == POSITIVE_LINE:
        y = math.exp(link)
        return _density(state, index, y) + link if 0 < y < math.inf else -math.inf
    if support == UNIT_INTERVAL:
        y = 1 / (1 + math.exp(-link))
        return _density(state, index, y) + math.log(y * (1 - y)) if 0 < y < 1 else -math.inf
    return _density(state, index, link)


@on_demand
def _integrated_tail(state: State, index: int, limit: float, side: float) -> float:
    """Integrate on the side where the density falls, which has no peak to find."""
    support = state.program.nodes[index].support
    start = limit
    if support == POSITIVE_LINE:
        start = math.log(limit)
    elif support == UNIT_INTERVAL:
        start = math.log(limit / (1 - limit))
    nudge = _SLOPE_STEP * max(abs(start), 1.0)
    above = _density_on_link_scale(state, index, start + nudge)
    falls_upwards = above < _density_on_link_scale(state, index, start - nudge)
    direction = 1.0 if falls_upwards else -1.0
    total = -math.inf
    for point in range(-_RULE_POINTS, _RULE_POINTS + 1):
        log_distance = math.pi / 2 * math.sinh(point * _RULE_STEP)
        log_weight = log_distance + math.log(
            math.pi / 2 * _RULE_STEP * math.cosh(point * _RULE_STEP)
        )
        link = start + direction * math.exp(log_distance)
        total = log_add(total, log_weight + _density_on_link_scale(state, index, link))
    return total if falls_upwards == (side == _UPPER_TAIL) else math.log(-math.expm1(total))
