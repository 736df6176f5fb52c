"""Refit, impute and analyse at each value of a sensitivity parameter."""

import dataclasses
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from stemic.core.errors import listing
from stemic.core.notes import Note, doubt, doubts, remark
from stemic.core.workers import progress
from stemic.estimation.fitted import Fitted
from stemic.estimation.posterior import PosteriorDraws, sample_posterior
from stemic.formula.expressions import evaluate
from stemic.imputation.completed_sets import CompletedSets, impute
from stemic.imputation.plausibility import IMPLAUSIBLE
from stemic.inference.analysis import Analysis
from stemic.inference.intervals import Inferred
from stemic.inference.schemes import impute_first, pool_imputations
from stemic.mnar.assumption import Assumption
from stemic.mnar.axes import Axis
from stemic.mnar.coefficients import Key
from stemic.mnar.profile import Point, Profile
from stemic.mnar.shifted_draws import ShiftedSampler, Size

CENTRAL = (0.025, 0.975)  # the quantiles by which a prior is described
_RESAMPLES = 50  # of each imputation, for an analysis with no variance of its own
_SETS_UNDER_PRIOR = 200  # each has one draw of the parameter, so fewer would miss its tails
_CELLS_FOR_A_MEAN = 5_000  # its Monte Carlo error is then 1.4% of a standard deviation
_MOST_SETS_FOR_A_MEAN = 30


@dataclass(frozen=True, kw_only=True, eq=False)
class SensitivityStudy:
    axes: Sequence[Axis]
    profile: Profile
    assumption: Assumption  # that holds at every value
    analysis: Analysis | None
    method: str
    m: int
    alpha: float
    root: int

    def run(
        self, grids: list[np.ndarray], notes: list[Note]
    ) -> tuple[pd.DataFrame, pd.DataFrame | None]:
        """Return the profile and the analysis, at every combination of the grids' values."""
        points = list(itertools.product(*(grid.tolist() for grid in grids)))
        start = self.profile.estimate
        rows = {}
        tables = {}
        with progress(len(points), "Sensitivity") as bar:
            for point in sorted(points, key=lambda p: self.profile.distance(self._held(p), start)):
                fit = self.profile.at(self._held(point))
                rows[point] = [fit.llf, fit.llf_se, *self._implied(fit, point)]
                if self.analysis is not None:
                    result = self._analyse(self._imputations(fit, point, self.m, True))
                    tables[point] = result.table
                    # The family's faults are the same at every value, though their shares differ.
                    said = IMPLAUSIBLE if len(tables) > 1 else ()
                    notes += [note for note in doubts(result.notes) if note.code not in said]
                bar.update()
        notes += self._unconverged(points) + self._doubts_at_ends(grids)
        index = _index(grids)
        columns = ["llf", "llf_se", "implied", "implied_2"][: 2 + len(grids)]
        profile = pd.DataFrame([rows[point] for point in points], index, columns)
        if start:
            profile["p"] = profile["llf"].map(self.profile.p_value)
        if not tables:
            return profile, None
        in_order = [tables[point] for point in points]
        return profile, pd.concat(in_order, keys=index, names=[*index.names, "term"])

    def under_prior(self, prior: Any) -> Inferred:
        """Average the analysis over the posterior of the one parameter."""
        (axis,) = self.axes
        free = self.profile.free
        m = max(self.m, _SETS_UNDER_PRIOR)
        if axis.key is None:  # the data say nothing about a shift, so its posterior is its prior
            result = self._analyse(self._imputations(free, [prior], m, True))
            notes = self._sampler(free, [prior]).doubts(free.theta)
            return _retitled(result, "Averaged over the posterior of the shift", notes)
        posterior = sample_posterior(free, {axis.key: prior}, 2 * m, self.root)
        result = self._analyse(self._imputations(free, [prior], m, posterior))
        notes = [_prior_to_posterior(free, axis.key, prior, posterior)]
        return _retitled(result, "Averaged over the posterior of the coefficient", notes)

    def _held(self, point: Point) -> Point:
        """The values of the selection coefficients."""
        return tuple(value for axis, value in zip(self.axes, point, strict=True) if axis.key)

    def _sampler(self, fit: Fitted, point: Sequence[Size]) -> ShiftedSampler:
        pairs = zip(self.axes, point, strict=True)
        varied = [(axis.shift, value) for axis, value in pairs if axis.shift is not None]
        return self.assumption.with_shifts(fit.binding, varied)

    def _imputations(
        self, fit: Fitted, point: Sequence[Size], m: int, proper: bool | PosteriorDraws
    ) -> CompletedSets:
        sets = impute(fit, m, None, proper, self.root)
        return dataclasses.replace(sets, sampler=self._sampler(fit, point))

    def _analyse(self, sets: CompletedSets) -> Inferred:
        assert self.analysis is not None
        if self.method == "rubin":
            return pool_imputations(sets, self.analysis, self.alpha)
        return impute_first(
            sets, self.analysis, "mi_boot", b=_RESAMPLES, alpha=self.alpha, root=self.root, n_jobs=1
        )

    def _implied(self, fit: Fitted, point: Point) -> list[float]:
        """For each axis, the mean of the missing values less the mean of the observed."""
        binding = fit.binding
        rows = binding.units.subjects
        gaps = [(binding.unrecorded(axis.column) & axis.group)[rows] for axis in self.axes]
        fewest = min(gap.sum() for gap in gaps)
        m = min(math.ceil(_CELLS_FOR_A_MEAN / fewest), _MOST_SETS_FOR_A_MEAN)
        sets = self._imputations(fit, point, m, False)
        drawn = [sets.values(j) for j in range(m)]
        weights = binding.units.weights[rows] / binding.units.frequencies[rows]  # of each subject
        implied = []
        for axis, gap in zip(self.axes, gaps, strict=True):
            measured = np.mean([evaluate(axis.measure, values) for values in drawn], axis=0)
            observed = ~binding.unrecorded(axis.column)[rows]
            if (observed & axis.group[rows]).any():
                observed &= axis.group[rows]
            unseen = _mean(measured[gap], weights[gap])
            seen = _mean(measured[observed], weights[observed])
            implied.append(unseen - seen)
        return implied

    def _unconverged(self, points: list[Point]) -> list[Note]:
        stuck = [point for point in points if not self.profile.at(self._held(point)).converged]
        if not stuck:
            return []
        values = listing(point if len(point) > 1 else point[0] for point in stuck)
        finding = f"The fit did not converge at {values}."
        return [doubt("not converged", finding, "Do not rely on those values.")]

    def _doubts_at_ends(self, grids: list[np.ndarray]) -> list[Note]:
        """The sampler's doubts at the lowest values and at the highest, where they are gravest."""
        notes = []
        for end in (0, -1):
            point = tuple(float(grid[end]) for grid in grids)
            fit = self.profile.at(self._held(point))
            subject = f"At {listing(f'{value:g}' for value in point)}"
            notes += [note.about(subject) for note in self._sampler(fit, point).doubts(fit.theta)]
        return notes


def _index(grids: list[np.ndarray]) -> pd.Index:
    if len(grids) == 1:
        return pd.Index(grids[0], name="value")
    return pd.MultiIndex.from_product(grids, names=["value", "value_2"])


def _retitled(result: Inferred, title: str, notes: list[Note]) -> Inferred:
    return dataclasses.replace(result, title=title, notes=[*result.notes, *notes])


def _prior_to_posterior(free: Fitted, key: Key, prior: Any, posterior: PosteriorDraws) -> Note:
    drawn = free.parameters.one_to_user(posterior.thetas, free.parameters.position(key))[0]
    before = "{:.3g} to {:.3g}".format(*prior.ppf(CENTRAL))
    after = "{:.3g} to {:.3g}".format(*np.quantile(drawn, CENTRAL))
    finding = (
        f"The data moved the coefficient's central 95% from {before} (prior) to {after} "
        "(posterior)."
    )
    return remark("prior updated", finding)


def _mean(values: np.ndarray, weights: np.ndarray) -> float:
    return float(np.average(values, weights=weights)) if weights.any() else math.nan
