"""The joint model: a directed acyclic graph of nodes."""

import html
from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, Any

import pandas as pd

from stemic.core.errors import StemicError, nearest, warn_of_doubts
from stemic.core.seeds import Seed, root_seed
from stemic.model.frames import check_frame
from stemic.model.specification import Node

if TYPE_CHECKING:
    from stemic.estimation.fitted import Fit


class Model:
    """A joint model, whose complete-data likelihood is the product of its nodes.

    It is immutable, and its ``repr`` is Python that rebuilds it.

    Parameters
    ----------
    *nodes
        In any order. A complete column with no node is conditioned on. An incomplete column
        needs a node before it can be a predictor.

    Attributes
    ----------
    nodes : tuple
        The nodes, each after those that it reads.
    """

    def __init__(self, *nodes: Node | Iterable[Node]) -> None:
        self._nodes = _in_order(_flatten(nodes))

    @property
    def nodes(self) -> tuple[Node, ...]:
        return self._nodes

    def replace(self, *nodes: Node | Iterable[Node]) -> "Model":
        """Return a model in which these nodes replace those of the same response, or are added.

        Parameters
        ----------
        *nodes

        Returns
        -------
        Model
        """
        merged = {node.name: node for node in (*self._nodes, *_flatten(nodes))}
        return Model(*merged.values())

    def fit(
        self,
        data: pd.DataFrame,
        *,
        weights: str | None = None,
        fixed: Mapping[tuple[str, str], float] | None = None,
        seed: Seed = None,
        finish: bool = True,
        draws: int = 1,
        iterations: int | None = None,
        tolerance: float = 0.01,
    ) -> "Fit":
        """Fit by stochastic EM, then finish with Newton steps on the observed-data likelihood.

        Parameters
        ----------
        data : DataFrame
            No row is dropped, and the frame is not changed.
        weights : str, optional
            A column of frequency counts.
        fixed : dict, optional
            Maps ``(node, term)`` to a value at which to hold that parameter.
        seed : int or numpy.random.Generator, optional
        finish : bool
            If False, the estimate is the chain's plain average, which is near the maximum only.
        draws : int
            Imputations in each iteration. More than one gives Monte Carlo EM.
        iterations : int, optional
            The chain's length. By default it runs until it is stationary and precise enough.
        tolerance : float
            The integration error to aim for in ``llf``.

        Returns
        -------
        Fit
        """
        from stemic.estimation.fitted import fit_binding
        from stemic.estimation.maximise import Settings
        from stemic.model.bound import Binding

        settings, root = Settings(finish, draws, iterations, tolerance), root_seed(seed)
        fit = fit_binding(Binding(self, check_frame(data).copy(), weights, fixed), settings, root)
        warn_of_doubts(fit.notes)
        return fit

    def _node(self, name: str) -> Node:
        for node in self._nodes:
            if node.name == name:
                return node
        raise StemicError(
            f"The model has no node {name!r}. {nearest(name, [n.name for n in self._nodes])}"
        )

    @property
    def _modelled(self) -> list[str]:
        """The columns that have a node of their own."""
        return [node._column for node in self._nodes if not node._link]

    @property
    def _columns(self) -> list[str]:
        """The columns whose values the model reads."""
        names = self._modelled + [node._event for node in self._nodes if node._event]
        return list(dict.fromkeys(names + [c for n in self._nodes for c in n._formula.columns]))

    def _mechanism(self, incomplete: Collection[str]) -> str:
        selection = [node for node in self._nodes if node._link]
        read = {column for node in selection for column in node._formula.columns}
        if any(column in incomplete for column in read):
            return "MNAR"
        return "MAR" if read or not selection else "MCAR"

    def _describe(self) -> str:
        """Name the mechanism as far as the model tells it without data."""
        selection = [node for node in self._nodes if node._link]
        incomplete = {c for node in selection for c in (node._column, *node._formula.indicators)}
        mechanism = self._mechanism(incomplete)
        read = {column for node in selection for column in node._formula.columns}
        unsure = [column for column in self._modelled if column in read]
        if not selection:
            return "MAR (missingness is ignorable, and not modelled)"
        if mechanism == "MAR" and unsure:
            return (
                f"MAR, provided that {', '.join(unsure)} {'are' if unsure[1:] else 'is'} complete"
            )
        return mechanism

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Model) and set(self._nodes) == set(other._nodes)

    def __hash__(self) -> int:
        return hash(frozenset(self._nodes))

    def __repr__(self) -> str:
        lines = "".join(f"    {node!r},\n" for node in self._nodes)
        return f"st.Model(  # {self._describe()}\n{lines})"

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"


def _flatten(items: Iterable[Any]) -> list[Node]:
    nodes: dict[str, Node] = {}
    for item in items:
        for node in item if isinstance(item, list | tuple | Iterator) else [item]:
            if not isinstance(node, Node):
                raise StemicError(
                    f"A model is made of nodes such as Normal('y ~ x'), not {node!r}. "
                    "Wrap each formula in its family."
                )
            if node.name in nodes:
                raise StemicError(
                    f"There are two nodes for {node.name!r}. Keep one, or use Model.replace."
                )
            nodes[node.name] = node
    return list(nodes.values())


def _in_order(nodes: list[Node]) -> tuple[Node, ...]:
    """Put parents first and Missing nodes last, and otherwise keep the order given."""
    if not nodes:
        raise StemicError("A model needs at least one node, such as Normal('y ~ x').")
    owners = {node.name: node for node in nodes}
    for node in nodes:
        if node._event and owners.setdefault(node._event, node) is not node:
            raise StemicError(
                f"Column {node._event!r} is the event of the node for {node.name!r}, which "
                "already models it. Remove its other node."
            )
    ordered: dict[str, Node] = {}

    def visit(node: Node, path: list[str]) -> None:
        if node.name in path:
            cycle = " ← ".join([*path[path.index(node.name) :], node.name])
            raise StemicError(
                f"The nodes form a cycle: {cycle}. A joint model conditions each column only on "
                "those before it, so remove one of these predictors. Imputations still use "
                "every node that reads a column."
            )
        if node.name not in ordered:
            formula = node._formula
            for parent in (*formula.columns, *(f"missing({c})" for c in formula.indicators)):
                if parent in owners:
                    visit(owners[parent], [*path, node.name])
            ordered[node.name] = node

    for node in sorted(nodes, key=lambda node: node._link is not None):
        visit(node, [])
    return tuple(ordered.values())
