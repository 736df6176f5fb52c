"""What a fit's user should know, in words."""

from collections.abc import Iterable, Iterator

import numpy as np

from stemic.core.errors import counted, listing, quoted
from stemic.core.notes import Note, doubt, doubt_if, remark
from stemic.estimation.curvature import Jacobian, Spread
from stemic.estimation.latent.notes import latent_notes
from stemic.estimation.maximise import Settings, Solution
from stemic.estimation.peaks import selection_positions
from stemic.estimation.variances import factor_entries, notes_on_variances
from stemic.families.native import native
from stemic.formula.expressions import reads
from stemic.model.blocks import Block
from stemic.model.bound import Binding
from stemic.model.parameter_map import Parameters

# Fractions of missing information. A standard error is then 3 and 14 times that of complete data.
_HIGH_FMI = 0.9
_EXTREME_FMI = 0.995

# Differences in log-likelihood from the highest peak.
_REMOTE_PEAK = 100  # no rival, and not worth a note
_CLOSE_PEAK = 3  # inside a 95% likelihood region for two parameters
_MOST_PEAKS_DESCRIBED = 3

# Integration errors of the log-likelihood. They move a criterion by 0.1 and by 0.5.
_NOTABLE_ERROR = 0.05
_SERIOUS_ERROR = 0.25


def diagnose(binding: Binding, solution: Solution, settings: Settings) -> list[Note]:
    parameters = binding.parameters
    jacobian = parameters.jacobian(solution.theta)
    notes = [
        *binding.notes,
        *binding.left_incomplete(),
        *_declarations(parameters),
        *_infinite_estimates(parameters, solution, jacobian),
        *_identification(parameters, solution.spread, jacobian),
        *notes_on_variances(binding, solution.theta, solution.spread),
        *latent_notes(binding, solution, settings),
        *_lower_peaks(binding, solution),
        *_higher_limit(parameters, solution),
        *_convergence(solution, settings),
        *_integration(solution.likelihood.error, settings),
    ]
    return list(dict.fromkeys(notes))


def named(labels: Iterable[tuple[str, str]]) -> str:
    """List parameters in prose."""
    return listing(f"{term!r} in {node!r}" for node, term in labels)


def _declarations(parameters: Parameters) -> Iterator[Note]:
    """Note what the model says that its user may not have meant."""
    columns = [column for block in parameters.blocks for column in block.columns]
    factors = {factor for column in columns for factor in column.factors}
    for block in parameters.blocks:
        name = block.node.name
        family = block.family
        unordered = family.support == "nominal" and len(block.response.labels) > 2
        if unordered and ("col", name) in factors:
            yield doubt(
                "levels as numbers",
                f"Column {name!r} has unordered levels, but enters other nodes as a number.",
                f"Write C({name}) for one coefficient a level.",
            )
        if not family.built_in and not native(family).compiled:
            yield remark(
                "uncompiled family",
                f"The log-density of {family.name} could not be compiled, and ran as Python.",
                "Written with the math module alone it would be far faster.",
            )


def _infinite_estimates(
    parameters: Parameters, solution: Solution, jacobian: Jacobian
) -> Iterator[Note]:
    spread = solution.spread
    labels = parameters.index[spread.moving_along(spread.unbounded, jacobian)]
    unexplained = []
    for block in parameters.blocks:
        node = block.node.name
        limits = block.family.limits
        terms = [term for owner, term in labels if owner == node]
        for term in terms:
            if term in limits:
                finding = f"In the node {node!r}, {term!r} is at its limit: {limits[term]}."
                yield remark("parameter at limit", finding)
        terms = [term for term in terms if term not in limits]
        is_censored = block.node.event is not None or block.node.recording.changes_likelihood
        if block.family.standardised and not is_censored:  # it cannot itself be separated
            unexplained += [(node, term) for term in terms]
        elif terms:
            yield _separation(block, terms, solution.converged)
    if unexplained:
        finding = f"The likelihood is too flat here to give {named(unexplained)} a standard error."
        yield doubt("no standard error", finding)


def _separation(block: Block, terms: list[str], converged: bool) -> Note:
    finding = (
        f"In the node {block.node.name!r}, {quoted(terms)} {'have' if terms[1:] else 'has'} no "
        "finite estimate, because some rows are predicted perfectly (separation)."
    )
    advice = []
    if converged:
        advice.append("The likelihood is at its supremum, and the other standard errors hold.")
    if not block.node.is_missingness:
        advice.append("Imputations will repeat that perfect pattern without doubt.")
    # One column's missingness implying another's is a fact about the study, not a fault.
    predictors = [column for column in block.columns if column.name in terms and column.factors]
    only_indicators = predictors and not any(reads(column.expression) for column in predictors)
    if block.node.is_missingness and only_indicators:
        return remark("nested missingness", finding, " ".join(advice))
    advice.append("Merge rare levels, or remove terms.")
    return doubt("separation", finding, " ".join(advice))


def _identification(parameters: Parameters, spread: Spread, jacobian: Jacobian) -> Iterator[Note]:
    if spread.flat.size:
        labels = parameters.index[spread.moving_along(spread.flat, jacobian)]
        yield doubt(
            "not identified",
            f"The model is not identified: the observed data cannot determine {named(labels)}.",
            "Their estimates are arbitrary, their standard errors infinite, and the criteria count "
            "too many parameters. Remove a term, or hold one with fixed= or st.sensitivity.",
        )
    elif spread.fmi > _HIGH_FMI and not _is_chiefly_variances(parameters, spread):
        errors = np.maximum(spread.errors(jacobian), np.finfo(float).tiny)  # 0 if it is fixed
        involvement = np.abs(jacobian @ spread.weakest) / errors
        labels = parameters.index[np.argsort(-involvement)[:2]]
        yield doubt_if(
            spread.fmi > _EXTREME_FMI,
            "slow mixing",
            f"The chain mixes slowly: {spread.fmi:.1%} of the information is missing in one "
            f"direction, chiefly on {named(labels)}.",
            "Estimates there lean on the model's assumptions.",
        )


def _is_chiefly_variances(parameters: Parameters, spread: Spread) -> bool:
    """Near a variance of zero the likelihood is flat, though no data are missing."""
    return bool(factor_entries(parameters)[parameters.free][abs(spread.weakest).argmax()])


def _lower_peaks(binding: Binding, solution: Solution) -> Iterator[Note]:
    parameters = binding.parameters
    highest = solution.likelihood.value
    peaks = [peak for peak in solution.others if peak.value > highest - _REMOTE_PEAK]
    if not peaks:
        return
    selection = selection_positions(binding)
    described = []
    for peak in peaks[:_MOST_PEAKS_DESCRIBED]:
        if not selection:
            described.append(f"{peak.value:.2f}")
            continue
        position = selection[np.abs(peak.theta - solution.theta)[selection].argmax()]
        label = parameters.labels[position]
        estimate = parameters.to_user(peak.theta)[parameters.visible[:position].sum()]
        described.append(f"{peak.value:.2f} with {named([label])} at {estimate:.3g}")
    finding = (
        f"The likelihood has {counted(len(peaks), 'lower peak')}: {listing(described)}. "
        f"The highest, {highest:.2f}, is reported."
    )
    if highest - peaks[0].value < _CLOSE_PEAK:
        advice = (
            "The data hardly tell them apart, so the standard errors are too small. "
            f"Use conf_int(method='profile'){', and see st.sensitivity' if selection else ''}."
        )
        yield doubt("close peaks", finding, advice)
    else:
        yield remark("lower peaks", finding)


def _higher_limit(parameters: Parameters, solution: Solution) -> Iterator[Note]:
    if solution.beyond is not None:
        value, position = solution.beyond
        yield remark(
            "higher limit",
            f"The highest finite peak is reported. The likelihood rises again, to {value:.1f} or "
            f"more, as {named([parameters.labels[position]])} grows without bound and missingness "
            "becomes a sharp threshold.",
            "That often means a skewed column under a symmetric family.",
        )


def _convergence(solution: Solution, settings: Settings) -> Iterator[Note]:
    if not settings.finish:
        yield remark(
            "plain average",
            "The estimate is the chain's plain average.",
            f"Its log-likelihood is about {solution.gain:.2g} below the maximum.",
        )
    if solution.converged:
        return
    if settings.finish:
        yield doubt(
            "not converged",
            "The fit did not converge, and may have no finite maximum.",
            f"The climb ended because {solution.stop}. Simplify the model, or hold an MNAR "
            "coefficient with fixed=.",
        )
    else:
        yield doubt(
            "short chain",
            f"The chain is too short: its effective sample size is {solution.run.size:.0f}.",
            "Allow more iterations, or leave finish=True.",
        )


def _integration(error: float, settings: Settings) -> Iterator[Note]:
    if not np.isfinite(error):
        yield doubt(
            "incomplete sum",
            "The sum over the values of a missing count could not be completed, so llf is too low.",
            "Use a continuous family for a count with so long a tail.",
        )
    elif error > max(3 * settings.tolerance, _NOTABLE_ERROR):
        finding = (
            f"The integration error of llf is {error:.2g}, above the tolerance of "
            f"{settings.tolerance:g}."
        )
        yield doubt_if(error > _SERIOUS_ERROR, "integration error", finding)
