"""Assemble the engine's arrays from a layout and its data."""

import math
from collections import defaultdict
from collections.abc import Collection
from typing import Any

import numpy as np

from stemic.core.errors import StemicError
from stemic.engine import program as arrays
from stemic.engine.integrator import Problem
from stemic.engine.structure import Structure, bits, mask_of
from stemic.formula.expressions import Expression, evaluate, inputs
from stemic.model.compiler import Compiler
from stemic.model.dataset import Dataset
from stemic.model.domains import check_domain
from stemic.model.frames import Values
from stemic.model.layout import Layout
from stemic.model.response import Response

MAX_CELLS = 500_000_000  # rows × slots
Target = tuple[str, float | None]  # a column, and None for its mean or a level for its probability


class Assembler:
    def __init__(self, layout: Layout, data: Dataset, cells: dict[str, Response]) -> None:
        self.parameters = layout.parameters
        self.cells = cells
        self.frame = data.frame
        self.values = data.values
        self.missing = data.missing
        self.unmeasured = data.unmeasured
        self.weights = data.units.frequencies

    def _fill(self, learning: bool) -> Values:
        """Put a possible value in each missing cell: an observed one, for a fair first M-step."""
        rng, filled = np.random.default_rng(0), dict(self.values)
        for name, response in self.cells.items():
            mask, filled[name] = self.missing[name], self.values[name].copy()
            pool = filled[name][~mask] if learning else response.to_values(np.zeros(1))
            filled[name][mask] = pool[rng.integers(len(pool), size=mask.sum())]
        return filled

    def build(self, target: Target | None, learning: bool) -> Problem:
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
        compiler = Compiler(self.cells, self.values, self._fill(learning), n)
        designs = [[compiler.slot(e) for e in block.expressions] for block in blocks]
        self.roots = [compiler.slot(block.response.cell) for block in blocks]
        self.designs = designs
        nodes, constant = self._nodes(compiler), self._log_jacobian()
        cells = [self._cell(name, compiler) for name in self.cells]
        wanted = (-1, 0)
        if target is not None:
            plain = ("col", target[0])
            measured = plain if target[1] is None else ("is", plain, target[1])
            wanted = (compiler.numbers[target[0]], compiler.slot(measured))
        structure = self._structure(compiler, self.unmeasured, wanted)
        program = arrays.assemble(
            nodes=nodes,
            code=compiler.code(),
            constants=np.array(compiler.constants, dtype=float),
            cells=np.array(cells, dtype=arrays.CELL),
        )
        # A random fill can make a term infinite, and the engine recomputes those slots anyway.
        table = compiler.table()
        if compiler.instructions:
            table[~np.isfinite(table)] = 0.0
        missing = np.array([self.missing[name] for name in self.cells], dtype=bool).reshape(-1, n).T
        return Problem(
            program=program,
            structure=structure,
            families=[block.family for block in blocks],
            table=table,
            missing=missing,
            weights=self.weights,
            constant=constant,
        )

    def _nodes(self, compiler: Compiler) -> list[arrays.NodeLayout]:
        nodes = []
        for block, design in zip(self.parameters.blocks, self.designs, strict=True):
            response, family, extras = block.response, block.family, len(block.names) - block.slopes
            seen, jacobian = response.cell, arrays.ZERO_SLOT
            if response.continuous and not family.standardised:
                seen = (
                    ("standard", response.column, 0.0, block.divisor)
                    if family.power
                    else response.column
                )
                jacobian = compiler.slot(_rescaled(response.log_slope, block.divisor))
            location = arrays.PredictorLayout(slots=design, unit=block.unit, location=True)
            node = arrays.NodeLayout(
                predictors=[location] * block.etas + [arrays.PredictorLayout()] * extras,
                response=compiler.slot(seen),
                event=compiler.slot(response.event),
                jacobian=jacobian,
                normal=family.gaussian,
                analytic=family.kernel is not None,
                smooth=family.smooth,
            )
            if block.node.event:  # unknown only where the time is, which then counts as an event
                compiler.data[node.event] = np.nan_to_num(compiler.data[node.event], nan=1.0)
            nodes.append(node)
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
            owner=[positions[name] for name in self.cells],
            largest=[cell.largest for cell in self.cells.values()],
            slots=compiler.depends,
            second_derivatives=curved,
            non_monotone=folded,
            log_concave=[block.family.log_concave for block in blocks],
            interacting=mask_of(
                c
                for block in blocks
                for e in block.expressions
                if len(inputs(e)) > 1
                for c in bits(compiler.mask(e))
            ),
            ignored=mask_of(
                k
                for k, b in enumerate(blocks)
                if b.node.is_missingness and b.node.column in unmeasured
            ),
            target=target,
        )


def _rescaled(log_slope: Expression, divisor: float) -> Expression:
    return log_slope if divisor == 1 else ("sub", log_slope, ("const", math.log(divisor)))
