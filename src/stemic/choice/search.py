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
from stemic.core.errors import StemicError, check_choice, check_count, listing, quoted
from stemic.core.notes import Note
from stemic.core.seeds import Seed, root_seed
from stemic.core.workers import one_blas_thread, progress
from stemic.estimation.fitted import CRITERIA, Fitted, fit_binding
from stemic.estimation.maximise import Settings
from stemic.families.registry import CONTINUOUS, find_family
from stemic.formula.parsing import Term, parse, quote
from stemic.model.bound import learn_and_bind
from stemic.model.frames import check_frame
from stemic.model.graph import ModelSpec
from stemic.model.specification import NodeSpec, make_node
from stemic.regression.specification import RegressionSpec

_BENEFIT_OF_DOUBT = 2.0  # a change that screens this badly is still fitted


@dataclass(frozen=True, kw_only=True, eq=False)
class SearchPath:
    best: Fitted
    path: pd.DataFrame
    criterion: str
    notes: list[Note]


@dataclass(frozen=True)
class _Change:
    words: str
    node: NodeSpec
    guess: float  # at what the criterion would rise by


def search(
    model: ModelSpec,
    data: pd.DataFrame,
    *,
    analysis: RegressionSpec | str | None = None,
    criterion: str = "bic",
    weights: str | None = None,
    max_steps: int = 100,
    seed: Seed = None,
) -> SearchPath:
    check_choice("criterion", criterion, CRITERIA)
    check_count("max_steps", max_steps, 0)
    frame, root, notes = check_frame(data).copy(), root_seed(seed), list[str]()
    model, kept = _with_analysis(model, as_regression(analysis), notes)

    def fitted(model: ModelSpec) -> Fitted:
        return fit_binding(learn_and_bind(model, frame, weights), Settings(), root)

    steps = [("start", fitted(model))]
    events = [node.event for node in model.nodes if node.event]
    unused = [
        str(c)
        for c in frame.columns
        if str(c) not in model.columns
        and not pd.api.types.is_numeric_dtype(frame[c])
        and frame[c].map(type).nunique() > 1
    ]
    kinds = read_kinds(frame, model.columns, {str(weights), *events, *unused}, [])
    with one_blas_thread(), progress(None, "Changes tried") as bar:
        while True:
            current, before = steps[-1][1], len(steps)
            binding = current.binding
            screen = Screen(
                frame,
                weights,
                binding.draw(current.theta, np.arange(len(frame)), root % 2**62),
                criterion,
            )
            tried: set[NodeSpec] = set()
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
    rows = [(change, fit.llf, fit.n_params, fit.criterion(criterion)) for change, fit in steps]
    path = pd.DataFrame(rows, columns=["change", "llf", "n_params", criterion]).rename_axis("step")
    best = steps[-1][1]
    return SearchPath(best=best, path=path, criterion=criterion, notes=[*notes, *best.notes])


def _is_better(trial: Fitted, current: Fitted, criterion: str) -> bool:
    margin = 6 * math.hypot(trial.llf_se, current.llf_se) + 1e-3
    sound = trial.converged and trial.spread.flat.size <= current.spread.flat.size
    return sound and trial.criterion(criterion) < current.criterion(criterion) - margin


def _with_analysis(
    model: ModelSpec, regression: RegressionSpec | None, notes: list[str]
) -> tuple[ModelSpec, set[tuple[str, frozenset]]]:
    if regression is None:
        return model, set()
    outcome, terms = regression.outcomes[0], regression.formula.terms
    if outcome not in model.modelled:
        raise StemicError(
            f"The model has no node for {outcome!r}, the analysis's outcome, to keep its terms in. "
            "Add one."
        )
    node = model.node(outcome)
    if lacking := [term for term in terms if term.key not in {t.key for t in node.formula.terms}]:
        model = model.replace(node.with_terms([*node.formula.terms, *lacking]))
        notes.append(
            f"The analysis's {quoted(t.name for t in lacking)} went into the node for {outcome!r} "
            "at the start."
        )
    return model, {(outcome, term.key) for term in terms}


def _changes(
    fit: Fitted, screen: Screen, kinds: dict[str, Kind], kept: set[tuple[str, frozenset]]
) -> Iterator[_Change]:
    for node in fit.model.nodes:
        terms = node.formula.terms
        optional = [term for term in terms if (node.name, term.key) not in kept]
        for term, cost in cost_of_dropping(fit, node, screen.criterion).items():
            if term in optional and not is_needed(term, node):
                smaller = node.with_terms(other for other in terms if other != term)
                # Wald's statistic fails under separation, so the fit decides.
                yield _Change(
                    f"{node.name}: drop {term.name}", smaller, 0.0 if math.isnan(cost) else cost
                )
        for words, other in _alternatives(fit, node, optional, kinds):
            yield _Change(f"{node.name}: {words}", other, screen.score(other) - screen.score(node))


def _alternatives(
    fit: Fitted, node: NodeSpec, optional: list[Term], kinds: dict[str, Kind]
) -> Iterator[tuple[str, NodeSpec]]:
    model, binding, terms = fit.model, fit.binding, node.formula.terms
    later = {node.name}
    for other in model.nodes:
        later |= {other.name} if later & set(other.formula.columns) else set()
    families = {other.name: other.kind for other in model.nodes}
    # Only complete columns can join a Missing node, and only imputed ones another.
    usable = [
        k
        for c, k in kinds.items()
        if c not in later
        and not (k.missing.any() and (node.is_missingness or c not in binding.cells))
    ]
    codes = [
        f"C({quote(k.name)})"
        if families.get(k.name) == "Multinomial" and k.width == 1
        else k.term(families.get(k.name, ""))
        for k in usable
        if k.name not in node.formula.columns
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
            yield f"add {term.name}", node.with_terms([*terms, term])
    for term in simple:
        kind = kinds[term.columns[0]]
        uses = [other for other in terms if other.columns == term.columns]
        interacts = any(term.key < other.key for other in terms)
        if "LogNormal" in kind.families and not interacts and all(t in optional for t in uses):
            code = kind.term("LogNormal" if term.code == kind.term() else "")
            (swapped,) = parse(f"y ~ {code}").terms
            rest = (swapped if t == term else t for t in terms if t == term or t not in uses)
            yield f"{swapped.name} for {listing(t.name for t in uses)}", node.with_terms(rest)
    support = node.family.support
    if not node.is_missingness and not node.event and (support in CONTINUOUS or support == "count"):
        for family in families_for(kinds[node.name].values, support in CONTINUOUS):
            if family != node.kind:
                yield f"{family} for {node.kind}", make_node(find_family(family), str(node.formula))
