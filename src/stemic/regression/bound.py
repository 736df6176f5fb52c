"""A regression bound to a frame, so that a resample's design costs only array lookups."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from stemic.core.errors import StemicError, counted, quoted
from stemic.core.linear_algebra import centres_and_scales
from stemic.core.notes import Note, remark
from stemic.engine.kernels import regression as kernels
from stemic.formula.expressions import Expression, evaluate, reads
from stemic.formula.parsing import Factor
from stemic.model.clusters import read_clusters
from stemic.model.design_matrix import Designer, declared_categories, term_names
from stemic.model.events import event_code
from stemic.model.frames import Schema, Values, series_of
from stemic.model.units import Units
from stemic.regression.estimate import Estimate
from stemic.regression.expressions import (
    binary_levels,
    labelled,
    outcome,
    random_columns,
    right_side,
)
from stemic.regression.mixed.analysis import RandomPart
from stemic.regression.prediction import PredictionDesign
from stemic.regression.risk_sets import centre_within_strata, risk_set_order
from stemic.regression.sandwich import check_under_design, residual_df, sandwich, within_population
from stemic.regression.selection import Selector, Terms
from stemic.regression.specification import RegressionSpec

_LIKELIHOODS = {
    "gaussian": kernels.GAUSSIAN,
    "binomial": kernels.BINOMIAL,
    "poisson": kernels.POISSON,
    "breslow": kernels.BRESLOW,
    "efron": kernels.EFRON,
}
_STANDARDISING = frozenset({"center", "scale", "poly"})
_SPLINES = frozenset({"bs", "cr"})
_NO_FLAGS = np.empty(0, dtype=bool)
_NO_FRAME = pd.DataFrame()


@dataclasses.dataclass(frozen=True, kw_only=True)
class _Expressions:
    """What is evaluated on each data set."""

    columns: list[Expression]
    outcome: Expression
    offset: Expression | None
    random: list[Expression]

    @property
    def table(self) -> list[Expression]:
        return [*self.columns, self.outcome]


@dataclasses.dataclass(frozen=True, kw_only=True)
class _Sample:
    """The rows of one data set that count."""

    rows: np.ndarray
    drawn: Values
    weights: np.ndarray | None  # a survey's
    resampled: bool


class BoundRegression:
    """Runs a regression on chosen rows of a frame, with drawn values in place of missing ones.

    center(), scale() and poly() are computed afresh on each data set, as they would be if the user
    ran the analysis on it, so predictions are made from `Estimate.for_prediction`. Knots are those
    of the frame, because the coefficients of different splines cannot be pooled. `levels` are
    those of the imputation model, so that both code text alike. Under a survey's `units`, the
    regression is weighted and its errors are design-based.
    """

    def __init__(
        self,
        regression: RegressionSpec,
        frame: pd.DataFrame,
        levels: Mapping[str, list[Any] | None],
        units: Units | None = None,
    ) -> None:
        self.regression = regression
        self.units = Units(np.ones(len(frame))) if units is None else units
        if self.units.survey is not None:
            frame = within_population(frame, self.units.survey.weights > 0)
        self.clusters = None
        if regression.cluster is not None:
            self.clusters = read_clusters(frame, regression.cluster)
        self.notes: list[Note] = []
        self.schema = Schema(_levels_of_strata(regression, frame) | dict(levels))
        categorical = declared_categories(regression.formula)
        if regression.family == "binomial":
            categorical.update(regression.outcomes)
        self.values = self.schema.read(frame, regression.columns, categorical, self.notes)

        designer = Designer(frame, self.values, self.schema)
        self.columns = right_side(regression, designer).columns
        self._shown = slice(1 if regression.is_cox else 0, None)
        self.names = tuple(column.name for column in self.columns[self._shown])
        self._intercept = not self.columns[0].factors
        self._expressions = _expressions(regression, designer)
        self._strata = [labelled(factor, designer) for factor in regression.formula.strata]
        self._restandardise = bool(self._factors_calling(_STANDARDISING))
        if regression.is_cox:
            self._event_code = event_code(str(regression.event), designer, self.notes)
        self._note_outcome(designer)
        self._note_fixed_bases()
        if self.units.survey is not None:
            self.notes += check_under_design(regression, self.units, len(self.names))

        self._standardise(len(frame))
        self.terms = self._group_columns()
        self._random = RandomPart(regression, random_columns(regression, designer), self.scales[-1])
        centre = self.centres[1:-1] if regression.is_cox else np.zeros(len(self.names))
        offset_centre = self._offset_centre if regression.is_cox else 0.0
        self.predictor = PredictionDesign(regression, self.schema, centre, offset_centre)

    def _factors_calling(self, functions: frozenset[str]) -> list[Factor]:
        formula = self.regression.formula
        return [f for f in (*formula.responses, *formula.factors) if functions & set(f.functions)]

    def _note_outcome(self, designer: Designer) -> None:
        if self.regression.family == "binomial":
            factor = self.regression.formula.responses[0]
            (failure, _), (success, _) = binary_levels(factor, designer)
            finding = f"The analysis models {factor.name} = {success!r} against {failure!r}."
            self.notes.append(remark("modelled level", finding))

    def _note_fixed_bases(self) -> None:
        if splines := self._incomplete(self._factors_calling(_SPLINES)):
            finding = (
                f"The knots of {quoted(splines)} were placed on the recorded values, and are the "
                "same in every data set, so that its coefficients can be pooled."
            )
            advice = "To place them yourself, give knots=, lower_bound= and upper_bound=."
            self.notes.append(remark("fixed basis", finding, advice))

    def _incomplete(self, factors: list[Factor]) -> list[str]:
        return [f.name for f in factors if any(np.isnan(self.values[c]).any() for c in f.columns)]

    def _standardise(self, rows: int) -> None:
        """Centre and scale the columns once, for the arithmetic's sake. Results are mapped back."""
        table = np.empty((rows, len(self.columns) + 1))
        for j, expression in enumerate(self._expressions.table):
            table[:, j] = evaluate(expression, self.values)
        centred = np.full(table.shape[1], self._intercept)
        centred[0] = False
        self.centres, self.scales = centres_and_scales(table, centred)
        if self.regression.family != "gaussian":
            self.centres[-1] = 0.0
            self.scales[-1] = 1.0
        table -= self.centres
        table /= self.scales
        self._table = table
        self._offset_centre = 0.0
        if self._expressions.offset is not None:
            offsets = evaluate(self._expressions.offset, self.values)
            self._offset_centre = centres_and_scales(offsets[:, None], self._intercept)[0].item()

    def _group_columns(self) -> Terms:
        formula = self.regression.formula
        keys = dict(zip(term_names(formula), (term.key for term in formula.terms), strict=True))
        owners = [keys[column.term] if column.factors else frozenset() for column in self.columns]
        terms = list(dict.fromkeys(owners))
        needs = np.array([[bool(inner) and inner < outer for inner in terms] for outer in terms])
        kept = np.array([not term or term in self.regression.kept for term in terms])
        to_user = np.diag(1 / self.scales[:-1])
        to_user[0] -= self.centres[:-1] / self.scales[:-1]
        return Terms(
            owner=np.array([terms.index(owner) for owner in owners]),
            kept=kept | kept @ needs,
            needs=needs,
            to_user=to_user * self.scales[-1],
        )

    def run(self, rows: np.ndarray, drawn: Values, resampled: bool = False) -> Estimate:
        """Analyse the given rows, with the columns in `drawn` in place of their own.

        A resample has its own weights, and its covariance is of no use.
        """
        sample = self._sample(rows, drawn, resampled)
        if not self._restandardise:
            return self._estimate(self._expressions, sample)
        own = self._restandardised(sample.rows, sample.drawn)
        estimate = self._estimate(own, sample)
        # New rows have one design, the frame's, so they need the coefficients of those columns.
        common = dataclasses.replace(self._expressions, outcome=own.outcome)
        if common == own:
            return estimate
        return dataclasses.replace(estimate, for_prediction=self._estimate(common, sample))

    def selector(self, rows: np.ndarray, drawn: Values) -> Selector:
        """Prepare a data set, with the centres, scales and knots of the frame."""
        return self._selector(self._expressions, self._sample(rows, drawn, False))[0]

    def _sample(self, rows: np.ndarray, drawn: Values, resampled: bool) -> _Sample:
        if (survey := self.units.survey) is None:
            return _Sample(rows=rows, drawn=drawn, weights=None, resampled=resampled)
        weights = self.units.weights_in_resample(rows) if resampled else survey.weights[rows]
        counts = weights > 0
        return _Sample(
            rows=rows[counts],
            drawn={name: values[counts] for name, values in drawn.items()},
            weights=weights[counts],
            resampled=resampled,
        )

    def _restandardised(self, rows: np.ndarray, drawn: Values) -> _Expressions:
        fixed = {
            (kind, subject): value
            for (kind, subject), value in self.schema.statistics.items()
            if kind != "moments" and (kind, subject[:2]) != ("basis", ("call", "poly"))
        }
        values = self._values(self.values, rows, drawn)
        designer = Designer(_NO_FRAME, values, Schema(self.schema.levels, fixed))
        expressions = _expressions(self.regression, designer)
        if len(expressions.columns) != len(self.columns):
            raise StemicError(
                "A category made with center() or scale() has other levels in each data set. "
                "Apply C() to the column itself."
            )
        return expressions

    def _values(self, names: Iterable[str], rows: np.ndarray, drawn: Values) -> Values:
        return {name: drawn[name] if name in drawn else self.values[name][rows] for name in names}

    def _evaluate(self, expression: Expression, rows: np.ndarray, drawn: Values) -> np.ndarray:
        return evaluate(expression, self._values(reads(expression), rows, drawn))

    def _selector(self, expressions: _Expressions, sample: _Sample) -> tuple[Selector, np.ndarray]:
        """Also return the rows, in the order of the selector's table."""
        rows = sample.rows
        drawn = sample.drawn
        if len(rows) <= len(self.names):
            raise StemicError(
                f"The analysis has {counted(len(self.names), 'coefficient')} and only "
                f"{counted(len(rows), 'row')}. Remove terms."
            )
        regression = self.regression
        xy = self._standard_table(expressions, rows, drawn)
        offsets = self._offsets(expressions.offset, rows, drawn)
        weights = np.ones(len(rows))
        if sample.weights is not None:
            weights = sample.weights / sample.weights.mean()
        events = _NO_FLAGS
        opens_stratum = _NO_FLAGS
        if regression.family == "gaussian" and expressions.offset is not None:
            xy[:, -1] -= offsets / self.scales[-1]
        if regression.is_cox:
            events = self._evaluate(("col", regression.event), rows, drawn) == self._event_code
            strata = self._stratum_numbers(rows, drawn)
            order = risk_set_order(xy[:, -1], strata)
            rows = rows[order]
            xy = xy[order]
            weights = weights[order]
            events = events[order]
            offsets = offsets[order]
            opens_stratum = centre_within_strata(xy[:, 1:-1], strata, order)
        with np.errstate(all="ignore"):
            gram = xy.T @ xy if sample.weights is None else (xy.T * weights) @ xy
        if not np.isfinite(gram.trace()):
            raise _out_of_range(expressions.table[np.argmin(np.isfinite(gram.diagonal()))])
        if regression.family == "poisson" and xy[:, -1].min() < 0:
            raise _out_of_range(expressions.outcome)
        table = kernels.RegressionData(
            family=_LIKELIHOODS[regression.ties if regression.is_cox else regression.family],
            xy=xy,
            weight=weights,
            gram=gram,
            offset=offsets,
            event=events,
            opens_stratum=opens_stratum,
        )
        return Selector(table, self.terms, regression.criterion, self._intercept), rows

    def _standard_table(
        self, expressions: _Expressions, rows: np.ndarray, drawn: Values
    ) -> np.ndarray:
        xy = self._table.take(rows, axis=0)
        pairs = zip(expressions.table, self._expressions.table, strict=True)
        for j, (expression, stored) in enumerate(pairs):
            if expression != stored or not reads(expression).isdisjoint(drawn):
                column = self._evaluate(expression, rows, drawn)
                xy[:, j] = (column - self.centres[j]) / self.scales[j]
        return xy

    def _random_design(self, expressions: _Expressions, sample: _Sample) -> np.ndarray:
        z = np.empty((len(sample.rows), len(expressions.random)))
        for j, expression in enumerate(expressions.random):
            z[:, j] = self._evaluate(expression, sample.rows, sample.drawn)
            if not np.isfinite(z[:, j]).all():
                raise _out_of_range(expression)
        return z

    def _offsets(self, offset: Expression | None, rows: np.ndarray, drawn: Values) -> np.ndarray:
        if offset is None:
            return np.zeros(len(rows))
        offsets = self._evaluate(offset, rows, drawn) - self._offset_centre
        if not np.isfinite(offsets).all():
            raise _out_of_range(offset)
        return offsets

    def _stratum_numbers(self, rows: np.ndarray, drawn: Values) -> np.ndarray | None:
        if not self._strata:
            return None
        numbers = np.zeros(len(rows), dtype=int)
        for factor, expression in zip(self.regression.formula.strata, self._strata, strict=True):
            codes, labels = pd.factorize(self._evaluate(expression, rows, drawn))
            imputed = not reads(expression).isdisjoint(drawn)
            if imputed and not np.isin(labels, evaluate(expression, self.values)).all():
                raise StemicError(
                    f"Some imputed values of {factor.name!r} are not among its recorded strata. "
                    "Give it a Bernoulli, Multinomial or Ordinal node."
                )
            numbers = pd.factorize(numbers * len(labels) + codes)[0]
        return numbers

    def _estimate(self, expressions: _Expressions, sample: _Sample) -> Estimate:
        selector, rows = self._selector(expressions, sample)
        select = self.regression.select
        df: float | np.ndarray
        if select == "average":
            beta, covariance, df, included = selector.average()
        else:
            included = selector.choose(select)
            (beta,), (covariance,), (df,) = selector.fit(included[None])
        components = None
        if self.clusters is not None:
            z = self._random_design(expressions, sample)
            copies = self.units.copies(rows) if sample.resampled else np.zeros_like(rows)
            clusters = self.clusters.codes_of_copies(rows, copies)
            mixed = self._random.fit(selector, z, clusters, sample.resampled)
            beta = np.where(np.isfinite(beta), mixed.beta, beta)  # aliased or separated in both
            covariance = mixed.covariance
            df = mixed.df
            components = mixed.components
        elif (survey := self.units.survey) is not None and not sample.resampled:
            covariance = sandwich(selector, survey, rows)
            df = residual_df(survey, rows, len(self.names))
        beta[0] += self.centres[-1] - self._offset_centre
        shown = self._shown
        return Estimate(
            names=self.names,
            values=beta[shown],
            covariance=covariance[shown, shown],
            df=df if np.ndim(df) else float(df),
            components=components,
            included=included[self.terms.owner[shown]] if select else None,
            terms=tuple(column.term for column in self.columns[shown]),
        )


def _expressions(regression: RegressionSpec, designer: Designer) -> _Expressions:
    right = right_side(regression, designer)
    return _Expressions(
        columns=[column.expression for column in right.columns],
        outcome=outcome(regression, designer),
        offset=right.offset,
        random=[c.expression for bracket in random_columns(regression, designer) for c in bracket],
    )


def _levels_of_strata(regression: RegressionSpec, frame: pd.DataFrame) -> dict[str, Any]:
    """Learn the labels of strata. They cost no coefficient, so there is no limit to them."""
    formula = regression.formula
    elsewhere = {*regression.outcomes, *dataclasses.replace(formula, strata=()).columns}
    levels = {}
    for factor in formula.strata:
        if factor.syntax[0] == "col" and (name := factor.syntax[1]) not in elsewhere:
            series = series_of(frame, name)
            if not types.is_numeric_dtype(series.dtype):
                levels[name] = series.dropna().unique().tolist()
    return levels


def _out_of_range(expression: Expression) -> StemicError:
    return StemicError(
        f"The analysis cannot use some imputed values of {quoted(sorted(reads(expression)))}: "
        "they are outside the range of its term or family. Impute with a family that stays in "
        "range, such as LogNormal or Poisson."
    )
