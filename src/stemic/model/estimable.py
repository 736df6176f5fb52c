"""Refuse a node whose coefficients the rows cannot determine."""

from typing import Any

import numpy as np
import scipy

from stemic.core.errors import StemicError, counted, quoted
from stemic.core.workers import one_blas_thread
from stemic.formula.expressions import is_logical
from stemic.model.parameter_map import Block

_TOLERANCE = 1e-6
_ENOUGH_ROWS = 1000


@one_blas_thread()  # on a busy machine, threads make a small QR many times slower
def check_estimable(
    block: Block,
    table: np.ndarray,
    *,
    slots: list[int],
    response: int,
    weights: np.ndarray,
    counted_rows: np.ndarray,
    complete_rows: np.ndarray,
) -> None:
    """Check the rows in which the node counts, and again those in which it is fully observed."""
    name, width = block.node.name, len(block.columns)
    used = [j for j in range(width) if block.free[j] or (j == 0 and block.ordinal)]
    subjects, needed = weights[counted_rows].sum(), int(block.free.sum())
    if subjects < needed + (not block.family.parameters):
        raise StemicError(
            f"The node for {name!r} has {counted(needed, 'parameter')} and only "
            f"{counted(subjects, 'row')} to estimate them from. Remove some of "
            f"{quoted(block.node.formula.columns)}."
        )
    terms = [block.columns[j].name if j else None for j in used]
    _check(name, table, counted_rows, [slots[j] for j in used], terms, False)
    if len(complete_rows) > width + 10:
        # Filling missing cells at random hides a dependence among incomplete columns. A level may
        # fairly be absent from the complete rows, so only numbers are checked.
        numeric = [j for j in used if not any(map(is_logical, block.columns[j].factors))]
        terms, chosen = (
            [block.columns[j].name if j else None for j in numeric],
            [slots[j] for j in numeric],
        )
        if block.response.continuous:
            terms, chosen = [*terms, name], [*chosen, response]
        _check(name, table, complete_rows, chosen, terms, True)


def _check(
    node: str,
    table: np.ndarray,
    rows: np.ndarray,
    slots: list[int],
    terms: list[str | None],
    lenient: bool,
) -> None:
    enough = _ENOUGH_ROWS + len(slots)
    if not slots or (
        len(rows) > 2 * enough and not _dependence(table[rows[:enough]][:, slots], False)
    ):
        return
    found = _dependence(table[rows][:, slots], lenient)
    involved = [terms[j] for j in found if terms[j] is not None]
    if (
        lenient
        and found
        and terms[found[-1]] == node
        and found[-1] == len(slots) - 1
        and involved[1:]
    ):
        raise StemicError(
            f"Column {node!r} is an exact function of {quoted(involved[:-1])}, so it has no "
            "density. Write it as a term of those columns, such as I(a + b), or drop one of them."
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
    kept = np.flatnonzero(
        (np.ptp(x, axis=0) > 0) | (np.arange(x.shape[1]) == 0) | (not skip_constants)
    )
    x = x[:, kept] / np.maximum(np.linalg.norm(x[:, kept], axis=0), 1e-300)
    r: Any = np.linalg.qr(np.pad(x, ((0, max(len(kept) - len(x), 0)), (0, 0))), mode="r")
    weak = np.flatnonzero(np.abs(np.diag(r)) < _TOLERANCE)
    if not len(weak):
        return []
    j = int(weak[0])
    loadings = scipy.linalg.solve_triangular(r[:j, :j], r[:j, j]) if j else np.empty(0)
    return kept[[*np.flatnonzero(np.abs(loadings) > 1e-4), j]].tolist()
