"""Families with a density."""

import dataclasses
import math
from typing import Any

from stemic.families import tails
from stemic.families.parameterisation import LocationScale, PowerTransformed
from stemic.families.registry import Family, register
from stemic.families.special import (
    HALF_LOG_2PI,
    expit,
    location_scale_derivatives,
    log_ndtr,
    log_rising,
    stirling,
)


def _normal(y: float, event: float, u: Any, n: int, order: int, out: Any) -> float:
    rate = math.exp(-u[1])
    z = (y - u[0]) * rate
    if order:
        location_scale_derivatives(z, rate, -z, -1.0, out)
        out[1] -= 1
    return -0.5 * z * z - u[1] - HALF_LOG_2PI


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
        transformed = log_y
        log_mass = 0.0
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
    """The minimum extreme-value law of the log time."""
    rate = math.exp(-u[1])
    z = (y - u[0]) * rate
    hazard = math.exp(z)  # cumulative
    if order:
        location_scale_derivatives(z, rate, 1 - hazard, -hazard, out)
        out[1] -= 1
    return z - u[1] - hazard


_SIGMA = {"sigma": "positive"}
_NORMAL = Family(
    name="Normal",
    support="real",
    parameters=_SIGMA,
    kernel=_normal,
    tail=tails.normal,
    analytic_tail=True,
    parameterisation=LocationScale(),
    gaussian=True,
    log_concave=True,
)

register(_NORMAL)
register(dataclasses.replace(_NORMAL, name="LogNormal", support="positive"))
register(dataclasses.replace(_NORMAL, name="NormalScores", learns_transformation=True))
register(
    Family(
        name="StudentT",
        support="real",
        parameters={**_SIGMA, "df": "positive"},
        logpdf=_student_t,
        tail=tails.student_t,
        parameterisation=LocationScale(),
        start={"df": 6.0},
        limits={"df": "the tails are no heavier than normal, so Normal fits as well"},
    )
)
register(
    Family(
        name="Gamma",
        support="positive",
        parameters={"shape": "positive"},
        logpdf=_gamma,
        tail=tails.gamma,
        log_concave=True,
    )
)
register(
    Family(
        name="BoxCox",
        support="positive",
        parameters={**_SIGMA, "lambda": "real"},
        logpdf=_box_cox,
        tail=tails.box_cox,
        parameterisation=PowerTransformed(),
    )
)
register(
    Family(
        name="Beta",
        support="unit",
        parameters={"precision": "positive"},
        logpdf=_beta,
        tail=tails.beta,
    )
)
register(
    Family(
        name="Weibull",
        support="positive",
        parameters=_SIGMA,
        kernel=_weibull,
        tail=tails.weibull,
        analytic_tail=True,
        parameterisation=LocationScale(),
        log_concave=True,
    )
)
