"""Apply a fit to rows that it has not seen."""

import dataclasses
from collections.abc import Collection

import numpy as np
import pandas as pd

from stemic.core.errors import StemicError, nearest, quoted
from stemic.core.notes import Note, doubt, remark, warn_of_doubts
from stemic.core.seeds import kernel_seed, stream
from stemic.estimation.fitted import Fitted
from stemic.imputation.completion import Completer
from stemic.imputation.seen_clusters import with_fitted_rows
from stemic.model.blocks import Block
from stemic.model.bound import Binding, bind
from stemic.model.dataset import Dataset
from stemic.model.frames import check_frame, labels_of
from stemic.model.graph import ModelSpec
from stemic.model.layout import check_rows
from stemic.model.reading import read_dataset
from stemic.model.units import read_units

FIXED_LATTICE = 5  # of 509 points, for an integral whose error is not measured
_LEAST_DF = 2  # of Student's t: with fewer it has no variance, so an average of it does not settle


def _read_new(fit: Fitted, data: pd.DataFrame, unmeasured: Collection[str]) -> Dataset:
    """Read new rows, setting aside whatever they hold of the `unmeasured` columns."""
    frame = check_frame(data).copy()
    labels = labels_of(frame)
    for name in _revealing(fit.model, unmeasured):
        frame[labels.get(name, name)] = np.nan
    if absent := [name for name in fit.model.recorded if name not in labels_of(frame)]:
        raise StemicError(
            f"The new rows have no column {quoted(absent)}. Check the names, and add what was not "
            "measured as a column of NaN."
        )
    rows = read_dataset(fit.model, frame, fit.layout.schema).not_measuring(unmeasured)
    check_rows(fit.layout, rows)
    return rows


def bind_new(fit: Fitted, data: pd.DataFrame, unmeasured: Collection[str] = ()) -> Binding:
    new = _read_new(fit, data, unmeasured)
    notes: list[Note] = []
    rows = with_fitted_rows(fit, new, notes)
    binding = dataclasses.replace(bind(fit.layout, rows), notes=tuple(notes))
    if rows is new:
        return binding
    # What the fitted rows say of per= columns goes in the frame, which then stands by itself.
    filled = Completer(binding.of_first_rows(new.frame)).before_imputing()
    frame = new.frame.copy()
    for node in fit.model.nodes:
        if node.per is not None and not node.recording.flags:
            label = labels_of(frame)[node.column]
            frame[label] = filled[label].array
    return binding.of_first_rows(frame)


def under_design(fit: Fitted, binding: Binding) -> Binding:
    """Give new rows the fit's design if they hold a whole one, so that their analyses follow it."""
    if fit.sandwich is None:
        return binding
    try:
        units = read_units(binding.frame, fit.sandwich.design)
    except StemicError:  # imputing needs no design, so only an analysis has cause to complain
        finding = (
            f"These rows are not a whole sample under {fit.sandwich.design!r}, so their analyses "
            "are not weighted and treat them as independent."
        )
        advice = "To follow the design, include its columns and two PSUs of each stratum."
        note = remark("design not followed", finding, advice)
        return dataclasses.replace(binding, notes=(*binding.notes, note))
    return dataclasses.replace(binding, data=dataclasses.replace(binding.data, units=units))


def _revealing(model: ModelSpec, columns: Collection[str]) -> list[str]:
    """These columns, with those that record something of their values."""
    found = list(columns)
    for node in model.nodes:
        if node.name in columns:
            found += [*node.recording.flags, *([node.event] if node.event else [])]
    for derived in model.derived:
        if set(derived.reads) & set(found):
            found.append(derived.column)
    return found


def predict(fit: Fitted, data: pd.DataFrame, column: str, root: int) -> pd.Series | pd.DataFrame:
    data = check_frame(data)
    if column in fit.layout.derived:
        (means,) = expectations(fit, data, column, [column], root)
        return pd.Series(means, data.index, name=column)
    if column not in fit.model.modelled:
        raise StemicError(
            f"The model has no node for {column!r}, so it cannot predict it. "
            f"{nearest(column, fit.model.modelled)}"
        )
    block, span = fit.parameters.locate(column)
    if _has_no_variance(block, fit.theta[span]):
        finding = f"The tails of {column!r} are so heavy that its mean is poorly defined."
        warn_of_doubts([doubt("heavy tails", finding)])
    means = expectations(fit, data, column, [column], root)
    if len(means) > 2 or block.family.support in ("nominal", "ordered"):
        return pd.DataFrame(means.T, data.index, [label for label, _ in levels_of(fit, column)])
    return pd.Series(means[-1], data.index, name=column)


def _has_no_variance(block: Block, theta: np.ndarray) -> bool:
    if block.family.name != "StudentT":
        return False
    _, log_df = block.further
    return bool(np.exp(theta[log_df.span.start]) < _LEAST_DF)


def levels_of(fit: Fitted, column: str) -> list[tuple[object, float]]:
    """The label and number of each level that a column can take, or none for a number."""
    if column in fit.layout.derived:
        return []
    block, _ = fit.parameters.locate(column)
    response = block.response
    levels = list(zip(response.labels, response.level_values, strict=False))
    otherwise = block.node.recording.otherwise
    if levels and response.gate is not None and otherwise not in (None, *response.labels):
        levels.append((otherwise, response.gate.otherwise))
    return levels


def expectations(
    fit: Fitted, data: pd.DataFrame, column: str, unmeasured: Collection[str], root: int
) -> np.ndarray:
    """Return a missing column's mean in each row, or each of its levels' probability."""
    notes: list[Note] = []
    rows = with_fitted_rows(fit, _read_new(fit, data, unmeasured), notes)
    warn_of_doubts(notes)
    return expectations_of_rows(fit, rows, column, root, wanted=len(data))


def expectations_of_rows(
    fit: Fitted, rows: Dataset, column: str, root: int, wanted: int | None = None
) -> np.ndarray:
    """Do that for rows that have been read, or for the first few, given all the rest."""
    new = slice(wanted)
    results = []
    levels: list[float | None] = [number for _, number in levels_of(fit, column)]
    for level in levels or [None]:
        problem = bind(fit.layout, rows, (column, level)).problem
        rules = problem.new_levels(lattice=FIXED_LATTICE)
        at = problem.integrate(fit.theta, rules, kernel_seed(stream(root)))
        known = np.isfinite(at.rows + at.means)[new]
        if not known.all():
            raise StemicError(
                f"Row {rows.frame.index[np.argmin(known)]!r} is far out of range under the model, "
                "and cannot be predicted. Check its values."
            )
        results.append(np.where(rows.unasked.get(column, False), np.nan, at.means)[new])
    return np.array(results)
