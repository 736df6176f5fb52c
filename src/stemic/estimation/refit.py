"""Refit a model to a bootstrap resample of its subjects."""

import math

import numpy as np

from stemic.core.errors import StemicError
from stemic.core.seeds import kernel_seed
from stemic.estimation.fitted import Fitted
from stemic.estimation.latent.collapse import Collapse
from stemic.estimation.objective import Objective
from stemic.estimation.stochastic_em import WARM_SWEEPS
from stemic.formula.expressions import reads
from stemic.model.bound import Binding

_MEMORY = 0.01  # the share of the start that a refit may keep
_ADDED_VARIANCE = 0.015  # the share that a chain's own noise may add
# A resample can lack more information than the data, and Metropolis steps lag. So a chain is
# credited with only this share of the observed fraction of information.
_CAUTION = 0.7
_RATE_WITHOUT_DRAWS = 1e-3  # with nothing to impute, one M-step is the whole refit
# The rates past which Newton's method is the quicker.
_SLOWEST_STOCHASTIC_RATE = 0.72
_SLOWEST_EXACT_RATE = 0.95
_MOST_SUBJECTS_A_ROW = 20  # a chain imputes each subject, where Newton's method weights each row
_EM_ROUNDS = 10  # each of half the planned burn-in, before exact EM gives way
_NO_MOVE = 1e-9  # an EM step that is only rounding error

_RIVAL_GAP = 10.0  # a maximum this far below the best can overtake it in a resample
# A resample's maximum need be right only to a small part of its sampling error.
_TOLERANCE = 0.05
_PRECISION = 0.01


class Refitter:
    """Starts from the full fit, and runs until that start is forgotten.

    A chain forgets at the rate of the fraction of missing information, γ. After t iterations an
    analysis keeps a share γ^(t + 1) of the start, and an average of k more adds a share
    γ³ / ((1 − γ) k) to its variance. Both are held to about 1%. Exact EM needs no average, and
    shows its own rate. A chain that would be slower than Newton's method gives way to it.
    """

    def __init__(self, fit: Fitted) -> None:
        self._solution = fit.solution
        self._problem = fit.binding.problem
        self._units = fit.binding.units
        self._free = _bearing_on_imputations(fit.binding)
        self._exact = self._problem.has_exact_expectations
        self._sweeps = 1 if self._problem.has_exact_sweeps else WARM_SWEEPS

        rate = _RATE_WITHOUT_DRAWS
        if self._problem.is_stochastic:
            rate = 1 - _CAUTION * (1 - fit.spread.fmi)
        slowest = _SLOWEST_EXACT_RATE if self._exact else _SLOWEST_STOCHASTIC_RATE
        one_maximum = not self._solution.others and not fit.spread.flat.size
        # A chain could empty a small class, or average over its labels.
        one_maximum &= all(node.levels is None for node in fit.model.latent)
        self._collapse = Collapse(fit.binding)
        self._by_chain = rate < slowest and one_maximum and not self._problem.is_clustered
        rate = min(rate, slowest)
        self._burn_in = math.ceil(math.log(_MEMORY) / math.log(rate)) - 1
        self._averaged = math.ceil(rate**3 / (1 - rate) / _ADDED_VARIANCE)

    def estimate(self, rows: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Return the parameters for the given rows, which may repeat."""
        theta = None
        if self._by_chain and self._exact:
            theta = self._by_exact_em(rows)
        elif self._by_chain and len(rows) <= _MOST_SUBJECTS_A_ROW * len(self._problem.table):
            theta = self._by_stochastic_em(rows, rng)
        if theta is None:
            theta, _ = self.maximum(rows, rng)
        return theta

    def _weights_by_row(self, rows: np.ndarray) -> np.ndarray:
        return np.bincount(rows, self._units.weights_in_resample(rows), len(self._problem.table))

    def _by_stochastic_em(self, rows: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        weights = self._units.weights_in_resample(rows)
        used = weights > 0
        chain = self._problem.chain(self._solution.theta, self._free, rows[used], weights[used])
        trace = chain.run(self._burn_in + self._averaged, kernel_seed(rng), self._sweeps)
        return trace[self._burn_in :].mean(axis=0)

    def _by_exact_em(self, rows: np.ndarray) -> np.ndarray | None:
        """Return EM's limit, or None if it is slow to get there."""
        start = self._solution.theta
        weights = self._weights_by_row(rows)
        used = np.flatnonzero(weights)  # copies of a row have one expectation
        chain = self._problem.chain(start, self._free, used, weights[used], exact=True)
        iterations = max(self._burn_in // 2, 3)  # three iterates show the rate
        for _ in range(_EM_ROUNDS):
            earlier, previous, theta = chain.run(iterations, 0)[-3:]
            previous_step = math.dist(earlier, previous)
            last_step = math.dist(previous, theta)
            # The steps still to come are geometric, and sum to last² / (previous − last).
            allowed = _MEMORY * math.dist(start, theta)
            if last_step**2 <= allowed * (previous_step - last_step) or last_step < _NO_MOVE:
                return theta
        return None

    def maximum(self, rows: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, float]:
        """Return the maximum for the given rows, and its log-likelihood."""
        solution = self._solution
        objective = Objective(
            geometry=solution.geometry,
            levels=self._problem.new_levels(),
            seed=kernel_seed(rng),
            tolerance=_TOLERANCE,
            weights=self._weights_by_row(rows),
        )
        lowest = solution.likelihood.value - _RIVAL_GAP
        starts = [solution.theta, *(theta for value, theta in solution.others if value > lowest)]
        climbs = [self._collapse.climb_short_of(objective, start, _PRECISION) for start in starts]
        maxima = [maximum for maximum in climbs if maximum is not None]
        if not maxima:
            raise StemicError(
                "The imputation model could not be fitted to a resample. Simplify it."
            )
        best = max(maxima, key=lambda maximum: maximum.value)
        return best.theta, best.value


def _bearing_on_imputations(binding: Binding) -> np.ndarray:
    """Flag the free parameters, but for those of Missing nodes that read no missing value."""
    free = binding.parameters.free.copy()
    for block, span in zip(binding.parameters.blocks, binding.parameters.slices, strict=True):
        read = {name for column in block.columns for name in reads(column.expression)}
        if block.node.is_missingness and not read & binding.missing.keys():
            free[span] = False
    return free
