"""Stochastic EM in which each shared cell is a further block of the I-step."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from stemic.core.compilation import ByAddress
from stemic.engine.chain import Chain
from stemic.engine.clusters.sharing import membership_of, placement_of
from stemic.engine.integrator import Problem
from stemic.engine.kernels.clusters import Placement, SharedBlock, move_shared_cell, place_in_rows


@dataclass(frozen=True, kw_only=True, eq=False)
class ClusteredRows:
    """Rows of a problem, which may repeat, and the clusters that they form in a chain."""

    rows: np.ndarray
    cluster: np.ndarray  # [row]
    frequencies: np.ndarray  # [row]: how many of its cluster's subjects it stands for
    weights: np.ndarray  # [cluster]
    lacking: np.ndarray  # [cluster, cell]: it is shared and missing


@dataclass(frozen=True, kw_only=True, eq=False)
class _StandardEffect:
    """A standard normal cell, all of whose coefficients are free."""

    placement: Placement
    slot: int
    coefficients: list[int]


class ClusteredChain(Chain):
    """`effects` and `symmetric` list cells, as in `Grouping`."""

    def __init__(
        self,
        problem: Problem,
        theta: np.ndarray,
        free: np.ndarray,
        sample: ClusteredRows,
        *,
        effects: Sequence[int],
        symmetric: Sequence[int],
    ) -> None:
        order = np.argsort(problem.pattern[sample.rows], kind="stable")  # the order that it keeps
        cluster = sample.cluster[order]
        frequencies = sample.frequencies[order]
        weights = frequencies * sample.weights[cluster]
        super().__init__(problem, theta, free, sample.rows[order], weights)
        membership = membership_of(cluster, frequencies > 0)
        is_present = np.bincount(cluster, minlength=len(sample.weights)) > 0
        self._blocks = [
            ByAddress(
                SharedBlock(
                    table=self.sample.table,
                    pattern=self.sample.pattern,
                    frequencies=frequencies,
                    membership=membership,
                    placement=placement_of([cell], problem.program, problem.structure),
                    clusters=np.flatnonzero(sample.lacking[:, cell] & is_present),
                    value=np.empty(1),
                )
            )
            for cell in np.flatnonzero(sample.lacking.any(axis=0)).tolist()
        ]
        self._of_effects = problem.coefficients_of(effects)
        self._standard = [
            _StandardEffect(
                placement=placement_of([cell], problem.program, problem.structure),
                slot=int(problem.program.cells["slot"][cell]),
                coefficients=coefficients,
            )
            for cell in symmetric
            if (coefficients := [p for p in problem.coefficients_of([cell]) if free[p]])
        ]
        self._cluster_rows = np.unique(cluster, return_index=True)[1]  # one of each
        self._cluster_weights = sample.weights[cluster[self._cluster_rows]]

    def run(self, iterations: int, seed: int, sweeps: int = 1) -> np.ndarray:
        trace = np.empty((iterations, len(self.theta)))
        for iteration in range(iterations):
            trace[iteration] = self._iterate(seed + iteration, 1 if iteration else sweeps)
        return trace

    def _iterate(self, seed: int, sweeps: int) -> np.ndarray:
        before = self.theta
        state = self.problem.state(before)
        for sweep in range(sweeps):
            for block in self._blocks:
                move_shared_cell(state, block, seed - sweep)
        self.forget_sums()
        super().run(1, seed, sweeps)
        if sweeps == 0:  # effects that are only a random fill would lead their coefficients to 0
            self.theta[self._of_effects] = before[self._of_effects]
        else:
            for effect in self._standard:
                self._restandardise(effect)
        return self.theta

    def _restandardise(self, effect: _StandardEffect) -> None:
        """Move the spread that an effect happened to draw into its coefficients.

        That is parameter expansion (Liu, Rubin and Wu 1998). Without it the chain is slower, and
        its average overstates the variances. The first coefficient is also made positive, since
        both signs describe one model and their average would not.
        """
        table = self.sample.table
        drawn = table[:, effect.slot]
        spread = np.sqrt(np.average(drawn[self._cluster_rows] ** 2, weights=self._cluster_weights))
        factor = np.copysign(spread, self.theta[effect.coefficients[0]])
        self.theta[effect.coefficients] *= factor
        state = self.problem.state(self.theta)
        place_in_rows(
            state, effect.placement, table, np.arange(len(table)), drawn[:, None] / factor
        )
