"""Each family as a C function, which the engine calls by address.

The engine's kernels therefore do not depend on the families, and are compiled once.
"""

import ctypes
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numba
from numba import types
from numba.core.errors import NumbaError
from numba.extending import register_jitable

from stemic.core.compilation import cached
from stemic.families.registry import Family

_DOUBLES = types.CPointer(types.float64)
_SIGNATURE = types.float64(
    types.float64, types.float64, _DOUBLES, types.int64, types.int64, _DOUBLES
)
_CALLBACK = ctypes.CFUNCTYPE(
    ctypes.c_double,
    ctypes.c_double,
    ctypes.c_double,
    ctypes.POINTER(ctypes.c_double),
    ctypes.c_int64,
    ctypes.c_int64,
    ctypes.POINTER(ctypes.c_double),
)


class Native(NamedTuple):
    address: int
    compiled: bool  # False where numba could not compile it, and it runs as Python
    owner: Any  # keeps the code alive


@register_jitable
def _natural(u: Any, i: int, positive: tuple[bool, ...]) -> float:
    return math.exp(u[i]) if positive[i - 1] else u[i]


def _as_kernel(f: Any, positive: tuple[bool, ...]) -> Callable[..., float]:
    """Give ``f(y, eta, *parameters)`` the engine's signature. numba needs a fixed arity."""
    p = positive

    def kernel0(y: float, event: float, u: Any, n: int, order: int, out: Any) -> float:
        return f(y, u[0])

    def kernel1(y: float, event: float, u: Any, n: int, order: int, out: Any) -> float:
        return f(y, u[0], _natural(u, 1, p))

    def kernel2(y: float, event: float, u: Any, n: int, order: int, out: Any) -> float:
        return f(y, u[0], _natural(u, 1, p), _natural(u, 2, p))

    def kernel3(y: float, event: float, u: Any, n: int, order: int, out: Any) -> float:
        return f(y, u[0], _natural(u, 1, p), _natural(u, 2, p), _natural(u, 3, p))

    def kernel4(y: float, event: float, u: Any, n: int, order: int, out: Any) -> float:
        return f(
            y, u[0], _natural(u, 1, p), _natural(u, 2, p), _natural(u, 3, p), _natural(u, 4, p)
        )

    return (kernel0, kernel1, kernel2, kernel3, kernel4)[len(p)]


def native(family: Family) -> Native:
    positive = tuple(support == "positive" for support in family.parameters.values())
    if family.built_in:
        return _built_in(family.kernel, family.logpdf, positive)
    # Keyed by content: each task sent to a worker brings a new copy of the function.
    import cloudpickle

    key = cloudpickle.dumps((family.logpdf, positive))
    if key not in _USERS:
        _USERS[key] = _users(family.logpdf, positive)
    return _USERS[key]


_USERS: dict[bytes, Native] = {}


@functools.cache
def _built_in(kernel: Any, logpdf: Any, positive: tuple[bool, ...]) -> Native:
    module = (kernel or logpdf).__module__
    if kernel is None:
        kernel = _as_kernel(register_jitable(error_model="numpy")(logpdf), positive)
        kernel.__qualname__ = logpdf.__name__
    function = cached(functools.partial(numba.cfunc, _SIGNATURE), kernel, module)
    return Native(function.address or 0, True, function)


def _users(logpdf: Any, positive: tuple[bool, ...]) -> Native:
    logpdf = getattr(logpdf, "py_func", logpdf)
    try:
        jitted = numba.njit(logpdf, error_model="numpy")
        function = numba.cfunc(_SIGNATURE, error_model="numpy")(_as_kernel(jitted, positive))
        return Native(function.address or 0, True, function)
    except (NumbaError, TypeError):
        kernel = _as_kernel(logpdf, positive)

    def guarded(*arguments: Any) -> float:
        try:
            return float(kernel(*arguments))
        except (ArithmeticError, ValueError):  # where compiled arithmetic would give NaN
            return math.nan

    callback = _CALLBACK(guarded)
    return Native(ctypes.cast(callback, ctypes.c_void_p).value or 0, False, callback)
