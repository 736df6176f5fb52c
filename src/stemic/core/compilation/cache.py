"""Keep machine code on disk, under a name that changes whenever its sources do."""

import functools
import hashlib
import types
from pathlib import Path
from typing import Any

import numba

_PACKAGE = Path(__file__).parents[2]
# All that compiled code may call or read outside its own folder.
SHARED_SOURCES = (
    "core/compilation/*.py",
    "engine/operations.py",
    "engine/program.py",
    "families/native.py",
    "families/special.py",
    "formula/operations.py",
)
# Reassociation lets sums vectorise. Infinities and NaN keep their meaning.
OPTIONS: dict[str, Any] = {
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "nsz"},
    "no_cfunc_wrapper": True,
}


@functools.cache
def digest(folder: Path) -> str:
    """Hash the sources in a folder, with those that every folder shares."""
    paths = sorted(folder.glob("*.py"))
    for pattern in SHARED_SOURCES:
        paths += sorted(_PACKAGE.glob(pattern))
    return hashlib.sha256(b"".join(path.read_bytes() for path in paths)).hexdigest()[:10]


def cached(function: Any, **options: Any) -> Any:
    """Return a numba dispatcher that keeps its machine code on disk, where that is possible."""
    # numba checks only the function's own file, and would keep stale copies of its callees.
    renamed = types.FunctionType(
        function.__code__,
        function.__globals__,
        argdefs=function.__defaults__,
        closure=function.__closure__,
    )
    folder = Path(function.__code__.co_filename).parent
    renamed.__qualname__ = f"{function.__qualname__}_{digest(folder)}"
    try:
        return numba.njit(cache=True, **OPTIONS, **options)(renamed)
    except RuntimeError:  # no directory can be written
        return numba.njit(**OPTIONS, **options)(renamed)
