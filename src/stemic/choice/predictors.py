"""A table with its gaps filled, and the terms by which each of its columns can predict."""

import dataclasses
import functools
import math
from collections.abc import Collection, Mapping

import numpy as np

from stemic.choice.column_kinds import Column
from stemic.choice.measures import Kind
from stemic.choice.offers import Offer, level_test
from stemic.choice.shapes import Shape
from stemic.choice.table import Roster, needs_of
from stemic.formula.parsing import Formula
from stemic.model.design_matrix import Designer, matrix, term_names
from stemic.model.frames import Schema, Values

_LEAST_AT_LEVEL = 8  # rows, for a level to have a term of its own
_MOST_FLAGS = 12  # of one column
_SHORT_SCALE = 7  # values, which are used as they stand unless another scale fits better
_COMMON = 0.1  # the share of rows for which a value on a scale may have a term of its own
_STEPS = np.linspace(0.1, 0.9, 9)  # the quantiles at which a column's effect may jump
_SKEWED = 1.0  # a column with more skewness gives a few rows all the leverage


def filled_columns(table: Roster, rows: np.ndarray, imputed: Values) -> Values:
    """The columns in some rows. A gap that is not imputed gets the middle or commonest value."""
    filled = {}
    for name, column in table.columns.items():
        values = imputed.get(name, column.values[rows])
        recorded = np.sort(column.values[column.recorded])
        if len(recorded):  # a wild draw must not choose the terms
            ties = np.unique(recorded, return_counts=True)[1]
            middle = recorded[len(recorded) // 2]
            typical = column.distinct[ties.argmax()] if column.is_nominal else middle
            values = np.nan_to_num(values.clip(recorded[0], recorded[-1]), nan=typical)
        if (otherwise := column.options.get("otherwise")) is not None:
            levels = column.levels
            number = otherwise if levels is None else [*levels, otherwise].index(otherwise)
            is_outside = column.unasked[rows] | (imputed.get(name, column.values[rows]) == number)
            values = np.where(is_outside, number, values)
        filled[name] = values
    return filled


class Predictors:
    """
    Parameters
    ----------
    rows
        Those of the table that are screened.
    filled
        The columns in those rows, with no gaps.
    shapes
        Those that each column of numbers could have.
    drawn
        The shape of each continuous column that has a node.
    uncertain
        The columns whose values may be missing.
    """

    def __init__(
        self,
        table: Roster,
        rows: np.ndarray,
        filled: Values,
        *,
        shapes: Mapping[str, list[Shape]],
        drawn: Mapping[str, Shape],
        uncertain: Collection[str],
    ) -> None:
        self.table = table
        self.rows = rows
        self.filled = filled
        self._shapes = shapes
        self._drawn = drawn
        self._uncertain = uncertain
        self._cells = {name for name in uncertain if table.columns[name].is_continuous}
        self.scales = functools.cache(self._scales)
        self.steps = functools.cache(self._steps)
        self.flags = functools.cache(self._flags)

    def _scales(self, name: str) -> list[Offer]:
        """A column's main effect on each scale that it can have, with the first choice first."""
        column = self.table.columns[name]
        values = self.filled[name]
        if column.is_nominal:
            levels = np.unique(values)
            is_coded = column.levels is None and len(levels) > 2
            code = f"C({column.code})" if is_coded else column.code
            indicators = (values[:, None] == levels[1:]).astype(float)
            offer = Offer(
                code=code, columns=frozenset([name]), matrix=indicators, is_indicator=True
            )
            return [offer] if offer.width else []
        shapes = self._shapes[name]
        first = self._drawn.get(name) or self._least_skewed(shapes)
        others = [shape for shape in shapes if shape is not first]
        if name in self._cells:  # another map would only repeat its own, or be undefined
            others = [shape for shape in others if shape.family == "Normal"]
        return [self._on_scale(column, shape) for shape in (first, *others)]

    def _least_skewed(self, shapes: list[Shape]) -> Shape:
        column = shapes[0].column
        if column.kind is Kind.DERIVED or len(column.distinct) <= _SHORT_SCALE:
            return shapes[0]
        for shape in shapes:
            centred = self._mapped(shape) - self._mapped(shape).mean()
            is_even = abs((centred**3).mean()) <= _SKEWED * centred.std() ** 3
            if is_even and np.abs(centred).max() <= 6 * centred.std():
                return shape
        return shapes[-1]

    def _on_scale(self, column: Column, shape: Shape) -> Offer:
        name = column.name
        is_own = shape is self._drawn.get(name) and "clipped" not in column.options
        return Offer(
            code=shape.code,
            columns=frozenset([name]),
            matrix=self._mapped(shape)[:, None],
            cells=self._cells_in([name]),
            is_linear=is_own or not self._cells_in([name]),
        )

    def _mapped(self, shape: Shape) -> np.ndarray:
        if shape.column.recorded.all():
            return shape.values[self.rows]
        return shape.of(self.filled[shape.column.name])

    def _cells_in(self, names: Collection[str]) -> frozenset[str]:
        return frozenset(self._cells.intersection(names))

    def _flags(self, name: str) -> list[Offer]:
        """Indicators of a column's zeros, or of each of its commoner levels."""
        column = self.table.columns[name]
        levels, ties = np.unique(self.filled[name], return_counts=True)
        if column.is_continuous:
            common = [0.0] if "zero" in column.options else []
        else:
            order = np.argsort(-ties, kind="stable")[:_MOST_FLAGS]
            least = max(_LEAST_AT_LEVEL, 0 if column.is_nominal else _COMMON * ties.sum())
            common = [levels[j] for j in order if ties[j] >= least and len(levels) > 2]
        return [
            Offer(
                code=f"I({test})",
                columns=frozenset([name]),
                matrix=(self.filled[name] == level)[:, None].astype(float),
                is_indicator=True,
            )
            for level in common
            if (test := level_test(column, level)) is not None
        ]

    def _steps(self, name: str) -> list[Offer]:
        """Indicators that a complete column is above each of some round values."""
        column = self.table.columns[name]
        if column.is_nominal or name in self._uncertain or len(column.distinct) <= _SHORT_SCALE:
            return []
        values = self.filled[name]
        lower, upper = np.quantile(values, [0.1, 0.9])
        places = 1 - math.floor(math.log10(upper - lower)) if upper > lower else 0
        cuts = np.unique(np.quantile(values, _STEPS).round(places))
        return [
            Offer(
                code=f"I({column.code} > {column.label(cut)!r})",
                columns=frozenset([name]),
                matrix=(values > cut)[:, None].astype(float),
                is_indicator=True,
            )
            for cut in cuts
        ]

    def of_formula(self, formula: Formula) -> list[Offer]:
        """The terms of a user's analysis."""
        columns = self.table.columns
        schema = Schema(levels={name: column.levels for name, column in columns.items()})
        design = Designer(self.table.frame, self.filled, schema).design(formula, intercept=True)
        offers = []
        for term, name in zip(formula.terms, term_names(formula), strict=True):
            own = [column for column in design[1:] if column.term == name]
            offer = Offer(
                code=term.code,
                columns=frozenset(term.columns),
                matrix=matrix(own, self.filled, len(self.rows)),
                cells=self._cells_in(term.columns),
                is_linear=not self._cells_in(term.columns),
            )
            same = [o for c in term.columns for o in self.scales(c) if o.code == term.code]
            offers.append(dataclasses.replace(same[0]) if same else offer)
        return offers

    def on_normal_scale(self, term: Offer) -> Offer:
        """Put the main effect of an imputed number on the scale that needs no integral."""
        for name in term.cells & self._drawn.keys():
            if any(term.code == scale.code for scale in self.scales(name)):
                return self.scales(name)[0]
        return term

    def sources(self, name: str) -> set[str]:
        """A column, or the drawn columns from which it is derived."""
        column = self.table.columns.get(name)
        if column is None or column.kind is not Kind.DERIVED:
            return {name}
        return set().union(*map(self.sources, needs_of(column)))
