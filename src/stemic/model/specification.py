"""What one node of a joint model says."""

import dataclasses
import enum
import json
import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

from stemic.core.errors import StemicError, check_choice, check_count, nearest
from stemic.families.registry import FINITE, Family, find_family
from stemic.formula.parsing import Factor, Formula, Term, parse, quote
from stemic.model.baseline import read_knots
from stemic.model.recording import (
    OPTIONS,
    Limits,
    Recording,
    one_factor,
    read_condition,
    read_digits,
    read_limit_pair,
    read_recording,
)

_EQUATION = re.compile(r"\s*(?P<left>`.+?`|[^`=~]+?)\s*=(?!=)\s*(?P<right>.+?)\s*", re.DOTALL)
_FAMILY_OF_LINK = {"logit": "Bernoulli", "probit": "Probit"}
_MOST_CLASSES = 20  # past which no number of starts could be trusted
_OF_CLUSTERS = ("|", "random")  # the parser's names for random effects, and for random()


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
    knots: tuple[float, ...] | None = None  # of a baseline hazard, unless they are to be learnt
    recording: Recording = field(default_factory=Recording)
    per: str | None = None  # the column of the clusters, if it has one value in each
    is_latent: bool = False  # its column is missing in every row
    levels: int | None = None  # of a latent class

    @property
    def is_missingness(self) -> bool:
        return self.role is Role.MISSINGNESS

    @property
    def name(self) -> str:
        return f"missing({self.column})" if self.is_missingness else self.column

    @property
    def kind(self) -> str:
        """The name of the class that declares it."""
        if self.is_latent:
            return "Latent"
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
        if self.knots is not None:
            options["knots"] = list(self.knots)
        if self.is_missingness and self.link != "logit":
            options["link"] = self.link
        if self.per is not None:
            options["per"] = self.per
        if self.levels is not None:
            options["levels"] = self.levels
        return options | self.recording.options

    @property
    def cluster(self) -> str | None:
        """The column of the clusters that it names."""
        return self.per or self.formula.cluster

    @property
    def formulas(self) -> list[Formula]:
        return [self.formula, *self.recording.submodels]

    @property
    def reads(self) -> tuple[str, ...]:
        """The columns on whose values its distribution depends."""
        columns = [column for formula in self.formulas for column in formula.columns]
        return tuple(dict.fromkeys([*columns, *self.recording.gate_columns]))

    @property
    def indicators(self) -> tuple[str, ...]:
        """The columns on whose missingness it depends."""
        return tuple(dict.fromkeys([*self.formula.indicators, *self.recording.gate_indicators]))

    @property
    def shared_effects(self) -> tuple[str, ...]:
        """The columns whose nodes' random intercepts it reads."""
        return self.formula.shared_effects

    def with_formula(self, formula: Formula) -> "NodeSpec":
        # Parsed again, so that its terms are in the order in which its `repr` would put them.
        return dataclasses.replace(self, formula=parse(str(formula), ("offset", *_OF_CLUSTERS)))

    def with_terms(self, terms: Iterable[Term]) -> "NodeSpec":
        return self.with_formula(dataclasses.replace(self.formula, terms=tuple(terms)))

    def _meaning(self) -> tuple[Any, ...]:
        return (
            self.name,
            self.family.name,
            self.event,
            self.knots,
            self.recording,
            self.formula.intercept,
            frozenset(term.key for term in self.formula.terms),
            frozenset(self.formula.offsets),
            self.per,
            self.is_latent,
            self.levels,
            frozenset(effects.key for effects in self.formula.random),
        )

    def __eq__(self, other: object) -> bool:
        return isinstance(other, NodeSpec) and self._meaning() == other._meaning()

    def __hash__(self) -> int:
        return hash(self._meaning())

    def __repr__(self) -> str:
        """Return Python that declares it."""
        return f"st.{_call(self)}" if self.family.built_in else _call(self)


@dataclass(frozen=True, kw_only=True, repr=False)
class DerivedSpec:
    """A column that is computed from others. It has no likelihood."""

    column: str
    text: str = field(compare=False)  # of the arithmetic
    factor: Factor
    digits: int | None = None
    bounds: Limits = field(default_factory=Limits)

    role = Role.VALUES
    kind = "Derived"
    indicators = ()
    shared_effects = ()

    @property
    def name(self) -> str:
        return self.column

    @property
    def formula(self) -> str:
        return f"{quote(self.column)} = {self.text}"

    @property
    def reads(self) -> tuple[str, ...]:
        return self.factor.columns

    @property
    def options(self) -> dict[str, Any]:
        return Recording(bounds=self.bounds, digits=self.digits).options

    def __repr__(self) -> str:
        return f"st.{_call(self)}"


Declaration = NodeSpec | DerivedSpec


def _call(node: Declaration) -> str:
    text = str(node.formula)
    arguments = [literal(text.removesuffix(" ~ 1") if node.kind == "Latent" else text)]
    arguments += [f"{option}={literal(value)}" for option, value in node.options.items()]
    return f"{node.kind}({', '.join(arguments)})"


def literal(value: Any) -> str:
    """Spell a value as Python on one line, whatever text it holds."""
    if isinstance(value, tuple):
        return f"({', '.join(map(literal, value))})"
    if isinstance(value, str) and value.isprintable():
        return json.dumps(value, ensure_ascii=False)
    return repr(value)


def declare(kind: Family | str, formula: str, **options: Any) -> Declaration:
    """Make a node or a derived column, as the class of that name would."""
    if kind == "Derived":
        return make_derived(formula, **options)
    return make_node(kind, formula, **options)


def make_derived(formula: Any, digits: Any = None, bounds: Any = None) -> DerivedSpec:
    sides = _EQUATION.fullmatch(formula) if isinstance(formula, str) else None
    if sides is None:
        raise StemicError(f"Derived takes an equation such as 'total = a + b', not {formula!r}.")
    left = one_factor(sides["left"])
    right = one_factor(sides["right"])
    if left.syntax[0] != "col" or right.indicators:
        raise StemicError(
            f"{formula!r} must have one column on the left, and no missing() on the right."
        )
    limits = Limits() if bounds is None else read_limit_pair("bounds", bounds)
    if limits.columns:
        raise StemicError(f"The bounds of {formula!r} must be numbers or None, not columns.")
    return DerivedSpec(
        bounds=limits,
        column=left.columns[0],
        text=sides["right"],
        factor=right,
        digits=None if digits is None else read_digits("digits", digits),
    )


def make_node(kind: Family | str, formula: str, **options: Any) -> NodeSpec:
    """Declare a node from its family, or the name of its class, and that class's arguments."""
    if kind == "Missing":
        return _missingness_node(formula, **options)
    if kind == "Latent":
        return _latent_node(formula, **options)
    family = find_family(kind) if isinstance(kind, str) else kind
    return _values_node(family, formula, **options)


def _missingness_node(text: str, link: str = "logit", where: str | None = None) -> NodeSpec:
    check_choice("link", link, tuple(_FAMILY_OF_LINK))
    formula = _parse_node(text)
    match [response.syntax for response in formula.responses]:
        case [("col", column)] | [("call", "missing", (("col", column),), _)]:
            return NodeSpec(
                role=Role.MISSINGNESS,
                column=column,
                family=find_family(_FAMILY_OF_LINK[link]),
                formula=_with_response(formula, column),
                recording=Recording(
                    where=None if where is None else read_condition("where", where)
                ),
            )
    raise _not_one_column(text)


def _latent_node(text: str, levels: Any = None) -> NodeSpec:
    if isinstance(text, str) and "~" not in re.sub("`.*?`", "", text):
        text = f"{text} ~ 1"
    if levels is not None:
        levels = check_count("levels", levels, 2)
        if levels > _MOST_CLASSES:
            raise StemicError(f"A latent class has at most {_MOST_CLASSES} levels, not {levels}.")
    node = _values_node(find_family("Normal" if levels is None else "Multinomial"), text)
    if node.family.support == "positive" or node.formula.offsets or not node.formula.intercept:
        raise StemicError(
            f"Latent({text!r}) must be a plain name with terms, such as 'trait ~ age': a latent "
            "column has no scale for a log, an offset or a missing intercept to refer to."
        )
    return dataclasses.replace(node, is_latent=True, levels=levels)


def _parse_node(text: str, specials: tuple[str, ...] = ()) -> Formula:
    formula = parse(text, (*specials, *_OF_CLUSTERS))
    for factor in formula.factors:
        if factor.shared_effects and factor.syntax[:2] != ("call", "random"):
            raise StemicError(
                f"In the formula {text!r}, random() is inside the term {factor.name!r}. It can "
                "only stand alone, or in an interaction such as time:random(y)."
            )
    return formula


def _read_per(per: Any) -> str | None:
    if per is None:
        return None
    if isinstance(per, bool) or not isinstance(per, str | int):
        raise StemicError(
            f"per= names the column of the clusters, as in per='school', not {per!r}."
        )
    return str(per)


def _values_node(
    family: Family, text: str, event: Any = None, per: Any = None, **options: Any
) -> NodeSpec:
    formula = _parse_node(text, () if family.support in FINITE else ("offset",))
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
    knots = options.pop("knots", None) if family.has_baseline else None
    if unknown := sorted(options.keys() - OPTIONS):
        option = unknown[0]
        raise StemicError(
            f"{family.name} has no option {option!r}. {nearest(option, [*OPTIONS, 'per'])}"
        )
    node = NodeSpec(
        role=Role.VALUES,
        column=column,
        family=family,
        formula=_with_response(formula, column),
        event=None if event is None else str(event),
        knots=None if knots is None else read_knots(column, knots),
        recording=read_recording(family, column, options),
        per=_read_per(per),
    )
    if node.indicators:
        raise StemicError(
            f"The node for {column!r} uses missing({node.indicators[0]}), which only a Missing "
            "node can. To let a column's missingness depend on values, give it a Missing node."
        )
    if node.recording.flags and (node.event is not None or node.recording.clipped.given):
        raise StemicError(
            f"The node for {column!r} has flagged limits beside event= or clipped=, so it is not "
            "clear which values imputation should replace. Flag them all with below= and above=."
        )
    return node


def _with_response(formula: Formula, column: str) -> Formula:
    response = Factor(column, quote(column), ("col", column))
    return dataclasses.replace(formula, responses=(response,))


def _not_one_column(text: str) -> StemicError:
    return StemicError(
        f"The left of {text!r} must be one column. For a transformed response use LogNormal or "
        "BoxCox, or make it a column; for several, MultivariateNormal."
    )
