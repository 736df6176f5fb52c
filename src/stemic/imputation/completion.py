"""Put imputed numbers back into a user's frame, in each column's own type."""

from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from stemic.core.errors import quoted
from stemic.core.notes import Note, remark
from stemic.formula.expressions import Expression, is_logical, operands
from stemic.model.bound import Binding
from stemic.model.frames import Values, is_missing, labels_of

_NARROW_BYTES = 4  # an integer type smaller than this could overflow on an imputed count


class Completer:
    """Builds completed frames of one binding."""

    def __init__(self, binding: Binding) -> None:
        self._binding = binding
        self._labels = labels_of(binding.frame)
        self._frame = binding.frame.reset_index(drop=True)
        self.notes: list[Note] = []
        self._widen_columns()
        if (weights := binding.units.column) is not None:
            self._frame[self._labels[weights]] = 1
            finding = (
                f"Completed sets have one row for each subject, with {weights!r} equal to 1, "
                "because subjects who share a row are imputed separately."
            )
            self.notes.append(remark("rows expanded", finding))
        # Frames are built from arrays, since pandas takes rows and sets columns slowly.
        cells = [_cells_of(series) for _, series in self._frame.items()]
        self._cells = dict(zip(self._labels, cells, strict=True))
        self._gaps: dict[str, np.ndarray] = {}
        self._with_levels: dict[str, Any] = {}

    def _widen_columns(self) -> None:
        """Give each column a type that can hold whatever will be put in it."""
        binding = self._binding
        floats = []
        for name in dict.fromkeys([*binding.imputed, *sorted(binding.data.rewritten)]):
            label = self._labels[name]
            series = self._frame[label]
            is_whole_type = types.is_integer_dtype(series) or types.is_bool_dtype(series)
            if (levels := binding.schema.levels[name]) is not None:
                self._frame[label] = _holding(series, levels)
            elif is_whole_type and not self._is_whole(("col", name)):
                floats.append(name)
                self._frame[label] = series.to_numpy(dtype=float, na_value=np.nan)
            elif self._could_overflow(name, series):
                self._frame[label] = series.astype("Int64")
                finding = f"Column {name!r} was widened to Int64, to hold any imputed count."
                self.notes.append(remark("type changed", finding))
        if floats:
            finding = (
                f"The integer values of {quoted(floats)} became floats, under a continuous family."
            )
            self.notes.append(remark("type changed", finding, "digits=0 keeps them whole."))

    def _is_whole(self, expression: Expression) -> bool:
        """Whether all that can be imputed for an expression is a whole number."""
        binding = self._binding
        match expression:
            case ("col", name) if name in binding.layout.derived:
                digits = next(each.digits for each in binding.model.derived if each.column == name)
                is_rounded = digits is not None and digits <= 0
                return is_rounded or self._is_whole(binding.layout.derived[name])
            case ("col", name) if name in binding.cells and binding.cells[name].continuous:
                digits = binding.model.node(name).recording.digits
                return digits is not None and digits <= 0 and not self._has_fractional_limit(name)
            case ("col", name):
                return not (binding.values[name] % 1 > 0).any()
            case ("const", value):
                return value % 1 == 0
            case ("add" | "sub" | "mul" | "abs", *_):
                return all(map(self._is_whole, operands(expression)))
        return is_logical(expression)

    def _has_fractional_limit(self, name: str) -> bool:
        """Rounding gives way to a heap's limit, and to a censoring limit that leaves it no room."""
        recording = self._binding.model.node(name).recording
        numbers = [limit for limit in recording.clipped if isinstance(limit, float)]
        return bool(recording.flags) or any(limit % 1 for limit in numbers)

    def _could_overflow(self, name: str, series: pd.Series) -> bool:
        response = self._binding.cells.get(name)
        has_levels = response is not None and bool(response.labels)
        is_narrow = types.is_integer_dtype(series) and series.dtype.itemsize < _NARROW_BYTES
        return is_narrow and not has_levels

    def before_imputing(self) -> pd.DataFrame:
        """Return the frame with all that was deduced filled in, and censored cells empty."""
        return self.frame(np.arange(len(self._frame)), {})

    def frame(self, rows: np.ndarray, drawn: Values, keep_index: bool = True) -> pd.DataFrame:
        """Return the given rows, with missing and censored cells taken from `drawn`."""
        data = self._binding.data
        drawn = {name: data.values[name][rows] for name in data.rewritten - drawn.keys()} | drawn
        for node in self._binding.model.latent:  # new rows may have a column of the same name
            drawn.pop(node.column, None)
        are_all = len(rows) == len(self._frame) and (rows[1:] > rows[:-1]).all()
        if keep_index:
            index = data.frame.index.copy() if are_all else data.frame.index.take(rows)
        else:
            index = pd.RangeIndex(len(rows))
        columns = {}
        for place, (name, cells) in enumerate(self._cells.items()):
            if name in drawn:
                column = self._filled(name, rows, drawn[name])
            else:
                column = cells if are_all else cells.take(rows)
            if column.dtype == object:  # or pandas would choose another type
                column = pd.Series(column, index, dtype=object, copy=False)
            columns[place] = column
        frame = pd.DataFrame(columns, index, copy=True)
        frame.columns = self._frame.columns
        frame.attrs = self._frame.attrs
        return frame

    def _filled(self, name: str, rows: np.ndarray, values: np.ndarray) -> Any:
        """A column's cells at some rows, with `values` in its gaps."""
        original = self._cells[name]
        if original.dtype == np.float64:
            return values
        replaced = self._gaps_of(name)[rows]
        known = replaced & ~np.isnan(values)
        if self._binding.schema.levels[name] is not None:
            cells = self._followed_by_levels(name).take(
                np.where(known, len(original) + values, rows).astype(int)
            )
        else:
            cells = original.take(rows)
            cells[known] = self._as_cells(name, values[known], original.dtype)
        if name in self._binding.data.censoring and (unknown := replaced & ~known).any():
            return pd.Series(cells, dtype=cells.dtype).mask(unknown).array
        return cells

    def _gaps_of(self, name: str) -> np.ndarray:
        if name not in self._gaps:
            gaps = is_missing(self._frame[self._labels[name]])
            if name in self._binding.data.censoring:
                gaps = gaps | self._binding.data.censoring[name].limited
            self._gaps[name] = gaps
        return self._gaps[name]

    def _followed_by_levels(self, name: str) -> Any:
        """A column's cells and then each of its levels, from which one `take` completes it."""
        if name not in self._with_levels:
            series = self._frame[self._labels[name]]
            levels = pd.array(self._binding.schema.levels[name], dtype=series.dtype)
            both = pd.concat([series, pd.Series(levels, dtype=series.dtype)])
            self._with_levels[name] = _cells_of(both)
        return self._with_levels[name]

    def _as_cells(self, name: str, values: np.ndarray, dtype: Any) -> Any:
        binding = self._binding
        cells = values.tolist()
        response = binding.cells.get(name)
        if response is not None and response.labels:
            labels = dict(zip(response.level_values, response.labels, strict=True))
            cells = [labels.get(value, value) for value in cells]
        elif self._is_whole(("col", name)):
            cells = [int(value) for value in cells]
        if types.is_string_dtype(dtype) and not types.is_object_dtype(dtype):
            cells = list(map(str, cells))
        return pd.array(cells, dtype=dtype)


def _cells_of(series: pd.Series) -> Any:
    """A column as a NumPy array, or as one of pandas's if it has a type of pandas's."""
    return series.to_numpy() if isinstance(series.dtype, np.dtype) else series.array


def _holding(series: pd.Series, levels: list[Any]) -> pd.Series:
    """Widen a column so that it can hold every level of the fit."""
    if isinstance(series.dtype, pd.CategoricalDtype):
        absent = [level for level in levels if level not in series.cat.categories]
        return series.cat.add_categories(absent) if absent else series
    is_text = [isinstance(level, str) for level in levels]
    can_hold = not any(is_text) if types.is_numeric_dtype(series) else all(is_text)
    return series if can_hold else series.astype(object)
