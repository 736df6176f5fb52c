"""Keep a row's slots up to date when its cells change."""

import math

import numpy as np

from stemic.core.compilation import leaf, on_demand, signed, step
from stemic.engine import program as op
from stemic.engine.kernels.state import State
from stemic.engine.program import AFFINE, MUL, Group, Instruction


@leaf
def run_code(state: State, group: Group) -> None:
    """Recompute the slots that depend on a group's cells."""
    row = state.row
    for item in range(group.code, group.code_end):
        instruction = state.program.code[state.plan.items[item]]
        a = row[instruction.a]
        b = row[instruction.b]
        if instruction.operation == AFFINE:
            result = instruction.p + instruction.q * a
        elif instruction.operation == MUL:
            result = a * b
        else:
            result = _apply(state, instruction, a, b)
        row[instruction.target] = result


@on_demand
def _apply(state: State, instruction: Instruction, a: float, b: float) -> float:
    operation = instruction.operation
    if operation == op.IS:
        return 1.0 * (a == instruction.p)
    if operation == op.EXP:
        return math.exp(a)
    if operation == op.POW:
        return a * a if b == 2 else a**b
    if operation == op.LOOKUP:
        return state.program.constants[instruction.table + int(a)]
    if operation == op.PIECEWISE:
        return _piecewise(state.program.constants, instruction, a)
    if operation == op.ADD:
        return a + b
    if operation == op.SUB:
        return a - b
    if operation == op.DIV:
        return a / b
    if operation == op.LOG:
        return math.log(a)
    if operation == op.LOG1P:
        return math.log1p(a)
    if operation == op.SQRT:
        return math.sqrt(a)
    if operation == op.ABS:
        return abs(a)
    if operation == op.EXPIT:
        return 1 / (1 + math.exp(-a))
    return 1.0 * _holds(operation, a, b)


@step
def _holds(operation: int, a: float, b: float) -> bool:
    if operation == op.LT:
        return a < b
    if operation == op.LE:
        return a <= b
    if operation == op.GT:
        return a > b
    if operation == op.GE:
        return a >= b
    if operation == op.EQ:
        return a == b
    if operation == op.NE:
        return a != b
    if operation == op.AND:
        return a != 0 and b != 0
    return a != 0 or b != 0


@on_demand
def _piecewise(constants: np.ndarray, instruction: Instruction, x: float) -> float:
    """Evaluate a spline, whose table holds the breaks and then each piece's coefficients."""
    breaks = signed(instruction.table)
    piece = 0
    while piece + 1 < instruction.pieces and constants[breaks + piece] <= x:
        piece += 1
    distance = x - constants[breaks + max(piece - 1, 0)]
    start = breaks + instruction.pieces - 1 + piece * instruction.order
    total = 0.0
    for i in range(start, start + instruction.order):
        total = total * distance + constants[i]
    return total
