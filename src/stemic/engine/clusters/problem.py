"""A problem whose independent units are clusters."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np

from stemic.core.compilation import ByAddress, standard_layout
from stemic.engine.chain import Chain
from stemic.engine.clusters import rules
from stemic.engine.clusters.chain import ClusteredChain, ClusteredRows
from stemic.engine.clusters.draws import draw_shared
from stemic.engine.clusters.integrals import Accuracy, adaptive_integrals, gaussian_integrals
from stemic.engine.clusters.integrand import Integrand
from stemic.engine.clusters.modes import Modes, find_modes
from stemic.engine.clusters.sharing import (
    Batch,
    Grouping,
    find_batches,
    membership_of,
    shared_cells,
)
from stemic.engine.clusters.sums import Sums
from stemic.engine.integrator import LEAST_HERMITE_TOLERANCE, Problem
from stemic.engine.kernels.clusters import place_in_rows
from stemic.engine.kernels.draws import draw_rows
from stemic.engine.kernels.likelihood import Evaluation
from stemic.engine.kernels.state import State
from stemic.engine.likelihood import Likelihood, symmetric, total_error
from stemic.engine.patterns import RowStates
from stemic.engine.plan import Planner
from stemic.engine.program import FIRST_LATTICE, REPLICATES, Program
from stemic.engine.structure import Structure, bits

_MANY_CLUSTERS = 1000  # past which a lattice's error may grow as the sampling error does
_TYPICAL_RUNG = 2  # of a batch's ladder, for `effort`
# A row's lattice in one dimension is kept this much finer than it need be, since that is cheap.
# It is not cheap at every point of an outer rule.
_ONE_DIMENSION_RELIEF = 4.0
_OUTER = -1  # the column of `levels` that holds each cluster's rule, in its own row


@dataclass(frozen=True, kw_only=True, eq=False)
class _Request:
    """One evaluation: what is asked, and where its results go."""

    state: ByAddress[State]
    evaluation: Evaluation  # of the rows
    hermite_tolerance: float  # for one cluster
    lattice_tolerance: float
    moments: bool  # those of the random effects are wanted
    sums: Sums
    expectation: np.ndarray  # [row], or empty if there is no target


class ClusteredProblem(Problem):
    """Its table ends with each cluster's own row, as `sharing` describes.

    Results by row cover only the data's rows. Weights that are passed to it cover at least those,
    and are in one proportion to the data's own throughout a cluster.
    """

    is_clustered = True

    def __init__(
        self,
        *,
        grouping: Grouping,
        program: Program,
        structure: Structure,
        states: RowStates,
        **rest: Any,
    ) -> None:
        self.grouping = grouping
        self.n_rows = len(grouping.cluster)
        self.cluster = np.r_[grouping.cluster, np.arange(grouping.cluster.max() + 1)]  # [row]
        shared = shared_cells(program, structure, grouping)
        is_shared = np.isin(np.arange(len(program.cells)), bits(shared))
        self._lacking = states.missing[self.n_rows :] & is_shared
        given_shared = dataclasses.replace(
            states, missing=states.missing & ~is_shared, censored=states.censored & ~is_shared
        )
        super().__init__(program=program, structure=structure, states=given_shared, **rest)
        self._subjects = np.bincount(grouping.cluster, self.weights[: self.n_rows])  # [cluster]
        self._membership = ByAddress(membership_of(self.cluster, self.weights > 0))
        planner = Planner(program, structure)
        self.plan.imputed[list(planner.nodes_touching(shared))] = True
        self._batches = find_batches(
            planner,
            lacking=self._lacking,
            cluster=self.cluster,
            patterns=self.patterns,
            pattern=self.pattern,
        )

    @property
    def is_closed_form(self) -> bool:
        return super().is_closed_form and all(batch.gaussian for batch in self._batches)

    @property
    def effort(self) -> float:
        points = 0
        for batch in self._batches:
            each = len(rules.normal_cubature(batch.dimension, 2)[0])
            if not batch.gaussian:
                level = self._ladder(batch)[: _TYPICAL_RUNG + 1][-1]
                each += REPLICATES * rules.points_at(level, batch.dimension)
            points += self._size(batch) * batch.parts * each
        return super().effort * points / len(self.table)

    def aligned(self, theta: np.ndarray, other: np.ndarray) -> np.ndarray:
        theta = theta.copy()
        for cell in self.grouping.symmetric:
            positions = self.coefficients_of([cell])
            if theta[positions] @ other[positions] < 0:
                theta[positions] *= -1
        return theta

    def _size(self, batch: Batch) -> int:
        return int(np.diff(self._membership.target.starts)[batch.clusters].sum())

    def _ladder(self, batch: Batch) -> list[int]:
        return rules.ladder(batch, max(self._size(batch), 1))

    def _cluster_weights(self, weights: np.ndarray | None) -> np.ndarray:
        """How many times each cluster counts."""
        weights = self.weights if weights is None else weights
        totals = np.bincount(self.grouping.cluster, weights[: self.n_rows])
        return totals / np.where(self._subjects > 0, self._subjects, 1.0)

    def weights_of_sample(self, rows: int, rng: np.random.Generator) -> np.ndarray:
        chosen = rng.random(len(self._subjects)) * self.n_rows < rows
        return self.weights * chosen[self.cluster]

    def new_levels(self, lattice: int | None = None) -> np.ndarray:
        levels = super().new_levels(lattice)
        outer = np.zeros(len(levels), dtype=levels.dtype)
        for batch in self._batches if lattice is not None else ():
            outer[self.n_rows + batch.clusters] = rules.unchecked_level(batch, self._ladder(batch))
        return np.column_stack([levels, outer])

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
        """As for rows. Each subject is credited with an equal part of its cluster's likelihood."""
        weights = self._cluster_weights(weights)
        order = max(order, int(by_unit))
        # Half of the tolerance is for the rows, and half for the shared cells.
        evaluation = self.evaluation(
            levels, seed, order=order, tolerance=tolerance / 2, replicates=replicates
        )
        # A climb tries wild parameters, and rejects whatever is not finite.
        with np.errstate(over="ignore", invalid="ignore"):
            request = self._evaluate(theta, evaluation, weights, tolerance / 2, moments=order > 1)
            likelihood = self._likelihood(request)
        if evaluation.levels is not levels and levels.flags.writeable:
            levels[:] = evaluation.levels
        return dataclasses.replace(likelihood, scores=request.sums.scores if by_unit else None)

    def _likelihood(self, request: _Request) -> Likelihood:
        evaluation = request.evaluation
        sums = request.sums
        weights = sums.weights
        means = request.expectation if len(request.expectation) else evaluation.expectation
        by_cluster = sums.log_value + np.bincount(self.cluster, self.weights * self.constant)
        by_subject = by_cluster / np.where(self._subjects > 0, self._subjects, 1.0)
        complete = symmetric(evaluation.derivatives.complete)
        observed = given_cells = complete - symmetric(evaluation.derivatives.missing)
        if evaluation.derivatives.order > 1:
            observed = given_cells - sums.score_variance
            complete = sums.reference_information(complete, given_cells)
        return Likelihood(
            value=float(weights @ by_cluster),
            error=total_error(weights, sums.hermite_error, sums.lattice_variance),
            rows=by_subject[self.grouping.cluster],
            score=weights @ sums.scores,
            complete=complete,
            observed=observed,
            means=means[: self.n_rows],
        )

    def effect_moments(
        self, theta: np.ndarray, levels: np.ndarray, seed: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """The conditional mean and covariance of each cluster's random effects."""
        evaluation = self.evaluation(levels.copy(), seed)
        weights = np.ones(len(self._subjects))
        sums = self._evaluate(theta, evaluation, weights, np.inf, moments=True).sums
        return sums.mean, sums.covariance

    def _evaluate(
        self,
        theta: np.ndarray,
        evaluation: Evaluation,
        weights: np.ndarray,
        tolerance: float,
        moments: bool,
    ) -> _Request:
        adaptive = [weights[batch.clusters] for batch in self._batches if not batch.gaussian]
        counts = np.concatenate([np.zeros(0), *adaptive])
        excess = max(np.count_nonzero(counts) / _MANY_CLUSTERS, 1.0)
        request = _Request(
            state=self.state(theta),
            evaluation=evaluation,
            hermite_tolerance=max(tolerance / max(counts.sum(), 1.0), LEAST_HERMITE_TOLERANCE),
            lattice_tolerance=tolerance * (excess / max(float(counts @ counts), 1.0)) ** 0.5,
            moments=moments,
            sums=Sums(weights, self.n_parameters, self.grouping.effects),
            expectation=np.zeros(0 if self.structure.target is None else len(self.table)),
        )
        for number, batch in enumerate(self._batches):
            if len(members := np.flatnonzero(weights[batch.clusters])):
                self._integrate_batch(request, number, members)
        return request

    def _integrand(
        self, batch: Batch, state: ByAddress[State], evaluation: Evaluation, **changes: Any
    ) -> Integrand:
        """By default it keeps the rows' rules as they are, and takes no derivatives."""
        settings: dict[str, Any] = {
            "hermite_tolerance": np.inf,
            "lattice_tolerance": np.inf,
            "derivatives": dataclasses.replace(evaluation.derivatives, order=0),
        }
        evaluation = dataclasses.replace(evaluation, **settings | changes)
        return Integrand(batch, state, self._membership, evaluation)

    def _integrate_batch(self, request: _Request, number: int, members: np.ndarray) -> None:
        batch = self._batches[number]
        evaluation = request.evaluation
        sums = request.sums
        order = evaluation.derivatives.order
        integrand = self._integrand(batch, request.state, evaluation, replicates=1)
        modes = find_modes(integrand, members)
        replicates = self._refine_rows(request, batch, modes)
        if replicates > 1:
            integrand = self._integrand(batch, request.state, evaluation)
        if batch.gaussian:
            by_chunk = gaussian_integrals(modes, members, order)
        else:
            by_chunk = adaptive_integrals(
                integrand, modes, members, self._accuracy(request, number)
            )
        needs_averages = order > 0 or len(request.expectation) > 0
        if needs_averages:
            changes = {"replicates": replicates, "derivatives": evaluation.derivatives}
            averager = self._integrand(batch, request.state, evaluation, **changes)
        for integrals in by_chunk:
            sums.add_values(batch, integrals)
            if needs_averages:
                weights = integrals.shares * sums.weights[batch.clusters[integrals.places.member]]
                scores = averager.average(integrals.places, weights, request.expectation)
            if order:
                sums.add_scores(batch, integrals, scores, order)
            if request.moments:
                sums.add_moments(batch, integrals)

    def _accuracy(self, request: _Request, number: int) -> Accuracy:
        batch = self._batches[number]
        return Accuracy(
            ladder=self._ladder(batch),
            levels=request.evaluation.levels[self.n_rows :, _OUTER],
            hermite_tolerance=request.hermite_tolerance,
            lattice_tolerance=request.lattice_tolerance,
            noise=abs(request.sums.hermite_error) + np.sqrt(request.sums.lattice_variance),
            replicates=request.evaluation.replicates,
            seed=(request.evaluation.seed, number),
        )

    def _refine_rows(self, request: _Request, batch: Batch, modes: Modes) -> int:
        """Choose the rows' own rules, and measure their errors, at each cluster's highest mode.

        Return the replicates that those rules need elsewhere, where no error is measured.
        """
        evaluation = request.evaluation
        if super().is_closed_form:
            return 1
        relief = _ONE_DIMENSION_RELIEF if self._dimensions().max() == 1 else 1.0
        errors = np.zeros(len(self.table))
        variances = np.zeros(len(self.table))
        integrand = self._integrand(
            batch,
            request.state,
            evaluation,
            hermite_tolerance=evaluation.hermite_tolerance,
            lattice_tolerance=evaluation.lattice_tolerance * relief,
            hermite_error=errors,
            lattice_variance=variances,
        )
        members = np.flatnonzero(np.isfinite(modes.log_mass).any(axis=1))
        part = modes.log_mass[members].argmax(axis=1)
        integrand(modes.at(members, part, np.zeros((1, batch.dimension))))
        request.sums.hermite_error += np.bincount(self.cluster, self.weights * errors)
        request.sums.lattice_variance += np.bincount(self.cluster, self.weights**2 * variances)
        return (
            evaluation.replicates if (evaluation.levels[:, :_OUTER] >= FIRST_LATTICE).any() else 1
        )

    def draw(
        self, theta: np.ndarray, rows: np.ndarray, seed: int, copies: np.ndarray | None = None
    ) -> np.ndarray:
        """Rows of one cluster share their draw of its cells, unless they are in different `copies`.

        That draw is given all the cluster's rows, whichever of them are asked for.
        """
        count = len(self._subjects)
        keys = self.cluster[rows] + (0 if copies is None else count * copies)
        keys, unit = np.unique(keys, return_inverse=True)
        clusters = keys % count
        wanted = np.r_[rows, self.n_rows + clusters]
        unit = np.r_[unit, np.arange(len(clusters))]
        table = standard_layout(self.table[wanted])
        state = self.state(theta)
        evaluation = self.evaluation(self._levels_for_draws(), seed, replicates=1)
        impossible = np.zeros(len(clusters), dtype=bool)
        for number, batch in enumerate(self._batches):
            in_batch = np.isin(clusters, batch.clusters)
            if not (in_batch.any() and len(batch.placement.cells)):
                continue
            members = np.searchsorted(batch.clusters, clusters[in_batch])
            values = np.empty((len(clusters), len(batch.placement.cells)))
            rng = np.random.default_rng([seed, number])
            values[in_batch] = draw_shared(self._integrand(batch, state, evaluation), members, rng)
            impossible[in_batch] = np.isnan(values[in_batch]).any(axis=1)
            placed = np.flatnonzero((in_batch & ~impossible)[unit])
            place_in_rows(state, batch.placement, table, placed, values[unit[placed]])

        out = np.empty((len(self.program.cells), len(wanted)))
        draw_rows(state, table, self.pattern[wanted], np.arange(len(wanted)), seed, out)
        own_rows = len(rows) + unit[: len(rows)]
        by_cluster = np.array(self.grouping.by_cluster)[self.structure.owner]
        cells = np.where(by_cluster[:, None], out[:, own_rows], out[:, : len(rows)])
        cells[:, impossible[unit[: len(rows)]]] = np.nan
        return cells

    def _levels_for_draws(self) -> np.ndarray:
        """Rules for the rows that are as fine as those from which their own cells are drawn."""
        levels = self.new_levels()
        groups = self.plan.groups
        for position, pattern in enumerate(self.plan.patterns):
            for group in groups[self.plan.items[pattern["groups"] : pattern["moves"]]]:
                if group["last_level"]:
                    level = min(group["last_hermite"], _TYPICAL_RUNG) or group["draw_level"]
                    levels[self.pattern == position, self.plan.items[group["cells"]]] = level
        return levels

    def new_chain(
        self, theta: np.ndarray, free: np.ndarray, draws: int, weights: np.ndarray | None
    ) -> Chain:
        """Each of the `draws` has its own copy of every cluster."""
        weights = self._cluster_weights(weights)
        rows, frequencies = self.copies(1, self.weights * (weights > 0)[self.cluster])
        sample = ClusteredRows(
            rows=np.tile(rows, draws),
            cluster=(self.cluster[rows] + len(weights) * np.arange(draws)[:, None]).ravel(),
            frequencies=np.tile(frequencies, draws),
            weights=np.tile(weights / draws, draws),
            lacking=np.tile(self._lacking, (draws, 1)),
        )
        grouping = self.grouping
        return ClusteredChain(
            self, theta, free, sample, effects=grouping.effects, symmetric=grouping.symmetric
        )
