"""A fitted joint model."""

import functools
import math
import os
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import scipy

from stemic.core.errors import StemicError, check_alpha, check_choice, warn_of_doubts
from stemic.core.seeds import Seed, root_seed, stream
from stemic.core.text import Block, Printable
from stemic.core.workers import one_blas_thread
from stemic.display.fits import fit_blocks
from stemic.estimation.curvature import Spread
from stemic.estimation.diagnosis import diagnose, undetermined
from stemic.estimation.maximise import Settings, Solution, maximise
from stemic.model.bound import Binding, Fixed
from stemic.model.frames import Schema
from stemic.model.graph import Model
from stemic.model.parameter_map import Parameters

if TYPE_CHECKING:
    from stemic.choice.comparable import LikelihoodRatio
    from stemic.estimation.posterior import Posterior, Priors
    from stemic.imputation.completed_sets import Imputations

CRITERIA = ("aic", "aicc", "bic")


def penalty(criterion: str, k: int, n: float) -> float:
    if criterion == "aicc":
        return 2 * k * n / (n - k - 1) if n > k + 1 else math.inf
    return k * (2.0 if criterion == "aic" else math.log(n))


@dataclass(frozen=True)
class Record:
    """All that a fit knows apart from its data."""

    model: Model
    schema: Schema
    fixed: Fixed
    parameters: Parameters
    theta: np.ndarray
    spread: Spread
    llf: float
    llf_se: float
    nobs: int
    gaps: dict[str, int]  # missing values, by node
    converged: bool
    mechanism: str
    seed: int
    notes: list[str]


class Fit(Printable):
    """A joint model fitted to incomplete data, from `Model.fit`, `rank` or `load`.

    Attributes
    ----------
    model : Model
    params, bse : Series
        Estimates and Louis standard errors by ``(node, term)``, on the data's own scale. A fixed
        parameter has a standard error of 0, and one that the data cannot bound, of infinity.
    llf, llf_se : float
        The observed-data log-likelihood and its integration error.
    aic, aicc, bic : float
    nobs, n_params : int
    converged : bool
    mechanism : str
        "MCAR", "MAR" or "MNAR".
    trace : DataFrame
        The stochastic EM chain, one row an iteration. Its first quarter is burn-in.
    seed : int
        Reproduces this fit.
    notes : list of str
    """

    def __init__(self, record: Record, data: tuple[Binding, Solution] | None) -> None:
        self._record, self._data = record, data
        self.model, self.llf, self.llf_se = record.model, record.llf, record.llf_se
        self.nobs, self.n_params = record.nobs, int(record.parameters.free.sum())
        self.converged, self.mechanism = record.converged, record.mechanism
        self.seed, self.notes = record.seed, record.notes
        self.aic, self.aicc, self.bic = (
            penalty(criterion, self.n_params, self.nobs) - 2 * self.llf for criterion in CRITERIA
        )

    @property
    def _binding(self) -> Binding:
        return self._with_data()[0]

    @property
    def _solution(self) -> Solution:
        return self._with_data()[1]

    def _with_data(self) -> tuple[Binding, Solution]:
        if self._data is None:
            raise StemicError(
                "A loaded fit holds no data. Pass data= to impute new rows, or fit its model "
                "again with fit.model.fit(data)."
            )
        return self._data

    @functools.cached_property
    def params(self) -> pd.Series:
        parameters = self._record.parameters
        return pd.Series(parameters.to_user(self._record.theta), parameters.index, name="estimate")

    @functools.cached_property
    def bse(self) -> pd.Series:
        root, lost = self._root()
        errors = np.where(lost, np.inf, np.linalg.norm(root, axis=1))
        return pd.Series(errors, self.params.index, name="se")

    def _root(self) -> tuple[np.ndarray, np.ndarray]:
        """A square root of the finite covariance, and which parameters have none."""
        spread, jacobian = self._record.spread, self._record.parameters.jacobian(self._record.theta)
        lost = undetermined(jacobian, spread, np.c_[spread.unbounded, spread.flat])
        return np.where(lost[:, None], 0.0, jacobian @ spread.root), lost

    def cov_params(self) -> pd.DataFrame:
        """Return the covariance of `params`, from Louis' identity.

        Returns
        -------
        DataFrame
            A parameter with an infinite variance has covariances of 0.
        """
        root, lost = self._root()
        covariance = root @ root.T
        covariance[lost, lost] = np.inf
        return pd.DataFrame(covariance, self.params.index, self.params.index)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return Wald intervals.

        Parameters
        ----------
        alpha : float

        Returns
        -------
        DataFrame
            With columns ``lower`` and ``upper``.
        """
        margin = scipy.special.ndtri(1 - check_alpha(alpha) / 2) * self.bse
        return pd.DataFrame({"lower": self.params - margin, "upper": self.params + margin})

    @functools.cached_property
    def trace(self) -> pd.DataFrame:
        values = self._record.parameters.to_user(self._solution.run.trace)
        return pd.DataFrame(values, pd.RangeIndex(len(values), name="iteration"), self.params.index)

    def compare_lr_test(self, restricted: "Fit") -> "LikelihoodRatio":
        """Test a nested fit of the same data against this one.

        Parameters
        ----------
        restricted : Fit
            It has the same nodes and families, with fewer terms or more fixed parameters.

        Returns
        -------
        named tuple
            ``statistic``, ``p`` and ``df``.
        """
        from stemic.choice.comparable import likelihood_ratio

        return likelihood_ratio(self, restricted)

    def impute(
        self,
        m: int = 20,
        *,
        data: pd.DataFrame | None = None,
        proper: "bool | str | Posterior" = True,
        seed: Seed = None,
    ) -> "Imputations":
        """Draw completed data sets.

        Parameters
        ----------
        m : int
        data : DataFrame, optional
            New rows to impute, in place of those that were fitted.
        proper : bool, {"normal", "bootstrap", "posterior"} or Posterior
            Where each set's parameters come from. True means the normal approximation. False
            uses the estimate for all, and such sets must be pooled by their own `pool`.
        seed : int or numpy.random.Generator, optional

        Returns
        -------
        Imputations
            A sequence of DataFrames, each built when it is asked for.
        """
        from stemic.imputation.completed_sets import impute

        imputations = impute(self, m, data, proper, root_seed(seed))
        warn_of_doubts(imputations.notes)
        return imputations

    def predict(
        self, data: pd.DataFrame, column: str, *, seed: Seed = 0
    ) -> pd.Series | pd.DataFrame:
        """Predict a column from each row's other values, integrating over those that are missing.

        Parameters
        ----------
        data : DataFrame
            The column itself need not be there, and is not used.
        column : str
        seed : int or numpy.random.Generator, optional
            For integrals that need sampling.

        Returns
        -------
        Series or DataFrame
            The mean of a number, the probability of a binary column's second level, or one
            column of probabilities for each level of a category.
        """
        from stemic.imputation.new_rows import predict

        return predict(self._record, data, str(column), root_seed(seed))

    def posterior(
        self, *, priors: "Priors | None" = None, draws: int = 1000, seed: Seed = None
    ) -> "Posterior":
        """Sample the observed-data posterior with emcee.

        Parameters
        ----------
        priors : dict, optional
            Maps ``(node, term)`` to a frozen SciPy distribution on the data's own scale. Every
            other parameter has a normal prior with a standard deviation of 10, on standardised
            columns and the log of positive parameters.
        draws : int
            The effective sample size to reach for every parameter.
        seed : int or numpy.random.Generator, optional

        Returns
        -------
        Posterior
        """
        from stemic.estimation.posterior import sample_posterior

        posterior = sample_posterior(self, priors or {}, draws, root_seed(seed))
        warn_of_doubts(posterior.notes)
        return posterior

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model and its estimates as JSON, with no data rows. `load` reads it.

        Parameters
        ----------
        path : str or path
        """
        from stemic.estimation.saved_form import save

        save(self._record, path)

    def plot(self, kind: str = "trace") -> Any:
        """Plot the chain, or check each node's residuals.

        Parameters
        ----------
        kind : {"trace", "residuals"}

        Returns
        -------
        array of matplotlib Axes
        """
        from stemic.display import fit_plots

        check_choice("kind", kind, ("trace", "residuals"))
        return (fit_plots.traces if kind == "trace" else fit_plots.residuals)(self)

    def _blocks(self) -> list[Block]:
        return fit_blocks(self)


def fit_binding(
    binding: Binding, settings: Settings, seed: int, start: np.ndarray | None = None
) -> Fit:
    with one_blas_thread():
        return describe(binding, maximise(binding, settings, stream(seed), start), settings, seed)


def describe(binding: Binding, solution: Solution, settings: Settings, seed: int) -> Fit:
    record = Record(
        binding.model,
        binding.schema,
        binding.fixed,
        binding.parameters,
        solution.theta,
        solution.spread,
        solution.likelihood.value,
        solution.likelihood.error,
        int(binding.weights.sum()),
        {name: int(binding.weights @ binding.missing[name]) for name in binding.cells},
        bool(solution.converged),
        binding.mechanism,
        seed,
        diagnose(binding, solution, settings),
    )
    return Fit(record, (binding, solution))
