"""Improve a model one change at a time."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import pandas as pd

from stemic.choice.changes import Required, possible_changes
from stemic.choice.column_kinds import Column
from stemic.choice.ranking import numerical_margin
from stemic.choice.screening import Screen, screened_rows
from stemic.choice.study import as_regression
from stemic.choice.table import read_columns
from stemic.core.errors import StemicError, check_choice, check_count, quoted
from stemic.core.notes import Note, remark
from stemic.core.seeds import Seed, root_seed
from stemic.core.workers import one_blas_thread, progress
from stemic.estimation.fitted import CRITERIA, Fitted, fit_binding
from stemic.estimation.maximise import Settings
from stemic.model.bound import learn_and_bind
from stemic.model.frames import check_frame
from stemic.model.graph import ModelSpec
from stemic.model.latent import placeholders
from stemic.model.specification import NodeSpec
from stemic.model.survey import SurveyDesign
from stemic.model.units import Weighting, read_units, weighting_columns
from stemic.regression.specification import RegressionSpec

# Screening is rough, so a change that it expects to raise the criterion by less is still fitted.
_BENEFIT_OF_DOUBT = 2.0


@dataclass(frozen=True, kw_only=True, eq=False)
class SearchPath:
    best: Fitted
    path: pd.DataFrame
    criterion: str
    notes: list[Note]


@dataclass(frozen=True)
class _Step:
    description: str
    fit: Fitted


def search(
    model: ModelSpec,
    data: pd.DataFrame,
    *,
    analysis: RegressionSpec | str | None = None,
    criterion: str = "bic",
    weights: Weighting = None,
    max_steps: int = 100,
    seed: Seed = None,
) -> SearchPath:
    check_choice("criterion", criterion, CRITERIA)
    check_count("max_steps", max_steps, 0)
    frame = check_frame(data).copy()
    root = root_seed(seed)
    notes: list[Note] = []
    if isinstance(weights, SurveyDesign) and criterion != "aic":
        criterion = "aic"
        finding = "Under a survey's design, the search follows the design-based AIC."
        notes.append(remark("design-based AIC", finding, "Plain criteria do not hold there."))
    model, required = _with_analysis(model, as_regression(analysis), notes)
    start = fit_binding(learn_and_bind(model, frame, weights), Settings(), root)
    with one_blas_thread(), progress(None, "Changes tried") as bar:
        descent = _Descent(
            frame=frame,
            weights=weights,
            kinds=_offered_columns(frame, model, weights),
            required=required,
            criterion=criterion,
            root=root,
            bar=bar,
        )
        steps = list(itertools.islice(descent.steps(start), max_steps))
    if len(steps) == max_steps:
        finding = f"The search stopped at max_steps={max_steps}, and might have gone further."
        notes.append(remark("search cut short", finding))
    steps.insert(0, _Step("start", start))
    best = steps[-1].fit
    path = _tabulate(steps, criterion)
    return SearchPath(best=best, path=path, criterion=criterion, notes=[*notes, *best.notes])


@dataclass(frozen=True, kw_only=True, eq=False)
class _Descent:
    """Screens changes on a completed data set, and fits the promising ones in full."""

    frame: pd.DataFrame
    weights: Weighting
    kinds: dict[str, Column]
    required: Required
    criterion: str
    root: int
    bar: Any

    def steps(self, fit: Fitted) -> Iterator[_Step]:
        """Descend until a data set completed by the latest fit shows no better change."""
        imputer = None
        while fit is not imputer:
            imputer = fit
            screen = self._screen(imputer)
            tried: set[NodeSpec] = set()
            while step := self._first_improvement(fit, screen, tried):
                fit = step.fit
                yield step

    def _screen(self, fit: Fitted) -> Screen:
        rows = screened_rows(fit.binding.units.weights)
        completed = fit.binding.draw(fit.theta, rows, self.root % 2**62)
        frame = self.frame.assign(**placeholders(fit.model.latent, len(self.frame)))
        return Screen(frame, self.weights, completed, self.criterion)

    def _first_improvement(self, fit: Fitted, screen: Screen, tried: set[NodeSpec]) -> _Step | None:
        promising = [
            change
            for change in possible_changes(fit, screen, self.kinds, self.required)
            if change.expected_rise < _BENEFIT_OF_DOUBT and change.node not in tried
        ]
        for change in sorted(promising, key=lambda change: change.expected_rise):
            tried.add(change.node)
            self.bar.update()
            try:
                binding = learn_and_bind(fit.model.replace(change.node), self.frame, self.weights)
                trial = fit_binding(binding, Settings(), self.root)
            except StemicError:
                continue
            if self._is_better(trial, fit):
                return _Step(change.description, trial)
        return None

    def _is_better(self, trial: Fitted, current: Fitted) -> bool:
        is_sound = trial.converged and trial.spread.flat.size <= current.spread.flat.size
        fall = current.criterion(self.criterion) - trial.criterion(self.criterion)
        return is_sound and fall > numerical_margin(trial, current)


def _offered_columns(
    frame: pd.DataFrame, model: ModelSpec, weights: Weighting
) -> dict[str, Column]:
    skipped = {*weighting_columns(weights), *model.events} - set(model.modelled)
    skipped |= set() if model.cluster is None else {model.cluster}
    counts = read_units(frame, weights).frequencies
    wanted = set(model.columns) - {derived.column for derived in model.derived}
    return read_columns(frame, counts, wanted=wanted, skipped=skipped).columns


def _tabulate(steps: list[_Step], criterion: str) -> pd.DataFrame:
    columns = {
        "change": [step.description for step in steps],
        "llf": [step.fit.llf for step in steps],
        "n_params": [step.fit.n_params for step in steps],
        criterion: [step.fit.criterion(criterion) for step in steps],
    }
    return pd.DataFrame(columns).rename_axis("step")


def _with_analysis(
    model: ModelSpec, regression: RegressionSpec | None, notes: list[Note]
) -> tuple[ModelSpec, Required]:
    """Put the analysis's terms in its outcome's node, where they must stay."""
    if regression is None:
        return model, set()
    outcome = regression.outcomes[0]
    if outcome not in model.modelled:
        raise StemicError(
            f"The model has no node for {outcome!r}, the analysis's outcome, to keep its terms in. "
            "Add one."
        )
    node = model.node(outcome)
    present = {term.key for term in node.formula.terms}
    if lacking := [
        term for term in regression.formula_for_imputing.terms if term.key not in present
    ]:
        model = model.replace(node.with_terms([*node.formula.terms, *lacking]))
        names = quoted(term.name for term in lacking)
        finding = f"The analysis's {names} went into the node for {outcome!r} at the start."
        notes.append(remark("analysis terms added", finding))
    return model, {(outcome, term.key) for term in regression.formula_for_imputing.terms}
