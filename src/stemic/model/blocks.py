"""One node's table of predictors, and its parameters."""

import dataclasses
import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from stemic.core.errors import StemicError, nearest
from stemic.families.parameterisation import Rescaling
from stemic.families.registry import Family
from stemic.formula.parsing import Formula
from stemic.model.design_matrix import INTERCEPT, DesignColumn, Designer
from stemic.model.effects import Effect, EffectSet, VarianceComponents, check_held, find_brackets
from stemic.model.predictors import LinearPredictor, bare_name, declare_scale, standardise
from stemic.model.response import Response, starting_point
from stemic.model.specification import NodeSpec

_FIRST_DEVIATION = 0.5  # of a random effect, in its predictor's unit: away from the saddle at 0


@dataclass(frozen=True, kw_only=True, eq=False)
class Block:
    """The arrays have an entry for each of the predictors' coefficients, end to end."""

    node: NodeSpec
    response: Response
    main: list[
        LinearPredictor
    ]  # that the formula describes: one, or one for each level but the first
    further: list[LinearPredictor]  # the family's other parameters, each a constant or a submodel
    zero: LinearPredictor | None  # the log odds of an exact zero
    effects: list[Effect]  # the cells of its random effects
    components: list[VarianceComponents]  # their variances, bracket by bracket
    rescaling: Rescaling
    names: list[str]
    visible: np.ndarray
    free: np.ndarray
    start: np.ndarray
    fixed: dict[int, float]  # by position, on the user's scale

    @property
    def family(self) -> Family:
        return self.node.family

    @property
    def of_family(self) -> list[LinearPredictor]:
        """The predictors that its family is given."""
        return [*self.main, *self.further]

    @property
    def predictors(self) -> list[LinearPredictor]:
        of_effects = [predictor for effect in self.effects for predictor in effect.predictors]
        return [*self.of_family, *([self.zero] if self.zero else []), *of_effects]

    @property
    def columns(self) -> list[DesignColumn]:
        """The columns of the node's formula."""
        return self.main[0].columns

    @property
    def slopes(self) -> int:
        """The number of the formula's coefficients, which come first."""
        return self.main[-1].span.stop

    @property
    def log_scale(self) -> int | None:
        """The position of log sigma in a location-scale family, unless sigma varies by row."""
        is_constant = self.family.standardised and len(self.further[0].columns) == 1
        return self.slopes if is_constant else None

    @property
    def symmetric_effects(self) -> list[str]:
        """The cells whose sign is arbitrary, as all their coefficients could change sign too."""
        read = [effect.name for effect in self.effects if effect.is_read]
        return [
            name
            for each in self.components
            for name, position in zip(each.bracket.effects, each.deviations, strict=True)
            if self.free[position] and name not in read
        ]

    def for_each_parameter(self, of_predictor: Callable[[LinearPredictor], Any]) -> np.ndarray:
        """Repeat something of each predictor for each of its coefficients."""
        sizes = [len(predictor.columns) for predictor in self.predictors]
        return np.repeat(list(map(of_predictor, self.predictors)), sizes)

    def position(self, term: str) -> int:
        return _position(self.node, self.names, self.visible, term)

    def to_user(self, theta: np.ndarray) -> np.ndarray:
        """Map rows of engine parameters to the data's own scale. It is analytic in them."""
        values = self.on_data_scale(theta)
        for components in self.components:
            components.to_user(values)
        return values

    def on_data_scale(self, theta: np.ndarray) -> np.ndarray:
        """The same, but with the coefficients of random effects in place of their variances."""
        parts = [theta[:, predictor.span] @ predictor.mixing.T for predictor in self.predictors]
        self.response.parameterisation.to_user(parts[: len(self.of_family)], self.rescaling)
        return np.hstack(
            [
                np.exp(part + predictor.origin) if predictor.is_log else part
                for predictor, part in zip(self.predictors, parts, strict=True)
            ]
        )


class _Row(NamedTuple):
    """A row of the table of predictors, before it is known which coefficients are fixed."""

    columns: list[DesignColumn]
    names: list[str]
    known_intercept: float | None = None  # which is then not shown
    is_log: bool = False
    offsets: int = 0  # how many of the last columns have a coefficient of 1
    settled: tuple[tuple[int, float], ...] = ()  # other columns whose coefficient is known

    @property
    def known(self) -> dict[int, float]:
        """The coefficients that the formula settles, and that are not shown."""
        offsets = range(len(self.columns) - self.offsets, len(self.columns))
        intercept = {} if self.known_intercept is None else {0: self.known_intercept}
        return dict.fromkeys(offsets, 1.0) | intercept | dict(self.settled)


def make_block(
    node: NodeSpec,
    response: Response,
    designer: Designer,
    held: Mapping[str, float],
    is_read: bool,
) -> Block:
    """Lay out a node's parameters, with those named in `held` fixed at its values.

    `is_read` says whether another node reads its random intercept.
    """
    parameterisation = response.parameterisation
    prefixes = parameterisation.prefixes(response.labels)
    brackets = find_brackets(node, prefixes, designer, is_read=is_read, held=held)
    fixed_part = [
        _row_of_terms(node.formula, prefix, designer, parameterisation.has_intercept)
        for prefix in prefixes
    ]
    main = [_with_brackets(row, number, brackets) for number, row in enumerate(fixed_part)]
    further = _further_rows(node, response, designer, taken=main[0].names)
    zero = node.recording.zero
    rows = main + further + ([_row_of_terms(zero.formula, "zero:", designer)] if zero else [])
    first_of_effects = len(rows)
    rows += [row for bracket in brackets for row in _rows_of_effects(bracket)]

    names = [name for row in rows for name in row.names]
    ends = np.cumsum([0, *(len(row.names) for row in rows)]).tolist()
    known = {ends[i] + j: value for i, row in enumerate(rows) for j, value in row.known.items()}
    visible = ~np.isin(np.arange(len(names)), list(known))
    fixed = {_position(node, names, visible, term): value for term, value in held.items()}
    free = visible.copy()
    free[list(fixed)] = False

    last_of_family = ends[len(main) + len(further)] - 1
    rescaling = parameterisation.rescaling(
        Rescaling(response.centre, response.scale), holds_any=not free[:last_of_family].all()
    )
    unit, intercept, *further_starts = starting_point(response, rescaling, designer)
    intercepts = [intercept] * len(main) + further_starts + ([0.0] if zero else [])
    start = np.zeros(len(names))
    start[ends[:first_of_effects]] = intercepts
    # An intercept that random() reads is in the units of the user's coefficients.
    on_link_scale = rescaling.scale if parameterisation.on_link_scale else 1.0
    scales = _scale_effects(brackets, designer, unit * on_link_scale)

    # The main predictors share their columns, so each of those must be free in all to absorb.
    absorbs = np.logical_and.reduce(np.split(free[: ends[len(main)]], len(main)))
    absorbs[0] |= not parameterisation.has_intercept
    predictors = []
    for i, row in enumerate(rows):
        span = slice(ends[i], ends[i + 1])
        is_main = i < len(main)
        expressions, mixing = standardise(row.columns, absorbs if is_main else free[span], designer)
        predictors.append(
            LinearPredictor(
                columns=row.columns,
                span=span,
                expressions=expressions,
                mixing=mixing,
                unit=unit if is_main else 1.0,
                is_log=row.is_log,
            )
        )
    effects = _effects(brackets, scales, predictors[first_of_effects:])
    components = _locate(brackets, names, visible)
    for each in components:
        check_held(node, each, fixed)
        start[each.deviations] = _FIRST_DEVIATION * unit
        if each.bracket.is_read:
            start[each.deviations[0]] = math.log(_FIRST_DEVIATION)
    block = Block(
        node=node,
        response=response,
        main=predictors[: len(main)],
        further=predictors[len(main) : len(main) + len(further)],
        zero=predictors[first_of_effects - 1] if zero else None,
        effects=effects,
        components=components,
        rescaling=rescaling,
        names=names,
        visible=visible,
        free=free,
        start=start,
        fixed=fixed,
    )
    return dataclasses.replace(block, start=_with_held_values(block, known | fixed))


def _row_of_terms(
    formula: Formula, prefix: str, designer: Designer, has_intercept: bool = True
) -> _Row:
    columns = designer.design(formula, None if has_intercept else True)
    if not columns or columns[0].factors:
        columns = [INTERCEPT, *columns]
    columns += [
        DesignColumn(f"offset({offset.name})", f"offset({offset.name})", (designer.scalar(offset),))
        for offset in formula.offsets
    ]
    return _Row(
        columns,
        [prefix + column.name for column in columns],
        known_intercept=None if has_intercept and formula.intercept else 0.0,
        offsets=len(formula.offsets),
    )


def _with_brackets(row: _Row, number: int, brackets: list[EffectSet]) -> _Row:
    """Add the columns of random effects to a numbered main predictor, before its offsets."""
    place = len(row.columns) - row.offsets
    columns = [column for bracket in brackets for column in bracket.columns]
    entries = [(bracket, entry) for bracket in brackets for entry in bracket.entries_in(number)]
    names = [bracket.name(*entry) for bracket, entry in entries]
    known = [bracket.known(*entry) for bracket, entry in entries]
    return row._replace(
        columns=[*row.columns[:place], *columns, *row.columns[place:]],
        names=[*row.names[:place], *names, *row.names[place:]],
        settled=tuple((place + j, value) for j, value in enumerate(known) if value is not None),
    )


def _rows_of_effects(bracket: EffectSet) -> list[_Row]:
    """The mean and the log standard deviation of each of a bracket's cells."""
    rows = [
        _Row([INTERCEPT], [f"({moment} of {label})"], known_intercept=0.0)
        for label in bracket.labels
        for moment in ("mean", "log sd")
    ]
    if bracket.is_read:
        rows[1] = _Row([INTERCEPT], [bracket.name(0, 0)], is_log=True)
    return rows


def _scale_effects(brackets: list[EffectSet], designer: Designer, unit: float) -> dict[str, float]:
    """Each cell's scale, which is `unit` for an intercept that random() reads."""
    scales = {name: 1.0 for bracket in brackets for name in bracket.effects}
    scales |= {bracket.effects[0]: unit for bracket in brackets if bracket.is_read}
    for name, scale in scales.items():
        declare_scale(designer, ("col", name), scale)
    return scales


def _effects(
    brackets: list[EffectSet], scales: dict[str, float], predictors: list[LinearPredictor]
) -> list[Effect]:
    read = [bracket.effects[0] for bracket in brackets if bracket.is_read]
    return [
        Effect(
            name=name,
            predictors=[mean, dataclasses.replace(log_sd, origin=math.log(scale))],
            scale=scale,
            is_read=name in read,
        )
        for (name, scale), mean, log_sd in zip(
            scales.items(), predictors[::2], predictors[1::2], strict=True
        )
    ]


def _locate(
    brackets: list[EffectSet], names: list[str], visible: np.ndarray
) -> list[VarianceComponents]:
    places = {name: position for position, name in enumerate(names) if visible[position]}
    located = []
    for bracket in brackets:
        size = range(len(bracket.labels))
        positions = [[places[bracket.name(max(i, k), min(i, k))] for k in size] for i in size]
        located.append(VarianceComponents(bracket=bracket, positions=np.array(positions)))
    return located


def _further_rows(
    node: NodeSpec, response: Response, designer: Designer, taken: Sequence[str]
) -> list[_Row]:
    family = node.family
    parameterisation = response.parameterisation
    rows = []
    for name, support in parameterisation.further(family.parameters, response.labels).items():
        if name == family.dispersion and node.recording.scale is not None:
            rows.append(_row_of_terms(node.recording.scale.formula, "scale:", designer))
        else:
            distinct = f"({name})" if name in taken else name
            rows.append(_Row([INTERCEPT], [distinct], is_log=support == "positive"))
    for i, value in enumerate(parameterisation.constants()):
        rows.append(_Row([INTERCEPT], [f"(constant {i})"], known_intercept=value))
    return rows


def _position(node: NodeSpec, names: Sequence[str], visible: np.ndarray, term: str) -> int:
    """Find a parameter by its name, forgiving the spaces and backticks of a formula."""
    shown = [i for i in range(len(names)) if visible[i]]
    matches = [i for i in shown if names[i] == term]
    matches = matches or [i for i in shown if bare_name(names[i]) == bare_name(term)]
    if len(matches) != 1:
        choices = [names[i] for i in shown]
        raise StemicError(
            f"The node {node.name!r} has no parameter {term!r}. {nearest(term, choices)}"
        )
    return matches[0]


def _with_held_values(block: Block, held: dict[int, float]) -> np.ndarray:
    """Return the start, with each parameter that is not free at its value on the engine's scale."""
    start = block.start.copy()
    for index, predictor in enumerate(block.predictors):
        for column in np.flatnonzero(~block.free[predictor.span]).tolist():
            position = predictor.span.start + column
            value = _unconstrained(block, position, held[position], predictor.is_log)
            value -= predictor.origin
            if index < len(block.of_family):
                parameterisation = block.response.parameterisation
                value = parameterisation.to_engine(value, index, column, block.rescaling)
            start[position] = value / predictor.mixing[column, column]
    return start


def _unconstrained(block: Block, position: int, value: float, is_log: bool) -> float:
    name = f"({block.node.name!r}, {block.names[position]!r})"
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise StemicError(f"The fixed value of {name} must be a finite number, not {value!r}.")
    if is_log and value <= 0:
        raise StemicError(f"The fixed value of {name} must be positive, not {value!r}.")
    return math.log(value) if is_log else value
