"""Families with a mass function. A category arrives as the position of its level."""

import math
from typing import Any

from stemic.families import tails
from stemic.families.parameterisation import AgainstFirstLevel, CutPoints
from stemic.families.registry import Family, register
from stemic.families.special import HALF_LOG_2PI, expit, log_expit, log_ndtr, log_rising


def _logit(y: float, event: float, u: Any, n: int, order: int, out: Any) -> float:
    sign = 2 * y - 1
    x = sign * u[0]
    small = math.exp(-abs(x))
    if order:
        large = 1 / (1 + small)
        out[0] = sign * (small * large if x > 0 else large)
        out[1] = -small * large * large
    return min(x, 0.0) - math.log(1 + small)


def _probit(y: float, event: float, u: Any, n: int, order: int, out: Any) -> float:
    sign = 2 * y - 1
    x = sign * u[0]
    value = log_ndtr(x)
    if order:
        mills = math.exp(-0.5 * x * x - HALF_LOG_2PI - value)
        out[0] = sign * mills
        out[1] = -mills * (x + mills)
    return value


def _multinomial(y: float, event: float, u: Any, n: int, order: int, out: Any) -> float:
    """One linear predictor for each level but the first."""
    top = 0.0
    for i in range(n):
        top = max(top, u[i])
    total = math.exp(-top)
    for i in range(n):
        total += math.exp(u[i] - top)
    log_total = top + math.log(total)
    level = int(y) - 1
    if order:
        for i in range(n):
            out[i] = -math.exp(u[i] - log_total)
        for i in range(n):
            for j in range(n):
                out[n + i * n + j] = out[i] * (out[j] + (i == j))
        if level >= 0:
            out[level] += 1
    return (u[level] if level >= 0 else 0.0) - log_total


def _ordinal(y: float, event: float, u: Any, n: int, order: int, out: Any) -> float:
    """Cumulative logit. `u` is the linear predictor, the first cut, and the log of each gap.

    The probability between two cuts is expit(upper) × expit(−lower) × (1 − exp(−gap)).
    """
    level = int(y)
    value = 0.0
    if order:
        for i in range(n + n * n):
            out[i] = 0.0
        out[0] = -1.0
        out[1] = 1.0
    cut = u[1] - u[0]
    slope = curvature = 0.0  # in the distance to the lower cut
    upper_slope = upper_curvature = 0.0
    for i in range(1, min(level + 2, n)):
        if i > 1:
            gap = math.exp(u[i])
            cut += gap
            if order:
                out[i] = gap  # for now, the derivative of any later cut
        if i == level:
            value += log_expit(-cut)
            if order:
                slope = -expit(cut)
                curvature = slope * expit(-cut)
        elif i > level:
            value += log_expit(cut)
            if order:
                upper_slope = expit(-cut)
                upper_curvature = -upper_slope * expit(cut)
    if order:
        for i in range(min(level + 2, n)):
            for j in range(i + 1):
                both = upper_curvature + (curvature if i <= level else 0.0)
                out[n + i * n + j] = out[n + j * n + i] = both * out[i] * out[j]
        for i in range(min(level + 2, n)):
            out[i] *= upper_slope + (slope if i <= level else 0.0)
            out[n + i * n + i] += out[i] if i > 1 else 0.0
    if 1 <= level < n - 1:
        gap = math.exp(u[level + 1])
        value += math.log(-math.expm1(-gap))
        if order:
            slope = gap / math.expm1(gap)
            out[level + 1] += slope
            out[n + (level + 1) * (n + 1)] += slope * (1 - gap - slope)
    return value


def _poisson(y: float, event: float, u: Any, n: int, order: int, out: Any) -> float:
    mean = math.exp(u[0])
    if order:
        out[0] = y - mean
        out[1] = -mean
    return y * u[0] - mean - math.lgamma(y + 1)


def _negative_binomial(y: float, eta: float, alpha: float) -> float:
    size = 1 / alpha
    spread = (size + y) * math.log1p(alpha * math.exp(eta))
    return log_rising(size, y) + y * eta - spread - math.lgamma(y + 1)


register(Family("Bernoulli", "binary", kernel=_logit, log_concave=True))
register(Family("Probit", "binary", kernel=_probit, log_concave=True))
register(
    Family(
        "Multinomial",
        "nominal",
        kernel=_multinomial,
        parameterisation=AgainstFirstLevel(),
        log_concave=True,
    )
)
register(
    Family("Ordinal", "ordered", kernel=_ordinal, parameterisation=CutPoints(), log_concave=True)
)
register(
    Family(
        "Poisson",
        "count",
        kernel=_poisson,
        tail=tails.poisson,
        analytic_tail=True,
        log_concave=True,
    )
)
register(
    Family(
        "NegativeBinomial",
        "count",
        {"alpha": "positive"},
        _negative_binomial,
        tail=tails.negative_binomial,
        log_concave=True,
        limits={"alpha": "the counts are not overdispersed, so Poisson fits as well"},
    )
)
