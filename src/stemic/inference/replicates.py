"""The estimates that a method gathers, and the arithmetic that the combining rules share."""

import math
import sys
from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import scipy

from stemic.core.notes import Note
from stemic.inference.resamples import Resamples
from stemic.model.units import Sampling

Columns = dict[str, np.ndarray]  # of a result's table
Weights = np.ndarray | None  # linear combinations in rows, or None for the coefficients themselves
Combined = tuple[Columns, list[Note]]

_NORMAL_DF = 1e15  # t is normal to rounding error, and scipy wants a finite number
_MANY_UNITS = Sampling(n_units=sys.maxsize)


@dataclass(frozen=True, kw_only=True, eq=False)
class Replicates:
    """The last axis of each array is the coefficient."""

    names: tuple[Hashable, ...]
    points: np.ndarray | None = None  # [imputation]: on the data themselves
    within: np.ndarray | None = None  # [imputation]: their covariances
    draws: np.ndarray | None = None  # [outer loop, inner loop]: on resamples, NaN if one failed
    df: float | np.ndarray = math.inf  # of the analysis of complete data
    diagonal: bool = False  # only variances are known
    unaffected: bool = False  # every imputation gave the same result
    resamples: Resamples | None = None
    for_prediction: "Replicates | None" = None  # from Coefficients.for_prediction

    def df_of(self, weights: Weights) -> float | np.ndarray:
        """A combination has the fewest degrees of freedom of the coefficients that it uses."""
        if weights is None or not isinstance(self.df, np.ndarray):
            return self.df
        return np.where(weights != 0, self.df, math.inf).min(axis=1)

    def resampling_df(self, weights: Weights) -> float | np.ndarray:
        """Those of a variance over resamples, which are few if the clusters or PSUs are."""
        if math.isinf(self.sampling.df):
            return math.inf
        return np.minimum(self.df_of(weights), self.sampling.df)

    @property
    def sampling(self) -> Sampling:
        return _MANY_UNITS if self.resamples is None else self.resamples.sampling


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


def critical_value(df: np.ndarray | float, alpha: float) -> np.ndarray:
    return scipy.special.stdtrit(np.minimum(df, _NORMAL_DF), 1 - alpha / 2)


def wald(
    estimate: np.ndarray, variance: np.ndarray, df: np.ndarray | float, alpha: float
) -> Columns:
    """Intervals and p-values from t. An estimate that is not finite has an unbounded interval."""
    known = np.isfinite(estimate)
    centre = np.where(known, estimate, 0.0)
    se = np.where(known, np.sqrt(variance), np.inf)
    df = np.where(known, df, np.inf)
    margin = critical_value(df, alpha) * se
    statistic = np.where(centre == 0, 0.0, np.abs(centre) / se)
    return {
        "estimate": estimate,
        "se": se,
        "lower": centre - margin,
        "upper": centre + margin,
        "df": df,
        "p": 2 * scipy.special.stdtr(np.minimum(df, _NORMAL_DF), -statistic),
    }


def monte_carlo_error(shares: np.ndarray, se: np.ndarray) -> np.ndarray:
    """The error of a standard error whose square is the mean of independent `shares`."""
    error = np.nanstd(shares, axis=0, ddof=1) / np.sqrt(np.isfinite(shares).sum(axis=0))
    return np.where(se > 0, error / (2 * se), 0.0)
