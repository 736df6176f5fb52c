"""The shape of the likelihood at a point: Newton steps, covariance, and directions without one."""

from dataclasses import dataclass

import numpy as np
import scipy

from stemic.engine.problem import Likelihood, Problem

# Added to the information, so that a coefficient on its way to infinity stops once the
# likelihood has nothing more to gain.
_FLOOR = 1e-7
_UNBOUNDED = 1e-4  # the information below which some row's predictor has a standard error of 100


class Geometry:
    """Measures a change in the free parameters by what it does to the linear predictors."""

    def __init__(self, problem: Problem, free: np.ndarray) -> None:
        self.problem, self.free = problem, free
        gram = problem.table.T @ problem.table / len(problem.table)
        self._parts = []  # each linear predictor's parameters, slots and natural scale
        metric = np.eye(len(free))
        self._extras = np.ones(len(free), dtype=bool)
        for node in problem.program.nodes:
            first, design, width = int(node["first"]), int(node["design"]), int(node["width"])
            slots = problem.program.slots[design : design + width]
            for eta in range(node["etas"]):
                span = slice(first + eta * width, first + (eta + 1) * width)
                metric[span, span] = (gram[np.ix_(slots, slots)] + 1e-13 * np.eye(width)) / node[
                    "unit"
                ] ** 2
                self._parts.append((span, slots, node["unit"]))
                self._extras[span] = False
        factor = np.linalg.cholesky(metric[np.ix_(free, free)])
        self.whitener = np.linalg.inv(factor).T

    def reach(self, step: np.ndarray) -> float:
        """The largest change that a step makes to any row's predictor, or any other parameter."""
        change = np.zeros(len(self.free))
        change[self.free] = step
        loadings = np.zeros((self.problem.table.shape[1], len(self._parts)))
        for j, (span, slots, unit) in enumerate(self._parts):
            loadings[slots, j] = change[span] / unit
        moved = self.problem.table @ loadings
        return float(max(moved.max(), -moved.min(), np.abs(change[self._extras]).max(initial=0)))


@dataclass(frozen=True)
class Spread:
    """The sampling distribution of the free parameters. Each matrix has directions as columns."""

    root: np.ndarray  # the symmetric square root of the covariance, less the directions below
    unbounded: np.ndarray  # even complete data would send the estimate to infinity
    flat: np.ndarray  # the observed data say nothing
    fmi: float  # the largest fraction of missing information in any other direction
    weakest: np.ndarray  # that direction


class Curvature:
    """The observed information, diagonalised against the complete-data information.

    Along each of `axes` complete data would give an information of 1, and the observed data give
    `shares`, which is one less the fraction of missing information.
    """

    def __init__(
        self, at: Likelihood, geometry: Geometry, penalty: np.ndarray | float = 0.0
    ) -> None:
        chosen, whitener = np.ix_(geometry.free, geometry.free), geometry.whitener
        self._geometry, self._observed = geometry, at.observed[chosen] + penalty
        self._sizes, turn = _eigh(whitener.T @ (at.complete[chosen] + penalty) @ whitener)
        self._directions = whitener @ turn
        floor = _FLOOR * max(1.0, self._sizes.max(initial=0) * 1e-6)
        padded = np.abs(self._sizes) + floor
        scaled = self._directions / np.sqrt(padded)
        self.shares, turn = _eigh(scaled.T @ self._observed @ scaled + np.diag(floor / padded))
        self.axes = scaled @ turn

    def step(self, score: np.ndarray, damping: float) -> np.ndarray:
        """An ascent step: Newton's when `damping` is 0, and nearer EM's as it grows."""
        return self.axes @ (score @ self.axes / (np.abs(self.shares) + damping + 1e-6))

    def faint_part(self, step: np.ndarray) -> np.ndarray:
        """The part of a step on which even complete data would have less to say than one row."""
        return self._directions @ (
            np.linalg.solve(self._directions, step) * (np.abs(self._sizes) < 0.3)
        )

    def spread(self, noise: float) -> Spread:
        """Invert the information. `noise` is the share that cannot be told from zero."""
        sizes, directions = np.abs(self._sizes), self._directions
        reaches = np.array(
            [
                self._geometry.reach(direction) if size < 1 else 1.0
                for size, direction in zip(sizes, directions.T, strict=True)
            ]
        )
        lost = sizes < _UNBOUNDED * reaches**2
        scaled = directions[:, ~lost] / np.sqrt(sizes[~lost])
        shares, turn = _eigh(scaled.T @ self._observed @ scaled)
        axes, known = scaled @ turn, shares > noise
        left, singular, _ = np.linalg.svd(
            axes[:, known] / np.sqrt(shares[known]), full_matrices=False
        )
        return Spread(
            (left * singular) @ left.T,
            directions[:, lost] / reaches[lost],
            axes[:, ~known],
            float(np.clip(1 - shares[known].min(initial=1.0), 0, 1)),
            axes[:, known][:, :1].sum(axis=1),
        )


def _eigh(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if not len(matrix):
        return np.empty(0), matrix
    return scipy.linalg.eigh(matrix, driver="evd", check_finite=False)
