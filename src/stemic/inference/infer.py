"""Intervals for an analysis of incomplete data, by nine methods."""

import math

from stemic.choice.ranking import Ranking
from stemic.core.errors import (
    StemicError,
    check_alpha,
    check_choice,
    check_count,
    warn_of_doubts,
)
from stemic.core.seeds import Seed, root_seed
from stemic.core.workers import check_jobs, one_blas_thread
from stemic.estimation.fitted import Fit
from stemic.imputation.completed_sets import Imputations, impute
from stemic.inference.analysis import Analysis, Runner
from stemic.inference.intervals import Inference
from stemic.inference.methods import METHODS
from stemic.inference.schemes import bootstrap_first, complete_case, impute_first, pool_imputations


def infer(
    fit: Fit | Ranking,
    analysis: Analysis,
    method: str = "von_hippel",
    *,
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
        number. "rubin" also needs its variance.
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
    check_choice("method", method, tuple(METHODS))
    check_alpha(alpha)
    check_jobs(n_jobs)
    if not isinstance(fit, Fit | Ranking):
        remedy = "imputations.pool(analysis)" if isinstance(fit, Imputations) else "model.fit(data)"
        raise StemicError(
            f"infer needs a Fit or a Ranking, not {type(fit).__name__}. Use {remedy}."
        )
    best, spec, root, notes = (
        fit.best if isinstance(fit, Ranking) else fit,
        METHODS[method],
        root_seed(seed),
        [],
    )
    for name, given, useful in (("m", m, spec.m > 1), ("b", b, spec.b > 0)):
        if given is not None and not useful and given != getattr(spec, name):
            notes.append(f"{name}={given!r} was not used: method={method!r} has no such choice.")
    m = check_count("m", m, spec.least_m) if m is not None and spec.m > 1 else spec.m
    # The noise in Efron's variance grows as √n / b.
    enough = (
        max(spec.b, 100 * math.ceil(0.63 * math.sqrt(best.nobs))) if method == "efron" else spec.b
    )
    b = check_count("b", b, 2) if b is not None and spec.b else enough
    if isinstance(fit, Ranking) and len(fit) > 1 and spec.m and not spec.bootstrap_first:
        notes.append(
            f"Only the winner, {next(iter(fit))!r}, was used, so the interval ignores the choice "
            "of imputation model."
        )
    with one_blas_thread():
        if method == "rubin":
            result = pool_imputations(impute(best, m, None, True, root), analysis, alpha)
        elif method == "complete_case":
            result = complete_case(Runner(best._binding, analysis, False), b, alpha, root, n_jobs)
        elif spec.bootstrap_first:
            result = bootstrap_first(fit, analysis, method, m, b, alpha, root, n_jobs)
        else:
            result = impute_first(
                impute(best, m, None, True, root), analysis, method, b, alpha, root, n_jobs
            )
    result.seed, result.notes = root, result.notes + notes
    warn_of_doubts(result.notes)
    return result
