"""Propose comparable candidates from the columns' types and patterns."""

import json
from collections.abc import Sequence

import pandas as pd

from stemic.choice.column_kinds import read_kinds
from stemic.choice.drafting import Drafter
from stemic.core.errors import StemicError, warn_of_doubts
from stemic.core.workers import one_blas_thread
from stemic.model.frames import check_frame, find_label, labels_of
from stemic.model.graph import Model
from stemic.regression.specification import Regression


class Candidates(dict[str, Model]):
    """A dict of models that prints as Python. ``notes`` says how they were chosen."""

    notes: list[str]

    def __repr__(self) -> str:
        lines = [f"# {note}" for note in getattr(self, "notes", [])] + ["candidates = {"]
        for name, model in self.items():
            lines += f"    {json.dumps(name, ensure_ascii=False)}: {model!r},".replace(
                "\n", "\n    "
            ).splitlines()
        return "\n".join([*lines, "}"])

    def _repr_pretty_(self, printer: object, cycle: bool) -> None:
        printer.text(repr(self))  # type: ignore[attr-defined]


def as_regression(analysis: "Regression | str | None") -> Regression | None:
    if not isinstance(analysis, Regression | str | None):
        raise StemicError(
            "analysis must be a Regression or a formula, so that its terms can be read."
        )
    return Regression(analysis) if isinstance(analysis, str) else analysis


def suggest(
    data: pd.DataFrame,
    outcome: str | None = None,
    *,
    analysis: Regression | str | None = None,
    columns: Sequence[str] | None = None,
    weights: str | None = None,
) -> Candidates:
    """Propose candidates for `rank`, over families, predictor sets and MCAR, MAR and MNAR.

    Parameters
    ----------
    data : DataFrame
    outcome : str, optional
        It is modelled last, on all the other columns if there are rows enough.
    analysis : Regression or str, optional
        In place of `outcome`. Every candidate holds all its terms.
    columns : list of str, optional
        The columns to use. By default all but identifiers, dates, constants and free text.
    weights : str, optional
        A column of frequency counts.

    Returns
    -------
    dict of Model
        It prints as Python that can be pasted and edited, and has ``notes``.
    """
    frame, regression, notes = check_frame(data), as_regression(analysis), list[str]()
    if regression is not None:
        if outcome is not None and str(outcome) not in regression._outcomes:
            raise StemicError(
                f"outcome={outcome!r} is not the outcome of the analysis. Give one of the two."
            )
        outcome = regression._outcomes[0]
    wanted = [
        str(c)
        for c in (
            *(columns or ()),
            *([] if outcome is None else [outcome]),
            *(regression._columns if regression else ()),
        )
    ]
    labels = labels_of(frame)
    for name in wanted:
        find_label(labels, name)
    skipped = {str(weights)} | (labels.keys() - set(wanted) if columns is not None else set())
    with one_blas_thread():
        drafter = Drafter(
            frame,
            weights,
            read_kinds(frame, wanted, skipped, notes),
            None if outcome is None else str(outcome),
            regression,
            notes,
        )
        candidates = Candidates(drafter.candidates())
    candidates.notes = notes
    warn_of_doubts(notes)
    return candidates
