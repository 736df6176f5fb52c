"""Compare imputed values with the recorded ones, and say where they cannot be right.

Nobody declares a column's limits, so they are read from what was recorded: its sign, a familiar
scale that it fills, or a value at which it stops in a heap.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from stemic.core.errors import StemicError
from stemic.core.notes import Note, doubt, doubt_if
from stemic.core.seeds import stream
from stemic.estimation.fitted import Fitted
from stemic.estimation.recorded_ranges import RecordedRange, range_in, remembered_range
from stemic.model.bound import Binding, Sampler
from stemic.model.frames import Values
from stemic.model.specification import NodeSpec

IMPLAUSIBLE = ("impossible draws", "extreme draws")  # the codes of the notes made here

# The work. A share of 1% among this many draws has a standard error below 0.2%.
_DRAWN_ROWS = 3000
_MOST_SETS = 20
_FEWEST_CELLS = 100  # of each column, however many columns share the rows

# Limits.
_FEWEST_RECORDED = 10  # so many values around zero share a sign once in 500 times
_SCALES = ((0.0, 1.0), (-1.0, 1.0), (0.0, 100.0))  # proportions, correlations and percentages
_NEAR_END = 0.2  # of a scale's length: values that stay further from an end say nothing of it
_HEAP_COUNT = 3
_HEAP_SHARE = 0.02
_MOST_LEVELS = 12  # of a whole-numbered scale for which Ordinal is a fair suggestion

# A sample always stops somewhere. An end is believed only if, were the recorded values like the
# imputed ones, this many would be expected past it. The chance of none is 14% and 0.7%.
_EVIDENCE_FOR_SCALE = 2
_EVIDENCE_FOR_HEAP = 5

# Impossible values are a doubt at this share, or where the data are large enough to be so sure of
# the limit that this many recorded values would be expected past it.
_SERIOUS_SHARE = 0.01
_OVERWHELMING_EVIDENCE = 10
_RARE_IN_SET = 0.2  # impossible values in an average set, below which they are only remarked on

# Distances past the recorded range, in widths of that range.
_FAR = 1  # about 8 standard deviations from the mean, for a normal column of 200 values
_WILD = 10  # one such value outweighs all the others in a variance
_FAR_EVIDENCE = 2  # any law puts about one value in n past the end itself, let alone far past it


@dataclass(frozen=True, kw_only=True)
class _Limit:
    """A value that a column seems unable to pass."""

    value: float
    side: int  # −1 for a lower limit and 1 for an upper one
    reached: bool  # some recorded values lie on it
    evidence: float = 0.0  # see _EVIDENCE_FOR_SCALE

    def passed_by(self, values: np.ndarray, margin: float = 0.0) -> np.ndarray:
        return self.side * (values - self.value) > margin


class PreviewedSampler:
    """A sampler that hands over the whole sets which were drawn ahead to be checked."""

    def __init__(self, binding: Binding, draw: Sampler) -> None:
        self.binding = binding
        self._draw = draw
        self._ahead: dict[tuple[bytes, int], Values] = {}

    def preview(self, theta: np.ndarray, rows: np.ndarray, seed: int) -> Values:
        drawn = self._draw(theta, rows, seed)
        if self._is_whole(rows):
            self._ahead[theta.tobytes(), seed] = drawn
        return drawn

    def __call__(self, theta: np.ndarray, rows: np.ndarray, seed: int) -> Values:
        ahead = self._ahead.pop((theta.tobytes(), seed), None) if self._is_whole(rows) else None
        return ahead or self._draw(theta, rows, seed)

    def _is_whole(self, rows: np.ndarray) -> bool:
        units = self.binding.units
        return len(rows) == units.n and rows is units.subjects


def implausible_draws(
    fit: Fitted, binding: Binding, sampler: Sampler, thetas: np.ndarray, seeds: Sequence[int]
) -> list[Note]:
    """Draw some of the sets with these parameters and seeds, and note what cannot be right.

    The rows are the fit's own or new ones. No random stream of the caller is used.
    """
    ranges = _recorded_ranges(fit, binding)
    if not ranges:
        return []
    try:
        imputed = _sample_cells(binding, sampler, list(ranges), thetas, seeds)
    except StemicError:  # a row cannot be imputed, which its set reports when it is built
        return []
    notes = []
    for column, recorded in ranges.items():
        node = fit.model.node(column)
        limits = _limits(recorded, censored=node.event is not None)
        limits = [limit for limit in limits if not _is_declared_open(node, limit)]
        gaps = binding.units.count(binding.missing[column])
        notes += _past_limits(node, imputed[column], recorded, limits, gaps)
        notes += _far_outside(column, _forgiving_flags(node, imputed[column], recorded), recorded)
    return notes


def _is_declared_open(node: NodeSpec, limit: _Limit) -> bool:
    """Whether the node says that values lie past this limit: by its own limits, or by flags."""
    recording = node.recording
    end = 0 if limit.side < 0 else 1
    has_limit = recording.bounds[end] is not None or recording.clipped[end] is not None
    is_flagged = (recording.below, recording.above)[end] is not None
    return has_limit or (is_flagged and limit.value != 0)


def _forgiving_flags(node: NodeSpec, imputed: np.ndarray, recorded: RecordedRange) -> np.ndarray:
    """Where flags cut the recorded range short, values are meant to lie far beyond its end."""
    lowest = -np.inf if node.recording.below is None else recorded.lowest
    highest = np.inf if node.recording.above is None else recorded.highest
    cut_short = np.clip(imputed, lowest, highest)
    is_wild = np.abs(imputed - cut_short) > _WILD * recorded.width
    return np.where(is_wild, imputed, cut_short)


def _recorded_ranges(fit: Fitted, binding: Binding) -> dict[str, RecordedRange]:
    """The range of each imputed column of numbers, in the fitted rows and any new ones."""
    are_new = fit.data is None or binding is not fit.binding
    ranges = {}
    for column, response in binding.cells.items():
        if response.labels or not binding.units.count(binding.missing[column]):
            continue
        recorded = range_in(binding, column)
        fitted = remembered_range(binding.schema, column) if are_new else None
        if fitted is not None:
            recorded = fitted if recorded is None else fitted.including(recorded)
        if recorded is not None and recorded.width > 0:
            ranges[column] = recorded
    return ranges


def _sample_cells(
    binding: Binding, sampler: Sampler, columns: list[str], thetas: np.ndarray, seeds: Sequence[int]
) -> Values:
    """Return each column's imputed values in the first sets, or a sample if they are large."""
    sets = min(len(seeds), _MOST_SETS)
    if binding.units.n <= _DRAWN_ROWS:
        incomplete = np.any([binding.missing[column] for column in binding.cells], axis=0)
        sets = min(sets, math.ceil(_DRAWN_ROWS / binding.units.count(incomplete)))
        rows_by_set = [binding.units.subjects] * sets
    else:
        cells = max(_DRAWN_ROWS // len(columns), _FEWEST_CELLS)
        rng = stream(seeds[0])
        shape = (sets, math.ceil(cells / sets))
        rows_by_set = list(np.hstack([_rows_lacking(binding, c, shape, rng) for c in columns]))
    imputed: dict[str, list[np.ndarray]] = {column: [] for column in columns}
    for theta, rows, seed in zip(thetas, rows_by_set, seeds, strict=False):
        drawn = sampler(theta, rows, seed)
        for column in columns:
            imputed[column].append(drawn[column][binding.missing[column][rows]])
    return {column: np.concatenate(parts) for column, parts in imputed.items()}


def _rows_lacking(
    binding: Binding, column: str, shape: tuple[int, int], rng: np.random.Generator
) -> np.ndarray:
    rows = np.flatnonzero(binding.missing[column])
    frequencies = binding.units.frequencies[rows]
    return rng.choice(rows, shape, p=frequencies / frequencies.sum())


def _limits(recorded: RecordedRange, censored: bool) -> list[_Limit]:
    """Return the lower and the upper limit, where the recorded values suggest one."""
    if recorded.count < _FEWEST_RECORDED:
        return []
    ends = [(-1, recorded.lowest, recorded.at_lowest)]
    if not censored:  # or else the greatest time is only the end of follow-up
        ends.append((1, recorded.highest, recorded.at_highest))
    limits = []
    for side, extreme, ties in ends:
        if ties >= max(_HEAP_COUNT, _HEAP_SHARE * recorded.count):
            limits.append(
                _Limit(value=extreme, side=side, reached=True, evidence=_EVIDENCE_FOR_HEAP)
            )
        if (end := _end_of_scale(recorded, side, extreme)) is not None:
            reached = extreme == end
            evidence = 0 if reached and side > 0 else _EVIDENCE_FOR_SCALE
            limits.append(_Limit(value=end, side=side, reached=reached, evidence=evidence))
        if side * extreme <= 0:
            limits.append(_Limit(value=0.0, side=side, reached=extreme == 0))
    return limits


def _end_of_scale(recorded: RecordedRange, side: int, extreme: float) -> float | None:
    """One end of the narrowest familiar scale that holds the values, if they come near it."""
    for lower, upper in _SCALES:
        if lower <= recorded.lowest and recorded.highest <= upper:
            end = upper if side > 0 else lower
            return end if abs(end - extreme) <= _NEAR_END * (upper - lower) else None
    return None


def _tightest_believed(
    limits: list[_Limit], side: int, imputed: np.ndarray, recorded: RecordedRange
) -> _Limit | None:
    # A value that would round to the limit is no evidence for it.
    margin = 0.5 if recorded.whole else 0.0
    believed = [
        limit
        for limit in limits
        if limit.side == side
        and recorded.count * limit.passed_by(imputed, margin).mean() >= limit.evidence
    ]
    return min(believed, key=lambda limit: side * limit.value, default=None)


def _past_limits(
    node: NodeSpec, imputed: np.ndarray, recorded: RecordedRange, limits: list[_Limit], gaps: int
) -> list[Note]:
    lower = _tightest_believed(limits, -1, imputed, recorded)
    upper = _tightest_believed(limits, 1, imputed, recorded)
    believed = [limit for limit in (lower, upper) if limit is not None]
    passed = [limit for limit in believed if limit.passed_by(imputed).any()]
    if not passed:
        return []
    share = float(sum(limit.passed_by(imputed).mean() for limit in passed))
    finding = (
        f"About {_percent(share)} of the values imputed for {node.column!r} are "
        f"{' or '.join(map(_in_words, passed))}, though it is recorded only {_span(recorded)}."
    )
    advice = f"If such values are impossible, {_remedy(node, lower, upper, recorded)}."
    serious = share >= _SERIOUS_SHARE or share * recorded.count >= _OVERWHELMING_EVIDENCE
    serious &= share * gaps >= _RARE_IN_SET
    return [doubt_if(serious, "impossible draws", finding, advice)]


def _in_words(limit: _Limit) -> str:
    if limit.value == 0:
        return "negative" if limit.side < 0 else "positive"
    return f"{'below' if limit.side < 0 else 'above'} {limit.value:g}"


def _remedy(
    node: NodeSpec, lower: _Limit | None, upper: _Limit | None, recorded: RecordedRange
) -> str:
    """Name the families, and the options of its node, that keep a column within its limits."""
    low = None if lower is None else lower.value
    high = None if upper is None else upper.value
    reached = any(limit is not None and limit.reached for limit in (lower, upper))
    pair = ", ".join("None" if value is None else f"{value:g}" for value in (low, high))
    option = f"{'clipped' if reached else 'bounds'}=({pair})"
    if recorded.whole:
        option += " and digits=0"
    elif lower is not None and lower.reached and lower.value > 0:
        option += ", or below= if that is a detection limit"

    families = []
    if recorded.whole and recorded.width < _MOST_LEVELS and high is not None:
        families.append("Ordinal")
    if (low, high) == (0, 1) and not reached:
        families.append("Beta")
    if low == 0 and high is None:
        families.append("LogNormal or Gamma with zero=" if reached else "LogNormal or Gamma")
        if recorded.whole:
            families.append("Poisson or NegativeBinomial for a count")
    if not families and node.family.learns_transformation:
        return f"give its node {option}"
    return f"use {', or '.join(families or ['NormalScores'])}, or give its node {option}"


def _far_outside(column: str, imputed: np.ndarray, recorded: RecordedRange) -> list[Note]:
    distances = np.maximum(recorded.lowest - imputed, imputed - recorded.highest) / recorded.width
    share = float((distances > _FAR).mean())
    many = share >= _SERIOUS_SHARE and share * recorded.count >= _FAR_EVIDENCE
    if recorded.count < _FEWEST_RECORDED or not (many or distances.max() > _WILD):
        return []
    finding = (
        f"About {_percent(share)} of the values imputed for {column!r} are far outside its "
        f"recorded range, {_span(recorded)}, and reach {imputed[distances.argmax()]:.3g}."
    )
    advice = (
        "The model extrapolates. Look for extreme values of the columns that predict it, use "
        "NormalScores or a family with lighter tails (Gamma for LogNormal), or give its node "
        "bounds=."
    )
    return [doubt("extreme draws", finding, advice)]


def _span(recorded: RecordedRange) -> str:
    return f"from {recorded.lowest:g} to {recorded.highest:g}"


def _percent(share: float) -> str:
    """Round a share as befits an estimate, but never to 0%."""
    return f"{share:.0%}" if share >= _SERIOUS_SHARE else f"{100 * share:.1g}%"
