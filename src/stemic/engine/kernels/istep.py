"""The I-step: one sweep of Metropolis-within-Gibbs over a row's missing cells.

Every move targets a cell's own node times the nodes that read it, and none needs tuning.
"""

import math
from typing import Any

import numpy as np

from stemic.core.compilation import leaf, signed, step
from stemic.engine.kernels.density import cell_at, enter, log_density, run_code
from stemic.engine.kernels.gaussian import condition, draw_noise, linear_slot
from stemic.engine.kernels.linalg import exponentiate
from stemic.engine.kernels.proposal import log_integrand
from stemic.engine.kernels.random import choose, uniform
from stemic.engine.program import COUNT

_MOST_SHRINKS = 60
_SLICE_WIDTH = 1.5
_MOST_WIDTHS = 12


@step
def sweep(s: Any, plan: Any) -> None:
    for item in range(plan.moves, plan.unread):
        move(s, s.groups[s.items[item]])


@step
def move(s: Any, g: Any) -> None:
    enter(s, g)
    if g.linear:
        _move_linear(s, g)
    elif g.listed:
        _move_finite(s, g)
    else:
        _move_curved(s, g)
    run_code(s, g)


@step
def _move_finite(s: Any, g: Any) -> None:
    """Draw exactly, from the probability of each level."""
    cell, odds = cell_at(s, g, 0), s.odds
    levels, current = signed(cell.levels), s.row[cell.slot]
    for level in range(levels):
        s.row[cell.slot] = level
        odds[level] = log_density(s, g, signed(0))
    possible = exponentiate(odds, levels) > -math.inf
    s.row[cell.slot] = choose(s, odds, levels) if possible else current


@leaf
def _place_on_ellipse(s: Any, g: Any, cosine: float, sine: float) -> None:
    for c in range(g.linear):
        s.row[linear_slot(s, g, c)] = s.mean[c] + cosine * s.t[c] + sine * s.noise[c]


@step
def _rough_density(s: Any, g: Any, cosine: float, sine: float) -> float:
    _place_on_ellipse(s, g, cosine, sine)
    return log_density(s, g, signed(g.gaussians))


@step
def _move_linear(s: Any, g: Any) -> None:
    """Propose the linear cells together from the Gaussian nodes, which is exact if there are no
    others. Otherwise accept by Metropolis, and add an elliptical slice step, which always moves.
    """
    deviation = s.t
    for c in range(g.linear):
        deviation[c] = s.row[linear_slot(s, g, c)]
    condition(s, g, signed(g.gaussians))
    for c in range(g.linear):
        deviation[c] -= s.mean[c]
    draw_noise(s, g)
    if g.gaussians == g.size:
        _place_on_ellipse(s, g, 0.0, 1.0)
        return
    current, proposed = _rough_density(s, g, 1.0, 0.0), _rough_density(s, g, 0.0, 1.0)
    if proposed - current > math.log(uniform(s)):
        current = proposed
        for c in range(g.linear):
            deviation[c] = s.noise[c]
    draw_noise(s, g)
    height, angle = current + math.log(uniform(s)), 2 * math.pi * uniform(s)
    lower, upper = angle - 2 * math.pi, angle
    for _ in range(_MOST_SHRINKS):
        if _rough_density(s, g, math.cos(angle), math.sin(angle)) > height:
            return
        lower, upper = (angle, upper) if angle < 0 else (lower, angle)
        angle = lower + (upper - lower) * uniform(s)
    _place_on_ellipse(s, g, 1.0, 0.0)


@step
def _density_at(s: Any, g: Any, t: float) -> float:
    s.t[0] = t
    return log_integrand(s, g, s.t, np.bool_(True))


@step
def _move_curved(s: Any, g: Any) -> None:
    """Try a Metropolis jump, which can change mode, and then take a slice step."""
    cell = cell_at(s, g, 0)
    t, s.volume[0] = s.row[cell.slot], 0.0
    if cell.kind == COUNT:
        t = (math.log(t + uniform(s)) - cell.centre) / cell.scale
    current = _density_at(s, g, t)
    if g.guarded or current == -math.inf:
        u = uniform(s)
        jump = (2 * u - 1) / math.sqrt(2 * u * (1 - u))  # Student's t₂
        proposed = _density_at(s, g, jump)
        if proposed - current + 1.5 * math.log((2 + jump**2) / (2 + t**2)) > math.log(uniform(s)):
            t, current = jump, proposed
    height, lower = current + math.log(uniform(s)), t - _SLICE_WIDTH * uniform(s)
    upper, left = lower + _SLICE_WIDTH, int(_MOST_WIDTHS * uniform(s))
    for _ in range(left):
        if _density_at(s, g, lower) <= height:
            break
        lower -= _SLICE_WIDTH
    for _ in range(_MOST_WIDTHS - 1 - left):
        if _density_at(s, g, upper) <= height:
            break
        upper += _SLICE_WIDTH
    for _ in range(_MOST_SHRINKS):
        trial = lower + (upper - lower) * uniform(s)
        if _density_at(s, g, trial) > height:
            return
        lower, upper = (trial, upper) if trial < t else (lower, trial)
    _density_at(s, g, t)
