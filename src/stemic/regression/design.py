"""The names by which the inference package imports these classes."""

from stemic.regression.bound import BoundRegression as Design
from stemic.regression.prediction import Predictor

__all__ = ["Design", "Predictor"]
