"""The table of operations. All that stemic knows about one is in its row."""

import enum
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from stemic.formula import curves, ranges
from stemic.formula.ranges import TINY, WHOLE_LINE, Range, always, increasing


class Form(enum.Enum):
    """How a result depends on the operands, which decides how missing ones are integrated."""

    LINEAR = enum.auto()
    PRODUCT = enum.auto()  # linear in each
    QUOTIENT = enum.auto()  # linear in the first
    CHOICE = enum.auto()  # linear in all but the first, a condition
    MONOTONE = enum.auto()
    LOGICAL = enum.auto()  # 0 or 1
    OTHER = enum.auto()


@dataclass(frozen=True)
class Operation:
    """
    Attributes
    ----------
    arity
        How many operands it takes. Constants may follow them.
    compute
        It on arrays: ``compute(*operands, *constants)``.
    form
    range
        The range of its result: ``range(*operands' ranges, *constants)``.
    solve
        For each operand that the result determines: ``solve(result, *the other operands,
        *constants)``.
    at_point
        It on numbers, for the engine: ``at_point(a, b, c, constants)``. It is needed only
        where there are constants, or numba cannot compile `compute`.
    handles_missing
        It deals with NaN itself. Otherwise the result is NaN wherever an operand is.
    """

    arity: int
    compute: Callable[..., Any]
    form: Form
    range: Callable[..., Range]
    solve: tuple[Callable[..., Any], ...] = ()
    at_point: Callable[[float, float, float, Any], float] | None = None
    handles_missing: bool = False


_ZERO_OR_ONE = always(Range(0.0, 1.0))
_POSITIVE = Range(TINY, math.inf)
_OPEN_UNIT = Range(TINY, 1 - np.finfo(float).epsneg)


def _rising(
    function: Callable[..., Any],
    inverse: Callable[..., Any],
    domain: Range = WHOLE_LINE,
    least: float = -math.inf,
) -> Operation:
    return Operation(1, function, Form.MONOTONE, increasing(function, domain, least), (inverse,))


def _rising_in_both(function: np.ufunc) -> Operation:
    return Operation(2, function, Form.MONOTONE, increasing(function))


def _comparison(function: np.ufunc) -> Operation:
    return Operation(2, function, Form.LOGICAL, _ZERO_OR_ONE)


def _logit(p: Any) -> Any:
    return np.log(p) - np.log1p(-p)


def _expit(x: Any) -> Any:
    return 1 / (1 + np.exp(-x))


def _between(t: Any, lower: Any, upper: Any) -> Any:
    """Carry the whole line smoothly between two limits, leaving it alone far inside them."""
    inside = np.minimum(np.maximum(t, lower), upper)
    return inside + np.log1p(np.exp(-np.abs(t - lower))) - np.log1p(np.exp(-np.abs(t - upper)))


def _log_slope_between(t: Any, lower: Any, upper: Any) -> Any:
    near_ends = np.logaddexp(lower - t, 0.0) + np.logaddexp(t - upper, 0.0)
    return np.log(-np.expm1(lower - upper)) - near_ends


def _both(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """As in R, one false operand settles it, even if the other is missing."""
    return np.where((a == 0) | (b == 0), 0.0, np.where(np.isnan(a) | np.isnan(b), np.nan, 1.0))


def _either(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.where((abs(a) > 0) | (abs(b) > 0), 1.0, a + b)


def _choose(condition: np.ndarray, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(condition), np.nan, np.where(condition != 0, a, b))


def _look_up(position: np.ndarray, values: tuple[float, ...]) -> np.ndarray:
    return np.take(values, np.nan_to_num(position).astype(int))


OPERATIONS: dict[str, Operation] = {
    "add": Operation(2, np.add, Form.LINEAR, increasing(np.add), (np.subtract, np.subtract)),
    "sub": Operation(
        2, np.subtract, Form.LINEAR, ranges.of_difference, (np.add, lambda result, a: a - result)
    ),
    "mul": Operation(2, np.multiply, Form.PRODUCT, ranges.of_product, (np.divide, np.divide)),
    "div": Operation(
        2, np.divide, Form.QUOTIENT, ranges.of_quotient, (np.multiply, lambda result, a: a / result)
    ),
    "pow": Operation(
        2,
        np.power,
        Form.OTHER,
        ranges.of_power,
        (lambda result, b: result ** (1 / b), lambda result, a: np.log(result) / np.log(a)),
        at_point=lambda a, b, c, constants: a * a if b == 2 else a**b,
    ),
    "standard": Operation(
        1,
        lambda a, centre, scale: (a - centre) / scale,
        Form.LINEAR,
        ranges.of_standardised,
        (lambda result, centre, scale: centre + scale * result,),
    ),
    "log": _rising(np.log, np.exp, _POSITIVE),
    "log1p": _rising(np.log1p, np.expm1, Range(-_OPEN_UNIT.high, math.inf)),
    "exp": _rising(np.exp, np.log, least=TINY),
    "sqrt": _rising(np.sqrt, np.square, Range(0.0, math.inf)),
    "logit": _rising(_logit, _expit, _OPEN_UNIT),
    "expit": _rising(_expit, _logit, least=TINY),
    "abs": Operation(1, np.abs, Form.OTHER, ranges.of_absolute),
    "minimum": _rising_in_both(np.minimum),
    "maximum": _rising_in_both(np.maximum),
    "between": Operation(3, _between, Form.MONOTONE, always(WHOLE_LINE)),
    "log_slope_between": Operation(3, _log_slope_between, Form.OTHER, always(WHOLE_LINE)),
    "lt": _comparison(np.less),
    "le": _comparison(np.less_equal),
    "gt": _comparison(np.greater),
    "ge": _comparison(np.greater_equal),
    "eq": _comparison(np.equal),
    "ne": _comparison(np.not_equal),
    "and": Operation(
        2,
        _both,
        Form.LOGICAL,
        _ZERO_OR_ONE,
        at_point=lambda a, b, c, constants: 1.0 if a != 0 and b != 0 else 0.0,
        handles_missing=True,
    ),
    "or": Operation(
        2,
        _either,
        Form.LOGICAL,
        _ZERO_OR_ONE,
        at_point=lambda a, b, c, constants: 1.0 if a != 0 or b != 0 else 0.0,
        handles_missing=True,
    ),
    "if": Operation(
        3,
        _choose,
        Form.CHOICE,
        ranges.of_choice,
        at_point=lambda condition, a, b, constants: a if condition != 0 else b,
        handles_missing=True,
    ),
    # Whether a category is at a level; a level's position among its values; and the reverse.
    "is": Operation(
        1,
        np.equal,
        Form.LOGICAL,
        _ZERO_OR_ONE,
        at_point=lambda a, b, c, constants: 1.0 if a == constants[0] else 0.0,
    ),
    "code": Operation(
        1, lambda a, values: np.searchsorted(values, a), Form.OTHER, always(WHOLE_LINE)
    ),
    "lookup": Operation(
        1,
        _look_up,
        Form.OTHER,
        always(WHOLE_LINE),
        at_point=lambda a, b, c, constants: constants[1 + int(a)],
    ),
    "piecewise": Operation(
        1, curves.piecewise, Form.OTHER, always(WHOLE_LINE), at_point=curves.piecewise_at
    ),
    "increasing": Operation(
        1, curves.increasing, Form.MONOTONE, always(WHOLE_LINE), at_point=curves.increasing_at
    ),
    "inverse_increasing": Operation(
        1,
        curves.inverse_increasing,
        Form.MONOTONE,
        always(WHOLE_LINE),
        at_point=curves.inverse_increasing_at,
    ),
    "slope_of_increasing": Operation(1, curves.slope_of_increasing, Form.OTHER, always(_POSITIVE)),
}


def packed(constants: tuple[Any, ...]) -> list[float]:
    """List an operation's constants as `at_point` reads them: each table after its length."""
    numbers: list[float] = []
    for constant in constants:
        numbers += [np.size(constant), *np.ravel(constant)] if np.ndim(constant) else [constant]
    return numbers
