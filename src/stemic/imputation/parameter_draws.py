"""Draws of a fit's parameters, which make imputations proper."""

import numpy as np
import scipy

from stemic.core.notes import Doubt
from stemic.core.workers import progress
from stemic.estimation.fitted import Fitted
from stemic.estimation.refit import Refitter

_VAGUE_SLOPE, _VAGUE_EXTRA = 3.0, 0.5  # standard errors on the engine's scale
_LEAST_DF = 3  # with fewer, imputations have no variance


def normal_draws(fit: Fitted, streams: list[np.random.Generator], notes: list[str]) -> np.ndarray:
    """Draw on the unconstrained scale, where a vague parameter can still land somewhere absurd."""
    record = fit
    free, root = record.parameters.free, record.spread.root
    errors = np.linalg.norm(root, axis=1)
    extras = np.concatenate([np.arange(len(b.names)) >= b.slopes for b in record.parameters.blocks])
    vague = bool((errors > np.where(extras[free], _VAGUE_EXTRA, _VAGUE_SLOPE)).any())
    if vague and fit.data is None:
        notes.append(
            Doubt(
                "Some parameters are so uncertain that their normal approximation can give extreme "
                "imputations. Look at them, or use proper=False."
            )
        )
    elif vague:
        notes.append(
            "Some parameters are too uncertain for a plain normal approximation, so draws that "
            "the likelihood rules out were drawn again. proper='bootstrap' needs no approximation."
        )
    thetas = np.tile(record.theta, (len(streams), 1))
    for theta, rng in zip(thetas, streams, strict=True):
        for attempt in range(200):
            z = rng.standard_normal(len(root))
            theta[free] = record.theta[free] + root @ z
            if not vague or fit.data is None:
                break
            value = fit.binding.problem.integrate(theta, fit.solution.levels, 0, replicates=1).value
            # The allowance grows, so that a large model with many mild misfits still gets a draw.
            if value - record.llf + z @ z / 2 > -rng.exponential() - 1 - 0.1 * attempt**2:
                break
    _allow_for_few_rows(record, thetas)
    return thetas


def _allow_for_few_rows(record: Fitted, thetas: np.ndarray) -> None:
    """Give each normal node's σ a scaled inverse χ² law, and its slopes Student's.

    That is the exact posterior of a regression on observed predictors, under the prior 1 / σ.
    """
    parameters, estimate = record.parameters, record.theta
    errors = np.zeros(len(estimate))
    errors[parameters.free] = np.linalg.norm(record.spread.root, axis=1)
    for block, span in zip(parameters.blocks, parameters.slices, strict=True):
        scale = span.start + block.slopes
        if not block.family.gaussian or not 0 < errors[scale] <= _VAGUE_EXTRA:
            continue
        rows = 0.5 / errors[scale] ** 2  # the complete rows that would know σ as well
        observed = record.nobs - record.gaps.get(block.node.name, 0)
        spent = block.free[: block.slopes].sum() / observed
        df = max(rows * (1 - spent), min(rows, _LEAST_DF))
        above = scipy.special.ndtr((thetas[:, scale] - estimate[scale]) / errors[scale])
        growth = np.sqrt(rows / scipy.special.chdtri(df, above))
        slopes = slice(span.start, scale)
        thetas[:, scale] = estimate[scale] + np.log(growth)
        thetas[:, slopes] += (growth[:, None] - 1) * (thetas[:, slopes] - estimate[slopes])


def bootstrap_draws(fit: Fitted, streams: list[np.random.Generator]) -> np.ndarray:
    refitter, thetas = Refitter(fit), []
    with progress(len(streams), "Refitting") as bar:
        for rng in streams:
            thetas.append(refitter.estimate(fit.binding.units.resample(rng), rng))
            bar.update()
    return np.array(thetas)
