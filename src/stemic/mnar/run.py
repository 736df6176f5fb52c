"""Set up a sensitivity analysis from its arguments."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from stemic.core.errors import StemicError, check_alpha, check_choice, check_count
from stemic.core.notes import Note, remark
from stemic.core.seeds import Seed, root_seed
from stemic.core.workers import one_blas_thread
from stemic.estimation.fitted import Fitted, fit_binding
from stemic.estimation.maximise import Settings
from stemic.estimation.priors import check_distribution
from stemic.inference.analysis import Analysis, Runner
from stemic.mnar.assumption import Assumption
from stemic.mnar.axes import Axis, default_values, selection_axis, shift_axis
from stemic.mnar.coefficients import Key, with_free_coefficients
from stemic.mnar.curve import Curve
from stemic.mnar.profile import Profile
from stemic.mnar.shift import Shift, scale_notes
from stemic.mnar.study import CENTRAL, SensitivityStudy

Parameter = Key | Shift
_MOST_POINTS = 2_500
_STEPS_OF_CURVE = 4  # on each side of zero, by default
_STEPS_OF_MAP = 3


def sensitivity(
    fit: Fitted,
    parameters: Sequence[Parameter],
    values: Sequence[Any] | None,
    analysis: Analysis | None,
    *,
    assumption: Assumption,
    prior: Any,
    method: str | None,
    m: int,
    alpha: float,
    seed: Seed,
) -> Curve:
    check_choice("method", method, (None, "rubin", "mi_boot"))
    check_count("m", m, 2)
    alpha = check_alpha(alpha)
    if len(parameters) not in (1, 2):
        raise StemicError(f"sensitivity varies one parameter or two, not {len(parameters)}.")
    if prior is not None:
        check_distribution(prior, "prior")
        if len(parameters) > 1 or analysis is None:
            raise StemicError("prior= needs one parameter and an analysis.")
    root = root_seed(seed)
    notes: list[Note] = []
    with one_blas_thread():
        axes, free = _axes(fit, parameters, root, notes)
        grids = _default_grids(axes, free) if values is None else _read_grids(values, len(axes))
        notes += assumption.notes(free.binding, free.theta)
        notes += _shift_notes(axes, grids, prior, free)
        study = SensitivityStudy(
            axes=axes,
            profile=Profile(free, axes, root),
            assumption=assumption,
            analysis=analysis,
            method=method or _default_method(free, analysis),
            m=m,
            alpha=alpha,
            root=root,
        )
        profile, table = study.run(grids, notes)
        is_one_coefficient = len(axes) == 1 and axes[0].key is not None
        ranges = study.profile.not_rejected(grids[0], alpha) if is_one_coefficient else None
        combined = None if prior is None else study.under_prior(prior)
    if analysis is not None:
        notes += assumption.result_notes(free.binding, analysis, study.method)
    if combined is not None:
        notes += combined.notes
    is_determined = not any(np.isinf(study.profile.free.bse[axis.key]) for axis in axes if axis.key)
    return Curve(
        axes=tuple(axis.title for axis in axes),
        profile=profile,
        table=table,
        not_rejected=ranges,
        combined=combined,
        origin=tuple(_value_in(fit, axis) for axis in axes),
        estimate=study.profile.estimate if is_determined else (),
        alpha=alpha,
        seed=root,
        notes=list(dict.fromkeys(notes)),
    )


def _axes(
    fit: Fitted, parameters: Sequence[Parameter], root: int, notes: list[Note]
) -> tuple[list[Axis], Fitted]:
    """Return the axes, and the fit in which their selection coefficients are free."""
    named = [parameter for parameter in parameters if not isinstance(parameter, Shift)]
    binding, keys = with_free_coefficients(fit.binding, named, notes)
    axes = []
    for parameter in parameters:
        if not isinstance(parameter, Shift):
            axes.append(selection_axis(keys.pop(0), binding))
            continue
        axes.append(shift_axis(parameter, binding))
        if parameter.by is not None:
            finding = f"by={parameter.by:g} was not used: the values take its place."
            notes.append(remark("unused argument", finding, "Pass a fixed shift as assume=."))
    if len({axis.title for axis in axes}) < len(axes):
        raise StemicError(f"Both parameters are {axes[0].label!r}. Give two that differ.")
    if binding is fit.binding:
        return axes, fit
    return axes, fit_binding(binding, Settings(), root)


def _value_in(fit: Fitted, axis: Axis) -> float:
    """A fit has no shift, and a coefficient that it lacks is zero."""
    return 0.0 if axis.key is None else float(fit.params.get(axis.key, 0.0))


def _default_method(fit: Fitted, analysis: Analysis | None) -> str:
    """Rubin's rules, unless the analysis gives no variance."""
    if analysis is None:
        return "rubin"
    rows = fit.binding.units.subjects
    trial = Runner(fit.binding, analysis).run(rows, fit.binding.draw(fit.theta, rows, 0))
    return "mi_boot" if trial.covariance is None else "rubin"


def _shift_notes(axes: list[Axis], grids: list[np.ndarray], prior: Any, fit: Fitted) -> list[Note]:
    notes = []
    for axis, grid in zip(axes, grids, strict=True):
        if axis.shift is not None:
            sizes = grid if prior is None else np.r_[grid, prior.ppf(CENTRAL)]
            notes += scale_notes(axis.shift, fit.binding, sizes.tolist())
    return notes


def _default_grids(axes: list[Axis], free: Fitted) -> list[np.ndarray]:
    if len(axes) == 2:
        return [default_values(axis.reach, 0.0, _STEPS_OF_MAP) for axis in axes]
    (axis,) = axes
    is_estimated = axis.key is not None and np.isfinite(free.bse[axis.key])
    estimate = _value_in(free, axis) if is_estimated else 0.0
    return [default_values(axis.reach, estimate, _STEPS_OF_CURVE)]


def _read_grids(values: Any, count: int) -> list[np.ndarray]:
    """One list of values serves both of two parameters."""
    try:
        given = list(values)
        parts = given if count == 2 and np.ndim(given[0]) else [given] * count
        grids = [np.unique(np.array(part, dtype=float).reshape(len(part))) for part in parts]
    except (TypeError, ValueError, IndexError):
        grids = []
    if len(grids) != count or not all(len(grid) and np.isfinite(grid).all() for grid in grids):
        raise StemicError(
            "values must be a list of finite numbers, or for two parameters a pair of lists."
        )
    points = math.prod(map(len, grids))
    if points > _MOST_POINTS:
        raise StemicError(
            f"values asks for {points:,} points and the limit is {_MOST_POINTS:,}. Use a coarser "
            "grid."
        )
    return grids
