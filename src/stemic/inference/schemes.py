"""The orders in which to impute, resample and analyse."""

import collections
import dataclasses
import math

import numpy as np
import pandas as pd

from stemic.choice.ranking import Ranked
from stemic.core.errors import StemicError, counted
from stemic.core.notes import Doubt, as_note, doubts
from stemic.core.workers import progress
from stemic.estimation.fitted import Fitted
from stemic.imputation.completed_sets import CompletedSets, doubts_for_imputing, impute
from stemic.inference import combining as rules
from stemic.inference.analysis import Analysis, Runner, refuse_unknown
from stemic.inference.conclusion import conclude
from stemic.inference.intervals import Inferred
from stemic.inference.methods import METHODS
from stemic.inference.pooling import gather, inclusion, pool_estimates
from stemic.inference.resampling import BootstrapFirst, ImputeFirst, run_all
from stemic.model.frames import check_frame, refuse
from stemic.regression.design import Design
from stemic.regression.estimate import Estimate
from stemic.regression.specification import RegressionSpec

_AFTER_SELECTION = (
    "ignore the doubt about which terms to select, so intervals can cover far less often than they "
    "claim. Use st.infer with method='efron' or 'impute_select'."
)


def _analyse_each(imputations: CompletedSets, runner: Runner) -> tuple[list[Estimate], list[str]]:
    estimates = []
    with progress(len(imputations), "Analysing") as bar:
        for j in range(len(imputations)):
            estimates.append(runner.run(runner.binding.units.subjects, imputations.values(j)))
            bar.update()
    return estimates, doubts(imputations.notes) + (runner.notes(estimates[0]) if estimates else [])


def pool_imputations(imputations: CompletedSets, analysis: Analysis, alpha: float) -> Inferred:
    runner = Runner(imputations.binding, analysis)
    estimates, notes = _analyse_each(imputations, runner)
    if isinstance(analysis, RegressionSpec) and analysis.select:
        notes.append(
            Doubt(
                f"Rubin's rules {_AFTER_SELECTION}"
                if analysis.select != "average"
                else "Averaged estimates are not normal, so these intervals can cover less often "
                "than they claim for small effects. Compare with method='boot_mi'."
            )
        )
    if len({estimate.names for estimate in estimates}) == 1:
        refuse_unknown(estimates)
    return pool_estimates(estimates, imputations.proper, alpha, notes, runner.predictor)


def fit_complete(regression: RegressionSpec, data: pd.DataFrame, alpha: float) -> Inferred:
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
) -> Inferred:
    refuse_unknown([estimate])
    if design is not None and design.regression.family != "gaussian":
        estimate = dataclasses.replace(estimate, df=math.inf)
    if design is not None and design.regression.select not in (None, "average"):
        notes = [*notes, Doubt(f"Wald intervals {_AFTER_SELECTION}")]
    predictor = design.predictor if design else None
    return Inferred(
        method,
        title,
        rules.single,
        gather([estimate]),
        alpha,
        notes,
        inclusion([estimate]),
        predictor,
    )


def complete_case(runner: Runner, b: int, alpha: float, root: int, n_jobs: int | None) -> Inferred:
    rows, total = runner.complete_rows(), len(runner.binding.units.subjects)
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
    return conclude(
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
    imputations: CompletedSets,
    analysis: Analysis,
    method: str,
    b: int,
    alpha: float,
    root: int,
    n_jobs: int | None,
) -> Inferred:
    runner, m = Runner(imputations.binding, analysis), len(imputations)
    points, notes = _analyse_each(imputations, runner)
    outcomes = run_all(
        ImputeFirst(runner, runner.binding.units.subjects, imputations.values, b, root),
        m * b,
        n_jobs,
    )
    title = f"{METHODS[method].title} (m = {m}, b = {b})"
    return conclude(method, title, runner, points, outcomes, (m, b), alpha, root, notes)


def _contenders(source: Fitted | Ranked) -> dict[str, Fitted]:
    """Leave out candidates so far behind that no resample could put them first."""
    if isinstance(source, Fitted):
        return {"": source}
    table = source.table
    near = (
        table["delta"]
        <= 6 * table["delta_se"] + 2 * (table["n_params"] - source.best.n_params).abs() + 10
    )
    return {name: fit for name, fit in source.fits.items() if near[name]}


def bootstrap_first(
    source: Fitted | Ranked,
    analysis: Analysis,
    method: str,
    m: int,
    b: int,
    alpha: float,
    root: int,
    n_jobs: int | None,
) -> Inferred:
    contenders = _contenders(source)
    fits = list(contenders.values())
    runners = [Runner(fit.binding, analysis) for fit in fits]
    criterion = source.criterion if isinstance(source, Ranked) else "aic"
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
            notes += [as_note(note).about(f"Under {name!r}") if winner else note for note in found]
    if method == "boot_mi_pooled":
        notes.append(
            Doubt(
                "Pooling all estimates counts the imputation noise in full, so these intervals "
                "are too wide. Use 'boot_mi'."
            )
        )
    title = f"{METHODS[method].title} ({f'm = {m}, ' if m > 1 else ''}b = {b})"
    result = conclude(method, title, runners[0], points, outcomes, (b, m), alpha, root, notes)
    if isinstance(source, Ranked):
        shares = {name: winners[i] / winners.total() for i, name in enumerate(contenders)}
        result.wins = pd.Series(shares, name="wins").reindex(source.table.index, fill_value=0.0)
    return result
