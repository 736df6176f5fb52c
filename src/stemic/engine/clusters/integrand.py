"""The likelihood of clusters' rows, at given values of their shared cells."""

from dataclasses import dataclass

import numpy as np

from stemic.core.compilation import ByAddress
from stemic.engine.clusters.sharing import Batch
from stemic.engine.kernels.clusters import Membership, Points, integrate_clusters
from stemic.engine.kernels.likelihood import Evaluation
from stemic.engine.kernels.state import State
from stemic.engine.program import COUNT

_ROWS_PER_CALL = 2**16  # short calls let Ctrl-C through
_LARGEST_LOG_COUNT = 40.0  # past any count, and short of overflow


@dataclass(frozen=True, kw_only=True, eq=False)
class Places:
    """Points at which to evaluate a batch's integrands. Each array is by point."""

    member: np.ndarray  # its cluster's position in the batch
    part: np.ndarray
    t: np.ndarray  # [point, continuous cell]: standardised coordinates

    def take(self, chosen: np.ndarray) -> "Places":
        return Places(member=self.member[chosen], part=self.part[chosen], t=self.t[chosen])


def places_of(member: np.ndarray, part: np.ndarray, t: np.ndarray) -> Places:
    """List the points t[i, k] of the parts (member[i], part[i])."""
    count, each, dimension = t.shape
    flat = t.reshape(count * each, dimension)
    return Places(member=member.repeat(each), part=part.repeat(each), t=flat)


def cell_values(batch: Batch, places: Places, rounded: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return the cells at each point, and the log Jacobian from the coordinates to them.

    Counts that are not `rounded` turn a staircase into a slope that Newton's method can climb.
    """
    continuous = places.t
    log_jacobian = np.zeros(len(continuous))
    if batch.has_counts:
        is_count = batch.continuous["kind"] == COUNT
        centre = batch.continuous["centre"][is_count]
        scale = batch.continuous["scale"][is_count]
        log_counts = np.minimum(centre + scale * continuous[:, is_count], _LARGEST_LOG_COUNT)
        counts = np.exp(log_counts)
        continuous = continuous.copy()
        continuous[:, is_count] = np.floor(counts) if rounded else np.maximum(counts - 0.5, 0.0)
        log_jacobian = (log_counts + np.log(scale)).sum(axis=1)
    finite = batch.combinations[places.part // len(batch.starts)]
    return np.hstack([finite, continuous]), log_jacobian


class Integrand:
    """A batch's integrands at the parameters in `state`. Rows are treated as `evaluation` asks."""

    def __init__(
        self,
        batch: Batch,
        state: ByAddress[State],
        membership: ByAddress[Membership],
        evaluation: Evaluation,
    ) -> None:
        self.batch = batch
        self._state = state
        self._evaluation = evaluation
        self._references = (ByAddress(evaluation), membership, ByAddress(batch.placement))
        largest = np.diff(membership.target.starts)[batch.clusters].max()
        self._points_per_call = max(_ROWS_PER_CALL // max(int(largest), 1), 1)

    def __call__(self, places: Places, rounded: bool = True) -> np.ndarray:
        """Return the log of the integrand at each point."""
        values, log_jacobian = cell_values(self.batch, places, rounded)
        points = self._run(places, values, np.ones(len(values)), np.empty(0))
        return points.log_likelihood + log_jacobian

    def average(self, places: Places, weights: np.ndarray, expectation: np.ndarray) -> np.ndarray:
        """Add the points' information and target to their sums, and return each point's score."""
        values, _ = cell_values(self.batch, places, rounded=True)
        return self._run(places, values, weights, expectation).scores

    def _run(
        self, places: Places, values: np.ndarray, weights: np.ndarray, expectation: np.ndarray
    ) -> Points:
        count = len(values)
        derivatives = self._evaluation.derivatives
        points = Points(
            cluster=self.batch.clusters[places.member],
            values=values,
            weights=weights,
            row=np.empty(self._evaluation.table.shape[1]),
            log_likelihood=np.zeros(count),
            scores=np.zeros((count if derivatives.order else 0, len(derivatives.score))),
            expectation=expectation,
        )
        reference = ByAddress(points)
        for start in range(0, count, self._points_per_call):
            span = (start, min(start + self._points_per_call, count))
            integrate_clusters(self._state, *self._references, reference, span)
        return points
