"""Which cells each part of a program depends on, and how.

Sets of cells and of nodes are the bits of Python integers. Cells and nodes are numbered in the
order of the factorisation.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache, reduce
from operator import or_

import numpy as np

from stemic.engine.program import REAL, NodeCode, Predictor, Program


@dataclass(frozen=True, kw_only=True)
class Structure:
    """What the planner cannot read off a program's arrays."""

    owner: list[int]  # [cell]: its node
    largest: list[float]  # [cell]: the largest value observed of a count
    slots: list[int]  # [slot]: the cells it depends on
    # [node][cell]: the cells with which, in any of its predictors, it has a second derivative
    second_derivatives: list[dict[int, int]]
    non_monotone: list[int]  # [node]: the cells in which its terms may not be monotone and smooth
    log_concave: list[bool]  # [node]: in its location predictors
    interacting: int  # the cells that share a design column with another column
    rejecting: int = 0  # the nodes by whose probability a draw may be accepted or rejected
    target: int | None = None  # a slot whose expectation is wanted


@dataclass(frozen=True, kw_only=True)
class Reading:
    """The cells that one predictor reads."""

    predictor: Predictor
    columns: dict[int, int]  # [parameter]: the cells in its design column, if it has any
    cells: int


def readings(program: Program, structure: Structure) -> list[list[Reading]]:
    """For each node, what each of its `regressed` predictors reads."""
    reads = [structure.slots[slot] for slot in program.slots.tolist()]
    predictors = [Predictor(*fields) for fields in program.predictors.tolist()]

    def reading(predictor: Predictor) -> Reading:
        columns = {p: reads[p] for p in range(predictor.first, predictor.end) if reads[p]}
        return Reading(predictor=predictor, columns=columns, cells=union(columns.values()))

    return [
        [reading(predictors[node.first_predictor + j]) for j in range(node.regressed)]
        for node in map(NodeCode._make, program.nodes.tolist())
    ]


def read_by_limits(program: Program, structure: Structure) -> list[int]:
    """For each node, the cells of other nodes on which its gate or its limits depend."""
    own = {node: 1 << cell for cell, node in enumerate(structure.owner)}
    slots = program.nodes[["applies", "lower", "upper", "constraint"]].tolist()
    return [
        union(structure.slots[slot] for slot in read) & ~own.get(node, 0)
        for node, read in enumerate(slots)
    ]


@lru_cache(maxsize=65536)
def bits(mask: int) -> tuple[int, ...]:
    """The members of a set, in rising order."""
    found = []
    while mask:
        found.append((mask & -mask).bit_length() - 1)
        mask &= mask - 1
    return tuple(found)


def mask_of(members: Iterable[int]) -> int:
    return sum(1 << member for member in set(members))


def union(masks: Iterable[int]) -> int:
    return reduce(or_, masks, 0)


def steep_coefficients(program: Program, structure: Structure) -> list[int]:
    """The coefficients of continuous cells in location predictors that have no scale."""
    continuous = mask_of(np.flatnonzero(program.cells["kind"] == REAL).tolist())
    return [
        parameter
        for normal, node in zip(program.nodes["normal"], readings(program, structure), strict=True)
        if not normal
        for reading in node
        if reading.predictor.location and reading.predictor.unit == 1
        for parameter, cells in reading.columns.items()
        if cells & continuous
    ]
