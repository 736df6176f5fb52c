"""Complete-data regressions over many subsets of columns, for analyses run in every resample.

`xy` holds the design with the response as its last column, and `gram` its cross-products. For Cox
models the rows are in order of falling time.
"""

import math
from typing import NamedTuple

import numpy as np

from stemic.core.compilation import kernel, routine, step
from stemic.engine.kernels.linalg import backward, damped_cholesky, forward, newton_step

GAUSSIAN, BINOMIAL, POISSON, BRESLOW, EFRON = range(5)
_RIDGE = 1e-11  # keeps the information invertible under separation


class Table(NamedTuple):
    family: int
    xy: np.ndarray
    gram: np.ndarray
    event: np.ndarray


@step
def _least_squares(
    gram: np.ndarray, used: np.ndarray, beta: np.ndarray, score: np.ndarray, information: np.ndarray
) -> float:
    last = len(gram) - 1
    squares = gram[last, last]
    for a in range(len(used)):
        score[a] = gram[last, used[a]]
        for b in range(len(used)):
            information[a, b] = gram[used[a], used[b]]
            score[a] -= information[a, b] * beta[b]
        squares -= beta[a] * (gram[last, used[a]] + score[a])
    return -squares / 2


@step
def _predictor(row: np.ndarray, used: np.ndarray, beta: np.ndarray, x: np.ndarray) -> float:
    eta = 0.0
    for a in range(len(used)):
        x[a] = row[used[a]]
        eta += x[a] * beta[a]
    return eta


@step
def _accumulate(
    x: np.ndarray, p: int, slope: float, bend: float, first: np.ndarray, second: np.ndarray
) -> None:
    for a in range(p):
        first[a] += slope * x[a]
        for b in range(a + 1):
            second[a, b] += bend * x[a] * x[b]


@routine
def _cox(
    t: Table, used: np.ndarray, beta: np.ndarray, score: np.ndarray, information: np.ndarray
) -> float:
    p, n, total, top = len(used), len(t.xy), 0.0, -math.inf
    x, first, second = np.empty(p), np.zeros((2, p)), np.zeros((2, p, p))  # at risk, and tied
    for i in range(n):
        top = max(top, _predictor(t.xy[i], used, beta, x))
    risk, tied, deaths = 0.0, 0.0, 0
    for i in range(n):
        eta = _predictor(t.xy[i], used, beta, x) - top
        hazard = math.exp(eta)
        risk += hazard
        _accumulate(x, p, hazard, hazard, first[0], second[0])
        if t.event[i]:
            total, tied, deaths = total + eta, tied + hazard, deaths + 1
            _accumulate(x, p, hazard, hazard, first[1], second[1])
            for a in range(p):
                score[a] += x[a]
        if deaths == 0 or (i + 1 < n and t.xy[i + 1, -1] == t.xy[i, -1]):
            continue
        for d in range(deaths):
            gone = d / deaths if t.family == EFRON else 0.0
            size = risk - gone * tied
            total -= math.log(size)
            for a in range(p):
                x[a] = (first[0, a] - gone * first[1, a]) / size
                score[a] -= x[a]
                for b in range(a + 1):
                    information[a, b] += (second[0, a, b] - gone * second[1, a, b]) / size - x[
                        a
                    ] * x[b]
        tied, deaths = 0.0, 0
        for a in range(p):
            first[1, a] = 0.0
            for b in range(a + 1):
                second[1, a, b] = 0.0
    return total


@routine
def log_likelihood(
    t: Table, used: np.ndarray, beta: np.ndarray, score: np.ndarray, information: np.ndarray
) -> float:
    """Fill in the score and the information's lower triangle. Gaussian gives −RSS / 2."""
    if t.family == GAUSSIAN:
        return _least_squares(t.gram, used, beta, score, information)
    p, total = len(used), 0.0
    for a in range(p):
        score[a] = 0.0
        for b in range(a + 1):
            information[a, b] = _RIDGE * (a == b)
    if t.family >= BRESLOW:
        total = _cox(t, used, beta, score, information)
        return total if total < math.inf else -math.inf
    x = np.empty(p)
    for i in range(len(t.xy)):
        eta, y = _predictor(t.xy[i], used, beta, x), t.xy[i, -1]
        if t.family == POISSON:
            mean = variance = math.exp(eta)
            total += y * eta - mean
        else:
            small = math.exp(-abs(eta))
            mean, variance = (1.0 if eta > 0 else small) / (1 + small), small / (1 + small) ** 2
            total += y * eta - max(eta, 0.0) - math.log1p(small)
        _accumulate(x, p, y - mean, variance, score, information)
    return total if total < math.inf else -math.inf


@kernel
def fit_subsets(
    t: Table, masks: np.ndarray, values: np.ndarray, betas: np.ndarray, inverses: np.ndarray
) -> None:
    """Maximise over each row of `masks`, by Newton's method.

    `betas` and `inverses` (of the information) arrive as zeros, and are filled if they have rows.
    """
    width = masks.shape[1]
    columns, beta, trial, score = (
        np.empty(width, np.int64),
        np.empty(width),
        np.empty(width),
        np.empty(width),
    )
    direction, information, factor = (
        np.empty(width),
        np.empty((width, width)),
        np.empty((width, width)),
    )
    for s in range(len(masks)):
        p = 0
        for j in range(width):
            columns[p], beta[j] = j, 0.0
            p += masks[s, j]
        used = columns[:p]
        value = log_likelihood(t, used, beta, score, information)
        for _ in range(200):
            damped_cholesky(information, factor, p)
            for a in range(p):
                direction[a] = score[a]
            gain, length, reached = newton_step(factor, direction, p), 1.0, value
            if t.family == GAUSSIAN or gain < 1e-11:
                value += gain
                for a in range(p):
                    beta[a] += direction[a]
                break
            while length > 1e-12:
                for a in range(p):
                    trial[a] = beta[a] + length * direction[a]
                reached = log_likelihood(t, used, trial, score, information)
                if reached >= value - 1e-12 * abs(value):
                    break
                length /= 2
            if length <= 1e-12:
                break
            value, beta, trial = reached, trial, beta
        values[s] = value
        for a in range(p if len(betas) else 0):
            betas[s, used[a]] = beta[a]
            for b in range(p):
                direction[b] = 1.0 * (a == b)
            forward(factor, direction, p)
            backward(factor, direction, p)
            for b in range(p):
                inverses[s, used[a], used[b]] = direction[b]
