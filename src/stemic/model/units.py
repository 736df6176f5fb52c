"""The independent units to which rows belong: what is counted, and what is resampled."""

import functools
import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import scipy

from stemic.core.errors import StemicError
from stemic.model.clusters import Clusters, read_clusters
from stemic.model.frames import find_label, labels_of, read_numbers, refuse

MAX_SUBJECTS = 20_000_000


@dataclass(frozen=True, eq=False)
class Units:
    """Each row stands for `frequencies` subjects. A unit is a cluster, or else a subject."""

    frequencies: np.ndarray  # [row]
    column: str | None = None  # that holds them
    clusters: Clusters | None = None

    @property
    def n(self) -> int:
        """The sample size of the information criteria."""
        return int(self.frequencies.sum())

    @functools.cached_property
    def subjects(self) -> np.ndarray:
        """The row of each subject."""
        if self.n > max(MAX_SUBJECTS, len(self.frequencies)):
            raise StemicError(
                f"The weights count {self.n:,} subjects, and at most {MAX_SUBJECTS:,} can be "
                "imputed one by one. Use the fit's own estimates."
            )
        return np.repeat(np.arange(len(self.frequencies)), self.frequencies.astype(int))

    def count(self, rows: np.ndarray) -> int:
        """Count the subjects in the flagged rows."""
        return int(self.frequencies @ rows)

    @functools.cached_property
    def _members(self) -> tuple[np.ndarray, np.ndarray]:
        """Positions in `subjects`, cluster by cluster, and the size of each that has any."""
        assert self.clusters is not None
        codes = self.clusters.codes[self.subjects]
        sizes = np.bincount(codes)
        return np.argsort(codes, kind="stable"), sizes[sizes > 0]

    @property
    def n_units(self) -> int:
        """The number of independent units."""
        return self.n if self.clusters is None else len(self._members[1])

    def subjects_of(self, chosen: np.ndarray) -> np.ndarray:
        """The positions in `subjects` of the members of some units, which may repeat."""
        if self.clusters is None:
            return chosen
        members, sizes = self._members
        ends = sizes.cumsum()[chosen]
        lengths = sizes[chosen]
        return members[np.arange(lengths.sum()) + np.repeat(ends - lengths.cumsum(), lengths)]

    def resample(self, rng: np.random.Generator) -> np.ndarray:
        """Return the row of each subject of a bootstrap resample, unit by unit."""
        return self.subjects[self.subjects_of(resample(rng, self.n_units))]

    def copies(self, rows: np.ndarray) -> np.ndarray:
        """Number, from 0, the copy of its cluster to which each row of a resample belongs.

        The k-th occurrence of a row is in the k-th copy. A row of f subjects occurs f times in
        each copy.
        """
        order = np.argsort(rows, kind="stable")
        in_order = rows[order]
        occurrences = np.empty(len(rows), dtype=int)
        occurrences[order] = np.arange(len(rows)) - np.searchsorted(in_order, in_order)
        return occurrences // np.maximum(self.frequencies[rows], 1).astype(int)

    def cluster_codes(self, rows: np.ndarray) -> np.ndarray:
        """Number the clusters of a resample's rows from 0, with each copy of a cluster apart."""
        assert self.clusters is not None
        return self.clusters.codes_of_copies(rows, self.copies(rows))

    def take(self, rows: np.ndarray) -> "Units":
        """The units of the given rows, which may repeat, and are each one subject."""
        if self.clusters is None:
            return Units(np.ones(len(rows)))
        return Units(np.ones(len(rows)), clusters=self.clusters.take(rows, self.copies(rows)))

    def error_of_sum(self, terms: np.ndarray) -> np.ndarray:
        """The sampling error of a sum over subjects, whose terms are by row on the last axis."""
        if self.clusters is None:
            mean = terms @ self.frequencies / self.n
            return np.sqrt((terms - mean[..., None]) ** 2 @ self.frequencies)
        rows = np.arange(len(self.frequencies))
        membership = scipy.sparse.csr_array((self.frequencies, (self.clusters.codes, rows)))
        totals = (membership @ terms.T)[membership.sum(axis=1) > 0]
        return np.linalg.norm(totals - totals.mean(axis=0), axis=0)


def resample(rng: np.random.Generator, count: int) -> np.ndarray:
    """Pick `count` of as many units, with replacement."""
    return rng.integers(count, size=count)


def read_units(frame: pd.DataFrame, weights: Any = None, cluster: str | None = None) -> Units:
    """Read frequency weights and clusters from the columns that are named, if any are."""
    clusters = None if cluster is None else read_clusters(frame, cluster)
    if weights is None:
        return Units(np.ones(len(frame)), clusters=clusters)
    if not isinstance(weights, str | numbers.Integral):
        raise StemicError("weights must be the name of a column of frequency counts.")
    name = str(weights)
    counts = read_numbers(frame[find_label(labels_of(frame), name)], name)
    remedy = "Frequency weights count subjects: use whole numbers, 0 or more."
    refuse(name, np.isnan(counts), counts, "missing", remedy)
    refuse(name, counts < 0, counts, "that cannot be a weight (negative)", remedy)
    refuse(name, counts % 1 != 0, counts, "that cannot be a weight (fractional)", remedy)
    if not counts.any():
        raise StemicError(f"Every weight in column {name!r} is zero. {remedy}")
    return Units(counts, name, clusters)
