"""MNAR likelihoods can have several local maxima, or peaks. Look for them from many starts."""

import dataclasses
from typing import NamedTuple

import numpy as np

from stemic.engine.likelihood import Likelihood
from stemic.estimation.geometry import Geometry
from stemic.estimation.newton import Maximum, climb
from stemic.estimation.objective import STEEP, Objective
from stemic.estimation.stochastic_em import run_for, start_chain
from stemic.formula.expressions import effect_name, reads
from stemic.model.bound import Binding

# The starts, as log odds of being missing for one standard deviation of a column.
_MILD_STARTS = (-1.5, 1.5)
_STRONG_STARTS = (-4.0, 4.0)
_MOST_STARTS = 16  # each costs about as much as a fit
_MOST_COEFFICIENTS = 20  # up to which each gets its mild starts even so
_DIVERGENT_STARTS = 4  # if so many find no finite peak, the costly search ends
_HELD_ITERATIONS = 16  # enough for the other parameters to follow a held coefficient

# The search needs only to tell peaks apart, so it is rough, and on a sample of a large table.
_SEARCH_ROWS = 10_000
_SEARCH_TOLERANCE = 0.2
_SEARCH_REPLICATES = 2
_MOST_REFINED = 3  # of its finds, which are then climbed precisely
_PRECISION_PER_TOLERANCE = 0.01  # a climb stops well inside the integration error

# Differences in log-likelihood.
_HOPELESS_GAP = 5  # a diverging climb has too little left to gain to make this up
_DECISIVE_GAP = 3  # by which an infinite coefficient must beat a finite peak
_SAME_PEAK_GAP = 0.5  # the fall at one standard error from a peak
SAME_RIDGE_GAP = 0.02  # twice the usual integration error
_RIDGE = 1e-3  # a fraction of information that integration error could pass for
_CLEAR_SELECTION = 1  # a coefficient that already leans the way in which another point diverges

# The look at the limit in which missingness is a threshold.
_STRONG_SELECTION = 2.5  # from a weaker peak, that limit is too remote to be higher
_LIMIT_COEFFICIENT = 2 * STEEP
_LIMIT_PRECISION = 0.1  # only a lower bound is reported, to one decimal
_LIMIT_ITERATIONS = 10


class LowerPeak(NamedTuple):
    value: float
    theta: np.ndarray


class ThresholdLimit(NamedTuple):
    """The best point found with one selection coefficient held at a huge value."""

    theta: np.ndarray
    likelihood: Likelihood
    position: int


class HigherLimit(NamedTuple):
    """A log-likelihood above the highest finite peak, as one coefficient grows without bound."""

    value: float
    position: int


def selection_positions(binding: Binding) -> list[int]:
    """The free coefficients that make the model MNAR, those of a node's own column first."""
    own: list[int] = []
    others: list[int] = []
    for block, span in zip(binding.parameters.blocks, binding.parameters.slices, strict=True):
        if not block.node.is_missingness:
            continue
        unseen = binding.unseen_by(block) | set(map(effect_name, block.node.formula.shared_effects))
        for j, column in enumerate(block.columns):
            incomplete = reads(column.expression) & unseen
            if incomplete and block.free[j]:
                group = own if block.node.column in incomplete else others
                group.append(span.start + j)
    return own + others


def find_peaks(
    objective: Objective, first: Maximum, positions: list[int], rng: np.random.Generator
) -> list[Maximum]:
    """Return `first` and any other peaks, the highest first."""
    peaks = [first]
    found, known = _search_roughly(objective, first, positions, rng)
    new = [peak for peak in found if peak is not known]
    for peak in new[:_MOST_REFINED]:
        may_be_supremum = peak is found[0] and not objective.diverges(first.theta)
        if peak.converged or may_be_supremum:
            peaks = _with_peak_from(peak.theta, peaks, objective)
    return peaks


def rough_objective(objective: Objective, rng: np.random.Generator) -> Objective:
    """One that is precise enough to tell peaks apart."""
    weights = objective.geometry.problem.weights_of_sample(_SEARCH_ROWS, rng)
    return dataclasses.replace(
        objective, tolerance=_SEARCH_TOLERANCE, weights=weights, replicates=_SEARCH_REPLICATES
    )


def _search_roughly(
    objective: Objective, first: Maximum, positions: list[int], rng: np.random.Generator
) -> tuple[list[Maximum], Maximum | None]:
    """Hold each coefficient at each start for a short chain, then free it and climb.

    Returns the peaks, and the one among them that stands for `first`.
    """
    problem = objective.geometry.problem
    rough = rough_objective(objective, rng)
    weights = rough.weights
    assert weights is not None
    is_sample = not np.array_equal(weights, problem.weights)
    found = _with_peak_from(first.theta, [], rough) if is_sample else [first]
    known = found[0] if found else None
    for tried, (position, value) in enumerate(_starts(positions)):
        if tried >= _DIVERGENT_STARTS and all(objective.diverges(peak.theta) for peak in found):
            break
        best = found[0] if found else first
        theta = best.theta.copy()
        theta[position] = value
        free = objective.geometry.free.copy()
        free[position] = False
        chain = start_chain(problem, theta, free, rng, warm=True, weights=weights)
        found = _with_peak_from(run_for(chain, rng, _HELD_ITERATIONS).average, found, rough)
    return found, known


def _starts(positions: list[int]) -> list[tuple[int, float]]:
    mild = [(position, value) for position in positions for value in _MILD_STARTS]
    strong = [(position, value) for position in positions for value in _STRONG_STARTS]
    count = max(_MOST_STARTS, len(_MILD_STARTS) * min(len(positions), _MOST_COEFFICIENTS))
    return (mild + strong)[:count]


def _with_peak_from(start: np.ndarray, peaks: list[Maximum], objective: Objective) -> list[Maximum]:
    """Climb from a start, and add where it ends to the peaks unless it is among them."""
    objective = objective.afresh()

    def is_futile(theta: np.ndarray, value: float) -> bool:
        if peaks and objective.diverges(theta) and value < peaks[0].value - _HOPELESS_GAP:
            return True
        known = _is_known(theta, value, peaks, objective)
        return known or _yields_to_finite_peak(theta, value, peaks, objective)

    precision = _PRECISION_PER_TOLERANCE * objective.tolerance
    new = climb(objective, start, precision=precision, abandon=is_futile)
    if new is None or _is_known(new.theta, new.value, peaks, objective):
        return peaks
    if objective.diverges(new.theta):  # the climb has fitted its own integration error
        independent = dataclasses.replace(objective, seed=objective.seed + 1)
        new = dataclasses.replace(new, value=independent.value(new.theta))
    ranked = sorted([*peaks, new], key=lambda peak: -peak.value)
    return [p for p in ranked if not _yields_to_finite_peak(p.theta, p.value, ranked, objective)]


def _is_known(theta: np.ndarray, value: float, peaks: list[Maximum], objective: Objective) -> bool:
    """Whether a point is within a standard error of a peak, or on the same flat ridge."""
    for peak in peaks:
        gap = abs(peak.value - value)
        aligned = objective.geometry.problem.aligned(theta, peak.theta)
        offset = (aligned - peak.theta)[objective.geometry.free]
        near = peak.curvature.squared_distance(offset) < 1
        if near and gap < _SAME_PEAK_GAP + 3 * objective.tolerance:
            return True
        if peak.curvature.flattest < _RIDGE and gap < SAME_RIDGE_GAP + objective.tolerance:
            return True
    return False


def _yields_to_finite_peak(
    theta: np.ndarray, value: float, peaks: list[Maximum], objective: Objective
) -> bool:
    """Whether a point is diverging past a finite peak, or is hardly above one.

    A selection model's likelihood often rises again as missingness becomes a sharp threshold. That
    limit has no standard errors, so a finite peak is preferred to it.
    """
    if not objective.diverges(theta):
        return False
    position = objective.geometry.problem.steepest(theta)
    sign = np.sign(theta[position])
    return any(
        sign * peak.theta[position] > _CLEAR_SELECTION or peak.value > value - _DECISIVE_GAP
        for peak in peaks
        if peak.converged and not objective.diverges(peak.theta)
    )


def higher_limit(
    binding: Binding, peak: Maximum, positions: list[int], seed: int
) -> HigherLimit | None:
    """Say if the likelihood is clearly higher at a peak's threshold limit than at the peak."""
    limit = threshold_limit(binding, peak.theta, positions, seed)
    if limit is None:
        return None
    if limit.likelihood.value > peak.value + 3 * limit.likelihood.error + _LIMIT_PRECISION:
        return HigherLimit(limit.likelihood.value, limit.position)
    return None


def threshold_limit(
    binding: Binding, peak: np.ndarray, positions: list[int], seed: int
) -> ThresholdLimit | None:
    """Look far past a peak's strongest selection coefficient, if it is strong."""
    problem = binding.problem
    parameters = binding.parameters
    if len(problem.weights) > _SEARCH_ROWS:
        return None
    if not _STRONG_SELECTION < problem.steepness(peak) <= STEEP:
        return None
    position = problem.steepest(peak)
    if position not in positions:
        return None

    # Scaling all of the node's coefficients sharpens its threshold without moving it.
    node, _ = parameters.labels[position]
    _, span = parameters.locate(node)
    theta = peak.copy()
    theta[span] *= np.where(parameters.free[span], _LIMIT_COEFFICIENT / abs(theta[position]), 1.0)
    free = parameters.free.copy()
    free[position] = False
    objective = Objective(
        geometry=Geometry(problem, free),
        levels=problem.new_levels(),
        seed=seed,
        tolerance=_SEARCH_TOLERANCE,
        replicates=_SEARCH_REPLICATES,
    )
    limit = climb(objective, theta, precision=_LIMIT_PRECISION, iterations=_LIMIT_ITERATIONS)
    if limit is None:
        return None
    likelihood = problem.integrate(limit.theta, objective.levels, seed + 1)
    return ThresholdLimit(limit.theta, likelihood, position)
