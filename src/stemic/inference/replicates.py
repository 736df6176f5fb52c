"""The estimates that a method gathers, and the arithmetic that the combining rules share."""

import math
from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import scipy

from stemic.core.notes import Note
from stemic.inference.resamples import Resamples

Columns = dict[str, np.ndarray]  # of a result's table
Weights = np.ndarray | None  # linear combinations in rows, or None for the coefficients themselves
Combined = tuple[Columns, list[Note]]

_NORMAL_DF = 1e15  # t is normal to rounding error, and scipy wants a finite number


@dataclass(frozen=True, kw_only=True, eq=False)
class Replicates:
    """The last axis of each array is the coefficient."""

    names: tuple[Hashable, ...]
    points: np.ndarray | None = None  # [imputation]: on the data themselves
    within: np.ndarray | None = None  # [imputation]: their covariances
    draws: np.ndarray | None = None  # [outer loop, inner loop]: on resamples, NaN if one failed
    df: float = math.inf  # of the analysis of complete data
    diagonal: bool = False  # only variances are known
    unaffected: bool = False  # every imputation gave the same result
    resamples: Resamples | None = None
    for_prediction: "Replicates | None" = None  # from Coefficients.for_prediction


def combine(values: np.ndarray | None, weights: Weights) -> np.ndarray:
    assert values is not None
    if weights is None:
        return values
    result = np.where(np.isfinite(values), values, 0.0) @ weights.T
    # Infinite coefficients may cancel, so a combination that uses one is unknown.
    return np.where(~np.isfinite(values) @ (weights.T != 0), np.nan, result)


def variances(covariances: np.ndarray | None, weights: Weights) -> np.ndarray:
    assert covariances is not None
    if weights is None:
        return np.einsum("...ii->...i", covariances)
    return ((weights @ covariances) * weights).sum(axis=-1)


def finite(values: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(values), values, np.nan)


def wald(
    estimate: np.ndarray, variance: np.ndarray, df: np.ndarray | float, alpha: float
) -> Columns:
    """Intervals and p-values from t. An estimate that is not finite has an unbounded interval."""
    known = np.isfinite(estimate)
    centre = np.where(known, estimate, 0.0)
    se = np.where(known, np.sqrt(variance), np.inf)
    df = np.where(known, df, np.inf)
    finite_df = np.minimum(df, _NORMAL_DF)
    margin = scipy.special.stdtrit(finite_df, 1 - alpha / 2) * se
    statistic = np.where(centre == 0, 0.0, np.abs(centre) / se)
    return {
        "estimate": estimate,
        "se": se,
        "lower": centre - margin,
        "upper": centre + margin,
        "df": df,
        "p": 2 * scipy.special.stdtr(finite_df, -statistic),
    }


def monte_carlo_error(shares: np.ndarray, se: np.ndarray) -> np.ndarray:
    """The error of a standard error whose square is the mean of independent `shares`."""
    error = np.nanstd(shares, axis=0, ddof=1) / np.sqrt(np.isfinite(shares).sum(axis=0))
    return np.where(se > 0, error / (2 * se), 0.0)
