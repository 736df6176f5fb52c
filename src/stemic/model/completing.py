"""Make imputed values obey how their columns were recorded: limits, digits, gates and formulas."""

import numpy as np

from stemic.formula.expressions import Expression, evaluate, reads, substitute
from stemic.model import derivation
from stemic.model.blocks import Block
from stemic.model.dataset import Dataset, Interval
from stemic.model.digits import round_within
from stemic.model.frames import Values
from stemic.model.layout import Layout
from stemic.model.limits import read_limits, whole_numbers_between
from stemic.model.recording import Limits
from stemic.model.specification import DerivedSpec

_UNLIMITED = Interval(np.array(-np.inf), np.array(np.inf))


def conform(layout: Layout, data: Dataset, rows: np.ndarray, drawn: Values) -> Values:
    """Return every column that completed sets rewrite, given the drawn ones at these rows."""
    if not layout.model.has_recording_rules:
        return drawn
    data = data.take_numbers(rows)
    values = data.values | drawn
    rewritten = {*drawn, *data.rewritten}
    for node in layout.model.in_order:
        name = node.column
        if isinstance(node, DerivedSpec):
            values[name] = data.values[name]
            values[name] = derivation.compute(node, layout.derived[name], values)
        elif name in drawn and not node.is_missingness:
            block, _ = layout.parameters.locate(name)
            conformed = _conform_column(block, layout, data, values)
            values[name] = np.where(np.isnan(data.values[name]), conformed, data.values[name])
    return {name: column for name, column in values.items() if name in rewritten}


def _conform_column(block: Block, layout: Layout, data: Dataset, values: Values) -> np.ndarray:
    drawn = values[block.node.column]
    result = drawn if block.response.labels else _amounts(block, layout, data, values)
    if block.zero is not None:
        result = np.where(drawn == 0, 0.0, result)
    if (gate := block.response.gate) is not None:
        result = np.where(evaluate(gate.is_open, values) == 0, gate.otherwise, result)
    return result


def _amounts(block: Block, layout: Layout, data: Dataset, values: Values) -> np.ndarray:
    name = block.node.column
    recording = block.node.recording
    drawn = values[name]
    clipped = _limits(recording.clipped, values)
    closed = _limits(recording.bounds, values).within(clipped)
    censoring = data.limits_of_censored(name) if name in data.censoring else _UNLIMITED
    if not block.response.continuous:
        lower, upper = closed.within(whole_numbers_between(censoring))
        return np.clip(drawn, np.ceil(lower), np.floor(upper))
    transformation = block.response.transformation
    if block.family.learns_transformation and recording.bounds.lower is None:
        # Its map reaches a little below a recorded 0, which no draw may.
        floor = 0.0 if np.isfinite(transformation.lower) else -np.inf
        closed = Interval(np.maximum(closed.lower, floor), closed.upper)
    support = Interval(np.array(transformation.lower), np.array(transformation.upper))
    open_ = censoring.within(support)
    inside = np.clip(drawn, np.nextafter(open_.lower, np.inf), np.nextafter(open_.upper, -np.inf))
    inside = np.clip(inside, *closed)
    if recording.digits is None:
        return inside
    rounded = round_within(inside, recording.digits, closed, open_)
    for is_open in _gates_reading(name, layout):
        other_way = _rounded_other_way(inside, recording.digits, closed, open_)
        before = evaluate(is_open, values | {name: inside})
        turned = np.abs(evaluate(is_open, values | {name: rounded}) - before) > 0
        rounded = np.where(turned, other_way, rounded)  # rounding must not open or close a gate
    return np.where((inside == clipped.lower) | (inside == clipped.upper), inside, rounded)


def _limits(limits: Limits, values: Values) -> Interval:
    """Limits by row, or where they are alike as one number, which spares the arithmetic."""
    return read_limits(limits, values, rows=1) if limits.given else _UNLIMITED


def _rounded_other_way(
    values: np.ndarray, digits: int, closed: Interval, open_: Interval
) -> np.ndarray:
    rounded = round_within(values, digits, closed, open_)
    return round_within(rounded + np.sign(values - rounded) * 10.0**-digits, digits, closed, open_)


def _gates_reading(name: str, layout: Layout) -> list[Expression]:
    formulas: dict[Expression, Expression] = {}
    for column, formula in layout.derived.items():
        formulas["col", column] = substitute(formula, formulas)
    blocks = [block for block in layout.parameters.blocks if not block.node.is_missingness]
    gates = [block.response.gate for block in blocks if block.response.gate is not None]
    conditions = [substitute(gate.is_open, formulas) for gate in gates]
    return [condition for condition in conditions if name in reads(condition)]
