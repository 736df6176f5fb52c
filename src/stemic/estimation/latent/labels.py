"""A trait's sign and the order of classes are arbitrary. Choose them by a rule, exactly.

Relabelling a latent column changes the design of each predictor that reads it. If the new columns
span the old ones, some coefficients give every row the predictor that it had, and the likelihood is
the same. Otherwise, as with a fixed loading or `exp(trait)`, the labels mean something and stay.
"""

import itertools
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from stemic.formula.expressions import evaluate, indicator_key, reads
from stemic.model.blocks import Block
from stemic.model.bound import Binding, bind
from stemic.model.frames import Values
from stemic.model.predictors import LinearPredictor
from stemic.model.specification import NodeSpec

_MOST_ROWS = 20_000  # on which designs are compared
_FEWEST_ROWS = 500  # to which a small table is repeated, so that each class meets each level
_ROUNDING = 1e-7  # of least squares on standardised columns
_SIZE_TOLERANCE = 0.1  # in llf, which leaves a class's share right to about three digits


class Relabeller:
    """Relabels the latent columns of one binding's parameters."""

    def __init__(self, binding: Binding) -> None:
        self._binding = binding
        self._parameters = binding.parameters
        self._rows, self._values = _possible_rows(binding)

    def canonical(self, theta: np.ndarray) -> np.ndarray:
        """Make each trait's first loading positive, and put classes in falling order of size."""
        for node in reversed(self._binding.model.latent):  # one may be an indicator of another
            relabelled = None
            if node.levels is not None:
                order = np.argsort(-class_shares(self._binding, theta, node), kind="stable")
                relabelled = self.reordered(theta, node.column, order.tolist())
            elif self._first_loading(theta, node.column) < 0:
                relabelled = self.mirrored(theta, node.column)
            theta = theta if relabelled is None else relabelled
        return theta

    def images(self, theta: np.ndarray) -> list[np.ndarray]:
        """The points of equal likelihood that one change of sign, or one exchange, leads to."""
        found = []
        for node in self._binding.model.latent:
            if node.levels is None:
                found.append(self.mirrored(theta, node.column))
            for a, b in itertools.combinations(range(node.levels or 0), 2):
                order = [{a: b, b: a}.get(level, level) for level in range(node.levels or 0)]
                found.append(self.reordered(theta, node.column, order))
        return [image for image in found if image is not None]

    def _first_loading(self, theta: np.ndarray, name: str) -> float:
        """The trait's coefficient in the first node that reads it, recorded nodes coming first."""
        pairs = zip(self._parameters.blocks, self._parameters.slices, strict=True)
        for block, span in sorted(pairs, key=lambda pair: pair[0].node.is_latent):
            for predictor in block.predictors:
                for position, column in enumerate(predictor.columns, predictor.span.start):
                    if column.factors == (("col", name),) and block.free[position]:
                        return float(block.to_user(theta[None, span])[0, position])
        return 0.0

    def mirrored(self, theta: np.ndarray, name: str) -> np.ndarray | None:
        """The parameters under which a trait has the other sign, if there are any."""
        block, span = self._parameters.locate(name)
        own = theta.copy()
        own[span][: block.slopes] *= -1
        return self._following(theta, own, {name: -self._values[name]})

    def reordered(self, theta: np.ndarray, name: str, order: Sequence[int]) -> np.ndarray | None:
        """The parameters under which class `order[j]` is class j, if there are any."""
        _, span = self._parameters.locate(name)
        against_first = theta[span].reshape(len(order) - 1, -1)
        log_odds = np.vstack([np.zeros_like(against_first[0]), against_first])[list(order)]
        own = theta.copy()
        own[span] = (log_odds[1:] - log_odds[0]).ravel()
        renamed = np.argsort(order)[self._values[name].astype(int)].astype(float)
        return self._following(theta, own, {name: renamed})

    def _following(self, before: np.ndarray, own: np.ndarray, changed: Values) -> np.ndarray | None:
        """Given a latent node's own new parameters and values, carry the later nodes along."""
        theta = own.copy()
        for block, span in zip(self._parameters.blocks, self._parameters.slices, strict=True):
            for predictor in block.predictors:
                if any(reads(each) & changed.keys() for each in predictor.expressions):
                    coefficients = theta[span][predictor.span]
                    solved = self._same_predictor(predictor, coefficients, changed)
                    if solved is None:
                        return None
                    coefficients[:] = solved
            self._move_intercept(block, theta[span], changed)
        held = ~self._parameters.free
        if not np.allclose(theta[held], before[held], rtol=0, atol=_ROUNDING):
            return None
        return np.where(held, before, theta)

    def _same_predictor(
        self, predictor: LinearPredictor, coefficients: np.ndarray, changed: Values
    ) -> np.ndarray | None:
        old = self._design(predictor, self._values)
        new = self._design(predictor, self._values | changed)
        usable = np.isfinite(old).all(axis=1) & np.isfinite(new).all(axis=1)
        target = old[usable] @ coefficients
        change, *_ = np.linalg.lstsq(new[usable], target - new[usable] @ coefficients, rcond=None)
        solved = coefficients + change
        is_same = np.allclose(new[usable] @ solved, target, rtol=_ROUNDING, atol=_ROUNDING)
        return solved if is_same else None

    def _design(self, predictor: LinearPredictor, values: Values) -> np.ndarray:
        columns = [evaluate(expression, values) for expression in predictor.expressions]
        return np.column_stack([np.broadcast_to(column, self._rows) for column in columns])

    def _move_intercept(self, block: Block, theta: np.ndarray, changed: Values) -> None:
        """Where a node has no intercept, hand a new reference class's to what stands in for it."""
        if block.response.parameterisation.has_intercept:
            return
        name = block.node.column
        if block.node.is_latent:  # a trait has no origin, so all its values can move
            changed[name] = changed.get(name, self._values[name]) - theta[0]
            theta[0] = 0.0
        else:
            block.response.parameterisation.absorb_intercepts(
                [theta[predictor.span] for predictor in (*block.main, *block.further)]
            )


def _possible_rows(binding: Binding) -> tuple[int, Values]:
    """Rows of the data with every gap filled at random, on which designs can be compared."""
    rng = np.random.default_rng(0)
    count = int(np.clip(len(binding.frame), _FEWEST_ROWS, _MOST_ROWS))
    rows = np.resize(rng.permutation(len(binding.frame)), count)
    values: Values = defaultdict(lambda: rng.standard_normal(count))  # random effects, say
    for name, column in binding.values.items():
        recorded = column[~np.isnan(column)]
        if len(recorded):
            values[name] = np.where(
                np.isnan(column[rows]), rng.choice(recorded, count), column[rows]
            )
    for name in binding.model.indicators:
        values[indicator_key(name)] = evaluate(("missing", name), binding.values)[rows]
    for node in binding.model.latent:
        if node.levels is not None:
            values[node.column] = rng.integers(node.levels, size=count).astype(float)
    for block in binding.parameters.blocks:
        for expression in (e for predictor in block.predictors for e in predictor.expressions):
            evaluate(expression, values)  # which fills in what it reads
    return count, dict(values)


def class_shares(binding: Binding, theta: np.ndarray, node: NodeSpec) -> np.ndarray:
    """Each class's share of the subjects: the mean of their probabilities of being in it."""
    assert node.levels is not None
    weights = binding.units.weights
    shares = []
    for level in range(1, node.levels):
        problem = bind(binding.layout, binding.data, (node.column, float(level))).problem
        at = problem.integrate(theta, problem.new_levels(), 0, tolerance=_SIZE_TOLERANCE)
        shares.append(weights @ np.where(weights > 0, at.means, 0.0) / weights.sum())
    return np.array([1 - sum(shares), *shares])
