"""Where a table lies among the rows of a text file or a sheet."""

from collections import Counter

from stemic.core.errors import StemicError, counted
from stemic.core.notes import Note, doubt_if
from stemic.io.codes import MISSING_WORDS
from stemic.io.numerals import is_number

SAMPLE_ROWS = 200


def extent(row: list[str]) -> int:
    """Count a row's cells up to the last that holds anything."""
    return next((at for at in range(len(row), 0, -1) if row[at - 1].strip()), 0)


def find_header(rows: list[list[str]], notes: list[Note]) -> int:
    """Return the place of the column names among the first rows, whose cells are trimmed."""
    used = [at for at, row in enumerate(rows) if any(row)]
    if not used:
        raise StemicError("It is empty. Check the export that made it.")
    table = [rows[at] for at in used]
    lower = table[len(table) // 2 :]  # titles may outnumber a short table
    usual = Counter(map(extent, lower)).most_common(1)[0][0]
    width = max(usual, sorted(map(_filled, table))[len(table) * 3 // 4])
    found = next((at for at in range(len(table)) if not _is_title(table[at : at + 3], width)), 0)
    if found and _is_data(table[found], table[found - 1]):
        found -= 1
    if width == 1 and not found and len(used) > 2 and used[1] > used[0] + 1:
        # Above a single column, only a blank line and then a word above a number show a title.
        found = int(table[1][0][:1].isalpha() and _are_names(table[1]) and is_number(table[2][0]))
    if found:
        title = " ".join(filter(None, table[0]))[:60]
        skipped = counted(found, "row")
        finding = f"Skipped {skipped} above the column names, starting with {title!r}."
        # With no numbers below it, nothing confirms that this row is the header.
        confirmed = any(is_number(cell) for row in table[found + 1 :] for cell in row)
        advice = "" if confirmed else "Check the column names."
        notes.append(doubt_if(not confirmed, "title rows", finding, advice))
    return used[found]


def _filled(row: list[str]) -> int:
    return sum(map(bool, row))


def _is_title(rows: list[list[str]], width: int) -> bool:
    row = rows[0]
    filled = _filled(row)
    if len(rows) < 2:
        return False
    names_follow = len(rows) > 2 and _are_names(rows[1]) and any(map(is_number, rows[2]))
    comment_follows = rows[1][0].startswith("#") and _are_names(rows[1])
    if row[0].startswith("#") and (names_follow or comment_follows or len(row) > width):
        return True
    if filled >= width or (not row[0] and filled == width - 1):
        return False
    if len(row) < width or 2 * filled <= width:
        return True
    # Names of groups of columns leave gaps, which the true names below them do not.
    return names_follow and _filled(rows[1]) >= width


def _are_names(row: list[str]) -> bool:
    return not any(is_number(cell) or cell in MISSING_WORDS for cell in row if cell)


def _is_data(row: list[str], above: list[str]) -> bool:
    """Tell a first row of data, below a header with gaps, from names such as id, 2019, 2020."""
    if _filled(above) > 1:
        return not _are_names(row)
    return all(is_number(cell) or cell in MISSING_WORDS for cell in row)


def is_padding(last: int, gaps: bool, blank_rows: bool, notes: list[Note]) -> bool:
    """Decide whether the `last` empty rows of a table are padding, and note it if they are.

    `gaps` says whether the table may write a missing value as an empty cell, and `blank_rows`
    whether it has wholly empty rows higher up, which shows that such rows are subjects.
    """
    if blank_rows or not last:
        return False
    finding = f"Dropped {counted(last, 'empty row')} at the end, as padding."
    advice = "If they are subjects with nothing observed, write NA in them." if gaps else ""
    notes.append(doubt_if(gaps, "padding", finding, advice))
    return True
