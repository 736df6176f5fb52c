"""Choose an imputation model by observed-data AIC or BIC, then impute and infer with it.

The names in ``__all__`` are the public interface. The modules behind them are private.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING, Any as _Any

if _TYPE_CHECKING:
    from stemic import datasets as datasets
    from stemic.display.fit_plots import plot_missing as plot_missing
    from stemic.display.result_plots import plot_methods as plot_methods
    from stemic.errors import StemicError as StemicError, StemicWarning as StemicWarning
    from stemic.fitting.fit import Fit as Fit
    from stemic.fitting.ranking import Ranking as Ranking, rank as rank
    from stemic.fitting.search import search as search
    from stemic.fitting.storage import load as load
    from stemic.fitting.suggest import suggest as suggest
    from stemic.inference.infer import infer as infer
    from stemic.inference.pooling import pool as pool
    from stemic.inference.regression import Regression as Regression
    from stemic.io.read import read as read
    from stemic.model.joint import Model as Model
    from stemic.model.nodes import (
        Bernoulli as Bernoulli,
        Beta as Beta,
        BoxCox as BoxCox,
        Gamma as Gamma,
        LogNormal as LogNormal,
        Missing as Missing,
        Multinomial as Multinomial,
        MultivariateNormal as MultivariateNormal,
        NegativeBinomial as NegativeBinomial,
        Normal as Normal,
        Ordinal as Ordinal,
        Poisson as Poisson,
        StudentT as StudentT,
        Weibull as Weibull,
        register_family as register_family,
    )
    from stemic.sensitivity.axes import Delta as Delta
    from stemic.sensitivity.run import sensitivity as sensitivity
    from stemic.transformer import Imputer as Imputer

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
