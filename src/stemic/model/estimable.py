"""Refuse a node whose coefficients the rows cannot determine."""

import numpy as np

from stemic.core.errors import StemicError, counted, quoted
from stemic.core.linear_algebra import dependencies
from stemic.core.workers import one_blas_thread
from stemic.engine.integrator import Problem
from stemic.formula.expressions import is_logical
from stemic.model.assembly import Assembler
from stemic.model.estimable_effects import check_effects
from stemic.model.predictors import LinearPredictor
from stemic.model.variables import Variable

_TOLERANCE = 1e-6  # of a column's length: a smaller residual leaves no digits for its coefficient
_ENOUGH_ROWS = 1000  # in which independent columns all but surely show it
_SPARE_ROWS = 10  # beyond the columns, so that a dependence among complete rows is no accident


@one_blas_thread()  # on a busy machine, threads make a small QR many times slower
def check_estimable(assembler: Assembler, problem: Problem) -> None:
    """Check the rows in which each node counts, and again those in which it is fully observed."""
    data = assembler.data
    frequencies = data.units.frequencies * (data.units.weights > 0)
    for index, variable in enumerate(assembler.variables):
        block = variable.block
        node = block.node
        informative = problem.rows_informing(index) & (frequencies > 0)
        if block.components and block.main[0] in variable.predictors:
            assert data.units.clusters is not None
            terms = [term for each in block.components for term in each.bracket.terms]
            design = problem.table[:, [assembler.slot(term.expression) for term in terms]]
            check_effects(block, design, frequencies * informative, data.units.clusters)
        unit = "cluster" if assembler.is_by_cluster(variable) else "row"
        _check_enough_rows(variable, frequencies @ informative, unit)
        complete = informative & variable.exact
        for name in data.missing.keys() & set(node.reads):
            complete &= ~data.missing[name]
        rows = (informative, complete)
        for predictor in variable.predictors:
            if predictor not in block.main[1:]:  # which have the columns of the first
                _check_predictor(assembler, problem.table, variable, predictor, rows)


def _check_enough_rows(variable: Variable, subjects: float, unit: str) -> None:
    block = variable.block
    needed = sum(int(block.free[predictor.span].sum()) for predictor in variable.predictors)
    if subjects < needed + (not variable.response.family.parameters):
        raise StemicError(
            f"The node for {block.node.name!r} has {counted(needed, 'parameter')} and only "
            f"{counted(subjects, unit)} to estimate them from. Remove some of "
            f"{quoted(block.node.reads)}."
        )


def _check_predictor(
    assembler: Assembler,
    table: np.ndarray,
    variable: Variable,
    predictor: LinearPredictor,
    rows: tuple[np.ndarray, np.ndarray],
) -> None:
    block = variable.block
    name = block.node.name
    is_main = predictor is block.main[0]
    if not is_main and len(predictor.columns) == 1:  # a constant has nothing to check
        return
    informative, complete = map(np.flatnonzero, rows)
    free = block.free[predictor.span].copy()
    free[0] |= is_main and not block.response.parameterisation.has_intercept
    used = np.flatnonzero(free).tolist()
    slots = [assembler.slot(expression) for expression in predictor.expressions]
    terms = [None, *(column.name for column in predictor.columns[1:])]
    _check(
        name, table, informative, [slots[j] for j in used], [terms[j] for j in used], lenient=False
    )
    if len(complete) <= len(predictor.columns) + _SPARE_ROWS:
        return
    # Filling missing cells at random hides a dependence among incomplete columns. A level may
    # fairly be absent from the complete rows, so only numbers are checked.
    numeric = [j for j in used if not any(map(is_logical, predictor.columns[j].factors))]
    slots = [slots[j] for j in numeric]
    terms = [terms[j] for j in numeric]
    if is_main and variable.response.continuous:
        slots.append(assembler.compiler.slot(variable.response.cell))
        terms.append(name)
    _check(name, table, complete, slots, terms, lenient=True)


def _check(
    node: str,
    table: np.ndarray,
    rows: np.ndarray,
    slots: list[int],
    terms: list[str | None],
    *,
    lenient: bool,
) -> None:
    enough = _ENOUGH_ROWS + len(slots)
    if not slots:
        return
    if len(rows) > 2 * enough and not _dependence(
        table[rows[:enough]][:, slots], skip_constants=False
    ):
        return
    found = _dependence(table[rows][:, slots], lenient)
    involved = [terms[j] for j in found if terms[j] is not None]
    is_response = lenient and involved[-1:] == [node] and found[-1] == len(slots) - 1
    if is_response and involved[1:]:
        raise StemicError(
            f"Column {node!r} is an exact function of {quoted(involved[:-1])}, so it has no "
            "density. Declare it with st.Derived, or drop one of them."
        )
    if len(involved) == 1:
        raise StemicError(
            f"In the node for {node!r}, {quoted(involved)} is constant over the rows that inform "
            "the node. Remove the term, or merge its level with another."
        )
    if involved:
        raise StemicError(
            f"In the node for {node!r}, {quoted(involved)} are collinear. Remove one of them."
        )


def _dependence(x: np.ndarray, skip_constants: bool) -> list[int]:
    """Return the first column that earlier ones span, after those that it needs."""
    is_kept = (np.ptp(x, axis=0) > 0) | (not skip_constants)
    is_kept[0] = True
    kept = np.flatnonzero(is_kept)
    gram = x[:, kept].T @ x[:, kept]
    found = dependencies(gram, _TOLERANCE**2 * gram.diagonal())
    return kept[[*found[min(found)], min(found)]].tolist() if found else []
