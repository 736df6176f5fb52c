"""The cells that mean "missing": the usual words, and the user's own codes."""

import numbers
from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd
from pandas.api import types

from stemic.core.errors import StemicError, counted, listing, nearest
from stemic.core.linear_algebra import EXACT_IN_FLOAT
from stemic.core.notes import Note, remark
from stemic.io.numerals import to_number

MISSING_WORDS = frozenset({"", "NA", "N/A", "n/a", "NaN", "nan", ".", "#N/A"})


class Codes:
    """The `missing` argument, with a count of the cells that it has matched."""

    def __init__(self, missing: Any) -> None:
        by_column = isinstance(missing, Mapping)
        self._shared = set() if by_column else _as_set(missing)
        self._own = {str(k): _as_set(v) for k, v in missing.items()} if by_column else {}
        self._counts: dict[str, int] = {}

    def of(self, name: str) -> set[Any]:
        """Return a column's codes, each both as text and, where it is one, as a number."""
        return self._own.get(name, self._shared)

    def count(self, name: str, cells: int) -> None:
        if cells:
            self._counts[name] = self._counts.get(name, 0) + int(cells)

    def blank(self, name: str, column: pd.Series) -> pd.Series:
        """Make the coded cells of a column missing."""
        codes = self.of(name)
        if not codes or types.is_bool_dtype(column.dtype):
            return column
        if isinstance(column.dtype, pd.CategoricalDtype):
            levels = [level for level in column.cat.categories if level in codes]
            self.count(name, column.isin(levels).sum())
            return column.cat.remove_categories(levels)
        if types.is_numeric_dtype(column.dtype):
            values = [code for code in codes if not isinstance(code, str)]
            if column.dtype == "float32":  # 99.9 is another number in single precision
                values = pd.Series(values, dtype="float32").tolist()
            coded = column.isin(values)
        else:
            coded = column.astype(object).map(lambda cell: _is_code(cell, codes)).astype(bool)
        if not coded.any():
            return column
        self.count(name, coded.sum())
        if column.dtype == "int64" and column.abs().max() > EXACT_IN_FLOAT:
            column = column.astype("Int64")
        return column.mask(coded)

    def report(self, names: list[str], notes: list[Note]) -> None:
        """Refuse codes for a column that is not there, and note what the codes matched."""
        for name in self._own:
            if name not in names:
                raise StemicError(
                    f"missing= names {name!r}, which is not a column. {nearest(name, names)}"
                )
        if self._counts:
            counts = (f"{counted(n, 'cell')} of {name!r}" for name, n in self._counts.items())
            notes.append(
                remark("missing codes", f"The codes in missing= matched {listing(counts, 20)}.")
            )
        elif self._shared or self._own:
            notes.append(remark("missing codes", "The codes in missing= matched no cell."))


def _is_code(cell: Any, codes: set[Any]) -> bool:
    return isinstance(cell, str | numbers.Number) and cell in codes


def _as_set(given: Any) -> set[Any]:
    if given is None:
        return set()
    several = isinstance(given, Iterable) and not isinstance(given, str | bytes)
    codes: set[Any] = set()
    for code in given if several else [given]:
        if isinstance(code, bool) or not isinstance(code, str | numbers.Real):
            raise StemicError(
                f"missing= holds {code!r}, which is neither a number nor text. Use one code, "
                "a list such as [-99, 'refused'], or a dict such as {'age': 999}."
            )
        text = str(code).strip()
        number = to_number(text, ".")
        number = to_number(text, ",") if number is None else number
        codes |= {text} if number is None else {text, number, str(number).removesuffix(".0")}
    return codes
