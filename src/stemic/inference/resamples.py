"""Which units each bootstrap resample holds. Nothing else in this package picks them."""

from dataclasses import dataclass

import numpy as np

from stemic.core.seeds import stream
from stemic.model.units import Units, resample

RESAMPLE = 3  # the key of a resample's random stream


@dataclass(frozen=True, kw_only=True)
class Resamples:
    """Resample i depends only on the seed and i: any worker can draw it, and draw it again."""

    n_units: int
    root: int

    @classmethod
    def of(cls, units: Units, root: int) -> "Resamples":
        return cls(n_units=units.n_units, root=root)

    def draw(self, index: int) -> tuple[np.ndarray, np.random.Generator]:
        """Return the chosen units, and the stream for the resample's later steps."""
        rng = stream(self.root, RESAMPLE, index)
        return resample(rng, self.n_units), rng

    def counts(self, index: int) -> np.ndarray:
        """How often a resample holds each unit."""
        picks, _ = self.draw(index)
        return np.bincount(picks, minlength=self.n_units)
