"""Tests of several terms at once, across imputations."""

import math
from typing import NamedTuple

import numpy as np
import scipy


class JointTest(NamedTuple):
    statistic: float
    p: float
    df1: int
    df2: float


def f_test(statistic: float, df1: int, df2: float) -> JointTest:
    statistic = max(float(statistic), 0.0)
    p = (
        scipy.special.chdtrc(df1, df1 * statistic)
        if df2 > 1e12
        else scipy.special.fdtrc(df1, df2, statistic)
    )
    return JointTest(statistic, float(p), df1, float(df2))


def d1(points: np.ndarray, within: np.ndarray, complete: float) -> JointTest:
    """The pooled Wald test (Li, Raghunathan and Rubin 1991), with Reiter's (2007) df."""
    (m, k), mean, covariance = points.shape, points.mean(axis=0), within.mean(axis=0)
    r = (1 + 1 / m) * np.trace(np.linalg.solve(covariance, np.atleast_2d(np.cov(points.T)))) / k
    statistic, t = mean @ np.linalg.solve(covariance, mean) / (k * (1 + r)), k * (m - 1)
    large = math.inf
    if r > 1e-12:
        large = (
            4 + (t - 4) * (1 + (1 - 2 / t) / r) ** 2
            if t > 4
            else t * (1 + 1 / k) * (1 + 1 / r) ** 2 / 2
        )
    if math.isinf(complete):
        return f_test(statistic, k, large)
    observed, a = (complete + 1) / (complete + 3) * complete, r * t / max(t - 2, 1)
    c1, c2 = observed - 2 * (1 + a), observed - 4 * (1 + a)
    if t <= 4 or c2 <= 0:  # Reiter's expansion fails, so combine as Barnard and Rubin do
        return f_test(statistic, k, 1 / (1 / large + (1 + r) / observed))
    terms = c1 / ((1 + a) ** 2 * c2) + 8 * c1 / ((1 + a) * c2**2) + 4 / ((1 + a) * c2)
    terms += 4 / (c1 * c2) + 16 * c1 / c2**3 + 8 / c2**2
    return f_test(statistic, k, 4 + 1 / (1 / c2 + a**2 * terms / (t - 4)))


def d2(points: np.ndarray, within: np.ndarray) -> JointTest:
    """Combine each imputation's Wald statistic (Li, Meng, Raghunathan and Rubin 1991)."""
    m, k = points.shape
    wald = np.array([q @ np.linalg.solve(u, q) for q, u in zip(points, within, strict=True)])
    r = (1 + 1 / m) * np.sqrt(wald).var(ddof=1)
    df = k ** (-3 / m) * (m - 1) * (1 + 1 / r) ** 2 if r > 1e-12 else math.inf
    return f_test((wald.mean() / k - (m + 1) / (m - 1) * r) / (1 + r), k, df)
