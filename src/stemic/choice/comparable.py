"""Criteria and tests compare only likelihoods of the same data."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy

from stemic.core.errors import StemicError, listing, quoted
from stemic.core.notes import doubt, warn_of_doubts
from stemic.estimation.fitted import Fitted
from stemic.families.registry import CONTINUOUS
from stemic.formula.parsing import Term
from stemic.model.frames import is_missing, labels_of
from stemic.model.graph import ModelSpec
from stemic.model.specification import NodeSpec, Role

_WHY = "Their likelihoods are of different data, so they cannot be compared."
_SHORTFALL = 0.01  # in −2 llf, by which a converged fit may miss its maximum


def check_same_columns(candidates: Mapping[str, ModelSpec]) -> None:
    """Refuse candidates that model different columns, or one column in different measures."""
    first: dict[str, tuple[str, NodeSpec]] = {}
    for name, model in candidates.items():
        for node in model.nodes:
            if not (node.is_missingness or node.is_latent):
                first.setdefault(node.name, (name, node))
    for name, model in candidates.items():
        for column, (owner, theirs) in first.items():
            if column in (derived.column for derived in model.derived):
                raise StemicError(
                    f"Column {column!r} has a distribution in candidate {owner!r} and is derived "
                    f"in {name!r}. {_WHY} Derive the same columns in both."
                )
            if column not in model.recorded:
                raise StemicError(
                    f"Candidate {owner!r} has a node for {column!r} and candidate {name!r} has "
                    f"none. {_WHY} Add a node for {column!r} to {name!r}, such as {theirs!r}."
                )
            ours = model.node(column)
            if (ours.family.support in CONTINUOUS) != (theirs.family.support in CONTINUOUS):
                raise StemicError(
                    f"Column {column!r} is {theirs.kind} in candidate {owner!r} and "
                    f"{ours.kind} in {name!r}. One is a density, which changes with the "
                    "column's units, and the other a probability mass, so they cannot be "
                    "compared. Use continuous families in both, or discrete ones in both."
                )
            if ours.event != theirs.event:
                raise StemicError(
                    f"Candidates {owner!r} and {name!r} disagree on which values of {column!r} "
                    f"are censored. {_WHY} Use Weibull or Cox, with the same event= in both."
                )
            if ours.per != theirs.per:
                raise StemicError(
                    f"Candidates {owner!r} and {name!r} disagree on whether {column!r} has one "
                    f"value a cluster or one a row. {_WHY} Give both nodes the same per=."
                )
            _check_same_masses((owner, theirs), (name, ours))
    _check_same_gates_of_indicators(candidates)


def _check_same_masses(*nodes: tuple[str, NodeSpec]) -> None:
    """Two candidates' nodes for one column must agree on which recorded values are masses."""
    (a, first), (b, second) = nodes
    options = [
        option
        for option, value in first.recording.measure.items()
        if value != second.recording.measure[option]
    ]
    # A count's zeros are masses either way.
    has_zeros = {node.recording.zero is not None for node in (first, second)}
    if first.family.support in CONTINUOUS and len(has_zeros) > 1:
        options.append("zero")
    if options:
        raise StemicError(
            f"Candidates {a!r} and {b!r} disagree on which values of {first.name!r} are masses and "
            f"which are densities: one has {first!r} and the other {second!r}. {_WHY} Give both "
            f"the same {listing(f'{option}=' for option in options)}"
            f"{', though its terms may differ' if options == ['zero'] else ''}."
        )


def _check_same_gates_of_indicators(candidates: Mapping[str, ModelSpec]) -> None:
    first: dict[str, tuple[str, NodeSpec]] = {}
    for name, model in candidates.items():
        for node in model.with_role(Role.MISSINGNESS):
            owner, theirs = first.setdefault(node.name, (name, node))
            if node.recording.where != theirs.recording.where:
                raise StemicError(
                    f"Candidates {owner!r} and {name!r} model {node.name} in different rows. "
                    f"{_WHY} Give both nodes the same where=."
                )


def check_same_deductions(fits: Mapping[str, Fitted]) -> None:
    """Refuse fits of which only some solved a derived column for its missing parts."""
    (owner, first), *others = fits.items()
    for name, fit in others:
        for column in first.model.modelled:
            if first.gaps.get(column, 0) != fit.gaps.get(column, 0):
                raise StemicError(
                    f"Candidates {owner!r} and {name!r} disagree on which values of {column!r} are "
                    f"known, as one deduces some from a derived column. {_WHY} Give both the same "
                    "Derived nodes."
                )


def with_shared_indicators(
    name: str, candidates: Mapping[str, ModelSpec], frame: pd.DataFrame, pooled: bool
) -> tuple[ModelSpec, list[NodeSpec]]:
    """Give a candidate a MAR node for each indicator that only others model.

    The node takes the fully observed terms of all the others if `pooled`, or else of the fullest.
    """
    model = candidates[name]
    incomplete = {
        column: bool(is_missing(frame[label]).any()) for column, label in labels_of(frame).items()
    }
    present = {node.name for node in model.nodes}
    donors: dict[str, list[NodeSpec]] = {}
    for other in candidates.values():
        for node in other.nodes:
            if node.is_missingness and incomplete.get(node.column) and node.name not in present:
                donors.setdefault(node.name, []).append(node)

    def is_observed(term: Term, node: NodeSpec) -> bool:
        # Dropout counts only where the last visit was recorded, so it may read that visit.
        seen = {column for column, has_gaps in incomplete.items() if not has_gaps}
        reads_complete = set(term.columns) <= seen | node.recording.recorded_by_gate
        reads_complete &= not term.shared_effects
        return reads_complete and all(incomplete.get(column) for column in term.indicators)

    added = []
    for nodes in donors.values():
        offers = [[t for t in node.formula.terms if is_observed(t, node)] for node in nodes]
        if not pooled:
            offers = [max(offers, key=len)]
        terms = {term.key: term for offer in offers for term in offer}
        later = _descendants(model, nodes[0].column)
        kept = [term for term in terms.values() if not later.intersection(term.indicators)]
        formula = dataclasses.replace(nodes[0].formula, terms=tuple(kept), intercept=True)
        added.append(nodes[0].with_formula(formula))
        model = model.replace(added[-1])
    return model, added


def _descendants(model: ModelSpec, column: str) -> set[str]:
    found = {column}
    for node in model.nodes:
        if found.intersection(node.indicators):
            found.add(node.column)
    return found


class LikelihoodRatio(NamedTuple):
    statistic: float
    p: float
    df: int


def likelihood_ratio(full: Fitted, restricted: Fitted) -> LikelihoodRatio:
    _check_same_data(full, restricted)
    df = full.n_params - restricted.n_params
    if df <= 0:
        raise StemicError(
            f"The restricted fit has {restricted.n_params} parameters and the full one "
            f"{full.n_params}, so it is not nested in it. Call compare_lr_test on the larger fit, "
            "or use rank."
        )
    _check_nested(full, restricted)
    statistic = 2 * (full.llf - restricted.llf)
    is_reversed = statistic < -_SHORTFALL - numerical_error(full, restricted)
    if is_reversed or not (full.converged and restricted.converged):
        finding = "One of the fits is not at its maximum, so the test is not valid."
        warn_of_doubts([doubt("invalid test", finding)])
    if _undetermined(full) > _undetermined(restricted):
        finding = "A tested parameter is undetermined, so the chi-squared law may not hold."
        warn_of_doubts([doubt("invalid test", finding)])
    statistic = max(statistic, 0.0)
    if _variances(full) > _variances(restricted):
        return LikelihoodRatio(statistic, _mixture_p(statistic, df), df)
    if full.sandwich is None:
        return LikelihoodRatio(statistic, float(scipy.special.chdtrc(df, statistic)), df)
    return _rao_scott(full, restricted, statistic, df)


def _undetermined(fit: Fitted) -> int:
    return int((np.isinf(fit.bse) & ~fit.ranges.on_edge & ~fit.ranges.undefined).sum())


def _variances(fit: Fitted) -> int:
    """The number of random effects that are not held at a variance of zero."""
    is_deviation = fit.ranges.lower == 0
    return int((is_deviation & ((fit.params > 0) | fit.ranges.on_edge)).sum())


def _mixture_p(statistic: float, df: int) -> float:
    """A variance of zero is on the edge of its range (Stram and Lee 1994).

    The mixture is exact for one more random effect, and conservative for several.
    """
    if statistic < _SHORTFALL:  # the larger fit is on the edge too
        return 1.0
    smaller = scipy.special.chdtrc(df - 1, statistic) if df > 1 else 0.0
    return float(smaller + scipy.special.chdtrc(df, statistic)) / 2


def _rao_scott(full: Fitted, restricted: Fitted, statistic: float, df: int) -> LikelihoodRatio:
    """Divide the statistic by the mean design effect of the parameters that are tested."""
    tested = [key for key in full.params.index[full.bse > 0] if restricted.bse.get(key, 0) == 0]
    if len(tested) != df:
        raise StemicError(
            "Under a survey's design, the test must know which parameters are tested, and these "
            "fits code their terms differently. Hold the larger model's with fixed=, or use rank."
        )
    adjusted = statistic / float(full.design_effects(tested).mean())
    return LikelihoodRatio(adjusted, full.p_of_ratio(statistic, tested), df)


def numerical_error(a: Fitted, b: Fitted) -> float:
    """Three standard errors of integration, in the difference of two fits' −2 llf."""
    return 3 * 2 * float(np.hypot(a.llf_se, b.llf_se))


def _check_same_data(full: Fitted, restricted: Fitted) -> None:
    latent = [{(n.column, n.levels) for n in fit.model.latent} for fit in (full, restricted)]
    if differing := sorted({name for name, _ in latent[0] ^ latent[1]}):
        raise StemicError(
            f"The fits differ in the latent column {quoted(differing)}. One model is then on "
            "the edge of the other, where the chi-squared law does not hold. Compare with rank."
        )
    check_same_columns({"full": full.model, "restricted": restricted.model})
    if odd := {n.name for n in full.model.nodes} ^ {n.name for n in restricted.model.nodes}:
        raise StemicError(
            f"Only one of the fits has a node for {quoted(sorted(odd))}. {_WHY} Take both fits "
            "from one call of rank, which adds the node."
        )
    a = full.binding
    b = restricted.binding
    shared = a.values.keys() & b.values.keys()
    designs = {fit.sandwich and fit.sandwich.design for fit in (full, restricted)}
    if len(designs) > 1:
        raise StemicError("The fits are not under the same design. Give both the same design=.")
    same_rows = np.array_equal(a.units.weights, b.units.weights)
    same_values = all(np.array_equal(a.values[c], b.values[c], equal_nan=True) for c in shared)
    if not (same_rows and same_values):
        raise StemicError("The fits are of different rows or values. Fit both to the same data.")


def _terms(node: NodeSpec) -> set[tuple[str, Any]]:
    """The terms of each of a node's predictors. Without scale=, its spread has an intercept."""
    recording = node.recording
    terms: set[tuple[str, Any]] = {("scale", 1)} if recording.scale is None else set()
    formulas = {"main": node.formula}
    for option, submodel in (("scale", recording.scale), ("zero", recording.zero)):
        formulas |= {option: submodel.formula} if submodel else {}
    for predictor, formula in formulas.items():
        terms |= {(predictor, term.key) for term in formula.terms}
        terms |= {(predictor, 1)} if formula.intercept else set()
    for effects in node.formula.random:
        varying = [term.key for term in effects.terms] + ([1] if effects.intercept else [])
        terms |= {("covariance", (effects.cluster, a, b)) for a in varying for b in varying}
    return terms


def _knots(fit: Fitted, node: str) -> set[float]:
    baseline = fit.parameters.locate(node)[0].response.baseline
    return set(baseline.knots if baseline else ())


def _check_nested(full: Fitted, restricted: Fitted) -> None:
    for node in restricted.model.nodes:
        larger = full.model.node(node.name)
        same_law = (larger.family.name, larger.recording.bounds) == (
            node.family.name,
            node.recording.bounds,
        )
        knots = [_knots(fit, node.name) for fit in (restricted, full)]
        if not same_law or not knots[0] <= knots[1] or not _terms(node) <= _terms(larger):
            raise StemicError(
                f"The fits are not nested: {node!r} is not {larger!r} less some terms. Compare "
                "them with rank."
            )
    for key in full.params.index[full.bse == 0]:
        if restricted.params.get(key, 0.0) != full.params[key]:
            raise StemicError(
                f"The fits are not nested: the larger one alone fixes {key!r}. Compare them with "
                "rank."
            )
