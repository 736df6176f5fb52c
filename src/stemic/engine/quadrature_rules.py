"""Gauss-Hermite rules and rank-1 lattices."""

import functools

import numpy as np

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
    spectrum, product, vector, best = np.fft.rfft(bernoulli), np.ones(n - 1), [1], 0
    for _ in range(1, dimensions):
        product *= 1 + 0.1 * np.roll(bernoulli, -best)
        errors = np.fft.irfft(spectrum * np.fft.rfft(product).conj(), n - 1)
        best = int(np.argmin(errors.round(8)))  # rounding breaks ties alike on every machine
        vector.append(int(powers[best]))
    return vector
