"""Fit, select among, or average over subsets of a regression's terms."""

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy

from stemic.engine import announce  # noqa: F401 (importing installs it)
from stemic.engine.kernels.lasso import lasso_path
from stemic.engine.kernels.regression import BRESLOW, GAUSSIAN, Table, fit_subsets

_PATH_POINTS = 100
_BLOCK = 4096  # subsets in one call, which bounds memory and lets Ctrl-C through
_NO_BETAS, _NO_INVERSES = np.empty((0, 0)), np.empty((0, 0, 0))


@dataclass(frozen=True)
class Terms:
    """How a design's columns group into terms, and which terms a subset must hold."""

    owner: np.ndarray  # [column]: its term
    kept: np.ndarray  # [term]
    needs: np.ndarray  # [term, term]: the first is an interaction that contains the second
    to_user: np.ndarray  # from the standardised design's coefficients

    def closed(self, subsets: np.ndarray) -> np.ndarray:
        return subsets | self.kept | (subsets @ self.needs)

    @functools.cached_property
    def subsets(self) -> np.ndarray:
        optional = np.flatnonzero(~self.kept)
        subsets = np.tile(self.kept, (2 ** len(optional), 1))
        for bit, term in enumerate(optional):
            subsets[:, term] = np.arange(len(subsets)) >> bit & 1
        return (
            subsets[(self.closed(subsets) == subsets).all(axis=1)] if self.needs.any() else subsets
        )


class Selector:
    """One data set's regressions. Results are on the scale of `Terms.to_user`."""

    def __init__(self, table: Table, terms: Terms, criterion: str, intercept: bool) -> None:
        self.table, self.terms, self.n, self.intercept = table, terms, len(table.xy), intercept
        cox = table.family >= BRESLOW
        self._size = max(table.event.sum(), 2) if cox else self.n  # Cox learns only from events
        self.penalty = 2.0 if criterion == "aic" else math.log(self._size)
        self.usable = _independent(table.gram[:-1, :-1])
        self._aliased = not self.usable.all()
        self.usable[0] &= not cox  # its intercept is there only to show what is constant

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
            return self.n * np.log(np.maximum(-values, 1e-14 * self.n)) + self.penalty * sizes
        return self.penalty * sizes - 2 * values

    def scores(self, subsets: np.ndarray) -> np.ndarray:
        """Return each subset's criterion, up to a constant."""
        masks, values = self._masks(subsets), np.empty(len(subsets))
        for start in range(0, len(masks), _BLOCK):
            part = slice(start, start + _BLOCK)
            fit_subsets(self.table, masks[part], values[part], _NO_BETAS, _NO_INVERSES)
        return self._criterion(values, masks.sum(axis=1))

    def _stepwise(self) -> np.ndarray:
        """From the full model, drop or add the term that helps most, until none does."""
        current = np.ones(len(self.terms.kept), dtype=bool)
        flips = np.eye(len(current) + 1, len(current), -1, dtype=bool)  # the first flips nothing
        while True:
            nearby = current ^ flips
            nearby = nearby[(self.terms.closed(nearby) == nearby).all(axis=1)]
            best = int(np.argmin(self.scores(nearby)))
            if best == 0:
                return current
            current = nearby[best]

    def path(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the lasso's penalties, log-likelihoods and standardised coefficients."""
        used, gram = np.flatnonzero(self.usable), self.table.gram / self.n
        owners = self.terms.owner[used]
        free = self.terms.kept[owners]
        first = np.flatnonzero(free | (owners != np.concatenate([[-1], owners[:-1]])))
        spread = gram - gram[0] * gram[:, :1] if self.intercept else gram
        penalties, values = np.empty((2, _PATH_POINTS))
        betas = np.zeros((_PATH_POINTS, len(self.usable)))
        reached = lasso_path(
            self.table,
            used,
            np.append(first, len(used)),
            free[first],
            spread,
            penalties,
            values,
            betas,
        )
        return penalties[:reached], values[:reached], betas[:reached]

    def _lasso(self) -> np.ndarray:
        _, values, betas = self.path()
        active, subset = betas != 0, np.zeros(len(self.terms.kept), dtype=bool)
        subset[self.terms.owner[active[np.argmin(self._criterion(values, active.sum(axis=1)))]]] = (
            True
        )
        return self.terms.closed(subset)

    def fit(self, subsets: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return each subset's coefficients, their covariance and the residual df."""
        masks, to_user = self._masks(subsets), self.terms.to_user
        values, betas, inverses = (
            np.empty(len(masks)),
            np.zeros(masks.shape),
            np.zeros((*masks.shape, masks.shape[1])),
        )
        fit_subsets(self.table, masks, values, betas, inverses)
        df = np.maximum(self._size - masks.sum(axis=1), self.table.family >= BRESLOW)
        betas, covariances = betas @ to_user.T, to_user @ inverses @ to_user.T
        if self.table.family == GAUSSIAN:
            covariances *= (np.maximum(-2 * values, 0) / np.maximum(df, 1))[:, None, None]
        elif np.einsum("sii->si", inverses).max() > 1e3:
            # Rows that are predicted perfectly have no weight, which least squares cannot explain.
            plain = np.diag(to_user @ np.linalg.pinv(self.table.gram[:-1, :-1], 1e-13) @ to_user.T)
            separated = np.einsum("sii->si", covariances) > 1e6 * plain
            betas = np.where(separated, np.copysign(np.inf, betas), betas)
        if self._aliased:
            for beta, subset in zip(betas, subsets, strict=True):
                beta[self._unknown(subset[self.terms.owner])] = np.nan
        return betas, covariances, df

    def _unknown(self, columns: np.ndarray) -> np.ndarray:
        """Flag the coefficients that can change without changing any fitted value."""
        sizes, directions = np.linalg.eigh(self.table.gram[:-1, :-1][np.ix_(columns, columns)])
        to_user = self.terms.to_user[:, columns]
        moved = np.abs(to_user @ directions[:, sizes < 1e-11 * self.n]).max(axis=1, initial=0)
        return moved > 1e-6 * np.abs(self.terms.to_user).max(axis=1)

    def average(self) -> tuple[np.ndarray, np.ndarray, float, np.ndarray]:
        """Average by exp(−criterion / 2), with Buckland's variances. Also give terms' weights."""
        scores = self.scores(self.terms.subsets)
        weights = np.exp((scores.min() - scores) / 2)
        subsets, weights = self.terms.subsets[weights > 1e-12], weights[weights > 1e-12]
        weights /= weights.sum()
        first = self.fit(subsets[:_BLOCK])

        def blocks() -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]]:
            for start in range(0, len(subsets), _BLOCK):
                part = slice(start, start + _BLOCK)
                yield weights[part], *(self.fit(subsets[part]) if start else first)

        with np.errstate(invalid="ignore", divide="ignore"):
            mean = np.sum([w @ betas for w, betas, _, _ in blocks()], axis=0)
            errors, mixture, df = np.zeros(len(mean)), np.zeros((len(mean), len(mean))), 0.0
            for w, betas, covariances, dfs in blocks():
                away = np.nan_to_num(betas - mean, posinf=0.0, neginf=0.0)
                spreads = covariances + away[:, :, None] * away[:, None, :]
                errors += w @ np.sqrt(np.einsum("sii->si", spreads))
                mixture, df = mixture + np.tensordot(w, spreads, 1), df + w @ dfs
            # Buckland's formula has no covariances, so they take the mixture's correlations.
            ratio = np.nan_to_num(errors / np.sqrt(np.diag(mixture)))
        return mean, mixture * ratio * ratio[:, None], df, np.minimum(weights @ subsets, 1.0)


def _independent(gram: np.ndarray) -> np.ndarray:
    """Flag the columns that earlier ones do not span."""
    usable, floor = np.ones(len(gram), dtype=bool), 1e-11 * np.maximum(gram.diagonal(), gram[0, 0])
    factor, failed = scipy.linalg.lapack.dpotrf(gram)
    if not failed and (factor.diagonal() ** 2 > floor).all():
        return usable
    rest = gram.copy()
    for j in range(len(gram)):
        usable[j] = rest[j, j] > floor[j]
        if usable[j]:
            rest -= np.outer(rest[j], rest[j]) / rest[j, j]
    return usable
