"""Intervals for an analysis of incomplete data, by nine methods."""

import collections
import dataclasses
import math
from typing import NamedTuple

import numpy as np
import pandas as pd

from stemic.errors import (
    Doubt,
    StemicError,
    check_alpha,
    check_choice,
    check_count,
    counted,
    quoted,
    warn_of_doubts,
)
from stemic.fitting.fit import Fit
from stemic.fitting.imputations import Imputations, doubts_for_imputing, impute
from stemic.fitting.ranking import Ranking
from stemic.inference import rules
from stemic.inference.analysis import Analysis, Runner, refuse_unknown
from stemic.inference.design import Design
from stemic.inference.estimates import Estimate, aligned, all_names
from stemic.inference.pooling import gather, inclusion, pool_estimates
from stemic.inference.regression import Regression
from stemic.inference.resampling import BootstrapFirst, ImputeFirst, Outcome, run_all
from stemic.inference.result import Inference
from stemic.model.columns import check_frame, refuse
from stemic.parallel import check_jobs, one_blas_thread, progress
from stemic.randomness import Seed, root_seed


class _Method(NamedTuple):
    title: str
    rule: rules.Rule
    m: int  # the default, or 1 or 0 where there is no choice
    b: int
    bootstrap_first: bool = False
    least_m: int = 1


_METHODS = {
    "rubin": _Method("Rubin's rules", rules.rubin, 50, 0, least_m=2),
    "efron": _Method("Efron's rules", rules.efron, 1, 2000, True),
    "impute_select": _Method(
        "One imputation, with bootstrap percentiles", rules.percentile, 1, 2000, True
    ),
    "boot_mi": _Method("Bootstrap, then imputation", rules.boot_mi, 10, 1000, True),
    "mi_boot": _Method("Imputation, then bootstrap", rules.mi_boot, 20, 200, least_m=2),
    "boot_mi_pooled": _Method(
        "Bootstrap, then imputation, pooled", rules.percentile, 10, 1000, True
    ),
    "mi_boot_pooled": _Method(
        "Imputation, then bootstrap, pooled", rules.percentile, 20, 200, least_m=2
    ),
    "von_hippel": _Method("Von Hippel's rules", rules.von_hippel, 2, 1000, True, 2),
    "complete_case": _Method("Complete cases", rules.percentile, 0, 2000),
}
_AFTER_SELECTION = (
    "ignore the doubt about which terms to select, so intervals can cover far less often than they "
    "claim. Use st.infer with method='efron' or 'impute_select'."
)


def infer(
    fit: Fit | Ranking,
    analysis: Analysis,
    method: str = "von_hippel",
    *,
    m: int | None = None,
    b: int | None = None,
    alpha: float = 0.05,
    seed: Seed = None,
    n_jobs: int | None = None,
) -> Inference:
    """Estimate an analysis from incomplete data, with intervals that allow for the imputation.

    Parameters
    ----------
    fit : Fit or Ranking
        Given a ranking, methods that bootstrap first choose the imputation model again in each
        resample. The others use its winner.
    analysis : Regression or callable
        A callable takes a completed DataFrame and returns a statsmodels result, a Series or a
        number. "rubin" also needs its variance.
    method : str
        ================  ======================================================  ====  ====
        Method            Procedure                                               m     b
        ================  ======================================================  ====  ====
        "von_hippel"      Resample, refit, impute twice; analysis of variance     2     1000
        "rubin"           Impute, analyse, pool                                   50
        "efron"           Resample, refit, impute once; the smoothed estimate           2000
        "impute_select"   The same resamples; percentiles around one imputation         2000
        "boot_mi"         Resample, refit, average m imputations; percentiles     10    1000
        "boot_mi_pooled"  The same, with percentiles of all estimates (too wide)  10    1000
        "mi_boot"         Impute, resample each set for its variance, pool        20    200
        "mi_boot_pooled"  The same, with percentiles of all estimates             20    200
        "complete_case"   Leave out incomplete rows
        ================  ======================================================  ====  ====
    m, b : int, optional
        Imputations and resamples. The defaults are above, but "efron" takes more resamples for
        more than 1,000 subjects.
    alpha : float
    seed : int or numpy.random.Generator, optional
    n_jobs : int, optional
        Worker processes; by default one, or as ``joblib.parallel_config`` says. The result does
        not depend on it.

    Returns
    -------
    Inference

    Raises
    ------
    Exception
        The analysis's own, if it raises in more than 20% of the resamples.
    """
    check_choice("method", method, tuple(_METHODS))
    check_alpha(alpha)
    check_jobs(n_jobs)
    if not isinstance(fit, Fit | Ranking):
        raise StemicError(
            f"infer needs a Fit or a Ranking, not {type(fit).__name__}. Call model.fit(data) first."
        )
    best, spec, root, notes = (
        fit.best if isinstance(fit, Ranking) else fit,
        _METHODS[method],
        root_seed(seed),
        [],
    )
    for name, given, useful in (("m", m, spec.m > 1), ("b", b, spec.b > 0)):
        if given is not None and not useful and given != getattr(spec, name):
            notes.append(f"{name}={given!r} was not used: method={method!r} has no such choice.")
    m = check_count("m", m, spec.least_m) if m is not None and spec.m > 1 else spec.m
    # The noise in Efron's variance grows as √n / b.
    enough = (
        max(spec.b, 100 * math.ceil(0.63 * math.sqrt(best.nobs))) if method == "efron" else spec.b
    )
    b = check_count("b", b, 2) if b is not None and spec.b else enough
    if isinstance(fit, Ranking) and len(fit) > 1 and spec.m and not spec.bootstrap_first:
        notes.append(
            f"Only the winner, {next(iter(fit))!r}, was used, so the interval ignores the choice "
            "of imputation model."
        )
    with one_blas_thread():
        if method == "rubin":
            result = pool_imputations(impute(best, m, None, True, root), analysis, alpha)
        elif method == "complete_case":
            result = _complete_case(Runner(best._binding, analysis, False), b, alpha, root, n_jobs)
        elif spec.bootstrap_first:
            result = _bootstrap_first(fit, analysis, method, m, b, alpha, root, n_jobs)
        else:
            result = impute_first(
                impute(best, m, None, True, root), analysis, method, b, alpha, root, n_jobs
            )
    result.seed, result.notes = root, result.notes + notes
    warn_of_doubts(result.notes)
    return result


def _analyse_each(imputations: Imputations, runner: Runner) -> tuple[list[Estimate], list[str]]:
    estimates = []
    with progress(len(imputations), "Analysing") as bar:
        for j in range(len(imputations)):
            estimates.append(runner.run(runner.binding.subjects, imputations._values(j)))
            bar.update()
    doubts = [note for note in imputations.notes if isinstance(note, Doubt)]
    return estimates, doubts + (runner.notes(estimates[0]) if estimates else [])


def pool_imputations(imputations: Imputations, analysis: Analysis, alpha: float) -> Inference:
    runner = Runner(imputations._binding, analysis)
    estimates, notes = _analyse_each(imputations, runner)
    if isinstance(analysis, Regression) and analysis.select:
        notes.append(
            Doubt(
                f"Rubin's rules {_AFTER_SELECTION}"
                if analysis.select != "average"
                else "Averaged estimates are not normal, so these intervals can cover less often "
                "than they "
                "claim for small effects. Compare with method='boot_mi'."
            )
        )
    if len({estimate.names for estimate in estimates}) == 1:
        refuse_unknown(estimates)
    return pool_estimates(estimates, imputations.proper, alpha, notes, runner.predictor)


def fit_complete(regression: Regression, data: pd.DataFrame, alpha: float) -> Inference:
    design = Design(regression, check_frame(data), {})
    for name, values in design.values.items():
        refuse(name, np.isnan(values), values, "missing", "Use st.infer, which imputes them.")
    estimate = design.run(np.arange(len(data)), {})
    return _single(
        estimate,
        "complete",
        f"Regression on {counted(len(data), 'row')}",
        alpha,
        design.notes,
        design,
    )


def _single(
    estimate: Estimate,
    method: str,
    title: str,
    alpha: float,
    notes: list[str],
    design: Design | None,
) -> Inference:
    refuse_unknown([estimate])
    if design is not None and design.regression.family != "gaussian":
        estimate = dataclasses.replace(estimate, df=math.inf)
    if design is not None and design.regression.select not in (None, "average"):
        notes = [*notes, Doubt(f"Wald intervals {_AFTER_SELECTION}")]
    predictor = design.predictor if design else None
    return Inference(
        method,
        title,
        rules.single,
        gather([estimate]),
        alpha,
        notes,
        inclusion([estimate]),
        predictor,
    )


def _complete_case(
    runner: Runner, b: int, alpha: float, root: int, n_jobs: int | None
) -> Inference:
    rows, total = runner.complete_rows(), len(runner.binding.subjects)
    if not len(rows):
        raise StemicError(
            "No row is complete, so there is no complete-case analysis. Use another method."
        )
    notes = [
        f"{total - len(rows):,} of {counted(total, 'row')} were left out as incomplete. That can "
        "bias the estimates, unless missingness is unrelated to the outcome.",
        *(runner.design.notes if runner.design else []),
    ]
    estimate, title = runner.run(rows, {}), f"Complete cases, {counted(len(rows), 'row')}"
    if estimate.covariance is not None:
        return _single(estimate, "complete_case", title, alpha, notes, runner.design)
    outcomes = run_all(ImputeFirst(runner, rows, None, b, root), b, n_jobs)
    return _conclude(
        "complete_case",
        f"{title} and {counted(b, 'resample')}",
        runner,
        [estimate],
        outcomes,
        (1, b),
        alpha,
        root,
        notes,
    )


def impute_first(
    imputations: Imputations,
    analysis: Analysis,
    method: str,
    b: int,
    alpha: float,
    root: int,
    n_jobs: int | None,
) -> Inference:
    runner, m = Runner(imputations._binding, analysis), len(imputations)
    points, notes = _analyse_each(imputations, runner)
    outcomes = run_all(
        ImputeFirst(runner, runner.binding.subjects, imputations._values, b, root), m * b, n_jobs
    )
    title = f"{_METHODS[method].title} (m = {m}, b = {b})"
    return _conclude(method, title, runner, points, outcomes, (m, b), alpha, root, notes)


def _contenders(source: Fit | Ranking) -> dict[str, Fit]:
    """Leave out candidates so far behind that no resample could put them first."""
    if isinstance(source, Fit):
        return {"": source}
    table = source.table
    near = (
        table["delta"]
        <= 6 * table["delta_se"] + 2 * (table["n_params"] - source.best.n_params).abs() + 10
    )
    return {name: source[name] for name in source if near[name]}


def _bootstrap_first(
    source: Fit | Ranking,
    analysis: Analysis,
    method: str,
    m: int,
    b: int,
    alpha: float,
    root: int,
    n_jobs: int | None,
) -> Inference:
    contenders = _contenders(source)
    fits = list(contenders.values())
    runners = [Runner(fit._binding, analysis) for fit in fits]
    criterion = source.criterion if isinstance(source, Ranking) else "aic"
    points = (
        _analyse_each(impute(fits[0], 1, None, False, root), runners[0])[0]
        if method == "impute_select"
        else []
    )
    outcomes = run_all(BootstrapFirst(fits, runners, criterion, m, root), b, n_jobs)
    winners = collections.Counter(outcome.winner for outcome in outcomes if outcome.error is None)
    first, notes = next(outcome for outcome in outcomes if outcome.error is None).estimates[0], []
    for winner, (name, fit) in enumerate(contenders.items()):
        if winner == 0 or winners[winner] > 0.05 * b:
            found = [
                note
                for note in (*doubts_for_imputing(fit), *runners[winner].notes(first))
                if note not in notes
            ]
            notes += [type(note)(f"Under {name!r}: {note}") if winner else note for note in found]
    if method == "boot_mi_pooled":
        notes.append(
            Doubt(
                "Pooling all estimates counts the imputation noise in full, so these intervals "
                "are too wide. Use 'boot_mi'."
            )
        )
    title = f"{_METHODS[method].title} ({f'm = {m}, ' if m > 1 else ''}b = {b})"
    result = _conclude(method, title, runners[0], points, outcomes, (b, m), alpha, root, notes)
    if isinstance(source, Ranking):
        shares = {name: winners[i] / winners.total() for i, name in enumerate(contenders)}
        result.wins = pd.Series(shares, name="wins").reindex(source.table.index, fill_value=0.0)
    return result


def _conclude(
    method: str,
    title: str,
    runner: Runner,
    points: list[Estimate],
    outcomes: list[Outcome],
    shape: tuple[int, int],
    alpha: float,
    root: int,
    notes: list[str],
) -> Inference:
    names = all_names(
        [*points, *(estimate for outcome in outcomes for estimate in outcome.estimates)]
    )
    lined_up = [
        [aligned(e, names, bool(outcome.lacking)) for e in outcome.estimates]
        for outcome in outcomes
    ]
    estimates = [estimate for part in lined_up for estimate in part]
    refuse_unknown(estimates)
    draws = np.full((len(outcomes), math.prod(shape) // len(outcomes), len(names)), np.nan)
    succeeded = np.array([outcome.error is None for outcome in outcomes])
    draws[succeeded] = np.reshape(
        [estimate.values for estimate in estimates], (-1, *draws.shape[1:])
    )
    replicates = (
        gather([aligned(point, names) for point in points]) if points else rules.Replicates(names)
    )
    replicates.draws, replicates.subjects, replicates.root = (
        draws.reshape(*shape, -1),
        len(runner.binding.subjects),
        root,
    )
    included = inclusion(estimates)
    if included is not None and runner.design is None:
        notes = [
            *notes,
            Doubt("Terms that a result lacked counted as not selected, with estimate 0."),
        ]
    notes = notes + _mishaps(outcomes, draws[succeeded], names)
    result = Inference(
        method, title, _METHODS[method].rule, replicates, alpha, notes, included, runner.predictor
    )
    result.n_failed = int((~succeeded).sum())
    return result


def _mishaps(outcomes: list[Outcome], draws: np.ndarray, names: tuple) -> list[str]:
    notes, total = list[str](), len(outcomes)

    def report(count: int, text: str, serious: float) -> None:
        if count:
            notes.append(
                (Doubt if count > serious * total else str)(
                    f"In {count:,} of {total:,} resamples {text}"
                )
            )

    errors = [outcome.error for outcome in outcomes if outcome.error is not None]
    if errors:
        report(
            len(errors),
            "the analysis failed, and they were left out. The first error was "
            f"{type(errors[0]).__name__}: {errors[0]}",
            0.01,
        )
    warned = [outcome.warning for outcome in outcomes if outcome.warning]
    if warned:
        report(len(warned), f"the analysis warned. The first was {warned[0]}", 1)
    lacking = [outcome.lacking for outcome in outcomes if outcome.lacking]
    report(
        len(lacking),
        f"a level of {quoted(dict.fromkeys(c for part in lacking for c in part))} was absent. "
        "Levels stayed those of the full data.",
        1,
    )
    for bad, fault in (
        (np.isnan(draws), "could not be estimated, and those values were left out"),
        (
            np.isinf(draws),
            "had no finite estimate (separation). Those values count in percentiles, but not in "
            "means or standard errors",
        ),
    ):
        terms = quoted(
            name for name, flagged in zip(names, bad.any(axis=(0, 1)), strict=True) if flagged
        )
        report(
            int(bad.any(axis=(1, 2)).sum()),
            f"one of {terms} {fault}." if " and " in terms else f"{terms} {fault}.",
            0.025,
        )
    return notes
