"""The combining rules for analyses that give their own variances."""

import numpy as np

from stemic.core.notes import doubt
from stemic.inference.replicates import (
    Columns,
    Combined,
    Replicates,
    Weights,
    combine,
    monte_carlo_error,
    variances,
    wald,
)

_LARGEST_FMI = 0.95  # the improper variance has a pole at 1
_LARGEST_REPORTED_FMI = 0.999  # keeps the odds of the missing information finite
_ZERO_EIGENVALUE = 1e-13  # of a correlation matrix: rounding error
_LEAST_DF = 3  # below it, t has no variance


def single(replicates: Replicates, weights: Weights, alpha: float) -> Combined:
    """The Wald interval of one analysis."""
    estimate = combine(replicates.points, weights)[0]
    variance = variances(replicates.within, weights)[0]
    return wald(estimate, variance, replicates.df_of(weights), alpha), []


def rubin(replicates: Replicates, weights: Weights, alpha: float) -> Combined:
    if replicates.unaffected:
        columns, _ = single(replicates, weights, alpha)
        zeros = np.zeros_like(columns["se"])
        return columns | {"fmi": zeros, "mc_error": zeros}, []
    points = combine(replicates.points, weights)
    within = variances(replicates.within, weights)
    return rubin_columns(points, within, replicates.df_of(weights), alpha), []


def rubin_columns(
    points: np.ndarray, within: np.ndarray, complete_df: float | np.ndarray, alpha: float
) -> Columns:
    """T = W + (1 + 1/m) B, from each imputation's estimates and variances."""
    m = len(points)
    estimate = points.mean(axis=0)
    between = (m + 1) / (m - 1) * (points - estimate) ** 2
    between[:, np.ptp(points, axis=0) == 0] = 0.0  # not rounding error
    total = (within + between).mean(axis=0)
    missing_share = np.where(total > 0, between.mean(axis=0) / total, 0.0)
    df = _barnard_rubin_df(missing_share**2 / (m - 1), missing_share, complete_df)
    columns = wald(estimate, total, df, alpha)
    columns["fmi"] = missing_share + (1 - missing_share) * 2 / (columns["df"] + 3)
    columns["mc_error"] = monte_carlo_error(within + between, columns["se"])
    return columns


def _barnard_rubin_df(
    inverse_df: np.ndarray, missing_share: np.ndarray, complete_df: float | np.ndarray
) -> np.ndarray:
    """Barnard and Rubin's (1999) degrees of freedom, given 1 / the large-sample ones."""
    if np.isinf(complete_df).all():
        return 1 / inverse_df
    observed_df = (complete_df + 1) / (complete_df + 3) * complete_df * (1 - missing_share)
    return 1 / (inverse_df + np.where(observed_df > 0, 1 / observed_df, 0.0))


def improper(replicates: Replicates, weights: Weights, alpha: float) -> Combined:
    """The rule for imputations that all used the same parameters."""
    within, total, capped = _improper_covariance(replicates)
    points = combine(replicates.points, weights)
    variance = variances(total, weights)
    fmi = np.where(variance > 0, 1 - variances(within, weights) / variance, 0.0)
    fmi = fmi.clip(0, _LARGEST_REPORTED_FMI)
    # V moves with the log of B at the rate fmi / (1 − fmi).
    inverse_df = (fmi / (1 - fmi)) ** 2 / (len(points) - 1)
    df = np.maximum(_barnard_rubin_df(inverse_df, fmi, replicates.df_of(weights)), _LEAST_DF)
    columns = wald(points.mean(axis=0), variance, df, alpha)
    columns["fmi"] = fmi
    columns["mc_error"] = columns["se"] * np.sqrt(inverse_df / 2)
    if not capped:
        return columns, []
    finding = (
        "The between-imputation variance is near or above the within-imputation variance, so the "
        f"missing information was capped at {_LARGEST_FMI:.0%} and the standard errors are "
        "unreliable."
    )
    return columns, [doubt("fmi capped", finding, "Use many more imputations, or proper ones.")]


def _improper_covariance(replicates: Replicates) -> tuple[np.ndarray, np.ndarray, bool]:
    """Return W, V = W (W − B)⁻¹ W + B / m, and whether W⁻¹B had to be capped."""
    points = replicates.points
    assert points is not None and replicates.within is not None
    known = np.isfinite(points + variances(replicates.within, None)).all(axis=0)
    both_known = np.outer(known, known)
    within = np.where(both_known, replicates.within.mean(axis=0), 0)
    between = np.where(both_known, np.cov(points.T), 0)
    if replicates.diagonal:
        between = np.diag(np.diag(between))

    scale = np.sqrt(np.where(np.diag(within) > 0, np.diag(within), 1.0))
    eigenvalues, eigenvectors = np.linalg.eigh(within / np.outer(scale, scale))
    positive = eigenvalues > _ZERO_EIGENVALUE
    eigenvectors = eigenvectors[:, positive]
    roots = np.sqrt(eigenvalues[positive])
    whitening = eigenvectors / roots / scale[:, None]
    fmi, axes = np.linalg.eigh(whitening.T @ between @ whitening)
    factor = scale[:, None] * eigenvectors * roots @ axes
    total = factor / (1 - np.minimum(fmi, _LARGEST_FMI)) @ factor.T + between / len(points)
    return within, total, bool(fmi.max(initial=0) > _LARGEST_FMI)
