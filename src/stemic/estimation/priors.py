"""Priors: weak ones on the engine's scale, and a user's on the data's own."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from stemic.core.errors import StemicError
from stemic.model.parameter_map import Parameters

_WEAK = 10.0


class Prior:
    """Independent priors on the free parameters, as a density on the engine's scale.

    Each of the user's parameters depends on its own engine parameter and on later ones in a fixed
    order, so a user's prior replaces one weak prior, with a diagonal Jacobian.
    """

    def __init__(self, parameters: Parameters, priors: Mapping[tuple[str, str], Any]) -> None:
        self._parameters = parameters
        self._given = {parameters.position(key): prior for key, prior in priors.items()}
        for position, prior in self._given.items():
            if not parameters.free[position]:
                raise StemicError(
                    f"{parameters.labels[position]!r} is fixed, so it takes no prior."
                )
            check_distribution(prior, f"The prior of {parameters.labels[position]!r}")
        units = [
            np.where(np.arange(len(b.names)) < b.slopes, b.unit, 1.0) for b in parameters.blocks
        ]
        self._precision = np.where(parameters.free, (_WEAK * np.concatenate(units)) ** -2.0, 0.0)
        self._precision[list(self._given)] = 0.0

    def log_density(self, thetas: np.ndarray) -> np.ndarray:
        total = -0.5 * (thetas - self._parameters.start) ** 2 @ self._precision
        for position, prior in self._given.items():
            value, slope = self._parameters.one_to_user(thetas, position)
            with np.errstate(all="ignore"):
                total += prior.logpdf(value) + np.log(np.abs(slope))
        return total

    def normal_approximation(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return a precision and a centre for the free parameters, linearised at `theta`."""
        parameters, free = self._parameters, self._parameters.free
        precision = np.diag(self._precision[free])
        pull = precision @ parameters.start[free]
        values, jacobian = parameters.to_user(theta), parameters.jacobian(theta)
        for position, prior in self._given.items():
            shown = parameters.visible[:position].sum()
            low, middle, high = prior.ppf([0.1587, 0.5, 0.8413])
            row = (np.arange(len(values)) == shown) @ jacobian / ((high - low) / 2)
            precision += np.outer(row, row)
            pull += row * (row @ theta[free] + (middle - values[shown]) / ((high - low) / 2))
        return precision, np.linalg.solve(precision, pull)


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
