"""Find the peaks of a model with latent columns, from several starts."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from stemic.core.errors import StemicError, quoted
from stemic.estimation.latent.collapse import Collapse
from stemic.estimation.latent.labels import Relabeller
from stemic.estimation.latent.starts import start_from_guess
from stemic.estimation.newton import Maximum, climb
from stemic.estimation.objective import Objective
from stemic.estimation.peaks import SAME_RIDGE_GAP, find_peaks, rough_objective, selection_positions
from stemic.model.bound import Binding

# Starts for each class beyond the first. A basin that draws a sixth of the starts is then missed
# in 3% of fits of two classes, where the likelihood is a cheap sum.
_STARTS_A_CLASS = 20
_STARTS_A_CLASS_WITH_QUADRATURE = 8
_MOST_STARTS = 60
_STARTS_FOR_SIGNS = 3  # for each trait whose sign is not arbitrary

_ROUGH_PRECISION = 2e-3  # enough to tell peaks apart by their heights
_MOST_REFINED = 3
_RIVAL_GAP = 10.0  # in log-likelihood: a lower peak matters to no resample and no imputation


@dataclass(frozen=True, kw_only=True)
class Starts:
    """How the climbs from several starts ended."""

    tried: int
    at_best: int
    collapsed: int


def find_latent_peaks(
    binding: Binding, objective: Objective, rng: np.random.Generator
) -> tuple[list[Maximum], Starts]:
    """Return the peaks, the highest first."""
    labels = Relabeller(binding)
    collapse = Collapse(binding)
    first = start_from_guess(binding, 0, rng)
    tried = _number_of_starts(binding, labels, first)
    thetas = [first]
    starts = Starts(tried=1, at_best=1, collapsed=0)
    if tried > 1:
        thetas += [start_from_guess(binding, attempt, rng) for attempt in range(1, tried)]
        thetas, starts = _climb_roughly(thetas, rough_objective(objective, rng), collapse)

    peaks = _climb_each(thetas, objective, collapse)
    if not peaks:
        raise _no_peak(binding, starts)
    if selection := selection_positions(binding):
        found = find_peaks(objective, peaks[0], selection, rng)
        peaks = _distinct([*peaks, *(p for p in found if not collapse.is_spurious(p.theta))])
    return [_relabelled(peak, labels, objective) for peak in peaks], starts


def _number_of_starts(binding: Binding, labels: Relabeller, theta: np.ndarray) -> int:
    """One start serves a factor model, since its peaks are all but always mirror images."""
    latent = binding.model.latent
    further_classes = sum(node.levels - 1 for node in latent if node.levels is not None)
    each = _STARTS_A_CLASS if binding.problem.is_closed_form else _STARTS_A_CLASS_WITH_QUADRATURE
    traits = [node.column for node in latent if node.levels is None]
    signed = sum(labels.mirrored(theta, name) is None for name in traits)
    return min(max(each * further_classes, 1) + _STARTS_FOR_SIGNS * signed, _MOST_STARTS)


def _climb_roughly(
    thetas: list[np.ndarray], rough: Objective, collapse: Collapse
) -> tuple[list[np.ndarray], Starts]:
    """Return where the best climbs end."""
    ends = []
    collapsed = 0
    for theta in thetas:
        if not np.isfinite(theta).all():
            continue
        end = climb(
            rough.afresh(), theta, precision=_ROUGH_PRECISION, abandon=collapse.is_collapsing
        )
        if end is None or collapse.is_spurious(end.theta):
            collapsed += 1
        else:
            ends.append(end)
    same = SAME_RIDGE_GAP + (0.0 if rough.geometry.problem.is_closed_form else rough.tolerance)
    distinct = _distinct(ends, same)
    best = distinct[0].value if distinct else np.inf
    rivals = [end.theta for end in distinct[:_MOST_REFINED] if end.value > best - _RIVAL_GAP]
    at_best = sum(end.value > best - same for end in ends)
    return rivals, Starts(tried=len(thetas), at_best=at_best, collapsed=collapsed)


def _climb_each(
    thetas: list[np.ndarray], objective: Objective, collapse: Collapse
) -> list[Maximum]:
    ends = [climb(objective.afresh(), theta, abandon=collapse.is_collapsing) for theta in thetas]
    return _distinct([end for end in ends if end and not collapse.is_spurious(end.theta)])


def _distinct(peaks: list[Maximum], same: float = SAME_RIDGE_GAP) -> list[Maximum]:
    """Keep one peak of each height, which no relabelling changes, the highest first."""
    kept: list[Maximum] = []
    for peak in sorted(peaks, key=lambda peak: -peak.value):
        if not kept or peak.value < kept[-1].value - same:
            kept.append(peak)
    return kept


def _relabelled(peak: Maximum, labels: Relabeller, objective: Objective) -> Maximum:
    theta = labels.canonical(peak.theta)
    if np.array_equal(theta, peak.theta):
        return peak
    objective = objective.afresh()
    point = objective.evaluate(theta, order=2)
    if not point.possible:
        return peak
    return dataclasses.replace(peak, theta=theta, curvature=objective.curvature(point))


def _no_peak(binding: Binding, starts: Starts) -> StemicError:
    names = quoted(node.column for node in binding.model.latent)
    if Collapse(binding).scales.any():
        return StemicError(
            f"The likelihood has no regular maximum: from each of {starts.tried} starts, a class "
            f"of {names} closed on a few rows or tied values, and its scale shrank towards 0. Use "
            "fewer levels, take the class out of scale=, or give a column with few values a "
            "discrete family."
        )
    return StemicError(
        f"The likelihood is not finite at any start for {names}. Look for extreme values or fixed "
        "parameters that the families cannot produce, or simplify the model."
    )
