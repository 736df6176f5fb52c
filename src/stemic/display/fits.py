"""How a fit prints."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from stemic.core.errors import counted
from stemic.core.text import Block, Heading, Notes, Table
from stemic.model import parameter_map as parameters

if TYPE_CHECKING:
    from stemic.estimation.fitted import Fit


def fit_blocks(fit: "Fit") -> list[Block]:
    blocks: list[Block] = [
        Heading(
            f"{fit.mechanism} model of {counted(fit.nobs, 'row')}, with "
            f"{counted(fit.n_params, 'parameter')}{'' if fit.converged else ' (not converged)'}"
        ),
        f"Log-likelihood {fit.llf:.3f} ± {fit.llf_se:.3f}, AIC {fit.aic:.2f}, BIC {fit.bic:.2f}",
    ]
    table = pd.concat([fit.params, fit.bse, fit.conf_int()], axis=1)
    for block in fit._record.parameters.blocks:
        if not block.visible.any():
            continue
        part = table.xs(block.node.name, level="node").rename_axis(None)
        remarks = np.select([part["se"] == 0, np.isinf(part["se"])], ["fixed", "undetermined"], "")
        part.loc[remarks != "", ["lower", "upper"]] = np.nan
        blocks += [
            Heading(_title(block)),
            Table(part.assign(**{"": remarks}) if any(remarks) else part),
        ]
    return [*blocks, Notes(fit.notes)]


def _title(block: parameters.Block) -> str:
    node, labels = block.node, block.response.labels
    match block.family.support:
        case "binary" if node._link:
            meaning = f"{node._link} of being missing"
        case "binary":
            meaning = f"{node.family}, modelling {labels[1]!r} against {labels[0]!r}"
        case "nominal":
            meaning = f"{node.family}, modelling each level against {labels[0]!r}"
        case "ordered":
            meaning = f"{node.family}, {' < '.join(map(str, labels))}"
        case _:
            meaning = node.family
    return f"{node.name}: {meaning}"
