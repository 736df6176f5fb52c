"""Linear predictors, with their columns centred and scaled for the engine."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from stemic.formula.expressions import Expression, is_logical, product
from stemic.model.design_matrix import DesignColumn, Designer


@dataclass(frozen=True, kw_only=True, eq=False)
class LinearPredictor:
    """Its first column is always an intercept, which may be held at zero and not shown."""

    columns: list[DesignColumn]
    span: slice  # of its coefficients, among its node's parameters
    expressions: list[Expression]  # the engine's columns
    mixing: np.ndarray  # takes coefficients of those to coefficients of `columns`
    unit: float = 1.0  # its natural scale
    is_log: bool = False  # it is only an intercept, and the log of the parameter that users read
    origin: float = 0.0  # what is added to its intercept on the way to users


def bare_name(name: str) -> str:
    """A coefficient's name without the spaces and backticks, which users need not repeat."""
    return name.replace(" ", "").replace("`", "")


def moments(designer: Designer, expression: Expression) -> list[float]:
    """The mean and the standard deviation (1 if there is none) of what is observed."""

    def learn() -> list[float]:
        observed = designer.observed(expression)
        if not len(observed):
            return [0.0, 1.0]
        if observed.min() == observed.max():
            return [float(observed[0]), 1.0]
        return [float(observed.mean()), float(observed.std())]

    return designer.schema.recall("scaling", expression, learn)


def declare_scale(designer: Designer, expression: Expression, scale: float) -> None:
    """Give `moments` their answer for a column that is never observed, and has a mean of 0."""
    designer.schema.statistics["scaling", expression] = [0.0, scale]


def standardise(
    columns: Sequence[DesignColumn], absorbs: np.ndarray, designer: Designer
) -> tuple[list[Expression], np.ndarray]:
    """Return the engine's columns, and the matrix that takes their coefficients to the user's.

    Centring a factor changes the coefficients of lower-order columns. So it is centred, in
    interactions too, only where all those are there and are flagged in `absorbs`.
    """
    keys = [frozenset(column.factors) for column in columns]
    absorbing = {key: j for j, key in enumerate(keys) if absorbs[j]}
    can_centre: dict[Expression, bool] = {}
    for column, key in zip(columns, keys, strict=True):
        has_repeats = len(key) < len(column.factors)
        for factor in key:
            is_absorbed = key - {factor} in absorbing and not has_repeats
            can_centre[factor] = can_centre.get(factor, True) and is_absorbed
    scalings = {factor: _scaling(factor, can_centre[factor], designer) for factor in can_centre}

    expressions = []
    mixing = np.zeros((len(columns), len(columns)))
    for j, column in enumerate(columns):
        scaled = [f if is_logical(f) else ("standard", f, *scalings[f]) for f in column.factors]
        expressions.append(product(scaled))
        # Multiply out the product of each (factor − centre) / scale.
        centred = [factor for factor in column.factors if scalings[factor][0]]
        divisor = math.prod(scalings[factor][1] for factor in column.factors)
        for size in range(len(centred) + 1):
            for dropped in itertools.combinations(centred, size):
                lower = absorbing[keys[j] - set(dropped)] if dropped else j
                mixing[lower, j] += math.prod(-scalings[f][0] for f in dropped) / divisor
    return expressions, mixing


def _scaling(factor: Expression, centred: bool, designer: Designer) -> tuple[float, float]:
    if is_logical(factor):
        return 0.0, 1.0
    mean, spread = moments(designer, factor)
    return (mean, spread) if centred else (0.0, math.hypot(mean, spread))
