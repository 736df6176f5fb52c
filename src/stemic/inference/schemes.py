"""The orders in which to impute, resample and analyse."""

import collections
import contextlib
import dataclasses

import numpy as np
import pandas as pd

from stemic.choice.ranking import Ranked
from stemic.core.errors import StemicError, counted
from stemic.core.notes import Note, as_note, doubt, remark
from stemic.core.seeds import stream
from stemic.core.workers import collected_warnings, progress
from stemic.estimation.fitted import Fitted
from stemic.estimation.sandwich import LIKENESS
from stemic.imputation.completed_sets import CompletedSets, Departure, doubts_for_imputing, impute
from stemic.inference.analysis import Analysis, Runner, run_regression
from stemic.inference.coefficients import Coefficients
from stemic.inference.conclusion import Bootstrap, conclude
from stemic.inference.grouping import notes_on_own_variance
from stemic.inference.intervals import Inferred, summarise
from stemic.inference.methods import METHODS
from stemic.inference.pool import inclusion, pool_analyses, refuse_unknown, stack
from stemic.inference.resamples import Resamples
from stemic.inference.resampling import BootstrapFirst, ImputeFirst, run_all
from stemic.model.frames import check_frame, refuse
from stemic.model.units import Units, Weighting, read_units
from stemic.regression.bound import BoundRegression
from stemic.regression.prediction import PredictionDesign
from stemic.regression.specification import RegressionSpec

_SHUFFLE = 30  # the key of the random stream with which an analysis's use of the index is found
_FULL_DATA_SETS = 10  # their mean is within a sixth of a standard error of its limit
_NOTABLE_WINS = 0.05  # the share of resamples past which a rival's doubts are reported too
# A candidate is refitted if its criterion trails by no more than the sum of these.
_REACH_IN_ERRORS = 6  # standard errors of the difference
_REACH_PER_PARAMETER = 2  # a resample rewards each further parameter by about this
_LEAST_REACH = 10  # for nearly equal models, whose difference is not normal


def _after_selection(intervals: str) -> Note:
    finding = (
        f"{intervals} ignore the doubt about which terms to select, so intervals can cover far "
        "less often than they claim."
    )
    advice = "Use st.infer with method='efron' or 'impute_select'."
    return doubt("after selection", finding, advice)


def _analyse_each(sets: CompletedSets, runner: Runner, *, variance: bool) -> list[Coefficients]:
    analyses = []
    with progress(len(sets), "Analysing") as bar:
        for j in range(len(sets)):
            analyses.append(runner.run(runner.units.subjects, sets.values(j), variance))
            bar.update()
    return analyses


def _notes_of_sets(sets: CompletedSets, analyses: list[Coefficients]) -> list[Note]:
    """Imputations cannot narrow the interval of an analysis that uses none of them."""
    uses_them = any(not np.array_equal(each.values, analyses[0].values) for each in analyses)
    return [note for note in sets.notes_for_analysis if uses_them or note.code != LIKENESS]


def pool_imputations(imputations: CompletedSets, analysis: Analysis, alpha: float) -> Inferred:
    runner = Runner(imputations.binding, analysis)
    analyses = _analyse_each(imputations, runner, variance=True)
    notes = _notes_of_sets(imputations, analyses)
    if analyses:
        notes += runner.notes(analyses[0], [model for _, model in imputations.origins])
        notes += notes_on_own_variance(runner.binding, analyses[0])
    select = analysis.select if isinstance(analysis, RegressionSpec) else None
    if select == "average":
        finding = (
            "Averaged estimates are not normal, so these intervals can cover less often than they "
            "claim for small effects."
        )
        notes.append(doubt("after averaging", finding, "Compare with method='boot_mi'."))
    elif select:
        notes.append(_after_selection("Rubin's rules"))
    if len({each.names for each in analyses}) == 1:
        refuse_unknown(analyses)
    return pool_analyses(
        analyses,
        proper=imputations.proper,
        alpha=alpha,
        notes=notes,
        predictor=runner.predictor,
        frame=runner.binding.frame,
    )


def fit_complete(
    regression: RegressionSpec, data: pd.DataFrame, alpha: float, weighting: Weighting
) -> Inferred:
    frame = check_frame(data)
    units = read_units(frame, weighting)
    design = BoundRegression(regression, frame, {}, units)
    for name, values in design.values.items():
        refuse(name, np.isnan(values), values, "missing", "Impute them with st.impute or st.infer.")
    return _single(
        run_regression(design, np.arange(len(frame)), {}),
        method="complete",
        title=f"Regression on {counted(units.count(units.weights > 0), 'row')}",
        alpha=alpha,
        notes=[],
        predictor=design.predictor,
    )


def _single(
    analysis: Coefficients,
    *,
    method: str,
    title: str,
    alpha: float,
    notes: list[Note],
    predictor: PredictionDesign | None,
) -> Inferred:
    """One analysis, with its own Wald intervals."""
    refuse_unknown([analysis])
    notes = [*notes, *analysis.notes]
    if predictor is not None and predictor.regression.select not in (None, "average"):
        notes.append(_after_selection("Wald intervals"))
    replicates = dataclasses.replace(stack([analysis]), df=analysis.own_df)
    if replicates.for_prediction is not None:
        other = dataclasses.replace(replicates.for_prediction, df=analysis.own_df)
        replicates = dataclasses.replace(replicates, for_prediction=other)
    return summarise(
        replicates,
        method=method,
        title=title,
        rule="single",
        alpha=alpha,
        notes=notes,
        included=inclusion([analysis]),
        terms=analysis.terms,
        log_ratios=analysis.log_ratios,
        analyses=[analysis],
        predictor=predictor,
    )


def complete_case(
    runner: Runner, *, b: int, alpha: float, root: int, n_jobs: int | None
) -> Inferred:
    units = runner.units
    frequencies = units.frequencies * runner.complete_rows()
    complete = dataclasses.replace(units, frequencies=frequencies)
    n = units.count(units.weights > 0)
    n_complete = complete.count(units.weights > 0)
    if not n_complete:
        raise StemicError(
            "No row is complete, so there is no complete-case analysis. Use another method."
        )
    left_out = remark(
        "rows left out",
        f"{n - n_complete:,} of {counted(n, 'row')} were left out as incomplete.",
        "That can bias the estimates, unless missingness is unrelated to the outcome.",
    )
    title = f"Complete cases, {counted(n_complete, 'row')}"
    analysis = runner.run(complete.subjects, {})
    if analysis.covariance is not None:
        return _single(
            analysis,
            method="complete_case",
            title=title,
            alpha=alpha,
            notes=[left_out, *notes_on_own_variance(runner.binding, analysis)],
            predictor=runner.predictor,
        )

    runner.resample_by(analysis)
    complete = dataclasses.replace(runner.units, frequencies=frequencies)
    run = _resample_each(runner, complete, None, [analysis], b=b, root=root, n_jobs=n_jobs)
    title = f"{title} and {counted(b, 'resample')}"
    notes = [left_out, *analysis.notes]
    return conclude(run, runner, method="complete_case", title=title, alpha=alpha, notes=notes)


def impute_first(
    imputations: CompletedSets,
    analysis: Analysis,
    method: str,
    b: int,
    alpha: float,
    root: int,
    n_jobs: int | None,
) -> Inferred:
    runner = Runner(imputations.binding, analysis)
    m = len(imputations)
    points = _analyse_each(imputations, runner, variance=False)
    runner.resample_by(points[0])
    run = _resample_each(runner, runner.units, imputations, points, b=b, root=root, n_jobs=n_jobs)
    if method == "mi_boot":  # it takes only a variance from the resamples, so no bias matters
        run = dataclasses.replace(run, full_data=[])
    title = f"{METHODS[method].title} (m = {m}, b = {b})"
    notes = _notes_of_sets(imputations, points) + runner.notes(points[0])
    return conclude(run, runner, method=method, title=title, alpha=alpha, notes=notes)


def _resample_each(
    runner: Runner,
    units: Units,
    sets: CompletedSets | None,
    points: list[Coefficients],
    *,
    b: int,
    root: int,
    n_jobs: int | None,
) -> Bootstrap:
    """Resample each completed set, or else the data as they are. `points` are their analyses."""
    resamples = Resamples.of(units, root)
    first = {} if sets is None else sets.values(0)
    labels = runner.row_labels(units.subjects, first, stream(root, _SHUFFLE))
    task = ImputeFirst(
        runner=runner,
        units=units,
        completed=None if sets is None else sets.values,
        b=b,
        resamples=resamples,
        labels=labels,
    )
    return Bootstrap(
        outcomes=run_all(task, len(points) * b, n_jobs),
        shape=(len(points), b),
        resamples=resamples,
        labels=labels,
        points=points,
        full_data=points,
    )


def bootstrap_first(
    source: Fitted | Ranked,
    analysis: Analysis,
    method: str,
    *,
    departure: Departure,
    m: int,
    b: int,
    alpha: float,
    root: int,
    n_jobs: int | None,
) -> Inferred:
    contenders = _contenders(source)
    fits = list(contenders.values())
    runners = [Runner(fit.binding, analysis) for fit in fits]
    runner = runners[0]
    sets = impute(fits[0], min(_FULL_DATA_SETS, b), None, False, root)
    sets = sets.assuming(departure, fits[0])
    points = []
    if method == "impute_select":
        points = _analyse_each(sets.part(slice(1)), runner, variance=False)
    full_data = _analyse_for_comparison(sets, runner)
    for each in runners:
        each.resample_by(next(iter(full_data), None), [fit.binding for fit in fits])

    units = runner.units
    resamples = Resamples.of(units, root)
    labels = runner.row_labels(units.subjects, sets.values(0), stream(root, _SHUFFLE))
    task = BootstrapFirst(
        fits=fits,
        runners=runners,
        samplers=[departure.sampler(fit.binding) for fit in fits],
        criterion=source.criterion if isinstance(source, Ranked) else "aic",
        m=m,
        resamples=resamples,
        labels=labels,
    )
    run = Bootstrap(
        outcomes=run_all(task, b, n_jobs),
        shape=(b, m),
        resamples=resamples,
        labels=labels,
        points=points,
        full_data=full_data,
    )

    succeeded = [outcome for outcome in run.outcomes if outcome.error is None]
    wins = collections.Counter(outcome.winner for outcome in succeeded)
    example = run.full_data[0] if run.full_data else succeeded[0].analyses[0]
    notes = departure.notes(runner.binding, fits[0].theta)
    for k, (name, fit) in enumerate(contenders.items()):
        if k == 0 or wins[k] > _NOTABLE_WINS * b:
            found = [*map(as_note, doubts_for_imputing(fit)), *runners[k].notes(example)]
            new = [note for note in found if note not in notes]
            notes += [note.about(f"Under {name!r}") for note in new] if k else new
    if method == "boot_mi_pooled":
        finding = (
            "Pooling all estimates counts the imputation noise in full, so these intervals are "
            "too wide."
        )
        notes.append(doubt("too wide", finding, "Use 'boot_mi'."))
    sizes = f"m = {m}, b = {b}" if m > 1 else f"b = {b}"
    title = f"{METHODS[method].title} ({sizes})"
    result = conclude(run, runner, method=method, title=title, alpha=alpha, notes=notes)
    if not isinstance(source, Ranked):
        return result
    shares = pd.Series({name: wins[k] / wins.total() for k, name in enumerate(contenders)})
    shares = shares.rename("wins").reindex(source.table.index, fill_value=0.0)
    return dataclasses.replace(result, wins=shares)


def _analyse_for_comparison(sets: CompletedSets, runner: Runner) -> list[Coefficients]:
    """No interval rests on these analyses, and the resamples report what the analysis raises."""
    analyses = []
    with collected_warnings():
        for j in range(len(sets)):
            with contextlib.suppress(Exception):
                analyses.append(runner.run(runner.units.subjects, sets.values(j), False))
    return analyses


def _contenders(source: Fitted | Ranked) -> dict[str, Fitted]:
    """Leave out candidates so far behind that no resample could put them first."""
    if isinstance(source, Fitted):
        return {"": source}
    table = source.table
    further = (table["n_params"] - source.best.n_params).abs()
    reach = _REACH_IN_ERRORS * table["delta_se"] + _REACH_PER_PARAMETER * further + _LEAST_REACH
    near = table["delta"] <= reach
    return {name: fit for name, fit in source.fits.items() if near[name]}
