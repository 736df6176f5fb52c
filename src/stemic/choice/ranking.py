"""Rank candidate models by an observed-data criterion."""

import itertools
import os
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from stemic.choice.comparable import check_same_columns, with_shared_indicators
from stemic.core.errors import (
    Doubt,
    StemicError,
    check_choice,
    counted,
    listing,
    nearest,
    quoted,
    warn_of_doubts,
)
from stemic.core.seeds import Seed, root_seed, stream
from stemic.core.text import Block, Heading, Notes, Printable, Table
from stemic.core.workers import in_threads
from stemic.estimation.fitted import CRITERIA, Fit, describe, fit_binding
from stemic.estimation.maximise import Settings, sharpen
from stemic.families.registry import CONTINUOUS
from stemic.model.bound import Binding
from stemic.model.frames import check_frame
from stemic.model.graph import Model
from stemic.model.specification import Node

if TYPE_CHECKING:
    from stemic.inference.intervals import Inference
    from stemic.mnar.curve import Sensitivity


class Ranking(Printable):
    """Fitted candidates, best first. ``ranking[name]`` is a candidate's `Fit`.

    Attributes
    ----------
    table : DataFrame
        By candidate: ``mechanism``, ``llf``, ``llf_se``, ``n_params``, ``aic``, ``aicc``,
        ``bic``, the criterion's excess ``delta`` over the best with its sampling error
        ``delta_se``, the ``weight`` exp(−delta / 2) scaled to sum to 1, and the ``failure`` of
        a candidate that could not be fitted.
    best : Fit
    criterion : str
    seed : int
    notes : list of str
    """

    def __init__(
        self,
        fits: dict[str, Fit],
        failures: dict[str, str],
        criterion: str,
        seed: int,
        notes: list[str],
    ) -> None:
        self._fits, self._failures = _sorted(fits, criterion), failures
        self.criterion, self.seed = criterion, seed
        self.best = next(iter(self._fits.values()))
        self.table = _tabulate(self._fits, failures, criterion)
        self.notes = [*_verdict(self), *notes, *_inherited(self._fits)]
        self.notes += [
            Doubt(f"Candidate {name!r} could not be fitted. {why}")
            for name, why in failures.items()
        ]

    def __getitem__(self, name: str) -> Fit:
        if name in self._failures:
            raise StemicError(f"Candidate {name!r} could not be fitted. {self._failures[name]}")
        if name not in self._fits:
            raise StemicError(f"There is no candidate {name!r}. {nearest(name, self._fits)}")
        return self._fits[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._fits)

    def __len__(self) -> int:
        return len(self._fits)

    def plot(self, ax: Any = None) -> Any:
        """Plot each candidate's distance from the best, with its sampling error.

        Parameters
        ----------
        ax : matplotlib Axes, optional

        Returns
        -------
        matplotlib Axes
        """
        from stemic.display.fit_plots import ranking

        return ranking(self, ax)

    def report(
        self,
        path: str | os.PathLike[str],
        *,
        results: "Inference | Mapping[str, Inference] | None" = None,
        sensitivity: "Sensitivity | Sequence[Sensitivity]" = (),
        title: str = "Missing-data analysis",
    ) -> None:
        """Write one self-contained HTML page for a co-author.

        Parameters
        ----------
        path : str or path
        results : result of `infer` or `pool`, or a dict of them, optional
        sensitivity : result of `sensitivity`, or a list of them, optional
        title : str
        """
        from stemic.display.report import write_report

        write_report(self, path, results, sensitivity, title)

    def _blocks(self) -> list[Block]:
        shown = dict.fromkeys(["aic", self.criterion, "bic", "delta", "delta_se"], ".1f")
        formats = {"llf": ".2f", "llf_se": ".3f", "n_params": ".0f", **shown, "weight": ".3f"}
        title = f"{counted(len(self.table), 'candidate')} ranked by {self.criterion.upper()}"
        return [
            Heading(f"{title}, on {counted(self.best.nobs, 'row')}"),
            Table(self.table[["mechanism", *formats]].rename_axis(None), formats),
            Notes(self.notes),
        ]


def rank(
    candidates: Mapping[str, Model] | Sequence[Model],
    data: pd.DataFrame,
    *,
    criterion: str = "bic",
    weights: str | None = None,
    seed: Seed = None,
    n_jobs: int | None = -1,
) -> Ranking:
    """Fit candidate models, and rank them by their observed-data likelihood.

    Parameters
    ----------
    candidates : dict of Model
        By name, or a list. All must have nodes for the same columns. One without a `Missing`
        node that another has is given a MAR one.
    data : DataFrame
    criterion : {"bic", "aic", "aicc"}
    weights : str, optional
        A column of frequency counts.
    seed : int or numpy.random.Generator, optional
    n_jobs : int
        Threads; -1 for one a core. The result does not depend on it.

    Returns
    -------
    Ranking

    Raises
    ------
    StemicError
        If the candidates' likelihoods are not of the same data, or none can be fitted.
    """
    check_choice("criterion", criterion, CRITERIA)
    models, root, frame = _by_name(candidates), root_seed(seed), check_frame(data).copy()
    check_same_columns(models)
    added: dict[Node, list[str]] = {}

    def attempt(name: str) -> tuple[Fit | StemicError, list[Node]]:
        for pooled in (True, False):  # terms from several candidates may be collinear
            model, nodes = with_shared_indicators(name, models, frame, pooled)
            try:
                return fit_binding(Binding(model, frame, weights), Settings(), root), nodes
            except StemicError as error:
                failure = error
            if not nodes:
                break
        return failure, []

    fits, failures = {}, {}
    for name, (outcome, nodes) in zip(
        models, in_threads(attempt, list(models), n_jobs, "Fitting"), strict=True
    ):
        if isinstance(outcome, Fit):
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
    ranking = Ranking(_separate(fits, criterion, root), failures, criterion, root, notes)
    warn_of_doubts(ranking.notes)
    return ranking


def _by_name(candidates: Any) -> dict[str, Model]:
    if isinstance(candidates, list | tuple):
        candidates = {f"model {i}": model for i, model in enumerate(candidates, 1)}
    if not isinstance(candidates, Mapping) or not candidates:
        raise StemicError(
            "candidates must be a dict of models, such as {'MAR': mar, 'MNAR': mnar}."
        )
    for name, model in candidates.items():
        if not isinstance(model, Model):
            raise StemicError(
                f"Candidate {name!r} is a {type(model).__name__}. Make it with st.Model(*nodes)."
            )
    return dict(candidates)


def _sorted(fits: dict[str, Fit], criterion: str) -> dict[str, Fit]:
    # Rounding keeps equivalent candidates in the order given.
    return dict(sorted(fits.items(), key=lambda item: round(getattr(item[1], criterion), 5)))


def _unresolved(fits: dict[str, Fit], criterion: str) -> list[tuple[str, str]]:
    """Find neighbours whose order integration error could reverse."""
    names = list(_sorted(fits, criterion))
    return [
        (a, b)
        for a, b in itertools.pairwise(names)
        if getattr(fits[b], criterion) - getattr(fits[a], criterion)
        < 6 * np.hypot(fits[a].llf_se, fits[b].llf_se) + 1e-3
    ]


def _separate(fits: dict[str, Fit], criterion: str, root: int) -> dict[str, Fit]:
    fits = dict(fits)
    for attempt, tolerance in enumerate((2e-3, 3e-4), 1):
        for name in dict.fromkeys(name for pair in _unresolved(fits, criterion) for name in pair):
            if (fit := fits[name]).llf_se > tolerance / 2:
                solution = sharpen(fit._solution, tolerance, stream(root, attempt))
                fits[name] = describe(fit._binding, solution, Settings(), root)
    return fits


def _tabulate(fits: dict[str, Fit], failures: dict[str, str], criterion: str) -> pd.DataFrame:
    columns = ["mechanism", "llf", "llf_se", "n_params", *CRITERIA]
    table = pd.DataFrame(
        {c: [getattr(fit, c) for fit in fits.values()] for c in columns}, list(fits)
    )
    best = next(iter(fits.values()))
    if np.isinf(getattr(best, criterion)):
        raise StemicError("Every candidate has too many parameters for AICc. Use simpler ones.")
    weights = best._binding.weights
    gaps = (
        np.array([fit._solution.likelihood.rows for fit in fits.values()])
        - best._solution.likelihood.rows
    )
    table["delta"] = (table[criterion] - getattr(best, criterion)).clip(lower=0)
    table["delta_se"] = 2 * np.sqrt((gaps - (gaps @ weights / best.nobs)[:, None]) ** 2 @ weights)
    table["weight"] = (odds := np.exp(-table["delta"] / 2)) / odds.sum()
    table = table.reindex([*fits, *failures]).fillna({"weight": 0.0})
    return table.assign(failure=[failures.get(name, "") for name in table.index]).rename_axis(
        "candidate"
    )


def _verdict(ranking: Ranking) -> list[str]:
    fits, table, notes = ranking._fits, ranking.table, []
    winner = table.index[0]
    tied = _unresolved(fits, ranking.criterion)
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
    if ranking.best.mechanism == "MNAR":
        notes.append(_mnar_advice(winner, fits))
    return notes


def _mnar_advice(winner: str, fits: dict[str, Fit]) -> str:
    binding = fits[winner]._binding
    pairs = [
        (node.name, term)
        for node in binding.model.nodes
        if node._link
        for term in node._formula.terms
        if binding.missing.keys() & set(term.columns)
    ]
    strength = (fits[winner].params / fits[winner].bse).abs().fillna(0.0)
    pairs.sort(key=lambda pair: -strength.get((pair[0], pair[1].name), 0.0))
    nodes = [
        binding.model._node(c)
        for c in dict.fromkeys(c for _, t in pairs for c in t.columns if c in binding.cells)
    ]
    shapes = listing(f"{node.family} for {node.name!r}" for node in nodes)
    remedy = "the same columns with more flexible terms"
    if any(node._family.support in CONTINUOUS for node in nodes):
        remedy = "skewed or heavy-tailed families (LogNormal, Gamma, BoxCox, StudentT)"
    text = (
        f"The winner, {winner!r}, is MNAR. Data can prefer MNAR only through the assumed "
        f"distributions, here {shapes}, and skewness imitates selection. Rank MAR candidates with "
        f"{remedy}, then see whether your conclusion depends on it: "
        f"st.sensitivity(ranking.best, {(pairs[0][0], pairs[0][1].name)!r}, analysis=...)."
    )
    return Doubt(text) if any(fit.mechanism != "MNAR" for fit in fits.values()) else text


def _inherited(fits: dict[str, Fit]) -> list[str]:
    """Pass on all the winner's notes, and the gist of the others' doubts."""
    (winner, best), *others = fits.items()
    notes = [type(note)(f"{winner!r}: {note}") for note in best.notes]
    doubts: dict[str, list[str]] = {}
    for name, fit in others:
        for note in fit.notes:
            if isinstance(note, Doubt) and note not in best.notes:
                doubts.setdefault(note.split(". ")[0].rstrip("."), []).append(name)
    for gist, names in doubts.items():
        kind = str if all(fits[name].converged for name in names) else Doubt
        notes.append(kind(f"{quoted(names, 4)}: {gist}."))
    return notes
