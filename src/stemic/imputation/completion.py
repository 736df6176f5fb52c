"""Put imputed numbers back into a user's frame, in each column's own type."""

from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from stemic.core.errors import quoted
from stemic.model.bound import Binding
from stemic.model.frames import Values, labels_of


class Completer:
    """Builds completed frames of one binding."""

    def __init__(self, binding: Binding) -> None:
        self._binding, self._labels = binding, labels_of(binding.frame)
        self._frame, self.notes = binding.frame.reset_index(drop=True), []
        floats = []
        for name, response in binding.cells.items():
            series = self._frame[self._labels[name]]
            if (levels := binding.schema.levels[name]) is not None:
                self._frame[self._labels[name]] = _holding(series, levels)
            elif response.continuous and (
                types.is_integer_dtype(series) or types.is_bool_dtype(series)
            ):
                floats.append(name)
                self._frame[self._labels[name]] = binding.values[name]
            elif (
                types.is_integer_dtype(series) and not response.labels and series.dtype.itemsize < 4
            ):
                self._frame[self._labels[name]] = series.astype("Int64")  # a count could overflow
                self.notes.append(
                    f"Column {name!r} was widened to Int64, to hold any imputed count."
                )
        if floats:
            self.notes.append(
                f"The integer values of {quoted(floats)} became floats, under a continuous family."
            )
        if binding.units.column is not None:
            self._frame[self._labels[str(binding.units.column)]] = 1
            self.notes.append(
                f"Completed sets have one row for each subject, with {binding.units.column!r} "
                "equal to 1, because subjects who share a row are imputed separately."
            )
        self._places = {name: place for place, name in enumerate(self._labels)}
        self._is_float = dict(zip(self._labels, self._frame.dtypes == np.float64, strict=True))
        self._layouts: dict[tuple[str, ...], tuple[pd.DataFrame, np.ndarray]] = {}

    def frame(self, rows: np.ndarray, drawn: Values, keep_index: bool = True) -> pd.DataFrame:
        """Return the given rows, with missing cells taken from `drawn`."""
        floats = tuple(name for name in drawn if self._is_float[name])
        if floats not in self._layouts:
            moved = [self._places[name] for name in floats]
            others = np.delete(np.arange(self._frame.shape[1]), moved)
            self._layouts[floats] = (
                self._frame.iloc[:, others].copy(),
                np.argsort([*others, *moved]),
            )
        rest, order = self._layouts[floats]
        frame = rest.take(rows).reset_index(drop=True)
        if floats:  # as one block, because pandas sets columns slowly
            block = pd.DataFrame(np.array([drawn[name] for name in floats]).T, copy=False)
            frame = pd.concat([frame, block], axis=1, ignore_index=True).take(order, axis=1)
            frame.columns, frame.attrs = self._frame.columns, self._frame.attrs
        for name in drawn.keys() - floats:
            label, mask = self._labels[name], self._binding.missing[name][rows]
            cells = frame[label].array.copy()
            cells[mask] = self._cells(name, drawn[name][mask], frame[label].dtype)
            frame[label] = pd.Series(cells, dtype=frame[label].dtype)
        if keep_index:
            frame.index = self._binding.frame.index.take(rows)
        return frame

    def _cells(self, name: str, values: np.ndarray, dtype: Any) -> Any:
        response, cells = self._binding.cells.get(name), values.tolist()
        if response is not None and response.labels:
            by_value = dict(zip(response.level_values, response.labels, strict=True))
            cells = [by_value[value] for value in cells]
        elif response is None or not response.continuous:
            cells = [int(value) for value in cells]
        if (
            self._binding.schema.levels[name] is None
            and types.is_string_dtype(dtype)
            and not types.is_object_dtype(dtype)
        ):
            cells = list(map(str, cells))
        return pd.array(cells, dtype=dtype)


def _holding(series: pd.Series, levels: list[Any]) -> pd.Series:
    """Widen a column of new rows so that it can hold every level of the fit."""
    if isinstance(series.dtype, pd.CategoricalDtype):
        absent = [level for level in levels if level not in series.cat.categories]
        return series.cat.add_categories(absent) if absent else series
    if types.is_numeric_dtype(series) and any(isinstance(level, str) for level in levels):
        return series.astype(object)
    return series
