"""Pool the analyses of several imputations."""

import numbers
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from stemic.core.errors import StemicError, counted, quoted
from stemic.core.notes import Doubt
from stemic.inference import combining as rules
from stemic.inference.intervals import Inferred
from stemic.inference.reading import aligned, all_names, as_estimate, with_covariance
from stemic.regression.estimate import Estimate

if TYPE_CHECKING:
    from stemic.regression.design import Predictor


def pool(
    results: Iterable[Any],
    covariances: Iterable[Any] | None = None,
    *,
    df: float | None = None,
    proper: bool = True,
    alpha: float = 0.05,
) -> Inferred:
    estimates = list(map(as_estimate, _each(results)))
    if covariances is not None:
        given = _each(covariances)
        if len(given) != len(estimates):
            raise StemicError(
                f"There are {counted(len(estimates), 'estimate')} and "
                f"{counted(len(given), 'covariance')}. Give one of each for every imputation."
            )
        estimates = list(map(with_covariance, estimates, given))
    if df is not None and not (isinstance(df, numbers.Real) and df > 0):
        raise StemicError(f"df must be a positive number, not {df!r}.")
    result = pool_estimates(estimates, proper, alpha, df=df)
    return result


def _each(items: Any) -> list[Any]:
    if isinstance(items, pd.DataFrame):
        return [row for _, row in items.iterrows()]
    return list(items) if isinstance(items, Iterable) else [items]


def pool_estimates(
    estimates: Sequence[Estimate],
    proper: bool,
    alpha: float,
    notes: Sequence[str] = (),
    predictor: "Predictor | None" = None,
    df: float | None = None,
) -> Inferred:
    if len(estimates) < 2:
        raise StemicError(
            f"Pooling needs at least two imputations, not {len(estimates)}: one cannot show the "
            "variance between them. Use 20 or more."
        )
    if any(estimate.covariance is None for estimate in estimates):
        raise StemicError(
            "Rubin's rules need each estimate's variance. Give a statsmodels result or a pair "
            "(estimates, covariance), or use st.infer with a bootstrap method such as 'von_hippel'."
        )
    names, notes = all_names(estimates), list(notes)
    if partial := [name for name in names if any(name not in e.names for e in estimates)]:
        notes.append(
            Doubt(
                f"Some results lack {quoted(partial)}, which then counted as not selected, with "
                "estimate 0 and variance 0. If a level was absent instead, merge it with another."
            )
        )
    estimates = [aligned(estimate, names) for estimate in estimates]
    replicates = gather(estimates)
    replicates.df = replicates.df if df is None else float(df)
    title = "Rubin's rules" if proper else "The rule for improper imputations"
    return Inferred(
        "rubin",
        f"{title} over {counted(len(estimates), 'imputation')}",
        rules.rubin if proper else rules.improper,
        replicates,
        alpha,
        notes,
        inclusion(estimates),
        predictor,
    )


def gather(estimates: Sequence[Estimate]) -> rules.Replicates:
    """Stack aligned analyses of the data themselves."""
    known = all(estimate.covariance is not None for estimate in estimates)
    return rules.Replicates(
        estimates[0].names,
        np.array([estimate.values for estimate in estimates]),
        np.array([estimate.covariance for estimate in estimates]) if known else None,
        df=min(estimate.df for estimate in estimates),
        diagonal=any(estimate.diagonal for estimate in estimates),
    )


def inclusion(estimates: Sequence[Estimate]) -> np.ndarray | None:
    if all(estimate.included is None for estimate in estimates):
        return None
    return np.mean(
        [np.ones(len(e.names)) if e.included is None else e.included for e in estimates], axis=0
    )
