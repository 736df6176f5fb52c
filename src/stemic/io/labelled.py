"""Stata, SPSS and SAS files."""

from pathlib import Path
from typing import Any

import pandas as pd

from stemic.core.errors import StemicError
from stemic.core.notes import Note
from stemic.io.codebook import Codebook, CodebookEntry
from stemic.io.codes import Codes
from stemic.io.dates import clock_of
from stemic.io.extras import require

_READERS = {
    ".dta": "read_dta",
    ".sav": "read_sav",
    ".zsav": "read_sav",
    ".por": "read_por",
    ".sas7bdat": "read_sas7bdat",
    ".xpt": "read_xport",
}
# These readers blank the declared codes themselves. The others can keep them, to be counted.
_BLANKED_BY_READER = (".por", ".xpt")


def read_labelled(
    path: Path, package: str, encoding: str | None, codes: Codes, notes: list[Note]
) -> pd.DataFrame:
    """Read a file of a statistics package."""
    suffix = path.suffix.lower()
    # pyreadstat's own dates fail on a far-off year, and on .a to .z.
    options: dict[str, Any] = {"disable_datetime_conversion": True}
    if suffix not in _BLANKED_BY_READER:
        options["user_missing"] = True
    if encoding is not None:
        if suffix == ".por":
            raise StemicError("encoding= does not apply to a portable file. Leave it out.")
        options["encoding"] = encoding
    reader = getattr(require("pyreadstat", f"A {package} file"), _READERS[suffix])
    frame, metadata = reader(str(path), **options)
    codebook = Codebook(codes, notes)
    columns = {}
    for name, stored in frame.items():
        if metadata.readstat_variable_types.get(name) == "string":
            column = codebook.apply(name, _without_blanks(stored), _of_text(name, metadata))
        else:
            declaration = _of_numbers(name, metadata, package)
            column = codebook.apply(name, stored, declaration)
            if declaration.clock is None and pd.api.types.is_string_dtype(column.dtype):
                column = column.astype(float)  # it held nothing but .a to .z
        if suffix == ".por" and isinstance(column.dtype, pd.CategoricalDtype):
            # The reader does not say which labels belong to the codes that it has blanked.
            column = column.cat.remove_unused_categories()
        columns[name] = column
    codebook.report()
    return pd.DataFrame(columns)


def _without_blanks(text: pd.Series) -> pd.Series:
    """Blank text is these packages' missing text."""
    return text.mask(text.astype(str).str.strip() == "")


def _of_text(name: str, metadata: Any) -> CodebookEntry:
    labels = metadata.variable_value_labels.get(name, {})
    return CodebookEntry(
        labels={value: label for value, label in labels.items() if isinstance(value, str)},
        missing_values=[span["lo"] for span in metadata.missing_ranges.get(name, [])],
        ordered=metadata.variable_measure.get(name) == "ordinal",
    )


def _of_numbers(name: str, metadata: Any, package: str) -> CodebookEntry:
    labels = metadata.variable_value_labels.get(name, {})
    return CodebookEntry(
        # Among numbers, text stands for one of the missing values .a to .z.
        labels={value: label for value, label in labels.items() if not isinstance(value, str)},
        missing_values=metadata.missing_user_values.get(name, []),
        missing_ranges=[(span["lo"], span["hi"]) for span in metadata.missing_ranges.get(name, [])],
        ordered=metadata.variable_measure.get(name) == "ordinal",
        clock=clock_of(package, metadata.original_variable_types.get(name)),
    )
