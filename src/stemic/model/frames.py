"""A user's frame as arrays of numbers, and what was learned in reading it."""

import sys
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from stemic.core.errors import StemicError, counted, nearest, quoted
from stemic.core.linear_algebra import EXACT_IN_FLOAT
from stemic.core.notes import Note, remark
from stemic.formula.expressions import Expression
from stemic.model.typed_limits import is_typed_limit, remedy_for_typed_limits

MAX_LEVELS = 200
_MOST_NUMBERED_LEVELS = 10  # beside "<5" or the like, in what could still be a category

# One float array for each column: its numbers, or the positions of its text levels. NaN is missing.
Values = dict[str, np.ndarray]


@dataclass
class Schema:
    """What a model learned from its data and must reuse on resamples and new rows.

    It holds only plain values, so it can be stored as JSON.
    """

    levels: dict[str, list[Any] | None] = field(default_factory=dict)  # None for a numeric column
    # Centres, scales, knots and the like, by their kind and the expression that they describe.
    statistics: dict[tuple[str, Expression], Any] = field(default_factory=dict)

    def recall(self, kind: str, subject: Expression, compute: Callable[[], Any]) -> Any:
        """Return a statistic, computing it only from the first data that this schema meets."""
        if (kind, subject) not in self.statistics:
            self.statistics[kind, subject] = compute()
        return self.statistics[kind, subject]

    def read(
        self,
        frame: pd.DataFrame,
        names: Iterable[str],
        categorical: Iterable[str] = (),
        notes: list[Note] | None = None,
    ) -> Values:
        """Read columns as numbers. Text that looks numeric stays text only in `categorical`."""
        labels = labels_of(frame)
        declared = set(categorical)
        values = {}
        for name in dict.fromkeys(names):
            series = frame[find_label(labels, name)]
            if name not in self.levels:
                self.levels[name] = _learn_levels(series, name, name in declared, notes)
            levels = self.levels[name]
            values[name] = (
                read_numbers(series, name) if levels is None else _codes(series, name, levels)
            )
        return values


def check_frame(data: Any) -> pd.DataFrame:
    """Return a table as a pandas DataFrame with rows and distinct column names, or refuse it."""
    frame = as_pandas(data)
    if not isinstance(frame, pd.DataFrame):
        raise StemicError(
            f"The data must be a pandas DataFrame, a polars frame or an Arrow table, not "
            f"{type(data).__name__}. Use stemic.read(path) for a file, the table's own "
            ".to_pandas() if it has one, or pandas.DataFrame(...)."
        )
    if not len(frame):
        raise StemicError("The data have no rows. Check the file or the filter that made them.")
    labels_of(frame)
    return frame


def as_pandas(data: Any) -> Any:
    """Convert a polars frame or an Arrow table. Return anything else as it is."""
    # Whoever holds such a table has imported its library, so it need not be imported here.
    polars = sys.modules.get("polars")
    if polars is not None and isinstance(data, polars.DataFrame | polars.LazyFrame):
        columns = data.lazy().collect().get_columns()
        return pd.DataFrame({column.name: _from_polars(column, polars) for column in columns})
    arrow = sys.modules.get("pyarrow")
    if arrow is not None and isinstance(data, arrow.Table | arrow.RecordBatch):
        return data.to_pandas()
    return data


def _from_polars(column: Any, polars: ModuleType) -> pd.Series:
    """Convert one column. Its own to_pandas would need pyarrow."""
    dtype = column.dtype
    if dtype == polars.Enum:
        return pd.Series(pd.Categorical(column.to_list(), dtype.categories.to_list(), ordered=True))
    if dtype == polars.Categorical:
        return pd.Series(column.to_list(), dtype="category")
    if dtype == polars.Boolean:
        return pd.Series(column.to_list(), dtype="boolean" if column.null_count() else bool)
    if dtype.is_integer() and max(column.max() or 0, -(column.min() or 0)) > EXACT_IN_FLOAT:
        return pd.Series(pd.array(column.to_list()))
    if dtype.is_integer() or dtype.is_float():
        return pd.Series(column.to_numpy(), copy=True)
    return pd.Series(column.to_list())


def labels_of(frame: pd.DataFrame) -> dict[str, Any]:
    """Map each column's name in formulas to its label in the frame."""
    if isinstance(frame.columns, pd.MultiIndex):
        raise StemicError(
            "The columns are a MultiIndex, and a formula needs one name for each. Flatten them: "
            "data.columns = ['_'.join(map(str, label)) for label in data.columns]."
        )
    labels = {str(label): label for label in frame.columns.tolist()}
    if len(labels) < frame.shape[1]:
        names = pd.Index([str(label) for label in frame.columns])
        raise StemicError(
            f"More than one column is named {quoted(names[names.duplicated()].unique())}. "
            "Give each column its own name."
        )
    return labels


def find_label(labels: dict[str, Any], name: Any) -> Any:
    if str(name) not in labels:
        raise StemicError(f"The data have no column {str(name)!r}. {nearest(name, labels)}")
    return labels[str(name)]


def series_of(frame: pd.DataFrame, name: Any) -> pd.Series:
    """Return the column that a formula would call by this name."""
    return frame[find_label(labels_of(frame), name)]


def is_missing(series: pd.Series) -> np.ndarray:
    """Find missing cells, with the NaN that nullable and Arrow floats can hold beside NA."""
    if types.is_float_dtype(series.dtype):
        return np.isnan(series.to_numpy(dtype=float, na_value=np.nan))
    return series.isna().to_numpy()


def refuse(name: str, bad: np.ndarray, cells: Any, fault: str, remedy: str) -> None:
    """Raise an error with the column, the count and an example, if any cell is bad."""
    if bad.any():
        example = plain(np.asarray(cells, dtype=object)[int(np.argmax(bad))])
        is_gap = isinstance(example, float) and np.isnan(example)
        such_as = "" if is_gap else f", such as {example!r}"
        count = counted(bad.sum(), "value")
        raise StemicError(f"Column {name!r} has {count} {fault}{such_as}. {remedy}")


def plain(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic) else value


def _learn_levels(
    series: pd.Series, name: str, declared: bool, notes: list[Note] | None
) -> list[Any] | None:
    dtype = series.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return check_levels(name, series.cat.remove_unused_categories().cat.categories.tolist())
    if types.is_numeric_dtype(dtype) or types.is_bool_dtype(dtype):
        return None
    cells = series.to_numpy(dtype=object)[~is_missing(series)]
    kind = types.infer_dtype(cells)
    if kind in ("boolean", "integer", "floating", "mixed-integer-float", "decimal", "empty"):
        return None
    if kind not in ("string", "mixed", "mixed-integer"):
        raise StemicError(
            f"Column {name!r} holds {kind} values, which a model cannot use. "
            "Convert it to a number, such as days since a start date."
        )
    if not declared:
        codes, spellings = pd.factorize(np.array([*map(str, cells)], dtype=object))
        is_text = pd.isna(pd.to_numeric(spellings, errors="coerce"))
        has_many_numbers = (~is_text).sum() > _MOST_NUMBERED_LEVELS
        is_mostly_limits = has_many_numbers and all(map(is_typed_limit, spellings[is_text]))
        if is_text[codes].mean() <= 0.5 or is_mostly_limits:
            refuse_text(name, is_text[codes], cells)
            if notes is not None:
                finding = f"Column {name!r} holds numbers as text, and was read as numbers."
                notes.append(remark("numbers as text", finding))
            return None
    try:
        return check_levels(name, sorted(map(plain, pd.unique(cells)), key=str))
    except TypeError:
        raise StemicError(
            f"Column {name!r} holds lists or other containers. Give each cell one value."
        ) from None


def refuse_text(name: str, is_text: np.ndarray, cells: Any) -> None:
    if is_text.any():
        remedy = remedy_for_typed_limits(name, np.asarray(cells, dtype=object)[is_text]) or (
            "Replace the text with a number or a missing value, or give the column the dtype "
            "'category' if its values are levels."
        )
        refuse(name, is_text, cells, "of text among numbers", remedy)


def check_levels(name: str, levels: list[Any]) -> list[Any]:
    if len(levels) > MAX_LEVELS:
        raise StemicError(
            f"Column {name!r} has {len(levels):,} levels and the limit for a category is "
            f"{MAX_LEVELS}. Leave out an identifier, or merge rare levels."
        )
    return levels


def read_numbers(series: pd.Series, name: str) -> np.ndarray:
    if types.is_complex_dtype(series.dtype):
        raise StemicError(f"Column {name!r} holds complex numbers. Convert it to real numbers.")
    if series.dtype == np.float64:
        values = series.to_numpy().view()
        values.flags.writeable = False  # it is the frame's own, which spares a large table's memory
    elif types.is_numeric_dtype(series.dtype) or types.is_bool_dtype(series.dtype):
        values = series.to_numpy(dtype=float, na_value=np.nan, copy=True)
    else:
        missing = is_missing(series)
        cells = pd.Series(np.where(missing, np.nan, series.astype(object)), dtype=object)
        values = pd.to_numeric(cells, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
        refuse_text(name, np.isnan(values) & ~missing, cells)
    refuse(name, np.isinf(values), values, "of infinite size", "Set such values to missing (NaN).")
    return values


def read_weights(frame: pd.DataFrame, name: str, remedy: str) -> np.ndarray:
    """Read frequencies or sampling weights, of which some must be positive and none negative."""
    weights = read_numbers(series_of(frame, name), name)
    refuse(name, np.isnan(weights), weights, "missing", remedy)
    refuse(name, weights < 0, weights, "that cannot be a weight (negative)", remedy)
    if not weights.any():
        raise StemicError(f"Every weight in column {name!r} is zero. {remedy}")
    return weights


def _codes(series: pd.Series, name: str, levels: list[Any]) -> np.ndarray:
    cells = series.astype(object)
    missing = is_missing(series)
    codes = pd.Index(levels, dtype=object, tupleize_cols=False).get_indexer(cells)
    refuse_unseen(name, (codes < 0) & ~missing, cells, levels)
    return np.where(missing, np.nan, codes)


def refuse_unseen(name: str, unseen: np.ndarray, cells: Any, levels: list[Any]) -> None:
    remedy = f"Its levels are {quoted(levels)}: recode the value, or fit again with it."
    refuse(name, unseen, cells, "at a level that the fit has not seen", remedy)
