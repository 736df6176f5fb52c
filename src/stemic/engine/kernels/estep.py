"""The exact E-step, which replaces the I-step where only Gaussian nodes read missing cells.

Design columns are then affine in the cells, so their means and covariances are all that the
M-step needs. Refits use it because it leaves no Monte Carlo error to average away.
"""

from typing import Any

from stemic.core.compilation import leaf, signed, step
from stemic.engine.kernels.density import copy, enter, run_code
from stemic.engine.kernels.gaussian import condition, linear_slot
from stemic.engine.kernels.linalg import backward
from stemic.engine.kernels.mstep import column_slot


@step
def expect(s: Any, d: Any, plan: Any, i: int) -> None:
    """Put the means in the table's row, and add the covariances to each node's spread."""
    for item in range(plan.moves, plan.unread):
        g = s.groups[s.items[item]]
        enter(s, g)
        condition(s, g, signed(g.gaussians))
        _place(s, g, signed(-1))
        copy(s.row, d.table[i], len(s.row))
        for axis in range(g.linear):
            _place(s, g, signed(axis))
            for k in range(g.gaussians):
                _add_spread(s, d, g, signed(k), i)
        copy(d.table[i], s.row, len(s.row))


@step
def _place(s: Any, g: Any, axis: int) -> None:
    """Move the cells one standard deviation along an axis, or to their mean if it is -1."""
    for c in range(g.linear):
        s.noise[c] = 1.0 * (signed(c) == axis)
    backward(s.factor, s.noise, axis + 1)
    for c in range(g.linear):
        s.row[linear_slot(s, g, c)] = s.mean[c] + s.noise[c]
    run_code(s, g)


@leaf
def _add_spread(s: Any, d: Any, g: Any, k: int, i: int) -> None:
    index = s.items[g.nodes + k]
    node, first, last = s.nodes[index], s.items[g.varying + k], s.items[g.varying + k + 1]
    p, away = signed(node.width), d.gathered
    for one in range(signed(first), signed(last) + 1):  # the varying columns, then the response
        a = signed(s.items[one]) if one < last else p
        away[a] = s.row[column_slot(s, node, a)] - d.table[i, column_slot(s, node, a)]
        for other in range(signed(first), one + 1):
            b = signed(s.items[other]) if other < last else p
            d.spread[d.spread_at[index] + a * (p + 1) + b] += d.weights[i] * away[a] * away[b]
