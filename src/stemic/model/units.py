"""The independent units to which rows belong: what is counted, and what is resampled."""

import functools
import math
import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from stemic.core.errors import StemicError
from stemic.core.linear_algebra import sum_by
from stemic.model.clusters import Clusters, read_clusters
from stemic.model.frames import read_weights, refuse
from stemic.model.survey import Survey, SurveyDesign, read_survey

MAX_SUBJECTS = 20_000_000

# How rows are weighted: by a column of frequencies, by a survey's design, or alike.
Weighting = str | SurveyDesign | None


@dataclass(frozen=True, kw_only=True, eq=False)
class Sampling:
    """How the bootstrap draws units. It holds no data, so a result may keep it."""

    n_units: int
    df: float = math.inf  # of a variance between the units, where they are groups of rows
    strata: np.ndarray | None = None  # for Rao and Wu's bootstrap: each one's number of units
    shortfall: float = 1.0  # the resamples' variance of a mean, as a share of the unbiased one

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        """Choose units with replacement: as many as there are, or one fewer in each stratum."""
        if self.strata is None:
            return resample(rng, self.n_units)
        firsts = np.repeat(self.strata.cumsum() - self.strata, self.strata - 1)
        return firsts + rng.integers(np.repeat(self.strata, self.strata - 1))

    def excess(self, chosen: np.ndarray) -> np.ndarray:
        """Each unit's count less its mean, on a scale for the infinitesimal jackknife.

        The squares of their covariances with a linear statistic sum to its variance.
        """
        counts = np.bincount(chosen, minlength=self.n_units)
        if self.strata is None:
            return counts - 1.0
        means = np.repeat(1 - 1 / self.strata, self.strata)
        return (counts - means) / np.sqrt(means)


@dataclass(frozen=True, eq=False)
class Units:
    """Each row stands for `frequencies` subjects. A unit is a PSU, a cluster, or a subject."""

    frequencies: np.ndarray  # [row]
    column: str | None = None  # that holds them
    clusters: Clusters | None = None
    survey: Survey | None = None

    def __post_init__(self) -> None:
        if self.clusters is not None and self.survey is not None:
            raise StemicError(
                f"A survey design cannot be combined with random effects or per= columns for "
                f"{self.clusters.column!r}: that needs a weight for each level. Leave those out "
                "and give the design psu=, or leave out the design and use its columns as "
                "predictors."
            )

    @functools.cached_property
    def n(self) -> int:
        """The sample size of the information criteria."""
        return int(self.frequencies.sum())

    @property
    def weighting(self) -> Weighting:
        """What `read_units` needs to weight these rows again."""
        return self.column if self.survey is None else self.survey.design

    @functools.cached_property
    def weights(self) -> np.ndarray:
        """Each row's weight in the log-likelihood."""
        return self.frequencies if self.survey is None else self.frequencies * self.survey.weights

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

    @property
    def are_subjects(self) -> bool:
        """Whether each subject is a unit, drawn like any other."""
        return self.clusters is None and self.survey is None

    @functools.cached_property
    def _members(self) -> tuple[np.ndarray, np.ndarray]:
        """Positions in `subjects`, unit by unit, and each unit's size."""
        if self.survey is not None:  # a PSU was drawn, even if it has no subject
            codes = self.survey.psus[self.subjects]
            sizes = np.bincount(codes, minlength=len(self.survey.strata))
        else:
            assert self.clusters is not None
            codes = self.clusters.codes[self.subjects]
            sizes = np.unique(codes, return_counts=True)[1]
        return np.argsort(codes, kind="stable"), sizes

    @property
    def n_units(self) -> int:
        """The number of independent units."""
        return self.n if self.are_subjects else len(self._members[1])

    @functools.cached_property
    def sampling(self) -> Sampling:
        if self.survey is not None:
            df = self.survey.df(self.subjects)
            return Sampling(n_units=self.n_units, df=df, strata=self.survey.sizes)
        if self.clusters is not None:
            df = self.n_units - 1
            return Sampling(n_units=self.n_units, df=df, shortfall=df / self.n_units)
        return Sampling(n_units=self.n_units)

    def subjects_of(self, chosen: np.ndarray) -> np.ndarray:
        """The positions in `subjects` of the members of some units, which may repeat."""
        if self.are_subjects:
            return chosen
        members, sizes = self._members
        ends = sizes.cumsum()[chosen]
        lengths = sizes[chosen]
        return members[np.arange(lengths.sum()) + np.repeat(ends - lengths.cumsum(), lengths)]

    def resample(self, rng: np.random.Generator) -> np.ndarray:
        """Return the row of each subject of a bootstrap resample, unit by unit."""
        return self.subjects[self.subjects_of(self.sampling.draw(rng))]

    def weights_in_resample(self, rows: np.ndarray) -> np.ndarray:
        """The weight of each subject of a resample."""
        if self.survey is None:
            return np.ones(len(rows))
        return self.survey.weights[rows] * self.survey.rescaling[rows]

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
        """The units of the given rows, which may repeat, and are each one unweighted subject."""
        if self.clusters is None:
            return Units(np.ones(len(rows)))
        return Units(np.ones(len(rows)), clusters=self.clusters.take(rows, self.copies(rows)))

    def error_of_sum(self, terms: np.ndarray) -> np.ndarray:
        """The sampling error of weighted sums over subjects. `terms` is [sum, row]."""
        if self.survey is not None:
            rows = np.flatnonzero(self.survey.weights)
            return np.linalg.norm(self.survey.deviations(terms.T[rows], rows), axis=0)
        if self.clusters is None:
            mean = terms @ self.frequencies / self.n
            return np.sqrt((terms - mean[..., None]) ** 2 @ self.frequencies)
        codes = self.clusters.codes
        totals = sum_by(codes, (terms * self.frequencies).T, len(self.clusters))
        totals = totals[np.unique(codes[self.frequencies > 0])]
        return np.linalg.norm(totals - totals.mean(axis=0), axis=0)


def resample(rng: np.random.Generator, count: int) -> np.ndarray:
    """Pick `count` of as many units, with replacement."""
    return rng.integers(count, size=count)


def weighting_columns(weighting: Weighting) -> list[str]:
    """The columns that say how rows are weighted or were sampled, and so are not measurements."""
    if isinstance(weighting, SurveyDesign):
        return list(weighting.given.values())
    return [] if weighting is None else [str(weighting)]


def read_units(frame: pd.DataFrame, weights: Any = None, cluster: str | None = None) -> Units:
    """Read a `Weighting` and the clusters from the columns that are named, if any are."""
    clusters = None if cluster is None else read_clusters(frame, cluster)
    if weights is None:
        return Units(np.ones(len(frame)), clusters=clusters)
    if isinstance(weights, SurveyDesign):
        return Units(np.ones(len(frame)), clusters=clusters, survey=read_survey(frame, weights))
    if not isinstance(weights, str | numbers.Integral):
        raise StemicError("weights must be the name of a column of frequency counts.")
    name = str(weights)
    remedy = "Frequency weights count subjects: use whole numbers, 0 or more."
    counts = read_weights(frame, name, remedy)
    for_surveys = f"{remedy} For sampling weights, pass design=st.Design(weights={name!r})."
    refuse(name, counts % 1 != 0, counts, "that cannot be a weight (fractional)", for_surveys)
    return Units(counts, name, clusters)
