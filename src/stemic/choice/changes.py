"""The single changes that a search may make to a model."""

import dataclasses
import itertools
import math
from collections.abc import Collection, Iterator
from dataclasses import dataclass

import numpy as np

from stemic.choice.column_kinds import Column
from stemic.choice.offers import MOST_IN_PRODUCTS, power_code, terms_of
from stemic.choice.screening import Screen, cost_of_dropping, is_needed
from stemic.core.errors import listing
from stemic.estimation.fitted import Fitted
from stemic.families.registry import CONTINUOUS, find_family
from stemic.formula.parsing import Factor, RandomEffects, Term, quote
from stemic.model.graph import ModelSpec
from stemic.model.specification import NodeSpec

Required = Collection[tuple[str, frozenset[Factor]]]  # terms, by their node's name and their key
_Alternatives = Iterator[tuple[str, NodeSpec]]  # each with its description


@dataclass(frozen=True)
class Change:
    description: str
    node: NodeSpec
    expected_rise: float  # of the criterion


def possible_changes(
    fit: Fitted, screen: Screen, kinds: dict[str, Column], required: Required
) -> Iterator[Change]:
    for node in fit.model.nodes:
        optional = [term for term in node.formula.terms if (node.name, term.key) not in required]
        yield from _drops(fit, node, optional, screen.criterion)
        if node.is_latent:  # it has no recorded value on which a change could be screened
            continue
        usable = _usable_columns(fit, node, kinds)
        effects = [
            term
            for term in node.formula.terms
            if _is_column_or_log(term) and term.columns[0] in usable
        ]
        alternatives = [
            *_additions(fit.model, node, effects, usable),
            *_other_scales(node, effects, optional, usable),
            *_other_families(node, kinds),
            *_other_intercept(fit.model, node),
        ]
        for description, other in alternatives:
            rise = screen.score(other) - screen.score(node)
            yield Change(f"{node.name}: {description}", other, rise)


def _drops(fit: Fitted, node: NodeSpec, optional: list[Term], criterion: str) -> Iterator[Change]:
    for term, cost in cost_of_dropping(fit, node, criterion).items():
        if term in optional and not is_needed(term, node):
            smaller = node.with_terms(other for other in node.formula.terms if other != term)
            # Wald's statistic fails under separation, so the fit decides.
            rise = 0.0 if math.isnan(cost) else cost
            yield Change(f"{node.name}: drop {term.name}", smaller, rise)


def _usable_columns(fit: Fitted, node: NodeSpec, kinds: dict[str, Column]) -> dict[str, Column]:
    """Find the columns that a node could read without making a cycle, or making it MNAR."""
    descendants = {node.name}
    for other in fit.model.in_order:
        if descendants.intersection([*other.reads, *other.shared_effects]):
            descendants.add(other.name)
    imputed = () if node.is_missingness else fit.binding.completed_columns
    return {
        name: kind
        for name, kind in kinds.items()
        if name not in descendants and (name in imputed or not kind.missing.any())
    }


def _additions(
    model: ModelSpec, node: NodeSpec, effects: list[Term], usable: dict[str, Column]
) -> _Alternatives:
    absent = [kind for name, kind in usable.items() if name not in node.formula.columns]
    offers = terms_of(_as_predictor(kind, model) for kind in absent)
    offers += _squares_and_products(effects, usable)
    present = {term.key for term in node.formula.terms}
    for term in offers:
        if term.key not in present:
            yield f"add {term.name}", node.with_terms([*node.formula.terms, term])


def _as_predictor(kind: Column, model: ModelSpec) -> str:
    """Spell a column on the scale on which its own node has it."""
    family = model.node(kind.name).kind if kind.name in model.modelled else ""
    if family == "Multinomial" and kind.levels is None:
        return f"C({quote(kind.name)})"
    if family == "NormalScores":
        return f"nscore({kind.code})"
    is_logged = family in ("LogNormal", "Gamma", "BoxCox") and kind.distinct[0] > 0
    return f"log({kind.code})" if is_logged else kind.code


def _is_column_or_log(term: Term) -> bool:
    match [factor.syntax for factor in term.factors]:
        case [("col", _)] | [("call", "log" | "nscore", (("col", _),), _)]:
            return True
    return False


def _squares_and_products(effects: list[Term], usable: dict[str, Column]) -> list[Term]:
    squares = [
        power_code(e.code, 2)
        for e in effects
        if usable[e.columns[0]].is_ordered and not usable[e.columns[0]].is_nominal
    ]
    pairs = itertools.combinations(effects[:MOST_IN_PRODUCTS], 2)
    return terms_of([*squares, *(f"{a.code}:{b.code}" for a, b in pairs)])


def _other_scales(
    node: NodeSpec, effects: list[Term], optional: list[Term], usable: dict[str, Column]
) -> _Alternatives:
    """Put a positive column's log in place of all its terms, or the column in place of its log."""
    terms = node.formula.terms
    for effect in effects:
        kind = usable[effect.columns[0]]
        replaced = [term for term in terms if term.columns == effect.columns]
        interacts = any(effect.key < term.key for term in terms)
        is_positive = not kind.is_nominal and kind.distinct[0] > 0
        if not is_positive or interacts or not set(replaced) <= set(optional):
            continue
        column, log = terms_of([kind.code, f"log({kind.code})"])
        swapped = log if effect.key == column.key else column
        kept = [term for term in terms if term == effect or term not in replaced]
        kept[kept.index(effect)] = swapped
        names = listing(term.name for term in replaced)
        yield f"{swapped.name} for {names}", node.with_terms(kept)


def _other_intercept(model: ModelSpec, node: NodeSpec) -> _Alternatives:
    """In a model with clusters, give a node a random intercept, or take away its only one."""
    if model.cluster is None or model.is_by_cluster(node) or node.name in model.shared_effects:
        return
    intercept = RandomEffects((), True, model.cluster)
    if node.formula.random in ((), (intercept,)):
        verb, random = ("drop", ()) if node.formula.random else ("add", (intercept,))
        formula = dataclasses.replace(node.formula, random=random)
        yield f"{verb} {intercept}", node.with_formula(formula)


def _other_families(node: NodeSpec, kinds: dict[str, Column]) -> _Alternatives:
    is_continuous = node.family.support in CONTINUOUS
    if node.is_missingness or node.event or not (is_continuous or node.family.support == "count"):
        return
    amounts = kinds[node.name].values
    if node.recording.zero is not None or node.recording.where is not None:
        amounts = amounts[(amounts != 0) & (amounts != node.recording.otherwise)]
    for name in _families_for(amounts, is_continuous):
        family = find_family(name)
        if name != node.kind and (node.recording.scale is None or family.dispersion):
            yield f"{name} for {node.kind}", dataclasses.replace(node, family=family)


def _families_for(amounts: np.ndarray, is_continuous: bool) -> tuple[str, ...]:
    if not is_continuous:
        return ("Poisson", "NegativeBinomial")
    low, high = np.nanmin(amounts), np.nanmax(amounts)
    positive = ("LogNormal", "Gamma", "BoxCox") if low > 0 else ()
    return ("Normal", *positive, *(("Beta",) if low > 0 and high < 1 else ()), "StudentT")
