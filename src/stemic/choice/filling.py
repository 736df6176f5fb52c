"""Fill each gap with one value: its conditional mean, or its most probable level."""

from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from stemic.choice.default_model import DefaultModel
from stemic.choice.totals import deduce, reconcile, to_levels
from stemic.core.errors import quoted
from stemic.core.notes import Note, doubt
from stemic.estimation.fitted import Fitted
from stemic.imputation.completion import Completer
from stemic.imputation.expected_gaps import ExpectedGaps
from stemic.imputation.new_rows import bind_new, expectations, levels_of
from stemic.model.frames import Values, is_missing, read_numbers


def fill_from_fit(
    fit: Fitted, frame: pd.DataFrame, unmeasured: Collection[str], root: int
) -> pd.DataFrame:
    """Fill the columns that have a node. The frame's columns are labelled by text."""
    binding = bind_new(fit, frame, unmeasured)
    expected_gaps = ExpectedGaps(fit, binding, root)

    def expected_in(gaps: np.ndarray, name: str) -> np.ndarray:
        if fit.model.cluster is None:
            return expected_gaps.of(name, gaps)
        return expectations(fit, frame, name, unmeasured, root)[:, gaps]  # given all of a cluster

    modes: Values = {}
    means: Values = {}
    for name, response in binding.imputed.items():
        if name in unmeasured:
            continue
        gaps = binding.missing[name]
        values = binding.values[name].copy()
        expected = expected_in(gaps, name)
        if response.labels:
            values[gaps] = np.array([number for _, number in levels_of(fit, name)])[
                expected.argmax(axis=0)
            ]
            modes[name] = values
        else:
            values[gaps] = expected[0]
            means[name] = values
    for name in binding.layout.derived.keys() & set(frame.columns) - set(unmeasured):
        means[name] = binding.values[name].copy()
        if (gaps := np.isnan(means[name])).any():
            (means[name][gaps],) = expected_in(gaps, name)
    filled = Completer(binding).frame(np.arange(len(frame)), modes)[frame.columns]
    for name, values in means.items():  # as floats, since the mean of a count is not whole
        filled[name] = values
    return filled


def fill_from_default(
    model: DefaultModel, frame: pd.DataFrame, root: int, notes: list[Note]
) -> pd.DataFrame:
    """Fill every column. No observed value is changed."""
    evidence = _without_new_levels(model, frame, notes)
    numbers = {name: read_numbers(evidence[name], name) for name in model.numeric}
    known = deduce(model.totals, numbers, model.levels)
    for name, column in known.items():
        evidence[name] = column
    filled = evidence if model.fit is None else fill_from_fit(model.fit, evidence, (), root)

    computed = {total.column for total in model.totals}
    values = {name: filled[name].to_numpy(float, copy=True) for name in model.numeric}
    for name in (values.keys() & model.levels.keys()) - computed:
        values[name] = to_levels(values[name], model.levels[name])
    reconcile(model.totals, known, values, model.levels)

    result = frame.copy()
    incomplete = [name for name in frame if is_missing(frame[name]).any()]
    for name in incomplete:
        if name in values:
            fills = model.plain_fills.get(name, values[name])
            result[name] = _with_numbers(frame[name], name, fills, name in model.levels)
        elif name in model.plain_fills:
            result[name] = _with_cells(frame[name], [model.plain_fills[name]] * len(frame))
        else:
            result[name] = _with_cells(frame[name], filled[name].tolist())
    if plain := [name for name in incomplete if name in model.plain_fills]:
        finding = (
            f"The gaps in {quoted(plain)} were filled with one value each, whatever the other "
            "columns hold."
        )
        advice = (
            "A column is not modelled if it is constant, is observed fewer than three times, or "
            "holds dates or free text. Recode it, or leave it out."
        )
        notes.append(doubt("plain fill", finding, advice))
    return result


def _without_new_levels(
    model: DefaultModel, frame: pd.DataFrame, notes: list[Note]
) -> pd.DataFrame:
    """Set aside the levels and signs that the fit never met, and so can draw nothing from."""
    evidence = frame.copy()
    names = []
    for name, levels in model.levels.items():
        column = frame[name]
        if name in model.numeric:
            column = pd.Series(read_numbers(column, name), frame.index)
        is_new = ~column.isin(levels).to_numpy(bool) & ~is_missing(column)
        if is_new.any():
            evidence[name] = column.mask(is_new)
            names.append(name)
    for name, lowest in _lowest_values(model).items():
        is_new = read_numbers(frame[name], name) <= lowest
        if is_new.any():
            evidence[name] = frame[name].mask(is_new)
            names.append(name)
    if names:
        finding = f"Some levels of {quoted(names)} were not in the data that were fitted."
        notes.append(doubt("new level", finding, "They were kept, but inform no imputation."))
    return evidence


def _lowest_values(model: DefaultModel) -> dict[str, float]:
    """The value that each continuous column's family stays above."""
    blocks = model.fit.parameters.blocks if model.fit else []
    return {b.node.column: b.response.transformation.lower for b in blocks if b.response.continuous}


def _with_numbers(column: pd.Series, name: str, fills: Any, is_binary: bool) -> pd.Series:
    """Fill a column of numbers, in its own type where that can hold them."""
    values = np.where(is_missing(column), fills, read_numbers(column, name))
    filled = pd.Series(values, column.index)
    if types.infer_dtype(column) == "boolean" and np.isin(values, (0, 1)).all():
        return filled.astype(bool).astype(column.dtype)
    stays_whole = is_binary and types.is_integer_dtype(column.dtype) and not (values % 1).any()
    if stays_whole or types.is_float_dtype(column.dtype):
        return filled.astype(column.dtype)
    return filled


def _with_cells(column: pd.Series, fills: list[Any]) -> pd.Series:
    """Fill a column of levels, dates or other objects."""
    gaps = np.flatnonzero(is_missing(column))
    cells = column.to_numpy(dtype=object, copy=True)
    for row in gaps:
        cells[row] = fills[row]
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        levels = dict.fromkeys([*dtype.categories, *cells[gaps]])
        dtype = pd.CategoricalDtype(list(levels), dtype.ordered)
    elif len(gaps) == len(column):  # then its type says nothing
        dtype = None
    return pd.Series(list(cells), column.index, dtype=dtype)
