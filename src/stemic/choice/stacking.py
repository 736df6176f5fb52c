"""Share imputations among candidates, in the proportions that predict the recorded rows best.

No chain is true of real data, and two that err in different ways impute better together than
either does alone. The shares are stacking weights (Yao, Vehtari, Simpson and Gelman 2018): they
maximise the likelihood of a mixture of the candidates. A criterion's own weights would not do, as
they go to one candidate even where it predicts half the rows worse than its rival.
"""

import numpy as np

from stemic.choice.ranking import Ranked
from stemic.core.linear_algebra import sum_by
from stemic.core.notes import doubts
from stemic.estimation.fitted import Fitted
from stemic.imputation.completed_sets import CompletedSets, impute_in_turns

_EM_STEPS = 500  # they settle a share far more finely than any number of sets could follow


def stacked_sets(ranked: Ranked, m: int, root: int) -> CompletedSets:
    return impute_in_turns(ranked.fits, in_turns(stacking_weights(ranked), m), root)


def stacking_weights(ranked: Ranked) -> dict[str, float]:
    """The share of each candidate that may stand in for the winner."""
    fits = {name: fit for name, fit in ranked.fits.items() if _may_stand_in(fit, ranked.best)}
    if ranked.best.mechanism == "MNAR" or len(fits) == 1:
        return {ranked.winner: 1.0}
    units = ranked.best.binding.units
    by_unit = np.column_stack([_charged_rows(fit, ranked.criterion) for fit in fits.values()])
    weights = units.weights
    if units.clusters is not None:
        by_unit = sum_by(units.clusters.codes, by_unit * weights[:, None], len(units.clusters))
        weights = np.ones(len(by_unit))
    return dict(zip(fits, _mixture_weights(by_unit, weights).tolist(), strict=True))


def _may_stand_in(fit: Fitted, winner: Fitted) -> bool:
    """It must assume no other mechanism, and raise no doubt of its own."""
    return fit.mechanism == winner.mechanism and set(doubts(fit.notes)) <= set(winner.notes)


def _charged_rows(fit: Fitted, criterion: str) -> np.ndarray:
    """Each row's log-likelihood, less an equal part of what the criterion charges for the fit."""
    charge = fit.criterion(criterion) / 2 + fit.llf
    return fit.solution.likelihood.rows - charge / fit.binding.units.weights.sum()


def _mixture_weights(log_likelihoods: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Maximise by EM, given [unit, candidate]. The likelihood is concave in the shares."""
    likelihoods = np.exp(log_likelihoods - log_likelihoods.max(axis=1, keepdims=True))
    shares = np.full(likelihoods.shape[1], 1 / likelihoods.shape[1])
    counted = weights > 0
    weights = weights[counted] / weights.sum()
    likelihoods = likelihoods[counted]
    for _ in range(_EM_STEPS):
        shares *= weights / (likelihoods @ shares) @ likelihoods
    return shares


def in_turns(shares: dict[str, float], m: int) -> list[str]:
    """Deal out m sets by Sainte-Laguë's rule, so that any first few of them are in proportion."""
    dealt = dict.fromkeys(shares, 0)
    turns = []
    for _ in range(m):
        turns.append(max(shares, key=lambda name: shares[name] / (2 * dealt[name] + 1)))
        dealt[turns[-1]] += 1
    return turns
