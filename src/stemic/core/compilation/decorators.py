"""The kinds of compiled function."""

import functools
import inspect
import typing
from collections.abc import Callable
from typing import Any, TypeVar

import numba
import numpy as np
from numba import types

from stemic.core.compilation.arguments import standard_layout
from stemic.core.compilation.cache import OPTIONS, cached
from stemic.core.compilation.calls import address_of, emit_call, emit_lookup, intrinsic
from stemic.core.compilation.pipeline import helper_options

Function = TypeVar("Function", bound=Callable[..., Any])

_HELPER_OPTIONS = {**OPTIONS, **helper_options(), "no_cpython_wrapper": True}
_RESULTS = {None: types.none, bool: types.boolean, int: types.int64, float: types.float64}
_ON_DEMAND: dict[str, Any] = {}

# Fields are unsigned, and numba makes a float of a variable that is signed on another path.
signed: Callable[[Any], int] = np.int64  # type: ignore[assignment]
# An unsigned index needs no test for a negative one, which lets a loop vectorise.
unsigned: Callable[[Any], int] = np.uint64  # type: ignore[assignment]


def kernel(function: Callable[..., Any], **options: Any) -> Any:
    """Mark a function that Python calls. It releases the GIL.

    Its arguments pass through `standard_layout`, so that one compilation serves all data.
    """
    dispatcher = cached(function, nogil=True, **options)
    signature = inspect.signature(function)

    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        if keywords:
            arguments = signature.bind(*arguments, **keywords).args
        return dispatcher(*map(standard_layout, arguments))

    return call


def lean_kernel(function: Callable[..., Any]) -> Any:
    """Mark a kernel that allocates no array, which spares it reference counting."""
    return kernel(function, _nrt=False)


def on_demand(function: Function) -> Function:
    """Mark a function that is compiled apart from its callers, when a call first reaches it.

    Callers look up its address once, so a call costs no more than any that is not inlined. It
    allocates no array, and its annotation must give its result: None, a number or a tuple of them.
    """
    name = f"{function.__module__}.{function.__name__}"
    _ON_DEMAND[name] = cached(function, _nrt=False, no_cpython_wrapper=True)
    parameters = inspect.signature(function)
    result = _result_type(parameters.return_annotation)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        find = functools.partial(_find, name, signature.args, result)
        address = emit_lookup(context, builder, f"{name}.{hash(signature.args)}", find)
        return emit_call(context, builder, address, signature, arguments)

    def call(typing_context: Any, *arguments: Any, **keywords: Any) -> Any:
        given = parameters.bind(*arguments, **keywords).args
        return result(*map(_widened, given)), generate

    first = inspect.Parameter("typing_context", inspect.Parameter.POSITIONAL_OR_KEYWORD)
    call.__signature__ = inspect.Signature([first, *parameters.parameters.values()])  # type: ignore[attr-defined]
    call.__name__ = function.__name__
    return intrinsic(call)


def _find(name: str, arguments: tuple[Any, ...], result: Any) -> int:
    return address_of(_ON_DEMAND[name], result(*arguments))


def _result_type(annotation: Any) -> Any:
    if typing.get_origin(annotation) is tuple:
        return types.Tuple([_RESULTS[part] for part in typing.get_args(annotation)])
    return _RESULTS[annotation]


def _widened(kind: Any) -> Any:
    """Take every integer as an int64, or numba would compile for each width and each constant."""
    kind = types.unliteral(kind)
    return types.int64 if isinstance(kind, types.Integer) else kind


def _helper(function: Any, **options: Any) -> Any:
    dispatcher = numba.njit(**_HELPER_OPTIONS, **options)(function)
    template_for = dispatcher.get_call_template

    def template_for_widened(arguments: Any, keywords: Any) -> Any:
        widened = {name: _widened(kind) for name, kind in keywords.items()}
        return template_for(tuple(map(_widened, arguments)), widened)

    dispatcher.get_call_template = template_for_widened
    return dispatcher


def routine(function: Callable[..., Any]) -> Any:
    """Mark a helper that may allocate arrays."""
    return _helper(function)


def step(function: Callable[..., Any]) -> Any:
    """Mark a helper that allocates no array."""
    return _helper(function, _nrt=False)


def leaf(function: Callable[..., Any]) -> Any:
    """Mark a step small enough to be inlined wherever it is called."""
    return _helper(function, _nrt=False, forceinline=True)
