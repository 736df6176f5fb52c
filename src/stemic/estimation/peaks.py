"""MNAR likelihoods can have several maxima. Look for them from a spread of starts."""

import dataclasses
import functools

import numpy as np

from stemic.estimation.geometry import Geometry
from stemic.estimation.newton import STEEP, Summit, Surface, climb
from stemic.estimation.stochastic_em import run_until, start_chain
from stemic.formula.expressions import reads
from stemic.model.bound import Binding

_START_VALUES = ((-1.5, 1.5), (-4.0, 4.0))  # log odds for one standard deviation
_MOST_STARTS = 16  # but the milder pair for each of up to 20 coefficients
_DEGENERATE_STARTS = 4  # that all run off, after which the costly search ends
_SEARCH_ROWS = 10_000
_ROUGH = 0.2  # the integration error allowed while searching


def selection_positions(binding: Binding) -> list[int]:
    """The free coefficients that make the model MNAR, those of a node's own column first."""
    found = []
    for block, span in zip(binding.parameters.blocks, binding.parameters.slices, strict=True):
        for j, column in enumerate(block.columns if block.node.is_missingness else ()):
            incomplete = reads(column.expression) & binding.missing.keys()
            if incomplete and block.free[j]:
                found.append((block.node.column not in incomplete, span.start + j))
    return [position for _, position in sorted(found)]


def find_peaks(
    surface: Surface, first: Summit, positions: list[int], rng: np.random.Generator
) -> list[Summit]:
    """Hold each coefficient at each start for a short chain, then climb. Return peaks, best first.

    The search is rough, and on a sample of a large table. Its finds are then climbed precisely.
    """
    problem, free = surface.geometry.problem, surface.geometry.free
    weights = problem.weights * (
        rng.random(len(problem.weights)) * len(problem.weights) < _SEARCH_ROWS
    )
    rough = dataclasses.replace(surface, tolerance=_ROUGH, weights=weights, replicates=2)
    found = [first] if np.array_equal(weights, problem.weights) else _extend([], rough, first.theta)
    known = found[:1]
    starts = [
        (position, value) for pair in _START_VALUES for position in positions for value in pair
    ]
    for tried, (position, value) in enumerate(
        starts[: max(_MOST_STARTS, 2 * min(len(positions), 20))]
    ):
        if tried >= _DEGENERATE_STARTS and all(_runs_off(surface, s.theta) for s in found):
            break
        theta, held = (found or [first])[0].theta.copy(), free.copy()
        theta[position], held[position] = value, False
        chain = start_chain(problem, theta, held, rng, warm=True, weights=weights)
        found = _extend(found, rough, run_until(chain, rng, np.inf, 16).average)
    peaks = [first]
    for summit in [s for s in found if not any(s is k for k in known)][:3]:
        if summit.converged or (summit is found[0] and not _runs_off(surface, first.theta)):
            peaks = _extend(peaks, surface, summit.theta)
    return peaks


def _extend(peaks: list[Summit], surface: Surface, theta: np.ndarray) -> list[Summit]:
    """Climb from a start, and add where it ends unless that peak is known."""
    is_known = functools.partial(_is_known, peaks, surface)
    fresh = dataclasses.replace(surface, levels=surface.geometry.problem.new_levels())

    def is_futile(theta: np.ndarray, value: float) -> bool:
        hopeless = bool(peaks) and _runs_off(surface, theta) and value < peaks[0].value - 5
        return hopeless or is_known(theta, value) or _is_beyond(peaks, surface, theta, value)

    summit = climb(fresh, theta, surface.tolerance / 100, is_futile)
    if summit is None or is_known(summit.theta, summit.value):
        return peaks
    if _runs_off(surface, summit.theta):  # the climb has fitted its own noise
        value = dataclasses.replace(fresh, seed=fresh.seed + 1).glance(summit.theta)
        summit = dataclasses.replace(summit, value=value)
    peaks = sorted([*peaks, summit], key=lambda peak: -peak.value)
    return [peak for peak in peaks if not _is_beyond(peaks, surface, peak.theta, peak.value)]


def _runs_off(surface: Surface, theta: np.ndarray) -> bool:
    return surface.geometry.problem.steepness(theta) > STEEP


def _is_beyond(peaks: list[Summit], surface: Surface, theta: np.ndarray, value: float) -> bool:
    """Whether a point is running off to infinity past a finite peak, or hardly above one.

    A selection model's likelihood often rises again as missingness becomes a sharp threshold. That
    limit has no standard errors, so a finite peak is preferred to it.
    """
    if not _runs_off(surface, theta):
        return False
    position = surface.geometry.problem.steepest(theta)
    return any(
        peak.theta[position] * np.sign(theta[position]) > 1 or peak.value > value - 3
        for peak in peaks
        if peak.converged and not _runs_off(surface, peak.theta)
    )


def look_beyond(
    binding: Binding, surface: Surface, peak: Summit, positions: list[int]
) -> tuple[float, int] | None:
    """Return the likelihood far past a strong selection coefficient, and which, if it is higher."""
    problem, theta, free = binding.problem, peak.theta.copy(), binding.parameters.free.copy()
    if (
        not 2.5 < problem.steepness(theta) <= STEEP
        or (position := problem.steepest(theta)) not in positions
    ):
        return None
    span = binding.parameters.locate(binding.parameters.labels[position][0])[1]
    theta[span] *= np.where(free[span], 2 * STEEP / abs(theta[position]), 1.0)
    free[position] = False
    far = Surface(Geometry(problem, free), problem.new_levels(), surface.seed, _ROUGH, replicates=2)
    summit = climb(far, theta, 0.1, longest=10) if len(problem.weights) <= _SEARCH_ROWS else None
    if summit is None:
        return None
    at = problem.integrate(summit.theta, far.levels, surface.seed + 1)
    return (at.value, position) if at.value > peak.value + 3 * at.error + 0.1 else None


def _is_known(peaks: list[Summit], surface: Surface, theta: np.ndarray, value: float) -> bool:
    """Whether a point is within about a standard error of a peak, or on the same flat ridge."""
    for peak in peaks:
        gap, ridge = abs(peak.value - value), peak.curvature.flattest < 1e-3
        near = peak.curvature.distance((theta - peak.theta)[surface.geometry.free]) < 1
        if (near and gap < 0.5 + 3 * surface.tolerance) or (
            ridge and gap < 0.02 + surface.tolerance
        ):
            return True
    return False
