"""Binomial and Poisson mixed models, by adaptive Gauss-Hermite quadrature.

Each cluster's rule is centred on the mode of its u, and scaled by the curvature there. One point
gives Laplace's approximation. The parameters are β, then the entries of Λ.
"""

import functools
import itertools
from dataclasses import dataclass

import numpy as np
import scipy

from stemic.regression.mixed.grouped import Grouped
from stemic.regression.mixed.maximum import (
    MixedFit,
    errors_of_factor,
    inverse_information,
    maximise,
    with_exact_zeros,
)

_ORDERS = (1, 3, 5, 9, 15, 25, 41, 71)  # points for each effect
_USUAL_POINTS = 25  # in all: the first rule is the largest within this, up to the usual order
_USUAL_ORDER = 9
_MOST_POINTS = 4000
_MOST_CELLS = 2**24  # rows times points, which bounds memory
_MODE_TOLERANCE = 1e-9  # a step of u: its square is below rounding error
_MOST_MODE_STEPS = 200
_RIDGE = 1e-2  # keeps the rough errors finite under separation


def _moments(poisson: bool, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The cumulant function, and its derivative the mean."""
    if poisson:
        mean = np.exp(eta)
        return mean, mean
    odds = np.exp(-np.abs(eta))  # of the less likely outcome, so it cannot overflow
    return np.maximum(eta, 0) + np.log1p(odds), np.where(eta > 0, 1, odds) / (1 + odds)


def _transposed(matrices: np.ndarray) -> np.ndarray:
    return matrices.swapaxes(1, 2)


@functools.cache
def _rule(order: int, dimensions: int) -> tuple[np.ndarray, np.ndarray]:
    """Points, and the logs of their weights over the normal density."""
    nodes, weights = scipy.special.roots_hermitenorm(order)
    chosen = np.array(list(itertools.product(range(order), repeat=dimensions)))
    log_weights = np.log(weights / weights.sum()) + nodes**2 / 2
    return nodes[chosen], log_weights[chosen].sum(axis=1)


@dataclass(frozen=True, kw_only=True, eq=False)
class _Mode:
    """Each cluster's most likely u, and the rows there."""

    fixed: np.ndarray  # [row]: offset + xβ
    loadings: np.ndarray  # [row, effect]: zΛ
    u: np.ndarray  # [cluster, effect]
    mean: np.ndarray  # [row]
    variance: np.ndarray  # [row]
    curvature: np.ndarray  # [cluster, effect, effect]


class _Likelihood:
    def __init__(self, data: Grouped, poisson: bool) -> None:
        self._data = data
        self._poisson = poisson
        self._p = data.x.shape[1]
        self._identity = np.eye(len(data.free))
        self._last_u = np.zeros((len(data.sizes), len(data.free)))
        # Taking off a Poisson's saturated value keeps the sum small beside its rounding error.
        self._saturated = scipy.special.xlogy(data.y, data.y) - data.y if poisson else 0 * data.y

    def _mode(self, point: np.ndarray) -> _Mode | None:
        """Start from the last modes, unless those were of a wild point in a line search."""
        with np.errstate(all="ignore"):
            return self._climb(point, self._last_u) or self._climb(point, 0 * self._last_u)

    def _climb(self, point: np.ndarray, u: np.ndarray) -> _Mode | None:
        """Newton's method, in steps that move no row's predictor by much more than 1."""
        data = self._data
        fixed = data.offset + data.x @ point[: self._p]
        loadings = data.z @ data.factor(point[self._p :])
        reach = np.sqrt(data.totals(loadings**2) / data.sizes[:, None])
        for _ in range(_MOST_MODE_STEPS):
            eta = fixed + np.einsum("ia,ia->i", loadings, data.by_row(u))
            mean = np.exp(eta) if self._poisson else scipy.special.expit(eta)
            variance = mean if self._poisson else mean * (1 - mean)
            curvature = self._identity + data.cross_products(loadings * variance[:, None], loadings)
            if not curvature.max() < 1 / np.finfo(float).eps:
                break
            score = data.totals(loadings * (data.y - mean)[:, None]) - u
            step = np.linalg.solve(curvature, score[:, :, None])[:, :, 0]
            if np.abs(step).max() < _MODE_TOLERANCE:
                self._last_u = u
                return _Mode(
                    fixed=fixed,
                    loadings=loadings,
                    u=u,
                    mean=mean,
                    variance=variance,
                    curvature=curvature,
                )
            u = u + step / np.maximum(np.abs(step * reach).sum(axis=1, keepdims=True), 1)
        return None

    def __call__(self, point: np.ndarray, order: int) -> tuple[float, np.ndarray]:
        data = self._data
        if (mode := self._mode(point)) is None:
            return -np.inf, np.zeros(len(point))
        nodes, log_weights = _rule(order, len(data.free))
        scale = _transposed(np.linalg.inv(np.linalg.cholesky(mode.curvature)))
        u = mode.u[:, :, None] + scale @ nodes.T  # [cluster, effect, point]
        at_mode = mode.fixed + np.einsum("ia,ia->i", mode.loadings, data.by_row(mode.u))
        slopes = np.einsum("ia,iab->ib", mode.loadings, data.by_row(scale))  # along the rule's axes
        eta = at_mode[:, None] + slopes @ nodes.T
        cumulant, mean = _moments(self._poisson, eta)
        logs = data.totals(data.y[:, None] * eta - cumulant - self._saturated[:, None])
        logs += log_weights - (u**2).sum(axis=1) / 2
        largest = logs.max(axis=1, keepdims=True)
        shares = np.exp(logs - largest)
        integrals = shares.sum(axis=1, keepdims=True)
        shares /= integrals
        value = (largest + np.log(integrals)).sum() + np.log(np.einsum("gaa->ga", scale)).sum()

        # The gradient with the points held, from means over them of each row's residual.
        residuals = data.by_row(shares) * (data.y[:, None] - mean)
        by_eta = residuals.sum(axis=1)
        by_node = residuals @ nodes
        by_loading = by_eta[:, None] * data.by_row(mode.u)
        by_loading += np.einsum("iab,ib->ia", data.by_row(scale), by_node)
        weighted_u = u * shares[:, None, :]
        by_centre = data.totals(mode.loadings * by_eta[:, None]) - weighted_u.sum(axis=2)
        by_scale = data.cross_products(mode.loadings, by_node) - weighted_u @ nodes

        more_by_eta, more_by_loading = self._through_rule(mode, scale, by_centre, by_scale)
        by_beta = (by_eta + more_by_eta) @ data.x
        by_factor = data.z.T @ (by_loading + more_by_loading)
        return value, np.concatenate([by_beta, by_factor[data.free]])

    def _through_rule(
        self, mode: _Mode, scale: np.ndarray, by_centre: np.ndarray, by_scale: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The chain rule through the points, which move with the mode and its curvature.

        Return the derivatives by each row's predictor and by its loadings.
        """
        data = self._data
        lower = np.tril(_transposed(by_scale) @ scale + self._identity)  # Cholesky's derivative
        by_curvature = -scale @ (lower + _transposed(np.tril(lower, -1))) @ _transposed(scale) / 2
        turned = np.einsum("iab,ib->ia", data.by_row(by_curvature), mode.loadings)
        skew = mode.variance if self._poisson else mode.variance * (1 - 2 * mode.mean)
        by_eta = skew * np.einsum("ia,ia->i", turned, mode.loadings)
        # The mode keeps its score at zero, which says how it moves.
        by_mode = by_centre + data.totals(mode.loadings * by_eta[:, None])
        by_score = data.by_row((scale @ _transposed(scale) @ by_mode[:, :, None])[:, :, 0])
        by_eta -= mode.variance * np.einsum("ia,ia->i", by_score, mode.loadings)
        by_loading = by_eta[:, None] * data.by_row(mode.u) + 2 * mode.variance[:, None] * turned
        return by_eta, by_loading + (data.y - mode.mean)[:, None] * by_score

    def errors(self, point: np.ndarray) -> np.ndarray:
        """A root of a rough covariance: that of the linear model which is tangent at the modes."""
        data = self._data
        if (mode := self._mode(point)) is None:
            return np.eye(len(point)) / np.sqrt(len(data.y))
        both = np.column_stack([data.x, data.z])
        weighted = both * mode.variance[:, None]
        shared = data.cross_products(mode.loadings, weighted)
        explained = np.linalg.solve(mode.curvature, shared)
        precision = both.T @ weighted - np.tensordot(shared, explained, ((0, 1), (0, 1)))
        p = self._p
        of_beta = np.linalg.cholesky(precision[:p, :p] + _RIDGE * np.eye(p))
        of_factor = errors_of_factor(precision[None, p:, p:], data.factor(point[p:]), data.free)
        return scipy.linalg.block_diag(np.linalg.inv(of_beta).T, np.diag(of_factor))


def fit_generalised(
    data: Grouped, start: np.ndarray, *, poisson: bool, tolerance: float | None, errors: bool
) -> MixedFit:
    """Refine the rule until a finer one would move no estimate by `tolerance` standard errors.

    With no tolerance, use Laplace's approximation. `errors` says whether the covariance must be
    more than rough.
    """
    likelihood = _Likelihood(data, poisson)
    point = np.concatenate([start, np.eye(len(data.free))[data.free] / 2])
    orders = [1] if tolerance is None else _orders(data)
    rough = tolerance is not None
    for order, finer in itertools.zip_longest(orders, orders[1:]):
        function = functools.partial(likelihood, order=order)
        point = maximise(function, point, likelihood.errors)
        if finer is not None:
            _, gradient = likelihood(point, finer)
            if np.abs(gradient @ likelihood.errors(point)).max() < tolerance:
                rough = False
                break
    point = with_exact_zeros(function, point, data.free)
    root = likelihood.errors(point)
    covariance = inverse_information(function, point, root) if errors else root @ root.T
    p = len(start)
    return MixedFit(
        beta=point[:p], covariance=covariance[:p, :p], factor=data.factor(point[p:]), rough=rough
    )


def _orders(data: Grouped) -> list[int]:
    effects = len(data.free)
    most = min(_MOST_POINTS, max(_MOST_CELLS // len(data.y), 1))
    orders = [order for order in _ORDERS if order**effects <= most]
    usual = sum(order <= _USUAL_ORDER and order**effects <= _USUAL_POINTS for order in orders[:-1])
    return orders[max(usual - 1, 0) :]
