"""Calls that numba does not offer: to compiled code by its address, and back to Python.

An exception on the far side of either call reaches the Python code that called the kernel.
"""

import contextlib
import gc
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.compiler_lock import global_compiler_lock
from numba.extending import intrinsic as _intrinsic

intrinsic: Any = _intrinsic  # its stubs count the typing context as an argument
_ADDRESS = ir.IntType(64)


def address_of(dispatcher: Any, signature: Any) -> int:
    """Compile a function, or load it from the cache, and return where its code starts."""
    with global_compiler_lock, _collector_paused():
        dispatcher.compile(signature)
        compiled = dispatcher.overloads[signature.args]
        return compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)


@contextlib.contextmanager
def _collector_paused() -> Iterator[None]:
    """numba makes millions of objects, and collecting as it goes takes a tenth of its time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def emit_call(
    context: Any, builder: Any, address: Any, signature: Any, arguments: Sequence[Any]
) -> Any:
    """Generate a call to what `address_of` returned for the same signature."""
    convention = context.call_conv
    kind = convention.get_function_type(signature.return_type, signature.args)
    callee = builder.inttoptr(address, kind.as_pointer())
    status, result = convention.call_function(
        builder, callee, signature.return_type, signature.args, arguments
    )
    with cgutils.if_unlikely(builder, status.is_error):
        convention.return_status_propagate(builder, status)
    return result


def emit_lookup(context: Any, builder: Any, name: str, find: Callable[[], int]) -> Any:
    """Generate code that asks the picklable `find` for an address once, and then remembers it."""
    module = builder.module
    if name not in module.globals:
        remembered = ir.GlobalVariable(module, _ADDRESS, name)
        remembered.linkage = "internal"
        remembered.initializer = _ADDRESS(0)
        _define_finder(context, module, f"{name}.find", find)
    remembered = module.globals[name]
    with cgutils.if_unlikely(builder, cgutils.is_null(builder, builder.load(remembered))):
        found = builder.call(module.globals[f"{name}.find"], [])
        with cgutils.if_unlikely(builder, cgutils.is_null(builder, found)):
            context.call_conv.return_exc(builder)
        builder.store(found, remembered)
    return builder.load(remembered)


def _define_finder(context: Any, module: Any, name: str, find: Callable[[], int]) -> None:
    """Define a function that returns `find()`, or 0 if that raised an exception."""
    function = ir.Function(module, ir.FunctionType(_ADDRESS, []), name)
    function.linkage = "internal"
    function.attributes.add("noinline")
    builder = ir.IRBuilder(function.append_basic_block())
    python = context.get_python_api(builder)
    lock = python.gil_ensure()

    def checked(result: Any) -> Any:
        with cgutils.if_unlikely(builder, cgutils.is_null(builder, result)):
            python.gil_release(lock)
            builder.ret(_ADDRESS(0))
        return result

    finder = checked(python.unserialize(python.serialize_object(find)))
    found = checked(python.call_function_objargs(finder, []))
    address = python.long_as_longlong(found)
    python.decref(found)
    python.decref(finder)
    python.gil_release(lock)
    builder.ret(address)


def python_caller(function: Callable[..., float]) -> Any:
    """Let compiled code call a Python function that returns a float, on a tuple of floats.

    The code holds the function's address, so it cannot be cached, and must not outlive it.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        python = context.get_python_api(builder)
        lock = python.gil_ensure()
        callee = builder.inttoptr(_ADDRESS(id(function)), python.pyobj)
        numbers = [python.float_from_double(x) for x in cgutils.unpack_tuple(builder, arguments[0])]
        result = python.call_function_objargs(callee, numbers)
        for number in numbers:
            python.decref(number)
        with cgutils.if_unlikely(builder, cgutils.is_null(builder, result)):
            python.gil_release(lock)
            context.call_conv.return_exc(builder)
        value = python.float_as_double(result)
        python.decref(result)
        python.gil_release(lock)
        return value

    @intrinsic
    def call(typing_context: Any, numbers: Any) -> Any:
        return types.float64(types.UniTuple(types.float64, len(numbers))), generate

    return call
