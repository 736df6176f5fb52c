"""Turn the outcomes of resamples into a result, and report what went wrong in them."""

import dataclasses
import itertools
import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from stemic.core.errors import listing, quoted
from stemic.core.notes import Note, doubt, doubt_if, remark
from stemic.inference.alignment import Alignment, varying_labels
from stemic.inference.analysis import Runner
from stemic.inference.coefficients import Coefficients, Labels, Names
from stemic.inference.grouping import notes_on_resampling
from stemic.inference.intervals import Inferred, summarise
from stemic.inference.methods import METHODS
from stemic.inference.pool import (
    all_log_ratios,
    for_prediction,
    inclusion,
    refuse_unknown,
    stack,
)
from stemic.inference.replicates import Replicates, finite
from stemic.inference.resamples import Resamples
from stemic.inference.resampling import Outcome
from stemic.inference.row_labels import RowLabels

# Shares of the resamples, past which a mishap is a doubt.
_SERIOUS_FAILURES = 0.01
_SERIOUS_UNKNOWNS = 0.025  # one tail of a 95% interval
# A label that one row supplies, such as an event's time, is absent from 37% of resamples.
_MOST_ABSENT = 0.2
_SERIOUS_BIAS = 0.5  # standard errors, at which a 95% interval covers 92%
_BIAS_MARGIN = 2  # Monte Carlo errors of the bias, by which it must pass that
_ROUNDING = 1e-9  # relative: all that parts the two means of a statistic that never varies


@dataclass(frozen=True, kw_only=True)
class Bootstrap:
    """A finished run of resamples."""

    outcomes: list[Outcome]
    shape: tuple[int, int]  # the lengths of its outer and inner loop
    resamples: Resamples
    labels: RowLabels
    points: Sequence[Coefficients]  # analyses of the data themselves, for the rule
    full_data: Sequence[Coefficients]  # the same, to compare the bootstrap's mean with


def conclude(
    run: Bootstrap, runner: Runner, *, method: str, title: str, alpha: float, notes: list[Note]
) -> Inferred:
    resampled = [analysis for outcome in run.outcomes for analysis in outcome.analyses]
    alignment = Alignment([*run.points, *resampled, *run.full_data], runner.binding.frame)
    names = alignment.names
    aligned = [
        alignment.align(analysis, outcome.absent)
        for outcome in run.outcomes
        for analysis in outcome.analyses
    ]
    _refuse_varying_labels(resampled, aligned)
    refuse_unknown(aligned)

    replicates = _replicates(run, [alignment.align(point) for point in run.points], aligned)
    n_failed = sum(outcome.error is not None for outcome in run.outcomes)
    total = len(run.outcomes)
    values = np.reshape([each.values for each in aligned], (total - n_failed, -1, len(names)))
    notes = [*notes, *_mishaps(run.outcomes), *_unknown_values(values, names, total)]
    notes += notes_on_resampling(runner.units, (*run.full_data, *resampled)[0])
    included = inclusion(aligned)
    if included is not None and runner.design is None:
        finding = "Terms that a result lacked counted as not selected, with estimate 0."
        notes.append(doubt("unselected", finding))
    if run.labels is RowLabels.OWN:
        finding = "The analysis reads the index, so resamples kept their labels, which repeat."
        advice = "Inside it, reset the index before you join on it."
        notes.append(remark("repeated labels", finding, advice))
    result = summarise(
        replicates,
        method=method,
        title=title,
        rule=METHODS[method].rule,
        alpha=alpha,
        notes=notes,
        included=included,
        terms=alignment.terms,
        log_ratios=all_log_ratios([*run.points, *run.full_data], names),
        predictor=runner.predictor,
        analyses=run.full_data or run.points,
    )
    full_data = np.array([alignment.align(analysis).values for analysis in run.full_data])
    return dataclasses.replace(
        result,
        n_failed=n_failed,
        notes=result.notes + _bootstrap_bias(result, full_data, selecting=included is not None),
    )


def _replicates(
    run: Bootstrap, points: list[Coefficients], resampled: list[Coefficients]
) -> Replicates:
    """Stack aligned analyses, with NaN for the resamples that failed."""
    names = resampled[0].names
    succeeded = np.array([outcome.error is None for outcome in run.outcomes])
    values = np.reshape([each.values for each in resampled], (succeeded.sum(), -1, len(names)))
    draws = np.full((len(succeeded), *values.shape[1:]), np.nan)
    draws[succeeded] = values
    other = None
    if others := for_prediction([*points, *resampled]):
        other = _replicates(run, others[: len(points)], others[len(points) :])
    return dataclasses.replace(
        stack(points) if points else Replicates(names=names),
        draws=draws.reshape(*run.shape, -1),
        df=_complete_data_df(run),
        resamples=run.resamples,
        for_prediction=other,
    )


def _complete_data_df(run: Bootstrap) -> float | np.ndarray:
    """Those of the analysis, if they count clusters or PSUs. No others serve a bootstrap."""
    analyses = [each for each in (*run.points, *run.full_data) if each.follows_units]
    return analyses[0].df if analyses else math.inf


def _refuse_varying_labels(read: list[Coefficients], aligned: list[Coefficients]) -> None:
    """Refuse labels that come and go with the rows: the resamples that have one are not typical."""
    names = aligned[0].names
    if all(analysis.names == names for analysis in read):
        return
    unknown = np.isnan([analysis.values for analysis in aligned])
    # A model's rare levels are left out with a note, as a Regression's are.
    has_fixed_terms = read[0].labels is Labels.COEFFICIENTS and not unknown.all(axis=0).any()
    if unknown.mean() > _MOST_ABSENT and not has_fixed_terms:
        raise varying_labels([names[j] for j in np.flatnonzero(unknown.any(axis=0))])


def _mishaps(outcomes: list[Outcome]) -> list[Note]:
    notes = []
    total = len(outcomes)
    if errors := [outcome.error for outcome in outcomes if outcome.error is not None]:
        finding = f"{_in(len(errors), total)} the analysis failed, and they were left out."
        first = f"The first error was {type(errors[0]).__name__}: {errors[0]}"
        serious = len(errors) > _SERIOUS_FAILURES * total
        notes.append(doubt_if(serious, "resamples failed", finding, first))
    if warned := [outcome.warning for outcome in outcomes if outcome.warning]:
        finding = f"{_in(len(warned), total)} the analysis warned."
        notes.append(remark("resamples warned", finding, f"The first was {warned[0]}"))
    absent = [[level.column for level in o.absent if level.categorical] for o in outcomes]
    if columns := dict.fromkeys(itertools.chain.from_iterable(absent)):
        finding = f"{_in(sum(map(bool, absent)), total)} a level of {quoted(columns)} was absent."
        notes.append(remark("level absent", finding, "Levels stayed those of the full data."))
    return notes


def _unknown_values(values: np.ndarray, names: Names, total: int) -> list[Note]:
    """`values` is [resample, imputation, coefficient]."""
    faults = [
        (
            "not estimated",
            np.isnan(values),
            "could not be estimated, and those values were left out.",
            "",
        ),
        (
            "separation",
            np.isinf(values),
            "had no finite estimate (separation).",
            "Those values count in percentiles, but not in means. Where they fill a tail, the "
            "limits are percentiles and se is infinite.",
        ),
    ]
    notes = []
    for code, flags, fault, advice in faults:
        if count := int(flags.any(axis=(1, 2)).sum()):
            affected = list(itertools.compress(names, flags.any(axis=(0, 1))))
            which = f"one of {quoted(affected)}" if len(affected) > 1 else quoted(affected)
            finding = f"{_in(count, total)} {which} {fault}"
            notes.append(doubt_if(count > _SERIOUS_UNKNOWNS * total, code, finding, advice))
    return notes


def _in(count: int, total: int) -> str:
    return f"In {count:,} of {total:,} resamples"


def _bootstrap_bias(result: Inferred, full_data: np.ndarray, selecting: bool) -> list[Note]:
    """Compare the bootstrap's mean with completed sets' estimates, as [set, coefficient]."""
    if not len(full_data) or result.draws is None:
        return []
    draws = finite(result.draws.to_numpy())
    full_data = finite(full_data)
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # of coefficients with no finite value
        mean = np.nanmean(draws, axis=0)
        estimate = np.nanmean(full_data, axis=0)
        noise = np.nanvar(draws, axis=0, ddof=1) / np.isfinite(draws).sum(axis=0)
        noise += np.nan_to_num(np.nanvar(full_data, axis=0, ddof=1)) / len(full_data)
        allowed = _SERIOUS_BIAS * result.table["se"].to_numpy() + _BIAS_MARGIN * np.sqrt(noise)
        is_rounding = np.isclose(mean, estimate, rtol=_ROUNDING, atol=0)
        far = (np.abs(mean - estimate) > allowed) & ~is_rounding
    if not far.any():
        return []
    names = result.replicates.names
    gaps = [
        f"{str(names[j])!r} ({mean[j]:.3g} against {estimate[j]:.3g})" for j in np.flatnonzero(far)
    ]
    finding = f"The bootstrap's mean is far from the full-data estimate for {listing(gaps, 4)}."
    if selecting:
        return [remark("bootstrap bias", finding, "Resampling averages over the selections.")]
    advice = (
        "Repeated rows bias such a statistic, as they do R² or an extreme, and this method "
        "inherits that. Use method='mi_boot', whose estimate is that of the full data."
    )
    return [doubt("bootstrap bias", finding, advice)]
