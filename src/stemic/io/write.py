"""Write files whole or not at all, and never over an input."""

import os
import secrets
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

import pandas as pd

from stemic.core.errors import StemicError, listing
from stemic.io.extras import require
from stemic.io.formats import as_path
from stemic.io.table import check_names
from stemic.io.workbook import write_workbook

PathLike = str | os.PathLike[str]
Inputs = PathLike | Iterable[PathLike | None]

_LIBRARIES = {".csv": None, ".tsv": None, ".xlsx": "openpyxl", ".parquet": "pyarrow"}


def check_target(path: PathLike, inputs: Inputs = ()) -> Path:
    """Refuse a path that cannot be written or that is one of the inputs, and return it."""
    target = as_path(path)
    try:
        fault = _fault(target, [inputs] if isinstance(inputs, str | os.PathLike) else inputs)
    except OSError as error:
        fault = f"{error.strerror}. Choose another path."
    if os.fspath(path).endswith(("/", os.sep)):
        fault = "It names a directory. Add a file name."
    if fault:
        raise StemicError(f"Cannot write {str(target)!r}. {fault}")
    return target


def check_report_target(path: PathLike, inputs: Inputs = ()) -> None:
    if (target := check_target(path, inputs)).suffix.lower() not in (".html", ".htm"):
        raise StemicError(
            f"Cannot write {str(target)!r}. A report is a web page: name it .html, and print it "
            "from a browser for a PDF."
        )


def _fault(target: Path, inputs: Iterable[PathLike | None]) -> str | None:
    real = Path(os.path.realpath(target))
    for source in (as_path(source) for source in inputs if source is not None):
        linked = real.exists() and source.exists() and real.samefile(source)
        if linked or real == Path(os.path.realpath(source)):
            return f"That would overwrite the input {str(source)!r}. Choose another name."
    if real.is_dir():
        return "It is a directory. Add a file name."
    if not real.parent.is_dir():
        return f"The directory {str(real.parent)!r} does not exist. Create it first."
    if real.exists() and not real.is_file():
        return "It is not an ordinary file. Choose another name."
    if not os.access(real.parent, os.W_OK) or (real.exists() and not os.access(real, os.W_OK)):
        return "Writing there is not permitted. Choose another place."
    return None


def check_frame_target(path: PathLike, inputs: Inputs = ()) -> Path:
    """Make the checks of `write_frame` that need no data, before any long work starts."""
    target = check_target(path, inputs)
    suffix = target.suffix.lower()
    if suffix not in _LIBRARIES:
        raise StemicError(
            f"Cannot write {str(target)!r}. Its extension names no format that can be written. "
            f"Use one of {listing(_LIBRARIES)}."
        )
    if library := _LIBRARIES[suffix]:
        require(library, f"Writing {suffix}")
    return target


def write_text(path: PathLike, text: str) -> None:
    """Write text as UTF-8."""
    with _whole(check_target(path)) as stream:
        stream.write(text.encode())


def write_frame(path: PathLike, frame: pd.DataFrame) -> None:
    """Write a frame without its index, as .csv, .tsv, .xlsx or .parquet."""
    target = check_frame_target(path)
    suffix = target.suffix.lower()
    with _whole(target) as stream:
        check_names(map(str, frame.columns))
        if suffix == ".xlsx":
            write_workbook(stream, frame)
        elif suffix == ".parquet":
            _write_parquet(stream, frame)
        else:
            _write_delimited(stream, frame, "," if suffix == ".csv" else "\t")


def _write_delimited(stream: IO[bytes], frame: pd.DataFrame, delimiter: str) -> None:
    # A row of bare delimiters would look like padding, and R takes an empty cell among text for
    # a level of its own.
    has_empty_row = frame.isna().all(axis=1).any()
    has_missing_text = frame.select_dtypes(exclude="number").isna().any(axis=None)
    gap = "NA" if has_empty_row or has_missing_text else ""
    text = frame.to_csv(sep=delimiter, na_rep=gap, index=False, lineterminator="\n")
    if "\r" in text:  # the csv module quotes only the line ends that it writes itself
        text = frame.to_csv(sep=delimiter, na_rep=gap, index=False, lineterminator="\r\n")
    stream.write(text.encode())


def _write_parquet(stream: IO[bytes], frame: pd.DataFrame) -> None:
    frame = frame.rename(columns=str)
    frame.attrs = {}  # pandas would store them, and fails on any that are not JSON
    try:
        frame.to_parquet(stream, engine="pyarrow", index=False)
    except (TypeError, ValueError, NotImplementedError, OverflowError) as error:
        raise StemicError(
            f"Parquet cannot hold a column ({error}). Give it one type, or write .csv instead."
        ) from error


@contextmanager
def _whole(target: Path) -> Iterator[IO[bytes]]:
    """Open a temporary file that takes the target's place only once it is complete."""
    real = Path(os.path.realpath(target))  # write through a link, and leave the link
    temporary = real.with_name(f".stemic-{secrets.token_hex(8)}.tmp")
    try:
        # Unlike tempfile, open() gives the permissions that the user's umask asks for.
        with temporary.open("xb") as stream:
            if real.exists():
                shutil.copymode(real, temporary)
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        os.replace(temporary, real)
    except StemicError as error:
        raise StemicError(f"Cannot write {str(target)!r}. {error}") from error.__cause__
    except OSError as error:
        raise StemicError(
            f"Cannot write {str(target)!r}: {error.strerror or error}. "
            "Check that the disk has room, and close the file in other programs."
        ) from error
    finally:
        temporary.unlink(missing_ok=True)
