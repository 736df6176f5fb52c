"""Rank deficiency, standardising and sums by group."""

import numpy as np
import scipy

# A column that supplies a smaller share of another's length is not part of their dependence.
_NEGLIGIBLE_LOADING = 1e-4
# Of a column's mean: a deviation this small is the rounding error of a constant.
_NEGLIGIBLE_DEVIATION = 1e-14

EXACT_IN_FLOAT = 2**53  # past which a float skips whole numbers


def dependencies(gram: np.ndarray, floor: np.ndarray) -> dict[int, list[int]]:
    """Find the columns that earlier columns span.

    Parameters
    ----------
    gram
        The columns' cross-products, X'X. Centre the columns first if there is an intercept.
    floor
        For each column, the residual sum of squares that counts as none.

    Returns
    -------
    dict
        For each such column in order, the earlier ones of which it is a combination. A column
        of zeros needs none.
    """
    factor, failed = scipy.linalg.lapack.dpotrf(gram)
    if not failed and (factor.diagonal() ** 2 > floor).all():
        return {}
    # Sweeping a column leaves in its row the later columns' regression coefficients on it.
    swept = gram.astype(float)
    lengths = np.sqrt(gram.diagonal())
    independent: list[int] = []
    found = {}
    for j in range(len(gram)):
        if swept[j, j] > floor[j]:
            coefficients = swept[j] / swept[j, j]
            swept -= np.outer(swept[:, j], coefficients)
            swept[j] = coefficients
            independent.append(j)
        else:
            loadings = np.abs(swept[:, j]) * lengths
            found[j] = [i for i in independent if loadings[i] > _NEGLIGIBLE_LOADING * lengths[j]]
    return found


def centres_and_scales(
    table: np.ndarray, centred: bool | np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the centre of each column's finite values, and their root mean square about it.

    The centre is the mean where `centred`, and otherwise zero. A column that does not vary about
    its centre has scale 1.
    """
    known = np.isfinite(table)
    counts = np.maximum(known.sum(axis=0), 1)
    centres = np.where(known, table, 0).sum(axis=0) / counts * centred
    scales = np.sqrt((np.where(known, table - centres, 0) ** 2).sum(axis=0) / counts)
    scales[scales <= _NEGLIGIBLE_DEVIATION * np.abs(centres)] = 1.0
    return centres, scales


def sum_by(groups: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    """Sum the rows of a matrix within each of `count` groups, some of which may be empty."""
    totals = np.zeros((count, values.shape[1]))
    for j, column in enumerate(values.T):
        totals[:, j] = np.bincount(groups, column, count)
    return totals
