"""What one analysis of one data set gives, whatever made it."""

import math
import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from stemic.core.errors import StemicError, quoted
from stemic.core.handle import unwrapped
from stemic.formula.parsing import quote
from stemic.inference.intervals import Inferred
from stemic.regression.estimate import Estimate


def as_estimate(result: Any, variance: bool = True) -> Estimate:
    """Read a statsmodels result, plain estimates, or a pair of estimates and their covariance."""
    result = unwrapped(result)
    if isinstance(result, Inferred):
        return result.as_estimate()
    if isinstance(result, tuple) and len(result) == 2:
        return with_covariance(as_estimate(result[0], False), result[1])
    if hasattr(result, "params"):
        return _from_model(result, variance)
    if isinstance(result, pd.DataFrame):
        names = tuple(f"{column}: {row}" for column in result.columns for row in result.index)
        return _named(names, result.to_numpy().T.ravel())
    if isinstance(result, pd.Series):
        return _named(tuple(result.index), result)
    if isinstance(result, Mapping):
        return _named(tuple(result), list(result.values()))
    if isinstance(result, numbers.Real | np.bool_) or (
        isinstance(result, np.ndarray) and result.ndim == 0
    ):
        return _named(("estimate",), [result])
    if isinstance(result, np.ndarray | list | tuple):
        return _named(tuple(range(len(result))), result)
    raise StemicError(
        "An analysis must give a fitted statsmodels result, a Series or a number, not "
        f"{type(result).__name__}. Did you leave out .fit(), or return?"
    )


def _named(names: tuple[Any, ...], values: Any) -> Estimate:
    try:
        array = np.asarray(values, dtype=float).reshape(len(names))
    except (TypeError, ValueError):
        raise StemicError("An analysis must give one number for each term.") from None
    if not names or len(set(names)) < len(names):
        raise StemicError(
            f"An analysis must give terms with distinct names, not {quoted(names) or 'none'}."
        )
    return Estimate(names, array)


def _from_model(result: Any, variance: bool) -> Estimate:
    model, params = getattr(result, "model", None), result.params
    columns = getattr(model, "exog_names", None) or ()
    if isinstance(params, np.ndarray):
        named = params.ndim == 1 and len(columns) == len(params)
        params = (
            pd.Series(params, columns)
            if named
            else pd.DataFrame(params)
            if params.ndim > 1
            else params
        )
    plain = as_estimate(params, False)
    formula, response = getattr(model, "formula", None), getattr(model, "endog_names", None)
    if not isinstance(formula, str):
        formula = (
            f"{quote(response)} ~ {' + '.join(quote(str(c)) for c in columns)}"
            if isinstance(response, str)
            else None
        )
    try:
        covariance = np.asarray(result.cov_params(), dtype=float) if variance else None
    except (AttributeError, ValueError):  # as after fit_regularized
        covariance = None
    df = getattr(result, "df_resid", None)
    return Estimate(
        plain.names,
        plain.values,
        covariance,
        float(df) if df and df > 0 else math.inf,
        formula=formula,
    )


def with_covariance(estimate: Estimate, covariance: Any) -> Estimate:
    names, p = list(estimate.names), len(estimate.names)
    if isinstance(covariance, Mapping):
        covariance = pd.Series(covariance)
    if isinstance(covariance, pd.Series | pd.DataFrame) and set(covariance.index) == set(names):
        covariance = covariance.loc[names] if covariance.ndim == 1 else covariance.loc[names, names]
    try:
        array = np.atleast_1d(np.asarray(covariance, dtype=float))
    except (TypeError, ValueError):
        array = np.empty(0)
    matrix = np.diag(array) if array.shape == (p,) else array
    if matrix.shape != (p, p) or (np.diag(matrix) < 0).any():
        raise StemicError(
            f"With {p} estimates, the covariance must be a {p} × {p} matrix or {p} variances, "
            "none of them negative. Give variances, not standard errors."
        )
    return Estimate(
        estimate.names, estimate.values, matrix, estimate.df, diagonal=array.ndim == 1 and p > 1
    )


def all_names(estimates: Sequence[Estimate]) -> tuple[Any, ...]:
    """Every term, in the order of the fullest result."""
    spellings = sorted(dict.fromkeys(e.names for e in estimates), key=len, reverse=True)
    return tuple(dict.fromkeys(name for names in spellings for name in names))


def aligned(estimate: Estimate, names: tuple[Any, ...], level_absent: bool = False) -> Estimate:
    """Order terms by name. A term that is left out was not selected, and is 0.

    Where a level was absent from the data it is unknown instead, and so are the other terms of
    its category, whose reference may have changed.
    """
    if estimate.names == names:
        return estimate
    places = [names.index(name) for name in estimate.names]
    values, included = np.zeros(len(names)), np.zeros(len(names))
    values[places], included[places] = estimate.values, 1.0
    if level_absent:
        stems = np.array([str(name).split("[")[0] for name in names])
        values[np.isin(stems, stems[included == 0])] = np.nan
        included[:] = 1.0
    covariance = None
    if estimate.covariance is not None:
        covariance = np.zeros((len(names), len(names)))
        covariance[np.ix_(places, places)] = estimate.covariance
    return Estimate(
        names,
        values,
        covariance,
        estimate.df,
        None if included.all() else included,
        estimate.diagonal,
        estimate.formula,
    )
