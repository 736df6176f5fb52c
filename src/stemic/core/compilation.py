"""How kernels are compiled and cached."""

import functools
import hashlib
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
import numpy as np

_ROOT = Path(__file__).parent.parent
# Reassociation lets sums vectorise. Infinities and NaN keep their meaning.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"reassoc", "contract", "nsz"}}


@functools.cache
def _digest(module: str) -> str:
    """Hash a module's source with that of the stemic modules it imports."""
    path = _ROOT.joinpath(*module.split(".")[1:]).with_suffix(".py")
    source = path.read_text(encoding="utf-8") if path.exists() else ""
    imported = re.findall(r"^from (stemic\.[\w.]+) import", source, flags=re.MULTILINE)
    return hashlib.sha1("".join([source, *map(_digest, imported)]).encode()).hexdigest()[:10]


def cached(compiler: Callable[..., Any], function: Any, module: str) -> Any:
    """Compile a function of `module`, keeping the machine code on disk where that is possible."""
    # numba checks only the function's own file, and would keep stale copies of its callees.
    function.__qualname__ += f"_{_digest(module)}"
    try:
        return compiler(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # no directory can be written
        return compiler(**_OPTIONS)(function)


def kernel(function: Callable[..., Any], **options: Any) -> Any:
    """Mark a function that Python calls. It is cached and releases the GIL."""
    compiler = functools.partial(numba.njit, nogil=True, no_cfunc_wrapper=True, **options)
    return cached(compiler, function, function.__module__)


lean_kernel = functools.partial(kernel, _nrt=False)  # like a `step`, it may not allocate


def _internal(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    options |= {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return numba.njit(**_OPTIONS, **options)


# Functions that only kernels call. A `routine` may allocate arrays. A `step` may not, which
# spares it reference counting; a `leaf` is a step small enough to be inlined.
routine = _internal()
step = _internal(_nrt=False)
leaf = _internal(_nrt=False, forceinline=True)
# Each level of calls optimises all that lies below it again, so a `part` of a deep function is
# pasted into its caller, to compile sooner.
part = _internal(_nrt=False, inline="always")

# Fields are unsigned, and numba would make a float of their sum with a signed integer.
signed: Callable[[Any], int] = np.int64  # type: ignore[assignment]
