"""Cheap verdicts on one node at a time, from one completed data set."""

import math

import numpy as np
import pandas as pd

from stemic.core.errors import StemicError
from stemic.estimation.fitted import Fitted, fit_binding, penalty
from stemic.estimation.maximise import Settings
from stemic.formula.parsing import Term
from stemic.model.bound import bind_for_fitting
from stemic.model.frames import Schema, Values
from stemic.model.graph import make_model
from stemic.model.layout import learn
from stemic.model.reading import read_dataset
from stemic.model.specification import NodeSpec
from stemic.model.survey import SurveyDesign
from stemic.model.units import Weighting, read_units

_MOST_ROWS = 5_000  # a sample this large finds any term that matters for imputation


def screened_rows(weights: np.ndarray) -> np.ndarray:
    """The rows that count, or a sample of them."""
    return np.sort(np.random.default_rng(0).permutation(np.flatnonzero(weights))[:_MOST_ROWS])


class Screen:
    """Fits single nodes to the rows in which their response is observed, with predictors filled.

    `filled` holds columns in the `screened_rows`.
    """

    def __init__(
        self, frame: pd.DataFrame, weighting: Weighting, filled: Values, criterion: str
    ) -> None:
        self._rows = screened_rows(read_units(frame, weighting).weights)
        self._frame = frame
        self._weights = weighting
        if isinstance(weighting, SurveyDesign):  # some rows alone could leave a stratum one PSU
            self._weights = SurveyDesign(weights=weighting.weights) if weighting.weights else None
        self._filled = filled
        self.criterion = criterion
        self._gaps = frame.isna().rename(columns=str)
        self._fits: dict[NodeSpec, Fitted | None] = {}

    def fit(self, node: NodeSpec) -> Fitted | None:
        """Return a node's fit, or None if these rows cannot determine it."""
        if node not in self._fits:
            try:
                self._fits[node] = self._fit(node)
            except StemicError:
                self._fits[node] = None
        return self._fits[node]

    def _fit(self, node: NodeSpec) -> Fitted:
        kept = np.ones(len(self._rows), dtype=bool)
        if not node.is_missingness:
            kept = ~self._gaps[node.column].to_numpy()[self._rows]
        rows = self._rows[kept]
        filled = {name: values[kept] for name, values in self._filled.items()}
        # Alone, a node has no other's random effects to read.
        model = make_model(node.with_terms(t for t in node.formula.terms if not t.shared_effects))
        schema = Schema()
        data = read_dataset(model, self._frame.take(rows), schema, self._weights)
        data = data.with_values(filled)
        binding = bind_for_fitting(learn(model, data, schema, {}, []), data, [])
        return fit_binding(binding, Settings(), 0)

    def score(self, node: NodeSpec) -> float:
        fit = self.fit(node)
        return fit.criterion(self.criterion) if fit is not None and fit.converged else math.inf


def cost_of_dropping(fit: Fitted, node: NodeSpec, criterion: str) -> dict[Term, float]:
    """Approximate, by Wald's statistic, what the criterion would rise by without each term."""
    parameters = fit.parameters
    block, span = parameters.locate(node.name)
    estimates = parameters.to_user(fit.theta)
    root, undetermined = fit.covariance_root()
    owners = np.tile([column.term for column in block.columns], len(block.main))
    shown = np.cumsum(parameters.visible)[span] - 1  # each parameter's place among the estimates
    costs = {}
    for term in node.formula.terms:
        places = shown[np.flatnonzero(owners == term.name)]
        covariance = root[places] @ root[places].T
        errors = np.sqrt(np.diag(covariance))
        # A separated term has a Wald statistic of 0, however strong it is.
        if undetermined[places].any() or not (errors > 0).all():
            costs[term] = math.nan
            continue
        z = estimates[places] / errors
        wald = z @ np.linalg.pinv(covariance / np.outer(errors, errors)) @ z
        costs[term] = (
            wald
            - penalty(criterion, fit.n_params, fit.nobs)
            + penalty(criterion, fit.n_params - len(places), fit.nobs)
        )
    return costs


def is_needed(term: Term, node: NodeSpec) -> bool:
    """Whether an interaction or a power in the node builds on this term."""
    if any(term.key < other.key for other in node.formula.terms):
        return True
    if len(term.factors) > 1:
        return False
    power = ("pow", term.factors[0].syntax)
    factors = (factor for other in node.formula.terms for factor in other.factors)
    return any(factor.syntax[:2] == power for factor in factors)
