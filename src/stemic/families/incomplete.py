"""SciPy's incomplete gamma and beta functions, for compiled code."""

import ctypes
from typing import Any

import llvmlite.binding
from numba import types
from scipy.special import cython_special


def _from_scipy(name: str, arguments: int) -> Any:
    """Link to a function by a symbol, since code that held its address could not be cached."""
    capsule_name = ctypes.pythonapi["PyCapsule_GetName"]
    capsule_name.restype = ctypes.c_char_p
    capsule_name.argtypes = [ctypes.py_object]
    pointer = ctypes.pythonapi["PyCapsule_GetPointer"]
    pointer.restype = ctypes.c_void_p
    pointer.argtypes = [ctypes.py_object, ctypes.c_char_p]
    wanted = f"double ({'double, ' * arguments}int __pyx_skip_dispatch)".encode()
    # A function of several types is exported once for each, under a numbered name.
    spellings = (name, f"__pyx_fuse_0{name}", f"__pyx_fuse_1{name}")
    exported = [cython_special.__pyx_capi__.get(spelling) for spelling in spellings]
    capsule = next(c for c in exported if c is not None and capsule_name(c) == wanted)
    llvmlite.binding.add_symbol(f"stemic_{name}", pointer(capsule, wanted))
    signature = types.float64(*[types.float64] * arguments, types.intc)
    return types.ExternalFunction(f"stemic_{name}", signature)


# Each is regularised, and takes a last argument of 0 for Cython.
lower_gamma = _from_scipy("gammainc", 2)
upper_gamma = _from_scipy("gammaincc", 2)
lower_beta = _from_scipy("betainc", 3)
