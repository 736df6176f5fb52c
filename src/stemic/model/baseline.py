"""The pieces of time on which a Cox node's baseline hazard is constant."""

import itertools
import math
import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np

from stemic.core.errors import StemicError

_MOST_KNOTS = 50  # the information costs the square of their number, in every row
_MOST_DEFAULT_PIECES = 12  # more would move the hazard ratios little, at that cost


def read_knots(column: str, knots: Any) -> tuple[float, ...]:
    """Check the knots that a user gives."""
    is_list = isinstance(knots, Iterable) and not isinstance(knots, str)
    given: list[Any] = list(knots) if is_list else [None]
    are_numbers = all(isinstance(knot, numbers.Real) for knot in given)
    are_times = are_numbers and all(0 < knot < math.inf for knot in given)
    if not are_times or any(a >= b for a, b in itertools.pairwise(given)):
        raise StemicError(
            f"The knots of the node for {column!r} must be a list of positive times in rising "
            f"order, such as [120, 240], not {knots!r}."
        )
    if len(given) > _MOST_KNOTS:
        raise StemicError(
            f"The node for {column!r} has {len(given):,} knots and the limit is {_MOST_KNOTS}. A "
            "dozen are enough for the hazard ratios."
        )
    return tuple(int(knot) if knot % 1 == 0 else float(knot) for knot in given)


def learn_knots(
    column: str, given: tuple[float, ...] | None, times: np.ndarray, causes: np.ndarray
) -> list[float]:
    """Return the given knots, or else quantiles of the `times` of events with these `causes`."""
    if given is None:
        # As a histogram's bins do, the pieces grow with the cube root of the sample.
        rarest = np.unique(causes, return_counts=True)[1].min()
        pieces = min(round(rarest ** (1 / 3)), _MOST_DEFAULT_PIECES)
        # Chebyshev's spacing: a hazard changes most between quantiles at the two ends.
        shares = (1 - np.cos(np.pi * np.arange(1, pieces) / pieces)) / 2
        knots = np.unique(np.quantile(times, shares, method="inverted_cdf"))
        return knots[(knots > 0) & (knots < times.max())].tolist()
    if given and given[-1] >= times.max():
        raise StemicError(
            f"Column {column!r} has no event after the knot at {given[-1]:g}, so the last hazard "
            f"would be zero. Keep the knots below the last event, at {times.max():g}."
        )
    return list(map(float, given))
