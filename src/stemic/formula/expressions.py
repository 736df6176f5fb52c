"""Arithmetic on columns, as hashable trees that NumPy evaluates and the engine compiles.

An expression is a tuple: ``("col", name)``, ``("missing", name)``, ``("const", value)``,
``("standard", a, centre, scale)``, ``("is", a, level)``, ``("code", a, levels)``,
``("piecewise", a, breaks, coefficients)``, or an operation followed by its operands.
"""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

Expression = tuple[Any, ...]
ONE: Expression = ("const", 1.0)

COMPARISONS = ("lt", "le", "gt", "ge", "eq", "ne")
_UFUNCS: dict[str, Callable[..., np.ndarray]] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "pow": np.power,
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
    "eq": np.equal,
    "ne": np.not_equal,
    "and": np.logical_and,
    "or": np.logical_or,
    "log": np.log,
    "log1p": np.log1p,
    "exp": np.exp,
    "sqrt": np.sqrt,
    "abs": np.abs,
    "logit": lambda p: np.log(p) - np.log1p(-p),
}


def indicator_key(name: str) -> str:
    """Where values may hold a column's missingness, when its NaN do not tell it."""
    return f"\0missing({name})"


def operands(expression: Expression) -> tuple[Expression, ...]:
    if expression[0] in ("col", "missing", "const"):
        return ()
    return expression[1:] if expression[0] in _UFUNCS else expression[1:2]


@functools.lru_cache(maxsize=65536)
def reads(expression: Expression) -> frozenset[str]:
    """The columns whose values an expression depends on."""
    if expression[0] == "col":
        return frozenset([expression[1]])
    return frozenset().union(*map(reads, operands(expression)))


def inputs(expression: Expression) -> set[Expression]:
    """The columns and indicators at an expression's leaves."""
    if expression[0] in ("col", "missing"):
        return {expression}
    return set().union(*map(inputs, operands(expression)))


def is_logical(expression: Expression) -> bool:
    return expression[0] in (*COMPARISONS, "and", "or", "is", "missing")


def product(factors: list[Expression] | tuple[Expression, ...]) -> Expression:
    return functools.reduce(lambda a, b: ("mul", a, b), factors) if factors else ONE


def evaluate(expression: Expression, values: Mapping[str, np.ndarray]) -> np.ndarray:
    """Compute an expression. It is NaN where a column that it reads is missing."""
    if expression[0] == "col":
        return values[expression[1]]
    with np.errstate(all="ignore"):
        return _evaluate(expression, values)


def _evaluate(expression: Expression, values: Mapping[str, np.ndarray]) -> np.ndarray:
    operation, first, *rest = expression
    if operation == "col":
        return values[first]
    if operation == "missing":
        given = values.get(indicator_key(first))
        return np.isnan(values[first]).astype(float) if given is None else given
    if operation == "const":
        return np.asarray(first, dtype=float)
    inputs = [_evaluate(operand, values) for operand in operands(expression)]
    a = inputs[0]
    match operation:
        case "standard":
            return (a - rest[0]) / rest[1]
        case "piecewise":
            return _piecewise(a, np.array(rest[0]), np.array(rest[1]))
        case "is":
            result = a == rest[0]
        case "code":
            result = np.searchsorted(rest[0], a)
        case _:
            result = _UFUNCS[operation](*inputs)
    if result.dtype == float and operation != "pow":
        return result
    return np.where(np.isnan(a) | np.isnan(inputs[-1]), np.nan, result)


def _piecewise(x: np.ndarray, breaks: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    """Piece i lies below breaks[i], as a polynomial in the distance from the break before."""
    piece = np.searchsorted(breaks, x, side="right")
    distance = x - breaks[np.maximum(piece - 1, 0)]
    result = np.zeros_like(distance)
    for power in coefficients.T:
        result = result * distance + power[piece]
    return result
