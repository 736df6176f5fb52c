"""Notes: what was done on the user's behalf, and what is in doubt."""

import enum
import inspect
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from stemic.core.errors import StemicWarning
from stemic.core.stored import Fields, StoredForm, reduce_to_record, register

_PACKAGE = str(Path(__file__).parent.parent)


class Severity(enum.StrEnum):
    REMARK = "remark"
    DOUBT = "doubt"  # it could change a conclusion, so it is also raised as a warning


class Note(str):
    """A finding followed by advice. Users read it as text; code reads its fields.

    Attributes
    ----------
    code
        The kind of finding, such as "separation".
    finding
        What was found or done, which stands alone where a note is passed on in brief.
    advice
        What follows from it, and the remedy.
    """

    code: str
    severity: Severity
    finding: str
    advice: str

    def __new__(cls, code: str, severity: Severity, finding: str, advice: str = "") -> "Note":
        note = super().__new__(cls, f"{finding} {advice}" if advice else finding)
        note.code = code
        note.severity = Severity(severity)
        note.finding = finding
        note.advice = advice
        return note

    def __reduce__(self) -> tuple[Any, ...]:
        return reduce_to_record(self)

    def about(self, subject: str) -> "Note":
        """Return the same note, headed by what it concerns."""
        return Note(self.code, self.severity, f"{subject}: {self.finding}", self.advice)


def _write_note(note: Note) -> Fields:
    return vars(note) | {"severity": note.severity.value}


# Here, and not with the other forms, because a frame from `read` carries notes.
register(Note, StoredForm(kind="note", write=_write_note, read=lambda fields: Note(**fields)))


def remark(code: str, finding: str, advice: str = "") -> Note:
    return Note(code, Severity.REMARK, finding, advice)


def doubt(code: str, finding: str, advice: str = "") -> Note:
    return Note(code, Severity.DOUBT, finding, advice)


def doubt_if(serious: bool, code: str, finding: str, advice: str = "") -> Note:
    return Note(code, Severity.DOUBT if serious else Severity.REMARK, finding, advice)


def as_note(text: str) -> Note:
    """Take plain text, which a user may have added to a result's notes, as a remark."""
    return text if isinstance(text, Note) else remark("other", text)


def doubts(notes: Iterable[str]) -> list[Note]:
    return [note for note in map(as_note, notes) if note.severity is Severity.DOUBT]


def warn_of_doubts(notes: Iterable[str]) -> None:
    """Raise each doubt among the notes as a warning that points at the user's own line."""
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame = frame.f_back
        level += 1
    for note in doubts(notes):
        warnings.warn(str(note), StemicWarning, stacklevel=level)
