"""The integrand in the coordinates that need quadrature, and proposals that sit on its modes.

The coordinates `t` are the curved cells, then the seen axes of the linear cells. Listed and
sampled cells are already in the row.
"""

import math
from typing import Any

import numpy as np

from stemic.core.compilation import leaf, signed, step
from stemic.engine.kernels.density import cell_at, copy, log_density
from stemic.engine.kernels.gaussian import linear_slot, recentre
from stemic.engine.kernels.linalg import (
    backward,
    damped_cholesky,
    exponentiate,
    log_add,
    log_determinant,
    newton_step,
)
from stemic.engine.kernels.random import choose
from stemic.engine.program import COUNT, MAX_COMPONENTS
from stemic.families.special import HALF_LOG_2PI

_STEP = 1e-3
_PILOT_SWEEPS = 12


@leaf
def dimension(g: Any) -> int:
    return signed(g.curved + g.seen)


@step
def log_integrand(s: Any, g: Any, t: np.ndarray, whole: bool) -> float:
    """Place the cells at `t` and return the log-density there, with unseen axes integrated out.

    Counts are left unrounded unless `whole`, which makes a staircase smooth enough to climb.
    """
    row, total = s.row, s.volume[0]
    for i in range(g.curved):
        cell = cell_at(s, g, g.listed + g.sampled + i)
        row[cell.slot] = t[i]
        if cell.kind == COUNT:
            log_count = cell.centre + cell.scale * t[i]
            count = math.exp(log_count)
            row[cell.slot] = np.floor(count) if whole else max(count - 0.5, 0.0)
            total += log_count + math.log(cell.scale)
    if g.linear and g.curved + g.sampled:
        recentre(s, g)
    for c in range(g.linear):
        value = s.mean[c]
        for j in range(g.seen):
            value += s.axes[j, c] * t[g.curved + j]
        row[linear_slot(s, g, c)] = value
    total += log_density(s, g, signed(0))
    return total if total < math.inf else -math.inf


@step
def _climb(s: Any, g: Any, component: int) -> float:
    """Move a component to the mode above it, and return Laplace's estimate of its log mass."""
    q, t, factor = dimension(g), s.centres[component], s.factors[component]
    gradient, curvature, trial, whole = s.gradient, s.curvature, s.trial, np.bool_(False)
    value = log_integrand(s, g, t, whole)
    for _ in range(30):
        copy(t, trial, q)
        for i in range(q):
            for j in range(i, -1, -1):
                trial[i], trial[j] = t[i] + _STEP, t[j] + _STEP
                above = log_integrand(s, g, trial, whole)
                trial[i], trial[j] = t[i] - _STEP, t[j] - _STEP
                below = log_integrand(s, g, trial, whole)
                trial[i], trial[j] = t[i], t[j]
                bend = (2 * value - above - below) / _STEP**2
                if i == j:
                    gradient[i], curvature[i, i] = (above - below) / (2 * _STEP), bend
                else:
                    curvature[i, j] = (bend - curvature[i, i] - curvature[j, j]) / 2
        for i in range(g.curved):
            curvature[i, i] = abs(curvature[i, i]) + 0.04  # no proposal is wider than 5 SD
        if not damped_cholesky(curvature, factor, q):
            return -math.inf
        gain, longest = newton_step(factor, gradient, q), 0.0
        for i in range(q):
            longest = max(longest, abs(gradient[i]))
        if gain < 5e-3:
            for i in range(q):
                t[i] += gradient[i]
            break
        length, improved = min(1.0, 3 / longest), False
        for _ in range(6):
            for i in range(q):
                trial[i] = t[i] + length * gradient[i]
            reached = log_integrand(s, g, trial, whole)
            if reached > value:
                copy(trial, t, q)
                value, improved = reached, True
                break
            length /= 3
        if not improved:
            break
    return value + q * HALF_LOG_2PI - log_determinant(factor, q)


@step
def squared_distance(s: Any, component: int, t: np.ndarray, i: int, q: int) -> float:
    """The square of the i-th coordinate of `t`, standardised by a component."""
    total = 0.0
    for j in range(i, q):
        total += s.factors[component, j, i] * (t[j] - s.centres[component, j])
    return total * total


@step
def _is_too_narrow(s: Any, g: Any) -> bool:
    """Whether the integrand falls far more slowly than the first component, as beside a step."""
    q, trial, whole = dimension(g), s.trial, np.bool_(False)
    top = log_integrand(s, g, s.centres[0], whole)
    for side in range(2 * q):
        for i in range(q):
            trial[i] = (12.0 * (side % 2) - 6.0) * (i == side // 2)
        backward(s.factors[0], trial, q)
        for i in range(q):
            trial[i] += s.centres[0, i]
        if log_integrand(s, g, trial, whole) > top - 4:
            return True
    return False


@step
def find_modes(s: Any, g: Any, lattice: bool) -> tuple[int, float]:
    """Fill the proposal's components. Return their number and a rough log integral."""
    q, found, total = dimension(g), 0, -math.inf
    for start in range(min(1 + 2 * signed(g.folded), MAX_COMPONENTS - 1)):
        for i in range(q):
            s.centres[found, i] = 0.0
        if start:
            s.centres[found, (start - 1) // 2] = 2.0 if start % 2 else -2.0
        mass = _climb(s, g, found)
        new = mass > total - 16
        for other in range(found):
            distance = 0.0
            for i in range(q):
                distance += squared_distance(s, other, s.centres[found], i, q)
            new = new and distance > 1
        if new:
            total, found = log_add(total, mass), found + 1
    if q and (g.guarded or found == 0 or (lattice and _is_too_narrow(s, g))):
        # A component as wide as the column itself catches what the climbs missed.
        for i in range(q):
            s.centres[found, i] = s.centres[0, i] if found else 0.0
            for j in range(i + 1):
                s.factors[found, i, j] = 1.0 * (i == j)
        found += 1
    found = max(found, 1)
    for component in range(found):
        s.masses[component] = log_determinant(s.factors[component], q)
    return found, total


@step
def estimate_chances(s: Any, g: Any) -> None:
    """Estimate each sampled cell's marginal law by a few Gibbs sweeps."""
    odds, chances, whole = s.odds, s.chances, np.bool_(False)
    for i in range(dimension(g)):
        s.centres[0, i] = 0.0
    for sweep in range(-2, _PILOT_SWEEPS):
        if sweep == 0 and _climb(s, g, signed(0)) == -math.inf:
            for i in range(dimension(g)):
                s.centres[0, i] = 0.0
        for i in range(g.sampled):
            cell = cell_at(s, g, g.listed + i)
            levels, total = signed(cell.levels), 0.0
            for level in range(levels):
                s.row[cell.slot] = level
                odds[level] = log_integrand(s, g, s.centres[0], whole)
            exponentiate(odds, levels)
            s.row[cell.slot] = choose(s, odds, levels)
            for level in range(levels):
                total += odds[level]
            for level in range(levels):
                # A uniform share bounds the weight of a level that the sweeps underrate.
                share = odds[level] / total if total > 0 else 1 / levels
                chances[i, level] = (
                    0.06 / levels if sweep < 0 else chances[i, level] + 0.94 * share / _PILOT_SWEEPS
                )
