"""Excel workbooks."""

import contextlib
import io
import numbers
import re
import warnings
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

from stemic.core.errors import StemicError, nearest, quoted
from stemic.core.linear_algebra import EXACT_IN_FLOAT
from stemic.core.notes import Note, doubt, remark
from stemic.io.codes import Codes
from stemic.io.extras import require
from stemic.io.formats import name_or_position
from stemic.io.layout import SAMPLE_ROWS, find_header
from stemic.io.numerals import choose_mark
from stemic.io.table import tidy

Rows = list[list[Any]]

_NO_RESULT = re.compile(
    rb'<c r="(\w+)"(?![^>]*t="str")[^>]*><f[^>]*>[^<]*</f>(?:<v ?/>|<v></v>)?</c>'
)


def read_excel(
    path: Path, sheet: str | int | None, decimal: str | None, codes: Codes, notes: list[Note]
) -> pd.DataFrame:
    """Read one sheet as a table."""
    rows = (_xls_rows if path.suffix.lower() == ".xls" else _xlsx_rows)(path, sheet, notes)
    # Below the data, a sheet cannot tell an empty row from no row.
    while rows and not any(map(_text, rows[-1])):
        rows.pop()
    width = max(map(len, rows), default=0)
    rows = [row + [None] * (width - len(row)) for row in rows]
    top = [[_text(cell) for cell in row] for row in rows[:SAMPLE_ROWS]]
    margin = next((at for at in range(width) if any(_text(row[at]) for row in rows)), 0)
    at = find_header([row[margin:] for row in top], notes)
    body = [row[margin:] for row in rows[at + 1 :]]
    if not body:
        raise StemicError("It has column names but no rows. Check the sheet, or pass sheet=.")
    if blank := [n for n, row in enumerate(body, at + 2) if not any(map(_text, row))]:
        notes.append(
            doubt(
                "empty rows",
                f"Row {blank[0]} of the sheet is empty, and was read as a subject with "
                "nothing observed.",
                "Delete such rows if they are spacing, or write NA in them if not.",
            )
        )
    words = list(dict.fromkeys(c.strip() for row in body for c in row if isinstance(c, str)))
    mark = decimal or choose_mark(words, None, notes)
    if mark == "," and decimal is None:
        notes.append(
            remark(
                "decimal mark",
                "Commas in text cells were read as decimal marks.",
                "If not, pass decimal='.'.",
            )
        )
    cells = pd.DataFrame(body, dtype=object)
    return tidy(top[at][margin:], cells, mark, decimal is None, codes, notes)


def _text(cell: Any) -> str:
    return "" if cell is None else str(cell).strip()


def _choose(
    names: list[str], sheet: str | int | None, in_use: Callable[[str], bool], notes: list[Note]
) -> str:
    sheet = name_or_position(sheet, names)
    if isinstance(sheet, str):
        if sheet not in names:
            raise StemicError(f"It has no sheet {sheet!r}. {nearest(sheet, names)}")
        return sheet
    if sheet is not None:
        whole = isinstance(sheet, numbers.Integral) and not isinstance(sheet, bool)
        if not whole or not 0 <= sheet < len(names):
            raise StemicError(
                f"It has no sheet {sheet!r}. Pass a position counted from 0, or a name: "
                f"the sheets are {quoted(names)}."
            )
        return names[sheet]
    first, *others = [name for name in names if in_use(name)] or names[:1]
    if others:
        notes.append(
            doubt(
                "several tables",
                f"Read the sheet {first!r}, but the workbook also has {quoted(others)}.",
                "Pass sheet= to choose.",
            )
        )
    elif len(names) > 1:
        notes.append(
            remark("only table", f"Read the sheet {first!r}.", "The others are empty or hidden.")
        )
    return first


def _xlsx_rows(path: Path, sheet: str | int | None, notes: list[Note]) -> Rows:
    openpyxl = require("openpyxl", "An Excel workbook")
    with warnings.catch_warnings(), path.open("rb") as stream:
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles and the like
        book = openpyxl.load_workbook(stream, read_only=True, data_only=True)
        with contextlib.closing(book):
            for page in book.worksheets:
                page.reset_dimensions()  # some programs record a wrong size

            def in_use(name: str) -> bool:
                cells = (cell for row in book[name].values for cell in row)
                return book[name].sheet_state == "visible" and any(map(_text, cells))

            name = _choose([page.title for page in book.worksheets], sheet, in_use, notes)
            rows = [list(row) for row in book[name].values]
    _doubt_formulas(path, notes)
    return rows


def _doubt_formulas(path: Path, notes: list[Note]) -> None:
    """Warn of formulas that a program wrote and no spreadsheet has calculated."""
    with zipfile.ZipFile(path) as archive:
        for part in archive.namelist():
            if part.startswith("xl/worksheets/") and (hit := _NO_RESULT.search(archive.read(part))):
                notes.append(
                    doubt(
                        "formulas without results",
                        "The workbook has formulas with no saved result, as in "
                        f"{hit[1].decode()}, which read as missing.",
                        "Open it in a spreadsheet program and save it.",
                    )
                )
                return


def _xls_rows(path: Path, sheet: str | int | None, notes: list[Note]) -> Rows:
    xlrd = require("xlrd", "An .xls workbook")
    with xlrd.open_workbook(str(path), logfile=io.StringIO()) as book:

        def in_use(name: str) -> bool:
            return bool(book.sheet_by_name(name).nrows and not book.sheet_by_name(name).visibility)

        def value(cell: Any) -> Any:
            if cell.ctype == xlrd.XL_CELL_DATE:
                return xlrd.xldate_as_datetime(cell.value, book.datemode)
            if cell.ctype == xlrd.XL_CELL_BOOLEAN:
                return bool(cell.value)
            if cell.ctype == xlrd.XL_CELL_ERROR:
                return xlrd.error_text_from_code[cell.value]
            if cell.ctype == xlrd.XL_CELL_NUMBER and abs(cell.value) < EXACT_IN_FLOAT:
                return int(cell.value) if cell.value.is_integer() else cell.value
            return cell.value

        page = book.sheet_by_name(_choose(book.sheet_names(), sheet, in_use, notes))
        return [[value(cell) for cell in row] for row in page.get_rows()]
