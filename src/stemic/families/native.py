"""Each family as compiled code, which the engine calls by address.

The engine's kernels therefore do not depend on the families, and a family is compiled only when a
model first uses it.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numba
from numba import types
from numba.extending import register_jitable

from stemic.core.compilation.cache import cached
from stemic.core.compilation.calls import address_of, emit_call, intrinsic, python_caller
from stemic.families.custom import PROBE, UsersDensity, safely
from stemic.families.fingerprint import fingerprint
from stemic.families.registry import Family

_REAL = types.float64
_WHOLE = types.int64
_REALS = types.CPointer(_REAL)
_SIGNATURE = _REAL(_REAL, _REAL, _REALS, _WHOLE, _WHOLE, _REALS)  # that of `Family.kernel`
_AGREEMENT = 1e-9  # between a function compiled and as Python, which may round differently

Positive = tuple[bool, ...]  # for each further parameter, whether the engine holds its log


class Native(NamedTuple):
    address: int
    compiled: bool  # False where numba could not compile it, and it runs as Python
    owner: Any  # keeps the code alive


@intrinsic
def call_family(
    typing_context: Any, address: Any, y: Any, event: Any, predictors: Any, order: Any, out: Any
) -> Any:
    """In a kernel, call a family. `predictors` is an array, their start in it, and their number."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def data(kind: Any, array: Any) -> Any:
            return context.make_array(kind)(context, builder, array).data

        callee, response, observed, span, derivatives, results = arguments
        values, start, count = (builder.extract_value(span, i) for i in range(3))
        first = builder.gep(data(predictors[0], values), [start])
        given = [response, observed, first, count, derivatives, data(out, results)]
        return emit_call(context, builder, callee, _SIGNATURE, given)

    span = types.Tuple([predictors[0], _WHOLE, _WHOLE])
    return _REAL(_WHOLE, _REAL, _REAL, span, _WHOLE, out), generate


def native(family: Family) -> Native:
    """Return a family's code. For a user's family, that is its log-density as it is now."""
    positive = tuple(support == "positive" for support in family.parameters.values())
    if family.built_in:
        return _built_in(family.kernel, family.logpdf, positive)
    logpdf: Any = family.logpdf
    if isinstance(logpdf, UsersDensity):
        logpdf = logpdf.function
    # By content: a function can be edited in place, and each task brings a worker a new copy.
    key = (fingerprint(logpdf), positive)
    if key not in _COMPILED:
        _COMPILED.setdefault(key, _compile(logpdf, positive))  # another thread may be first
    return _COMPILED[key] or _interpret(logpdf, positive)


def address_of_tail(family: Family) -> int:
    """Return the code of a family's distribution function, or 0 if it has none."""
    return 0 if family.tail is None else _built_in(family.tail, None, ()).address


_COMPILED: dict[tuple[bytes, Positive], Native | None] = {}
_INTERPRETED: dict[tuple[int, Positive], Native] = {}


@register_jitable
def _natural(u: Any, i: int, positive: Positive) -> float:
    return math.exp(u[i]) if positive[i - 1] else u[i]


def _as_kernel(f: Any, positive: Positive) -> Callable[..., float]:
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


@functools.cache
def _built_in(kernel: Any, logpdf: Any, positive: Positive) -> Native:
    if kernel is None:
        kernel = _as_kernel(register_jitable(error_model="numpy")(logpdf), positive)
        kernel.__qualname__ = logpdf.__name__
    dispatcher = cached(kernel, no_cpython_wrapper=True)
    return Native(address=address_of(dispatcher, _SIGNATURE), compiled=True, owner=dispatcher)


def _link(density: Any, positive: Positive, *, compiled: bool) -> Native:
    """Compile a user's density, which numba must not cache, behind the engine's signature."""
    dispatcher = numba.njit(_as_kernel(numba.njit(density), positive))
    return Native(address=address_of(dispatcher, _SIGNATURE), compiled=compiled, owner=dispatcher)


def _compile(logpdf: Any, positive: Positive) -> Native | None:
    """Compile a user's log-density, or return None if it must run as Python."""
    in_python = python_caller(functools.partial(safely, logpdf))

    def density(*arguments: float) -> float:
        # Compiled code cannot tell exceptions apart, so Python repeats a call that raised one.
        try:
            return float(jitted(*arguments))
        except Exception:
            pass
        return in_python(arguments)

    try:
        jitted = numba.njit(logpdf, boundscheck=True)
        result = _link(density, positive, compiled=True)
    except Exception:  # numba refuses code with errors of many classes
        return None
    return result if _agree(jitted, logpdf, positive) else None


def _agree(jitted: Any, logpdf: Any, positive: Positive) -> bool:
    """Whether compiling kept the meaning. It does not if, say, an integer overflows 64 bits."""
    parameters = [PROBE["positive" if is_positive else "real"] for is_positive in positive]
    for y in (0.5, 1.0, 30.0):
        try:
            expected = safely(logpdf, y, PROBE["eta"], *parameters)
            found = safely(jitted, y, PROBE["eta"], *parameters)
        except Exception:  # y may be outside the support, where the engine never goes
            continue
        close = math.isclose(found, expected, rel_tol=_AGREEMENT, abs_tol=_AGREEMENT)
        if expected > -math.inf and not close:
            return False
    return True


def _interpret(logpdf: Any, positive: Positive) -> Native:
    key = (id(logpdf), positive)  # the entry keeps the function alive, so its id stays its own
    if key not in _INTERPRETED:
        in_python = python_caller(functools.partial(safely, logpdf))
        linked = _link(lambda *arguments: in_python(arguments), positive, compiled=False)
        return _INTERPRETED.setdefault(key, linked)
    return _INTERPRETED[key]
