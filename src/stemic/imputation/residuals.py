"""Quantile residuals by simulation, which suit every family, a user's too."""

from dataclasses import dataclass

import numpy as np
import scipy

from stemic.core.seeds import kernel_seed, stream
from stemic.estimation.fitted import Fitted
from stemic.formula.expressions import evaluate
from stemic.model.bound import bind
from stemic.model.design_matrix import matrix
from stemic.model.graph import make_model
from stemic.model.layout import restore
from stemic.model.parameter_map import Block

_MOST_ROWS = 1000
_SIMULATIONS = 500


@dataclass(frozen=True)
class Residuals:
    """Standard normal, whatever the linear predictor, if the node is right."""

    block: Block
    predictor: np.ndarray
    values: np.ndarray
    imputed: np.ndarray


def quantile_residuals(fit: Fitted) -> list[Residuals]:
    """Check each node on one completed set, since observed rows alone are a selected sample."""
    binding, theta, rng = fit.binding, fit.theta, stream(fit.seed, 9)
    rows = binding.units.subjects
    rows = rows if len(rows) <= _MOST_ROWS else rng.choice(rows, _MOST_ROWS, replace=False)
    completed = binding.data.take(rows).with_values(binding.draw(theta, rows, kernel_seed(rng)))
    values = completed.values
    results = []
    for block, span in zip(binding.parameters.blocks, binding.parameters.slices, strict=True):
        node, width = block.node, len(block.columns)
        eta = matrix(block.columns, values, len(rows)) @ block.to_user(theta[None, span])[0, :width]
        actual = evaluate(block.response.column, values)
        if node.is_missingness:
            observed = (scipy.special.expit if node.link == "logit" else scipy.special.ndtr)(-eta)
            low, high = np.where(actual, observed, 0.0), np.where(actual, 1.0, observed)
        else:
            fixed = {key: value for key, value in binding.fixed.items() if key[0] == node.name}
            blanked = {node.name: np.full(len(rows), np.nan)}
            if node.event:  # simulate event times, whichever rows were censored
                code = binding.schema.statistics["event", ("col", node.event)]
                blanked[node.event] = np.full(len(rows), code)
            alone = bind(
                restore(make_model(node), binding.schema, fixed), completed.with_values(blanked)
            )
            repeated = np.tile(np.arange(len(rows)), _SIMULATIONS)
            simulated = alone.draw(theta[span], repeated, kernel_seed(rng))[node.name].reshape(
                _SIMULATIONS, -1
            )
            low = (simulated < actual).sum(axis=0) / (_SIMULATIONS + 1)
            high = (1 + (simulated <= actual).sum(axis=0)) / (_SIMULATIONS + 1)
            high = np.where(evaluate(block.response.event, values) == 0, 1.0, high)  # censored
        uniform = np.clip(rng.uniform(low, high), 1e-6, 1 - 1e-6)
        imputed = binding.missing.get(node.name, np.zeros(len(binding.frame), dtype=bool))[rows]
        results.append(Residuals(block, eta, scipy.special.ndtri(uniform), imputed))
    return results
