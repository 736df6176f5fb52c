"""A normal approximation to each part of each cluster's integrand, by Newton's method."""

import functools
from dataclasses import dataclass

import numpy as np

from stemic.engine.clusters.integrand import Integrand, Places, places_of
from stemic.engine.kernels.proposal import LEAST_CURVATURE, LONGEST_STEP
from stemic.families.special import HALF_LOG_2PI

# Differences span half a standard deviation: exact for a normal curve, and otherwise a fit to the
# bulk of the integrand that the error of the rows' own integrals cannot upset.
_DIFFERENCE_STEP = 0.5
_FIRST_DEVIATION = 0.5
# The search may be rough: a poor approximation costs points, but adds no bias.
_MOST_STEPS = 40
_TOLERABLE_FALL = 0.5  # wide differences lead to the mean, which may lie so far below the mode
_SETTLED_STEP = 0.2  # standard deviations
_SETTLED_LOG_RATIO = 0.4  # of a standard deviation to the one before
_ROUNDING_OF_CURVATURE = 1e-12  # which takes its place where the curve is exactly normal
_AS_GOOD_AS_IMPOSSIBLE = 1e100  # minus a log-density, whose differences could overflow
_NEGLIGIBLE_PART = 25.0  # so far below the largest in log mass, a part holds 1e-11 of the integral


@dataclass(frozen=True, kw_only=True, eq=False)
class Modes:
    """Each array is by a cluster's position in its batch, and then by part."""

    centre: np.ndarray  # [member, part, cell]
    root: np.ndarray  # [member, part, cell, cell]: the Cholesky factor of the covariance
    log_volume: np.ndarray  # the log of its determinant
    log_mass: np.ndarray  # Laplace's estimate, or −∞ for a part that can be left out
    starts: int  # so many parts in a row have the same combination

    def at(self, member: np.ndarray, part: np.ndarray, z: np.ndarray) -> Places:
        """Carry standard coordinates, z[k] or z[i, k], to the parts (member[i], part[i])."""
        offsets = z @ self.root[member, part].swapaxes(1, 2)
        return places_of(member, part, self.centre[member, part][:, None] + offsets)

    def log_share(self, places: Places) -> np.ndarray:
        """Parts with one combination divide its integrand as their normal curves do."""
        if self.starts == 1:
            return np.zeros(len(places.t))
        start = places.part % self.starts
        heights = np.array(
            [self._log_height(places, places.part - start + other) for other in range(self.starts)]
        )
        return heights[start, np.arange(len(start))] - np.logaddexp.reduce(heights)

    def _log_height(self, places: Places, part: np.ndarray) -> np.ndarray:
        which = places.member, part
        z = np.einsum("pij,pj->pi", self._inverse_root[which], places.t - self.centre[which])
        return self.log_mass[which] - self.log_volume[which] - (z * z).sum(axis=1) / 2

    @functools.cached_property
    def _inverse_root(self) -> np.ndarray:
        return np.linalg.inv(self.root)


def find_modes(integrand: Integrand, members: np.ndarray) -> Modes:
    """Approximate the integrands of some members of a batch. The others get no mass."""
    batch = integrand.batch
    size = batch.dimension
    shape = len(batch.clusters), batch.parts
    starts = np.tile(batch.starts, (len(batch.combinations), 1))
    centre = np.tile(starts, (shape[0], 1))
    root = np.tile(_FIRST_DEVIATION * np.eye(size), (len(centre), 1, 1))
    top = np.full(len(centre), -np.inf)  # the height that the last quadratic promised
    accepted = centre.copy()  # the last centre that did not lead downhill
    height = top.copy()  # there

    active = (members[:, None] * batch.parts + np.arange(batch.parts)).ravel()
    for _ in range(_MOST_STEPS):
        t = centre[active, None] + _stencil(size) @ root[active].swapaxes(1, 2)
        places = places_of(active // batch.parts, active % batch.parts, t)
        values = integrand(places, rounded=False).reshape(t.shape[:2])

        overshot = values[:, 0] < height[active] - _TOLERABLE_FALL
        retreating = active[overshot]
        centre[retreating] = (centre[retreating] + accepted[retreating]) / 2
        arrived = active[~overshot]
        accepted[arrived] = centre[arrived]
        height[arrived] = top[arrived] = values[~overshot, 0]

        # Beside an impossible value there is no curvature to learn.
        is_smooth = ~overshot & (abs(values) < _AS_GOOD_AS_IMPOSSIBLE).all(axis=1) & (size > 0)
        climbing = active[is_smooth]
        step = _newton_step(values[is_smooth], root[climbing], batch.gaussian)
        centre[climbing] += step.change
        root[climbing] = step.root
        top[climbing] += step.gain
        active = np.r_[retreating, climbing[~step.settled]]
        if not len(active):
            break
    centre[active] = accepted[active]  # those that never settled
    top[active] = height[active]

    log_volume = _log_diagonal(root).sum(axis=1).reshape(shape)
    log_mass = top.reshape(shape) + log_volume + size * HALF_LOG_2PI
    log_mass[log_mass < log_mass.max(axis=1, keepdims=True) - _NEGLIGIBLE_PART] = -np.inf
    return Modes(
        centre=centre.reshape(*shape, size),
        root=root.reshape(*shape, size, size),
        log_volume=log_volume,
        log_mass=log_mass,
        starts=len(batch.starts),
    )


def _log_diagonal(roots: np.ndarray) -> np.ndarray:
    return np.log(np.diagonal(roots, axis1=1, axis2=2))


@functools.cache
def _stencil(size: int) -> np.ndarray:
    """The origin, a step each way along each axis, and a step along each pair of axes."""
    axes = np.eye(size)
    first, second = np.tril_indices(size, -1)
    steps = [np.zeros((1, size)), axes, -axes, axes[first] + axes[second]]
    return _DIFFERENCE_STEP * np.vstack(steps)


def _differences(values: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """The gradient and minus the Hessian, from values on the stencil."""
    rises = values[:, 1:] - values[:, :1]
    above, below, across = np.split(rises, [size, 2 * size], axis=1)
    first, second = np.tril_indices(size, -1)
    curvature = np.empty((len(values), size, size))
    curvature[:, np.arange(size), np.arange(size)] = -above - below
    mixed = above[:, first] + above[:, second] - across
    curvature[:, first, second] = curvature[:, second, first] = mixed
    return (above - below) / (2 * _DIFFERENCE_STEP), curvature / _DIFFERENCE_STEP**2


@dataclass(frozen=True, kw_only=True)
class _Step:
    change: np.ndarray
    root: np.ndarray
    gain: np.ndarray
    settled: np.ndarray


def _newton_step(values: np.ndarray, root: np.ndarray, gaussian: bool) -> _Step:
    """Step from the centres of stencils that were stretched by `root`."""
    gradient, curvature = _differences(values, root.shape[1])
    inverse = np.linalg.inv(root)
    gradient = (gradient[:, None] @ inverse)[:, 0]
    eigenvalues, axes = np.linalg.eigh(inverse.swapaxes(1, 2) @ curvature @ inverse)
    least = _ROUNDING_OF_CURVATURE if gaussian else LEAST_CURVATURE
    # A floor in proportion to the largest keeps the covariance positive definite in rounding.
    largest = abs(eigenvalues).max(axis=1, keepdims=True, initial=0.0)
    eigenvalues = np.maximum(abs(eigenvalues), np.maximum(least, _ROUNDING_OF_CURVATURE * largest))
    covariance = axes / eigenvalues[:, None] @ axes.swapaxes(1, 2)
    change = (covariance @ gradient[..., None])[..., 0]
    gain = (gradient * change).sum(axis=1) / 2
    new_root = np.linalg.cholesky(covariance)
    if gaussian:
        return _Step(change=change, root=new_root, gain=gain, settled=np.ones(len(gain), bool))
    rescaling = abs(_log_diagonal(new_root) - _log_diagonal(root)).max(axis=1, initial=0.0)
    settled = (2 * gain < _SETTLED_STEP**2) & (rescaling < _SETTLED_LOG_RATIO)
    longest = abs(change).max(axis=1, keepdims=True, initial=LONGEST_STEP)
    return _Step(change=change * LONGEST_STEP / longest, root=new_root, gain=gain, settled=settled)
