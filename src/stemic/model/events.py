"""Event columns, which tell an exact time from a right-censored one, and give its cause."""

import numpy as np

from stemic.core.errors import StemicError, counted
from stemic.core.notes import Note, doubt, doubt_if, remark
from stemic.families.hazards import ANY_CAUSE
from stemic.formula.expressions import Expression, constant, evaluate
from stemic.model.design_matrix import Designer
from stemic.model.frames import Schema, refuse
from stemic.model.specification import NodeSpec

_CODING = "Code it 1 for an event and 0 for a censored time."
_MOST_CAUSES = 10  # a column with more values is not one of events


def event_code(name: str, designer: Designer, notes: list[Note]) -> float:
    """Check the column of one kind of event, and return the value that marks it."""
    codes = _read_codes(name, designer, may_compete=False)
    _note_coding(name, codes, designer, notes)
    return codes[0]


def event_codes(node: NodeSpec, designer: Designer) -> tuple[float, ...]:
    """Check a node's event column, and return the value that marks an event of each cause."""
    return _read_codes(str(node.event), designer, may_compete=node.family.has_baseline)


def _read_codes(name: str, designer: Designer, may_compete: bool) -> tuple[float, ...]:
    events = designer.values[name]
    remedy = f"{_CODING} A Cox node takes causes 1, 2, ..., and an analysis one cause at a time."
    if (levels := designer.schema.levels[name]) is not None:
        raise StemicError(f"The event column {name!r} holds text, such as {levels[0]!r}. {remedy}")
    used = set(events[~np.isnan(events)].tolist())
    code = designer.schema.recall("event", ("col", name), lambda: 2.0 if used == {1, 2} else 1.0)
    causes = [code]
    if may_compete and code == 1:
        whole = sorted(value for value in used if value > 0 and value % 1 == 0)
        competing = whole if 1 < len(whole) <= _MOST_CAUSES else causes
        causes = designer.schema.recall("causes", ("col", name), lambda: competing)
    known = [code - 1, *causes]
    fault = f"other than {', '.join(f'{value:g}' for value in known[:-1])} or {known[-1]:g}"
    refuse(name, ~np.isin(events, known) & ~np.isnan(events), events, fault, remedy)
    return tuple(causes)


def _note_coding(
    name: str, causes: tuple[float, ...], designer: Designer, notes: list[Note]
) -> None:
    events = designer.values[name]
    if not np.isin(events, causes).any():
        raise StemicError(f"The event column {name!r} records no event. {_CODING}")
    if causes == (2,):
        finding = f"The event column {name!r} is coded 1 and 2, and 2 was taken as the event."
        notes.append(remark("event coding", finding))
    elif causes[1:]:
        finding = f"The event column {name!r} has {len(causes)} causes, each with its own hazard."
        lacks_zero = not (events == 0).any()
        advice = "It has no 0, so no time was taken as censored." if lacks_zero else ""
        notes.append(doubt_if(lacks_zero, "event coding", finding, advice))


def cause_of_event(node: NodeSpec, designer: Designer) -> Expression:
    """Return 0 for a censored time, and otherwise the number of its cause.

    A missing time is that of an event, of any cause.
    """
    causes = event_codes(node, designer)
    events = ("col", str(node.event))
    untimed = ("missing", node.column)
    if len(causes) == 1:
        return ("or", untimed, ("is", events, causes[0]))
    return ("if", untimed, constant(ANY_CAUSE), ("code", events, (0.0, *causes)))


def with_imputed_events(name: str, events: np.ndarray, schema: Schema) -> np.ndarray:
    """Fill an event column where the time was imputed, which makes it the time of an event."""
    if len(schema.statistics.get(("causes", ("col", name)), ())) > 1:
        remedy = "Of competing causes none can be imputed: give these rows one, or leave them out."
        refuse(name, np.isnan(events), events, "missing", remedy)
    return np.nan_to_num(events, nan=schema.statistics["event", ("col", name)])


def _untimed(node: NodeSpec, designer: Designer) -> np.ndarray:
    was_missing = evaluate(("missing", node.column), designer.values) > 0
    return was_missing | np.isnan(designer.values[node.column])


def check_events(node: NodeSpec, designer: Designer) -> None:
    name = str(node.event)
    event_codes(node, designer)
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
    events = designer.values[name]
    causes = event_codes(node, designer)
    _note_coding(name, causes, designer, notes)
    censored = ~np.isin(events, causes) & ~np.isnan(events)
    untimed = _untimed(node, designer)
    if untimed.any() and (censored.any() or causes[1:]):
        finding = f"Column {node.column!r} lacks {counted(untimed.sum(), 'time')}."
        advice = (
            f"These rows are fitted and imputed as uncensored event times, whatever {name!r} "
            "says, because censoring is not modelled."
        )
        notes.append(doubt("missing times", finding, advice))
