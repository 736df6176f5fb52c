"""Integrate a batch's shared cells out: exactly if it is linear-Gaussian, or else adaptively."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from stemic.engine.clusters import rules
from stemic.engine.clusters.integrand import Integrand, Places
from stemic.engine.clusters.modes import Modes
from stemic.engine.kernels.louis import NEGLIGIBLE_WEIGHT
from stemic.engine.kernels.quadrature import HERMITE_CONVERGENCE
from stemic.engine.program import FIRST_LATTICE

_MOST_POINTS = 2**16  # held at once, each with a score
# Each Gauss-Hermite rule's error is at best about this power of the error of the one before.


@dataclass(frozen=True, kw_only=True, eq=False)
class Integrals:
    """The integrals of some members of a batch, and their cells' conditional law."""

    members: np.ndarray
    log_value: np.ndarray
    hermite_error: np.ndarray  # signed
    lattice_variance: np.ndarray
    places: Places  # of all those members
    shares: np.ndarray  # [point]: they sum to 1 in each member


@dataclass(frozen=True, kw_only=True, eq=False)
class Accuracy:
    """How finely to integrate a batch."""

    ladder: list[int]
    levels: np.ndarray  # [cluster, of all batches]: its rule, which is raised in place
    hermite_tolerance: float  # for one cluster
    lattice_tolerance: float
    noise: np.ndarray  # [cluster]: the error of its rows' integrals, which no outer rule can beat
    replicates: int  # with one, the error is not measured
    seed: tuple[int, ...]


def gaussian_integrals(modes: Modes, members: np.ndarray, order: int) -> Iterator[Integrals]:
    """Laplace's formula is exact, and cubature gives derivatives of this `order` exactly."""
    _, parts, size = modes.centre.shape
    z, weights = rules.normal_cubature(size, order)
    for chosen in _in_chunks(members, parts * len(z)):
        log_mass = modes.log_mass[chosen]
        log_value = np.logaddexp.reduce(log_mass, axis=1)
        which, part = np.nonzero(np.isfinite(log_mass))
        shares = np.outer(np.exp(log_mass[which, part] - log_value[which]), weights).ravel()
        kept = abs(shares) > NEGLIGIBLE_WEIGHT
        yield Integrals(
            members=chosen,
            log_value=log_value,
            hermite_error=np.zeros(len(chosen)),
            lattice_variance=np.zeros(len(chosen)),
            places=modes.at(chosen[which], part, z).take(kept),
            shares=shares[kept],
        )


def adaptive_integrals(
    integrand: Integrand, modes: Modes, members: np.ndarray, accuracy: Accuracy
) -> Iterator[Integrals]:
    """Raise each member's level until its error is tolerable."""
    batch = integrand.batch
    levels = accuracy.levels
    clusters = batch.clusters[members]
    rungs = np.searchsorted(accuracy.ladder, levels[clusters]).clip(max=len(accuracy.ladder) - 1)
    levels[clusters] = np.array(accuracy.ladder)[rungs]
    for level, higher in zip(accuracy.ladder, [*accuracy.ladder[1:], None], strict=True):
        is_lattice = level >= FIRST_LATTICE
        tolerance = accuracy.lattice_tolerance if is_lattice else accuracy.hermite_tolerance
        points = batch.parts * rules.points_at(level, batch.dimension) * accuracy.replicates
        for chosen in _in_chunks(members[levels[clusters] == level], points):
            if is_lattice:
                sums = _on_lattices(integrand, modes, chosen, level, accuracy)
            else:
                sums = _by_hermite(integrand, modes, chosen, level, accuracy.replicates)
            allowed = np.maximum(tolerance, accuracy.noise[batch.clusters[chosen]])
            too_rough = (abs(sums.error) > allowed) & (higher is not None)
            levels[batch.clusters[chosen[too_rough]]] = higher or level
            if not too_rough.all():
                yield _finished(sums, chosen, ~too_rough, is_lattice)


def _in_chunks(members: np.ndarray, points_each: int) -> Iterator[np.ndarray]:
    size = max(_MOST_POINTS // points_each, 1)
    for start in range(0, len(members), size):
        yield members[start : start + size]


@dataclass(frozen=True, kw_only=True, eq=False)
class _Terms:
    """The terms of one rule's sums for some members."""

    places: Places
    owner: np.ndarray  # [point]: its position among those members
    log_terms: np.ndarray  # [point]
    log_sums: np.ndarray  # [member]


@dataclass(frozen=True, kw_only=True, eq=False)
class _Sums:
    replicates: list[_Terms]  # whose mean is the estimate
    log_value: np.ndarray
    error: np.ndarray


def _apply(integrand: Integrand, modes: Modes, chosen: np.ndarray, rule: rules.Rule) -> _Terms:
    is_live = np.isfinite(modes.log_mass[chosen])
    which, part = np.nonzero(is_live)
    by_cluster = rule.z.ndim == 3
    places = modes.at(chosen[which], part, rule.z[which] if by_cluster else rule.z)
    log_weights = rule.log_weights[which] if by_cluster else rule.log_weights
    log_weights = log_weights + modes.log_volume[chosen[which], part, None]
    log_terms = integrand(places) + modes.log_share(places) + log_weights.ravel()
    by_part = np.full(is_live.shape, -np.inf)
    by_part[which, part] = _log_sum(log_terms.reshape(log_weights.shape))
    owner = which.repeat(log_weights.shape[1])
    return _Terms(places=places, owner=owner, log_terms=log_terms, log_sums=_log_sum(by_part))


def _log_sum(log_terms: np.ndarray) -> np.ndarray:
    """The log of each row's sum. SciPy's own costs more than a small batch's rows."""
    top = log_terms.max(axis=1, initial=np.finfo(float).min)
    with np.errstate(divide="ignore"):
        return top + np.log(np.exp(log_terms - top[:, None]).sum(axis=1))


def _by_hermite(
    integrand: Integrand, modes: Modes, chosen: np.ndarray, level: int, replicates: int
) -> _Sums:
    """The error is the signed change from the rule before, as it is for a row."""
    largest, *smaller = rules.hermite_rules(level, integrand.batch.dimension)
    terms = _apply(integrand, modes, chosen, largest)
    error = np.zeros(len(chosen))
    if replicates > 1:
        last, earlier = (_apply(integrand, modes, chosen, rule).log_sums for rule in smaller)
        with np.errstate(invalid="ignore"):
            change = np.nan_to_num(terms.log_sums - last, posinf=1.0, neginf=1.0)
            earlier_change = np.nan_to_num(last - earlier, posinf=1.0, neginf=1.0)
        # Two rules can agree by chance, though the one before is far off.
        size = np.maximum(abs(change), abs(earlier_change) ** HERMITE_CONVERGENCE)
        error = np.copysign(size, change)
    return _Sums(replicates=[terms], log_value=terms.log_sums, error=error)


def _on_lattices(
    integrand: Integrand, modes: Modes, chosen: np.ndarray, level: int, accuracy: Accuracy
) -> _Sums:
    """The error is the standard error of the replicates' mean."""
    batch = integrand.batch
    count = accuracy.replicates
    replicates = []
    for replicate in range(count):
        rng = np.random.default_rng([*accuracy.seed, replicate])
        shifts = rng.random((len(batch.clusters), batch.dimension))[chosen]
        replicates.append(
            _apply(integrand, modes, chosen, rules.lattice_rule(batch, level, shifts))
        )
    log_sums = np.column_stack([terms.log_sums for terms in replicates])
    log_value = _log_sum(log_sums) - np.log(count)
    with np.errstate(invalid="ignore"):
        deviations = np.nan_to_num(np.expm1(log_sums - log_value[:, None]))
    error = np.sqrt((deviations**2).sum(axis=1) / (count * max(count - 1, 1)))
    return _Sums(replicates=replicates, log_value=log_value, error=error)


def _finished(sums: _Sums, chosen: np.ndarray, done: np.ndarray, is_lattice: bool) -> Integrals:
    owner = np.concatenate([terms.owner for terms in sums.replicates])
    log_terms = np.concatenate([terms.log_terms for terms in sums.replicates])
    with np.errstate(invalid="ignore"):
        shares = np.exp(log_terms - sums.log_value[owner]) / len(sums.replicates)
    kept = done[owner] & (shares > NEGLIGIBLE_WEIGHT)
    places = Places(
        member=chosen[owner],
        part=np.concatenate([terms.places.part for terms in sums.replicates]),
        t=np.concatenate([terms.places.t for terms in sums.replicates]),
    )
    error = sums.error[done]
    return Integrals(
        members=chosen[done],
        log_value=sums.log_value[done],
        hermite_error=np.where(is_lattice, 0.0, error),
        lattice_variance=np.where(is_lattice, error, 0.0) ** 2,
        places=places.take(kept),
        shares=shares[kept],
    )
