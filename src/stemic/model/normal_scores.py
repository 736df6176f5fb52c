"""Normal scores: the map that a NormalScores node learns, and the term nscore() that reads it."""

import math

import numpy as np

from stemic.core.errors import StemicError
from stemic.formula.expressions import Expression, constant
from stemic.model.dataset import Dataset
from stemic.model.frames import Schema, Values
from stemic.model.limits import read_limits
from stemic.model.specification import NodeSpec
from stemic.model.transformation import Transformation, learn_normal_scores, open_ends

LEAST_FOR_SCORES = 3  # through two, the map would be a straight line
MASS_APART = 0.5  # the score by which a mass outside the support is set off from the nearest amount


def learn_scores_of_node(
    node: NodeSpec, amounts: np.ndarray, otherwise: float, data: Dataset, schema: Schema
) -> None:
    """Learn a node's map, and the values at which its column has a mass."""
    weights = data.units.weights
    censoring = data.limits_of_censored(node.column)
    lower, upper = read_limits(node.recording.clipped, data.values, len(amounts))
    below = np.isfinite(censoring.upper) | (amounts <= lower)
    above = np.isfinite(censoring.lower) | (amounts >= upper)
    recorded = ~np.isnan(amounts) & ~below & ~above
    exact = recorded & (weights > 0)
    _check_enough(node.column, amounts[exact])
    transformation = learn_normal_scores(
        amounts[exact],
        weights[exact],
        # A row of weight 0 teaches nothing, but its value must be possible.
        support=open_ends(np.unique(amounts[recorded]), *_support(node, amounts)),
        beyond=(weights @ below, weights @ above),
    )
    masses = [0.0] if node.recording.zero is not None else []
    masses += [] if math.isnan(otherwise) else [otherwise]
    schema.statistics["normal scores", ("col", node.column)] = transformation.as_plain_values()
    schema.statistics["masses", ("col", node.column)] = sorted(set(masses))


def _support(node: NodeSpec, amounts: np.ndarray) -> tuple[float, float]:
    """Bounds that are numbers are built into the map. A column with no negative value gets none."""
    lower, upper = node.recording.bounds
    if not isinstance(lower, int | float):
        heap = node.recording.clipped.lower
        reaches_below_zero = isinstance(heap, str) or (heap is not None and heap <= 0)
        lower = 0.0 if np.nanmin(amounts) >= 0 and not reaches_below_zero else -math.inf
    return float(lower), float(upper) if isinstance(upper, int | float) else math.inf


def _check_enough(name: str, values: np.ndarray) -> None:
    if len(np.unique(values)) < LEAST_FOR_SCORES:
        raise StemicError(
            f"Column {name!r} has fewer than {LEAST_FOR_SCORES} distinct values, too few for "
            "normal scores. Treat it as a category."
        )


def scores_term(name: str, values: Values, schema: Schema) -> Expression:
    """The expression of nscore(name). Without a NormalScores node, it is learnt as knots are."""
    column = ("col", name)

    def learn() -> list[object]:
        recorded = values[name][~np.isnan(values[name])]
        _check_enough(name, recorded)
        return learn_normal_scores(recorded, np.ones(len(recorded))).as_plain_values()

    transformation = Transformation.from_plain_values(
        *schema.recall("normal scores", column, learn)
    )
    assert transformation.spline is not None
    heights = transformation.spline[1]
    term = transformation.forward(column)
    for mass in schema.statistics.get(("masses", column), ()):
        score = transformation.to_link(np.array(mass)).clip(
            heights[0] - MASS_APART, heights[-1] + MASS_APART
        )
        term = ("if", ("eq", column, constant(mass)), constant(float(score)), term)
    return term
