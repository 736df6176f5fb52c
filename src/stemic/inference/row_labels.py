"""Choose the index of a resample, so that an analysis means there what it means on the data.

A resample repeats rows. With their own labels, `join` and `.loc` multiply them. With new labels,
an analysis that groups by the index, or looks it up in another table, reads nonsense. No one index
serves both, so the analysis is tried on a completed set to see which it needs.
"""

import enum
import math
from collections.abc import Callable

import numpy as np
import pandas as pd

from stemic.inference.coefficients import Coefficients

_ROUNDING = 1e-9  # relative: the gap between two runs on the same rows in the same order
_MUCH_NEARER = 0.01  # of two gaps; an analysis that is merely random gives gaps of one size

Attempt = Callable[[pd.DataFrame], Coefficients | None]  # None if the analysis raises


class RowLabels(enum.Enum):
    NEW = enum.auto()  # 0, 1, 2, ...
    NUMBERED = enum.auto()  # the rows' own, with a further level that tells copies apart
    OWN = enum.auto()


def relabel(frame: pd.DataFrame, labels: RowLabels) -> pd.DataFrame:
    """Give a frame that has its rows' own labels the chosen ones."""
    if labels is RowLabels.NEW:
        return frame.reset_index(drop=True)
    if labels is RowLabels.NUMBERED:
        return frame.set_index(pd.RangeIndex(len(frame)), append=True)
    return frame.copy()


def choose_row_labels(
    completed: pd.DataFrame, attempt: Attempt, rng: np.random.Generator
) -> RowLabels:
    shuffled = completed.take(rng.permutation(len(completed)))
    with_new = attempt(relabel(shuffled, RowLabels.NEW))
    with_own = attempt(relabel(shuffled, RowLabels.OWN))
    if _gap(with_new, with_own) < _ROUNDING:
        return RowLabels.NEW
    original = attempt(relabel(completed, RowLabels.OWN))
    if original is None:
        return RowLabels.NEW
    gap_with_new = _gap(with_new, original)
    if math.isfinite(gap_with_new) and _gap(with_own, original) >= _MUCH_NEARER * gap_with_new:
        return RowLabels.NEW  # it takes labels for positions, or its results are random
    if any(name is not None for name in completed.index.names):
        numbered = attempt(relabel(completed, RowLabels.NUMBERED))
        if _gap(numbered, original) < _ROUNDING:
            return RowLabels.NUMBERED
    return RowLabels.OWN


def _gap(first: Coefficients | None, second: Coefficients | None) -> float:
    """The largest relative difference between two results, or infinity if they are unlike."""
    if first is None or second is None or set(first.names) != set(second.names):
        return math.inf
    by_name = dict(zip(second.names, second.values, strict=True))
    ours = first.values
    theirs = np.array([by_name[name] for name in first.names])
    differ = (ours != theirs) & ~(np.isnan(ours) & np.isnan(theirs))
    ours = ours[differ]
    theirs = theirs[differ]
    if not (np.isfinite(ours).all() and np.isfinite(theirs).all()):
        return math.inf
    return float(np.max(np.abs(ours - theirs) / (np.abs(ours) + np.abs(theirs)), initial=0))
