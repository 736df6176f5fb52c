"""Read a whole table: each column's measure, with skip patterns, relations and a user's rulings."""

import dataclasses
import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
import scipy

from stemic.choice.column_kinds import STRAY_TEXT, Column, digits_of, read_column, why_unusable
from stemic.choice.measures import Kind, Measure, unused
from stemic.choice.relations import Relation, find_relations
from stemic.choice.skips import with_skip
from stemic.core.errors import StemicError, quoted
from stemic.core.notes import Note, doubt, doubt_if, remark
from stemic.engine.plan import COUNT_TAIL
from stemic.formula.expressions import evaluate
from stemic.model.design_matrix import Designer
from stemic.model.frames import Schema, is_missing, labels_of, refuse, series_of
from stemic.model.limits import read_limits
from stemic.model.recording import one_factor, read_condition, read_limit_pair

MAX_COLUMNS = 300  # beyond this, the limit on parameters leaves each too few predictors
_MOST_COMBINATIONS = 30  # of missing levels in an average row, each of which every pass visits
_LEAST_SMOOTH_VALUES = 4
_LEAST_TOTALLED_ROWS = 5
_ROUNDED_TOTAL = 1e-3  # the share by which a total may differ from the sum of rounded values


@dataclass(frozen=True, kw_only=True, eq=False)
class Roster:
    frame: pd.DataFrame
    counts: np.ndarray  # the subjects for whom each row stands
    columns: dict[str, Column]  # those that are used, with the derived ones
    left_out: dict[str, Measure]

    def decisions(self) -> pd.DataFrame:
        """A line for each column that was considered."""
        lines = {}
        for name, label in labels_of(self.frame).items():
            column = self.columns.get(name)
            if (measure := column.measure if column else self.left_out.get(name)) is not None:
                gaps = column.missing if column else is_missing(self.frame[label])
                lines[name] = (int(self.counts @ gaps), str(measure), measure.reason)
        table = pd.DataFrame(lines.values(), list(lines), ["missing", "measure", "why"])
        return table.rename_axis("column")

    def with_columns(self, *columns: Column) -> "Roster":
        changed = {column.name: column for column in columns}
        return dataclasses.replace(self, columns=self.columns | changed)


def read_columns(
    frame: pd.DataFrame,
    counts: np.ndarray,
    *,
    wanted: Collection[str] = (),
    skipped: Collection[str] = (),
    rulings: Mapping[str, Measure] | None = None,
) -> Roster:
    """Read each column on its own. The `wanted` ones are never left out."""
    columns = {}
    left_out = {}
    for name, label in labels_of(frame).items():
        ruling = (rulings or {}).get(name)
        if name in skipped and ruling is None:
            continue
        series = frame[label]
        reason = why_unusable(name, series)
        if ruling is not None and ruling.kind is Kind.UNUSED:
            if name in wanted:
                raise StemicError(f"Column {name!r} is both asked for and unused. Choose one.")
            left_out[name] = ruling
        elif reason and ruling is None and name not in wanted:
            left_out[name] = unused(reason)
        else:
            has_levels = ruling.kind in (Kind.CATEGORY, Kind.ORDERED) if ruling else not reason
            column = read_column(name, series, counts, has_levels and _has_text(series))
            if not len(column.distinct) and (ruling is None or ruling.kind is not Kind.DERIVED):
                raise StemicError(f"Column {name!r} has no recorded value. Leave it out.")
            if len(column.distinct) == 1 and ruling is None and column.missing.any():
                raise StemicError(f"Column {name!r} has one value, so it cannot be modelled.")
            columns[name] = column if ruling is None else _as_ruled(column, ruling, frame)
    if len(columns) > MAX_COLUMNS:
        raise StemicError(
            f"There are {len(columns):,} columns to model, and the automatic path's limit is "
            f"{MAX_COLUMNS}. Select fewer, impute them in groups, or declare a model of your own."
        )
    return Roster(frame=frame, counts=counts, columns=columns, left_out=left_out)


def _has_text(series: pd.Series) -> bool:
    if pd.api.types.is_numeric_dtype(series.dtype):
        return False
    return bool(pd.to_numeric(series.dropna().astype(object), errors="coerce").isna().any())


def _as_ruled(column: Column, ruling: Measure, frame: pd.DataFrame) -> Column:
    """A user's line replaces all that was read, except rounding of which it says nothing."""
    if column.levels is not None and ruling.kind not in (Kind.CATEGORY, Kind.ORDERED):
        raise StemicError(
            f"Column {column.name!r} holds text or categories, such as {column.levels[0]!r}, so "
            f"its measure cannot be {ruling.kind.value!r}. Convert it to numbers."
        )
    if ruling.kind in (Kind.NUMBER, Kind.DERIVED) and "digits" not in ruling.options:
        digits = digits_of(column.distinct) if len(column.distinct) else None
        ruling = ruling if digits is None else ruling.with_options("", digits=digits)
    for option in ("bounds", "clipped"):
        if (pair := ruling.options.get(option)) is not None:
            limits = read_limit_pair(option, pair)
            lower, upper = read_limits(limits, Schema().read(frame, limits.columns), len(frame))
            outside = (column.values < lower) | (column.values > upper)
            outside &= column.values != ruling.options.get("otherwise")
            remedy = "Widen the limits, or set impossible values to missing."
            refuse(column.name, outside, column.values, f"outside {option}={pair!r}", remedy)
    if (where := ruling.options.get("where")) is not None:
        schema = Schema()
        factor = read_condition("where", where).factor
        values = schema.read(frame, factor.columns)
        is_open = evaluate(Designer(frame, values, schema).scalar(factor), values)
        column = dataclasses.replace(column, unasked=is_open == 0)
    return column.measured(ruling)


def read_table(
    table: Roster,
    *,
    ruled: Collection[str],
    outcomes: Collection[str],
    analysed: Collection[str],
    notes: list[Note],
) -> Roster:
    """Add what only several columns together show. The `ruled` ones stay as they are."""
    _note_left_out(table, notes)
    _note_totals_row(table, notes)
    gates: set[str] = set()
    for name, column in table.columns.items():
        if column.missing.any() and name not in {*ruled, *outcomes, *gates}:
            others = [
                other
                for other in table.columns.values()
                if other.name not in (name, *outcomes)
                and "where" not in other.options
                and (other.is_shared or not column.is_shared)
            ]
            gated = with_skip(column, others, table.counts, name in analysed, notes)
            table = table.with_columns(gated)
        gates.update(needs_of(table.columns[name]))
    free = {name: c for name, c in table.columns.items() if c.kind is not Kind.DERIVED}
    for relation in find_relations(free, {*ruled, *outcomes, *gates}):
        # The outcome's node reads the analysed columns, so they cannot be computed from it.
        if relation.column not in analysed or set(relation.parts).isdisjoint(outcomes):
            table = _with_relation(table, relation, relation.column in analysed, notes)
    given = [c for c in table.columns.values() if not c.missing.any() and c.name not in ruled]
    return _with_affordable_sums(table.with_columns(*map(_as_given, given)), {*ruled, *gates})


def _as_given(column: Column) -> Column:
    """A column with nothing to impute needs no rounding or limits."""
    options = {k: v for k, v in column.options.items() if k not in ("digits", "bounds", "clipped")}
    if column.options.keys() & {"where", "per", "formula"}:
        return column
    return column.measured(dataclasses.replace(column.measure, options=options))


def needs_of(column: Column) -> tuple[str, ...]:
    """The columns that a column's gate or formula reads."""
    text = column.options.get("where") or column.options.get("formula")
    return () if text is None else one_factor(text).columns


def _with_relation(table: Roster, relation: Relation, is_needed: bool, notes: list[Note]) -> Roster:
    column = table.columns[relation.column]
    if not any(table.columns[name].missing.any() for name in (column.name, *relation.parts)):
        if is_needed or not relation.is_linear:  # a product may yet be a good predictor
            return table
        reason = f"it equals {relation.formula}"
        notes.append(remark("exact function", f"Left out {column.name!r}: {reason}."))
        columns = {name: other for name, other in table.columns.items() if other is not column}
        left_out = table.left_out | {column.name: unused(reason)}
        return dataclasses.replace(table, columns=columns, left_out=left_out)
    measure = Measure(kind=Kind.DERIVED, options={"formula": relation.formula})
    digits = digits_of(column.distinct)
    measure = measure.with_options("exact", **({} if digits is None else {"digits": digits}))
    if relation.is_linear and min(*relation.weights, relation.constant) < 0 <= column.distinct[0]:
        measure = measure.with_options("", bounds=(0, None))
    finding = f"Column {column.name!r} equals {relation.formula}, so it is computed and not drawn."
    notes.append(remark("exact function", finding))
    return table.with_columns(column.measured(measure))


def _with_affordable_sums(table: Roster, ruled: Collection[str]) -> Roster:
    """Shorten the sums over missing values, the longest first, until they are affordable."""
    while not has_affordable_sums(table):
        free = [column for column in _summed(table) if column.name not in ruled]
        counts = [column for column in free if column.kind is Kind.COUNT]
        shorter = counts or [column for column in free if _is_evenly_spaced(column)]
        if not shorter:
            break
        table = table.with_columns(_shortened(max(shorter, key=lambda c: _log_terms(c).sum())))
    return table


def _shortened(column: Column) -> Column:
    """Stop a count at its largest recorded value, or draw a scale from a density and round it."""
    if column.kind is Kind.COUNT:
        measure = dataclasses.replace(column.measure, kind=Kind.ORDERED)
        return column.measured(measure.with_options("one of too many counts to sum over"))
    ends = tuple(column.label(value) for value in column.distinct[[0, -1]])
    measure = dataclasses.replace(column.measure, kind=Kind.NUMBER)
    reason = "one of too many scales to sum over"
    return column.measured(
        measure.with_options(reason, digits=digits_of(column.distinct), bounds=ends)
    )


def _summed(table: Roster) -> list[Column]:
    return [c for c in table.columns.values() if not c.is_continuous and c.missing.any()]


def _log_terms(column: Column) -> np.ndarray:
    """By row, the log of the number of values that a sum over the column visits."""
    terms = column.distinct[-1] + COUNT_TAIL if column.kind is Kind.COUNT else len(column.distinct)
    return column.missing * math.log(terms)


def has_affordable_sums(table: Roster, most: float = _MOST_COMBINATIONS) -> bool:
    """Whether an average row has at most so many combinations of missing levels."""
    log_terms = sum(map(_log_terms, _summed(table)))
    log_mean = scipy.special.logsumexp(log_terms) - math.log(np.size(log_terms))
    return bool(log_mean <= math.log(most))


def _is_evenly_spaced(column: Column) -> bool:
    """Whether rounding a number between its ends would give only plausible values."""
    if column.is_nominal or len(column.distinct) < _LEAST_SMOOTH_VALUES:
        return False
    digits = digits_of(column.distinct)
    return digits is not None and np.isclose(np.median(np.diff(column.distinct)), 10.0**-digits)


def _note_left_out(table: Roster, notes: list[Note]) -> None:
    by_reason: dict[str, list[str]] = {}
    for name, measure in table.left_out.items():
        by_reason.setdefault(measure.reason, []).append(name)
    for reason, names in by_reason.items():
        is_stray = reason.startswith(STRAY_TEXT)
        advice = "Replace the text with a number or a missing value." if is_stray else ""
        if any(is_missing(series_of(table.frame, name)).any() for name in names):
            advice = f"Its gaps stay empty. {advice}".strip()
        finding = f"Left out {quoted(names)}: {reason}."
        notes.append(doubt_if(is_stray, "column left out", finding, advice))


def _note_totals_row(table: Roster, notes: list[Note]) -> None:
    totalled = [
        name
        for name, column in table.columns.items()
        if column.levels is None
        and np.count_nonzero(np.nan_to_num(column.values)) > _LEAST_TOTALLED_ROWS
        and column.distinct[0] >= 0
        and math.isclose(column.values[-1], np.nansum(column.values[:-1]), rel_tol=_ROUNDED_TOTAL)
    ]
    if totalled:
        finding = f"In {quoted(totalled)}, the last row is the sum of all the others."
        notes.append(doubt("totals row", finding, "If it is a row of totals, remove it."))
