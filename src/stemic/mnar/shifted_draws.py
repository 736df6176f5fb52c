"""Apply shifts to drawn values, in the order of the nodes.

Each cell starts from its unshifted draw. It first follows the earlier cells of its row that have
moved, and then takes its own shifts. A cell that neither reaches is left exactly as it was.
"""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from stemic.core.notes import Note, doubt
from stemic.core.seeds import kernel_seed, stream
from stemic.formula.expressions import evaluate
from stemic.mnar.conditional import DiscreteLaw, count_edges, discrete_law, follow
from stemic.mnar.shift import BoundShift, Scale
from stemic.model.bound import Binding, Sampler, bind
from stemic.model.dataset import Dataset
from stemic.model.frames import Values
from stemic.model.limits import read_limits
from stemic.model.response import Response
from stemic.model.specification import NodeSpec

Size = Any  # a number, or a frozen SciPy distribution from which each completed set draws one

# Keys of random streams. `reference` has 3 and 4.
_SIZES = 1
_CELLS = 2

_ROWS_AT_ONCE = 2_000  # each is bound once for every value that its cell can take
# Counts are first listed up to a multiple of a little more than the largest drawn.
_COUNT_GROWTH = 4
_SPARE_COUNTS = 8
_NEGLIGIBLE_TAIL = 1e-8  # the probability of the last count that is listed
_LARGEST_COUNT = 1e15  # near the last integer that a double holds
_CELLS_CHECKED = 2_000  # enough to meet a fault that touches one cell in 500
_MOST_SETS_CHECKED = 20


@dataclass(frozen=True, kw_only=True, eq=False)
class _Move:
    """One shift of one column."""

    amounts: np.ndarray  # [drawn row], and 0 where it does not reach
    scale: Scale
    carry: bool


@dataclass(frozen=True, kw_only=True, eq=False)
class ShiftedSampler:
    binding: Binding
    unshifted: Sampler
    shifts: Sequence[tuple[BoundShift, Size]]
    # By column, the predictors [row] that `unshifted` puts in place of the data's to draw it.
    substitutes: Mapping[str, Values] = field(default_factory=dict)

    def __call__(self, theta: np.ndarray, rows: np.ndarray, seed: int) -> Values:
        return self._sweep(theta, rows, seed).shifted

    def _sweep(self, theta: np.ndarray, rows: np.ndarray, seed: int) -> "_Sweep":
        sweep = _Sweep(self, theta, rows, seed)
        rng = stream(seed, _SIZES)
        sizes = [_drawn_size(size, rng) for _, size in self.shifts]
        for position, name in enumerate(self.binding.cells):
            moves = [
                _Move(
                    amounts=size * (shift.group & self.binding.unrecorded(name))[rows],
                    scale=shift.scales[name],
                    carry=shift.carry,
                )
                for (shift, _), size in zip(self.shifts, sizes, strict=True)
                if name in shift.scales and size != 0
            ]
            sweep.step(name, moves, stream(seed, _CELLS, position))
        return sweep

    def doubts(self, theta: np.ndarray) -> list[Note]:
        """Say where a shift in the data's units would take a column outside its support."""
        binding = self.binding
        at_risk = {
            name
            for shift, _ in self.shifts
            for name, scale in shift.scales.items()
            if _can_leave_range(binding.cells[name], scale, binding.model.node(name))
        }
        if not at_risk:
            return []
        gaps = {name: binding.units.count(binding.missing[name]) for name in sorted(at_risk)}
        sets = min(math.ceil(_CELLS_CHECKED / min(gaps.values())), _MOST_SETS_CHECKED)
        held = [self._sweep(theta, binding.units.subjects, seed).held for seed in range(sets)]
        notes = []
        for name, count in gaps.items():
            share = np.mean([each[name].sum() for each in held]) / count
            if share > 0:
                finding = (
                    f"The shift would make about {100 * share:.2g}% of the imputed values of "
                    f"{name!r} impossible under its node, so they were moved only as far as its "
                    "limit, or the edge of the data."
                )
                advice = "Use a smaller shift, or leave out scale='data'."
                notes.append(doubt("shift leaves support", finding, advice))
        return notes


def _can_leave_range(response: Response, scale: Scale, node: NodeSpec) -> bool:
    if not response.continuous:
        return scale is Scale.MEAN
    has_bounded_support = response.link != response.column
    return node.recording.bounds.given or (scale is Scale.UNITS and has_bounded_support)


def _drawn_size(size: Size, rng: np.random.Generator) -> float:
    return float(size.rvs(random_state=rng) if hasattr(size, "rvs") else size)


class _Sweep:
    """One completed set on its way through the nodes."""

    def __init__(
        self, sampler: ShiftedSampler, theta: np.ndarray, rows: np.ndarray, seed: int
    ) -> None:
        self.binding = sampler.binding
        self.substitutes = sampler.substitutes
        self.theta = theta
        self.rows = rows
        self.unshifted = sampler.unshifted(theta, rows, seed)
        self.effects = self.binding.draw_effects(theta, rows, seed)  # which no shift moves
        self.shifted = dict(self.unshifted)
        self.carried = dict(self.unshifted)  # as later nodes see them: without carry=False shifts
        self.held = {name: np.zeros(len(rows), dtype=bool) for name in self.binding.cells}
        # The columns that are settled. An event indicator is drawn with its time, and never moves.
        # Columns with one value a cluster come before all others.
        first = [*self.binding.model.events, *self.binding.model.per_columns]
        self._earlier = [name for name in self.unshifted if name in first]
        self._has_earlier_gap = np.zeros(len(rows), dtype=bool)
        self._has_moved = np.zeros(len(rows), dtype=bool)

    def step(self, name: str, moves: list[_Move], rng: np.random.Generator) -> None:
        gaps = self.binding.missing[name][self.rows]
        values = self.unshifted[name]
        following = gaps & self._has_moved & (name not in self.binding.model.per_columns)
        if self.binding.model.node(name).recording.changes_likelihood:
            # Masses and limits leave no quantile to keep, so such a cell follows by a new draw.
            values = self._drawn_again(name, gaps, following, rng)
            following = np.zeros_like(gaps)
            moves = [self._sparing_masses(name, values, move) for move in moves]
        step = self._step_continuous if self.binding.cells[name].continuous else self._step_discrete
        step(name, values, following, moves, rng)
        self.carried = self.binding.conform(self.rows, self.carried)
        self.shifted = self.binding.conform(self.rows, self.shifted)
        self._earlier.append(name)
        self._has_earlier_gap |= gaps
        is_unasked = np.isnan(self.carried[name]) & np.isnan(self.unshifted[name])
        self._has_moved |= gaps & ~is_unasked & (self.carried[name] != self.unshifted[name])

    def _drawn_again(
        self, name: str, gaps: np.ndarray, following: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        values = self.unshifted[name].copy()
        seed = kernel_seed(rng)
        # All rows that could follow are drawn, so that each keeps its random numbers.
        for chosen in _batches(gaps & self._has_earlier_gap) if following.any() else []:
            given = self._given(name, chosen, self._settled(self.carried, chosen))
            again = bind(self.binding.layout, given).draw(self.theta, np.arange(len(chosen)), seed)
            values[chosen] = np.where(following[chosen], again[name], values[chosen])
        return values

    def _sparing_masses(self, name: str, values: np.ndarray, move: _Move) -> _Move:
        """A shift moves amounts. It leaves a closed gate alone, and a continuous column's zeros."""
        response = self.binding.cells[name]
        spared = np.zeros(len(values), dtype=bool)
        if response.gate is not None:
            recorded = {key: column[self.rows] for key, column in self.binding.values.items()}
            spared |= evaluate(response.gate.is_open, recorded | self.carried) == 0
        if response.continuous and self.binding.model.node(name).recording.zero is not None:
            spared |= values == 0
        return dataclasses.replace(move, amounts=np.where(spared, 0.0, move.amounts))

    def _given(self, name: str, chosen: np.ndarray, earlier: Values) -> Dataset:
        """The chosen rows, with the earlier columns filled in and the later gaps still open."""
        rows = self.rows[chosen]
        substitutes = {key: column[rows] for key, column in self.substitutes.get(name, {}).items()}
        given = self.binding.data.take(rows).with_values(earlier | substitutes)
        return given.given_effects({key: effect[chosen] for key, effect in self.effects.items()})

    def _settled(self, source: Values, chosen: np.ndarray) -> Values:
        return {name: source[name][chosen] for name in self._earlier}

    def _step_continuous(
        self,
        name: str,
        values: np.ndarray,
        following: np.ndarray,
        moves: list[_Move],
        rng: np.random.Generator,
    ) -> None:
        gaps = self.binding.missing[name][self.rows]
        values = self._unrounded(name, values, following, moves, rng)
        if following.any():
            # All rows that could follow are drawn, so that each keeps its random numbers.
            for chosen in _batches(gaps & self._has_earlier_gap):
                before = self._settled(self.unshifted, chosen)
                after = self._settled(self.carried, chosen)
                both = {key: np.r_[before[key], after[key]] for key in before}
                values[chosen] = follow(
                    self.binding.layout,
                    self.theta,
                    column=name,
                    values=values[chosen],
                    pairs=self._given(name, np.tile(chosen, 2), both),
                    seed=kernel_seed(rng),
                )
        self.carried[name] = self._moved(name, values, [move for move in moves if move.carry])
        self.shifted[name] = self._moved(name, values, moves)

    def _unrounded(
        self,
        name: str,
        values: np.ndarray,
        following: np.ndarray,
        moves: list[_Move],
        rng: np.random.Generator,
    ) -> np.ndarray:
        """Spread the values that will move over their last digit, or a small move would vanish."""
        digits = self.binding.model.node(name).recording.digits
        if digits is None:
            return values.copy()
        jitter = rng.uniform(-0.5, 0.5, len(values))
        if name in self.binding.model.per_columns:
            jitter = jitter[self.binding.units.cluster_codes(self.rows)]
        spread = values + jitter * 10.0**-digits
        will_move = np.any([following, *(move.amounts != 0 for move in moves)], axis=0)
        is_possible = np.isfinite(self.binding.cells[name].to_link(spread))
        return np.where(will_move & is_possible, spread, values)

    def _moved(self, name: str, values: np.ndarray, moves: list[_Move]) -> np.ndarray:
        response = self.binding.cells[name]
        for move in moves:
            if move.scale is Scale.UNITS:
                moved = self._within_support(name, values, move.amounts)
            else:
                moved = response.from_link(response.to_link(values) + move.amounts)
            values = np.where(move.amounts == 0, values, moved)
            bounds = self.binding.model.node(name).recording.bounds
            lower, upper = read_limits(bounds, self.binding.values, len(self.binding.frame))
            outside = (values < lower[self.rows]) | (values > upper[self.rows])
            self.held[name] |= outside & (move.amounts != 0)  # `conform` will bring them back
        return values

    def _within_support(self, name: str, values: np.ndarray, amounts: np.ndarray) -> np.ndarray:
        """Add the amounts. A value that would become impossible stops at the recorded extreme."""
        moved = values + amounts
        outside = ~np.isfinite(self.binding.cells[name].to_link(moved)) & (amounts != 0)
        self.held[name] |= outside
        recorded = self.binding.values[name]
        lowest = np.fmin(values, np.fmin.reduce(recorded))
        highest = np.fmax(values, np.fmax.reduce(recorded))
        return np.where(outside, np.clip(moved, lowest, highest), moved)

    def _step_discrete(
        self,
        name: str,
        values: np.ndarray,
        following: np.ndarray,
        moves: list[_Move],
        rng: np.random.Generator,
    ) -> None:
        response = self.binding.cells[name]
        jitter = rng.random(len(self.rows))
        seed = kernel_seed(rng)
        reached = following.copy()
        for move in moves:
            reached |= move.amounts != 0
        self.carried[name] = values.copy()
        self.shifted[name] = values.copy()
        for chosen in _batches(reached):
            drawn = values[chosen]
            if response.labels:
                drawn = np.searchsorted(response.level_values, drawn)
                edges = np.arange(len(response.labels) + 1.0)
                laws = self._laws(name, chosen, moves, edges, seed)
            else:
                laws = self._count_laws(name, chosen, moves, seed)
            unshifted, carried, shifted = laws
            ranks = unshifted.rank(drawn, jitter[chosen])
            self.carried[name][chosen] = response.to_values(carried.quantile(ranks))
            self.shifted[name][chosen] = response.to_values(shifted.quantile(ranks))

    def _count_laws(
        self, name: str, chosen: np.ndarray, moves: list[_Move], seed: int
    ) -> tuple[DiscreteLaw, DiscreteLaw, DiscreteLaw]:
        """List ever more counts, until no law has any probability left at the end."""
        top = _COUNT_GROWTH * (self.unshifted[name][chosen].max() + _SPARE_COUNTS)
        while True:
            laws = self._laws(name, chosen, moves, count_edges(top), seed)
            tail = max(law.mass[:, -1].max() for law in laws)
            if tail < _NEGLIGIBLE_TAIL or top > _LARGEST_COUNT:
                return laws
            top *= _COUNT_GROWTH

    def _laws(
        self, name: str, chosen: np.ndarray, moves: list[_Move], edges: np.ndarray, seed: int
    ) -> tuple[DiscreteLaw, DiscreteLaw, DiscreteLaw]:
        """The law of the unshifted draw, the one that later nodes follow, and the final one."""

        def law_given(source: Values) -> DiscreteLaw:
            data = self._given(name, chosen, self._settled(source, chosen))
            layout = self.binding.layout
            return discrete_law(layout, self.theta, column=name, data=data, edges=edges, seed=seed)

        has_followed = self.binding.model.node(name).recording.changes_likelihood
        unshifted = law_given(self.carried if has_followed else self.unshifted)
        must_follow = self._has_moved[chosen].any() and not has_followed
        following = law_given(self.carried) if must_follow else unshifted
        shifted = self._tilted(name, following, chosen, moves)
        carrying = [move for move in moves if move.carry]
        if len(carrying) == len(moves):
            return unshifted, shifted, shifted
        return unshifted, self._tilted(name, following, chosen, carrying), shifted

    def _tilted(
        self, name: str, law: DiscreteLaw, chosen: np.ndarray, moves: list[_Move]
    ) -> DiscreteLaw:
        for move in moves:
            amounts = move.amounts[chosen]
            if move.scale is Scale.LOG_ODDS:
                law = law.with_log_odds_moved(amounts)
            elif move.scale is Scale.LOG_MEAN:
                law = law.with_mean(law.mean * np.exp(amounts.clip(max=math.log(_LARGEST_COUNT))))
            else:
                self.held[name][chosen] |= law.mean + amounts < 0
                law = law.with_mean(law.mean + amounts)
        return law


def _batches(flags: np.ndarray) -> list[np.ndarray]:
    chosen = np.flatnonzero(flags)
    return [chosen[start : start + _ROWS_AT_ONCE] for start in range(0, len(chosen), _ROWS_AT_ONCE)]
