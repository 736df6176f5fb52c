"""Say so when kernels compile, since the wait would otherwise look like a hang."""

import sys
import time
from typing import Any

from numba.core import event

_NOTICEABLE = 1.0  # seconds of compiling, below which a message would only be noise
_MESSAGE = (
    "stemic: compiling the routines that this run needs. That takes up to about 20 seconds, "
    "and later runs reuse them."
)


class _Announcer(event.Listener):
    """Speaks once in a process. numba compiles in one thread at a time."""

    def __init__(self) -> None:
        self._depth = 0  # a function's callees compile inside its own compilation
        self._clock = 0.0
        self._spent = 0.0
        self._said = False

    def on_start(self, started: Any) -> None:
        if _is_ours(started):
            self._count_time()
            self._depth += 1

    def on_end(self, ended: Any) -> None:
        if _is_ours(ended):
            self._count_time()
            self._depth -= 1

    def _count_time(self) -> None:
        now = time.monotonic()
        if self._depth:
            self._spent += now - self._clock
        self._clock = now
        if self._spent > _NOTICEABLE and not self._said and sys.stderr:
            self._said = True
            print(_MESSAGE, file=sys.stderr, flush=True)


def _is_ours(compilation: Any) -> bool:
    module = compilation.data["dispatcher"].py_func.__module__ or ""
    return module.startswith("stemic.engine.")


event.register("numba:compile", _Announcer())
