"""Refuse values that a node cannot take, and columns from which it could learn nothing."""

import numpy as np

from stemic.core.errors import StemicError, quoted
from stemic.core.notes import Note, doubt
from stemic.families.registry import FINITE
from stemic.formula.expressions import evaluate
from stemic.model.dataset import Dataset, Interval
from stemic.model.design_matrix import Designer
from stemic.model.events import check_events, note_censoring
from stemic.model.frames import refuse, refuse_text, refuse_unseen, series_of
from stemic.model.limits import read_limits, whole_numbers_between
from stemic.model.response import Response
from stemic.model.specification import NodeSpec
from stemic.model.typed_limits import is_typed_limit


def check_type(node: NodeSpec, designer: Designer) -> None:
    if node.is_missingness or node.family.support in FINITE:
        return
    if (levels := designer.schema.levels[node.column]) is not None:
        cells = series_of(designer.frame, node.column).astype(object)
        refuse_text(node.column, cells.map(is_typed_limit).to_numpy(dtype=bool), cells)
        raise StemicError(
            f"Column {node.column!r} holds text or categories, such as {levels[0]!r}, and "
            f"{node.family.name} needs numbers. "
            f"Use {'Bernoulli' if len(levels) == 2 else 'Multinomial or Ordinal'}."
        )


def check_amounts(node: NodeSpec, amounts: np.ndarray, data: Dataset, designer: Designer) -> None:
    """Refuse recorded amounts outside the family's support or the declared limits."""
    name = node.column
    if node.is_missingness or node.family.support in FINITE:
        return
    outside, fault, remedy = node.family.outside(amounts)
    refuse(name, outside, amounts, f"{fault}, where {node.family.name} has no likelihood", remedy)
    for option in ("bounds", "clipped"):
        limits = getattr(node.recording, option)
        if limits.given:
            lower, upper = read_limits(limits, data.values, len(amounts))
            fault = f"outside {option}={tuple(limits)!r}"
            remedy = "Widen the limits, or set impossible values to missing."
            refuse(name, (amounts < lower) | (amounts > upper), amounts, fault, remedy)
    if node.event is not None:
        check_events(node, designer)


def check_against_response(
    node: NodeSpec, response: Response, amounts: np.ndarray, data: Dataset
) -> None:
    """Refuse what does not suit the levels or the range that were learnt."""
    name = node.column
    if node.is_missingness or node.is_latent:
        return
    if response.labels:
        unseen = ~np.isnan(amounts) & ~np.isin(amounts, response.level_values)
        refuse_unseen(name, unseen, series_of(data.frame, name), response.labels)
        return
    transformation = response.transformation
    if node.family.learns_transformation:
        outside = (amounts <= transformation.lower) | (amounts >= transformation.upper)
        remedy = "The column had no negative value when it was fitted: fit it with wider bounds=."
        refuse(name, outside, amounts, "where NormalScores has no likelihood", remedy)
    if name in data.censoring:
        _check_room_beyond_limits(node, response, data)


def _check_room_beyond_limits(node: NodeSpec, response: Response, data: Dataset) -> None:
    censoring = data.limits_of_censored(node.column)
    rows = len(data.frame)
    # A count below 1 is 0, so its support is open at −1.
    lowest = response.transformation.lower if response.continuous else -1.0
    support = Interval(np.full(rows, lowest), np.full(rows, response.transformation.upper))
    bounds = read_limits(node.recording.bounds, data.values, rows)
    if response.continuous:
        lower, upper = censoring.within(support).within(bounds)
        no_room = lower >= upper
    else:
        lower, upper = whole_numbers_between(censoring.within(support)).within(bounds)
        no_room = np.ceil(lower) > upper
    refuse(
        node.column,
        censoring.limited & no_room,
        np.where(np.isfinite(censoring.upper), censoring.upper, censoring.lower),
        "that is a limit with no possible value beyond it",
        "Put the true limit in each flagged row, not 0 or a code.",
    )


def check_informative(node: NodeSpec, designer: Designer, notes: list[Note]) -> None:
    """Refuse amounts that could not inform their node. New rows, which may be few, need not."""
    name = node.column
    amounts = designer.values[name]
    if node.is_latent:
        return
    if np.isnan(amounts).all():
        raise StemicError(
            f"Column {name!r} has no observed value, so nothing about it can be estimated. "
            "Remove it from the model."
        )
    if node.is_missingness:
        if not evaluate(("missing", name), designer.values).any():
            raise StemicError(f"Column {name!r} has no missing value. Remove its Missing node.")
    elif node.family.support in FINITE:
        _check_levels(node, designer, notes)
    elif np.nanmin(amounts) == np.nanmax(amounts):
        raise StemicError(f"Column {name!r} is constant. Remove its node and its terms.")
    if node.event is not None:
        note_censoring(node, designer, notes)


def _check_levels(node: NodeSpec, designer: Designer, notes: list[Note]) -> None:
    family = node.family
    name = node.column
    used = designer.values[name]
    labels = [label for label, value in designer.levels(("col", name)) if (used == value).any()]
    if len(labels) < 2:
        raise StemicError(
            f"Column {name!r} is constant at {labels[0]!r}. Remove its node and its terms."
        )
    if family.support == "binary" and len(labels) > 2:
        raise StemicError(
            f"Column {name!r} has {len(labels)} levels ({quoted(labels, 5)}) and {family.name} "
            "needs two. Use Multinomial or Ordinal, or recode it."
        )
    is_text = designer.schema.levels[name] is not None
    if family.support == "ordered" and is_text and len(labels) > 2:
        dtype = series_of(designer.frame, name).dtype
        if not getattr(dtype, "ordered", False):
            finding = (
                f"Column {name!r} has no declared order, so its levels were taken as "
                f"{' < '.join(map(str, labels))}."
            )
            advice = "If that is wrong, make it an ordered categorical."
            notes.append(doubt("undeclared order", finding, advice))
