"""Columns that are exact linear functions of others: copies, totals and one-hot codes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from stemic.model.frames import Values

# In standard deviations. It is above the rounding of single precision and the model's own test of
# collinearity, and below any error of measurement.
_EXACT = 1e-5
_NEGLIGIBLE = 1e-4  # a standardised slope that only fits such rounding

Levels = Mapping[str, Sequence[Any]]


@dataclass(frozen=True, kw_only=True)
class Relation:
    """The sum of some columns, each times its weight, is the same in every row."""

    weights: dict[str, float]
    total: float

    @property
    def column(self) -> str:
        """The column that is computed from the others, and has no node."""
        return list(self.weights)[-1]

    def is_one_hot(self, levels: Levels) -> bool:
        are_indicators = all(levels.get(name) == [0, 1] for name in self.weights)
        return are_indicators and np.allclose([*self.weights.values(), self.total], 1)

    def table(self, values: Values) -> np.ndarray:
        return np.column_stack([values[name] for name in self.weights])

    def solve(self, name: str, rows: np.ndarray, values: Values, levels: Levels) -> None:
        """Set one column, in some rows, to what the others imply."""
        others = (other for other in self.weights if other != name)
        rest = sum(self.weights[other] * values[other][rows] for other in others)
        values[name][rows] = to_levels((self.total - rest) / self.weights[name], levels.get(name))


def to_levels(values: Any, levels: Sequence[float] | None) -> np.ndarray:
    """Round the values of a binary column to the nearer of its two."""
    if levels is None:
        return values
    low, high = levels
    return np.where(values > (low + high) / 2, high, low)


def find_relation(name: str, target: np.ndarray, offers: Values) -> Relation | None:
    """Return the relation that gives a column from some of the offers, if there is one."""
    slopes = _exact_slopes(target, offers)
    # Fewer columns are complete in more rows, where the relation must hold too.
    slopes = _exact_slopes(target, {other: offers[other] for other in slopes})
    if not slopes:
        return None
    weights = {**{other: -slope for other, slope in slopes.items()}, name: 1.0}
    totals = target - sum(slope * offers[other] for other, slope in slopes.items())
    return Relation(weights=weights, total=float(np.nanmean(totals)))


def _exact_slopes(target: np.ndarray, offers: Values) -> dict[str, float]:
    """Regress in the complete rows. Return the slopes that matter, or none if errors remain."""
    table = np.column_stack([target, *offers.values()])
    table = table[~np.isnan(table).any(axis=1)]
    if not offers or len(table) <= table.shape[1] or not np.ptp(table[:, 0]):
        return {}
    scales = np.where(np.ptp(table, axis=0) > 0, table.std(axis=0), np.inf)
    table = (table - table.mean(axis=0)) / scales
    slopes = np.linalg.lstsq(table[:, 1:], table[:, 0], rcond=None)[0]
    if np.std(table[:, 0] - table[:, 1:] @ slopes) > _EXACT:
        return {}
    return {
        name: float(slope * scales[0] / scale)
        for name, slope, scale in zip(offers, slopes, scales[1:], strict=True)
        if abs(slope) > _NEGLIGIBLE
    }


def deduce(relations: Sequence[Relation], numbers: Values, levels: Levels) -> Values:
    """Return the numbers with the gaps filled that a relation determines."""
    values = {name: column.copy() for name, column in numbers.items()}
    for relation in [*relations, *relations]:  # what a later one settles may help an earlier one
        table = relation.table(values)
        gaps = np.isnan(table)
        is_one_hot = relation.is_one_hot(levels)
        for name, missing in zip(relation.weights, gaps.T, strict=True):
            relation.solve(name, missing & (gaps.sum(axis=1) == 1), values, levels)
            if is_one_hot:
                values[name][missing & (table == 1).any(axis=1)] = 0
    return values


def reconcile(relations: Sequence[Relation], known: Values, values: Values, levels: Levels) -> None:
    """Make the filled `values` obey each relation, by computing its last gap in each row."""
    for relation in relations:
        settled = ~np.isnan(known[relation.column])
        members = list(relation.weights)[:-1]
        if relation.is_one_hot(levels):
            _keep_first_one(members, known, values)
        for name in reversed(members):
            rows = settled & np.isnan(known[name])
            relation.solve(name, rows, values, levels)
            settled &= ~rows
    for relation in relations:
        relation.solve(relation.column, np.isnan(known[relation.column]), values, levels)


def _keep_first_one(names: list[str], known: Values, values: Values) -> None:
    taken = np.zeros(len(values[names[0]]), dtype=bool)
    for name in names:
        values[name][taken & np.isnan(known[name])] = 0
        taken |= values[name] == 1
