"""A regression's linear predictor at new rows."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import scipy

from stemic.formula.expressions import evaluate
from stemic.model.design_matrix import Designer, matrix
from stemic.model.frames import Schema, refuse
from stemic.regression.expressions import right_side
from stemic.regression.specification import RegressionSpec


@dataclass(frozen=True)
class PredictionDesign:
    """What a result needs to predict at new rows. It holds no data."""

    regression: RegressionSpec
    schema: Schema
    centre: np.ndarray  # the row whose hazard is 1, for Cox
    offset_centre: float = 0.0  # and that row's offset

    def at(self, rows: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        """Return the rows' design and their offsets. They need no stratum and no cluster."""
        fixed_part = replace(self.regression.formula, strata=(), random=())
        values = self.schema.read(rows, fixed_part.columns)
        for name, column in values.items():
            remedy = "Give every predictor, or use Fit.predict."
            refuse(name, np.isnan(column), column, "missing", remedy)
        right = right_side(self.regression, Designer(rows, values, self.schema))
        shown = right.columns[1:] if self.regression.is_cox else right.columns
        offsets = np.zeros(len(rows)) if right.offset is None else evaluate(right.offset, values)
        return matrix(shown, values, len(rows)) - self.centre, offsets - self.offset_centre

    def inverse_link(self, eta: np.ndarray) -> np.ndarray:
        if self.regression.family == "gaussian":
            return eta
        if self.regression.family == "binomial":
            return scipy.special.expit(eta)
        with np.errstate(over="ignore"):
            return np.exp(eta)
