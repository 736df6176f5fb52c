"""The maps under which a continuous column may be normal: none, its log, or its normal scores."""

import functools
import math
from dataclasses import dataclass

import numpy as np

from stemic.choice.column_kinds import Column
from stemic.formula.expressions import evaluate
from stemic.model.normal_scores import LEAST_FOR_SCORES, MASS_APART
from stemic.model.transformation import Transformation, learn_normal_scores

_SPELLINGS = {"Normal": "{}", "LogNormal": "log({})", "NormalScores": "nscore({})"}
# In units of the criterion, so that the plainer family stays unless another is clearly better.
_HANDICAPS = {"Normal": 0.0, "LogNormal": 3.0, "NormalScores": 3.0}
_FAR_FROM_ZERO = 5.5  # standard deviations, past which a normal law draws one value in 50 million
_MASSES_AND_LIMITS = {"zero", "otherwise", "clipped", "bounds"}


@dataclass(frozen=True, kw_only=True, eq=False)
class Shape:
    """A family that is normal after a map. Nodes that read the mapped column integrate exactly."""

    column: Column
    family: str
    map: Transformation

    @property
    def code(self) -> str:
        return _SPELLINGS[self.family].format(self.column.code)

    @property
    def handicap(self) -> float:
        return _HANDICAPS[self.family]

    @functools.cached_property
    def crosses_zero(self) -> bool:
        """Whether it could draw a sign that the column never has."""
        values = self.column.values[self.column.recorded]
        has_one_sign = values.min() >= 0 or values.max() <= 0
        is_near = abs(values.mean()) < _FAR_FROM_ZERO * values.std()
        return bool(self.family == "Normal" and has_one_sign and is_near)

    def above(self, ranges: float) -> float:
        """The mapped value that lies so many of the column's ranges above its greatest."""
        lowest, highest = self.column.distinct[[0, -1]]
        with np.errstate(all="ignore"):
            return float(self.map.to_link(np.array(highest + ranges * (highest - lowest))))

    def of(self, values: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            mapped = self.map.to_link(values)
        if self.map.spline is None:
            return mapped
        heights = self.map.spline[1]
        return mapped.clip(heights[0] - MASS_APART, heights[-1] + MASS_APART)

    @functools.cached_property
    def values(self) -> np.ndarray:
        return self.of(self.column.values)

    @functools.cached_property
    def log_slopes(self) -> np.ndarray:
        """The log of the derivative of the column with respect to its mapped value."""
        with np.errstate(all="ignore"):
            slopes = evaluate(self.map.log_slope(("col", "y")), {"y": self.column.values})
        return np.broadcast_to(slopes, self.column.values.shape)


def amounts_of(column: Column) -> np.ndarray:
    """The rows in which a column's family, and not its gate or its spike, gave the value."""
    return column.recorded & ~((column.values == 0) & ("zero" in column.options))


def shapes_of(column: Column, counts: np.ndarray) -> list[Shape]:
    """The plainest first."""
    rows = amounts_of(column) & (counts > 0)
    amounts = column.values[rows]
    maps = {"Normal": Transformation()}
    if column.distinct[0] > 0 and "otherwise" not in column.options:
        maps["LogNormal"] = Transformation(0.0)
    if len(np.unique(amounts)) >= LEAST_FOR_SCORES:
        lower, upper = _numbers(column.options.get("bounds"))
        lower = 0.0 if lower == -math.inf and amounts.min() >= 0 else lower
        maps["NormalScores"] = learn_normal_scores(amounts, counts[rows], (lower, upper))
    return [Shape(column=column, family=family, map=each) for family, each in maps.items()]


def possible_shapes(shapes: list[Shape]) -> list[Shape]:
    """Those that draw only possible values, with no slow truncation to see to it."""
    if shapes[0].column.options.keys() & _MASSES_AND_LIMITS:
        return shapes[-1:]  # normal scores hold bounds in their map, and give a mass a score
    is_negative = shapes[0].column.distinct[-1] <= 0
    return [shape for shape in shapes if is_negative or not shape.crosses_zero] or shapes


def _numbers(limits: tuple[object, object] | None) -> tuple[float, float]:
    lower, upper = limits or (None, None)
    return (
        lower if isinstance(lower, int | float) else -math.inf,
        upper if isinstance(upper, int | float) else math.inf,
    )
