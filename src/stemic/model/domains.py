"""Check by interval arithmetic that every value a node can impute suits the terms that read it."""

import math

import numpy as np

from stemic.core.errors import StemicError
from stemic.formula.expressions import Expression, evaluate, is_logical, operands, reads
from stemic.model.design_matrix import Column
from stemic.model.frames import Values
from stemic.model.response import Response

_TINY = 1e-300
_SUPPORTS = {
    "real": (-math.inf, math.inf),
    "positive": (_TINY, math.inf),
    "unit": (_TINY, 1 - 1e-16),
    "count": (0.0, math.inf),
}
_FUNCTIONS = {"log": np.log, "log1p": np.log1p, "sqrt": np.sqrt, "exp": np.exp}
_LOWEST = {"log": _TINY, "log1p": -1 + 1e-16, "sqrt": 0.0}


class _Undefined(Exception):
    """Carries the expression that may be undefined."""


def check_domain(column: Column, node: str, cells: dict[str, Response], values: Values) -> None:
    try:
        for factor in column.factors:
            if factor[0] != "col" and reads(factor) & cells.keys():
                with np.errstate(all="ignore"):
                    _range(factor, cells, values)
    except _Undefined as undefined:
        expression = undefined.args[0]
        name = min(reads(expression) & cells.keys())
        family = cells[name].family
        if expression[0] in ("is", "eq", "ne"):
            fault, remedy = (
                "may have no such level",
                "Give it an Ordinal or Multinomial node, or compare it by < or >",
            )
        elif family.support == "real":
            fault, remedy = "is undefined", "Give it a positive family such as LogNormal or Gamma"
        else:
            fault, remedy = (
                "is undefined",
                "Use a term that is defined there, such as log1p for a count",
            )
        raise StemicError(
            f"The node for {node!r} uses {column.term!r}, but the {family.name} node for {name!r} "
            f"can impute values at which that term {fault}. {remedy}."
        ) from None


def _range(
    expression: Expression, cells: dict[str, Response], values: Values
) -> tuple[float, float]:
    operation = expression[0]
    if not reads(expression) & cells.keys():
        known = evaluate(expression, values)
        return float(np.min(known)), float(np.max(known))
    if operation == "col":
        response = cells[expression[1]]
        return _SUPPORTS.get(response.family.support) or (
            min(response.level_values),
            max(response.level_values),
        )
    parts = [_range(operand, cells, values) for operand in operands(expression)]
    (low, high), (other_low, other_high) = parts[0], parts[-1]
    if operation in ("is", "eq", "ne") and not is_logical(expression[1]):
        responses = [cells[name] for name in reads(expression) & cells.keys()]
        if any(r.continuous or (operation == "is" and not r.level_values) for r in responses):
            raise _Undefined(expression)
    if is_logical(expression):
        return 0.0, 1.0
    if operation in _FUNCTIONS:
        if low < _LOWEST.get(operation, -math.inf):
            raise _Undefined(expression)
        low, high = _FUNCTIONS[operation]([low, high])
        return (max(low, _TINY) if operation == "exp" else low), high
    match operation:
        case "add":
            return low + other_low, high + other_high
        case "sub":
            return low - other_high, high - other_low
        case "standard":
            return (low - expression[2]) / expression[3], (high - expression[2]) / expression[3]
        case "abs":
            return max(low, -high, 0.0), max(-low, high)
        case "piecewise":
            return -math.inf, math.inf
    if operation == "div" and other_low <= 0 <= other_high:
        raise _Undefined(expression)
    if operation == "pow":
        whole = other_low == other_high and other_low % 1 == 0
        if (low < 0 and not whole) or (other_low < 0 and low <= 0 <= high):
            raise _Undefined(expression)
    function = {"mul": np.multiply, "div": np.divide, "pow": np.power}[operation]
    corners = function.outer([low, high, min(max(0.0, low), high)], [other_low, other_high])
    corners = np.nan_to_num(corners, nan=0.0, posinf=math.inf, neginf=-math.inf)
    positive = low > 0 and (other_low > 0 or operation == "pow")
    return max(corners.min(), _TINY) if positive else corners.min(), corners.max()
