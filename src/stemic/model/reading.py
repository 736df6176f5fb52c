"""Read a model's columns from a frame, and deduce all that its declarations settle."""

import numpy as np
import pandas as pd

from stemic.core.errors import counted
from stemic.core.notes import Note, remark
from stemic.families.registry import FINITE
from stemic.formula.expressions import evaluate, indicator_key
from stemic.model import derivation
from stemic.model.dataset import Dataset, Interval
from stemic.model.design_matrix import Designer, declared_categories
from stemic.model.frames import (
    Schema,
    Values,
    check_frame,
    find_label,
    is_missing,
    labels_of,
    refuse,
)
from stemic.model.gates import Gate, add_levels_of_otherwise, find_gates
from stemic.model.graph import ModelSpec
from stemic.model.latent import latent_values
from stemic.model.limits import check_limit_columns, read_censoring
from stemic.model.per_cluster import check_cluster_predictors, spread_over_clusters
from stemic.model.specification import NodeSpec, Role
from stemic.model.units import Weighting, read_units


def read_dataset(
    model: ModelSpec,
    frame: pd.DataFrame,
    schema: Schema,
    weights: Weighting = None,
    notes: list[Note] | None = None,
    cluster: str | None = None,
) -> Dataset:
    """Read a model's columns. The schema learns the levels of any that it has not met.

    A model without clusters of its own takes those of the column `cluster` as its units.
    """
    frame = _with_derived_columns(model, check_frame(frame))
    recorded = _read_values(model, frame, schema, notes)
    notes = [] if notes is None else notes
    units = read_units(frame, weights, model.cluster or cluster)
    spread = {}
    if units.clusters is not None:
        spread = spread_over_clusters(model, recorded, units.clusters, schema)
        recorded |= spread
    values = dict(recorded)
    censoring = _censor(model, values, schema, notes)
    gates = find_gates(model, Designer.without_data(schema))
    _deduce(model, values, gates, censoring, schema, notes)
    rewritten = frozenset(name for name in recorded if values[name] is not recorded[name])
    unasked = {}
    for name in rewritten:
        # A Missing node describes the frame, in which a limit or a closed gate is no hole.
        was_missing = np.isnan(recorded[name])
        if name in gates:
            is_closed = evaluate(gates[name].is_open, values) == 0
            was_missing &= ~is_closed
            unasked[name] = is_closed & np.isnan(values[name])
        values[indicator_key(name)] = was_missing.astype(float)
    if units.clusters is not None:
        check_cluster_predictors(model, values, units.clusters, schema)
    return Dataset(
        frame=frame,
        values=values,
        units=units,
        censoring=censoring,
        unasked=unasked,
        rewritten=rewritten.union(spread),
    )


def _with_derived_columns(model: ModelSpec, frame: pd.DataFrame) -> pd.DataFrame:
    absent = [derived.column for derived in model.derived if derived.column not in labels_of(frame)]
    return frame.assign(**dict.fromkeys(absent, np.nan)) if absent else frame


def _read_values(
    model: ModelSpec, frame: pd.DataFrame, schema: Schema, notes: list[Note] | None
) -> Values:
    finite = [node for node in model.with_role(Role.VALUES) if node.family.support in FINITE]
    categorical = {node.column for node in finite}
    for node in model.nodes:
        categorical.update(*map(declared_categories, node.formulas))
    values = schema.read(frame, model.columns, categorical, notes)
    values |= latent_values(model.latent, len(frame), schema)
    add_levels_of_otherwise(model, schema)
    labels = labels_of(frame)
    for name in model.indicators:
        if name not in values:  # only its missingness is used, so it may hold anything
            values[name] = np.where(is_missing(frame[find_label(labels, name)]), np.nan, 0.0)
    return values


def _censor(
    model: ModelSpec, values: Values, schema: Schema, notes: list[Note]
) -> dict[str, Interval]:
    """Empty the cells that hold a limit, and return their intervals."""
    censoring = {}
    for node in model.with_role(Role.VALUES):
        check_limit_columns(node, values, schema)
        if not node.recording.flags:
            continue
        limits = read_censoring(node, values)
        if limits.limited.any():
            censoring[node.column] = limits
            values[indicator_key(node.column)] = np.isnan(values[node.column]).astype(float)
            values[node.column] = np.where(limits.limited, np.nan, values[node.column])
            finding = (
                f"Column {node.column!r} holds a limit in {counted(limits.limited.sum(), 'row')}."
            )
            advice = "Completed sets replace it there with a value drawn beyond the limit."
            notes.append(remark("censored", finding, advice))
    return censoring


def _deduce(
    model: ModelSpec,
    values: Values,
    gates: dict[str, Gate],
    censoring: dict[str, Interval],
    schema: Schema,
    notes: list[Note],
) -> None:
    """Close gates, compute derived columns and solve for their parts, until no more follows."""
    designer = Designer.without_data(schema)
    formulas = {derived: designer.scalar(derived.factor) for derived in model.derived}
    gated = [node for node in model.with_role(Role.VALUES) if node.column in gates]
    if not formulas and not gated:
        return
    before = dict(values)
    while True:
        gaps = _count_gaps(values)
        for node in gated:
            _close_gate(node, gates[node.column], values, censoring, schema)
        for derived, expression in formulas.items():
            values[derived.column] = derivation.compute(derived, expression, values)
            parts = derivation.solve_for_parts(derived, expression, values, model)
            for name, solved in parts.items():
                is_censored = censoring[name].limited if name in censoring else False
                values[name] = np.where(is_censored, np.nan, solved)
        if _count_gaps(values) == gaps:
            break
    for derived, expression in formulas.items():
        notes += derivation.report(derived, expression, before, values, model)


def _count_gaps(values: Values) -> int:
    return sum(int(np.isnan(column).sum()) for column in values.values())


def _close_gate(
    node: NodeSpec, gate: Gate, values: Values, censoring: dict[str, Interval], schema: Schema
) -> None:
    name = node.column
    is_closed = evaluate(gate.is_open, values) == 0
    answered = ~np.isnan(values[name]) & (values[name] != gate.otherwise)
    shown = values[name]
    if name in censoring:
        answered |= censoring[name].limited
        shown = np.fmin(shown, np.where(np.isinf(censoring[name].upper), *censoring[name]))
    if (levels := schema.levels[name]) is not None:
        shown = np.array(levels, dtype=object)[np.nan_to_num(shown).astype(int)]
    assert node.recording.where is not None
    refuse(
        name,
        is_closed & answered,
        shown,
        f"recorded where {node.recording.where.text} is false",
        "Correct the answer or the gate, or give what is recorded there as otherwise=.",
    )
    values[name] = np.where(is_closed, gate.otherwise, values[name])
