"""Refit a model to a bootstrap resample of its subjects."""

import math

import numpy as np

from stemic.core.errors import StemicError
from stemic.core.seeds import kernel_seed
from stemic.engine.integrator import Chain
from stemic.estimation.fitted import Fitted
from stemic.estimation.newton import Surface, climb
from stemic.estimation.stochastic_em import WARM_SWEEPS
from stemic.formula.expressions import reads

_SLOWEST_RATE, _SLOWEST_EXACT_RATE = 0.72, 0.95
_RIVAL_GAP = 10.0  # a maximum this far below the best can overtake it in a resample


class Refitter:
    """Starts from the full fit, and runs until that start is forgotten.

    A chain forgets at the rate of the fraction of missing information, γ. After t iterations an
    analysis keeps a share γ^(t + 1) of the start, and an average of k more adds a share
    γ³ / ((1 − γ) k) to its variance. Both are held to about 1%. Exact EM needs no average, and
    shows its own rate. A chain that would be slower than Newton's method gives way to it.
    """

    def __init__(self, fit: Fitted) -> None:
        binding, self._solution = fit.binding, fit.solution
        self._problem, self._free = binding.problem, binding.parameters.free.copy()
        for block, span in zip(binding.parameters.blocks, binding.parameters.slices, strict=True):
            read = {name for column in block.columns for name in reads(column.expression)}
            if block.node.is_missingness and not read & binding.missing.keys():
                self._free[span] = False  # it has no bearing on imputations
        self._exact = self._problem.has_exact_expectations
        self._sweeps = 1 if self._problem.has_exact_sweeps else WARM_SWEEPS
        # A resample can lack more information than the data, and Metropolis steps lag.
        rate = 1 - 0.7 * (1 - self._solution.spread.fmi) if self._problem.is_stochastic else 1e-3
        slowest = _SLOWEST_EXACT_RATE if self._exact else _SLOWEST_RATE
        unique = not self._solution.others and not self._solution.spread.flat.size
        self._by_chain, rate = rate < slowest and unique, min(rate, slowest)
        self._burn_in = math.ceil(math.log(0.01) / math.log(rate)) - 1
        self._kept = math.ceil(rate**3 / (1 - rate) / 0.015)

    def estimate(self, rows: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Return the parameters for the given rows, which may repeat."""
        if self._by_chain and self._exact:
            if (theta := self._by_exact_em(rows)) is not None:
                return theta
        elif self._by_chain and len(rows) <= 20 * len(self._problem.table):
            chain = Chain(self._problem, self._solution.theta, self._free, rows, np.ones(len(rows)))
            trace = chain.run(self._burn_in + self._kept, kernel_seed(rng), self._sweeps)
            return trace[self._burn_in :].mean(axis=0)
        return self.maximum(rows, rng)[0]

    def _by_exact_em(self, rows: np.ndarray) -> np.ndarray | None:
        start, counts = self._solution.theta, np.bincount(rows)
        used = np.flatnonzero(counts)  # copies of a row have one expectation
        chain = Chain(self._problem, start, self._free, used, counts[used].astype(float), True)
        for _ in range(10):
            earlier, previous, theta = chain.run(max(self._burn_in // 2, 3), 0)[-3:]
            before, last, whole = map(
                math.dist, (earlier, previous, start), (previous, theta, theta)
            )
            # The steps still to come sum to last² / (before − last).
            if last**2 <= 0.01 * whole * (before - last) or last < 1e-9:
                return theta
        return None

    def maximum(self, rows: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, float]:
        """Return the maximum for the given rows, and its log-likelihood."""
        solution, problem = self._solution, self._problem
        counts = np.bincount(rows, minlength=len(problem.table)).astype(float)
        surface = Surface(solution.geometry, problem.new_levels(), kernel_seed(rng), 0.05, counts)
        rivals = [
            theta
            for value, theta in solution.others
            if value > solution.likelihood.value - _RIVAL_GAP
        ]
        summits = [s for theta in [solution.theta, *rivals] if (s := climb(surface, theta, 0.01))]
        if not summits:
            raise StemicError(
                "The imputation model could not be fitted to a resample. Simplify it."
            )
        best = max(summits, key=lambda summit: summit.value)
        return best.theta, best.value
