"""Random numbers by SplitMix64.

A NumPy Generator cannot be restarted cheaply for each row. This can, so a row sees the same
numbers at every parameter value, whatever the rows before it consumed.
"""

import math
from typing import Any

import numpy as np

from stemic.core.compilation import leaf, signed, step

_INCREMENT = np.uint64(0x9E3779B97F4A7C15)
_FIRST, _SECOND = np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)


@leaf
def _mix(z: Any) -> Any:
    z = (z ^ (z >> np.uint64(30))) * _FIRST
    z = (z ^ (z >> np.uint64(27))) * _SECOND
    return z ^ (z >> np.uint64(31))


@leaf
def restart(s: Any, seed: int, key: int) -> None:
    s.random[0] = _mix(_mix(np.uint64(seed) + _INCREMENT) + np.uint64(key) * _INCREMENT)


@leaf
def uniform(s: Any) -> float:
    """Draw from the open unit interval."""
    state = s.random
    state[0] += _INCREMENT
    return (float(signed(_mix(state[0]) >> np.uint64(12))) + 0.5) * 2.0**-52


@step
def normal(s: Any) -> float:
    """Draw by Marsaglia's polar method."""
    while True:
        a, b = 2 * uniform(s) - 1, 2 * uniform(s) - 1
        radius = a * a + b * b
        if radius < 1:
            return a * math.sqrt(-2 * math.log(radius) / radius)


@step
def choose(s: Any, weights: np.ndarray, count: int) -> int:
    """Pick one of the first `count` positions in proportion to its weight."""
    total = 0.0
    for i in range(count):
        total += weights[i]
    total *= uniform(s)
    for i in range(count):
        total -= weights[i]
        if total < 0:
            return i
    return count - 1
