"""Priors: weak ones on the engine's scale, and a user's on the data's own."""

from collections.abc import Mapping
from typing import Any, Protocol

import numpy as np

from stemic.core.errors import StemicError
from stemic.estimation.objective import Penalty
from stemic.model.parameter_map import Parameters

_WEAK_DEVIATION = 10.0  # far wider than any plausible effect of a standardised column
_ONE_DEVIATION = (0.1587, 0.5, 0.8413)  # the normal law's quantiles at −1, 0 and 1


class Distribution(Protocol):
    """What is used of a frozen SciPy distribution."""

    def logpdf(self, x: Any) -> Any: ...
    def ppf(self, q: Any) -> Any: ...


Priors = Mapping[tuple[str, str], Distribution]


class Prior:
    """Independent priors on the free parameters, as a density on the engine's scale.

    Each of the user's parameters depends on its own engine parameter and on later ones in a fixed
    order, so a user's prior replaces one weak prior, with a diagonal Jacobian.
    """

    def __init__(self, parameters: Parameters, priors: Priors) -> None:
        self._parameters = parameters
        self._given = {parameters.position(key): prior for key, prior in priors.items()}
        for position, prior in self._given.items():
            label = parameters.labels[position]
            if not parameters.free[position]:
                raise StemicError(f"{label!r} is fixed, so it takes no prior.")
            _check_own_parameter(parameters, position)
            check_distribution(prior, f"The prior of {label!r}")
        units = [
            block.for_each_parameter(lambda predictor: predictor.unit)
            for block in parameters.blocks
        ]
        deviations = _WEAK_DEVIATION * np.concatenate(units)
        self._precision = np.where(parameters.free, deviations**-2.0, 0.0)  # of the weak priors
        self._precision[list(self._given)] = 0.0

    def log_density(self, thetas: np.ndarray) -> np.ndarray:
        """Return the log prior density of each row of engine parameters, up to a constant."""
        total = -0.5 * (thetas - self._parameters.start) ** 2 @ self._precision
        for position, prior in self._given.items():
            value, slope = self._parameters.one_to_user(thetas, position)
            with np.errstate(all="ignore"):
                total += prior.logpdf(value) + np.log(np.abs(slope))
        return total

    def normal_approximation(self, theta: np.ndarray) -> Penalty:
        """Replace each user's prior by a normal one, and linearise its parameter at `theta`."""
        parameters = self._parameters
        free = parameters.free
        values = parameters.to_user(theta)
        jacobian = parameters.jacobian(theta)
        precision = np.diag(self._precision[free])
        weighted_centre = precision @ parameters.start[free]
        for position, prior in self._given.items():
            row = parameters.visible[:position].sum()
            low, median, high = prior.ppf(_ONE_DEVIATION)
            deviation = (high - low) / 2
            # The parameter, in the prior's deviations, is about `gradient @ theta` plus a constant.
            gradient = (np.arange(len(values)) == row) @ jacobian / deviation
            at_median = gradient @ theta[free] + (median - values[row]) / deviation
            precision += np.outer(gradient, gradient)
            weighted_centre += gradient * at_median
        return Penalty(precision=precision, centre=np.linalg.solve(precision, weighted_centre))


def _check_own_parameter(parameters: Parameters, position: int) -> None:
    """Correlated effects' deviations and correlations each depend on several of the engine's."""
    label = parameters.labels[position]
    block, span = parameters.locate(label[0])
    for components in block.components:
        if position - span.start in components.positions and components.correlations:
            raise StemicError(
                f"{label!r} belongs to the correlated effects {components.bracket.written}, which "
                "take no prior of yours. Write '||' for '|' to make them independent."
            )


def check_distribution(prior: Any, what: str) -> None:
    try:
        low, high = prior.ppf([0.25, 0.75])
        valid = bool(low < high and np.isfinite(prior.logpdf((low + high) / 2)))
    except (AttributeError, TypeError):
        valid = False
    if not valid:
        raise StemicError(
            f"{what} must be a continuous SciPy distribution, such as scipy.stats.norm(0, 1)."
        )
