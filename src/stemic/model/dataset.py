"""The columns that a model reads, as numbers."""

import dataclasses
import functools
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from stemic.formula.expressions import evaluate, indicator_key
from stemic.model.frames import Values
from stemic.model.units import Units


class Interval(NamedTuple):
    """Limits by row, infinite where there is none."""

    lower: np.ndarray
    upper: np.ndarray

    @property
    def limited(self) -> np.ndarray:
        return np.isfinite(self.lower) | np.isfinite(self.upper)

    def take(self, rows: np.ndarray) -> "Interval":
        return Interval(self.lower[rows], self.upper[rows])

    def within(self, other: "Interval") -> "Interval":
        return Interval(np.maximum(self.lower, other.lower), np.minimum(self.upper, other.upper))

    def only(self, rows: np.ndarray) -> "Interval":
        """Keep the limits of the flagged rows."""
        return Interval(np.where(rows, self.lower, -np.inf), np.where(rows, self.upper, np.inf))


@dataclass(frozen=True, kw_only=True, eq=False)
class Dataset:
    """A frame, and the numbers that were read from it.

    Attributes
    ----------
    values
        A cell is exact, or else NaN.
    censoring
        For columns with censored cells, the open interval in which each lies.
    unasked
        For columns that stay empty behind a closed gate, those cells. They are not missing.
    rewritten
        The columns whose values are not just the frame's, as cells were deduced or censored.
    unmeasured
        Columns that are missing by design, so that their missingness says nothing.
    """

    frame: pd.DataFrame
    values: Values
    units: Units
    censoring: dict[str, Interval] = field(default_factory=dict)
    unasked: dict[str, np.ndarray] = field(default_factory=dict)
    rewritten: frozenset[str] = frozenset()
    unmeasured: frozenset[str] = frozenset()

    @functools.cached_property
    def missing(self) -> dict[str, np.ndarray]:
        """The cells to impute, censored ones included, of each column that has any."""
        gaps = {name: np.isnan(column) for name, column in self.values.items()}
        for name, unasked in self.unasked.items():
            gaps[name] &= ~unasked
        return {name: rows for name, rows in gaps.items() if rows.any()}

    def limits_of_censored(self, name: str) -> Interval:
        """The limits of a column's cells that are censored, and have not been given a value."""
        if name not in self.censoring:
            rows = len(self.frame)
            return Interval(np.broadcast_to(-np.inf, rows), np.broadcast_to(np.inf, rows))
        return self.censoring[name].only(np.isnan(self.values[name]))

    def take(self, rows: np.ndarray) -> "Dataset":
        """Return the given rows, which may repeat, each as one subject."""
        return dataclasses.replace(
            self,
            frame=self.frame.take(rows),
            values={name: column[rows] for name, column in self.values.items()},
            units=self.units.take(rows),
            censoring={name: limits.take(rows) for name, limits in self.censoring.items()},
            unasked={name: cells[rows] for name, cells in self.unasked.items()},
        )

    def take_numbers(self, rows: np.ndarray) -> "Dataset":
        """The same without the frame's columns, which are slow to take."""
        return dataclasses.replace(self, frame=self.frame.iloc[:, :0]).take(rows)

    def with_values(self, given: Values) -> "Dataset":
        """Replace some columns' values. Missing nodes still see which cells were missing."""
        values = dict(self.values)
        for name in given.keys() & self.values.keys():
            values[indicator_key(name)] = evaluate(("missing", name), self.values)
            values[name] = given[name]
        return dataclasses.replace(self, values=values)

    def given_effects(self, effects: Values) -> "Dataset":
        """Rows that know their random effects, and their per= columns, are independent."""
        units = dataclasses.replace(self.units, clusters=None)
        return dataclasses.replace(self, values=self.values | effects, units=units)

    def not_measuring(self, columns: Collection[str]) -> "Dataset":
        """Declare that some empty columns are missing by design."""
        never_missing = {indicator_key(name): np.zeros(len(self.frame)) for name in columns}
        return dataclasses.replace(
            self, values=self.values | never_missing, unmeasured=frozenset(columns)
        )
