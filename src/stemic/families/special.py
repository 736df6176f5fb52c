"""Special functions that numba lacks, accurate in the tails."""

import math
from typing import Any

from numba.extending import register_jitable

HALF_LOG_2PI = 0.5 * math.log(2 * math.pi)


@register_jitable
def log_expit(x: float) -> float:
    return min(x, 0.0) - math.log1p(math.exp(-abs(x)))


@register_jitable
def expit(x: float) -> float:
    small = math.exp(-abs(x))
    return (1.0 if x > 0 else small) / (1.0 + small)


@register_jitable
def log_ndtr(x: float) -> float:
    """The log of the standard normal distribution function."""
    if x > 0:
        return math.log1p(-0.5 * math.erfc(x / math.sqrt(2)))
    if x > -35:
        return math.log(0.5 * math.erfc(-x / math.sqrt(2)))
    r = 1 / (x * x)
    series = r * (-1 + r * (3 + r * (-15 + r * 105)))
    return -0.5 * x * x - math.log(-x) - HALF_LOG_2PI + math.log1p(series)


@register_jitable
def stirling(x: float) -> float:
    """What log Γ(x) exceeds Stirling's formula by."""
    if x < 15:
        return math.lgamma(x) - (x - 0.5) * math.log(x) + x - HALF_LOG_2PI
    r = 1 / (x * x)
    return (1 / 12 + r * (-1 / 360 + r * (1 / 1260 + r * (-1 / 1680 + r / 1188)))) / x


@register_jitable
def log_rising(a: float, y: float) -> float:
    """log Γ(a + y) − log Γ(a) − y log a, without cancellation when a is huge."""
    if a < 15:
        return math.lgamma(a + y) - math.lgamma(a) - y * math.log(a)
    return (a + y - 0.5) * math.log1p(y / a) - y + stirling(a + y) - stirling(a)


@register_jitable
def location_scale_derivatives(
    z: float, rate: float, slope: float, curvature: float, out: Any
) -> None:
    """Carry derivatives in z = (y − location) × rate to the location and the log of the scale."""
    mixed = slope + z * curvature
    out[0] = -slope * rate
    out[1] = -slope * z
    out[2] = curvature * rate * rate
    out[3] = out[4] = mixed * rate
    out[5] = mixed * z
