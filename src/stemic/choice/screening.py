"""Cheap verdicts on one node at a time, from one completed data set."""

import math

import numpy as np
import pandas as pd

from stemic.core.errors import StemicError
from stemic.estimation.fitted import Fitted, fit_binding, penalty
from stemic.estimation.maximise import Settings
from stemic.formula.parsing import Term
from stemic.model.bound import bind_for_fitting
from stemic.model.dataset import read_dataset
from stemic.model.frames import Schema, Values
from stemic.model.graph import make_model
from stemic.model.layout import learn
from stemic.model.specification import NodeSpec

_MOST_ROWS = 10_000


class Screen:
    """Fits single nodes to the rows in which their response is observed, with predictors filled."""

    def __init__(
        self, frame: pd.DataFrame, weights: str | None, filled: Values, criterion: str
    ) -> None:
        self._rows = np.sort(np.random.default_rng(0).permutation(len(frame))[:_MOST_ROWS])
        self._frame, self._weights, self._filled, self.criterion = frame, weights, filled, criterion
        self._gaps = frame.isna().rename(columns=str)
        self._fits: dict[NodeSpec, Fitted | None] = {}

    def fit(self, node: NodeSpec) -> Fitted | None:
        if node not in self._fits:
            rows = (
                self._rows
                if node.is_missingness
                else self._rows[~self._gaps[node.column].to_numpy()[self._rows]]
            )
            filled = {name: values[rows] for name, values in self._filled.items()}
            try:
                model, schema, frame = make_model(node), Schema(), self._frame.take(rows)
                data = read_dataset(model, frame, schema, self._weights).with_values(filled)
                binding = bind_for_fitting(learn(model, data, schema, {}, []), data, [])
                self._fits[node] = fit_binding(binding, Settings(), 0)
            except StemicError:
                self._fits[node] = None
        return self._fits[node]

    def score(self, node: NodeSpec) -> float:
        fit = self.fit(node)
        return fit.criterion(self.criterion) if fit is not None and fit.converged else math.inf


def cost_of_dropping(fit: Fitted, node: NodeSpec, criterion: str) -> dict[Term, float]:
    """Approximate, by Wald's statistic, what the criterion would rise by without each term."""
    parameters = fit.parameters
    block, span = parameters.locate(node.name)
    estimates, (root, lost) = parameters.to_user(fit.theta), fit.covariance_root()
    owners = np.tile([column.term for column in block.columns], block.etas)
    shown, costs = np.cumsum(parameters.visible)[span] - 1, {}
    for term in node.formula.terms:
        places = shown[np.flatnonzero(owners == term.name)]
        beta, spread = estimates[places], root[places] @ root[places].T
        scale = np.sqrt(np.diag(spread))
        # A separated term has a Wald statistic of 0, however strong it is.
        if lost[places].any() or not (scale > 0).all():
            costs[term] = math.nan
            continue
        wald = beta / scale @ np.linalg.pinv(spread / np.outer(scale, scale)) @ (beta / scale)
        costs[term] = (
            wald
            - penalty(criterion, fit.n_params, fit.nobs)
            + penalty(criterion, fit.n_params - len(places), fit.nobs)
        )
    return costs


def is_needed(term: Term, node: NodeSpec) -> bool:
    """Whether an interaction or a power in the node builds on this term."""
    simple = len(term.factors) == 1 and term.factors[0].syntax
    return any(
        term.key < other.key or any(f.syntax[:2] == ("pow", simple) for f in other.factors)
        for other in node.formula.terms
    )
