"""Rules for integrating a function that resembles the standard normal density.

Levels mean what they do for a row: Gauss-Hermite products first, and then lattices.
"""

import functools
import itertools
import math
from dataclasses import dataclass

import numpy as np
import scipy

from stemic.engine import quadrature_rules
from stemic.engine.clusters.sharing import Batch
from stemic.engine.program import FIRST_LATTICE, HERMITE_RULES
from stemic.engine.quadrature_rules import HERMITE_ORDERS, LATTICE_SIZES
from stemic.families.special import HALF_LOG_2PI

# Past either of these, a lattice is as accurate as a product of Gauss-Hermite rules.
_MOST_HERMITE_POINTS = 2500
_MOST_HERMITE_DIMENSIONS = 3
_LARGEST_LATTICE = 2039
_MOST_ROW_VISITS = 4_000_000  # by one lattice over a batch, which keeps an evaluation to seconds
_UNCHECKED_POINTS = 250  # enough for an expectation, whose error is not measured
_LOGISTIC_SCALE = 0.62  # at which the logistic law is the most efficient proposal for the normal


@dataclass(frozen=True, kw_only=True, eq=False)
class Rule:
    """The integral of f is about the sum of exp(log_weights) f(z).

    Both arrays are by point, or by cluster and then by point.
    """

    z: np.ndarray
    log_weights: np.ndarray


def ladder(batch: Batch, rows: int) -> list[int]:
    """The levels that a batch of so many rows may use, from the cheapest."""
    size = batch.dimension
    hermite = []
    if size <= _MOST_HERMITE_DIMENSIONS and not batch.has_counts:
        orders = HERMITE_ORDERS[HERMITE_RULES - 1 :].tolist()
        hermite = [i for i, order in enumerate(orders) if order**size <= _MOST_HERMITE_POINTS]
    lattices = [i for i, points in enumerate(LATTICE_SIZES) if points >= 2 * size]
    most = min(_MOST_ROW_VISITS / (rows * batch.parts * 2), _LARGEST_LATTICE)
    affordable = lattices[:2] + [i for i in lattices[2:] if LATTICE_SIZES[i] <= most]
    return hermite + [FIRST_LATTICE + i for i in affordable]


def unchecked_level(batch: Batch, levels: list[int]) -> int:
    """The finest of a ladder's first kind of rule that has a moderate number of points."""
    alike = [level for level in levels if (level < FIRST_LATTICE) == (levels[0] < FIRST_LATTICE)]
    moderate = [each for each in alike if points_at(each, batch.dimension) <= _UNCHECKED_POINTS]
    return max(moderate, default=levels[0])


def points_at(level: int, size: int) -> int:
    """The number of points in a level's rule, or in one replicate of it."""
    if level < FIRST_LATTICE:
        return int(HERMITE_ORDERS[level + HERMITE_RULES - 1]) ** size
    return 2 * LATTICE_SIZES[level - FIRST_LATTICE]


def hermite_rules(level: int, size: int) -> list[Rule]:
    """A level's product rule, and then the smaller ones that measure its error."""
    return [_hermite_product(level + k, size) for k in reversed(range(HERMITE_RULES))]


@functools.cache
def _hermite_product(index: int, size: int) -> Rule:
    nodes, log_weights = quadrature_rules.hermite()[index]
    digits = np.array(list(itertools.product(range(HERMITE_ORDERS[index]), repeat=size)))
    return Rule(z=nodes[digits], log_weights=log_weights[digits].sum(axis=1))


def lattice_rule(batch: Batch, level: int, shifts: np.ndarray) -> Rule:
    """Importance sampling on a lattice, shifted at random by cluster, and its mirror image."""
    size = batch.dimension
    count, *generator = quadrature_rules.lattices(size)[level - FIRST_LATTICE]
    uniform = (np.outer(np.arange(count), generator) / count + shifts[:, None]) % 1
    uniform = uniform.clip(np.finfo(float).eps, 1 - np.finfo(float).eps)
    # In few dimensions, a lattice is used only where Gauss-Hermite rules have failed.
    is_far_from_normal = batch.has_counts or size <= _MOST_HERMITE_DIMENSIONS
    half = _heavy_tailed(uniform) if is_far_from_normal else _matching_moments(uniform)
    log_weights = np.tile(half.log_weights, 2) - math.log(2)
    return Rule(z=np.concatenate([half.z, -half.z], axis=1), log_weights=log_weights)


def _heavy_tailed(uniform: np.ndarray) -> Rule:
    """Quantiles of Student's t on two degrees of freedom, whose tails cover any integrand's."""
    z = (2 * uniform - 1) / np.sqrt(2 * uniform * (1 - uniform))
    return Rule(z=z, log_weights=1.5 * np.log(2 + z * z).sum(axis=2) - math.log(z.shape[1]))


def _matching_moments(uniform: np.ndarray) -> Rule:
    """Logistic quantiles, stretched until the rule gives the normal law its true covariance.

    A large cluster's information is a small difference of large sums, in which the cells' first
    two moments must be nearly exact.
    """
    z = _LOGISTIC_SCALE * scipy.special.logit(uniform)
    log_ratios = _log_normal(z) - np.log(uniform * (1 - uniform)).sum(axis=2)
    shares = scipy.special.softmax(log_ratios, axis=1)
    covariance = (z * shares[..., None]).swapaxes(1, 2) @ z
    z = z @ np.linalg.inv(np.linalg.cholesky(covariance)).swapaxes(1, 2)
    with np.errstate(divide="ignore"):
        log_weights = np.log(shares) - _log_normal(z)
    return Rule(z=z, log_weights=log_weights)


def _log_normal(z: np.ndarray) -> np.ndarray:
    return -(z * z / 2 + HALF_LOG_2PI).sum(axis=-1)


@functools.cache
def normal_cubature(size: int, order: int) -> tuple[np.ndarray, np.ndarray]:
    """Points and weights that average exactly over the standard normal law.

    They suit the scores of a linear-Gaussian model, which are quadratic, and at order 2 their
    products too (Stroud's rule of degree five).
    """
    axes = np.eye(size)
    if size == 0:
        return np.zeros((1, 0)), np.ones(1)
    if order < 2:
        return math.sqrt(size) * np.vstack([axes, -axes]), np.full(2 * size, 1 / (2 * size))
    first, second = np.tril_indices(size, -1)
    sums = axes[first] + axes[second]
    differences = axes[first] - axes[second]
    z = np.vstack([np.zeros((1, size)), axes, -axes, sums, -sums, differences, -differences])
    weights = [(size * size - 7 * size + 18) / 18, (4 - size) / 18, 1 / 36]
    return math.sqrt(3) * z, np.repeat(weights, [1, 2 * size, 4 * len(first)])
