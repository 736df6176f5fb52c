"""What each row's record says about the variables behind a column.

A column with a gate or with zeros is the product of up to three: whether the gate is open, whether
it is zero, and an amount. A record may settle some of them, and leave the rest missing.
"""

from dataclasses import dataclass

import numpy as np

from stemic.families.registry import CONTINUOUS, FINITE
from stemic.formula.expressions import evaluate
from stemic.model.dataset import Dataset, Interval
from stemic.model.gates import Gate
from stemic.model.limits import read_limits, whole_numbers_between
from stemic.model.response import Response
from stemic.model.specification import NodeSpec


@dataclass(frozen=True, kw_only=True)
class GateEvidence:
    """Flags by row. The last three are of rows in which the gate itself is missing."""

    closed: np.ndarray
    decides: np.ndarray  # `otherwise` is recorded, so the node applies only if the gate is open
    must_be_open: np.ndarray
    must_be_closed: np.ndarray


def recorded_amounts(node: NodeSpec, gate: Gate | None, data: Dataset) -> np.ndarray:
    """A column's values where they surely are amounts, and NaN elsewhere."""
    values = data.values[node.column]
    if node.is_missingness:
        return values
    if gate is not None:
        maybe_closed = evaluate(gate.is_open, data.values) != 1
        values = np.where(maybe_closed & (values == gate.otherwise), np.nan, values)
    if node.recording.zero is not None:
        values = np.where((values == 0) & ~amount_can_be(0.0, node, data), np.nan, values)
    return values


def amount_can_be(value: float, node: NodeSpec, data: Dataset) -> np.ndarray:
    """The rows in which a numeric amount has a mass at this value."""
    rows = len(data.frame)
    clipped = read_limits(node.recording.clipped, data.values, rows)
    if node.family.support in CONTINUOUS:
        return (clipped.lower == value) | (clipped.upper == value)
    lower, upper = read_limits(node.recording.bounds, data.values, rows).within(clipped)
    return (value >= 0 and value % 1 == 0) & (lower <= value) & (value <= upper)


def read_gate(node: NodeSpec, response: Response, data: Dataset) -> GateEvidence:
    none = np.zeros(len(data.frame), dtype=bool)
    gate = response.gate
    if gate is None:
        return GateEvidence(closed=none, decides=none, must_be_open=none, must_be_closed=none)
    is_open = evaluate(gate.is_open, data.values)
    unknown = np.isnan(is_open)
    if node.is_missingness:
        return GateEvidence(
            closed=is_open == 0, decides=unknown, must_be_open=none, must_be_closed=none
        )
    values = data.values[node.column]
    is_otherwise = values == gate.otherwise
    has_record = ~np.isnan(values) | data.limits_of_censored(node.column).limited
    if node.family.support in FINITE:
        can_be_answer = np.full(len(values), gate.otherwise in response.level_values)
    else:
        can_be_answer = amount_can_be(gate.otherwise, node, data)
        can_be_answer |= node.recording.zero is not None and gate.otherwise == 0
    return GateEvidence(
        closed=is_open == 0,
        decides=unknown & is_otherwise,
        must_be_open=unknown & has_record & ~is_otherwise,
        must_be_closed=unknown & is_otherwise & ~can_be_answer,
    )


def read_zeros(node: NodeSpec, data: Dataset) -> np.ndarray:
    """Whether each row is a structural zero, or NaN where its record leaves that open."""
    values = data.values[node.column]
    censoring = data.limits_of_censored(node.column)
    zero_is_possible = (censoring.lower < 0) & (censoring.upper > 0)
    unknown = np.isnan(values) & zero_is_possible
    unknown |= (values == 0) & amount_can_be(0.0, node, data)
    return np.where(unknown, np.nan, values == 0)


def read_intervals(node: NodeSpec, response: Response, data: Dataset) -> tuple[Interval, Interval]:
    """Return the intervals of amounts that completed sets replace, and of those that they keep.

    The first kind is flagged. The second is a heap on a limit, or a right-censored time. For a
    count, both include their ends.
    """
    values = data.values[node.column]
    flagged = data.limits_of_censored(node.column)
    if not response.continuous:
        flagged = whole_numbers_between(flagged)
    clipped = read_limits(node.recording.clipped, data.values, len(values))
    is_censored_time = evaluate(response.event, data.values) == 0
    kept = Interval(
        np.where((values == clipped.upper) | is_censored_time, values, -np.inf),
        np.where(values == clipped.lower, values, np.inf),
    )
    return flagged, kept.only(~np.isnan(values))
