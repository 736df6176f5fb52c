"""Nodes: one conditional distribution each."""

from collections.abc import Callable, Mapping
from typing import Any

from stemic.core.handle import Handle, record_of, wrap
from stemic.families.custom import custom_family
from stemic.families.registry import register
from stemic.formula.parsing import Formula, Term, parse
from stemic.model.specification import NodeSpec, make_node


class Node(Handle[NodeSpec]):
    """One conditional distribution, ``Family("response ~ terms")``.

    Attributes
    ----------
    name : str
        The column that it models, or ``missing(column)``.
    formula : str
    family : str
    """

    def __init__(self, formula: str) -> None:
        self._hold(make_node(type(self).__name__, formula))

    @property
    def name(self) -> str:
        return self._record.name

    @property
    def formula(self) -> str:
        return str(self._record.formula)

    @property
    def family(self) -> str:
        return self._record.kind

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Node) and self._record == record_of(other)

    def __hash__(self) -> int:
        return hash(self._record)

    def __repr__(self) -> str:
        return repr(self._record)


def node_handle(node: NodeSpec) -> Node:
    """Wrap a node in the class that declares it, if there is one."""
    classes = {kind.__name__: kind for kind in Node.__subclasses__()}
    return wrap(classes.get(node.kind, Node), node)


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
        self._hold(make_node("Weibull", formula, event=event))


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
        self._hold(make_node("Missing", formula, link=link))


class MultivariateNormal(tuple[Node, ...]):
    """Jointly normal columns: a chain of `Normal` nodes, each regressed on those before it.

    Parameters
    ----------
    formula : str
        ``"a + b + c ~ terms"``. A response ``log(a)`` is log-normal.
    """

    def __new__(cls, formula: str) -> "MultivariateNormal":
        joint = parse(formula)
        terms = joint.terms
        nodes = []
        for response in joint.responses:
            nodes.append(Normal(str(Formula((response,), terms, joint.intercept))))
            terms += (Term((response,)),)
        return super().__new__(cls, nodes)

    def __reduce__(self) -> Any:
        return tuple, (tuple(self),)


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
        return wrap(Node, make_node(family, formula))

    node.__name__ = name
    return node
