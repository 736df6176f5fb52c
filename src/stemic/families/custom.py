"""A family that a user defines: its checks, and its way to other processes."""

import contextlib
import math
import pickle
import sys
import threading
from collections.abc import Callable, Mapping
from typing import Any

import cloudpickle
import numpy as np
import scipy

from stemic.core.errors import StemicError, check_choice
from stemic.families.registry import CONTINUOUS, MAX_PARAMETERS, Family, families

PROBE = {"eta": 0.4, "positive": 2.5, "real": 0.3}  # ordinary values, at which to try a density
_MASS_TOLERANCE = 2e-3  # above the grid's error at a corner, and below any forgotten constant
_LARGEST_COUNT = 5000  # far in the tail at those values
_pickling = threading.Lock()


class UsersDensity:
    """A user's log-density, which is pickled as it is now.

    By its name alone, a worker would run whatever it had imported: the function before an edit,
    or without the globals that the user has since changed.
    """

    def __init__(self, function: Callable[..., float]) -> None:
        self.function = getattr(function, "py_func", function)  # the user may have compiled it
        self.__module__ = getattr(function, "__module__", None) or "__main__"

    def __call__(self, *arguments: float) -> float:
        return self.function(*arguments)

    def __reduce__(self) -> tuple[Any, ...]:
        return restore_density, tuple(self.packed().values())

    def packed(self) -> dict[str, Any]:
        """The arguments of `restore_density`."""
        by_value = self._by_value()
        by_name = None
        try:
            by_name = pickle.dumps(self.function)
        except (pickle.PicklingError, AttributeError, TypeError):  # a lambda has no name
            if by_value is None:
                raise
        return {"by_name": by_name, "python": sys.implementation.cache_tag, "by_value": by_value}

    def _by_value(self) -> bytes | None:
        module = sys.modules.get(self.__module__)
        with _pickling, contextlib.ExitStack() as stack:
            if module and module.__name__ not in cloudpickle.list_registry_pickle_by_value():
                cloudpickle.register_pickle_by_value(module)
                stack.callback(cloudpickle.unregister_pickle_by_value, module)
            try:
                return cloudpickle.dumps(self.function)
            except (pickle.PicklingError, TypeError):  # it reads an open file, say
                return None


def restore_density(by_name: bytes | None, python: str, by_value: bytes | None) -> UsersDensity:
    """Unpickle a density. Its code can be read only by the version of Python that wrote it."""
    if by_value is not None and python == sys.implementation.cache_tag:
        return UsersDensity(pickle.loads(by_value))
    if by_name is None:
        raise StemicError(
            f"This pickle holds a family whose log-density is code for {python}, with no name to "
            "import it by. Open it in that Python, and use Fit.save to carry the fit over."
        )
    return UsersDensity(pickle.loads(by_name))


def custom_family(
    name: str, logpdf: Callable[..., float], support: str, parameters: Mapping[str, str]
) -> Family:
    if not isinstance(name, str) or not name.isidentifier():
        raise StemicError(f"A family's name must be one word, such as 'Laplace', not {name!r}.")
    if name in ("Missing", "Derived", "Latent") or (
        name in families() and families()[name].built_in
    ):
        raise StemicError(f"{name!r} is a built-in family. Choose another name.")
    check_choice("support", support, (*CONTINUOUS, "count", "binary"))
    if not isinstance(parameters, Mapping) or len(parameters) > MAX_PARAMETERS:
        raise StemicError(
            f"parameters must map at most {MAX_PARAMETERS} names to 'real' or 'positive'."
        )
    for parameter, kind in parameters.items():
        check_choice(f"parameters[{parameter!r}]", kind, ("real", "positive"))
    values = [PROBE[kind] for kind in parameters.values()]
    try:
        float(logpdf(0.5 if support == "unit" else 1.0, PROBE["eta"], *values))
    except Exception as error:
        raise StemicError(
            f"The log-density of {name!r} must be called as "
            f"logpdf({', '.join(['y', 'eta', *parameters])}) "
            f"and return one number, but it raised {type(error).__name__}: {error}"
        ) from error

    def density(y: float, eta: float = PROBE["eta"]) -> float:
        return safely(logpdf, y, eta, *values)

    mass = _total_mass(density, support)
    if not abs(mass - 1) < _MASS_TOLERANCE:
        raise StemicError(
            f"The density of {name!r} has total mass {mass:.4g} on the support {support!r}, not 1. "
            "Include every constant: criteria compare likelihoods across families."
        )
    smooth = support not in CONTINUOUS or _is_smooth(density, 0.5 if support == "unit" else 1.0)
    return Family(name, support, dict(parameters), UsersDensity(logpdf), smooth=smooth)


def safely(logpdf: Callable[..., float], *arguments: float) -> float:
    """Call a log-density, taking an overflow or a domain error to mean an impossible value."""
    try:
        with np.errstate(all="ignore"):
            result = logpdf(*arguments)
    except (ArithmeticError, ValueError):
        return -math.inf
    if isinstance(result, complex):  # Python's root of a negative number
        return -math.inf
    value = float(result)
    return value if value < math.inf else -math.inf


def _total_mass(density: Callable[[float], float], support: str) -> float:
    if support not in CONTINUOUS:
        values = range(2 if support == "binary" else _LARGEST_COUNT)
        return sum(math.exp(density(float(y))) for y in values)
    w = np.linspace(-12, 12, 6001) if support == "real" else np.linspace(-4, 4, 6001)
    t = np.sinh(w)
    y = {"real": np.positive, "positive": np.exp, "unit": scipy.special.expit}[support](t)
    slope = {"real": 1.0, "positive": y, "unit": y * (1 - y)}[support]
    return float(np.exp([density(v) for v in y.tolist()]) @ (slope * np.cosh(w)) * (w[1] - w[0]))


def _is_smooth(density: Callable[[float, float], float], y: float) -> bool:
    """At a corner, second differences grow as the step shrinks."""
    values = np.array([density(y, eta) for eta in np.linspace(-2, 2, 2001).tolist()])
    values = values[np.isfinite(values)]
    fine, coarse = (np.abs(np.diff(values[::k], 2)).max(initial=0) / k**2 for k in (1, 20))
    return bool(fine <= 4 * coarse + 1e-12)
