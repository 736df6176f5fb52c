"""The joint model: a directed acyclic graph of nodes."""

import functools
from collections.abc import Collection, Iterable
from dataclasses import dataclass

from stemic.core.errors import StemicError, nearest, quoted
from stemic.formula.grouping import several_groupings
from stemic.model.latent import check_uses_of_latent
from stemic.model.specification import Declaration, DerivedSpec, NodeSpec, Role, literal


@dataclass(frozen=True, eq=False, repr=False)
class ModelSpec:
    """Nodes, each after those that it reads. `make_model` puts them in that order."""

    in_order: tuple[Declaration, ...]

    @functools.cached_property
    def nodes(self) -> tuple[NodeSpec, ...]:
        """The nodes that have a likelihood."""
        return tuple(node for node in self.in_order if isinstance(node, NodeSpec))

    @functools.cached_property
    def derived(self) -> tuple[DerivedSpec, ...]:
        return tuple(node for node in self.in_order if isinstance(node, DerivedSpec))

    @functools.cached_property
    def has_recording_rules(self) -> bool:
        """Whether drawn values need anything done to them before they go in a completed set."""
        return bool(self.derived) or any(
            node.recording.changes_likelihood
            or node.recording.digits is not None
            or node.family.learns_transformation
            for node in self.nodes
        )

    @functools.cached_property
    def cluster(self) -> str | None:
        """The column of the clusters, if it has random effects or per= columns."""
        return next((node.cluster for node in self.nodes if node.cluster is not None), None)

    @functools.cached_property
    def per_columns(self) -> list[str]:
        return [node.column for node in self.nodes if node.per is not None]

    @functools.cached_property
    def shared_effects(self) -> set[str]:
        """The columns whose nodes' random intercepts are read through random()."""
        return {column for node in self.nodes for column in node.shared_effects}

    def is_by_cluster(self, node: NodeSpec) -> bool:
        """Whether a node counts once a cluster. A per= column's Missing node does too."""
        return node.column in self.per_columns

    def sources(self, node: NodeSpec) -> list[str]:
        """The columns that a node reads, with the parts of derived ones in their place."""
        names = [*node.reads, *node.recording.limit_columns]
        for derived in reversed(self.derived):
            if derived.column in names:
                names = [name for name in names if name != derived.column] + list(derived.reads)
        return list(dict.fromkeys(names))

    @functools.cached_property
    def latent(self) -> tuple[NodeSpec, ...]:
        return tuple(node for node in self.nodes if node.is_latent)

    @property
    def latent_columns(self) -> set[str]:
        return {node.column for node in self.latent}

    def replace(self, *nodes: Declaration) -> "ModelSpec":
        """Return a model in which these nodes replace those of the same name, or are added."""
        _refuse_repeats(nodes)
        merged = {node.name: node for node in (*self.in_order, *nodes)}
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
    def recorded(self) -> list[str]:
        """Those of them that are in the data, and not latent."""
        return [node.column for node in self.with_role(Role.VALUES) if not node.is_latent]

    @property
    def events(self) -> list[str]:
        return [node.event for node in self.nodes if node.event is not None]

    @property
    def columns(self) -> list[str]:
        """The columns of the data whose values the model reads."""
        names = [*self.modelled, *self.events, *(derived.column for derived in self.derived)]
        names += [column for node in self.in_order for column in node.reads]
        for node in self.nodes:
            names += [*node.recording.flags, *node.recording.limit_columns]
        latent = self.latent_columns
        return [name for name in dict.fromkeys(names) if name not in latent]

    @property
    def indicators(self) -> list[str]:
        """The columns whose missingness the model reads."""
        selection = self.with_role(Role.MISSINGNESS)
        names = [name for node in selection for name in (node.column, *node.indicators)]
        return list(dict.fromkeys(names))

    @property
    def selecting(self) -> set[str]:
        """The columns on whose values missingness depends, where they may be unrecorded."""
        selection = self.with_role(Role.MISSINGNESS)
        return set().union(*(set(n.reads) - n.recording.recorded_by_gate for n in selection))

    def mechanism(self, incomplete: Collection[str]) -> str:
        selection = self.with_role(Role.MISSINGNESS)
        shares = any(node.shared_effects for node in selection)
        if shares or any(column in incomplete for column in self.selecting):
            return "MNAR"
        reads_values = any(node.reads for node in selection)
        return "MCAR" if self.indicators and not reads_values else "MAR"

    def _describe_mechanism(self) -> str:
        """Name the mechanism as far as the model tells it without data."""
        if not self.indicators:
            return "MAR (missingness is ignorable, and not modelled)"
        mechanism = self.mechanism([*self.indicators, *self.latent_columns])
        unsure = [column for column in self.modelled if column in self.selecting]
        if mechanism != "MAR" or not unsure:
            return mechanism
        # A line break in a name would end the comment, and the rest would be code.
        names = ", ".join(name if name.isprintable() else literal(name) for name in unsure)
        return f"MAR, provided that {names} {'are' if unsure[1:] else 'is'} complete"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ModelSpec) and set(self.in_order) == set(other.in_order)

    def __hash__(self) -> int:
        return hash(frozenset(self.in_order))

    def __repr__(self) -> str:
        """Return Python that declares it."""
        lines = "".join(f"    {node!r},\n" for node in self.in_order)
        return f"st.Model(  # {self._describe_mechanism()}\n{lines})"


def make_model(*nodes: Declaration) -> ModelSpec:
    """Put parents first and Missing nodes last, and otherwise keep the order given."""
    if not any(isinstance(node, NodeSpec) for node in nodes):
        raise StemicError("A model needs at least one node, such as Normal('y ~ x').")
    _refuse_repeats(nodes)
    check_uses_of_latent(nodes)
    owners = _owners(nodes)
    ordered: dict[str, Declaration] = {}

    def visit(node: Declaration, path: list[Declaration]) -> None:
        if node in path:
            raise _cycle([*path[path.index(node) :], node])
        if node.name in ordered:
            return
        for parent in _parents(node):
            if parent in owners:
                _check_may_read(node, owners[parent])
                visit(owners[parent], [*path, node])
        if isinstance(node, NodeSpec):
            _check_shared_effects(node, owners)
            for column in node.shared_effects:
                visit(owners[Role.VALUES, column], [*path, node])
        ordered[node.name] = node

    for node in sorted(nodes, key=lambda node: node.role is Role.MISSINGNESS):
        visit(node, [])
    model = ModelSpec(tuple(ordered.values()))
    _check_levels(model)
    return model


def _check_levels(model: ModelSpec) -> None:
    """Refuse what a model of rows within one set of clusters cannot mean."""
    groupings = dict.fromkeys(node.cluster for node in model.nodes if node.cluster is not None)
    if len(groupings) > 1:
        nodes = [next(node for node in model.nodes if node.cluster == each) for each in groupings]
        terms = [f"per={n.per!r}" if n.per else str(n.formula.random[0]) for n in nodes]
        raise StemicError(f"In the model, {several_groupings(' and '.join(terms))}")
    if model.cluster in model.modelled:
        raise StemicError(
            f"Column {model.cluster!r} labels the clusters, so it cannot have a node. Remove it."
        )
    for node in filter(model.is_by_cluster, model.nodes):
        by_row = set(model.sources(node)) & set(model.modelled) - set(model.per_columns)
        if by_row:
            raise StemicError(
                f"The node for {node.name!r} has one value a cluster, so it cannot read "
                f"{quoted(sorted(by_row))}, modelled row by row. Let those nodes read "
                f"{node.column!r} instead, or give them per={model.cluster!r} too."
            )
        if node.formula.random:
            raise StemicError(
                f"The node for {node.name!r} has one value a cluster, so {node.formula.random[0]} "
                "cannot be told from its own noise. Remove the random effects."
            )


def _check_shared_effects(node: NodeSpec, owners: dict[tuple[Role, str], Declaration]) -> None:
    for column in node.shared_effects:
        owner = owners.get((Role.VALUES, column))
        brackets = owner.formula.random if isinstance(owner, NodeSpec) else ()
        if owner is node or not any(effects.intercept for effects in brackets):
            raise StemicError(
                f"The node for {node.name!r} uses random({column}), the random intercept of "
                f"another node for {column!r}, and the model has none. Add one such as "
                f"'{column} ~ (1 | cluster)', or remove the term."
            )


def _parents(node: Declaration) -> list[tuple[Role, str]]:
    values = [(Role.VALUES, column) for column in node.reads]
    if isinstance(node, NodeSpec):
        values += [(Role.VALUES, column) for column in node.recording.limit_columns]
    return values + [(Role.MISSINGNESS, column) for column in node.indicators]


def _check_may_read(reader: Declaration, parent: Declaration) -> None:
    """A column that stays empty behind its gate can be read only behind the same gate."""
    if not isinstance(parent, NodeSpec) or parent.is_missingness:
        return
    gate = parent.recording.where
    if gate is None or parent.recording.otherwise is not None:
        return
    if isinstance(reader, NodeSpec) and (
        reader.recording.where == gate or reader.column == parent.column
    ):
        return
    raise StemicError(
        f"The node for {reader.name!r} reads {parent.column!r}, which has no value where "
        f"{gate.text} is false. Say what it is there, as with otherwise=0."
    )


def _owners(nodes: Collection[Declaration]) -> dict[tuple[Role, str], Declaration]:
    """Find the node that models each column's values, and each column's missingness."""
    owners = {(node.role, node.column): node for node in nodes}
    for node in nodes:
        if not isinstance(node, NodeSpec) or node.event is None:
            continue
        if (Role.VALUES, node.event) in owners:
            raise StemicError(
                f"Column {node.event!r} is the event of the node for {node.name!r}, which "
                "already models it. Remove its other node."
            )
        owners[Role.VALUES, node.event] = node
    return owners


def _refuse_repeats(nodes: Iterable[Declaration]) -> None:
    names: set[str] = set()
    for node in nodes:
        if node.name in names:
            raise StemicError(
                f"There are two nodes for {node.name!r}. Keep one, or use Model.replace."
            )
        names.add(node.name)


def _cycle(nodes: list[Declaration]) -> StemicError:
    chain = " ← ".join(node.name for node in nodes)
    derived = [node for node in nodes if isinstance(node, DerivedSpec)]
    if derived:
        return StemicError(
            f"The nodes form a cycle through the derived column {derived[0].column!r}: {chain}. "
            f"It is computed as {derived[0].formula!r}, so it cannot help to predict its own "
            f"parts. Remove it from the node for {nodes[nodes.index(derived[0], 1) - 1].name!r}."
        )
    return StemicError(
        f"The nodes form a cycle: {chain}. A joint model conditions each column only on those "
        "before it, so remove one of these predictors. Imputations still use every node that "
        "reads a column."
    )
