"""A model and its data as arrays: the one door to the kernels."""

import functools
import threading
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from stemic.engine import quadrature_rules as rules
from stemic.engine.loading import load_kernels, new_sample, prepare
from stemic.engine.plan import Planner, Structure, mask_of
from stemic.engine.program import (
    FIRST_LATTICE,
    MAX_COMPONENTS,
    REAL,
    REPLICATES,
    Plan,
    Program,
    State,
)
from stemic.families.registry import Family

_ROWS_PER_CALL = 4096  # short calls let Ctrl-C through
_COPIES = 50  # of a weighted row in a chain


@dataclass(frozen=True)
class Likelihood:
    """The observed-data log-likelihood at one parameter value."""

    value: float
    error: float
    rows: np.ndarray
    score: np.ndarray
    complete: np.ndarray  # the expected complete-data information
    observed: np.ndarray  # Louis' observed information
    means: np.ndarray  # of the target, if one was given


class Problem:
    """A program with a table of data, in which each missing cell holds some possible value.

    `constant` is each row's log Jacobian, from the engine's scales to the data's own.
    """

    def __init__(
        self,
        program: Program,
        structure: Structure,
        node_families: list[Family],
        table: np.ndarray,
        missing: np.ndarray,
        weights: np.ndarray,
        constant: np.ndarray,
    ) -> None:
        self.program, self.families, self.target = program, node_families, structure.target
        self.table, self.weights, self.constant = table, weights, constant
        masks, self.pattern = _patterns(missing)
        planner = Planner(program, structure)
        self.plan, self._points = planner.plan(masks), planner.points
        nodes = program.nodes
        self.sizes = (nodes["etas"] * nodes["width"] + nodes["extras"]).astype(int)
        self.n_parameters = int(self.sizes.sum())
        groups, items, patterns = self.plan.groups, self.plan.items, self.plan.patterns
        # How many of a pattern's integrals need quadrature.
        rough = np.r_[0, np.cumsum(groups["last_level"][np.minimum(items, len(groups) - 1)] > 0)]
        self._rough = (rough[patterns["moves"]] - rough[patterns["groups"]])[self.pattern]
        self._moves = (patterns["moves"] < patterns["unread"])[self.pattern]
        real = mask_of(np.flatnonzero(program.cells["kind"] == REAL).tolist())
        # The coefficients by which a continuous cell can make an integrand a step.
        self._steep = [
            int(node["first"] + eta * node["width"]) + j
            for node, columns in zip(nodes, structure.columns, strict=True)
            if not node["gaussian"]
            for eta in range(node["etas"])
            for j, reads in enumerate(columns)
            if reads & real and node["unit"] == 1
        ]
        self._local = threading.local()

    def steepness(self, theta: np.ndarray) -> float:
        return float(np.abs(theta[self._steep]).max(initial=0.0))

    def steepest(self, theta: np.ndarray) -> int:
        return self._steep[int(np.abs(theta[self._steep]).argmax())]

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_local"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _local=threading.local())
        # joblib hands workers read-only maps, which numba would compile for afresh.
        for name in ("table", "weights", "pattern"):
            setattr(self, name, np.require(getattr(self, name), requirements=["W", "E"]))
        self.plan = Plan(*(np.require(part, requirements=["W", "E"]) for part in self.plan))

    @property
    def is_stochastic(self) -> bool:
        """Whether an I-step has anything to draw."""
        return bool(self.plan.moving.any())

    @property
    def is_closed_form(self) -> bool:
        return not self._rough.any()

    @functools.cached_property
    def has_exact_sweeps(self) -> bool:
        """Whether one I-step draws every row exactly."""
        groups = self.plan.groups
        return self.is_closed_form and bool(
            ((groups["listed"] + (groups["linear"] > 0) <= 1) & (groups["curved"] == 0)).all()
        )

    @functools.cached_property
    def has_exact_expectations(self) -> bool:
        """Whether EM needs no draws, as only Gaussian nodes read missing cells, and linearly."""
        return self.is_closed_form and bool(self.program.nodes["gaussian"][self.plan.moving].all())

    @property
    def effort(self) -> float:
        """About how many points an evaluation of the likelihood visits in an average row."""
        groups, items, patterns = self.plan.groups, self.plan.items, self.plan.patterns
        levels = self.program.cells["levels"].clip(max=20).astype(float)  # counts end early
        listed = [levels[items[g["cells"] : g["cells"] + g["listed"]]].prod() for g in groups]
        dimensions = (groups["curved"] + groups["seen"] + groups["sampled"]).astype(float)
        on_lattice = groups["first_level"] >= FIRST_LATTICE
        points = listed * np.where(on_lattice, 100 * dimensions, 5.0 ** dimensions.clip(max=3))
        totals = np.array([points[items[p["groups"] : p["moves"]]].sum() for p in patterns])
        return float(totals[self.pattern].mean())

    def _state(self, theta: np.ndarray) -> State:
        """Return this thread's scratch, loaded with `theta`."""
        if not hasattr(self._local, "state"):
            state = self._allocate()
            if not load_kernels().ready:
                prepare(state)
            state.addresses[:] = [load_kernels().native(family).address for family in self.families]
            self._local.state = state
        self._local.state.theta[:] = theta
        return self._local.state

    def _allocate(self) -> State:
        nodes, groups, k = self.program.nodes, self.plan.groups, self.n_parameters
        inputs = (nodes["etas"] + nodes["extras"]).astype(int)
        rough = groups["curved"] + groups["seen"] + groups["sampled"]
        d = (
            int((groups["listed"] + groups["sampled"] + groups["curved"] + groups["linear"]).max())
            + 1
        )
        finite = self.program.cells["levels"][self.program.cells["kind"] == 1]
        levels, u, empty = int(finite.max(initial=1)), int(inputs.sum()), np.empty
        return State(
            *self.program,
            *self.plan,
            addresses=np.zeros(len(nodes), dtype=np.int64),
            hermite=rules.hermite(),
            hermite_orders=rules.HERMITE_ORDERS,
            lattices=rules.lattices(int(rough.max())),
            theta=empty(k),
            random=np.zeros(1, dtype=np.uint64),
            row=empty(self.table.shape[1]),
            u=empty(u),
            base=empty(u),
            precision=empty(len(nodes)),
            derivatives=empty(int(inputs.max()) * (int(inputs.max()) + 1)),
            origin=empty(u),
            slopes=empty((d, u)),
            factor=empty((d, d)),
            mean=empty(d),
            axes=empty((d, d)),
            volume=empty(1),
            held=np.zeros(1, dtype=np.int64),
            noise=empty(d),
            t=empty(d),
            trial=empty(d),
            gradient=empty(d),
            curvature=empty((d, d)),
            centres=empty((MAX_COMPONENTS, d)),
            factors=empty((MAX_COMPONENTS, d, d)),
            masses=empty(MAX_COMPONENTS),
            odds=empty(levels),
            chances=empty((d, levels)),
            odometer=empty((2, d)),
            shift=empty(d),
            points=empty((self._points, d)),
            log_weights=empty(self._points),
            tags=empty((self._points, 2), dtype=np.uint32),
            totals=empty(REPLICATES),
            x=empty(int(nodes["width"].max()) + 1),
            features=empty(k),
            first_moment=empty(k),
            second_moment=empty((k, k)),
            hessian=empty((k, k)),
            feature_of=empty(k, dtype=np.uint32),
            multiplier=empty(k),
            spread=empty(k),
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
    ) -> Likelihood:
        """Evaluate the log-likelihood with `order` derivatives.

        `levels` is raised in place until the total error should be within `tolerance`. With one
        replicate the error is not measured.
        """
        weights = self.weights if weights is None else weights
        state, n, k = self._state(theta), len(self.table), self.n_parameters
        results, score = np.zeros((n, 4)), np.zeros(k)
        complete, lost = np.zeros((2, k, k) if order > 1 else (2, 0, 0))
        # Quadrature errors may share a sign. Lattice errors are independent.
        linear, root = max(weights @ self._rough, 1.0), max(weights**2 @ self._rough, 1.0) ** 0.5
        # Past 10,000 rows the error may grow as the sampling error does, to keep time linear.
        many = max(np.count_nonzero(self._rough) / 10_000, 1.0)
        tolerances = max(tolerance / linear, 1e-7), tolerance / root * many**0.5
        for start in range(0, n, _ROWS_PER_CALL):
            load_kernels().integrate_rows(
                state,
                self.table,
                self.pattern,
                weights,
                levels,
                (start, min(start + _ROWS_PER_CALL, n)),
                tolerances,
                seed,
                replicates,
                order,
                self.target,
                results,
                score,
                complete,
                lost,
            )
        rows = results[:, 0] + self.constant
        observed = complete - lost
        with np.errstate(invalid="ignore"):
            error = np.hypot(np.sqrt(weights**2 @ results[:, 1]), weights @ results[:, 2])
        return Likelihood(
            float(weights @ rows),
            float(error),
            rows,
            score,
            complete + np.tril(complete, -1).T,
            observed + np.tril(observed, -1).T,
            results[:, 3],
        )

    def draw(self, theta: np.ndarray, rows: np.ndarray, seed: int) -> np.ndarray:
        """Return every cell of the given rows, as [cell, row], with the missing ones drawn."""
        out = np.empty((len(self.program.cells), len(rows)))
        load_kernels().draw_rows(self._state(theta), self.table, self.pattern, rows, seed, out)
        return out

    def copies(self, draws: int, weights: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """Return rows and weights in which incomplete rows repeat, each copy to be imputed apart.

        A row that stands for many subjects would otherwise give them all one value.
        """
        weights = self.weights if weights is None else weights
        repeats = np.where(self._moves, np.minimum(weights, _COPIES) * draws, weights > 0)
        rows = np.repeat(np.arange(len(repeats)), repeats.astype(int))
        return rows, weights[rows] / repeats[rows]


class Chain:
    """A stochastic EM chain over some rows of a problem, which may repeat.

    An `exact` one takes expectations in place of draws, and needs `has_exact_expectations`.
    """

    def __init__(
        self,
        problem: Problem,
        theta: np.ndarray,
        free: np.ndarray,
        rows: np.ndarray,
        weights: np.ndarray,
        exact: bool = False,
    ) -> None:
        self.problem, self.theta, self._fresh = problem, theta, True
        order = np.argsort(problem.pattern[rows], kind="stable")  # like rows share their algebra
        self.sample = new_sample(
            problem.table.take(rows[order], axis=0),
            problem.pattern[rows[order]],
            weights[order],
            free.copy(),
            theta.copy(),
            len(problem.plan.gram_slots),
            int(problem.sizes.max()) + 1,
            problem.sizes**2 * (problem.plan.moving & exact),
        )

    def run(self, iterations: int, seed: int, sweeps: int = 1) -> np.ndarray:
        """Return the parameters after each iteration. The first I-step has `sweeps` sweeps."""
        trace = np.empty((iterations, len(self.theta)))
        for start, part in self._parts(trace):
            state = self.problem._state(self.theta)
            load_kernels().run_chain(
                state, self.sample, seed + start, 1 if start else sweeps, self._fresh, part
            )
            self.theta, self._fresh = part[-1].copy(), False
        return trace

    def _parts(self, trace: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        size = max(64 * _ROWS_PER_CALL // len(self.sample.table), 1)
        return ((start, trace[start : start + size]) for start in range(0, len(trace), size))


def _patterns(missing: np.ndarray) -> tuple[list[int], np.ndarray]:
    """Return the distinct rows of a boolean matrix as bit masks, and which one each row has."""
    packed = np.packbits(missing, axis=1, bitorder="little")
    packed = np.ascontiguousarray(np.pad(packed, ((0, 0), (0, 8 - packed.shape[1] % 8))))
    keys = packed.view("<u8" if packed.shape[1] == 8 else f"V{packed.shape[1]}").ravel()
    distinct, pattern = np.unique(keys, return_inverse=True)
    return [int.from_bytes(key.tobytes(), "little") for key in distinct], pattern.astype(np.int64)
