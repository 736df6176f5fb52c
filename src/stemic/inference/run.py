"""Intervals for an analysis of incomplete data, by nine methods."""

import dataclasses
import math

from stemic.choice.ranking import Ranked
from stemic.core.errors import check_alpha, check_choice, check_count
from stemic.core.notes import Note, remark
from stemic.core.seeds import Seed, root_seed
from stemic.core.workers import check_jobs, one_blas_thread
from stemic.estimation.fitted import Fitted
from stemic.imputation.completed_sets import Departure, impute
from stemic.inference.analysis import Analysis, Runner
from stemic.inference.intervals import Inferred
from stemic.inference.methods import METHODS
from stemic.inference.schemes import bootstrap_first, complete_case, impute_first, pool_imputations

# The noise in Efron's variance grows as √n / b. This holds it where 2,000 resamples put it for
# 1,000 subjects.
_EFRON_HUNDREDS_PER_ROOT_N = 0.63


def run_method(
    fit: Fitted | Ranked,
    analysis: Analysis,
    method: str,
    *,
    departure: Departure,
    m: int | None,
    b: int | None,
    alpha: float,
    seed: Seed,
    n_jobs: int | None,
) -> Inferred:
    check_choice("method", method, tuple(METHODS))
    check_alpha(alpha)
    check_jobs(n_jobs)
    best = fit.best if isinstance(fit, Ranked) else fit
    root = root_seed(seed)
    notes = _unused(fit, method, m, b)
    m = _imputations(method, m)
    b = _resamples(method, b, best.binding.units.n_units)
    with one_blas_thread():
        if method == "complete_case":
            runner = Runner(best.binding, analysis, imputing=False)
            result = complete_case(runner, b=b, alpha=alpha, root=root, n_jobs=n_jobs)
        elif METHODS[method].bootstrap_first:
            result = bootstrap_first(
                fit,
                analysis,
                method,
                departure=departure,
                m=m,
                b=b,
                alpha=alpha,
                root=root,
                n_jobs=n_jobs,
            )
        else:
            sets = impute(best, m, None, True, root).assuming(departure, best)
            if method == "rubin":
                result = pool_imputations(sets, analysis, alpha)
            else:
                result = impute_first(
                    sets, analysis, method, b=b, alpha=alpha, root=root, n_jobs=n_jobs
                )
    return dataclasses.replace(result, seed=root, notes=result.notes + notes)


def _imputations(method: str, m: int | None) -> int:
    defaults = METHODS[method]
    if m is None or defaults.m <= 1:
        return defaults.m
    return check_count("m", m, defaults.least_m)


def _resamples(method: str, b: int | None, n: int) -> int:
    default = METHODS[method].b
    if b is not None and default:
        return check_count("b", b, 2)
    if method == "efron":
        return max(default, 100 * math.ceil(_EFRON_HUNDREDS_PER_ROOT_N * math.sqrt(n)))
    return default


def _unused(fit: Fitted | Ranked, method: str, m: int | None, b: int | None) -> list[Note]:
    """Note what the user gave that the method has no use for."""
    defaults = METHODS[method]
    ignored = []
    if defaults.m <= 1 and m not in (None, defaults.m):
        ignored.append(f"m={m!r}")
    if not defaults.b and b not in (None, defaults.b):
        ignored.append(f"b={b!r}")
    notes = [
        remark("unused argument", f"{given} was not used: method={method!r} has no such choice.")
        for given in ignored
    ]
    imputes_first = defaults.m and not defaults.bootstrap_first
    if isinstance(fit, Ranked) and len(fit.fits) > 1 and imputes_first:
        finding = (
            f"Only the winner, {fit.winner!r}, was used, so the interval ignores the choice of "
            "imputation model."
        )
        notes.append(remark("winner only", finding))
    return notes
