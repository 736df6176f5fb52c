"""The result of a sensitivity analysis."""

from typing import Any

import pandas as pd

from stemic.api.results import Inference
from stemic.core.handle import Handle, wrap
from stemic.core.text import Block, Printable
from stemic.display.curve_summary import curve_summary
from stemic.mnar.curve import Curve


class Sensitivity(Handle[Curve], Printable):
    """An analysis at each value of one or two MNAR parameters, from `sensitivity`.

    Attributes
    ----------
    profile : DataFrame
        By value: ``llf`` and ``llf_se``; ``implied``, the mean of the missing values less the
        mean of the observed; and for selection coefficients ``p``, of the likelihood-ratio test
        of that value. A shift leaves the likelihood as it is.
    table : DataFrame or None
        The analysis, by value and term.
    not_rejected : list of (lower, upper), or None
        For one selection coefficient, the stretches of the range that the data do not reject.
    combined : Inference or None
        The analysis averaged over the posterior, if a prior was given.
    seed : int
    notes : list of str
    """

    def _hold(self, record: Curve) -> None:
        super()._hold(record)
        self.profile = record.profile
        self.table = record.table
        self.not_rejected = record.not_rejected
        self.combined = None if record.combined is None else wrap(Inference, record.combined)
        self.seed = record.seed
        self.notes = record.notes

    def tipping_point(self, term: Any, null: float = 0.0) -> "float | pd.Series":
        """Find the value, nearest to the fit's own, at which an interval crosses `null`.

        Parameters
        ----------
        term : str
        null : float

        Returns
        -------
        float or Series
            Interpolated between the values tried, and NaN if there is none in their range. It
            prints as a sentence. For two parameters, the first one's crossing at each value of
            the second.
        """
        return self._record.tipping_point(term, null)

    def plot(self, term: Any = None) -> Any:
        """Plot a term's interval above the profile, or for two parameters a tipping map.

        Parameters
        ----------
        term : str, optional
            By default one that has a tipping point, or else the one that moves most.

        Returns
        -------
        array of matplotlib Axes
        """
        from stemic.display.sensitivity_plots import plot_curve  # matplotlib is slow to import

        return plot_curve(self._record, term)

    def _blocks(self) -> list[Block]:
        return curve_summary(self._record)
