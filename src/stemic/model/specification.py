"""What one node of a joint model says."""

import dataclasses
import enum
import json
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from stemic.core.errors import StemicError, check_choice
from stemic.families.registry import Family, find_family
from stemic.formula.parsing import Factor, Formula, Term, parse, quote

_FAMILY_OF_LINK = {"logit": "Bernoulli", "probit": "Probit"}


class Role(enum.Enum):
    """What a node gives a distribution to."""

    VALUES = enum.auto()  # of its column
    MISSINGNESS = enum.auto()  # whether its column is missing


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class NodeSpec:
    """One conditional distribution. Two are equal if they differ only in spelling."""

    role: Role
    column: str
    family: Family
    formula: Formula
    event: str | None = None  # the column that tells an exact time from a right-censored one

    @property
    def is_missingness(self) -> bool:
        return self.role is Role.MISSINGNESS

    @property
    def name(self) -> str:
        return f"missing({self.column})" if self.is_missingness else self.column

    @property
    def kind(self) -> str:
        """The name of the class that declares it."""
        return "Missing" if self.is_missingness else self.family.name

    @property
    def link(self) -> str:
        """The link of a Missing node."""
        return next(link for link, name in _FAMILY_OF_LINK.items() if name == self.family.name)

    @property
    def options(self) -> dict[str, Any]:
        """The arguments that declare it, beside its formula."""
        options: dict[str, Any] = {}
        if self.event is not None:
            options["event"] = self.event
        if self.is_missingness and self.link != "logit":
            options["link"] = self.link
        return options

    def with_formula(self, formula: Formula) -> "NodeSpec":
        # Parsed again, so that its terms are in the order in which its `repr` would put them.
        return dataclasses.replace(self, formula=parse(str(formula)))

    def with_terms(self, terms: Iterable[Term]) -> "NodeSpec":
        return self.with_formula(dataclasses.replace(self.formula, terms=tuple(terms)))

    def _meaning(self) -> tuple[Any, ...]:
        terms = frozenset(term.key for term in self.formula.terms)
        return self.name, self.family.name, self.event, self.formula.intercept, terms

    def __eq__(self, other: object) -> bool:
        return isinstance(other, NodeSpec) and self._meaning() == other._meaning()

    def __hash__(self) -> int:
        return hash(self._meaning())

    def __repr__(self) -> str:
        """Return Python that declares it."""
        arguments = [literal(str(self.formula))]
        arguments += [f"{option}={literal(value)}" for option, value in self.options.items()]
        prefix = "st." if self.family.built_in else ""
        return f"{prefix}{self.kind}({', '.join(arguments)})"


def literal(text: str) -> str:
    """Spell text as Python on one line, whatever it holds."""
    if text.isprintable():
        return json.dumps(text, ensure_ascii=False)
    return repr(text)


def make_node(kind: Family | str, formula: str, **options: Any) -> NodeSpec:
    """Declare a node from its family, or the name of its class, and that class's arguments."""
    if kind == "Missing":
        return _missingness_node(formula, **options)
    family = find_family(kind) if isinstance(kind, str) else kind
    return _values_node(family, formula, **options)


def _missingness_node(text: str, link: str = "logit") -> NodeSpec:
    check_choice("link", link, tuple(_FAMILY_OF_LINK))
    formula = parse(text)
    match [response.syntax for response in formula.responses]:
        case [("col", column)] | [("call", "missing", (("col", column),), _)]:
            return NodeSpec(
                role=Role.MISSINGNESS,
                column=column,
                family=find_family(_FAMILY_OF_LINK[link]),
                formula=_with_response(formula, column),
            )
    raise _not_one_column(text)


def _values_node(family: Family, text: str, event: Any = None) -> NodeSpec:
    formula = parse(text)
    match [response.syntax for response in formula.responses]:
        case [("col", column)]:
            pass
        case [("call", "log", (("col", column),), _)] if family.name == "Normal":
            family = find_family("LogNormal")
        case [("call", "log", (("col", column),), _)] if family.name == "LogNormal":
            raise StemicError(
                f"LogNormal({text!r}) would take the log twice. Put {quote(column)} itself on "
                "the left."
            )
        case _:
            raise _not_one_column(text)
    if formula.indicators:
        raise StemicError(
            f"The node for {column!r} uses missing({formula.indicators[0]}), which only a "
            "Missing node can. To let a column's missingness depend on values, give it a "
            "Missing node."
        )
    return NodeSpec(
        role=Role.VALUES,
        column=column,
        family=family,
        formula=_with_response(formula, column),
        event=None if event is None else str(event),
    )


def _with_response(formula: Formula, column: str) -> Formula:
    response = Factor(column, quote(column), ("col", column))
    return dataclasses.replace(formula, responses=(response,))


def _not_one_column(text: str) -> StemicError:
    return StemicError(
        f"The left of {text!r} must be one column. For a transformed response use LogNormal or "
        "BoxCox, or make it a column; for several, MultivariateNormal."
    )
