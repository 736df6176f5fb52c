"""Which units each bootstrap resample holds. Nothing else in this package picks them."""

from dataclasses import dataclass

import numpy as np

from stemic.core.seeds import stream
from stemic.model.units import Sampling, Units

RESAMPLE = 3  # the key of a resample's random stream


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
        return self.sampling.draw(rng), rng

    def excess(self, index: int) -> np.ndarray:
        """How much more often than on average a resample holds each unit."""
        chosen, _ = self.draw(index)
        return self.sampling.excess(chosen)
