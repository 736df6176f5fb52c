"""A frame as an Excel workbook that holds values and never a formula."""

import datetime
import decimal
import math
import numbers
from typing import IO, Any

import numpy as np
import pandas as pd

from stemic.core.errors import StemicError
from stemic.core.linear_algebra import EXACT_IN_FLOAT
from stemic.io.extras import require

MAX_ROWS = 1_048_575
MAX_COLUMNS = 16_384
MAX_CHARACTERS = 32_767
_REMEDY = "Write .csv or .parquet instead."


def write_workbook(stream: IO[bytes], frame: pd.DataFrame) -> None:
    """Write the frame as the only sheet."""
    if len(frame) > MAX_ROWS or frame.shape[1] > MAX_COLUMNS:
        raise StemicError(
            f"A sheet holds at most {MAX_ROWS:,} rows and {MAX_COLUMNS:,} columns, and the data "
            f"have {len(frame):,} and {frame.shape[1]:,}. {_REMEDY}"
        )
    openpyxl = require("openpyxl", "An Excel workbook")
    illegal = openpyxl.cell.cell.ILLEGAL_CHARACTERS_RE
    names = [str(name) for name in frame.columns]
    # Checked first, because a half-written sheet leaves a temporary file behind.
    for name, (_, column) in zip(names, frame.items(), strict=True):
        for text in [name] if column.dtype.kind in "biufM" else [name, *map(str, column)]:
            if len(text) > MAX_CHARACTERS or illegal.search(text):
                raise StemicError(
                    f"Column {name!r} has text that a workbook cannot hold, being too long or "
                    f"having a control character: {text[:40]!r}. {_REMEDY}"
                )
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet("data")

    def cell(value: Any) -> Any:
        content, kind = _content(value)
        if kind is None:
            return content
        made = openpyxl.cell.WriteOnlyCell(sheet, content)
        made.data_type = kind
        return made

    sheet.append([cell(name) for name in names])
    for row in frame.itertuples(index=False, name=None):
        cells = [cell(value) for value in row]
        # A row of empty cells at the end of a sheet would be no row at all.
        sheet.append(cells if any(one is not None for one in cells) else ["NA"] * len(cells))
    book.save(stream)


def _content(value: Any) -> tuple[Any, str | None]:
    """Return what a cell holds, and its type where openpyxl must not be left to guess."""
    if pd.api.types.is_scalar(value) and pd.isna(value):
        return None, None
    if isinstance(value, bool | np.bool_):
        return bool(value), None
    if isinstance(value, numbers.Integral):
        return str(value), "n" if abs(int(value)) <= EXACT_IN_FLOAT else "s"
    if isinstance(value, numbers.Real | decimal.Decimal):
        # openpyxl would print 16 digits, and a double needs up to 17.
        return repr(float(value)), "n" if math.isfinite(value) else "s"
    if isinstance(value, pd.Timestamp) and not datetime.MINYEAR <= value.year <= datetime.MAXYEAR:
        return str(value), "s"
    if isinstance(value, datetime.date | datetime.time) and not getattr(value, "tzinfo", None):
        return value, None
    return str(value), "s"
