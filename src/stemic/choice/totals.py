"""Keep filled values true to linear relations: copies, totals and one-hot codes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from stemic.choice.relations import Relation
from stemic.model.frames import Values

Levels = Mapping[str, Sequence[Any]]


@dataclass(frozen=True, kw_only=True)
class Total:
    """The sum of some columns, each times its weight, is the same in every row."""

    weights: dict[str, float]
    total: float

    @classmethod
    def of(cls, relation: Relation) -> "Total":
        weights = dict(zip(relation.parts, (-weight for weight in relation.weights), strict=True))
        return cls(weights=weights | {relation.column: 1.0}, total=relation.constant)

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


def deduce(totals: Sequence[Total], numbers: Values, levels: Levels) -> Values:
    """Return the numbers with the gaps filled that a relation determines."""
    values = {name: column.copy() for name, column in numbers.items()}
    for total in [*totals, *totals]:  # what a later one settles may help an earlier one
        table = total.table(values)
        gaps = np.isnan(table)
        is_one_hot = total.is_one_hot(levels)
        for name, missing in zip(total.weights, gaps.T, strict=True):
            total.solve(name, missing & (gaps.sum(axis=1) == 1), values, levels)
            if is_one_hot:
                values[name][missing & (table == 1).any(axis=1)] = 0
    return values


def reconcile(totals: Sequence[Total], known: Values, values: Values, levels: Levels) -> None:
    """Make the filled `values` obey each relation, by computing its last gap in each row."""
    for total in totals:
        settled = ~np.isnan(known[total.column])
        members = list(total.weights)[:-1]
        if total.is_one_hot(levels):
            _keep_first_one(members, known, values)
        for name in reversed(members):
            rows = settled & np.isnan(known[name])
            total.solve(name, rows, values, levels)
            settled &= ~rows
    for total in totals:
        total.solve(total.column, np.isnan(known[total.column]), values, levels)


def _keep_first_one(names: list[str], known: Values, values: Values) -> None:
    taken = np.zeros(len(values[names[0]]), dtype=bool)
    for name in names:
        values[name][taken & np.isnan(known[name])] = 0
        taken |= values[name] == 1
