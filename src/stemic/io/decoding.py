"""The bytes of a text file as text with plain line ends."""

import codecs
import re

from stemic.core.errors import StemicError
from stemic.core.notes import Note, doubt, doubt_if

# The UTF-32 marks come first because one of them starts with a UTF-16 mark.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CONTROLS = re.compile("[\x01-\x08\x0e-\x19]")
_STRAY_BYTE = re.compile("[\udc80-\udcff]")
# Western words seldom have four accents in a row; words of other scripts nearly always do.
_OTHER_SCRIPT = re.compile(rb"[\x80-\x9f\xa1-\xff]{4}|[\x81\x8d\x8f\x90\x9d]")
_REMEDY = (
    "Name the encoding, such as encoding='cp1250' (Central European), 'cp1251' (Cyrillic), "
    "'gbk' (Chinese), 'cp932' (Japanese) or 'cp949' (Korean), or save the file as UTF-8."
)


def decode(raw: bytes, encoding: str | None, notes: list[Note]) -> str:
    """Decode a file, by its own marks unless the encoding is given."""
    encoding = encoding or _wide_encoding(raw)
    try:
        text = raw.decode(encoding or "utf-8")
    except LookupError:
        raise StemicError(f"encoding={encoding!r} is not known. {_REMEDY}") from None
    except UnicodeError as error:
        if encoding:
            raise StemicError(f"It is not valid {encoding} text ({error}). {_REMEDY}") from None
        _refuse_binary(raw[:4096].decode("latin-1"))
        text = _decode_legacy(raw, notes)
    _refuse_binary(text[:4096])
    if "\0" in text:  # the parser would cut a cell short at each one
        text = text.replace("\0", "")
        notes.append(
            doubt(
                "NUL characters",
                "NUL characters were removed.",
                "Check that the file is not damaged.",
            )
        )
    if "\r" in text:
        # A line end translated twice on Windows is still one line end.
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text.lstrip("\ufeff").removesuffix("\x1a")


def _wide_encoding(raw: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if raw.startswith(mark):
            return encoding
    even = raw[0:2000:2]
    odd = raw[1:2000:2]
    if odd.count(0) > len(odd) / 2 > 5 * even.count(0):
        return "utf-16-le"
    if even.count(0) > len(even) / 2 > 5 * odd.count(0):
        return "utf-16-be"
    return None


def _refuse_binary(start: str) -> None:
    if len(_CONTROLS.findall(start)) > len(start) / 50:
        raise StemicError(
            "It holds binary data, not text. Give it the extension of its true format, "
            "or export it again as CSV."
        )


def _decode_legacy(raw: bytes, notes: list[Note]) -> str:
    text = raw.decode("utf-8", "surrogateescape")
    strays = len(_STRAY_BYTE.findall(text))
    valid = len(text) - len(text.encode("ascii", "ignore")) - strays
    if valid >= strays:
        notes.append(
            doubt(
                "mixed encodings",
                "The file mixes UTF-8 with another encoding, which was read as Windows-1252.",
                f"Check the accented letters. {_REMEDY}",
            )
        )
        return _STRAY_BYTE.sub(
            lambda match: bytes([ord(match[0]) - 0xDC00]).decode("cp1252", "replace"), text
        )
    if found := _OTHER_SCRIPT.search(raw):
        line = len(raw[: found.end()].splitlines())
        raise StemicError(f"Line {line} is neither UTF-8 nor Windows-1252 text. {_REMEDY}")
    text = raw.removeprefix(codecs.BOM_UTF8).decode("cp1252")
    first = next(at for at, letter in enumerate(text) if not letter.isascii())
    example = re.findall(r"[^\s,;\"]+", text[first - min(first, 12) : first + 12])
    word = next((word for word in example if not word.isascii()), text[first])
    finding = f"The file is not UTF-8 and was read as Windows-1252, which gives {word!r}."
    # Accents with no plain letter beside them are more likely short words of another script.
    western = re.search(r"[A-Za-z0-9][^\x00-\x7f]|[^\x00-\x7f][A-Za-z0-9]", text)
    advice = "If that is wrong, pass encoding=." if western else _REMEDY
    notes.append(doubt_if(not western, "encoding", finding, advice))
    return text
