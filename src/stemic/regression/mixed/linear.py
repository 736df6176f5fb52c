"""The linear mixed model, with β and σ profiled out as in lme4 (Bates et al. 2015).

A cluster's rows have the covariance σ²V, with V = I + zΛΛ'z'. Only cross-products are needed.
"""

import numpy as np

from stemic.regression.mixed.grouped import Grouped
from stemic.regression.mixed.maximum import MixedFit, errors_of_factor, maximise, with_exact_zeros


class _ProfiledLikelihood:
    """The likelihood as a function of Λ. w is x, with y as a last column."""

    def __init__(self, data: Grouped, reml: bool) -> None:
        self._data = data
        self._reml = reml
        w = np.column_stack([data.x, data.y])
        self._ww = w.T @ w
        self._zz = data.cross_products(data.z, data.z)
        self._zw = data.cross_products(data.z, w)
        self._df = len(w) - (data.x.shape[1] if reml else 0)

    def _whitened(self, factor: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
        """Return w'V⁻¹w, each cluster's z'V⁻¹w and z'V⁻¹z, and log |V|."""
        inner = np.eye(len(factor)) + factor.T @ self._zz @ factor
        shrinkage = factor @ np.linalg.inv(inner) @ factor.T  # V⁻¹ = I − z (this) z'
        effects = shrinkage @ self._zw
        return (
            self._ww - np.tensordot(self._zw, effects, ((0, 1), (0, 1))),
            self._zw - self._zz @ effects,
            self._zz - self._zz @ shrinkage @ self._zz,
            np.linalg.slogdet(inner)[1].sum(),
        )

    def __call__(self, entries: np.ndarray) -> tuple[float, np.ndarray]:
        factor = self._data.factor(entries)
        ww, zw, zz, log_determinant = self._whitened(factor)
        beta, inverse, squares = _least_squares(ww)
        zx = zw[:, :, :-1]
        residuals = zw[:, :, -1] - zx @ beta
        deviance = log_determinant + self._df * np.log(squares)
        by_covariance = zz.sum(axis=0) - self._df / squares * residuals.T @ residuals
        if self._reml:
            deviance -= np.linalg.slogdet(inverse)[1]
            by_covariance -= np.tensordot(zx @ inverse, zx, ((0, 2), (0, 2)))
        return -deviance / 2, -(by_covariance @ factor)[self._data.free]

    def errors(self, entries: np.ndarray) -> np.ndarray:
        factor = self._data.factor(entries)
        return np.diag(errors_of_factor(self._whitened(factor)[2], factor, self._data.free))

    def fit_at(self, entries: np.ndarray) -> MixedFit:
        factor = self._data.factor(entries)
        beta, inverse, squares = _least_squares(self._whitened(factor)[0])
        sigma = float(np.sqrt(squares / self._df))
        return MixedFit(
            beta=beta, covariance=sigma**2 * inverse, factor=sigma * factor, sigma=sigma
        )


def _least_squares(ww: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """Return β, the inverse of x's cross-products, and the residual sum of squares."""
    inverse = np.linalg.inv(ww[:-1, :-1])
    beta = inverse @ ww[:-1, -1]
    return beta, inverse, ww[-1, -1] - beta @ ww[:-1, -1]


def fit_linear(data: Grouped, reml: bool) -> MixedFit:
    profile = _ProfiledLikelihood(data, reml)
    entries = maximise(profile, np.eye(len(data.free))[data.free], profile.errors)
    return profile.fit_at(with_exact_zeros(profile, entries, data.free))
