"""Limits in the data: bounds, heaps on a limit, and values only known to lie beyond one."""

import numpy as np

from stemic.core.errors import StemicError
from stemic.model.dataset import Interval
from stemic.model.frames import Schema, Values, refuse
from stemic.model.recording import Limit, Limits
from stemic.model.specification import NodeSpec


def read_limits(limits: Limits, values: Values, rows: int) -> Interval:
    def by_row(limit: Limit, absent: float) -> np.ndarray:
        if isinstance(limit, str):
            return values[limit]
        return np.broadcast_to(absent if limit is None else float(limit), rows)

    return Interval(by_row(limits.lower, -np.inf), by_row(limits.upper, np.inf))


def whole_numbers_between(limits: Interval) -> Interval:
    """The least and the greatest whole number strictly inside."""
    return Interval(np.floor(limits.lower) + 1, np.ceil(limits.upper) - 1)


def check_limit_columns(node: NodeSpec, values: Values, schema: Schema) -> None:
    recording = node.recording
    for name in (*recording.limit_columns, *recording.flags):
        if (levels := schema.levels[name]) is not None:
            wanted = "true or false, or 1 or 0" if name in recording.flags else "numbers"
            raise StemicError(
                f"Column {name!r} holds text or categories, such as {levels[0]!r}, and the node "
                f"for {node.column!r} needs it to hold {wanted}. Convert it."
            )
    for name in recording.limit_columns:
        remedy = f"It is a limit of {node.column!r}, which every row needs: fill it in."
        refuse(name, np.isnan(values[name]), values[name], "missing", remedy)
    for limits in (recording.bounds, recording.clipped):
        lower, upper = read_limits(limits, values, len(values[node.column]))
        for name in limits.columns:
            fault = f"at which {node.column!r} has no room between its limits"
            refuse(name, lower >= upper, values[name], fault, "Put the lower limit first.")


def read_censoring(node: NodeSpec, values: Values) -> Interval:
    """Return the interval of each flagged row, whose recorded value is one of its limits."""
    recorded = values[node.column]
    below = _flagged(node, node.recording.below, values)
    above = _flagged(node, node.recording.above, values)
    refuse(
        node.column,
        below & above,
        recorded,
        "flagged as both below and above a limit",
        "Correct the flags.",
    )
    return Interval(np.where(above, recorded, -np.inf), np.where(below, recorded, np.inf))


def _flagged(node: NodeSpec, flag: str | None, values: Values) -> np.ndarray:
    recorded = values[node.column]
    if flag is None:
        return np.zeros(len(recorded), dtype=bool)
    flags = values[flag]
    meaning = f"It says whether {node.column!r} holds a limit: make it true or false."
    refuse(flag, ~np.isin(flags, (0, 1)) & ~np.isnan(flags), flags, "other than 0 or 1", meaning)
    unknown = np.isnan(flags) & ~np.isnan(recorded)
    refuse(flag, unknown, flags, f"missing where {node.column!r} is recorded", meaning)
    refuse(
        node.column,
        (flags == 1) & np.isnan(recorded),
        recorded,
        f"missing where {flag!r} says that it holds a limit",
        "Put each such row's limit in the column, or clear its flag if nothing is known.",
    )
    return flags == 1
