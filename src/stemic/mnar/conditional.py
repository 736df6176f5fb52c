"""A cell's law given the recorded cells of its row and the imputed cells of earlier nodes.

A drawn value is carried from one such law to another by keeping its quantile. The result has the
second law, uses no new random number, and is the same value if the laws are the same.
"""

import dataclasses
from dataclasses import dataclass

import numpy as np
import scipy

from stemic.core.errors import StemicError
from stemic.imputation.new_rows import FIXED_LATTICE
from stemic.model.bound import bind
from stemic.model.completing import conform
from stemic.model.dataset import Dataset
from stemic.model.layout import Layout

# Draws that trace a continuous law's quantiles. Any number is exact for a change of location.
_QUANTILES = 32
_MOST_BINS = 500  # counts up to half of this are listed one by one
# The tilt is sought as asinh(tilt). These find any that a double can express, to 11 digits.
_TILT_BOUND = 40.0
_BISECTIONS = 44


def follow(
    layout: Layout,
    theta: np.ndarray,
    *,
    column: str,
    values: np.ndarray,
    pairs: Dataset,
    seed: int,
) -> np.ndarray:
    """Carry a continuous column from its law in the first half of `pairs` to that in the second."""
    binding = bind(layout, pairs)
    response = binding.cells[column]
    count = len(values)
    repeated = np.repeat(np.arange(count), _QUANTILES)

    def quantiles(rows: np.ndarray) -> np.ndarray:
        drawn = response.to_link(binding.draw_unrounded(theta, rows, seed)[column])
        return np.sort(drawn.reshape(count, _QUANTILES))

    before = quantiles(repeated)
    after = quantiles(repeated + count)
    link = response.to_link(values)
    step = _interpolate(link, before, after - before)
    return np.where(step == 0, values, response.from_link(link + step))


def _interpolate(x: np.ndarray, knots: np.ndarray, heights: np.ndarray) -> np.ndarray:
    """Do as `np.interp` does, with each row's own knots."""
    rows = np.arange(len(x))
    right = np.clip((knots <= x[:, None]).sum(axis=1), 1, knots.shape[1] - 1)
    left = right - 1
    width = knots[rows, right] - knots[rows, left]
    share = np.divide(x - knots[rows, left], width, out=np.zeros(len(x)), where=width > 0)
    rise = heights[rows, right] - heights[rows, left]
    return heights[rows, left] + np.clip(share, 0, 1) * rise


@dataclass(frozen=True, kw_only=True, eq=False)
class DiscreteLaw:
    """Each row's law on 0, 1, 2, ...: a count, or the position of a level.

    Bin j holds the integers from `edges[j]` to just below `edges[j + 1]`. It holds only one,
    except among large counts.
    """

    edges: np.ndarray  # [bin + 1]
    log_mass: np.ndarray  # [row, bin]

    @property
    def mass(self) -> np.ndarray:
        return np.exp(self.log_mass)

    @property
    def mean(self) -> np.ndarray:
        return self.mass @ centres(self.edges)

    def _cumulative(self) -> tuple[np.ndarray, np.ndarray]:
        """The edges, and the probability below each, both by row."""
        below = np.pad(np.cumsum(self.mass, axis=1), ((0, 0), (1, 0)))
        return np.broadcast_to(self.edges, below.shape), below / below[:, -1:]

    def rank(self, values: np.ndarray, jitter: np.ndarray) -> np.ndarray:
        """The randomised distribution function, which is uniform if the values have this law."""
        edges, below = self._cumulative()
        return _interpolate(values + jitter, edges, below)

    def quantile(self, ranks: np.ndarray) -> np.ndarray:
        edges, below = self._cumulative()
        return np.minimum(np.floor(_interpolate(ranks, below, edges)), self.edges[-1] - 1)

    def with_log_odds_moved(self, amounts: np.ndarray) -> "DiscreteLaw":
        """Add to the log odds of lying above each level."""
        log_below = np.logaddexp.accumulate(self.log_mass[:, :-1], axis=1)
        log_above = np.logaddexp.accumulate(self.log_mass[:, :0:-1], axis=1)[:, ::-1]
        below = scipy.special.expit(log_below - log_above - amounts[:, None])
        mass = np.diff(below, axis=1, prepend=0.0, append=1.0)
        with np.errstate(divide="ignore"):
            return dataclasses.replace(self, log_mass=np.log(np.maximum(mass, 0.0)))

    def with_mean(self, target: np.ndarray) -> "DiscreteLaw":
        """Tilt each law exponentially until it has the target as its mean.

        A Poisson law stays Poisson, and a negative binomial one keeps its dispersion.
        """
        counts = centres(self.edges)
        low = np.full(len(target), -_TILT_BOUND)
        high = np.full(len(target), _TILT_BOUND)
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            tilted = self.log_mass + np.sinh(middle)[:, None] * counts
            too_low = scipy.special.softmax(tilted, axis=1) @ counts < target
            low = np.where(too_low, middle, low)
            high = np.where(too_low, high, middle)
        return dataclasses.replace(self, log_mass=scipy.special.log_softmax(tilted, axis=1))


def centres(edges: np.ndarray) -> np.ndarray:
    return (edges[:-1] + edges[1:] - 1) / 2


def count_edges(top: float) -> np.ndarray:
    """Bins that reach `top`. They widen as a Poisson law does, and each has a middle integer."""
    ideal = np.diff(np.linspace(0, np.sqrt(top), _MOST_BINS + 1) ** 2)
    edges = np.r_[0.0, np.cumsum(2 * np.round(ideal / 2) + 1)]
    return edges[: np.searchsorted(edges, top) + 1]


def discrete_law(
    layout: Layout, theta: np.ndarray, *, column: str, data: Dataset, edges: np.ndarray, seed: int
) -> DiscreteLaw:
    """Find a column's law in each row, from the row's likelihood with each value filled in."""
    response = layout.parameters.locate(column)[0].response
    candidates = response.to_values(centres(edges))
    count = len(data.frame)
    repeated = data.take(np.repeat(np.arange(count), len(candidates)))
    tried = {column: np.tile(candidates, count)}
    problem = bind(layout, repeated.with_values(tried)).problem
    likelihoods = problem.integrate(theta, problem.new_levels(lattice=FIXED_LATTICE), seed).rows
    within_limits = conform(layout, repeated, np.arange(len(likelihoods)), tried)[column]
    impossible = np.isnan(likelihoods) | (within_limits != tried[column])
    log_mass = np.where(impossible, -np.inf, likelihoods).reshape(count, -1)
    possible = np.isfinite(log_mass).any(axis=1)
    if not possible.all():
        raise StemicError(
            f"After the shift, no value of {column!r} is possible in row "
            f"{data.frame.index[np.argmin(possible)]!r}. Use a smaller shift, or carry=False."
        )
    log_mass += np.log(np.diff(edges))
    return DiscreteLaw(edges=edges, log_mass=scipy.special.log_softmax(log_mass, axis=1))
