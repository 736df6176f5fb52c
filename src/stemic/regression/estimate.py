"""What one analysis of one data set gives, whatever made it."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from stemic.regression.mixed.components import Components


@dataclass(frozen=True)
class Estimate:
    """A value is NaN where the data cannot determine it, and infinite under separation."""

    names: tuple[Any, ...]
    values: np.ndarray
    covariance: np.ndarray | None = None
    df: float | np.ndarray = math.inf
    included: np.ndarray | None = None  # whether each term was selected, or its averaging weight
    diagonal: bool = False  # only variances were given
    formula: str | None = None
    terms: tuple[str, ...] | None = None  # the formula's term that each coefficient belongs to
    components: Components | None = None  # of a mixed analysis
    # The same analysis in the columns that its Predictor makes, if its own were standardised
    # otherwise.
    for_prediction: "Estimate | None" = None
