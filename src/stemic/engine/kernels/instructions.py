"""Keep a row's slots up to date when its cells change."""

from stemic.core.compilation import leaf, unsigned
from stemic.engine.kernels.state import State
from stemic.engine.operations import call_operation
from stemic.engine.program import AFFINE, PRODUCT, Group


@leaf
def run_code(state: State, group: Group) -> None:
    """Recompute the slots that depend on a group's cells."""
    for item in range(group.code, group.code_end):
        execute(state, state.plan.items[item])


@leaf
def execute(state: State, number: int) -> None:
    """Carry out one of the program's instructions."""
    row = state.row
    instruction = state.program.code[unsigned(number)]
    a = row[instruction.a]
    b = row[instruction.b]
    if instruction.kind == AFFINE:
        result = instruction.p + instruction.q * a
    elif instruction.kind == PRODUCT:
        result = a * b
    else:
        address = state.operations[instruction.operation]
        operands = (a, b, row[instruction.c])
        result = call_operation(address, operands, state.program.constants, instruction.constants)
    row[instruction.target] = result
