"""An analysis, and its result."""

from collections.abc import Callable, Sequence
from typing import Any

import pandas as pd

from stemic.api.designs import Design, weighting_of
from stemic.core.errors import StemicError, check_choice
from stemic.core.handle import Handle, unwrapped, wrap
from stemic.core.notes import warn_of_doubts
from stemic.core.text import Block, Printable
from stemic.display.summaries import inference_summary
from stemic.imputation.completed_sets import CompletedSets
from stemic.inference.intervals import Inferred
from stemic.inference.schemes import fit_complete
from stemic.inference.wald_tests import JointTest
from stemic.regression.specification import RegressionSpec


class Regression(Handle[RegressionSpec]):
    """An analysis model, for `infer`, `sensitivity` and ``Imputations.pool``.

    A category enters or leaves whole, and an interaction keeps the terms that it contains. A term
    that is not selected has estimate 0 and variance 0.

    Parameters
    ----------
    formula : str
        ``"outcome ~ terms"``. For Cox, the outcome is the time, and ``strata(site)`` gives each
        site its own baseline hazard. ``offset(log(years))`` enters with a coefficient of 1.
        Selection never removes either. ``(1 + x | school)`` adds random effects, as in lme4.
    family : {"gaussian", "binomial", "poisson", "cox"}
        Binomial models the second of the outcome's two levels.
    select : {None, "lasso", "stepwise", "exhaustive", "average"}
        "lasso" refits the terms at the path's best criterion by maximum likelihood. "stepwise"
        drops and adds terms from the full model. "average" weights every subset.
    criterion : {"aic", "bic"}
        For Cox, BIC counts events.
    event : str, optional
        For Cox, the column that is 1 for an event and 0 for a censored time.
    keep : list of str, optional
        Terms that are always kept.
    ties : {"efron", "breslow"}
        For Cox.
    likelihood : {"reml", "ml", "laplace"}, optional
        For random effects. A Gaussian analysis uses "reml", as ``lmer`` does, or "ml". The others
        use "ml", by adaptive quadrature, or "laplace", the rougher default of ``glmer``.
    """

    def __init__(
        self,
        formula: str,
        family: str = "gaussian",
        select: str | None = None,
        criterion: str = "aic",
        *,
        event: str | None = None,
        keep: str | Sequence[str] = (),
        ties: str = "efron",
        likelihood: str | None = None,
    ) -> None:
        record = RegressionSpec(
            text=formula,
            family=family,
            select=select,
            criterion=criterion,
            event=None if event is None else str(event),
            keep=(keep,) if isinstance(keep, str) else tuple(keep),
            ties=ties,
            likelihood=likelihood,
        )
        self._hold(record)

    def _hold(self, record: RegressionSpec) -> None:
        super()._hold(record)
        self.formula = record.text
        self.family = record.family
        self.select = record.select
        self.criterion = record.criterion
        self.event = record.event
        self.keep = record.keep
        self.ties = record.ties
        self.likelihood = record.likelihood

    def fit(
        self, data: pd.DataFrame, *, design: Design | None = None, alpha: float = 0.05
    ) -> "Inference":
        """Run the analysis on data with no missing value in its columns.

        Parameters
        ----------
        data : DataFrame
        design : Design, optional
            A survey's. The regression is then weighted, with design-based errors.
        alpha : float

        Returns
        -------
        Inference
            With Wald intervals, which ignore any selection.
        """
        if isinstance(unwrapped(data), CompletedSets):
            raise StemicError(
                "fit takes one DataFrame. To analyse every set, use imputations.pool(analysis)."
            )
        result = fit_complete(self._record, data, alpha, weighting_of(None, design))
        warn_of_doubts(result.notes)
        return wrap(Inference, result)

    def __repr__(self) -> str:
        return repr(self._record)


Analysis = Regression | Callable[[pd.DataFrame], Any]


class Inference(Handle[Inferred], Printable):
    """Estimates with intervals, from `infer`, `pool` or ``Imputations.pool``.

    Attributes
    ----------
    table : DataFrame
        By term: ``estimate``, ``se``, ``lower``, ``upper``, and as far as the method gives them:

        - ``df``, ``p``, and ``fmi``, the fraction of missing information;
        - ``mc_error``, the Monte Carlo error of ``se``;
        - ``selected``, the share of analyses that kept the term, or under averaging
          ``importance``, the mean weight of the models that hold it;
        - ``positive`` and ``negative``, the shares of the bootstrap distribution.
    draws : DataFrame or None
        The bootstrap distribution, one column a term.
    variance_components : Series or None
        Of a mixed `Regression`: standard deviations and correlations, from the mean of the
        completed sets' covariance matrices.
    wins : Series or None
        The share of resamples that each candidate of a ranking won.
    n_failed : int
        Resamples in which the analysis raised an error.
    method : str
    seed : int or None
    notes : list of str
    """

    def _hold(self, record: Inferred) -> None:
        super()._hold(record)
        self.table = record.table
        self.draws = record.draws
        self.variance_components = record.components and record.components.table()
        self.wins = record.wins
        self.n_failed = record.n_failed
        self.method = record.method
        self.seed = record.seed
        self.notes = record.notes

    def ratios(self) -> pd.DataFrame:
        """Return odds, rate or hazard ratios: the exponential of each estimate and its limits.

        Returns
        -------
        DataFrame
            With columns ``ratio``, ``lower`` and ``upper``.
        """
        return self._record.ratios()

    def predict(self, rows: pd.DataFrame) -> pd.DataFrame:
        """Predict a `Regression`'s mean outcome at given rows, with this method's interval.

        Parameters
        ----------
        rows : DataFrame
            With every predictor observed.

        Returns
        -------
        DataFrame
            ``estimate``, ``lower`` and ``upper``, as a mean, a probability, a rate, or a hazard
            relative to that at the predictors' means.
        """
        return self._record.predict(rows)

    def test(self, terms: str | Sequence[str], method: str = "D1") -> JointTest:
        """Test that several pooled coefficients are all zero.

        Parameters
        ----------
        terms : str or list of str
            A category's name stands for all its coefficients.
        method : {"D1", "D2"}
            D1 pools estimates and covariances. D2 pools Wald statistics, and has less power.

        Returns
        -------
        named tuple
            The F ``statistic``, ``p``, ``df1`` and ``df2``.
        """
        return self._record.test(terms, method)

    def plot(self, kind: str = "forest") -> Any:
        """Plot the intervals, or each term's bootstrap distribution.

        Parameters
        ----------
        kind : {"forest", "bootstrap"}

        Returns
        -------
        array of matplotlib Axes
        """
        from stemic.display import result_plots  # matplotlib is slow to import

        check_choice("kind", kind, ("forest", "bootstrap"))
        if kind == "forest":
            return result_plots.plot_methods([self._record])
        return result_plots.bootstrap(self._record)

    def _blocks(self) -> list[Block]:
        return inference_summary(self._record)
