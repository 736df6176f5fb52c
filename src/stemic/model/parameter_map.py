"""The engine's parameters, and their map to the ones that users read.

The engine works with centred and scaled columns and unconstrained parameters, so that a column
shifted or scaled by 10⁹ gives the same fit.
"""

import itertools
import math
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import scipy

from stemic.core.errors import StemicError, nearest
from stemic.formula.expressions import Expression, is_logical, product
from stemic.model.design_matrix import Column, Designer
from stemic.model.response import Response, moments, starting_point
from stemic.model.specification import NodeSpec

MAX_PARAMETERS = 6_000


class Block:
    """One node's design and parameters. Its first column is always an intercept.

    Where the formula has none, or cut points stand in for it, it is held at zero and not shown.
    """

    def __init__(
        self, node: NodeSpec, response: Response, designer: Designer, fixed: Mapping[str, float]
    ) -> None:
        self.node, self.response, self.family = node, response, response.family
        self.ordinal = self.family.support == "ordered"
        self.columns = designer.design(node.formula, True if self.ordinal else None)
        shown = not self.ordinal and node.formula.intercept
        if not self.columns or self.columns[0].factors:
            self.columns.insert(0, Column("Intercept", "Intercept", ()))
        self.etas = len(response.labels) - 1 if self.family.support == "nominal" else 1
        self.names = self._names()
        self.visible = np.ones(len(self.names), dtype=bool)
        self.visible[: self.etas * len(self.columns) : len(self.columns)] = shown
        self.fixed = {self.position(term): value for term, value in fixed.items()}
        self.free = self.visible.copy()
        self.free[list(self.fixed)] = False
        self.expressions, self._mixing = self._standardise(designer)
        # Rescaling a Box-Cox response would make fixed coefficients depend on lambda.
        self.divisor = (
            math.exp(response.centre) if self.family.power and self.free[:-1].all() else 1.0
        )
        self.unit, intercept, *extras = starting_point(response, designer)
        self.start = np.zeros(len(self.names))
        self.start[: self.slopes : len(self.columns)], self.start[self.slopes :] = intercept, extras
        if self.family.power:
            self.start[0] = response.centre - math.log(self.divisor)
        for position in np.flatnonzero(~self.free).tolist():
            self.start[position] = self.to_engine(position, self.fixed.get(position, 0.0))

    @property
    def slopes(self) -> int:
        """The number of coefficients, which come before the other parameters."""
        return self.etas * len(self.columns)

    def _names(self) -> list[str]:
        names = [column.name for column in self.columns]
        labels = self.response.labels
        if self.family.support == "nominal":
            return [f"{label}: {name}" for label in labels[1:] for name in names]
        if self.ordinal:
            return names + [f"cut[{a}|{b}]" for a, b in itertools.pairwise(labels)]
        return names + [f"({name})" if name in names else name for name in self.family.parameters]

    def position(self, term: str) -> int:
        shown = {name: i for i, name in enumerate(self.names) if self.visible[i]}
        spellings = {name.replace(" ", "").replace("`", ""): i for name, i in shown.items()}
        position = shown.get(term, spellings.get(term.replace(" ", "").replace("`", "")))
        if position is None:
            raise StemicError(
                f"The node {self.node.name!r} has no parameter {term!r}. {nearest(term, shown)}"
            )
        return position

    def _standardise(self, designer: Designer) -> tuple[list[Expression], np.ndarray]:
        """Return the engine's columns, and the matrix that takes its coefficients to the user's.

        A factor is centred, in interactions too, where free lower-order columns absorb the shift.
        """
        width = len(self.columns)
        free = np.atleast_1d(self.free[: self.slopes].reshape(self.etas, width).all(axis=0))
        keys = [frozenset(column.factors) for column in self.columns]
        absorbing = {key: j for j, key in enumerate(keys) if free[j] or (j == 0 and self.ordinal)}
        centred: dict[Expression, bool] = {}
        for column, key in zip(self.columns, keys, strict=True):
            for factor in key:
                possible = key - {factor} in absorbing and len(key) == len(column.factors)
                centred[factor] = centred.get(factor, True) and possible
        scalings = {}
        for factor in centred:
            mean, spread = (0.0, 1.0) if is_logical(factor) else moments(designer, factor)
            scalings[factor] = (
                (mean, spread) if centred[factor] else (0.0, math.hypot(mean, spread))
            )
        expressions, mixing = [], np.zeros((width, width))
        for j, column in enumerate(self.columns):
            factors = column.factors
            expressions.append(
                product([f if is_logical(f) else ("standard", f, *scalings[f]) for f in factors])
            )
            shifted = [f for f in factors if scalings[f][0]]
            divisor = math.prod(scalings[f][1] for f in factors)
            for size in range(len(shifted) + 1):
                for dropped in itertools.combinations(shifted, size):
                    row = absorbing[keys[j] - set(dropped)] if dropped else j
                    mixing[row, j] += math.prod(-scalings[f][0] for f in dropped) / divisor
        return expressions, mixing

    def _response_scaling(self, theta: np.ndarray) -> tuple[Any, Any]:
        if self.family.standardised:
            return self.response.centre, self.response.scale
        if not self.family.power:
            return 0.0, 1.0
        power, log = theta[..., -1:], math.log(self.divisor)
        small = np.abs(power) < 1e-8
        exact = np.expm1(power * log) / np.where(small, 1.0, power)
        return np.where(small, log + power * log**2 / 2, exact), np.exp(power * log)

    def to_user(self, theta: np.ndarray) -> np.ndarray:
        """Map rows of engine parameters to the data's own scale. It is analytic in them."""
        centre, scale = self._response_scaling(theta)
        slopes = theta[:, : self.slopes].reshape(-1, len(self.columns)) @ self._mixing.T
        result = np.c_[slopes.reshape(len(theta), -1) * scale, theta[:, self.slopes :]]
        result[:, :1] += centre
        extras = result[:, self.slopes :]
        if self.ordinal:
            extras[:, 1:] = np.exp(extras[:, 1:])
            extras[:] = np.cumsum(extras, axis=1) - result[:, :1]
        extras[:, self.positive[self.slopes :]] = np.exp(extras[:, self.positive[self.slopes :]])
        if self.family.standardised or self.family.power:
            extras[:, :1] *= scale
        return result

    @property
    def positive(self) -> np.ndarray:
        flags = np.zeros(len(self.names), dtype=bool)
        for i, kind in enumerate(self.family.parameters.values()):
            flags[self.slopes + i] = kind == "positive"
        return flags

    def to_engine(self, position: int, value: float) -> float:
        """Map the value of one parameter that is held fixed."""
        name = f"({self.node.name!r}, {self.names[position]!r})"
        if (
            isinstance(value, bool)
            or not isinstance(value, numbers.Real)
            or not math.isfinite(value)
        ):
            raise StemicError(f"The fixed value of {name} must be a finite number, not {value!r}.")
        centre, scale = (
            (self.response.centre, self.response.scale) if self.family.standardised else (0, 1)
        )
        if position < self.slopes:
            j = position % len(self.columns)
            return (value - (centre if j == 0 else 0)) / scale / self._mixing[j, j]
        if self.ordinal:
            raise StemicError(f"The cut point {name} cannot be fixed. Fix slopes only.")
        if not self.positive[position]:
            return value
        if value <= 0:
            raise StemicError(f"The fixed value of {name} must be positive, not {value!r}.")
        return math.log(value / (scale if position == self.slopes else 1))


class Parameters:
    """All the blocks of a model, end to end."""

    def __init__(self, blocks: list[Block]) -> None:
        self.blocks = blocks
        ends = np.cumsum([len(block.names) for block in blocks]).tolist()
        if ends[-1] > MAX_PARAMETERS:
            raise StemicError(
                f"The model has {ends[-1]:,} parameters and the limit is {MAX_PARAMETERS:,}. "
                "Give nodes fewer predictors, or merge levels."
            )
        self.slices = [slice(a, b) for a, b in itertools.pairwise([0, *ends])]
        self.start, self.free, self.visible = (
            np.concatenate([getattr(block, name) for block in blocks])
            for name in ("start", "free", "visible")
        )
        self.labels = [(block.node.name, name) for block in blocks for name in block.names]

    @property
    def index(self) -> pd.MultiIndex:
        return pd.MultiIndex.from_tuples(
            list(itertools.compress(self.labels, self.visible)), names=["node", "term"]
        )

    def locate(self, node: str) -> tuple[Block, slice]:
        return next(
            pair for pair in zip(self.blocks, self.slices, strict=True) if pair[0].node.name == node
        )

    def position(self, key: Any) -> int:
        """Find a ``(node, term)`` in the engine's vector."""
        names = [block.node.name for block in self.blocks]
        if not (isinstance(key, tuple) and len(key) == 2):
            raise StemicError(f"A parameter is named by (node, term), not by {key!r}.")
        if str(key[0]) not in names:
            raise StemicError(f"The model has no node {key[0]!r}. {nearest(key[0], names)}")
        block, span = self.locate(str(key[0]))
        return span.start + block.position(str(key[1]))

    def one_to_user(self, thetas: np.ndarray, position: int) -> tuple[np.ndarray, np.ndarray]:
        """Map one parameter of each row, with its derivative by the engine's own."""
        block, span = self.locate(self.labels[position][0])
        nudged = thetas[:, span].astype(complex)
        nudged[:, position - span.start] += 1e-30j
        with np.errstate(all="ignore"):
            mapped = block.to_user(nudged)[:, position - span.start]
        return mapped.real, mapped.imag * 1e30

    def to_user(self, theta: np.ndarray) -> np.ndarray:
        """Map one vector, or rows of them, to the parameters that users see."""
        rows, parts = np.atleast_2d(theta), []
        for block, span in zip(self.blocks, self.slices, strict=True):
            with np.errstate(over="ignore"):
                parts.append(block.to_user(rows[:, span]))
            for position, value in block.fixed.items():
                parts[-1][:, position] = value  # exactly, not after a round trip
        result = np.hstack(parts)[:, self.visible]
        return result if theta.ndim > 1 else result[0]

    def jacobian(self, theta: np.ndarray) -> Any:
        """Differentiate the visible parameters by the free ones, with a complex step."""
        blocks = []
        for block, span in zip(self.blocks, self.slices, strict=True):
            slopes = block.to_user(theta[span] + 1e-30j * np.eye(len(block.names))).imag.T * 1e30
            blocks.append(slopes[np.ix_(block.visible, block.free)])
        if len(self.free) < 300:
            return scipy.linalg.block_diag(*blocks)
        return scipy.sparse.csr_array(scipy.sparse.block_diag(blocks))
