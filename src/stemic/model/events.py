"""Event columns, which tell an exact time from a right-censored one."""

import numpy as np

from stemic.core.errors import StemicError, counted
from stemic.core.notes import Note, doubt, remark
from stemic.formula.expressions import evaluate
from stemic.model.design_matrix import Designer
from stemic.model.frames import refuse
from stemic.model.specification import NodeSpec


def event_code(name: str, designer: Designer, notes: list[Note] | None) -> float:
    """Check an event column, and return the value that marks an event."""
    events = designer.values[name]
    remedy = "Code it 1 for an event and 0 for a censored time."
    if (levels := designer.schema.levels[name]) is not None:
        raise StemicError(f"The event column {name!r} holds text, such as {levels[0]!r}. {remedy}")
    used = set(events[~np.isnan(events)].tolist())
    code = designer.schema.recall("event", ("col", name), lambda: 2.0 if used == {1, 2} else 1.0)
    other = ~np.isin(events, [code - 1, code]) & ~np.isnan(events)
    refuse(name, other, events, "other than 0 or 1", remedy)
    if notes is not None and code not in used:
        raise StemicError(f"The event column {name!r} records no event. {remedy}")
    if notes is not None and code == 2:
        finding = f"The event column {name!r} is coded 1 and 2, and 2 was taken as the event."
        notes.append(remark("event coding", finding))
    return code


def _untimed(node: NodeSpec, designer: Designer) -> np.ndarray:
    was_missing = evaluate(("missing", node.column), designer.values) > 0
    return was_missing | np.isnan(designer.values[node.column])


def check_events(node: NodeSpec, designer: Designer) -> None:
    name = str(node.event)
    event_code(name, designer, None)
    events = designer.values[name]
    refuse(
        name,
        np.isnan(events) & ~_untimed(node, designer),
        events,
        "missing where the time is known",
        "An event indicator cannot be imputed without a model of censoring. Code it 0 to treat "
        "those times as censored.",
    )


def note_censoring(node: NodeSpec, designer: Designer, notes: list[Note]) -> None:
    name = str(node.event)
    censored = designer.values[name] == event_code(name, designer, notes) - 1
    untimed = _untimed(node, designer)
    if untimed.any() and censored.any():
        finding = f"Column {node.column!r} lacks {counted(untimed.sum(), 'time')}."
        advice = (
            f"These rows are fitted and imputed as uncensored event times, whatever {name!r} "
            "says, because censoring is not modelled."
        )
        notes.append(doubt("missing times", finding, advice))
