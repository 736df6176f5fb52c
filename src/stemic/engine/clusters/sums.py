"""The totals of one evaluation of a clustered likelihood."""

from collections.abc import Sequence

import numpy as np
import scipy

from stemic.engine.clusters.integrals import Integrals
from stemic.engine.clusters.sharing import Batch

# The information given the shared cells may be singular. It becomes a yardstick by adding this
# share of the complete-data information, as that would be after the deepest cut.
_LEAST_SHARE = 0.1
_ROUNDING = 1e-12  # of the largest eigenvalue
# The information on a coefficient is cut by about the share of a random effect's variance that
# its cluster leaves unknown. A cut this many times deeper may mean that it is not identified.
_DEEPER_CUT = 4


class Sums:
    """Each cluster's integral, score and conditional moments, as its batch is integrated."""

    def __init__(self, weights: np.ndarray, parameters: int, effects: Sequence[int]) -> None:
        count = len(weights)
        self.weights = weights  # [cluster]
        self.log_value = np.zeros(count)
        self.hermite_error = np.zeros(count)
        self.lattice_variance = np.zeros(count)
        self.scores = np.zeros((count, parameters))
        self.score_variance = np.zeros((parameters, parameters))  # summed over clusters
        self.effects = list(effects)
        self.mean = np.zeros((count, len(effects)))
        self.covariance = np.zeros((count, len(effects), len(effects)))

    def add_values(self, batch: Batch, integrals: Integrals) -> None:
        clusters = batch.clusters[integrals.members]
        self.log_value[clusters] = integrals.log_value
        self.hermite_error[clusters] += integrals.hermite_error
        self.lattice_variance[clusters] += integrals.lattice_variance

    def add_scores(
        self, batch: Batch, integrals: Integrals, scores: np.ndarray, order: int
    ) -> None:
        """Take the mean of the points' scores (Fisher's identity) and their variance (Louis')."""
        clusters = batch.clusters[integrals.members]
        owner, averaging = _averaging(integrals)
        means = averaging @ scores
        self.scores[clusters] = means
        if order > 1:
            deviations = scores - means[owner]
            weights = self.weights[clusters][owner] * integrals.shares
            self.score_variance += deviations.T @ (weights[:, None] * deviations)

    def add_moments(self, batch: Batch, integrals: Integrals) -> None:
        clusters = batch.clusters[integrals.members]
        continuous = batch.placement.cells[batch.combinations.shape[1] :].tolist()
        effects = integrals.places.t[:, [continuous.index(cell) for cell in self.effects]]
        owner, averaging = _averaging(integrals)
        means = averaging @ effects
        deviations = effects - means[owner]
        self.mean[clusters] = means
        for k in range(len(self.effects)):
            self.covariance[clusters, k] = averaging @ (deviations * deviations[:, k, None])

    def reference_information(self, complete: np.ndarray, given_cells: np.ndarray) -> np.ndarray:
        """About the information that complete rows would give, with random effects still unseen.

        Beside `complete`, in which the effects are known, large clusters would seem to leave
        almost all the information missing. So it is cut in each direction by the share that not
        knowing the shared cells takes from the information `given_cells`.
        """
        if not self.effects or not np.isfinite(given_cells + self.score_variance).all():
            return complete
        deepest = self._unknown_share() / _DEEPER_CUT
        yardstick = _positive(given_cells) + _LEAST_SHARE * deepest * _positive(complete)
        yardstick += _ROUNDING * (np.trace(yardstick) + 1) * np.eye(len(yardstick))
        lost, axes = scipy.linalg.eigh(self.score_variance, yardstick)
        kept = abs(1 - lost).clip(deepest, 1.0)
        cut = axes * np.sqrt(kept) @ axes.T @ yardstick
        return cut.T @ complete @ cut

    def _unknown_share(self) -> float:
        """The least share of an effect's variance that is left once its cluster is seen."""
        within = np.tensordot(self.weights, self.covariance, 1)
        between = self.mean.T @ (self.weights[:, None] * self.mean)
        total = within + between + np.finfo(float).tiny * np.eye(len(within))
        return max(np.linalg.eigvals(np.linalg.pinv(total) @ within).real.min(), _ROUNDING)


def _averaging(integrals: Integrals) -> tuple[np.ndarray, "scipy.sparse.csc_array"]:
    """Each point's position among the members, and the matrix that averages by member."""
    owner = np.searchsorted(integrals.members, integrals.places.member)
    shape = len(integrals.members), len(owner)
    return owner, scipy.sparse.csc_array((integrals.shares, owner, np.arange(shape[1] + 1)), shape)


def _positive(matrix: np.ndarray) -> np.ndarray:
    """Reflect a symmetric matrix's negative eigenvalues."""
    values, vectors = np.linalg.eigh(matrix)
    return vectors * abs(values) @ vectors.T
