"""A model bound to data: the way from a DataFrame to the engine, and back to values."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from stemic.core.errors import StemicError, quoted
from stemic.core.notes import Note, remark
from stemic.engine.integrator import Problem
from stemic.model.assembly import Assembler, Target
from stemic.model.dataset import Dataset, read_dataset
from stemic.model.estimable import check_estimable
from stemic.model.frames import Schema, Values, is_missing, labels_of
from stemic.model.graph import ModelSpec
from stemic.model.layout import Fixed, Layout, learn
from stemic.model.parameter_map import Parameters
from stemic.model.response import Response
from stemic.model.units import Units


@dataclass(frozen=True, kw_only=True, eq=False)
class Binding:
    layout: Layout
    data: Dataset
    cells: dict[str, Response]  # the modelled columns that have something to impute
    problem: Problem
    notes: tuple[Note, ...] = ()  # on how the data were read

    @property
    def model(self) -> ModelSpec:
        return self.layout.model

    @property
    def schema(self) -> Schema:
        return self.layout.schema

    @property
    def fixed(self) -> Fixed:
        return self.layout.fixed

    @property
    def parameters(self) -> Parameters:
        return self.layout.parameters

    @property
    def frame(self) -> pd.DataFrame:
        return self.data.frame

    @property
    def values(self) -> Values:
        return self.data.values

    @property
    def missing(self) -> dict[str, np.ndarray]:
        return self.data.missing

    @property
    def units(self) -> Units:
        return self.data.units

    def left_incomplete(self) -> list[Note]:
        """A note on the incomplete columns that no node imputes, if there are any."""
        filled = {*self.model.modelled, *self.model.events}
        left = [
            label
            for name, label in labels_of(self.frame).items()
            if name not in filled and is_missing(self.frame[label]).any()
        ]
        if not left:
            return []
        text = f"No node imputes {quoted(left, 20)}, which will stay incomplete."
        return [remark("left incomplete", text)]

    def draw(self, theta: np.ndarray, rows: np.ndarray, seed: int) -> Values:
        """Return each incomplete modelled column at the given rows, with its gaps drawn."""
        if not self.cells:
            return {}
        cells = self.problem.draw(theta, rows, seed)
        if np.isnan(cells).any():
            row = self.frame.index[rows[np.isnan(cells[0]).argmax()]]
            raise StemicError(
                f"Row {row!r} cannot be imputed: its observed values are impossible, or far out "
                "of range, under the model. Check that row, or use a family with heavier tails."
            )
        drawn = {}
        for (name, response), cell in zip(self.cells.items(), cells, strict=True):
            gaps = self.missing[name][rows]
            drawn[name] = np.where(gaps, response.to_values(cell), self.values[name][rows])
        for name in self.missing.keys() & self.model.events:  # an imputed time is that of an event
            code = self.schema.statistics["event", ("col", name)]
            drawn[name] = np.nan_to_num(self.values[name][rows], nan=code)
        return drawn


def learn_and_bind(
    model: ModelSpec, frame: pd.DataFrame, weights: str | None = None, fixed: Fixed | None = None
) -> Binding:
    """Bind a model to the frame that it will be fitted to."""
    schema = Schema()
    notes: list[Note] = []
    data = read_dataset(model, frame, schema, weights, notes)
    return bind_for_fitting(learn(model, data, schema, fixed or {}, notes), data, notes)


def bind_for_fitting(layout: Layout, data: Dataset, notes: list[Note]) -> Binding:
    """Bind the data from which a layout was learnt. They must determine its parameters."""
    cells = _cells(layout, data)
    assembler = Assembler(layout, data, cells)
    problem = assembler.build(None, learning=True)
    frequencies = data.units.frequencies
    for k, block in enumerate(layout.parameters.blocks):
        informative = ~problem.plan.unread[problem.pattern, k] & (frequencies > 0)
        complete = informative.copy()
        own = [] if block.node.is_missingness else [block.node.column]
        for name in data.missing.keys() & {*own, *block.node.formula.columns}:
            complete &= ~data.missing[name]
        check_estimable(
            block,
            problem.table,
            slots=assembler.designs[k],
            response=assembler.roots[k],
            weights=frequencies,
            counted_rows=np.flatnonzero(informative),
            complete_rows=np.flatnonzero(complete),
        )
    return Binding(layout=layout, data=data, cells=cells, problem=problem, notes=tuple(notes))


def bind(layout: Layout, data: Dataset, target: Target | None = None) -> Binding:
    """Bind any rows to a layout. With a `target`, integrals also give its expectation."""
    cells = _cells(layout, data)
    problem = Assembler(layout, data, cells).build(target, learning=False)
    return Binding(layout=layout, data=data, cells=cells, problem=problem)


def _cells(layout: Layout, data: Dataset) -> dict[str, Response]:
    return {
        block.node.column: block.response
        for block in layout.parameters.blocks
        if not block.node.is_missingness and block.node.column in data.missing
    }
