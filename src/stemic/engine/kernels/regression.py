"""Complete-data regressions over many subsets of columns, for analyses run in every resample.

A subset is `used`, the positions of its columns in the design. Coefficients, scores and
information matrices are indexed by position in `used`, and only lower triangles are filled.
"""

import math
from typing import NamedTuple

import numpy as np

from stemic.core.compilation import kernel, routine, step
from stemic.engine.kernels.linalg import backward, damped_cholesky, forward, newton_step

GAUSSIAN, BINOMIAL, POISSON, BRESLOW, EFRON = range(5)

_RIDGE = 1e-11  # keeps the information invertible under separation
_CONVERGED = 1e-11  # a gain in log-likelihood: the step is then 5e-6 standard errors long
_ROUNDING = 1e-12  # the relative fall in log-likelihood that is not held against a step
_SHORTEST_STEP = 1e-12  # as a share of Newton's
_MAX_ITERATIONS = 200  # separation gains about one unit of the predictor in each


class RegressionData(NamedTuple):
    """One data set. For Cox, the rows are in order of stratum and then of falling time."""

    family: int
    xy: np.ndarray  # the design, with the response as its last column
    weight: np.ndarray  # positive
    gram: np.ndarray  # the weighted cross-products of `xy`
    offset: np.ndarray  # a Gaussian response has had it subtracted already
    event: np.ndarray  # for Cox
    opens_stratum: np.ndarray  # for Cox: whether the risk set starts afresh at this row


@step
def _least_squares(
    gram: np.ndarray, used: np.ndarray, beta: np.ndarray, score: np.ndarray, information: np.ndarray
) -> float:
    response = len(gram) - 1
    squares = gram[response, response]
    for a in range(len(used)):
        score[a] = gram[response, used[a]]
        for b in range(len(used)):
            information[a, b] = gram[used[a], used[b]]
            score[a] -= information[a, b] * beta[b]
        squares -= beta[a] * (gram[response, used[a]] + score[a])
    return -squares / 2


@step
def _predictor(row: np.ndarray, used: np.ndarray, beta: np.ndarray, x: np.ndarray) -> float:
    """Gather a row's used columns into `x`, and return x'β."""
    eta = 0.0
    for a in range(len(used)):
        x[a] = row[used[a]]
        eta += x[a] * beta[a]
    return eta


@step
def _add_moments(
    x: np.ndarray, first_weight: float, second_weight: float, first: np.ndarray, second: np.ndarray
) -> None:
    """Add multiples of x and of xx' to two sums."""
    for a in range(len(x)):
        first[a] += first_weight * x[a]
        for b in range(a + 1):
            second[a, b] += second_weight * x[a] * x[b]


@step
def _clear(first: np.ndarray, second: np.ndarray, p: int) -> None:
    for a in range(p):
        first[a] = 0.0
        for b in range(a + 1):
            second[a, b] = 0.0


@step
def _tied_with_next(table: RegressionData, i: int) -> bool:
    if i + 1 == len(table.xy) or table.opens_stratum[i + 1]:
        return False
    return table.xy[i + 1, -1] == table.xy[i, -1]


@routine
def _cox(
    table: RegressionData,
    used: np.ndarray,
    beta: np.ndarray,
    score: np.ndarray,
    information: np.ndarray,
) -> float:
    """Return the log partial likelihood, and add its derivatives."""
    p = len(used)
    n = len(table.xy)
    x = np.empty(p)
    mean = np.empty(p)
    # The sums of the hazard times 1, x and xx', over those at risk and over the tied events.
    risk = 0.0
    risk_x = np.zeros(p)
    risk_xx = np.zeros((p, p))
    tied = 0.0
    tied_x = np.zeros(p)
    tied_xx = np.zeros((p, p))
    events = 0
    weight_of_events = 0.0

    largest = -math.inf  # hazards are relative to the largest, so that none overflows
    for i in range(n):
        largest = max(largest, _predictor(table.xy[i], used, beta, x) + table.offset[i])

    total = 0.0
    for i in range(n):
        if table.opens_stratum[i]:
            risk = 0.0
            _clear(risk_x, risk_xx, p)
        eta = _predictor(table.xy[i], used, beta, x) + table.offset[i] - largest
        weight = table.weight[i]
        hazard = weight * math.exp(eta)
        risk += hazard
        _add_moments(x, hazard, hazard, risk_x, risk_xx)
        if table.event[i]:
            events += 1
            weight_of_events += weight
            total += weight * eta
            tied += hazard
            _add_moments(x, hazard, hazard, tied_x, tied_xx)
            for a in range(p):
                score[a] += weight * x[a]
        if events == 0 or _tied_with_next(table, i):
            continue
        weight = weight_of_events / events
        for earlier in range(events):
            # Efron takes the tied events out of the risk set by equal shares.
            removed = earlier / events if table.family == EFRON else 0.0
            denominator = risk - removed * tied
            total -= weight * math.log(denominator)
            for a in range(p):
                mean[a] = (risk_x[a] - removed * tied_x[a]) / denominator
                score[a] -= weight * mean[a]
                for b in range(a + 1):
                    second_moment = (risk_xx[a, b] - removed * tied_xx[a, b]) / denominator
                    information[a, b] += weight * (second_moment - mean[a] * mean[b])
        events = 0
        weight_of_events = 0.0
        tied = 0.0
        _clear(tied_x, tied_xx, p)
    return total


@routine
def _generalised_linear(
    table: RegressionData,
    used: np.ndarray,
    beta: np.ndarray,
    score: np.ndarray,
    information: np.ndarray,
) -> float:
    """Return a Poisson or binomial log-likelihood, less its constant, and add its derivatives."""
    x = np.empty(len(used))
    total = 0.0
    for i in range(len(table.xy)):
        eta = _predictor(table.xy[i], used, beta, x) + table.offset[i]
        y = table.xy[i, -1]
        weight = table.weight[i]
        if table.family == POISSON:
            mean = math.exp(eta)
            variance = mean
            total += weight * (y * eta - mean)
        else:
            odds = math.exp(-abs(eta))  # of the less likely outcome, so it cannot overflow
            mean = (1.0 if eta > 0 else odds) / (1 + odds)
            variance = odds / (1 + odds) ** 2
            total += weight * (y * eta - max(eta, 0.0) - math.log1p(odds))
        _add_moments(x, weight * (y - mean), weight * variance, score, information)
    return total


@routine
def log_likelihood(
    table: RegressionData,
    used: np.ndarray,
    beta: np.ndarray,
    score: np.ndarray,
    information: np.ndarray,
) -> float:
    """Fill in the score and the information's lower triangle. Gaussian gives −RSS / 2."""
    if table.family == GAUSSIAN:
        return _least_squares(table.gram, used, beta, score, information)
    _clear(score, information, len(used))
    for a in range(len(used)):
        information[a, a] = _RIDGE
    if table.family >= BRESLOW:
        total = _cox(table, used, beta, score, information)
    else:
        total = _generalised_linear(table, used, beta, score, information)
    return total if total < math.inf else -math.inf


@step
def _invert(factor: np.ndarray, used: np.ndarray, column: np.ndarray, inverse: np.ndarray) -> None:
    """Write the inverse of a factored matrix at the design's own positions."""
    p = len(used)
    for a in range(p):
        for b in range(p):
            column[b] = 1.0 if a == b else 0.0
        forward(factor, column, p)
        backward(factor, column, p)
        for b in range(p):
            inverse[used[a], used[b]] = column[b]


@kernel
def fit_subsets(
    table: RegressionData,
    masks: np.ndarray,
    values: np.ndarray,
    betas: np.ndarray,
    inverses: np.ndarray,
) -> None:
    """Maximise over each row of `masks`, by Newton's method with step halving.

    `betas` and `inverses` (of the information) arrive as zeros, and are filled if they have rows.
    """
    width = masks.shape[1]
    positions = np.empty(width, np.int64)
    beta = np.empty(width)
    trial = np.empty(width)
    score = np.empty(width)
    direction = np.empty(width)
    information = np.empty((width, width))
    factor = np.empty((width, width))
    for subset in range(len(masks)):
        p = 0
        for j in range(width):
            beta[j] = 0.0
            if masks[subset, j]:
                positions[p] = j
                p += 1
        used = positions[:p]
        value = log_likelihood(table, used, beta, score, information)
        for _ in range(_MAX_ITERATIONS):
            damped_cholesky(information, factor, p)
            for a in range(p):
                direction[a] = score[a]
            gain = newton_step(factor, direction, p)
            if table.family == GAUSSIAN or gain < _CONVERGED:
                value += gain
                for a in range(p):
                    beta[a] += direction[a]
                break
            length = 1.0
            trial_value = value
            while length > _SHORTEST_STEP:
                for a in range(p):
                    trial[a] = beta[a] + length * direction[a]
                trial_value = log_likelihood(table, used, trial, score, information)
                if trial_value >= value - _ROUNDING * abs(value):
                    break
                length /= 2
            if length <= _SHORTEST_STEP:
                break
            value = trial_value
            beta, trial = trial, beta
        values[subset] = value
        if len(betas):
            for a in range(p):
                betas[subset, used[a]] = beta[a]
            _invert(factor, used, direction, inverses[subset])
