"""Records that are stored as what they were made from, and are made again when they are read.

So a pickle holds no parsed formula, no design and nothing of the engine's plan.
"""

from dataclasses import dataclass
from typing import Any, get_args

import numpy as np

from stemic.core.errors import StemicError
from stemic.core.stored import Fields, StoredForm, fields_of, from_fields
from stemic.estimation.fitted import Fitted
from stemic.estimation.geometry import Geometry
from stemic.estimation.maximise import Solution
from stemic.estimation.saved_form import ROUND_TRIP
from stemic.families.custom import UsersDensity, restore_density
from stemic.families.registry import Family
from stemic.imputation.completed_sets import CompletedSets
from stemic.imputation.completion import Completer
from stemic.model.bound import Binding, bind_again
from stemic.model.frames import Values
from stemic.model.graph import ModelSpec, make_model
from stemic.model.layout import Layout, restore
from stemic.model.reading import read_dataset
from stemic.model.specification import Declaration, NodeSpec, declare


def _write_own_family(family: Family) -> Fields:
    assert isinstance(family.logpdf, UsersDensity)
    return {
        "name": family.name,
        "support": family.support,
        "parameters": dict(family.parameters),
        "smooth": family.smooth,
        "logpdf": family.logpdf.packed(),
    }


def _read_own_family(fields: Fields) -> Family:
    logpdf = restore_density(**fields.pop("logpdf"))
    return from_fields(Family, fields, logpdf=logpdf)


def _write_node(node: Declaration) -> Fields:
    family: Family | str = node.kind
    if isinstance(node, NodeSpec) and not node.family.built_in:
        family = node.family
    return {"family": family, "formula": str(node.formula), "options": node.options}


def _read_node(fields: Fields) -> Declaration:
    return declare(fields["family"], fields["formula"], **fields["options"])


def _write_layout(layout: Layout) -> Fields:
    return {"model": layout.model, "schema": layout.schema, "fixed": dict(layout.fixed)}


def _write_rows(binding: Binding) -> Fields:
    rows = {"frame": binding.frame, "weights": binding.units.weighting, "notes": binding.notes}
    clusters = binding.units.clusters  # which a ranking may have given to a model without any
    return rows if clusters is None else rows | {"cluster": clusters.column}


def bind_rows(layout: Layout, rows: Fields, *, fitted: bool) -> Binding:
    data = read_dataset(
        layout.model, rows["frame"], layout.schema, rows["weights"], cluster=rows.get("cluster")
    )
    return bind_again(layout, data, rows["notes"], for_fitting=fitted)


def _write_fit(fit: Fitted) -> Fields:
    fields = fields_of(fit, without="data")
    fields["estimates"] = fit.parameters.to_user(fit.theta)
    fields["rows"] = None
    fields["solution"] = None
    if fit.data is not None:
        fields["rows"] = _write_rows(fit.binding)
        fields["solution"] = fields_of(fit.solution, without="geometry")
    return fields


def _read_fit(fields: Fields) -> Fitted:
    layout = fields["layout"]
    _check_scale(layout, fields["theta"], fields.pop("estimates"))
    rows = fields.pop("rows")
    solution = fields.pop("solution")
    data = None if rows is None else fitted_data(layout, rows, solution)
    return from_fields(Fitted, fields, data=data)


def fitted_data(layout: Layout, rows: Fields, solution: Fields) -> tuple[Binding, Solution]:
    binding = bind_rows(layout, rows, fitted=True)
    geometry = Geometry(binding.problem, layout.parameters.free)
    return binding, from_fields(Solution, solution, geometry=geometry)


def _check_scale(layout: Layout, theta: np.ndarray, estimates: np.ndarray) -> None:
    """The engine's parameters must mean what they meant when they were stored."""
    parameters = layout.parameters
    agree = theta.shape == parameters.start.shape and np.allclose(
        parameters.to_user(theta), estimates, rtol=ROUND_TRIP, atol=0, equal_nan=True
    )
    if not agree:
        raise StemicError(
            "This pickle's estimates contradict each other, so it is damaged. Fit the model again."
        )


def _recorded(binding: Binding, name: str) -> np.ndarray:
    rows = binding.units.subjects
    return binding.values[name][rows] if name in binding.values else np.full(len(rows), np.nan)


def _drawn_cells(binding: Binding, completed: Values) -> dict[str, Fields]:
    """Of each column, the cells that differ from the data: one bit a subject, and their values."""
    cells = {}
    for name, values in completed.items():
        drawn = values != _recorded(binding, name)
        cells[name] = {"where": np.packbits(drawn), "values": values[drawn]}
    return cells


@dataclass(frozen=True, eq=False)
class _StoredCells:
    """In place of a sampler, it returns the cells that a set's seed gave when it was stored."""

    binding: Binding
    by_seed: dict[int, dict[str, Fields]]

    def __call__(self, theta: np.ndarray, rows: np.ndarray, seed: int) -> Values:
        completed = {}
        for name, cells in self.by_seed[seed].items():
            values = _recorded(self.binding, name)
            assert len(values) == len(rows), "only whole sets are stored"
            values[np.unpackbits(cells["where"], count=len(values)) == 1] = cells["values"]
            completed[name] = values
        return completed


def _write_sets(sets: CompletedSets) -> Fields:
    return fields_of(sets, without=("binding", "sampler", "completer")) | {
        "layout": sets.binding.layout,
        "rows": _write_rows(sets.binding),
        "cells": [_drawn_cells(sets.binding, sets.values(j)) for j in range(len(sets))],
    }


def _read_sets(fields: Fields) -> CompletedSets:
    binding = bind_rows(fields.pop("layout"), fields.pop("rows"), fitted=False)
    sampler = _StoredCells(binding, dict(zip(fields["seeds"], fields.pop("cells"), strict=True)))
    completer = Completer(binding)
    return from_fields(CompletedSets, fields, binding=binding, sampler=sampler, completer=completer)


_NODE = StoredForm(kind="node", write=_write_node, read=_read_node)
FORMS: dict[Any, StoredForm] = {
    **dict.fromkeys(get_args(Declaration), _NODE),
    Family: StoredForm(kind="own family", write=_write_own_family, read=_read_own_family),
    ModelSpec: StoredForm(
        kind="model",
        write=lambda model: {"nodes": model.in_order},
        read=lambda fields: make_model(*fields["nodes"]),
    ),
    Layout: StoredForm(kind="layout", write=_write_layout, read=lambda fields: restore(**fields)),
    Fitted: StoredForm(kind="fit", write=_write_fit, read=_read_fit),
    CompletedSets: StoredForm(kind="imputations", write=_write_sets, read=_read_sets),
}
