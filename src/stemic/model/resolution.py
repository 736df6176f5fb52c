"""Rewrite what nodes read, columns, in terms of what the engine draws, variables."""

import functools
import math
from typing import NamedTuple

from stemic.formula.expressions import (
    ONE,
    ZERO,
    Expression,
    constant,
    hidden_name,
    map_operands,
    reads,
    substitute,
)
from stemic.model.blocks import Block
from stemic.model.dataset import Dataset
from stemic.model.frames import Values
from stemic.model.layout import Layout
from stemic.model.variables import zero_name


class _Case(NamedTuple):
    condition: Expression
    value: float


class Resolver:
    """In a resolved expression, a modelled column's name stands for its amount.

    An expression is split into its cases, as in ``if(zero, f(0), f(amount))``, and not the column,
    as in ``f(if(zero, 0, amount))``. Given the case, it then stays as linear in the amount as it
    was in the column.
    """

    def __init__(self, layout: Layout, data: Dataset) -> None:
        self.columns: Values = {}  # the working columns that resolved expressions read
        self._formulas: dict[Expression, Expression] = {}
        for name, formula in layout.derived.items():
            if name in data.missing:
                self._formulas["col", name] = self._unless_recorded(name, formula, data)
        self._blocks = {
            block.node.column: block
            for block in layout.parameters.blocks
            if not block.node.is_missingness and block.node.recording.has_masses
        }
        self.resolve = functools.cache(self._resolve)

    def _unless_recorded(self, name: str, formula: Expression, data: Dataset) -> Expression:
        in_parts = substitute(formula, self._formulas)
        if data.missing[name].all():
            return in_parts
        to_compute = hidden_name("to compute", name)
        self.columns[to_compute] = data.missing[name].astype(float)
        return ("if", ("col", to_compute), in_parts, ("col", name))

    def _resolve(self, expression: Expression) -> Expression:
        if not reads(expression) & {*self._blocks, *(name for _, name in self._formulas)}:
            return expression
        if expression[0] == "mul":  # so that a product of columns has no more cases than they have
            return map_operands(self.resolve, expression)
        expanded = substitute(expression, self._formulas)
        return self._split(expanded, sorted(reads(expanded) & self._blocks.keys()))

    def _split(self, expression: Expression, names: list[str]) -> Expression:
        if not names:
            return expression
        block = self._blocks[names[0]]
        cases = self._cases(block)
        result = self._split(substitute(expression, _as_amount(block, cases)), names[1:])
        for condition, value in reversed(cases):
            at_mass = substitute(expression, {block.response.column: constant(value)})
            result = ("if", condition, self._split(at_mass, names[1:]), result)
        return result

    def _cases(self, block: Block) -> list[_Case]:
        """The conditions under which a column is a constant, in order of precedence."""
        cases = []
        gate = block.response.gate
        # A column with no `otherwise` is read only behind its own gate.
        if gate is not None and not math.isnan(gate.otherwise):
            cases.append(_Case(("sub", ONE, self.resolve(gate.is_open)), gate.otherwise))
        if block.zero is not None:
            cases.append(_Case(("col", zero_name(block.node.column)), 0.0))
        return cases


def _as_amount(block: Block, cases: list[_Case]) -> dict[Expression, Expression]:
    """What to replace in an expression, where its column is the amount."""
    column = block.response.column
    limits = block.node.recording.clipped
    clipped = column
    for operation, limit in (("maximum", limits.lower), ("minimum", limits.upper)):
        if limit is not None:
            operand = ("col", limit) if isinstance(limit, str) else constant(limit)
            clipped = (operation, clipped, operand)
    replacements = {column: clipped}
    if block.response.continuous:
        for mass in {case.value for case in cases} - set(limits):  # which a density never hits
            replacements["eq", column, constant(mass)] = ZERO
            replacements["ne", column, constant(mass)] = ONE
        if block.response.range.low > 0:
            replacements["gt", column, ZERO] = ONE
            replacements["le", column, ZERO] = ZERO
    return replacements
