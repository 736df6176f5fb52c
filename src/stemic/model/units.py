"""The independent units to which rows belong: what is counted, and what is resampled."""

import functools
import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from stemic.core.errors import StemicError
from stemic.model.frames import find_label, labels_of, read_numbers, refuse

MAX_SUBJECTS = 20_000_000


@dataclass(frozen=True, eq=False)
class Units:
    """Each row stands for `frequencies` subjects, and each subject is a unit."""

    frequencies: np.ndarray  # [row]
    column: str | None = None  # that holds them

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

    def resample(self, rng: np.random.Generator) -> np.ndarray:
        """Return the row of each subject of a bootstrap resample."""
        return self.subjects[resample(rng, len(self.subjects))]

    def error_of_sum(self, terms: np.ndarray) -> np.ndarray:
        """The sampling error of a sum over subjects, whose terms are by row on the last axis."""
        mean = terms @ self.frequencies / self.n
        return np.sqrt((terms - mean[..., None]) ** 2 @ self.frequencies)


def resample(rng: np.random.Generator, count: int) -> np.ndarray:
    """Pick `count` of as many units, with replacement."""
    return rng.integers(count, size=count)


def read_units(frame: pd.DataFrame, weights: Any = None) -> Units:
    """Read frequency weights from the column that `weights` names, or count each row once."""
    if weights is None:
        return Units(np.ones(len(frame)))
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
    return Units(counts, name)
