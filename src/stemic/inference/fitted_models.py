"""Read the fitted models of statsmodels and lifelines, by their attributes."""

import dataclasses
import math
from typing import Any

import numpy as np
import pandas as pd

from stemic.core.errors import StemicError
from stemic.core.notes import remark
from stemic.formula.parsing import quote
from stemic.inference.alignment import mentions
from stemic.inference.coefficients import Coefficients, Labels, Names, labelled
from stemic.inference.model_designs import (
    event_columns,
    formula_of,
    is_a,
    log_ratios,
    with_design,
)

_SAME_ERROR = 1e-6  # relative: two routes to one standard error differ only by rounding
_STEP = 1e-6  # of a forward difference in a ratio of variances, which has no unit


def read_fitted(result: Any, variance: bool, frame: pd.DataFrame | None) -> Coefficients | None:
    """Return None for what is not a fitted model. `frame` is the data, where they are wanted."""
    if is_a(result, "BayesMixedGLMResults"):
        raise StemicError(
            "A Bayesian mixed model's parameters include each group's effect, and cannot be "
            "pooled as they stand. Return its fixed effects as a pair (estimates, covariance): "
            "(pd.Series(result.fe_mean, result.model.exog_names), result.fe_sd ** 2)."
        )
    if is_a(result, "ContrastResults"):
        return _contrasts(result)
    if hasattr(result, "margeff_options"):
        return _margins(result, frame)
    if hasattr(result, "params"):
        return _parameters(result, variance, frame)
    if hasattr(result, "params_") and hasattr(result, "variance_matrix_"):
        return _lifelines(result)
    return None


def _parameters(result: Any, variance: bool, frame: pd.DataFrame | None) -> Coefficients:
    model = getattr(result, "model", None)
    params = result.params
    if isinstance(params, dict):
        params = pd.Series(params)
    read = labelled(_parameter_names(params, model), np.ravel(params, "F"), Labels.COEFFICIENTS)
    read = dataclasses.replace(
        with_design(read, model),
        covariance=_covariance(result, len(read.names)) if variance else None,
        df=_residual_df(result),
        uses_t=bool(getattr(result, "use_t", True)),
    )
    if is_a(model, "MixedLM") and hasattr(result, "cov_re"):
        read = _on_scale_of_outcome(read, result)
    if variance or frame is not None:
        read = dataclasses.replace(
            read,
            log_ratios=log_ratios(read, model),
            formula=formula_of(model),
            events=event_columns(model, frame),
        )
    if (groups := _groups(result)) is not None:
        read = dataclasses.replace(
            read, follows_units=True, cluster=_column_of(groups, read, frame)
        )
    return read


def _groups(result: Any) -> Any:
    """The labels by which a mixed model, a GEE or a cluster-robust covariance groups its rows."""
    if is_a(getattr(result, "model", None), "MixedLM", "GEE", "PHReg"):
        return result.model.groups
    if getattr(result, "cov_type", None) == "cluster":
        return result.cov_kwds.get("groups")
    return None


def _column_of(groups: Any, read: Coefficients, frame: pd.DataFrame | None) -> str | None:
    """Find the column of such labels. Resamples relabel it, so it must not be a predictor."""
    if frame is None or np.shape(groups) != (len(frame),):
        return None
    labels = np.asarray(groups, dtype=object)
    for name, column in frame.items():
        if not column.hasnans and (column.to_numpy(dtype=object) == labels).all():
            is_predictor = any(mentions(str(term), str(name)) for term in _fixed(read))
            return None if is_predictor else str(name)
    return None


def _fixed(read: Coefficients) -> list[Any]:
    """Leave out a mixed model's variances and covariances, which are named after its groups."""
    return [name for name in read.names if not str(name).endswith((" Var", " Cov"))]


def _parameter_names(params: Any, model: Any) -> Names:
    data = getattr(model, "data", None)
    if np.ndim(params) == 2:
        # A multinomial's params number the equations from 0. Its covariance names the outcomes.
        if is_a(model, "MNLogit"):
            return tuple(f"{outcome}: {name}" for outcome, name in model.data.cov_names)
        table = pd.DataFrame(params)
        return tuple(f"{column}: {row}" for column in table.columns for row in table.index)
    if isinstance(params, pd.Series):
        return tuple(params.index)
    for names in (getattr(model, "exog_names", None), getattr(data, "param_names", None)):
        if names is not None and len(names) == np.size(params):
            return tuple(names)
    return tuple(range(np.size(params)))


def _residual_df(result: Any) -> float:
    """Cluster-robust errors rest on the clusters, which `df_resid_inference` counts."""
    df = getattr(result, "df_resid_inference", None) or getattr(result, "df_resid", None)
    return float(df) if df and df > 0 else math.inf


def _covariance(result: Any, size: int) -> np.ndarray | None:
    try:
        covariance = np.asarray(result.cov_params(), dtype=float)
        errors = getattr(result, "bse", None)
    except (AttributeError, ValueError, NotImplementedError):  # as after fit_regularized
        return None
    return _checked(covariance, errors, size)


def _checked(covariance: np.ndarray, errors: Any, size: int) -> np.ndarray | None:
    """Accept a covariance only if it gives the result's own standard errors, in their order."""
    if covariance.shape != (size, size):
        return None
    if errors is None:
        return covariance
    squares = np.ravel(errors, "F") ** 2
    if len(squares) != size:
        return None
    agree = np.isclose(np.diag(covariance), squares, rtol=_SAME_ERROR, atol=0) | np.isnan(squares)
    return covariance if agree.all() else None


def _on_scale_of_outcome(read: Coefficients, result: Any) -> Coefficients:
    """A mixed model's `params` hold its variances as ratios ψ to the residual variance σ²."""
    model = result.model
    is_variance = np.arange(len(read.values)) >= model.k_fe
    factors = np.where(is_variance, result.scale, 1.0)
    values = read.values * factors
    if read.covariance is None:
        return dataclasses.replace(read, values=values)

    # The delta method for ψσ². σ² was profiled out: it follows ψ, and has its own χ² error.
    variances = np.where(is_variance, values, 0.0)
    jacobian = np.diag(factors) + np.outer(variances, _slopes_of_log_scale(result))
    residual_df = model.n_totobs - (model.k_fe if result.reml else 0)
    covariance = jacobian @ read.covariance @ jacobian.T
    covariance += 2 / residual_df * np.outer(variances, variances)
    note = remark(
        "variance components",
        "Variance components are in the outcome's squared units, with standard errors by the "
        "delta method.",
        "Those errors differ from statsmodels' summary, and a symmetric interval for a variance "
        "is rough.",
    )
    return dataclasses.replace(read, values=values, covariance=covariance, notes=(note,))


def _slopes_of_log_scale(result: Any) -> np.ndarray:
    from statsmodels.regression.mixed_linear_model import MixedLMParams

    model = result.model
    packed = np.asarray(result.params, dtype=float)

    def log_scale(point: np.ndarray) -> float:
        parts = MixedLMParams.from_packed(point, model.k_fe, model.k_re, False, True)
        return math.log(model.get_scale(parts.fe_params, parts.cov_re, parts.vcomp))

    at_estimate = log_scale(packed)
    slopes = np.zeros(len(packed))
    for j in range(model.k_fe, len(packed)):
        moved = packed.copy()
        moved[j] += _STEP
        slopes[j] = (log_scale(moved) - at_estimate) / _STEP
    return slopes


def _margins(result: Any, frame: pd.DataFrame | None) -> Coefficients:
    if result.margeff_options["at"] == "all":
        raise StemicError(
            "Marginal effects at every row have no variance. Use get_margeff(at='overall')."
        )
    index = result.summary_frame().index
    names = tuple(": ".join(label) for label in index) if index.nlevels > 1 else tuple(index)
    read = labelled(names, np.ravel(result.margeff, "F"), Labels.COEFFICIENTS)
    return dataclasses.replace(
        read,
        covariance=_checked(np.atleast_2d(result.margeff_cov), result.margeff_se, len(names)),
        df=_residual_df(result.results),
        uses_t=False,
        log_ratios=(),
        formula=None if frame is None else formula_of(result.results.model),
    )


def _contrasts(result: Any) -> Coefficients:
    if result.effect is None:
        raise StemicError(
            "An F or χ² test has no estimate to pool. Pool the fitted model and call .test() on "
            "that, or return result.t_test(...)."
        )
    read = labelled(tuple(result.c_names), np.ravel(result.effect), Labels.POSITIONS)
    errors = np.ravel(result.sd)
    notes = []
    if not np.allclose(np.ravel(result.tvalue) * errors, read.values, rtol=_SAME_ERROR, atol=0):
        finding = "The pooled p-values compare each contrast with 0, not with the value in t_test."
        notes.append(remark("contrast", finding, "Compare that value with the interval."))
    return dataclasses.replace(
        read,
        covariance=np.diag(errors**2),
        diagonal=len(errors) > 1,
        df=float(result.df_denom) if result.distribution == "t" else math.inf,
        notes=tuple(notes),
    )


def _lifelines(result: Any) -> Coefficients:
    params = pd.Series(result.params_)
    read = labelled(tuple(params.index), params, Labels.COEFFICIENTS)
    # After robust=True the standard errors are a sandwich's, but the matrix is still the model's.
    errors = getattr(result, "standard_errors_", None)
    matrix = np.asarray(result.variance_matrix_, dtype=float)
    covariance = _checked(matrix, errors, len(params))
    diagonal = covariance is None and errors is not None
    if diagonal:
        covariance = np.diag(np.asarray(errors, dtype=float) ** 2)

    time = getattr(result, "duration_col", None)
    event = getattr(result, "event_col", None)
    covariates = " + ".join(quote(str(name)) for name in params.index.get_level_values(-1))
    return dataclasses.replace(
        read,
        covariance=covariance,
        diagonal=diagonal,
        formula=None if time is None else f"{quote(str(time))} ~ {covariates}",
        events=() if event is None else (str(event),),
    )
