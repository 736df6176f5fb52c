"""Find what an analysis uses and the imputation model leaves out."""

import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from pandas.api import types

from stemic.core.errors import StemicError, quoted
from stemic.core.notes import Note, doubt
from stemic.formula.parsing import Formula, Syntax, Term, parse, quote
from stemic.inference.grouping import check_levels
from stemic.model.bound import Binding
from stemic.model.frames import is_missing, labels_of
from stemic.model.graph import ModelSpec
from stemic.model.specification import Role

_RECODINGS = ("I", "C", "center", "scale")
_FINE = 10  # distinct values; a coarser copy of an outcome, such as a median split, loses too much


@dataclass(frozen=True, kw_only=True)
class _NodeColumns:
    """A node, with the outcome's name beside that of any column which stands in for it."""

    responses: set[str]  # its column, and any event column
    members: set[str]  # those, and the columns that it reads
    terms: tuple[Term, ...]


def read_formula(text: str | None, binding: Binding) -> Formula | None:
    """Parse another library's formula, or failing that find the columns that it mentions."""
    if text is None or "~" not in text:
        return None
    try:
        return parse(re.sub(r"Q\((['\"])(.*?)\1\)", r"`\2`", text), ("|",))
    except StemicError:
        left, right = (_columns_in(side, binding) for side in text.split("~", 1))
    return parse(f"{left} ~ {right}") if left and right else None


def _columns_in(code: str, binding: Binding) -> str:
    names = labels_of(binding.frame)
    found = [name for name in names if re.search(rf"(?<![\w.]){re.escape(name)}(?![\w.])", code)]
    return " + ".join(map(quote, found))


def check_congenial(
    formula: Formula,
    events: Sequence[str],
    binding: Binding,
    cluster: str | None,
    suggested: Sequence[ModelSpec],
) -> list[Note]:
    """`events` are columns, any of which tells a survival analysis's events from censored times.

    `cluster` is the column by which the analysis groups its rows. `suggested` has each set's model,
    if the automatic path drew the sets.
    """
    columns = {name: binding.frame[label] for name, label in labels_of(binding.frame).items()}
    outcomes = columns.keys() & formula.response_columns
    events = [name for name in events if name in columns and columns[name].nunique() > 1]
    adjustments = [Term((factor,)) for factor in (*formula.offsets, *formula.strata)]
    terms = [term for term in (*formula.terms, *adjustments) if set(term.columns) <= columns.keys()]
    predictors = {name for term in (*terms, *formula.random_slopes) for name in term.columns}
    used = outcomes | (predictors & columns.keys())

    notes = []
    counts = binding.units.weights > 0
    unfilled = used - binding.completed_columns
    if left := sorted(name for name in unfilled if is_missing(columns[name])[counts].any()):
        finding = (
            f"The analysis uses {quoted(left)}, which no node imputes, so it may have dropped rows."
        )
        notes.append(doubt("not imputed", finding, "Add a node."))
    filled = binding.missing.keys() & {*binding.cells, *binding.layout.derived}
    imputed = used.union(events) & filled
    if not imputed or not outcomes:
        return notes

    if cluster is not None and binding.units.survey is None:
        notes += check_levels(formula, cluster, imputed, binding)

    def omitted_by(model: ModelSpec) -> list[str]:
        nodes = _nodes(model, binding, outcomes, events, columns)
        omitted = _omitted(outcomes, terms, imputed, nodes, binding)
        # A survival outcome has two parts, and each must bear on the imputations.
        by_event = [_omitted({event}, terms, imputed, nodes, binding) for event in events]
        return omitted + (by_event[0] if events and all(by_event) else [])

    by_model = {model: omitted_by(model) for model in set(suggested) or [binding.model]}
    omissions = [by_model[model] for model in suggested or [binding.model]]
    if any(omissions):
        advice = "Give st.impute this analysis=." if suggested else _remedy(outcomes, events)
        notes.append(doubt("uncongenial", _finding(omissions), advice))
    return notes


def _finding(omissions: list[list[str]]) -> str:
    """Each list has the terms that one set's model lacks."""
    terms = quoted(dict.fromkeys(itertools.chain(*omissions)))
    lacking = sum(map(bool, omissions))
    which = "" if lacking == len(omissions) else f" of {lacking} of the {len(omissions)} sets"
    return (
        f"The imputation model{which} leaves out {terms} of the analysis, so estimates are biased "
        "towards zero."
    )


def _remedy(outcomes: set[str], events: Sequence[str]) -> str:
    if not events:
        return f"Give the model a node for {quoted(sorted(outcomes))} with the analysis's terms."
    return (
        f"Give the model a survival node for {quoted(sorted(outcomes))} with event={events[0]!r} "
        "and the analysis's terms."
    )


def _nodes(
    model: ModelSpec,
    binding: Binding,
    outcomes: set[str],
    events: Sequence[str],
    columns: dict[str, pd.Series],
) -> list[_NodeColumns]:
    nodes = model.with_role(Role.VALUES)
    modelled = {name for node in nodes for name in (node.column, *node.formula.columns)}
    # An imputed outcome is not tied to its copies, so only a recorded one has stand-ins.
    stand_ins = {
        outcome: {
            name
            for name in modelled & columns.keys()
            if _is_monotone(columns[name], columns[outcome])
        }
        for outcome in outcomes - binding.cells.keys()
    }
    for derived in model.derived:  # a derived outcome is modelled through its parts
        if derived.column in outcomes:
            stand_ins[derived.column] = set(derived.reads)

    def with_outcomes(names: set[str]) -> set[str]:
        return names | {outcome for outcome, copies in stand_ins.items() if copies & names}

    described = []
    for node in nodes:
        responses = {node.column, node.event or node.column}
        if node.event is not None:  # an analysis of one cause has an indicator of its own
            causes = columns[node.event].to_numpy()
            responses |= {e for e in events if columns[e].groupby(causes).nunique().max() == 1}
        members = responses.union(node.reads)
        described.append(
            _NodeColumns(
                responses=with_outcomes(responses),
                members=with_outcomes(members),
                terms=node.formula.terms,
            )
        )
    return described + _through_latent_columns(described, binding)


def _through_latent_columns(nodes: list[_NodeColumns], binding: Binding) -> list[_NodeColumns]:
    """Columns that meet the same latent column, or related ones, are related to each other."""
    groups: list[set[str]] = []
    latent = binding.model.latent_columns
    for node in nodes:
        if linking := node.members & latent:
            joined = node.members.union(*(group for group in groups if group & linking))
            groups = [*(group for group in groups if not group & linking), joined]
    return [_NodeColumns(responses=set(), members=group, terms=()) for group in groups]


def _is_monotone(column: pd.Series, outcome: pd.Series) -> bool:
    """Whether a column rises or falls with the outcome, as a log or a cumulative hazard does."""
    if not (types.is_numeric_dtype(column) and types.is_numeric_dtype(outcome)):
        return False
    if column.hasnans or outcome.hasnans or column.nunique() < min(_FINE, outcome.nunique()):
        return False
    values = column.to_numpy(dtype=float)
    for signed in (values, -values):
        order = np.lexsort((signed, outcome.to_numpy(dtype=float)))
        if (np.diff(signed[order]) >= 0).all():
            return True
    return False


def _omitted(
    outcomes: set[str],
    terms: list[Term],
    imputed: set[str],
    nodes: list[_NodeColumns],
    binding: Binding,
) -> list[str]:
    """The outcomes that the model lacks, or else the terms that it does not relate to them."""
    if lacking := outcomes.difference(*(node.members for node in nodes)):
        return sorted(lacking)
    return [t.name for t in terms if not _is_supported(t, outcomes, imputed, nodes, binding)]


def _is_supported(
    term: Term, outcomes: set[str], imputed: set[str], nodes: list[_NodeColumns], binding: Binding
) -> bool:
    columns = set(term.columns)
    if not (columns | outcomes) & imputed:
        # Its own data are whole, but the imputed columns must meet the outcome given it.
        joint = [node for node in nodes if node.members & imputed and node.members & outcomes]
        return all(any(column in node.members for node in joint) for column in columns)
    outcome_terms = [other for node in nodes if node.responses & outcomes for other in node.terms]
    if any(_implies(other, term) for other in outcome_terms):
        return True
    if len(columns) > 1:
        # An interaction can be written from another side, as x ~ y:z for y ~ x:z.
        return any(
            columns | outcomes <= node.responses.union(other.columns)
            for node in nodes
            if not node.responses & outcomes
            for other in node.terms
        )
    related = any(columns | outcomes <= node.members for node in nodes)
    return related and _is_linear(term, binding)


def _is_linear(term: Term, binding: Binding) -> bool:
    """Whether a term of one column is linear on a scale on which a node could relate it."""
    if len(term.factors) != 1 or len(term.columns) != 1:
        return False
    syntax = _bare(term.factors[0].syntax)
    response = binding.cells.get(term.columns[0])
    if response is not None and len(response.labels) == 2:
        return True  # any function of two values is
    if syntax[:2] == ("call", "log"):
        if response is None or response.family.learns_transformation:
            return True  # normal scores are the same for a column and for its log
        return response.family.support in ("positive", "ordered")
    return bool(syntax[0] == "col")


def _implies(modelled: Term, analysed: Term) -> bool:
    """Whether a term of the model allows the effect that a term of the analysis estimates."""
    ours = {_bare(factor.syntax) for factor in modelled.factors}
    theirs = {_bare(factor.syntax) for factor in analysed.factors}
    if ours == theirs:
        return True
    if len(ours) > 1 or len(theirs) > 1:
        return False
    base, degree = _as_power(*ours)
    analysed_base, analysed_degree = _as_power(*theirs)
    return base == analysed_base and degree >= analysed_degree


def _as_power(syntax: Syntax) -> tuple[Syntax, float]:
    """Read a power or a polynomial as its base and its highest degree."""
    match syntax:
        case ("pow", base, ("const", k)) | ("call", "poly", (base, ("const", k)), _):
            if k >= 1 and k % 1 == 0:
                return _bare(base), k
    return syntax, 1


def _bare(syntax: Syntax) -> Syntax:
    """An expression without what only recodes it, or changes its origin or unit."""
    match syntax:
        case ("call", function, (inner, *_), _) if function in _RECODINGS:
            return _bare(inner)
        case ("add" | "sub" | "mul" | "div", inner, ("const", _)):
            return _bare(inner)
        case ("add" | "sub" | "mul", ("const", _), inner):
            return _bare(inner)
    return syntax
