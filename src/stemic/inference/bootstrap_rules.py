"""The combining rules that work from resamples.

Where the units are clusters or PSUs there may be few, so each rule allows for their number.
"""

import itertools
import math

import numpy as np
import scipy

from stemic.core.errors import quoted
from stemic.core.notes import Note, doubt
from stemic.inference.imputation_rules import rubin_columns
from stemic.inference.replicates import (
    Columns,
    Combined,
    Replicates,
    Weights,
    combine,
    critical_value,
    finite,
    monte_carlo_error,
    wald,
)

# Quantiles interpolate, which infinities do not survive. So a huge number stands in for
# infinity, and any limit with a share of it is infinite again.
_STAND_IN = 1e300
_SHARE_OF_STAND_IN = 1e280
_BLOCK_CELLS = 2**20  # of Efron's counts that are held at once: 8 MB
_BLOCK_RESAMPLES = 256


def percentile_columns(
    draws: np.ndarray, estimate: np.ndarray | None, alpha: float | np.ndarray
) -> Columns:
    """`draws` is [independent group, member, coefficient]. `alpha` may be by coefficient."""
    flat = draws.reshape(-1, draws.shape[-1]).clip(-_STAND_IN, _STAND_IN)
    tails = np.broadcast_to(alpha / 2, flat.shape[1])
    limits = np.empty((2, len(tails)))
    for tail in np.unique(tails):
        limits[:, tails == tail] = np.nanquantile(flat[:, tails == tail], [tail, 1 - tail], axis=0)
    infinite = np.abs(limits) > _SHARE_OF_STAND_IN
    lower, upper = np.where(infinite, np.copysign(np.inf, limits), limits)
    known = finite(draws)
    mean = np.nanmean(known, axis=(0, 1))
    se = np.nanstd(known, axis=(0, 1), ddof=1)
    return {
        "estimate": mean if estimate is None else estimate,
        "se": se,
        "lower": lower,
        "upper": upper,
        "mc_error": monte_carlo_error(np.nanmean((known - mean) ** 2, axis=1), se),
    }


def _expanded(replicates: Replicates, weights: Weights, alpha: float) -> float | np.ndarray:
    """The level at which percentiles of a normal statistic give its t interval (Hesterberg)."""
    if math.isinf(replicates.sampling.df):
        return alpha
    t = critical_value(replicates.resampling_df(weights), alpha)
    return 2 * scipy.special.ndtr(-t / math.sqrt(replicates.sampling.shortfall))


def percentile(replicates: Replicates, weights: Weights, alpha: float) -> Combined:
    """All estimates together, around those of the data themselves where there are any."""
    estimate = None
    if replicates.points is not None:
        estimate = combine(replicates.points, weights).mean(axis=0)
    draws = combine(replicates.draws, weights)
    if len(draws) == 1:  # of one data set, so each resample is independent
        draws = draws.swapaxes(0, 1)
    return percentile_columns(draws, estimate, _expanded(replicates, weights, alpha)), []


def boot_mi(replicates: Replicates, weights: Weights, alpha: float) -> Combined:
    """Percentiles of each resample's mean over its imputations."""
    means = combine(replicates.draws, weights).mean(axis=1, keepdims=True)
    return percentile_columns(means, None, _expanded(replicates, weights, alpha)), []


def mi_boot(replicates: Replicates, weights: Weights, alpha: float) -> Combined:
    """Rubin's rules, with each imputation's variance from its resamples."""
    within = np.nanvar(finite(combine(replicates.draws, weights)), axis=1, ddof=1)
    within /= replicates.sampling.shortfall
    df = replicates.resampling_df(weights)
    return rubin_columns(combine(replicates.points, weights), within, df, alpha), []


def von_hippel(replicates: Replicates, weights: Weights, alpha: float) -> Combined:
    """One-way analysis of variance by resample, with Satterthwaite's degrees of freedom."""
    draws = finite(combine(replicates.draws, weights))
    m = draws.shape[1]
    means = draws.mean(axis=1)
    b = np.isfinite(means).sum(axis=0)
    estimate = np.nanmean(means, axis=0)
    between = m * b / (b - 1) * (means - estimate) ** 2
    within = draws.var(axis=1, ddof=1)
    msb = np.nanmean(between, axis=0)
    msw = np.nanmean(within, axis=0)
    variance = (1 + 1 / b) * (msb - msw) / m + msw / (b * m)
    df = variance**2 / (((b + 1) / (b * m) * msb) ** 2 / (b - 1) + (msw / m) ** 2 / (b * (m - 1)))

    negative = msb < msw
    variance = np.where(negative, msb / m, variance)
    df = np.where(negative | (msb == 0), b - 1, df)
    df = 1 / (1 / df + 1 / replicates.resampling_df(weights))
    columns = wald(estimate, variance / replicates.sampling.shortfall, df, alpha)
    columns["mc_error"] = monte_carlo_error(((1 + 1 / b) * between - within) / m, columns["se"])
    return columns, _negative_variance(replicates, weights, negative)


def efron(replicates: Replicates, weights: Weights, alpha: float) -> Combined:
    """Liu et al. (2019), equations 2.2 and 2.3. Resamples are drawn again, not stored."""
    resamples = replicates.resamples
    assert resamples is not None
    n = resamples.sampling.n_units
    draws = finite(combine(replicates.draws, weights))[:, 0]
    b = np.isfinite(draws).sum(axis=0)
    estimate = np.nanmean(draws, axis=0)
    deviations = np.nan_to_num(draws - estimate)

    covariances = np.zeros((n, len(b)))  # of each unit's count with each estimate
    squares = np.empty(len(draws))
    size = max(min(_BLOCK_CELLS // n, _BLOCK_RESAMPLES), 1)
    for start in range(0, len(draws), size):
        block = range(start, min(start + size, len(draws)))
        excess = np.array([resamples.excess(index) for index in block])
        covariances += excess.T @ deviations[block] / b
        squares[block] = (excess**2).sum(axis=1)
    variance = (1 + 1 / b) * (covariances**2).sum(axis=0) - squares @ deviations**2 / b**2

    plain = (deviations**2).sum(axis=0) / (b - 1)
    negative = (variance <= 0) & (plain > 0)
    variance = np.where(negative, plain, variance)
    df = replicates.resampling_df(weights)
    columns = wald(estimate, variance / resamples.sampling.shortfall, df, alpha)
    if np.isinf(df).all():
        del columns["df"]
    noise = np.sqrt(4 * variance * (plain + variance) / b + 2 * n * (plain / b) ** 2)
    columns["mc_error"] = np.where(variance > 0, noise / (2 * columns["se"]), 0.0)
    return columns, _negative_variance(replicates, weights, negative)


def _negative_variance(
    replicates: Replicates, weights: Weights, negative: np.ndarray
) -> list[Note]:
    if not negative.any():
        return []
    which = "some predictions"
    if weights is None:
        which = quoted(itertools.compress(replicates.names, negative))
    finding = (
        f"The corrected variance of {which} was negative, so the plain bootstrap variance, which "
        "is larger, was used."
    )
    return [doubt("negative variance", finding, "Raise b.")]
