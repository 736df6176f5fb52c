"""Gates: the conditions under which columns were asked, and nodes apply."""

import math
from typing import NamedTuple

from stemic.core.errors import StemicError
from stemic.formula.expressions import Expression, is_logical
from stemic.model.design_matrix import Designer
from stemic.model.frames import Schema
from stemic.model.graph import ModelSpec
from stemic.model.specification import NodeSpec, Role


class Gate(NamedTuple):
    is_open: Expression
    otherwise: float  # the column's number behind a closed gate, or NaN if it stays empty


def find_gates(model: ModelSpec, designer: Designer) -> dict[str, Gate]:
    """Return the gate of each node that has one, by the node's name."""
    gates: dict[str, Gate] = {}
    for node in model.nodes:
        conditions = []
        if node.recording.where is not None:
            condition = designer.scalar(node.recording.where.factor)
            is_test = is_logical(condition)
            conditions.append(condition if is_test else ("ne", condition, ("const", 0.0)))
        if node.is_missingness and node.column in gates:  # what was not asked is not missing
            conditions.append(gates[node.column].is_open)
        if conditions:
            is_open = ("and", *conditions) if conditions[1:] else conditions[0]
            gates[node.name] = Gate(is_open, _number_of_otherwise(node, designer.schema))
    return gates


def add_levels_of_otherwise(model: ModelSpec, schema: Schema) -> None:
    """Let a category take its `otherwise`, though no row may record it."""
    for node in model.with_role(Role.VALUES):
        levels = schema.levels[node.column]
        otherwise = node.recording.otherwise
        if levels is not None and otherwise is not None and otherwise not in levels:
            levels.append(otherwise)


def _number_of_otherwise(node: NodeSpec, schema: Schema) -> float:
    otherwise = node.recording.otherwise
    if otherwise is None:
        return math.nan
    if (levels := schema.levels[node.column]) is not None:
        return float(levels.index(otherwise))
    if isinstance(otherwise, str):
        raise StemicError(
            f"Column {node.column!r} holds numbers, and otherwise={otherwise!r} is text. Give a "
            "number, or make the column a category."
        )
    return float(otherwise)
