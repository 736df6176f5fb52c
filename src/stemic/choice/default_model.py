"""The automatic path, for filling single values in any rows that may come.

Every column has a node, since any may be missing later. Values are conditional means, which need
no rounding or limits. A column that is a linear function of others is computed from them, and one
that cannot be modelled gets its commonest value or its mean.
"""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from stemic.choice.column_kinds import IDENTIFIER, STRAY_TEXT, Column, why_unusable
from stemic.choice.measures import Kind, Measure
from stemic.choice.relations import find_relations
from stemic.choice.study import Study
from stemic.choice.suggest import choose
from stemic.choice.table import Roster, has_affordable_sums, read_columns
from stemic.choice.totals import Total, deduce
from stemic.core.errors import quoted
from stemic.core.notes import Note, doubt, remark
from stemic.estimation.fitted import Fitted
from stemic.model.frames import Values, is_missing, read_numbers


@dataclass(frozen=True, kw_only=True, eq=False)
class DefaultModel:
    fit: Fitted | None  # None if no column could be modelled
    numeric: list[str]  # the columns that are read as numbers
    levels: dict[str, list[Any]]  # of the modelled text, and of the numbers with two values
    totals: list[Total]
    plain_fills: dict[str, Any]  # for the columns with neither a node nor a relation


def fit_default(frame: pd.DataFrame, root: int) -> tuple[DefaultModel, list[Note]]:
    """Choose and fit a model for a frame whose columns are labelled by text."""
    notes: list[Note] = []
    table = _read(frame)
    levels = {
        name: column.levels or column.distinct.tolist()
        for name, column in table.columns.items()
        if column.is_nominal
    }
    numbers = {
        name: read_numbers(frame[name], name)
        for name in frame
        if (
            table.columns[name].levels is None
            if name in table.columns
            else _is_numeric(frame[name])
        )
    }
    totals = [
        Total.of(relation) for relation in find_relations(table.columns, (), linear_only=True)
    ]
    if computed := [total.column for total in totals]:
        finding = (
            f"{quoted(computed)} will be computed, being an exact linear function of other columns."
        )
        notes.append(remark("exact function", finding))
    plain_fills = {name: _plain_fill(frame, name, numbers) for name in table.left_out}
    if empty := [name for name in plain_fills if is_missing(frame[name]).all()]:
        finding = f"Nothing is observed of {quoted(empty)}, which will be filled with a constant."
        notes.append(doubt("empty column", finding, "Leave out such columns."))
    table = _to_model(table, deduce(totals, numbers, levels), computed)
    study = Study(table=table, weights=table.counts, expects_new_rows=True)
    model = DefaultModel(
        fit=choose(study, root, notes).best if table.columns else None,
        numeric=list(numbers),
        levels=levels,
        totals=totals,
        plain_fills=plain_fills,
    )
    return model, notes


def _is_numeric(series: pd.Series) -> bool:
    is_empty = types.is_object_dtype(series.dtype) and series.isna().all()
    return is_empty or types.is_numeric_dtype(series.dtype)


def _read(frame: pd.DataFrame) -> Roster:
    """A feature of numbers is used even if it counts the rows, and refused if it has stray text."""
    wanted = [
        name
        for name, series in frame.items()
        if (reason := why_unusable(name, series)).startswith(STRAY_TEXT)
        or (reason == IDENTIFIER and _is_numeric(series))
    ]
    table = read_columns(frame, np.ones(len(frame)), wanted=wanted)
    return table.with_columns(*(_as_number(c) for c in table.columns.values() if not c.is_nominal))


def _as_number(column: Column) -> Column:
    return column.measured(Measure(kind=Kind.NUMBER))


def _to_model(table: Roster, known: Values, computed: list[str]) -> Roster:
    """The columns that have nodes, with all that the relations settle."""
    columns = {
        name: dataclasses.replace(column, values=known.get(name, column.values))
        for name, column in table.columns.items()
        if name not in computed
    }
    table = dataclasses.replace(table, frame=table.frame.assign(**known), columns=columns)
    if has_affordable_sums(table):
        return table
    return table.with_columns(*(_as_number(c) for c in columns.values() if c.levels is None))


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
