"""Arithmetic on columns, as hashable trees that NumPy evaluates and the engine compiles.

An expression is a tuple. A leaf is ``("col", name)``, ``("missing", name)`` or
``("const", value)``. Any other is the name of one of the OPERATIONS, its operands, and then its
constants, as in ``("standard", ("col", "x"), centre, scale)``.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from stemic.formula.operations import OPERATIONS, Form

Expression = tuple[Any, ...]
ZERO: Expression = ("const", 0.0)
ONE: Expression = ("const", 1.0)
COMPARISONS = ("lt", "le", "gt", "ge", "eq", "ne")


def constant(value: float) -> Expression:
    return ("const", float(value))


def hidden_name(purpose: str, name: str) -> str:
    """Name a working column that belongs with a user's column, and can clash with none."""
    return f"\0{purpose}\0{name}"


def indicator_key(name: str) -> str:
    """Where values may hold a column's missingness, when its NaN do not tell it."""
    return hidden_name("missing", name)


def effect_name(node: str, number: int = 0) -> str:
    """Name the working column of a node's random effect. random() reads the one numbered 0."""
    return hidden_name(f"effect {number}", node)


def operands(expression: Expression) -> tuple[Expression, ...]:
    operation = OPERATIONS.get(expression[0])
    return () if operation is None else expression[1 : 1 + operation.arity]


def constants(expression: Expression) -> tuple[Any, ...]:
    return expression[1 + len(operands(expression)) :]


def map_operands(function: Callable[[Expression], Expression], of: Expression) -> Expression:
    return (of[0], *map(function, operands(of)), *constants(of))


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
    operation = OPERATIONS.get(expression[0])
    return expression[0] == "missing" if operation is None else operation.form is Form.LOGICAL


def total(terms: Sequence[Expression]) -> Expression:
    return functools.reduce(lambda a, b: ("add", a, b), terms) if terms else ZERO


def product(factors: Sequence[Expression]) -> Expression:
    return functools.reduce(lambda a, b: ("mul", a, b), factors) if factors else ONE


def substitute(expression: Expression, replacements: Mapping[Expression, Expression]) -> Expression:
    """Replace parts of an expression, and work out whatever has then become constant."""
    if expression in replacements:
        return replacements[expression]
    if not operands(expression):
        return expression
    result = map_operands(lambda operand: substitute(operand, replacements), expression)
    if result[0] == "if" and result[1][0] == "const":
        return result[2] if result[1][1] else result[3]
    if all(operand[0] == "const" for operand in operands(result)):
        return constant(float(evaluate(result, {})))
    return result


def evaluate(expression: Expression, values: Mapping[str, np.ndarray]) -> np.ndarray:
    """Compute an expression. It is NaN where a missing value leaves it unknown."""
    match expression:
        case ("col", name):
            return values[name]
        case ("missing", name):
            given = values.get(indicator_key(name))
            return np.isnan(values[name]).astype(float) if given is None else given
        case ("const", value):
            return np.asarray(value, dtype=float)
    return apply(expression, [evaluate(operand, values) for operand in operands(expression)])


def apply(expression: Expression, arguments: Sequence[np.ndarray]) -> np.ndarray:
    """Carry out an expression's outermost operation, given the values of its operands."""
    operation = OPERATIONS[expression[0]]
    with np.errstate(all="ignore"):
        result = operation.compute(*arguments, *constants(expression))
    # Arithmetic passes NaN on by itself.
    if operation.handles_missing or operation.form not in (Form.LOGICAL, Form.OTHER):
        return result
    return np.where(np.isnan(arguments[0]) | np.isnan(arguments[-1]), np.nan, result)


def solve(
    expression: Expression, name: str, result: np.ndarray, values: Mapping[str, np.ndarray]
) -> np.ndarray | None:
    """Find a column's values from an expression's result, or None if it does not allow that.

    An even power gives its positive root.
    """
    if expression == ("col", name):
        return result
    parts = operands(expression)
    holders = [i for i, operand in enumerate(parts) if name in reads(operand)]
    if len(holders) != 1 or holders[0] >= len(OPERATIONS[expression[0]].solve):
        return None
    (holder,) = holders
    others = [evaluate(operand, values) for i, operand in enumerate(parts) if i != holder]
    with np.errstate(all="ignore"):
        inner = OPERATIONS[expression[0]].solve[holder](result, *others, *constants(expression))
    return solve(parts[holder], name, inner, values)
