"""The range of each modelled column's recorded values, which a fit keeps when it is saved."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from stemic.model.bound import Binding
from stemic.model.frames import Schema

_KIND = "recorded range"  # among the schema's statistics


@dataclass(frozen=True, kw_only=True)
class RecordedRange:
    lowest: float
    highest: float
    count: float  # of subjects with a recorded value
    at_lowest: float  # how many of them have that value
    at_highest: float
    whole: bool  # every value is a whole number

    @property
    def width(self) -> float:
        return self.highest - self.lowest

    def including(self, other: "RecordedRange") -> "RecordedRange":
        """The range of both sets of values together."""
        both = (self, other)
        lowest = min(part.lowest for part in both)
        highest = max(part.highest for part in both)
        return RecordedRange(
            lowest=lowest,
            highest=highest,
            count=self.count + other.count,
            at_lowest=sum(part.at_lowest for part in both if part.lowest == lowest),
            at_highest=sum(part.at_highest for part in both if part.highest == highest),
            whole=self.whole and other.whole,
        )


def range_in(binding: Binding, column: str) -> RecordedRange | None:
    """Measure a column's range in some rows, unless they record none of it."""
    frequencies = binding.units.frequencies
    recorded = ~np.isnan(binding.values[column]) & (frequencies > 0)
    if not recorded.any():
        return None
    values = binding.values[column][recorded]
    frequencies = frequencies[recorded]
    lowest = float(values.min())
    highest = float(values.max())
    return RecordedRange(
        lowest=lowest,
        highest=highest,
        count=float(frequencies.sum()),
        at_lowest=float(frequencies[values == lowest].sum()),
        at_highest=float(frequencies[values == highest].sum()),
        whole=bool((values == np.floor(values)).all()),
    )


def remember_ranges(binding: Binding) -> None:
    """Add to the schema the range of each modelled column that holds numbers and not levels."""
    for block in binding.parameters.blocks:
        column = block.node.column
        if block.node.is_missingness or block.response.labels:
            continue
        if (found := range_in(binding, column)) is not None:
            binding.schema.statistics[_KIND, ("col", column)] = dataclasses.asdict(found)


def remembered_range(schema: Schema, column: str) -> RecordedRange | None:
    """Return the range that was fitted. A file from before ranges were saved has none."""
    stored = schema.statistics.get((_KIND, ("col", column)))
    return None if stored is None else RecordedRange(**stored)
