"""Each cluster's random effects, given its recorded rows."""

import numpy as np
import pandas as pd

from stemic.core.errors import StemicError
from stemic.core.seeds import kernel_seed, stream
from stemic.engine.clusters.problem import ClusteredProblem
from stemic.estimation.fitted import Fitted

_STREAM = 12
_LEVELS = ["node", "term", "statistic"]


def random_effects(fit: Fitted) -> pd.DataFrame:
    """Their conditional means and standard deviations, at the estimates."""
    if not any(block.components for block in fit.parameters.blocks):
        return pd.DataFrame(columns=pd.MultiIndex.from_tuples([], names=_LEVELS))
    if fit.data is None:
        raise StemicError(
            "A loaded fit holds no cluster's data, and so no random effects. Fit its model again "
            "with fit.model.fit(data)."
        )
    binding = fit.binding
    problem = binding.problem
    assert isinstance(problem, ClusteredProblem)
    assert binding.units.clusters is not None
    seed = kernel_seed(stream(fit.seed, _STREAM))
    mean, covariance = problem.effect_moments(fit.theta, fit.solution.levels, seed)
    names = [binding.drawn[cell] for cell in problem.grouping.effects]

    columns = {}
    for block, span in zip(fit.parameters.blocks, fit.parameters.slices, strict=True):
        values = block.on_data_scale(fit.theta[None, span])
        for components in block.components:
            bracket = components.bracket
            cells = [names.index(name) for name in bracket.effects]
            root = components.root(values)[0]
            if bracket.is_read:  # its cell has a deviation of its own
                root[:, 0] /= np.exp(fit.theta[span][components.deviations[0]])
            means = mean[:, cells] @ root.T
            variances = np.einsum("ia,cab,ib->ci", root, covariance[:, cells][..., cells], root)
            for i, label in enumerate(bracket.labels):
                columns[block.node.name, label, "mean"] = means[:, i]
                columns[block.node.name, label, "sd"] = np.sqrt(variances[:, i].clip(min=0))
    table = pd.DataFrame(columns, binding.units.clusters.labels)
    return table.rename_axis(columns=_LEVELS)
