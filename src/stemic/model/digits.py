"""Decimal places: how many a column was recorded to, and rounding that stays inside limits."""

import numpy as np

from stemic.model.dataset import Interval

_MOST_PLACES = 6  # more than anyone writes down: such values were computed
_FLOAT_NOISE = 1e-9  # of a unit in the last place, as 0.1 + 0.2 leaves


def decimal_places(values: np.ndarray) -> int | None:
    """The fewest decimal places that spell all the values, or None if they are not rounded."""
    known = np.unique(values[~np.isnan(values)])
    for places in range(_MOST_PLACES + 1):
        units = known * 10.0**places
        if np.allclose(units, np.round(units), rtol=8 * np.finfo(float).eps, atol=_FLOAT_NOISE):
            return places
    return None


def round_within(values: np.ndarray, digits: int, closed: Interval, open_: Interval) -> np.ndarray:
    """Round to the nearest value inside both intervals. Leave a value if they hold none."""
    per_unit = 10.0**digits
    lowest = np.maximum(
        np.ceil(closed.lower * per_unit - _FLOAT_NOISE),
        np.floor(open_.lower * per_unit + _FLOAT_NOISE) + 1,
    )
    highest = np.minimum(
        np.floor(closed.upper * per_unit + _FLOAT_NOISE),
        np.ceil(open_.upper * per_unit - _FLOAT_NOISE) - 1,
    )
    units = np.clip(np.round(values * per_unit), lowest, highest)
    rounded = np.round(units / per_unit, digits) + 0.0  # which turns −0 into 0
    return np.where(lowest <= highest, rounded, values)
