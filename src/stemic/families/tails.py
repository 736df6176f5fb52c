"""The built-in families' log distribution functions, for limits and censoring.

Each has the arguments of `Family.kernel`. It gives the log probability above y if `upper` is 1,
and up to y if it is 0.
"""

import math
from typing import Any

from stemic.families.incomplete import lower_beta, lower_gamma, upper_gamma
from stemic.families.special import HALF_LOG_2PI, expit, location_scale_derivatives, log_ndtr


def normal(y: float, upper: float, u: Any, n: int, order: int, out: Any) -> float:
    rate = math.exp(-u[1])
    z = (y - u[0]) * rate
    sign = -1.0 if upper else 1.0
    value = log_ndtr(sign * z)
    if order:
        slope = sign * math.exp(-0.5 * z * z - HALF_LOG_2PI - value)
        location_scale_derivatives(z, rate, slope, -slope * (z + slope), out)
    return value


def weibull(y: float, upper: float, u: Any, n: int, order: int, out: Any) -> float:
    rate = math.exp(-u[1])
    z = (y - u[0]) * rate
    hazard = math.exp(z)  # cumulative
    if order:
        slope = -hazard if upper else hazard / math.expm1(hazard)
        curvature = slope if upper else slope * (1 - hazard - slope)
        location_scale_derivatives(z, rate, slope, curvature, out)
    return -hazard if upper else math.log(-math.expm1(-hazard))


def student_t(y: float, upper: float, u: Any, n: int, order: int, out: Any) -> float:
    df = math.exp(u[2])
    z = (y - u[0]) * math.exp(-u[1]) * (-1.0 if upper else 1.0)
    central = z * z / (df + z * z)
    if z * z < 1:  # each form loses digits where its argument nears 1
        beyond = (1 - lower_beta(0.5, df / 2, central, 0)) / 2
    else:
        beyond = lower_beta(df / 2, 0.5, df / (df + z * z), 0) / 2
    return math.log(beyond) if z < 0 else math.log1p(-beyond)


def gamma(y: float, upper: float, u: Any, n: int, order: int, out: Any) -> float:
    shape = math.exp(u[1])
    x = shape * y * math.exp(-u[0])
    return math.log(upper_gamma(shape, x, 0) if upper else lower_gamma(shape, x, 0))


def box_cox(y: float, upper: float, u: Any, n: int, order: int, out: Any) -> float:
    sigma = math.exp(u[1])
    power = u[2]
    transformed = math.log(y) if power == 0 else math.expm1(power * math.log(y)) / power
    z = (transformed - u[0]) / sigma * (-1.0 if upper else 1.0)
    if power == 0:
        return log_ndtr(z)
    # The normal is truncated at this many standard deviations: below if the power is positive.
    room = (1 + power * u[0]) / (abs(power) * sigma)
    value = log_ndtr(z)
    if (power > 0) != (upper == 1):
        value += math.log(-math.expm1(log_ndtr(-room) - value))
    return value - log_ndtr(room)


def beta(y: float, upper: float, u: Any, n: int, order: int, out: Any) -> float:
    a = math.exp(u[1]) * expit(u[0])
    b = math.exp(u[1]) * expit(-u[0])
    return math.log(lower_beta(b, a, 1 - y, 0) if upper else lower_beta(a, b, y, 0))


def poisson(y: float, upper: float, u: Any, n: int, order: int, out: Any) -> float:
    mean = math.exp(u[0])
    value = math.log(lower_gamma(y + 1, mean, 0) if upper else upper_gamma(y + 1, mean, 0))
    if order:
        size = math.exp((y + 1) * u[0] - mean - math.lgamma(y + 1) - value)
        out[0] = size if upper else -size
        out[1] = out[0] * (y + 1 - mean - out[0])
    return value


def negative_binomial(y: float, upper: float, u: Any, n: int, order: int, out: Any) -> float:
    size = math.exp(-u[1])
    log_odds = u[0] + u[1]  # of a further failure
    above = lower_beta(y + 1, size, expit(log_odds), 0)
    if upper:
        return math.log(above)
    if above < 0.5:
        return math.log1p(-above)
    return math.log(lower_beta(size, y + 1, expit(-log_odds), 0))
