"""Seeds. Each task takes its own stream, so results do not depend on who runs it."""

import numbers

import numpy as np

from stemic.core.errors import StemicError

Seed = int | np.random.Generator | None


def root_seed(seed: Seed) -> int:
    """Reduce a user's seed to one integer, which reproduces the result when passed back."""
    if seed is None or isinstance(seed, np.random.Generator):
        return int(np.random.default_rng(seed).integers(2**63))
    if isinstance(seed, bool) or not isinstance(seed, numbers.Integral) or seed < 0:
        raise StemicError(
            f"seed must be a non-negative integer or a NumPy Generator, not {seed!r}."
        )
    return int(seed)


def stream(root: int, *key: int) -> np.random.Generator:
    """Return the independent random stream that a key names under a root seed."""
    # Always spawn: the root's own stream may be the one that simulated the user's data.
    return np.random.default_rng(np.random.SeedSequence(root, spawn_key=(0x57E, *key)))


def kernel_seed(rng: np.random.Generator) -> int:
    return int(rng.integers(2**62))
