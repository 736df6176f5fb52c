"""Interval arithmetic: the range of an operation's result, given those of its operands."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

TINY = 1e-300  # stands for the open end of a range that excludes 0


class Range(NamedTuple):
    low: float
    high: float

    def holds(self, value: float) -> bool:
        return self.low <= value <= self.high


WHOLE_LINE = Range(-math.inf, math.inf)


class Undefined(Exception):
    """An operand's range reaches outside the operation's domain."""


def increasing(
    function: Callable[..., Any], domain: Range = WHOLE_LINE, least: float = -math.inf
) -> Callable[..., Range]:
    """Return the rule of a function that rises with each of its operands."""

    def rule(*operands: Range) -> Range:
        if operands[0].low < domain.low or operands[0].high > domain.high:
            raise Undefined
        low = function(*(operand.low for operand in operands))
        high = function(*(operand.high for operand in operands))
        return Range(max(low, least), high)

    return rule


def always(result: Range) -> Callable[..., Range]:
    return lambda *_: result


def of_difference(a: Range, b: Range) -> Range:
    return Range(a.low - b.high, a.high - b.low)


def of_standardised(a: Range, centre: float, scale: float) -> Range:
    return Range((a.low - centre) / scale, (a.high - centre) / scale)


def of_absolute(a: Range) -> Range:
    return Range(max(a.low, -a.high, 0.0), max(-a.low, a.high))


def of_choice(condition: Range, a: Range, b: Range) -> Range:
    return Range(min(a.low, b.low), max(a.high, b.high))


def of_product(a: Range, b: Range) -> Range:
    return _of_corners(np.multiply, a, b, positive=a.low > 0 and b.low > 0)


def of_quotient(a: Range, b: Range) -> Range:
    if b.holds(0):
        raise Undefined
    return _of_corners(np.divide, a, b, positive=a.low > 0 and b.low > 0)


def of_power(base: Range, exponent: Range) -> Range:
    is_whole = exponent.low == exponent.high and exponent.low % 1 == 0
    if (base.low < 0 and not is_whole) or (exponent.low < 0 and base.holds(0)):
        raise Undefined
    return _of_corners(np.power, base, exponent, positive=base.low > 0)


def _of_corners(function: np.ufunc, a: Range, b: Range, positive: bool) -> Range:
    """The extremes lie at the ends of the ranges, or for an even power at 0."""
    nearest_zero = min(max(0.0, a.low), a.high)
    corners = function.outer([a.low, a.high, nearest_zero], b)
    corners = np.nan_to_num(corners, nan=0.0, posinf=math.inf, neginf=-math.inf)
    return Range(max(corners.min(), TINY) if positive else corners.min(), corners.max())
