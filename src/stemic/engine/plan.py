"""Decide, for each pattern of missing cells, how to integrate and how to draw.

Sets of cells and of nodes are bit masks, as in `structure`. A node is another thing in the rows
where it is limited: it is not Gaussian, and it reads the cells of its gate and limits. So each node
has a second number here, after all the first ones, and a pattern drops one of the two.
"""

import math
from collections import defaultdict
from collections.abc import Iterable

import numpy as np

from stemic.engine.patterns import RowPattern
from stemic.engine.program import (
    COUNT,
    FINITE,
    GROUP,
    PATTERN,
    ZERO_SLOT,
    Group,
    Pattern,
    Plan,
    Program,
)
from stemic.engine.quadrature_rules import choose_levels
from stemic.engine.structure import (
    Reading,
    Structure,
    bits,
    mask_of,
    read_by_limits,
    readings,
    union,
)

_LARGEST_ENUMERATED_COUNT = 100  # past this, a count is smooth enough to treat as continuous
COUNT_TAIL = 10  # how far a count's sum typically runs past the largest value observed
# The combinations that are affordable beside 0, 1, or more dimensions of quadrature.
_MOST_COMBINATIONS = (4096, 512, 64)
_COMBINATIONS_BESIDE_SAMPLING = 8  # each then needs a lattice of its own
_SWEEPS_AFTER_DRAW = 3  # enough to move a draw off the few points of a sparse rule


class Planner:
    """Builds a Plan, sharing groups between patterns."""

    def __init__(self, program: Program, structure: Structure) -> None:
        self.program = program
        self.structure = structure
        self.points = 1  # the room that the largest integral needs
        cells = range(len(program.cells))
        self._kinds = program.cells["kind"].tolist()
        self._normal = mask_of(np.flatnonzero(program.nodes["normal"]).tolist())
        constant_sigma = (program.nodes["normal"] > 0) & (program.nodes["regressed"] == 1)
        self._constant_sigma = mask_of(np.flatnonzero(constant_sigma).tolist())
        self._least_squares = constant_sigma & (program.nodes["limited"] == 0)
        self._count = len(program.nodes)
        self._target = 0 if structure.target is None else structure.slots[structure.target]
        self._gram_slots = self._least_squares_slots()

        # [node]: the cells that it reads, and those that it reads in its scale or shape.
        each_reads = readings(program, structure)
        self._readings = each_reads * 2
        self._reads = [union(each.cells for each in node) for node in self._readings]
        self._parameters = [list(map(_parameters_by_cell, node)) for node in each_reads] * 2
        self._shape_reads = [
            union(each.cells for each in node if not each.predictor.location)
            for node in self._readings
        ]

        self._second_derivatives = list(structure.second_derivatives)
        self._non_monotone = list(structure.non_monotone)
        for node, gating in enumerate(read_by_limits(program, structure)):
            self._reads[self._count + node] |= gating
            self._non_monotone.append(structure.non_monotone[node] | gating)
            partners = structure.second_derivatives[node]
            self._second_derivatives.append(
                partners | {cell: partners.get(cell, 0) | gating for cell in bits(gating)}
            )

        # [cell]: the nodes, instructions and Gram columns that depend on it.
        targets = [structure.slots[slot] for slot in program.code["target"].tolist()]
        gram = [structure.slots[slot] for slot in self._gram_slots.tolist()]
        self._readers = [_containing(self._reads, cell) for cell in cells]
        self._touched = [self._readers[cell] | self._owners(cell) for cell in cells]
        self._code = [_containing(targets, cell) for cell in cells]
        self._gram = [_containing(gram, cell) for cell in cells]

        self._items: list[int] = []
        self._groups: list[Group] = []
        self._known_groups: dict[tuple[int, int, bool], int] = {}
        self._known_columns: dict[tuple[int, int], int] = {}
        self._imputed = 0

    def plan(self, patterns: list[RowPattern]) -> Plan:
        count = self._count
        unread = np.zeros((len(patterns), count), dtype=bool)
        records = []
        for position, pattern in enumerate(patterns):
            unread_cells, dropped = self._unread(pattern)
            unread[position, list(bits(dropped & dropped >> count))] = True
            records.append(self._pattern(pattern, unread_cells, dropped))
        imputed = self._imputed | self._imputed >> count
        gram_place = np.zeros(len(self.structure.slots), dtype=np.uint32)
        gram_place[self._gram_slots] = np.arange(len(self._gram_slots))
        return Plan(
            patterns=np.array(records, dtype=PATTERN),
            groups=np.array(self._groups, dtype=GROUP),
            items=np.array(self._items, dtype=np.uint32),
            unread=unread,
            imputed=np.array([bool(imputed >> node & 1) for node in range(count)]),
            least_squares=self._least_squares,
            gram_slots=self._gram_slots,
            gram_place=gram_place,
        )

    def _least_squares_slots(self) -> np.ndarray:
        used = {ZERO_SLOT}
        for node in self.program.nodes[self._least_squares]:
            used.add(int(node["response"]))
            used.update(self.program.slots[node["first"] : node["end"]].tolist())
        return np.array(sorted(used), dtype=np.uint32)

    def _owners(self, cell: int) -> int:
        """Both numbers of a cell's node."""
        return (1 << self._count | 1) << self.structure.owner[cell]

    def _present(self, pattern: RowPattern) -> int:
        """One number for each node that counts in a pattern."""
        counting = (1 << self._count) - 1 & ~pattern.absent
        return counting & ~pattern.limited | (counting & pattern.limited) << self._count

    def _unread(self, pattern: RowPattern) -> tuple[int, int]:
        """Return the cells that nothing observed depends on, and the nodes to drop.

        Such a cell's node integrates to 1, unless the cell is censored. It then stays, and gives
        the probability of the interval.
        """
        unread = 0
        dropped = (1 << 2 * self._count) - 1 & ~self._present(pattern)
        for cell in reversed(bits(pattern.missing & ~self._target)):
            if not self._readers[cell] & ~dropped:
                unread |= 1 << cell
                dropped |= 0 if pattern.censored >> cell & 1 else self._owners(cell)
        return unread, dropped

    def unread_censored(self, pattern: RowPattern) -> int:
        """The censored cells that need no integral."""
        return pattern.censored and pattern.censored & self._unread(pattern)[0]

    def is_gaussian_in(self, shared: int, pattern: RowPattern) -> bool:
        """Whether a row's likelihood is a normal curve in some cells that it takes as given."""
        unread, dropped = self._unread(pattern)
        owners = mask_of(self.structure.owner[cell] for cell in bits(shared))
        for cells, nodes in self._components(pattern.missing & ~unread | shared, dropped):
            is_normal = self._gaussian(cells, nodes) == nodes
            is_linear = self._linear(cells, nodes | owners, nodes | owners) == cells
            if cells & shared and not (is_normal and is_linear):
                return False
        return True

    def nodes_touching(self, cells: int) -> tuple[int, ...]:
        """The nodes that own or read some cells."""
        nodes = union(self._touched[cell] for cell in bits(cells))
        return tuple({node % self._count for node in bits(nodes)})

    @property
    def not_monotone(self) -> int:
        """The cells in a term that is not monotone, in a gate, or in a scale."""
        return union(self._non_monotone) | union(self._shape_reads)

    def _pattern(self, pattern: RowPattern, unread: int, dropped: int) -> Pattern:
        read = pattern.missing & ~unread
        present = self._present(pattern)
        complete = present & ~dropped
        groups = []
        moves = []
        for cells, nodes in self._components(read, dropped):
            groups.append(self._group(cells, nodes))
            moves += self._moves(cells, nodes)
            complete &= ~nodes
            self._imputed |= nodes
        sparse = any(_has_sparse_points(self._groups[group]) for group in groups)
        if complete:
            groups.append(self._group(0, complete))
        ancestral = [self._group(1 << cell, self._owners(cell) & present) for cell in bits(unread)]
        return Pattern(
            groups=self._append(groups),
            moves=self._append(moves),
            unread=self._append(ancestral),
            changed=self._append(bits(union(self._gram[cell] for cell in bits(read)))),
            end=len(self._items),
            sweeps=_SWEEPS_AFTER_DRAW if sparse else 0,
        )

    def _append(self, items: Iterable[int]) -> int:
        """Add a list to `items`, and return where it starts."""
        start = len(self._items)
        self._items.extend(items)
        return start

    def _components(self, cells: int, dropped: int) -> list[tuple[int, int]]:
        """Split cells into independent sets, which share no node. The target's stay together."""
        components: list[tuple[int, int]] = []
        for cell in bits(cells):
            members = 1 << cell
            nodes = self._touched[cell] & ~dropped
            apart = []
            for other_cells, other_nodes in components:
                if other_nodes & nodes or (other_cells & self._target and members & self._target):
                    members |= other_cells
                    nodes |= other_nodes
                else:
                    apart.append((other_cells, other_nodes))
            components = [*apart, (members, nodes)]
        return components

    def _gaussian(self, cells: int, nodes: int) -> int:
        """The normal nodes whose sigma stays the same while `cells` vary."""
        modelled_sigma = bits(nodes & self._normal & ~self._constant_sigma)
        varying = mask_of(node for node in modelled_sigma if self._shape_reads[node] & cells)
        return nodes & self._normal & ~varying

    def _linear(self, cells: int, nodes: int, gaussian: int) -> int:
        """The cells of Gaussian nodes that every node reads linearly while all of `cells` vary."""
        second = self._second_derivatives
        bending = [second[node] for node in bits(nodes) if second[node]]
        return mask_of(
            cell
            for cell in bits(cells)
            if gaussian >> self.structure.owner[cell] & 1
            and not any(partners.get(cell, 0) & cells for partners in bending)
        )

    def _moves(self, cells: int, nodes: int) -> list[int]:
        """The groups of one Gibbs sweep: the linear cells as a block, then the rest one by one."""
        owner = self.structure.owner
        normal = mask_of(cell for cell in bits(cells) if self._normal >> owner[cell] & 1)
        block = self._linear(normal, nodes, self._gaussian(normal, nodes))
        moves = []
        if block:
            touched = union(self._touched[cell] for cell in bits(block))
            moves.append(self._group(block, nodes & touched))
        for cell in bits(cells & ~block):
            moves.append(self._group(1 << cell, nodes & self._touched[cell], single_move=True))
        return moves

    def _size(self, cell: int) -> int:
        """About how many values a sum over a discrete cell visits."""
        if self._kinds[cell] == FINITE:
            return int(self.program.cells["levels"][cell])
        return int(self.structure.largest[cell]) + COUNT_TAIL

    def _combinations(self, cells: list[int]) -> int:
        return math.prod(map(self._size, cells))

    def _can_enumerate(self, cell: int, single_move: bool) -> bool:
        if self._kinds[cell] == COUNT:  # a slice step costs less than a sum
            return not single_move and self.structure.largest[cell] <= _LARGEST_ENUMERATED_COUNT
        return self._kinds[cell] == FINITE

    def _enumerated(self, cells: int, nodes: int, single_move: bool) -> list[int]:
        """Choose the discrete cells to sum over: all of them if that is affordable."""
        discrete = [cell for cell in bits(cells) if self._can_enumerate(cell, single_move)]
        if not discrete:
            return []
        discrete.sort(key=self._size)
        rest = cells & ~mask_of(discrete)
        gaussian = self._gaussian(rest, nodes)
        linear = self._linear(rest, nodes, gaussian)
        dimensions = (rest & ~linear).bit_count() + self._active(linear, nodes & ~gaussian)
        if self._combinations(discrete) > _MOST_COMBINATIONS[min(dimensions, 2)]:
            while self._combinations(discrete) > _COMBINATIONS_BESIDE_SAMPLING:
                discrete.pop()
        return discrete[::-1]  # counts turn fastest, so that their tails are cut early

    def _active(self, linear: int, nodes: int) -> int:
        """Along how many directions the linear cells can move these nodes' predictors."""
        moved = sum(bool(each.cells & linear) for k in bits(nodes) for each in self._readings[k])
        return min(moved, linear.bit_count())

    def _group(self, cells: int, nodes: int, single_move: bool = False) -> int:
        key = (cells, nodes, single_move)
        if key not in self._known_groups:
            self._known_groups[key] = len(self._groups)
            self._groups.append(self._build(cells, nodes, single_move))
        return self._known_groups[key]

    def _build(self, cells: int, nodes: int, single_move: bool) -> Group:
        gaussian = self._gaussian(cells, nodes)
        enumerated = self._enumerated(cells, nodes, single_move)
        rest = cells & ~mask_of(enumerated)
        # Within one combination, a sigma that reads only enumerated cells is constant. The kernels
        # renew it with the law of the linear cells, so there must be some.
        if self._linear(rest, nodes, self._gaussian(rest, nodes)):
            gaussian = self._gaussian(rest, nodes)
        ordered = bits(gaussian) + bits(nodes & ~gaussian)
        linear = self._linear(rest, nodes, gaussian)
        active = self._active(linear, nodes & ~gaussian)
        sampled = [cell for cell in bits(rest) if self._kinds[cell] == FINITE]
        nonlinear = rest & ~linear & ~mask_of(sampled)
        multimodal = nonlinear & self._multimodal(rest, ordered) if nonlinear else 0
        defensive = bool(
            multimodal
            or sampled
            or any(self._kinds[cell] == COUNT for cell in bits(nonlinear))
            or not all(self._is_log_concave(node, rest) for node in bits(nodes & ~gaussian))
        )
        levels = choose_levels(
            active=active,
            nonlinear=nonlinear.bit_count(),
            sampled=len(sampled),
            multimodal=multimodal.bit_count(),
            defensive=defensive,
            combinations=self._combinations(enumerated),
            sums_counts=any(self._kinds[cell] == COUNT for cell in enumerated),
        )
        self.points = max(self.points, levels.points)
        changing = [self._changing(node, cells & self._reads[node]) for node in ordered]
        continuous = bits(multimodal) + bits(nonlinear & ~multimodal) + bits(linear)
        row_dependent = linear & self.structure.interacting or gaussian & ~self._constant_sigma
        others = nodes & ~gaussian
        has_one_mass = others.bit_count() == 1 and others & self.structure.rejecting
        return Group(
            cells=self._append([*enumerated, *sampled, *continuous]),
            enumerated=len(enumerated),
            sampled=len(sampled),
            nonlinear=nonlinear.bit_count(),
            linear=linear.bit_count(),
            active=active,
            multimodal=multimodal.bit_count(),
            defensive=defensive,
            constant_precision=not row_dependent,
            by_rejection=bool(has_one_mass and linear == cells and active == 1),
            holds_target=bool(cells & self._target),
            nodes=self._append(node % self._count for node in ordered),
            size=len(ordered),
            gaussians=gaussian.bit_count(),
            changing=self._append(changing),
            code=self._append(bits(union(self._code[cell] for cell in bits(cells)))),
            code_end=len(self._items),
            first_level=levels.first,
            last_hermite=levels.last_hermite,
            last_level=levels.last,
            draw_level=levels.draw,
        )

    def _is_log_concave(self, node: int, cells: int) -> bool:
        concave = self.structure.log_concave[node % self._count]
        return concave and not self._shape_reads[node] & cells

    def _multimodal(self, cells: int, nodes: tuple[int, ...]) -> int:
        """The cells in a term that is not monotone, in a product of cells, or in a scale."""
        found = 0
        for node in nodes:
            found |= self._non_monotone[node] | self._shape_reads[node]
            for cell, partners in self._second_derivatives[node].items():
                if partners & cells & ~(1 << cell):
                    found |= 1 << cell
        return found

    def _changing(self, node: int, cells: int) -> int:
        """List each predictor's parameters whose columns read `cells`, and then the lists' ends."""
        if (node, cells) not in self._known_columns:
            bounds = [len(self._items)]
            for reading, parameters in zip(
                self._readings[node], self._parameters[node], strict=True
            ):
                reading_cells = (parameters[cell] for cell in bits(cells & reading.cells))
                self._items += sorted(set().union(*reading_cells))
                bounds.append(len(self._items))
            self._known_columns[node, cells] = self._append(bounds)
        return self._known_columns[node, cells]


def _parameters_by_cell(reading: Reading) -> dict[int, list[int]]:
    parameters = defaultdict(list)
    for parameter, cells in reading.columns.items():
        for cell in bits(cells):
            parameters[cell].append(parameter)
    return parameters


def _containing(masks: list[int], member: int) -> int:
    """The positions of the sets that have a member."""
    return mask_of(position for position, mask in enumerate(masks) if mask >> member & 1)


def _has_sparse_points(group: Group) -> bool:
    return group.nonlinear + group.active > 1 or group.defensive
