"""Errors and warnings, the wording that they share, and the checks of arguments."""

import difflib
import numbers
from collections.abc import Iterable, Sequence
from typing import Any


class StemicError(ValueError):
    """A fault in a model, the data or an argument. The message names the cause and the remedy."""


class StemicWarning(UserWarning):
    """A doubt that could change a conclusion. The result's ``notes`` hold the same text."""


def listing(items: Iterable[Any], most: int = 8) -> str:
    """Join items as prose, cutting a long list short."""
    words = [str(item) for item in items]
    if len(words) > most:
        words = [*words[: most - 1], f"{len(words) - most + 1} more"]
    return " and ".join([", ".join(words[:-1]), words[-1]]) if len(words) > 1 else "".join(words)


def quoted(items: Iterable[Any], most: int = 8) -> str:
    """Join items as prose, each in quotes."""
    return listing((repr(str(item)) for item in items), most)


def counted(count: float, noun: str) -> str:
    """Put a count before a noun with a regular plural."""
    return f"{count:,.0f} {noun}{'' if count == 1 else 's'}"


def nearest(name: Any, choices: Iterable[Any]) -> str:
    """Return a sentence that offers the nearest choice, or else lists the choices."""
    by_lower = {str(choice).lower(): str(choice) for choice in choices}
    close = difflib.get_close_matches(str(name).lower(), by_lower, n=1)
    if close:
        return f"Did you mean {by_lower[close[0]]!r}?"
    return f"The choices are {quoted(by_lower.values(), 12)}." if by_lower else "There are none."


def check_choice(argument: str, value: Any, choices: Sequence[Any]) -> None:
    """Refuse a value that is not one of the choices."""
    if not any(
        value is choice or (isinstance(value, str) and value == choice) for choice in choices
    ):
        raise StemicError(
            f"{argument}={value!r} is not known. Use one of {', '.join(map(repr, choices))}."
        )


def check_count(argument: str, value: Any, least: int = 1) -> int:
    """Refuse a value that is not a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise StemicError(f"{argument} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def check_alpha(alpha: Any) -> float:
    """Refuse an error rate outside (0, 1)."""
    if not isinstance(alpha, numbers.Real) or not 0 < float(alpha) < 1:
        raise StemicError(f"alpha must lie between 0 and 1, such as 0.05, not {alpha!r}.")
    return float(alpha)
