"""A fitted joint model, and its standard errors.

A standard error is computed in four steps, from the engine upwards:

1. `engine.integrator.Problem.integrate`, at order 2, sums Louis' observed information over rows.
2. `newton.climb` ends with that information at the maximum, as a `curvature.Curvature`.
3. `Curvature.spread` inverts it, setting aside any direction without a finite variance. The
   result is `Fitted.spread`, on the engine's standardised and unconstrained scale.
4. `Fitted.covariance_root` takes that to the data's own scale by the delta method, and
   `Fitted.bse` is the length of each of its rows.
"""

import functools
import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd
import scipy

from stemic.core.errors import StemicError
from stemic.core.notes import Note
from stemic.core.seeds import stream
from stemic.core.workers import one_blas_thread
from stemic.estimation.curvature import Spread
from stemic.estimation.diagnosis import diagnose
from stemic.estimation.maximise import Settings, Solution, maximise
from stemic.estimation.recorded_ranges import remember_ranges
from stemic.model.bound import Binding
from stemic.model.graph import ModelSpec
from stemic.model.layout import Layout
from stemic.model.parameter_map import Parameters

CRITERIA = ("aic", "aicc", "bic")


def penalty(criterion: str, k: int, n: float) -> float:
    """What a criterion adds to −2 llf, for k parameters and n rows."""
    if criterion == "aicc":
        return 2 * k * n / (n - k - 1) if n > k + 1 else math.inf
    return k * (2.0 if criterion == "aic" else math.log(n))


@dataclass(frozen=True, kw_only=True, eq=False)
class Fitted:
    """The estimates of a joint model, with the data if it was fitted and not loaded."""

    layout: Layout
    theta: np.ndarray  # on the engine's scale
    spread: Spread  # the covariance of its free part
    llf: float
    llf_se: float  # the integration error
    nobs: int
    gaps: dict[str, int]  # missing values, by node
    converged: bool
    mechanism: str
    seed: int
    notes: list[Note]
    data: tuple[Binding, Solution] | None = None  # a saved fit has none

    @property
    def model(self) -> ModelSpec:
        return self.layout.model

    @property
    def parameters(self) -> Parameters:
        return self.layout.parameters

    @property
    def n_params(self) -> int:
        return self.parameters.count

    def criterion(self, name: str) -> float:
        return penalty(name, self.n_params, self.nobs) - 2 * self.llf

    @property
    def binding(self) -> Binding:
        return self._with_data()[0]

    @property
    def solution(self) -> Solution:
        return self._with_data()[1]

    def _with_data(self) -> tuple[Binding, Solution]:
        if self.data is None:
            raise StemicError(
                "A loaded fit holds no data. Pass data= to impute new rows, or fit its model "
                "again with fit.model.fit(data)."
            )
        return self.data

    @functools.cached_property
    def params(self) -> pd.Series:
        estimates = self.parameters.to_user(self.theta)
        return pd.Series(estimates, self.parameters.index, name="estimate")

    @functools.cached_property
    def bse(self) -> pd.Series:
        """The standard errors: the square roots of the diagonal of the covariance."""
        root, infinite = self.covariance_root()
        errors = np.where(infinite, np.inf, np.linalg.norm(root, axis=1))
        return pd.Series(errors, self.params.index, name="se")

    def covariance_root(self) -> tuple[np.ndarray, np.ndarray]:
        """A square root of the covariance of `params`, and which of them have no finite variance.

        The delta method carries the inverse of Louis' information to the data's own scale.
        """
        jacobian = self.parameters.jacobian(self.theta)
        uninformed = np.hstack([self.spread.unbounded, self.spread.flat])
        infinite = self.spread.moving_along(uninformed, jacobian)
        return np.where(infinite[:, None], 0.0, jacobian @ self.spread.root), infinite

    def covariance(self) -> pd.DataFrame:
        root, infinite = self.covariance_root()
        covariance = root @ root.T
        covariance[infinite, infinite] = np.inf
        return pd.DataFrame(covariance, self.params.index, self.params.index)

    def positions(self, keys: Iterable[tuple[str, str]] | None) -> list[int]:
        """Find some of the user's parameters, or all, in the engine's vector."""
        if keys is None:
            return np.flatnonzero(self.parameters.visible).tolist()
        is_one_key = isinstance(keys, tuple) and all(isinstance(part, str) for part in keys)
        if is_one_key or isinstance(keys, str) or not isinstance(keys, Iterable):
            return [self.parameters.position(keys)]  # which refuses anything but (node, term)
        return [self.parameters.position(key) for key in keys]

    def wald_intervals(self, alpha: float) -> pd.DataFrame:
        margin = scipy.special.ndtri(1 - alpha / 2) * self.bse
        return pd.DataFrame({"lower": self.params - margin, "upper": self.params + margin})

    @functools.cached_property
    def trace(self) -> pd.DataFrame:
        values = self.parameters.to_user(self.solution.run.trace)
        return pd.DataFrame(values, pd.RangeIndex(len(values), name="iteration"), self.params.index)


def fit_binding(
    binding: Binding, settings: Settings, seed: int, start: np.ndarray | None = None
) -> Fitted:
    with one_blas_thread():
        solution = maximise(binding, settings, stream(seed), start)
        return describe(binding, solution, settings, seed)


def describe(binding: Binding, solution: Solution, settings: Settings, seed: int) -> Fitted:
    remember_ranges(binding)
    return Fitted(
        layout=binding.layout,
        theta=solution.theta,
        spread=solution.spread,
        llf=solution.likelihood.value,
        llf_se=solution.likelihood.error,
        nobs=binding.units.n,
        gaps={name: binding.units.count(binding.missing[name]) for name in binding.cells},
        converged=bool(solution.converged),
        mechanism=binding.model.mechanism(binding.missing),
        seed=seed,
        notes=diagnose(binding, solution, settings),
        data=(binding, solution),
    )
