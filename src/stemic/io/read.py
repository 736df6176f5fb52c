"""Read a data file of any supported format."""

import gzip
import os
import zlib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from stemic.core.errors import StemicError, check_choice
from stemic.core.notes import Note, warn_of_doubts
from stemic.io.codes import Codes
from stemic.io.decoding import decode
from stemic.io.delimited import read_delimited
from stemic.io.excel import read_excel
from stemic.io.formats import KINDS, as_path, identify
from stemic.io.labelled import read_labelled
from stemic.io.parquet import read_parquet
from stemic.io.r_data import read_r
from stemic.io.table import note_empty_rows

Code = str | float

_APPLIES_TO = {
    "sheet": {"Excel", "R"},
    "encoding": {"text", "Stata", "SPSS", "SAS", "R"},
    "delimiter": {"text"},
    "decimal": {"text", "Excel"},
}


def read(
    path: str | os.PathLike[str],
    *,
    missing: Code | Iterable[Code] | Mapping[str, Code | Iterable[Code]] = (),
    sheet: str | int | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV, Excel, Parquet, R, Stata, SPSS or SAS file.

    The encoding, delimiter, decimal mark and header row are found from the file. In text files
    and workbooks, empty cells, ``NA``, ``N/A``, ``NaN``, ``.`` and ``#N/A`` are missing, while
    ``None`` is a value. Formats other than text need the ``files`` extra.

    Parameters
    ----------
    path : str or path-like
        The file. Its extension gives the format; text may be compressed, as in ``data.csv.gz``.
    missing : number, str, list or dict, optional
        More codes that mean "missing": one such as ``-99``, a list, or a dict that gives the
        code or codes of each column.
    sheet : str or int, optional
        A workbook's sheet, or one of the data frames in an R file, by name or by position from 0.
        The default is the first.
    encoding : str, optional
        The text encoding, if it is not UTF-8, UTF-16 or Windows-1252.
    delimiter : str, optional
        The character between the cells of a text file. A space stands for any run of spaces.
    decimal : {".", ","}, optional
        The decimal mark. The other one is then a thousands separator.

    Returns
    -------
    pandas.DataFrame
        The data. ``attrs["notes"]`` lists what was done on your behalf.

    Raises
    ------
    StemicError
        If the file is absent, empty, damaged or ambiguous, or if column names repeat.

    Warns
    -----
    StemicWarning
        For each note that could change a conclusion.

    Examples
    --------
    >>> data = st.read("study.csv", missing={"income": [-99, "refused"]})  # doctest: +SKIP
    """
    file = as_path(path)
    codes = Codes(missing)
    delimiter = "\t" if delimiter in ("\\t", "tab") else delimiter
    _check_arguments(encoding, delimiter, decimal)
    options = {"sheet": sheet, "encoding": encoding, "delimiter": delimiter, "decimal": decimal}
    notes: list[Note] = []
    try:
        frame = _read(file, options, codes, notes)
        if frame.empty:
            raise StemicError("It has no rows of data. Check the export that made it.")
        codes.report([str(name) for name in frame.columns], notes)
    except StemicError as error:
        raise StemicError(f"Cannot read {str(file)!r}. {error}") from error.__cause__
    except OSError as error:
        raise StemicError(
            f"Cannot read {str(file)!r}: {error.strerror or error}. "
            "Check the path and its permissions, and close the file in other programs."
        ) from error
    note_empty_rows(frame, notes)
    frame.attrs = {"notes": notes}
    warn_of_doubts(notes)
    return frame


def _check_arguments(encoding: Any, delimiter: Any, decimal: Any) -> None:
    check_choice("decimal", decimal, (None, ".", ","))
    if encoding is not None and not isinstance(encoding, str):
        raise StemicError(f"encoding must be a name such as 'cp1250', not {encoding!r}.")
    if delimiter is not None and not (
        isinstance(delimiter, str) and len(delimiter.encode()) == 1 and delimiter not in '"\r\n\0'
    ):
        raise StemicError(f"delimiter must be one ASCII character such as ';', not {delimiter!r}.")


def _read(path: Path, options: dict[str, Any], codes: Codes, notes: list[Note]) -> pd.DataFrame:
    suffix, packed = identify(path)
    kind = KINDS[suffix]
    for argument, value in options.items():
        if value is not None and kind not in _APPLIES_TO[argument]:
            raise StemicError(f"{argument}= does not apply to {kind} files. Leave it out.")
    if kind == "text":
        text = decode(_unpack(path) if packed else path.read_bytes(), options["encoding"], notes)
        return read_delimited(text, suffix, options["delimiter"], options["decimal"], codes, notes)
    try:
        if kind == "Excel":
            return read_excel(path, options["sheet"], options["decimal"], codes, notes)
        if kind == "Parquet":
            return read_parquet(path, codes, notes)
        if kind == "R":
            return read_r(path, options["sheet"], options["encoding"], codes, notes)
        return read_labelled(path, kind, options["encoding"], codes, notes)
    except (StemicError, MemoryError):
        raise
    except Exception as error:  # the readers share no class of error for a damaged file
        other = ", or pass encoding= if the fault is in its text"
        raise StemicError(
            f"It is damaged, or is not {kind} data ({error}). "
            f"Export it again{other if kind in _APPLIES_TO['encoding'] else ''}."
        ) from error


def _unpack(path: Path) -> bytes:
    try:
        return gzip.decompress(path.read_bytes())
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise StemicError(f"It is damaged, or is not gzip ({error}). Copy it again.") from error
