"""Bind a model to data: from a DataFrame to the engine's arrays, and back to values."""

import functools
import math
from collections import defaultdict
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from stemic.core.errors import StemicError, counted, quoted
from stemic.engine import program as arrays
from stemic.engine.integrator import Problem
from stemic.engine.plan import Structure, bits, mask_of
from stemic.families.registry import FINITE
from stemic.formula.expressions import Expression, evaluate, indicator_key, inputs
from stemic.model.compiler import Compiler
from stemic.model.design_matrix import Designer, declared_categories
from stemic.model.domains import check_domain
from stemic.model.estimable import check_estimable
from stemic.model.frames import (
    MAX_SUBJECTS,
    Schema,
    Values,
    check_frame,
    find_label,
    is_missing,
    labels_of,
    read_weights,
)
from stemic.model.graph import Model
from stemic.model.parameter_map import Block, Parameters
from stemic.model.response import read_response

MAX_CELLS = 500_000_000  # rows × slots
Fixed = Mapping[tuple[str, str], float]


def read_values(
    model: Model, frame: pd.DataFrame, schema: Schema, notes: list[str] | None
) -> Values:
    categorical = {n._column for n in model.nodes if n._family.support in FINITE and not n._link}
    categorical |= {c for node in model.nodes for c in declared_categories(node._formula)}
    values = schema.read(frame, model._columns, categorical, notes)
    labels = labels_of(frame)
    for node in model.nodes:
        for name in (node._column, *node._formula.indicators):
            if name not in values:  # only its missingness is used, so it may hold anything
                values[name] = np.where(is_missing(frame[find_label(labels, name)]), np.nan, 0.0)
    return values


def lay_out(model: Model, designer: Designer, fixed: Fixed, notes: list[str] | None) -> Parameters:
    by_node: dict[str, dict[str, float]] = defaultdict(dict)
    for key, value in fixed.items():
        if not (isinstance(key, tuple) and len(key) == 2):
            raise StemicError(f"fixed maps (node, term) to a value, but one key is {key!r}.")
        by_node[model._node(str(key[0])).name][str(key[1])] = value
    responses = [read_response(node, designer, notes) for node in model.nodes]
    return Parameters(
        [
            Block(node, response, designer, by_node[node.name])
            for node, response in zip(model.nodes, responses, strict=True)
        ]
    )


class Binding:
    """A model with its data.

    Given the `schema` of an earlier binding, the frame holds new rows: they take that binding's
    levels and scales, and need not be able to determine the parameters. Columns in `unmeasured`
    are missing by design, so their missingness says nothing. `target` is a column whose
    expectation is wanted, with None, or else the value of the level whose probability is.
    `imputed` fills some columns' missing cells, which Missing nodes still see as missing.
    """

    def __init__(
        self,
        model: Model,
        frame: pd.DataFrame,
        weights: str | None = None,
        fixed: Fixed | None = None,
        schema: Schema | None = None,
        unmeasured: Collection[str] = (),
        target: tuple[str, float | None] | None = None,
        imputed: Values | None = None,
    ) -> None:
        self.model, self.frame, self.weights_column = model, check_frame(frame), weights
        self.fixed, self.schema = dict(fixed or {}), schema or Schema()
        self.notes: list[str] = []
        notes = self.notes if schema is None else None
        self.values = read_values(model, frame, self.schema, notes)
        self.weights = read_weights(frame, weights)
        imputed = {name: filled for name, filled in (imputed or {}).items() if name in self.values}
        indicators = {name: np.isnan(self.values[name]).astype(float) for name in imputed}
        indicators |= {name: np.zeros(len(frame)) for name in unmeasured}
        self.values |= imputed
        self.missing = {
            name: mask for name, column in self.values.items() if (mask := np.isnan(column)).any()
        }
        self.values |= {indicator_key(name): flags for name, flags in indicators.items()}
        self._check_nodes_exist()
        self.parameters = lay_out(
            model, Designer(frame, self.values, self.schema), self.fixed, notes
        )
        self.cells = {
            block.node.name: block.response
            for block in self.parameters.blocks
            if not block.node._link and block.node.name in self.missing
        }
        self.problem = self._compile(unmeasured, target, check=schema is None)

    @property
    def mechanism(self) -> str:
        return self.model._mechanism(self.missing)

    @functools.cached_property
    def subjects(self) -> np.ndarray:
        """The row of each subject, with frequency weights expanded."""
        if self.weights.sum() > max(MAX_SUBJECTS, len(self.weights)):
            raise StemicError(
                f"The weights count {self.weights.sum():,.0f} subjects, and at most "
                f"{MAX_SUBJECTS:,} can be imputed one by one. Use the fit's own estimates."
            )
        return np.repeat(np.arange(len(self.weights)), self.weights.astype(int))

    def left_incomplete(self) -> list[str]:
        """A note on the incomplete columns that no node imputes, if there are any."""
        filled = {*self.model._modelled, *(node._event for node in self.model.nodes)}
        left = [
            label
            for name, label in labels_of(self.frame).items()
            if name not in filled and is_missing(self.frame[label]).any()
        ]
        return [f"No node imputes {quoted(left, 20)}, which will stay incomplete."] if left else []

    def _check_nodes_exist(self) -> None:
        for node in self.model.nodes:
            for name in node._formula.columns:
                if name in self.missing and name not in self.model._modelled:
                    raise StemicError(
                        f"Column {name!r} has {counted(self.missing[name].sum(), 'missing value')} "
                        f"and is a predictor of {node.name!r}, but the model has no node to impute "
                        f"it from. Add one, such as {self._family_for(name)}('{name} ~ 1')."
                    )

    def _family_for(self, name: str) -> str:
        distinct = len(np.unique(self.values[name][~self.missing[name]]))
        return (
            "Bernoulli"
            if distinct == 2
            else "Multinomial"
            if self.schema.levels[name]
            else "Normal"
        )

    def _fill(self, learning: bool) -> Values:
        """Put a possible value in each missing cell: an observed one, for a fair first M-step."""
        rng, filled = np.random.default_rng(0), dict(self.values)
        for name, response in self.cells.items():
            mask, filled[name] = self.missing[name], self.values[name].copy()
            pool = filled[name][~mask] if learning else response.to_values(np.zeros(1))
            filled[name][mask] = pool[rng.integers(len(pool), size=mask.sum())]
        return filled

    def _compile(
        self, unmeasured: Collection[str], target: tuple[str, float | None] | None, check: bool
    ) -> Problem:
        blocks, n = self.parameters.blocks, len(self.frame)
        for block in blocks:
            for column in block.columns:
                check_domain(column, block.node.name, self.cells, self.values)
        width = len({expression for block in blocks for expression in block.expressions})
        if n * width > MAX_CELLS:
            raise StemicError(
                f"{n:,} rows × {width:,} design columns is past the limit of {MAX_CELLS:,} cells. "
                "Use fewer terms, or fit a sample and impute the rest from it."
            )
        compiler = Compiler(self.cells, self.values, self._fill(check), n)
        designs = [[compiler.slot(e) for e in block.expressions] for block in blocks]
        roots = [compiler.slot(block.response.cell) for block in blocks]
        nodes, constant = self._nodes(compiler), self._log_jacobian()
        cells = [self._cell(name, compiler) for name in self.cells]
        wanted = (-1, 0)
        if target is not None:
            plain = ("col", target[0])
            measured = plain if target[1] is None else ("is", plain, target[1])
            wanted = (compiler.numbers[target[0]], compiler.slot(measured))
        structure = self._structure(compiler, unmeasured, wanted)
        program = arrays.Program(
            nodes,
            np.concatenate(designs).astype(np.uint32),
            compiler.code(),
            np.array(compiler.constants, dtype=float),
            np.array(cells, dtype=arrays.CELL),
        )
        # A random fill can make a term infinite, and the engine recomputes those slots anyway.
        table = compiler.table()
        if compiler.instructions:
            table[~np.isfinite(table)] = 0.0
        missing = np.array([self.missing[name] for name in self.cells], dtype=bool).reshape(-1, n).T
        problem = Problem(
            program, structure, [b.family for b in blocks], table, missing, self.weights, constant
        )
        for k, block in enumerate(blocks if check else ()):
            counts = ~problem.plan.unread[problem.pattern, k] & (self.weights > 0)
            own = [] if block.node._link else [block.node.name]
            gaps = [
                self.missing[c] for c in (*own, *block.node._formula.columns) if c in self.missing
            ]
            complete = counts & ~functools.reduce(np.logical_or, gaps, np.zeros(n, dtype=bool))
            check_estimable(
                block,
                table,
                designs[k],
                roots[k],
                self.weights,
                np.flatnonzero(counts),
                np.flatnonzero(complete),
            )
        return problem

    def _nodes(self, compiler: Compiler) -> np.ndarray:
        records, design, place = [], 0, 0
        for block, span in zip(self.parameters.blocks, self.parameters.slices, strict=True):
            response, family, extras = block.response, block.family, len(block.names) - block.slopes
            seen, jacobian = response.cell, arrays.ZERO_SLOT
            if response.continuous and not family.standardised:
                seen = (
                    ("standard", response.column, 0.0, block.divisor)
                    if family.power
                    else response.column
                )
                jacobian = compiler.slot(_rescaled(response.log_slope, block.divisor))
            records.append(
                (
                    family.gaussian,
                    family.kernel is not None,
                    compiler.slot(seen),
                    compiler.slot(response.event),
                    jacobian,
                    design,
                    len(block.columns),
                    block.etas,
                    extras,
                    span.start,
                    place,
                    block.unit,
                    3e-4 if family.smooth else 0.05,
                )
            )
            design, place = design + len(block.columns), place + block.etas + extras
        nodes = np.array(records, dtype=arrays.NODE)
        for block, slot in zip(self.parameters.blocks, nodes["event"].tolist(), strict=True):
            if block.node._event:  # unknown only where the time is, which then counts as an event
                compiler.data[slot] = np.nan_to_num(compiler.data[slot], nan=1.0)
        return nodes

    def _log_jacobian(self) -> np.ndarray:
        """The engine's densities are of the cells. Carry observed ones to the columns' scale."""
        total = np.zeros(len(self.frame))
        for block in self.parameters.blocks:
            response = block.response
            if response.continuous:
                term = evaluate(("mul", response.log_slope, response.event), self.values)
                total -= np.where(self.missing.get(block.node.name, False), 0.0, term)
        return total

    def _cell(self, name: str, compiler: Compiler) -> tuple[Any, ...]:
        response = self.cells[name]
        slot = compiler.slot(response.cell)
        if response.family.support != "count":
            return (
                arrays.FINITE if response.labels else arrays.REAL,
                slot,
                len(response.labels),
                0,
                0.0,
                1.0,
            )
        # Only a Poisson law that every term reads monotonically is sure to have one mode.
        shapes = [compiler.shape(e) for block in self.parameters.blocks for e in block.expressions]
        folded = any(shape.folded >> compiler.numbers[name] & 1 for shape in shapes)
        least = min(response.largest, 1000) if folded or not response.family.built_in else 0
        return (arrays.COUNT, slot, 4000, least, response.centre, response.scale)

    def _structure(
        self, compiler: Compiler, unmeasured: Collection[str], target: tuple[int, int]
    ) -> Structure:
        blocks = self.parameters.blocks
        positions = {block.node.name: k for k, block in enumerate(blocks)}
        columns, curved, folded = [], [], []
        for block in blocks:
            shapes = [compiler.shape(expression) for expression in block.expressions]
            columns.append([shape.reads for shape in shapes])
            if compiler.numbers.get(block.node.name) == target[0]:
                shapes.append(compiler.shape(block.response.column))
            partners: dict[int, int] = defaultdict(int)
            for a, b in {pair for shape in shapes for pair in shape.pairs}:
                partners[a] |= 1 << b
            curved.append(dict(partners))
            # Two monotone terms in one column, such as x and log(x), can add up to a fold.
            twice = [
                c
                for c in partners
                if partners[c] >> c & 1 and sum(m >> c & 1 for m in columns[-1]) > 1
            ]
            folded.append(mask_of([*twice, *(c for shape in shapes for c in bits(shape.folded))]))
        return Structure(
            [positions[name] for name in self.cells],
            [cell.largest for cell in self.cells.values()],
            columns,
            curved,
            folded,
            [block.family.log_concave for block in blocks],
            compiler.depends,
            mask_of(
                c
                for block in blocks
                for e in block.expressions
                if len(inputs(e)) > 1
                for c in bits(compiler.mask(e))
            ),
            mask_of(
                k for k, b in enumerate(blocks) if b.node._link and b.node._column in unmeasured
            ),
            target,
        )

    def draw(self, theta: np.ndarray, rows: np.ndarray, seed: int) -> Values:
        """Return each incomplete modelled column at the given rows, with its gaps drawn."""
        cells = self.problem.draw(theta, rows, seed) if self.cells else np.empty((0, len(rows)))
        if np.isnan(cells).any():
            row = self.frame.index[rows[np.isnan(cells[0]).argmax()]]
            raise StemicError(
                f"Row {row!r} cannot be imputed: its observed values are impossible, or far out "
                "of range, under the model. Check that row, or use a family with heavier tails."
            )
        drawn = {
            name: np.where(
                self.missing[name][rows], response.to_values(cell), self.values[name][rows]
            )
            for (name, response), cell in zip(self.cells.items(), cells, strict=True)
        }
        for node in self.model.nodes:
            if node._event in self.missing:  # an imputed time is that of an event
                code = self.schema.statistics[f"event {node._event!r}"]
                drawn[node._event] = np.nan_to_num(self.values[node._event][rows], nan=code)
        return drawn


def _rescaled(log_slope: Expression, divisor: float) -> Expression:
    return log_slope if divisor == 1 else ("sub", log_slope, ("const", math.log(divisor)))
