"""Propose comparable candidates from the columns' types and patterns."""

from collections.abc import Sequence

import pandas as pd

from stemic.choice.column_kinds import read_kinds
from stemic.choice.drafting import Drafter
from stemic.core.errors import StemicError
from stemic.core.notes import Note
from stemic.core.workers import one_blas_thread
from stemic.model.frames import check_frame, find_label, labels_of
from stemic.model.graph import ModelSpec
from stemic.regression.specification import RegressionSpec


def as_regression(analysis: RegressionSpec | str | None) -> RegressionSpec | None:
    if not isinstance(analysis, RegressionSpec | str | None):
        raise StemicError(
            "analysis must be a Regression or a formula, so that its terms can be read."
        )
    return RegressionSpec(analysis) if isinstance(analysis, str) else analysis


def suggest(
    data: pd.DataFrame,
    outcome: str | None = None,
    *,
    analysis: RegressionSpec | str | None = None,
    columns: Sequence[str] | None = None,
    weights: str | None = None,
) -> tuple[dict[str, ModelSpec], list[Note]]:
    frame, regression, notes = check_frame(data), as_regression(analysis), list[str]()
    if regression is not None:
        if outcome is not None and str(outcome) not in regression.outcomes:
            raise StemicError(
                f"outcome={outcome!r} is not the outcome of the analysis. Give one of the two."
            )
        outcome = regression.outcomes[0]
    wanted = [
        str(c)
        for c in (
            *(columns or ()),
            *([] if outcome is None else [outcome]),
            *(regression.columns if regression else ()),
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
        return drafter.candidates(), notes
