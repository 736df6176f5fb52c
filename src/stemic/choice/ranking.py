"""Rank candidate models by an observed-data criterion."""

import contextlib
import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from stemic.choice.comparable import (
    check_same_columns,
    check_same_deductions,
    numerical_error,
    with_shared_indicators,
)
from stemic.core.errors import StemicError, listing, quoted
from stemic.core.notes import Note, as_note, doubt, doubt_if, doubts, remark
from stemic.core.seeds import stream
from stemic.core.workers import in_threads
from stemic.estimation.fitted import CRITERIA, Fitted, describe, fit_binding
from stemic.estimation.maximise import Settings, sharpen
from stemic.families.registry import CONTINUOUS
from stemic.formula.parsing import Term
from stemic.model.bound import learn_and_bind
from stemic.model.graph import ModelSpec
from stemic.model.specification import NodeSpec
from stemic.model.units import Weighting, read_units

_LEAST_DIFFERENCE = 1e-3  # of two criteria: less is within the precision of a maximum
_FINER_TOLERANCES = (2e-3, 3e-4)  # of llf, tried in turn because each costs more


@dataclass(frozen=True, kw_only=True, eq=False)
class Ranked:
    fits: dict[str, Fitted]  # best first
    failures: dict[str, str]  # why each other candidate could not be fitted
    table: pd.DataFrame
    criterion: str
    seed: int
    notes: list[Note]

    @property
    def winner(self) -> str:
        return next(iter(self.fits))

    @property
    def best(self) -> Fitted:
        return self.fits[self.winner]


def _ranked(
    fits: dict[str, Fitted], failures: dict[str, str], criterion: str, seed: int, notes: list[Note]
) -> Ranked:
    fits = _sorted(fits, criterion)
    table = _tabulate(fits, failures, criterion)
    notes = [*_verdict(fits, table, criterion), *notes, *_inherited(fits)]
    for name, why in failures.items():
        notes.append(doubt("failed candidate", f"Candidate {name!r} could not be fitted.", why))
    return Ranked(
        fits=fits, failures=failures, table=table, criterion=criterion, seed=seed, notes=notes
    )


def rank(
    models: Mapping[str, ModelSpec],
    frame: pd.DataFrame,
    *,
    criterion: str,
    weights: Weighting,
    root: int,
    n_jobs: int | None,
) -> Ranked:
    check_same_columns(models)
    cluster = _common_cluster(models, frame, weights)

    def fitted(model: ModelSpec) -> Fitted | StemicError:
        try:
            binding = learn_and_bind(model, frame, weights, cluster=cluster)
            return fit_binding(binding, Settings(), root)
        except StemicError as error:
            return error

    attempts = in_threads(
        lambda name: _attempt(name, models, frame, fitted), list(models), n_jobs, "Fitting"
    )
    fits = {}
    failures = {}
    receivers: dict[NodeSpec, list[str]] = {}
    for name, (outcome, added) in zip(models, attempts, strict=True):
        if isinstance(outcome, Fitted):
            fits[name] = outcome
        else:
            failures[name] = str(outcome)
        for node in added:
            receivers.setdefault(node, []).append(name)
    if not fits:
        raise _none_fitted(failures)
    notes = [_note_added(node, names) for node, names in receivers.items()]
    return rank_fits(fits, criterion=criterion, root=root, failures=failures, notes=notes)


def rank_fits(
    fits: dict[str, Fitted],
    *,
    criterion: str,
    root: int,
    failures: dict[str, str] | None = None,
    notes: Sequence[Note] = (),
) -> Ranked:
    """Rank fits of the same data."""
    notes = list(notes)
    if next(iter(fits.values())).sandwich is not None and criterion != "aic":
        criterion = "aic"
        finding = "Under a survey's design, candidates are ranked by the design-based AIC."
        notes.append(remark("design-based AIC", finding, "Plain criteria do not hold there."))
    check_same_deductions(fits)
    return _ranked(_separate(fits, criterion, root), failures or {}, criterion, root, notes)


def _common_cluster(
    models: Mapping[str, ModelSpec], frame: pd.DataFrame, weights: Weighting
) -> str | None:
    """If any candidate has clusters, they are the independent units for all."""
    usable = {}
    for name, model in models.items():
        if model.cluster is not None:
            with contextlib.suppress(StemicError):  # which that candidate's own fit will report
                read_units(frame, weights, model.cluster)
                usable[model.cluster] = name
    if len(usable) > 1:
        raise StemicError(
            f"Candidates {quoted(usable.values())} have different clusters, {quoted(usable)}, so "
            "they disagree on which rows are independent. Rank candidates of one grouping, and "
            "compare the best fits' criteria across groupings."
        )
    return next(iter(usable), None)


def _attempt(
    name: str,
    models: Mapping[str, ModelSpec],
    frame: pd.DataFrame,
    fitted: Callable[[ModelSpec], Fitted | StemicError],
) -> tuple[Fitted | StemicError, list[NodeSpec]]:
    """Fit a candidate, and return the Missing nodes that it was given."""
    model, added = with_shared_indicators(name, models, frame, pooled=True)
    outcome = fitted(model)
    if added and isinstance(outcome, StemicError):  # terms of several candidates may be collinear
        model, added = with_shared_indicators(name, models, frame, pooled=False)
        outcome = fitted(model)
    return outcome, added if isinstance(outcome, Fitted) else []


def _none_fitted(failures: dict[str, str]) -> StemicError:
    first, *others = dict.fromkeys(failures.values())
    if not others:
        return StemicError(first)
    reasons = " ".join(f"{name!r}: {why}" for name, why in list(failures.items())[:5])
    return StemicError(f"No candidate could be fitted. {reasons}")


def _note_added(node: NodeSpec, names: list[str]) -> Note:
    verb = "was" if len(names) == 1 else "were"
    finding = (
        f"So that all likelihoods are of the same data, {quoted(names, 4)} {verb} given the MAR "
        f"node {node!r}."
    )
    return remark("added Missing node", finding)


def numerical_margin(a: Fitted, b: Fitted) -> float:
    """The difference of two criteria that numerical error could explain."""
    return numerical_error(a, b) + _LEAST_DIFFERENCE


def _sorted(fits: dict[str, Fitted], criterion: str) -> dict[str, Fitted]:
    # Rounding keeps equivalent candidates in the order given.
    return dict(sorted(fits.items(), key=lambda item: round(item[1].criterion(criterion), 5)))


def _unresolved(fits: dict[str, Fitted], criterion: str) -> list[tuple[str, str]]:
    """Find neighbours whose order integration error could reverse."""
    names = list(_sorted(fits, criterion))
    return [
        (a, b)
        for a, b in itertools.pairwise(names)
        if fits[b].criterion(criterion) - fits[a].criterion(criterion)
        < numerical_margin(fits[a], fits[b])
    ]


def _separate(fits: dict[str, Fitted], criterion: str, root: int) -> dict[str, Fitted]:
    """Integrate close candidates again, more finely, until their order is known."""
    fits = dict(fits)
    for attempt, tolerance in enumerate(_FINER_TOLERANCES, 1):
        for name in dict.fromkeys(itertools.chain(*_unresolved(fits, criterion))):
            fit = fits[name]
            if fit.llf_se > tolerance / 2:
                solution = sharpen(fit.solution, tolerance, stream(root, attempt))
                fits[name] = describe(fit.binding, solution, Settings(), root)
    return fits


def _tabulate(fits: dict[str, Fitted], failures: dict[str, str], criterion: str) -> pd.DataFrame:
    best = next(iter(fits.values()))
    if np.isinf(best.criterion(criterion)):
        raise StemicError("Every candidate has too many parameters for AICc. Use simpler ones.")
    table = pd.DataFrame(index=list(fits))
    for column in ("mechanism", "llf", "llf_se", "n_params"):
        table[column] = [getattr(fit, column) for fit in fits.values()]
    for name in CRITERIA:
        table[name] = [fit.criterion(name) for fit in fits.values()]
    table["delta"] = (table[criterion] - best.criterion(criterion)).clip(lower=0)
    by_row = np.array([fit.solution.likelihood.rows for fit in fits.values()])
    table["delta_se"] = 2 * best.binding.units.error_of_sum(by_row - by_row[0])
    odds = np.exp(-table["delta"] / (2 * best.mean_design_effect))
    table["weight"] = odds / odds.sum()
    table = table.reindex([*fits, *failures]).fillna({"weight": 0.0})
    table["failure"] = [failures.get(name, "") for name in table.index]
    return table.rename_axis("candidate")


def _verdict(fits: dict[str, Fitted], table: pd.DataFrame, criterion: str) -> list[Note]:
    notes = []
    winner = table.index[0]
    tied = _unresolved(fits, criterion)
    for a, b in tied:
        finding = (
            f"The order of {a!r} and {b!r} is not settled: they differ by less than the numerical "
            "error, and may be the same model written in two ways."
        )
        notes.append(remark("numerical tie", finding))
    others = table.iloc[1:]
    within_error = others.index[others["delta"] < 2 * others["delta_se"]]
    if close := [name for name in within_error if (winner, name) not in tied]:
        finding = (
            f"The lead of {winner!r} over {quoted(close, 5)} is within two sampling errors, so "
            "another sample could rank them differently."
        )
        advice = "Pass the ranking to st.infer to carry that doubt into an interval."
        notes.append(remark("close ranking", finding, advice))
    if fits[winner].mechanism == "MNAR":
        notes.append(_mnar_advice(winner, fits))
    return notes


def _selection_terms(fit: Fitted) -> list[tuple[str, Term]]:
    """Find the terms that make a fit MNAR, each with its node's name, the strongest first."""
    pairs = [
        (block.node.name, term)
        for block in fit.parameters.blocks
        if block.node.is_missingness
        for term in block.node.formula.terms
        if fit.binding.unseen_by(block) & set(term.columns) or term.shared_effects
    ]
    strength = (fit.params / fit.bse).abs().fillna(0.0)
    return sorted(pairs, key=lambda pair: -strength.get((pair[0], pair[1].name), 0.0))


def _mnar_advice(winner: str, fits: dict[str, Fitted]) -> Note:
    best = fits[winner]
    selection = _selection_terms(best)
    columns = dict.fromkeys(
        column for _, term in selection for column in (*term.columns, *term.shared_effects)
    )
    nodes = [best.model.node(column) for column in columns if column in best.binding.cells]
    shapes = listing(f"{node.kind} for {node.name!r}" for node in nodes)
    remedy = "the same columns with more flexible terms"
    if any(node.family.support in CONTINUOUS for node in nodes):
        remedy = "skewed or heavy-tailed families (LogNormal, Gamma, BoxCox, StudentT)"
    owner, strongest = selection[0]
    advice = (
        f"Data can prefer MNAR only through the assumed distributions, here {shapes}, and "
        f"skewness imitates selection. Rank MAR candidates with {remedy}, then see whether your "
        "conclusion depends on it: "
        f"st.sensitivity(ranking.best, {(owner, strongest.name)!r}, analysis=...)."
    )
    had_rival = any(fit.mechanism != "MNAR" for fit in fits.values())
    return doubt_if(had_rival, "MNAR winner", f"The winner, {winner!r}, is MNAR.", advice)


def _inherited(fits: dict[str, Fitted]) -> list[Note]:
    """Pass on all the winner's notes, and the findings of the others' doubts."""
    (winner, best), *others = fits.items()
    notes = [as_note(note).about(repr(winner)) for note in best.notes]
    holders: dict[tuple[str, str], list[str]] = {}
    for name, fit in others:
        for note in doubts(fit.notes):
            if note not in best.notes:
                holders.setdefault((note.code, note.finding), []).append(name)
    for (code, finding), names in holders.items():
        # A loser's doubt could change the order only if it is short of its maximum.
        unfinished = not all(fits[name].converged for name in names)
        notes.append(doubt_if(unfinished, code, finding).about(quoted(names, 4)))
    return notes
