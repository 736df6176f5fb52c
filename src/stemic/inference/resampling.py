"""Bootstrap loops. Resample i depends only on the seed and i, so on no worker's identity."""

import contextlib
import math
import pickle
import threading
import time
import traceback
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from stemic.core.errors import StemicError
from stemic.core.seeds import kernel_seed, stream
from stemic.core.workers import one_blas_thread, progress
from stemic.estimation.fitted import Fitted, penalty
from stemic.estimation.refit import Refitter
from stemic.inference.analysis import Runner
from stemic.inference.combining import RESAMPLE
from stemic.model.frames import Values
from stemic.model.units import resample
from stemic.regression.estimate import Estimate

MOST_FAILURES = 0.2
_FIRST_CHECK = 30  # resamples, after which a majority of failures ends the run
_CHUNK_SECONDS = 0.4


@dataclass
class Outcome:
    estimates: list[Estimate] = field(default_factory=list)
    winner: int = 0
    lacking: tuple[str, ...] = ()
    error: Exception | None = None
    warning: str | None = None


class BootstrapFirst:
    """Resample, refit (and rank again, given several fits), impute m times and analyse."""

    def __init__(
        self, fits: list[Fitted], runners: list[Runner], criterion: str, m: int, root: int
    ) -> None:
        self.runners, self.m, self.root = runners, m, root
        self.refitters = list(map(Refitter, fits))
        self.penalties = np.array([penalty(criterion, fit.n_params, fit.nobs) for fit in fits])

    def __call__(self, index: int) -> Outcome:
        rng = stream(self.root, RESAMPLE, index)
        rows = self.runners[0].binding.units.resample(rng)
        if len(self.refitters) == 1:
            winner, theta = 0, self.refitters[0].estimate(rows, rng)
        else:
            thetas, values = zip(
                *(refitter.maximum(rows, rng) for refitter in self.refitters), strict=True
            )
            winner = int(np.argmin((self.penalties - 2 * np.array(values)).round(2)))
            theta = thetas[winner]
        runner = self.runners[winner]
        estimates = [
            runner.run(rows, runner.binding.draw(theta, rows, kernel_seed(rng)), True)
            for _ in range(self.m)
        ]
        return Outcome(estimates, winner, runner.lacking_levels(rows))


class ImputeFirst:
    """Resample each completed set b times. `completed(j)` gives the j-th set's imputed columns."""

    def __init__(
        self,
        runner: Runner,
        subjects: np.ndarray,
        completed: Callable[[int], Values] | None,
        b: int,
        root: int,
    ) -> None:
        self.runner, self.subjects, self.completed, self.b, self.root = (
            runner,
            subjects,
            completed,
            b,
            root,
        )
        self._last: tuple[int, Values] = (-1, {})

    def __call__(self, index: int) -> Outcome:
        held, drawn = self._last
        if self.completed is not None and held != index // self.b:
            drawn = self.completed(index // self.b)
            self._last = (index // self.b, drawn)
        picks = resample(stream(self.root, RESAMPLE, index), len(self.subjects))
        rows = self.subjects[picks]
        estimate = self.runner.run(
            rows, {name: values[picks] for name, values in drawn.items()}, True
        )
        return Outcome([estimate], 0, self.runner.lacking_levels(rows))


Task = Callable[[int], Outcome]


def _run_chunk(task: Task, indices: range) -> list[Outcome]:
    # Warning filters are global, so only a main thread can safely collect them.
    alone = threading.current_thread() is threading.main_thread()
    outcomes = []
    recorder: Any = warnings.catch_warnings(record=True) if alone else contextlib.nullcontext([])
    with one_blas_thread(), recorder as caught:
        if alone:
            warnings.simplefilter("always")
        for index in indices:
            try:
                outcomes.append(task(index))
            except Exception as error:
                outcomes.append(Outcome(error=error))
            if caught:
                outcomes[
                    -1
                ].warning = f"{caught[0].category.__name__}: {str(caught[0].message).strip()}"
                caught.clear()
    return outcomes


def _run_remote(task: Task, indices: range) -> list[Outcome]:
    """Run a chunk, and make its errors fit to travel."""
    import cloudpickle

    outcomes = _run_chunk(task, indices)
    for outcome in outcomes:
        if (error := outcome.error) is not None:
            story = "".join(traceback.format_exception(error)[-4:])
            try:
                pickle.loads(cloudpickle.dumps(error))
            except Exception:
                outcome.error = error = StemicError(
                    f"The analysis raised {type(error).__name__}: {error}"
                )
            error.add_note(f"In a worker:\n{story}")
    return outcomes


def _parts(start: int, stop: int, largest: int, workers: int) -> Iterator[range]:
    """Split a range into parts that shrink near its end, so that the workers finish together."""
    while start < stop:
        size = min(max(math.ceil((stop - start) / (2 * workers)), largest // 16), largest)
        yield range(start, min(start + size, stop))
        start += size


def _chunks(task: Task, count: int, n_jobs: int | None) -> Iterator[list[Outcome]]:
    import joblib

    yield _run_chunk(task, range(1))  # the first may compile, so time the second
    started = time.perf_counter()
    yield _run_chunk(task, range(1, min(2, count)))
    seconds, workers = time.perf_counter() - started, joblib.effective_n_jobs(n_jobs)
    parts = _parts(2, count, max(int(_CHUNK_SECONDS / max(seconds, 1e-5)), 1), workers)
    backend, _ = joblib.parallel.get_active_backend()
    if workers == 1 and type(backend).__module__ == "joblib._parallel_backends":
        yield from (_run_chunk(task, part) for part in parts)
    else:
        run = joblib.Parallel(n_jobs, batch_size=1, return_as="generator")
        yield from run(joblib.delayed(_run_remote)(task, part) for part in parts)


def run_all(task: Task, count: int, n_jobs: int | None) -> list[Outcome]:
    """Run every resample. Past a share of failures, raise the analysis's own first error."""
    outcomes: list[Outcome] = []
    errors: list[Exception] = []
    chunks = _chunks(task, count, n_jobs)
    with progress(count, "Resampling") as bar:
        for chunk in chunks:
            bar.update(len(chunk))
            for outcome in chunk:
                outcomes.append(outcome)
                if outcome.error is not None:
                    # A traceback holds its resample's data, so only the first is kept.
                    errors.append(outcome.error.with_traceback(None) if errors else outcome.error)
                if len(errors) > MOST_FAILURES * count or (
                    len(outcomes) == _FIRST_CHECK and len(errors) > 0.6 * _FIRST_CHECK
                ):
                    errors[0].add_note(
                        f"stemic stopped because {len(errors)} of {len(outcomes)} resamples raised "
                        f"an error, and at most {MOST_FAILURES:.0%} may. This was the first."
                    )
                    with warnings.catch_warnings(action="ignore"):  # of joblib's cancelled tasks
                        chunks.close()  # type: ignore[attr-defined]
                    raise errors[0]
    return outcomes
