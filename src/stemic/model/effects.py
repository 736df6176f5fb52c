"""Random effects as further columns of a node's design.

A bracket's varying coefficients are b = L u, where u holds independent standard normal cells of the
cluster and L is lower triangular. So L[i, k] is the ordinary coefficient of the i-th term times
u[k], and a variance of zero is an ordinary point, not an edge. Users read the standard deviations
and correlations of b.

Where another node reads the random intercept through random(), its cell is the intercept itself,
with a standard deviation of its own and a coefficient of 1.
"""

import itertools
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from stemic.core.errors import StemicError
from stemic.formula.expressions import Expression, effect_name
from stemic.formula.terms import RandomEffects
from stemic.model.design_matrix import DesignColumn, Designer
from stemic.model.predictors import LinearPredictor, bare_name, standardise
from stemic.model.specification import NodeSpec

MAX_EFFECTS = 20  # of one node. A cluster's integral costs at least their square.


@dataclass(frozen=True, kw_only=True, eq=False)
class Effect:
    """A normal cell that a cluster's rows share, and that is never recorded."""

    name: str  # of its working column
    predictors: list[LinearPredictor]  # its mean, which is 0, and the log of its standard deviation
    scale: float  # of the column, where the cell is 1
    is_read: bool  # by random()


@dataclass(frozen=True, kw_only=True, eq=False)
class EffectSet:
    """Coefficients that vary together: those of its terms, in each of a node's main predictors."""

    written: RandomEffects
    terms: list[DesignColumn]  # centred, where the intercept can absorb that
    labels: list[str]  # [coefficient]
    centring: np.ndarray  # takes coefficients of those terms to coefficients of the user's
    effects: list[str]  # [coefficient]: the working column of a cell
    is_read: bool  # its intercept is, by random()

    @property
    def entries(self) -> list[tuple[int, int]]:
        """The (term, effect) of each design column, which all the main predictors share."""
        size = len(self.terms)
        last = len(self.labels) - size  # the first coefficient of the last predictor
        pairs = [(j, k) for j in range(size) for k in range(last + j + 1)]
        return sorted(pairs, key=lambda pair: pair[0] != pair[1] % size)  # deviations come first

    @property
    def columns(self) -> list[DesignColumn]:
        return [
            DesignColumn(
                self.name(j, k), str(self.written), (*self.terms[j].factors, self._cell(k))
            )
            for j, k in self.entries
        ]

    def _cell(self, k: int) -> Expression:
        return ("col", self.effects[k])

    def entries_in(self, predictor: int) -> list[tuple[int, int]]:
        """The place in L of each of those columns' coefficients, in one predictor."""
        return [(predictor * len(self.terms) + j, k) for j, k in self.entries]

    def name(self, i: int, k: int) -> str:
        """What users read in the place of L[i, k]."""
        if i == k:
            return f"sd({self.labels[i]})"
        return f"corr({self.labels[k]}, {self.labels[i]})"

    def known(self, i: int, k: int) -> float | None:
        """The value of L[i, k], unless it is estimated."""
        if self.is_read and i == 0 == k:
            return 1.0
        return 0.0 if k > i else None


@dataclass(frozen=True, kw_only=True, eq=False)
class VarianceComponents:
    """A bracket, and where its parameters are among its node's."""

    bracket: EffectSet
    # [i, k]: the position of L[i, k], in the lower triangle. Where random() reads the intercept,
    # the first is that of its standard deviation.
    positions: np.ndarray

    @property
    def deviations(self) -> list[int]:
        return self.positions.diagonal().tolist()

    @property
    def correlations(self) -> list[int]:
        return self.positions[np.tril_indices(len(self.positions), -1)].tolist()

    def root(self, values: np.ndarray) -> np.ndarray:
        """[draw, coefficient, cell]: what carries standard normal cells to the user's coefficients.

        `values` is [draw, parameter], on the data's own scale but before `to_user`.
        """
        factor = np.tril(values[:, self.positions])
        if self.bracket.is_read:
            factor[:, 1:, 0] *= factor[:, :1, 0]
        return self.bracket.centring @ factor

    def to_user(self, values: np.ndarray) -> None:
        """Put deviations and correlations in the place of L. It is analytic, for a complex step."""
        root = self.root(values)
        covariance = root @ root.swapaxes(1, 2)
        deviations = np.sqrt(np.diagonal(covariance, axis1=1, axis2=2))
        divisors = np.where(deviations.real == 0, 1.0, deviations)
        i, k = np.tril_indices(len(self.positions), -1)
        values[:, self.deviations] = deviations
        values[:, self.correlations] = covariance[:, i, k] / (divisors[:, i] * divisors[:, k])


def find_brackets(
    node: NodeSpec,
    prefixes: Sequence[str],
    designer: Designer,
    *,
    is_read: bool,
    held: Collection[str],
) -> list[EffectSet]:
    """Lay out a node's random effects. `held` names its parameters that are fixed."""
    if is_read and len(prefixes) > 1:
        raise StemicError(
            f"random({node.column}) is ambiguous: the {node.kind} node for {node.name!r} has a "
            "random intercept for each of several predictors. Use a binary or ordered column."
        )
    numbers = itertools.count(1)
    brackets = []
    for written in node.formula.random:
        columns = designer.design(written.formula)
        labels = [prefix + column.name for prefix in prefixes for column in columns]
        reads_this = is_read and written.intercept
        # Centring changes the meaning of the first effect, so not if that is read or held.
        keeps_first = reads_this or bare_name(f"sd({labels[0]})") in map(bare_name, held)
        terms, centring = _centred(columns, designer, may_centre=not keeps_first)
        effects = [effect_name(node.name, next(numbers)) for _ in labels]
        if reads_this:
            effects[0] = effect_name(node.name)
        bracket = EffectSet(
            written=written,
            terms=terms,
            labels=labels,
            centring=np.kron(np.eye(len(prefixes)), centring),
            effects=effects,
            is_read=reads_this,
        )
        brackets.append(bracket)
    if (count := sum(len(bracket.labels) for bracket in brackets)) > MAX_EFFECTS:
        raise StemicError(
            f"The node for {node.name!r} has {count} random effects, and the limit is "
            f"{MAX_EFFECTS}. Let fewer terms vary, or merge levels."
        )
    return brackets


def _centred(
    columns: list[DesignColumn], designer: Designer, may_centre: bool
) -> tuple[list[DesignColumn], np.ndarray]:
    """Centre a bracket's columns, and give each as one factor that no fixed term shares."""
    expressions, mixing = standardise(columns, np.full(len(columns), may_centre), designer)
    scales = mixing.diagonal().tolist()
    centred = [
        DesignColumn(column.name, column.term, (("standard", expression, 0.0, scale),))
        if column.factors
        else column
        for column, expression, scale in zip(columns, expressions, scales, strict=True)
    ]
    return centred, mixing / scales


def check_held(node: NodeSpec, components: VarianceComponents, fixed: dict[int, float]) -> None:
    """Only a bracket's first standard deviation is one parameter of the engine's."""
    first, *others = components.deviations
    bracket = components.bracket
    if fixed.keys() & {*others, *components.correlations}:
        raise StemicError(
            f"In the node for {node.name!r}, only {bracket.name(0, 0)!r} can be fixed among the "
            f"parameters of {bracket.written}. To make effects independent, write '||' for '|'."
        )
    if fixed.get(first, 0.0) < 0:
        raise StemicError(
            f"The fixed value of ({node.name!r}, {bracket.name(0, 0)!r}) must be 0 or more, not "
            f"{fixed[first]!r}."
        )
