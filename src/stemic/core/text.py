"""One description of a result, rendered as plain text or as HTML."""

import html
import math
import numbers
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

WIDTH = 96


@dataclass(frozen=True)
class Heading:
    text: str


@dataclass(frozen=True)
class Code:
    text: str


@dataclass(frozen=True)
class Table:
    frame: pd.DataFrame
    formats: dict[str, str] = field(default_factory=dict)  # a format spec by column


@dataclass(frozen=True)
class Notes:
    notes: Sequence[str]


Block = Heading | Code | Table | Notes | str


def number(value: Any, spec: str | None = None) -> str:
    """Format one cell: four significant digits unless a spec says otherwise."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        return "" if value is None or value is pd.NA else str(value)
    size = abs(float(value))
    if math.isnan(size):
        return "-"
    if spec is None and isinstance(value, numbers.Integral):
        return str(value)
    if spec is None:
        spec = ".0f" if 1e4 <= size < 1e9 else ".4g"
    return format(value, spec)


def _cells(table: Table) -> tuple[list[list[str]], list[bool]]:
    """Return the rows of text, header first, and whether each column aligns left."""
    frame = table.frame
    depth = frame.index.nlevels
    rows = [[str(name or "") for name in frame.index.names] + [str(c) for c in frame.columns]]
    specs = [table.formats.get(column) for column in frame.columns]
    last: tuple[Any, ...] = ()
    for label, *values in frame.itertuples(name=None):
        key = label if depth > 1 else (label,)
        shown = [
            "" if i < depth - 1 and key[: i + 1] == last[: i + 1] else number(part)
            for i, part in enumerate(key)
        ]
        rows.append(shown + [number(v, spec) for v, spec in zip(values, specs, strict=True)])
        last = key
    return rows, [True] * depth + [not pd.api.types.is_numeric_dtype(t) for t in frame.dtypes]


def _block_text(block: Block) -> str:
    match block:
        case Heading(text):
            return text
        case Code(text):
            return textwrap.indent(text, "  ")
        case Table():
            rows, left = _cells(block)
            widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
            pads = [str.ljust if flush else str.rjust for flush in left]
            return "\n".join(
                "  ".join(p(c, w) for p, c, w in zip(pads, row, widths, strict=True)).rstrip()
                for row in rows
            )
        case Notes(notes):
            items = [_fill(note, "- ", "  ") for note in notes]
            return "\n".join(["Notes", *items]) if items else ""
        case _:
            return _fill(block, "", "")


def _fill(text: str, first: str, rest: str) -> str:
    return textwrap.fill(
        text, WIDTH, initial_indent=first, subsequent_indent=rest, break_on_hyphens=False
    )


def _escape(text: str) -> str:
    # Notebooks typeset what lies between two dollar signs of one text node.
    return html.escape(text).replace("$", "<span>$</span>")


def _block_html(block: Block) -> str:
    match block:
        case Heading(text):
            return f"<h4>{_escape(text)}</h4>"
        case Code(text):
            return f"<pre>{_escape(text)}</pre>"
        case Table():
            rows, left = _cells(block)

            def line(row: list[str], tag: str) -> str:
                cells = (
                    f'<{tag} style="text-align:{"left" if flush else "right"}">'
                    f"{_escape(cell)}</{tag}>"
                    for cell, flush in zip(row, left, strict=True)
                )
                return f"<tr>{''.join(cells)}</tr>"

            body = "".join(line(row, "td") for row in rows[1:])
            return f"<table><thead>{line(rows[0], 'th')}</thead><tbody>{body}</tbody></table>"
        case Notes(notes):
            items = "".join(f"<li>{_escape(note)}</li>" for note in notes)
            return f'<p><b>Notes</b></p><ul class="notes">{items}</ul>' if items else ""
        case _:
            return f"<p>{_escape(block)}</p>"


def as_text(blocks: Sequence[Block]) -> str:
    return "\n\n".join(filter(None, map(_block_text, blocks)))


def as_html(blocks: Sequence[Block]) -> str:
    return f'<div class="stemic">{"".join(map(_block_html, blocks))}</div>'


class Summary(str):
    """Text that shows as itself at a prompt and as tables in a notebook."""

    _html: str

    def __new__(cls, text: str, html: str = "") -> "Summary":
        summary = super().__new__(cls, text)
        summary._html = html
        return summary

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._html


class Printable:
    """A result that describes itself once, in `_blocks`."""

    def _blocks(self) -> list[Block]:
        raise NotImplementedError

    def summary(self) -> Summary:
        """Describe the result in words and tables.

        Returns
        -------
        str
            The text that printing shows. It renders as tables in a notebook.
        """
        blocks = self._blocks()
        return Summary(as_text(blocks), as_html(blocks))

    def __repr__(self) -> str:
        return as_text(self._blocks())

    def _repr_html_(self) -> str:
        return as_html(self._blocks())
