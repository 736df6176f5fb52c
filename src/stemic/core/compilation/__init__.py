"""How numerical code is compiled and cached.

==============  ==================  =============================================================
Decorator       Called from         Compiled
==============  ==================  =============================================================
`kernel`        Python              at its first call, and cached
`on_demand`     compiled code       when a call first reaches it, and cached
`step`, `leaf`  compiled code       as part of each kernel or on-demand function that calls it
`routine`       compiled code       as a step is, but it may allocate arrays
==============  ==================  =============================================================

Mark as `on_demand` whatever only some models need, and any large function with several callers.
It then adds nothing to the wait of a model that does not reach it.
"""

from stemic.core.compilation.arguments import ByAddress, standard_layout
from stemic.core.compilation.decorators import (
    kernel,
    leaf,
    lean_kernel,
    on_demand,
    routine,
    signed,
    step,
    unsigned,
)

__all__ = [
    "ByAddress",
    "kernel",
    "leaf",
    "lean_kernel",
    "on_demand",
    "routine",
    "signed",
    "standard_layout",
    "step",
    "unsigned",
]
