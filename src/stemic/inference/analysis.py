"""Run any analysis on chosen rows of a binding."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from stemic.core.errors import StemicError, counted
from stemic.core.notes import Note, doubt
from stemic.core.workers import collected_warnings
from stemic.imputation.completion import Completer
from stemic.inference.coefficients import Coefficients, ModelTerm
from stemic.inference.congeniality import check_congenial, read_formula
from stemic.inference.grouping import units_to_resample
from stemic.inference.levels import RareLevels
from stemic.inference.reading import read_result
from stemic.inference.row_labels import RowLabels, choose_row_labels, relabel
from stemic.model.bound import Binding
from stemic.model.clusters import Clusters, read_clusters
from stemic.model.domains import check_domain
from stemic.model.frames import Values, labels_of
from stemic.model.graph import ModelSpec
from stemic.model.latent import refuse_analysing
from stemic.model.units import weighting_columns
from stemic.regression.bound import BoundRegression
from stemic.regression.estimate import Estimate
from stemic.regression.specification import RegressionSpec

Analysis = RegressionSpec | Callable[[pd.DataFrame], Any]


class Runner:
    """A Regression reads arrays. Any other analysis is given a completed DataFrame."""

    def __init__(self, binding: Binding, analysis: Analysis, imputing: bool = True) -> None:
        self.binding = binding
        self.units = binding.units
        self.design = None
        self._groupings: list[Clusters] = []  # that a function's resamples must relabel
        self._notes_on_weights: list[Note] | None = None  # until a function has been tried
        self.predictor = None
        if isinstance(analysis, RegressionSpec):
            refuse_analysing(binding.model.latent, analysis.formula)
            frame = binding.frame
            if binding.data.rewritten:
                frame = Completer(binding).before_imputing()
            self.design = BoundRegression(analysis, frame, binding.schema.levels, self.units)
            self.predictor = self.design.predictor
            if imputing:
                _check_imputed(self.design, binding)
        elif callable(analysis):
            self._function = analysis
            self._completer = Completer(binding)
        else:
            raise StemicError(
                f"An analysis is a Regression or a function of a DataFrame, not {analysis!r}. "
                "Wrap a formula as st.Regression('y ~ x')."
            )

    def resample_by(self, example: Coefficients | None, bindings: Sequence[Binding] = ()) -> None:
        """Make `units` hold whole the clusters of the analysis, of this fit and of its rivals."""
        found = [binding.units.clusters for binding in (self.binding, *bindings)]
        if self.design is not None:
            found.append(self.design.clusters)
        elif example is not None and example.cluster in labels_of(self.binding.frame):
            found.append(read_clusters(self.binding.frame, str(example.cluster)))
        self._groupings = list({each.column: each for each in found if each is not None}.values())
        self.units = units_to_resample(self.binding.units, self._groupings)

    def run(self, rows: np.ndarray, drawn: Values, variance: bool = True) -> Coefficients:
        """Analyse the data themselves. `variance` says whether the method uses one."""
        if self.design is not None:
            return run_regression(self.design, rows, drawn)
        frame = self._completer.frame(rows, drawn)
        result = read_result(self._function(frame), variance=variance, frame=frame)
        if self._notes_on_weights is None:
            self._notes_on_weights = self._try_other_weights(rows, drawn, result)
        return dataclasses.replace(result, notes=(*result.notes, *self._notes_on_weights))

    def _try_other_weights(
        self, rows: np.ndarray, drawn: Values, result: Coefficients
    ) -> list[Note]:
        """Doubt a function that gives the same estimates whatever a survey's weights are."""
        survey = self.units.survey
        if survey is None or not np.ptp(survey.weights):
            return []
        frame = self._completer.frame(rows, drawn)
        arbitrary_weights = 1 + np.sin(np.arange(len(rows))) ** 2
        frame[labels_of(frame)[str(survey.design.weights)]] = arbitrary_weights
        other = self._attempt(frame)
        if other is None or not np.array_equal(other.values, result.values, equal_nan=True):
            return []
        finding = (
            f"The analysis does not use the weights in {survey.design.weights!r}, so it describes "
            "the sample and not the population."
        )
        return [doubt("weights ignored", finding, "Weight by that column, or use st.Regression.")]

    def run_resample(self, rows: np.ndarray, drawn: Values, labels: RowLabels) -> Coefficients:
        """Analyse a resample. No rule uses its covariance, which is most of a result's size."""
        if self.design is not None:
            return _values_only(self.design.run(rows, drawn, resampled=True))
        if labels is RowLabels.NEW:
            frame = self._completer.frame(rows, drawn, keep_index=False)
        else:
            order = np.argsort(rows, kind="stable")  # a sorted index stays so, and can be sliced
            rows = rows[order]
            in_order = {name: values[order] for name, values in drawn.items()}
            frame = relabel(self._completer.frame(rows, in_order), labels)
        for clusters in self._groupings:
            label = labels_of(frame)[clusters.column]
            frame[label] = clusters.labels_of_copies(rows, self.units.copies(rows))
        if (survey := self.units.survey) is not None:
            of_design = survey.columns_of_resample(frame, rows, self.units.copies(rows))
            for name, values in of_design.items():
                frame[labels_of(frame)[name]] = values
        return read_result(self._function(frame), variance=False)

    def row_labels(self, rows: np.ndarray, drawn: Values, rng: np.random.Generator) -> RowLabels:
        """Find, from one completed set, the index that the analysis needs in a resample."""
        if self.design is not None:
            return RowLabels.NEW
        return choose_row_labels(self._completer.frame(rows, drawn), self._attempt, rng)

    def _attempt(self, frame: pd.DataFrame) -> Coefficients | None:
        with collected_warnings():
            try:
                return read_result(self._function(frame), variance=False)
            except Exception:  # a true fault shows again in the resamples, and is raised there
                return None

    def complete_rows(self) -> np.ndarray:
        """Flag the rows with nothing missing in a Regression's columns, or else in the model's."""
        binding = self.binding
        if self.design is not None:
            columns = list(self.design.values.values())
        else:
            columns = [binding.values[name] for name in binding.imputed]
        complete = np.ones(len(binding.frame), dtype=bool)
        for column in columns:
            complete &= ~np.isnan(column)
        return complete

    def notes(self, result: Coefficients, suggested: Sequence[ModelSpec] = ()) -> list[Note]:
        """How the analysis was read, and what of it the imputation model cannot support."""
        if self.design is not None:
            formula = self.design.regression.formula_for_imputing
        elif (found := read_formula(result.formula, self.binding)) is not None:
            formula = found
        else:
            return list(result.notes)
        return [
            *result.notes,
            *check_congenial(formula, result.events, self.binding, result.cluster, suggested),
        ]

    @functools.cached_property
    def rare_levels(self) -> RareLevels:
        binding = self.binding
        labels = labels_of(binding.frame)
        names = [name for name in labels if name not in weighting_columns(self.units.weighting)]
        statistics = dict(binding.schema.statistics)
        if self.design is not None:
            names = [name for name in names if name in self.design.values or name in binding.values]
            statistics |= self.design.schema.statistics
        declared = {name for name in names if ("levels", ("col", name)) in statistics}
        columns = {name: binding.frame[labels[name]] for name in names}
        return RareLevels(columns, binding.units.frequencies, declared)


def run_regression(design: BoundRegression, rows: np.ndarray, drawn: Values) -> Coefficients:
    return _in_full(design.run(rows, drawn), design)


def _values_only(estimate: Estimate) -> Coefficients:
    other = estimate.for_prediction
    return Coefficients(
        names=estimate.names,
        values=estimate.values,
        included=estimate.included,
        terms=(),
        for_prediction=None if other is None else _values_only(other),
    )


def _in_full(estimate: Estimate, design: BoundRegression) -> Coefficients:
    regression = design.regression
    other = estimate.for_prediction
    follows_units = design.units.survey is not None or design.clusters is not None
    return Coefficients(
        names=estimate.names,
        values=estimate.values,
        covariance=estimate.covariance,
        df=estimate.df,
        uses_t=regression.family == "gaussian" or follows_units,
        follows_units=follows_units,
        cluster=regression.cluster,
        components=estimate.components,
        included=estimate.included,
        terms=tuple(ModelTerm(name=term) for term in estimate.terms),
        log_ratios=estimate.names if regression.has_log_ratios else (),
        events=(regression.event,) if regression.event else (),
        notes=tuple(design.notes),
        for_prediction=None if other is None else _in_full(other, design),
    )


def _check_imputed(design: BoundRegression, binding: Binding) -> None:
    """Refuse a Regression that the imputed values could not serve."""
    regression = design.regression
    for name, values in design.values.items():
        if name not in binding.completed_columns and (count := np.isnan(values).sum()):
            raise StemicError(
                f"The analysis uses {name!r}, which has {counted(count, 'missing value')} and "
                "no node to impute it from. Add a node for it to the model."
            )
    for column in design.columns:
        if any(factor[0] == "is" for factor in column.factors):
            check_domain(column, "the analysis", binding.cells, design.values)
    binary = regression.event
    if regression.family == "binomial":
        binary = regression.formula.responses[0].name
    if binary is not None and binary in binding.cells and not binding.cells[binary].labels:
        raise StemicError(
            f"The analysis needs {binary!r} to be binary, but its node imputes other values. "
            "Use Bernoulli."
        )
