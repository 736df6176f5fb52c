"""A Regression bound to a frame, so that a resample's design costs only array lookups."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import scipy

from stemic.core.errors import StemicError, counted, quoted
from stemic.engine.kernels import regression as kernels
from stemic.formula.expressions import Expression, evaluate, reads
from stemic.model.design_matrix import Designer, declared_categories, matrix
from stemic.model.frames import Schema, Values, check_frame, refuse
from stemic.model.response import event_code
from stemic.regression.estimate import Estimate
from stemic.regression.selection import Selector, Terms
from stemic.regression.specification import RegressionSpec

_CODES = {
    "gaussian": kernels.GAUSSIAN,
    "binomial": kernels.BINOMIAL,
    "poisson": kernels.POISSON,
    "breslow": kernels.BRESLOW,
    "efron": kernels.EFRON,
}
_NO_EVENTS = np.empty(0, dtype=bool)


@dataclass(frozen=True)
class Predictor:
    """What a result needs to predict at new rows. It holds no data."""

    regression: RegressionSpec
    schema: Schema
    centre: np.ndarray  # the row whose hazard is 1, for Cox

    def design(self, rows: pd.DataFrame) -> np.ndarray:
        formula, cox = self.regression.formula, self.regression.family == "cox"
        values = self.schema.read(check_frame(rows), formula.columns)
        for name, column in values.items():
            refuse(
                name,
                np.isnan(column),
                column,
                "missing",
                "Give every predictor, or use Fit.predict.",
            )
        columns = Designer(rows, values, self.schema).design(formula, True if cox else None)
        return matrix(columns[cox:], values, len(rows)) - self.centre

    def inverse_link(self, eta: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            return {"gaussian": np.positive, "binomial": scipy.special.expit}.get(
                self.regression.family, np.exp
            )(eta)


class Design:
    """`levels` are those of the imputation model, so that both code text alike."""

    def __init__(self, regression: RegressionSpec, frame: pd.DataFrame, levels: dict) -> None:
        self.regression, self.schema, self.notes = regression, Schema(dict(levels)), list[str]()
        formula, self._cox = regression.formula, regression.family == "cox"
        categorical = declared_categories(formula) | set(
            regression.outcomes if regression.family == "binomial" else ()
        )
        self.values = self.schema.read(frame, regression.columns, categorical, self.notes)
        designer = Designer(frame, self.values, self.schema)
        self.columns = designer.design(formula, True if self._cox else None)
        self._intercept = not self.columns[0].factors
        self.names = tuple(column.name for column in self.columns[self._cox :])
        self._family = _CODES[regression.ties if self._cox else regression.family]
        self._expressions = [
            *(column.expression for column in self.columns),
            self._response(designer),
        ]
        if self._cox:
            self._event_code = event_code(str(regression.event), designer, self.notes)
        raw = np.c_[
            matrix(self.columns, self.values, len(frame)),
            evaluate(self._expressions[-1], self.values),
        ]
        self._centre, self._scale = self._scaling(raw)
        self._standard = (raw - self._centre) / self._scale
        self._reads = [reads(expression) for expression in self._expressions]
        self._terms = self._group()
        self.predictor = Predictor(
            regression, self.schema, self._centre[1:-1] if self._cox else np.zeros(len(self.names))
        )

    def _response(self, designer: Designer) -> Expression:
        factor, family = self.regression.formula.responses[0], self.regression.family
        if family != "binomial":
            expression = designer.scalar(factor)
            if family == "poisson":
                y = evaluate(expression, self.values)
                refuse(
                    factor.name,
                    (y < 0) | (y % 1 > 0),
                    y,
                    "that cannot be a count",
                    "Use another family.",
                )
            return expression
        inner = factor.syntax if factor.syntax[0] == "col" else designer.scalar(factor)
        levels = designer.levels(inner)
        if len(levels) != 2:
            raise StemicError(
                f"The outcome {factor.name!r} has {counted(len(levels), 'level')} and binomial "
                "needs two. Recode it, or compare it, as in I(y > 0)."
            )
        self.notes.append(
            f"The analysis models {factor.name} = {levels[1][0]!r} against {levels[0][0]!r}."
        )
        return ("is", inner, levels[1][1])

    def _scaling(self, raw: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        known = np.isfinite(raw)
        counts = np.maximum(known.sum(axis=0), 1)
        centre = np.where(known, raw, 0).sum(axis=0) / counts * self._intercept
        centre[0] = 0.0
        scale = np.sqrt((np.where(known, raw - centre, 0) ** 2).sum(axis=0) / counts)
        scale[scale <= 1e-14 * np.abs(centre)] = 1.0
        if self.regression.family != "gaussian":
            centre[-1], scale[-1] = 0.0, 1.0
        return centre, scale

    def _group(self) -> Terms:
        keys = {term.name: term.key for term in self.regression.formula.terms}
        owners = [keys[column.term] if column.factors else frozenset() for column in self.columns]
        terms = list(dict.fromkeys(owners))
        needs = np.array([[b < a for b in terms] for a in terms]) & np.array(list(map(bool, terms)))
        kept = np.array([not term or term in self.regression.kept for term in terms])
        to_user = np.diag(1 / self._scale[:-1])
        to_user[0] -= self._centre[:-1] / self._scale[:-1]
        return Terms(
            np.array(list(map(terms.index, owners))),
            kept | kept @ needs,
            needs,
            to_user * self._scale[-1],
        )

    def selector(self, rows: np.ndarray, drawn: Values) -> Selector:
        """Prepare the given rows, with the columns in `drawn` in place of their own."""
        xy = self._standard.take(rows, axis=0)
        for j, names in enumerate(self._reads):
            if not names.isdisjoint(drawn):
                values = {
                    name: drawn[name] if name in drawn else self.values[name][rows]
                    for name in names
                }
                xy[:, j] = (evaluate(self._expressions[j], values) - self._centre[j]) / self._scale[
                    j
                ]
        events = _NO_EVENTS
        if self._cox:
            name, order = str(self.regression.event), np.argsort(-xy[:, -1])
            xy, events = (
                xy[order],
                (drawn[name] if name in drawn else self.values[name][rows])[order]
                == self._event_code,
            )
        with np.errstate(all="ignore"):
            gram = xy.T @ xy
        if not np.isfinite(gram.trace()) or (
            self._family == kernels.POISSON and xy[:, -1].min() < 0
        ):
            j = int(np.argmin(np.r_[np.isfinite(gram.diagonal()[:-1]), False]))
            raise StemicError(
                f"The analysis cannot use some imputed values of {quoted(self._reads[j])}: they "
                "are outside the range of its term or family. Impute with a family that stays in "
                "range, such as LogNormal or Poisson."
            )
        if len(rows) <= len(self.names):
            raise StemicError(
                f"The analysis has {counted(len(self.names), 'coefficient')} and only "
                f"{counted(len(rows), 'row')}. Remove terms."
            )
        return Selector(
            kernels.Table(self._family, xy, gram, events),
            self._terms,
            self.regression.criterion,
            self._intercept,
        )

    def run(self, rows: np.ndarray, drawn: Values) -> Estimate:
        selector, select = self.selector(rows, drawn), self.regression.select
        if select == "average":
            beta, covariance, df, included = selector.average()
        else:
            included = selector.choose(select)
            (beta,), (covariance,), (df,) = selector.fit(included[None])
        beta[0] += self._centre[-1]
        shown = slice(self._cox, None)
        weights = included[self._terms.owner[shown]] if select else None
        terms = tuple(column.term for column in self.columns[shown])
        return Estimate(
            self.names, beta[shown], covariance[shown, shown], float(df), weights, terms=terms
        )
