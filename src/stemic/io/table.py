"""The cells below a header as a frame: names, types, and rows that are not data."""

import re
from collections import Counter
from collections.abc import Iterable

import numpy as np
import pandas as pd
from pandas.api import types

from stemic.core.errors import StemicError, counted, quoted
from stemic.core.notes import Note, doubt, remark
from stemic.io.cells import clean, convert
from stemic.io.codes import MISSING_WORDS, Codes
from stemic.io.layout import SAMPLE_ROWS
from stemic.io.numerals import is_number

_TOTAL = re.compile(r"(grand )?(totals?|sum)\W*", re.IGNORECASE)


def check_names(names: Iterable[str]) -> None:
    """Refuse column names that repeat."""
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise StemicError(
            f"More than one column is named {quoted(repeated)}. Give each column its own name."
        )


def tidy(
    header: list[str], body: pd.DataFrame, mark: str, guessed: bool, codes: Codes, notes: list[Note]
) -> pd.DataFrame:
    """Name and type the columns of `body`, which are labelled by position."""
    header = [clean(name) for name in header]
    check_names(filter(None, header))
    if all(is_number(name) for name in header if name):
        notes.append(
            doubt(
                "numbers as names",
                "The first row holds only numbers, and was taken as the column names.",
                "If it is data, add a row of names above it.",
            )
        )
    names = [name or _free_name(f"column_{at + 1}", header) for at, name in enumerate(header)]
    body = _without_units(body, names, codes, notes)
    columns = {}
    for at, name in enumerate(names):
        column = body[at]
        if not types.is_numeric_dtype(column.dtype):
            column = convert(name, column, mark, guessed, codes, notes)
        if header[at] or _keep_unnamed(at, name, column, notes):
            columns[name] = codes.blank(name, column)
    frame = _without_total(pd.DataFrame(columns, copy=False), notes)
    if not header[0] and names[0] in frame:
        _mark_row_labels(frame, names[0], notes)
    return frame


def _mark_row_labels(frame: pd.DataFrame, name: str, notes: list[Note]) -> None:
    """R and pandas write the old row numbers of a subset, which must not become a predictor."""
    column = frame[name]
    if column.dtype != "int64" or not column.is_unique:
        return
    frame[name] = column.astype("category")
    notes.append(
        remark("row labels", f"The numbers in {name!r} all differ, and were taken as row labels.")
    )


def _free_name(name: str, taken: list[str]) -> str:
    while name in taken:
        name += "_"
    return name


def _keep_unnamed(at: int, name: str, column: pd.Series, notes: list[Note]) -> bool:
    if column.isna().all():
        note = remark("empty columns", "Dropped the columns that have neither a name nor a value.")
        if note not in notes:
            notes.append(note)
        return False
    counting = column.dtype == "int64" and (np.diff(column) == 1).all()
    if at == 0 and counting and column.iloc[0] in (0, 1):
        notes.append(
            remark(
                "row numbers",
                "Dropped the first column, which has no name and only numbers the rows.",
            )
        )
        return False
    notes.append(remark("unnamed column", f"Column {at + 1} has no name, and was named {name!r}."))
    return True


def _without_units(
    body: pd.DataFrame, names: list[str], codes: Codes, notes: list[Note]
) -> pd.DataFrame:
    """Drop a first row that has words, and never a number, above two or more numeric columns."""
    units = []
    for at, name in enumerate(names):
        top = body[at].iloc[:SAMPLE_ROWS]
        first, *rest = ["" if pd.isna(cell) else str(cell).strip() for cell in top]
        if first in MISSING_WORDS or first in codes.of(name):
            continue
        if re.match(r"\W*\d", first) or is_number(first):
            return body
        rest = [cell for cell in rest if cell not in MISSING_WORDS and cell not in codes.of(name)]
        if rest and all(map(is_number, rest)):
            units.append(first)
        elif first in rest:  # a level that recurs belongs to a subject
            return body
    if len(units) < 2:
        return body
    notes.append(
        doubt(
            "row of units",
            f"Dropped the row below the column names, which has {quoted(units, 4)} "
            "above numbers and seems to give units.",
            "If these are missing-value codes, pass them in missing=.",
        )
    )
    return body.iloc[1:].reset_index(drop=True)


def _without_total(frame: pd.DataFrame, notes: list[Note]) -> pd.DataFrame:
    if len(frame) < 3:
        return frame
    labels = [cell for cell in frame.iloc[-1] if isinstance(cell, str) and _TOTAL.fullmatch(cell)]
    if not labels:
        return frame
    numeric = frame.select_dtypes("number").astype(float)
    sums = numeric.iloc[:-1].sum()
    last = numeric.iloc[-1]
    if not (np.isclose(sums, last) & (sums != 0)).any():
        return frame
    notes.append(
        doubt(
            "row of totals",
            f"Dropped the last row, {labels[0]!r}, which adds up the "
            f"{counted(len(frame) - 1, 'row')} above it.",
            "If it is data, give it another label.",
        )
    )
    return frame.iloc[:-1].copy()


def note_empty_rows(frame: pd.DataFrame, notes: list[Note]) -> None:
    """Note the rows with nothing observed, in case they were meant as spacing."""
    empty = np.ones(len(frame), dtype=bool)
    for _, column in frame.items():
        empty &= column.isna().to_numpy()
        if not empty.any():
            return
    notes.append(
        remark(
            "empty rows",
            f"Kept {counted(empty.sum(), 'row')} with nothing observed, first at "
            f"index {frame.index[empty.argmax()]}.",
            "If they are only spacing, use frame.dropna(how='all').",
        )
    )
