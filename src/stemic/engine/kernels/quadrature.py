"""Weighted points whose sum is a group's integral.

Listed cells are summed over. For each of their combinations, the rest is integrated in closed
form, by an adaptive Gauss-Hermite rule, or by importance sampling on randomly shifted lattices.
"""

import math
from typing import Any

import numpy as np

from stemic.core.compilation import leaf, part, signed, step
from stemic.engine.kernels.density import cell_at
from stemic.engine.kernels.gaussian import orient
from stemic.engine.kernels.linalg import backward, exponentiate, log_add
from stemic.engine.kernels.proposal import (
    dimension,
    estimate_chances,
    find_modes,
    log_integrand,
    squared_distance,
)
from stemic.engine.kernels.random import uniform
from stemic.engine.program import COUNT, FIRST_LATTICE

_NEGLIGIBLE = 20.0  # on the log scale


@leaf
def cell_count(g: Any) -> int:
    return signed(g.listed + g.sampled + g.curved + g.linear)


@step
def _record(
    s: Any, g: Any, index: int, log_weight: float, replicate: int, combination: int
) -> None:
    for position in range(cell_count(g)):
        s.points[index, position] = s.row[cell_at(s, g, position).slot]
    s.log_weights[index] = log_weight if log_weight < math.inf else -math.inf
    s.tags[index, 0], s.tags[index, 1] = replicate, combination


@step
def _evaluate(s: Any, g: Any, component: int) -> float:
    """Carry `t` from a component's standard coordinates to the integrand's, and evaluate it."""
    q, t = dimension(g), s.t
    backward(s.factors[component], t, q)
    for i in range(q):
        t[i] += s.centres[component, i]
    return log_integrand(s, g, t, np.bool_(True))


@step
def _hermite(s: Any, g: Any, rule: int, replicate: int, combination: int, count: int) -> int:
    q, order = dimension(g), signed(s.hermite_orders[rule])
    for point in range(order**q):
        log_weight, rest = -s.masses[0], point
        for i in range(q):
            s.t[i] = s.hermite[rule, 0, rest % order]
            log_weight += s.hermite[rule, 1, rest % order]
            rest //= order
        _record(s, g, count, log_weight + _evaluate(s, g, signed(0)), replicate, combination)
        count += 1
    return count


@step
def _lattice(
    s: Any, g: Any, rule: int, components: int, replicate: int, combination: int, count: int
) -> int:
    """Sample each component on one shifted lattice, through the quantiles of Student's t₂."""
    q, vector, shift = dimension(g), s.lattices[rule], s.shift
    n, width = signed(vector[0]), q + signed(g.sampled)
    for i in range(width):
        shift[i] = uniform(s)
    for component in range(components):
        for point in range(n):
            log_weight = -math.log(n)
            for i in range(width):
                u = (point * signed(vector[1 + i])) % n / n + shift[i]
                u -= np.floor(u)
                if i < q:
                    s.t[i] = (2 * u - 1) / math.sqrt(2 * u * (1 - u))
                    continue
                cell, level = cell_at(s, g, g.listed + i - q), 0
                while level + 1 < cell.levels and u >= s.chances[i - q, level]:
                    u -= s.chances[i - q, level]
                    level += 1
                s.row[cell.slot] = level
                log_weight -= math.log(s.chances[i - q, level])
            log_weight += _evaluate(s, g, component)
            # Components share a point by their squared densities. By plain densities, one would
            # owe a sliver of another's mode to its far tail, and find it too rarely.
            own = squares = 0.0
            for other in range(components):
                product = 1.0
                for i in range(q):
                    product *= 2 + squared_distance(s, other, s.t, i, q)
                density = math.exp(s.masses[other]) / (product * math.sqrt(product))
                own, squares = density if other == component else own, squares + density * density
            _record(s, g, count, log_weight + math.log(own / squares), replicate, combination)
            count += 1
    return count


@part
def _add_combination(
    s: Any, g: Any, level: int, replicates: int, combination: int, count: int, so_far: float
) -> int:
    """Append the points of one combination of listed cells. Return -1 if they do not fit."""
    orient(s, g)
    q, room = dimension(g), len(s.log_weights) - count
    if q + g.sampled == 0:
        if room < 1:
            return -1
        _record(s, g, count, log_integrand(s, g, s.t, np.bool_(True)), signed(0), combination)
        return count + 1
    if g.sampled:
        estimate_chances(s, g)
    components, mass = find_modes(s, g, level >= FIRST_LATTICE)
    if level < FIRST_LATTICE:
        if room < 3 * signed(s.hermite_orders[level + 2]) ** q:
            return -1
        # The other "replicates" are the next two smaller rules, which measure the error.
        for replicate in range(3 if replicates > 1 else 1):
            count = _hermite(s, g, level + 2 - replicate, replicate, combination, count)
        return count
    rule = level - FIRST_LATTICE
    if so_far > mass > -math.inf and not g.sampled:
        rule = max(rule - int(min(so_far - mass, 50.0)), 0)  # a slight share needs fewer points
    if room < components * replicates * s.lattices[rule, 0]:
        return -1
    for replicate in range(replicates):
        count = _lattice(s, g, rule, components, replicate, combination, count)
    return count


@step
def _advance(s: Any, g: Any, mass: float, total: float) -> int:
    """Step the listed cells on. Return 1 to go on, 0 at the end, or -1 if a count's tail is cut."""
    sums, previous = s.odometer[0], s.odometer[1]
    for i in range(g.listed):
        cell = cell_at(s, g, i)
        value = s.row[cell.slot]
        fading = mass <= previous[i] and mass <= total - _NEGLIGIBLE
        if not (cell.kind == COUNT and value >= cell.least and fading):
            if value + 1 < cell.levels:
                sums[i], previous[i] = log_add(sums[i], mass), mass
                s.row[cell.slot] = value + 1
                return 1
            if cell.kind == COUNT and mass > total - _NEGLIGIBLE / 2:
                return -1
        mass = log_add(sums[i], mass)
        s.row[cell.slot], sums[i], previous[i] = 0.0, -math.inf, -math.inf
    return 0


@step
def integrate_group(s: Any, g: Any, level: int, replicates: int) -> tuple[float, float, int]:
    """Return the log integral, its error and the number of points.

    The points' weights are left in `log_weights`, no longer logs and summing to 1. The error is
    a standard error for a lattice, and the signed change from the last rule for Gauss-Hermite.
    It is infinite if the sum over listed cells could not be completed.
    """
    weights, tags = s.log_weights, s.tags
    for i in range(g.listed):
        s.row[cell_at(s, g, i).slot], s.odometer[0, i], s.odometer[1, i] = 0.0, -math.inf, -math.inf
    count, combination, total, status = signed(0), signed(0), -math.inf, 1
    while status == 1:
        end = _add_combination(s, g, level, replicates, combination, count, total)
        if end < 0:
            status = -1
            break
        mass = -math.inf
        if g.listed:
            for j in range(count, end):
                if tags[j, 0] == 0 and weights[j] > mass - 5:  # a rough sum will do
                    mass = log_add(mass, weights[j])
        count, combination, total = end, combination + 1, log_add(total, mass)
        status = _advance(s, g, mass, total)
    top, totals = exponentiate(weights, count), s.totals
    if top == -math.inf:
        return top, 0.0, 0
    for replicate in range(len(totals)):
        totals[replicate] = 0.0
    for j in range(count):
        totals[tags[j, 0]] += weights[j]
    total, error = totals[0], 0.0
    if level >= FIRST_LATTICE:
        for replicate in range(1, replicates):
            total += totals[replicate]
        for replicate in range(replicates if replicates > 1 else 0):
            error += (totals[replicate] * replicates / total - 1) ** 2 / (
                replicates * (replicates - 1)
            )
        top, error = top - math.log(replicates), math.sqrt(error)
    elif totals[1] > 0:
        error = 1 - totals[1] / total
        if totals[2] > 0:  # two rules can agree by chance, though the one before is far off
            error = math.copysign(max(abs(error), abs(1 - totals[2] / totals[1]) ** 1.5), error)
    for j in range(count):
        weights[j] = weights[j] / total if level >= FIRST_LATTICE or tags[j, 0] == 0 else 0.0
    return top + math.log(total), error if status == 0 else math.inf, count


@step
def place_point(s: Any, g: Any, index: int, oriented: int) -> int:
    """Put a point's cells in the row, with the axes of its combination, and return that."""
    for position in range(cell_count(g)):
        s.row[cell_at(s, g, position).slot] = s.points[index, position]
    combination = signed(s.tags[index, 1])
    if combination != oriented and g.listed and g.linear > g.seen:
        orient(s, g)
        for position in range(cell_count(g)):
            s.row[cell_at(s, g, position).slot] = s.points[index, position]
    return combination
