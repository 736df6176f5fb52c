"""Run tasks through joblib, with a progress bar where someone is watching."""

import contextlib
import functools
import numbers
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from stemic.core.errors import StemicError

_lock = threading.Lock()
_limit: dict[str, Any] = {"users": 0}


@functools.cache
def _controller() -> Any:
    import scipy.linalg  # noqa: F401 (its BLAS must be loaded to be found)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """Keep workers from oversubscribing cores, and sums in one order on any number of them."""
    with _lock:
        if not _limit["users"]:
            _limit["active"] = _controller().limit(limits=1, user_api="blas")
        _limit["users"] += 1
    try:
        yield
    finally:
        with _lock:
            _limit["users"] -= 1
            if not _limit["users"]:
                _limit["active"].restore_original_limits()


class _Silent(contextlib.nullcontext["_Silent"]):
    def __enter__(self) -> "_Silent":
        return self

    def update(self, count: int = 1) -> None:
        pass


def progress(total: int | None, label: str) -> Any:
    """Return a bar that appears after a second, on a terminal or in a notebook."""
    if "ipykernel" not in sys.modules and not (sys.stderr and sys.stderr.isatty()):
        return _Silent()
    from tqdm import tqdm

    return tqdm(total=total, desc=label, delay=1.0, leave=False)


def check_jobs(n_jobs: Any) -> None:
    if n_jobs is not None and (not isinstance(n_jobs, numbers.Integral) or n_jobs == 0):
        raise StemicError(f"n_jobs must be a number of workers, or -1 for all, not {n_jobs!r}.")


def in_threads(
    function: Callable[[Any], Any], items: Sequence[Any], n_jobs: int | None, label: str
) -> list[Any]:
    """Map work that is mostly in the kernels, which release the GIL."""
    import joblib

    check_jobs(n_jobs)
    workers = min(joblib.effective_n_jobs(n_jobs), max(len(items), 1))
    run = joblib.Parallel(workers, backend="threading", return_as="generator")
    results = []
    with one_blas_thread(), progress(len(items), label) as bar:
        for result in run(map(joblib.delayed(function), items)):
            results.append(result)
            bar.update()
    return results
