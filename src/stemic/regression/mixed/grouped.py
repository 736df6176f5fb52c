"""One data set in order of cluster, and what its clusters can tell."""

import functools
from dataclasses import dataclass

import numpy as np

_ROUNDING = 1e-10  # a mean square of a standardised column that is only rounding error
# A column with less of its variation within clusters is estimated mostly by comparing them.
_LEAST_WITHIN_SHARE = 0.25


@dataclass(frozen=True, kw_only=True, eq=False)
class Grouped:
    """The linear predictor is offset + xβ + zΛu, with a standard normal u for each cluster."""

    x: np.ndarray  # [row, coefficient], standardised
    z: np.ndarray  # [row, effect], standardised
    y: np.ndarray
    offset: np.ndarray
    sizes: np.ndarray  # [cluster]
    free: np.ndarray  # [effect, effect]: the entries of Λ, a lower triangle for each bracket

    @functools.cached_property
    def _starts(self) -> np.ndarray:
        return self.sizes.cumsum() - self.sizes

    def totals(self, values: np.ndarray) -> np.ndarray:
        """Sum the rows of each cluster."""
        return np.add.reduceat(values, self._starts)

    def by_row(self, values: np.ndarray) -> np.ndarray:
        """Give each row its cluster's value."""
        return np.repeat(values, self.sizes, axis=0)

    def cross_products(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        return self.totals(left[:, :, None] * right[:, None, :])

    def factor(self, entries: np.ndarray) -> np.ndarray:
        """Λ, from its free entries."""
        factor = np.zeros(self.free.shape)
        factor[self.free] = entries
        return factor

    @functools.cached_property
    def _bases(self) -> list[np.ndarray]:
        """The effects' columns, orthonormal within each cluster, or 0 where one adds nothing."""
        bases: list[np.ndarray] = []
        for column in self.z.T:
            rest = functools.reduce(self._without, bases, column[:, None])
            squares = self.totals(rest**2)
            squares[squares < _ROUNDING * self.sizes[:, None]] = np.inf
            bases.append(rest / self.by_row(np.sqrt(squares)))
        return bases

    def _without(self, columns: np.ndarray, basis: np.ndarray) -> np.ndarray:
        return columns - basis * self.by_row(self.totals(basis * columns))

    @property
    def informative_clusters(self) -> list[int]:
        """For each effect, the number of clusters that tell it from the earlier effects."""
        return [round((basis**2).sum()) for basis in self._bases]

    @property
    def within_df(self) -> int:
        return len(self.y) - sum(self.informative_clusters)

    @property
    def outcome_varies_within(self) -> bool:
        rest = functools.reduce(self._without, self._bases, self.y[:, None])
        return bool((rest**2).mean() > _ROUNDING)

    def degrees_of_freedom(self) -> np.ndarray:
        """Each coefficient's, by the between-within rule.

        A column that belongs to a random effect is estimated by comparing clusters. It has as many
        degrees of freedom as there are clusters, less one for the effect's mean and one for each
        further column.
        """
        owners = self._owners()
        combinations = np.linalg.lstsq(self.z, self.x, rcond=None)[0]
        is_mean = ((self.x - self.z @ combinations) ** 2).mean(axis=0) < _ROUNDING
        df = np.full(len(owners), max(self.within_df, len(self.sizes)) - (owners < 0).sum())
        for effect, clusters in enumerate(self.informative_clusters):
            owned = owners == effect
            df[owned] = clusters - (owned & is_mean).any() - (owned & ~is_mean).sum()
        return df

    def _owners(self) -> np.ndarray:
        """The first effect with which each column is spanned, or else nearly so, or else −1."""
        spanned = []
        nearly = []
        rest = self.x
        for basis in self._bases:
            before = rest.var(axis=0)
            rest = self._without(rest, basis)
            after = (rest**2).mean(axis=0)
            spanned.append(after < _ROUNDING)
            nearly.append(after < _LEAST_WITHIN_SHARE * before)
        flags = np.where(spanned[-1], spanned, nearly)
        return np.where(flags.any(axis=0), flags.argmax(axis=0), -1)
