"""CSV and other delimited text."""

import csv
import io
import re
from collections import Counter
from itertools import islice
from typing import Any

import pandas as pd
from pandas.api import types

from stemic.core.errors import StemicError, counted
from stemic.core.linear_algebra import EXACT_IN_FLOAT
from stemic.core.notes import Note, doubt, remark
from stemic.io.codes import MISSING_WORDS, Codes
from stemic.io.dialect import NO_DELIMITER, find_delimiter, records
from stemic.io.layout import SAMPLE_ROWS, extent, find_header, is_padding
from stemic.io.numerals import choose_mark, evident_mark
from stemic.io.table import tidy

_END = "\x03"
_SMALL = 200_000  # characters: below this, checking every row costs nothing
# Before version 3.1, pandas rounds the last digit unless told otherwise.
_VERSION = tuple(int(part) for part in pd.__version__.split(".")[:2])
_EXACT = {"float_precision": "round_trip"} if _VERSION < (3, 1) else {}
_QUOTE_REMEDY = 'Close the quote, or double it ("") if it belongs to the text.'


def read_delimited(
    text: str,
    suffix: str,
    delimiter: str | None,
    decimal: str | None,
    codes: Codes,
    notes: list[Note],
) -> pd.DataFrame:
    """Read decoded text as a table."""
    if fenced := re.fullmatch(r"```\w*(\n.*\n)```\s*", text, re.DOTALL):
        text = fenced[1]  # pasted from Markdown
    if declared := re.match(r'"?sep=(.)"?[,;\t ]*\n', text, re.IGNORECASE):
        delimiter = delimiter or declared[1]
        text = text[declared.end() - 1 :]  # its line end stays, so that line numbers hold
    delimiter = delimiter or find_delimiter(text, suffix)
    if delimiter == " ":
        notes.append(
            remark("delimiter", "Cells were split at spaces.", "If that is wrong, pass delimiter=.")
        )
    try:
        header, sample, skipped, body = _split_header(text, delimiter, notes)
        body = _without_padding(body, delimiter, len(header), notes)
        if not body:
            raise StemicError("It has column names but no rows. Check the export that made it.")
        mark = decimal or evident_mark(sample)
        cells = _parse_even(body, delimiter, mark or ".", len(header))
        if cells is None:
            header, body = _even_out(header, body, delimiter, skipped, notes)
            delimiter = "\t" if delimiter == " " else delimiter
            cells = _parse(body, delimiter, mark or ".", len(header))
        if mark is None:
            mark = choose_mark(sample + _words(cells), delimiter, notes)
            cells = cells if mark == "." else _parse(body, delimiter, mark, len(header))
    except (csv.Error, pd.errors.ParserError) as error:
        raise StemicError(f"A quote is opened and never closed. {_QUOTE_REMEDY}") from error
    if mark == "," and decimal is None:
        notes.append(
            remark(
                "decimal mark",
                "Commas in numbers were read as decimal marks.",
                "If not, pass decimal='.'.",
            )
        )
    return tidy(header, cells, mark, decimal is None, codes, notes)


def _split_header(
    text: str, delimiter: str, notes: list[Note]
) -> tuple[list[str], list[str], int, str]:
    """Return the names, some cells of data, the count of lines before the data, and the data."""
    reader = records(text, delimiter)
    rows = []
    ends = []  # the line on which each row ends
    for row in islice(reader, SAMPLE_ROWS):
        rows.append([cell.strip() for cell in row])
        ends.append(reader.line_num)
    at = find_header(rows, notes)
    pieces = text.split("\n", ends[at])
    if ends[at] > (ends[at - 1] if at else 0) + 1 and not any(pieces[ends[at] :]):
        raise csv.Error
    sample = [cell for row in rows[at + 1 :] for cell in row]
    return rows[at], sample, ends[at], "".join(pieces[ends[at] :])


def _without_padding(body: str, delimiter: str, width: int, notes: list[Note]) -> str:
    end = body.find("\n", len(body.rstrip(f"\n\t {delimiter}")))
    if end < 0 or end == len(body) - 1:
        return body if body.strip() else ""
    kept = body[: end + 1]
    tail = body[end + 1 :].splitlines()
    if not kept.strip(f"\n\t {delimiter}"):
        return ""
    sign = re.escape(delimiter)
    if width == 1:
        last = len(tail)
        gaps = True
        blank_row = r"(?m)^[ \t]*\n"
    else:
        last = sum(delimiter in line for line in tail if delimiter != " ")
        gaps = bool(last and re.search(rf"(?m)^ *{sign}|{sign} *(?:{sign}|$)", kept))
        blank_row = rf"(?m)^ *{sign}[ {sign}]*$"
    if last and not is_padding(last, gaps, bool(re.search(blank_row, kept)), notes):
        return body
    return kept


def _parse(body: str, delimiter: str, mark: str, width: int) -> pd.DataFrame:
    data = body.encode()
    options: dict[str, Any] = {
        "sep": delimiter,
        "header": None,
        "decimal": "." if mark == delimiter else mark,
        "keep_default_na": False,
        "na_values": list(MISSING_WORDS),
        "skipinitialspace": True,
        "skip_blank_lines": width > 1,
        "names": [0] if width == 1 else None,
        **_EXACT,
        "low_memory": False,  # else each chunk of a column gets a type of its own
    }
    if mark == delimiter:  # then a point marks thousands, which pandas must not take as decimals
        return pd.read_csv(io.BytesIO(data), dtype=object, **options)
    cells = pd.read_csv(io.BytesIO(data), **options)
    if long := [at for at, column in cells.items() if _may_be_rounded(column)]:
        cells = pd.read_csv(io.BytesIO(data), dtype=dict.fromkeys(long, object), **options)
    return cells


def _may_be_rounded(column: pd.Series) -> bool:
    """Find whole numbers that a gap has turned into floats too coarse to hold them."""
    return (
        column.dtype == "float64" and column.hasnans and EXACT_IN_FLOAT <= column.abs().max() < 1e30
    )


def _parse_even(body: str, delimiter: str, mark: str, width: int) -> pd.DataFrame | None:
    """Parse a long file at once, or return None if its rows need to be looked at one by one."""
    if len(body) < _SMALL or delimiter == " " or (width == 1 and delimiter != NO_DELIMITER):
        return None
    try:
        cells = _parse(body, delimiter, mark, width)
    except pd.errors.ParserError:
        return None
    if cells.shape[1] != width:
        return None
    quoted = '"' in body
    if quoted and body.count("\n") > len(cells):
        broken = _holding(cells, "\n")
        if any(_swallows(cell, delimiter, width) for cell in broken):
            return None
    # pandas fills short rows in silence, but they leave gaps and too few delimiters.
    if cells[width - 1].hasnans:
        spare = body.count(delimiter) - len(cells) * (width - 1)
        inside = _holding(cells, delimiter) if quoted else Counter()
        if spare != sum(cell.count(delimiter) * times for cell, times in inside.items()):
            return None
    return cells


def _holding(cells: pd.DataFrame, sign: str) -> Counter[str]:
    """Count the cells left as text that hold a sign."""
    found: Counter[str] = Counter()
    for _, column in cells.items():
        if not types.is_numeric_dtype(column.dtype):
            counts = column.value_counts(sort=False)
            pairs = zip(counts.index.tolist(), counts.tolist(), strict=True)
            found.update({cell: n for cell, n in pairs if isinstance(cell, str) and sign in cell})
    return found


def _swallows(cell: str, delimiter: str, width: int) -> bool:
    """Say whether a cell looks like several rows between two stray quotes."""
    return "\n" in cell and cell.count(delimiter) >= max(width - 1, 1) * cell.count("\n")


def _even_out(
    header: list[str], body: str, delimiter: str, skipped: int, notes: list[Note]
) -> tuple[list[str], str]:
    """Write the rows again with one cell for each name."""
    reader = records(body.removesuffix("\n") + f"\n{_END}", delimiter)
    rows: dict[int, list[str]] = {}
    line = skipped + 1
    for row in reader:
        if len(header) == 1 or len(row) > 1 or "".join(row).strip("\n\t "):
            rows[line] = row or [""]
        line = skipped + reader.line_num + 1
    # The marker added above is a row of its own unless an open quote has swallowed it.
    line, marker = rows.popitem()
    if marker != [_END]:
        raise StemicError(f"A quote opened on line {line} is never closed. {_QUOTE_REMEDY}")
    _doubt_swallowed_rows(rows, delimiter, len(header), notes)
    if _has_row_names(len(header), list(rows.values()), body):
        header = ["", *header]
    width = len(header)
    for line, row in rows.items():
        if len(row) > width and extent(row) > width:
            raise StemicError(
                f"Line {line} has {extent(row)} cells, but the header has "
                f"{counted(width, 'name')}. Put quotes around any cell that holds {delimiter!r}, "
                "or pass delimiter= if the cells are separated in another way."
            )
    if short := [line for line, row in rows.items() if len(row) < extent(header)]:
        notes.append(
            doubt(
                "short rows",
                f"Found {counted(len(short), 'row')} with too few cells, first on line "
                f"{short[0]}, and read the last cells as missing.",
                "Check for a footnote, a lost delimiter or a file cut short.",
            )
        )
    even = io.StringIO()
    writer = csv.writer(even, delimiter="\t" if delimiter == " " else delimiter)
    writer.writerows((row + [""] * width)[:width] for row in rows.values())
    return header, even.getvalue()


def _doubt_swallowed_rows(
    rows: dict[int, list[str]], delimiter: str, width: int, notes: list[Note]
) -> None:
    for line, row in rows.items():
        for cell in row:
            if _swallows(cell, delimiter, width):
                notes.append(
                    doubt(
                        "swallowed rows",
                        f"A quoted cell on line {line} runs over several lines, and may have "
                        "swallowed rows.",
                        _QUOTE_REMEDY,
                    )
                )
                return


def _has_row_names(width: int, rows: list[list[str]], body: str) -> bool:
    """Recognise R's write.table, whose header has no cell for the row names."""
    if any(len(row) != width + 1 for row in rows) or not any(row[-1].strip() for row in rows):
        return False
    names = [row[0] for row in rows]
    if body.startswith('"'):
        return len(set(names)) == len(names)
    return len(names) > 1 and names == [str(at + 1) for at in range(len(names))]


def _words(cells: pd.DataFrame) -> list[str]:
    """Collect cells that pandas could not read as numbers, and that have a comma."""
    words: list[str] = []
    for _, column in cells.items():
        if not types.is_numeric_dtype(column.dtype):
            distinct = column.unique().tolist()
            found = (cell.strip() for cell in distinct if isinstance(cell, str) and "," in cell)
            words += islice(found, SAMPLE_ROWS)
    return words
