"""Choose one predictor's terms on a completed data set, from weighted cross-products.

Each response is replaced by the weighted least-squares problems of Fisher's scoring, so a term's
worth is a score statistic as it enters and a Wald statistic as it leaves. These only draft a node:
the observed-data criterion judges the whole model.
"""

import enum
import math
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from stemic.choice.offers import Offer
from stemic.choice.sweeping import Sweep

_SCORING_STEPS = 6
_SETTLED = 0.02  # a root mean square change in the linear predictor
_RIDGE = 0.16  # a prior deviation of 2.5 for a standardised slope keeps separation finite
_LARGEST_STEP = 2.0  # of a log mean, whose first scoring steps can overshoot
_EXACT_FIT = 1e-9  # a share of the variance: the node would have no density
_MOST_STEPS = 400


class Law(enum.Enum):
    NORMAL = enum.auto()
    BINARY = enum.auto()
    EVENTS = enum.auto()  # a Poisson count, or a hazard
    SQUARES = enum.auto()  # squared residuals, with a log link


@dataclass(frozen=True, kw_only=True, eq=False)
class Equation:
    """A response in the rows that record it."""

    law: Law
    rows: np.ndarray  # their positions
    y: np.ndarray
    weights: np.ndarray
    precisions: np.ndarray | float = 1.0  # of a normal response, or the exposures of events

    def linearised(self, design: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The working response and weights at the fit to a design, which is in all rows."""
        if self.law is Law.NORMAL:
            return self.y, self.weights * self.precisions
        return self._working(self.predictor(design))

    def predictor(self, design: np.ndarray) -> np.ndarray:
        """The fitted linear predictor."""
        x = design[self.rows]
        x = (x - x.mean(axis=0)) / np.where(np.ptp(x, axis=0) > 0, x.std(axis=0), 1)
        x = np.column_stack([np.ones(len(x)), x])
        ridge = np.diag(np.full(x.shape[1], _EXACT_FIT if self.law is Law.NORMAL else _RIDGE))
        ridge[0, 0] = _EXACT_FIT
        eta = np.full(len(x), self._start())
        for _ in range(1 if self.law is Law.NORMAL else _SCORING_STEPS):
            z, weights = self._working(eta)
            weighted = x.T * weights
            change = x @ np.linalg.solve(weighted @ x + ridge, weighted @ z) - eta
            if self.law in (Law.EVENTS, Law.SQUARES):
                change *= min(1.0, _LARGEST_STEP / max(np.abs(change).max(), _SETTLED))
            eta = eta + change
            if change @ change < _SETTLED**2 * len(eta):
                break
        return eta

    def least_squares(self, design: np.ndarray) -> np.ndarray:
        """A normal response's fitted mean in all the design's rows."""
        x = np.column_stack([np.ones(len(design)), design - design.mean(axis=0)])
        roots = np.sqrt(self.weights * self.precisions)
        return x @ np.linalg.lstsq(x[self.rows] * roots[:, None], self.y * roots)[0]

    def _start(self) -> float:
        if self.law in (Law.NORMAL, Law.BINARY):
            return 0.0
        mean = self.weights @ self.y / np.sum(self.weights * self.precisions)
        return math.log(max(mean, np.finfo(float).tiny))

    def _working(self, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if self.law is Law.NORMAL:
            return self.y, self.weights * self.precisions
        if self.law is Law.BINARY:
            mean = expit(eta)
            slope = np.maximum(mean * (1 - mean), _EXACT_FIT)
        else:
            mean = slope = np.maximum(np.exp(eta) * self.precisions, np.finfo(float).tiny)
        information = 1.0 if self.law is Law.SQUARES else slope
        return eta + (self.y - mean) / slope, self.weights * information


def design_of(offers: Iterable[Offer], rows: int) -> np.ndarray:
    return np.hstack([np.empty((rows, 0)), *(offer.matrix for offer in offers)])


class Stepwise:
    """A regression that takes offers in and out. All its equations share their terms."""

    def __init__(
        self, equations: Sequence[Equation], offers: Sequence[Offer], chosen: Sequence[Offer]
    ) -> None:
        self.equations = equations
        self.offers = list({offer.code: offer for offer in (*chosen, *offers)}.values())
        rows = len(self.offers[0].matrix) if self.offers else equations[0].rows.max() + 1
        self._design = design_of(self.offers, rows)
        ends = np.cumsum([0, *(offer.width for offer in self.offers)]).tolist()
        self._spans = {o.code: list(range(*ends[j : j + 2])) for j, o in enumerate(self.offers)}
        self._sweeps = []
        for equation in equations:
            z, weights = equation.linearised(design_of(chosen, rows))
            self._sweeps.append(
                Sweep.of(np.column_stack([self._design[equation.rows], z]), weights)
            )
        self._inside: list[list[int]] = [[] for _ in equations]
        self._sizes = [float(equation.weights.sum()) for equation in equations]
        self.chosen: list[Offer] = []
        for offer in chosen:
            self.add(offer)

    @property
    def width(self) -> int:
        return sum(offer.width for offer in self.chosen)

    def has(self, code: str) -> bool:
        return any(offer.code == code for offer in self.chosen)

    def add(self, offer: Offer) -> None:
        self.chosen.append(offer)
        for sweep, inside in zip(self._sweeps, self._inside, strict=True):
            for column in self._spans[offer.code]:
                if sweep.is_free(column):
                    sweep.toggle(column)
                    inside.append(column)

    def drop(self, offer: Offer) -> None:
        self.chosen.remove(offer)
        for sweep, inside in zip(self._sweeps, self._inside, strict=True):
            for column in self._spans[offer.code]:
                if column in inside:
                    sweep.toggle(column)
                    inside.remove(column)

    def gain(self, offer: Offer) -> float:
        """The fall in deviance from taking an offer in, or −∞ if it cannot be estimated."""
        span = self._spans[offer.code]
        total = 0.0
        for j, sweep in enumerate(self._sweeps):
            if sweep.are_free(span):
                after = sweep.residual - sweep.worth(span)
                if self.equations[j].law is Law.NORMAL and after <= _EXACT_FIT * sweep.total:
                    return -math.inf
                total += self._deviance(j, sweep.residual, after)
            elif j == 0:  # the first equation has all the rows
                return -math.inf
        return total

    def loss(self, offer: Offer) -> float:
        """The rise in deviance from taking a term out."""
        total = 0.0
        for j, sweep in enumerate(self._sweeps):
            span = [column for column in self._spans[offer.code] if column in self._inside[j]]
            total += self._deviance(j, sweep.residual + sweep.worth(span), sweep.residual)
        return total

    def _deviance(self, j: int, before: float, after: float) -> float:
        law = self.equations[j].law
        if law is Law.BINARY:
            return before - after
        if law is Law.NORMAL:
            return self._sizes[j] * math.log(before / after) if after > 0 else 0.0
        # Squares of normal residuals have a dispersion of 2, and counts of 1. Either may have more.
        return (before - after) / max(after / self._sizes[j], 2 if law is Law.SQUARES else 1)

    def extrapolation(self, offer: Offer, rows: np.ndarray) -> float:
        """The variance that an offer's slopes add in these rows, over that in those fitted."""
        if not len(rows):
            return 1.0
        inside = self._inside[0]
        fitted = self.equations[0].rows
        span = self._spans[offer.code]
        slopes = np.column_stack([self._sweeps[0].slopes(inside, column) for column in span])
        news = self._design[:, span] - self._design[:, inside] @ slopes
        news -= news[fitted].mean(axis=0)
        return float(((news[rows] ** 2).mean(axis=0) / (news[fitted] ** 2).mean(axis=0)).mean())

    def forward(
        self, price: Callable[[Offer], float], allows: Callable[[Offer, float], bool]
    ) -> None:
        """Take in the offer that gains most over its price, for as long as one does.

        `allows` sees an offer and that surplus. An offer that it refuses is not tried again.
        """
        waiting = [offer for offer in self.offers if offer not in self.chosen]
        for _ in range(_MOST_STEPS):
            present = {offer.code for offer in self.chosen}
            ready = [offer for offer in waiting if offer.builds_on <= present]
            surpluses = {offer: self.gain(offer) - price(offer) for offer in ready}
            for best in sorted(ready, key=surpluses.__getitem__, reverse=True):
                if not surpluses[best] > 0:
                    return
                waiting.remove(best)
                if allows(best, surpluses[best]):
                    self.add(best)
                    break
            else:
                return

    def backward(self, price: Callable[[Offer], float], kept: Collection[Offer] = ()) -> None:
        """Take out the term that falls furthest short of its price, for as long as one does."""
        while True:
            needed = {code for offer in self.chosen for code in offer.builds_on}
            loose = [o for o in self.chosen if o not in kept and o.code not in needed]
            surpluses = {offer: self.loss(offer) - price(offer) for offer in loose}
            if not loose or min(surpluses.values()) >= 0:
                return
            self.drop(min(loose, key=surpluses.__getitem__))
