"""Refit, impute and analyse at each value of a sensitivity parameter."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import scipy

from stemic.errors import (
    Doubt,
    StemicError,
    check_alpha,
    check_choice,
    check_count,
    listing,
    warn_of_doubts,
)
from stemic.fitting.fit import Fit, fit_binding
from stemic.fitting.imputations import Imputations, impute
from stemic.fitting.maximise import Settings
from stemic.fitting.posterior import sample_posterior
from stemic.fitting.priors import check_distribution
from stemic.fitting.ranking import Ranking
from stemic.inference.analysis import Analysis, Runner
from stemic.inference.infer import impute_first, pool_imputations
from stemic.inference.result import Inference
from stemic.model.binding import Binding
from stemic.model.expressions import evaluate
from stemic.parallel import one_blas_thread, progress
from stemic.randomness import Seed, root_seed
from stemic.sensitivity.axes import (
    Axis,
    Delta,
    default_values,
    delta_axis,
    selection_axis,
    with_selection_term,
)
from stemic.sensitivity.curve import Sensitivity
from stemic.sensitivity.profile import Profile
from stemic.sensitivity.shift import Shifted

Parameter = tuple[str, str] | Delta
Point = tuple[float, ...]
_MOST_POINTS = 2_500
_RESAMPLES = 50  # of each imputation, for an analysis with no variance of its own
_UNDER_PRIOR = 200  # imputations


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
        study = _Study(axes, Profile(free, axes, root), analysis, method, m, alpha, root)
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
    curve = Sensitivity(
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
    warn_of_doubts(curve.notes)
    return curve


def _axes(fit: Fit, parameter: Any, root: int, notes: list[str]) -> tuple[list[Axis], Fit]:
    """Return the axes, and the fit in which their selection coefficients are free."""
    several = isinstance(parameter, list | tuple) and not any(
        isinstance(part, str) for part in parameter
    )
    parameters = list(parameter) if several else [parameter]
    if len(parameters) not in (1, 2):
        raise StemicError(f"sensitivity varies one parameter or two, not {len(parameters)}.")
    binding, model, keys = fit._binding, fit.model, {}
    for i, each in enumerate(parameters):
        if not isinstance(each, Delta):
            model, keys[i] = with_selection_term(each, model, binding, notes)
    fixed = {
        key: value
        for key, value in binding.fixed.items()
        if binding.parameters.labels[binding.parameters.position(key)] not in keys.values()
    }
    if model != fit.model or fixed != binding.fixed:
        binding = Binding(model, binding.frame, binding.weights_column, fixed)
    axes = [
        selection_axis(keys[i], binding) if i in keys else delta_axis(each, binding)
        for i, each in enumerate(parameters)
    ]
    if len({axis.label for axis in axes}) < len(axes):
        raise StemicError(f"Both parameters are {axes[0].label!r}. Give two that differ.")
    return axes, fit if binding is fit._binding else fit_binding(binding, Settings(), root)


def _grids(values: Any, axes: list[Axis], free: Fit) -> list[np.ndarray]:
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


class _Study:
    def __init__(
        self,
        axes: list[Axis],
        profile: Profile,
        analysis: Analysis | None,
        method: str | None,
        m: int,
        alpha: float,
        root: int,
    ) -> None:
        self.axes, self.profile, self.analysis, self.m, self.alpha, self.root = (
            axes,
            profile,
            analysis,
            m,
            alpha,
            root,
        )
        if analysis is not None and method is None:
            binding = profile.free._binding
            trial = Runner(binding, analysis).run(
                binding.subjects, binding.draw(profile.free._record.theta, binding.subjects, 0)
            )
            method = "rubin" if trial.covariance is not None else "mi_boot"
        self.method = method

    def _held(self, point: Point) -> Point:
        return tuple(value for axis, value in zip(self.axes, point, strict=True) if axis.key)

    def _imputations(self, fit: Fit, point: Sequence[Any], m: int, proper: Any) -> Imputations:
        imputations = impute(fit, m, None, proper, self.root)
        if shifts := [
            (axis, value) for axis, value in zip(self.axes, point, strict=True) if not axis.key
        ]:
            imputations._draw = Shifted(fit._binding, shifts)
        return imputations

    def _analyse(self, imputations: Imputations) -> Inference:
        assert self.analysis is not None
        if self.method == "rubin":
            return pool_imputations(imputations, self.analysis, self.alpha)
        return impute_first(
            imputations, self.analysis, "mi_boot", _RESAMPLES, self.alpha, self.root, 1
        )

    def _implied(self, fit: Fit, point: Point) -> list[float]:
        """For each axis, the mean of the missing values less the mean of the observed."""
        binding, rows = fit._binding, fit._binding.subjects
        gaps = [(binding.missing[axis.column] & axis.group)[rows] for axis in self.axes]
        imputations = self._imputations(
            fit, point, min(math.ceil(5000 / min(g.sum() for g in gaps)), 30), False
        )
        drawn = [imputations._values(j) for j in range(len(imputations))]
        implied = []
        for axis, gap in zip(self.axes, gaps, strict=True):
            measured = np.mean([evaluate(axis.measure, values) for values in drawn], axis=0)
            seen = ~binding.missing[axis.column][rows]
            peers = seen & axis.group[rows]
            implied.append(measured[gap].mean() - measured[peers if peers.any() else seen].mean())
        return implied

    def run(
        self, grids: list[np.ndarray], notes: list[str]
    ) -> tuple[pd.DataFrame, pd.DataFrame | None]:
        points = list(itertools.product(*(grid.tolist() for grid in grids)))
        rows, tables, start = {}, {}, self.profile.estimate
        with progress(len(points), "Sensitivity") as bar:
            for point in sorted(points, key=lambda p: self.profile.distance(self._held(p), start)):
                fit = self.profile.at(self._held(point))
                rows[point] = [fit.llf, fit.llf_se, *self._implied(fit, point)]
                if self.analysis is not None:
                    result = self._analyse(self._imputations(fit, point, self.m, True))
                    tables[point] = result.table
                    notes += [note for note in result.notes if isinstance(note, Doubt)]
                bar.update()
        if stuck := [point for point in points if not self.profile.at(self._held(point)).converged]:
            notes.append(
                Doubt(
                    f"The fit did not converge at {listing(p if p[1:] else p[0] for p in stuck)}. "
                    "Do not rely on those values."
                )
            )
        names = ["value", "value_2"][: len(grids)]
        index = (
            pd.MultiIndex.from_tuples(points, names=names)
            if names[1:]
            else pd.Index(grids[0], name="value")
        )
        profile = pd.DataFrame(
            [rows[point] for point in points],
            index,
            ["llf", "llf_se", "implied", "implied_2"][: 2 + len(grids)],
        )
        if start:
            profile["p"] = scipy.special.chdtrc(
                len(start), np.maximum(2 * (self.profile.free.llf - profile["llf"]), 0)
            )
        if not tables:
            return profile, None
        return profile, pd.concat(
            [tables[point] for point in points], keys=index, names=[*names, "term"]
        )

    def under_prior(self, prior: Any) -> Inference:
        (axis,), free, m = self.axes, self.profile.free, max(self.m, _UNDER_PRIOR)
        # The data say nothing about a shift, so its posterior is its prior.
        proper = sample_posterior(free, {axis.key: prior}, 2 * m, self.root) if axis.key else True
        result = self._analyse(self._imputations(free, [prior], m, proper))
        result._title = (
            f"Averaged over the posterior of the {'coefficient' if axis.key else 'shift'}"
        )
        if not isinstance(proper, bool):
            record = free._record
            drawn = record.parameters.one_to_user(
                proper._thetas, record.parameters.position(axis.key)
            )[0]
            before, after = (
                listing(f"{v:.3g}" for v in q).replace(" and ", " to ")
                for q in (prior.ppf([0.025, 0.975]), np.quantile(drawn, [0.025, 0.975]))
            )
            result.notes.append(
                f"The data moved the coefficient's central 95% from {before} (prior) to {after} "
                "(posterior)."
            )
        return result
