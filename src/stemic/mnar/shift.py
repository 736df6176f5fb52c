"""A shift of missing values: the cells that it reaches, and the scale that it is on."""

import enum
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from pandas.api import types

from stemic.core.errors import StemicError, listing, nearest, quoted
from stemic.core.notes import Note, doubt, remark
from stemic.model.bound import Binding
from stemic.model.frames import MAX_LEVELS, is_missing, labels_of, series_of
from stemic.model.response import Response

# A shift of a log is taken for a mistake of scale if it passes both of these.
_PLAUSIBLE_DEVIATIONS = 4.0
_PLAUSIBLE_FACTOR = 3.0
_LARGEST_EXPONENT = 700.0  # that a double can take


class Scale(enum.Enum):
    """What a shift is added to. Each value spells that for a column."""

    UNITS = "{}"
    LOG = "log({})"
    LOGIT = "logit({})"
    LINK = "the link of {}"
    LOG_ODDS = "the log odds of {}"
    LOG_MEAN = "the log mean of {}"
    MEAN = "the mean of {}"


_SCALE_OF_LINK = {"col": Scale.UNITS, "log": Scale.LOG, "logit": Scale.LOGIT}
_NAMES = {
    Scale.UNITS: "data units",
    Scale.LOG: "log scale",
    Scale.LOGIT: "logit scale",
    Scale.LINK: "link scale",
    Scale.LOG_ODDS: "log odds",
    Scale.LOG_MEAN: "log mean",
    Scale.MEAN: "data units",
}
_MEANINGS = {
    Scale.UNITS: "in the data's own units",
    Scale.LOG: "on the log scale, so that 0.1 multiplies a value by 1.105",
    Scale.LOGIT: "on the logit scale",
    Scale.LINK: "on its family's link scale",
    Scale.LOG_ODDS: "on the log odds of a higher level, so that 0.1 multiplies the odds by 1.105",
    Scale.LOG_MEAN: "on the log of the mean, so that 0.1 multiplies the mean by 1.105",
    Scale.MEAN: "in the data's own units, and is added to each count's mean",
}


@dataclass(frozen=True, kw_only=True)
class Shift:
    columns: tuple[str, ...]
    where: Mapping[str, Any] | None = None
    by: float | None = None  # None if a sensitivity analysis is to vary it
    in_data_units: bool = False
    carry: bool = True  # whether the missing cells of later nodes follow


@dataclass(frozen=True, kw_only=True, eq=False)
class BoundShift:
    """A shift, checked against data."""

    scales: dict[str, Scale]  # of its columns that have missing values, in the order of the nodes
    group: np.ndarray  # [row]
    where: str  # the group in words
    carry: bool

    @property
    def label(self) -> str:
        shifted = listing(scale.value.format(name) for name, scale in self.scales.items())
        return f"shift of {shifted}{self.where}"

    @property
    def scale_name(self) -> str:
        return listing(dict.fromkeys(_NAMES[scale] for scale in self.scales.values()))


def bind_shift(shift: Shift, binding: Binding, new_rows: bool = False) -> BoundShift:
    """Check a shift against data. New rows may hold no cell that it reaches."""
    for name in shift.columns:
        _check_column(name, binding)
    scales = {
        name: _scale(name, response, shift.in_data_units)
        for name, response in binding.cells.items()
        if name in shift.columns
    }
    group, where = _group(shift.where, binding, new_rows)
    for name in scales.keys() & binding.model.per_columns:
        _check_per_column(name, shift, group, binding)
    counted_rows = group & (binding.units.frequencies > 0)
    reached = {
        name: scale
        for name, scale in scales.items()
        if (counted_rows & binding.unrecorded(name)).any()
    }
    if not reached and not new_rows:
        raise StemicError(
            f"There is no missing value of {quoted(shift.columns)}{where}, so there is nothing to "
            f"shift. Delta needs a column that the model imputes. {nearest('', binding.cells)}"
        )
    return BoundShift(scales=reached, group=group, where=where, carry=shift.carry)


def _check_column(name: str, binding: Binding) -> None:
    """A complete column may be listed, so that one list of visits serves everywhere."""
    labels = labels_of(binding.frame)
    if name in binding.layout.derived:
        raise StemicError(f"Column {name!r} is derived, so it cannot be shifted. Shift its parts.")
    if name in binding.model.latent_columns:
        raise StemicError(
            f"Column {name!r} is latent, and completed sets omit it. Shift its indicators, or vary "
            "its coefficient in a Missing node."
        )
    is_complete = name in labels and not is_missing(binding.frame[labels[name]]).any()
    if name not in binding.cells and not is_complete:
        raise StemicError(
            f"Delta needs a column that the model imputes, not {name!r}. "
            f"{nearest(name, binding.cells)}"
        )


def _check_per_column(name: str, shift: Shift, group: np.ndarray, binding: Binding) -> None:
    """Laws are followed and tilted row by row, which a cluster's one value cannot be."""
    clusters = binding.units.clusters
    assert clusters is not None
    incomplete = [each for each in binding.cells if each in binding.model.per_columns]
    later = incomplete[incomplete.index(name) + 1 :]
    subject = f"Column {name!r} has one value a cluster"
    if not binding.cells[name].continuous:
        coefficient = (f"missing({name})", name)
        raise StemicError(
            f"{subject}, and Delta can shift such a column only if it is continuous. Vary its "
            f"selection coefficient instead, as in st.sensitivity(fit, {coefficient!r})."
        )
    if later and shift.carry:
        raise StemicError(
            f"{subject}, and the later per= columns {quoted(later)} cannot follow its shift. Pass "
            "carry=False, or make its node the last of them."
        )
    if len(np.intersect1d(clusters.codes[group], clusters.codes[~group])):
        raise StemicError(f"{subject}, but where= divides some clusters. Choose whole clusters.")


def _scale(name: str, response: Response, in_data_units: bool) -> Scale:
    if response.continuous:
        return Scale.UNITS if in_data_units else _SCALE_OF_LINK.get(response.link[0], Scale.LINK)
    if not response.labels:
        return Scale.MEAN if in_data_units else Scale.LOG_MEAN
    if response.family.support == "nominal" and len(response.labels) > 2:
        coefficient = (f"missing({name})", f"{name}[T.{response.labels[1]}]")
        raise StemicError(
            f"Column {name!r} has unordered levels, which cannot be shifted. Vary a selection "
            f"coefficient, such as {coefficient!r}."
        )
    if in_data_units:
        raise StemicError(
            f"Column {name!r} is modelled as levels, which have no units to shift by. Leave out "
            "scale='data', to shift its log odds."
        )
    return Scale.LOG_ODDS


def _group(where: Any, binding: Binding, new_rows: bool) -> tuple[np.ndarray, str]:
    """Return the rows that `where` picks, and the words for them."""
    if not isinstance(where, Mapping | None):
        raise StemicError(
            "where must map columns to values, such as {'arm': 'treated'}. Give the size of a "
            "shift as by=."
        )
    group = np.ones(len(binding.frame), dtype=bool)
    conditions = []
    for column, wanted in (where or {}).items():
        series = series_of(binding.frame, column)
        if is_missing(series).any():
            raise StemicError(
                f"Column {column!r} is incomplete, so it cannot define a group. Use a complete one."
            )
        values = _listed(wanted)
        if not values:
            raise StemicError(f"where gives no value of {column!r}. Give one, or a list.")
        known = binding.schema.levels.get(str(column))
        for value in values:
            may_be_absent = new_rows and (known is None or value in known)
            if not may_be_absent and not series.isin([value]).any():
                hint = nearest(value, series.unique()[:MAX_LEVELS])
                raise StemicError(f"No row has {column} = {value!r}. {hint}")
        group &= series.isin(values).to_numpy(dtype=bool)
        conditions.append(f"{column} = {' or '.join(map(str, values))}")
    return group, f" where {listing(conditions)}" if conditions else ""


def _listed(wanted: Any) -> list[Any]:
    if isinstance(wanted, np.ndarray) and wanted.dtype.kind != "M":
        return wanted.ravel().tolist()
    if isinstance(wanted, set | frozenset):
        return sorted(wanted, key=str)
    return list(wanted) if types.is_list_like(wanted) else [wanted]


def scale_notes(shift: BoundShift, binding: Binding, sizes: Sequence[float]) -> list[Note]:
    """Name a shift's scale, and doubt a size that looks meant for the data's own units."""
    notes = []
    for scale in dict.fromkeys(shift.scales.values()):
        names = [name for name in shift.scales if shift.scales[name] is scale]
        finding = f"The shift of {quoted(names)} is {_MEANINGS[scale]}."
        notes.append(remark("shift scale", finding))
    for name, scale in shift.scales.items():
        if scale in (Scale.LOG, Scale.LOG_MEAN, Scale.LOGIT):
            notes += _doubt_size(name, scale, binding.cells[name], sizes)
    if shift.scales and _has_followers(shift, binding):
        finding = "Missing cells of later nodes follow the shifted values, and earlier ones stay."
        if not shift.carry:
            finding = "The shift is not carried forward: other cells stay as they were drawn."
        notes.append(remark("carry", finding))
    return notes


def _doubt_size(name: str, scale: Scale, response: Response, sizes: Sequence[float]) -> list[Note]:
    limit = max(_PLAUSIBLE_DEVIATIONS * response.scale, math.log(_PLAUSIBLE_FACTOR))
    size = min((size for size in sizes if abs(size) > limit), key=abs, default=None)
    if size is None:
        return []
    factor = math.exp(min(size, _LARGEST_EXPONENT))
    what = "odds" if scale is Scale.LOGIT else "values"
    finding = (
        f"A shift of {size:.3g} in {scale.value.format(name)} multiplies the missing {what} by "
        f"{factor:.3g}, which is far outside the data."
    )
    advice = f"To shift {name!r} in its own units, give Delta scale='data'."
    return [doubt("implausible shift", finding, advice)]


def _has_followers(shift: BoundShift, binding: Binding) -> bool:
    shifted = np.zeros(len(shift.group), dtype=bool)
    for name in binding.cells:
        if (shifted & binding.missing[name]).any():
            return True
        if name in shift.scales:
            shifted |= shift.group & binding.missing[name]
    return False
