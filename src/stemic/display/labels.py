"""How levels and rough numbers are written, in tables and plots alike."""

from typing import Any

_WHOLE_FROM = 999.5  # three digits would turn to an exponent here
_EXPONENT_FROM = 1e9


def level_name(level: Any) -> str:
    """A gap turns a column of codes to floats, but its level 2 is still not '2.0'."""
    return str(level).removesuffix(".0") if isinstance(level, float) else str(level)


def three_digits(value: float) -> str:
    """Round for reading, and keep an income such as 19300 out of scientific notation."""
    rounded = f"{value:.3g}"
    return f"{float(rounded):.0f}" if _WHOLE_FROM <= abs(value) < _EXPONENT_FROM else rounded
