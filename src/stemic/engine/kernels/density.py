"""The complete-data log-density of the current row. Throughout, `s` is a State and `g` a group."""

import math
from typing import Any

import numpy as np

from stemic.core.compilation import leaf, signed, step
from stemic.engine import program as op
from stemic.engine.kernels.lowlevel import call_family
from stemic.engine.program import AFFINE, MUL
from stemic.families.special import HALF_LOG_2PI


@step
def _apply(instruction: Any, a: float, b: float, constants: np.ndarray) -> float:
    code = instruction.operation
    if code == op.IS:
        return 1.0 * (a == instruction.p)
    if code == op.EXP:
        return math.exp(a)
    if code == op.POW:
        return a * a if b == 2 else a**b
    if code == op.LOOKUP:
        return constants[instruction.table + int(a)]
    if code == op.PIECEWISE:
        breaks, piece = instruction.table, 0
        while piece + 1 < instruction.pieces and constants[breaks + piece] <= a:
            piece += 1
        distance, total = a - constants[breaks + max(piece - 1, 0)], 0.0
        start = signed(breaks) + instruction.pieces - 1 + piece * instruction.order
        for i in range(start, start + instruction.order):
            total = total * distance + constants[i]
        return total
    if code <= op.DIV:
        return a + b if code == op.ADD else a - b if code == op.SUB else a / b
    if code <= op.OR:
        tests = (a < b, a <= b, a > b, a >= b, a == b, a != b, a != 0 and b != 0, a != 0 or b != 0)
        return 1.0 * (tests[code - op.LT])
    if code == op.LOG:
        return math.log(a)
    if code == op.LOG1P:
        return math.log1p(a)
    if code == op.SQRT:
        return math.sqrt(a)
    return abs(a) if code == op.ABS else 1 / (1 + math.exp(-a))


@leaf
def run_code(s: Any, g: Any) -> None:
    """Recompute the slots that depend on a group's cells."""
    row = s.row
    for i in range(g.code, g.code_end):
        instruction = s.code[s.items[i]]
        a, b = row[instruction.a], row[instruction.b]
        if instruction.operation == AFFINE:
            row[instruction.target] = instruction.p + instruction.q * a
        elif instruction.operation == MUL:
            row[instruction.target] = a * b
        else:
            row[instruction.target] = _apply(instruction, a, b, s.constants)


@step
def load_parameters(s: Any) -> None:
    """Spread theta's extra parameters to where densities read them."""
    s.held[0] = -1
    for k in range(len(s.nodes)):
        node = s.nodes[k]
        for i in range(node.extras):
            s.u[node.place + node.etas + i] = s.theta[node.first + node.etas * node.width + i]
        if node.gaussian:
            s.precision[k] = math.exp(-2 * s.u[node.place + 1])


@leaf
def copy(source: np.ndarray, target: np.ndarray, n: int) -> None:
    for i in range(n):
        target[i] = source[i]


@step
def enter(s: Any, g: Any) -> None:
    """Compute the part of each linear predictor that the group's cells do not change."""
    row, theta, slots, items = s.row, s.theta, s.slots, s.items
    for k in range(g.size):
        node = s.nodes[items[g.nodes + k]]
        for eta in range(node.etas):
            first, total = node.first + eta * node.width, 0.0
            for j in range(node.width):
                total += theta[first + j] * row[slots[node.design + j]]
            for i in range(items[g.varying + k], items[g.varying + k + 1]):
                total -= theta[first + items[i]] * row[slots[node.design + items[i]]]
            s.base[node.place + eta] = total


@leaf
def predictor(s: Any, g: Any, k: int, node: Any, eta: int) -> float:
    """Return one linear predictor of the group's k-th node."""
    row, theta, slots, items = s.row, s.theta, s.slots, s.items
    first, total = node.first + eta * node.width, s.base[node.place + eta]
    for i in range(items[g.varying + k], items[g.varying + k + 1]):
        total += theta[first + items[i]] * row[slots[node.design + items[i]]]
    return total


@step
def log_density(s: Any, g: Any, first: int) -> float:
    """Sum the log-densities of the group's nodes from position `first`, on the cells' scales."""
    run_code(s, g)
    row, u, total = s.row, s.u, 0.0
    for k in range(first, signed(g.size)):
        index = s.items[g.nodes + k]
        node = s.nodes[index]
        if node.gaussian:
            residual = row[node.response] - predictor(s, g, k, node, 0)
            total -= 0.5 * residual**2 * s.precision[index] + u[node.place + 1] + HALF_LOG_2PI
        else:
            for eta in range(node.etas):
                u[node.place + eta] = predictor(s, g, k, node, eta)
            total += node_value(s, index, row[node.response], row[node.event]) + row[node.jacobian]
    return total if total < math.inf else -math.inf  # NaN too means an impossible value


@leaf
def node_value(s: Any, index: int, y: float, event: float) -> float:
    node = s.nodes[index]
    size = node.etas + node.extras
    return call_family(s.addresses[index], y, event, s.u, node.place, size, 0, s.derivatives)


@leaf
def node_derivatives(s: Any, index: int, y: float, event: float) -> float:
    """Return a node's log-density, with its gradient and Hessian in `u` left in `derivatives`."""
    node, out = s.nodes[index], s.derivatives
    if node.gaussian:
        precision, residual = s.precision[index], y - s.u[node.place]
        square = residual * residual * precision
        out[0], out[1] = residual * precision, square - 1
        out[2], out[3], out[4], out[5] = -precision, -2 * out[0], -2 * out[0], -2 * square
        return -0.5 * square - s.u[node.place + 1] - HALF_LOG_2PI
    if node.analytic:
        size = node.etas + node.extras
        return call_family(s.addresses[index], y, event, s.u, node.place, size, 2, out)
    return _differences(s, signed(index), y, event)


@step
def _differences(s: Any, index: int, y: float, event: float) -> float:
    node, out = s.nodes[index], s.derivatives
    n, u = signed(node.etas + node.extras), s.u[node.place :]
    centre = node_value(s, index, y, event)
    for i in range(n):
        ui, hi = u[i], node.step * (node.unit if i == 0 else 1.0)
        for j in range(i, -1, -1):
            uj, hj = u[j], node.step * (node.unit if j == 0 else 1.0)
            u[i], u[j] = ui + hi, uj + hj
            above = node_value(s, index, y, event)
            u[i], u[j] = ui - hi, uj - hj
            below = node_value(s, index, y, event)
            u[i], u[j] = ui, uj
            bend = above - 2 * centre + below
            if i == j:
                out[i], out[n + i * n + i] = (above - below) / (2 * hi), bend / hi**2
            else:
                bend -= out[n + i * n + i] * hi**2 + out[n + j * n + j] * hj**2
                out[n + i * n + j] = out[n + j * n + i] = bend / (2 * hi * hj)
    return centre


@leaf
def cell_at(s: Any, g: Any, position: int) -> Any:
    return s.cells[s.items[g.cells + position]]
