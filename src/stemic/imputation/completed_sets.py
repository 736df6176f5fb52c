"""Completed data sets, each built from its own parameters and seed when it is asked for."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import pandas as pd

from stemic.core.errors import StemicError, check_choice, check_count
from stemic.core.notes import Note, as_note, doubt, doubts, remark
from stemic.core.seeds import kernel_seed, stream
from stemic.core.workers import one_blas_thread
from stemic.estimation.fitted import Fitted
from stemic.estimation.posterior import PosteriorDraws, sample_posterior
from stemic.estimation.sandwich import LIKENESS
from stemic.imputation.completion import Completer
from stemic.imputation.new_rows import bind_new, under_design
from stemic.imputation.parameter_draws import bootstrap_draws, normal_draws
from stemic.imputation.plausibility import IMPLAUSIBLE, PreviewedSampler, implausible_draws
from stemic.model.bound import Binding, Sampler
from stemic.model.frames import Values
from stemic.model.graph import ModelSpec

SOURCES = {
    "normal": "the normal approximation",
    "bootstrap": "a bootstrap refit",
    "posterior": "the posterior",
}
# Keys of random streams.
_PARAMETERS = 1
_CELLS = 2

_LEAST_POSTERIOR_DRAWS = 200  # so that a few sets still come from a chain that has mixed
_TRIAL_SETS = 20  # as many as a user would usually look at

# The codes of the remarks on an assumption, which every analysis of its completed sets repeats.
_ASSUMED = ("assumption", "shift scale", "carry", "variance")
_DOUBTS_IF_ANALYSED = ("design not followed", LIKENESS)


class Departure(Protocol):
    """An assumption that replaces the fit's own account of the missing values."""

    def sampler(self, binding: Binding) -> Sampler: ...

    def notes(self, binding: Binding, theta: np.ndarray) -> list[Note]: ...


@dataclass(frozen=True, kw_only=True, eq=False)
class CompletedSets:
    binding: Binding
    sampler: Sampler
    completer: Completer
    thetas: np.ndarray  # [set]
    seeds: tuple[int, ...]  # [set]
    source: str | None  # of the parameters, among SOURCES, or None if all sets use the estimate
    notes: list[Note]
    # [set], where the automatic path drew them: the candidate's name, and its model.
    origins: tuple[tuple[str, ModelSpec], ...] = ()

    @property
    def proper(self) -> bool:
        return self.source is not None

    def __len__(self) -> int:
        return len(self.seeds)

    def part(self, chosen: slice) -> "CompletedSets":
        return dataclasses.replace(
            self, thetas=self.thetas[chosen], seeds=self.seeds[chosen], origins=self.origins[chosen]
        )

    def assuming(self, departure: Departure, fit: Fitted) -> "CompletedSets":
        """The same sets under an assumption, with their values judged afresh."""
        sampler = departure.sampler(self.binding)
        if sampler == self.binding.draw:  # nothing is assumed
            return self
        assumed = departure.notes(self.binding, fit.theta)
        kept = [note for note in self.notes if as_note(note).code not in IMPLAUSIBLE]
        judged = implausible_draws(fit, self.binding, sampler, self.thetas, self.seeds)
        return dataclasses.replace(self, sampler=sampler, notes=[*assumed, *kept, *judged])

    @property
    def notes_for_analysis(self) -> list[Note]:
        notes = list(map(as_note, self.notes))
        assumed = [note for note in notes if note.code in _ASSUMED]
        raised = [
            doubt(n.code, n.finding, n.advice) for n in notes if n.code in _DOUBTS_IF_ANALYSED
        ]
        return assumed + raised + doubts(notes)

    def values(self, j: int) -> Values:
        """The imputed columns of set j, by subject."""
        seed = self.seeds[j]
        return self.sampler(self.thetas[j], self.binding.units.subjects, seed)

    def frame(self, j: int) -> pd.DataFrame:
        return self.completer.frame(self.binding.units.subjects, self.values(j))

    def long(self, include: bool) -> pd.DataFrame:
        """Stack the sets, after the incomplete data if they are to be included."""
        rows = self.binding.units.subjects
        if {".imp", ".id"} & set(self.binding.frame.columns):
            raise StemicError("The data already have a column '.imp' or '.id'. Rename it.")
        parts = [self.completer.frame(rows, {})] if include else []
        parts += map(self.frame, range(len(self)))
        stacked = pd.concat(parts, ignore_index=True)
        stacked.insert(0, ".id", np.tile(np.arange(1, len(rows) + 1), len(parts)))
        stacked.insert(
            0, ".imp", np.repeat(np.arange(0 if include else 1, len(self) + 1), len(rows))
        )
        return stacked


def impute(
    fit: Fitted, m: int, data: pd.DataFrame | None, proper: bool | str | PosteriorDraws, root: int
) -> CompletedSets:
    """Prepare m completed sets of new rows, or of those that were fitted."""
    check_count("m", m)
    source = _source(proper)
    binding = fit.binding if data is None else under_design(fit, bind_new(fit, data))
    notes = [*binding.left_incomplete(), *_notes_about_fit(fit)]
    if data is not None:
        notes += binding.notes
    streams = [stream(root, _PARAMETERS, j) for j in range(m)]
    with one_blas_thread():
        if source == "normal":
            thetas = normal_draws(fit, streams, notes)
        elif source == "bootstrap":
            thetas = bootstrap_draws(fit, streams)
        elif source == "posterior":
            if not isinstance(proper, PosteriorDraws):
                proper = sample_posterior(fit, {}, max(2 * m, _LEAST_POSTERIOR_DRAWS), root)
            thetas = proper.pick(fit, m, streams[0])
            notes += proper.notes
        else:
            thetas = np.tile(fit.theta, (m, 1))
            finding = "Rubin's rules understate the variance of improper imputations."
            advice = "Pool them with their own pool(), or with st.pool(..., proper=False)."
            notes.append(remark("improper", finding, advice))
    return _checked(fit, binding, binding.draw, thetas, _seeds(root, m), source, notes)


def impute_in_turns(fits: Mapping[str, Fitted], turns: Sequence[str], root: int) -> CompletedSets:
    """Draw each proper set from the fit whose turn it is. The first fit speaks for them all."""
    first = next(iter(fits.values()))
    notes = [*first.binding.left_incomplete(), *_notes_about_fit(first)]
    seeds = _seeds(root, len(turns))
    by_seed = {}
    for name in dict.fromkeys(turns):
        own = [j for j, turn in enumerate(turns) if turn == name]
        with one_blas_thread():
            thetas = normal_draws(fits[name], [stream(root, _PARAMETERS, j) for j in own], notes)
        for j, theta in zip(own, thetas, strict=True):
            by_seed[seeds[j]] = fits[name].binding, theta

    def draw(theta: np.ndarray, rows: np.ndarray, seed: int) -> Values:
        binding, own_theta = by_seed[seed]
        return binding.draw(own_theta, rows, seed)

    no_thetas = np.empty((len(turns), 0))  # they differ in length, so the sampler keeps them
    sets = _checked(first, first.binding, draw, no_thetas, seeds, "normal", notes)
    return dataclasses.replace(sets, origins=tuple((name, fits[name].model) for name in turns))


def _seeds(root: int, m: int) -> tuple[int, ...]:
    return tuple(kernel_seed(stream(root, _CELLS, j)) for j in range(m))


def _checked(
    fit: Fitted,
    binding: Binding,
    draw: Sampler,
    thetas: np.ndarray,
    seeds: tuple[int, ...],
    source: str | None,
    notes: list[Note],
) -> CompletedSets:
    """Make the record, with notes on any of its values that cannot be right."""
    sampler = PreviewedSampler(binding, draw)
    notes += implausible_draws(fit, binding, sampler.preview, thetas, seeds)
    completer = Completer(binding)
    return CompletedSets(
        binding=binding,
        sampler=sampler,
        completer=completer,
        thetas=thetas,
        seeds=seeds,
        source=source,
        notes=[*notes, *completer.notes],
    )


def _source(proper: bool | str | PosteriorDraws) -> str | None:
    if isinstance(proper, PosteriorDraws):
        return "posterior"
    check_choice("proper", proper, (True, False, *SOURCES))
    if isinstance(proper, str):
        return proper
    return "normal" if proper else None


def doubts_for_imputing(fit: Fitted) -> list[Note]:
    """The doubts for a method that draws its own imputations, judged by some at the estimate."""
    trials = impute(fit, _TRIAL_SETS, None, False, fit.seed)
    return doubts(trials.notes)


def _notes_about_fit(fit: Fitted) -> list[Note]:
    notes = [note for note in fit.notes if as_note(note).code == LIKENESS]
    advice = "See the fit's notes."
    if fit.spread.flat.size:
        finding = (
            "The imputation model is not identified, so results rest on an arbitrary value of "
            "some parameters and leave out the doubt about them."
        )
        notes.append(doubt("not identified", finding, advice))
    if not fit.converged:
        notes.append(doubt("not converged", "The imputation model did not converge.", advice))
    return notes
