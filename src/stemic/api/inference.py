"""Intervals for an analysis of incomplete data."""

import dataclasses
from collections.abc import Iterable
from typing import Any

from stemic.api.assumptions import Assume, assumption_of
from stemic.api.imputations import Imputations
from stemic.api.models import Fit
from stemic.api.rankings import Ranking, check_fitted
from stemic.api.results import Analysis, Inference
from stemic.core.errors import StemicError
from stemic.core.handle import record_of, unwrapped, wrap
from stemic.core.notes import warn_of_doubts
from stemic.core.seeds import Seed
from stemic.inference.pool import pool_results
from stemic.inference.run import run_method


def infer(
    fit: Fit | Ranking,
    analysis: Analysis,
    method: str = "von_hippel",
    *,
    assume: Assume = None,
    m: int | None = None,
    b: int | None = None,
    alpha: float = 0.05,
    seed: Seed = None,
    n_jobs: int | None = None,
) -> Inference:
    """Estimate an analysis from incomplete data, with intervals that allow for the imputation.

    Parameters
    ----------
    fit : Fit or Ranking
        Given a ranking, methods that bootstrap first choose the imputation model again in each
        resample. The others use its winner.
    analysis : Regression or callable
        A callable takes a completed DataFrame and returns a statsmodels result, a Series or a
        number. "rubin" also needs its variance: a fitted model, or a pair ``(estimates,
        covariance)``. Under the bootstrap methods, a pair of two numbers is two estimates.
    method : str
        ================  ======================================================  ====  ====
        Method            Procedure                                               m     b
        ================  ======================================================  ====  ====
        "von_hippel"      Resample, refit, impute twice; analysis of variance     2     1000
        "rubin"           Impute, analyse, pool                                   50
        "efron"           Resample, refit, impute once; the smoothed estimate           2000
        "impute_select"   The same resamples; percentiles around one imputation         2000
        "boot_mi"         Resample, refit, average m imputations; percentiles     10    1000
        "boot_mi_pooled"  The same, with percentiles of all estimates (too wide)  10    1000
        "mi_boot"         Impute, resample each set for its variance, pool        20    200
        "mi_boot_pooled"  The same, with percentiles of all estimates             20    200
        "complete_case"   Leave out incomplete rows
        ================  ======================================================  ====  ====
    assume : Reference, Delta or a list of them, optional
        Impute under this departure from the fit. Under a Reference, the methods that resample
        first give the frequentist variance, and the others Rubin's larger one. A note says which.
    m, b : int, optional
        Imputations and resamples. The defaults are above, but "efron" takes more resamples for
        more than 1,000 subjects.
    alpha : float
    seed : int or numpy.random.Generator, optional
    n_jobs : int, optional
        Worker processes; by default one, or as ``joblib.parallel_config`` says. The result does
        not depend on it.

    Returns
    -------
    Inference

    Raises
    ------
    Exception
        The analysis's own, if it raises in more than 20% of the resamples.
    """
    check_fitted(fit, "infer")
    assumption = assumption_of(assume)
    result = run_method(
        unwrapped(fit),
        unwrapped(analysis),
        method,
        departure=assumption,
        m=m,
        b=b,
        alpha=alpha,
        seed=seed,
        n_jobs=n_jobs,
    )
    best = record_of(fit.best if isinstance(fit, Ranking) else fit)
    notes = assumption.result_notes(best.binding, unwrapped(analysis), method)
    result = dataclasses.replace(result, notes=[*result.notes, *notes])
    warn_of_doubts(result.notes)
    return wrap(Inference, result)


def pool(
    results: Iterable[Any],
    covariances: Iterable[Any] | None = None,
    *,
    df: float | None = None,
    proper: bool = True,
    alpha: float = 0.05,
) -> Inference:
    """Pool one result for each imputation by Rubin's rules, matching terms by name.

    Parameters
    ----------
    results : iterable
        Fitted statsmodels or lifelines models, statsmodels' margins or ``t_test`` contrasts,
        pairs of estimates and their covariance, or with `covariances` plain estimates: numbers,
        Series or the rows of a DataFrame.
    covariances : iterable, optional
        For each imputation, a covariance matrix or the variances.
    df : float, optional
        The complete-data degrees of freedom. By default a statsmodels result's own, which under
        cluster-robust errors count the clusters, and otherwise infinite.
    proper : bool
        False for imputations that all used the same parameters, which need another rule.
    alpha : float

    Returns
    -------
    Inference
    """
    if isinstance(results, Imputations):
        raise StemicError(
            "pool takes one result for each imputation, not the imputations themselves. Use "
            "imputations.pool(analysis)."
        )
    result = pool_results(results, covariances, df=df, proper=proper, alpha=alpha)
    warn_of_doubts(result.notes)
    return wrap(Inference, result)
