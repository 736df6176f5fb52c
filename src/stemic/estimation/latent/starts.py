"""Starting values. A random fill would start on the saddle where no loading differs from zero.

So each start guesses the latent columns from their indicators, the nodes that read them, and fits
the model as if those guesses had been recorded.
"""

import numpy as np

from stemic.estimation.stochastic_em import run_for, start_chain
from stemic.formula.expressions import evaluate
from stemic.model.blocks import Block
from stemic.model.bound import Binding, bind_again
from stemic.model.frames import Values

_MOST_SUBJECTS = 2_000  # enough to start on the right hill
_ITERATIONS = 4  # of a chain, for the gaps in the recorded columns
# A guess is a function of its indicators, which would then fit it perfectly. Noise prevents that.
_NOISE_IN_TRAIT = 0.3  # a share of its variance
_NOISE_IN_CLASSES = 0.1  # the share of rows whose class is drawn at random
_SHARE_OF_INDICATORS = 0.6  # that a random partition looks at, so that partitions differ
_LARGEST_START = 4.0  # from the default start, in a predictor's unit: Newton is slow to leave ∞


def start_from_guess(binding: Binding, attempt: int, rng: np.random.Generator) -> np.ndarray:
    """Return parameters to climb from. Attempt 0 is the plainest guess, and the rest are random."""
    data = binding.data.take(_subjects(binding, rng))
    guesses = _Guesser(binding, data.values, attempt, rng).guesses()
    given = bind_again(binding.layout, data.with_values(guesses), [], for_fitting=True)
    parameters = binding.parameters
    chain = start_chain(given.problem, parameters.start, parameters.free, rng, warm=False)
    theta = run_for(chain, rng, _ITERATIONS).trace[-1]
    units = [block.for_each_parameter(lambda each: each.unit) for block in parameters.blocks]
    reach = _LARGEST_START * np.concatenate(units)
    return np.clip(theta, parameters.start - reach, parameters.start + reach)


def _subjects(binding: Binding, rng: np.random.Generator) -> np.ndarray:
    """The rows of all the subjects, or else of a sample that stands for them."""
    units = binding.units
    if units.n <= _MOST_SUBJECTS and units.survey is None:
        return units.subjects
    if units.clusters is None:
        return rng.choice(len(units.weights), _MOST_SUBJECTS, p=units.weights / units.weights.sum())
    count = int(np.ceil(units.n_units * _MOST_SUBJECTS / units.n))
    return units.subjects[units.subjects_of(rng.choice(units.n_units, count, replace=False))]


class _Guesser:
    def __init__(
        self, binding: Binding, values: Values, attempt: int, rng: np.random.Generator
    ) -> None:
        self._blocks = binding.parameters.blocks
        self._values = dict(values)
        self._attempt = attempt
        self._rng = rng
        self._traits: list[tuple[set[str], np.ndarray]] = []  # indicators' names, and scores

    def guesses(self) -> Values:
        """Go from the last node to the first, as one latent column may indicate another."""
        latent = [block.node for block in reversed(self._blocks) if block.node.is_latent]
        for node in latent:
            readers = [block for block in self._blocks if node.column in block.node.reads]
            indicators = np.hstack([self._indicator(block) for block in readers])
            if node.levels is None:
                guess = self._trait(indicators, {block.node.name for block in readers})
            else:
                guess = self._classes(indicators, node.levels)
            self._values[node.column] = guess
        return {node.column: self._values[node.column] for node in latent}

    def _indicator(self, block: Block) -> np.ndarray:
        """A node's response as standardised columns, with 0 in its gaps."""
        response = block.response
        cells = np.asarray(evaluate(response.cell, self._values), dtype=float)[:, None]
        known = np.isfinite(cells)
        if block.family.support == "nominal":
            cells = cells == np.arange(len(response.labels))
        elif block.family.support == "count":
            cells = np.log1p(cells)
        cells = np.where(known, cells, 0.0)
        centred = np.where(known, cells - cells.sum(axis=0) / max(known.sum(), 1), 0.0)
        return _standardised(centred)

    def _trait(self, indicators: np.ndarray, names: set[str]) -> np.ndarray:
        """The first principal component, apart from traits that have the same indicators."""
        for others, scores in self._traits:
            if names <= others:
                indicators = indicators - np.outer(scores, scores @ indicators / len(scores))
        scores = _standardised(_first_component(indicators))
        self._traits.append((names, scores))
        if self._attempt:
            scores = scores * self._rng.choice([-1.0, 1.0])
        noise = self._rng.standard_normal(len(scores))
        return np.sqrt(1 - _NOISE_IN_TRAIT) * scores + np.sqrt(_NOISE_IN_TRAIT) * noise

    def _classes(self, indicators: np.ndarray, levels: int) -> np.ndarray:
        """Classes may differ in their means, in their spreads, or only in their slopes."""
        rng = self._rng
        rows = len(indicators)
        if self._attempt == 0:
            classes = self._in_bands(_first_component(indicators), levels)
        elif self._attempt == 1:
            classes = self._in_bands((indicators**2).sum(axis=1), levels)
        elif self._attempt % 4 == 2:
            classes = rng.integers(levels, size=rows)
        else:
            classes = self._nearest_of_random_centres(indicators, levels)
        is_noise = rng.random(rows) < _NOISE_IN_CLASSES
        return np.where(is_noise, rng.integers(levels, size=rows), classes).astype(float)

    def _in_bands(self, scores: np.ndarray, levels: int) -> np.ndarray:
        """Cut scores into classes of one size."""
        order = np.lexsort((self._rng.random(len(scores)), scores))
        return np.argsort(order) * levels // len(scores)

    def _nearest_of_random_centres(self, indicators: np.ndarray, levels: int) -> np.ndarray:
        """Choose centres that lie apart, as k-means++ does (Arthur and Vassilvitskii 2007)."""
        rng = self._rng
        count = int(np.ceil(_SHARE_OF_INDICATORS * indicators.shape[1]))
        points = rng.choice(indicators, count, replace=False, axis=1)
        distances = np.empty((levels, len(points)))
        chances = np.ones(len(points))
        for level in range(levels):
            centre = points[rng.choice(len(points), p=chances / chances.sum())]
            distances[level] = ((points - centre) ** 2).sum(axis=1)
            chances = distances[: level + 1].min(axis=0) + np.finfo(float).eps
        return distances.argmin(axis=0)


def _standardised(centred: np.ndarray) -> np.ndarray:
    spread = centred.std(axis=0)
    return centred / np.where(spread > 0, spread, 1.0)


def _first_component(columns: np.ndarray) -> np.ndarray:
    _, vectors = np.linalg.eigh(columns.T @ columns)
    return columns @ vectors[:, -1]
