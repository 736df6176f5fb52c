"""Random numbers by SplitMix64.

A NumPy Generator cannot be restarted cheaply for each row. This can, so a row sees the same
numbers at every parameter value, whatever the rows before it consumed.
"""

import math
from typing import Protocol

import numpy as np

from stemic.core.compilation import leaf, signed, step

_INCREMENT = np.uint64(0x9E3779B97F4A7C15)
_FIRST_MULTIPLIER = np.uint64(0xBF58476D1CE4E5B9)
_SECOND_MULTIPLIER = np.uint64(0x94D049BB133111EB)


class Stream(Protocol):
    """Any record that holds the generator's one word."""

    @property
    def random(self) -> np.ndarray: ...


@leaf
def _mix(word: int) -> np.uint64:
    z = np.uint64(word)
    z = (z ^ (z >> np.uint64(30))) * _FIRST_MULTIPLIER
    z = (z ^ (z >> np.uint64(27))) * _SECOND_MULTIPLIER
    return z ^ (z >> np.uint64(31))


@leaf
def restart(state: Stream, seed: int, key: int) -> None:
    """Start the stream that belongs to a seed and a key."""
    state.random[0] = _mix(_mix(np.uint64(seed) + _INCREMENT) + np.uint64(key) * _INCREMENT)


@leaf
def uniform(state: Stream) -> float:
    """Draw from the open unit interval."""
    word = state.random[0] + _INCREMENT
    state.random[0] = word
    return (signed(_mix(word) >> np.uint64(12)) + 0.5) * 2.0**-52


@step
def normal(state: Stream) -> float:
    """Draw by Marsaglia's polar method."""
    while True:
        a = 2 * uniform(state) - 1
        b = 2 * uniform(state) - 1
        radius = a * a + b * b
        if radius < 1:
            return a * math.sqrt(-2 * math.log(radius) / radius)


@step
def chi_square(state: Stream, degrees: int) -> float:
    """Draw by the method of Marsaglia and Tsang (2000), which needs 2 or more degrees."""
    if degrees == 1:
        return normal(state) ** 2
    mode = degrees / 2 - 1 / 3
    while True:
        z = normal(state)
        root = 1 + z / math.sqrt(9 * mode)
        cube = root * root * root
        if root > 0 and math.log(uniform(state)) < z * z / 2 + mode * (1 - cube + math.log(cube)):
            return 2 * mode * cube


@leaf
def t2_quantile(u: float) -> float:
    """The quantile of Student's t on two degrees of freedom, whose tails cover any integrand's."""
    return (2 * u - 1) / math.sqrt(2 * u * (1 - u))


@step
def choose(state: Stream, weights: np.ndarray, count: int) -> int:
    """Pick one of the first `count` positions in proportion to its weight."""
    total = 0.0
    for i in range(count):
        total += weights[i]
    total *= uniform(state)
    for i in range(count):
        total -= weights[i]
        if total < 0:
            return i
    return count - 1
