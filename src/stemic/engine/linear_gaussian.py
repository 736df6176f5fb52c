"""A problem whose linear-Gaussian part is computed from cross-products.

The other nodes, if there are any, take the general path, which is told that the part's are absent.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from stemic.core.compilation import ByAddress, standard_layout
from stemic.core.workers import for_each
from stemic.engine.chain import Chain
from stemic.engine.integrator import Problem
from stemic.engine.kernels.condensed import (
    Condensed,
    condense_runs,
    expect_products,
    run_normal_chain,
)
from stemic.engine.kernels.joint_normal import (
    Workspace,
    describe_normal_rows,
    draw_normal_rows,
    integrate_normal_rows,
)
from stemic.engine.kernels.sample import Newton
from stemic.engine.likelihood import Likelihood
from stemic.engine.normal_information import ExpectedProducts, pairs
from stemic.engine.normal_plan import linear_gaussian_nodes, plan_part, plan_runs, without
from stemic.engine.patterns import RowStates
from stemic.engine.program import REPLICATES, Program
from stemic.engine.structure import Structure

_ROWS_PER_CALL = 2**15  # short calls let Ctrl-C through, and can be shared among threads
_ROWS_PER_REFLECTION = 128  # long enough for vector instructions, and short enough for the cache
_NO_SUBJECTS = np.zeros(0, dtype=np.int64)  # which tells the kernels to take expectations


def plan_problem(
    *, for_fitting: bool, program: Program, structure: Structure, states: RowStates, **others: Any
) -> Problem:
    """Return the kind of `Problem` that suits these arguments of one."""
    nodes = linear_gaussian_nodes(program, structure, states, for_fitting)
    kind = functools.partial(LinearGaussianProblem, nodes) if nodes else Problem
    return kind(program=program, structure=structure, states=states, **others)


class LinearGaussianProblem(Problem):
    """`nodes` are those of the linear-Gaussian part."""

    def __init__(
        self,
        nodes: list[int],
        *,
        program: Program,
        structure: Structure,
        states: RowStates,
        **others: Any,
    ) -> None:
        part, self._pattern_in_part = plan_part(program, structure, states, nodes)
        super().__init__(
            program=program, structure=structure, states=without(states, part, nodes), **others
        )
        self._nodes = nodes
        self._part = part
        self._runs = ByAddress(plan_runs(self._pattern_in_part, len(part.slots)))
        self._has_other_nodes = len(nodes) < len(program.nodes)
        has_read_holes = np.diff(part.first_hole) > np.diff(part.first_unread)
        self._part_is_stochastic = bool(has_read_holes.any())
        self._imputed |= has_read_holes[self._pattern_in_part]
        self._in_part = np.repeat(np.isin(np.arange(len(program.nodes)), nodes), self.sizes)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._pattern_in_part = standard_layout(self._pattern_in_part)

    @property
    def is_stochastic(self) -> bool:
        return self._part_is_stochastic or super().is_stochastic

    @property
    def has_cheap_exact_em(self) -> bool:
        return self.has_exact_expectations and not super().is_stochastic

    def rows_informing(self, node: int) -> np.ndarray:
        if node not in self._nodes:
            return super().rows_informing(node)
        part = self._part
        places = np.flatnonzero(part.unread == self._nodes.index(node))
        informs = np.ones(len(part.first_unread) - 1, dtype=bool)
        informs[np.searchsorted(part.first_unread, places, side="right") - 1] = False
        return informs[self._pattern_in_part]

    def workspace(self, theta: np.ndarray | None = None) -> ByAddress[Workspace]:
        """Return this thread's workspace for the kernels, loaded with `theta`."""
        if not hasattr(self._local, "workspace"):
            newton = Newton(self.program, self.plan)
            self._local.workspace = ByAddress(Workspace(self._part, newton))
        if theta is not None:
            self._local.workspace.target.theta[:] = theta
        return self._local.workspace

    def condensed(self, weights: np.ndarray) -> ByAddress[Condensed]:
        """Condense the table under these weights, unless this thread has just done so.

        The thread's next call overwrites the result.
        """
        local = self._local
        if not hasattr(local, "condensed"):
            local.condensed = ByAddress(Condensed(self._runs.target, len(self._part.slots)))
            local.weights = None
        reference = local.condensed
        if (key := weights.tobytes()) == local.weights:
            return reference
        local.weights = None  # in case of an interruption
        data = reference.target
        width = len(data.recorded)

        def condense(span: tuple[int, int]) -> None:
            block = np.empty((width, max(width, _ROWS_PER_REFLECTION)))
            weighted = (self.table, weights)
            condense_runs(self.workspace(), self._runs, weighted, span, block, reference)

        for_each(condense, self._spans_of_runs)
        np.matmul(data.rows.T, data.rows, out=data.recorded)
        local.weights = key
        return reference

    @functools.cached_property
    def _spans_of_runs(self) -> list[tuple[int, int]]:
        first = self._runs.target.first
        starts = np.searchsorted(first, np.arange(0, len(self.table), _ROWS_PER_CALL))
        return list(itertools.pairwise([*starts.tolist(), len(first) - 1]))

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
        weights = self.weights if weights is None else standard_layout(weights.astype(float))
        if self._has_other_nodes:
            sums = super().integrate(
                theta,
                levels,
                seed,
                order=order,
                tolerance=tolerance,
                weights=weights,
                replicates=replicates,
                by_unit=by_unit,
            )
        else:
            sums = self._no_likelihood(order, by_unit)
        scores = np.zeros((0, self.n_parameters)) if sums.scores is None else sums.scores

        def integrate_block(start: int) -> None:
            rows = slice(start, start + _ROWS_PER_CALL)
            work = self.workspace(theta)
            patterns = self._pattern_in_part[rows]
            integrate_normal_rows(work, self.table[rows], patterns, sums.rows[rows], scores[rows])

        for_each(integrate_block, range(0, len(self.table), _ROWS_PER_CALL))
        if not weights.all():  # such rows have no likelihood, as on the general path
            sums.rows[weights == 0] = self.constant[weights == 0]
            scores[weights[: len(scores)] == 0] = 0.0
        if order or by_unit:
            with np.errstate(all="ignore"):  # at a wild trial point
                self._add_derivatives(theta, weights, order, sums)
        return dataclasses.replace(sums, value=float(weights @ sums.rows))

    def _no_likelihood(self, order: int, by_unit: bool) -> Likelihood:
        """The likelihood of no nodes, to which the part's is added."""
        n = len(self.table)
        size = self.n_parameters if order > 1 else 0
        return Likelihood(
            value=0.0,
            error=0.0,
            rows=self.constant.copy(),
            score=np.zeros(self.n_parameters),
            complete=np.zeros((size, size)),
            observed=np.zeros((size, size)),
            means=np.zeros(n),
            scores=np.zeros((n, self.n_parameters)) if by_unit else None,
        )

    def _add_derivatives(
        self, theta: np.ndarray, weights: np.ndarray, order: int, sums: Likelihood
    ) -> None:
        part = self._part
        data = self.condensed(weights)
        work = self.workspace(theta)
        fourth = np.zeros((pairs(len(part.cells)) + 1 if order > 1 else 0, pairs(len(part.slots))))
        expect_products(work, self._runs, data, _NO_SUBJECTS, fourth)
        moments = ExpectedProducts(work.target, data.target.recorded)
        sums.score[:] += moments.score()
        if order > 1:
            moments.add_information(fourth, sums.complete, sums.observed)

    def draw(self, theta: np.ndarray, rows: np.ndarray, seed: int) -> np.ndarray:
        if len(self._part.cells) < len(self.program.cells):
            out = super().draw(theta, rows, seed)
        else:
            out = np.empty((len(self.program.cells), len(rows)))
        rows = np.asarray(rows, dtype=np.int64)
        draw_normal_rows(self.workspace(theta), self.table, self._pattern_in_part, rows, seed, out)
        return out

    def marginal_laws(self, theta: np.ndarray) -> dict[int, np.ndarray]:
        """For each of the part's cells, its mean and deviation in the rows that lack it."""
        out = np.zeros((len(self._part.cells), 2, len(self.table)))
        describe_normal_rows(self.workspace(theta), self.table, self._pattern_in_part, out)
        return dict(zip(self._part.cells.tolist(), out, strict=True))

    def chain(
        self,
        theta: np.ndarray,
        free: np.ndarray,
        rows: np.ndarray,
        weights: np.ndarray,
        exact: bool = False,
    ) -> "CondensedChain":
        subjects = _NO_SUBJECTS
        if not exact:
            runs = self._runs.target
            by_row = np.bincount(rows[weights > 0], minlength=len(self.table))
            subjects = np.add.reduceat(by_row[runs.order], runs.first[:-1])
        weights_by_row = np.bincount(rows, weights, len(self.table))
        others = None
        if self._has_other_nodes and (free & ~self._in_part).any():
            others = super().chain(theta, free & ~self._in_part, rows, weights, exact)

        def run_part(start: np.ndarray, seed: int, trace: np.ndarray) -> None:
            data = self.condensed(weights_by_row)
            work = self.workspace(start)
            work.target.free[:] = free
            per_call = max(_ROWS_PER_CALL // len(data.target.rows), 1)
            for first in range(0, len(trace), per_call):
                part = trace[first : first + per_call]
                run_normal_chain(work, self._runs, data, subjects, seed + first, part)

        return CondensedChain(self, theta, self._in_part, run_part, others)


class CondensedChain(Chain):
    """The part's chain, beside that of the `others`, on which it does not depend."""

    def __init__(
        self,
        problem: Problem,
        theta: np.ndarray,
        in_part: np.ndarray,
        run_part: Callable[[np.ndarray, int, np.ndarray], None],
        others: Chain | None,
    ) -> None:
        self.problem = problem
        self.theta = theta
        self._in_part = in_part
        self._run_part = run_part
        self._others = others

    def run(self, iterations: int, seed: int, sweeps: int = 1) -> np.ndarray:
        trace = np.empty((iterations, len(self.theta)))
        self._run_part(self.theta, seed, trace)
        if self._others is not None:
            trace = np.where(self._in_part, trace, self._others.run(iterations, seed, sweeps))
        self.theta = trace[-1].copy()
        return trace
