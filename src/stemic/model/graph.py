"""The joint model: a directed acyclic graph of nodes."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass

from stemic.core.errors import StemicError, nearest
from stemic.model.specification import NodeSpec, Role, literal


@dataclass(frozen=True, eq=False, repr=False)
class ModelSpec:
    """Nodes, each after those that it reads. `make_model` puts them in that order."""

    nodes: tuple[NodeSpec, ...]

    def replace(self, *nodes: NodeSpec) -> "ModelSpec":
        """Return a model in which these nodes replace those of the same name, or are added."""
        _refuse_repeats(nodes)
        merged = {node.name: node for node in (*self.nodes, *nodes)}
        return make_model(*merged.values())

    def node(self, name: str) -> NodeSpec:
        for node in self.nodes:
            if node.name == name:
                return node
        names = [node.name for node in self.nodes]
        raise StemicError(f"The model has no node {name!r}. {nearest(name, names)}")

    def with_role(self, role: Role) -> list[NodeSpec]:
        return [node for node in self.nodes if node.role is role]

    @property
    def modelled(self) -> list[str]:
        """The columns that have a node of their own."""
        return [node.column for node in self.with_role(Role.VALUES)]

    @property
    def events(self) -> list[str]:
        return [node.event for node in self.nodes if node.event is not None]

    @property
    def columns(self) -> list[str]:
        """The columns whose values the model reads."""
        predictors = [column for node in self.nodes for column in node.formula.columns]
        return list(dict.fromkeys([*self.modelled, *self.events, *predictors]))

    @property
    def indicators(self) -> list[str]:
        """The columns whose missingness the model reads."""
        selection = self.with_role(Role.MISSINGNESS)
        names = [name for node in selection for name in (node.column, *node.formula.indicators)]
        return list(dict.fromkeys(names))

    @property
    def selecting(self) -> set[str]:
        """The columns on whose values missingness depends."""
        selection = self.with_role(Role.MISSINGNESS)
        return {column for node in selection for column in node.formula.columns}

    def mechanism(self, incomplete: Collection[str]) -> str:
        if any(column in incomplete for column in self.selecting):
            return "MNAR"
        return "MCAR" if self.indicators and not self.selecting else "MAR"

    def _describe_mechanism(self) -> str:
        """Name the mechanism as far as the model tells it without data."""
        if not self.indicators:
            return "MAR (missingness is ignorable, and not modelled)"
        mechanism = self.mechanism(self.indicators)
        unsure = [column for column in self.modelled if column in self.selecting]
        if mechanism != "MAR" or not unsure:
            return mechanism
        # A line break in a name would end the comment, and the rest would be code.
        names = ", ".join(name if name.isprintable() else literal(name) for name in unsure)
        return f"MAR, provided that {names} {'are' if unsure[1:] else 'is'} complete"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ModelSpec) and set(self.nodes) == set(other.nodes)

    def __hash__(self) -> int:
        return hash(frozenset(self.nodes))

    def __repr__(self) -> str:
        """Return Python that declares it."""
        lines = "".join(f"    {node!r},\n" for node in self.nodes)
        return f"st.Model(  # {self._describe_mechanism()}\n{lines})"


def make_model(*nodes: NodeSpec) -> ModelSpec:
    """Put parents first and Missing nodes last, and otherwise keep the order given."""
    if not nodes:
        raise StemicError("A model needs at least one node, such as Normal('y ~ x').")
    _refuse_repeats(nodes)
    owners = _owners(nodes)
    ordered: dict[str, NodeSpec] = {}

    def visit(node: NodeSpec, path: list[str]) -> None:
        if node.name in path:
            raise _cycle([*path[path.index(node.name) :], node.name])
        if node.name in ordered:
            return
        for parent in _parents(node):
            if parent in owners:
                visit(owners[parent], [*path, node.name])
        ordered[node.name] = node

    for node in sorted(nodes, key=lambda node: node.is_missingness):
        visit(node, [])
    return ModelSpec(tuple(ordered.values()))


def _parents(node: NodeSpec) -> list[tuple[Role, str]]:
    values = [(Role.VALUES, column) for column in node.formula.columns]
    return values + [(Role.MISSINGNESS, column) for column in node.formula.indicators]


def _owners(nodes: Collection[NodeSpec]) -> dict[tuple[Role, str], NodeSpec]:
    """Find the node that models each column's values, and each column's missingness."""
    owners = {(node.role, node.column): node for node in nodes}
    for node in nodes:
        if node.event is None:
            continue
        if (Role.VALUES, node.event) in owners:
            raise StemicError(
                f"Column {node.event!r} is the event of the node for {node.name!r}, which "
                "already models it. Remove its other node."
            )
        owners[Role.VALUES, node.event] = node
    return owners


def _refuse_repeats(nodes: Iterable[NodeSpec]) -> None:
    names: set[str] = set()
    for node in nodes:
        if node.name in names:
            raise StemicError(
                f"There are two nodes for {node.name!r}. Keep one, or use Model.replace."
            )
        names.add(node.name)


def _cycle(names: list[str]) -> StemicError:
    return StemicError(
        f"The nodes form a cycle: {' ← '.join(names)}. A joint model conditions each column only "
        "on those before it, so remove one of these predictors. Imputations still use every node "
        "that reads a column."
    )
