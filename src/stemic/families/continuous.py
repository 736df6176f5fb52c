"""Families with a density."""

import math
from typing import Any

from stemic.families.registry import Family, register
from stemic.families.special import HALF_LOG_2PI, expit, log_ndtr, log_rising, stirling


def _normal(y: float, eta: float, sigma: float) -> float:
    return -0.5 * ((y - eta) / sigma) ** 2 - math.log(sigma) - HALF_LOG_2PI


def _student_t(y: float, eta: float, sigma: float, df: float) -> float:
    tail = (df + 1) / 2 * math.log1p(((y - eta) / sigma) ** 2 / df)
    return log_rising(df / 2, 0.5) - HALF_LOG_2PI - math.log(sigma) - tail


def _gamma(y: float, eta: float, shape: float) -> float:
    ratio = math.log(y) - eta
    constant = 0.5 * math.log(shape) - HALF_LOG_2PI - stirling(shape)
    return constant + shape * (ratio - math.expm1(ratio)) - math.log(y)


def _box_cox(y: float, eta: float, sigma: float, power: float) -> float:
    log_y = math.log(y)
    if power == 0:
        transformed, log_mass = log_y, 0.0
    else:
        transformed = math.expm1(power * log_y) / power
        # The transformation covers only a half-line, so the normal is truncated to it.
        log_mass = log_ndtr((1 + power * eta) / (abs(power) * sigma))
    normal = -0.5 * ((transformed - eta) / sigma) ** 2 - math.log(sigma) - HALF_LOG_2PI
    return normal + (power - 1) * log_y - log_mass


def _beta(y: float, eta: float, precision: float) -> float:
    a, b = precision * expit(eta), precision * expit(-eta)
    constant = math.lgamma(precision) - math.lgamma(a) - math.lgamma(b)
    return constant + (a - 1) * math.log(y) + (b - 1) * math.log1p(-y)


def _weibull(y: float, event: float, u: Any, n: int, order: int, out: Any) -> float:
    """The minimum extreme-value law of the log time, censored where `event` is 0."""
    rate = math.exp(-u[1])
    w = (y - u[0]) * rate
    hazard = math.exp(w)
    if order:
        excess = hazard - event
        out[0], out[1] = excess * rate, excess * w - event
        out[2] = -hazard * rate * rate
        out[3] = out[4] = -(excess + hazard * w) * rate
        out[5] = -(excess + hazard * w) * w
    return event * (w - u[1]) - hazard


_SIGMA = {"sigma": "positive"}

register(
    Family("Normal", "real", _SIGMA, _normal, standardised=True, gaussian=True, log_concave=True)
)
register(
    Family(
        "LogNormal", "positive", _SIGMA, _normal, standardised=True, gaussian=True, log_concave=True
    )
)
register(
    Family(
        "StudentT",
        "real",
        {**_SIGMA, "df": "positive"},
        _student_t,
        standardised=True,
        start={"df": 6.0},
        limits={"df": "the tails are no heavier than normal, so Normal fits as well"},
    )
)
register(Family("Gamma", "positive", {"shape": "positive"}, _gamma, log_concave=True))
register(Family("BoxCox", "positive", {**_SIGMA, "lambda": "real"}, _box_cox, power=True))
register(Family("Beta", "unit", {"precision": "positive"}, _beta))
register(
    Family("Weibull", "positive", _SIGMA, kernel=_weibull, standardised=True, log_concave=True)
)
