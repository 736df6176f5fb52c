"""Fit, select among, or average over subsets of a regression's terms."""

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from stemic.core.linear_algebra import dependencies
from stemic.engine.kernels.lasso import Groups, Path, lasso_path
from stemic.engine.kernels.regression import BRESLOW, GAUSSIAN, RegressionData, fit_subsets

_PATH_POINTS = 100
_BLOCK = 4096  # subsets in one call, which bounds memory and lets Ctrl-C through
_EXACT_FIT = 1e-14  # a residual variance, of a standardised outcome, that is only rounding
# Of a column's sum of squares. Rounding in cross-products leaves a few orders of magnitude less.
_NEGLIGIBLE_RESIDUAL = 1e-11
_NEGLIGIBLE_WEIGHT = 1e-12  # of a subset, beside the best one's: it changes no printed digit
_NEGLIGIBLE_MOVE = 1e-6  # of a coefficient along a null direction: the eigenvectors' error
_NEGLIGIBLE_EIGENVALUE = 1e-13  # beside the largest
# Separation is looked for once a standardised coefficient has so large a variance, and found
# where a variance is so many times that of least squares on the same design.
_SUSPECT_VARIANCE = 1e3
_SEPARATED_RATIO = 1e6
_NO_BETAS = np.empty((0, 0))
_NO_INVERSES = np.empty((0, 0, 0))


@dataclass(frozen=True, kw_only=True)
class Terms:
    """How a design's columns group into terms, and which terms a subset must hold."""

    owner: np.ndarray  # [column]: its term
    kept: np.ndarray  # [term]
    needs: np.ndarray  # [term, term]: the first is an interaction that contains the second
    to_user: np.ndarray  # from the standardised design's coefficients

    def closed(self, subsets: np.ndarray) -> np.ndarray:
        """Add to each subset the terms that it must hold."""
        return subsets | self.kept | (subsets @ self.needs)

    def allowed(self, subsets: np.ndarray) -> np.ndarray:
        return subsets[(self.closed(subsets) == subsets).all(axis=1)]

    def groups(self, usable: np.ndarray) -> Groups:
        """The lasso's groups of some columns. Each unpenalised column is a group of its own."""
        if (key := usable.tobytes()) not in self._groups:
            used = np.flatnonzero(usable)
            owners = self.owner[used]
            unpenalised = self.kept[owners]
            firsts = np.flatnonzero(unpenalised | (owners != np.concatenate([[-1], owners[:-1]])))
            self._groups[key] = Groups(
                used=used, starts=np.append(firsts, len(used)), unpenalised=unpenalised[firsts]
            )
        return self._groups[key]

    @functools.cached_property
    def _groups(self) -> dict[bytes, Groups]:
        return {}

    @functools.cached_property
    def subsets(self) -> np.ndarray:
        optional = np.flatnonzero(~self.kept)
        subsets = np.tile(self.kept, (2 ** len(optional), 1))
        for bit, term in enumerate(optional):
            subsets[:, term] = np.arange(len(subsets)) >> bit & 1
        return self.allowed(subsets) if self.needs.any() else subsets


class Selector:
    """One data set's regressions. Results are on the scale of `Terms.to_user`."""

    def __init__(
        self, table: RegressionData, terms: Terms, criterion: str, intercept: bool
    ) -> None:
        self.table = table
        self.terms = terms
        self.intercept = intercept
        self.n = len(table.xy)
        self._cox = table.family >= BRESLOW
        self._size = max(table.event.sum(), 2) if self._cox else self.n  # Cox learns from events
        self.penalty = 2.0 if criterion == "aic" else math.log(self._size)
        self._gram = table.gram[:-1, :-1]
        # Standardised columns have sums of squares near the first's, unless they are constant.
        floor = _NEGLIGIBLE_RESIDUAL * np.maximum(self._gram.diagonal(), self._gram[0, 0])
        self._aliased = list(dependencies(self._gram, floor))
        self.usable = np.ones(len(self._gram), dtype=bool)
        self.usable[self._aliased] = False
        if self._cox:
            self.usable[0] = False  # its intercept is there only to show what is constant

    def choose(self, select: str | None) -> np.ndarray:
        """Return the subset of terms that a rule selects."""
        if select is None:
            return np.ones(len(self.terms.kept), dtype=bool)
        if select == "exhaustive":
            return self.terms.subsets[np.argmin(self.scores(self.terms.subsets))]
        return self._lasso() if select == "lasso" else self._stepwise()

    def _masks(self, subsets: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(subsets[:, self.terms.owner] & self.usable)

    def _criterion(self, values: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        if self.table.family == GAUSSIAN:
            return self.n * np.log(np.maximum(-values, _EXACT_FIT * self.n)) + self.penalty * sizes
        return self.penalty * sizes - 2 * values

    def scores(self, subsets: np.ndarray) -> np.ndarray:
        """Return each subset's criterion, up to a constant."""
        masks = self._masks(subsets)
        values = np.empty(len(subsets))
        for start in range(0, len(masks), _BLOCK):
            part = slice(start, start + _BLOCK)
            fit_subsets(self.table, masks[part], values[part], _NO_BETAS, _NO_INVERSES)
        return self._criterion(values, masks.sum(axis=1))

    def _stepwise(self) -> np.ndarray:
        """From the full model, drop or add the term that helps most, until none does."""
        current = np.ones(len(self.terms.kept), dtype=bool)
        flips = np.eye(len(current) + 1, len(current), -1, dtype=bool)  # the first flips nothing
        while True:
            neighbours = self.terms.allowed(current ^ flips)
            best = int(np.argmin(self.scores(neighbours)))
            if best == 0:
                return current
            current = neighbours[best]

    def path(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the lasso's penalties, log-likelihoods and standardised coefficients."""
        groups = self.terms.groups(self.usable)
        covariance = self.table.gram / self.n
        if self.intercept:
            covariance = covariance - covariance[0] * covariance[:, :1]
        path = Path(
            penalties=np.empty(_PATH_POINTS),
            values=np.empty(_PATH_POINTS),
            betas=np.zeros((_PATH_POINTS, len(self.usable))),
        )
        reached = lasso_path(self.table, groups, covariance, path)
        return path.penalties[:reached], path.values[:reached], path.betas[:reached]

    def _lasso(self) -> np.ndarray:
        _, values, betas = self.path()
        active = betas != 0
        best = np.argmin(self._criterion(values, active.sum(axis=1)))
        subset = np.zeros(len(self.terms.kept), dtype=bool)
        subset[self.terms.owner[active[best]]] = True
        return self.terms.closed(subset)

    def fit(self, subsets: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return each subset's coefficients, their covariance and the residual df."""
        masks = self._masks(subsets)
        values = np.empty(len(masks))
        betas = np.zeros(masks.shape)
        inverses = np.zeros((*masks.shape, masks.shape[1]))
        fit_subsets(self.table, masks, values, betas, inverses)
        df = np.maximum(self._size - masks.sum(axis=1), 1 if self._cox else 0)
        to_user = self.terms.to_user
        betas = betas @ to_user.T
        covariances = to_user @ inverses @ to_user.T
        if self.table.family == GAUSSIAN:
            residual_variances = np.maximum(-2 * values, 0) / np.maximum(df, 1)
            covariances *= residual_variances[:, None, None]
        elif _diagonals(inverses).max() > _SUSPECT_VARIANCE:
            betas = np.where(self._separated(covariances), np.copysign(np.inf, betas), betas)
        if self._aliased:
            for beta, subset in zip(betas, subsets, strict=True):
                beta[self._unidentified(subset[self.terms.owner])] = np.nan
        return betas, covariances, df

    def fit_standardised(self) -> tuple[np.ndarray, np.ndarray]:
        """Fit every usable column. Return the table's own coefficients and inverse information."""
        betas = np.zeros((1, len(self.usable)))
        inverses = np.zeros((1, *self._gram.shape))
        fit_subsets(self.table, self.usable[None], np.empty(1), betas, inverses)
        return betas[0], inverses[0]

    def _separated(self, covariances: np.ndarray) -> np.ndarray:
        """Rows that are predicted perfectly have no weight, which least squares cannot explain."""
        to_user = self.terms.to_user
        inverse = np.linalg.pinv(self._gram, _NEGLIGIBLE_EIGENVALUE)
        return _diagonals(covariances) > _SEPARATED_RATIO * np.diag(to_user @ inverse @ to_user.T)

    def _unidentified(self, columns: np.ndarray) -> np.ndarray:
        """Flag the coefficients that can change without changing any fitted value."""
        eigenvalues, directions = np.linalg.eigh(self._gram[np.ix_(columns, columns)])
        null = directions[:, eigenvalues < _NEGLIGIBLE_RESIDUAL * self.n]
        moves = np.abs(self.terms.to_user[:, columns] @ null).max(axis=1, initial=0)
        return moves > _NEGLIGIBLE_MOVE * np.abs(self.terms.to_user).max(axis=1)

    def average(self) -> tuple[np.ndarray, np.ndarray, float, np.ndarray]:
        """Average by exp(−criterion / 2), with Buckland's variances. Also give terms' weights."""
        scores = self.scores(self.terms.subsets)
        weights = np.exp((scores.min() - scores) / 2)
        subsets = self.terms.subsets[weights > _NEGLIGIBLE_WEIGHT]
        weights = weights[weights > _NEGLIGIBLE_WEIGHT]
        weights /= weights.sum()
        first = self.fit(subsets[:_BLOCK])  # usually the only block, and both passes need it

        def blocks() -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]]:
            for start in range(0, len(subsets), _BLOCK):
                part = slice(start, start + _BLOCK)
                yield weights[part], *(self.fit(subsets[part]) if start else first)

        with np.errstate(invalid="ignore", divide="ignore"):
            mean = np.sum([shares @ betas for shares, betas, _, _ in blocks()], axis=0)
            errors = np.zeros(len(mean))
            mixture = np.zeros((len(mean), len(mean)))
            df = 0.0
            for shares, betas, covariances, dfs in blocks():
                biases = np.nan_to_num(betas - mean, posinf=0.0, neginf=0.0)
                squared_errors = covariances + biases[:, :, None] * biases[:, None, :]
                errors += shares @ np.sqrt(_diagonals(squared_errors))
                mixture += np.tensordot(shares, squared_errors, 1)
                df += shares @ dfs
            # Buckland's formula has no covariances, so they take the mixture's correlations.
            ratio = np.nan_to_num(errors / np.sqrt(np.diag(mixture)))
        return mean, mixture * ratio * ratio[:, None], df, np.minimum(weights @ subsets, 1.0)


def _diagonals(matrices: np.ndarray) -> np.ndarray:
    return np.einsum("sii->si", matrices)
