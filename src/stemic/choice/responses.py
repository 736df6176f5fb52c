"""The working responses, on which each kind of node's terms are chosen."""

import dataclasses
from dataclasses import dataclass

import numpy as np
import scipy

from stemic.choice.column_kinds import Column
from stemic.choice.shapes import Shape, amounts_of
from stemic.choice.stepwise import Equation, Law

_LEAST_HAZARD = 1e-3  # events at each time, so that a row censored before the first has exposure


@dataclass(frozen=True, kw_only=True, eq=False)
class Screened:
    """The rows that are screened, and their weights."""

    rows: np.ndarray
    weights: np.ndarray

    def equation(self, law: Law, recorded: np.ndarray, y: np.ndarray) -> Equation:
        """`recorded` and `y` are in all the table's rows."""
        places = np.flatnonzero(recorded[self.rows] & (self.weights > 0))
        return Equation(law=law, rows=places, y=y[self.rows[places]], weights=self.weights[places])


def binary_equation(sample: Screened, recorded: np.ndarray, is_one: np.ndarray) -> Equation:
    return sample.equation(Law.BINARY, recorded, is_one.astype(float))


def normal_equation(sample: Screened, shape: Shape) -> Equation:
    return sample.equation(Law.NORMAL, amounts_of(shape.column), shape.values)


def discrete_equations(sample: Screened, column: Column) -> list[Equation]:
    """A logit for each category against the rarer ones, or else an order's normal scores."""
    values = column.values[sample.rows]
    ties = np.array([sample.weights @ (values == level) for level in column.distinct])
    if column.is_ordered:
        shares = (ties.cumsum() - ties / 2 + 0.5) / (ties.sum() + 1)
        scores = np.interp(column.values, column.distinct, scipy.special.ndtri(shares))
        return [sample.equation(Law.NORMAL, column.recorded, scores)]
    equations = []
    remaining = column.recorded.copy()
    for level in column.distinct[np.argsort(-ties, kind="stable")][:-1]:
        equations.append(binary_equation(sample, remaining, column.values == level))
        remaining &= column.values != level
    return [equation for equation in equations if len(equation.rows)]


def events_equation(sample: Screened, column: Column, status: Column | None) -> Equation:
    """A count, or each subject's event with its Nelson-Aalen hazard as the exposure."""
    if status is None:
        return sample.equation(Law.EVENTS, column.recorded, column.values)
    is_event = (status.values > status.distinct[0]) | (len(status.distinct) == 1)
    events = sample.equation(Law.EVENTS, column.recorded & status.recorded, 1.0 * is_event)
    _, place = np.unique(column.values[sample.rows[events.rows]], return_inverse=True)
    at_risk = np.bincount(place, events.weights)[::-1].cumsum()[::-1]
    hazard = (np.bincount(place, events.weights * events.y) + _LEAST_HAZARD) / at_risk
    return dataclasses.replace(events, precisions=hazard.cumsum()[place])
