"""Where classes have scales of their own, the likelihood has no bound.

A class can close on a few tied or collinear values while its scale shrinks to 0. Beside those poles
lie spurious peaks, in which a handful of rows happen to be nearly so (McLachlan and Peel 2000,
section 3.10). The estimate is the highest peak of neither kind.
"""

import dataclasses
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from stemic.estimation.geometry import Geometry
from stemic.estimation.latent.labels import class_shares
from stemic.estimation.newton import Maximum, climb
from stemic.estimation.objective import Objective
from stemic.formula.expressions import reads
from stemic.model.blocks import Block
from stemic.model.bound import Binding

# Logs of ratios of standard deviations, from which no climb returns.
_COLLAPSED = math.log(1000)  # between two classes
_ALL_COLLAPSED = math.log(10_000)  # between a class and its whole column
# A peak is spurious if one class is this much tighter than another, and has no more subjects than
# a few beyond twice the node's columns.
_TIGHT = math.log(10)
_FEW_SUBJECTS = 5
_MOST_ROWS = 2_000  # among which every class occurs


@dataclass(frozen=True, kw_only=True, eq=False)
class _Scale:
    """The predictor of a node's scale or shape, at rows whose classes are filled at random."""

    block: Block
    span: slice  # among all the parameters
    design: np.ndarray  # which gives the log of a standard deviation, up to its sign
    by_class: np.ndarray  # flags the columns that read a class
    start: np.ndarray

    def contrast(self, theta: np.ndarray) -> float:
        """The log of the greatest ratio of two classes' standard deviations."""
        return float(np.ptp(self.design @ (theta[self.span] * self.by_class)))

    def is_collapsing(self, theta: np.ndarray) -> bool:
        travelled = np.abs(self.design @ (theta[self.span] - self.start)).max()
        return bool(travelled > _ALL_COLLAPSED or self.contrast(theta) > _COLLAPSED)


def _scales(binding: Binding, classes: set[str]) -> Iterator[_Scale]:
    problem = binding.problem
    for block, own in zip(binding.parameters.blocks, binding.parameters.slices, strict=True):
        family = block.family
        has_scale = block.response.continuous and family.dispersion and not block.node.is_latent
        if not (has_scale and classes.intersection(block.node.reads)):
            continue
        predictor = block.further[list(family.parameters).index(str(family.dispersion))]
        span = slice(own.start + predictor.span.start, own.start + predictor.span.stop)
        design = problem.table[:_MOST_ROWS, problem.program.slots[span]]
        yield _Scale(
            block=block,
            span=span,
            design=design if family.standardised else design / 2,  # a shape is like a variance
            by_class=np.array([bool(reads(each) & classes) for each in predictor.expressions]),
            start=binding.parameters.start[span],
        )


class Collapse:
    """Judges the scales of the continuous nodes that read a latent class."""

    def __init__(self, binding: Binding) -> None:
        self._binding = binding
        self._classes = [node for node in binding.model.latent if node.levels is not None]
        self._scales = list(_scales(binding, {node.column for node in self._classes}))
        self.scales = np.zeros(len(binding.parameters.free), dtype=bool)  # flags their parameters
        for scale in self._scales:
            self.scales[scale.span] = True

    def is_collapsing(self, theta: np.ndarray, value: float = 0.0) -> bool:
        """Whether a climb is on its way to a pole."""
        return any(scale.is_collapsing(theta) for scale in self._scales)

    def climb_short_of(
        self, objective: Objective, start: np.ndarray, precision: float
    ) -> Maximum | None:
        """Climb, and if that leads to a pole, climb again with the scales held where they are.

        A resample repeats rows, so it has poles where the data had none.
        """
        if not self.scales.any():
            return climb(objective, start, precision=precision)
        maximum = climb(objective, start, precision=precision, abandon=self.is_collapsing)
        if maximum is not None and not self.is_collapsing(maximum.theta):
            return maximum
        geometry = Geometry(objective.geometry.problem, objective.geometry.free & ~self.scales)
        return climb(dataclasses.replace(objective, geometry=geometry), start, precision=precision)

    def is_spurious(self, theta: np.ndarray) -> bool:
        if self.is_collapsing(theta):
            return True
        for block in (scale.block for scale in self._scales if scale.contrast(theta) > _TIGHT):
            read = [node for node in self._classes if node.column in block.node.reads]
            smallest = min(class_shares(self._binding, theta, node).min() for node in read)
            if smallest * self._binding.units.n < _FEW_SUBJECTS + 2 * len(block.columns):
                return True
        return False
