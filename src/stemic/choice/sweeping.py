"""Least squares by the sweep operator, which takes a column into a regression or out again."""

from collections.abc import Sequence

import numpy as np

COLLINEAR = 1e-7  # the share of its variance below which a column is spanned by others


class Sweep:
    """The regression of the last column on some of the others, from their cross-products."""

    def __init__(self, gram: np.ndarray) -> None:
        self._matrix = gram.copy()
        self._floors = COLLINEAR * np.maximum(gram.diagonal(), np.finfo(float).tiny)
        self.total = float(gram[-1, -1])

    @classmethod
    def of(cls, table: np.ndarray, weights: np.ndarray) -> "Sweep":
        """Start with an intercept alone."""
        centred = table - weights @ table / weights.sum()
        centred *= np.sqrt(weights)[:, None]
        is_constant = (centred**2).sum(axis=0) <= COLLINEAR**2 * (weights @ table**2)
        centred[:, is_constant] = 0
        return cls(centred.T @ centred)

    @property
    def residual(self) -> float:
        """The residual sum of squares."""
        return max(float(self._matrix[-1, -1]), 0.0)

    def is_free(self, column: int) -> bool:
        """Whether a column outside the regression would add anything to those in it."""
        return bool(self._matrix[column, column] > self._floors[column])

    def toggle(self, column: int) -> None:
        """Take a free column in, or one that is in out. Its diagonal is negative while it is in."""
        matrix = self._matrix
        pivot = matrix[column, column]
        line = matrix[column].copy()
        matrix -= np.outer(line, line / pivot)
        matrix[column] = matrix[:, column] = line / abs(pivot)
        matrix[column, column] = -1 / pivot

    def gains(self) -> np.ndarray:
        """What each column outside the regression would take from the residual on its own."""
        variances = self._matrix.diagonal()[:-1]
        is_free = variances > self._floors[:-1]
        return np.where(is_free, self._matrix[-1, :-1] ** 2 / np.where(is_free, variances, 1), 0.0)

    def worth(self, columns: Sequence[int]) -> float:
        """The fall in the residual from taking columns in, or its rise from taking them out."""
        if len(columns) <= 1:
            return sum(self._matrix[-1, j] ** 2 / abs(self._matrix[j, j]) for j in columns)
        products = self._matrix[-1, columns]
        return abs(products @ np.linalg.solve(self._block(columns), products))

    def are_free(self, columns: Sequence[int]) -> bool:
        if len(columns) == 1:
            return self.is_free(columns[0])
        return bool(np.linalg.eigvalsh(self._block(columns))[0] > self._floors[columns].max())

    def slopes(self, inside: Sequence[int], column: int = -1) -> np.ndarray:
        """The coefficients of a column outside the regression on the columns in it."""
        return self._matrix[inside, column]

    def _block(self, columns: Sequence[int]) -> np.ndarray:
        return self._matrix[columns][:, columns]
