"""A node's response: checked against its family, and carried to and from the engine's scale."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy

from stemic.core.errors import StemicError, counted, quoted
from stemic.core.notes import Note, doubt, remark
from stemic.families.custom import safely
from stemic.families.registry import CONTINUOUS, FINITE, Family
from stemic.formula.expressions import ONE, Expression, evaluate
from stemic.model.design_matrix import Designer
from stemic.model.frames import labels_of, refuse
from stemic.model.specification import NodeSpec


@dataclass(frozen=True)
class Response:
    """The engine imputes `cell`: a standardised link value, a level's position or a count."""

    family: Family
    column: Expression
    cell: Expression
    centre: float = 0.0
    scale: float = 1.0
    labels: list[Any] = field(default_factory=list)
    level_values: tuple[float, ...] = ()
    event: Expression = ONE
    largest: float = 0.0  # of a count

    @property
    def continuous(self) -> bool:
        return self.family.support in CONTINUOUS

    @property
    def link(self) -> Expression:
        """The column on the scale where its support is the whole line."""
        function = {"positive": "log", "unit": "logit"}.get(self.family.support)
        return (function, self.column) if function else self.column

    @property
    def log_slope(self) -> Expression:
        """The log of the derivative of the column with respect to its cell."""
        result: Expression = ("const", math.log(self.scale))
        if self.family.support != "real":
            result = ("add", result, ("log", self.column))
        if self.family.support == "unit":
            result = ("add", result, ("log", ("sub", ONE, self.column)))
        return result

    def to_values(self, cells: np.ndarray) -> np.ndarray:
        """Turn the engine's cells into the column's numbers."""
        if self.level_values:
            return np.array(self.level_values)[cells.astype(int)]
        return self.from_link(self.centre + self.scale * cells) if self.continuous else cells

    def to_link(self, values: np.ndarray) -> np.ndarray:
        return evaluate(self.link, {self.column[1]: values})

    def from_link(self, link: np.ndarray) -> np.ndarray:
        """Invert `link`, staying strictly inside the support."""
        if self.family.support == "positive":
            return np.exp(np.clip(link, -700, 700))
        if self.family.support == "unit":
            return scipy.special.expit(np.clip(link, -700, 36))
        return link


def check_response(node: NodeSpec, designer: Designer) -> None:
    """Refuse values that a node's family cannot take."""
    if node.is_missingness:
        return
    family, name = node.family, node.column
    if family.support in FINITE:
        designer.levels(("col", name))  # which refuses a level that the schema has not seen
        return
    if (levels := designer.schema.levels[name]) is not None:
        raise StemicError(
            f"Column {name!r} holds text or categories, such as {levels[0]!r}, and {family.name} "
            f"needs numbers. Use {'Bernoulli' if len(levels) == 2 else 'Multinomial or Ordinal'}."
        )
    values = designer.values[name]
    bad, fault, remedy = family.outside(values)
    refuse(name, bad, values, f"{fault}, where {family.name} has no likelihood", remedy)
    if node.event is not None:
        _check_events(node, designer)


def check_estimable_response(node: NodeSpec, designer: Designer, notes: list[Note]) -> None:
    """Refuse a response that could not inform its node. New rows, which may be few, need not."""
    name = node.column
    values = designer.values[name]
    if np.isnan(values).all():
        raise StemicError(
            f"Column {name!r} has no observed value, so nothing about it can be estimated. "
            "Remove it from the model."
        )
    if node.is_missingness:
        if not evaluate(("missing", name), designer.values).any():
            raise StemicError(f"Column {name!r} has no missing value. Remove its Missing node.")
    elif node.family.support in FINITE:
        _check_levels(node, designer, notes)
    elif np.nanmin(values) == np.nanmax(values):
        raise StemicError(f"Column {name!r} is constant. Remove its node and its terms.")
    if node.event is not None:
        _note_censoring(node, designer, notes)


def describe_response(node: NodeSpec, designer: Designer) -> Response:
    family, name = node.family, node.column
    if node.is_missingness:
        indicator = ("missing", name)
        return Response(family, indicator, indicator, labels=["observed", "missing"])
    column = ("col", name)
    if family.support in FINITE:
        labels, values = zip(*designer.levels(column), strict=True)
        is_text = designer.schema.levels[name] is not None
        cell = column if is_text else ("code", column, values)
        return Response(family, column, cell, labels=list(labels), level_values=values)
    if family.support == "count":
        centre, scale = moments(designer, ("log", ("add", column, ("const", 0.5))))
        largest = designer.schema.recall(
            "largest", column, lambda: float(np.nanmax(designer.values[name]))
        )
        return Response(family, column, column, centre, scale, largest=largest)
    link = Response(family, column, column).link
    centre, scale = moments(designer, link)
    event = ONE
    if node.event is not None:
        code = event_code(node.event, designer, None)
        event = ("or", ("missing", name), ("is", ("col", node.event), code))
    return Response(family, column, ("standard", link, centre, scale), centre, scale, event=event)


def moments(designer: Designer, expression: Expression) -> list[float]:
    """The mean and the standard deviation (1 if there is none) of what is observed."""

    def learn() -> list[float]:
        observed = designer.observed(expression)
        if not len(observed):
            return [0.0, 1.0]
        if observed.min() == observed.max():
            return [float(observed[0]), 1.0]
        return [float(observed.mean()), float(observed.std())]

    return designer.schema.recall("scaling", expression, learn)


def _check_levels(node: NodeSpec, designer: Designer, notes: list[Note]) -> None:
    family, name = node.family, node.column
    labels = [label for label, _ in designer.levels(("col", name))]
    if len(labels) < 2:
        raise StemicError(
            f"Column {name!r} is constant at {labels[0]!r}. Remove its node and its terms."
        )
    if family.support == "binary" and len(labels) > 2:
        raise StemicError(
            f"Column {name!r} has {len(labels)} levels ({quoted(labels, 5)}) and {family.name} "
            "needs two. Use Multinomial or Ordinal, or recode it."
        )
    is_text = designer.schema.levels[name] is not None
    if family.support == "ordered" and is_text and len(labels) > 2:
        dtype = designer.frame[labels_of(designer.frame)[name]].dtype
        if not getattr(dtype, "ordered", False):
            finding = (
                f"Column {name!r} has no declared order, so its levels were taken as "
                f"{' < '.join(map(str, labels))}."
            )
            advice = "If that is wrong, make it an ordered categorical."
            notes.append(doubt("undeclared order", finding, advice))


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


def _check_events(node: NodeSpec, designer: Designer) -> None:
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


def _note_censoring(node: NodeSpec, designer: Designer, notes: list[Note]) -> None:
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


def starting_point(response: Response, designer: Designer) -> list[float]:
    """Return the linear predictor's natural scale, an intercept, and unconstrained parameters."""
    family = response.family

    def extras(spread: float) -> list[float]:
        return [
            math.log(family.start.get(name, spread)) if kind == "positive" else 0.0
            for name, kind in family.parameters.items()
        ]

    if family.support == "ordered":
        levels = len(response.labels)
        cuts = scipy.special.logit(np.arange(1, levels) / levels)
        return [1.0, 0.0, cuts[0], *np.log(np.diff(cuts))]
    if family.standardised or family.support in FINITE:
        return [1.0, 0.0, *extras(1.0)]
    if family.power:
        return [response.scale, 0.0, *extras(response.scale)]
    if family.built_in:
        return [1.0, response.centre, *extras(1.0)]

    def search() -> list[float]:
        # A user's link is unknown, so try those in common use.
        y = evaluate(response.column, designer.values)
        y = y[~np.isnan(y)]
        mean, spread = moments(designer, response.column)
        links = [(spread, mean), (1.0, response.centre), (1.0, -response.centre), (1.0, 0.0)]
        starts = [[*link, *extras(s)] for link in links for s in (1.0, response.scale, 3.0)]
        return max(
            starts, key=lambda start: _log_likelihood(family, y[:: len(y) // 200 + 1], start[1:])
        )

    return designer.schema.recall("start", response.column, search)


def _log_likelihood(family: Family, y: np.ndarray, u: list[float]) -> float:
    assert family.logpdf is not None
    kinds = family.parameters.values()
    natural = [
        math.exp(v) if kind == "positive" else v for v, kind in zip(u[1:], kinds, strict=True)
    ]
    return sum(safely(family.logpdf, value, u[0], *natural) for value in y.tolist())
