"""Assemble the engine's arrays from a layout and its data."""

import functools
import math
from collections import defaultdict
from collections.abc import Callable

import numpy as np

from stemic.core.errors import StemicError
from stemic.engine import program
from stemic.engine.clusters.problem import ClusteredProblem
from stemic.engine.clusters.sharing import Grouping
from stemic.engine.integrator import Problem
from stemic.engine.linear_gaussian import plan_problem
from stemic.engine.patterns import RowStates
from stemic.engine.structure import Structure, bits, mask_of, union
from stemic.formula.expressions import ZERO, Expression, constant, evaluate, indicator_key, inputs
from stemic.model.compiler import Compiler, Dependence
from stemic.model.dataset import Dataset
from stemic.model.design_matrix import MAX_CELLS, DesignColumn
from stemic.model.domains import check_domain
from stemic.model.frames import Values
from stemic.model.layout import Layout
from stemic.model.per_cluster import with_own_rows
from stemic.model.resolution import Resolver
from stemic.model.variables import Variable, log_slope_of_restriction, variables_of

Target = tuple[str, float | None]  # a column, and None for its mean or a level for its probability

_MOST_COUNT_TERMS = 4_000  # in the sum over a missing count
_MOST_FORCED_TERMS = 1_000  # that are summed even where the tail seems to have ended
_FILL_ATTEMPTS = 30  # to fill a row's gate in a way that agrees with its follow-up


class Assembler:
    """Turns a layout's variables, on some data, into the engine's `Problem`.

    If the model has clusters, and they are the data's units, `data` gains a row for each.
    """

    def __init__(self, layout: Layout, data: Dataset, for_fitting: bool) -> None:
        self._model = layout.model
        self._for_fitting = for_fitting
        self._rows = len(data.frame)  # before the clusters' own
        self._clusters = None if layout.model.cluster is None else data.units.clusters
        if self._clusters is not None:
            data = with_own_rows(data)
        self.data = data
        self._resolver = Resolver(layout, data)
        by_block = [variables_of(block, data) for block in layout.parameters.blocks]
        by_block = [list(map(self._at_its_level, variables)) for variables in by_block]
        self.variables = [variable for variables in by_block for variable in variables]
        # Effects and zeros precede a node's amount in the factorisation, but follow it in theta.
        in_order = [variable for variables in by_block for variable in reversed(variables)]
        self.cells = [variable for variable in in_order if variable.missing.any()]
        self._values = data.values | self._resolver.columns
        for name in layout.model.indicators:  # which filling the cells would hide
            self._values[indicator_key(name)] = evaluate(("missing", name), data.values)
        for variable in self.variables:
            self._values |= variable.columns
        self._values |= {cell.is_cell: cell.missing for cell in self.cells}
        self._check_domains(layout)
        self._check_size()
        self.compiler = Compiler(self.cells, self._filled(), len(data.frame))

    def is_by_cluster(self, variable: Variable) -> bool:
        """Whether a variable counts once a cluster."""
        if self._clusters is None:
            return False
        return variable.effect is not None or self._model.is_by_cluster(variable.block.node)

    def _at_its_level(self, variable: Variable) -> Variable:
        if self._clusters is None:
            return variable
        own_rows = np.arange(len(self.data.frame)) >= self._rows
        return variable.counting_only(own_rows == self.is_by_cluster(variable))

    def slot(self, expression: Expression) -> int:
        """The slot of an expression in the columns that nodes read."""
        return self.compiler.slot(self._resolver.resolve(expression))

    def _check_domains(self, layout: Layout) -> None:
        responses = {cell.name: cell.response for cell in self.cells}
        resolve = self._resolver.resolve
        for derived in layout.model.derived:
            formula = DesignColumn(derived.text, derived.text, (layout.derived[derived.column],))
            check_domain(formula, derived.name, responses, self._values, resolve)
        for block in layout.parameters.blocks:
            for column in {column for each in block.predictors for column in each.columns}:
                check_domain(column, block.node.name, responses, self._values, resolve)

    def _check_size(self) -> None:
        rows = len(self.data.frame)
        width = len({e for variable in self.variables for e in _expressions(variable)})
        if rows * width > MAX_CELLS:
            raise StemicError(
                f"{rows:,} rows × {width:,} design columns is past the limit of {MAX_CELLS:,} "
                "cells. Use fewer terms, or fit a sample and impute the rest from it."
            )

    def _filled(self) -> Values:
        """Put a possible value in each missing cell."""
        rng = np.random.default_rng(0)
        filled = dict(self._values)
        constraints = [self._resolver.resolve(v.limitation.log_constraint) for v in self.variables]
        pending = np.ones(len(self.data.frame), dtype=bool)
        for _ in range(_FILL_ATTEMPTS):
            for cell in self.cells:
                pool = self._possible_values(cell, rng)
                gaps = np.isnan(self._values[cell.name]) & pending
                filled[cell.name] = filled[cell.name].copy()
                filled[cell.name][gaps] = pool[rng.integers(len(pool), size=gaps.sum())]
                if cell.restriction is not None:
                    _move_inside_limits(cell, filled, pending)
                if self.is_by_cluster(cell):
                    self._copy_from_own_rows(cell, filled)
            pending &= ~np.isfinite(sum(evaluate(c, filled) for c in constraints if c != ZERO))
            if not pending.any():
                break
        return filled

    def _possible_values(self, cell: Variable, rng: np.random.Generator) -> np.ndarray:
        """Any one value serves an integral. A fit's first M-step needs them to be typical."""
        response = cell.response
        column = self._values[cell.name]
        if self._for_fitting:
            is_never_recorded = cell.effect is not None or cell.block.node.is_latent
            if is_never_recorded and response.level_values:
                return np.array(response.level_values)
            if is_never_recorded:
                return response.to_values(rng.standard_normal(len(column)))
            if len(recorded := column[~np.isnan(column)]):
                return recorded
        return response.to_values(np.zeros(1))

    def _copy_from_own_rows(self, cell: Variable, filled: Values) -> None:
        assert self.data.units.clusters is not None
        own_rows = self._rows + self.data.units.clusters.codes
        for name in filled.keys() & {cell.name, cell.unrestricted}:
            filled[name] = filled[name][own_rows]

    def _grouping(self) -> Grouping:
        assert self._clusters is not None
        mirrored = {name for v in self.variables for name in v.block.symmetric_effects}
        return Grouping(
            cluster=self._clusters.codes,
            by_cluster=list(map(self.is_by_cluster, self.variables)),
            effects=[c for c, cell in enumerate(self.cells) if cell.effect is not None],
            symmetric=[c for c, cell in enumerate(self.cells) if cell.name in mirrored],
        )

    def problem(self, target: Target | None = None) -> Problem:
        """With a `target`, each integral also gives its expectation."""
        nodes = [self._node(variable) for variable in self.variables]
        cells = [self._cell(cell) for cell in self.cells]
        measure = None
        if target is not None:
            name, level = target
            column = ("col", name)
            measure = self._resolver.resolve(column if level is None else ("is", column, level))
        structure = self._structure(measure)
        make: Callable[..., Problem] = functools.partial(
            plan_problem, for_fitting=self._for_fitting
        )
        if self._clusters is not None:
            make = functools.partial(ClusteredProblem, grouping=self._grouping())
        return make(
            program=program.assemble(
                nodes=nodes,
                code=self.compiler.code(),
                constants=self.compiler.constants(),
                cells=np.array(cells, dtype=program.CELL),
            ),
            structure=structure,
            families=[variable.response.family for variable in self.variables],
            operations=self.compiler.operations,
            table=self.compiler.table(),
            states=self._states(),
            weights=self.data.units.weights,
            constant=self._log_jacobian(),
        )

    def _node(self, variable: Variable) -> program.NodeLayout:
        family = variable.response.family
        further = variable.block.further if variable.effect is None else variable.predictors[1:]
        self.compiler.slot(variable.response.cell)  # for the check that it is no exact function
        for components in variable.block.components:  # for the check that they can be told apart
            for term in components.bracket.terms:
                self.slot(term.expression)
        return program.NodeLayout(
            predictors=[
                program.PredictorLayout(
                    slots=[self.slot(expression) for expression in predictor.expressions],
                    unit=predictor.unit,
                    location=predictor not in further,
                )
                for predictor in variable.predictors
            ],
            response=self.compiler.slot(_given_to_family(variable)),
            event=self.compiler.slot(variable.cause),
            jacobian=self.compiler.slot(_jacobian_of_cell(variable)),
            limits=self._limits(variable) if variable.limitation.rows.any() else None,
            normal=family.gaussian,
            analytic=family.kernel is not None,
            smooth=family.smooth,
        )

    def _limits(self, variable: Variable) -> program.LimitsLayout:
        limitation = variable.limitation
        is_exact = limitation.is_exact
        if variable.censored.any():
            # The engine clears this where it integrates in closed form, and a draw sets it again.
            cell = ("col", variable.unrestricted)
            is_exact = ("and", is_exact, ("eq", cell, cell))
        lower, upper = map(self.compiler.slot, limitation.interval)
        floor, ceiling = map(self.compiler.slot, limitation.bounds)
        return program.LimitsLayout(
            applies=self.slot(limitation.applies),
            constraint=self.slot(limitation.log_constraint),
            exact=self.compiler.slot(is_exact),
            lower=lower,
            upper=upper,
            floor=floor,
            ceiling=ceiling,
            support=variable.response.family.support,
            analytic_tail=variable.response.family.analytic_tail,
        )

    def _log_jacobian(self) -> np.ndarray:
        """Carry the densities of recorded values from the families' scales to the data's own."""
        total = np.zeros(len(self.data.frame))
        for variable in self.variables:
            response = variable.response
            if response.family.standardised:
                total -= np.where(variable.exact, evaluate(response.log_slope, self._values), 0.0)
            elif response.continuous:
                total -= variable.exact * math.log(variable.block.rescaling.scale)
        return total

    def _cell(self, variable: Variable) -> program.Cell:
        response = variable.response
        reported = self.compiler.slot(response.cell)
        is_restricted = variable.restriction is not None
        slot = self.compiler.slot(("col", variable.unrestricted)) if is_restricted else reported
        if response.family.support != "count":
            kind = program.FINITE if response.labels else program.REAL
            return program.Cell(
                kind=kind, slot=slot, reported=reported, levels=len(response.labels)
            )
        # Only a built-in law that every term reads monotonically is sure to have one mode.
        non_monotone = union(s.non_monotone for v in self.variables for s in self._shapes(v))
        may_rise_again = non_monotone & self.compiler.mask(response.column)
        has_one_mode = response.family.built_in and not may_rise_again
        return program.Cell(
            kind=program.COUNT,
            slot=slot,
            reported=reported,
            levels=_MOST_COUNT_TERMS,
            least=0 if has_one_mode else int(min(response.largest, _MOST_FORCED_TERMS)),
            centre=response.centre,
            scale=response.scale,
        )

    def _shapes(self, variable: Variable) -> list[Dependence]:
        return [self.compiler.shape(self._resolver.resolve(e)) for e in _expressions(variable)]

    def _structure(self, measure: Expression | None) -> Structure:
        compiler = self.compiler
        owners = [self.variables.index(cell) for cell in self.cells]
        second_derivatives = []
        non_monotone = []
        for index, variable in enumerate(self.variables):
            shapes = self._shapes(variable)
            partners = _partners(shapes)
            # Two monotone terms in one column, such as x and log(x), can add up to a hump.
            repeated = [
                cell
                for cell in partners
                if partners[cell] >> cell & 1 and sum(s.reads >> cell & 1 for s in shapes) > 1
            ]
            if measure is not None and index in (owners[c] for c in bits(compiler.mask(measure))):
                shapes.append(compiler.shape(measure))
                partners = _partners(shapes)
            second_derivatives.append(partners)
            non_monotone.append(mask_of(repeated) | union(shape.non_monotone for shape in shapes))
        designs = [self._resolver.resolve(e) for v in self.variables for e in _expressions(v)]
        return Structure(
            owner=owners,
            largest=[cell.response.largest for cell in self.cells],
            target=None if measure is None else compiler.slot(measure),
            slots=compiler.depends,
            second_derivatives=second_derivatives,
            non_monotone=non_monotone,
            log_concave=[variable.response.family.log_concave for variable in self.variables],
            rejecting=mask_of(k for k, variable in enumerate(self.variables) if variable.rejects),
            interacting=union(compiler.mask(e) for e in designs if len(inputs(e)) > 1),
        )

    def _states(self) -> RowStates:
        def by_row(flags: list[np.ndarray]) -> np.ndarray:
            return np.array(flags, dtype=bool).reshape(-1, len(self.data.frame)).T

        return RowStates(
            missing=by_row([cell.missing & ~cell.absent for cell in self.cells]),
            censored=by_row([cell.censored for cell in self.cells]),
            limited=by_row([variable.limitation.rows for variable in self.variables]),
            absent=by_row([variable.absent for variable in self.variables]),
        )


def _expressions(variable: Variable) -> list[Expression]:
    """The design columns of a variable's predictors. Those that share theirs count once."""
    return list(dict.fromkeys(e for each in variable.predictors for e in each.expressions))


def _partners(shapes: list[Dependence]) -> dict[int, int]:
    """For each cell, those with which it has a second derivative."""
    partners: dict[int, int] = defaultdict(int)
    for a, b in frozenset().union(*(shape.pairs for shape in shapes)):
        partners[a] |= 1 << b
    return dict(partners)


def _given_to_family(variable: Variable) -> Expression:
    response = variable.response
    if not response.continuous or response.family.standardised:
        return response.cell
    scale = variable.block.rescaling.scale
    return response.column if scale == 1 else ("standard", response.column, 0.0, scale)


def _jacobian_of_cell(variable: Variable) -> Expression:
    """The log of the derivative of what the family is given, by what the engine draws."""
    response = variable.response
    if not (variable.missing.any() and response.continuous):
        return ZERO
    total = log_slope_of_restriction(variable.restriction or ZERO)
    if not response.family.standardised:
        rescaled = ("sub", response.log_slope, constant(math.log(variable.block.rescaling.scale)))
        total = rescaled if total == ZERO else ("add", total, rescaled)
    return total if total == ZERO else variable.as_cell(total)


def _move_inside_limits(cell: Variable, filled: Values, rows: np.ndarray) -> None:
    assert cell.restriction is not None
    start = evaluate(cell.response.cell, filled) if cell.response.continuous else 0 * rows
    filled[cell.unrestricted] = np.where(rows, start, filled.get(cell.unrestricted, 0.0))
    inside = cell.response.to_values(evaluate(cell.restriction, filled))
    filled[cell.name] = np.where(cell.missing & rows, inside, filled[cell.name])
