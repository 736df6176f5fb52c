"""Derived columns in the data: compute them from their parts, or a part from them."""

import numpy as np

from stemic.core.errors import counted, quoted
from stemic.core.notes import Note, doubt, remark
from stemic.families.registry import CONTINUOUS, FINITE
from stemic.formula.expressions import Expression, evaluate, reads, solve
from stemic.model.digits import decimal_places
from stemic.model.frames import Values
from stemic.model.graph import ModelSpec
from stemic.model.limits import read_limits
from stemic.model.specification import DerivedSpec

_RELATIVE_NOISE = 1e-6  # what storage as a single-precision float leaves, with room to spare


def compute(derived: DerivedSpec, expression: Expression, values: Values) -> np.ndarray:
    """Fill a derived column wherever it is not recorded and its parts are known."""
    computed = evaluate(expression, values)
    if derived.digits is not None:
        computed = np.round(computed, derived.digits)
    recorded = values[derived.column]
    return np.where(np.isnan(recorded), computed, recorded)


def solve_for_parts(
    derived: DerivedSpec, expression: Expression, values: Values, model: ModelSpec
) -> Values:
    """Return each part that is the only one missing in some rows, with those rows solved."""
    gaps = {name: np.isnan(values[name]) for name in sorted(reads(expression))}
    solvable = ~np.isnan(values[derived.column]) & (sum(gaps.values()) == 1)
    solved = {}
    for name, missing in gaps.items():
        if not (solvable & missing).any():
            continue
        solution = solve(expression, name, values[derived.column], values)
        if solution is None or not _is_unique(expression, name, values):
            continue
        solution = _as_recorded(name, solution, values, model)
        rows = solvable & missing & np.isfinite(solution)
        if rows.any():
            solved[name] = np.where(rows, solution, values[name])
    return solved


def _is_unique(expression: Expression, name: str, values: Values) -> bool:
    """Solving picks one root. Trust it only if it is the recorded one in every complete row."""
    recovered = solve(expression, name, evaluate(expression, values), values)
    assert recovered is not None
    both = np.isfinite(recovered) & np.isfinite(values[name])
    noise = _RELATIVE_NOISE * np.abs(values[name][both]).max(initial=0)
    return np.allclose(recovered[both], values[name][both], rtol=0, atol=noise)


def _as_recorded(name: str, solution: np.ndarray, values: Values, model: ModelSpec) -> np.ndarray:
    """Round a solution as its column is, and blank it where the column cannot take it."""
    if name not in model.modelled:
        return solution
    node = model.node(name)
    if node.family.support in FINITE:
        levels = np.unique(values[name][~np.isnan(values[name])])
        matches = np.isclose(solution[:, None], levels, rtol=_RELATIVE_NOISE)
        return np.where(matches.any(axis=1), matches @ levels, np.nan)
    digits = node.recording.digits if node.family.support in CONTINUOUS else 0
    if digits is not None:
        solution = np.round(solution, digits)
    impossible, _, _ = node.family.outside(solution)
    if node.recording.zero is not None:
        impossible &= solution != 0
    for limits in (node.recording.bounds, node.recording.clipped):
        lower, upper = read_limits(limits, values, len(solution))
        impossible |= (solution < lower) | (solution > upper)
    return np.where(impossible, np.nan, solution)


def report(
    derived: DerivedSpec, expression: Expression, before: Values, after: Values, model: ModelSpec
) -> list[Note]:
    """Say what became of the recorded values, given the columns before and after deduction."""
    name = derived.column
    parts = sorted(reads(expression))
    recorded = ~np.isnan(before[name])
    notes = []
    for part in parts:
        deduced = recorded & np.isnan(before[part]) & ~np.isnan(after[part])
        if deduced.any():
            finding = (
                f"{counted(deduced.sum(), 'missing value')} of {part!r} followed from {name!r}."
            )
            notes.append(remark("solved part", finding))
    computed = evaluate(expression, after)
    if (unused := recorded & np.isnan(computed)).any():
        finding = (
            f"Column {name!r} is recorded in {counted(unused.sum(), 'row')} where it does not "
            f"determine what is missing of {quoted(parts)}, so it was not used there."
        )
        advice = "It is kept, and will not agree with the imputed parts."
        notes.append(doubt("derived not used", finding, advice))
    allowed = _rounding_error(name, expression, before, after, model)
    if (differing := np.abs(before[name] - computed) > allowed).any():
        row = int(np.argmax(differing))
        finding = (
            f"Column {name!r} disagrees with {derived.text!r} beyond rounding in "
            f"{counted(differing.sum(), 'row')}, such as {before[name][row]:g} where the formula "
            f"gives {computed[row]:g}."
        )
        advice = "Recorded values are kept. Check the formula, the units and those rows."
        notes.append(doubt("derived disagrees", finding, advice))
    return notes


def _rounding_error(
    name: str, expression: Expression, before: Values, after: Values, model: ModelSpec
) -> np.ndarray:
    """How far rounding the column and each of its parts can take it from the formula."""

    def half_unit(column: str) -> float:
        is_discrete = (
            column in model.modelled and model.node(column).family.support not in CONTINUOUS
        )
        places = None if is_discrete else decimal_places(before[column])
        return 0.0 if places is None else 0.5 * 10.0**-places

    computed = evaluate(expression, after)
    error = half_unit(name) + _RELATIVE_NOISE * np.abs(computed)
    for part in reads(expression):
        moved = [after | {part: after[part] + sign * half_unit(part)} for sign in (-1, 1)]
        error = error + np.fmax(*(np.abs(evaluate(expression, v) - computed) for v in moved))
    return error
