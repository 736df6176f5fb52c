"""Which cluster each row belongs to, in the data and in a resample."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from pandas.api import types

from stemic.core.errors import StemicError, counted, quoted
from stemic.model.frames import is_missing, plain, series_of


@dataclass(frozen=True, kw_only=True, eq=False)
class Clusters:
    """A grouping of rows. Codes follow the sorted labels, so the rows' order is of no account."""

    column: str
    codes: np.ndarray  # [row]: a position in `labels`
    labels: pd.Index  # [cluster]

    def __len__(self) -> int:
        return len(self.labels)

    def is_nested_in(self, other: "Clusters") -> bool:
        """Whether each cluster lies within one of the other grouping's."""
        pairs = self.codes * len(other) + other.codes
        return len(np.unique(pairs)) == len(np.unique(self.codes))

    def take(self, rows: np.ndarray, copies: np.ndarray) -> "Clusters":
        """The clusters of some rows. Copies of a cluster are clusters apart, with one label."""
        keys, codes = self._apart(rows, copies)
        return Clusters(column=self.column, codes=codes, labels=self.labels[keys % len(self)])

    def codes_of_copies(self, rows: np.ndarray, copies: np.ndarray) -> np.ndarray:
        """Number the clusters of some rows from 0, with each copy of a cluster apart."""
        return self._apart(rows, copies)[1]

    def labels_of_copies(self, rows: np.ndarray, copies: np.ndarray) -> pd.Index:
        """Label each row's cluster anew in each copy: with numbers, if its labels are numbers."""
        if types.is_numeric_dtype(self.labels) and not types.is_bool_dtype(self.labels):
            return pd.Index(self.codes_of_copies(rows, copies) + 1)
        keys, codes = self._apart(rows, copies)
        labels = self.labels[keys % len(self)]
        numbers = keys // len(self) + 1
        return pd.Index([f"{a} #{b}" for a, b in zip(labels, numbers, strict=True)])[codes]

    def _apart(self, rows: np.ndarray, copies: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return a key for each copy of a cluster, and each row's position among the keys."""
        return np.unique(copies * len(self) + self.codes[rows], return_inverse=True)


def read_clusters(frame: pd.DataFrame, column: str, kind: str = "cluster") -> Clusters:
    """Read the labels of a grouping, which may be numbers, text or dates, in any order."""
    series = series_of(frame, column)
    if (unlabelled := is_missing(series)).any():
        rows = quoted(map(plain, frame.index[unlabelled][:6]), 5)
        raise StemicError(
            f"Column {column!r} gives no {kind} for {counted(unlabelled.sum(), 'row')}, with "
            f"index {rows}. Give each row its {kind}, or leave those rows out."
        )
    try:
        codes, labels = pd.factorize(series)
    except TypeError:
        raise StemicError(
            f"Column {column!r} holds lists or other containers. Give each row one label."
        ) from None
    labels = pd.Index(labels.tolist(), name=column, tupleize_cols=False)
    try:
        order = labels.argsort()
    except TypeError:  # labels of mixed kinds
        order = labels.map(str).argsort()
    return Clusters(column=column, codes=np.argsort(order)[codes], labels=labels[order])
