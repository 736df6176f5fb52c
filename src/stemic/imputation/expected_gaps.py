"""The expectation of every gap in some new rows, each given the rest of its row."""

import numpy as np

from stemic.engine import quadrature_rules
from stemic.engine.linear_gaussian import LinearGaussianProblem
from stemic.estimation.fitted import Fitted
from stemic.imputation.new_rows import expectations_of_rows
from stemic.model.bound import Binding
from stemic.model.response import Response

_CELLS_PER_BLOCK = 10_000  # each is transformed at every point of a rule


class ExpectedGaps:
    """`binding` is of rows that are independent. They are read only once, whatever is asked."""

    def __init__(self, fit: Fitted, binding: Binding, root: int) -> None:
        self._fit = fit
        self._binding = binding
        self._root = root
        self._normal_laws = {}
        if isinstance(binding.problem, LinearGaussianProblem):
            laws = binding.problem.marginal_laws(fit.theta)
            self._normal_laws = {binding.drawn[cell]: law for cell, law in laws.items()}

    def of(self, column: str, gaps: np.ndarray) -> np.ndarray:
        """Return a column's mean in the flagged rows, or each of its levels' probability."""
        binding = self._binding
        if column in self._normal_laws:
            is_plain = not binding.model.node(column).recording.changes_likelihood
            mean, deviation = self._normal_laws[column][:, gaps]
            expected = _mean_of_values(binding.cells[column], mean, deviation)
            if is_plain and np.isfinite(expected).all():
                return expected[None]
        rows = binding.data.take(np.flatnonzero(gaps))
        return expectations_of_rows(self._fit, rows, column, self._root)


def _mean_of_values(response: Response, mean: np.ndarray, deviation: np.ndarray) -> np.ndarray:
    """The mean of a column whose cells are normal, by the largest Gauss-Hermite rule."""
    nodes, log_weights = quadrature_rules.hermite()[-1]
    weights = np.exp(log_weights - nodes**2 / 2)
    result = np.empty(len(mean))
    for start in range(0, len(mean), _CELLS_PER_BLOCK):
        block = slice(start, start + _CELLS_PER_BLOCK)
        values = response.to_values(mean[block, None] + deviation[block, None] * nodes)
        result[block] = values @ weights / weights.sum()
    return result
