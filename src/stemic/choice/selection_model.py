"""Heckman's selection model of one column, whose closed form makes it a quick test of MNAR.

The column is normal given some terms. Its chance of being missing is a probit in other terms and
in its own value.
"""

import math
from dataclasses import dataclass

import numpy as np
import scipy

_GRADIENT = 1e-4  # a row, at which a climb is close enough to its peak
_MOST_ITERATIONS = 40
_STRONGEST = 4.0  # the probit slope for one deviation. Past it, selection is a sharp threshold.


@dataclass(frozen=True, kw_only=True, eq=False)
class SelectionModel:
    """All arrays are by row. `values` has NaN where the column is missing."""

    values: np.ndarray
    mean_terms: np.ndarray
    chance_terms: np.ndarray
    weights: np.ndarray

    def deviance(self, slope: float) -> float:
        """Climb from a slope for the column's own value. A slope of 0 is held there, which is MAR.

        Returns the deviance of the standardised column.
        """
        seen = ~np.isnan(self.values)
        y = np.where(seen, (self.values - self.values[seen].mean()) / self.values[seen].std(), 0)
        x = _orthonormal(self.mean_terms)
        z = _orthonormal(self.chance_terms)
        shares = self.weights / self.weights.sum()
        beta = np.linalg.lstsq(x[seen], y[seen], rcond=None)[0]
        log_sigma = math.log((y - x @ beta)[seen].std())
        start = np.r_[beta, np.zeros(z.shape[1]), log_sigma, slope]
        start[x.shape[1]] = scipy.special.ndtri(shares @ ~seen)

        def objective(theta: np.ndarray) -> tuple[float, np.ndarray]:
            mean = x @ theta[: x.shape[1]]
            index = z @ theta[x.shape[1] : -2]
            sigma = math.exp(theta[-2])
            own = theta[-1]
            residuals = (y - mean) / sigma * seen
            spread = math.hypot(1, own * sigma)
            t = np.where(seen, -(index + own * y), (index + own * mean) / spread)
            log_chance = scipy.special.log_ndtr(t)
            mills = np.exp(-(t**2) / 2 - log_chance) / math.sqrt(2 * math.pi)
            unseen = mills * ~seen / spread
            by_spread = unseen * t * own * sigma**2 / spread
            score = np.r_[
                (shares * (residuals / sigma + unseen * own)) @ x,
                (shares * (unseen - mills * seen)) @ z,
                shares @ (residuals**2 - seen - by_spread * own),
                shares @ (unseen * mean - by_spread - mills * y),
            ]
            return -shares @ (log_chance - residuals**2 / 2 - theta[-2] * seen), -score

        limits = [(None, None)] * (len(start) - 2) + [(log_sigma - 1, log_sigma + 2)]
        peak = scipy.optimize.minimize(
            objective,
            start,
            jac=True,
            method="L-BFGS-B",
            bounds=[*limits, (-_STRONGEST, _STRONGEST) if slope else (0, 0)],
            options={"gtol": _GRADIENT, "maxiter": _MOST_ITERATIONS},
        )
        return 2 * float(peak.fun * self.weights.sum())


def _orthonormal(terms: np.ndarray) -> np.ndarray:
    """A constant and a basis of the terms, each with a mean square of 1."""
    basis = np.linalg.qr(terms - terms.mean(axis=0))[0] * math.sqrt(len(terms))
    return np.column_stack([np.ones(len(terms)), basis])
