"""Curves given by tables: piecewise polynomials, and smooth increasing splines.

Each is written for arrays, and again for one number in the engine. There its tables come as one
list of constants, in which each is preceded by its length.
"""

import functools
from typing import Any

import numpy as np
from numba.extending import register_jitable


def piecewise(x: np.ndarray, breaks: Any, coefficients: Any) -> np.ndarray:
    """Piece i lies below breaks[i], as a polynomial in the distance from the break before."""
    breaks = np.asarray(breaks)
    piece = np.searchsorted(breaks, x, side="right")
    distance = x - breaks[np.maximum(piece - 1, 0)]
    result = np.zeros_like(distance)
    for power in np.transpose(coefficients):
        result = result * distance + power[piece]
    return result


def piecewise_at(x: float, b: float, c: float, constants: Any) -> float:
    breaks = int(constants[0])
    order = int(constants[breaks + 1]) // (breaks + 1)
    piece = 0
    while piece < breaks and constants[1 + piece] <= x:
        piece += 1
    distance = x - constants[max(piece, 1)]
    first = breaks + 2 + piece * order
    result = 0.0
    for i in range(first, first + order):
        result = result * distance + constants[i]
    return result


# The increasing spline is rational quadratic between its knots (Gregory and Delbourgo 1982), so
# its inverse has a closed form. It is straight beyond them.


@register_jitable
def _rise(share: Any, secant: Any, left: Any, right: Any) -> Any:
    """The share of a piece's height that is reached at a share of its width."""
    middle = share * (1 - share)
    return (secant * share**2 + left * middle) / (secant + (left + right - 2 * secant) * middle)


@register_jitable
def _run(rise: Any, secant: Any, left: Any, right: Any) -> Any:
    """Invert `_rise`, by the stable root of its quadratic."""
    bend = rise * (left + right - 2 * secant)
    a = secant - left + bend
    b = left - bend
    return 2 * secant * rise / (b + (b * b + 4 * a * secant * rise) ** 0.5)


@functools.lru_cache(maxsize=1024)
def _table_of_pieces(knots: Any, heights: Any, slopes: Any) -> np.ndarray:
    """By piece: its first knot and height, its width and rise, and its secant and end slopes."""
    x, z, slope = np.array([knots, heights, slopes])
    width = x[1:] - x[:-1]
    rise = z[1:] - z[:-1]
    return np.array([x[:-1], z[:-1], width, rise, rise / width, slope[:-1], slope[1:]])


def _pieces(x: np.ndarray, knots: Any, heights: Any, slopes: Any, inverse: bool) -> tuple[Any, ...]:
    """Return each value's share of its piece, its excess beyond the ends, and the piece itself.

    That is its start and its length on the other axis, and then its shape.
    """
    table = _table_of_pieces(tuple(knots), tuple(heights), tuple(slopes))
    own, other = (1, 0) if inverse else (0, 1)
    axis = heights if inverse else knots
    inside = np.minimum(np.maximum(x, axis[0]), axis[-1])
    piece = table.take(table[own, 1:].searchsorted(inside, side="right"), axis=1)
    share = (inside - piece[own]) / piece[own + 2]
    return share, x - inside, piece[other], piece[other + 2], piece[4:]


def increasing(x: np.ndarray, knots: Any, heights: Any, slopes: Any) -> np.ndarray:
    share, excess, height, rise, shape = _pieces(x, knots, heights, slopes, inverse=False)
    inside = height + rise * _rise(share, *shape)
    return inside + excess * np.where(excess < 0, slopes[0], slopes[-1])


def inverse_increasing(z: np.ndarray, knots: Any, heights: Any, slopes: Any) -> np.ndarray:
    share, excess, knot, width, shape = _pieces(z, knots, heights, slopes, inverse=True)
    inside = knot + width * _run(share, *shape)
    return inside + excess / np.where(excess < 0, slopes[0], slopes[-1])


def slope_of_increasing(x: np.ndarray, knots: Any, heights: Any, slopes: Any) -> np.ndarray:
    share, *_, (secant, left, right) = _pieces(x, knots, heights, slopes, inverse=False)
    middle = share * (1 - share)
    numerator = right * share**2 + 2 * secant * middle + left * (1 - share) ** 2
    return secant**2 * numerator / (secant + (left + right - 2 * secant) * middle) ** 2


@register_jitable
def _along(value: float, constants: Any, inverse: bool) -> float:
    count = int(constants[0])
    knots = 1
    heights = count + 2
    slopes = 2 * count + 3
    source, target = (heights, knots) if inverse else (knots, heights)
    if not constants[source] < value < constants[source + count - 1]:
        end = 0 if value <= constants[source] else count - 1
        rate = 1 / constants[slopes + end] if inverse else constants[slopes + end]
        return constants[target + end] + (value - constants[source + end]) * rate
    i = 0
    while constants[source + i + 1] < value:
        i += 1
    source_width = constants[source + i + 1] - constants[source + i]
    target_width = constants[target + i + 1] - constants[target + i]
    share = (value - constants[source + i]) / source_width
    left = constants[slopes + i]
    right = constants[slopes + i + 1]
    if inverse:
        reached = _run(share, source_width / target_width, left, right)
    else:
        reached = _rise(share, target_width / source_width, left, right)
    return constants[target + i] + target_width * reached


def increasing_at(x: float, b: float, c: float, constants: Any) -> float:
    return _along(x, constants, False)


def inverse_increasing_at(z: float, b: float, c: float, constants: Any) -> float:
    return _along(z, constants, True)
