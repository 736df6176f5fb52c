"""A complex sample: its weights, its primary sampling units (PSUs) and their strata."""

import dataclasses
import functools
from dataclasses import dataclass

import numpy as np
import pandas as pd

from stemic.core.errors import StemicError, quoted
from stemic.core.linear_algebra import sum_by
from stemic.model.clusters import read_clusters
from stemic.model.frames import (
    plain,
    read_numbers,
    read_weights,
    series_of,
)


@dataclass(frozen=True, kw_only=True, repr=False)
class SurveyDesign:
    """The columns that describe how a sample was drawn."""

    weights: str | None = None
    strata: str | None = None
    psu: str | None = None

    @property
    def given(self) -> dict[str, str]:
        """The column in each role that has one."""
        return {role: name for role, name in dataclasses.asdict(self).items() if name is not None}

    def __repr__(self) -> str:
        return f"st.Design({', '.join(f'{role}={name!r}' for role, name in self.given.items())})"


@dataclass(frozen=True, kw_only=True, eq=False)
class Survey:
    """PSUs are numbered stratum by stratum, and taken to be drawn with replacement."""

    design: SurveyDesign
    weights: np.ndarray  # [row]: the positive ones have a mean of 1
    psus: np.ndarray  # [row]
    sizes: np.ndarray  # [stratum]: its number of PSUs

    @functools.cached_property
    def strata(self) -> np.ndarray:
        """The stratum of each PSU."""
        return np.repeat(np.arange(len(self.sizes)), self.sizes)

    @functools.cached_property
    def rescaling(self) -> np.ndarray:
        """[row]: Rao and Wu's factor, which makes up for the PSU that a resample is short of."""
        return (self.sizes / (self.sizes - 1))[self.strata[self.psus]]

    def df(self, rows: np.ndarray) -> int:
        """The design's degrees of freedom: the PSUs less the strata, of those with these rows."""
        psus = np.unique(self.psus[rows][self.weights[rows] > 0])
        return len(psus) - len(np.unique(self.strata[psus]))

    def columns_of_resample(
        self, frame: pd.DataFrame, rows: np.ndarray, copies: np.ndarray
    ) -> dict[str, np.ndarray]:
        """The design's columns in a resample: rescaled weights, and a label for each PSU drawn."""
        design = self.design
        columns = {}
        if design.weights is not None:
            given = read_numbers(series_of(frame, design.weights), design.weights)
            columns[design.weights] = given * self.rescaling[rows]
        elif np.ptp(self.sizes):
            raise StemicError(
                f"Resamples reweight the strata of {design!r}, and a function can only learn of "
                "that from a column of weights. Give the design a column of ones as weights=, "
                "and weight by it in the function."
            )
        if design.psu is not None:
            keys = copies * len(self.strata) + self.psus[rows]
            columns[design.psu] = np.unique(keys, return_inverse=True)[1] + 1
        return columns

    def deviations(self, terms: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Return D, by PSU, such that D'D is the covariance of the weighted sum of some terms.

        `terms` is [row, term]. A PSU with none of the rows still counts, with a total of 0.
        """
        totals = sum_by(self.psus[rows], terms * self.weights[rows, None], len(self.strata))
        means = sum_by(self.strata, totals, len(self.sizes)) / self.sizes[:, None]
        factors = np.sqrt(self.sizes / (self.sizes - 1))
        return (totals - means[self.strata]) * factors[self.strata, None]


def read_survey(frame: pd.DataFrame, design: SurveyDesign) -> Survey:
    """Read a design's columns. A PSU's label need only be distinct within its stratum."""
    strata = np.zeros(len(frame), dtype=int)
    labels = None
    if design.strata is not None:
        grouping = read_clusters(frame, design.strata, "stratum")
        strata = grouping.codes
        labels = grouping.labels
    within = np.arange(len(frame))
    if design.psu is not None:
        within = read_clusters(frame, design.psu, "PSU").codes
    keys, psus = np.unique(strata * len(frame) + within, return_inverse=True)
    sizes = np.bincount(keys // len(frame))
    if (sizes == 1).any():
        raise _lonely(design, None if labels is None else labels[sizes == 1])
    survey = Survey(design=design, weights=_relative_weights(frame, design), psus=psus, sizes=sizes)
    if not survey.df(np.arange(len(frame))):
        raise StemicError(
            f"The rows with a positive weight in {design.weights!r} lie in one PSU of each "
            "stratum, which leaves no degree of freedom. Merge strata, or analyse more rows."
        )
    return survey


def _relative_weights(frame: pd.DataFrame, design: SurveyDesign) -> np.ndarray:
    name = design.weights
    if name is None:
        return np.ones(len(frame))
    remedy = "Give each row its sampling weight, or 0 if it is outside the population of interest."
    weights = read_weights(frame, name, remedy)
    return weights / weights[weights > 0].mean()


def _lonely(design: SurveyDesign, strata: pd.Index | None) -> StemicError:
    if strata is None:
        return StemicError(
            f"Under {design!r} the data have only one PSU, which gives no variance. Name the "
            "column of the units that were sampled first as psu=, or leave psu= out."
        )
    subject = "Stratum {} of {!r} has" if len(strata) == 1 else "Strata {} of {!r} each have"
    return StemicError(
        f"{subject.format(quoted(map(plain, strata)), design.strata)} only one PSU, which gives "
        "no variance. Merge such a stratum with a similar one. If its PSU was certain to be "
        "drawn, label the units sampled within it as its PSUs. If you selected rows, keep them "
        "all, and give the others a weight of 0."
    )
