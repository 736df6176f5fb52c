"""Run tasks through joblib, with a progress bar where someone is watching."""

import collections
import contextlib
import functools
import numbers
import sys
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

from stemic.core.errors import StemicError


class _Shared:
    """A change to the whole process, from the first thread's entry to the last one's exit."""

    def __init__(self, change: Callable[[], contextlib.AbstractContextManager[Any]]) -> None:
        self._change = change
        self._lock = threading.Lock()
        self._users = 0
        self._undo = contextlib.ExitStack()

    @contextlib.contextmanager
    def held(self) -> Iterator[None]:
        with self._lock:
            if not self._users:
                self._undo.enter_context(self._change())
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    self._undo.close()


@functools.cache
def _controller() -> Any:
    import scipy.linalg  # noqa: F401 (its BLAS must be loaded to be found)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


_blas_limit = _Shared(lambda: _controller().limit(limits=1, user_api="blas"))


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """Keep workers from oversubscribing cores, and sums in one order on any number of them."""
    with _blas_limit.held():
        yield


_this_thread = threading.local()


@contextlib.contextmanager
def _route_warnings() -> Iterator[None]:
    """Hand each warning to its own thread's list. Python has one set of filters for all threads."""
    show = warnings.showwarning

    def route(message: Any, *details: Any, **more: Any) -> None:
        caught = getattr(_this_thread, "caught", None)
        if caught is None:
            show(message, *details, **more)
        else:
            caught.append(message)

    with warnings.catch_warnings(action="always"):
        warnings.showwarning = route
        yield


_warning_route = _Shared(_route_warnings)


@contextlib.contextmanager
def collected_warnings() -> Iterator[list[Warning]]:
    """Collect this thread's warnings in place of showing them, while other threads do the same."""
    outer = getattr(_this_thread, "caught", None)
    caught: list[Warning] = []
    _this_thread.caught = caught
    try:
        with _warning_route.held():
            yield caught
    finally:
        _this_thread.caught = outer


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
    threads = joblib.effective_n_jobs(n_jobs)
    workers = min(threads, max(len(items), 1))
    run = joblib.Parallel(workers, backend="threading", return_as="generator")
    threads_each = max(threads // workers, 1)
    task = joblib.delayed(sharing_rows(threads_each)(function))
    results = []
    with one_blas_thread(), progress(len(items), label) as bar:
        for result in run(map(task, items)):
            results.append(result)
            bar.update()
    return results


@contextlib.contextmanager
def sharing_rows(n_jobs: int | None) -> Iterator[None]:
    """Let this thread share blocks of rows among so many threads, through `in_order`."""
    check_jobs(n_jobs)
    outer = getattr(_this_thread, "n_jobs", 1)
    _this_thread.n_jobs = n_jobs
    try:
        yield
    finally:
        _this_thread.n_jobs = outer


def _threads_for_rows() -> int:
    n_jobs = getattr(_this_thread, "n_jobs", 1)
    if n_jobs == 1:
        return 1
    import joblib

    return min(joblib.effective_n_jobs(n_jobs), joblib.cpu_count())  # a cluster's would be no use


def in_order(function: Callable[[Any], Any], blocks: Sequence[Any]) -> Iterator[Any]:
    """Map a kernel over blocks of rows, in the threads that `sharing_rows` allows.

    Results come in order, so their sum is the same on any number of threads.
    """
    workers = min(_threads_for_rows(), len(blocks)) if len(blocks) > 1 else 1
    if workers == 1:
        yield from map(function, blocks)
        return
    with ThreadPoolExecutor(workers) as pool:
        pending: collections.deque[Future[Any]] = collections.deque()
        for block in blocks:
            pending.append(pool.submit(function, block))
            if len(pending) > workers:  # which bounds both the memory and the wait after Ctrl-C
                yield pending.popleft().result()
        yield from (future.result() for future in pending)


def for_each(function: Callable[[Any], None], blocks: Sequence[Any]) -> None:
    """Run `in_order` a function that writes its own results."""
    for _ in in_order(function, blocks):
        pass
