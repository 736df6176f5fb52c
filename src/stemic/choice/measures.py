"""A column's measure: what kind of thing it records and how. One line of text says all of it."""

import ast
import dataclasses
import enum
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from stemic.core.errors import StemicError, listing, nearest
from stemic.model.specification import literal

# A node's options of recording. `zero` is only true or false here, since its terms are chosen.
_OF_ANY_KIND = ("where", "otherwise", "per")
_OPTIONS = ("digits", "bounds", "clipped", "zero", "below", "above", *_OF_ANY_KIND)
_EXAMPLES = "'category', 'number, bounds=(0, 10)', 'derived, formula=\"a + b\"' or 'unused'"


class Kind(enum.StrEnum):
    NUMBER = "number"
    COUNT = "count"
    ORDERED = "ordered"
    CATEGORY = "category"
    DERIVED = "derived"
    UNUSED = "unused"


_ALLOWED = {
    Kind.NUMBER: _OPTIONS,
    Kind.COUNT: _OPTIONS[1:],
    Kind.ORDERED: _OF_ANY_KIND,
    Kind.CATEGORY: _OF_ANY_KIND,
    Kind.DERIVED: ("formula", "digits", "bounds"),
    Kind.UNUSED: (),
}


@dataclass(frozen=True, kw_only=True)
class Measure:
    kind: Kind
    options: Mapping[str, Any] = field(default_factory=dict)
    reason: str = ""

    def with_options(self, reason: str, **options: Any) -> "Measure":
        reasons = "; ".join(filter(None, [self.reason, reason]))
        return dataclasses.replace(self, options={**self.options, **options}, reason=reasons)

    def __str__(self) -> str:
        """The line that `parse_measure` reads."""
        options = (f"{option}={literal(value)}" for option, value in self.options.items())
        return ", ".join([self.kind, *options])


def unused(reason: str) -> Measure:
    return Measure(kind=Kind.UNUSED, reason=reason)


def parse_measure(column: str, line: Any) -> Measure:
    """Read a user's line, such as ``number, bounds=(0, 10)``. Nothing in it is run."""
    try:
        word, options = _split(line)
    except (SyntaxError, ValueError, TypeError, MemoryError, RecursionError):
        raise StemicError(
            f"The measure of {column!r} is {line!r}, which cannot be read. Write a line of the "
            f"table of measures, such as {_EXAMPLES}."
        ) from None
    kinds = [kind.value for kind in Kind]
    if word not in kinds:
        raise StemicError(
            f"The measure of {column!r} starts with {word!r}, and must start with one of "
            f"{listing(kinds, len(kinds))}."
        )
    kind = Kind(word)
    for option in options.keys() - set(_ALLOWED[kind]):
        hint = nearest(option, _ALLOWED[kind]) if _ALLOWED[kind] else "Remove it."
        raise StemicError(f"The measure {word!r} of {column!r} takes no {option}=. {hint}")
    if kind is Kind.DERIVED and not isinstance(options.get("formula"), str):
        raise StemicError(f"To derive {column!r}, write 'derived, formula=\"a + b\"'.")
    return Measure(kind=kind, options=options, reason="as you said")


def _split(line: Any) -> tuple[str, dict[str, Any]]:
    if not isinstance(line, str):
        raise TypeError
    match ast.parse(f"line({line})", mode="eval").body:
        case ast.Call(func=ast.Name(), args=[ast.Name(id=word)], keywords=keywords):
            return word, {str(each.arg): ast.literal_eval(each.value) for each in keywords}
    raise ValueError
