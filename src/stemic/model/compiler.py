"""Expressions to slots of a table, and instructions that keep those up to date."""

import functools
from typing import NamedTuple

import numpy as np

from stemic.engine.program import AFFINE, INSTRUCTION, PRODUCT, TABULATED, ZERO_SLOT, Instruction
from stemic.engine.structure import bits, union
from stemic.formula.expressions import (
    ONE,
    ZERO,
    Expression,
    apply,
    constants,
    evaluate,
    operands,
    reads,
)
from stemic.formula.operations import OPERATIONS, Form, packed
from stemic.model.frames import Values
from stemic.model.variables import Variable

_ROWS_PER_BLOCK = 5000  # evaluated and transposed at a time, which stay in the processor's cache


class Dependence(NamedTuple):
    """How an expression depends on the cells, as bit masks."""

    reads: int
    pairs: frozenset[tuple[int, int]] = frozenset()  # cells with a second derivative between them
    non_monotone: int = 0  # cells in which it may not be monotone and smooth


class Compiler:
    """Gives each distinct expression one slot.

    `cells` are the variables with missing values. `values` has some possible value in each.
    """

    def __init__(self, cells: list[Variable], values: Values, rows: int) -> None:
        self._values = values
        self._rows = rows
        self._masks = {cell.name: 1 << number for number, cell in enumerate(cells)}
        # How the engine gets an expression from its cell. Its first value comes from the column
        # itself, so that recorded values stay exact.
        self._definitions: dict[Expression, Expression | None] = {}
        self._linear: set[Expression] = set()
        for cell in cells:
            self._define_from_cell(cell)
        self._slots: dict[Expression, int] = {}
        # [slot]: its expression, and its operands' slots unless it is evaluated from the columns.
        self._recipes: list[tuple[Expression, list[int] | None]] = []
        self._instructions: list[Instruction] = []
        self._constants: list[float] = []
        self.depends: list[int] = []  # [slot]: its cells
        self.operations: list[str] = []  # those that instructions call
        self.shape = functools.cache(self._shape)
        self.slot(ZERO)
        self.slot(ONE)

    def _define_from_cell(self, cell: Variable) -> None:
        response = cell.response
        if response.continuous:
            link = response.link
            self._definitions[response.column] = response.transformation.inverse(link)
            inverse_scaling = -response.centre / response.scale, 1 / response.scale
            self._definitions[link] = ("standard", response.cell, *inverse_scaling)
        elif response.labels:
            self._definitions[response.column] = ("lookup", response.cell, response.level_values)
        self._definitions[response.cell] = cell.restriction
        # A restriction bends a cell only in rows where its node is not Gaussian anyway.
        self._linear |= {response.cell, response.link}
        if cell.restriction is not None:
            self._masks[cell.unrestricted] = self._masks[cell.name]
            self._masks[cell.name] = self.mask(cell.restriction)

    def mask(self, expression: Expression) -> int:
        """The cells that an expression depends on."""
        return union(self._masks.get(name, 0) for name in reads(expression))

    def slot(self, expression: Expression) -> int:
        if expression in self._slots:
            return self._slots[expression]
        mask = self.mask(expression)
        is_leaf = not mask or not operands(expression)
        definition = self._definitions.get(expression, None if is_leaf else expression)
        inputs = [] if definition is None else [self.slot(part) for part in operands(definition)]
        self._recipes.append((expression, inputs if definition is expression else None))
        slot = self._slots[expression] = len(self.depends)
        self.depends.append(mask)
        if definition is not None:
            self._instructions.append(self._instruction(definition, slot, inputs))
        return slot

    def _instruction(self, definition: Expression, target: int, inputs: list[int]) -> Instruction:
        a, b, c = [*inputs, ZERO_SLOT, ZERO_SLOT][:3]
        match definition:
            case ("standard", _, centre, scale):
                return Instruction(kind=AFFINE, target=target, a=a, p=-centre / scale, q=1 / scale)
            case ("mul", *_):
                return Instruction(kind=PRODUCT, target=target, a=a, b=b)
        if definition[0] not in self.operations:
            self.operations.append(definition[0])
        first_constant = len(self._constants)
        self._constants += packed(constants(definition))
        return Instruction(
            kind=TABULATED,
            target=target,
            a=a,
            b=b,
            c=c,
            operation=self.operations.index(definition[0]),
            constants=first_constant,
        )

    def table(self) -> np.ndarray:
        """Evaluate every slot, a block of rows at a time so that only the table takes memory."""
        table = np.empty((self._rows, len(self._recipes)))
        for start in range(0, self._rows, _ROWS_PER_BLOCK):
            rows = slice(start, start + _ROWS_PER_BLOCK)
            values = {name: column[rows] for name, column in self._values.items()}
            block = np.empty(table[rows].shape[::-1])
            for slot, (expression, inputs) in enumerate(self._recipes):
                if inputs is None:
                    block[slot] = evaluate(expression, values)
                else:
                    block[slot] = apply(expression, [block[each] for each in inputs])
            # What is not finite belongs to a node that does not count there, or will be recomputed.
            block[~np.isfinite(block)] = 0.0
            table[rows] = block.T
        return table

    def code(self) -> np.ndarray:
        return np.array(self._instructions, dtype=INSTRUCTION)

    def constants(self) -> np.ndarray:
        return np.array(self._constants, dtype=float)

    def _shape(self, expression: Expression) -> Dependence:
        mask = self.mask(expression)
        if not mask or expression in self._linear:
            return Dependence(mask)
        definition = self._definitions.get(expression, expression)
        if definition is None or not operands(definition):
            return Dependence(mask)
        parts = [self.shape(operand) for operand in operands(definition)]
        pairs = frozenset().union(*(part.pairs for part in parts))
        non_monotone = union(part.non_monotone for part in parts)
        first = parts[0].reads
        second = parts[1].reads if parts[1:] else 0
        match OPERATIONS[definition[0]].form:
            case Form.LINEAR:  # a sum of two monotone terms need not be monotone
                return Dependence(mask, pairs, non_monotone | (first & second))
            case Form.QUOTIENT if not second:
                return Dependence(mask, pairs, non_monotone)
            case Form.PRODUCT:
                shared = first & second
                return Dependence(mask, pairs | _between(first, second), non_monotone | shared)
            case Form.CHOICE:
                return Dependence(mask, pairs | _between(first, mask), non_monotone | first)
            case Form.MONOTONE:
                return Dependence(mask, pairs | _between(mask, mask), non_monotone)
        return Dependence(mask, pairs | _between(mask, mask), non_monotone | mask)


def _between(some: int, others: int) -> set[tuple[int, int]]:
    return {pair for i in bits(some) for j in bits(others) for pair in ((i, j), (j, i))}
