"""Which cells a cluster's rows share, and which clusters can be integrated alike.

A clustered table has the data's rows, and then one more row for each cluster: its *own row*. The
nodes with one value a cluster count only there, and the others only in the data's rows. A cell of
such a node is *shared* if the data's rows read it. Given the shared cells, rows are independent.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from stemic.core.errors import StemicError
from stemic.engine.kernels.clusters import Membership, Placement
from stemic.engine.kernels.proposal import OTHER_STARTS
from stemic.engine.patterns import RowPattern
from stemic.engine.plan import Planner
from stemic.engine.program import COUNT, FINITE, Program
from stemic.engine.structure import Structure, bits, mask_of, read_by_limits, readings, union

MOST_COMBINATIONS = 4096  # of one cluster's missing levels, each of which costs an integral
_MOST_MULTIMODAL = 3  # cells that get such starts


@dataclass(frozen=True, kw_only=True)
class Grouping:
    """What a model says of its clusters."""

    cluster: np.ndarray  # [row of the data]: from 0, and every number occurs
    by_cluster: Sequence[bool]  # [node]: it has one value a cluster
    effects: Sequence[int]  # the cells that are random effects
    # Those of them that read the same with the other sign, if their coefficients change sign too.
    symmetric: Sequence[int]


@dataclass(frozen=True, kw_only=True, eq=False)
class Batch:
    """Clusters that lack the same shared cells.

    Their integrals are sums of *parts*: one for each combination of the finite cells, and each
    start of the search for a mode of the continuous ones.
    """

    clusters: np.ndarray
    placement: Placement  # the finite cells, and then the continuous ones
    combinations: np.ndarray  # [combination, finite cell]
    starts: np.ndarray  # [start, continuous cell]
    continuous: np.ndarray  # their records
    gaussian: bool  # given a combination, the integrand is exactly a normal curve

    @property
    def dimension(self) -> int:
        return len(self.continuous)

    @property
    def parts(self) -> int:
        return len(self.combinations) * len(self.starts)

    @property
    def has_counts(self) -> bool:
        """A count is sampled as the floor of a continuous value, so its integrand has steps."""
        return bool((self.continuous["kind"] == COUNT).any())


def shared_cells(program: Program, structure: Structure, grouping: Grouping) -> int:
    """The cells with one value a cluster on which other nodes, or the target, depend."""
    read = 0 if structure.target is None else structure.slots[structure.target]
    by_limits = read_by_limits(program, structure)
    for node, predictors in enumerate(readings(program, structure)):
        if not grouping.by_cluster[node]:
            read |= by_limits[node] | union(reading.cells for reading in predictors)
    owned = mask_of(c for c, node in enumerate(structure.owner) if grouping.by_cluster[node])
    return read & owned | mask_of(grouping.effects)


def membership_of(cluster: np.ndarray, counted: np.ndarray) -> Membership:
    """List the rows that are flagged as `counted`, given the cluster of each row."""
    rows = np.flatnonzero(counted)
    sizes = np.bincount(cluster[rows], minlength=cluster.max() + 1)
    order = np.argsort(cluster[rows], kind="stable")
    return Membership(rows=rows[order], starts=np.r_[0, sizes.cumsum()])


def placement_of(cells: Sequence[int], program: Program, structure: Structure) -> Placement:
    mask = mask_of(cells)
    targets = program.code["target"].tolist()
    code = [number for number, slot in enumerate(targets) if structure.slots[slot] & mask]
    return Placement(cells=np.array(cells, dtype=np.int64), code=np.array(code, dtype=np.int64))


def find_batches(
    planner: Planner,
    *,
    lacking: np.ndarray,
    cluster: np.ndarray,
    patterns: list[RowPattern],
    pattern: np.ndarray,
) -> list[Batch]:
    """`lacking` is [cluster, cell], and flags shared cells. `cluster` and `pattern` are by row."""
    distinct, which = np.unique(lacking, axis=0, return_inverse=True)
    which = which.ravel()
    is_finite = planner.program.cells["kind"] == FINITE
    batches = []
    for number, flags in enumerate(distinct):
        finite = np.flatnonzero(flags & is_finite).tolist()
        continuous = np.flatnonzero(flags & ~is_finite).tolist()
        rows = which[cluster] == number
        bending = [
            each
            for each in np.unique(pattern[rows]).tolist()
            if not planner.is_gaussian_in(mask_of(continuous), patterns[each])
        ]
        gaussian = np.ones(len(lacking), dtype=bool)
        gaussian[cluster[rows & np.isin(pattern, bending)]] = False
        for kind in (True, False):
            if len(clusters := np.flatnonzero((which == number) & (gaussian == kind))):
                batches.append(_batch(planner, clusters, finite, continuous, kind))
    return batches


def _batch(
    planner: Planner, clusters: np.ndarray, finite: list[int], continuous: list[int], gaussian: bool
) -> Batch:
    cells = planner.program.cells
    levels = cells["levels"][finite].tolist()
    if math.prod(levels) > MOST_COMBINATIONS:
        raise StemicError(
            f"The per= columns that one cluster lacks have {math.prod(levels):,} combinations of "
            f"levels, and the limit is {MOST_COMBINATIONS:,}. Merge levels, or use fewer of those "
            "columns as predictors."
        )
    starts = [np.zeros(len(continuous))]
    multimodal = 0 if gaussian else planner.not_monotone & mask_of(continuous)
    for cell in bits(multimodal)[:_MOST_MULTIMODAL]:
        along = OTHER_STARTS * (np.array(continuous) == cell)
        starts += [-along, along]
    return Batch(
        clusters=clusters,
        placement=placement_of([*finite, *continuous], planner.program, planner.structure),
        combinations=np.array(list(itertools.product(*map(range, levels))), dtype=float),
        starts=np.array(starts),
        continuous=cells[continuous],
        gaussian=gaussian,
    )
