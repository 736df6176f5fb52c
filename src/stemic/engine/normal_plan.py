"""Find the linear-Gaussian part of a program, and list its rows by pattern.

A node belongs to it if least squares fits the node, it counts in every row, it reads missing cells
only as they are, and all other nodes that touch those cells belong too. The part's likelihood is
then a factor of the whole.
"""

import dataclasses

import numpy as np

from stemic.engine.kernels.condensed import Runs
from stemic.engine.kernels.joint_normal import Part
from stemic.engine.patterns import RowStates, distinct_rows
from stemic.engine.program import NodeCode, Program
from stemic.engine.structure import Structure, read_by_limits, union

# The part's moments have room for every pair of cells with every pair of columns. That is 4 times
# the size of the information for a joint normal model, and far more if nodes have few terms.
# Those are better left to the general path, unless they are small anyway.
_MOST_MOMENTS_PER_ENTRY = 12
_FEW_MOMENTS = 40_000_000  # which take about half a second and 0.4 GB
_MOST_PRODUCTS = 10**8  # rows that are not fitted need no moments, but only room for a chain
_LONGEST_RUN = 2**16  # so that the rows of one pattern can be shared among threads


def linear_gaussian_nodes(
    program: Program, structure: Structure, states: RowStates, for_fitting: bool
) -> list[int]:
    """Return the part's nodes, or none if there is nothing to gain by taking them apart."""
    if structure.target is not None:
        return []
    nodes = list(map(NodeCode._make, program.nodes.tolist()))
    own_slots = set(program.cells["slot"].tolist())
    touched = read_by_limits(program, structure)
    for cell, owner in enumerate(structure.owner):
        touched[owner] |= 1 << cell
    chosen = set()
    for index, node in enumerate(nodes):
        changing = {slot for slot in _slots_of(node, program) if structure.slots[slot]}
        touched[index] |= union(structure.slots[slot] for slot in changing)
        least_squares = node.normal and node.regressed == 1 and not node.limited
        if least_squares and changing <= own_slots and not states.absent[:, index].any():
            chosen.add(index)
    while True:
        foreign = union(cells for index, cells in enumerate(touched) if index not in chosen)
        if not (spoilt := {index for index in chosen if touched[index] & foreign}):
            break
        chosen -= spoilt

    cells = union(touched[index] for index in chosen).bit_count()
    if not cells and len(chosen) < len(nodes):
        return []
    columns = len({slot for index in chosen for slot in _slots_of(nodes[index], program)})
    if not for_fitting:
        return sorted(chosen) if len(chosen) * columns**2 <= _MOST_PRODUCTS else []
    moments = max(cells**2, len(chosen)) * columns**2
    affordable = max(_MOST_MOMENTS_PER_ENTRY * len(program.slots) ** 2, _FEW_MOMENTS)
    return sorted(chosen) if moments <= affordable else []


def _slots_of(node: NodeCode, program: Program) -> list[int]:
    return [*program.slots[node.first : node.end].tolist(), node.response]


def without(states: RowStates, part: Part, nodes: list[int]) -> RowStates:
    """The states of rows in which a part's nodes do not count, and its cells are not missing."""
    missing = states.missing.copy(order="K")
    missing[:, part.cells] = False
    absent = states.absent.copy(order="K")
    absent[:, nodes] = True
    return dataclasses.replace(states, missing=missing, absent=absent)


def plan_part(
    program: Program, structure: Structure, states: RowStates, nodes: list[int]
) -> tuple[Part, np.ndarray]:
    """Lay out the part that these nodes make up. Return it with each row's pattern."""
    records = list(map(NodeCode._make, program.nodes[nodes].tolist()))
    cells = [cell for cell, owner in enumerate(structure.owner) if owner in nodes]
    used = [slot for node in records for slot in _slots_of(node, program)]
    slots = list(dict.fromkeys([*program.cells["slot"][cells].tolist(), *used]))
    place = np.zeros(len(structure.slots), dtype=np.uint32)
    place[slots] = np.arange(len(slots))
    column_of = place[program.slots]
    for node in records:
        column_of[node.end - 1] = place[node.response]

    missing, pattern = distinct_rows(states.missing[:, cells])
    columns_of = [np.unique(column_of[node.first : node.end]) for node in records]
    touched = [columns[columns < len(cells)] for columns in columns_of]
    owners = [nodes.index(structure.owner[cell]) for cell in cells]
    unread = _unread_nodes(missing, touched, owners)
    holes, leads = _list_holes(missing, unread, touched, owners)
    part = Part(
        nodes=program.nodes[nodes],
        cells=np.array(cells, dtype=np.uint32),
        slots=np.array(slots, dtype=np.uint32),
        column_of=column_of,
        holes=holes.astype(np.uint32),
        leads=leads,
        first_hole=_starts(missing.sum(axis=1)),
        unread=np.nonzero(unread)[1].astype(np.uint32),
        first_unread=_starts(unread.sum(axis=1)),
    )
    return part, pattern


def _unread_nodes(missing: np.ndarray, touched: list[np.ndarray], owners: list[int]) -> np.ndarray:
    """[pattern, node]: its cell is missing, and so are those of all its readers, and so on."""
    touches = np.zeros((len(owners), len(touched)), dtype=bool)  # [cell, node]
    for node, cells in enumerate(touched):
        touches[cells, node] = True
    unread = np.zeros((len(missing), len(touched)), dtype=bool)
    for cell, owner in reversed(list(enumerate(owners))):  # a cell's readers come after it
        touches[cell, owner] = False
        unread[:, owner] = missing[:, cell] & unread[:, touches[cell]].all(axis=1)
    return unread


def _list_holes(
    missing: np.ndarray, unread: np.ndarray, touched: list[np.ndarray], owners: list[int]
) -> tuple[np.ndarray, np.ndarray]:
    """List each pattern's holes by group, and flag the first of each group.

    The groups are those of the general path, so a seed draws the same values on both. The last
    holes are drawn first, so the unread ones lead, against the order of the factorisation.
    """
    count = len(owners)
    is_unread = unread[:, owners]
    is_read = missing & ~is_unread
    numbers = np.arange(count, dtype=np.int16)
    group = np.where(is_read, numbers, count)  # the least cell that each is known to be joined to
    before = group - 1
    while (group != before).any():
        before = group.copy()
        for node, cells in reversed(list(enumerate(touched))):
            joined = is_read[:, cells] & ~unread[:, [node]]
            least = group[:, cells].min(axis=1, keepdims=True, initial=count)
            group[:, cells] = np.where(joined, least, group[:, cells])
    patterns, holes = np.nonzero(missing)
    leads = (is_unread | (group == numbers))[missing]
    order = np.lexsort((np.where(is_unread, -1 - numbers, group)[missing], patterns))
    return holes[order], leads[order]


def plan_runs(pattern: np.ndarray, columns: int) -> Runs:
    """Sort rows by pattern. A run is condensed to at most as many rows as there are columns."""
    counts = np.bincount(pattern)
    narrow = pattern.astype(np.min_scalar_type(len(counts)))  # which NumPy sorts in linear time
    order = np.argsort(narrow, kind="stable")
    first = np.union1d(_starts(counts), np.arange(0, len(pattern), _LONGEST_RUN))
    return Runs(
        order=order,
        first=first,
        pattern=pattern[order[first[:-1]]],
        first_condensed=_starts(np.minimum(np.diff(first), columns)),
    )


def _starts(lengths: np.ndarray) -> np.ndarray:
    """Where each of some lists starts, when they are put end to end, and where the last ends."""
    return np.concatenate([[0], np.cumsum(lengths)])
