"""How a column was recorded: its limits, gates and digits, and models of its spread and zeros."""

import dataclasses
import math
import numbers
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from stemic.core.errors import StemicError
from stemic.families.registry import CONTINUOUS, FINITE, Family
from stemic.formula.parsing import Factor, Formula, Syntax, parse

_MOST_DIGITS = 15  # a float has no more

Limit = float | str | None  # a number, the name of a column, or no limit


class Limits(NamedTuple):
    lower: Limit = None
    upper: Limit = None

    @property
    def given(self) -> bool:
        return self != (None, None)

    @property
    def columns(self) -> list[str]:
        return [limit for limit in self if isinstance(limit, str)]


@dataclass(frozen=True)
class Condition:
    text: str = field(compare=False)
    factor: Factor


@dataclass(frozen=True)
class Submodel:
    """The terms of a further predictor."""

    text: str = field(compare=False)
    formula: Formula = field(compare=False)
    meaning: tuple[bool, frozenset[Any]]


@dataclass(frozen=True, kw_only=True)
class Recording:
    scale: Submodel | None = None
    bounds: Limits = field(default_factory=Limits)
    clipped: Limits = field(default_factory=Limits)
    below: str | None = None
    above: str | None = None
    zero: Submodel | None = None
    where: Condition | None = None
    otherwise: Any = None
    digits: int | None = None

    @property
    def options(self) -> dict[str, Any]:
        """The arguments that declare it."""
        options: dict[str, Any] = {}
        for name in OPTIONS:
            value = getattr(self, name)
            if isinstance(value, Submodel | Condition):
                options[name] = value.text
            elif isinstance(value, Limits):
                options |= {name: tuple(value)} if value.given else {}
            elif value is not None:
                options[name] = value
        return options

    @property
    def submodels(self) -> list[Formula]:
        return [part.formula for part in (self.scale, self.zero) if part is not None]

    @property
    def gate_columns(self) -> tuple[str, ...]:
        return () if self.where is None else self.where.factor.columns

    @property
    def gate_indicators(self) -> tuple[str, ...]:
        return () if self.where is None else self.where.factor.indicators

    @property
    def recorded_by_gate(self) -> set[str]:
        """The columns that where= requires to be recorded, as ``missing(week2) == 0`` does."""
        if self.where is None:
            return set()
        return _required_recorded(self.where.factor.syntax)

    @property
    def flags(self) -> list[str]:
        return [flag for flag in (self.below, self.above) if flag is not None]

    @property
    def limit_columns(self) -> list[str]:
        return [*self.bounds.columns, *self.clipped.columns]

    @property
    def has_masses(self) -> bool:
        """Whether the column can differ from the amount that its family describes."""
        return self.zero is not None or self.where is not None or self.clipped.given

    @property
    def changes_likelihood(self) -> bool:
        """Whether some recorded value contributes anything but its family's density."""
        return self.has_masses or self.bounds.given or bool(self.flags)

    @property
    def measure(self) -> dict[str, Any]:
        """What decides which recorded values are masses, on which candidates must agree."""
        return {
            "clipped": self.clipped,
            "below": self.below,
            "above": self.above,
            "where": self.where,
            "otherwise": self.otherwise,
        }


OPTIONS = tuple(option.name for option in dataclasses.fields(Recording))


def _required_recorded(condition: Syntax) -> set[str]:
    match condition:
        case ("eq", ("call", "missing", (("col", column),), _), ("const", 0)):
            return {column}
        case ("and", first, second):
            return _required_recorded(first) | _required_recorded(second)
    return set()


def read_recording(family: Family, column: str, options: dict[str, Any]) -> Recording:
    """Check a node's options, and refuse those that mean nothing for its family."""
    given = {option: value for option, value in options.items() if value is not None}
    for option in given:
        if reason := _why_meaningless(option, family):
            raise StemicError(
                f"{option}= has no meaning for the {family.name} node for {column!r}: {reason}."
            )
    if "otherwise" in given and "where" not in given:
        raise StemicError(
            f"otherwise= is the value of {column!r} outside a condition. Give that as where=."
        )
    try:
        return Recording(**{option: _READERS[option](option, given[option]) for option in given})
    except StemicError as error:
        raise StemicError(f"In the node for {column!r}: {error}") from None


def _why_meaningless(option: str, family: Family) -> str:
    if option in ("where", "otherwise"):
        return ""
    if family.support in FINITE:
        return "its values are levels, so it takes only where= and otherwise="
    if option == "digits" and family.support not in CONTINUOUS:
        return "counts are already whole"
    if option == "scale" and family.dispersion is None:
        return "it has no parameter for its spread. NegativeBinomial and Weibull have one"
    return ""


def read_condition(option: str, text: Any) -> Condition:
    if not isinstance(text, str):
        raise StemicError(f'{option}= must be a condition such as "smoker == 1", not {text!r}.')
    return Condition(text, one_factor(text))


def one_factor(text: str) -> Factor:
    """Parse arithmetic on columns."""
    terms = parse(f"y ~ I({text})").terms
    if len(terms) != 1 or len(terms[0].factors) != 1:
        raise StemicError(f"{text!r} must be one expression. Check its brackets.")
    (factor,) = terms[0].factors
    if not factor.columns and not factor.indicators:
        raise StemicError(f"{text!r} reads no column. Put backticks around an awkward name.")
    return factor


def _read_submodel(option: str, text: Any) -> Submodel:
    if not isinstance(text, str) or not text.lstrip().startswith("~"):
        raise StemicError(f'{option}= must be terms after a tilde, such as "~ 1" or "~ x".')
    formula = parse(f"y {text}")
    if formula.indicators:
        raise StemicError(f"{option}= uses missing(), which only a Missing node can.")
    meaning = formula.intercept, frozenset(term.key for term in formula.terms)
    return Submodel(text, formula, meaning)


def read_limit_pair(option: str, pair: Any) -> Limits:
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise StemicError(f"{option}= must be a pair (lower, upper), with None for no limit.")
    lower = _read_limit(option, pair[0], -math.inf)
    upper = _read_limit(option, pair[1], math.inf)
    if isinstance(lower, numbers.Real) and isinstance(upper, numbers.Real) and lower >= upper:
        raise StemicError(f"{option}={tuple(pair)!r} must have its lower limit first.")
    return Limits(lower, upper)


def _read_limit(option: str, limit: Any, absent: float) -> Limit:
    if limit is None or isinstance(limit, str):
        return limit
    if isinstance(limit, numbers.Real) and limit == absent:
        return None
    if isinstance(limit, bool) or not isinstance(limit, numbers.Real) or not math.isfinite(limit):
        raise StemicError(f"A limit in {option}= is a number, None or a column's name: {limit!r}.")
    return int(limit) if isinstance(limit, numbers.Integral) else float(limit)


def _read_flag(option: str, name: Any) -> str:
    if not isinstance(name, str):
        raise StemicError(
            f"{option}= names a column that is true in the rows that hold a limit, not {name!r}. "
            "If values simply heap on one limit, use clipped=."
        )
    return name


def _read_value(option: str, value: Any) -> Any:
    value = value.item() if hasattr(value, "item") else value
    if not isinstance(value, str) and not (isinstance(value, int | float) and math.isfinite(value)):
        raise StemicError(f"{option}= must be a number or a level, not {value!r}.")
    return value


def read_digits(option: str, digits: Any) -> int:
    is_whole = isinstance(digits, numbers.Integral) and not isinstance(digits, bool)
    if not is_whole or abs(digits) > _MOST_DIGITS:
        raise StemicError(f"{option}= counts decimal places, such as 0 or 1, not {digits!r}.")
    return int(digits)


_READERS: dict[str, Any] = {
    "scale": _read_submodel,
    "bounds": read_limit_pair,
    "clipped": read_limit_pair,
    "below": _read_flag,
    "above": _read_flag,
    "zero": _read_submodel,
    "where": read_condition,
    "otherwise": _read_value,
    "digits": read_digits,
}
