"""Rank candidate models by an observed-data criterion."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from stemic.choice.comparable import check_same_columns, with_shared_indicators
from stemic.core.errors import StemicError, listing, quoted
from stemic.core.notes import Doubt, Note, as_note, doubt, doubts
from stemic.core.seeds import stream
from stemic.core.workers import in_threads
from stemic.estimation.fitted import CRITERIA, Fitted, describe, fit_binding
from stemic.estimation.maximise import Settings, sharpen
from stemic.families.registry import CONTINUOUS
from stemic.model.bound import learn_and_bind
from stemic.model.graph import ModelSpec
from stemic.model.specification import NodeSpec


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
    weights: str | None,
    root: int,
    n_jobs: int | None,
) -> Ranked:
    check_same_columns(models)
    added: dict[NodeSpec, list[str]] = {}

    def attempt(name: str) -> tuple[Fitted | StemicError, list[NodeSpec]]:
        for pooled in (True, False):  # terms from several candidates may be collinear
            model, nodes = with_shared_indicators(name, models, frame, pooled)
            try:
                return fit_binding(learn_and_bind(model, frame, weights), Settings(), root), nodes
            except StemicError as error:
                failure = error
            if not nodes:
                break
        return failure, []

    fits, failures = {}, {}
    for name, (outcome, nodes) in zip(
        models, in_threads(attempt, list(models), n_jobs, "Fitting"), strict=True
    ):
        if isinstance(outcome, Fitted):
            fits[name] = outcome
        else:
            failures[name] = str(outcome)
        for node in nodes:
            added.setdefault(node, []).append(name)
    if not fits:
        reasons = dict.fromkeys(failures.values())
        raise StemicError(
            " ".join(reasons)
            if len(reasons) == 1
            else "No candidate could be fitted. "
            + " ".join(f"{name!r}: {why}" for name, why in list(failures.items())[:5])
        )
    notes = [
        f"So that all likelihoods are of the same data, {quoted(names, 4)} "
        f"{'were' if names[1:] else 'was'} given the MAR node {node!r}."
        for node, names in added.items()
    ]
    return _ranked(_separate(fits, criterion, root), failures, criterion, root, notes)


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
        < 6 * np.hypot(fits[a].llf_se, fits[b].llf_se) + 1e-3
    ]


def _separate(fits: dict[str, Fitted], criterion: str, root: int) -> dict[str, Fitted]:
    fits = dict(fits)
    for attempt, tolerance in enumerate((2e-3, 3e-4), 1):
        for name in dict.fromkeys(name for pair in _unresolved(fits, criterion) for name in pair):
            if (fit := fits[name]).llf_se > tolerance / 2:
                solution = sharpen(fit.solution, tolerance, stream(root, attempt))
                fits[name] = describe(fit.binding, solution, Settings(), root)
    return fits


def _tabulate(fits: dict[str, Fitted], failures: dict[str, str], criterion: str) -> pd.DataFrame:
    columns = ["mechanism", "llf", "llf_se", "n_params"]
    table = pd.DataFrame(
        {c: [getattr(fit, c) for fit in fits.values()] for c in columns}, list(fits)
    )
    for name in CRITERIA:
        table[name] = [fit.criterion(name) for fit in fits.values()]
    best = next(iter(fits.values()))
    if np.isinf(best.criterion(criterion)):
        raise StemicError("Every candidate has too many parameters for AICc. Use simpler ones.")
    gaps = (
        np.array([fit.solution.likelihood.rows for fit in fits.values()])
        - best.solution.likelihood.rows
    )
    table["delta"] = (table[criterion] - best.criterion(criterion)).clip(lower=0)
    table["delta_se"] = 2 * best.binding.units.error_of_sum(gaps)
    table["weight"] = (odds := np.exp(-table["delta"] / 2)) / odds.sum()
    table = table.reindex([*fits, *failures]).fillna({"weight": 0.0})
    return table.assign(failure=[failures.get(name, "") for name in table.index]).rename_axis(
        "candidate"
    )


def _verdict(fits: dict[str, Fitted], table: pd.DataFrame, criterion: str) -> list[str]:
    notes = []
    winner = table.index[0]
    tied = _unresolved(fits, criterion)
    for a, b in tied:
        notes.append(
            f"The order of {a!r} and {b!r} is not settled: they differ by less than the numerical "
            "error, and may be the same model written in two ways."
        )
    close = [
        n
        for n in table.index[1:][table["delta"][1:] < 2 * table["delta_se"][1:]]
        if (winner, n) not in tied
    ]
    if close:
        notes.append(
            f"The lead of {winner!r} over {quoted(close, 5)} is within two sampling errors, so "
            "another sample could rank them differently. Pass the ranking to st.infer to carry "
            "that doubt into an interval."
        )
    if fits[winner].mechanism == "MNAR":
        notes.append(_mnar_advice(winner, fits))
    return notes


def _mnar_advice(winner: str, fits: dict[str, Fitted]) -> str:
    binding = fits[winner].binding
    pairs = [
        (node.name, term)
        for node in binding.model.nodes
        if node.is_missingness
        for term in node.formula.terms
        if binding.missing.keys() & set(term.columns)
    ]
    strength = (fits[winner].params / fits[winner].bse).abs().fillna(0.0)
    pairs.sort(key=lambda pair: -strength.get((pair[0], pair[1].name), 0.0))
    nodes = [
        binding.model.node(c)
        for c in dict.fromkeys(c for _, t in pairs for c in t.columns if c in binding.cells)
    ]
    shapes = listing(f"{node.kind} for {node.name!r}" for node in nodes)
    remedy = "the same columns with more flexible terms"
    if any(node.family.support in CONTINUOUS for node in nodes):
        remedy = "skewed or heavy-tailed families (LogNormal, Gamma, BoxCox, StudentT)"
    text = (
        f"The winner, {winner!r}, is MNAR. Data can prefer MNAR only through the assumed "
        f"distributions, here {shapes}, and skewness imitates selection. Rank MAR candidates with "
        f"{remedy}, then see whether your conclusion depends on it: "
        f"st.sensitivity(ranking.best, {(pairs[0][0], pairs[0][1].name)!r}, analysis=...)."
    )
    return Doubt(text) if any(fit.mechanism != "MNAR" for fit in fits.values()) else text


def _inherited(fits: dict[str, Fitted]) -> list[str]:
    """Pass on all the winner's notes, and the gist of the others' doubts."""
    (winner, best), *others = fits.items()
    notes = [as_note(note).about(repr(winner)) for note in best.notes]
    shared: dict[str, list[str]] = {}
    for name, fit in others:
        for note in doubts(fit.notes):
            if note not in best.notes:
                shared.setdefault(note.finding, []).append(name)
    for gist, names in shared.items():
        kind = str if all(fits[name].converged for name in names) else Doubt
        notes.append(kind(f"{quoted(names, 4)}: {gist}"))
    return notes
