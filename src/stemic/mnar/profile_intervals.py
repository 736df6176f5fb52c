"""Profile-likelihood intervals, over every peak.

The likelihood region holds all parameter vectors within the χ² cut of the maximum, and a
parameter's confidence set is the region's shadow on that parameter. Each separate part of the
region holds a peak, or runs to infinity as missingness becomes a threshold. So from each such place
above the cut, the profile is followed in both directions until it crosses the cut. The interval is
the hull of the stretches that this finds.
"""

import dataclasses
import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from stemic.core.errors import StemicError, listing
from stemic.core.notes import Note, doubt, remark
from stemic.core.seeds import kernel_seed, stream
from stemic.core.workers import one_blas_thread, progress
from stemic.estimation.diagnosis import named
from stemic.estimation.fitted import Fitted
from stemic.estimation.newton import Maximum, climb
from stemic.estimation.objective import STEEP, Objective, Penalty
from stemic.estimation.peaks import selection_positions, threshold_limit

_PROFILE = 3  # the key of its random stream

# An error of 0.02 in the log-likelihood moves a 95% limit by 0.01 standard errors, and most of it
# cancels, since all values share their random numbers.
_TOLERANCE = 0.02
_REPLICATES = 2  # the fewest that measure the error
_PRECISION = 1e-3
_ITERATIONS = 25  # each climb starts close to its end
_MARGIN = 0.5  # a peak this far below the cut may be above it on other random numbers
_HIGHER = 0.25  # more than the integration error of a steep node

# A parameter is held by a penalty this many times stiffer than its own information.
_STIFFNESS = 1e4
_LINEARISATIONS = 4  # of a parameter that is a curved function of the engine's, as a cut point is
_PARALLEL = 1e-4  # the distance between two unit normals that counts as none

# The search along a profile, on the scale of the likelihood root.
_CLOSE = 0.02  # one more interpolation from here leaves an error of about its square
_FIRST_RADIUS = 4.0  # the length of a step (see `newton`), which doubles each time that it binds
_MOST_GROWTH = 3.0  # of a step over the last, since a profile that levels off predicts no end
_LEAST_SHARE = 0.05  # of a bracket: the least to cut off, and the most to extrapolate by
_MOST_STEPS = 30
# A parameter has no end once it has moved this far on the engine's standardised scale, and by this
# many standard errors too.
_ENDLESS = 2 * STEEP
_ENDLESS_ERRORS = 30
_TOWARDS_EDGE = 0.9  # of the way to the end of a variance component's range, in one step
_AT_EDGE = 1e-3  # of the way from the estimate: what is left at which the end is reached
_UNDERFLOW = 1e4  # a step down on the log scale that takes any positive parameter to 0


@dataclass(frozen=True, kw_only=True, eq=False)
class ProfileIntervals:
    table: pd.DataFrame  # lower and upper, by (node, term)
    notes: list[Note]


@dataclass(frozen=True, kw_only=True, eq=False)
class _ProfilePoint:
    """The highest likelihood nearby, with one parameter held."""

    maximum: Maximum
    held: float  # that parameter, on the data's own scale
    llf: float
    root: float  # the likelihood root, √(2 (maximum − llf))

    @property
    def theta(self) -> np.ndarray:
        return self.maximum.theta


def profile_intervals(fit: Fitted, alpha: float, positions: Sequence[int]) -> ProfileIntervals:
    """Return the interval of the parameter at each position of the engine's vector."""
    if fit.sandwich is not None:
        raise StemicError(
            "A profile interval needs a true likelihood, and a survey's weighted one is not. Use "
            "method='wald', which is design-based, or st.sensitivity for an MNAR coefficient."
        )
    if fit.data is None:
        raise StemicError(
            "A loaded fit holds no data, and a profile needs them. Fit its model again with "
            "fit.model.fit(data), or use method='wald'."
        )
    labels = [fit.parameters.labels[position] for position in positions]
    limits = []
    notes: list[Note] = []
    with one_blas_thread(), progress(len(positions), "Profiling") as bar:
        region = _Region(fit, alpha)
        for position in positions:
            profile = _Profile(region, position)
            stretches = profile.stretches()
            limits.append((stretches[0][0], stretches[-1][1]))
            notes += profile.notes(stretches)
            bar.update()
    index = pd.MultiIndex.from_tuples(labels, names=["node", "term"])
    table = pd.DataFrame(limits, index, ["lower", "upper"], dtype=float)
    return ProfileIntervals(table=table, notes=[*notes, *region.notes()])


class _Region:
    """The likelihood region: its cut, and the peaks that it holds."""

    def __init__(self, fit: Fitted, alpha: float) -> None:
        self.fit = fit
        self.critical = fit.critical_value(alpha)
        self.objective = Objective(
            geometry=fit.solution.geometry,
            levels=fit.binding.problem.new_levels(),
            seed=kernel_seed(stream(fit.seed, _PROFILE)),
            tolerance=_TOLERANCE,
            replicates=_REPLICATES,
        )
        best = self.climb(self.fresh_objective(), fit.theta)
        if best is None:
            raise StemicError("The likelihood is not finite at the estimate. Simplify the model.")
        self.top = best.value
        self.highest_seen = best.value
        cut = self.top - self.critical**2 / 2
        others = [self.climb(self.fresh_objective(), start) for start in self._other_starts(cut)]
        self.peaks = [best, *(peak for peak in others if peak is not None and peak.value > cut)]

    def _other_starts(self, cut: float) -> Iterator[np.ndarray]:
        """The fit's lower peaks, and the limits at infinity that it sets aside, near the cut."""
        fit = self.fit
        rivals = [theta for llf, theta in fit.solution.others if llf > cut - _MARGIN]
        yield from rivals
        selection = selection_positions(fit.binding)
        for peak in (fit.theta, *rivals):
            limit = threshold_limit(fit.binding, peak, selection, self.objective.seed)
            if limit is not None and limit.likelihood.value > cut - _MARGIN:
                yield limit.theta

    def fresh_objective(self) -> Objective:
        """Start from the cheapest rules, so that one steep point does not slow all the others."""
        return dataclasses.replace(self.objective, levels=np.zeros_like(self.objective.levels))

    def climb(self, objective: Objective, start: np.ndarray) -> Maximum | None:
        return climb(objective, start, precision=_PRECISION, iterations=_ITERATIONS)

    def root(self, llf: float) -> float:
        self.highest_seen = max(self.highest_seen, llf)
        return math.sqrt(2 * max(self.top - llf, 0.0))

    def notes(self) -> Iterator[Note]:
        if self.highest_seen > self.top + _HIGHER:
            yield doubt(
                "higher likelihood",
                f"The log-likelihood rises to {self.highest_seen:.1f} away from the estimate, "
                f"where it is {self.top:.1f}.",
                "The intervals are cut from the estimate's value, so they span both places.",
            )
        if not self.fit.converged:
            yield doubt(
                "not converged",
                "The fit did not converge, so its profile intervals are rough.",
                "See the fit's notes.",
            )


class _Profile:
    """The profile likelihood of one parameter."""

    def __init__(self, region: _Region, position: int) -> None:
        self._region = region
        self._parameters = region.fit.parameters
        self._position = position
        self._row = int(self._parameters.visible[:position].sum())  # among the user's parameters
        self._unsure = False  # whether some limit rests on a search that did not settle
        self._ranges = region.fit.ranges

    def stretches(self) -> list[tuple[float, float]]:
        """Return the confidence set, as disjoint intervals in rising order."""
        if not self._parameters.free[self._position]:
            value = self._value(self._region.fit.theta)
            return [(value, value)]
        is_correlation = self._ranges.upper[self._row] == 1
        if is_correlation and (self._ranges.on_edge | self._ranges.undefined)[self._row]:
            self._unsure = True  # there, no direction changes it
            return [(-1.0, 1.0)]
        found = sorted((self._end(peak, -1), self._end(peak, 1)) for peak in self._region.peaks)
        merged = found[:1]
        for lower, upper in found[1:]:
            if lower > merged[-1][1]:
                merged.append((lower, upper))
            else:
                merged[-1] = (merged[-1][0], max(merged[-1][1], upper))
        return merged

    def _value(self, theta: np.ndarray) -> float:
        return float(self._parameters.to_user(theta)[self._row])

    def _gradient(self, theta: np.ndarray) -> np.ndarray:
        jacobian = self._parameters.jacobian(theta)
        return (np.arange(jacobian.shape[0]) == self._row) @ jacobian

    def _normal(self, theta: np.ndarray) -> np.ndarray:
        """The unit vector of free parameters along which this one rises fastest."""
        gradient = self._gradient(theta)
        gradient /= np.abs(gradient).max()  # or its square could overflow
        return gradient / np.linalg.norm(gradient)

    def _end(self, peak: Maximum, side: int) -> float:
        """Follow the profile from a peak, down (−1) or up (1), to where it crosses the cut."""
        region = self._region
        objective = region.fresh_objective()
        normal = self._normal(peak.theta)
        variance = float(normal @ peak.curvature.step(normal))
        stiffness = _STIFFNESS * max(1 / variance, 1.0)
        regular_error = np.linalg.norm(normal @ region.fit.spread.root)
        endless = max(_ENDLESS, _ENDLESS_ERRORS * regular_error)

        inside = self._point(peak, peak.value)
        distance = math.sqrt((region.critical**2 - inside.root**2) * variance)  # Wald's
        radius = _FIRST_RADIUS
        travelled = 0.0
        edge = (self._ranges.upper if side > 0 else self._ranges.lower)[self._row]
        near_edge = _AT_EDGE * abs(edge - inside.held) if math.isfinite(edge) else 0.0
        for _ in range(_MOST_STEPS):
            if abs(edge - inside.held) <= near_edge:
                return float(edge)
            if travelled > endless or self._diverges(inside, side):
                return self._limit_of_range(inside.theta, side)
            tangent = side * self._tangent(inside)
            longest = radius / objective.geometry.reach(tangent)
            if distance > longest:
                distance = longest
                radius *= 2
            rate = np.linalg.norm(self._gradient(inside.theta)) if near_edge else 1.0
            distance = min(distance, _TOWARDS_EDGE * abs(edge - inside.held) / rate)
            start = objective.moved(inside.theta, distance * tangent)
            point = self._hold(objective, start, stiffness)
            if point is None:  # the step went where the likelihood is not finite
                distance /= 4
                continue
            rise = point.root - inside.root
            to_go = region.critical - point.root
            if to_go <= 0 or to_go < min(_CLOSE, _LEAST_SHARE * rise):
                return self._crossing(objective, inside, point, stiffness)
            travelled += distance
            by_secant = to_go / rise if rise > 0 else math.inf
            distance *= min(by_secant, _MOST_GROWTH)
            inside = point
        self._unsure = True
        return self._limit_of_range(inside.theta, side)

    def _tangent(self, point: _ProfilePoint) -> np.ndarray:
        """How all the free parameters follow a unit move of this one."""
        normal = self._normal(point.theta)
        direction = point.maximum.curvature.step(normal)
        return direction / (normal @ direction)

    def _crossing(
        self, objective: Objective, inside: _ProfilePoint, outside: _ProfilePoint, stiffness: float
    ) -> float:
        """Find the cut by false position, between a point inside it and one on or outside it."""
        critical = self._region.critical
        latest = outside
        for _ in range(_MOST_STEPS):
            share = (critical - inside.root) / (outside.root - inside.root)
            if abs(latest.root - critical) < _CLOSE:
                self._unsure |= not latest.maximum.converged
                return inside.held + share * (outside.held - inside.held)
            share = min(max(share, _LEAST_SHARE), 1 - _LEAST_SHARE)
            normal = self._normal(inside.theta)
            width = normal @ (outside.theta - inside.theta)[objective.geometry.free]
            if width**2 * stiffness < 1:  # the outer point is on a lower branch of the profile
                break
            start = inside.theta + share * (outside.theta - inside.theta)
            point = self._hold(objective, start, stiffness)
            if point is None:
                break
            latest = point
            if point.root < critical:
                inside = point
            else:
                outside = point
        self._unsure = True
        return outside.held

    def _hold(
        self, objective: Objective, start: np.ndarray, stiffness: float
    ) -> _ProfilePoint | None:
        """Maximise over the other parameters, with this one held where `start` has it.

        A penalty lets it slip a little. That costs no accuracy: the result is on the profile at
        the value that it slipped to.
        """
        free = objective.geometry.free
        normal = self._normal(start)
        for _ in range(_LINEARISATIONS):
            penalty = Penalty(precision=stiffness * np.outer(normal, normal), centre=start[free])
            maximum = self._region.climb(dataclasses.replace(objective, penalty=penalty), start)
            if maximum is None:
                return None
            slip = normal @ (maximum.theta - start)[free]
            point = self._point(maximum, maximum.value + stiffness * slip**2 / 2)
            start = point.theta
            new_normal = self._normal(start)
            if math.dist(normal, new_normal) < _PARALLEL:
                break
            normal = new_normal
        return point

    def _point(self, maximum: Maximum, llf: float) -> _ProfilePoint:
        held = self._value(maximum.theta)
        return _ProfilePoint(maximum=maximum, held=held, llf=llf, root=self._region.root(llf))

    def _diverges(self, point: _ProfilePoint, side: int) -> bool:
        """Whether its node has become a threshold, whose coefficients can all grow at no cost."""
        objective = self._region.objective
        if not objective.diverges(point.theta):
            return False
        steep_node, _ = self._parameters.labels[objective.geometry.problem.steepest(point.theta)]
        node, _ = self._parameters.labels[self._position]
        return node == steep_node and side * point.held > 0

    def _limit_of_range(self, theta: np.ndarray, side: int) -> float:
        """Infinity, or 0 as the lower limit of a positive parameter."""
        far = self._region.objective.moved(theta, side * _UNDERFLOW * self._normal(theta))
        with np.errstate(all="ignore"):
            return 0.0 if self._value(far) == 0 else side * math.inf

    def notes(self, stretches: list[tuple[float, float]]) -> Iterator[Note]:
        name = named([self._parameters.labels[self._position]])
        gaps = [f"from {a:.4g} to {b:.4g}" for (_, a), (b, _) in itertools.pairwise(stretches)]
        if gaps:
            yield doubt(
                "gap in profile",
                f"The confidence set of {name} has a gap {listing(gaps)}, between separate peaks.",
                "The interval spans it, though the data reject the values there.",
            )
        ends = {"lower": stretches[0][0], "upper": stretches[-1][1]}
        if missing := [side for side, end in ends.items() if math.isinf(end)]:
            yield doubt(
                "endless profile",
                f"The confidence set of {name} has no {' or '.join(missing)} end.",
                "The likelihood stays within the cut however far it goes.",
            )
        if self._unsure:
            yield remark(
                "rough profile",
                f"The search for a limit of {name} did not settle, so that limit is approximate.",
            )
