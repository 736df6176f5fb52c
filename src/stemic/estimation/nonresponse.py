"""Look for non-response that follows a survey's weights.

Weighting the likelihood does not correct for it. The missing values differ from the recorded ones
if the weight predicts both whether a column is recorded and its value, given the other columns.
"""

from collections.abc import Iterator

import numpy as np
import scipy

from stemic.core.errors import quoted
from stemic.core.linear_algebra import centres_and_scales
from stemic.core.notes import Note, doubt
from stemic.formula.expressions import reads
from stemic.formula.parsing import quote
from stemic.model.bound import Binding
from stemic.model.design_matrix import matrix
from stemic.model.survey import Survey

_LEVEL = 0.01  # of each of the two tests, since every incomplete column is tried
_ROUNDING = 1e-12  # a share of a column's mean square that is left only by rounding error


def notes_on_nonresponse(binding: Binding) -> Iterator[Note]:
    survey = binding.units.survey
    if survey is None or not binding.cells:
        return
    name = survey.design.weights
    if name is None or name in binding.model.columns:
        return
    counts = survey.weights > 0
    others = _complete_columns(binding)
    affected = []
    for column in binding.cells:
        gaps = binding.missing[column]
        recorded = counts & np.isfinite(binding.values[column])
        tests = [(gaps.astype(float), counts), (binding.values[column], recorded)]
        if all(_follows_weight(y, others, np.flatnonzero(rows), survey) for y, rows in tests):
            affected.append(column)
    if affected:
        finding = (
            f"The weight {name!r} predicts both the values of {quoted(affected)} and whether they "
            "are missing. Weighting does not correct for that, so estimates and imputations can "
            "be biased."
        )
        term = f"log({quote(name)})" if counts.all() else quote(name)
        advice = f"Add {term}, or the columns that the weights were made from, to each node."
        yield doubt("non-response by weight", finding, advice)


def _complete_columns(binding: Binding) -> np.ndarray:
    """A constant, and the model's responses and design columns that are known in every row."""
    n = len(binding.frame)
    blocks = [block for block in binding.parameters.blocks if not block.node.is_missingness]
    known = binding.values.keys()
    columns = [c for block in blocks for c in block.columns if reads(c.expression) <= known]
    responses = [
        binding.values[block.node.column] for block in blocks if block.node.column in known
    ]
    table = np.column_stack([np.ones(n), matrix(columns, binding.values, n), *responses])
    table = table[:, np.isfinite(table).all(axis=0)]
    centres, scales = centres_and_scales(table, np.arange(table.shape[1]) > 0)
    return (table - centres) / scales


def _follows_weight(y: np.ndarray, others: np.ndarray, rows: np.ndarray, survey: Survey) -> bool:
    """The design-based test of the log weight, in a linear regression on it and the others."""
    if not (df := survey.df(rows)):
        return False
    weights = survey.weights[rows]
    both = np.column_stack([y[rows] - y[rows].mean(), np.log(weights)])
    root = np.sqrt(weights)[:, None]
    residuals = both - others[rows] @ np.linalg.lstsq(root * others[rows], root * both, None)[0]
    if ((residuals**2).mean(axis=0) <= _ROUNDING * (both**2).mean(axis=0)).any():
        return False
    products = residuals.prod(axis=1, keepdims=True)
    total = weights @ products[:, 0]
    error = np.linalg.norm(survey.deviations(products - total / weights.sum(), rows))
    return bool(abs(total) > scipy.special.stdtrit(df, 1 - _LEVEL / 2) * error)
