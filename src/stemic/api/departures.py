"""Departures from missing at random."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from stemic.api.curves import Sensitivity
from stemic.api.models import Fit
from stemic.api.rankings import Ranking
from stemic.api.results import Analysis
from stemic.core.errors import StemicError
from stemic.core.handle import record_of, unwrapped, wrap
from stemic.core.notes import warn_of_doubts
from stemic.core.seeds import Seed
from stemic.mnar.axes import Shift
from stemic.mnar.run import sensitivity as vary


@dataclass(frozen=True)
class Delta(Shift):
    """A shift of a column's missing values, for `sensitivity` (a pattern-mixture model).

    Parameters
    ----------
    column : str
        The shift is on its link scale: the values themselves under a family on the whole line,
        their log under a positive one, the log odds of a binary, ordinal or Beta column, and the
        log mean of a count.
    where : dict, optional
        Shift only rows with these values of complete columns, such as ``{"arm": "treated"}``.
        A value may be a list.
    """

    column: str
    where: Mapping[str, Any] | None = None


Parameter = tuple[str, str] | Delta


def sensitivity(
    fit: Fit | Ranking,
    parameter: Parameter | Sequence[Parameter],
    values: Sequence[Any] | None = None,
    analysis: Analysis | None = None,
    *,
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
    fit = fit.best if isinstance(fit, Ranking) else fit
    if not isinstance(fit, Fit):
        raise StemicError(
            f"sensitivity needs a Fit, not {type(fit).__name__}. Call model.fit(data) first."
        )
    curve = vary(
        record_of(fit),
        parameter,
        values,
        unwrapped(analysis),
        prior=prior,
        method=method,
        m=m,
        alpha=alpha,
        seed=seed,
    )
    warn_of_doubts(curve.notes)
    return wrap(Sensitivity, curve)
