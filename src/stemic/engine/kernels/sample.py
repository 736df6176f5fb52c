"""The completed rows that a chain updates, and the M-step's scratch."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from stemic.engine.program import Plan, Program

BATCH = 96  # rows, which stay in the processor's cache


@dataclass(init=False)
class CrossProducts:
    """The sufficient statistics of the nodes that least squares can fit."""

    fixed: np.ndarray  # the part of the Gram matrix that no I-step changes
    gram: np.ndarray
    # Under exact EM, the conditional covariances that each node's cross-products lack.
    covariances: np.ndarray
    covariances_at: np.ndarray  # [node]: where its square matrix starts

    def __init__(self, program: Program, plan: Plan, exact: bool) -> None:
        width = len(plan.gram_slots)
        sizes = (program.nodes["end"] - program.nodes["first"]).astype(np.int64)
        lengths = sizes**2 * (plan.imputed & exact)
        self.fixed = np.zeros((width, width))
        self.gram = np.empty((width, width))
        self.covariances = np.empty(lengths.sum())
        self.covariances_at = lengths.cumsum() - lengths


@dataclass(init=False)
class Newton:
    """One node's Newton step."""

    columns: np.ndarray  # one row's values
    # A batch of rows is kept with the row last, so that sums over it use vector instructions.
    batch: np.ndarray  # [parameter, row]: its design column
    derivatives: np.ndarray  # [derivative in the node's predictors, row], weighted
    scaled: np.ndarray  # [row]
    score: np.ndarray
    information: np.ndarray
    factor: np.ndarray
    direction: np.ndarray
    previous: np.ndarray

    def __init__(self, program: Program, plan: Plan) -> None:
        size = int((program.nodes["end"] - program.nodes["first"]).max())
        self.columns = np.empty(max(size, len(plan.gram_slots)))
        predictors = int(program.nodes["predictors"].max())
        self.batch = np.empty((size, BATCH))
        self.derivatives = np.empty((predictors * (predictors + 1), BATCH))
        self.scaled = np.empty(BATCH)
        self.score = np.empty(size)
        self.information = np.empty((size, size))
        self.factor = np.empty((size, size))
        self.direction = np.empty(size)
        self.previous = np.empty(size)


class Maximiser(Protocol):
    """Any record that holds what a Newton step needs."""

    @property
    def free(self) -> np.ndarray: ...
    @property
    def newton(self) -> Newton: ...


@dataclass(frozen=True, kw_only=True)
class Sample:
    """What a chain keeps between iterations, but for the parameters."""

    table: np.ndarray
    pattern: np.ndarray
    weights: np.ndarray
    free: np.ndarray  # [parameter]
    anchor: np.ndarray  # [parameter]: the value towards which the ridge pulls
    exact: bool  # expectations take the place of draws
    products: CrossProducts
    newton: Newton
