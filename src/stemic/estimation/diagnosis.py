"""What a fit's user should know, in words."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from stemic.core.errors import counted, listing, quoted
from stemic.core.notes import Doubt
from stemic.estimation.curvature import Spread
from stemic.estimation.maximise import Settings, Solution
from stemic.estimation.peaks import selection_positions
from stemic.families.native import native
from stemic.formula.expressions import reads
from stemic.model.bound import Binding
from stemic.model.parameter_map import Parameters

_REMOTE_PEAK = 100  # so much lower in log-likelihood, a peak is no rival


def undetermined(jacobian: Any, spread: Spread, directions: np.ndarray) -> np.ndarray:
    """Flag the user's parameters that move along any of the directions."""
    if not directions.size:
        return np.zeros(jacobian.shape[0], dtype=bool)
    errors, floor = np.linalg.norm(jacobian @ spread.root, axis=1), 1e-6 * abs(jacobian).sum(axis=1)
    return np.linalg.norm(jacobian @ directions, axis=1) > np.maximum(0.02 * errors, floor)


def diagnose(binding: Binding, solution: Solution, settings: Settings) -> list[str]:
    parameters, spread = binding.parameters, solution.spread
    jacobian, labels = parameters.jacobian(solution.theta), parameters.index
    notes = [*binding.notes, *_data_notes(binding)]
    unbounded = labels[undetermined(jacobian, spread, spread.unbounded)]
    notes += _unbounded(parameters, unbounded, solution.converged)
    if spread.flat.shape[1]:
        notes.append(
            Doubt(
                "The model is not identified: the observed data cannot determine "
                f"{_named(labels[undetermined(jacobian, spread, spread.flat)])}. Their estimates "
                "are arbitrary, their standard errors infinite, and the criteria count too many "
                "parameters. Remove a term, or hold one with fixed= or st.sensitivity."
            )
        )
    elif spread.fmi > 0.9:
        errors = np.linalg.norm(jacobian @ spread.root, axis=1)
        weak = labels[
            np.argsort(-np.abs(jacobian @ spread.weakest) / np.maximum(errors, 1e-300))[:2]
        ]
        text = (
            f"The chain mixes slowly: {spread.fmi:.1%} of the information is missing in one "
            f"direction, chiefly on {_named(weak)}. Estimates there lean on the model's "
            "assumptions."
        )
        notes.append(Doubt(text) if spread.fmi > 0.995 else text)
    return (
        notes
        + _maxima(binding, solution)
        + _beyond(binding, solution)
        + _precision(solution, settings)
    )


def _named(labels: Iterable[tuple[str, str]]) -> str:
    return listing(f"{term!r} in {node!r}" for node, term in labels)


def _data_notes(binding: Binding) -> list[str]:
    notes = binding.left_incomplete()
    factors = {f for block in binding.parameters.blocks for c in block.columns for f in c.factors}
    for block in binding.parameters.blocks:
        name, family = block.node.name, block.family
        if (
            family.support == "nominal"
            and len(block.response.labels) > 2
            and ("col", name) in factors
        ):
            notes.append(
                Doubt(
                    f"Column {name!r} has unordered levels, but enters other nodes as a number. "
                    f"Write C({name}) for one coefficient a level."
                )
            )
        if not family.built_in and not native(family).compiled:
            notes.append(
                f"The log-density of {family.name} could not be compiled, and ran as Python. "
                "Written with the math module alone it would be far faster."
            )
    return list(dict.fromkeys(notes))


def _unbounded(parameters: Parameters, labels: pd.Index, converged: bool) -> list[str]:
    notes, dragged = list[str](), []
    for node in dict.fromkeys(labels.get_level_values(0)):
        block, terms = parameters.locate(node)[0], [t for owner, t in labels if owner == node]
        for term in [term for term in terms if term in block.family.limits]:
            terms.remove(term)
            notes.append(
                f"In the node {node!r}, {term!r} is at its limit: {block.family.limits[term]}."
            )
        if block.family.standardised and not block.node.event:  # it cannot itself be separated
            dragged += [(node, term) for term in terms]
            continue
        if not terms:
            continue
        text = (
            f"In the node {node!r}, {quoted(terms)} {'have' if terms[1:] else 'has'} no finite "
            "estimate, because some rows are predicted perfectly (separation)."
        )
        if converged:
            text += " The likelihood is at its supremum, and the other standard errors hold."
        if not block.node.is_missingness:
            text += " Imputations will repeat that perfect pattern without doubt."
        used = [c for c in block.columns if c.name in terms and c.factors]
        # One column's missingness implying another's is a fact about the study, not a fault.
        nested = block.node.is_missingness and used and not any(reads(c.expression) for c in used)
        notes.append(text if nested else Doubt(f"{text} Merge rare levels, or remove terms."))
    if dragged:
        notes.append(
            Doubt(f"The likelihood is too flat here to give {_named(dragged)} a standard error.")
        )
    return notes


def _maxima(binding: Binding, solution: Solution) -> list[str]:
    parameters, best = binding.parameters, solution.likelihood.value
    others = [peak for peak in solution.others if peak[0] > best - _REMOTE_PEAK]
    if not others:
        return []
    positions, described = selection_positions(binding), []
    for value, theta in others[:3]:
        position = max(positions, key=lambda p: abs(theta[p] - solution.theta[p]))
        node, term = parameters.labels[position]
        there = parameters.to_user(theta)[parameters.visible[:position].sum()]
        described.append(f"{value:.2f} with {term!r} in {node!r} at {there:.3g}")
    text = (
        f"The likelihood has {counted(len(others), 'lower peak')}: {listing(described)}. "
        f"The highest, {best:.2f}, is reported."
    )
    if best - others[0][0] < 3:
        return [
            Doubt(
                f"{text} The data hardly tell them apart, so the standard errors are too small. "
                "See st.sensitivity."
            )
        ]
    return [text]


def _beyond(binding: Binding, solution: Solution) -> list[str]:
    if solution.beyond is None:
        return []
    node, term = binding.parameters.labels[solution.beyond[1]]
    return [
        "The highest finite peak is reported. The likelihood rises again, to "
        f"{solution.beyond[0]:.1f} "
        f"or more, as {term!r} in {node!r} grows without bound and missingness becomes a sharp "
        "threshold. That often means a skewed column under a symmetric family."
    ]


def _precision(solution: Solution, settings: Settings) -> list[str]:
    notes, error = [], solution.likelihood.error
    if not settings.finish:
        notes.append(
            "The estimate is the chain's plain average. Its log-likelihood is about "
            f"{solution.gain:.2g} below the maximum."
        )
    if not solution.converged:
        notes.append(
            Doubt(
                "The fit did not converge, and may have no finite maximum. Simplify the model, or "
                "hold an MNAR coefficient with fixed=."
                if settings.finish
                else "The chain is too short: its effective sample size is "
                f"{solution.run.size:.0f}. Allow more iterations, or leave finish=True."
            )
        )
    if not np.isfinite(error):
        notes.append(
            Doubt(
                "The sum over the values of a missing count could not be completed, so llf is too "
                "low. Use a continuous family for a count with so long a tail."
            )
        )
    elif error > max(3 * settings.tolerance, 0.05):
        text = (
            f"The integration error of llf is {error:.2g}, above the tolerance of "
            f"{settings.tolerance:g}."
        )
        notes.append(Doubt(text) if error > 0.25 else text)
    return notes
