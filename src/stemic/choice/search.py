"""Improve a model one change at a time."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from stemic.choice.column_kinds import Kind, families_for, read_kinds
from stemic.choice.screening import Screen, cost_of_dropping, is_needed
from stemic.choice.suggest import as_regression
from stemic.core.errors import (
    StemicError,
    check_choice,
    check_count,
    listing,
    quoted,
    warn_of_doubts,
)
from stemic.core.seeds import Seed, root_seed
from stemic.core.text import Block, Code, Heading, Notes, Printable, Table
from stemic.core.workers import one_blas_thread, progress
from stemic.estimation.fitted import CRITERIA, Fit, fit_binding
from stemic.estimation.maximise import Settings
from stemic.families.registry import CONTINUOUS, find_family
from stemic.formula.parsing import Term, parse, quote
from stemic.model.bound import Binding
from stemic.model.frames import check_frame
from stemic.model.graph import Model
from stemic.model.specification import Node, make_node
from stemic.regression.specification import Regression

_BENEFIT_OF_DOUBT = 2.0  # a change that screens this badly is still fitted


class Search(Printable):
    """The end of a stepwise search, and the way there.

    Attributes
    ----------
    best : Fit
    model : Model
    path : DataFrame
        By step: the ``change``, ``llf``, ``n_params`` and the criterion.
    notes : list of str
    """

    def __init__(self, steps: list[tuple[str, Fit]], criterion: str, notes: list[str]) -> None:
        self.best, self.model, self._criterion = steps[-1][1], steps[-1][1].model, criterion
        rows = [(change, fit.llf, fit.n_params, getattr(fit, criterion)) for change, fit in steps]
        self.path = pd.DataFrame(
            rows, columns=["change", "llf", "n_params", criterion]
        ).rename_axis("step")
        self.notes = [*notes, *self.best.notes]

    def _blocks(self) -> list[Block]:
        return [
            Heading(f"Stepwise search by {self._criterion.upper()}"),
            Table(self.path, {"llf": ".2f", self._criterion: ".1f"}),
            Code(repr(self.model)),
            Notes(self.notes),
        ]


@dataclass(frozen=True)
class _Change:
    words: str
    node: Node
    guess: float  # at what the criterion would rise by


def search(
    model: Model,
    data: pd.DataFrame,
    *,
    analysis: Regression | str | None = None,
    criterion: str = "bic",
    weights: str | None = None,
    max_steps: int = 100,
    seed: Seed = None,
) -> Search:
    """Improve a model step by step, by its observed-data criterion.

    A step drops a term, adds a column, a square or a product, takes a predictor's log, or changes
    a family. Changes are screened on completed data, and the promising ones fitted in full. A
    search never adds an MNAR term, since skewness imitates selection: declare those yourself.

    Parameters
    ----------
    model : Model
        The start, such as ``ranking.best.model``.
    data : DataFrame
    analysis : Regression or str, optional
        Its terms are put in its outcome's node, and stay there.
    criterion : {"bic", "aic", "aicc"}
    weights : str, optional
    max_steps : int
    seed : int or numpy.random.Generator, optional

    Returns
    -------
    Search
    """
    check_choice("criterion", criterion, CRITERIA)
    check_count("max_steps", max_steps, 0)
    if not isinstance(model, Model):
        raise StemicError(
            f"search starts from a Model, not {type(model).__name__}. Use fit.model, or one from "
            "st.suggest."
        )
    frame, root, notes = check_frame(data).copy(), root_seed(seed), list[str]()
    model, kept = _with_analysis(model, as_regression(analysis), notes)

    def fitted(model: Model) -> Fit:
        return fit_binding(Binding(model, frame, weights), Settings(), root)

    steps = [("start", fitted(model))]
    events = [node._event for node in model.nodes if node._event]
    unused = [
        str(c)
        for c in frame.columns
        if str(c) not in model._columns
        and not pd.api.types.is_numeric_dtype(frame[c])
        and frame[c].map(type).nunique() > 1
    ]
    kinds = read_kinds(frame, model._columns, {str(weights), *events, *unused}, [])
    with one_blas_thread(), progress(None, "Changes tried") as bar:
        while True:
            current, before = steps[-1][1], len(steps)
            binding = current._binding
            screen = Screen(
                frame,
                weights,
                binding.draw(current._record.theta, np.arange(len(frame)), root % 2**62),
                criterion,
            )
            tried: set[Node] = set()
            while len(steps) <= max_steps:
                changes = [
                    c
                    for c in _changes(current, screen, kinds, kept)
                    if c.guess < _BENEFIT_OF_DOUBT and c.node not in tried
                ]
                if not changes:
                    break
                for change in sorted(changes, key=lambda change: change.guess):
                    tried.add(change.node)
                    bar.update()
                    try:
                        trial = fitted(current.model.replace(change.node))
                    except StemicError:
                        continue
                    if _is_better(trial, current, criterion):
                        steps.append((change.words, current := trial))
                        break
            if len(steps) == before:
                break
    if len(steps) > max_steps:
        notes.append(f"The search stopped at max_steps={max_steps}, and might have gone further.")
    result = Search(steps, criterion, notes)
    warn_of_doubts(result.notes)
    return result


def _is_better(trial: Fit, current: Fit, criterion: str) -> bool:
    margin = 6 * math.hypot(trial.llf_se, current.llf_se) + 1e-3
    sound = trial.converged and trial._record.spread.flat.size <= current._record.spread.flat.size
    return sound and getattr(trial, criterion) < getattr(current, criterion) - margin


def _with_analysis(
    model: Model, regression: Regression | None, notes: list[str]
) -> tuple[Model, set[tuple[str, frozenset]]]:
    if regression is None:
        return model, set()
    outcome, terms = regression._outcomes[0], regression._formula.terms
    if outcome not in model._modelled:
        raise StemicError(
            f"The model has no node for {outcome!r}, the analysis's outcome, to keep its terms in. "
            "Add one."
        )
    node = model._node(outcome)
    if lacking := [term for term in terms if term.key not in {t.key for t in node._formula.terms}]:
        model = model.replace(node._with_terms([*node._formula.terms, *lacking]))
        notes.append(
            f"The analysis's {quoted(t.name for t in lacking)} went into the node for {outcome!r} "
            "at the start."
        )
    return model, {(outcome, term.key) for term in terms}


def _changes(
    fit: Fit, screen: Screen, kinds: dict[str, Kind], kept: set[tuple[str, frozenset]]
) -> Iterator[_Change]:
    for node in fit.model.nodes:
        terms = node._formula.terms
        optional = [term for term in terms if (node.name, term.key) not in kept]
        for term, cost in cost_of_dropping(fit, node, screen.criterion).items():
            if term in optional and not is_needed(term, node):
                smaller = node._with_terms(other for other in terms if other != term)
                # Wald's statistic fails under separation, so the fit decides.
                yield _Change(
                    f"{node.name}: drop {term.name}", smaller, 0.0 if math.isnan(cost) else cost
                )
        for words, other in _alternatives(fit, node, optional, kinds):
            yield _Change(f"{node.name}: {words}", other, screen.score(other) - screen.score(node))


def _alternatives(
    fit: Fit, node: Node, optional: list[Term], kinds: dict[str, Kind]
) -> Iterator[tuple[str, Node]]:
    model, binding, terms = fit.model, fit._binding, node._formula.terms
    later = {node.name}
    for other in model.nodes:
        later |= {other.name} if later & set(other._formula.columns) else set()
    families = {other.name: other.family for other in model.nodes}
    # Only complete columns can join a Missing node, and only imputed ones another.
    usable = [
        k
        for c, k in kinds.items()
        if c not in later and not (k.missing.any() and (node._link or c not in binding.cells))
    ]
    codes = [
        f"C({quote(k.name)})"
        if families.get(k.name) == "Multinomial" and k.width == 1
        else k.term(families.get(k.name, ""))
        for k in usable
        if k.name not in node._formula.columns
    ]
    simple = [
        t
        for t in terms
        if len(t.factors) == len(t.columns) == 1 and t.columns[0] in {k.name for k in usable}
    ]
    simple = [
        t
        for t in simple
        if t.code in (kinds[t.columns[0]].term(), kinds[t.columns[0]].term("LogNormal"))
    ]
    codes += [f"I({term.code} ** 2)" for term in simple if kinds[term.columns[0]].continuous]
    codes += [f"{a.code}:{b.code}" for a, b in itertools.combinations(simple[:8], 2)]
    for term in parse(f"y ~ {' + '.join(codes) or 1}").terms:
        if term.key not in {known.key for known in terms}:
            yield f"add {term.name}", node._with_terms([*terms, term])
    for term in simple:
        kind = kinds[term.columns[0]]
        uses = [other for other in terms if other.columns == term.columns]
        interacts = any(term.key < other.key for other in terms)
        if "LogNormal" in kind.families and not interacts and all(t in optional for t in uses):
            code = kind.term("LogNormal" if term.code == kind.term() else "")
            (swapped,) = parse(f"y ~ {code}").terms
            rest = (swapped if t == term else t for t in terms if t == term or t not in uses)
            yield f"{swapped.name} for {listing(t.name for t in uses)}", node._with_terms(rest)
    support = node._family.support
    if not node._link and not node._event and (support in CONTINUOUS or support == "count"):
        for family in families_for(kinds[node.name].values, support in CONTINUOUS):
            if family != node.family:
                yield f"{family} for {node.family}", make_node(find_family(family), node.formula)
