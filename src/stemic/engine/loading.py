"""Import the kernels, and compile them or load them from the cache, on first use."""

import functools
import threading
from types import SimpleNamespace
from typing import Any

import numpy as np

from stemic.engine.program import State
from stemic.families.registry import families

_lock = threading.Lock()


@functools.cache
def load_kernels() -> SimpleNamespace:
    from stemic.engine import announce  # noqa: F401
    from stemic.engine.kernels import chain, draws, likelihood, mstep
    from stemic.families.native import native

    return SimpleNamespace(
        integrate_rows=likelihood.integrate_rows,
        run_chain=chain.run_chain,
        draw_rows=draws.draw_rows,
        Sample=mstep.Sample,
        native=native,
        ready=False,
    )


def prepare(state: State) -> None:
    """Compile or load every kernel and built-in family, so that nothing compiles later."""
    from numba import typeof

    kernels = load_kernels()
    vector, matrix, whole = np.empty(0), np.empty((0, 0)), np.empty(0, dtype=np.int64)
    levels, sample = (
        np.empty((0, 0), dtype=np.int8),
        new_sample(matrix, whole, vector, vector > 0, vector, 0, 0, whole),
    )
    calls = {
        kernels.run_chain: (state, sample, 0, 0, True, matrix),
        kernels.integrate_rows: (
            state,
            matrix,
            whole,
            vector,
            levels,
            (0, 0),
            (0.0, 0.0),
            0,
            0,
            0,
            (0, 0),
            matrix,
            vector,
            matrix,
            matrix,
        ),
        kernels.draw_rows: (state, matrix, whole, whole, 0, matrix),
    }
    with _lock:
        for function, arguments in calls.items():
            function.compile(tuple(map(typeof, arguments)))
        for family in list(families().values()):
            if family.built_in:
                kernels.native(family)
    kernels.ready = True


def new_sample(
    table: np.ndarray,
    pattern: np.ndarray,
    weights: np.ndarray,
    free: np.ndarray,
    anchor: np.ndarray,
    gram: int,
    widest: int,
    spreads: np.ndarray,
) -> Any:
    return load_kernels().Sample(
        table,
        pattern,
        weights,
        free,
        anchor,
        np.zeros((gram, gram)),
        np.empty((gram, gram)),
        np.empty(max(gram, widest)),
        np.empty(widest),
        np.empty((widest, widest)),
        np.empty((widest, widest)),
        np.empty(widest),
        np.empty(widest),
        np.empty(spreads.sum()),
        spreads.cumsum() - spreads,
    )
