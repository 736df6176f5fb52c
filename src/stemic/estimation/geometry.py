"""The size of a change in the parameters, in terms that no column's units affect."""

import numpy as np
import scipy

from stemic.engine.integrator import Problem


class Geometry:
    """Measures a change in the free parameters by what it does to the linear predictors."""

    def __init__(self, problem: Problem, free: np.ndarray) -> None:
        self.problem, self.free = problem, free
        gram = problem.table.T @ problem.table / len(problem.table)
        self._parts = []  # each linear predictor's parameters, slots and natural scale
        self._extras = np.ones(len(free), dtype=bool)
        metrics = []
        for node in problem.predictors:
            first, end = node[0].span.start, node[-1].span.stop
            metric = np.eye(end - first)
            for span, slots, unit in node:
                if len(slots) > 1 or unit != 1:
                    own = slice(span.start - first, span.stop - first)
                    products = gram[np.ix_(slots, slots)] + 1e-13 * np.eye(len(slots))
                    metric[own, own] = products / unit**2
                    self._parts.append((span, slots, unit))
                    self._extras[span] = False
            kept = free[first:end]
            metrics.append(metric[np.ix_(kept, kept)])
        whiteners = [
            np.linalg.inv(np.linalg.cholesky(metric)).T for metric in metrics if len(metric)
        ]
        if 0 < free.sum() <= 40:  # one block costs less than a loop over several
            whiteners = [scipy.linalg.block_diag(*whiteners)]
        ends = np.cumsum([0, *map(len, whiteners)])
        self.blocks = [(slice(*ends[i : i + 2]), w) for i, w in enumerate(whiteners)]

    def reach(self, step: np.ndarray) -> float:
        """The largest change that a step makes to any row's predictor, or any other parameter."""
        change = np.zeros(len(self.free))
        change[self.free] = step
        loadings = np.zeros((self.problem.table.shape[1], len(self._parts)))
        for j, (span, slots, unit) in enumerate(self._parts):
            loadings[slots, j] = change[span] / unit
        moved = self.problem.table @ loadings
        extras = np.abs(change[self._extras]).max(initial=0)
        return float(max(moved.max(initial=0), -moved.min(initial=0), extras))

    def times(self, blocks: list[np.ndarray], other: np.ndarray) -> np.ndarray:
        """Multiply by a matrix that has one block for each of `self.blocks`."""
        result = np.empty(other.shape)
        for (span, _), block in zip(self.blocks, blocks, strict=True):
            result[span] = block @ other[span]
        return result
