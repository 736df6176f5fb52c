"""The group lasso's path, by proximal Newton steps and block coordinate descent.

A group is one term. Its penalty is √(columns) times the standard deviation of its contribution
to the linear predictor, so for single columns this is the lasso on standardised predictors.
"""

import math
from typing import NamedTuple

import numpy as np

from stemic.core.compilation import kernel, routine, step
from stemic.engine.kernels.linalg import backward, cholesky, forward
from stemic.engine.kernels.regression import GAUSSIAN, RegressionData, log_likelihood

_SMALLEST_PENALTY = 1e-4  # as a share of the largest, as in glmnet
_ALL_EXCLUDED = 1e100  # a penalty that no score reaches
_NO_PENALTY = 1e-300  # where no group is penalised
_JITTER = 1e-10  # lets a constant column's covariance be factored
# Moves are squared, and in standard errors.
_SWEEP_CONVERGED = 1e-9
_NEWTON_CONVERGED = 1e-4  # Newton's error after such a step is about its square
_MAX_SWEEPS = 20_000
_MAX_NEWTON_STEPS = 100


class Groups(NamedTuple):
    """Group g has the columns used[starts[g] : starts[g + 1]]."""

    used: np.ndarray
    starts: np.ndarray
    unpenalised: np.ndarray


class Path(NamedTuple):
    """One row for each penalty, from the largest."""

    penalties: np.ndarray
    values: np.ndarray  # log-likelihoods
    betas: np.ndarray


class _Quadratic(NamedTuple):
    """The log-likelihood's expansion about `beta`."""

    beta: np.ndarray
    score: np.ndarray
    information: np.ndarray
    roots: np.ndarray  # [group]: the Cholesky factor of its columns' covariance
    bounds: np.ndarray  # [group]: on the eigenvalues of its information, whitened by that factor
    work: np.ndarray  # as long as the widest group


@routine
def _covariance_roots(groups: Groups, covariance: np.ndarray) -> np.ndarray:
    count = len(groups.unpenalised)
    widest = 1
    for g in range(count):
        widest = max(widest, groups.starts[g + 1] - groups.starts[g])
    roots = np.zeros((count, widest, widest))
    for g in range(count):
        columns = groups.used[groups.starts[g] : groups.starts[g + 1]]
        for a in range(len(columns)):
            for b in range(a + 1):
                roots[g, a, b] = covariance[columns[a], columns[b]]
            roots[g, a, a] += _JITTER
        cholesky(roots[g], len(columns))
    return roots


@step
def _prepare_sweeps(groups: Groups, q: _Quadratic) -> None:
    """Fill the information's upper triangle, and bound each group's eigenvalues by their sum."""
    for a in range(len(q.beta)):
        for b in range(a):
            q.information[b, a] = q.information[a, b]
    for g in range(len(groups.unpenalised)):
        first = groups.starts[g]
        size = groups.starts[g + 1] - first
        if size == 1:
            continue
        trace = 0.0
        for a in range(size):
            for b in range(size):
                q.work[b] = q.information[first + b, first + a]
            forward(q.roots[g], q.work, size)
            backward(q.roots[g], q.work, size)
            trace += q.work[a]
        q.bounds[g] = trace


@step
def _threshold_group(q: _Quadratic, g: int, first: int, size: int, threshold: float) -> None:
    """Leave in `work` the minimum, over several columns, of a bound on the penalised quadratic."""
    root = q.roots[g]
    for a in range(size):
        q.work[a] = q.score[first + a]
    forward(root, q.work, size)
    squares = 0.0
    for a in range(size):
        for b in range(a, size):
            q.work[a] += q.bounds[g] * root[b, a] * q.beta[first + b]
        squares += q.work[a] ** 2
    shrinkage = max(1 - threshold / math.sqrt(squares), 0.0) / q.bounds[g] if squares > 0 else 0.0
    for a in range(size):
        q.work[a] *= shrinkage
    backward(root, q.work, size)


@step
def _descend(groups: Groups, q: _Quadratic, penalty: float) -> float:
    """Sweep the groups until none moves, and return the sum of the squared moves."""
    total = 0.0
    for _ in range(_MAX_SWEEPS):
        moved = 0.0
        for g in range(len(groups.unpenalised)):
            first = groups.starts[g]
            size = groups.starts[g + 1] - first
            threshold = 0.0 if groups.unpenalised[g] else penalty * math.sqrt(size)
            if size == 1:
                curvature = q.information[first, first]
                score_at_zero = q.score[first] + curvature * q.beta[first]
                excess = max(abs(score_at_zero) - threshold * q.roots[g, 0, 0], 0.0)
                q.work[0] = math.copysign(excess, score_at_zero) / curvature
            else:
                _threshold_group(q, g, first, size, threshold)
            for a in range(first, first + size):
                change = q.work[a - first] - q.beta[a]
                q.beta[a] = q.work[a - first]
                if change != 0:
                    moved += change * change * q.information[a, a]
                    for b in range(len(q.beta)):
                        q.score[b] -= change * q.information[a, b]
        total += moved
        if not moved > _SWEEP_CONVERGED:
            break
    return total


@step
def _shorten_step(beta: np.ndarray, previous: np.ndarray) -> None:
    """Move no standardised coefficient by more than 1, since a long Newton step can overshoot."""
    longest = 0.0
    for a in range(len(beta)):
        longest = max(longest, abs(beta[a] - previous[a]))
    if longest > 1:
        for a in range(len(beta)):
            beta[a] = previous[a] + (beta[a] - previous[a]) / longest


@step
def _largest_penalty(groups: Groups, q: _Quadratic) -> float:
    """Return the penalty at which the first group enters."""
    largest = _NO_PENALTY
    for g in range(len(groups.unpenalised)):
        if groups.unpenalised[g]:
            continue
        size = groups.starts[g + 1] - groups.starts[g]
        for a in range(size):
            q.work[a] = q.score[groups.starts[g] + a]
        forward(q.roots[g], q.work, size)
        squares = 0.0
        for a in range(size):
            squares += q.work[a] ** 2
        largest = max(largest, math.sqrt(squares / size))
    return largest


@step
def _extrapolate(groups: Groups, q: _Quadratic, earlier: np.ndarray, ratio: float) -> None:
    """Start the sweeps where the path leads, as under least squares it is straight in pieces."""
    for a in range(len(q.beta)):
        change = ratio * (q.beta[a] - earlier[groups.used[a]])
        q.beta[a] += change
        for b in range(len(q.beta)):
            q.score[b] -= change * q.information[a, b]


@kernel
def lasso_path(table: RegressionData, groups: Groups, covariance: np.ndarray, path: Path) -> int:
    """Fill the path, and return the points reached. `covariance` is that of all columns."""
    p = len(groups.used)
    points = len(path.penalties)
    roots = _covariance_roots(groups, covariance)
    q = _Quadratic(
        beta=np.zeros(p),
        score=np.empty(p),
        information=np.empty((p, p)),
        roots=roots,
        bounds=np.ones(len(roots)),
        work=np.empty(roots.shape[1]),
    )
    previous = np.empty(p)
    value = log_likelihood(table, groups.used, q.beta, q.score, q.information)
    penalty = _ALL_EXCLUDED
    ratio = _SMALLEST_PENALTY ** (1 / (points - 1))
    for point in range(points):
        for _ in range(_MAX_NEWTON_STEPS):
            for a in range(p):
                previous[a] = q.beta[a]
            _prepare_sweeps(groups, q)
            if table.family == GAUSSIAN and point > 1:
                _extrapolate(groups, q, path.betas[point - 2], ratio)
            moved = _descend(groups, q, penalty)
            if table.family != GAUSSIAN:
                _shorten_step(q.beta, previous)
            value = log_likelihood(table, groups.used, q.beta, q.score, q.information)
            if table.family == GAUSSIAN or not moved > _NEWTON_CONVERGED:
                break
        if not value > -math.inf:
            return point
        if point == 0:
            penalty = _largest_penalty(groups, q)
        path.penalties[point] = penalty
        path.values[point] = value
        for a in range(p):
            path.betas[point, groups.used[a]] = q.beta[a]
        penalty *= ratio
    return points
