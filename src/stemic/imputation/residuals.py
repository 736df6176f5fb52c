"""Quantile residuals by simulation, which suit every family, a user's too."""

import dataclasses
from dataclasses import dataclass

import numpy as np
import scipy

from stemic.core.seeds import kernel_seed, stream
from stemic.estimation.fitted import Fitted
from stemic.formula.expressions import evaluate
from stemic.model.blocks import Block
from stemic.model.bound import bind
from stemic.model.dataset import Dataset
from stemic.model.design_matrix import matrix
from stemic.model.layout import Layout
from stemic.model.per_cluster import first_rows

_STREAM = 9  # the key of its random stream
_MOST_ROWS = 1000  # more would only crowd a plot
_SIMULATIONS = 500  # which resolve residuals out to about ±3
_LEAST_TAIL = 1e-6  # keeps a residual finite


@dataclass(frozen=True, kw_only=True)
class Residuals:
    """Standard normal, whatever the linear predictor, if the node is right."""

    block: Block
    predictor: np.ndarray
    values: np.ndarray
    imputed: np.ndarray


def quantile_residuals(fit: Fitted) -> list[Residuals]:
    """Check each node on one completed set, since observed rows alone are a selected sample.

    Random effects are drawn with that set, and taken as known.
    """
    binding = fit.binding
    rng = stream(fit.seed, _STREAM)
    rows = binding.units.subjects
    if len(rows) > _MOST_ROWS:
        rows = rng.choice(rows, _MOST_ROWS, replace=False)
    seed = kernel_seed(rng)
    completed = binding.data.take(rows).with_values(binding.draw(fit.theta, rows, seed))
    clusters = completed.units.clusters
    completed = completed.given_effects(binding.draw_effects(fit.theta, rows, seed))
    results = []
    for block, span in zip(fit.parameters.blocks, fit.parameters.slices, strict=True):
        gate = block.response.gate
        counts = np.ones(len(rows), dtype=bool)
        if gate is not None:
            counts &= evaluate(gate.is_open, completed.values) != 0
        if clusters is not None and fit.model.is_by_cluster(block.node):
            counts = first_rows(clusters, counts)
        applies = np.flatnonzero(counts)
        data = completed.take(applies)
        coefficients = block.on_data_scale(fit.theta[None, span])[0, : len(block.columns)]
        predictor = matrix(block.columns, data.values, len(applies)) @ coefficients
        if block.node.is_missingness:
            low, high = _chances_of_indicator(block, predictor, data)
        else:
            low, high = _simulated_chances(block, fit.layout, fit.theta[span], data, rng)
        uniform = np.clip(rng.uniform(low, high), _LEAST_TAIL, 1 - _LEAST_TAIL)
        imputed = binding.missing.get(block.node.name, np.zeros(len(binding.frame), dtype=bool))
        results.append(
            Residuals(
                block=block,
                predictor=predictor,
                values=scipy.special.ndtri(uniform),
                imputed=imputed[rows[applies]],
            )
        )
    return results


def _chances_of_indicator(
    block: Block, predictor: np.ndarray, data: Dataset
) -> tuple[np.ndarray, np.ndarray]:
    """The chance of a value below each row's, and of one up to it."""
    inverse_link = scipy.special.expit if block.node.link == "logit" else scipy.special.ndtr
    of_observed = inverse_link(-predictor)
    was_missing = evaluate(block.response.column, data.values)
    return np.where(was_missing, of_observed, 0.0), np.where(was_missing, 1.0, of_observed)


def _simulated_chances(
    block: Block, layout: Layout, theta: np.ndarray, data: Dataset, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The same, from draws of the node alone, given the completed predictors."""
    node = block.node
    rows = len(data.frame)
    blanked = {node.column: np.full(rows, np.nan)}
    if node.event is not None:  # simulate event times, whichever rows were censored
        code = layout.schema.statistics["event", ("col", node.event)]
        blanked[node.event] = np.full(rows, code)
    unknown = dataclasses.replace(data.with_values(blanked), censoring={}, unasked={})
    alone = bind(layout.part([node.name]), unknown)
    repeated = np.tile(np.arange(rows), _SIMULATIONS)
    simulated = alone.draw(theta, repeated, kernel_seed(rng))[node.column].reshape(-1, rows)
    actual = data.values[node.column]
    below = (simulated < actual).sum(axis=0) / (_SIMULATIONS + 1)
    up_to = (1 + (simulated <= actual).sum(axis=0)) / (_SIMULATIONS + 1)
    is_censored = evaluate(block.response.event, data.values) == 0
    return below, np.where(is_censored, 1.0, up_to)
