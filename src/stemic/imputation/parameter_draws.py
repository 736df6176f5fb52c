"""Draws of a fit's parameters, which make imputations proper."""

import numpy as np
import scipy

from stemic.core.errors import counted
from stemic.core.notes import Note, as_note, doubt, remark
from stemic.core.workers import progress
from stemic.estimation.fitted import Fitted
from stemic.estimation.peak_mixture import peak_mixture
from stemic.estimation.refit import Refitter
from stemic.estimation.variances import between_clusters, factor_entries
from stemic.model.blocks import Block

# Standard errors on the engine's scale, past which a normal draw can land somewhere absurd: a
# factor of 400 in the odds for one deviation of a column, or of e in a scale, at two errors.
_VAGUE_SLOPE = 3.0
_VAGUE_EXTRA = 0.5
_NEAR_ZERO = 2.0  # standard errors, within which a variance's likelihood is far from quadratic
_MOST_ATTEMPTS = 200
# A draw may fall this far below the normal approximation of the log-likelihood. The allowance grows
# with the square of the attempts, so that a large model with many mild misfits still gets a draw.
_ALLOWANCE = 1.0
_ALLOWANCE_GROWTH = 0.1
_LEAST_DF = 3  # with fewer, imputations have no variance

_REDRAWN = remark(
    "parameters redrawn",
    "Some parameters are too uncertain for a plain normal approximation, so draws that the "
    "likelihood rules out were drawn again.",
    "proper='bootstrap' needs no approximation.",
)
_VAGUE = doubt(
    "vague parameters",
    "Some parameters are so uncertain that their normal approximation can give extreme "
    "imputations.",
    "Look at them, or use proper=False.",
)


def normal_draws(fit: Fitted, streams: list[np.random.Generator], notes: list[Note]) -> np.ndarray:
    """Draw from the normal approximation at a peak, which is chosen in proportion to its mass."""
    if fit.data is None and any(as_note(note).code == "close peaks" for note in fit.notes):
        finding = (
            "The likelihood has several peaks of similar height, but a loaded fit keeps only the "
            "highest, so pooled intervals will be too narrow."
        )
        advice = "Fit its model again with fit.model.fit(data), and impute from that."
        notes.append(doubt("one peak of several", finding, advice))
    peaks, masses = peak_mixture(fit)
    if len(peaks) == 1:
        return _draws_at_peak(fit, streams, notes)
    # A stream of its own makes the choice, so a draw at the highest peak ignores the others.
    chosen = np.array([rng.spawn(1)[0].choice(len(peaks), p=masses) for rng in streams])
    thetas = np.empty((len(streams), len(fit.theta)))
    for number, peak in enumerate(peaks):
        if len(sets := np.flatnonzero(chosen == number)):
            thetas[sets] = _draws_at_peak(peak, [streams[j] for j in sets], notes)
    if chosen.any():
        elsewhere = counted(int(np.count_nonzero(chosen)), "set")
        finding = (
            f"The parameters of {elsewhere} were drawn around a lower peak of the likelihood, "
            "since each peak is used in proportion to its mass."
        )
        notes.append(remark("drawn over peaks", finding))
    return thetas


def _draws_at_peak(
    fit: Fitted, streams: list[np.random.Generator], notes: list[Note]
) -> np.ndarray:
    """Draw on the engine's unconstrained scale."""
    is_vague = _has_vague_parameter(fit)
    has_likelihood = fit.data is not None
    if has_likelihood and (is_vague or _has_variance_near_zero(fit)):
        thetas = np.array([_likely_draw(fit, rng) for rng in streams])
    else:
        thetas = np.array([_at(fit, rng.standard_normal(len(fit.spread.root))) for rng in streams])
    if is_vague:
        note = _REDRAWN if has_likelihood else _VAGUE
        if note not in notes:  # another peak may have given it
            notes.append(note)
    _allow_for_few_rows(fit, thetas)
    _allow_for_few_clusters(fit, thetas, streams)
    return thetas


def _free_errors(fit: Fitted) -> np.ndarray:
    """The standard errors of the free parameters, on the engine's scale."""
    return np.linalg.norm(fit.spread.root, axis=1)


def _has_vague_parameter(fit: Fitted) -> bool:
    is_extra = np.concatenate([_scales_and_shapes(block) for block in fit.parameters.blocks])
    limits = np.where(is_extra[fit.parameters.free], _VAGUE_EXTRA, _VAGUE_SLOPE)
    return bool((_free_errors(fit) > limits).any())


def _scales_and_shapes(block: Block) -> np.ndarray:
    """Flag the further parameters, unless they are cut points, which stand in for an intercept."""
    has_intercept = block.response.parameterisation.has_intercept
    return block.for_each_parameter(block.further.__contains__) & has_intercept


def _has_variance_near_zero(fit: Fitted) -> bool:
    free = fit.parameters.free
    is_near = abs(fit.theta[free]) < _NEAR_ZERO * _free_errors(fit)
    deviations = (fit.ranges.lower == 0)[free[fit.parameters.visible]]
    return bool((is_near & deviations & factor_entries(fit.parameters)[free]).any())


def _at(fit: Fitted, z: np.ndarray) -> np.ndarray:
    """The parameters that standard normal deviates stand for."""
    parameters = fit.parameters
    change = np.zeros(len(fit.theta))
    change[parameters.free] = fit.spread.root @ z
    theta = fit.theta + change
    for block, span in zip(parameters.blocks, parameters.slices, strict=True):
        if block.further:
            further = slice(span.start + block.slopes, span.start + block.further[-1].span.stop)
            displaced = block.response.parameterisation.displaced
            theta[further] = displaced(fit.theta[further], change[further])
    return theta


def _likely_draw(fit: Fitted, rng: np.random.Generator) -> np.ndarray:
    """Reject draws at which the likelihood is far below its normal approximation."""
    for attempt in range(_MOST_ATTEMPTS):
        z = rng.standard_normal(len(fit.spread.root))
        theta = _at(fit, z)
        llf = fit.binding.problem.integrate(theta, fit.solution.levels, 0, replicates=1).value
        squares = z @ z if fit.sandwich is None else z @ fit.sandwich.effects @ z
        shortfall = (fit.llf - squares / 2 - llf) / fit.mean_design_effect
        if shortfall < rng.exponential() + _ALLOWANCE + _ALLOWANCE_GROWTH * attempt**2:
            break
    return theta


def _allow_for_few_rows(fit: Fitted, thetas: np.ndarray) -> None:
    """Give each normal node's σ a scaled inverse χ² law, and its slopes Student's.

    That is the exact posterior of a regression on observed predictors, under the prior 1 / σ.
    """
    parameters = fit.parameters
    estimate = fit.theta
    errors = np.zeros(len(estimate))
    errors[parameters.free] = _free_errors(fit)
    for block, span in zip(parameters.blocks, parameters.slices, strict=True):
        if not block.family.gaussian or block.log_scale is None:
            continue
        scale = span.start + block.log_scale
        if not 0 < errors[scale] <= _VAGUE_EXTRA:
            continue
        rows = 0.5 / errors[scale] ** 2  # the complete rows that would know σ as well
        observed = fit.nobs - fit.gaps.get(block.node.name, 0)
        if block.node.per and (between := between_clusters(fit.layout.schema, block.node.name)):
            observed = between.clusters
        spent = block.free[: block.slopes].sum() / observed
        df = max(rows * (1 - spent), min(rows, _LEAST_DF))
        above = scipy.special.ndtr((thetas[:, scale] - estimate[scale]) / errors[scale])
        growth = np.sqrt(rows / scipy.special.chdtri(df, above))
        slopes = slice(span.start, scale)
        thetas[:, scale] = estimate[scale] + np.log(growth)
        thetas[:, slopes] += (growth[:, None] - 1) * (thetas[:, slopes] - estimate[slopes])


def _allow_for_few_clusters(
    fit: Fitted, thetas: np.ndarray, streams: list[np.random.Generator]
) -> None:
    """Give Student's law to what a node learns by comparing clusters.

    Its random effects also grow by what maximum likelihood spends on those comparisons.
    """
    parameters = fit.parameters
    estimate = fit.theta
    is_entry = factor_entries(parameters)
    for block, span in zip(parameters.blocks, parameters.slices, strict=True):
        between = between_clusters(fit.layout.schema, block.node.name)
        if between is None or not block.components:
            continue
        df = max(between.clusters - between.spent, _LEAST_DF)
        restored = np.sqrt(max(between.clusters / df, 1.0))
        growth = restored * np.sqrt([[df / rng.chisquare(df)] for rng in streams])
        entries = span.start + np.flatnonzero(is_entry[span])
        widened = np.r_[span.start + np.array(between.positions, dtype=int), entries]
        thetas[:, widened] += (growth - 1) * (thetas[:, widened] - estimate[widened])
        thetas[:, entries] += (restored - 1) * estimate[entries]
        for components in block.components:
            log_deviation = span.start + components.deviations[0]
            if components.bracket.is_read and parameters.free[log_deviation]:
                thetas[:, log_deviation] += np.log(restored)


def bootstrap_draws(fit: Fitted, streams: list[np.random.Generator]) -> np.ndarray:
    refitter = Refitter(fit)
    thetas = []
    with progress(len(streams), "Refitting") as bar:
        for rng in streams:
            thetas.append(refitter.estimate(fit.binding.units.resample(rng), rng))
            bar.update()
    return np.array(thetas)
