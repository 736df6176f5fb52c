"""From many estimates to one interval: each method's rule.

A rule reports the linear combinations in the rows of `weights`, or the terms themselves if None.
"""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy

from stemic.core.errors import quoted
from stemic.core.notes import Doubt
from stemic.core.seeds import stream
from stemic.model.units import resample

RESAMPLE = 3  # the key of a resample's random stream
_LARGEST_FMI = 0.95
_LIMITS = ("lower", "upper")
Columns = dict[str, np.ndarray]
Weights = np.ndarray | None


@dataclass
class Replicates:
    """The estimates that a method gathered. The last axis is the term."""

    names: tuple[Any, ...]
    points: np.ndarray | None = None  # [imputation]: on the data themselves
    within: np.ndarray | None = None  # [imputation]: their covariances
    draws: np.ndarray | None = None  # [outer loop, inner loop]: on resamples, NaN if one failed
    df: float = math.inf
    diagonal: bool = False
    subjects: int = 0  # with `root`, enough to draw the resamples again
    root: int = 0
    notes: list[str] = field(default_factory=list)


def _combine(values: np.ndarray | None, weights: Weights) -> np.ndarray:
    assert values is not None
    if weights is None:
        return values
    result = np.where(np.isfinite(values), values, 0.0) @ weights.T
    # Infinite coefficients may cancel, so a combination that uses one is unknown.
    return np.where(~np.isfinite(values) @ (weights.T != 0), np.nan, result)


def _variances(covariances: np.ndarray | None, weights: Weights) -> np.ndarray:
    assert covariances is not None
    if weights is None:
        return np.einsum("...ii->...i", covariances)
    return ((weights @ covariances) * weights).sum(axis=-1)


def _finite(values: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(values), values, np.nan)


def _wald(estimate: np.ndarray, variance: np.ndarray, df: Any, alpha: float) -> Columns:
    lost = ~np.isfinite(estimate)
    se, df = (
        np.where(lost, np.inf, np.sqrt(variance)),
        np.where(lost, np.inf, np.broadcast_to(df, estimate.shape)),
    )
    finite = np.minimum(df, 1e15)
    margin, centre = (
        scipy.special.stdtrit(finite, 1 - alpha / 2) * se,
        np.where(lost, 0.0, estimate),
    )
    p = 2 * scipy.special.stdtr(finite, -np.where(centre == 0, 0.0, np.abs(centre) / se))
    return {
        "estimate": estimate,
        "se": se,
        "lower": centre - margin,
        "upper": centre + margin,
        "df": df,
        "p": p,
    }


def _monte_carlo(shares: np.ndarray, se: np.ndarray) -> np.ndarray:
    """The error of a standard error whose square is the mean of independent `shares`."""
    error = np.nanstd(shares, axis=0, ddof=1) / np.sqrt(np.isfinite(shares).sum(axis=0))
    return np.where(se > 0, error / (2 * se), 0.0)


def _small_sample_df(large: np.ndarray, lost: np.ndarray, complete: float) -> np.ndarray:
    """Barnard and Rubin's (1999) degrees of freedom, given 1 / the large-sample ones."""
    if math.isinf(complete):
        return 1 / large
    observed = (complete + 1) / (complete + 3) * complete * (1 - lost)
    return 1 / (large + np.where(observed > 0, 1 / observed, 0.0))


def _rubin(points: np.ndarray, within: np.ndarray, complete: float, alpha: float) -> Columns:
    m, estimate = len(points), points.mean(axis=0)
    between = (m + 1) / (m - 1) * (points - estimate) ** 2
    between[:, np.ptp(points, axis=0) == 0] = 0.0  # not rounding error
    total = (within + between).mean(axis=0)
    lost = np.where(total > 0, between.mean(axis=0) / total, 0.0)
    table = _wald(estimate, total, _small_sample_df(lost**2 / (m - 1), lost, complete), alpha)
    table["fmi"] = lost + (1 - lost) * 2 / (table["df"] + 3)
    return table | {"mc_error": _monte_carlo(within + between, table["se"])}


def rubin(r: Replicates, weights: Weights, alpha: float) -> Columns:
    return _rubin(_combine(r.points, weights), _variances(r.within, weights), r.df, alpha)


def single(r: Replicates, weights: Weights, alpha: float) -> Columns:
    return _wald(_combine(r.points, weights)[0], _variances(r.within, weights)[0], r.df, alpha)


def improper_covariance(r: Replicates) -> tuple[np.ndarray, np.ndarray, bool]:
    """Return W, V = W (W − B)⁻¹ W + B / m, and whether W⁻¹B had to be shrunk."""
    assert r.points is not None and r.within is not None
    known = np.isfinite(r.points).all(axis=0) & np.isfinite(_variances(r.within, None)).all(axis=0)
    both = np.outer(known, known)
    within, between = (
        np.where(both, r.within.mean(axis=0), 0),
        np.where(both, np.cov(r.points.T), 0),
    )
    if r.diagonal:
        between = np.diag(np.diag(between))
    scale = np.sqrt(np.where(np.diag(within) > 0, np.diag(within), 1.0))
    sizes, turn = np.linalg.eigh(within / np.outer(scale, scale))
    turn, sizes = turn[:, sizes > 1e-13], sizes[sizes > 1e-13]
    inverse_root = turn / np.sqrt(sizes) / scale[:, None]
    lost, axes = np.linalg.eigh(inverse_root.T @ between @ inverse_root)
    root = scale[:, None] * turn * np.sqrt(sizes) @ axes
    total = root / (1 - np.minimum(lost, _LARGEST_FMI)) @ root.T + between / len(r.points)
    return within, total, bool(lost.max(initial=0) > _LARGEST_FMI)


def improper(r: Replicates, weights: Weights, alpha: float) -> Columns:
    within, total, shrunk = improper_covariance(r)
    if shrunk:
        r.notes.append(
            Doubt(
                "The between-imputation variance is near or above the within-imputation variance, "
                f"so the missing information was capped at {_LARGEST_FMI:.0%} and the standard "
                "errors are unreliable. Use many more imputations, or proper ones."
            )
        )
    points, variance = _combine(r.points, weights), _variances(total, weights)
    lost = np.where(variance > 0, 1 - _variances(within, weights) / variance, 0.0).clip(0, 0.999)
    # V moves with the log of B at the rate fmi / (1 − fmi).
    noise = (lost / (1 - lost)) ** 2 / (len(points) - 1)
    table = _wald(
        points.mean(axis=0), variance, np.maximum(_small_sample_df(noise, lost, r.df), 3), alpha
    )
    return table | {"fmi": lost, "mc_error": table["se"] * np.sqrt(noise / 2)}


def _percentile(draws: np.ndarray, estimate: np.ndarray | None, alpha: float) -> Columns:
    """`draws` is [independent cluster, member, term]."""
    flat, finite = draws.reshape(-1, draws.shape[-1]), _finite(draws)
    limits = np.nanquantile(flat.clip(-1e300, 1e300), [alpha / 2, 1 - alpha / 2], axis=0)
    lower, upper = np.where(np.abs(limits) > 1e280, np.copysign(np.inf, limits), limits)
    mean, se = np.nanmean(finite, axis=(0, 1)), np.nanstd(finite, axis=(0, 1), ddof=1)
    return {
        "estimate": mean if estimate is None else estimate,
        "se": se,
        "lower": lower,
        "upper": upper,
        "mc_error": _monte_carlo(np.nanmean((finite - mean) ** 2, axis=1), se),
    }


def percentile(r: Replicates, weights: Weights, alpha: float) -> Columns:
    """All estimates together, around those of the data themselves where there are any."""
    estimate = None if r.points is None else _combine(r.points, weights).mean(axis=0)
    draws = _combine(r.draws, weights)
    return _percentile(draws if len(draws) > 1 else draws.swapaxes(0, 1), estimate, alpha)


def boot_mi(r: Replicates, weights: Weights, alpha: float) -> Columns:
    return _percentile(_combine(r.draws, weights).mean(axis=1, keepdims=True), None, alpha)


def mi_boot(r: Replicates, weights: Weights, alpha: float) -> Columns:
    within = np.nanvar(_finite(_combine(r.draws, weights)), axis=1, ddof=1)
    return _rubin(_combine(r.points, weights), within, math.inf, alpha)


def von_hippel(r: Replicates, weights: Weights, alpha: float) -> Columns:
    draws = _finite(_combine(r.draws, weights))
    means, m = draws.mean(axis=1), draws.shape[1]
    b, estimate = np.isfinite(means).sum(axis=0), np.nanmean(means, axis=0)
    among, inside = m * b / (b - 1) * (means - estimate) ** 2, draws.var(axis=1, ddof=1)
    msb, msw = np.nanmean(among, axis=0), np.nanmean(inside, axis=0)
    variance = (1 + 1 / b) * (msb - msw) / m + msw / (b * m)
    df = variance**2 / (((b + 1) / (b * m) * msb) ** 2 / (b - 1) + (msw / m) ** 2 / (b * (m - 1)))
    negative = msb < msw
    _fall_back(r, weights, negative)
    table = _wald(
        estimate,
        np.where(negative, msb / m, variance),
        np.where(negative | (msb == 0), b - 1, df),
        alpha,
    )
    return table | {"mc_error": _monte_carlo(((1 + 1 / b) * among - inside) / m, table["se"])}


def efron(r: Replicates, weights: Weights, alpha: float) -> Columns:
    """Liu et al. (2019), equations 2.2 and 2.3. Resamples are drawn again, not stored."""
    draws, n = _finite(_combine(r.draws, weights))[:, 0], r.subjects
    b, estimate = np.isfinite(draws).sum(axis=0), np.nanmean(draws, axis=0)
    away, covariances, squares = (
        np.nan_to_num(draws - estimate),
        np.zeros((n, len(b))),
        np.empty(len(draws)),
    )
    size = max(min(2**20 // n, 256), 1)
    for start in range(0, len(draws), size):
        part = range(start, min(start + size, len(draws)))
        excess = np.array(
            [np.bincount(resample(stream(r.root, RESAMPLE, i), n), minlength=n) - 1.0 for i in part]
        )
        covariances += excess.T @ away[part] / b
        squares[part] = (excess**2).sum(axis=1)
    plain = (away**2).sum(axis=0) / (b - 1)
    variance = (1 + 1 / b) * (covariances**2).sum(axis=0) - squares @ away**2 / b**2
    negative = (variance <= 0) & (plain > 0)
    _fall_back(r, weights, negative)
    variance = np.where(negative, plain, variance)
    table = _wald(estimate, variance, math.inf, alpha)
    noise = np.sqrt(4 * variance * (plain + variance) / b + 2 * n * (plain / b) ** 2)
    del table["df"]
    return table | {"mc_error": np.where(variance > 0, noise / (2 * table["se"]), 0.0)}


def _fall_back(r: Replicates, weights: Weights, negative: np.ndarray) -> None:
    if negative.any():
        which = (
            quoted(name for name, bad in zip(r.names, negative, strict=True) if bad)
            if weights is None
            else "some predictions"
        )
        r.notes.append(
            Doubt(
                f"The corrected variance of {which} was negative, so the plain bootstrap variance, "
                "which is larger, was used. Raise b."
            )
        )


def _open_ended(columns: Columns, draws: np.ndarray, weights: Weights, alpha: float) -> Columns:
    """Infinite draws that fill a tail leave no standard error, and only percentiles for limits."""
    infinite = np.isinf(draws) if weights is None else np.isinf(draws) @ (weights.T != 0)
    lost = infinite.mean(axis=0) > alpha / 2
    if not lost.any():
        return {}
    instead: dict[str, Any] = {"se": np.inf}
    if weights is None:
        instead |= {
            k: v for k, v in _percentile(draws[:, None], None, alpha).items() if k in _LIMITS
        }
    return {
        name: np.where(lost, instead.get(name, np.nan), values)
        for name, values in columns.items()
        if name != "estimate"
    }


Rule = Callable[[Replicates, Weights, float], Columns]


def distribution(rule: Rule, draws: np.ndarray) -> np.ndarray:
    """The bootstrap distribution that a rule works from, as [draw, term]."""
    with np.errstate(invalid="ignore"):
        averaged = rule in (boot_mi, von_hippel)
        return draws.mean(axis=1) if averaged else draws.reshape(-1, draws.shape[-1])


def apply(rule: Rule, r: Replicates, weights: Weights, alpha: float) -> tuple[Columns, list[str]]:
    """Run a rule, and return what it noted. Unknown values are counted by the caller."""
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        columns = rule(r, weights, alpha)
        if r.draws is not None:
            columns |= _open_ended(columns, distribution(rule, r.draws), weights, alpha)
    notes, r.notes = r.notes, []
    return columns, notes
