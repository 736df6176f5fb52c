"""The engine's parameters, and their map to the ones that users read.

The engine works with centred and scaled columns and unconstrained parameters, so that a column
shifted or scaled by 10⁹ gives the same fit.
"""

import bisect
import functools
import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import scipy

from stemic.core.errors import StemicError, nearest
from stemic.model.blocks import Block
from stemic.model.effects import Effect

MAX_PARAMETERS = 6_000
_COMPLEX_STEP = 1e-30  # nothing is subtracted, so the step can be far below rounding error
_SPARSE_FROM = 300  # parameters, past which a dense Jacobian is the slower


@dataclass(frozen=True, eq=False)
class Parameters:
    """All the blocks of a model, end to end."""

    blocks: list[Block]

    def __post_init__(self) -> None:
        if len(self.labels) > MAX_PARAMETERS:
            raise StemicError(
                f"The model has {len(self.labels):,} parameters and the limit is "
                f"{MAX_PARAMETERS:,}. Give nodes fewer predictors, or merge levels."
            )

    @functools.cached_property
    def labels(self) -> list[tuple[str, str]]:
        return [(block.node.name, name) for block in self.blocks for name in block.names]

    @functools.cached_property
    def slices(self) -> list[slice]:
        ends = itertools.accumulate((len(block.names) for block in self.blocks), initial=0)
        return [slice(start, end) for start, end in itertools.pairwise(ends)]

    @functools.cached_property
    def start(self) -> np.ndarray:
        return np.concatenate([block.start for block in self.blocks])

    @functools.cached_property
    def free(self) -> np.ndarray:
        return np.concatenate([block.free for block in self.blocks])

    @functools.cached_property
    def visible(self) -> np.ndarray:
        return np.concatenate([block.visible for block in self.blocks])

    @property
    def effects(self) -> list[Effect]:
        """The cells of all the nodes' random effects."""
        return [effect for block in self.blocks for effect in block.effects]

    @property
    def count(self) -> int:
        """The free parameters, and the degrees of freedom of transformations that were learnt."""
        learnt = sum(block.response.transformation.degrees_of_freedom for block in self.blocks)
        return int(self.free.sum()) + learnt

    @functools.cached_property
    def index(self) -> pd.MultiIndex:
        shown = list(itertools.compress(self.labels, self.visible))
        levels = [sorted({label[depth] for label in shown}) for depth in (0, 1)]
        codes = [
            [bisect.bisect_left(level, label[depth]) for label in shown]
            for depth, level in enumerate(levels)
        ]
        # As `from_tuples` would give it, in a fraction of the time.
        return pd.MultiIndex(levels, codes, names=["node", "term"], verify_integrity=False)

    def locate(self, node: str) -> tuple[Block, slice]:
        names = [block.node.name for block in self.blocks]
        if node not in names:
            raise StemicError(f"The model has no node {node!r}. {nearest(node, names)}")
        return self.blocks[names.index(node)], self.slices[names.index(node)]

    def position(self, key: Any) -> int:
        """Find a ``(node, term)`` in the engine's vector."""
        if not (isinstance(key, tuple) and len(key) == 2):
            raise StemicError(f"A parameter is named by (node, term), not by {key!r}.")
        block, span = self.locate(str(key[0]))
        return span.start + block.position(str(key[1]))

    def one_to_user(self, thetas: np.ndarray, position: int) -> tuple[np.ndarray, np.ndarray]:
        """Map one parameter of each row, with its derivative by the engine's own."""
        block, span = self.locate(self.labels[position][0])
        nudged = thetas[:, span].astype(complex)
        nudged[:, position - span.start] += _COMPLEX_STEP * 1j
        with np.errstate(all="ignore"):
            mapped = block.to_user(nudged)[:, position - span.start]
        return mapped.real, mapped.imag / _COMPLEX_STEP

    def to_user(self, theta: np.ndarray) -> np.ndarray:
        """Map one vector, or rows of them, to the parameters that users see."""
        rows = np.atleast_2d(theta)
        parts = []
        for block, span in zip(self.blocks, self.slices, strict=True):
            with np.errstate(over="ignore"):
                part = block.to_user(rows[:, span])
            for position, value in block.fixed.items():
                part[:, position] = value  # exactly, not after a round trip
            parts.append(part)
        result = np.hstack(parts)[:, self.visible]
        return result if theta.ndim > 1 else result[0]

    def jacobian(self, theta: np.ndarray) -> Any:
        """Differentiate the visible parameters by the free ones, with a complex step."""
        blocks = []
        for block, span in zip(self.blocks, self.slices, strict=True):
            nudged = theta[span] + _COMPLEX_STEP * 1j * np.eye(len(block.names))
            slopes = block.to_user(nudged).imag.T / _COMPLEX_STEP
            blocks.append(slopes[np.ix_(block.visible, block.free)])
        if len(self.free) < _SPARSE_FROM:
            return scipy.linalg.block_diag(*blocks)
        without_zeros = list(map(scipy.sparse.coo_array, blocks))
        return scipy.sparse.csr_array(scipy.sparse.block_diag(without_zeros))
