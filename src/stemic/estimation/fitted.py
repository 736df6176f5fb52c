"""A fitted joint model, and its standard errors.

A standard error is computed in four steps, from the engine upwards:

1. `engine.integrator.Problem.integrate`, at order 2, sums Louis' observed information over rows.
   The general case is in `engine.kernels.louis`, and the linear-Gaussian one in
   `engine.normal_information`.
2. `newton.climb` ends with that information at the maximum, as a `curvature.Curvature`.
3. `maximise.invert_information` has `Curvature.spread` invert it, setting aside any direction
   without a finite variance. The result is `Fitted.spread`, on the engine's standardised and
   unconstrained scale.
4. `Fitted.covariance_root` takes that to the data's own scale by the delta method, with
   `Parameters.jacobian`, and `Fitted.bse` is the length of each of its rows.

Under a survey's design, `sandwich.design_based` turns the result of step 3 into a sandwich.
"""

import functools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import scipy

from stemic.core.errors import StemicError
from stemic.core.notes import Note
from stemic.core.seeds import kernel_seed, stream
from stemic.core.workers import one_blas_thread
from stemic.estimation.curvature import Spread
from stemic.estimation.diagnosis import diagnose
from stemic.estimation.maximise import Settings, Solution, maximise
from stemic.estimation.nonresponse import notes_on_nonresponse
from stemic.estimation.recorded_ranges import remember_ranges
from stemic.estimation.sandwich import Sandwich, design_based
from stemic.estimation.variances import Ranges, ranges, remember_clusters
from stemic.model.bound import Binding
from stemic.model.graph import ModelSpec
from stemic.model.layout import Layout
from stemic.model.parameter_map import Parameters

CRITERIA = ("aic", "aicc", "bic")
_SCORES = 4  # the key of the random stream with which a sandwich's scores are integrated


def penalty(criterion: str, k: float, n: float) -> float:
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
    sandwich: Sandwich | None = None  # under a survey's design

    @property
    def model(self) -> ModelSpec:
        return self.layout.model

    @property
    def parameters(self) -> Parameters:
        return self.layout.parameters

    @property
    def n_params(self) -> int:
        return self.parameters.count

    @property
    def mean_design_effect(self) -> float:
        return 1.0 if self.sandwich is None else self.sandwich.mean_effect

    @property
    def effective_params(self) -> float:
        """What the criteria count: under a design, each parameter costs its design effect."""
        return self.n_params * self.mean_design_effect

    def criterion(self, name: str) -> float:
        return penalty(name, self.effective_params, self.nobs) - 2 * self.llf

    def design_effects(self, keys: Sequence[tuple[str, str]]) -> np.ndarray:
        """The generalised design effects of some parameters, taken together."""
        if self.sandwich is None:
            return np.ones(len(keys))
        jacobian = self.parameters.jacobian(self.theta)
        return self.sandwich.effects_on(jacobian[[self.params.index.get_loc(key) for key in keys]])

    def p_of_ratio(self, statistic: float, keys: Sequence[tuple[str, str]]) -> float:
        """The p-value of twice the log-likelihood that is lost by holding some parameters.

        Under a design it is Rao and Scott's, with Satterthwaite's approximation.
        """
        if self.sandwich is None:
            return float(scipy.special.chdtrc(len(keys), statistic))
        effects = self.design_effects(keys)
        df = effects.sum() ** 2 / (effects @ effects)
        return float(scipy.special.fdtrc(df, self.sandwich.df, statistic / effects.sum()))

    def critical_value(self, alpha: float) -> float:
        """The half-width of a Wald interval, in standard errors."""
        if self.sandwich is None:
            return float(scipy.special.ndtri(1 - alpha / 2))
        return float(scipy.special.stdtrit(self.sandwich.df, 1 - alpha / 2))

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
        # A correlation of ±1, or with what does not vary, has no normal approximation.
        infinite |= self.ranges.undefined | (self.ranges.on_edge & (self.ranges.upper == 1))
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

    @functools.cached_property
    def ranges(self) -> Ranges:
        return ranges(self.parameters, self.theta)

    def wald_intervals(self, alpha: float) -> pd.DataFrame:
        margin = self.critical_value(alpha) * self.bse
        lower = np.maximum(self.params - margin, self.ranges.lower)
        upper = np.minimum(self.params + margin, self.ranges.upper)
        return pd.DataFrame({"lower": lower, "upper": upper})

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
    remember_clusters(binding)
    notes = diagnose(binding, solution, settings)
    seed_of_scores = kernel_seed(stream(seed, _SCORES))
    spread, sandwich = design_based(
        binding, solution.theta, solution.spread, solution.levels, seed_of_scores, notes
    )
    notes += notes_on_nonresponse(binding)
    return Fitted(
        layout=binding.layout,
        theta=solution.theta,
        spread=spread,
        llf=solution.likelihood.value,
        llf_se=solution.likelihood.error,
        nobs=binding.units.n,
        gaps={name: binding.units.count(binding.missing[name]) for name in binding.imputed},
        converged=bool(solution.converged),
        mechanism=binding.mechanism,
        seed=seed,
        notes=notes,
        data=(binding, solution),
        sandwich=sandwich,
    )
