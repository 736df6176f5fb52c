"""Spline and polynomial bases, each column a piecewise polynomial.

Each function returns ``[breaks, coefficients]`` as plain lists, with one table of coefficients
for each column. Splines continue as straight lines beyond the observed range, so that an
imputed value there has a sensible effect.
"""

import math
from typing import Any

import numpy as np
import scipy

from stemic.core.errors import StemicError, check_count

MAX_COLUMNS = 50


def polynomial(x: np.ndarray, degree: int = 1, raw: bool = False) -> list[Any]:
    """Polynomials that are orthonormal over the observed values, or plain powers."""
    _check_size(check_count("degree", degree), x)
    if raw:
        origin = 0.0
        rows = np.eye(degree + 1)[1:]
    else:
        origin = float(x.mean())
        spread = x.std()
        r = np.linalg.qr(np.vander((x - origin) / spread, degree + 1, increasing=True), mode="r")
        rows = (np.linalg.inv(r) * np.sign(np.diag(r))).T[1:] / spread ** np.arange(degree + 1)
    return [[origin], [[row[::-1].tolist()] * 2 for row in rows]]


def b_spline(
    x: np.ndarray,
    df: int | None = None,
    knots: tuple[float, ...] | None = None,
    degree: int = 3,
    include_intercept: bool = False,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
) -> list[Any]:
    """B-splines with inner knots at quantiles."""
    check_count("degree", degree)
    if df is not None:
        count = check_count("df", df, degree + include_intercept) - degree - include_intercept
        _check_size(df, x)
        inner = _inner_quantiles(_within(x, lower_bound, upper_bound), count)
    else:
        inner = np.array(knots or [], dtype=float)
    breaks = _breaks(x, inner, lower_bound, upper_bound, df is not None and knots is not None)
    _check_size(len(inner) + degree, x)
    padded = np.pad(breaks, degree, mode="edge")
    columns = np.eye(len(padded) - degree - 1)[:, 0 if include_intercept else 1 :]
    return _pieces(scipy.interpolate.BSpline(padded, columns, degree), breaks, degree)


def natural_spline(
    x: np.ndarray,
    df: int | None = None,
    knots: tuple[float, ...] | None = None,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
    constraints: str | None = None,
) -> list[Any]:
    """Natural cubic splines, less the first column, which `complement` gives."""
    if constraints not in (None, "center"):
        raise StemicError("constraints may only be 'center'.")
    if knots is None:
        count = check_count("df", df, 2) + (constraints is not None)
        _check_size(count - 1, x)
        inner = _inner_quantiles(np.unique(_within(x, lower_bound, upper_bound)), count - 2)
    else:
        inner = np.array(knots, dtype=float)
        _check_size(len(inner) + 1, x)
    breaks = _breaks(x, inner, lower_bound, upper_bound, df is not None and knots is not None)
    spline = scipy.interpolate.CubicSpline(breaks, np.eye(len(breaks))[:, 1:], bc_type="natural")
    if constraints:
        spline.c[-1] -= spline(x).mean(axis=0)
    return _pieces(spline, breaks, 3)


def complement(tables: list[Any]) -> list[Any]:
    """Return the table of the column that makes the given columns sum to 1."""
    table = -np.sum(tables, axis=0)
    table[:, -1] += 1
    return table.tolist()


def _within(x: np.ndarray, lower: float | None, upper: float | None) -> np.ndarray:
    inside = x
    if lower is not None:
        inside = inside[inside >= lower]
    if upper is not None:
        inside = inside[inside <= upper]
    if not len(inside):
        raise StemicError("no value lies between its bounds. Widen them.")
    return inside


def _inner_quantiles(x: np.ndarray, count: int) -> np.ndarray:
    return np.quantile(x, np.linspace(0, 1, count + 2))[1:-1]


def _check_size(columns: int, x: np.ndarray) -> None:
    distinct = len(np.unique(x))
    if columns > min(MAX_COLUMNS, distinct - 1):
        raise StemicError(
            f"it asks for {columns} columns from {distinct} distinct values, and the limit is "
            f"{min(MAX_COLUMNS, distinct - 1)}. Lower df or degree."
        )


def _breaks(
    x: np.ndarray, inner: np.ndarray, lower: float | None, upper: float | None, both: bool
) -> np.ndarray:
    if both:
        raise StemicError("give df or knots, not both.")
    first = x.min() if lower is None else lower
    last = x.max() if upper is None else upper
    breaks = np.array([first, *np.sort(inner), last], dtype=float)
    if (np.diff(breaks) <= 0).any():
        raise StemicError(
            "its knots must be distinct and inside the observed range. Lower df, or give knots."
        )
    return breaks


def _pieces(spline: Any, breaks: np.ndarray, degree: int) -> list[Any]:
    starts = np.r_[breaks[0], breaks]
    powers = range(degree, -1, -1)
    taylor = np.array([spline(starts, nu=power) / math.factorial(power) for power in powers])
    taylor[:-2, [0, -1]] = 0.0
    return [breaks.tolist(), taylor.transpose(2, 1, 0).tolist()]
