"""Run any analysis on chosen rows of a binding."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from stemic.core.errors import StemicError, counted, quoted
from stemic.imputation.completion import Completer
from stemic.inference.congeniality import check_congenial, read_formula
from stemic.inference.reading import as_estimate
from stemic.model.bound import Binding
from stemic.model.domains import check_domain
from stemic.model.frames import MAX_LEVELS, Values, labels_of
from stemic.regression.design import Design
from stemic.regression.estimate import Estimate
from stemic.regression.specification import RegressionSpec

Analysis = RegressionSpec | Callable[[pd.DataFrame], Any]
_RARE = 25  # subjects; a commoner level is absent from fewer than one resample in 10¹⁰


class Runner:
    """A Regression reads arrays. Any other analysis is given a completed DataFrame."""

    def __init__(self, binding: Binding, analysis: Analysis, imputing: bool = True) -> None:
        self.binding, self._analysis = binding, analysis
        self.design = None
        if isinstance(analysis, RegressionSpec):
            self.design = Design(analysis, binding.frame, binding.schema.levels)
            if imputing:
                self._check_imputed(self.design)
        elif callable(analysis):
            self._completer = Completer(binding)
        else:
            raise StemicError(
                f"An analysis is a Regression or a function of a DataFrame, not {analysis!r}. "
                "Wrap a formula as st.Regression('y ~ x')."
            )
        self.predictor = self.design.predictor if self.design else None

    def _check_imputed(self, design: Design) -> None:
        binding, regression = self.binding, design.regression
        filled = {*binding.cells, *(node.event for node in binding.model.nodes)}
        for name, values in design.values.items():
            if name not in filled and (count := np.isnan(values).sum()):
                raise StemicError(
                    f"The analysis uses {name!r}, which has {counted(count, 'missing value')} and "
                    "no node to impute it from. Add a node for it to the model."
                )
        for column in design.columns:
            if any(factor[0] == "is" for factor in column.factors):
                check_domain(column, "the analysis", binding.cells, design.values)
        outcome = regression.formula.responses[0]
        binary = (
            [regression.event]
            if regression.event
            else [outcome.name]
            if regression.family == "binomial"
            else []
        )
        for name in binary:
            if name in binding.cells and not binding.cells[name].labels:
                raise StemicError(
                    f"The analysis needs {name!r} to be binary, but its node imputes other values. "
                    "Use Bernoulli."
                )

    def run(self, rows: np.ndarray, drawn: Values, resampled: bool = False) -> Estimate:
        if self.design is not None:
            estimate = self.design.run(rows, drawn)
            # No rule uses a resample's covariance, which is most of its size.
            return dataclasses.replace(estimate, covariance=None) if resampled else estimate
        assert callable(self._analysis)
        return as_estimate(
            self._analysis(self._completer.frame(rows, drawn, not resampled)), not resampled
        )

    def complete_rows(self) -> np.ndarray:
        """The subjects with nothing missing in a Regression's columns, or else in the model's."""
        binding = self.binding
        values = (
            self.design.values
            if self.design
            else {name: binding.values[name] for name in binding.cells}
        )
        whole = np.ones(len(binding.frame), dtype=bool)
        for column in values.values():
            whole &= ~np.isnan(column)
        return binding.units.subjects[whole[binding.units.subjects]]

    def notes(self, estimate: Estimate) -> list[str]:
        formula = (
            self.design.regression.formula
            if self.design
            else read_formula(estimate.formula, self.binding)
        )
        own = self.design.notes if self.design else []
        return own + (check_congenial(formula, self.binding) if formula else [])

    @functools.cached_property
    def _rare_levels(self) -> list[tuple[str, np.ndarray]]:
        binding, rare = self.binding, []
        for name, label in labels_of(binding.frame).items():
            series = binding.frame[label]
            if (
                self.design and name not in {*self.design.values, *binding.values}
            ) or name == binding.units.column:
                continue
            try:
                codes, levels = pd.factorize(series)
            except TypeError:
                continue
            numeric = (
                types.is_numeric_dtype(series) and ("levels", ("col", name)) not in self._statistics
            )
            if len(levels) <= min(2 if numeric else MAX_LEVELS, len(series) // 2):
                counts = np.bincount(codes + 1, binding.units.frequencies, len(levels) + 1)[1:]
                rare += [
                    (name, np.flatnonzero(codes == i))
                    for i in np.flatnonzero((counts > 0) & (counts < _RARE))
                ]
        return rare

    @property
    def _statistics(self) -> dict[Any, Any]:
        return self.binding.schema.statistics | (
            self.design.schema.statistics if self.design else {}
        )

    def lacking_levels(self, rows: np.ndarray) -> tuple[str, ...]:
        """The columns of which these rows lack some observed level."""
        if not self._rare_levels:
            return ()
        present = np.zeros(len(self.binding.frame), dtype=bool)
        present[rows] = True
        return tuple(
            {name: None for name, holders in self._rare_levels if not present[holders].any()}
        )


def refuse_unknown(estimates: Sequence[Estimate]) -> None:
    """Refuse a term that no analysis could estimate."""
    unknown = np.all([np.isnan(estimate.values) for estimate in estimates], axis=0)
    if unknown.any():
        raise StemicError(
            "The analysis gives no estimate for "
            f"{quoted(np.array(estimates[0].names, dtype=object)[unknown])}. "
            "In a regression such terms are constant or collinear: remove one."
        )
