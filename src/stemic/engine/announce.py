"""Say so when kernels compile, since the wait would otherwise look like a hang."""

import sys
from typing import Any

from numba.core import event

_ENGINE = "compiling the engine. This takes about a minute, once; later runs start at once."
_ANALYSES = "compiling the regression routines. This takes some seconds, once."


class _Announcer(event.Listener):
    def __init__(self) -> None:
        self._said: set[str] = set()

    def on_start(self, started: Any) -> None:
        dispatcher = started.data["dispatcher"]
        module = dispatcher.py_func.__module__ or ""
        text = _ANALYSES if module.endswith(("regression", "lasso")) else _ENGINE
        is_kernel = module.startswith("stemic.engine.") and dispatcher.targetoptions.get("nogil")
        if is_kernel and text not in self._said:
            self._said.add(text)
            print(f"stemic: {text}", file=sys.stderr, flush=True)

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _Announcer())
