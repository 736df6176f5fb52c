"""Which units each bootstrap resample holds. Nothing else in this package picks them."""

import functools
from dataclasses import dataclass

import numpy as np

from stemic.core.seeds import stream
from stemic.model.units import Sampling, Units

RESAMPLE = 3  # the key of a resample's random stream
_MOST_KEPT = 2**18  # units in all. Small resamples cost less to keep than to draw again.


@dataclass(frozen=True, kw_only=True)
class Resamples:
    """Resample i depends only on the seed and i: any worker can draw it, and draw it again."""

    sampling: Sampling
    root: int

    @classmethod
    def of(cls, units: Units, root: int) -> "Resamples":
        return cls(sampling=units.sampling, root=root)

    def draw(self, index: int) -> tuple[np.ndarray, np.random.Generator]:
        """Return the chosen units, and the stream for the resample's later steps."""
        rng = stream(self.root, RESAMPLE, index)
        chosen = self.sampling.draw(rng)
        if (index + 1) * len(chosen) <= _MOST_KEPT:
            self._kept[index] = chosen
        return chosen, rng

    @functools.cached_property
    def _kept(self) -> dict[int, np.ndarray]:
        return {}

    def excess(self, index: int) -> np.ndarray:
        """How much more often than on average a resample holds each unit."""
        chosen = self._kept[index] if index in self._kept else self.draw(index)[0]
        return self.sampling.excess(chosen)
