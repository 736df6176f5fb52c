"""Bring a saved fit of an earlier format version up to the next."""

import ast
from collections.abc import Callable
from typing import Any

Document = dict[str, Any]


def statistic_of_version_1(key: str) -> tuple[str, Any]:
    """Version 1 named a statistic by its kind and the `repr` of a column's name or expression."""
    kind, _, spelling = key.partition(" ")
    subject = ast.literal_eval(spelling)
    return kind, ("col", subject) if isinstance(subject, str) else subject


def _from_version_1(document: Document) -> Document:
    statistics = [
        [*statistic_of_version_1(key), value] for key, value in document["statistics"].items()
    ]
    notes = [
        {
            "code": "other",
            "severity": "doubt" if note["doubt"] else "remark",
            "finding": note["text"],
            "advice": "",
        }
        for note in document["notes"]
    ]
    return document | {"version": 2, "statistics": statistics, "notes": notes}


MIGRATIONS: dict[int, Callable[[Document], Document]] = {1: _from_version_1}
