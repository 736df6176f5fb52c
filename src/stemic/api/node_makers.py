"""What makes nodes without being one: a chain of them, and a user's own family."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

from stemic.api.nodes import Node, Normal
from stemic.core.handle import wrap
from stemic.families.custom import custom_family
from stemic.families.registry import register
from stemic.formula.parsing import Term, parse
from stemic.model.specification import make_node


class MultivariateNormal(tuple[Node, ...]):
    """Jointly normal columns: a chain of `Normal` nodes, each regressed on those before it.

    Parameters
    ----------
    formula : str
        ``"a + b + c ~ terms"``. A response ``log(a)`` is log-normal.
    """

    def __new__(cls, formula: str) -> "MultivariateNormal":
        joint = parse(formula, ("|", "random"))
        terms = joint.terms
        nodes = []
        for response in joint.responses:
            nodes.append(
                Normal(str(dataclasses.replace(joint, responses=(response,), terms=terms)))
            )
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
) -> Callable[..., Node]:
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
        Makes a node from a formula and options, as `Normal` does.

    Raises
    ------
    StemicError
        If the density does not integrate to 1.
    """
    family = register(
        custom_family(name, logpdf, support, {} if parameters is None else parameters)
    )

    def node(formula: str, **options: Any) -> Node:
        return wrap(Node, make_node(family, formula, **options))

    node.__name__ = name
    return node
