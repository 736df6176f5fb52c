"""A regression under a survey's design. Its covariance comes from each row's share of the score."""

import numpy as np
import pandas as pd
import scipy

from stemic.core.errors import StemicError, counted
from stemic.core.linear_algebra import sum_by
from stemic.core.notes import Note, doubt
from stemic.engine.kernels.regression import BINOMIAL, EFRON, GAUSSIAN, POISSON, RegressionData
from stemic.model.survey import Survey
from stemic.model.units import Units
from stemic.regression.selection import Selector
from stemic.regression.specification import RegressionSpec


def check_under_design(regression: RegressionSpec, units: Units, coefficients: int) -> list[Note]:
    """Refuse what a design cannot support, and doubt more coefficients than it has PSUs for."""
    assert units.survey is not None
    if regression.cluster is not None:
        raise StemicError(
            "A survey's design cannot be combined with random effects: that needs a weight for "
            "each level. Remove the bracket. The design's errors allow for its PSUs."
        )
    if regression.select:
        raise StemicError(
            f"select={regression.select!r} compares plain criteria, which do not hold under a "
            "survey's design. Leave it out, and test terms with the result's test()."
        )
    if coefficients <= (df := units.survey.df(units.subjects)):
        return []
    finding = (
        f"The analysis has {counted(coefficients, 'coefficient')} and the design only "
        f"{counted(df, 'degree')} of freedom, all of which were used for each interval."
    )
    advice = "That is too hopeful for a term that varies mainly between PSUs."
    return [doubt("few PSUs", finding, advice)]


def within_population(frame: pd.DataFrame, counts: np.ndarray) -> pd.DataFrame:
    """Stand rows that count in for those that do not, whose levels and gaps are of no account."""
    rows = np.arange(len(frame))
    rows[~counts] = np.resize(rows[counts], (~counts).sum())
    return frame.take(rows)


def sandwich(selector: Selector, survey: Survey, rows: np.ndarray) -> np.ndarray:
    """Binder's (1983) covariance of the coefficients. `rows` are the table's, in its order."""
    beta, inverse_information = selector.fit_standardised()
    deviations = survey.deviations(row_scores(selector.table, beta), rows)
    influence = deviations @ inverse_information @ selector.terms.to_user.T
    # The table's weights have a mean of 1 in these rows, and the survey's may not.
    return influence.T @ influence / survey.weights[rows].mean() ** 2


def residual_df(survey: Survey, rows: np.ndarray, coefficients: int) -> int:
    """As in R's svyglm, each slope costs one of the design's, unless none would be left."""
    df = survey.df(rows)
    return df + 1 - coefficients if coefficients <= df else df


def row_scores(table: RegressionData, beta: np.ndarray) -> np.ndarray:
    """Return [row, column], before weighting. A Gaussian's are those of −RSS / 2."""
    x = table.xy[:, :-1]
    y = table.xy[:, -1]
    if table.family == GAUSSIAN:
        return x * (y - x @ beta)[:, None]
    eta = x @ beta + table.offset
    if table.family == BINOMIAL:
        return x * (y - scipy.special.expit(eta))[:, None]
    if table.family == POISSON:
        return x * (y - np.exp(eta))[:, None]
    return _score_residuals(table, np.exp(eta - eta.max()))


def _score_residuals(table: RegressionData, hazards: np.ndarray) -> np.ndarray:
    """Cox's, as Binder (1992) weights them: an event's own term, less its share of each risk set.

    The first column of `moments` is 1, so the first of each sum is that of the hazards alone.
    """
    x = table.xy[:, :-1]
    moments = np.column_stack([np.ones(len(x)), x])
    strata = table.opens_stratum.cumsum()
    opens_time = table.opens_stratum | (np.diff(table.xy[:, -1], prepend=np.nan) != 0)
    times = opens_time.cumsum() - 1  # each row's place among its stratum's distinct times
    stratum_of_time = strata[opens_time]
    count = len(stratum_of_time)
    events = np.flatnonzero(table.event)
    at = times[events]
    ties = np.bincount(at, minlength=count)[at]

    weighted = moments * (table.weight * hazards)[:, None]
    at_risk = _running_sum(sum_by(times, weighted, count), stratum_of_time)
    tied = sum_by(at, weighted[events], count)
    removed = np.zeros((len(events), 1))  # the share of the tied events that has left the risk set
    if table.family == EFRON:
        removed[:, 0] = (np.arange(len(at)) - np.searchsorted(at, at)) / ties
    sums = at_risk[at] - removed * tied[at]
    means = sums / sums[:, :1]
    mean_weights = np.bincount(at, table.weight[events], count)[at] / ties
    steps = means * (mean_weights / sums[:, 0])[:, None]  # of the baseline hazard, times 1 and x̄

    # Times fall down the table, so a row was at risk at its own time and at those below it.
    exposure = _running_sum(sum_by(at, steps, count)[::-1], stratum_of_time[::-1])[::-1][times]
    exposure[events] -= sum_by(at, removed * steps, count)[at]
    residuals = -hazards[:, None] * (x * exposure[:, :1] - exposure[:, 1:])
    residuals[events] += x[events] - sum_by(at, means[:, 1:], count)[at] / ties[:, None]
    return residuals


def _running_sum(values: np.ndarray, groups: np.ndarray) -> np.ndarray:
    return pd.DataFrame(values).groupby(groups).cumsum().to_numpy(copy=True)
