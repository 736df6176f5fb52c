"""One column of untidy cells as numbers, truth values, dates or text."""

import datetime
import re
import unicodedata
from typing import Any

import numpy as np
import pandas as pd

from stemic.core.errors import counted, quoted
from stemic.core.linear_algebra import EXACT_IN_FLOAT
from stemic.core.notes import Note, doubt, doubt_if
from stemic.io.codes import MISSING_WORDS, Codes
from stemic.io.numerals import OTHER_MARK, is_grouped, to_number

_TRUTHS = {"TRUE": True, "True": True, "true": True, "FALSE": False, "False": False, "false": False}
# These could be levels of a category, so they are missing only among numbers.
_NO_NUMBER = re.compile(r"na|n\.a\.|n/a|-?nan|<na>|null|#[a-z/0]+[!?]", re.IGNORECASE)
_DECORATED = re.compile(r"[<>≤≥=~($€£ -]*[\d.,]+[)%$€£* -]*")
_SAMPLE = 1000


def clean(text: str) -> str:
    """Trim text, and spell each accented letter in one way."""
    text = text.strip()
    return text if text.isascii() else unicodedata.normalize("NFC", text).strip("\u200b\ufeff")


def convert(
    name: str, column: pd.Series, mark: str, guessed: bool, codes: Codes, notes: list[Note]
) -> pd.Series:
    """Give a column the type that its cells share. `guessed` says that the mark was not given."""
    # Each distinct cell is looked at once, which keeps long files fast.
    places, distinct = pd.factorize(column)
    counts = np.bincount(places + 1, minlength=len(distinct) + 1)[1:]
    written = distinct.tolist()
    cells = [clean(cell) if isinstance(cell, str) else cell for cell in written]
    own = codes.of(name)
    if own:
        codes.count(name, counts[[cell in own for cell in cells]].sum())
    absent = own | MISSING_WORDS
    cells = [None if cell in absent else cell for cell in cells]
    values = _typed(name, cells, counts, mark, guessed, notes)
    if isinstance(column.dtype, pd.StringDtype) and values == written:
        return column
    return pd.Series(_spread(values, places), index=column.index)


def _typed(
    name: str, cells: list[Any], counts: np.ndarray, mark: str, guessed: bool, notes: list[Note]
) -> list[Any]:
    if all(cell is None or isinstance(cell, bool) or cell in _TRUTHS for cell in cells):
        return [_TRUTHS.get(cell, cell) for cell in cells]
    if all(cell is None or isinstance(cell, datetime.datetime) for cell in cells):
        return cells
    for tried in [mark, OTHER_MARK[mark]] if guessed else [mark]:
        values = _numbers(cells, tried)
        if values is not None:
            _note_numbers(name, cells, values, tried, tried != mark, notes)
            return values
    _doubt_text(name, cells, counts, mark, notes)
    return [cell if cell is None else str(cell) for cell in cells]


def _number(cell: Any, mark: str) -> Any:
    if isinstance(cell, str):
        return to_number(cell, mark)
    return cell if isinstance(cell, int | float) else None


def _numbers(cells: list[Any], mark: str) -> list[Any] | None:
    values = []
    for cell in cells:
        value = _number(cell, mark)
        if value is None and cell is not None and not _NO_NUMBER.fullmatch(str(cell)):
            return None
        values.append(int(value) if isinstance(value, bool) else value)
    return values if any(value is not None for value in values) else None


def _note_numbers(
    name: str, cells: list[Any], values: list[Any], mark: str, unusual: bool, notes: list[Note]
) -> None:
    pairs = [pair for pair in zip(cells, values, strict=True) if isinstance(pair[0], str)]
    if words := [cell for cell, value in pairs if value is None]:
        finding = f"In column {name!r}, {quoted(words)} among numbers was read as missing."
        has_errors = any(word.startswith("#") for word in words)  # such as #DIV/0!
        notes.append(doubt_if(has_errors, "words as missing", finding))
    for cell, value in pairs:
        if value is not None and unusual and mark in cell:
            notes.append(
                doubt(
                    "other decimal mark",
                    f"Column {name!r} has another decimal mark than the rest: {cell!r} was "
                    f"read as {value}.",
                    f"Pass decimal={OTHER_MARK[mark]!r} to keep it as text.",
                )
            )
            return
        if value is not None and is_grouped(cell, mark):
            finding = f"Column {name!r} has thousands separators: {cell!r} was read as {value}."
            notes.append(doubt_if(unusual, "thousands separators", finding))
            return


def _doubt_text(
    name: str, cells: list[Any], counts: np.ndarray, mark: str, notes: list[Note]
) -> None:
    """Warn of text that was probably meant as numbers, and of one level spelt in two ways."""
    if any(_number(cell, mark) is not None for cell in cells[:_SAMPLE]):
        present = np.array([cell is not None for cell in cells])
        stray = present & [_number(cell, mark) is None for cell in cells]
        words = [str(cells[at]) for at in np.flatnonzero(stray)]
        few = counts[stray].sum() <= counts[present].sum() / 2
        if few or all(_DECORATED.fullmatch(word) for word in words):
            notes.append(
                doubt(
                    "text among numbers",
                    f"Column {name!r} stays text, because it has "
                    f"{counted(counts[stray].sum(), 'cell')} such as {words[0]!r} among "
                    "numbers.",
                    "Correct them, or pass them in missing= if they mean that nothing is known.",
                )
            )
            return
    if len(cells) <= _SAMPLE:
        spellings: dict[str, str] = {}
        for cell in (cell for cell in cells if isinstance(cell, str)):
            key = unicodedata.normalize("NFKC", cell).casefold().rstrip(".")
            if spellings.setdefault(key, cell) != cell:
                notes.append(
                    doubt(
                        "two spellings",
                        f"Column {name!r} has both {spellings[key]!r} and {cell!r}, which stay "
                        "different levels.",
                        "Spell them alike if they are one.",
                    )
                )
                return


def _spread(values: list[Any], places: np.ndarray) -> Any:
    """Put the distinct values back in their rows. The place -1 is a missing cell."""
    kinds = set(map(type, values))
    gaps = type(None) in kinds or bool((places < 0).any())
    kinds.discard(type(None))
    dtype: Any = None
    if kinds == {bool}:
        dtype = "boolean" if gaps else "bool"
    elif kinds == {int}:
        largest = max(abs(value) for value in values if value is not None)
        if largest >= 2**63:  # an identifier, which no numeric type holds exactly
            values = [value if value is None else str(value) for value in values]
        elif not gaps:
            dtype = "int64"
        else:
            dtype = "Int64" if largest > EXACT_IN_FLOAT else "float64"  # a float would round it
    elif kinds <= {int, float}:
        dtype = "float64"
    if dtype is None:
        values = [np.nan if value is None else value for value in values]
    return pd.Series(values, dtype=dtype).array.take(places, allow_fill=gaps)
