"""Parquet files."""

from pathlib import Path

import pandas as pd

from stemic.core.errors import quoted
from stemic.core.linear_algebra import EXACT_IN_FLOAT
from stemic.core.notes import Note, remark
from stemic.io.codes import Codes
from stemic.io.extras import require
from stemic.io.table import check_names


def read_parquet(path: Path, codes: Codes, notes: list[Note]) -> pd.DataFrame:
    """Read a Parquet file. It records types and gaps itself, so its text is left alone."""
    parquet = require("pyarrow.parquet", "A Parquet file")
    with path.open("rb") as stream:
        table = parquet.ParquetFile(stream).read()
    check_names(table.column_names)
    frame = table.to_pandas()
    for name in set(table.column_names).intersection(frame.columns):
        stored = table[name]
        # A gap turns whole numbers into floats, which round the long ones.
        rounded = str(stored.type) == "int64" and frame[name].dtype == "float64"
        if rounded and frame[name].abs().max() >= EXACT_IN_FLOAT:
            frame[name] = pd.array(stored.to_pylist(), dtype="Int64")
    if named := [name for name in frame.index.names if name is not None and name not in frame]:
        frame = frame.reset_index(named)
        notes.append(remark("stored index", f"The stored index {quoted(named)} was read as data."))
    for name in frame.columns:
        frame[name] = codes.blank(str(name), frame[name])
    return frame
