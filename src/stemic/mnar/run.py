"""Set up a sensitivity analysis from its arguments."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from stemic.core.errors import StemicError, check_alpha, check_choice, check_count
from stemic.core.seeds import Seed, root_seed
from stemic.core.workers import one_blas_thread
from stemic.estimation.fitted import Fitted, fit_binding
from stemic.estimation.maximise import Settings
from stemic.estimation.priors import check_distribution
from stemic.inference.analysis import Analysis
from stemic.mnar.axes import (
    Axis,
    Shift,
    default_values,
    delta_axis,
    selection_axis,
    with_selection_term,
)
from stemic.mnar.curve import Curve
from stemic.mnar.profile import Profile
from stemic.mnar.study import Study
from stemic.model.bound import learn_and_bind

Parameter = tuple[str, str] | Shift
_MOST_POINTS = 2_500


def sensitivity(
    fit: Fitted,
    parameter: Parameter | Sequence[Parameter],
    values: Sequence[Any] | None = None,
    analysis: Analysis | None = None,
    *,
    prior: Any = None,
    method: str | None = None,
    m: int = 50,
    alpha: float = 0.05,
    seed: Seed = None,
) -> Curve:
    check_choice("method", method, (None, "rubin", "mi_boot"))
    check_count("m", m, 2)
    alpha, root, notes = check_alpha(alpha), root_seed(seed), list[str]()
    with one_blas_thread():
        axes, free = _axes(fit, parameter, root, notes)
        if prior is not None:
            check_distribution(prior, "prior")
            if len(axes) > 1 or analysis is None:
                raise StemicError("prior= needs one parameter and an analysis.")
        grids = _grids(values, axes, free)
        study = Study(axes, Profile(free, axes, root), analysis, method, m, alpha, root)
        profile, table = study.run(grids, notes)
        ranges = (
            study.profile.not_rejected(grids[0], alpha) if len(axes) == 1 and axes[0].key else None
        )
        combined = None if prior is None else study.under_prior(prior)
    origin = tuple(float(fit.params.get(axis.key, 0.0)) if axis.key else 0.0 for axis in axes)
    notes += combined.notes if combined else []
    estimate = (
        study.profile.estimate
        if study.profile.estimate and not np.isinf(study.profile.free.bse.get(axes[0].key, 0))
        else ()
    )
    curve = Curve(
        axes,
        profile,
        table,
        ranges,
        combined,
        origin,
        estimate,
        alpha,
        root,
        list(dict.fromkeys(notes)),
    )
    return curve


def _axes(fit: Fitted, parameter: Any, root: int, notes: list[str]) -> tuple[list[Axis], Fitted]:
    """Return the axes, and the fit in which their selection coefficients are free."""
    several = isinstance(parameter, list | tuple) and not any(
        isinstance(part, str) for part in parameter
    )
    parameters = list(parameter) if several else [parameter]
    if len(parameters) not in (1, 2):
        raise StemicError(f"sensitivity varies one parameter or two, not {len(parameters)}.")
    binding, model, keys = fit.binding, fit.model, {}
    for i, each in enumerate(parameters):
        if not isinstance(each, Shift):
            model, keys[i] = with_selection_term(each, model, binding, notes)
    fixed = {
        key: value
        for key, value in binding.fixed.items()
        if binding.parameters.labels[binding.parameters.position(key)] not in keys.values()
    }
    if model != fit.model or fixed != binding.fixed:
        binding = learn_and_bind(model, binding.frame, binding.units.column, fixed)
    axes = [
        selection_axis(keys[i], binding) if i in keys else delta_axis(each, binding)
        for i, each in enumerate(parameters)
    ]
    if len({axis.label for axis in axes}) < len(axes):
        raise StemicError(f"Both parameters are {axes[0].label!r}. Give two that differ.")
    return axes, fit if binding is fit.binding else fit_binding(binding, Settings(), root)


def _grids(values: Any, axes: list[Axis], free: Fitted) -> list[np.ndarray]:
    if values is None:
        estimates = [
            free.params.get(a.key, 0.0)
            if a.key and np.isfinite(free.bse.get(a.key, np.inf))
            else 0.0
            for a in axes
        ]
        steps = 4 if len(axes) == 1 else 3
        return [
            default_values(a.reach, e * (len(axes) == 1), steps)
            for a, e in zip(axes, estimates, strict=True)
        ]
    try:
        given = list(values)
        each = given if len(axes) == 2 and np.ndim(given[0]) else [given] * len(axes)
        grids = [np.unique(np.array(part, dtype=float).reshape(len(part))) for part in each]
    except (TypeError, ValueError, IndexError):
        grids = []
    if len(grids) != len(axes) or not all(len(grid) and np.isfinite(grid).all() for grid in grids):
        raise StemicError(
            "values must be a list of finite numbers, or for two parameters a pair of lists."
        )
    if (count := math.prod(map(len, grids))) > _MOST_POINTS:
        raise StemicError(
            f"values asks for {count:,} points and the limit is {_MOST_POINTS:,}. Use a coarser "
            "grid."
        )
    return grids
