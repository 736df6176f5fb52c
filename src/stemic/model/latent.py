"""Latent columns, which are missing in every row: what may read them, and how they are read."""

from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from stemic.core.errors import StemicError
from stemic.formula.parsing import Factor, Formula
from stemic.model.frames import Schema, Values, labels_of
from stemic.model.specification import Declaration, NodeSpec

# These functions learn their levels, knots or centres from recorded values.
_NEED_VALUES = ("C", "poly", "bs", "cr", "center", "scale", "nscore")


def check_uses_of_latent(declarations: Collection[Declaration]) -> None:
    """Refuse a model in which how something was recorded depends on a latent column."""
    latent = {d.column: d for d in declarations if isinstance(d, NodeSpec) and d.is_latent}
    if not latent:
        return
    for declaration in declarations:
        if used := sorted(latent.keys() & set(_seen_columns(declaration))):
            raise StemicError(
                f"{declaration!r} needs the values of {used[0]!r}, which is latent and never "
                "recorded. A latent column can be a term of a formula, scale= or zero=, and "
                "nothing else."
            )
        if isinstance(declaration, NodeSpec):
            for formula in declaration.formulas:
                for factor in formula.factors:
                    _check_factor(factor, latent)


def _seen_columns(node: Declaration) -> list[str | None]:
    if not isinstance(node, NodeSpec):
        return list(node.reads)
    recording = node.recording
    own = node.column if node.is_missingness else None
    rules = (*recording.gate_columns, *recording.limit_columns, *recording.flags)
    return [own, node.event, node.cluster, *node.indicators, *rules]


def _check_factor(factor: Factor, latent: dict[str, NodeSpec]) -> None:
    for name in latent.keys() & set(factor.columns):
        if latent[name].levels is not None and factor.syntax[:2] == ("call", "C"):
            continue
        if functions := [each for each in factor.functions if each in _NEED_VALUES]:
            raise StemicError(
                f"In the term {factor.name!r}, {functions[0]}() needs recorded values, and "
                f"{name!r} is latent. Use the column itself, or a power such as I({name} ** 2)."
            )


def latent_values(nodes: Collection[NodeSpec], rows: int, schema: Schema) -> Values:
    """Return the latent columns, all empty, and tell the schema of the classes' levels."""
    for node in nodes:
        schema.levels[node.column] = None if node.levels is None else [*range(1, node.levels + 1)]
    return {node.column: np.full(rows, np.nan) for node in nodes}


def placeholders(nodes: Collection[NodeSpec], rows: int) -> dict[str, Any]:
    """Columns of the right types, for a frame in which drawn values are to pass as recorded."""
    columns: dict[str, Any] = {}
    for node in nodes:
        if node.levels is None:
            columns[node.column] = np.zeros(rows)
        else:
            columns[node.column] = pd.Categorical(1 + np.arange(rows) % node.levels)
    return columns


def check_measured(nodes: Collection[NodeSpec], frame: pd.DataFrame) -> None:
    """Refuse to fit a latent column that is in the data, or on which the data could not bear."""
    read = {name for node in nodes for name in node.reads}
    for name in (node.column for node in nodes if node.is_latent):
        if name in labels_of(frame):
            raise StemicError(
                f"The data have a column {name!r}, but a Latent column is never recorded. Give "
                "the latent one another name, or model the recorded one with a family."
            )
        if name not in read:
            raise StemicError(
                f"No node reads the latent column {name!r}, so the data say nothing of "
                f"it. Make it a term of its indicators, as in Normal('item ~ {name}')."
            )


def refuse_analysing(nodes: Collection[NodeSpec], analysis: Formula) -> None:
    used = {*analysis.columns, *analysis.response_columns}
    if analysed := [node.column for node in nodes if node.column in used]:
        raise StemicError(
            f"Column {analysed[0]!r} is latent, and completed sets omit it. Put that regression "
            "in the model as a node, and read the fit's own estimates."
        )
