"""How a text file separates its cells."""

import csv
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice
from typing import Any

from stemic.core.errors import StemicError, quoted
from stemic.io.codes import MISSING_WORDS
from stemic.io.layout import SAMPLE_ROWS
from stemic.io.numerals import is_number

NO_DELIMITER = "\x1f"  # stands in for a file of one column
_EVEN_ENOUGH = 0.6  # the evenness of lines, split at spaces, above which spaces separate cells


def records(text: str, delimiter: str) -> Any:
    """Return a lazy `csv` reader, whose `line_num` counts the lines used so far."""
    lines: Iterator[str] = (match[0] for match in re.finditer(r"[^\n]*\n|[^\n]+", text))
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def find_delimiter(text: str, suffix: str) -> str:
    """Choose the delimiter that splits the first rows most evenly."""
    rows = {delimiter: _sample(text, delimiter) for delimiter in "\t;,|"}
    scores = {delimiter: _evenness(sample) for delimiter, sample in rows.items()}
    if _commas_lie_in_numbers(rows[";"]):
        scores[","] = 0
    best = max(scores.values())
    if not best:
        spaced = suffix not in (".csv", ".tsv") and _evenness(_sample(text, " ")) > _EVEN_ENOUGH
        return " " if spaced else NO_DELIMITER
    tied = [delimiter for delimiter, score in scores.items() if score == best]
    # The right delimiter leaves cells that are numbers, where a wrong one leaves fragments.
    numeric = {delimiter: _numeric_share(rows[delimiter]) for delimiter in tied}
    tied = [delimiter for delimiter in tied if numeric[delimiter] == max(numeric.values())]
    if len(tied) > 1 and "\t" not in tied:
        raise StemicError(
            f"Its rows split evenly at both {quoted(tied)}. "
            f"Say which separates the cells, as in delimiter={tied[0]!r}."
        )
    return tied[0]


def _sample(text: str, delimiter: str) -> list[list[str]]:
    try:
        rows = list(islice(records(text, delimiter), SAMPLE_ROWS))
    except csv.Error:
        return []
    return [row for row in rows if len(row) > 1 or "".join(row).strip()]


def _evenness(rows: list[list[str]]) -> float:
    """Score from 0 to 1 the share of rows with the usual number of cells."""
    widths = Counter(len(row) for row in rows if len(row) > 1)
    if not widths:
        return 0
    width, count = widths.most_common(1)[0]
    # Titles may outnumber a short table, but then its rows come last.
    sparse = len(rows[0]) == 1 and widths.total() < len(rows) / 2
    if sparse and any(len(row) != width for row in rows[-3:]):
        return 0
    return count / len(rows)


def _commas_lie_in_numbers(rows: list[list[str]]) -> bool:
    """Recognise a single column such as x, 1,5, 2,25, whose name has no comma."""
    cells = [row[0].strip() for row in rows if len(row) == 1]
    if not cells or len(cells) < len(rows) or "," in cells[0]:
        return False
    return all(is_number(cell) or cell in MISSING_WORDS for cell in cells[1:])


def _numeric_share(rows: list[list[str]]) -> float:
    cells = [cell.strip() for row in rows for cell in row]
    return sum(map(is_number, cells)) / len(cells)
