"""Decide, for each pattern of missing cells, how to integrate and how to draw.

Sets of cells and of nodes are the bits of Python integers. Cells and nodes are numbered in the
order of the factorisation.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache, reduce
from operator import or_

import numpy as np

from stemic.engine.program import (
    COUNT,
    FINITE,
    FIRST_LATTICE,
    GROUP,
    MAX_COMPONENTS,
    PATTERN,
    REPLICATES,
    Plan,
    Program,
)
from stemic.engine.quadrature_rules import HERMITE_ORDERS, LATTICE_SIZES

_MOST_POINTS = 2**17  # in one integral
_LARGEST_LISTED_COUNT = 100


@dataclass(frozen=True)
class Structure:
    """Which cells each part of a program depends on, and how."""

    owner: list[int]  # [cell]: its node
    largest: list[float]  # [cell]: the largest value observed of a count
    columns: list[list[int]]  # [node][design column]: the cells it reads
    curved: list[dict[int, int]]  # [node][cell]: the cells with which it has a second derivative
    folded: list[int]  # [node]: the cells in which its terms may not be monotone and smooth
    log_concave: list[bool]  # [node]
    slots: list[int]  # [slot]: the cells it depends on
    interacting: int  # the cells that share a design column with another column
    ignored: int = 0  # nodes to leave out of every row
    target: tuple[int, int] = (-1, 0)  # a cell, and a slot of it whose expectation is wanted


@lru_cache(maxsize=65536)
def bits(mask: int) -> tuple[int, ...]:
    found = []
    while mask:
        found.append((mask & -mask).bit_length() - 1)
        mask &= mask - 1
    return tuple(found)


def mask_of(members: Iterable[int]) -> int:
    return sum(1 << member for member in set(members))


class Planner:
    """Builds a Plan, sharing groups between patterns."""

    def __init__(self, program: Program, structure: Structure) -> None:
        self.program, self.structure = program, structure
        nodes, cells = program.nodes, range(len(program.cells))
        self.gaussian = mask_of(np.flatnonzero(nodes["gaussian"]).tolist())
        self.etas, self.kinds = nodes["etas"].tolist(), program.cells["kind"].tolist()
        self.reads = [reduce(or_, columns, 0) for columns in structure.columns]
        self.readers = [mask_of(k for k, r in enumerate(self.reads) if r >> c & 1) for c in cells]
        self.touched = [self.readers[c] | 1 << structure.owner[c] for c in cells]
        targets = [structure.slots[target] for target in program.code["target"].tolist()]
        self.code = [mask_of(i for i, m in enumerate(targets) if m >> c & 1) for c in cells]
        used = [
            [node["response"], *program.slots[node["design"] : node["design"] + node["width"]]]
            for node in nodes[nodes["gaussian"] > 0]
        ]
        self.gram_slots = np.unique(np.concatenate([[0], *used])).astype(np.uint32)
        gram = [structure.slots[slot] for slot in self.gram_slots.tolist()]
        self.gram = [mask_of(i for i, m in enumerate(gram) if m >> c & 1) for c in cells]
        self.items: list[int] = []
        self.groups: list[dict[str, int]] = []
        self.points = 1  # the room that the largest integral needs
        self._known: dict[tuple[int, int, bool], int] = {}
        self._changing: dict[tuple[int, int], list[int]] = {}

    def plan(self, patterns: list[int]) -> Plan:
        count = len(self.program.nodes)
        unread, moving, records = np.zeros((len(patterns), count), dtype=bool), 0, []
        for p, missing in enumerate(patterns):
            dropped, live = self.structure.ignored, missing
            for c in reversed(bits(missing)):
                if not self.readers[c] & ~dropped and c != self.structure.target[0]:
                    dropped, live = dropped | 1 << self.structure.owner[c], live & ~(1 << c)
                    unread[p, self.structure.owner[c]] = True
            settled, groups, moves = (1 << count) - 1 & ~dropped, [], []
            for cells, nodes in self._components(live, dropped):
                groups.append(self._group(cells, nodes))
                moves += self._moves(cells, nodes)
                settled, moving = settled & ~nodes, moving | nodes
            sparse = any(self._is_sparse(self.groups[g]) for g in groups)
            groups += [self._group(0, settled)] if settled else []
            ancestral = [
                self._group(1 << c, 1 << self.structure.owner[c]) for c in bits(missing & ~live)
            ]
            changed = bits(reduce(or_, (self.gram[c] for c in bits(live)), 0))
            starts = [self._append(part) for part in (groups, moves, ancestral, changed)]
            records.append((*starts, len(self.items), 3 * sparse))
        place = np.zeros(len(self.structure.slots), dtype=np.uint32)
        place[self.gram_slots] = np.arange(len(self.gram_slots))
        names = GROUP.names or ()
        return Plan(
            np.array(records, dtype=PATTERN),
            np.array([tuple(map(group.__getitem__, names)) for group in self.groups], dtype=GROUP),
            np.array(self.items, dtype=np.uint32),
            unread,
            np.array([bool(moving >> k & 1) for k in range(count)]),
            self.gram_slots,
            place,
        )

    @staticmethod
    def _is_sparse(group: dict[str, int]) -> bool:
        return group["curved"] + group["seen"] > 1 or bool(group["guarded"])

    def _append(self, items: Iterable[int]) -> int:
        start = len(self.items)
        self.items.extend(items)
        return start

    def _components(self, cells: int, dropped: int) -> list[tuple[int, int]]:
        """Split cells into sets that share no node, and so are independent given the data."""
        components: list[tuple[int, int]] = []
        for c in bits(cells):
            members, nodes, apart = 1 << c, self.touched[c] & ~dropped, []
            for other in components:
                if other[1] & nodes:
                    members, nodes = members | other[0], nodes | other[1]
                else:
                    apart.append(other)
            components = [*apart, (members, nodes)]
        return components

    def _linear(self, cells: int, nodes: int) -> int:
        """The Gaussian cells that every node reads linearly while all of `cells` vary."""
        curved = [self.structure.curved[k] for k in bits(nodes) if self.structure.curved[k]]
        return mask_of(
            c
            for c in bits(cells)
            if self.gaussian >> self.structure.owner[c] & 1
            and not any(partners.get(c, 0) & cells for partners in curved)
        )

    def _moves(self, cells: int, nodes: int) -> list[int]:
        gaussian = mask_of(c for c in bits(cells) if self.gaussian >> self.structure.owner[c] & 1)
        block = self._linear(gaussian, nodes)
        parts = ([block] if block else []) + [1 << c for c in bits(cells & ~block)]
        return [
            self._group(
                part, nodes & reduce(or_, (self.touched[c] for c in bits(part))), part != block
            )
            for part in parts
        ]

    def _size(self, c: int) -> int:
        if self.kinds[c] == FINITE:
            return int(self.program.cells["levels"][c])
        return int(self.structure.largest[c]) + 10

    def _listed(self, cells: int, nodes: int, moving: bool) -> list[int]:
        """Choose the discrete cells to sum over: all of them if that is affordable."""
        discrete = [
            c
            for c in bits(cells)
            if self.kinds[c] == FINITE
            or (
                self.kinds[c] == COUNT
                and not moving
                and self.structure.largest[c] <= _LARGEST_LISTED_COUNT
            )
        ]
        if not discrete:
            return []
        discrete.sort(key=self._size)
        rest = cells & ~mask_of(discrete)
        curved, linear = self._split(rest, nodes)
        dimensions = len(curved) + self._seen(linear, nodes)
        if math.prod(map(self._size, discrete)) > (4096, 512, 64)[min(dimensions, 2)]:
            while math.prod(map(self._size, discrete)) > 8:
                discrete.pop()
        return discrete[::-1]  # counts turn fastest, so that their tails are cut early

    def _split(self, cells: int, nodes: int) -> tuple[list[int], int]:
        linear = self._linear(cells, nodes)
        return [c for c in bits(cells & ~linear) if self.kinds[c] != FINITE], linear

    def _seen(self, linear: int, nodes: int) -> int:
        rough = sum(self.etas[k] for k in bits(nodes & ~self.gaussian) if self.reads[k] & linear)
        return min(rough, linear.bit_count())

    def _group(self, cells: int, nodes: int, moving: bool = False) -> int:
        if (cells, nodes, moving) not in self._known:
            self._known[cells, nodes, moving] = len(self.groups)
            self.groups.append(self._build(cells, nodes, moving))
        return self._known[cells, nodes, moving]

    def _build(self, cells: int, nodes: int, moving: bool) -> dict[str, int]:
        listed = self._listed(cells, nodes, moving)
        rest = cells & ~mask_of(listed)
        curved, linear = self._split(rest, nodes)
        sampled = [c for c in bits(rest) if self.kinds[c] == FINITE]
        ordered = bits(nodes & self.gaussian) + bits(nodes & ~self.gaussian)
        folds = self._folds(rest, ordered) if curved else 0
        curved.sort(key=lambda c: not folds >> c & 1)
        group = {
            "cells": self._append([*listed, *sampled, *curved, *bits(linear)]),
            "listed": len(listed),
            "sampled": len(sampled),
            "curved": len(curved),
            "linear": linear.bit_count(),
            "seen": self._seen(linear, nodes),
            "folded": sum(folds >> c & 1 for c in curved),
            "nodes": self._append(ordered),
            "size": len(ordered),
            "gaussians": (nodes & self.gaussian).bit_count(),
        }
        group["steady"] = int(not linear & self.structure.interacting)
        concave = all(self.structure.log_concave[k] for k in ordered)
        counts = any(self.kinds[c] == COUNT for c in curved)
        group["guarded"] = int(bool(group["folded"] or sampled or counts or not concave))
        starts = [self._append(self._columns(k, cells & self.reads[k])) for k in ordered]
        group["varying"] = self._append([*starts, len(self.items)])
        group["code"] = self._append(bits(reduce(or_, (self.code[c] for c in bits(cells)), 0)))
        group["code_end"] = len(self.items)
        return group | self._levels(group, listed)

    def _folds(self, cells: int, nodes: tuple[int, ...]) -> int:
        folds = 0
        for k in nodes:
            folds |= self.structure.folded[k]
            folds |= mask_of(
                c
                for c, partners in self.structure.curved[k].items()
                if partners & cells & ~(1 << c)
            )
        return folds

    def _columns(self, node: int, cells: int) -> list[int]:
        if (node, cells) not in self._changing:
            columns = self.structure.columns[node]
            self._changing[node, cells] = [j for j, reads in enumerate(columns) if reads & cells]
        return self._changing[node, cells]

    def _levels(self, group: dict[str, int], listed: list[int]) -> dict[str, int]:
        """The range of rules that a group may use, and the rule for its draws."""
        q = group["curved"] + group["seen"]
        # A count's sum may run well past its observed range.
        slack = 8 if any(self.kinds[c] == COUNT for c in listed) else 1
        combinations = math.prod(map(self._size, listed))
        if q + group["sampled"] == 0:
            self.points = max(self.points, slack * combinations + 4096 * (slack > 1))
            return {"first_level": 0, "last_hermite": 0, "last_level": 0, "draw_level": 0}
        components = min(2 + 2 * group["folded"], MAX_COMPONENTS)
        share = _MOST_POINTS // math.isqrt(combinations)
        last = max(sum(components * REPLICATES * n <= share for n in LATTICE_SIZES) - 1, 1)
        hermite = [int(n) ** q for n in HERMITE_ORDERS[2:] if int(n) ** q <= 1000]
        use_hermite = 0 < q <= 3 and not group["curved"] and not group["guarded"]
        largest = max([components * REPLICATES * LATTICE_SIZES[last], *(3 * n for n in hermite)])
        self.points = max(self.points, largest * combinations + 256 * slack * combinations)
        first = min(q + group["sampled"] - 1, 3, last)
        return {
            "first_level": 0 if use_hermite else FIRST_LATTICE + min(first, 2),
            "last_hermite": len(hermite) - 1 if use_hermite else 0,
            "last_level": FIRST_LATTICE + last,
            "draw_level": FIRST_LATTICE + min(first + (not use_hermite), last),
        }
