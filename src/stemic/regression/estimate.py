"""What a built-in regression gives on one data set."""

from dataclasses import dataclass

import numpy as np

from stemic.regression.mixed.components import Components


@dataclass(frozen=True, kw_only=True)
class Estimate:
    """A value is NaN where the data cannot determine it, and infinite under separation."""

    names: tuple[str, ...]
    values: np.ndarray
    covariance: np.ndarray
    df: float | np.ndarray
    included: np.ndarray | None  # whether each term was selected, or its averaging weight
    terms: tuple[str, ...]  # the formula's term that each coefficient belongs to
    components: Components | None  # of a mixed analysis
    # The same in the columns of its `PredictionDesign`, if its own were standardised otherwise.
    for_prediction: "Estimate | None" = None
