"""Expressions to slots of a table and instructions that keep them up to date."""

import functools
from typing import NamedTuple

import numpy as np

from stemic.engine.program import INSTRUCTION, OPERATIONS, ZERO_SLOT
from stemic.engine.structure import bits, mask_of
from stemic.formula.expressions import ONE, Expression, evaluate, operands, reads
from stemic.model.frames import Values
from stemic.model.response import Response

_MONOTONE = ("log", "log1p", "exp", "sqrt", "logit")


class Shape(NamedTuple):
    """How an expression depends on the cells, as bit masks."""

    reads: int
    pairs: frozenset[tuple[int, int]]  # cells with a second derivative between them
    folded: int  # cells in which it may not be monotone and smooth


class Compiler:
    """Gives each distinct expression one slot.

    `cells` are the responses of the incomplete columns. `filled` is `values` with some possible
    value in each missing cell.
    """

    def __init__(
        self, cells: dict[str, Response], values: Values, filled: Values, rows: int
    ) -> None:
        self.cells, self.values, self.filled, self.rows = cells, values, filled, rows
        self.numbers = {name: number for number, name in enumerate(cells)}
        self.slots: dict[Expression, int] = {}
        self.data: list[np.ndarray] = []
        self.depends: list[int] = []
        self.instructions: list[tuple[float, ...]] = []
        self.constants: list[float] = []
        self.shape = functools.cache(self._shape)
        self.slot(("const", 0.0))
        self.slot(ONE)

    def mask(self, expression: Expression) -> int:
        return mask_of(self.numbers[name] for name in reads(expression) if name in self.numbers)

    def slot(self, expression: Expression) -> int:
        if expression not in self.slots:
            mask = self.mask(expression)
            data, instruction = (
                self._define(expression) if mask else (evaluate(expression, self.values), None)
            )
            self.slots[expression] = len(self.data)
            if instruction is not None:
                self.instructions.append((instruction[0], len(self.data), *instruction[1:]))
            self.data.append(data)
            self.depends.append(mask)
        return self.slots[expression]

    def table(self) -> np.ndarray:
        table = np.empty((self.rows, len(self.data)))
        columns = [np.broadcast_to(column, self.rows) for column in self.data]
        for start in range(0, self.rows, 2048):  # in blocks that stay in the cache
            rows = slice(start, start + 2048)
            table[rows] = np.array([column[rows] for column in columns]).T
        return table

    def code(self) -> np.ndarray:
        return np.array(self.instructions, dtype=INSTRUCTION)

    def _response(self, expression: Expression) -> Response | None:
        names = reads(expression)
        return self.cells.get(next(iter(names))) if len(names) == 1 else None

    def _define(self, expression: Expression) -> tuple[np.ndarray, tuple[float, ...] | None]:
        """Return a changing expression's present values, and the instruction that updates them."""
        response = self._response(expression)
        if response is not None and expression in (response.cell, response.link, response.column):
            # From the column itself, so that observed values stay exact.
            return evaluate(expression, self.filled), self._from_cell(expression, response)
        operation, inputs = expression[0], [self.slot(operand) for operand in operands(expression)]
        rest = expression[1 + len(inputs) :]
        local = (operation, *(("col", str(slot)) for slot in inputs), *rest)
        data = evaluate(local, {str(slot): self.data[slot] for slot in inputs})
        match operation:
            case "standard":
                return data, self._instruction(
                    "affine", inputs[0], p=-rest[0] / rest[1], q=1 / rest[1]
                )
            case "is":
                return data, self._instruction("is", inputs[0], p=rest[0])
            case "piecewise":
                table = [*rest[0], *np.ravel(rest[1])]
                return data, self._instruction(
                    operation, inputs[0], table=table, shape=np.shape(rest[1])
                )
        return data, self._instruction(operation, inputs[0], inputs[-1])

    def _from_cell(self, expression: Expression, response: Response) -> tuple[float, ...] | None:
        if expression == response.cell:
            return None
        if not response.continuous:
            return self._instruction(
                "lookup", self.slot(response.cell), table=list(response.level_values)
            )
        if expression == response.link:
            return self._instruction(
                "affine", self.slot(response.cell), p=response.centre, q=response.scale
            )
        return self._instruction(
            "exp" if response.link[0] == "log" else "expit", self.slot(response.link)
        )

    def _instruction(
        self,
        operation: str,
        a: int,
        b: int = ZERO_SLOT,
        *,
        p: float = 0.0,
        q: float = 0.0,
        table: list[float] | None = None,
        shape: tuple[int, ...] = (0, 0),
    ) -> tuple[float, ...]:
        start = len(self.constants)
        self.constants += table or []
        return (OPERATIONS.index(operation), a, b, start, *shape, p, q)

    def _shape(self, expression: Expression) -> Shape:
        mask, response = self.mask(expression), self._response(expression)
        if not mask or (response is not None and expression in (response.cell, response.link)):
            return Shape(mask, frozenset(), 0)
        operation, parts = expression[0], [self.shape(operand) for operand in operands(expression)]
        pairs = frozenset().union(*(part.pairs for part in parts))
        folded = functools.reduce(int.__or__, (part.folded for part in parts), 0)
        if operation in ("standard", "add", "sub") or (operation == "div" and not parts[1].reads):
            return Shape(
                mask, pairs, folded | (parts[0].reads & parts[-1].reads if parts[1:] else 0)
            )
        a, b = (parts[0].reads, parts[1].reads) if operation == "mul" else (mask, mask)
        pairs |= {pair for i in bits(a) for j in bits(b) for pair in ((i, j), (j, i))}
        return Shape(mask, pairs, folded if operation in ("col", *_MONOTONE) else folded | (a & b))
