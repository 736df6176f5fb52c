"""What a family is, and the registry that holds them all."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from stemic.core.errors import StemicError, nearest
from stemic.families.parameterisation import Parameterisation

CONTINUOUS = ("real", "positive", "unit")
FINITE = ("binary", "nominal", "ordered")
MAX_PARAMETERS = 4  # of a family given by its log-density


@dataclass(frozen=True, eq=False)
class Family:
    """A conditional distribution with a linear predictor.

    It needs only a name, a support, its parameters and `logpdf`. The rest lets the engine go
    faster or scale the data.

    Attributes
    ----------
    parameters
        The support, "real" or "positive", of each parameter beside the coefficients.
    logpdf
        ``logpdf(y, eta, *parameters)``, which the engine differentiates numerically.
    kernel
        ``kernel(y, event, u, n, order, out)``, in place of `logpdf`. `u` holds the linear
        predictors and then the unconstrained parameters, `n` in all. If `order` is not 0 it
        writes the gradient and then the Hessian to `out`.
    tail
        The log distribution function, as `tails` describes it. Without one the engine integrates
        or sums the density.
    analytic_tail
        `tail` writes its derivatives, as `kernel` does.
    parameterisation
        How its parameters are named, started and rescaled.
    gaussian
        It is normal on its link scale, so the engine can use closed forms.
    learns_transformation
        Its link is learnt from the column's quantiles.
    has_baseline
        It is a law of times from 0, whose baseline hazard is laid out from the events.
    log_concave
        Its log-density is concave in the linear predictors, so Gauss-Hermite rules suit it.
    smooth
        Its log-density has no corner, so derivatives can be taken over very small steps.
    start
        Starting values of the parameters, where 1 (positive) or 0 (real) would not do.
    limits
        What it means when a parameter runs off to its limit.
    """

    name: str
    support: str
    parameters: Mapping[str, str] = field(default_factory=dict)
    logpdf: Callable[..., float] | None = None
    kernel: Callable[..., float] | None = None
    tail: Callable[..., float] | None = None
    analytic_tail: bool = False
    parameterisation: Parameterisation = field(default_factory=Parameterisation)
    gaussian: bool = False
    learns_transformation: bool = False
    has_baseline: bool = False
    log_concave: bool = False
    smooth: bool = True
    start: Mapping[str, float] = field(default_factory=dict)
    limits: Mapping[str, str] = field(default_factory=dict)

    @property
    def built_in(self) -> bool:
        return getattr(self.logpdf or self.kernel, "__module__", "").startswith("stemic.families.")

    @property
    def standardised(self) -> bool:
        """Whether it is a location-scale family, which is given a standardised response."""
        return self.parameterisation.on_link_scale

    @property
    def dispersion(self) -> str | None:
        """The parameter that sets its spread: the first positive one."""
        positive = [name for name, support in self.parameters.items() if support == "positive"]
        return positive[0] if positive else None

    def __reduce_ex__(self, protocol: Any) -> Any:
        # A user's family travels whole, since a worker process has not registered it.
        return (find_family, (self.name,)) if self.built_in else super().__reduce_ex__(protocol)

    def outside(self, y: np.ndarray) -> tuple[np.ndarray, str, str]:
        """Flag values outside the support, with words for the fault and the remedy."""
        match self.support:
            case "positive" if self.has_baseline:
                return y < 0, "less than zero", "Correct the times, or set them to missing."
            case "positive":
                remedy = (
                    "Model exact zeros with zero='~ 1', use Normal, StudentT, a count family or, "
                    "for a time, Cox, or set impossible values to missing."
                )
                return y <= 0, "of zero or less", remedy
            case "unit":
                remedy = "Rescale it to lie strictly between 0 and 1, or use another family."
                return (y <= 0) | (y >= 1), "outside (0, 1)", remedy
            case "count":
                remedy = "Correct the values, or use a continuous family."
                return (y < 0) | (y % 1 > 0), "that cannot be a count", remedy
        return np.zeros(len(y), dtype=bool), "", ""


_REGISTRY: dict[str, Family] = {}


def register(family: Family) -> Family:
    _REGISTRY[family.name] = family
    return family


def families() -> dict[str, Family]:
    """Return every registered family by name."""
    # Importing them registers them.
    from stemic.families import continuous, discrete, hazards  # noqa: F401

    return _REGISTRY


def find_family(name: str) -> Family:
    if name not in families():
        raise StemicError(
            f"No family named {name!r} is registered. {nearest(name, families())} "
            "Call register_family first for a family of your own."
        )
    return families()[name]
