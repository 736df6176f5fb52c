"""Maximise a mixed model's likelihood, whose last parameters are the entries of Λ.

Λ has no bounds, since a column's sign is of no account. A variance of zero is then an ordinary
maximum, with a gradient of zero.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy

from stemic.core.errors import StemicError

LogLikelihood = Callable[[np.ndarray], tuple[float, np.ndarray]]  # with its gradient

# Gradients are measured in rough standard errors.
_CONVERGED = 1e-5
_ACCEPTABLE = 1e-2  # where rounding error ends the line search first
_ATTEMPTS = 3
_NEAR_ZERO = 0.05  # an entry of Λ that is worth trying at zero
_NO_LOSS = 1e-7  # of log-likelihood: a move of under a thousandth of a standard error
_STEP = 1e-4  # of a central difference, in rough standard errors


@dataclass(frozen=True, kw_only=True, eq=False)
class MixedFit:
    """Estimates on the scale of `Grouped`."""

    beta: np.ndarray
    covariance: np.ndarray
    factor: np.ndarray  # F, such that F F' is the covariance of the random effects
    sigma: float | None = None  # of a Gaussian's residuals
    rough: bool = False  # the integration could not be confirmed to its tolerance


def maximise(
    function: LogLikelihood, start: np.ndarray, errors: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """Climb by BFGS. `errors` gives a root of the estimates' rough covariance, near a point."""
    for _ in range(_ATTEMPTS):
        start, gradient = _climb(function, start, errors(start))
        if np.abs(gradient).max() < _ACCEPTABLE:
            return start
    raise StemicError(
        "The mixed analysis did not converge. Remove a random slope, write || to leave out the "
        "correlations, or merge rare levels."
    )


def _climb(
    function: LogLikelihood, start: np.ndarray, root: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    def loss(move: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = function(start + root @ move)
        if not np.isfinite(value + gradient.sum()):
            return np.inf, np.ones(len(move))
        return -value, -gradient @ root

    with np.errstate(all="ignore"):
        result = scipy.optimize.minimize(
            loss, np.zeros(len(start)), jac=True, method="BFGS", options={"gtol": _CONVERGED}
        )
    return start + root @ result.x, result.jac


def with_exact_zeros(function: LogLikelihood, point: np.ndarray, free: np.ndarray) -> np.ndarray:
    """Set to zero each column of Λ, or else its diagonal entry, where that costs nothing."""
    rows, columns = np.nonzero(free)
    first = len(point) - len(rows)
    for j in range(len(free)):
        for entries in (columns == j, (columns == j) & (rows == j)):
            places = first + np.flatnonzero(entries)
            if np.abs(point[places]).max() < _NEAR_ZERO:
                trial = point.copy()
                trial[places] = 0.0
                if function(trial)[0] > function(point)[0] - _NO_LOSS:
                    point = trial
                    break
    return point


def inverse_information(function: LogLikelihood, point: np.ndarray, root: np.ndarray) -> np.ndarray:
    """Differentiate the gradient along the columns of `root`, and invert the result."""
    falls = [function(point - move)[1] - function(point + move)[1] for move in _STEP * root.T]
    information = np.array(falls) @ root / (2 * _STEP)
    return root @ np.linalg.pinv((information + information.T) / 2, hermitian=True) @ root.T


def errors_of_factor(precisions: np.ndarray, factor: np.ndarray, free: np.ndarray) -> np.ndarray:
    """Rough errors of Λ's entries, from each cluster's z'V⁻¹z: those of a balanced design."""
    information = np.einsum("gii->i", precisions) + 1 / (1 + (factor**2).sum(axis=1))
    return 1 / np.sqrt(information[np.nonzero(free)[0]])
