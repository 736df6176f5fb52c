"""Which format a file has, by its name and by its first bytes."""

import os
from pathlib import Path
from typing import Any

from stemic.core.errors import StemicError, listing, nearest

_R = (".rds", ".rda", ".rdata")
KINDS = {
    **dict.fromkeys([".csv", ".tsv", ".tab", ".txt", ".dat"], "text"),
    **dict.fromkeys([".xlsx", ".xlsm", ".xls"], "Excel"),
    **dict.fromkeys([".parquet", ".pq"], "Parquet"),
    ".dta": "Stata",
    **dict.fromkeys([".sav", ".zsav", ".por"], "SPSS"),
    **dict.fromkeys([".sas7bdat", ".xpt"], "SAS"),
    **dict.fromkeys(_R, "R"),
}
_MAY_BE_TEXT = (".por", *_R)  # formats that are, or can be, written in printable characters

# What a file holds if it starts so, and the extensions that suit it.
_SIGNATURES = {
    b"PK\x03\x04": ("an Excel workbook or a zip archive", (".xlsx", ".xlsm")),
    b"\xd0\xcf\x11\xe0": ("an old or password-protected Excel workbook", (".xls",)),
    b"PAR1\x15": ("Parquet data", (".parquet", ".pq")),
    b"<stata_dta>": ("Stata data", (".dta",)),
    b"$FL2": ("SPSS data", (".sav", ".zsav")),
    b"$FL3": ("SPSS data", (".zsav", ".sav")),
    bytes(12) + b"\xc2\xea\x81\x60": ("SAS data", (".sas7bdat",)),
    b"HEADER RECORD*******": ("SAS transport data", (".xpt",)),
    b"\x1f\x8b": ("gzip-compressed data", (".csv.gz", *_R)),
    **dict.fromkeys([b"RDX2\n", b"RDX3\n"], ("R data", (".rda", *_R))),
    b"X\n\0\0\0": ("R data", _R),
}


def as_path(path: Any) -> Path:
    """Refuse anything but the name of a file."""
    if not isinstance(path, str | os.PathLike):
        raise StemicError(f"Give the path of a file, not a {type(path).__name__}.")
    name = os.fsdecode(path)
    if not name or "\0" in name or "://" in name:
        raise StemicError(f"{name!r} is not a path. Give the path of a file on this computer.")
    return Path(os.path.expanduser(name))


def identify(path: Path) -> tuple[str, bool]:
    """Return a readable file's extension, and whether gzip is wrapped around it."""
    if path.is_dir():
        raise StemicError("It is a directory. Give the path of a data file in it.")
    if not path.exists():
        raise StemicError(f"There is no such file. {_lookalike(path)}")
    packed = path.suffix.lower() == ".gz"
    suffix = (Path(path.stem) if packed else path).suffix.lower()
    if packed and KINDS.get(suffix) != "text":
        raise StemicError("Only text is read through gzip, as in data.csv.gz. Unpack it first.")
    if suffix not in KINDS:
        fault = f"The extension {suffix!r} is not known" if suffix else "It has no extension"
        raise StemicError(
            f"{fault}. Export the data from the program that made it, as one of "
            f"{listing(KINDS, len(KINDS))}."
        )
    with path.open("rb") as stream:
        start = stream.read(512)
    if not start:
        raise StemicError("It is empty. Check the export that made it.")
    _check_contents(start, ".csv.gz" if packed else suffix)
    return suffix, packed


def _lookalike(path: Path) -> str:
    if not path.parent.is_dir():
        return f"The directory {str(path.parent)!r} does not exist either. Check the path."
    offer = nearest(path.name, (p.name for p in path.parent.iterdir() if p.suffix.lower() in KINDS))
    if offer.startswith("Did you mean"):
        return offer
    return f"Check its name, and that it is in {str(path.parent.absolute())!r}."


def _check_contents(start: bytes, suffix: str) -> None:
    for signature, (contents, suffixes) in _SIGNATURES.items():
        if start.startswith(signature):
            if suffix not in suffixes:
                raise StemicError(
                    f"Its extension is wrong, for it holds {contents}. "
                    f"Rename it to end in {suffixes[0]}, or save the data as CSV."
                )
            return
    if start.lstrip(b"\xef\xbb\xbf \r\n").lower().startswith((b"<!doctype", b"<html", b"<?xml")):
        raise StemicError("It holds a web page or XML. Download it again, or save it as CSV.")
    is_binary = KINDS.get(suffix) != "text" and suffix not in _MAY_BE_TEXT
    if is_binary and b"\0" not in start and b"\n" in start:
        text = start.decode("latin-1")
        if not any(letter < "\t" for letter in text):
            raise StemicError(
                "Its extension is wrong, for it holds plain text. Rename it to end in .csv."
            )


def name_or_position(sheet: str | int | None, names: list[str]) -> str | int | None:
    """The command line gives a position as text. A sheet that is so named comes first."""
    if isinstance(sheet, str) and sheet.isdecimal() and sheet not in names:
        return int(sheet)
    return sheet
