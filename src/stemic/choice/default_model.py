"""A plain model for any table, from which single values are filled in.

It is a chain: each column is regressed on the earlier ones that predict it best, as many as its
rows allow. A column that is a linear function of others is computed from them instead, and one
that cannot be modelled gets its commonest value or its mean.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from stemic.choice.relations import Relation, deduce, find_relation
from stemic.core.errors import StemicError, quoted
from stemic.core.notes import Note, doubt, remark
from stemic.core.workers import one_blas_thread
from stemic.estimation.fitted import Fitted, fit_binding
from stemic.estimation.maximise import Settings
from stemic.formula.parsing import quote
from stemic.model.bound import learn_and_bind
from stemic.model.frames import MAX_LEVELS, Schema, Values, is_missing
from stemic.model.graph import make_model
from stemic.model.specification import NodeSpec, make_node

MAX_COLUMNS = 300  # beyond this, the limit on parameters leaves each too few predictors
_MOST_COEFFICIENTS = 1_500  # in all, because the fit's time grows with their square or cube
_ROWS_A_COEFFICIENT = 5  # with fewer, a further predictor adds more noise than it removes
_LEAST_ROWS = 3  # observed, for a column to have a node
_MOST_LEVELS = 20  # text with more is an identifier or free text
_LEAST_BINARY_ROWS = 10  # in fewer, any measurement may show only two values
_SEARCH_DEPTH = 30  # columns among which a linear relation is sought
_SEARCH_ROWS = 5_000  # enough to order predictors
_COLLINEAR = 1e-8  # the share of its variance below which a predictor is spanned by others
_MOST_EFFORT = 200  # integration points a row, beyond which a fit takes minutes


@dataclass(frozen=True, kw_only=True, eq=False)
class DefaultModel:
    fit: Fitted | None  # None if no column could be modelled
    numeric: list[str]  # the columns that are read as numbers
    levels: dict[str, list[Any]]  # of the modelled text, and of the numbers with two values
    relations: list[Relation]
    plain_fills: dict[str, Any]  # for the columns with neither a node nor a relation


@dataclass(frozen=True, kw_only=True, eq=False)
class _Column:
    name: str
    values: np.ndarray  # numbers, or the positions of text levels
    levels: list[Any]  # empty if it is continuous
    is_text: bool
    is_ordered: bool

    @property
    def observed(self) -> np.ndarray:
        return ~np.isnan(self.values)

    @property
    def width(self) -> int:
        """Its number of design columns."""
        return max(len(self.levels) - 1, 1)

    def design(self, rows: np.ndarray) -> np.ndarray:
        """Its standardised design columns in some rows, with each gap at the mean."""
        values = self.values[rows]
        observed = ~np.isnan(values)
        design = np.zeros((len(rows), self.width))
        if observed.any():
            known = values[observed, None]
            if self.is_text:
                known = known == np.arange(1, self.width + 1)
            design[observed] = (known - known.mean(axis=0)) * (known != known[0]).any(axis=0)
        lengths = np.linalg.norm(design, axis=0)
        return design / np.where(lengths > 0, lengths, 1)


def fit_default(frame: pd.DataFrame, root: int) -> tuple[DefaultModel, list[Note]]:
    """Fit the chain to a frame whose columns are labelled by text."""
    notes: list[Note] = []
    columns, numbers = _read_columns(frame)
    if len(columns) > MAX_COLUMNS:
        raise StemicError(
            f"There are {len(columns):,} columns to model, and the default model's limit is "
            f"{MAX_COLUMNS}. Select fewer, impute them in groups, or pass a model of your own."
        )
    # With the discrete columns first, the continuous ones are integrated in closed form.
    columns.sort(key=lambda column: (not column.levels, -column.observed.sum()))
    with one_blas_thread():
        predictors, relations = _chain(columns)
    levels = {column.name: column.levels for column in columns if column.levels}
    known = deduce(relations, numbers, levels)
    fit = _fit_chain(predictors, frame.assign(**known), root, notes) if predictors else None
    if relations:
        names = quoted(relation.column for relation in relations)
        finding = f"{names} will be computed, being an exact linear function of other columns."
        notes.append(remark("exact function", finding))
    usable = {column.name for column in columns}
    plain_fills = {name: _plain_fill(frame, name, numbers) for name in frame if name not in usable}
    if empty := [name for name in plain_fills if is_missing(frame[name]).all()]:
        finding = f"Nothing is observed of {quoted(empty)}, which will be filled with a constant."
        notes.append(doubt("empty column", finding, "Leave out such columns."))
    model = DefaultModel(
        fit=fit, numeric=list(numbers), levels=levels, relations=relations, plain_fills=plain_fills
    )
    return model, notes


def _read_columns(frame: pd.DataFrame) -> tuple[list[_Column], Values]:
    """Return the columns that can be modelled, and the values of all that are numbers."""
    columns = []
    numbers = {}
    for name, series in frame.items():
        if not _is_readable(series):
            continue
        schema = Schema()
        values = schema.read(frame[[name]], [name])[name]
        text_levels = schema.levels[name]
        if text_levels is None:
            numbers[name] = values
        observed = values[~np.isnan(values)]
        distinct = np.unique(observed).tolist()
        if len(distinct) < 2 or len(observed) < _LEAST_ROWS:
            continue
        if text_levels and len(text_levels) > max(2, min(_MOST_LEVELS, len(observed) / 2)):
            continue
        is_binary = distinct == [0, 1] or (
            len(distinct) == 2 and len(observed) >= _LEAST_BINARY_ROWS
        )
        column = _Column(
            name=name,
            values=values,
            levels=text_levels or (distinct if is_binary else []),
            is_text=text_levels is not None,
            is_ordered=bool(getattr(series.dtype, "ordered", False)),
        )
        columns.append(column)
    return columns, numbers


def _is_readable(series: pd.Series) -> bool:
    """Tell numbers and levels from dates, free text and other objects."""
    if types.is_numeric_dtype(series.dtype):
        return True
    cells = series.dropna()
    if cells.empty and types.is_object_dtype(series.dtype):
        return True
    if isinstance(series.dtype, pd.CategoricalDtype):
        return 0 < cells.nunique() <= MAX_LEVELS
    if series.dtype.kind in "mM":
        return False
    if not all(isinstance(cell, str) or types.is_number(cell) for cell in cells):
        return types.infer_dtype(cells) == "boolean"
    is_mostly_numbers = pd.to_numeric(cells, errors="coerce").notna().mean() >= 0.5
    return bool(is_mostly_numbers or cells.nunique() <= MAX_LEVELS)


def _plain_fill(frame: pd.DataFrame, name: str, numbers: Values) -> Any:
    if name in numbers:
        observed = numbers[name][~np.isnan(numbers[name])]
        if not len(observed):
            return 0.0
        return float(observed.mean() if np.ptp(observed) else observed[0])
    cells = frame[name].dropna()
    if cells.empty:
        zeros = {"M": pd.Timestamp(0, tz=getattr(cells.dtype, "tz", None)), "m": pd.Timedelta(0)}
        return zeros.get(cells.dtype.kind, "missing")
    if cells.dtype.kind in "mM":
        return cells.sort_values().iloc[len(cells) // 2]
    positions, _ = pd.factorize(cells.map(repr).to_numpy())  # a cell need not be hashable
    return cells.iloc[np.argmax(positions == np.bincount(positions).argmax())]


def _chain(columns: list[_Column]) -> tuple[dict[_Column, list[_Column]], list[Relation]]:
    """Give each column either its predictors, best first, or its relation to earlier columns."""
    predictors: dict[_Column, list[_Column]] = {}
    relations = []
    share = _share_of_coefficients(columns)
    for column in columns:
        ranked = _forward_selection(column, list(predictors), max(share, _SEARCH_DEPTH))
        if relation := _relation(column, ranked):
            relations.append(relation)
            continue
        ranked = _without_determining_text(column, ranked)
        # A discrete value tells less than a measurement, and separates sooner.
        rows = column.observed.sum() / (2 if column.levels else 1)
        room = min(max(rows / _ROWS_A_COEFFICIENT, 1), share) / column.width
        widths = np.cumsum([predictor.width for predictor in ranked])
        predictors[column] = ranked[: np.count_nonzero(widths <= room)]
    return predictors, relations


def _share_of_coefficients(columns: list[_Column]) -> int:
    """The most coefficients that each node may have, for the chain to stay within its total."""
    available = np.cumsum([0, *(column.width for column in columns)])[:-1]
    share = int(available.max(initial=0))
    while np.minimum(available, share).sum() > _MOST_COEFFICIENTS:
        share -= 1
    return share


def _forward_selection(target: _Column, offers: list[_Column], most: int) -> list[_Column]:
    """Order predictors, each by what it adds to those before it. None is spanned by those."""
    rows = np.flatnonzero(target.observed)
    rows = rows[:: len(rows) // _SEARCH_ROWS + 1]
    design = np.hstack([column.design(rows) for column in (target, *offers)])
    covariance = design.T @ design  # partial, given the predictors chosen so far
    ends = np.cumsum([column.width for column in (target, *offers)])
    spans = {column: range(*ends[at : at + 2]) for at, column in enumerate(offers)}
    complete = target.observed
    chosen: list[_Column] = []
    while spans and len(chosen) < most:
        variances = np.maximum(np.diag(covariance), _COLLINEAR)
        gains = (covariance[: target.width] ** 2).sum(axis=0) / variances
        best = max(spans, key=lambda column: sum(gains[at] for at in spans[column]))
        span = spans.pop(best)
        # A node that could fit its complete rows exactly would have no maximum.
        width = sum(column.width for column in (*chosen, best))
        if (complete & best.observed).sum() <= 2 * width:
            continue
        block = covariance[np.ix_(span, span)]
        if np.linalg.eigvalsh(block)[0] < _COLLINEAR:
            continue
        covariance = covariance - covariance[:, span] @ np.linalg.solve(block, covariance[span])
        complete = complete & best.observed
        chosen.append(best)
    return chosen


def _relation(column: _Column, ranked: list[_Column]) -> Relation | None:
    if column.is_text:
        return None
    offers = {other.name: other.values for other in ranked if not other.is_text}
    return find_relation(column.name, column.values, offers)


def _without_determining_text(column: _Column, ranked: list[_Column]) -> list[_Column]:
    """Leave out categories that fix a measurement, which would then have no density."""
    if column.levels or not any(other.is_text for other in ranked):
        return ranked
    offers: Values = {}
    owners = {}
    for other in ranked:
        design = other.design(np.arange(len(other.values)))
        for values in np.where(other.observed, design.T, np.nan):
            key = str(len(offers))
            offers[key] = values
            owners[key] = other
    relation = find_relation("target", column.values, offers)
    if relation is None:
        return ranked
    determining = {owners[key] for key in relation.weights.keys() & owners.keys()}
    return [other for other in ranked if not (other.is_text and other in determining)]


def _fit_chain(
    predictors: dict[_Column, list[_Column]], frame: pd.DataFrame, root: int, notes: list[Note]
) -> Fitted:
    """Fit the fullest version of the chain that is quick, and that has a maximum."""
    *versions, independent = _versions(predictors)
    reasons = []
    for version, nodes in versions:
        try:
            binding = learn_and_bind(make_model(*nodes), frame)
            if binding.problem.effort > _MOST_EFFORT:
                reasons.append("It would take minutes.")
                continue
            fit = fit_binding(binding, Settings(), root)
        except StemicError as error:
            reasons.append(str(error))
            continue
        if not fit.converged:
            reasons.append("It did not converge.")
            continue
        if reasons:
            finding = f"The default model was reduced to {version}."
            notes.append(remark("smaller model", finding, reasons[-1]))
        return fit
    finding = "The default model was reduced until no column predicts another."
    notes.append(doubt("no predictors", finding, f"{reasons[-1]} Pass a model of your own."))
    return fit_binding(learn_and_bind(make_model(*independent[1]), frame), Settings(), root)


def _versions(predictors: dict[_Column, list[_Column]]) -> Iterator[tuple[str, list[NodeSpec]]]:
    """Yield the chain and then ever simpler ones, each once."""
    versions = {
        "the full chain": (None, False),
        "linear regressions for its binary numbers": (None, True),
        "three predictors a column": (3, True),
        "one predictor a column": (1, True),
    }
    previous = None
    for version, (most, linear) in versions.items():
        nodes = [_node(column, ranked[:most], linear) for column, ranked in predictors.items()]
        if nodes != previous:
            yield version, nodes
        previous = nodes
    yield "no predictors", [_node(column, [], linear=False) for column in predictors]


def _node(column: _Column, predictors: list[_Column], linear: bool) -> NodeSpec:
    if not column.levels or (linear and not column.is_text):
        family = "Normal"
    elif len(column.levels) == 2:
        family = "Bernoulli"
    else:
        family = "Ordinal" if column.is_ordered else "Multinomial"
    terms = " + ".join(quote(predictor.name) for predictor in predictors)
    return make_node(family, f"{quote(column.name)} ~ {terms or 1}")
