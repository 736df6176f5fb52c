"""The variables that the engine sees: one for each node, its zeros, and each random effect."""

import dataclasses
import math
from dataclasses import dataclass, field

import numpy as np

from stemic.engine.program import UNLIMITED
from stemic.families.registry import FINITE, find_family
from stemic.formula.expressions import ONE, ZERO, Expression, constant, evaluate, hidden_name
from stemic.model import evidence
from stemic.model.blocks import Block
from stemic.model.dataset import Dataset, Interval
from stemic.model.effects import Effect
from stemic.model.frames import Values
from stemic.model.limits import read_limits
from stemic.model.predictors import LinearPredictor
from stemic.model.recording import Limits
from stemic.model.response import Response


@dataclass(frozen=True, kw_only=True)
class Limitation:
    """What makes a variable's likelihood more than its family's density at a value.

    Limits are on the scale that the family is given.
    """

    rows: np.ndarray  # in which any of this matters
    applies: Expression = ONE
    log_constraint: Expression = ZERO  # −∞ where the gate contradicts the record
    is_exact: Expression = ONE
    interval: tuple[Expression, Expression] = (constant(-UNLIMITED), constant(UNLIMITED))
    bounds: tuple[Expression, Expression] = (constant(-UNLIMITED), constant(UNLIMITED))


@dataclass(frozen=True, kw_only=True, eq=False)
class Variable:
    """
    Attributes
    ----------
    missing, censored, absent, exact
        The rows in which it is a cell to impute; in which that cell lies in a known interval; in
        which its node does not count; and in which its density is taken at a recorded value.
    restriction
        Where a cell has limits, the engine draws the column `unrestricted`, and this expression
        carries that inside them.
    columns
        The working columns that its expressions read.
    """

    name: str
    block: Block
    predictors: list[LinearPredictor]
    response: Response
    missing: np.ndarray
    censored: np.ndarray
    absent: np.ndarray
    exact: np.ndarray
    limitation: Limitation
    effect: Effect | None = None  # that it is, if it is one
    cause: Expression = ONE  # of an event, among competing ones
    restriction: Expression | None = None
    columns: Values = field(default_factory=dict)

    @property
    def rejects(self) -> bool:
        """Whether its probability may be used to reject draws of the cells that it reads.

        A Missing node's may not, since draws must then change smoothly with its coefficients.
        """
        return not self.response.continuous and not self.block.node.is_missingness

    @property
    def unrestricted(self) -> str:
        return _unrestricted_name(self.name)

    @property
    def is_cell(self) -> str:
        """The working column that is 1 in the `missing` rows."""
        return hidden_name("is cell", self.name)

    def as_cell(self, expression: Expression) -> Expression:
        """Return an expression that holds only where the variable is a cell, and is 0 elsewhere."""
        return ("if", ("col", self.is_cell), expression, ZERO)

    def counting_only(self, rows: np.ndarray) -> "Variable":
        """Make its node absent from all but the flagged rows."""
        return dataclasses.replace(
            self, absent=self.absent | ~rows, exact=self.exact & rows, censored=self.censored & rows
        )


def zero_name(column: str) -> str:
    return hidden_name("zero", column)


def _unrestricted_name(variable: str) -> str:
    return hidden_name("unrestricted", variable)


class _Workings:
    """Collects a variable's working columns."""

    def __init__(self, owner: str) -> None:
        self._owner = owner
        self.columns: Values = {}

    def column(self, purpose: str, values: np.ndarray) -> Expression:
        """Return an expression for some values by row, which is a constant if they are alike."""
        values = np.clip(values, -UNLIMITED, UNLIMITED, dtype=float)
        if (values == values[0]).all():
            return constant(values[0])
        name = hidden_name(purpose, self._owner)
        self.columns[name] = values
        return ("col", name)

    def where(self, purpose: str, rows: np.ndarray, a: Expression, b: Expression) -> Expression:
        """Return an expression that is `a` in the flagged rows, and `b` in the rest."""
        if not rows.any():
            return b
        return a if rows.all() else ("if", self.column(purpose, rows), a, b)


def variables_of(block: Block, data: Dataset) -> list[Variable]:
    """Return a node's variables, in the order of their parameters."""
    return [*_of_column(block, data), *(_effect(block, each, data) for each in block.effects)]


def _effect(block: Block, effect: Effect, data: Dataset) -> Variable:
    """It is missing in every row, unless the data have been given a draw of it."""
    given = data.values.get(effect.name, np.full(len(data.frame), np.nan))
    missing = np.isnan(given)
    none = np.zeros_like(missing)
    column = ("col", effect.name)
    return Variable(
        name=effect.name,
        block=block,
        predictors=effect.predictors,
        response=Response(
            family=find_family("Normal"),
            column=column,
            cell=("standard", column, 0.0, effect.scale),
            scale=effect.scale,
        ),
        missing=missing,
        censored=none,
        absent=~missing,
        exact=none,
        limitation=Limitation(rows=none),
        effect=effect,
        columns={effect.name: given},
    )


def _of_column(block: Block, data: Dataset) -> list[Variable]:
    node = block.node
    if node.is_missingness:
        return [_indicator(block, data)]
    if not node.recording.changes_likelihood and node.event is None:
        return [_plain(block, data)]
    gate = evidence.read_gate(node, block.response, data)
    if block.zero is None:
        return [_amount(block, data, gate, np.zeros(len(data.frame)))]
    zeros = evidence.read_zeros(node, data)
    return [_amount(block, data, gate, zeros), _zero(block, gate, zeros)]


def _plain(block: Block, data: Dataset) -> Variable:
    none = np.zeros(len(data.frame), dtype=bool)
    missing = data.missing.get(block.node.column, none)
    return Variable(
        name=block.node.column,
        block=block,
        predictors=block.of_family,
        response=block.response,
        missing=missing,
        censored=none,
        absent=none,
        exact=~missing,
        limitation=Limitation(rows=none),
    )


def _indicator(block: Block, data: Dataset) -> Variable:
    none = np.zeros(len(data.frame), dtype=bool)
    name = hidden_name("indicator", block.node.column)
    gate = evidence.read_gate(block.node, block.response, data)
    absent = gate.closed | (block.node.column in data.unmeasured)
    workings = _Workings(name)
    applies = workings.where("gate decides", gate.decides, _is_open(block), ONE)
    return Variable(
        name=name,
        block=block,
        predictors=block.of_family,
        response=block.response,
        missing=none,
        censored=none,
        absent=absent,
        exact=~absent,
        limitation=Limitation(rows=gate.decides, applies=applies),
        columns=workings.columns,
    )


def _is_open(block: Block) -> Expression:
    gate = block.response.gate
    return ONE if gate is None else gate.is_open


def _log_constraint(block: Block, gate: evidence.GateEvidence, workings: _Workings) -> Expression:
    is_open = _is_open(block)
    if_closed = workings.where("must be closed", gate.must_be_closed, ("sub", ONE, is_open), ONE)
    holds = workings.where("must be open", gate.must_be_open, is_open, if_closed)
    return ZERO if holds == ONE else ("log", holds)


def _zero(block: Block, gate: evidence.GateEvidence, zeros: np.ndarray) -> Variable:
    """Whether a row is a structural zero. It counts wherever the gate may be open."""
    assert block.zero is not None
    name = zero_name(block.node.column)
    column = ("col", name)
    missing = np.isnan(zeros) & ~gate.closed
    workings = _Workings(name)
    # A missing cell must sum to 1, so its node applies whatever the gate.
    applies = workings.where("gate decides", gate.decides & ~missing, _is_open(block), ONE)
    return Variable(
        name=name,
        block=block,
        predictors=[block.zero],
        response=Response(
            family=find_family("Bernoulli"),
            column=column,
            cell=column,
            labels=[False, True],
            level_values=(0.0, 1.0),
        ),
        missing=missing,
        censored=np.zeros_like(missing),
        absent=gate.closed,
        exact=~missing & ~gate.closed,
        limitation=Limitation(
            rows=gate.decides | gate.must_be_open,
            applies=applies,
            log_constraint=_log_constraint(block, gate, workings),
        ),
        columns=workings.columns | {name: np.where(gate.closed, 0.0, zeros)},
    )


def _amount(
    block: Block, data: Dataset, gate: evidence.GateEvidence, zeros: np.ndarray
) -> Variable:
    node = block.node
    response = block.response
    name = node.column
    workings = _Workings(name)
    is_zero = ("col", zero_name(name))
    absent = gate.closed | (zeros == 1)
    missing = np.isnan(data.values[name]) & ~absent
    amounts = np.where(absent | gate.must_be_closed, np.nan, data.values[name])

    maybe_zero = np.isnan(zeros) & ~missing & ~absent
    unless_zero = workings.where("maybe zero", maybe_zero, ("sub", ONE, is_zero), ONE)
    applies = workings.where(
        "gate decides", gate.decides, ("and", _is_open(block), unless_zero), unless_zero
    )
    constrains = block.zero is None
    gated = gate.decides | (gate.must_be_open & constrains)
    log_constraint = _log_constraint(block, gate, workings) if constrains else ZERO

    event = np.broadcast_to(evaluate(response.event, data.values), len(amounts))
    cause = workings.column("cause", np.where(event == 0, 1.0, event))

    restriction = None
    if node.family.support in FINITE:
        censored = in_interval = np.zeros_like(missing)
        limitation = Limitation(rows=gated, applies=applies, log_constraint=log_constraint)
    else:
        flagged, kept = evidence.read_intervals(node, response, data)
        bounds = read_limits(_truncating(block), data.values, len(amounts))
        interval = flagged.within(kept).within(bounds)
        censored = flagged.limited & ~absent
        in_interval = kept.limited & ~absent
        # A value below a limit may be a structural zero. Nothing is then known of the amount.
        may_be_any = censored & np.isnan(zeros)

        def either(purpose: str, narrow: np.ndarray, wide: np.ndarray) -> Expression:
            known = workings.column(purpose, narrow)
            released = ("if", is_zero, workings.column(f"widest {purpose}", wide), known)
            return workings.where("may be any", may_be_any, released, known)

        given = _on_family_scale(interval, block)
        widest = _on_family_scale(bounds, block)
        limitation = Limitation(
            rows=gated | maybe_zero | interval.limited,
            applies=applies,
            log_constraint=log_constraint,
            is_exact=workings.column("is exact", ~in_interval),
            interval=(
                either("lower", given.lower, widest.lower),
                either("upper", given.upper, widest.upper),
            ),
            bounds=(
                workings.column("floor", widest.lower),
                workings.column("ceiling", widest.upper),
            ),
        )
        if (interval.limited & missing).any():
            narrow = _on_cell_scale(interval.only(missing), response)
            wide = _on_cell_scale(bounds, response)
            lower = either("cell's lower", narrow.lower, wide.lower)
            upper = either("cell's upper", narrow.upper, wide.upper)
            restriction = _restrict(("col", _unrestricted_name(name)), lower, upper, response)
            if may_be_any.any():  # recorded rows would follow their zero too
                recorded = np.nan_to_num(evaluate(response.cell, {name: amounts}))
                restriction = workings.where(
                    "is cell", missing, restriction, workings.column("recorded cell", recorded)
                )
    return Variable(
        name=name,
        block=block,
        predictors=block.of_family,
        response=response,
        missing=missing,
        censored=censored,
        absent=absent,
        exact=~np.isnan(amounts) & ~in_interval,
        limitation=limitation,
        cause=cause,
        restriction=restriction,
        columns=workings.columns | {name: amounts},
    )


def _truncating(block: Block) -> Limits:
    """The bounds that truncate the family. A learnt transformation holds numeric ones itself."""
    bounds = block.node.recording.bounds
    if not block.family.learns_transformation:
        return bounds
    return Limits(*(limit if isinstance(limit, str) else None for limit in bounds))


def _on_cell_scale(limits: Interval, response: Response) -> Interval:
    if response.continuous:
        return Interval(*map(response.to_cells, limits))
    return Interval(np.ceil(limits.lower).clip(min=0), np.floor(limits.upper))


def _on_family_scale(limits: Interval, block: Block) -> Interval:
    """The family gives the probability above the lower limit, and up to the upper."""
    lower, upper = _on_cell_scale(limits, block.response)
    if not block.response.continuous:
        return Interval(np.where(lower > 0, lower - 1, -math.inf), upper)
    if block.family.standardised:
        return Interval(lower, upper)
    scale = block.rescaling.scale
    return Interval(
        np.where(np.isinf(lower), lower, limits.lower / scale),
        np.where(np.isinf(upper), upper, limits.upper / scale),
    )


def _restrict(
    t: Expression, lower: Expression, upper: Expression, response: Response
) -> Expression:
    if not response.continuous:
        return ("add", t, lower)
    return ("between", t, lower, upper)


def log_slope_of_restriction(restriction: Expression) -> Expression:
    match restriction:
        case ("between", *arguments):
            return ("log_slope_between", *arguments)
        case ("if", rows, restricted, _):
            return ("if", rows, log_slope_of_restriction(restricted), ZERO)
    return ZERO
