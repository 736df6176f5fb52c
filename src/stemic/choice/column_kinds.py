"""Read one column's measure from its own cells."""

import dataclasses
import functools
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from stemic.choice.measures import Kind, Measure, unused
from stemic.core.errors import counted
from stemic.formula.parsing import quote
from stemic.model.digits import decimal_places
from stemic.model.frames import Schema, is_missing, plain

STRAY_TEXT = "numbers with stray text"
MANY_LEVELS = "text with too many levels"
IDENTIFIER = "an identifier"

_LEAST_RECORDED = 3  # for a mean and a spread
_MOST_LEVELS = 20  # of text, unless each level has plenty of rows
_MOST_FULL_LEVELS = 60
_ROWS_A_LEVEL = 3
_ROWS_A_FULL_LEVEL = 15
_LEAST_BINARY_ROWS = 10  # in fewer, any measurement may show only two values
_DATE = re.compile(r"\d{4}-\d\d?-\d\d?|\d\d?[/.-]\d\d?[/.-]\d{2,4}")
_OPEN_LEVEL = re.compile(r"\d+ ?\+")
_NUMBERED_LEVEL = re.compile(r"\d+ ?([A-Za-z]|\+|- ?\d+|or more)|[<>]=? ?\d+")  # as 3a, 2-4 or >5
_IDENTIFIER_NAME = re.compile(r"(?i:id|index|row|rownames|unnamed: 0|.*[_ .]id|)|.*[a-z]I[Dd]")

# A scale is a short list of values that is all but complete. The share of values seen only once
# estimates the chance that the next is new (Good 1953).
_CHANCE_OF_NEW_VALUE = 0.02
_SHORT_SCALE = 5  # values, which are a scale even in a small table
_LONGEST_SCALE = 11  # as from 0 to 10
_LONGEST_UNEVEN_SCALE = 20  # with gaps or a heap, which no smooth law would give
_HEAP_ON_SCALE = 0.3  # the share of one value
_LARGEST_SUMMED_COUNT = 15  # a larger count is smooth, and too slow to sum over
_SKEW_OF_COUNT = 0.3

# A column stops at a limit if its last value is common, and about as common as those before it.
_LEAST_AT_LIMIT = 5
_SHARE_AT_LIMIT = 0.03
_ABRUPT = 0.6  # of the neighbours' count
_HEAPED = 2.5  # times the neighbours' count
_NEIGHBOURS = 3
_LEAST_AMOUNTS = 5  # distinct values beside a heap, to give them a shape
_FAMILIAR_ENDS = (1, 100)  # of proportions and percentages
_NEAR_END = 0.05  # of the scale


@dataclass(frozen=True, kw_only=True, eq=False)
class Column:
    """
    Attributes
    ----------
    values
        Its numbers, or the positions of its text `levels`.
    unasked
        The rows behind a closed gate.
    is_smooth
        It is drawn from a density and rounded, although it is a count.
    is_shared
        It has one value a cluster.
    """

    name: str
    values: np.ndarray
    levels: list[Any] | None
    measure: Measure
    unasked: np.ndarray
    is_smooth: bool = False
    is_shared: bool = False

    @property
    def kind(self) -> Kind:
        return self.measure.kind

    @property
    def options(self) -> dict[str, Any]:
        return {k: v for k, v in self.measure.options.items() if v is not None and v is not False}

    @property
    def code(self) -> str:
        return quote(self.name)

    @functools.cached_property
    def missing(self) -> np.ndarray:
        return np.isnan(self.values) & ~self.unasked

    @functools.cached_property
    def recorded(self) -> np.ndarray:
        return ~np.isnan(self.values) & ~self.unasked

    @functools.cached_property
    def distinct(self) -> np.ndarray:
        return np.unique(self.values[self.recorded])

    @property
    def is_continuous(self) -> bool:
        return self.kind in (Kind.NUMBER, Kind.DERIVED) or self.is_smooth

    @property
    def is_nominal(self) -> bool:
        """Whether it predicts through one coefficient a level."""
        return self.levels is not None or self.kind is Kind.CATEGORY

    @property
    def is_ordered(self) -> bool:
        return self.kind is not Kind.CATEGORY and len(self.distinct) > 2

    @property
    def is_readable(self) -> bool:
        """Whether it has a value in every row of a completed set."""
        return "where" not in self.options or "otherwise" in self.options

    def label(self, value: float) -> Any:
        if self.levels is not None:
            return self.levels[int(value)]
        return int(value) if value % 1 == 0 else float(value)

    def measured(self, measure: Measure) -> "Column":
        is_smooth = measure.kind is Kind.COUNT and self.distinct[-1] > _LARGEST_SUMMED_COUNT
        return dataclasses.replace(self, measure=measure, is_smooth=is_smooth)


def why_unusable(name: str, series: pd.Series) -> str:
    """Say why a column can be neither modelled nor a predictor, if it cannot."""
    cells = series[~is_missing(series)]
    if len(cells) < _LEAST_RECORDED:
        return f"recorded in {counted(len(cells), 'row')}"
    is_category = isinstance(series.dtype, pd.CategoricalDtype)
    if not is_category and not types.is_numeric_dtype(series.dtype):
        contents = types.infer_dtype(cells.astype(object))
        if contents.startswith(("date", "time", "period")):
            return "a date or a time"
        if not all(isinstance(cell, str | np.bool_) or types.is_number(cell) for cell in cells):
            return "neither numbers nor text"
    if types.is_complex_dtype(series.dtype):
        return "neither numbers nor text"
    if cells.nunique() < 2:
        return "constant"
    if is_category:
        return _why_unusable_text(cells)
    numbers = pd.to_numeric(cells.astype(object), errors="coerce").astype(float)
    if numbers.isna().mean() > 0.5:
        return _why_unusable_text(cells)
    if numbers.isna().any():
        text = cells[numbers.isna()]
        if cells.nunique() <= _LONGEST_SCALE and _are_levels(text, numbers.nunique()):
            return ""
        return f"{STRAY_TEXT}, such as {plain(text.iloc[0])!r}"
    return IDENTIFIER if _is_identifier(name, numbers.to_numpy()) else ""


def _are_levels(text: pd.Series, numbers: int) -> bool:
    """Whether the text among a few distinct numbers names further levels, and is no slip."""
    ties = text.astype(str).value_counts()
    if len(ties) == 1 and _OPEN_LEVEL.fullmatch(ties.index[0]):
        return True
    are_codes = all(map(_NUMBERED_LEVEL.fullmatch, ties.index))
    return len(ties) > numbers or (are_codes and ties.min() >= _ROWS_A_LEVEL)


def _why_unusable_text(cells: pd.Series) -> str:
    levels = cells.nunique()
    few = levels <= max(min(_MOST_LEVELS, len(cells) / _ROWS_A_LEVEL), 2)
    if few or levels <= min(_MOST_FULL_LEVELS, len(cells) / _ROWS_A_FULL_LEVEL):
        return ""
    if all(_DATE.match(str(cell)) for cell in cells.iloc[:_MOST_LEVELS]):
        return "a date or a time"
    return IDENTIFIER if levels == len(cells) else f"{MANY_LEVELS} ({levels:,})"


def _is_identifier(name: str, numbers: np.ndarray) -> bool:
    distinct = len(np.unique(numbers))
    if (numbers != np.round(numbers)).any() or distinct <= _LONGEST_SCALE:
        return False
    counts_the_rows = distinct == len(numbers) == np.ptp(numbers) + 1
    return counts_the_rows or _IDENTIFIER_NAME.fullmatch(name) is not None


def read_column(name: str, series: pd.Series, counts: np.ndarray, as_text: bool) -> Column:
    """Read a column that is usable. Each row stands for `counts` subjects."""
    schema = Schema()
    values = schema.read(series.to_frame(name), [name], [name] if as_text else [])[name]
    column = Column(
        name=name,
        values=values,
        levels=schema.levels[name],
        measure=unused(""),
        unasked=np.zeros(len(values), dtype=bool),
    )
    if column.levels is None:
        return column.measured(measure_of_numbers(column, counts))
    is_ordered = getattr(series.dtype, "ordered", False) and len(column.levels) > 2
    kind = Kind.ORDERED if is_ordered else Kind.CATEGORY
    return column.measured(Measure(kind=kind, reason=counted(len(column.levels), "level")))


def measure_of_numbers(column: Column, counts: np.ndarray) -> Measure:
    values = column.distinct
    if not len(values):
        return Measure(kind=Kind.NUMBER)
    ties = np.bincount(
        np.searchsorted(values, column.values[column.recorded]), counts[column.recorded]
    )
    if len(values) == 2 and (values.tolist() == [0, 1] or ties.sum() >= _LEAST_BINARY_ROWS):
        return Measure(kind=Kind.CATEGORY, reason="2 levels")
    span = f"{values[0]:g} to {values[-1]:g}"
    is_count = _is_count(values, ties)
    if is_count and values[-1] <= _LARGEST_SUMMED_COUNT:
        return Measure(kind=Kind.COUNT, reason=span)
    if _is_scale(values, ties):
        return Measure(kind=Kind.ORDERED, reason=f"{len(values)} values, {span}")
    measure = Measure(kind=Kind.COUNT if is_count else Kind.NUMBER, reason=span)
    if not is_count and (digits := digits_of(values)) is not None:
        measure = measure.with_options("", digits=digits)
    return _with_limits(measure, values, ties) if len(values) > _LEAST_AMOUNTS + 1 else measure


def digits_of(values: np.ndarray) -> int | None:
    """The decimal places of distinct values. They are negative for round tens or hundreds."""
    places = decimal_places(values)
    while places is not None and places <= 0 and len(values) > _LEAST_AMOUNTS:
        if (values % 10.0 ** (1 - places)).any():
            break
        places -= 1
    return places


def _is_count(values: np.ndarray, ties: np.ndarray) -> bool:
    """Whole numbers that start at 0, and die away in a tail on the right."""
    if (values % 1).any() or values[:2].tolist() != [0, 1] or values[-1] == _LONGEST_SCALE - 1:
        return False
    centred = values - np.average(values, weights=ties)
    variance, third = (np.average(centred**power, weights=ties) for power in (2, 3))
    has_tail = ties[-1] <= max(2, _CHANCE_OF_NEW_VALUE / 2 * ties.sum())
    return bool(has_tail and third > _SKEW_OF_COUNT * variance**1.5 and len(values) > _SHORT_SCALE)


def _is_scale(values: np.ndarray, ties: np.ndarray) -> bool:
    if not 2 < len(values) <= min(_LONGEST_UNEVEN_SCALE, ties.sum() / _ROWS_A_LEVEL):
        return False
    if len(values) <= _SHORT_SCALE:
        return True
    if (ties == 1).sum() > max(_CHANCE_OF_NEW_VALUE * ties.sum(), 1):
        return False
    steps = np.diff(values)
    are_common = ties >= _ROWS_A_LEVEL
    has_gap = ((steps > 1.5 * steps.min()) & are_common[1:] & are_common[:-1]).any()
    has_heap = ties[1:-1].max() > _HEAP_ON_SCALE * ties.sum()
    is_written_down = decimal_places(values) is not None
    return bool(len(values) <= _LONGEST_SCALE or (is_written_down and (has_gap or has_heap)))


def _with_limits(measure: Measure, values: np.ndarray, ties: np.ndarray) -> Measure:
    """Add a spike at zero, heaps on a limit, and ends at which the values plainly stop."""
    total = ties.sum()

    def excess(at: int) -> float:
        """How many times as common as its neighbours a value is, if it is common at all."""
        if ties[at] < max(_LEAST_AT_LIMIT, _SHARE_AT_LIMIT * total):
            return 0.0
        near = np.r_[ties[max(at - _NEIGHBOURS, 0) : at], ties[at + 1 : at + 1 + _NEIGHBOURS]]
        return ties[at] / max(near.max(), 1)

    for at in np.flatnonzero(values == 0).tolist():
        if excess(at) > _HEAPED:
            measure = measure.with_options(f"{ties[at] / total:.0%} are 0", zero=True)
    limits: dict[str, list[float | None]] = {"clipped": [None, None], "bounds": [None, None]}
    reasons = []
    for end, at in enumerate((0, len(values) - 1)):
        value = plain(values[at])
        value = int(value) if value % 1 == 0 else value
        is_zero = value == 0 and (end == 0 or "zero" in measure.options)
        if excess(at) > _ABRUPT and not is_zero:  # no model crosses 0 unless the values do
            limits["clipped" if excess(at) > _HEAPED else "bounds"][end] = value
            reasons.append(f"{ties[at] / total:.0%} are {value:g}")
    has_top = limits["clipped"][1] is not None or limits["bounds"][1] is not None
    for top in _FAMILIAR_ENDS:
        near = ties[values > (1 - _NEAR_END) * top].sum()
        crowds = near >= max(_LEAST_AT_LIMIT, _SHARE_AT_LIMIT * total)
        if crowds and not has_top and values[0] >= 0 and values[-1] <= top:
            limits["bounds"][1] = top
            reasons.append(f"they crowd up to {top}")
    given = {option: tuple(pair) for option, pair in limits.items() if pair != [None, None]}
    return measure.with_options(", ".join(reasons), **given)
