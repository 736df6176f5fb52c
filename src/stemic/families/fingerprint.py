"""Tell whether a function still means what it did when it was compiled.

numba takes a function's globals, closure and defaults as constants, so they count as much as
its code does.
"""

import hashlib
from collections.abc import Iterator
from types import CodeType, FunctionType, ModuleType
from typing import Any

import cloudpickle


def fingerprint(function: Any) -> bytes:
    """Hash a function with all that it reads."""
    return hashlib.sha256(repr(list(_parts(function, (), set()))).encode()).digest()


def _parts(value: Any, names: tuple[str, ...], visited: set[Any]) -> Iterator[Any]:
    """Describe a value, of which the code that reads it may use the attributes in `names`."""
    if isinstance(value, FunctionType | ModuleType):
        if (id(value), names) in visited:
            yield value.__name__
            return
        visited.add((id(value), names))
    if isinstance(value, FunctionType):
        yield from _function_parts(value, visited)
    elif isinstance(value, ModuleType):
        yield value.__name__
        yield from _named_parts(vars(value), names, visited)
    elif isinstance(value, CodeType):
        yield value.co_code, value.co_names, value.co_argcount
        yield from _parts(value.co_consts, names, visited)
    elif type(value) is tuple:
        yield [list(_parts(item, names, visited)) for item in value]
    else:
        yield _content(value)


def _function_parts(function: FunctionType, visited: set[Any]) -> Iterator[Any]:
    names = _names(function.__code__)
    yield from _parts(function.__code__, names, visited)
    yield from _parts((function.__defaults__, function.__kwdefaults__), names, visited)
    for cell in function.__closure__ or ():
        try:
            yield from _parts(cell.cell_contents, names, visited)
        except ValueError:  # the variable has no value yet
            yield None
    yield from _named_parts(function.__globals__, names, visited)


def _named_parts(space: dict[str, Any], names: tuple[str, ...], visited: set[Any]) -> Iterator[Any]:
    for name in names:
        if name not in space:
            continue
        yield name
        value = space[name]
        if isinstance(value, FunctionType):
            # numba compiles none of the Python functions that it meets, unless they were
            # registered with it. Their own code is enough, and keeps this out of libraries.
            yield from _parts(value.__code__, names, visited)
        else:
            yield from _parts(value, names, visited)


def _names(code: CodeType) -> tuple[str, ...]:
    """The globals and attributes that some code names, in its inner functions too."""
    inner = [_names(constant) for constant in code.co_consts if isinstance(constant, CodeType)]
    return sum(inner, code.co_names)


def _content(value: Any) -> Any:
    try:
        return hashlib.sha256(cloudpickle.dumps(value)).digest()
    except Exception:  # what cannot be pickled cannot be a compiled constant either
        return type(value).__qualname__
