"""Whether imputations that the release stored as seeds will be drawn again as they were.

The pickle has no drawn cell to compare. So the sampler is tried on small problems, whose draws
under that release are known.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from stemic.core.notes import Note, doubt
from stemic.model.bound import Binding, learn_and_bind
from stemic.model.graph import make_model
from stemic.model.specification import make_node

_ROUNDING = 1e-7  # a numerical search for a mode leaves draws that agree to about 1e-9
_ROWS = 40
_SEED = 1
_AWAY_FROM_START = 0.3  # so that no slope is zero


class Trial(NamedTuple):
    nodes: tuple[tuple[str, str], ...]  # family and formula
    total: float  # of the completed columns, as the release drew them


CLOSED_FORM = Trial(
    (("Normal", "a ~ z"), ("Normal", "b ~ a"), ("Normal", "y ~ a + b")), 80.1076152667248
)
GENERAL = Trial(
    (("Normal", "a ~ z"), ("Gamma", "b ~ a"), ("Bernoulli", "c ~ b"), ("Normal", "y ~ a * b + c")),
    92.99560984164677,
)


def trial_frame() -> pd.DataFrame:
    row = np.arange(_ROWS)
    return pd.DataFrame(
        {
            "z": np.sin(row),
            "a": np.where(row % 3 == 0, np.nan, np.cos(2 * row)),
            "b": np.where(row % 4 == 0, np.nan, 2 + np.sin(3 * row)),
            "c": np.where(row % 5 == 0, np.nan, row % 2),
            "y": np.cos(5 * row),
        }
    )


@functools.cache
def draws_as_released(trial: Trial) -> bool:
    model = make_model(*(make_node(*node) for node in trial.nodes))
    binding = learn_and_bind(model, trial_frame())
    drawn = binding.draw(binding.parameters.start + _AWAY_FROM_START, np.arange(_ROWS), _SEED)
    total = sum(column.sum() for column in drawn.values())
    return math.isclose(total, trial.total, rel_tol=_ROUNDING)


def doubts_about_redrawing(binding: Binding, released: Any) -> list[Note]:
    """`released` has the attributes of that release's binding of the same rows."""
    reads_alike = all(
        np.array_equal(column, binding.values[name], equal_nan=True)
        for name, column in released.values.items()
        if name in binding.values
    )
    blocks = binding.parameters.blocks
    is_closed_form = binding.problem.has_exact_sweeps and all(b.family.gaussian for b in blocks)
    trials = [CLOSED_FORM] if is_closed_form else [CLOSED_FORM, GENERAL]
    if reads_alike and all(map(draws_as_released, trials)):
        return []
    finding = (
        "These imputations were pickled by a release that kept only their seeds, and this release "
        "cannot draw the same values from them."
    )
    advice = (
        "The sets are valid draws at the stored parameters, but results will differ by Monte Carlo "
        "error. For the very values, open the pickle in stemic 0.1.0 and export long()."
    )
    return [doubt("drawn again", finding, advice)]
