"""Intervals for an analysis of incomplete data, by nine methods."""

import math

from stemic.choice.ranking import Ranked
from stemic.core.errors import check_alpha, check_choice, check_count
from stemic.core.seeds import Seed, root_seed
from stemic.core.workers import check_jobs, one_blas_thread
from stemic.estimation.fitted import Fitted
from stemic.imputation.completed_sets import impute
from stemic.inference.analysis import Analysis, Runner
from stemic.inference.intervals import Inferred
from stemic.inference.methods import METHODS
from stemic.inference.schemes import bootstrap_first, complete_case, impute_first, pool_imputations


def infer(
    fit: Fitted | Ranked,
    analysis: Analysis,
    method: str = "von_hippel",
    *,
    m: int | None = None,
    b: int | None = None,
    alpha: float = 0.05,
    seed: Seed = None,
    n_jobs: int | None = None,
) -> Inferred:
    check_choice("method", method, tuple(METHODS))
    check_alpha(alpha)
    check_jobs(n_jobs)
    best, spec, root, notes = (
        fit.best if isinstance(fit, Ranked) else fit,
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
    if isinstance(fit, Ranked) and len(fit.fits) > 1 and spec.m and not spec.bootstrap_first:
        notes.append(
            f"Only the winner, {fit.winner!r}, was used, so the interval ignores the choice "
            "of imputation model."
        )
    with one_blas_thread():
        if method == "rubin":
            result = pool_imputations(impute(best, m, None, True, root), analysis, alpha)
        elif method == "complete_case":
            result = complete_case(Runner(best.binding, analysis, False), b, alpha, root, n_jobs)
        elif spec.bootstrap_first:
            result = bootstrap_first(fit, analysis, method, m, b, alpha, root, n_jobs)
        else:
            result = impute_first(
                impute(best, m, None, True, root), analysis, method, b, alpha, root, n_jobs
            )
    result.seed, result.notes = root, result.notes + notes
    return result
