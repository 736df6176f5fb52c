"""Tests of several coefficients at once, across imputations."""

import math
from typing import NamedTuple

import numpy as np
import scipy

_CHI_SQUARE_DF = 1e12  # past it F is χ² to rounding error, and scipy's F loses digits
_NO_INCREASE = 1e-12  # a relative increase in variance that is only rounding error


class JointTest(NamedTuple):
    statistic: float
    p: float
    df1: int
    df2: float

    def __repr__(self) -> str:
        statistic = f"statistic={self.statistic:.4g}, p={self.p:.3g}"
        return f"JointTest({statistic}, df1={self.df1}, df2={self.df2:.4g})"


def f_test(statistic: float, df1: int, df2: float) -> JointTest:
    statistic = max(float(statistic), 0.0)
    if df2 > _CHI_SQUARE_DF:
        p = scipy.special.chdtrc(df1, df1 * statistic)
    else:
        p = scipy.special.fdtrc(df1, df2, statistic)
    return JointTest(statistic=statistic, p=float(p), df1=df1, df2=float(df2))


def complete_data_test(estimate: np.ndarray, covariance: np.ndarray, df: float) -> JointTest:
    k = len(estimate)
    return f_test(estimate @ np.linalg.solve(covariance, estimate) / k, k, df)


def d1(points: np.ndarray, within: np.ndarray, complete_df: float) -> JointTest:
    """The pooled Wald test (Li, Raghunathan and Rubin 1991)."""
    m, k = points.shape
    mean = points.mean(axis=0)
    covariance = within.mean(axis=0)
    between = np.atleast_2d(np.cov(points.T))
    increase = (1 + 1 / m) * np.trace(np.linalg.solve(covariance, between)) / k
    statistic = mean @ np.linalg.solve(covariance, mean) / (k * (1 + increase))
    return f_test(statistic, k, _reiter_df(increase, k, m, complete_df))


def _large_sample_df(r: float, k: int, m: int) -> float:
    """`r` is the mean relative increase in variance of k coefficients."""
    t = k * (m - 1)
    if r <= _NO_INCREASE:
        return math.inf
    if t > 4:
        return 4 + (t - 4) * (1 + (1 - 2 / t) / r) ** 2
    return t * (1 + 1 / k) * (1 + 1 / r) ** 2 / 2


def _reiter_df(r: float, k: int, m: int, complete_df: float) -> float:
    """Reiter's (2007) degrees of freedom for small samples."""
    if math.isinf(complete_df):
        return _large_sample_df(r, k, m)
    t = k * (m - 1)
    observed_df = (complete_df + 1) / (complete_df + 3) * complete_df
    a = r * t / max(t - 2, 1)
    c1 = observed_df - 2 * (1 + a)
    c2 = observed_df - 4 * (1 + a)
    if t <= 4 or c2 <= 0:  # the expansion fails, so combine as Barnard and Rubin do
        return 1 / (1 / _large_sample_df(r, k, m) + (1 + r) / observed_df)
    series = c1 / ((1 + a) ** 2 * c2) + 8 * c1 / ((1 + a) * c2**2) + 4 / ((1 + a) * c2)
    series += 4 / (c1 * c2) + 16 * c1 / c2**3 + 8 / c2**2
    return 4 + 1 / (1 / c2 + a**2 * series / (t - 4))


def d2(points: np.ndarray, within: np.ndarray) -> JointTest:
    """Combine each imputation's Wald statistic (Li, Meng, Raghunathan and Rubin 1991)."""
    m, k = points.shape
    wald = np.array([q @ np.linalg.solve(u, q) for q, u in zip(points, within, strict=True)])
    r = (1 + 1 / m) * np.sqrt(wald).var(ddof=1)
    df = k ** (-3 / m) * (m - 1) * (1 + 1 / r) ** 2 if r > _NO_INCREASE else math.inf
    return f_test((wald.mean() / k - (m + 1) / (m - 1) * r) / (1 + r), k, df)
