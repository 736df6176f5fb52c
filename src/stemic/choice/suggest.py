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
    frame = check_frame(data)
    regression = as_regression(analysis)
    outcome = _outcome(outcome, regression)
    wanted = [str(column) for column in columns or ()]
    if outcome is not None:
        wanted.append(outcome)
    if regression is not None:
        wanted += regression.columns
    labels = labels_of(frame)
    for name in wanted:
        find_label(labels, name)
    skipped = {str(weights)}
    if columns is not None:
        skipped |= labels.keys() - set(wanted)
    notes: list[Note] = []
    with one_blas_thread():
        kinds = read_kinds(frame, wanted, skipped, notes)
        drafter = Drafter(frame, weights, kinds, outcome, regression, notes)
        return drafter.candidates(), notes


def _outcome(outcome: str | None, regression: RegressionSpec | None) -> str | None:
    if regression is None:
        return None if outcome is None else str(outcome)
    if outcome is not None and str(outcome) not in regression.outcomes:
        raise StemicError(
            f"outcome={outcome!r} is not the outcome of the analysis. Give one of the two."
        )
    return regression.outcomes[0]
