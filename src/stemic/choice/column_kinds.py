"""Guess what each column is, and which families could suit it."""

import math
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import pandas as pd
from pandas.api import types

from stemic.core.errors import quoted
from stemic.core.notes import Note, remark
from stemic.formula.parsing import quote
from stemic.model.frames import Schema, is_missing, labels_of

_MOST_LEVELS = 20
_ORDINAL_LEVELS = 5  # a whole number with so few values is taken for a grade


@dataclass(frozen=True)
class Kind:
    name: str
    values: np.ndarray  # numbers, or the positions of levels
    families: tuple[str, ...]  # the plainest first
    width: int = 1  # design columns as a predictor

    @property
    def continuous(self) -> bool:
        return self.families[0] == "Normal"

    @property
    def missing(self) -> np.ndarray:
        return np.isnan(self.values)

    def term(self, family: str = "") -> str:
        """A skewed column predicts on the log scale, where its extremes have less leverage."""
        return (
            f"log({quote(self.name)})"
            if family in ("LogNormal", "Gamma", "BoxCox")
            else quote(self.name)
        )


def families_for(values: np.ndarray, continuous: bool) -> tuple[str, ...]:
    if not continuous:
        return ("Poisson", "NegativeBinomial")
    low, high = np.nanmin(values), np.nanmax(values)
    positive = ("LogNormal", "Gamma", "BoxCox") if low > 0 else ()
    return ("Normal", *positive, *(("Beta",) if low > 0 and high < 1 else ()), "StudentT")


def read_kinds(
    frame: pd.DataFrame, wanted: Collection[str], skipped: Collection[str], notes: list[Note]
) -> dict[str, Kind]:
    """Classify the usable columns. Those in `wanted` are never left out."""
    kinds, reasons, schema = {}, dict[str, list[str]](), Schema()
    for name, label in labels_of(frame).items():
        series = frame[label]
        if name in skipped:
            continue
        if name not in wanted and (reason := _unusable(name, series[~is_missing(series)])):
            reasons.setdefault(reason, []).append(name)
            continue
        values = schema.read(frame, [name])[name]
        kinds[name] = _classify(
            name, values, schema.levels[name], getattr(series.dtype, "ordered", False)
        )
    graded = [
        name
        for name, kind in kinds.items()
        if kind.families[0] == "Ordinal" and schema.levels[name] is None and kind.missing.any()
    ]
    if graded:
        notes.append(
            remark(
                "ordered grades",
                f"The few whole numbers of {quoted(graded)} were taken as ordered grades.",
                "Give a column of unordered codes the dtype 'category'.",
            )
        )
    for reason, names in reasons.items():
        notes.append(remark("column left out", f"Left out {quoted(names)}: {reason}."))
    return kinds


def _unusable(name: str, observed: pd.Series) -> str:
    if types.infer_dtype(observed.astype(object)) in (
        "datetime",
        "datetime64",
        "date",
        "time",
        "timedelta",
        "timedelta64",
        "period",
        "bytes",
        "complex",
    ):
        return "a model cannot use dates and times until they are numbers"
    distinct = (
        observed.astype(str).nunique() if types.is_object_dtype(observed) else observed.nunique()
    )
    if distinct < 2 or len(observed) < 10:
        return "constant, or observed fewer than 10 times"
    numbers = pd.to_numeric(observed.astype(object), errors="coerce").astype(float)
    if isinstance(observed.dtype, pd.CategoricalDtype) or numbers.isna().mean() >= 0.5:
        many = distinct > min(_MOST_LEVELS, len(observed) / 4)
        return (
            f"text with too many levels (at most {_MOST_LEVELS}, and 4 rows a level)"
            if many
            else ""
        )
    whole = bool((numbers % 1 == 0).all()) and distinct == len(observed)
    named = name.lower() in ("id", "index", "row", "") or name.lower().endswith(
        ("_id", " id", ".id")
    )
    counting = whole and np.ptp(numbers.to_numpy()) == len(observed) - 1
    return "an identifier" if (named and distinct > _MOST_LEVELS) or counting else ""


def _classify(name: str, values: np.ndarray, levels: list | None, ordered: bool) -> Kind:
    distinct = np.unique(values[~np.isnan(values)])
    if len(distinct) <= 2:
        return Kind(name, values, ("Bernoulli",))
    if levels is not None:
        return Kind(
            name,
            values,
            ("Ordinal", "Multinomial") if ordered else ("Multinomial",),
            len(levels) - 1,
        )
    whole = not (distinct % 1).any()
    if whole and len(distinct) <= _ORDINAL_LEVELS:
        return Kind(name, values, ("Ordinal", "Multinomial"))
    count = whole and distinct[0] == 0 and np.nanmedian(values) <= 15
    return Kind(name, values, families_for(values, not count))


def association(a: np.ndarray, b: np.ndarray) -> float:
    both = ~np.isnan(a + b)
    if both.sum() < 3 or not np.ptp(a[both]) or not np.ptp(b[both]):
        return 0.0
    return abs(float(np.corrcoef(a[both], b[both])[0, 1])) * math.sqrt(both.mean())


def without_redundant(
    kinds: dict[str, Kind], protected: list[str], notes: list[Note]
) -> dict[str, Kind]:
    """Leave out columns that are exact linear functions of others, such as totals and copies."""
    kept: dict[str, Kind] = {}
    for name in sorted(kinds, key=lambda name: (name not in protected, kinds[name].missing.sum())):
        columns = [np.ones(len(kinds[name].values))]
        for kind in (*kept.values(), kinds[name]):
            levels = range(1, kind.width + 1) if kind.width > 1 else ()
            columns += [
                np.where(kind.missing, np.nan, kind.values == level) for level in levels
            ] or [(kind.values - np.nanmean(kind.values)) / (np.nanstd(kind.values) or 1)]
        table = np.array(columns).T[:5000]
        table, own = table[~np.isnan(table).any(axis=1)], kinds[name].width
        if name not in protected and len(table) > 2 * table.shape[1] + 10:
            varying = table[:, -own:][:, np.ptp(table[:, -own:], axis=0) > 0]
            residuals = (
                varying - table[:, :-own] @ np.linalg.lstsq(table[:, :-own], varying, rcond=None)[0]
            )
            if (residuals.std(axis=0) < 1e-5 * varying.std(axis=0)).any():
                finding = f"Left out {name!r}: it is an exact function of other columns."
                notes.append(remark("exact function", finding))
                continue
        kept[name] = kinds[name]
    return {name: kind for name, kind in kinds.items() if name in kept}
