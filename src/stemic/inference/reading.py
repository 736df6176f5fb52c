"""Read what an analysis returns. Only what is known to be a variance is taken for one."""

import dataclasses
import numbers
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from stemic.core.errors import StemicError, quoted
from stemic.core.handle import unwrapped
from stemic.core.notes import remark
from stemic.inference.coefficients import Coefficients, Labels, labelled
from stemic.inference.fitted_models import read_fitted
from stemic.inference.intervals import Inferred

_VARIANCE_FIELDS = ("var", "variance", "variances", "cov", "covariance", "vcov")
_ASYMMETRY = 1e-4  # in a correlation: more than rounding or a numerical Hessian leaves


def read_result(result: Any, *, variance: bool, frame: pd.DataFrame | None = None) -> Coefficients:
    """Read a fitted model, plain estimates, or a pair of estimates and their covariance.

    `variance` says whether the method uses one. `frame` is the data that were analysed, if the
    columns that the analysis used are wanted.
    """
    result = unwrapped(result)
    if isinstance(result, Inferred):
        return result.as_coefficients()
    if isinstance(result, pd.Series | pd.DataFrame):  # whose labels would pass for attributes
        return _plain(result)
    if (fitted := read_fitted(result, variance, frame)) is not None:
        return fitted
    if hasattr(result, "pvalue") or hasattr(result, "p_value"):
        raise StemicError(
            f"The analysis gave a test ({type(result).__name__}), which has a p-value and no "
            "variance. Return a pair (estimates, covariance), or return the estimate alone, such "
            "as result.statistic, and use st.infer with a bootstrap method such as 'von_hippel'."
        )
    if _is_pair(result):
        return _pair(result, variance)
    return _plain(result)


def _is_pair(result: Any) -> bool:
    if not isinstance(result, tuple) or len(result) != 2:
        return False
    fields = getattr(result, "_fields", None)
    return fields is None or fields[1].lower() in _VARIANCE_FIELDS


def _pair(pair: tuple[Any, Any], variance: bool) -> Coefficients:
    """Where the second member could as well be more estimates, say how it was read."""
    first, second = pair
    named = hasattr(pair, "_fields")
    if not variance and not named and _is_number(first) and _is_number(second):
        note = remark(
            "pair",
            "The analysis gave two numbers. This method needs no variance, so they are two "
            "estimates, 0 and 1.",
            "Return a dict to name them.",
        )
        return dataclasses.replace(_plain(pair), notes=(note,))
    read = with_covariance(read_result(first, variance=False), second)
    if named or np.ndim(second) == 2:
        return read
    use = "" if variance else ", which this method does not use"
    note = remark(
        "pair",
        f"The second of each pair was read as the variance of the first{use}.",
        "For several estimates, return one dict or Series.",
    )
    return dataclasses.replace(read, notes=(note,))


def _is_number(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return value.ndim == 0
    return isinstance(value, numbers.Real | np.bool_)


def _plain(result: Any) -> Coefficients:
    if isinstance(result, pd.DataFrame):
        names = tuple(f"{column}: {row}" for column in result.columns for row in result.index)
        return labelled(names, result.to_numpy().T.ravel(), _kind(result.index))
    if isinstance(result, pd.Series):
        names = tuple(result.index)
        return labelled(names, result, _kind(names))
    if isinstance(result, Mapping):
        return labelled(tuple(result), list(result.values()), _kind(result))
    if _is_number(result):
        return labelled(("estimate",), [result], Labels.POSITIONS)
    if isinstance(result, tuple) and hasattr(result, "_fields"):
        return labelled(result._fields, result, Labels.TEXT)
    if isinstance(result, np.ndarray | list | tuple):
        return labelled(tuple(range(len(result))), result, Labels.POSITIONS)
    raise StemicError(
        "An analysis must give a fitted statsmodels result, a Series, a number or a pair "
        f"(estimates, covariance), not {type(result).__name__}. Did you leave out .fit(), or "
        "return? From another library's model, return its coefficients and their covariance "
        "matrix as that pair."
    )


def _kind(names: Iterable[Any]) -> Labels:
    return Labels.TEXT if all(isinstance(name, str) for name in names) else Labels.VALUES


def with_covariance(read: Coefficients, covariance: Any) -> Coefficients:
    size = len(read.names)
    try:
        array = np.atleast_1d(np.asarray(_in_order(covariance, read), dtype=float))
    except StemicError:
        raise
    except (TypeError, ValueError):
        array = np.empty(0)
    matrix = np.diag(array) if array.shape == (size,) else array
    if matrix.shape != (size, size) or not _could_be_covariance(matrix):
        raise StemicError(
            f"With {size} estimates, the covariance must be a symmetric {size} × {size} matrix or "
            f"{size} variances, none of them negative. Give variances, not standard errors. For "
            "several estimates without variances, return one dict or Series."
        )
    return dataclasses.replace(read, covariance=matrix, diagonal=array.ndim == 1 and size > 1)


def _could_be_covariance(matrix: np.ndarray) -> bool:
    if (matrix.diagonal() < 0).any():
        return False
    errors = np.sqrt(matrix.diagonal())
    with np.errstate(invalid="ignore"):
        return not (np.abs(matrix - matrix.T) > _ASYMMETRY * np.outer(errors, errors)).any()


def _in_order(covariance: Any, read: Coefficients) -> Any:
    """Match a labelled covariance to its estimates. With no label in common, positions count."""
    if isinstance(covariance, Mapping):
        covariance = pd.Series(covariance)
    if not isinstance(covariance, pd.Series | pd.DataFrame):
        return covariance
    names = list(read.names)
    labels = set(covariance.index)
    if labels.isdisjoint(names):
        return covariance
    if lacking := [name for name in names if name not in labels]:
        raise StemicError(
            f"The covariance has no label {quoted(lacking)}. Label it as the estimates are."
        )
    if covariance.ndim == 2 and set(covariance.columns) >= set(names):
        return covariance.loc[names, names]
    if covariance.ndim == 2:  # only its rows are labelled, and its columns are in their order
        return covariance.set_axis(covariance.index, axis=1).loc[names, names]
    return covariance.loc[names]
