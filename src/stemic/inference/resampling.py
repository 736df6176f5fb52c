"""The work of one resample, and the loop that shares resamples among workers."""

import itertools
import math
import pickle
import time
import traceback
import warnings
from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass, replace

import numpy as np

from stemic.core.errors import StemicError
from stemic.core.seeds import kernel_seed
from stemic.core.workers import collected_warnings, one_blas_thread, progress
from stemic.estimation.fitted import Fitted, penalty
from stemic.estimation.refit import Refitter
from stemic.inference.analysis import Runner
from stemic.inference.coefficients import Coefficients
from stemic.inference.levels import Level
from stemic.inference.resamples import Resamples
from stemic.inference.row_labels import RowLabels
from stemic.model.bound import Sampler
from stemic.model.frames import Values
from stemic.model.units import Units

MOST_FAILURES = 0.2
_FIRST_CHECK = 30  # resamples, after which a run that is plainly failing ends early
_PLAINLY_FAILING = 0.6  # of those; a run that would pass gets there less than once in 10⁶
_CHUNK_SECONDS = 0.4  # long beside the cost of sending a chunk, and short for Ctrl-C
_TOGETHER = 64  # resamples at most. A chunk is short, so it holds so many only if they are small.
_SMALLEST_CHUNK = 1 / 16  # of a full one
_CHUNKS_IN_BATCH = 4  # for each worker, where a backend returns nothing until all are done
_CRITERION_DIGITS = 2  # a refit is no more exact, and a tie goes to the better full-data fit


@dataclass(frozen=True, kw_only=True)
class Outcome:
    """What one resample gave."""

    analyses: tuple[Coefficients, ...] = ()
    winner: int = 0
    absent: tuple[Level, ...] = ()
    error: Exception | None = None
    warning: str | None = None


# A resample's work yields None between its stages, and then its outcome. Several resamples go
# through each stage together, since small ones otherwise spend much time refilling the cache.
Stages = Iterator[Outcome | None]
Task = Callable[[int], Stages]


class BootstrapFirst:
    """Resample, refit (and rank again, given several fits), impute m times and analyse."""

    def __init__(
        self,
        *,
        fits: list[Fitted],
        runners: list[Runner],
        samplers: list[Sampler],
        criterion: str,
        m: int,
        resamples: Resamples,
        labels: RowLabels,
    ) -> None:
        self._refitters = list(map(Refitter, fits))
        self._penalties = np.array(
            [penalty(criterion, fit.effective_params, fit.nobs) for fit in fits]
        )
        self._runners = runners
        self._samplers = samplers
        self._m = m
        self._resamples = resamples
        self._labels = labels

    def __call__(self, index: int) -> Stages:
        units = self._runners[0].units
        chosen, rng = self._resamples.draw(index)
        rows = units.subjects[units.subjects_of(chosen)]
        yield None
        winner, theta = self._refit(rows, rng)
        runner = self._runners[winner]
        analyses = []
        for _ in range(self._m):
            yield None
            drawn = self._samplers[winner](theta, rows, kernel_seed(rng))
            yield None
            analyses.append(runner.run_resample(rows, drawn, self._labels))
        absent = runner.rare_levels.absent_from(rows)
        yield Outcome(analyses=tuple(analyses), winner=winner, absent=absent)

    def _refit(self, rows: np.ndarray, rng: np.random.Generator) -> tuple[int, np.ndarray]:
        if len(self._refitters) == 1:
            return 0, self._refitters[0].estimate(rows, rng)
        maxima = [refitter.maximum(rows, rng) for refitter in self._refitters]
        criteria = self._penalties - 2 * np.array([llf for _, llf in maxima])
        winner = int(np.argmin(criteria.round(_CRITERION_DIGITS)))
        return winner, maxima[winner][0]


class ImputeFirst:
    """Resample each completed set b times. `completed(j)` gives the j-th set's imputed columns."""

    def __init__(
        self,
        *,
        runner: Runner,
        units: Units,
        completed: Callable[[int], Values] | None,
        b: int,
        resamples: Resamples,
        labels: RowLabels,
    ) -> None:
        self._runner = runner
        self._units = units
        self._completed = completed
        self._b = b
        self._resamples = resamples
        self._labels = labels
        self._last: tuple[int, Values] = (-1, {})  # one attribute, since threads share it

    def __call__(self, index: int) -> Stages:
        chosen, _ = self._resamples.draw(index)
        picks = self._units.subjects_of(chosen)
        rows = self._units.subjects[picks]
        drawn = {name: values[picks] for name, values in self._imputed(index // self._b).items()}
        yield None
        analysis = self._runner.run_resample(rows, drawn, self._labels)
        yield Outcome(analyses=(analysis,), absent=self._runner.rare_levels.absent_from(rows))

    def _imputed(self, j: int) -> Values:
        held, drawn = self._last
        if self._completed is not None and held != j:
            drawn = self._completed(j)
            self._last = (j, drawn)
        return drawn


def _run_chunk(task: Task, indices: range) -> list[Outcome]:
    outcomes = []
    with one_blas_thread(), collected_warnings() as caught:
        for start in range(0, len(indices), _TOGETHER):
            outcomes += _run_together(task, indices[start : start + _TOGETHER], caught)
    return outcomes


def _run_together(task: Task, indices: range, caught: list[Warning]) -> list[Outcome]:
    """Take resamples through their stages in turn. Each keeps its error and its first warning."""
    running = {index: task(index) for index in indices}
    outcomes: dict[int, Outcome] = {}
    warned: dict[int, str] = {}
    while running:
        for index, stages in list(running.items()):
            try:
                outcome = next(stages)
            except Exception as error:
                outcome = Outcome(error=error)
            if caught:
                warned.setdefault(index, f"{type(caught[0]).__name__}: {str(caught[0]).strip()}")
                caught.clear()
            if outcome is not None:
                outcomes[index] = outcome
                del running[index]
    for index, warning in warned.items():
        outcomes[index] = replace(outcomes[index], warning=warning)
    return [outcomes[index] for index in indices]


def _run_remote(task: Task, indices: range) -> list[Outcome]:
    import cloudpickle

    return [_fit_to_travel(outcome, cloudpickle.dumps) for outcome in _run_chunk(task, indices)]


def _run_pickled(task: bytes, indices: range) -> bytes:
    """For a backend whose own pickler cannot send a lambda, or an error of a local class."""
    import cloudpickle

    return bytes(cloudpickle.dumps(_run_remote(pickle.loads(task), indices)))


def _fit_to_travel(outcome: Outcome, dumps: Callable[[object], bytes]) -> Outcome:
    """Keep an error's traceback as text, and replace an error that cannot be unpickled."""
    error = outcome.error
    if error is None:
        return outcome
    last_calls = "".join(traceback.format_exception(error)[-4:])
    try:
        pickle.loads(dumps(error))
    except Exception:
        error = StemicError(f"The analysis raised {type(error).__name__}: {error}")
    error.add_note(f"In a worker:\n{last_calls}")
    return replace(outcome, error=error)


def _parts(start: int, stop: int, largest: int, workers: int) -> Iterator[range]:
    """Split a range into parts that shrink near its end, so that the workers finish together."""
    smallest = int(largest * _SMALLEST_CHUNK)
    while start < stop:
        size = min(max(math.ceil((stop - start) / (2 * workers)), smallest), largest)
        yield range(start, min(start + size, stop))
        start += size


def _chunks(task: Task, count: int, n_jobs: int | None) -> Generator[list[Outcome], None, None]:
    import cloudpickle
    import joblib

    yield _run_chunk(task, range(1))  # the first may compile, so time the second
    started = time.perf_counter()
    yield _run_chunk(task, range(1, min(2, count)))
    seconds = max(time.perf_counter() - started, time.get_clock_info("perf_counter").resolution)
    workers = joblib.effective_n_jobs(n_jobs)
    parts = _parts(2, count, max(int(_CHUNK_SECONDS / seconds), 1), workers)

    backend, _ = joblib.parallel.get_active_backend()
    is_local = type(backend).__module__ == "joblib._parallel_backends"
    if workers == 1 and is_local:
        yield from (_run_chunk(task, part) for part in parts)
    elif backend.supports_return_generator:
        run = joblib.Parallel(n_jobs, batch_size=1, return_as="generator")
        yield from run(joblib.delayed(_run_remote)(task, part) for part in parts)
    else:
        pickled = cloudpickle.dumps(task)
        with joblib.Parallel(n_jobs, batch_size=1) as run:
            while batch := list(itertools.islice(parts, _CHUNKS_IN_BATCH * workers)):
                results = run(joblib.delayed(_run_pickled)(pickled, part) for part in batch)
                yield from map(pickle.loads, results)


def run_all(task: Task, count: int, n_jobs: int | None) -> list[Outcome]:
    """Run every resample. Past a share of failures, raise the analysis's own first error."""
    outcomes: list[Outcome] = []
    errors: list[Exception] = []
    chunks = _chunks(task, count, n_jobs)
    with progress(count, "Resampling") as bar, collected_warnings() as of_joblib:
        for outcome in itertools.chain.from_iterable(chunks):
            bar.update()
            outcomes.append(outcome)
            if outcome.error is not None:
                # A traceback holds its resample's data, so only the first is kept.
                errors.append(outcome.error.with_traceback(None) if errors else outcome.error)
            if _too_many(len(errors), len(outcomes), count):
                errors[0].add_note(
                    f"stemic stopped because {len(errors)} of {len(outcomes)} resamples raised "
                    f"an error, and at most {MOST_FAILURES:.0%} may. This was the first."
                )
                chunks.close()  # joblib's warning of cancelled tasks is collected, and dropped
                raise errors[0]
    for warning in of_joblib:
        warnings.warn(warning, stacklevel=2)
    return outcomes


def _too_many(failed: int, done: int, count: int) -> bool:
    if done == _FIRST_CHECK and failed > _PLAINLY_FAILING * done:
        return True
    return failed > MOST_FAILURES * count
