"""A model bound to data: the way from a DataFrame to the engine, and back to values."""

import dataclasses
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from stemic.core.errors import StemicError, quoted
from stemic.core.notes import Note, remark
from stemic.core.seeds import kernel_seed, stream
from stemic.engine.clusters.problem import ClusteredProblem
from stemic.engine.integrator import Problem
from stemic.formula.expressions import evaluate
from stemic.model.assembly import Assembler, Target
from stemic.model.blocks import Block
from stemic.model.completing import conform
from stemic.model.dataset import Dataset, Interval
from stemic.model.estimable import check_estimable
from stemic.model.events import with_imputed_events
from stemic.model.frames import Schema, Values, is_missing, labels_of
from stemic.model.graph import ModelSpec
from stemic.model.layout import Fixed, Layout, learn
from stemic.model.limits import read_limits
from stemic.model.parameter_map import Parameters
from stemic.model.reading import read_dataset
from stemic.model.response import Response
from stemic.model.units import Units, Weighting
from stemic.model.variables import zero_name

# Given parameters, rows and a seed, it returns the imputed columns at those rows.
Sampler = Callable[[np.ndarray, np.ndarray, int], Values]

_MOST_REDRAWS = 50  # of a row with a derived value out of bounds, which is then put on its bound


@dataclass(frozen=True, kw_only=True, eq=False)
class Binding:
    layout: Layout
    data: Dataset
    cells: dict[str, Response]  # the modelled columns that have something to impute
    problem: Problem
    drawn: tuple[str, ...]  # the variable of each of the problem's cells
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

    @property
    def imputed(self) -> dict[str, Response]:
        """The `cells` that completed sets hold: all but the latent ones."""
        recorded = set(self.model.recorded)
        return {name: response for name, response in self.cells.items() if name in recorded}

    @property
    def completed_columns(self) -> set[str]:
        """The columns in which completed sets leave no gap."""
        unasked = {name for name, cells in self.data.unasked.items() if cells.any()}
        return {*self.model.recorded, *self.model.events, *self.layout.derived} - unasked

    def unrecorded(self, name: str) -> np.ndarray:
        """The cells of a column of which nothing is known, not even a limit."""
        return self.missing[name] & ~self.data.limits_of_censored(name).limited

    def unseen_by(self, block: Block) -> set[str]:
        """The columns that a node reads, and that have a gap in some row where it counts."""
        gate = block.response.gate
        counts = True if gate is None else evaluate(gate.is_open, self.values) != 0
        incomplete = self.missing.keys() & set(block.node.reads)
        return {name for name in incomplete if (self.missing[name] & counts).any()}

    @property
    def mechanism(self) -> str:
        selection = [block for block in self.parameters.blocks if block.node.is_missingness]
        return self.model.mechanism(set().union(*map(self.unseen_by, selection)))

    def left_incomplete(self) -> list[Note]:
        """A note on the incomplete columns that no node imputes, if there are any."""
        filled = {*self.model.modelled, *self.model.events, *self.layout.derived}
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
        """Return each column that completed sets rewrite, at these rows, with its gaps drawn."""
        drawn = self.conform(rows, self.draw_unrounded(theta, rows, seed))
        # A cluster's rows share their draws, so one of them cannot be drawn again alone.
        attempts = 0 if isinstance(self.problem, ClusteredProblem) else _MOST_REDRAWS
        for attempt in range(attempts):
            if not len(again := self._outside_bounds(rows, drawn)):
                return drawn
            fresh = kernel_seed(stream(seed, attempt))
            redrawn = self.conform(rows[again], self.draw_unrounded(theta, rows[again], fresh))
            for name, values in redrawn.items():
                drawn[name][again] = values
        for name, bounds in self._derived_bounds(rows).items():
            drawn[name] = np.clip(drawn[name], *bounds)
        return drawn

    def _derived_bounds(self, rows: np.ndarray) -> dict[str, Interval]:
        """The bounds of each derived column that has any. They hold only where it is missing."""
        bounds = {}
        for derived in self.model.derived:
            if derived.bounds.given and derived.column in self.missing:
                gaps = self.missing[derived.column][rows]
                bounds[derived.column] = read_limits(derived.bounds, {}, len(rows)).only(gaps)
        return bounds

    def _outside_bounds(self, rows: np.ndarray, drawn: Values) -> np.ndarray:
        """The places at which imputed parts have put a derived column outside its bounds."""
        outside = np.zeros(len(rows), dtype=bool)
        for name, (lower, upper) in self._derived_bounds(rows).items():
            outside |= (drawn[name] < lower) | (drawn[name] > upper)
        return np.flatnonzero(outside)

    def draw_unrounded(self, theta: np.ndarray, rows: np.ndarray, seed: int) -> Values:
        """Return the modelled columns as they are drawn, before `conform` has had its way."""
        cells = self._draw_cells(theta, rows, seed)
        drawn = {}
        for name, response in self.cells.items():
            gaps = self.missing[name][rows].nonzero()[0]
            values = response.to_values(cells[name][gaps]) if name in cells else 0.0
            if zero_name(name) in cells:
                values = np.where(cells[zero_name(name)][gaps] == 1, 0.0, values)
            drawn[name] = self.values[name][rows]
            drawn[name][gaps] = values
        for name in self.missing.keys() & self.model.events:
            drawn[name] = with_imputed_events(name, self.values[name][rows], self.schema)
        return drawn

    def draw_effects(self, theta: np.ndarray, rows: np.ndarray, seed: int) -> Values:
        """Return the random effects that go with the `draw` of the same arguments."""
        effects = self.parameters.effects
        if not effects:
            return {}
        cells = self._draw_cells(theta, rows, seed)
        return {effect.name: effect.scale * cells[effect.name] for effect in effects}

    def of_first_rows(self, frame: pd.DataFrame) -> "Binding":
        """Keep the first rows, which `frame` holds. Their draws are still given all the rest."""
        data = dataclasses.replace(self.data.take(np.arange(len(frame))), frame=frame)
        cells = {name: response for name, response in self.cells.items() if name in data.missing}
        return dataclasses.replace(self, data=data, cells=cells)

    def _draw_cells(self, theta: np.ndarray, rows: np.ndarray, seed: int) -> Values:
        """Return each of the problem's cells, on the engine's scale."""
        if not self.drawn:
            return {}
        if isinstance(self.problem, ClusteredProblem):
            cells = self.problem.draw(theta, rows, seed, self.units.copies(rows))
        else:
            cells = self.problem.draw(theta, rows, seed)
        if np.isnan(cells).any():
            row = self.frame.index[rows[np.isnan(cells).any(axis=0).argmax()]]
            raise StemicError(
                f"Row {row!r} cannot be imputed: its observed values are impossible, or far out "
                "of range, under the model. Check that row, or use a family with heavier tails."
            )
        return dict(zip(self.drawn, cells, strict=True))

    def conform(self, rows: np.ndarray, drawn: Values) -> Values:
        """Make imputed columns obey their limits, digits and gates, and compute derived ones."""
        return conform(self.layout, self.data, rows, drawn)


def learn_and_bind(
    model: ModelSpec,
    frame: pd.DataFrame,
    weights: Weighting = None,
    fixed: Fixed | None = None,
    cluster: str | None = None,
) -> Binding:
    """Bind a model to the frame that it will be fitted to. `read_dataset` explains `cluster`."""
    schema = Schema()
    notes: list[Note] = []
    data = read_dataset(model, frame, schema, weights, notes, cluster)
    return bind_for_fitting(learn(model, data, schema, fixed or {}, notes), data, notes)


def bind_for_fitting(layout: Layout, data: Dataset, notes: list[Note]) -> Binding:
    """Bind the data from which a layout was learnt. They must determine its parameters."""
    assembler = Assembler(layout, data, for_fitting=True)
    problem = assembler.problem()
    check_estimable(assembler, problem)
    return _binding(layout, data, assembler, problem, notes)


def bind(layout: Layout, data: Dataset, target: Target | None = None) -> Binding:
    """Bind any rows to a layout. With a `target`, integrals also give its expectation."""
    assembler = Assembler(layout, data, for_fitting=False)
    return _binding(layout, data, assembler, assembler.problem(target), [])


def bind_again(
    layout: Layout, data: Dataset, notes: Iterable[Note], *, for_fitting: bool
) -> Binding:
    """Bind stored rows as they were bound before. They have passed their checks."""
    assembler = Assembler(layout, data, for_fitting=for_fitting)
    return _binding(layout, data, assembler, assembler.problem(), notes)


def _binding(
    layout: Layout, data: Dataset, assembler: Assembler, problem: Problem, notes: Iterable[Note]
) -> Binding:
    blocks = [block for block in layout.parameters.blocks if not block.node.is_missingness]
    return Binding(
        layout=layout,
        data=data,
        cells={b.node.column: b.response for b in blocks if b.node.column in data.missing},
        problem=problem,
        drawn=tuple(cell.name for cell in assembler.cells),
        notes=tuple(notes),
    )
