"""The order in which a Cox regression reads its rows."""

import numpy as np


def risk_set_order(times: np.ndarray, strata: np.ndarray | None) -> np.ndarray:
    """Order rows by stratum and falling time, so that a risk set only grows."""
    return np.argsort(-times) if strata is None else np.lexsort((-times, strata))


def centre_within_strata(x: np.ndarray, strata: np.ndarray | None, order: np.ndarray) -> np.ndarray:
    """Centre ordered rows in place, and flag the first of each stratum.

    The partial likelihood is unchanged, and a column that the strata determine becomes zero.
    """
    if strata is None:
        return np.zeros(len(x), dtype=bool)
    opens = np.diff(strata[order], prepend=-1) != 0
    starts = np.flatnonzero(opens)
    sizes = np.diff(starts, append=len(x))
    x -= np.repeat(np.add.reduceat(x, starts) / sizes[:, None], sizes, axis=0)
    return opens
