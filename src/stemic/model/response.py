"""A node's response, and how it is carried to and from the engine's scale."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from stemic.core.errors import StemicError
from stemic.families.custom import safely
from stemic.families.hazards import Baseline
from stemic.families.parameterisation import Parameterisation, Rescaling, StandardNormal
from stemic.families.registry import CONTINUOUS, FINITE, Family
from stemic.formula.expressions import ONE, ZERO, Expression, constant, evaluate
from stemic.formula.ranges import TINY, WHOLE_LINE, Range
from stemic.model.baseline import learn_knots
from stemic.model.design_matrix import Designer
from stemic.model.events import cause_of_event, event_codes
from stemic.model.gates import Gate
from stemic.model.predictors import moments
from stemic.model.specification import NodeSpec
from stemic.model.transformation import OF_SUPPORT, Transformation

_TRIAL_VALUES = 200  # of a column, on which starts for a user's family are compared


@dataclass(frozen=True, kw_only=True)
class Response:
    """The engine imputes `cell`: a standardised link value, a level's position or a count.

    Where a column has a gate, zeros or heaps, this describes the amount behind them.
    """

    family: Family
    column: Expression
    cell: Expression
    centre: float = 0.0
    scale: float = 1.0
    transformation: Transformation = field(default_factory=Transformation)
    labels: list[Any] = field(default_factory=list)
    level_values: tuple[float, ...] = ()
    event: Expression = ONE  # 0 for a right-censored time, and otherwise its cause
    baseline: Baseline | None = None
    is_trait: bool = False  # a latent one
    largest: float = 0.0  # of a count
    gate: Gate | None = None
    range: Range = WHOLE_LINE  # of what can be imputed

    @property
    def continuous(self) -> bool:
        return self.family.support in CONTINUOUS

    @property
    def parameterisation(self) -> Parameterisation:
        if self.is_trait:
            return StandardNormal()
        return self.baseline or self.family.parameterisation

    @property
    def link(self) -> Expression:
        """The column on the scale where its support is the whole line."""
        return self.transformation.forward(self.column)

    @property
    def log_slope(self) -> Expression:
        """The log of the derivative of the column with respect to its cell."""
        of_link = self.transformation.log_slope(self.column)
        of_scale = constant(math.log(self.scale))
        return of_scale if of_link == ZERO else ("add", of_scale, of_link)

    def to_values(self, cells: np.ndarray) -> np.ndarray:
        """Turn the engine's cells into the column's numbers."""
        if self.level_values:
            return np.array(self.level_values)[cells.astype(int)]
        return self.from_link(self.centre + self.scale * cells) if self.continuous else cells

    def to_cells(self, values: np.ndarray) -> np.ndarray:
        """Standardise a continuous column's numbers, or its limits."""
        return (self.to_link(values) - self.centre) / self.scale

    def to_link(self, values: np.ndarray) -> np.ndarray:
        return self.transformation.to_link(values)

    def from_link(self, link: np.ndarray) -> np.ndarray:
        return self.transformation.from_link(link)


def describe_response(node: NodeSpec, gate: Gate | None, designer: Designer) -> Response:
    """`designer` sees the node's column only where it records an amount."""
    family = node.family
    if node.is_missingness:
        indicator = ("missing", node.column)
        labels = ["observed", "missing"]
        return Response(family=family, column=indicator, cell=indicator, labels=labels, gate=gate)
    if family.support in FINITE:
        return _describe_levels(node, gate, designer)
    if family.support == "count":
        return _describe_count(node, gate, designer)
    return _describe_continuous(node, gate, designer)


def _describe_levels(node: NodeSpec, gate: Gate | None, designer: Designer) -> Response:
    column = ("col", node.column)
    levels = designer.levels(column)
    is_coded = designer.schema.levels[node.column] is not None  # so its numbers are positions
    if gate is not None:  # `otherwise` is among the column's levels, but perhaps not the node's
        own = designer.schema.recall(
            "own levels", column, lambda: np.unique(designer.observed(column)).tolist()
        )
        levels = [(label, value) for label, value in levels if value in own]
        is_coded = False
    values = tuple(value for _, value in levels)
    return Response(
        family=node.family,
        column=column,
        cell=column if is_coded else ("code", column, values),
        labels=[label for label, _ in levels],
        level_values=values,
        range=Range(min(values), max(values)),
        gate=gate,
    )


def _describe_count(node: NodeSpec, gate: Gate | None, designer: Designer) -> Response:
    column = ("col", node.column)
    centre, scale = moments(designer, ("log", ("add", column, constant(0.5))))
    largest = designer.schema.recall(
        "largest", column, lambda: float(designer.observed(column).max())
    )
    return Response(
        family=node.family,
        column=column,
        cell=column,
        centre=centre,
        scale=scale,
        largest=largest,
        range=_within_bounds(node, 0.0, math.inf),
        gate=gate,
    )


def _describe_continuous(node: NodeSpec, gate: Gate | None, designer: Designer) -> Response:
    column = ("col", node.column)
    if node.family.learns_transformation:
        learnt = designer.schema.statistics["normal scores", column]
        transformation = Transformation.from_plain_values(*learnt)
    else:
        transformation = OF_SUPPORT[node.family.support]
    link = transformation.forward(column)
    centre, scale = moments(designer, link)
    event = ONE if node.event is None else cause_of_event(node, designer)
    return Response(
        family=node.family,
        column=column,
        cell=("standard", link, centre, scale),
        centre=centre,
        scale=scale,
        transformation=transformation,
        event=event,
        is_trait=node.is_latent,
        baseline=_baseline(node, event, centre, designer) if node.family.has_baseline else None,
        range=_open(_within_bounds(node, transformation.lower, transformation.upper)),
        gate=gate,
    )


def _baseline(node: NodeSpec, event: Expression, centre: float, designer: Designer) -> Baseline:
    column = ("col", node.column)

    def learn() -> list[float]:
        times = designer.values[node.column]
        causes = np.broadcast_to(evaluate(event, designer.values), len(times))
        is_event = (causes > 0) & ~np.isnan(times)
        if not is_event.any():
            raise StemicError(f"Column {node.column!r} has no recorded time of an event.")
        return learn_knots(node.column, node.knots, times[is_event], causes[is_event])

    return Baseline(
        knots=tuple(designer.schema.recall("hazard knots", column, learn)),
        causes=(1.0,) if node.event is None else event_codes(node, designer),
        log_typical_time=centre,
    )


def _within_bounds(node: NodeSpec, low: float, high: float) -> Range:
    lower, upper = node.recording.bounds
    if node.family.learns_transformation:
        return Range(low, high)
    return Range(
        max(low, lower) if isinstance(lower, int | float) else low,
        min(high, upper) if isinstance(upper, int | float) else high,
    )


def _open(closed: Range) -> Range:
    """A density never gives the ends of its range."""
    low, high = closed
    if math.isfinite(low):
        low = TINY if low == 0 else math.nextafter(low, math.inf)
    return Range(low, math.nextafter(high, -math.inf) if math.isfinite(high) else high)


def starting_point(response: Response, rescaling: Rescaling, designer: Designer) -> list[float]:
    """Return the main predictors' natural scale, their intercept, and the further predictors'."""
    family = response.family
    if not family.built_in and family.support not in FINITE:
        return designer.schema.recall(
            "start", response.column, lambda: _search_for_start(response, designer)
        )
    parameterisation = response.parameterisation
    start = parameterisation.start(Rescaling(response.centre, response.scale), rescaling)
    further = parameterisation.further_starts(response.labels)
    if further is None:
        further = _further(family, start.spread)
    return [start.unit, start.intercept, *further, *parameterisation.constants()]


def _further(family: Family, spread: float) -> list[float]:
    return [
        math.log(family.start.get(name, spread)) if support == "positive" else 0.0
        for name, support in family.parameters.items()
    ]


def _search_for_start(response: Response, designer: Designer) -> list[float]:
    """A user's link is unknown, so try those in common use."""
    family = response.family
    recorded = evaluate(response.column, designer.values)
    recorded = recorded[~np.isnan(recorded)]
    sample = recorded[:: len(recorded) // _TRIAL_VALUES + 1].tolist()
    mean, spread = moments(designer, response.column)
    # The identity, a log or a logit, the log of a rate, and a last resort.
    links = [(spread, mean), (1.0, response.centre), (1.0, -response.centre), (1.0, 0.0)]
    spreads = (1.0, response.scale, 3.0)

    def log_likelihood(start: list[float]) -> float:
        assert family.logpdf is not None
        _, eta, *unconstrained = start
        further = [
            math.exp(value) if support == "positive" else value
            for value, support in zip(unconstrained, family.parameters.values(), strict=True)
        ]
        return sum(safely(family.logpdf, y, eta, *further) for y in sample)

    starts = [[*link, *_further(family, spread)] for link in links for spread in spreads]
    return max(starts, key=log_likelihood)
