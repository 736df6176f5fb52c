"""Gauss-Hermite rules and rank-1 lattices, and the choice between them."""

import functools
import math
from typing import NamedTuple

import numpy as np

from stemic.engine.program import FIRST_LATTICE, HERMITE_RULES, MAX_COMPONENTS, REPLICATES

# All odd: even rules agree, wrongly, on an integrand with a step near its mode.
HERMITE_ORDERS = np.array([1, 3, 5, 7, 9, 13, 19, 27, 39, 55])
# Each prime with a primitive root.
_PRIMES = {
    17: 3,
    31: 3,
    61: 2,
    127: 3,
    251: 6,
    509: 2,
    1021: 10,
    2039: 7,
    4093: 2,
    8191: 17,
    16381: 2,
}
LATTICE_SIZES = tuple(_PRIMES)
_COORDINATE_WEIGHT = 0.1  # small, as the integrands are nearly sums of low-dimensional parts

_MOST_POINTS = 2**17  # in one integral, which bounds each thread's memory
# Past either of these, a lattice is as accurate as a product of Gauss-Hermite rules.
_MOST_HERMITE_POINTS = 1000
_MOST_HERMITE_DIMENSIONS = 3
# A count's sum may run well past its observed range: so many times as far, and so many more.
_COUNT_SLACK = 8
_SPARE_FOR_COUNTS = 4096
_SPARE_PER_COMBINATION = 256


class Levels(NamedTuple):
    """The rules that a group may use, and the most points that they can need."""

    first: int = 0
    last_hermite: int = 0
    last: int = 0
    draw: int = 0
    points: int = 1


@functools.cache
def choose_levels(
    *,
    active: int,
    nonlinear: int,
    sampled: int,
    multimodal: int,
    defensive: bool,
    combinations: int,
    sums_counts: bool,
) -> Levels:
    """Choose the rules for a group with these fields, and so many enumerated combinations."""
    continuous = nonlinear + active
    slack = _COUNT_SLACK if sums_counts else 1
    if continuous + sampled == 0:
        return Levels(points=slack * combinations + (_SPARE_FOR_COUNTS if sums_counts else 0))

    copies = REPLICATES * min(2 + 2 * multimodal, MAX_COMPONENTS)  # of a lattice, in one integral
    budget = _MOST_POINTS // math.isqrt(combinations)
    last = max(sum(copies * size <= budget for size in LATTICE_SIZES) - 1, 1)
    first = min(continuous + sampled - 1, 3, last)  # a size larger for each further dimension
    products = [order**continuous for order in HERMITE_ORDERS[HERMITE_RULES - 1 :].tolist()]
    products = [size for size in products if size <= _MOST_HERMITE_POINTS]
    largest = max(copies * LATTICE_SIZES[last], HERMITE_RULES * max(products, default=0))
    points = combinations * (largest + _SPARE_PER_COMBINATION * slack)

    if 0 < continuous <= _MOST_HERMITE_DIMENSIONS and not nonlinear and not defensive:
        return Levels(
            first=0,
            last_hermite=len(products) - 1,
            last=FIRST_LATTICE + last,
            draw=FIRST_LATTICE + first,
            points=points,
        )
    return Levels(
        first=FIRST_LATTICE + min(first, 2),
        last=FIRST_LATTICE + last,
        draw=FIRST_LATTICE + min(first + 1, last),
        points=points,
    )


@functools.cache
def hermite() -> np.ndarray:
    """Nodes and log weights for integrating a function that resembles the standard normal."""
    rules = np.zeros((len(HERMITE_ORDERS), 2, HERMITE_ORDERS[-1]))
    for rule, order in zip(rules, HERMITE_ORDERS, strict=True):
        nodes, weights = np.polynomial.hermite_e.hermegauss(order)
        rule[:, :order] = nodes, np.log(weights) + nodes**2 / 2
    return rules


@functools.cache
def lattices(dimensions: int) -> np.ndarray:
    """For each size, the size and then a generating vector."""
    return np.array([[n, *_generator(n, root, dimensions)] for n, root in _PRIMES.items()])


def _generator(n: int, root: int, dimensions: int) -> list[int]:
    """Choose components one at a time to minimise the worst-case error (Nuyens and Cools 2006).

    Ordered by powers of a primitive root, the search over candidates is a circular correlation.
    """
    if dimensions < 2:
        return [1] * dimensions
    powers = np.ones(1, dtype=np.int64)
    while len(powers) < n - 1:
        powers = np.r_[powers, powers * pow(root, len(powers), n) % n]
    powers = powers[: n - 1]
    x = powers / n
    bernoulli = 2 * np.pi**2 * (x * x - x + 1 / 6)
    spectrum = np.fft.rfft(bernoulli)
    product = np.ones(n - 1)
    vector = [1]
    best = 0
    for _ in range(1, dimensions):
        product *= 1 + _COORDINATE_WEIGHT * np.roll(bernoulli, -best)
        errors = np.fft.irfft(spectrum * np.fft.rfft(product).conj(), n - 1)
        best = int(np.argmin(errors.round(8)))  # rounding breaks ties alike on every machine
        vector.append(int(powers[best]))
    return vector
