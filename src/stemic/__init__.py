"""Choose an imputation model by observed-data AIC or BIC, then impute and infer with it.

The names in ``__all__`` are the public interface. The modules behind them are private.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING, Any as _Any

if _TYPE_CHECKING:
    from stemic import datasets as datasets
    from stemic.api.imputer import Imputer as Imputer
    from stemic.choice.ranking import Ranking as Ranking, rank as rank
    from stemic.choice.search import search as search
    from stemic.choice.suggest import suggest as suggest
    from stemic.core.errors import StemicError as StemicError, StemicWarning as StemicWarning
    from stemic.display.fit_plots import plot_missing as plot_missing
    from stemic.display.result_plots import plot_methods as plot_methods
    from stemic.estimation.fitted import Fit as Fit
    from stemic.estimation.saved_form import load as load
    from stemic.inference.infer import infer as infer
    from stemic.inference.pooling import pool as pool
    from stemic.io.read import read as read
    from stemic.mnar.axes import Delta as Delta
    from stemic.mnar.run import sensitivity as sensitivity
    from stemic.model.graph import Model as Model
    from stemic.model.specification import (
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
    from stemic.regression.specification import Regression as Regression

__version__ = "0.1.0"

# Names load on first use, so that importing stemic does not import pandas or numba.
_MODULES = {
    "core.errors": ["StemicError", "StemicWarning"],
    "model.specification": [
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
    "model.graph": ["Model"],
    "estimation.fitted": ["Fit"],
    "choice.ranking": ["Ranking", "rank"],
    "estimation.saved_form": ["load"],
    "choice.suggest": ["suggest"],
    "choice.search": ["search"],
    "inference.pooling": ["pool"],
    "regression.specification": ["Regression"],
    "inference.infer": ["infer"],
    "mnar.axes": ["Delta"],
    "mnar.run": ["sensitivity"],
    "display.fit_plots": ["plot_missing"],
    "display.result_plots": ["plot_methods"],
    "io.read": ["read"],
    "api.imputer": ["Imputer"],
}
_HOMES = {name: module for module, names in _MODULES.items() for name in names}

__all__ = ["datasets"]
__all__ += [name for name in _HOMES if name != "Imputer"]  # which needs an extra


def __getattr__(name: str) -> _Any:
    if name == "datasets":
        return _import_module("stemic.datasets")
    if name not in _HOMES:
        raise AttributeError(f"module 'stemic' has no attribute {name!r}")
    globals()[name] = getattr(_import_module(f"stemic.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted(["datasets", *_HOMES])
