"""Limits typed among numbers, such as "<0.5", and how to turn them into flags."""

import re
from collections.abc import Iterable
from typing import Any

_LIMIT = re.compile(r"\s*([<>≤≥])=?\s*[-+]?\.?\d[\d.eE+-]*\s*")
_SIGNS = {"below": "<≤", "above": ">≥"}


def is_typed_limit(cell: Any) -> bool:
    return isinstance(cell, str) and _LIMIT.fullmatch(cell) is not None


def remedy_for_typed_limits(name: str, cells: Iterable[Any]) -> str | None:
    """Return the lines that turn a column's typed limits into flags, if it has any."""
    used = {cell.strip()[0] for cell in cells if is_typed_limit(cell)}
    flags = {option: f"{name}_{option}" for option, signs in _SIGNS.items() if used & set(signs)}
    if not flags:
        return None
    column = f"data[{name!r}]"
    lines = [
        f"data[{flag!r}] = {column}.astype(str).str.contains('[{_SIGNS[option]}]')"
        for option, flag in flags.items()
    ]
    lines.append(f"{column} = pd.to_numeric({column}.replace('[<>≤≥= ]', '', regex=True))")
    options = " and ".join(f"{option}={flag!r}" for option, flag in flags.items())
    code = "".join(f"\n    {line}" for line in lines)
    return f"If these are limits, move their signs to a flag, and give the node {options}:{code}"
