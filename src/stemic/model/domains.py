"""Check by interval arithmetic that every value a node can impute suits the terms that read it."""

import dataclasses
import math
from collections.abc import Callable, Mapping

import numpy as np

from stemic.core.errors import StemicError
from stemic.formula.expressions import Expression, constants, evaluate, is_logical, operands, reads
from stemic.formula.operations import OPERATIONS
from stemic.formula.ranges import TINY, WHOLE_LINE, Range, Undefined
from stemic.model.design_matrix import DesignColumn
from stemic.model.frames import Values
from stemic.model.response import Response

_LEVEL_TESTS = ("is", "eq", "ne")
_FAR_FROM_ZERO = 5  # standard deviations, which one normal value in three million falls short of


class _UndefinedIn(Exception):
    """Carries the expression that may be undefined."""


def check_domain(
    column: DesignColumn,
    node: str,
    cells: Mapping[str, Response],
    values: Values,
    resolve: Callable[[Expression], Expression] = lambda expression: expression,
) -> None:
    for factor in map(resolve, column.factors):
        if factor[0] == "col" or not reads(factor) & cells.keys():
            continue
        try:
            with np.errstate(all="ignore"):
                _range(factor, cells, values)
        except _UndefinedIn as undefined:
            raise _refusal(undefined.args[0], column, node, cells) from None


def _refusal(
    expression: Expression, column: DesignColumn, node: str, cells: Mapping[str, Response]
) -> StemicError:
    blamed = expression[2] if expression[0] == "div" else expression
    names = reads(blamed) & cells.keys() or reads(expression) & cells.keys()
    # Working columns sort first.
    name = max(names, key=lambda name: (cells[name].range.low < 0, name))
    family = cells[name].family
    fault = "is undefined"
    if expression[0] in _LEVEL_TESTS:
        fault = "may have no such level"
        remedy = "Give it an Ordinal or Multinomial node, or compare it by < or >"
    elif family.support == "real":
        remedy = "Give it a positive family such as LogNormal or Gamma, or bounds="
    else:
        remedy = "Use a term that is defined there, such as log1p for a column with zeros"
    return StemicError(
        f"The node for {node!r} uses {column.term!r}, but the {family.name} node for {name!r} "
        f"can impute values at which that term {fault}. {remedy}."
    )


def _range(expression: Expression, cells: Mapping[str, Response], values: Values) -> Range:
    if not reads(expression) & cells.keys():
        known = np.atleast_1d(evaluate(expression, values))
        known = known[~np.isnan(known)]
        return Range(float(known.min(initial=math.inf)), float(known.max(initial=-math.inf)))
    if any(cell.continuous and expression == cell.link != cell.column for cell in cells.values()):
        return WHOLE_LINE  # it is drawn on this scale, though its ends may round to the support's
    if expression[0] == "col":
        return cells[expression[1]].range
    parts = [_range(operand, cells, values) for operand in operands(expression)]
    if expression[0] == "div":
        parts[1] = _range(expression[2], _as_divisors(cells), values)
    is_undefined_at_a_mass = expression[0] == "if" and any(
        case[0] == "const" and not math.isfinite(case[1]) for case in operands(expression)
    )
    if is_undefined_at_a_mass or _tests_for_a_value_never_drawn(expression, cells):
        raise _UndefinedIn(expression)
    try:
        return OPERATIONS[expression[0]].range(*parts, *constants(expression))
    except Undefined:
        raise _UndefinedIn(expression) from None


def _as_divisors(cells: Mapping[str, Response]) -> dict[str, Response]:
    """A column far above 0, as a height is, may divide even under a family of the whole line."""
    return {
        name: dataclasses.replace(response, range=Range(TINY, response.range.high))
        if response.range.low < 0 and response.centre > _FAR_FROM_ZERO * response.scale
        else response
        for name, response in cells.items()
    }


def _tests_for_a_value_never_drawn(expression: Expression, cells: Mapping[str, Response]) -> bool:
    if expression[0] not in _LEVEL_TESTS:
        return False
    tested = expression[1]
    if is_logical(tested) or (tested[0] in ("minimum", "maximum") and expression[0] != "is"):
        return False  # a clipped column has a mass on its limit
    responses = [cells[name] for name in reads(expression) & cells.keys()]
    if expression[0] == "is":
        return not all(response.level_values for response in responses)
    return any(response.continuous for response in responses)
