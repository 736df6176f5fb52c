"""The group lasso's path, by proximal Newton steps and block coordinate descent.

A group is one term. Its penalty is √(columns) times the standard deviation of its contribution
to the linear predictor, so for single columns this is the lasso on standardised predictors.
"""

import math

import numpy as np

from stemic.core.compilation import kernel, step
from stemic.engine.kernels.linalg import backward, cholesky, forward
from stemic.engine.kernels.regression import GAUSSIAN, Table, log_likelihood

_SMALLEST = 1e-4  # penalty, as a share of the largest


@step
def _update_group(
    root: np.ndarray,
    first: int,
    size: int,
    threshold: float,
    beta: np.ndarray,
    score: np.ndarray,
    information: np.ndarray,
    work: np.ndarray,
    bound: float,
) -> float:
    """Minimise a bound on the quadratic over one group. Return the squared size of the move."""
    if size == 1:
        pull = score[first] + information[first, first] * beta[first]
        work[0] = (
            math.copysign(max(abs(pull) - threshold * root[0, 0], 0.0), pull)
            / information[first, first]
        )
    else:
        for a in range(size):
            work[a] = score[first + a]
        forward(root, work, size)
        length = 0.0
        for a in range(size):
            for b in range(a, size):
                work[a] += bound * root[b, a] * beta[first + b]
            length += work[a] ** 2
        shrink = max(1 - threshold / math.sqrt(length), 0.0) / bound if length > 0 else 0.0
        for a in range(size):
            work[a] *= shrink
        backward(root, work, size)
    moved = 0.0
    for a in range(first, first + size):
        change, beta[a] = work[a - first] - beta[a], work[a - first]
        if change != 0:
            moved += change * change * information[a, a]
            for b in range(len(beta)):
                score[b] -= change * information[a, b]
    return moved


@step
def _trace_bound(
    root: np.ndarray, first: int, size: int, information: np.ndarray, work: np.ndarray
) -> float:
    """Bound the largest eigenvalue of a group's whitened information by its trace."""
    total = 0.0
    for a in range(size):
        for b in range(size):
            work[b] = information[first + b, first + a]
        forward(root, work, size)
        backward(root, work, size)
        total += work[a]
    return total


@kernel
def lasso_path(
    t: Table,
    used: np.ndarray,
    starts: np.ndarray,
    free: np.ndarray,
    spread: np.ndarray,
    penalties: np.ndarray,
    values: np.ndarray,
    betas: np.ndarray,
) -> int:
    """Fill `penalties`, `values` and `betas` along the path, and return the points reached.

    Group g has the columns used[starts[g] : starts[g + 1]], and no penalty if it is `free`.
    `spread` is the covariance of all columns.
    """
    p, groups, widest = len(used), len(free), 1
    for g in range(groups):
        widest = max(widest, starts[g + 1] - starts[g])
    roots, bounds, work = np.zeros((groups, widest, widest)), np.ones(groups), np.empty(widest)
    for g in range(groups):
        for a in range(starts[g + 1] - starts[g]):
            for b in range(a + 1):
                roots[g, a, b] = spread[used[starts[g] + a], used[starts[g] + b]] + 1e-10 * (a == b)
        cholesky(roots[g], starts[g + 1] - starts[g])
    beta, last, score, information = np.zeros(p), np.zeros(p), np.empty(p), np.empty((p, p))
    value, penalty, careful = log_likelihood(t, used, beta, score, information), 1e100, 1.0
    for point in range(len(penalties)):
        for _ in range(100):
            for a in range(p):
                last[a] = beta[a]
                for b in range(a):
                    information[b, a] = information[a, b]
            for g in range(groups):
                if starts[g + 1] - starts[g] > 1:
                    bounds[g] = _trace_bound(
                        roots[g], starts[g], starts[g + 1] - starts[g], information, work
                    )
            total = 0.0
            for _ in range(20_000):
                moved = 0.0
                for g in range(groups):
                    size = starts[g + 1] - starts[g]
                    threshold = 0.0 if free[g] else penalty * math.sqrt(size)
                    moved += _update_group(
                        roots[g],
                        starts[g],
                        size,
                        threshold,
                        beta,
                        score,
                        information,
                        work,
                        bounds[g],
                    )
                total += moved
                if not moved > 1e-9:
                    break
            for a in range(p if t.family != GAUSSIAN else 0):
                careful = max(careful, abs(beta[a] - last[a]))  # a long Newton step can overshoot
            for a in range(p if careful > 1 else 0):
                beta[a] = last[a] + (beta[a] - last[a]) / careful
            value, careful = log_likelihood(t, used, beta, score, information), 1.0
            if t.family == GAUSSIAN or not total > 1e-4:
                break
        if not value > -math.inf:
            return point
        if point == 0:
            penalty = 1e-300
            for g in range(groups):
                size, length = starts[g + 1] - starts[g], 0.0
                for a in range(size):
                    work[a] = score[starts[g] + a]
                forward(roots[g], work, size)
                for a in range(0 if free[g] else size):
                    length += work[a] ** 2
                penalty = max(penalty, math.sqrt(length / size))
        penalties[point], values[point] = penalty, value
        for a in range(p):
            betas[point, used[a]] = beta[a]
        penalty *= _SMALLEST ** (1 / (len(penalties) - 1))
    return len(penalties)
