"""Dense algebra on the leading block of a scratch matrix, for sizes too small for LAPACK."""

import math

import numpy as np

from stemic.core.compilation import leaf, step, unsigned

# Marquardt's damping of the diagonal. Past the most, the matrix can only hold NaN or infinity.
_LEAST_DAMPING = 1e-3
_DAMPING_GROWTH = 8.0
_MOST_DAMPING = 1e8
_DIAGONAL_FLOOR = 1e-9  # lets damping lift a diagonal of exactly 0


@leaf
def copy(source: np.ndarray, target: np.ndarray, n: int) -> None:
    for i in range(n):
        target[i] = source[i]


@leaf
def fill(target: np.ndarray, value: float, n: int) -> None:
    for i in range(n):
        target[i] = value


@leaf
def dot(a: np.ndarray, b: np.ndarray, n: int) -> float:
    total = 0.0
    for i in range(n):
        total += a[i] * b[i]
    return total


@leaf
def add_multiple(target: np.ndarray, multiple: float, source: np.ndarray, n: int) -> None:
    for i in range(unsigned(n)):
        target[i] += multiple * source[i]


@leaf
def cholesky(a: np.ndarray, n: int) -> bool:
    """Overwrite the lower triangle with its factor. Return False if it is not positive definite."""
    for i in range(n):
        for j in range(i + 1):
            total = a[i, j]
            for k in range(j):
                total -= a[i, k] * a[j, k]
            if j < i:
                a[i, j] = total / a[j, j]
            elif 0 < total < math.inf:
                a[i, i] = math.sqrt(total)
            else:
                return False
    return True


@step
def damped_cholesky(a: np.ndarray, factor: np.ndarray, n: int) -> bool:
    """Factor `a`, raising its diagonal as far as is needed to make it positive definite."""
    damping = 0.0
    while damping < _MOST_DAMPING:
        for i in range(n):
            for j in range(i):
                factor[i, j] = a[i, j]
            factor[i, i] = abs(a[i, i]) * (1 + damping) + _DIAGONAL_FLOOR * damping
        if cholesky(factor, n):
            return True
        damping = max(_DAMPING_GROWTH * damping, _LEAST_DAMPING)
    return False


@leaf
def forward(factor: np.ndarray, x: np.ndarray, n: int) -> None:
    """Overwrite x with L⁻¹x."""
    for i in range(n):
        total = x[i]
        for j in range(i):
            total -= factor[i, j] * x[j]
        x[i] = total / factor[i, i]


@leaf
def backward(factor: np.ndarray, x: np.ndarray, n: int) -> None:
    """Overwrite x with L⁻ᵀx."""
    for i in range(n - 1, -1, -1):
        total = x[i]
        for j in range(i + 1, n):
            total -= factor[j, i] * x[j]
        x[i] = total / factor[i, i]


@step
def newton_step(factor: np.ndarray, gradient: np.ndarray, n: int) -> float:
    """Overwrite a gradient with its Newton step, and return the gain that the step promises."""
    forward(factor, gradient, n)
    gain = 0.5 * dot(gradient, gradient, n)
    backward(factor, gradient, n)
    return gain


@step
def log_determinant(factor: np.ndarray, n: int) -> float:
    total = 0.0
    for i in range(n):
        total += math.log(factor[i, i])
    return total


@step
def log_add(a: float, b: float) -> float:
    top = max(a, b)
    return top if top == -math.inf else top + math.log1p(math.exp(-abs(a - b)))


@step
def exponentiate(values: np.ndarray, n: int) -> float:
    """Overwrite logs with values relative to the largest, and return the log of the largest."""
    top = -math.inf
    for i in range(n):
        top = max(top, values[i])
    for i in range(n):
        values[i] = math.exp(values[i] - top) if top > -math.inf else 0.0
    return top
