"""Refit, impute and analyse at each value of a sensitivity parameter."""

import dataclasses
import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import scipy

from stemic.core.errors import listing
from stemic.core.notes import Doubt, doubts
from stemic.core.workers import progress
from stemic.estimation.fitted import Fitted
from stemic.estimation.posterior import sample_posterior
from stemic.formula.expressions import evaluate
from stemic.imputation.completed_sets import CompletedSets, impute
from stemic.inference.analysis import Analysis, Runner
from stemic.inference.intervals import Inferred
from stemic.inference.schemes import impute_first, pool_imputations
from stemic.mnar.axes import (
    Axis,
)
from stemic.mnar.profile import Profile
from stemic.mnar.shift import Shifted

Point = tuple[float, ...]
_RESAMPLES = 50  # of each imputation, for an analysis with no variance of its own
_UNDER_PRIOR = 200  # imputations


class Study:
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
            binding = profile.free.binding
            trial = Runner(binding, analysis).run(
                binding.units.subjects, binding.draw(profile.free.theta, binding.units.subjects, 0)
            )
            method = "rubin" if trial.covariance is not None else "mi_boot"
        self.method = method

    def _held(self, point: Point) -> Point:
        return tuple(value for axis, value in zip(self.axes, point, strict=True) if axis.key)

    def _imputations(self, fit: Fitted, point: Sequence[Any], m: int, proper: Any) -> CompletedSets:
        imputations = impute(fit, m, None, proper, self.root)
        if shifts := [
            (axis, value) for axis, value in zip(self.axes, point, strict=True) if not axis.key
        ]:
            return dataclasses.replace(imputations, sampler=Shifted(fit.binding, shifts))
        return imputations

    def _analyse(self, imputations: CompletedSets) -> Inferred:
        assert self.analysis is not None
        if self.method == "rubin":
            return pool_imputations(imputations, self.analysis, self.alpha)
        return impute_first(
            imputations, self.analysis, "mi_boot", _RESAMPLES, self.alpha, self.root, 1
        )

    def _implied(self, fit: Fitted, point: Point) -> list[float]:
        """For each axis, the mean of the missing values less the mean of the observed."""
        binding, rows = fit.binding, fit.binding.units.subjects
        gaps = [(binding.missing[axis.column] & axis.group)[rows] for axis in self.axes]
        imputations = self._imputations(
            fit, point, min(math.ceil(5000 / min(g.sum() for g in gaps)), 30), False
        )
        drawn = [imputations.values(j) for j in range(len(imputations))]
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
                    notes += doubts(result.notes)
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

    def under_prior(self, prior: Any) -> Inferred:
        (axis,), free, m = self.axes, self.profile.free, max(self.m, _UNDER_PRIOR)
        # The data say nothing about a shift, so its posterior is its prior.
        proper = sample_posterior(free, {axis.key: prior}, 2 * m, self.root) if axis.key else True
        result = self._analyse(self._imputations(free, [prior], m, proper))
        result.title = (
            f"Averaged over the posterior of the {'coefficient' if axis.key else 'shift'}"
        )
        if not isinstance(proper, bool):
            record = free
            drawn = record.parameters.one_to_user(
                proper.thetas, record.parameters.position(axis.key)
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
