"""How levels and rough numbers are written, in tables and plots alike."""

from typing import Any

_WHOLE_FROM = 999.5  # three digits would turn to an exponent here
_EXPONENT_FROM = 1e9


def level_name(level: Any) -> str:
    """A float's level 2 is not '2.0', nor is 12.3 in single precision '12.3000001907349'."""
    if not isinstance(level, float):
        return str(level)
    return f"{level:.7g}" if level % 1 else f"{level:.0f}"


def three_digits(value: float) -> str:
    """Round for reading, and keep an income such as 19300 out of scientific notation."""
    rounded = f"{value:.3g}"
    return f"{float(rounded):.0f}" if _WHOLE_FROM <= abs(value) < _EXPONENT_FROM else rounded
