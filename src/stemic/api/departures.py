"""Departures from missing at random."""

from collections.abc import Sequence
from typing import Any

from stemic.api.assumptions import Assume, Delta, assumption_of, shift_of
from stemic.api.curves import Sensitivity
from stemic.api.models import Fit
from stemic.api.rankings import Ranking, check_fitted
from stemic.api.results import Analysis
from stemic.core.handle import record_of, unwrapped, wrap
from stemic.core.notes import warn_of_doubts
from stemic.core.seeds import Seed
from stemic.mnar.run import sensitivity as vary

Parameter = tuple[str, str] | Delta


def sensitivity(
    fit: Fit | Ranking,
    parameter: Parameter | Sequence[Parameter],
    values: Sequence[Any] | None = None,
    analysis: Analysis | None = None,
    *,
    assume: Assume = None,
    prior: Any = None,
    method: str | None = None,
    m: int = 50,
    alpha: float = 0.05,
    seed: Seed = None,
) -> Sensitivity:
    """See whether a conclusion survives if the data are not missing at random.

    Parameters
    ----------
    fit : Fit or Ranking
        MAR or MNAR. A ranking stands for its winner.
    parameter : (node, term) or Delta, or a list of two
        A selection coefficient such as ``("missing(x)", "x")`` is held at each value while the
        rest is refitted. Its term or node is added if the model lacks it.
    values : sequence, optional
        For two parameters, a pair of sequences, which are crossed. By default a coefficient
        spans log odds of about ±2 for one standard deviation, and a shift ±1 standard deviation.
    analysis : Regression or callable, optional
    assume : Reference, Delta or a list of them, optional
        What is assumed at every value. A varied Delta is applied on top of it.
    prior : frozen SciPy distribution, optional
        An expert's belief about one parameter. The result's ``combined`` then holds the analysis
        averaged over its posterior.
    method : {"rubin", "mi_boot"}, optional
        By default "rubin", unless the analysis gives no variance.
    m : int
        Imputations at each value, all from the same random numbers.
    alpha : float
    seed : int or numpy.random.Generator, optional

    Returns
    -------
    Sensitivity
    """
    check_fitted(fit, "sensitivity")
    fit = fit.best if isinstance(fit, Ranking) else fit
    curve = vary(
        record_of(fit),
        [shift_of(each) if isinstance(each, Delta) else each for each in _listed(parameter)],
        values,
        unwrapped(analysis),
        assumption=assumption_of(assume),
        prior=prior,
        method=method,
        m=m,
        alpha=alpha,
        seed=seed,
    )
    warn_of_doubts(curve.notes)
    return wrap(Sensitivity, curve)


def _listed(parameter: Any) -> list[Any]:
    """A pair of names is one parameter, and any other list is several."""
    if isinstance(parameter, list | tuple) and not any(isinstance(p, str) for p in parameter):
        return list(parameter)
    return [parameter]
