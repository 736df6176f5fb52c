"""The flat arrays that describe a model to the kernels.

A row of the table is a register file. Its slots hold the constants 0 and 1, each node's response
and each design column. When a missing cell changes, a short list of instructions recomputes
the slots that depend on it.

A node has a table of predictors, each a sum of coefficients times slots. Its family takes their
values in order. The parameters, theta, are all the predictors' coefficients end to end.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

ZERO_SLOT = 0
ONE_SLOT = 1

UNLIMITED = 1e100  # stands for an infinite limit, so that a table and its squares stay finite

# Kinds of instruction. The last calls one of the formulas' operations.
AFFINE, PRODUCT, TABULATED = range(3)

# Supports, as the tails of a family are integrated over them.
WHOLE_LINE, POSITIVE_LINE, UNIT_INTERVAL, COUNTS = range(4)
_SUPPORTS = {"positive": POSITIVE_LINE, "unit": UNIT_INTERVAL, "count": COUNTS}

# Kinds of cell.
REAL, FINITE, COUNT = range(3)

FIRST_LATTICE = 8  # levels below this index Gauss-Hermite rules, and the rest index lattices
HERMITE_RULES = 3  # at one level: its own rule, and two smaller ones that measure the error
REPLICATES = 4  # random shifts of a lattice, whose spread measures the error
MAX_COMPONENTS = 8  # of an importance sampler's proposal

# Steps of central differences, in a predictor's unit. The first is near the fourth root of the
# machine's precision, which suits second derivatives. The second averages over a corner.
_SMOOTH_STEP = 3e-4
_CORNER_STEP = 0.05


class Instruction(NamedTuple):
    """row[target] = p + q × row[a], or row[a] × row[b], or operation(row[a], row[b], row[c])."""

    kind: int
    target: int
    a: int
    b: int = ZERO_SLOT
    c: int = ZERO_SLOT
    operation: int = 0  # its position among those that the program calls
    constants: int = 0  # where the operation's own start
    p: float = 0.0
    q: float = 0.0


class Predictor(NamedTuple):
    """The sum of theta[p] × row[slots[p]], for p from `first` to before `end`."""

    first: int
    end: int
    location: bool
    unit: float


class NodeCode(NamedTuple):
    """A conditional distribution. `NodeLayout` explains the fields that it shares."""

    normal: bool
    analytic: bool
    analytic_tail: bool
    response: int
    event: int
    jacobian: int
    limited: bool  # it has the `LimitsLayout` that the next fields hold
    applies: int
    constraint: int
    exact: int
    lower: int
    upper: int
    floor: int
    ceiling: int
    support: int
    first_predictor: int
    predictors: int
    regressed: int  # the predictors after this many have only an intercept, so no row changes them
    first: int  # its parameters are theta[first:end]
    end: int
    step: float  # of numerical derivatives


class Cell(NamedTuple):
    """An incomplete column.

    A finite one has `levels` values. A count is summed from 0 to at least `least` and at most
    `levels`, or else sampled as floor(exp(centre + scale × t)).
    """

    kind: int
    slot: int
    reported: int  # the slot that a draw returns: its own, or that carried inside its limits
    levels: int
    least: int = 0
    centre: float = 0.0
    scale: float = 1.0


class Group(NamedTuple):
    """Missing cells of a row that are integrated or drawn together, and the nodes they touch."""

    cells: int  # items[cells:] lists the cells, of these four kinds in turn
    enumerated: int  # discrete, and summed over
    sampled: int  # finite, but with too many combinations to enumerate
    nonlinear: int  # continuous or large counts, and in need of quadrature
    linear: int  # Gaussian given the other cells, but for what non-Gaussian nodes say
    active: int  # directions among the linear cells on which non-Gaussian nodes depend
    multimodal: int  # how many of the first nonlinear cells may have several modes
    defensive: bool  # the integrand may be far from normal, so proposals need a wide component
    constant_precision: bool  # the linear cells have the same precision matrix in every row
    by_rejection: bool  # the cells are Gaussian, but for one node's probability along one axis
    holds_target: bool  # the target depends on its cells
    nodes: int  # items[nodes:] lists the nodes
    size: int  # how many there are
    gaussians: int  # how many of the first are normal, with a sigma that the cells leave alone
    # With b = items[changing + k], items[items[b + j] : items[b + j + 1]] are the parameters of
    # the k-th node's j-th predictor whose design columns change with the cells.
    changing: int
    code: int  # items[code:code_end] are the instructions that keep the row up to date
    code_end: int
    first_level: int  # the smallest rule
    last_hermite: int
    last_level: int  # 0 if the integral has a closed form
    draw_level: int  # the rule whose points a draw resamples


class Pattern(NamedTuple):
    """The work for rows that lack the same cells. Each list in `items` runs up to the next."""

    groups: int  # the groups to integrate
    moves: int  # the groups that an I-step draws in turn
    unread: int  # the groups of single cells that nothing reads, in the order to draw them
    changed: int  # the columns of the Gram matrix that an I-step changes
    end: int
    sweeps: int  # of the I-step, after a draw from a rule with sparse points


def _dtype(record: type) -> np.dtype:
    # Unsigned fields spare each array access the test for a negative index.
    kinds = {int: np.uint32, bool: np.uint32, float: np.float64}
    fields = [(name, kinds[kind]) for name, kind in record.__annotations__.items()]
    return np.dtype(fields, align=True)


INSTRUCTION = _dtype(Instruction)
PREDICTOR = _dtype(Predictor)
NODE = _dtype(NodeCode)
CELL = _dtype(Cell)
GROUP = _dtype(Group)
PATTERN = _dtype(Pattern)


@dataclass(frozen=True, kw_only=True)
class Program:
    """A model, whatever the data's patterns. Make one with `assemble`."""

    nodes: np.ndarray
    predictors: np.ndarray
    slots: np.ndarray  # [parameter]: its design column
    code: np.ndarray
    constants: np.ndarray
    cells: np.ndarray


@dataclass(frozen=True, kw_only=True)
class Plan:
    """What to do for each pattern of missing cells."""

    patterns: np.ndarray
    groups: np.ndarray
    items: np.ndarray  # the lists that patterns and groups point into
    unread: np.ndarray  # [pattern, node]: it is absent, or missing with nothing to read it
    imputed: np.ndarray  # [node]: some I-step changes its data
    least_squares: np.ndarray  # [node]: it is normal, with a constant sigma and no limits
    gram_slots: np.ndarray  # the slots that those nodes use
    gram_place: np.ndarray  # [slot]: its position among them


@dataclass(frozen=True, kw_only=True)
class PredictorLayout:
    """One argument of a family. By default it is a further parameter, such as log sigma.

    Attributes
    ----------
    slots
        Its design columns, of which the first is the intercept.
    unit
        The size of a change in it that matters.
    location
        It shifts the distribution, as a mean or a logit does, and does not reshape it.
    """

    slots: Sequence[int] = (ONE_SLOT,)
    unit: float = 1.0
    location: bool = False


@dataclass(frozen=True, kw_only=True)
class LimitsLayout:
    """The slots that make a node's likelihood more than its family's density.

    Attributes
    ----------
    applies
        Where it is 0, the node contributes nothing.
    constraint
        It is −∞ where the row's cells contradict its record, and otherwise 0.
    exact
        Where it is 0, the response is only known to lie above `lower`, and up to `upper`.
    floor, ceiling
        The family is truncated to lie above the one, and up to the other.
    """

    applies: int = ONE_SLOT
    constraint: int = ZERO_SLOT
    exact: int = ONE_SLOT
    lower: int = ZERO_SLOT
    upper: int = ZERO_SLOT
    floor: int = ZERO_SLOT
    ceiling: int = ZERO_SLOT
    support: str = "real"
    analytic_tail: bool = False  # the family's distribution function supplies derivatives


@dataclass(frozen=True, kw_only=True)
class NodeLayout:
    """Where a node finds its data, and what its family offers.

    Attributes
    ----------
    response, event
        The slots that its family is given.
    jacobian
        The slot with the log Jacobian from the response's scale to its cell's.
    normal
        Its response is normal, and its two predictors are the mean and log sigma.
    analytic
        Its family supplies derivatives.
    smooth
        Its log-density has no corner.
    """

    predictors: Sequence[PredictorLayout]
    response: int
    event: int = ONE_SLOT
    jacobian: int = ZERO_SLOT
    limits: LimitsLayout | None = None
    normal: bool = False
    analytic: bool = False
    smooth: bool = True


def assemble(
    *, nodes: Sequence[NodeLayout], code: np.ndarray, constants: np.ndarray, cells: np.ndarray
) -> Program:
    """Number the nodes' predictors and parameters."""
    records: list[NodeCode] = []
    predictors: list[Predictor] = []
    slots: list[int] = []
    for node in nodes:
        first = len(slots)
        regressed = 1
        for position, layout in enumerate(node.predictors):
            if layout.slots[0] != ONE_SLOT:
                raise ValueError("A predictor's first column must be its intercept.")
            if len(layout.slots) > 1:
                regressed = position + 1
            end = len(slots) + len(layout.slots)
            predictors.append(
                Predictor(first=len(slots), end=end, location=layout.location, unit=layout.unit)
            )
            slots += layout.slots
        limits = node.limits or LimitsLayout()
        records.append(
            NodeCode(
                normal=node.normal,
                analytic=node.analytic,
                analytic_tail=limits.analytic_tail,
                response=node.response,
                event=node.event,
                jacobian=node.jacobian,
                limited=node.limits is not None,
                applies=limits.applies,
                constraint=limits.constraint,
                exact=limits.exact,
                lower=limits.lower,
                upper=limits.upper,
                floor=limits.floor,
                ceiling=limits.ceiling,
                support=_SUPPORTS.get(limits.support, WHOLE_LINE),
                first_predictor=len(predictors) - len(node.predictors),
                predictors=len(node.predictors),
                regressed=regressed,
                first=first,
                end=len(slots),
                step=_SMOOTH_STEP if node.smooth else _CORNER_STEP,
            )
        )
    return Program(
        nodes=np.array(records, dtype=NODE),
        predictors=np.array(predictors, dtype=PREDICTOR),
        slots=np.array(slots, dtype=np.uint32),
        code=code,
        constants=constants,
        cells=cells,
    )
