"""The exact E-step, which replaces the I-step where only least-squares nodes read missing cells.

Design columns are then affine in the cells, so their means and covariances are all that the
M-step needs. Refits use it because it leaves no Monte Carlo error to average away.
"""

from stemic.core.compilation import leaf, on_demand, signed, step
from stemic.engine.kernels.density import changing_items, enter, index_at
from stemic.engine.kernels.gaussian import condition, set_linear
from stemic.engine.kernels.instructions import run_code
from stemic.engine.kernels.least_squares import column_slot, design_width
from stemic.engine.kernels.linalg import backward, copy, fill
from stemic.engine.kernels.sample import Sample
from stemic.engine.kernels.state import State
from stemic.engine.program import Group

_NO_AXIS = -1


@on_demand
def expectation_step(state: State, sample: Sample) -> None:
    """Put the cells' means in the table, and sum their covariances for each node."""
    plan = state.plan
    fill(sample.products.covariances, 0.0, len(sample.products.covariances))
    for i in range(len(sample.table)):
        pattern = plan.patterns[sample.pattern[i]]
        for item in range(pattern.moves, pattern.unread):
            _expect(state, sample, plan.groups[plan.items[item]], i)


@step
def _expect(state: State, sample: Sample, group: Group, i: int) -> None:
    row = sample.table[i]
    copy(row, state.row, len(row))
    enter(state, group)
    condition(state, group, group.gaussians, same_precision=False)
    _displace(state, group, _NO_AXIS)
    copy(state.row, row, len(row))
    for axis in range(group.linear):
        _displace(state, group, axis)
        for k in range(group.gaussians):
            _add_covariances(state, sample, group, k, i)


@step
def _displace(state: State, group: Group, axis: int) -> None:
    """Put the cells one standard deviation from their mean along an axis, if one is given."""
    law = state.gaussian
    for c in range(signed(group.linear)):
        law.noise[c] = c == axis
    backward(law.factor, law.noise, axis + 1)
    for c in range(group.linear):
        set_linear(state, group, c, law.mean[c] + law.noise[c])
    run_code(state, group)


@leaf
def _add_covariances(state: State, sample: Sample, group: Group, k: int, i: int) -> None:
    """Add the products of the deviations of a node's changing columns, and of its response."""
    index = index_at(state, group, k)
    node = state.program.nodes[index]
    width = design_width(node)
    first = signed(node.first)
    start, end = changing_items(state, group, k, 0)
    items = state.plan.items
    deviations = sample.newton.columns
    products = sample.products
    for item in range(start, end + 1):
        a = items[item] - first if item < end else width
        slot = column_slot(state, node, a)
        deviations[a] = state.row[slot] - sample.table[i, slot]
        weighted = sample.weights[i] * deviations[a]
        line = products.covariances_at[index] + a * (width + 1)
        for earlier in range(start, item):
            b = items[earlier] - first
            products.covariances[line + b] += weighted * deviations[b]
        products.covariances[line + a] += weighted * deviations[a]
