"""The profile likelihood of one or two selection coefficients."""

import itertools
from collections.abc import Sequence

import numpy as np
import scipy

from stemic.estimation.fitted import Fitted, fit_binding
from stemic.estimation.maximise import Settings
from stemic.mnar.axes import Axis
from stemic.model.bound import learn_and_bind

Point = tuple[float, ...]
_HIGHER_PEAK = 0.05  # a gain in log-likelihood that integration error cannot explain
_SHARE_OF_STEP = 0.01  # to which the end of a range is found


class Profile:
    """Refits a model with coefficients held, each time from the nearest fit so far."""

    def __init__(self, free: Fitted, axes: Sequence[Axis], seed: int) -> None:
        self.free = free
        self._seed = seed
        self._keys = [axis.key for axis in axes if axis.key is not None]
        self._scales = np.array([axis.reach for axis in axes if axis.key is not None])
        self._starts: dict[Point, np.ndarray] = {self.estimate: free.theta}
        self._held: dict[Point, Fitted] = {(): free}

    @property
    def estimate(self) -> Point:
        return tuple(float(self.free.params[key]) for key in self._keys)

    def distance(self, a: Point, b: Point) -> float:
        return float(np.linalg.norm(np.subtract(a, b) / self._scales))

    def at(self, values: Point) -> Fitted:
        if values in self._held:
            return self._held[values]
        free = self.free.binding
        fixed = dict(free.fixed) | dict(zip(self._keys, values, strict=True))
        binding = learn_and_bind(free.model, free.frame, free.units.weighting, fixed)
        nearest = min(self._starts, key=lambda known: self.distance(known, values))
        fit = fit_binding(binding, Settings(), self._seed, self._starts[nearest])
        self._starts[values] = fit.theta
        self._held[values] = fit
        if fit.llf > self.free.llf + _HIGHER_PEAK:  # the free fit had stopped on a lower peak
            higher = fit_binding(free, Settings(), self._seed, fit.theta)
            self.free = max(self.free, higher, key=lambda candidate: candidate.llf)
        return fit

    def p_value(self, llf: float) -> float:
        """Test held values, whose log-likelihood is given, against the free fit."""
        return self.free.p_of_ratio(max(2 * (self.free.llf - llf), 0.0), self._keys)

    def not_rejected(self, grid: np.ndarray, alpha: float) -> list[tuple[float, float]]:
        """The stretches of one coefficient's range that a likelihood-ratio test accepts."""
        (estimate,) = self.estimate
        effect = self.free.design_effects(self._keys).item()
        critical = self.free.critical_value(alpha) * np.sqrt(effect)
        points = np.union1d(grid, [estimate]) if grid.min() < estimate < grid.max() else grid

        def excess(value: float) -> float:
            llf = self.free.llf if value == estimate else self.at((value,)).llf
            return np.sqrt(max(2 * (self.free.llf - llf), 0.0)) - critical

        ends = [points[0]] if excess(points[0]) <= 0 else []
        for a, b in itertools.pairwise(points.tolist()):
            if (excess(a) > 0) != (excess(b) > 0):
                ends.append(scipy.optimize.brentq(excess, a, b, xtol=_SHARE_OF_STEP * (b - a)))
        if len(ends) % 2:
            ends.append(points[-1])
        return [(float(a), float(b)) for a, b in zip(ends[::2], ends[1::2], strict=True)]
