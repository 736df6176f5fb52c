"""The profile likelihood of one or two selection coefficients."""

import itertools

import numpy as np
import scipy

from stemic.estimation.fitted import Fitted, fit_binding
from stemic.estimation.maximise import Settings
from stemic.mnar.axes import Axis
from stemic.model.bound import learn_and_bind


class Profile:
    """Refits a model with coefficients held, each time from the nearest fit so far."""

    def __init__(self, free: Fitted, axes: list[Axis], seed: int) -> None:
        self.free, self._seed = free, seed
        self._keys = [axis.key for axis in axes if axis.key is not None]
        self._scales = np.array([axis.reach for axis in axes if axis.key is not None])
        self._fits: dict[tuple[float, ...], Fitted] = {self.estimate: free}
        self._held: dict[tuple[float, ...], Fitted] = {(): free}

    @property
    def estimate(self) -> tuple[float, ...]:
        record = self.free
        values = [
            record.parameters.one_to_user(record.theta[None], record.parameters.position(key))[0]
            for key in self._keys
        ]
        return tuple(float(value[0]) for value in values)

    def distance(self, a: tuple[float, ...], b: tuple[float, ...]) -> float:
        return float(np.linalg.norm(np.subtract(a, b) / self._scales))

    def at(self, values: tuple[float, ...]) -> Fitted:
        if values not in self._held:
            old = self.free.binding
            binding = learn_and_bind(
                old.model,
                old.frame,
                old.units.column,
                dict(old.fixed) | dict(zip(self._keys, values, strict=True)),
            )
            start = self._fits[
                min(self._fits, key=lambda known: self.distance(known, values))
            ].theta
            fit = self._fits[values] = self._held[values] = fit_binding(
                binding, Settings(), self._seed, start
            )
            if fit.llf > self.free.llf + 0.05:  # the free fit had stopped on a lower peak
                higher = fit_binding(old, Settings(), self._seed, fit.theta)
                self.free = max(self.free, higher, key=lambda candidate: candidate.llf)
        return self._held[values]

    def not_rejected(self, grid: np.ndarray, alpha: float) -> list[tuple[float, float]]:
        """The stretches of one coefficient's range that a likelihood-ratio test accepts."""
        (estimate,), critical = self.estimate, scipy.special.ndtri(1 - alpha / 2)
        inside = grid.min() < estimate < grid.max()
        points = np.unique([*grid, *([estimate] if inside else [])])

        def excess(value: float) -> float:
            llf = self.free.llf if value == estimate else self.at((value,)).llf
            return np.sqrt(max(2 * (self.free.llf - llf), 0.0)) - critical

        ends = [points[0]] if excess(points[0]) <= 0 else []
        for a, b in itertools.pairwise(points.tolist()):
            if (excess(a) > 0) != (excess(b) > 0):
                ends.append(scipy.optimize.brentq(excess, a, b, xtol=(b - a) / 100))
        ends += [points[-1]] * (len(ends) % 2)
        return [(float(a), float(b)) for a, b in zip(ends[::2], ends[1::2], strict=True)]
