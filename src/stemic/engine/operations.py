"""The table of operations as compiled code, which instructions call by address."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import types
from numba.extending import register_jitable

from stemic.core.compilation.cache import cached
from stemic.core.compilation.calls import address_of, emit_call, intrinsic
from stemic.formula.operations import OPERATIONS, Operation

_REAL = types.float64
_SIGNATURE = _REAL(_REAL, _REAL, _REAL, types.CPointer(_REAL))  # that of `Operation.at_point`


@intrinsic
def call_operation(typing_context: Any, address: Any, operands: Any, table: Any, start: Any) -> Any:
    """In a kernel, call an operation on three operands, with its constants at table[start:]."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        callee, numbers, constants, first = arguments
        data = context.make_array(table)(context, builder, constants).data
        given = [*(builder.extract_value(numbers, i) for i in range(3)), builder.gep(data, [first])]
        return emit_call(context, builder, callee, _SIGNATURE, given)

    return _REAL(types.int64, operands, table, types.int64), generate


def address_of_operation(name: str) -> int:
    return address_of(_compiled(name), _SIGNATURE)


@functools.cache
def _compiled(name: str) -> Any:
    operation = OPERATIONS[name]
    function = operation.at_point or _from_arrays(operation)
    function.__qualname__ = f"operation_{name}"  # which names its file in the cache
    return cached(function, no_cpython_wrapper=True)


def _from_arrays(operation: Operation) -> Callable[..., float]:
    compute = operation.compute
    if not isinstance(compute, np.ufunc):
        register_jitable(error_model="numpy")(compute)
    if operation.arity == 1:
        return lambda a, b, c, constants: 1.0 * compute(a)
    if operation.arity == 2:
        return lambda a, b, c, constants: 1.0 * compute(a, b)
    return lambda a, b, c, constants: 1.0 * compute(a, b, c)
