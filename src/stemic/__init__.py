"""Choose an imputation model by observed-data AIC or BIC, then impute and infer with it.

The names in ``__all__`` are the public interface. The modules behind them are private.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING, Any as _Any

from stemic import legacy as _legacy

if _TYPE_CHECKING:
    from stemic import datasets as datasets
    from stemic.api.assumptions import Delta as Delta, Reference as Reference
    from stemic.api.automatic import impute as impute
    from stemic.api.departures import sensitivity as sensitivity
    from stemic.api.designs import Design as Design
    from stemic.api.imputer import Imputer as Imputer
    from stemic.api.inference import infer as infer, pool as pool
    from stemic.api.models import Fit as Fit, Model as Model, load as load
    from stemic.api.node_makers import (
        MultivariateNormal as MultivariateNormal,
        register_family as register_family,
    )
    from stemic.api.nodes import (
        Bernoulli as Bernoulli,
        Beta as Beta,
        BoxCox as BoxCox,
        Cox as Cox,
        Derived as Derived,
        Gamma as Gamma,
        Latent as Latent,
        LogNormal as LogNormal,
        Missing as Missing,
        Multinomial as Multinomial,
        NegativeBinomial as NegativeBinomial,
        Normal as Normal,
        NormalScores as NormalScores,
        Ordinal as Ordinal,
        Poisson as Poisson,
        StudentT as StudentT,
        Weibull as Weibull,
    )
    from stemic.api.rankings import (
        Ranking as Ranking,
        rank as rank,
        search as search,
        suggest as suggest,
    )
    from stemic.api.results import Regression as Regression
    from stemic.core.errors import StemicError as StemicError, StemicWarning as StemicWarning
    from stemic.display.fit_plots import plot_missing as plot_missing
    from stemic.display.result_plots import plot_methods as plot_methods
    from stemic.io.read import read as read

__version__ = "0.1.0"

_legacy.install()

# Names load on first use, so that importing stemic does not import pandas or numba.
_MODULES = {
    "core.errors": ["StemicError", "StemicWarning"],
    "api.nodes": [
        "Bernoulli",
        "Beta",
        "BoxCox",
        "Cox",
        "Derived",
        "Gamma",
        "Latent",
        "LogNormal",
        "Missing",
        "Multinomial",
        "NegativeBinomial",
        "Normal",
        "NormalScores",
        "Ordinal",
        "Poisson",
        "StudentT",
        "Weibull",
    ],
    "api.node_makers": ["MultivariateNormal", "register_family"],
    "api.models": ["Fit", "Model", "load"],
    "api.rankings": ["Ranking", "rank", "search", "suggest"],
    "api.automatic": ["impute"],
    "api.results": ["Regression"],
    "api.inference": ["infer", "pool"],
    "api.assumptions": ["Delta", "Reference"],
    "api.departures": ["sensitivity"],
    "api.designs": ["Design"],
    "api.imputer": ["Imputer"],
    "display.fit_plots": ["plot_missing"],
    "display.result_plots": ["plot_methods"],
    "io.read": ["read"],
}
_HOMES = {name: module for module, names in _MODULES.items() for name in names}

__all__ = ["datasets"]
__all__ += [name for name in _HOMES if name != "Imputer"]  # which needs an extra


def __getattr__(name: str) -> _Any:
    if name == "datasets":
        return _import_module("stemic.datasets")
    if name == "_restore":  # the one name that pickles hold
        _import_module("stemic.api")
        return _import_module("stemic.core.stored").restore
    if name not in _HOMES:
        raise AttributeError(f"module 'stemic' has no attribute {name!r}")
    globals()[name] = getattr(_import_module(f"stemic.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted(["datasets", *_HOMES])
