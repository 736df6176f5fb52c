"""What is known of each cell and node in each row, and the distinct patterns of that."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

_WORD_BYTES = 8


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
    packed = np.packbits(np.hstack(parts), axis=1, bitorder="little")
    padding = _WORD_BYTES - packed.shape[1] % _WORD_BYTES
    packed = np.ascontiguousarray(np.pad(packed, ((0, 0), (0, padding))))
    keys = packed.view("<u8" if packed.shape[1] == _WORD_BYTES else f"V{packed.shape[1]}").ravel()
    distinct, which = np.unique(keys, return_inverse=True)
    widths = [flags.shape[1] for flags in parts]
    return [_unpack(key.tobytes(), widths) for key in distinct], which.astype(np.int64)


def _unpack(key: bytes, widths: list[int]) -> RowPattern:
    remaining = int.from_bytes(key, "little")
    masks = []
    for width in widths:
        masks.append(remaining & (1 << width) - 1)
        remaining >>= width
    return RowPattern(*masks)
