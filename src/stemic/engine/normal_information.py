"""The score and the information of a linear-Gaussian part, from the moments of its rows.

With u a complete row and e a node's standardised residual, a coefficient's score is e u[j] / sigma
and that of log sigma is e² − 1. Both are e times a linear function of u, which is here called the
parameter's *loading*. So Louis' identity needs the covariances of products of two columns, which
Isserlis' theorem gives.
"""

from collections.abc import Iterator

import numpy as np

from stemic.engine.kernels.joint_normal import Part, Workspace
from stemic.engine.program import ONE_SLOT


def pairs(count: int) -> int:
    return count * (count + 1) // 2


def _places_of_pairs(count: int) -> np.ndarray:
    """[i, j]: the pair's place in a lower triangle that is listed row by row."""
    numbers = np.arange(count)
    larger = np.maximum.outer(numbers, numbers)
    return larger * (larger + 1) // 2 + np.minimum.outer(numbers, numbers)


def _spans(part: Part) -> list[slice]:
    return [slice(first, end) for first, end in part.nodes[["first", "end"]].tolist()]


class ExpectedProducts:
    """The expected cross-products that an E-step has left in a workspace."""

    def __init__(self, work: Workspace, recorded: np.ndarray) -> None:
        self._part = work.part
        self._residuals = work.residuals
        self._left_out = work.left_out
        self._spans = _spans(work.part)
        cells = len(work.imputed)
        self._products = recorded.copy()
        self._products[:cells] += work.imputed
        self._products[:, :cells] += work.imputed.T

        self._last = work.part.nodes["end"].astype(int) - 1  # [node]: its log sigma
        # [parameter]: its node, and that node's 1 / sigma, which is 0 outside the part.
        self._node_of = np.zeros(len(work.theta), dtype=int)
        self._inverse_sigma = np.zeros(len(work.theta))
        for k, span in enumerate(self._spans):
            self._node_of[span] = k
            self._inverse_sigma[span] = np.exp(-work.theta[span.stop - 1])

    def _by_parameter(self, values: np.ndarray, end: int) -> np.ndarray:
        """Apply the loadings of the parameters before `end` to values[..., node, column]."""
        chosen = values[..., self._node_of[:end], self._part.column_of[:end]]
        chosen *= self._inverse_sigma[:end]
        nodes = values.shape[-2]
        chosen[..., self._last[:nodes]] = np.einsum(
            "...kj,kj->...k", values, self._residuals[:nodes]
        )
        return chosen

    def _of_node(self, k: int, values: np.ndarray) -> np.ndarray:
        """Apply one node's loadings to values[column, ...]."""
        span = self._spans[k]
        chosen = values[self._part.column_of[span]]
        chosen *= self._inverse_sigma[span.start]
        chosen[-1] = (self._residuals[k] @ values.reshape(len(values), -1)).reshape(chosen[0].shape)
        return chosen

    def score(self) -> np.ndarray:
        score = self._by_parameter(self._residuals @ self._products, len(self._node_of))
        (one,) = np.flatnonzero(self._part.slots == ONE_SLOT)
        score[self._last] -= self._products[one, one]
        return score

    def _complete_block(self, k: int, products: np.ndarray) -> np.ndarray:
        block = self._of_node(k, self._of_node(k, products).T)
        block[-1] *= 2
        block[:-1, -1] *= 2
        return block

    def add_information(
        self, fourth: np.ndarray, complete: np.ndarray, observed: np.ndarray
    ) -> None:
        """Fill this part's blocks, given the sums of `expect_products`."""
        for k, covariances in enumerate(self._covariances_of_scores(fourth)):
            span = self._spans[k]
            observed[span, : span.stop] -= covariances
            observed[: span.start, span] -= covariances[:, : span.start].T
            observed[span, span] += self._complete_block(k, self._products)
            # An unread node's rows add as much to the variance of the score, and are no loss.
            left_out = self._left_out[k] + np.tril(self._left_out[k], -1).T
            complete[span, span] = self._complete_block(k, self._products - left_out)

    def _covariances_of_scores(self, fourth: np.ndarray) -> Iterator[np.ndarray]:
        """For each node, those of its scores with the scores up to its own.

        With G the fourth moments, the covariance of u[a] u[j] and u[b] u[i] is
        G[ab, ji] + G[jb, ai], plus the same with b and i exchanged.
        """
        residuals = self._residuals
        nodes, columns = residuals.shape
        cells = len(self._part.cells)
        of_cells = _places_of_pairs(cells)
        of_columns = _places_of_pairs(columns)
        # The two terms, each summed over a with a node's residual as the weights.
        first = np.empty((nodes, cells, pairs(columns)))
        second = np.empty((nodes, pairs(cells), columns))
        for b in range(cells):
            first[:, b] = residuals[:, :cells] @ fourth[of_cells[b]]
            line = slice(pairs(b), pairs(b + 1))
            unpacked = fourth[line].take(of_columns, axis=1)
            second[:, line] = (residuals @ unpacked).transpose(1, 0, 2)
        for k, span in enumerate(self._spans):
            both = first[k].take(of_columns, axis=1).transpose(1, 0, 2).copy()  # [j, b, i]
            both[:cells] += second[k][of_cells]
            both = self._of_node(k, both)
            earlier = residuals[: k + 1]
            covariances = earlier[:, :cells] @ both  # [parameter, node, column]
            covariances[:, :, :cells] += earlier @ both.transpose(0, 2, 1)
            yield self._by_parameter(covariances, span.stop)
