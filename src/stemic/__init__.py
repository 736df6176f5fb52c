"""Choose an imputation model by observed-data AIC or BIC, then impute and infer with it.

The names in ``__all__`` are the public interface. The modules behind them are private.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING
from typing import Any as _Any

__version__ = "0.1.0"

# Names load on first use, so that importing stemic does not import pandas or numba.
_MODULES = {
    "errors": ["StemicError", "StemicWarning"],
    "model.nodes": [
        "Bernoulli",
        "Beta",
        "BoxCox",
        "Gamma",
        "LogNormal",
        "Missing",
        "Multinomial",
        "MultivariateNormal",
        "NegativeBinomial",
        "Normal",
        "Ordinal",
        "Poisson",
        "StudentT",
        "Weibull",
        "register_family",
    ],
    "model.joint": ["Model"],
    "fitting.fit": ["Fit"],
    "fitting.ranking": ["Ranking", "rank"],
    "fitting.storage": ["load"],
    "fitting.suggest": ["suggest"],
    "fitting.search": ["search"],
    "inference.pooling": ["pool"],
    "inference.regression": ["Regression"],
    "inference.infer": ["infer"],
    "sensitivity.axes": ["Delta"],
    "sensitivity.run": ["sensitivity"],
    "display.fit_plots": ["plot_missing"],
    "display.result_plots": ["plot_methods"],
    "io.read": ["read"],
    "transformer": ["Imputer"],
}
_HOMES = {name: module for module, names in _MODULES.items() for name in names}

__all__ = ["datasets"]
__all__ += [name for name in _HOMES if name != "Imputer"]  # which needs an extra

# The function `sensitivity` shares its name with a subpackage, which binds it when first loaded.
_import_module("stemic.sensitivity")
del globals()["sensitivity"]


def __getattr__(name: str) -> _Any:
    if name == "datasets":
        return _import_module("stemic.datasets")
    if name not in _HOMES:
        raise AttributeError(f"module 'stemic' has no attribute {name!r}")
    globals()[name] = getattr(_import_module(f"stemic.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted(["datasets", *_HOMES])
