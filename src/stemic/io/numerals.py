"""Numbers as people write them: decimal marks, groups of thousands and minus signs."""

import re
from collections.abc import Iterable

from stemic.core.errors import StemicError
from stemic.core.notes import Note, doubt

OTHER_MARK = {".": ",", ",": "."}

_SPELLING = str.maketrans(
    "−–－＋．０１２３４５６７８９\u00a0\u202f\u2009’",
    "---+.0123456789   '",
)


def _pattern(mark: str) -> re.Pattern[str]:
    point = re.escape(mark)
    gap = f"[{OTHER_MARK[mark]} ']"
    plain = rf"(?:\d+{point}?\d*|{point}\d+)(?:e[+-]?\d+)?|inf|infinity"
    # Groups of two are the Indian style, 12,34,567. With spaces they are telephone numbers.
    groups = rf"[1-9]\d{{0,2}}(?P<gap>{gap})(?:\d{{3}}(?P=gap)|\d\d,)*\d{{3}}(?:{point}\d*)?"
    return re.compile(rf"[+-]?(?:{plain}|{groups})", re.ASCII | re.IGNORECASE)


_PATTERNS = {mark: _pattern(mark) for mark in OTHER_MARK}


def to_number(text: str, mark: str) -> int | float | None:
    """Read text as a number with this decimal mark, or return None."""
    if not text.isascii():
        text = text.translate(_SPELLING)
    match = _PATTERNS[mark].fullmatch(text) if len(text) < 400 else None
    if match is None:
        return None
    if match["gap"]:
        text = text.replace(match["gap"], "").replace(OTHER_MARK[mark], "")
    return int(text) if text.lstrip("+-").isdigit() else float(text.replace(",", "."))


def is_number(text: str) -> bool:
    return to_number(text, ".") is not None or to_number(text, ",") is not None


def is_grouped(text: str, mark: str) -> bool:
    """Say whether a number's text has a thousands separator."""
    return any(gap in text for gap in OTHER_MARK[mark] + " '\u00a0\u202f\u2009’")


def evident_mark(cells: Iterable[str]) -> str | None:
    """Return the decimal mark that most cells prove, as 1,5 does and 1,500 does not."""
    votes = {".": 0, ",": 0}
    for cell in cells:
        if "." in cell or "," in cell:
            fits = [mark for mark in votes if to_number(cell, mark) is not None]
            if len(fits) == 1:
                votes[fits[0]] += 1
    return max(votes, key=votes.__getitem__) if any(votes.values()) else None


def choose_mark(cells: list[str], delimiter: str | None, notes: list[Note]) -> str:
    """Settle the decimal mark from the cells, or failing that from the delimiter's custom."""
    if mark := evident_mark(cells):
        return mark
    comma, point = (
        next((cell for cell in cells if sign in cell and is_number(cell)), None) for sign in ",."
    )
    if comma and delimiter == ";" and not point:
        return ","
    if comma and delimiter != ",":
        raise StemicError(
            f"The comma in {comma!r} may mark decimals or thousands. "
            "Pass decimal=',' if it marks decimals, or decimal='.' if thousands."
        )
    example = comma or (point if delimiter == ";" else None)
    if example:
        notes.append(
            doubt(
                "decimal mark",
                f"{example!r} was read as {to_number(example, '.')}, but may be "
                f"{to_number(example, ',')}.",
                "Pass decimal='.' or decimal=',' to settle it.",
            )
        )
    return "."
