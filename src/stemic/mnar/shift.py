"""Draw imputations with some columns shifted."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from stemic.mnar.axes import Axis
from stemic.model.bound import Binding, bind
from stemic.model.frames import Values


class Shifted:
    """A stand-in for `Binding.draw`. A shift is a number, or a distribution to draw one from.

    A discrete column is drawn with its node's intercept moved. A continuous one is drawn as it
    was and then moved, and the row's other missing cells are drawn again given its new value.
    """

    def __init__(self, binding: Binding, shifts: Sequence[tuple[Axis, Any]]) -> None:
        self._binding, self._shifts = binding, shifts

    def __call__(self, theta: np.ndarray, rows: np.ndarray, seed: int) -> Values:
        binding, rng = self._binding, np.random.default_rng(seed)
        amounts: Values = {}
        for axis, shift in self._shifts:
            size = shift if isinstance(shift, float) else shift.rvs(random_state=rng)
            amounts[axis.column] = (
                amounts.get(axis.column, 0.0)
                + size * (axis.group & binding.missing[axis.column])[rows]
            )
        continuous = [name for name in amounts if binding.cells[name].continuous]
        tilts = {name: amount for name, amount in amounts.items() if name not in continuous}
        drawn = _tilted_draw(binding, theta, rows, seed, tilts)
        touched = np.zeros(len(rows), dtype=bool)
        for name in continuous:
            response, gaps = binding.cells[name], binding.missing[name][rows]
            link = response.to_link(drawn[name]) + amounts[name]
            drawn[name] = np.where(amounts[name] != 0, response.from_link(link), drawn[name])
            touched |= gaps & np.any(
                [axis.group[rows] for axis, _ in self._shifts if axis.column == name], axis=0
            )
        others = [binding.missing[name][rows] for name in binding.cells if name not in continuous]
        again = np.flatnonzero(touched & np.any(others, axis=0))
        if len(again):
            moved = {name: drawn[name][again] for name in continuous}
            given = bind(binding.layout, binding.data.take(rows[again]).with_values(moved))
            tilts = {name: amount[again] for name, amount in tilts.items()}
            for name, values in _tilted_draw(
                given, theta, np.arange(len(again)), seed + 1, tilts
            ).items():
                drawn[name][again] = values
        return drawn


def _tilted_draw(
    binding: Binding, theta: np.ndarray, rows: np.ndarray, seed: int, tilts: Values
) -> Values:
    drawn = binding.draw(theta, rows, seed)
    if not tilts:
        return drawn
    intercepts = [binding.parameters.locate(name)[1].start for name in tilts]
    amounts = np.array(list(tilts.values())).T
    for combination in np.unique(amounts[amounts.any(axis=1)], axis=0):
        moved, chosen = theta.copy(), (amounts == combination).all(axis=1)
        moved[intercepts] += combination
        # All rows are drawn, so that each keeps its random numbers at every value.
        for name, values in binding.draw(moved, rows, seed).items():
            drawn[name][chosen] = values[chosen]
    return drawn
