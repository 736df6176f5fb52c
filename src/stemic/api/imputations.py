"""Draws from a fit: completed data sets, and the posterior."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, SupportsIndex, overload

import pandas as pd

from stemic.api.results import Analysis, Inference
from stemic.core.handle import Handle, record_of, unwrapped, wrap
from stemic.core.notes import warn_of_doubts
from stemic.core.text import Block, Printable
from stemic.display.decisions import measures_summary, winner_summary
from stemic.display.summaries import imputations_summary, posterior_summary
from stemic.estimation.posterior import PosteriorDraws
from stemic.imputation.completed_sets import CompletedSets
from stemic.inference.schemes import pool_imputations

if TYPE_CHECKING:
    from stemic.api.rankings import Ranking


class Imputations(Handle[CompletedSets], Printable, Sequence[pd.DataFrame]):
    """A sequence of completed DataFrames, from `impute` or `Fit.impute`.

    Attributes
    ----------
    proper : bool
        Whether each set has its own draw of the parameters.
    ranking : Ranking or None
        The candidates among which `impute` chose.
    drawn_from : list of str
        After `impute`, the candidate in `ranking` from which each set was drawn.
    measures : DataFrame or None
        How `impute` read each column: the number ``missing``, its ``measure``, and ``why``.
    notes : list of str
    """

    ranking: "Ranking | None" = None
    measures: pd.DataFrame | None = None

    def _hold(self, record: CompletedSets) -> None:
        super()._hold(record)
        self.proper = record.proper
        self.drawn_from = [name for name, _ in record.origins]
        self.notes = record.notes

    def __len__(self) -> int:
        return len(self._record)

    @overload
    def __getitem__(self, index: int) -> pd.DataFrame: ...
    @overload
    def __getitem__(self, index: slice) -> "Imputations": ...
    def __getitem__(self, index: int | slice) -> "pd.DataFrame | Imputations":
        if isinstance(index, slice):
            part = wrap(Imputations, self._record.part(index))
            part.ranking = self.ranking
            part.measures = self.measures
            return part
        if not isinstance(index, SupportsIndex):
            raise TypeError(
                f"Imputations are numbered data sets, so {index!r} picks none. For a column, use "
                "imputations[0][column] or imputations.long()[column]."
            )
        if not -len(self) <= index < len(self):
            raise IndexError(f"There is no set {index}: they are numbered 0 to {len(self) - 1}.")
        return self._record.frame(index)

    def __iter__(self) -> Iterator[pd.DataFrame]:
        return map(self._record.frame, range(len(self)))

    def long(self, include: bool = True) -> pd.DataFrame:
        """Stack the sets in the long form that ``mice::as.mids`` reads.

        Parameters
        ----------
        include : bool
            Put the incomplete data first, as imputation 0. mice needs them.

        Returns
        -------
        DataFrame
            With the imputation's number in ``.imp`` and the row's, from 1, in ``.id``.
        """
        return self._record.long(include)

    def pool(self, analysis: "Analysis", *, alpha: float = 0.05) -> "Inference":
        """Analyse each set and pool the results, by the rule that suits these imputations.

        Parameters
        ----------
        analysis : Regression or callable
            A callable takes a DataFrame and returns a statsmodels result, or a pair of estimates
            and their covariance.
        alpha : float

        Returns
        -------
        Inference
        """
        sets = self._record
        if self.proper != sets.proper:  # a user may overrule which rule applies
            sets = dataclasses.replace(sets, source="normal" if self.proper else None)
        result = pool_imputations(sets, unwrapped(analysis), alpha)
        warn_of_doubts(result.notes)
        return wrap(Inference, result)

    def plot(self) -> Any:
        """Compare the observed and the imputed values of each column.

        Returns
        -------
        array of matplotlib Axes
        """
        from stemic.display.fit_plots import imputed  # matplotlib is slow to import

        return imputed(self._record)

    def _blocks(self) -> list[Block]:
        *opening, notes = imputations_summary(self._record)
        if self.ranking is None or self.measures is None:
            return [*opening, notes]
        winner = winner_summary(record_of(self.ranking))
        return [*opening, *measures_summary(self.measures), *winner, notes]


class Posterior(Handle[PosteriorDraws], Printable):
    """Draws from the observed-data posterior, from `Fit.posterior`.

    Pass it as ``fit.impute(proper=posterior)`` to impute from it.

    Attributes
    ----------
    draws : DataFrame
        One column for each ``(node, term)``.
    table : DataFrame
        The mean as ``estimate``, the standard deviation as ``se``, the central 95% interval, and
        the effective sample size ``ess``.
    ess : float
        The smallest effective sample size.
    dic, p_dic : float
        The deviance information criterion, and its effective number of parameters.
    notes : list of str
    """

    def _hold(self, record: PosteriorDraws) -> None:
        super()._hold(record)
        self.draws = record.draws
        self.table = record.table
        self.ess = record.ess
        self.dic = record.dic
        self.p_dic = record.p_dic
        self.notes = record.notes

    def _blocks(self) -> list[Block]:
        return posterior_summary(self._record)
