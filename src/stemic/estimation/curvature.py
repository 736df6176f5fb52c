"""The observed information at a point, which gives Newton's steps and the covariance.

The engine supplies two matrices (`Likelihood`): the expected complete-data information C, and by
Louis' identity the observed information I, which is C less the conditional variance of the
complete-data score. The covariance of the estimates is the inverse of I.

I is not inverted as it stands, because it can be singular for two reasons that users must be able
to tell apart. So the parameters are changed to coordinates in which C is the identity:

1. C has one block for each node. An eigenvalue of it near 0 means that even complete data would
   not bound the estimate, as under separation.
2. With S'CS = 1, the *relative information* is S'IS. Its eigenvalues are the fractions of the
   information that are observed. One near 0 means that the model is not identified.

The covariance is then S (S'IS)⁻¹ S', with the directions of both kinds left out and listed.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy

from stemic.engine.likelihood import Likelihood
from stemic.estimation.geometry import Geometry

WEAK = 0.02  # a fraction of information so small that the likelihood may have a ridge

# Added to the information, so that a coefficient on its way to infinity stops once the
# likelihood has nothing more to gain. In very large data it grows, to stay above rounding error.
_FLOOR = 1e-7
_FLOOR_GROWTH = 1e-6  # for each unit of the largest eigenvalue
_LEAST_DAMPING = 1e-6  # keeps a step finite on an exact ridge
_UNINFORMED = 0.3  # complete-data information well below that of one ordinary row
_UNBOUNDED = 1e-4  # the information below which some row's predictor has a standard error of 100
_MOSTLY = 0.5  # of a unit vector's length, for it to count as lying in a subspace

_MANY_PARAMETERS = 300  # past which a full eigendecomposition is avoided
_SPARE_EIGENVALUES = 10  # kept beyond the weak ones there, as some may belong to separation
_EIGENVALUE_TOLERANCE = 1e-3  # it is only reported, to three digits

# A parameter moves along a direction if it does so by this share of its standard error elsewhere,
# and by more than rounding error in its Jacobian.
_NOTICEABLE_MOVE = 0.02
_JACOBIAN_ROUNDING = 1e-6

Jacobian = Any  # of the user's parameters by the free ones: an array, sparse if it is large


@dataclass(frozen=True)
class Spread:
    """The sampling distribution of the free parameters, on the engine's scale.

    Attributes
    ----------
    root
        The covariance is ``root @ root.T``. It leaves out the next two kinds of direction.
    unbounded
        As columns, the directions in which even complete data would give an infinite estimate.
    flat
        As columns, the directions about which the observed data say nothing.
    fmi
        The largest fraction of missing information in any other direction.
    weakest
        That direction.
    """

    root: np.ndarray
    unbounded: np.ndarray
    flat: np.ndarray
    fmi: float
    weakest: np.ndarray

    def errors(self, jacobian: Jacobian) -> np.ndarray:
        """The delta method's standard errors, from the directions that have a finite variance."""
        return np.linalg.norm(jacobian @ self.root, axis=1)

    def moving_along(self, directions: np.ndarray, jacobian: Jacobian) -> np.ndarray:
        """Flag the user's parameters that change along any of the directions."""
        if not directions.size:
            return np.zeros(jacobian.shape[0], dtype=bool)
        rounding = _JACOBIAN_ROUNDING * abs(jacobian).sum(axis=1)
        noticeable = np.maximum(_NOTICEABLE_MOVE * self.errors(jacobian), rounding)
        return np.linalg.norm(jacobian @ directions, axis=1) > noticeable


class _CompleteBlock(NamedTuple):
    """The eigendecomposition of one block of the complete-data information."""

    span: slice
    whitener: np.ndarray  # to the parameters, from coordinates in which the design is orthonormal
    values: np.ndarray
    vectors: np.ndarray  # in those coordinates


class Curvature:
    """The observed information, relative to that of complete data.

    Attributes
    ----------
    fractions
        The eigenvalues of the relative information, in rising order. A large model keeps only the
        weak ones and the next.
    """

    def __init__(
        self, likelihood: Likelihood, geometry: Geometry, penalty: np.ndarray | None = None
    ) -> None:
        complete = _of_free(likelihood.complete, geometry.free, penalty)
        self._geometry = geometry
        self._observed = _of_free(likelihood.observed, geometry.free, penalty)
        self._blocks = []
        for span, whitener in geometry.blocks:
            values, vectors = np.linalg.eigh(whitener.T @ complete[span, span] @ whitener)
            self._blocks.append(_CompleteBlock(span, whitener, values, vectors))
        largest = max((block.values.max() for block in self._blocks), default=0.0)
        floor = _FLOOR * max(1.0, _FLOOR_GROWTH * largest)
        self._scaling = self._function_of_complete(lambda values: (abs(values) + floor) ** -0.5)
        self._relative = self._scale_score(self._observed)
        for block, scaling in zip(self._blocks, self._scaling, strict=True):
            self._relative[:, block.span] = self._relative[:, block.span] @ scaling
        for span, _, values, vectors in self._blocks:  # the floor is added to both informations
            self._relative[span, span] += vectors * (floor / (abs(values) + floor)) @ vectors.T
        self.fractions, self._eigenvectors, self._plain_factor = _decompose(self._relative)
        self._factors: dict[float, np.ndarray] = {}  # the last Cholesky factor, by its damping

    def _function_of_complete(
        self, function: Callable[[np.ndarray], np.ndarray]
    ) -> list[np.ndarray]:
        """Apply a function to each block's eigenvalues. The result is smooth in the data."""
        return [
            whitener @ (vectors * function(values)) @ vectors.T
            for _, whitener, values, vectors in self._blocks
        ]

    def _scale_score(self, score: np.ndarray) -> np.ndarray:
        """Multiply by S', which takes a score to the relative coordinates."""
        return self._geometry.times([block.T for block in self._scaling], score)

    def _to_parameters(self, directions: np.ndarray) -> np.ndarray:
        """Multiply by S, which takes directions from the relative coordinates."""
        return self._geometry.times(self._scaling, directions)

    def _cholesky(self, fractions: np.ndarray, damping: float = 0.0) -> np.ndarray:
        """Factorise the relative information, with other values in place of its eigenvalues."""
        is_plain = damping <= _LEAST_DAMPING and np.array_equal(fractions, self.fractions)
        if is_plain and self._plain_factor is not None:  # so far from a ridge, it needs no damping
            return self._plain_factor
        vectors = self._eigenvectors
        matrix = self._relative + vectors * (fractions - self.fractions) @ vectors.T
        matrix[np.diag_indices_from(matrix)] += damping
        return np.linalg.cholesky(matrix)

    @property
    def least(self) -> float:
        """The least eigenvalue, which is negative at a saddle point."""
        return float(self.fractions.min(initial=1.0))

    @property
    def least_direction(self) -> np.ndarray:
        return self._to_parameters(self._eigenvectors[:, 0])

    @property
    def flattest(self) -> float:
        """The least size of an eigenvalue, which is 0 on a ridge."""
        return float(np.abs(self.fractions).min(initial=1.0))

    def step(self, score: np.ndarray, damping: float = 0.0) -> np.ndarray:
        """An ascent step: Newton's when `damping` is 0, and nearer EM's direction as it grows."""
        if not len(score):
            return score
        if damping not in self._factors:
            # Negative eigenvalues are reflected, so that the step leads uphill from a saddle too.
            factor = self._cholesky(np.abs(self.fractions), damping + _LEAST_DAMPING)
            self._factors = {damping: factor}
        solved = scipy.linalg.cho_solve(
            (self._factors[damping], True), self._scale_score(score), check_finite=False
        )
        return self._to_parameters(solved)

    def squared_distance(self, offset: np.ndarray) -> float:
        """The squared length of an offset, in standard errors."""
        return abs(float(offset @ self._observed @ offset))

    def uninformed_part(self, step: np.ndarray) -> np.ndarray:
        """Project a step on the directions of which even complete data would say almost nothing."""
        inverses = [np.linalg.inv(block.whitener) for block in self._blocks]
        projections = self._function_of_complete(lambda values: abs(values) < _UNINFORMED)
        return self._geometry.times(projections, self._geometry.times(inverses, step))

    def covariance_root(self, least: float) -> np.ndarray:
        """A square root of the inverse information, with no eigenvalue taken as below `least`."""
        factor = self._cholesky(np.maximum(abs(self.fractions), least))
        return self._to_parameters(_root_of_inverse(factor))

    def spread(self, noise: float) -> Spread:
        """Invert the information. `noise` is the eigenvalue that cannot be told from zero."""
        unbounded, projections = self._unbounded_directions()
        identified = self.fractions > noise

        # Invert with 1 in place of each eigenvalue of 0, and then take those directions out.
        root = _root_of_inverse(self._cholesky(np.where(identified, self.fractions, 1.0)))
        if not identified.all():
            null_space = self._eigenvectors[:, ~identified]
            root -= null_space @ (null_space.T @ root)
        if unbounded.size:
            root = self._geometry.times(projections, root)

        projected = self._geometry.times(projections, self._eigenvectors)
        bounded = np.linalg.norm(projected, axis=0) > _MOSTLY
        directions = self._to_parameters(projected)
        regular = bounded & identified
        return Spread(
            root=self._to_parameters(root),
            unbounded=unbounded,
            flat=directions[:, bounded & ~identified],
            fmi=float(np.clip(1 - self.fractions[regular].min(initial=1.0), 0, 1)),
            weakest=directions[:, regular.argmax()] if regular.any() else np.zeros(len(root)),
        )

    def _unbounded_directions(self) -> tuple[np.ndarray, list[np.ndarray]]:
        """Return those directions, and for each block the projection that removes them."""
        k = len(self._relative)
        directions = [np.empty((k, 0))]
        projections = []
        for span, whitener, values, vectors in self._blocks:
            kept = np.ones(len(values))
            for j in np.flatnonzero(abs(values) < 1):  # the rest are bounded, and `reach` is costly
                direction = np.zeros(k)
                direction[span] = whitener @ vectors[:, j]
                length = self._geometry.reach(direction)
                if abs(values[j]) < _UNBOUNDED * length**2:
                    directions.append(direction[:, None] / length)
                    kept[j] = 0.0
            projections.append(vectors * kept @ vectors.T)
        return np.hstack(directions), projections


def _of_free(matrix: np.ndarray, free: np.ndarray, penalty: np.ndarray | None) -> np.ndarray:
    """The free parameters' penalised information, which is not copied without need."""
    kept = matrix if free.all() else matrix[np.ix_(free, free)]
    return kept if penalty is None else kept + penalty


def _decompose(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """Return the eigenpairs below WEAK, and at least the next one.

    A large matrix that has none below is factored once, and that Cholesky factor comes third.
    """
    if len(matrix) <= _MANY_PARAMETERS:
        values, vectors = np.linalg.eigh(matrix)
        return values, vectors, None
    factor, failed = scipy.linalg.lapack.dpotrf(matrix.T, lower=True)  # in LAPACK's own order
    if not failed:
        values, vectors = _least_eigenpair(factor)
        if values[0] >= WEAK:
            return values, vectors, factor
    values, vectors = np.linalg.eigh(matrix)
    count = np.searchsorted(values, WEAK) + _SPARE_EIGENVALUES
    return values[:count], vectors[:, :count], None


def _least_eigenpair(factor: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Lanczos's method on the inverse, in which an eigenvalue near 0 cannot be overlooked."""

    def solve(vector: np.ndarray) -> np.ndarray:
        forward = scipy.linalg.blas.dtrsv(factor, vector, lower=True)
        return scipy.linalg.blas.dtrsv(factor, forward, lower=True, trans=True)

    inverse = scipy.sparse.linalg.LinearOperator(factor.shape, solve, dtype=float)
    start = np.random.default_rng(0).normal(size=len(factor))  # which no symmetry can foil
    values, vectors = scipy.sparse.linalg.eigsh(inverse, 1, tol=_EIGENVALUE_TOLERANCE, v0=start)
    return 1 / values, vectors


def _root_of_inverse(factor: np.ndarray) -> np.ndarray:
    """Given L, return R such that R R' is the inverse of L L'."""
    if not len(factor):
        return factor
    inverse, _ = scipy.linalg.lapack.dtrtri(factor, lower=True)
    return inverse.T
