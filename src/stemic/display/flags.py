"""The library's advice, in the words of the command line."""

import re
import shlex

from stemic.core.notes import Note, as_note

_OPTIONS = "cluster|columns|decimal|delimiter|encoding|missing|outcome|sheet"
_KEYWORD = re.compile(rf"(?<![^\s(])({_OPTIONS})=(?:'([^']*)'|(?=[.,]?(?:\s|$)))")
_DESIGN = re.compile(r"design=st\.Design\(weights='([^']*)'\)")
_MEASURE = re.compile(r"measures=\{'([^']*)': '([^']*)'\}")


def in_flags(text: str) -> str:
    """Turn "pass cluster='school'" into "pass --cluster school"."""
    text = _DESIGN.sub(lambda found: _flag("survey-weights", found[1]), text)
    text = _MEASURE.sub(lambda found: _flag("measure", f"{found[1]}: {found[2]}"), text)
    return _KEYWORD.sub(lambda found: _flag(found[1], found[2]), text)


def note_in_flags(text: str) -> Note:
    note = as_note(text)
    return Note(note.code, note.severity, in_flags(note.finding), in_flags(note.advice))


def _flag(name: str, value: str | None) -> str:
    if value is None:
        return f"--{name}"
    if value in (".", ","):  # bare, it would be lost among the sentence's own marks
        return f"--{name} {value!r}"
    return f"--{name} {shlex.quote(value)}"
