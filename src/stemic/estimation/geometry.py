"""The size of a change in the parameters, in terms that no column's units affect.

A change in coefficients is measured by what it does to their linear predictor: `reach` gives the
largest change in any row, and the whiteners make the root mean square change a plain length.
"""

import itertools
from typing import NamedTuple

import numpy as np

from stemic.engine.integrator import PredictorColumns, Problem

_RIDGE = 1e-13  # just above rounding error, so that collinear columns still have a Cholesky factor
_ROWS_PER_BLOCK = 4096  # which stay in the processor's cache
_FEW_PARAMETERS = 40  # up to which one whole matrix costs less than a loop over the nodes' blocks


class Whitener(NamedTuple):
    """Takes coordinates in which a node's design is orthonormal to its free parameters."""

    span: slice  # among the free parameters
    matrix: np.ndarray


class Geometry:
    """Measures a change in the free parameters by what it does to the linear predictors."""

    def __init__(self, problem: Problem, free: np.ndarray) -> None:
        self.problem = problem
        self.free = free
        nodes = problem.predictors
        self._designs = [each for node in nodes for each in node if not _is_own_measure(each)]
        self._is_own_measure = np.ones(len(free), dtype=bool)
        for design in self._designs:
            self._is_own_measure[design.span] = False
        gram = problem.table.T @ problem.table / len(problem.table)
        self.blocks = _whiteners([_metric(node, gram, free) for node in nodes])

    def reach(self, step: np.ndarray) -> float:
        """The largest change that a step makes to any row's predictor, or any other parameter."""
        change = np.zeros(len(self.free))
        change[self.free] = step
        table = self.problem.table
        by_slot = np.zeros((table.shape[1], len(self._designs)))
        for j, design in enumerate(self._designs):
            by_slot[design.slots, j] = change[design.span] / design.unit
        largest = np.abs(change[self._is_own_measure]).max(initial=0)
        for start in range(0, len(table), _ROWS_PER_BLOCK):
            in_predictors = table[start : start + _ROWS_PER_BLOCK] @ by_slot  # [row, predictor]
            largest = np.abs(in_predictors).max(initial=largest)
        return float(largest)

    def times(self, blocks: list[np.ndarray], other: np.ndarray) -> np.ndarray:
        """Multiply by a matrix that has one block for each of `self.blocks`."""
        result = np.empty(other.shape)
        for (span, _), block in zip(self.blocks, blocks, strict=True):
            np.matmul(block, other[span], out=result[span])
        return result


def _is_own_measure(design: PredictorColumns) -> bool:
    """Whether a predictor is just its one parameter, as the log of a constant sigma is."""
    return len(design.slots) == 1 and design.unit == 1


def _metric(node: list[PredictorColumns], gram: np.ndarray, free: np.ndarray) -> np.ndarray:
    """The matrix M for which d'Md is the mean square change that d makes to a node's predictors."""
    parts = []
    for design in node:
        if _is_own_measure(design):
            parts.append(np.eye(1))
        else:
            products = gram[np.ix_(design.slots, design.slots)]
            parts.append((products + _RIDGE * np.eye(len(products))) / design.unit**2)
    kept = free[node[0].span.start : node[-1].span.stop]
    return _block_diagonal(parts)[np.ix_(kept, kept)]


def _whiteners(metrics: list[np.ndarray]) -> list[Whitener]:
    """For each metric M, a matrix W with W'MW = 1."""
    matrices = [np.linalg.inv(np.linalg.cholesky(metric)).T for metric in metrics if len(metric)]
    if 0 < sum(map(len, matrices)) <= _FEW_PARAMETERS:
        matrices = [_block_diagonal(matrices)]
    return list(map(Whitener, _spans(matrices), matrices))


def _spans(matrices: list[np.ndarray]) -> list[slice]:
    ends = itertools.accumulate(map(len, matrices), initial=0)
    return [slice(start, end) for start, end in itertools.pairwise(ends)]


def _block_diagonal(matrices: list[np.ndarray]) -> np.ndarray:
    """SciPy's takes longer over its checks than a small fit can spare."""
    size = sum(map(len, matrices))
    result = np.zeros((size, size))
    for span, matrix in zip(_spans(matrices), matrices, strict=True):
        result[span, span] = matrix
    return result
