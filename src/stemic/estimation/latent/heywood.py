"""A Heywood case: at the maximum, an indicator of a trait has no error of its own.

Complete data would then know that indicator's coefficients exactly, so the observed fraction of
their information is 0, just as if they were not identified. They are, with sigma at its edge.
"""

import dataclasses
import math

import numpy as np

from stemic.estimation.curvature import Spread
from stemic.estimation.geometry import Geometry
from stemic.estimation.objective import Objective
from stemic.model.bound import Binding

# Logs of sigma, in its column's standard deviations.
_NO_ERROR = math.log(0.02)  # which leaves 0.04% of the variance
_NEAR_EDGE = math.log(0.05)  # changes the information by 0.25%, yet keeps its fraction clear of 0


def without_error(binding: Binding, theta: np.ndarray) -> dict[str, int]:
    """Name the nodes that are Heywood cases, each with the position of its log sigma."""
    traits = {node.column for node in binding.model.latent if node.levels is None}
    parameters = binding.parameters
    positions = {
        block.node.name: span.start + block.log_scale
        for block, span in zip(parameters.blocks, parameters.slices, strict=True)
        if traits.intersection(block.node.reads) and block.log_scale is not None
    }
    return {name: p for name, p in positions.items() if parameters.free[p] and theta[p] < _NO_ERROR}


def spread_at_edge(
    objective: Objective, theta: np.ndarray, positions: list[int], noise: float
) -> Spread:
    """The covariance with those sigmas held. They themselves get no standard error."""
    near = theta.copy()
    near[positions] = _NEAR_EDGE
    free = objective.geometry.free
    others = free.copy()
    others[positions] = False
    held = dataclasses.replace(objective, geometry=Geometry(objective.geometry.problem, others))
    spread = held.curvature(held.evaluate(near, order=2)).spread(noise)
    axes = np.eye(free.sum())
    widening = axes[:, others[free]]
    return Spread(
        root=widening @ spread.root @ widening.T,
        unbounded=np.hstack([widening @ spread.unbounded, axes[:, ~others[free]]]),
        flat=widening @ spread.flat,
        fmi=spread.fmi,
        weakest=widening @ spread.weakest,
    )
