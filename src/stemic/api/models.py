"""A joint model and its fit, each of which gives the other."""

import html
import os
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import pandas as pd

from stemic.api.assumptions import Assume, assumption_of
from stemic.api.designs import Design, weighting_of
from stemic.api.imputations import Imputations, Posterior
from stemic.api.nodes import Node, node_handle
from stemic.choice.comparable import LikelihoodRatio, likelihood_ratio
from stemic.core.errors import StemicError, check_alpha, check_choice
from stemic.core.handle import Handle, record_of, unwrapped, wrap
from stemic.core.notes import warn_of_doubts
from stemic.core.seeds import Seed, root_seed
from stemic.core.text import Block, Printable
from stemic.core.workers import sharing_rows
from stemic.display.summaries import fit_summary
from stemic.estimation import saved_form
from stemic.estimation.fitted import Fitted, fit_binding
from stemic.estimation.maximise import Settings
from stemic.estimation.posterior import Priors, sample_posterior
from stemic.estimation.random_effects import random_effects
from stemic.imputation.completed_sets import impute
from stemic.imputation.new_rows import predict
from stemic.mnar.profile_intervals import profile_intervals
from stemic.model.bound import learn_and_bind
from stemic.model.frames import check_frame
from stemic.model.graph import ModelSpec, make_model
from stemic.model.specification import Declaration


class Model(Handle[ModelSpec]):
    """A joint model, whose complete-data likelihood is the product of its nodes.

    It is immutable, and its ``repr`` is Python that rebuilds it.

    Parameters
    ----------
    *nodes
        In any order. A complete column with no node is conditioned on. An incomplete column
        needs a node before it can be a predictor.

    Attributes
    ----------
    nodes : tuple
        The nodes, each after those that it reads.
    """

    def __init__(self, *nodes: Node | Iterable[Node]) -> None:
        self._hold(make_model(*_specifications(nodes)))

    @property
    def nodes(self) -> tuple[Node, ...]:
        return tuple(map(node_handle, self._record.in_order))

    def replace(self, *nodes: Node | Iterable[Node]) -> "Model":
        """Return a model in which these nodes replace those of the same response, or are added.

        Parameters
        ----------
        *nodes

        Returns
        -------
        Model
        """
        return wrap(Model, self._record.replace(*_specifications(nodes)))

    def fit(
        self,
        data: pd.DataFrame,
        *,
        weights: str | None = None,
        design: Design | None = None,
        fixed: Mapping[tuple[str, str], float] | None = None,
        seed: Seed = None,
        finish: bool = True,
        draws: int = 1,
        iterations: int | None = None,
        tolerance: float = 0.01,
        n_jobs: int | None = None,
    ) -> "Fit":
        """Fit by stochastic EM, then finish with Newton steps on the observed-data likelihood.

        Parameters
        ----------
        data : DataFrame
            No row is dropped, and the frame is not changed.
        weights : str, optional
            A column of frequency counts.
        design : Design, optional
            A survey's weights, strata and PSUs. The fit's analyses and resamples follow it too.
        fixed : dict, optional
            Maps ``(node, term)`` to a value at which to hold that parameter.
        seed : int or numpy.random.Generator, optional
        finish : bool
            If False, the estimate is the chain's plain average, which is near the maximum only.
        draws : int
            Imputations in each iteration. More than one gives Monte Carlo EM. The plain average of
            a model with clusters uses at least four.
        iterations : int, optional
            The chain's length. By default it runs until it is stationary and precise enough.
        tolerance : float
            The integration error to aim for in ``llf``.
        n_jobs : int, optional
            Threads among which to share the rows of a large table, or -1 for all cores. The
            result is the same on any number.

        Returns
        -------
        Fit
        """
        settings = Settings(finish=finish, draws=draws, iterations=iterations, tolerance=tolerance)
        root = root_seed(seed)
        weighting = weighting_of(weights, design)
        binding = learn_and_bind(self._record, check_frame(data).copy(), weighting, fixed)
        with sharing_rows(n_jobs):
            fit = fit_binding(binding, settings, root)
        warn_of_doubts(fit.notes)
        return wrap(Fit, fit)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Model) and self._record == record_of(other)

    def __hash__(self) -> int:
        return hash(self._record)

    def __repr__(self) -> str:
        return repr(self._record)

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"


def _specifications(items: Iterable[Any]) -> Iterator[Declaration]:
    for item in items:
        for node in item if isinstance(item, list | tuple | Iterator) else [item]:
            if not isinstance(node, Node):
                raise StemicError(
                    f"A model is made of nodes such as Normal('y ~ x'), not {node!r}. "
                    "Wrap each formula in its family."
                )
            yield record_of(node)


class Fit(Handle[Fitted], Printable):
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
        Under a design, each parameter counts as its design effect.
    design : Design or None
        With one, ``llf`` is weighted and ``bse`` is the sandwich's.
    nobs, n_params : int
    converged : bool
    mechanism : str
        "MCAR", "MAR" or "MNAR".
    trace : DataFrame
        The stochastic EM chain, one row an iteration. Its first quarter is burn-in.
    random_effects : DataFrame
        Each cluster's effects given its recorded rows. The columns are ``(node, term, "mean")``
        and ``(node, term, "sd")``. It is empty if the model has none.
    seed : int
        Reproduces this fit.
    notes : list of str
    """

    def _hold(self, record: Fitted) -> None:
        super()._hold(record)
        self.model = wrap(Model, record.model)
        self.llf = record.llf
        self.llf_se = record.llf_se
        self.aic = record.criterion("aic")
        self.aicc = record.criterion("aicc")
        self.bic = record.criterion("bic")
        self.nobs = record.nobs
        self.n_params = record.n_params
        self.converged = record.converged
        self.mechanism = record.mechanism
        self.seed = record.seed
        self.notes = record.notes
        self.design = record.sandwich and wrap(Design, record.sandwich.design)

    @property
    def params(self) -> pd.Series:
        return self._record.params

    @property
    def bse(self) -> pd.Series:
        return self._record.bse

    @property
    def trace(self) -> pd.DataFrame:
        return self._record.trace

    @property
    def random_effects(self) -> pd.DataFrame:
        return random_effects(self._record)

    def cov_params(self) -> pd.DataFrame:
        """Return the covariance of `params`, from Louis' identity.

        Returns
        -------
        DataFrame
            A parameter with an infinite variance has covariances of 0.
        """
        return self._record.covariance()

    def conf_int(
        self,
        alpha: float = 0.05,
        method: str = "wald",
        params: Iterable[tuple[str, str]] | None = None,
    ) -> pd.DataFrame:
        """Return confidence intervals for the parameters.

        Parameters
        ----------
        alpha : float
        method : {"wald", "profile"}
            A Wald interval sees only the curvature at the estimate. A profile interval is the
            hull of all values that a likelihood-ratio test accepts, over every peak that the fit
            found. Prefer it under MNAR or separation. It needs the data, and refits the model
            several times for each parameter.
        params : list of (node, term), optional
            By default, all of them.

        Returns
        -------
        DataFrame
            With columns ``lower`` and ``upper``. Where a profile's set has a gap or no end, a
            warning says so, and is kept in ``attrs["notes"]``.
        """
        alpha = check_alpha(alpha)
        check_choice("method", method, ("wald", "profile"))
        fit = self._record
        positions = fit.positions(params)
        if method == "wald":
            return fit.wald_intervals(alpha).loc[[fit.parameters.labels[p] for p in positions]]
        intervals = profile_intervals(fit, alpha, positions)
        warn_of_doubts(intervals.notes)
        intervals.table.attrs["notes"] = intervals.notes
        return intervals.table

    def compare_lr_test(self, restricted: "Fit") -> "LikelihoodRatio":
        """Test a nested fit of the same data against this one.

        Parameters
        ----------
        restricted : Fit
            It has the same nodes and families, with fewer terms or more fixed parameters. If it
            lacks a random effect, the test is an equal mixture of two chi-squared laws.

        Returns
        -------
        named tuple
            ``statistic``, ``p`` and ``df``. Under a design, they are Rao and Scott's.
        """
        if not isinstance(restricted, Fit):
            raise StemicError("The restricted model must be a Fit, such as ranking['MAR'].")
        return likelihood_ratio(self._record, record_of(restricted))

    def impute(
        self,
        m: int = 20,
        *,
        data: pd.DataFrame | None = None,
        proper: "bool | str | Posterior" = True,
        assume: Assume = None,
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
        assume : Reference, Delta or a list of them, optional
            Impute under this departure from the fit. Each Delta needs its size, ``by``.
        seed : int or numpy.random.Generator, optional

        Returns
        -------
        Imputations
            A sequence of DataFrames, each built when it is asked for.
        """
        assumption = assumption_of(assume, new_rows=data is not None)
        sets = impute(self._record, m, data, unwrapped(proper), root_seed(seed))
        sets = assumption.applied_to(sets, self._record)
        warn_of_doubts(sets.notes)
        return wrap(Imputations, sets)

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
        posterior = sample_posterior(self._record, priors or {}, draws, root_seed(seed))
        warn_of_doubts(posterior.notes)
        return wrap(Posterior, posterior)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model and its estimates as JSON, with no data rows. `load` reads it.

        Parameters
        ----------
        path : str or path
        """
        saved_form.save(self._record, path)

    def plot(self, kind: str = "trace") -> Any:
        """Plot the chain, each node's residuals, or the clusters' random effects.

        Parameters
        ----------
        kind : {"trace", "residuals", "random_effects"}

        Returns
        -------
        array of matplotlib Axes
        """
        from stemic.display import fit_plots  # matplotlib is slow to import

        plots = {
            "trace": fit_plots.traces,
            "residuals": fit_plots.residuals,
            "random_effects": fit_plots.effects,
        }
        check_choice("kind", kind, tuple(plots))
        return plots[kind](self._record)

    def _blocks(self) -> list[Block]:
        return fit_summary(self._record)


def load(path: str | os.PathLike[str]) -> Fit:
    """Read a fit that `Fit.save` wrote.

    Parameters
    ----------
    path : str or path

    Returns
    -------
    Fit
        It has its estimates and criteria, and imputes and predicts new rows. A family of your
        own must be registered first.
    """
    return wrap(Fit, saved_form.load(path))
