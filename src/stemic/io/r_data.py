"""Data frames in R's .rds and .rda files."""

import numbers
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from stemic.core.errors import StemicError, listing, nearest, quoted
from stemic.core.notes import Note, doubt, remark
from stemic.io.codebook import Codebook, CodebookEntry
from stemic.io.codes import Codes
from stemic.io.dates import DAY, Clock
from stemic.io.formats import name_or_position
from stemic.io.r_objects import RObject, load_objects
from stemic.io.table import check_names

_VECTORS = ("LGL", "INT", "REAL", "STR")
_CLOCKS = {
    "Date": Clock("date", DAY),
    "POSIXct": Clock("date and time", 1),
    "hms": Clock("duration", 1),
}


def read_r(
    path: Path, sheet: str | int | None, encoding: str | None, codes: Codes, notes: list[Note]
) -> pd.DataFrame:
    """Read one data frame. A tibble or a data.table is one too."""
    table = _choose(_data_frames(load_objects(path, encoding)), sheet, notes)
    codebook = Codebook(codes, notes)
    columns = []
    for name, vector in _vectors(table, "", notes):
        for label, stored in _split_matrix(name, vector, _stored(vector)):
            column = codebook.apply(label, stored, _declaration(vector))
            columns.append((label, _with_units(label, column, vector, notes)))
    codebook.report()
    check_names(name for name, _ in columns)
    return _with_row_names(pd.DataFrame(dict(columns)), table, notes)


def _data_frames(objects: dict[str, RObject]) -> dict[str, RObject]:
    """Find the data frames among the objects, and in plain lists of them."""
    found = {}
    for name, value in objects.items():
        if "data.frame" in value.classes:
            found[name] = value
        elif value.type == "VEC" and not value.classes:
            for label, element in _named_elements(value):
                if "data.frame" in element.classes:
                    found[label if len(objects) == 1 else f"{name}${label}"] = element
    if not found:
        contents = listing(f"{name!r} ({_describe(value)})" for name, value in objects.items())
        raise StemicError(
            f"It holds no data frame, only {contents}. In R, make one with as.data.frame(), "
            "and save that."
        )
    return found


def _describe(value: RObject) -> str:
    if value.classes:
        return f"of class {value.classes[0]}"
    if "dim" in value.attributes:
        return "a matrix or array"
    if value.type in _VECTORS:
        return "a vector"
    return {"VEC": "a list", "CLO": "a function"}.get(value.type, "of another type")


def _named_elements(value: RObject) -> Iterator[tuple[str, RObject]]:
    names = value.attribute("names")
    for at, element in enumerate(value.elements()):
        name = names[at] if names else None
        yield name or f"V{at + 1}", element


def _choose(frames: dict[str, RObject], sheet: str | int | None, notes: list[Note]) -> RObject:
    first, *others = names = list(frames)
    sheet = name_or_position(sheet, names)
    if sheet is None:
        if others:
            finding = f"Read the data frame {first!r}, but the file also has {quoted(others)}."
            notes.append(doubt("several tables", finding, "Pass sheet= to choose."))
        return frames[first]
    if isinstance(sheet, str) and sheet in frames:
        return frames[sheet]
    is_position = isinstance(sheet, numbers.Integral) and not isinstance(sheet, bool)
    if is_position and 0 <= int(sheet) < len(names):
        return frames[names[int(sheet)]]
    raise StemicError(f"It has no data frame {sheet!r}. {nearest(sheet, names)}")


def _vectors(table: RObject, prefix: str, notes: list[Note]) -> Iterator[tuple[str, RObject]]:
    """Walk the columns, and those of data frames within it, named as R prints them."""
    for label, column in _named_elements(table):
        name = prefix + label
        if "data.frame" in column.classes:
            yield from _vectors(column, f"{name}.", notes)
        elif column.type in _VECTORS:
            yield name, column
        else:
            finding = f"Left out column {name!r}, which is {_describe(column)}."
            advice = "In R, convert it to numbers, text, a factor, Date or POSIXct."
            notes.append(doubt("unreadable column", finding, advice))


def _stored(vector: RObject) -> pd.Series:
    """Return a vector's cells, with each type's NA missing."""
    if vector.type == "STR":
        return pd.Series([np.nan if cell is None else cell for cell in vector.cells()])
    values = np.ma.getdata(vector.numbers())
    gaps = np.ma.getmaskarray(vector.numbers())
    if "factor" in vector.classes:
        return _factor(vector, np.where(gaps, -1, values - 1))
    if "integer64" in vector.classes:  # the bits of an integer, stored as a real
        integers = values.astype(np.float64).view(np.int64)
        return pd.Series(pd.arrays.IntegerArray(integers, integers == np.iinfo(np.int64).min))
    if vector.type == "LGL":
        return pd.Series(pd.arrays.BooleanArray(values, gaps) if gaps.any() else values)
    if vector.type == "INT" and not gaps.any():
        return pd.Series(values, dtype="int64")
    # R's NA is a signalling NaN, on which arithmetic would warn.
    return pd.Series(np.where(gaps | np.isnan(values), np.nan, values))


def _factor(vector: RObject, positions: np.ndarray) -> pd.Series:
    levels = vector.attribute("levels")
    # addNA() makes NA a level. It is missing here, as is the position -1.
    cells = np.array([*levels, None], dtype=object)[positions]
    categories = list(dict.fromkeys(level for level in levels if level is not None))
    return pd.Series(pd.Categorical(cells, categories, ordered="ordered" in vector.classes))


def _split_matrix(name: str, vector: RObject, cells: pd.Series) -> Iterator[tuple[str, pd.Series]]:
    """A column may be a matrix, as scale() and Surv() make it."""
    shape = vector.attribute("dim")
    if not shape or shape[0] == len(cells):
        yield name, cells
        return
    height = shape[0]
    labels = []
    if len(shape) == 2 and "dimnames" in vector.attributes:
        labels = vector.attributes["dimnames"].elements()[1].cells()
    for at, label in enumerate(labels or range(1, len(cells) // height + 1)):
        yield f"{name}.{label}", cells.iloc[at * height : (at + 1) * height].reset_index(drop=True)


def _declaration(vector: RObject) -> CodebookEntry:
    """Read a vector's class, and the labels and codes that haven gives it."""
    labels = {}
    if "labels" in vector.attributes and "factor" not in vector.classes:
        labelled = vector.attributes["labels"]
        pairs = zip(labelled.cells(), labelled.attribute("names"), strict=False)
        labels = {value: label for value, label in pairs if not pd.isna(value)}
    span = vector.attribute("na_range")
    return CodebookEntry(
        labels=labels,
        missing_values=vector.attribute("na_values"),
        missing_ranges=[(span[0], span[1])] if span else [],
        clock=next((_CLOCKS[name] for name in vector.classes if name in _CLOCKS), None),
    )


def _with_units(name: str, column: pd.Series, vector: RObject, notes: list[Note]) -> pd.Series:
    if "POSIXct" in vector.classes:
        zone = next(iter(vector.attribute("tzone")), None) or "UTC"
        moments = column.dt.tz_localize("UTC")
        try:
            return moments.dt.tz_convert(zone)
        except (KeyError, ValueError):
            finding = f"The time zone {zone!r} of column {name!r} is not known, so it is in UTC."
            notes.append(remark("time zone", finding))
            return moments
    if "difftime" in vector.classes and "hms" not in vector.classes:
        units = listing(vector.attribute("units"))
        notes.append(remark("time difference", f"Column {name!r} was read as a number of {units}."))
    return column


def _with_row_names(frame: pd.DataFrame, table: RObject, notes: list[Note]) -> pd.DataFrame:
    names = table.attribute("row.names")
    if frame.empty or all(not isinstance(name, str) or name.isdecimal() for name in names):
        return frame
    notes.append(remark("row names", "The row names became the index."))
    return frame.set_axis(names)
