"""The M-step by Newton's method: a node's complete-data maximum, over the rows where it counts."""

import math

from stemic.core.compilation import leaf, on_demand, signed, step, unsigned
from stemic.engine.kernels.density import node_derivatives, possible
from stemic.engine.kernels.linalg import copy, damped_cholesky, dot, fill, newton_step
from stemic.engine.kernels.sample import BATCH, Maximiser, Sample
from stemic.engine.kernels.state import State
from stemic.engine.program import NodeCode

# A slight pull towards the anchor keeps the chain finite when one imputation separates a node.
_RIDGE = 1e-3
TINY_RIDGE = 1e-11  # only keeps the information invertible

# Gains in log-likelihood at which to stop. After a step that promised the first, what is left is
# far below the noise of one imputation. The second is near the rounding error of a large sum.
_ROUGH_GAIN = 0.05
_PRECISE_GAIN = 1e-8

# The longest step in a coefficient, in its predictor's unit. A scale or shape is on the log
# scale, where a quadratic holds less far.
_LONGEST_LOCATION_STEP = 5.0
_LONGEST_SHAPE_STEP = 1.5
_SAFE_SHARE = 0.1  # of the longest step: a last step so short needs no check
_MOST_STEPS = 200
_MOST_BACKTRACKS = 20
_BACKTRACK_FACTOR = 3.0
_EDGE_CYCLES = 3  # over a node's predictors, which are nearly orthogonal in most families


@on_demand
def find_direction(sample: Maximiser, first: int, start: int, size: int) -> float:
    """Find the Newton direction, and return its promised gain, or NaN.

    Of the `size` parameters from theta[first], it moves the free ones from the `start`-th on.
    """
    newton = sample.newton
    free = sample.free
    for a in range(size):
        moves = a >= start and free[first + a]
        newton.direction[a] = newton.score[a] if moves else 0.0
        for b in range(a + 1):
            if not (moves and b >= start and free[first + b]):
                newton.information[a, b] = a == b
    if not damped_cholesky(newton.information, newton.factor, size):
        return math.nan
    return newton_step(newton.factor, newton.direction, size)


@leaf
def _span(state: State, node: NodeCode, j: int) -> tuple[int, int]:
    """Where the j-th predictor's coefficients are among its node's."""
    predictor = state.program.predictors[node.first_predictor + j]
    first = signed(node.first)
    return predictor.first - first, predictor.end - first


@step
def _start_with_ridge(state: State, sample: Sample, node: NodeCode, ridge: float) -> float:
    """Set the score and information to the penalty's, and return the penalty's value."""
    newton = sample.newton
    total = 0.0
    for j in range(node.predictors):
        unit = state.program.predictors[node.first_predictor + j].unit
        pull = ridge / (unit * unit)
        start, end = _span(state, node, j)
        for a in range(start, end):
            distance = state.theta[node.first + a] - sample.anchor[node.first + a]
            total -= 0.5 * pull * distance * distance
            newton.score[a] = -pull * distance
            fill(newton.information[a], 0.0, a)
            newton.information[a, a] = pull
    return total


@leaf
def _load_row(state: State, sample: Sample, node: NodeCode, i: int, place: int) -> None:
    """Put a row's design columns in the batch, and evaluate the node's predictors there."""
    program = state.program
    for j in range(node.predictors):
        predictor = program.predictors[node.first_predictor + j]
        total = 0.0
        for p in range(predictor.first, predictor.end):
            column = sample.table[i, program.slots[p]]
            sample.newton.batch[p - node.first, place] = column
            total += state.theta[p] * column
        state.density.eta[node.first_predictor + j] = total


@step
def _add_batch(state: State, sample: Sample, node: NodeCode, rows: int) -> None:
    """Carry the derivatives in the predictors to the coefficients, by the chain rule."""
    newton = sample.newton
    n = signed(node.predictors)
    for j in range(n):
        start, end = _span(state, node, j)
        for a in range(start, end):
            newton.score[a] += dot(newton.derivatives[j], newton.batch[a], rows)
            for other in range(j + 1):
                curvatures = newton.derivatives[n + j * n + other]
                for row in range(unsigned(rows)):
                    newton.scaled[row] = curvatures[row] * newton.batch[a, row]
                other_start, other_end = _span(state, node, other)
                for b in range(other_start, min(other_end, a + 1)):
                    newton.information[a, b] -= dot(newton.scaled, newton.batch[b], rows)


@on_demand
def _objective(state: State, sample: Sample, index: int) -> float:
    """Return a node's penalised log-likelihood, and fill in its score and information."""
    node = state.program.nodes[index]
    ridge = _RIDGE if state.plan.imputed[index] else TINY_RIDGE
    total = _start_with_ridge(state, sample, node, ridge)
    rows = 0
    for i in range(len(sample.table)):
        weight = sample.weights[i]
        if weight == 0 or state.plan.unread[sample.pattern[i], index]:
            continue
        _load_row(state, sample, node, i, rows)
        total += weight * node_derivatives(state, index, sample.table[i])
        for d in range(node.predictors + node.predictors * node.predictors):
            sample.newton.derivatives[d, rows] = weight * state.density.derivatives[d]
        rows += 1
        if rows == BATCH:
            _add_batch(state, sample, node, rows)
            rows = 0
    _add_batch(state, sample, node, rows)
    return possible(total)


@step
def _share_of_longest_step(state: State, sample: Sample, node: NodeCode) -> float:
    """How long the Newton step is, beside the longest that is allowed."""
    share = 0.0
    for j in range(node.predictors):
        predictor = state.program.predictors[node.first_predictor + j]
        longest = _LONGEST_LOCATION_STEP if predictor.location else _LONGEST_SHAPE_STEP
        start, end = _span(state, node, j)
        for a in range(start, end):
            share = max(share, abs(sample.newton.direction[a]) / (longest * predictor.unit))
    return share


@step
def _take_step(state: State, sample: Sample, node: NodeCode, length: float) -> None:
    newton = sample.newton
    for a in range(node.end - node.first):
        state.theta[node.first + a] = newton.previous[a] + length * newton.direction[a]


@on_demand
def _climb(state: State, sample: Sample, index: int, start: int, end: int) -> bool:
    """Maximise over a span of a node's parameters. Return whether impossible values stopped it."""
    node = state.program.nodes[index]
    theta = state.theta[node.first :]
    size = node.end - node.first
    tolerance = _ROUGH_GAIN if state.plan.imputed[index] else _PRECISE_GAIN
    value = _objective(state, sample, index)
    for _ in range(_MOST_STEPS):
        fill(sample.newton.direction, 0.0, size)
        gain = find_direction(sample, node.first, start, end)
        if not gain < math.inf:
            return False
        share = _share_of_longest_step(state, sample, node)
        length = 1 / max(share, 1.0)
        copy(theta, sample.newton.previous, size)
        if gain < tolerance and share < _SAFE_SHARE:
            _take_step(state, sample, node, length)
            return False
        reached = value
        attempts = _MOST_BACKTRACKS if gain > _PRECISE_GAIN else 1
        while attempts and not reached > value:
            _take_step(state, sample, node, length)
            reached = _objective(state, sample, index)
            length /= _BACKTRACK_FACTOR
            attempts -= 1
        if not reached > value:
            copy(sample.newton.previous, theta, size)
            return reached < value and reached == -math.inf
        if gain < tolerance:
            return False
        value = reached
    return False


@step
def maximise_by_newton(state: State, sample: Sample, index: int) -> None:
    """Climb from the last maximum. A node whose data never change is solved once, precisely."""
    node = state.program.nodes[index]
    if _climb(state, sample, index, 0, node.end - node.first):
        _climb_along_edge(state, sample, index)


@on_demand
def _climb_along_edge(state: State, sample: Sample, index: int) -> None:
    """Maximise one predictor at a time, so that one at its limit does not hold back the rest."""
    node = state.program.nodes[index]
    for _ in range(_EDGE_CYCLES):
        for j in range(node.predictors):
            start, end = _span(state, node, j)
            _climb(state, sample, index, start, end)
