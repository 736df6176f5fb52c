"""What an evaluation of the likelihood gives."""

from dataclasses import dataclass

import numpy as np

from stemic.engine.kernels.louis import Derivatives


@dataclass(frozen=True)
class Likelihood:
    """The observed-data log-likelihood at one parameter value."""

    value: float
    error: float
    rows: np.ndarray
    score: np.ndarray
    complete: np.ndarray  # the expected complete-data information
    observed: np.ndarray  # Louis' observed information
    means: np.ndarray  # of the target, if one was given
    # [unit, parameter], if asked for: each row's score, or each cluster's, without its weight.
    # A unit of weight 0 has zeros.
    scores: np.ndarray | None = None


def total_error(weights: np.ndarray, hermite_errors: np.ndarray, variances: np.ndarray) -> float:
    """The error of a weighted sum of integrals, of which the sampled ones are independent."""
    with np.errstate(invalid="ignore"):
        return float(np.hypot(np.sqrt(weights**2 @ variances), weights @ hermite_errors))


def symmetric(lower: np.ndarray) -> np.ndarray:
    return lower + np.tril(lower, -1).T if len(lower) else lower


def cleared(sums: Derivatives) -> Derivatives:
    return Derivatives(
        order=sums.order,
        score=np.zeros(sums.score.shape),
        complete=np.zeros(sums.complete.shape),
        missing=np.zeros(sums.missing.shape),
    )
