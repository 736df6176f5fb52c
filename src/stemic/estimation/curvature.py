"""The shape of the likelihood at a point: Newton steps, covariance, and directions without one."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy

from stemic.engine.integrator import Likelihood
from stemic.estimation.geometry import Geometry

# Added to the information, so that a coefficient on its way to infinity stops once the
# likelihood has nothing more to gain.
_FLOOR = 1e-7
_UNBOUNDED = 1e-4  # the information below which some row's predictor has a standard error of 100
WEAK = 0.02  # a share of the information so small that the likelihood may have a ridge
_LARGE = 300  # parameters, past which a full eigendecomposition is avoided


@dataclass(frozen=True)
class Spread:
    """The sampling distribution of the free parameters. Each matrix has directions as columns."""

    root: np.ndarray  # a square root of the covariance, less the directions below
    unbounded: np.ndarray  # even complete data would send the estimate to infinity
    flat: np.ndarray  # the observed data say nothing
    fmi: float  # the largest fraction of missing information in any other direction
    weakest: np.ndarray  # that direction


class Curvature:
    """The observed information, in coordinates where complete data would give the identity.

    Its eigenvalues are the shares of information that are observed. `shares` holds the weak ones
    and the next, in rising order.
    """

    def __init__(
        self, at: Likelihood, geometry: Geometry, penalty: np.ndarray | float = 0.0
    ) -> None:
        chosen, self._geometry = np.ix_(geometry.free, geometry.free), geometry
        complete, self._observed = at.complete[chosen] + penalty, at.observed[chosen] + penalty
        self._own = [np.linalg.eigh(w.T @ complete[span, span] @ w) for span, w in geometry.blocks]
        self._floor = _FLOOR * max([1.0, *(1e-6 * sizes.max() for sizes, _ in self._own)])
        self._scalers = self._scaled(lambda sizes: (abs(sizes) + self._floor) ** -0.5)
        transposed = [scaler.T for scaler in self._scalers]
        self._matrix = geometry.times(transposed, geometry.times(transposed, self._observed).T)
        for (span, _), (sizes, turn) in zip(geometry.blocks, self._own, strict=True):
            self._matrix[span, span] += turn * (self._floor / (abs(sizes) + self._floor)) @ turn.T
        self.shares, self._axes = _lowest(self._matrix)
        self._factors: dict[float, np.ndarray] = {}

    def _scaled(self, function: Callable[[np.ndarray], np.ndarray]) -> list[np.ndarray]:
        """Apply a function to each block's complete-data eigenvalues. It is smooth in the data."""
        pairs = zip(self._geometry.blocks, self._own, strict=True)
        return [w @ (turn * function(sizes)) @ turn.T for (_, w), (sizes, turn) in pairs]

    @property
    def least(self) -> float:
        return float(self.shares.min(initial=1.0))

    @property
    def flattest(self) -> float:
        return float(np.abs(self.shares).min(initial=1.0))

    @property
    def lowest_axis(self) -> np.ndarray:
        return self._geometry.times(self._scalers, self._axes[:, 0])

    def _factor(self, shares: np.ndarray, damping: float = 0.0) -> np.ndarray:
        """The Cholesky factor, with other values in place of the lowest shares."""
        matrix = self._matrix + self._axes * (shares - self.shares) @ self._axes.T
        matrix[np.diag_indices_from(matrix)] += damping
        return np.linalg.cholesky(matrix)

    def step(self, score: np.ndarray, damping: float) -> np.ndarray:
        """An ascent step: Newton's when `damping` is 0, and nearer EM's as it grows."""
        if not len(score):
            return score
        if damping not in self._factors:
            self._factors = {damping: self._factor(np.abs(self.shares), damping + 1e-6)}
        pull = self._geometry.times([scaler.T for scaler in self._scalers], score)
        solved = scipy.linalg.cho_solve((self._factors[damping], True), pull, check_finite=False)
        return self._geometry.times(self._scalers, solved)

    def distance(self, offset: np.ndarray) -> float:
        """The squared length of an offset, in standard errors."""
        return abs(float(offset @ self._observed @ offset))

    def faint_part(self, step: np.ndarray) -> np.ndarray:
        """The part of a step on which even complete data would have less to say than one row."""
        inverses = [np.linalg.inv(w) for _, w in self._geometry.blocks]
        return self._geometry.times(
            self._scaled(lambda sizes: abs(sizes) < 0.3), self._geometry.times(inverses, step)
        )

    def root(self, least: float) -> np.ndarray:
        """A square root of the inverse information, with no share taken as below `least`."""
        return self._geometry.times(
            self._scalers, _inverse_root(self._factor(np.maximum(abs(self.shares), least)))
        )

    def spread(self, noise: float) -> Spread:
        """Invert the information. `noise` is the share that cannot be told from zero."""
        geometry, k = self._geometry, len(self._matrix)
        unbounded, keepers = [np.empty((k, 0))], []
        for (span, w), (sizes, turn) in zip(geometry.blocks, self._own, strict=True):
            kept = np.ones(len(sizes))
            for j in np.flatnonzero(abs(sizes) < 1):
                direction = np.zeros(k)
                direction[span] = w @ turn[:, j]
                if abs(sizes[j]) < _UNBOUNDED * (reach := geometry.reach(direction)) ** 2:
                    unbounded.append(direction[:, None] / reach)
                    kept[j] = 0.0
            keepers.append(turn * kept @ turn.T)
        bounded = geometry.times(keepers, self._axes)
        real, known = np.linalg.norm(bounded, axis=0) > 0.5, self.shares > noise
        root = _inverse_root(self._factor(np.where(known, self.shares, 1.0)))
        root -= self._axes[:, ~known] @ (self._axes[:, ~known].T @ root)
        axes = geometry.times(self._scalers, bounded)
        return Spread(
            geometry.times(self._scalers, geometry.times(keepers, root)),
            np.hstack(unbounded),
            axes[:, real & ~known],
            float(np.clip(1 - self.shares[real & known].min(initial=1.0), 0, 1)),
            axes[:, real & known][:, :1].sum(axis=1),
        )


def _lowest(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the eigenpairs below WEAK, and at least the next one."""
    if len(matrix) > _LARGE:
        _, failed = scipy.linalg.lapack.dpotrf(matrix - WEAK * np.eye(len(matrix)))
        if not failed:
            return scipy.sparse.linalg.eigsh(
                matrix, 1, which="SA", tol=1e-3, v0=np.ones(len(matrix))
            )
    values, vectors = np.linalg.eigh(matrix)
    count = len(values) if len(values) <= _LARGE else np.searchsorted(values, WEAK) + 10
    return values[:count], vectors[:, :count]


def _inverse_root(factor: np.ndarray) -> np.ndarray:
    return scipy.linalg.lapack.dtrtri(factor, lower=True)[0].T if len(factor) else factor
