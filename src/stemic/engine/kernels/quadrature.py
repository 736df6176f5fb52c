"""Weighted points whose sum is a group's integral.

Enumerated cells are summed over. For each of their combinations, the rest is integrated in closed
form, by an adaptive Gauss-Hermite rule, or by importance sampling on randomly shifted lattices.
"""

import math

import numpy as np

from stemic.core.compilation import leaf, on_demand, signed, step
from stemic.engine.kernels.density import cell_at, cell_count, possible
from stemic.engine.kernels.gaussian import find_axes, has_only_axes, log_integrand_along_axes
from stemic.engine.kernels.linalg import backward, copy, exponentiate, fill, log_add
from stemic.engine.kernels.proposal import (
    dimension,
    estimate_probabilities,
    find_modes,
    log_integrand,
    squared_coordinate,
)
from stemic.engine.kernels.random import t2_quantile, uniform
from stemic.engine.kernels.state import State
from stemic.engine.program import COUNT, FIRST_LATTICE, HERMITE_RULES, Group

NO_COMBINATION = -1

# How far a term of a count's sum is below the total, on the log scale.
_NEGLIGIBLE_TERM = 20.0  # a falling tail may be dropped: it holds about 2e-9
_TOLERABLE_TERM = 10.0  # the sum may end at its upper limit: it lacks about 5e-5
_ROUGH_SUM = 5.0  # points so far below a running log total cannot affect those two tests
# Each Gauss-Hermite rule's error is at best about this power of the error of the one before.
HERMITE_CONVERGENCE = 1.5


@leaf
def _add_point(state: State, group: Group, log_weight: float, replicate: int) -> None:
    """Evaluate and record the proposal's point, or leave that to `_evaluate_along_axes`."""
    rule = state.quadrature
    point = rule.size
    if has_only_axes(group):
        for i in range(group.active):
            rule.points[point, i] = state.proposal.point[i]
        rule.weights[point] = log_weight
    else:
        log_weight += log_integrand(state, group, state.proposal.point, rounded=True)
        for position in range(cell_count(group)):
            rule.points[point, position] = state.row[cell_at(state, group, position).slot]
        rule.weights[point] = possible(log_weight)
    rule.replicates[point] = replicate
    rule.combinations[point] = rule.combination
    rule.size = point + 1


@on_demand
def _evaluate_along_axes(state: State, group: Group, start: int) -> None:
    """Weigh the points from `start` on, and put cells in place of their coordinates.

    Short loops over all the points let the processor work on several at once.
    """
    rule = state.quadrature
    law = state.gaussian
    for point in range(start, rule.size):
        log_weight = log_integrand_along_axes(state, group, rule.points[point])
        rule.weights[point] = possible(rule.weights[point] + log_weight)
    t = state.proposal.point
    for point in range(start, rule.size):
        copy(rule.points[point], t, group.active)
        for c in range(group.linear):
            value = law.mean[c]
            for j in range(group.active):
                value += law.axes[j, c] * t[j]
            rule.points[point, group.enumerated + c] = value
    for position in range(group.enumerated):
        level = state.row[cell_at(state, group, position).slot]
        for point in range(start, rule.size):
            rule.points[point, position] = level


@leaf
def _room(state: State) -> int:
    return len(state.quadrature.weights) - state.quadrature.size


@leaf
def _unstandardise(state: State, group: Group, component: int) -> None:
    """Carry the point from a component's standard coordinates to the integrand's."""
    proposal = state.proposal
    backward(proposal.factors[component], proposal.point, dimension(group))
    for i in range(dimension(group)):
        proposal.point[i] += proposal.centres[component, i]


@leaf
def _power(base: int, exponent: int) -> int:
    """numba's own power of integers is slow to compile."""
    product = 1
    for _ in range(exponent):
        product *= base
    return product


@on_demand
def _add_hermite_rules(state: State, group: Group, level: int, replicates: int) -> bool:
    """Add a level's product rule and, as further replicates, the smaller ones before it."""
    rules = state.rules
    size = dimension(group)
    largest = level + HERMITE_RULES - 1
    find_modes(state, group, for_lattice=False)
    if _room(state) < HERMITE_RULES * _power(rules.hermite_orders[largest], size):
        return False
    for replicate in range(HERMITE_RULES if replicates > 1 else 1):
        rule = largest - replicate
        order = rules.hermite_orders[rule]
        for point in range(_power(order, size)):
            log_weight = -state.proposal.log_determinants[0]
            digits = point
            for i in range(size):
                state.proposal.point[i] = rules.hermite[rule, 0, digits % order]
                log_weight += rules.hermite[rule, 1, digits % order]
                digits //= order
            _unstandardise(state, group, 0)
            _add_point(state, group, log_weight, replicate)
    return True


@on_demand
def _place_sampled_cell(state: State, group: Group, i: int, u: float) -> float:
    """Put the i-th sampled cell at its quantile `u`, and return that level's log probability."""
    cell = cell_at(state, group, group.enumerated + i)
    probabilities = state.proposal.probabilities[i]
    level = 0
    while level + 1 < cell.levels and u >= probabilities[level]:
        u -= probabilities[level]
        level += 1
    state.row[cell.slot] = level
    return math.log(probabilities[level])


@step
def _log_mixture_weight(state: State, component: int, components: int, size: int) -> float:
    """The log of a component's share of the point, over its density there.

    Components share by their squared densities (Veach's power heuristic). By plain densities, one
    would owe a sliver of another's mode to its far tail, and find it too rarely.
    """
    own = 0.0
    squares = 0.0
    for other in range(components):
        product = 1.0
        for i in range(size):
            product *= 2 + squared_coordinate(state, other, state.proposal.point, i, size)
        density = state.proposal.determinants[other] / (product * math.sqrt(product))
        squares += density * density
        if other == component:
            own = density
    return math.log(own / squares)


@step
def _add_lattice(state: State, group: Group, rule: int, components: int, replicate: int) -> None:
    """Sample each component on one shifted lattice, through the quantiles of Student's t₂."""
    lattice = state.rules.lattices[rule]
    shift = state.quadrature.shift
    n = lattice[0]
    size = dimension(group)
    for i in range(size + group.sampled):
        shift[i] = uniform(state)
    spacing = 1 / n
    log_spacing = math.log(spacing)
    for component in range(components):
        for point in range(n):
            log_weight = log_spacing
            product = 1.0  # of 2 + t², which gives the density of t₂
            for i in range(size + group.sampled):
                u = point * lattice[1 + i] * spacing + shift[i]
                u -= np.floor(u)
                if i < size:
                    state.proposal.point[i] = t2_quantile(u)
                    product *= 2 + state.proposal.point[i] ** 2
                else:
                    log_weight -= _place_sampled_cell(state, group, i - size, u)
            _unstandardise(state, group, component)
            if components > 1:
                log_weight += _log_mixture_weight(state, component, components, size)
            else:
                log_weight += 1.5 * math.log(product) - state.proposal.log_determinants[0]
            _add_point(state, group, log_weight, replicate)


@on_demand
def _add_lattices(state: State, group: Group, level: int, replicates: int, so_far: float) -> bool:
    """Add a level's replicates. The earlier combinations have the log mass `so_far`."""
    if group.sampled:
        estimate_probabilities(state, group)
    components, mass = find_modes(state, group, for_lattice=True)
    rule = level - FIRST_LATTICE
    if so_far > mass > -math.inf and not group.sampled:  # a slight share needs fewer points
        rule -= int(min(so_far - mass, float(rule)))
    if _room(state) < components * replicates * state.rules.lattices[rule, 0]:
        return False
    for replicate in range(replicates):
        _add_lattice(state, group, rule, components, replicate)
    return True


@on_demand
def _add_combination(
    state: State, group: Group, level: int, replicates: int, so_far: float
) -> bool:
    """Add the points of one combination of enumerated cells. Return False if they do not fit."""
    if group.linear:
        find_axes(state, group)
    start = state.quadrature.size
    if level >= FIRST_LATTICE:
        fits = _add_lattices(state, group, level, replicates, so_far)
    elif dimension(group):
        fits = _add_hermite_rules(state, group, level, replicates)
    else:
        fits = _room(state) > 0
        if fits:
            _add_point(state, group, 0.0, 0)
    if has_only_axes(group):
        _evaluate_along_axes(state, group, start)
    return fits


@step
def _rough_log_mass(state: State, start: int) -> float:
    """The log mass of the first replicate's points from `start` on."""
    rule = state.quadrature
    mass = -math.inf
    for point in range(start, rule.size):
        if rule.replicates[point] == 0 and rule.weights[point] > mass - _ROUGH_SUM:
            mass = log_add(mass, rule.weights[point])
    return mass


@step
def _rewind(state: State, group: Group, i: int) -> None:
    """Put the i-th enumerated cell back to its first value."""
    state.row[cell_at(state, group, i).slot] = 0.0
    state.quadrature.partial_mass[i] = -math.inf
    state.quadrature.previous_mass[i] = -math.inf


@step
def _advance(state: State, group: Group, mass: float, total: float) -> tuple[bool, bool]:
    """Step the enumerated cells on, like an odometer, after a combination of this log `mass`.

    Return whether there is another combination, and whether a count's tail was cut short.
    """
    rule = state.quadrature
    for i in range(group.enumerated):
        cell = cell_at(state, group, i)
        value = state.row[cell.slot]
        faded = mass <= rule.previous_mass[i] and mass <= total - _NEGLIGIBLE_TERM
        if not (cell.kind == COUNT and value >= cell.least and faded):
            if value + 1 < cell.levels:
                rule.partial_mass[i] = log_add(rule.partial_mass[i], mass)
                rule.previous_mass[i] = mass
                state.row[cell.slot] = value + 1
                return True, False
            if cell.kind == COUNT and mass > total - _TOLERABLE_TERM:
                return False, True
        mass = log_add(rule.partial_mass[i], mass)
        _rewind(state, group, i)
    return False, False


@on_demand
def _enumerate(state: State, group: Group, level: int, replicates: int) -> bool:
    """Add the points of every combination. Return False if the sum could not be completed."""
    rule = state.quadrature
    for i in range(group.enumerated):
        _rewind(state, group, i)
    total = -math.inf
    while True:
        start = rule.size
        if not _add_combination(state, group, level, replicates, total):
            return False
        rule.combination += 1
        mass = _rough_log_mass(state, start)
        total = log_add(total, mass)
        more, cut_short = _advance(state, group, mass, total)
        if not more:
            return not cut_short


@step
def _lattice_estimate(totals: np.ndarray, replicates: int) -> tuple[float, float]:
    """The mean of the replicates, and its relative standard error."""
    mean = 0.0
    for replicate in range(replicates):
        mean += totals[replicate] / replicates
    if replicates == 1:
        return mean, 0.0
    squares = 0.0
    for replicate in range(replicates):
        deviation = totals[replicate] / mean - 1
        squares += deviation * deviation
    return mean, math.sqrt(squares / (replicates * (replicates - 1)))


@step
def _hermite_error(totals: np.ndarray) -> float:
    """The signed relative change from the last rule."""
    if not totals[1] > 0:
        return 0.0
    error = 1 - totals[1] / totals[0]
    if totals[2] > 0:  # two rules can agree by chance, though the one before is far off
        expected = abs(1 - totals[2] / totals[1]) ** HERMITE_CONVERGENCE
        error = math.copysign(max(abs(error), expected), error)
    return error


@on_demand
def integrate_group(state: State, group: Group, level: int, replicates: int) -> tuple[float, float]:
    """Return the log integral and its error, and leave points whose weights sum to 1.

    The error is a standard error for a lattice, and the signed change from the last rule for
    Gauss-Hermite. It is infinite if the sum over enumerated cells could not be completed.
    """
    rule = state.quadrature
    rule.size = 0
    rule.combination = 0
    if group.enumerated:
        complete = _enumerate(state, group, level, replicates)
    else:
        complete = _add_combination(state, group, level, replicates, -math.inf)
    top = exponentiate(rule.weights, rule.size)
    if top == -math.inf:
        rule.size = 0
        return top, 0.0

    fill(rule.totals, 0.0, len(rule.totals))
    for point in range(rule.size):
        rule.totals[rule.replicates[point]] += rule.weights[point]
    if level >= FIRST_LATTICE:
        estimate, error = _lattice_estimate(rule.totals, replicates)
        used = replicates
    else:
        estimate = rule.totals[0]
        error = _hermite_error(rule.totals)
        used = 1
    for point in range(rule.size):
        counts = rule.replicates[point] < used
        rule.weights[point] = rule.weights[point] / (used * estimate) if counts else 0.0
    return top + math.log(estimate), error if complete else math.inf


@leaf
def _restore_cells(state: State, group: Group, point: int) -> None:
    for position in range(cell_count(group)):
        state.row[cell_at(state, group, position).slot] = state.quadrature.points[point, position]


@step
def place_point(state: State, group: Group, point: int, previous: int) -> int:
    """Put a point's cells in the row, and return its combination.

    The axes are found again unless that is the combination of the `previous` point placed.
    """
    _restore_cells(state, group, point)
    combination = signed(state.quadrature.combinations[point])
    if combination != previous and group.enumerated and group.linear > group.active:
        find_axes(state, group)
        _restore_cells(state, group, point)
    return combination
