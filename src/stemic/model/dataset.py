"""The columns that a model reads, as numbers."""

import dataclasses
import functools
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import pandas as pd

from stemic.core.notes import Note
from stemic.families.registry import FINITE
from stemic.formula.expressions import evaluate, indicator_key
from stemic.model.design_matrix import declared_categories
from stemic.model.frames import Schema, Values, check_frame, find_label, is_missing, labels_of
from stemic.model.graph import ModelSpec
from stemic.model.specification import Role
from stemic.model.units import Units, read_units


@dataclass(frozen=True, kw_only=True, eq=False)
class Dataset:
    """A frame, and the numbers that were read from it."""

    frame: pd.DataFrame
    values: Values
    units: Units
    unmeasured: frozenset[str] = frozenset()  # missing by design, so their missingness says nothing

    @functools.cached_property
    def missing(self) -> dict[str, np.ndarray]:
        """The missing cells of each incomplete column."""
        gaps = {name: np.isnan(column) for name, column in self.values.items()}
        return {name: rows for name, rows in gaps.items() if rows.any()}

    def take(self, rows: np.ndarray) -> "Dataset":
        """Return the given rows, which may repeat, each as one subject."""
        return dataclasses.replace(
            self,
            frame=self.frame.take(rows),
            values={name: column[rows] for name, column in self.values.items()},
            units=Units(np.ones(len(rows))),
        )

    def with_values(self, given: Values) -> "Dataset":
        """Replace some columns' values. Missing nodes still see which cells were missing."""
        values = dict(self.values)
        for name in given.keys() & self.values.keys():
            values[indicator_key(name)] = evaluate(("missing", name), self.values)
            values[name] = given[name]
        return dataclasses.replace(self, values=values)

    def not_measuring(self, columns: Collection[str]) -> "Dataset":
        """Declare that some empty columns are missing by design."""
        never_missing = {indicator_key(name): np.zeros(len(self.frame)) for name in columns}
        return dataclasses.replace(
            self, values=self.values | never_missing, unmeasured=frozenset(columns)
        )


def read_dataset(
    model: ModelSpec,
    frame: pd.DataFrame,
    schema: Schema,
    weights: str | None = None,
    notes: list[Note] | None = None,
) -> Dataset:
    """Read a model's columns. The schema learns the levels of any that it has not met."""
    frame = check_frame(frame)
    finite = [node for node in model.with_role(Role.VALUES) if node.family.support in FINITE]
    categorical = {node.column for node in finite}
    categorical.update(*(declared_categories(node.formula) for node in model.nodes))
    values = schema.read(frame, model.columns, categorical, notes)
    labels = labels_of(frame)
    for name in model.indicators:
        if name not in values:  # only its missingness is used, so it may hold anything
            values[name] = np.where(is_missing(frame[find_label(labels, name)]), np.nan, 0.0)
    return Dataset(frame=frame, values=values, units=read_units(frame, weights))
