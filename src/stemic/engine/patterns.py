"""What is known of each cell and node in each row, and the distinct patterns of that."""

import dataclasses
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from stemic.engine.program import Program
from stemic.engine.structure import Structure, read_by_limits

_MOST_KEYS = 2**61  # which can still be doubled in 64 bits


@dataclass(frozen=True, kw_only=True)
class RowStates:
    """Flags by row. A cell is exact unless it is missing.

    Attributes
    ----------
    missing
        [row, cell]
    censored
        [row, cell]: it is missing, but known to lie in an interval.
    limited
        [row, node]: its limits or its gate matter, so it is more than its family's density.
    absent
        [row, node]: it does not count.
    """

    missing: np.ndarray
    censored: np.ndarray
    limited: np.ndarray
    absent: np.ndarray


class RowPattern(NamedTuple):
    """One row of `RowStates`, as bit masks."""

    missing: int
    censored: int
    limited: int
    absent: int


def find_patterns(states: RowStates) -> tuple[list[RowPattern], np.ndarray]:
    """Return the distinct patterns, and which one each row has."""
    parts = [states.missing, states.censored, states.limited, states.absent]
    parts = [flags if flags.any() else flags[:, :0] for flags in parts]  # most models need one
    distinct, which = distinct_rows(np.hstack(parts))
    widths = [flags.shape[1] for flags in parts]
    keys = np.packbits(distinct, axis=1, bitorder="little")
    return [_unpack(key.tobytes(), widths) for key in keys], which


def distinct_rows(flags: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct rows of some flags, and which one each row is."""
    varying = np.flatnonzero(flags.any(axis=0) & ~flags.all(axis=0))
    which = np.zeros(len(flags), dtype=np.int64)
    count = 1  # which is below this
    for column in varying[::-1]:
        if count > _MOST_KEYS:
            which, count = _renumber(which, count)
        which *= 2
        which += flags[:, column]
        count *= 2
    which, count = _renumber(which, count)
    examples = np.empty(count, dtype=np.int64)
    examples[which] = np.arange(len(which))
    return flags[examples], which


def _renumber(keys: np.ndarray, limit: int) -> tuple[np.ndarray, int]:
    """Number the distinct keys, all below a limit, in rising order. Count them too."""
    if limit > 4 * len(keys):  # sorting is then quicker than a table
        distinct, which = np.unique(keys, return_inverse=True)
        return which, len(distinct)
    numbers = np.cumsum(np.bincount(keys, minlength=limit) > 0)
    return (numbers - 1)[keys], int(numbers[-1])


def _unpack(key: bytes, widths: list[int]) -> RowPattern:
    remaining = int.from_bytes(key, "little")
    masks = []
    for width in widths:
        masks.append(remaining & (1 << width) - 1)
        remaining >>= width
    return RowPattern(*masks)


def as_planned(states: RowStates, program: Program, structure: Structure) -> RowStates:
    """Forget where a node is limited if that changes no plan, so that more rows share a pattern."""
    gated = np.array(read_by_limits(program, structure), dtype=bool)
    matters = gated | (program.nodes["normal"] > 0)
    return dataclasses.replace(states, limited=states.limited & matters & ~states.absent)
