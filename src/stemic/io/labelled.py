"""Stata, SPSS and SAS files, with their value labels and declared missing values."""

from collections import Counter
from pathlib import Path
from typing import Any

import pandas as pd
from pandas.api import types

from stemic.core.errors import counted, listing, quoted
from stemic.io.codes import Codes
from stemic.io.extras import require

_READERS = {
    ".dta": "read_dta",
    ".sav": "read_sav",
    ".zsav": "read_sav",
    ".sas7bdat": "read_sas7bdat",
    ".xpt": "read_xport",
}


def read_labelled(
    path: Path, kind: str, encoding: str | None, codes: Codes, notes: list[str]
) -> pd.DataFrame:
    """Read a file of a statistics package."""
    reader = _READERS[path.suffix.lower()]
    # Declared codes are kept at first so that they can be counted.
    options = {} if reader == "read_xport" else {"user_missing": True}
    frame, meta = getattr(require("pyreadstat", f"A {kind} file"), reader)(
        str(path), encoding=encoding, dates_as_pandas_datetime=True, **options
    )
    columns, declared, labelled, partly = {}, [], [], []
    for name, column in frame.items():
        absent = _declared_missing(column, name, meta)
        if absent.any():
            declared.append(f"{counted(absent.sum(), 'cell')} of {name!r}")
        column = codes.blank(name, _plain(column.mask(absent), name, meta))
        labels = _labels(name, meta, codes)
        if labels and column.dropna().isin(list(labels)).all():
            ordered = meta.variable_measure.get(name) == "ordinal"
            levels = pd.CategoricalDtype(list(labels.values()), ordered)
            column = codes.blank(name, column.map(labels).astype(levels))
            labelled.append(name)
        elif labels:
            # A code may be given by its label, such as "refused".
            coded = column.isin([key for key, label in labels.items() if label in codes.of(name)])
            codes.count(name, coded.sum())
            column = column.mask(coded)
            partly.append(f"{name!r} ({listing((f'{k} = {v}' for k, v in labels.items()), 4)})")
        columns[name] = column
    if declared:
        notes.append(f"The file's own missing-value codes matched {listing(declared, 20)}.")
    if labelled:
        notes.append(f"Value labels became the categories of {quoted(labelled)}, in code order.")
    if partly:
        notes.append(
            f"Only some values have labels in {listing(partly)}, so the values were kept. "
            "Pass any that mean that nothing is known in missing=."
        )
    return pd.DataFrame(columns)


def _declared_missing(column: pd.Series, name: str, meta: Any) -> pd.Series:
    absent = column.isin(meta.missing_user_values.get(name, []))
    for span in meta.missing_ranges.get(name, []):
        if isinstance(span["lo"], str):
            absent |= column == span["lo"]
        elif types.is_numeric_dtype(column.dtype):
            absent |= column.between(span["lo"], span["hi"])
    return absent


def _plain(column: pd.Series, name: str, meta: Any) -> pd.Series:
    if meta.readstat_variable_types.get(name) == "string":
        return column.mask(column.astype(str).str.strip() == "")  # their only missing text
    return column.infer_objects() if column.notna().any() else column.astype(float)


def _labels(name: str, meta: Any, codes: Codes) -> dict[Any, str]:
    """Return the labels of the codes that are values, in code order and all different."""
    labels = meta.variable_value_labels.get(name, {})
    text = meta.readstat_variable_types.get(name) == "string"
    # Among numbers, a text key labels one of the missing values .a to .z.
    keys = sorted(k for k in labels if isinstance(k, str) == text and k not in codes.of(name))
    absent = _declared_missing(pd.Series(keys), name, meta)
    keys = [key for key, gone in zip(keys, absent, strict=True) if not gone]
    uses = Counter(labels[key] for key in keys)
    shown = {key: key if text or key % 1 else int(key) for key in keys}
    return {
        shown[key]: labels[key] if uses[labels[key]] == 1 else f"{labels[key]} ({shown[key]})"
        for key in keys
    }
