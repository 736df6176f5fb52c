"""Everything that a kernel reads or scribbles on, by owner. Each thread has its own."""

from dataclasses import dataclass

import numpy as np

from stemic.engine.program import FINITE, MAX_COMPONENTS, REPLICATES, Plan, Program

MEMO_ENTRIES = 64  # about as far as the sum over a small count runs


@dataclass(frozen=True, kw_only=True)
class Rules:
    """The tables of quadrature."""

    hermite: np.ndarray  # [rule, 0 or 1, i]: nodes, and log weights over the normal kernel
    hermite_orders: np.ndarray
    lattices: np.ndarray  # [rule]: the number of points, then the generating vector


@dataclass(frozen=True, kw_only=True)
class Addresses:
    """Where the compiled code is that a program calls."""

    families: np.ndarray
    tails: np.ndarray
    operations: np.ndarray


class Sizes:
    """The largest of everything that a plan can ask for."""

    def __init__(self, program: Program, plan: Plan) -> None:
        groups = plan.groups
        cells = groups["enumerated"] + groups["sampled"] + groups["nonlinear"] + groups["linear"]
        finite = program.cells[program.cells["kind"] == FINITE]
        self.cells = int(cells.max()) + 1  # of one group
        self.levels = int(finite["levels"].max(initial=1))  # of one cell
        self.arguments = int(program.nodes["predictors"].max())  # of one family
        self.nodes = len(program.nodes)
        self.predictors = len(program.predictors)
        self.parameters = len(program.slots)


@dataclass(init=False)
class Density:
    """The current row's predictors."""

    families: np.ndarray  # [node]: the address of its family's code
    tails: np.ndarray  # [node]: that of its distribution function, or 0
    eta: np.ndarray  # [predictor]: its value
    offset: np.ndarray  # [predictor]: the part of it that the group's cells leave alone
    precision: np.ndarray  # [node]: 1 / sigma², if it is Gaussian
    derivatives: np.ndarray  # one node's gradient, and then its Hessian, in its predictors
    saved: np.ndarray  # one node's predictors, while numerical derivatives move them
    of_range: np.ndarray  # the same, of the log probability of its range
    of_tail: np.ndarray  # and of one tail

    def __init__(self, sizes: Sizes, addresses: Addresses) -> None:
        self.families = addresses.families
        self.tails = addresses.tails
        self.eta = np.empty(sizes.predictors)
        self.offset = np.empty(sizes.predictors)
        self.precision = np.empty(sizes.nodes)
        self.derivatives = np.empty(sizes.arguments * (sizes.arguments + 1))
        self.saved = np.empty(sizes.arguments)
        self.of_range = np.empty_like(self.derivatives)
        self.of_tail = np.empty_like(self.derivatives)


@dataclass(init=False)
class Memo:
    """What each node last gave at each of a few responses. A sum over levels repeats them often."""

    order: np.ndarray  # [node, entry]: of the derivatives that it holds, or −1 if it is empty
    value: np.ndarray
    response: np.ndarray
    event: np.ndarray
    eta: np.ndarray  # [entry, predictor]
    derivatives: np.ndarray  # [entry], for each node from `derivatives_at`
    derivatives_at: np.ndarray

    def __init__(self, program: Program) -> None:
        counts = program.nodes["predictors"].astype(np.int64)
        lengths = counts * (counts + 1)
        shape = (len(counts), MEMO_ENTRIES)
        self.order = np.empty(shape, dtype=np.int8)
        self.value = np.empty(shape)
        self.response = np.empty(shape)
        self.event = np.empty(shape)
        self.eta = np.empty((MEMO_ENTRIES, len(program.predictors)))
        self.derivatives = np.empty((MEMO_ENTRIES, lengths.sum()))
        self.derivatives_at = lengths.cumsum() - lengths


@dataclass(init=False)
class Gaussian:
    """The law that a group's Gaussian nodes give its linear cells."""

    # Each Gaussian node's residual, then each other node's predictors, are affine in the cells.
    origin: np.ndarray  # their values where the cells are 0
    slopes: np.ndarray  # [cell]: how they change with it
    mean: np.ndarray
    factor: np.ndarray  # the Cholesky factor of the precision
    axes: np.ndarray  # [axis, cell]: independent steps of one standard deviation, active first
    log_volume: float  # the Jacobian of the axes, with the integral along the inactive ones
    at_mean: np.ndarray  # the residuals and predictors where the cells are at their mean
    along: np.ndarray  # [active axis]: how they change with it
    log_peak: float  # the Gaussian nodes' log-density at the mean
    noise: np.ndarray
    # The group whose slopes and factor can be used again, and for how many of its nodes.
    factored_group: int
    factored_nodes: int
    has_axes: bool  # they belong to that factor

    def __init__(self, sizes: Sizes) -> None:
        self.origin = np.empty(sizes.predictors)
        self.slopes = np.empty((sizes.cells, sizes.predictors))
        self.mean = np.empty(sizes.cells)
        self.factor = np.empty((sizes.cells, sizes.cells))
        self.axes = np.empty((sizes.cells, sizes.cells))
        self.log_volume = 0.0
        self.at_mean = np.empty(sizes.predictors)
        self.along = np.empty((sizes.cells, sizes.predictors))
        self.log_peak = 0.0
        self.noise = np.empty(sizes.cells)
        self.factored_group = -1
        self.factored_nodes = 0
        self.has_axes = False


@dataclass(init=False)
class Proposal:
    """A mixture that resembles a group's integrand, and the search for its modes."""

    centres: np.ndarray  # [component]
    factors: np.ndarray  # [component]: the Cholesky factor of its precision
    log_determinants: np.ndarray  # [component]: of its factor
    determinants: np.ndarray
    probabilities: np.ndarray  # [sampled cell, level]
    odds: np.ndarray  # [level]
    point: np.ndarray
    trial: np.ndarray
    gradient: np.ndarray
    curvature: np.ndarray

    def __init__(self, sizes: Sizes) -> None:
        self.centres = np.empty((MAX_COMPONENTS, sizes.cells))
        self.factors = np.empty((MAX_COMPONENTS, sizes.cells, sizes.cells))
        self.log_determinants = np.empty(MAX_COMPONENTS)
        self.determinants = np.empty(MAX_COMPONENTS)
        self.probabilities = np.empty((sizes.cells, sizes.levels))
        self.odds = np.empty(sizes.levels)
        self.point = np.empty(sizes.cells)
        self.trial = np.empty(sizes.cells)
        self.gradient = np.empty(sizes.cells)
        self.curvature = np.empty((sizes.cells, sizes.cells))


@dataclass(init=False)
class Quadrature:
    """The weighted points of one integral."""

    size: int
    points: np.ndarray  # [point, cell]
    weights: np.ndarray  # logs while points are being added, and at the end shares of 1
    replicates: np.ndarray  # [point]: which estimate of the integral it belongs to
    combinations: np.ndarray  # [point]: the number of its combination of enumerated cells
    combination: int  # the one whose points are being added
    totals: np.ndarray  # [replicate]
    shift: np.ndarray  # of a lattice
    # [enumerated cell]: the log mass of its values so far, and of the last of them.
    partial_mass: np.ndarray
    previous_mass: np.ndarray

    def __init__(self, sizes: Sizes, points: int) -> None:
        self.size = 0
        self.points = np.empty((points, sizes.cells))
        self.weights = np.empty(points)
        self.replicates = np.empty(points, dtype=np.uint32)
        self.combinations = np.empty(points, dtype=np.uint32)
        self.combination = 0
        self.totals = np.empty(REPLICATES)
        self.shift = np.empty(sizes.cells)
        self.partial_mass = np.empty(sizes.cells)
        self.previous_mass = np.empty(sizes.cells)


@dataclass(init=False)
class Moments:
    """Sums over an integral's points of features: a derivative times 1 or a changing column."""

    starts: np.ndarray  # [position of a node in the group]: its first feature
    argument: np.ndarray  # [feature]: which of its node's predictors the derivative is by
    slot: np.ndarray  # [feature]: its column
    feature_of: np.ndarray  # [parameter]: its score is this feature, times its multiplier
    multiplier: np.ndarray
    columns: np.ndarray  # [feature]: its column's value at one point
    features: np.ndarray  # at one point
    first: np.ndarray
    second: np.ndarray
    hessian: np.ndarray
    covariances: np.ndarray  # [parameter]: of its score with one feature

    def __init__(self, sizes: Sizes) -> None:
        size = sizes.parameters
        self.starts = np.empty(sizes.nodes + 1, dtype=np.uint32)
        self.argument = np.empty(size, dtype=np.uint32)
        self.slot = np.empty(size, dtype=np.uint32)
        self.feature_of = np.empty(size, dtype=np.uint32)
        self.multiplier = np.empty(size)
        self.columns = np.empty(size)
        self.features = np.empty(size)
        self.first = np.empty(size)
        self.second = np.empty((size, size))
        self.hessian = np.empty((size, size))
        self.covariances = np.empty(size)


@dataclass(frozen=True, kw_only=True)
class State:
    """A model, its parameters, the row at hand, and each algorithm's scratch."""

    program: Program
    plan: Plan
    rules: Rules
    operations: np.ndarray  # the address of each that instructions call
    theta: np.ndarray
    row: np.ndarray
    random: np.ndarray  # the generator's one word
    density: Density
    memo: Memo
    gaussian: Gaussian
    proposal: Proposal
    quadrature: Quadrature
    moments: Moments


def new_state(
    *, program: Program, plan: Plan, rules: Rules, addresses: Addresses, slots: int, points: int
) -> State:
    """Allocate for rows of so many `slots`, and integrals of so many `points`."""
    sizes = Sizes(program, plan)
    return State(
        program=program,
        plan=plan,
        rules=rules,
        operations=addresses.operations,
        theta=np.empty(sizes.parameters),
        row=np.empty(slots),
        random=np.zeros(1, dtype=np.uint64),
        density=Density(sizes, addresses),
        memo=Memo(program),
        gaussian=Gaussian(sizes),
        proposal=Proposal(sizes),
        quadrature=Quadrature(sizes, points),
        moments=Moments(sizes),
    )
