"""A model and its data as arrays: the one door to the kernels."""

import dataclasses
import functools
import threading
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from stemic.core.compilation import ByAddress, standard_layout
from stemic.core.workers import in_order
from stemic.engine import quadrature_rules
from stemic.engine.chain import Chain
from stemic.engine.kernels.draws import draw_rows
from stemic.engine.kernels.likelihood import Evaluation, integrate_rows
from stemic.engine.kernels.louis import Derivatives
from stemic.engine.kernels.state import Addresses, Rules, State, new_state
from stemic.engine.likelihood import Likelihood, cleared, symmetric, total_error
from stemic.engine.operations import address_of_operation
from stemic.engine.patterns import RowStates, as_planned, find_patterns
from stemic.engine.plan import Planner
from stemic.engine.program import FIRST_LATTICE, REPLICATES, ZERO_SLOT, Program
from stemic.engine.structure import (
    Structure,
    bits,
    mask_of,
    steep_coefficients,
    union,
)
from stemic.families.native import address_of_tail, native
from stemic.families.registry import Family

_ROWS_PER_CALL = 8192  # short calls let Ctrl-C through
# A smaller table is still cut into blocks for threads to share, if each is worth a call.
_BLOCKS = 16
_FEWEST_ROWS_PER_CALL = 1024
_MOST_COPIES = 50  # of a weighted row in a chain: enough to stand for its distribution
LEAST_HERMITE_TOLERANCE = 1e-7  # for one integral: about what the largest rule can confirm
_MANY_ROWS = 10_000  # past which the error may grow as the sampling error does, in linear time

# Typical numbers of points, for `Problem.effort`.
_TYPICAL_COUNT_TERMS = 20
_TYPICAL_HERMITE_ORDER = 5.0
_TYPICAL_LATTICE_POINTS = 100  # for each dimension


class PredictorColumns(NamedTuple):
    """One predictor, which is ``table[:, slots] @ theta[span]``."""

    span: slice
    slots: np.ndarray
    unit: float


class Problem:
    """A program with a table of data, in which each missing cell holds some possible value.

    `operations` names those that the program's instructions call. `constant` is each row's log
    Jacobian, from the engine's scales to the data's own.
    """

    is_clustered = False  # its rows are independent

    def __init__(
        self,
        *,
        program: Program,
        structure: Structure,
        families: list[Family],
        operations: list[str],
        table: np.ndarray,
        states: RowStates,
        weights: np.ndarray,
        constant: np.ndarray,
    ) -> None:
        self.program = program
        self.structure = structure
        self.families = families
        self.operations = operations
        self.table = _as_reals(table)
        self.weights = _as_reals(weights)
        self.constant = constant
        self.sizes = (program.nodes["end"] - program.nodes["first"]).astype(int)
        self.n_parameters = len(program.slots)
        patterns, self.pattern = find_patterns(as_planned(states, program, structure))
        self.patterns = patterns
        planner = Planner(program, structure)
        self.plan = planner.plan(patterns)
        self._leave_to_distribution_function([planner.unread_censored(each) for each in patterns])
        self._points = planner.points
        # [row]: how many of its integrals need quadrature, and whether an I-step changes it.
        self._quadratures = self._sum_over_groups(self.plan.groups["last_level"] > 0)
        self._imputed = (self.plan.patterns["moves"] < self.plan.patterns["unread"])[self.pattern]
        self._steep = steep_coefficients(program, structure)
        self._local = threading.local()

    def _leave_to_distribution_function(self, cells_by_pattern: list[int]) -> None:
        """Mark censored cells that nothing reads as having no value, but only an interval."""
        for cell in bits(union(cells_by_pattern)):
            rows = np.array([bool(cells >> cell & 1) for cells in cells_by_pattern])[self.pattern]
            self.table[rows, self.program.nodes["exact"][self.structure.owner[cell]]] = 0.0

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_local"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _local=threading.local())
        # joblib hands workers read-only maps. Copy them now, and not at each call of a kernel.
        for name in ("table", "weights", "pattern"):
            setattr(self, name, standard_layout(getattr(self, name)))

    @property
    def predictors(self) -> list[list[PredictorColumns]]:
        """Each node's predictors. A further parameter is one with only an intercept."""
        designs = [
            PredictorColumns(span=slice(first, end), slots=self.program.slots[first:end], unit=unit)
            for first, end, unit in self.program.predictors[["first", "end", "unit"]].tolist()
        ]
        spans = self.program.nodes[["first_predictor", "predictors"]].tolist()
        return [designs[first : first + count] for first, count in spans]

    def steepness(self, theta: np.ndarray) -> float:
        """The largest coefficient by which a continuous cell can make an integrand a step."""
        return float(np.abs(theta[self._steep]).max(initial=0.0))

    def coefficients_of(self, cells: Sequence[int]) -> list[int]:
        """The parameters whose design columns read some cells."""
        mask = mask_of(cells)
        slots = self.program.slots.tolist()
        return [p for p, slot in enumerate(slots) if self.structure.slots[slot] & mask]

    def aligned(self, theta: np.ndarray, other: np.ndarray) -> np.ndarray:
        """Of all the parameters that give the same model as `theta`, those nearest `other`."""
        return theta

    def steepest(self, theta: np.ndarray) -> int:
        """The position of that coefficient."""
        return self._steep[int(np.abs(theta[self._steep]).argmax())]

    @property
    def is_stochastic(self) -> bool:
        """Whether an I-step has anything to draw."""
        return bool(self.plan.imputed.any())

    @property
    def is_closed_form(self) -> bool:
        return not self._quadratures.any()

    @functools.cached_property
    def has_exact_sweeps(self) -> bool:
        """Whether one I-step draws every row exactly."""
        groups = self.plan.groups
        blocks = groups["enumerated"] + (groups["linear"] > 0)
        return self.is_closed_form and bool(((blocks <= 1) & (groups["nonlinear"] == 0)).all())

    @functools.cached_property
    def has_exact_expectations(self) -> bool:
        """Whether EM needs no draws, as only least-squares nodes read missing cells, linearly."""
        return self.is_closed_form and bool(self.plan.least_squares[self.plan.imputed].all())

    @property
    def has_cheap_exact_em(self) -> bool:
        """Whether exact EM reaches the maximum for less than the information would cost."""
        return False

    def rows_informing(self, node: int) -> np.ndarray:
        """Flag the rows in which a node counts."""
        return ~self.plan.unread[self.pattern, node]

    @property
    def effort(self) -> float:
        """About how many points an evaluation of the likelihood visits in an average row."""
        groups = self.plan.groups
        terms = self.program.cells["levels"].clip(max=_TYPICAL_COUNT_TERMS).astype(float)
        combinations = [
            terms[self.plan.items[first : first + count]].prod()
            for first, count in groups[["cells", "enumerated"]].tolist()
        ]
        dimensions = self._dimensions().astype(float)
        points = np.where(
            groups["first_level"] >= FIRST_LATTICE,
            _TYPICAL_LATTICE_POINTS * dimensions,
            _TYPICAL_HERMITE_ORDER ** dimensions.clip(max=3),
        )
        return float(self._sum_over_groups(combinations * points).mean())

    def _dimensions(self) -> np.ndarray:
        """[group]: the dimensions of its rule."""
        groups = self.plan.groups
        return groups["nonlinear"] + groups["active"] + groups["sampled"]

    def _sum_over_groups(self, values: np.ndarray) -> np.ndarray:
        """For each row, sum a value over the groups that it integrates."""
        starts = self.plan.patterns["groups"].astype(int)
        counts = self.plan.patterns["moves"] - starts
        owners = np.repeat(np.arange(len(counts)), counts)
        positions = np.arange(len(owners)) + (starts - counts.cumsum() + counts)[owners]
        totals = np.bincount(owners, values[self.plan.items[positions]], minlength=len(counts))
        return totals[self.pattern]

    def state(self, theta: np.ndarray) -> ByAddress[State]:
        """Return this thread's state for the kernels, loaded with `theta`."""
        if not hasattr(self._local, "state"):
            self._local.state = ByAddress(self._new_state())
        self._local.state.target.theta[:] = theta
        return self._local.state

    def _new_state(self) -> State:
        densities = [
            0 if closed_form else native(family).address
            for family, closed_form in zip(self.families, self.plan.least_squares, strict=True)
        ]
        tails = [
            address_of_tail(family) if limited else 0
            for family, limited in zip(self.families, self.program.nodes["limited"], strict=True)
        ]
        addresses = Addresses(
            families=np.array(densities, dtype=np.int64),
            tails=np.array(tails, dtype=np.int64),
            operations=np.array(list(map(address_of_operation, self.operations)), dtype=np.int64),
        )
        return new_state(
            program=self.program,
            plan=self.plan,
            rules=Rules(
                hermite=quadrature_rules.hermite(),
                hermite_orders=quadrature_rules.HERMITE_ORDERS,
                lattices=quadrature_rules.lattices(int(self._dimensions().max())),
            ),
            addresses=addresses,
            slots=self.table.shape[1],
            points=self._points,
        )

    def new_levels(self, lattice: int | None = None) -> np.ndarray:
        """Return a record of each integral's rule, starting at the smallest or a given lattice."""
        start = 0 if lattice is None else FIRST_LATTICE + lattice
        return np.full((len(self.table), max(len(self.program.cells), 1)), start, dtype=np.int8)

    def integrate(
        self,
        theta: np.ndarray,
        levels: np.ndarray,
        seed: int,
        order: int = 0,
        tolerance: float = np.inf,
        weights: np.ndarray | None = None,
        replicates: int = REPLICATES,
        by_unit: bool = False,
    ) -> Likelihood:
        """Evaluate the log-likelihood with `order` derivatives, and if `by_unit` each row's score.

        `levels` is raised in place until the total error should be within `tolerance`. With one
        replicate the error is not measured.
        """
        weights = self.weights if weights is None else _as_reals(weights)
        n = len(self.table)
        evaluation = self.evaluation(
            levels,
            seed,
            order=max(order, 1) if by_unit else order,
            tolerance=tolerance,
            weights=weights,
            replicates=replicates,
        )
        if by_unit:
            evaluation = dataclasses.replace(evaluation, scores=np.zeros((n, self.n_parameters)))
        self._integrate_blocks(theta, evaluation)
        if evaluation.levels is not levels and levels.flags.writeable:
            levels[:] = evaluation.levels

        rows = evaluation.log_likelihood + self.constant
        derivatives = evaluation.derivatives
        return Likelihood(
            value=float(weights @ rows),
            error=total_error(weights, evaluation.hermite_error, evaluation.lattice_variance),
            rows=rows,
            score=weights @ evaluation.scores if by_unit else derivatives.score,
            complete=symmetric(derivatives.complete),
            observed=symmetric(derivatives.complete - derivatives.missing),
            means=evaluation.expectation,
            scores=evaluation.scores if by_unit else None,
        )

    def _integrate_blocks(self, theta: np.ndarray, evaluation: Evaluation) -> None:
        """Each block of rows has its own sums, so their total is the same on any threads."""
        total = evaluation.derivatives
        whole = ByAddress(evaluation)
        n = len(self.table)
        size = min(max(n // _BLOCKS + 1, _FEWEST_ROWS_PER_CALL), _ROWS_PER_CALL)

        def integrate_block(start: int) -> Derivatives:
            own = whole
            if start and total.order:
                own = ByAddress(dataclasses.replace(evaluation, derivatives=cleared(total)))
            integrate_rows(self.state(theta), own, start, min(start + size, n))
            return own.target.derivatives

        for sums in in_order(integrate_block, range(0, n, size)):
            if sums is not total:
                total.score[:] += sums.score
                total.complete[:] += sums.complete
                total.missing[:] += sums.missing

    def evaluation(
        self,
        levels: np.ndarray,
        seed: int,
        *,
        order: int = 0,
        tolerance: float = np.inf,
        weights: np.ndarray | None = None,
        replicates: int = REPLICATES,
    ) -> Evaluation:
        """Say what the kernels are to compute, and make room for it."""
        weights = self.weights if weights is None else weights
        n = len(self.table)
        size = self.n_parameters if order > 1 else 0
        hermite_tolerance, lattice_tolerance = self._share_tolerance(tolerance, weights)
        return Evaluation(
            table=self.table,
            pattern=self.pattern,
            weights=weights,
            levels=standard_layout(levels),
            hermite_tolerance=hermite_tolerance,
            lattice_tolerance=lattice_tolerance,
            seed=seed,
            replicates=replicates,
            target_slot=self.structure.target or ZERO_SLOT,
            log_likelihood=np.zeros(n),
            lattice_variance=np.zeros(n),
            hermite_error=np.zeros(n),
            expectation=self.table[:, self.structure.target or ZERO_SLOT].copy(),
            scores=np.zeros((0, self.n_parameters)),
            derivatives=Derivatives(
                order=order,
                score=np.zeros(self.n_parameters),
                complete=np.zeros((size, size)),
                missing=np.zeros((size, size)),
            ),
        )

    def _share_tolerance(self, tolerance: float, weights: np.ndarray) -> tuple[float, float]:
        """The error allowed in one Gauss-Hermite integral, and in one on a lattice.

        The first kind may all have one sign, and so add up. The second are independent.
        """
        hermite = tolerance / max(weights @ self._quadratures, 1.0)
        lattice = tolerance / max(weights**2 @ self._quadratures, 1.0) ** 0.5
        excess = max(np.count_nonzero(self._quadratures) / _MANY_ROWS, 1.0)
        return float(max(hermite, LEAST_HERMITE_TOLERANCE)), float(lattice * excess**0.5)

    def draw(self, theta: np.ndarray, rows: np.ndarray, seed: int) -> np.ndarray:
        """Return every cell of the given rows, as [cell, row], with the missing ones drawn."""
        out = np.empty((len(self.program.cells), len(rows)))
        rows = np.asarray(rows, dtype=np.int64)
        draw_rows(self.state(theta), self.table, self.pattern, rows, seed, out)
        return out

    def weights_of_sample(self, rows: int, rng: np.random.Generator) -> np.ndarray:
        """Keep the weights of a random sample of units, which holds about so many rows."""
        count = len(self.weights)
        return self.weights * (rng.random(count) * count < rows)

    def new_chain(
        self, theta: np.ndarray, free: np.ndarray, draws: int, weights: np.ndarray | None
    ) -> Chain:
        """Start a chain over all the data, which imputes each subject `draws` times."""
        return self.chain(theta, free, *self.copies(draws, weights))

    def copies(self, draws: int, weights: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """Return rows and weights in which incomplete rows repeat, each copy to be imputed apart.

        A row that stands for many subjects would otherwise give them all one value.
        """
        weights = self.weights if weights is None else weights
        subjects = np.ceil(weights).clip(max=_MOST_COPIES)  # a survey's weights are not whole
        repeats = np.where(self._imputed, subjects * draws, weights > 0)
        rows = np.repeat(np.arange(len(repeats)), repeats.astype(int))
        return rows, weights[rows] / repeats[rows]

    def chain(
        self,
        theta: np.ndarray,
        free: np.ndarray,
        rows: np.ndarray,
        weights: np.ndarray,
        exact: bool = False,
    ) -> Chain:
        """Start a chain at `theta`, over some weighted rows."""
        return Chain(self, theta, free, rows, weights, exact)


def _as_reals(array: np.ndarray) -> np.ndarray:
    return standard_layout(np.asarray(array, dtype=float))
