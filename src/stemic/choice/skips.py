"""Find skip patterns: columns that were asked only at some levels of another."""

import dataclasses
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from stemic.choice.column_kinds import Column, measure_of_numbers
from stemic.choice.offers import level_test
from stemic.core.errors import counted
from stemic.core.notes import Note, doubt, remark

_CHANCE = 1e-5  # that a level's rows are all empty by accident. Many levels and columns are tried.
_LEAST_ROWS = 5
_MOST_LEVELS = 6  # of a question that opens others
_DENIALS = {"0", "no", "n", "false", "never", "none", "non", "nein", "absent", "negative"}
_SEXES = {"f", "m", "female", "male", "woman", "man", "women", "men", "girl", "boy"}
_NEAR_ZERO = 0.4  # of the median: an amount that comes so low is 0 for those who have none
_LEAST_AMOUNTS = 3


@dataclass(frozen=True, kw_only=True, eq=False)
class _Blank:
    """A level of one column, at which another is always empty or always 0."""

    gate: Column
    level: float
    holds_zeros: bool
    log_chance: float

    @property
    def rows(self) -> np.ndarray:
        return self.gate.values == self.level

    @property
    def is_denial(self) -> bool:
        return str(self.gate.label(self.level)).strip().lower() in _DENIALS

    @property
    def is_skip(self) -> bool:
        """Otherwise it is more like a site or a study that did not measure the column."""
        words = {str(self.gate.label(level)).strip().lower() for level in self.gate.distinct}
        is_question = self.gate.levels is None or not words.isdisjoint(_DENIALS | _SEXES)
        return self.is_denial or (len(words) == 2 and is_question)


def with_skip(
    column: Column,
    others: Iterable[Column],
    counts: np.ndarray,
    is_analysed: bool,
    notes: list[Note],
) -> Column:
    """Give a column its gate, if one of the others is plainly that.

    A column that `is_analysed` needs a value in every row, so it cannot stay empty.
    """
    blanks = [blank for gate in others for blank in _blanks(column, gate, counts)]
    if not blanks:
        return column
    blank = min(blanks, key=lambda blank: (not blank.is_skip, blank.log_chance))
    gate = blank.gate
    finding = (
        f"Column {column.name!r} is {'always 0' if blank.holds_zeros else 'never recorded'} where "
        f"{gate.name!r} is {gate.label(blank.level)!r} ({counted(counts @ blank.rows, 'row')})."
    )
    condition = level_test(gate, blank.level, "!=")
    asked = dataclasses.replace(column, unasked=blank.rows)
    if column.levels is None:
        asked = asked.measured(measure_of_numbers(asked, counts))
    is_zero = blank.holds_zeros or (blank.is_denial and _is_amount(asked))
    if not blank.is_skip or condition is None or (is_analysed and not is_zero):
        advice = (
            "It is imputed there as at the other levels, which the data cannot check. If it was "
            "not asked there, give its measure a where=."
        )
        notes += [] if blank.holds_zeros else [doubt("never recorded", finding, advice)]
        return column
    options = {"where": condition, **({"otherwise": 0} if is_zero else {})}
    if blank.holds_zeros:
        notes.append(remark("skip pattern", finding, "It is imputed as 0 there."))
    else:
        advice = (
            f"It was taken as not asked, and {'is 0' if is_zero else 'stays empty'} there. To "
            f"impute it there, pass measures={{{column.name!r}: '{asked.kind}'}}."
        )
        notes.append(doubt("skip pattern", finding, advice))
    return asked.measured(asked.measure.with_options("a skip pattern", **options))


def _blanks(column: Column, gate: Column, counts: np.ndarray) -> Iterator[_Blank]:
    if gate.is_continuous or len(gate.distinct) > _MOST_LEVELS:
        return
    is_amount = not column.is_nominal and len(column.distinct) > _MOST_LEVELS
    can_be_zero = is_amount and column.distinct[0] == 0  # on a short scale, 0 is only a code
    for level in gate.distinct:
        rows = gate.values == level
        answers = column.values[rows & column.recorded]
        holds_zeros = bool(len(answers))
        if holds_zeros and (not can_be_zero or answers.any()):
            continue
        elsewhere = gate.recorded & ~rows
        if holds_zeros:
            rows = rows & column.recorded
            elsewhere = elsewhere & column.recorded
        like = column.values == 0 if holds_zeros else column.missing
        share = (counts @ (like & elsewhere) + 1) / (counts @ elsewhere + 2)
        log_chance = counts @ rows * math.log(share)
        amounts = np.unique(column.values[elsewhere & column.recorded])
        varies = len(amounts) >= (2 if column.is_nominal else _LEAST_AMOUNTS)
        if varies and counts @ rows >= _LEAST_ROWS and log_chance < math.log(_CHANCE):
            yield _Blank(gate=gate, level=level, holds_zeros=holds_zeros, log_chance=log_chance)


def _is_amount(column: Column) -> bool:
    """Tell cigarettes a day, which is 0 for a non-smoker, from the age of starting."""
    if column.is_nominal or (not column.is_continuous and column.distinct[0] == 1):
        return False
    return bool(0 <= column.distinct[0] <= _NEAR_ZERO * np.median(column.values[column.recorded]))
