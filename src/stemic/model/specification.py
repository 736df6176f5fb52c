"""Nodes: one conditional distribution each."""

import dataclasses
import json
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from stemic.core.errors import StemicError, check_choice
from stemic.families.custom import custom_family
from stemic.families.registry import Family, find_family, register
from stemic.formula.parsing import Factor, Formula, Term, parse, quote


class Node:
    """One conditional distribution, ``Family("response ~ terms")``.

    Attributes
    ----------
    name : str
        The column that it models, or ``missing(column)``.
    formula : str
    family : str
    """

    _family: Family
    _formula: Formula
    _column: str
    _event: str | None = None
    _link: str | None = None  # of a Missing node

    def __init__(self, formula: str) -> None:
        self._declare(find_family(type(self).__name__), formula)

    def _declare(self, family: Family, text: str) -> None:
        formula = parse(text)
        match [response.syntax for response in formula.responses]:
            case [("col", column)]:
                pass
            case [("call", "log", (("col", column),), _)] if family.name in ("Normal", "LogNormal"):
                if family.name == "LogNormal":
                    raise StemicError(
                        f"LogNormal({text!r}) would take the log twice. Put {quote(column)} "
                        "itself on the left."
                    )
                family = find_family("LogNormal")
            case [("call", "missing", (("col", column),), _)] if self._link:
                pass
            case _:
                raise StemicError(
                    f"The left of {text!r} must be one column. For a transformed response use "
                    "LogNormal or BoxCox, or make it a column; for several, MultivariateNormal."
                )
        if formula.indicators and not self._link:
            raise StemicError(
                f"The node for {column!r} uses missing({formula.indicators[0]}), which only a "
                "Missing node can. To let a column's missingness depend on values, give it a "
                "Missing node."
            )
        response = Factor(column, quote(column), ("col", column))
        self._family, self._column = family, column
        self._formula = dataclasses.replace(formula, responses=(response,))

    @property
    def name(self) -> str:
        return f"missing({self._column})" if self._link else self._column

    @property
    def formula(self) -> str:
        return str(self._formula)

    @property
    def family(self) -> str:
        return "Missing" if self._link else self._family.name

    @property
    def _options(self) -> dict[str, str]:
        options = {"event": self._event, "link": None if self._link == "logit" else self._link}
        return {key: value for key, value in options.items() if value is not None}

    def _with_formula(self, formula: Formula) -> "Node":
        return make_node("Missing" if self._link else self._family, str(formula), **self._options)

    def _with_terms(self, terms: Iterable[Term]) -> "Node":
        return self._with_formula(dataclasses.replace(self._formula, terms=tuple(terms)))

    def _key(self) -> tuple[Any, ...]:
        terms = frozenset(term.key for term in self._formula.terms)
        return self.name, self._family.name, self._event, self._formula.intercept, terms

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Node) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())

    def __repr__(self) -> str:
        arguments = [
            _literal(self.formula),
            *(f"{k}={_literal(v)}" for k, v in self._options.items()),
        ]
        return f"{'st.' if self._family.built_in else ''}{self.family}({', '.join(arguments)})"


def _literal(text: str) -> str:
    return json.dumps(text, ensure_ascii=False)


class Normal(Node):
    """Normal linear regression, with standard deviation ``sigma``.

    Parameters
    ----------
    formula : str
        ``"response ~ terms"``. A response ``log(x)`` means `LogNormal`.
    """


class LogNormal(Node):
    """Normal linear regression of the log of a positive column, with standard deviation ``sigma``.

    Parameters
    ----------
    formula : str
        ``"response ~ terms"``, with the column itself as the response.
    """


class StudentT(Node):
    """Linear regression with Student's t errors, of scale ``sigma`` and ``df`` degrees of freedom.

    Parameters
    ----------
    formula : str
        ``"response ~ terms"``.
    """


class Gamma(Node):
    """Gamma regression of a positive column, with a log link for the mean and a ``shape``.

    Parameters
    ----------
    formula : str
        ``"response ~ terms"``.
    """


class BoxCox(Node):
    """Normal regression of ``(y ** lambda - 1) / lambda`` for a positive column.

    The normal is truncated to the transformation's range, so the density integrates to 1.

    Parameters
    ----------
    formula : str
        ``"response ~ terms"``.
    """


class Beta(Node):
    """Beta regression of a column in (0, 1), with a logit link for the mean and a ``precision``.

    Parameters
    ----------
    formula : str
        ``"response ~ terms"``.
    """


class Bernoulli(Node):
    """Logistic regression for the second of a column's two levels.

    Parameters
    ----------
    formula : str
        ``"response ~ terms"``.
    """


class Multinomial(Node):
    """Multinomial logistic regression of each level against the first.

    Parameters
    ----------
    formula : str
        ``"response ~ terms"``.
    """


class Ordinal(Node):
    """Cumulative logit regression. A positive slope means higher levels.

    Parameters
    ----------
    formula : str
        ``"response ~ terms"``. Levels follow a categorical column's order, or else sorted order.
    """


class Poisson(Node):
    """Poisson regression with a log link.

    Parameters
    ----------
    formula : str
        ``"response ~ terms"``.
    """


class NegativeBinomial(Node):
    """Count regression with a log link and variance ``mean + alpha * mean ** 2``.

    Parameters
    ----------
    formula : str
        ``"response ~ terms"``.
    """


class Weibull(Node):
    """Weibull regression of a time, in accelerated-failure-time form with scale ``sigma``.

    Parameters
    ----------
    formula : str
        ``"time ~ terms"``.
    event : str, optional
        The column that is 1 for an event and 0 for a right-censored time.
    """

    def __init__(self, formula: str, event: str | None = None) -> None:
        self._event = None if event is None else str(event)
        self._declare(find_family("Weibull"), formula)


class Missing(Node):
    """The probability that a column is missing. The node is named ``missing(column)``.

    Parameters
    ----------
    formula : str
        ``"column ~ terms"``. An incomplete column among the terms makes the model MNAR. Another
        column's missingness is the term ``missing(other)``.
    link : {"logit", "probit"}
    """

    def __init__(self, formula: str, link: str = "logit") -> None:
        check_choice("link", link, ("logit", "probit"))
        self._link = link
        self._declare(find_family("Bernoulli" if link == "logit" else "Probit"), formula)


class MultivariateNormal(tuple[Node, ...]):
    """Jointly normal columns: a chain of `Normal` nodes, each regressed on those before it.

    Parameters
    ----------
    formula : str
        ``"a + b + c ~ terms"``. A response ``log(a)`` is log-normal.
    """

    def __new__(cls, formula: str) -> "MultivariateNormal":
        parsed = parse(formula)
        earlier = [Term((response,)) for response in parsed.responses]
        return super().__new__(
            cls,
            (
                Normal(str(Formula((response,), (*parsed.terms, *earlier[:i]), parsed.intercept)))
                for i, response in enumerate(parsed.responses)
            ),
        )

    def __reduce__(self) -> Any:
        return tuple, (tuple(self),)


def make_node(family: Family | str, formula: str, **options: str) -> Node:
    """Make a node of any family, from the family or its name."""
    name = family if isinstance(family, str) else family.name
    if name in ("Missing", "Weibull"):
        return (Missing if name == "Missing" else Weibull)(formula, **options)
    node = Node.__new__(Node)
    node._declare(find_family(family) if isinstance(family, str) else family, formula)
    return node


def register_family(
    name: str,
    logpdf: Callable[..., float],
    *,
    support: str = "real",
    parameters: Mapping[str, str] | None = None,
) -> Callable[[str], Node]:
    """Define a family by its log-density.

    Parameters
    ----------
    name : str
    logpdf : callable
        ``logpdf(y, eta, *parameters)`` for one value `y` and its linear predictor `eta`, with
        every constant. The function applies its own link. Written with the `math` module it is
        compiled; otherwise it runs as Python, far more slowly.
    support : {"real", "positive", "unit", "count", "binary"}
        The values of `y`. "unit" is the open interval (0, 1).
    parameters : dict, optional
        Each further parameter's name and support, "real" or "positive". At most four.

    Returns
    -------
    callable
        Makes a node from a formula, as `Normal` does.

    Raises
    ------
    StemicError
        If the density does not integrate to 1.
    """
    family = register(
        custom_family(name, logpdf, support, {} if parameters is None else parameters)
    )

    def node(formula: str) -> Node:
        return make_node(family, formula)

    node.__name__ = name
    return node
