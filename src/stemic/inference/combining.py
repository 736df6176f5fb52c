"""From many estimates to one interval: the combining rules, under the keys that results hold."""

import warnings
from collections.abc import Callable

import numpy as np

from stemic.inference.bootstrap_rules import (
    boot_mi,
    efron,
    mi_boot,
    percentile,
    percentile_columns,
    von_hippel,
)
from stemic.inference.imputation_rules import improper, rubin, single
from stemic.inference.replicates import Columns, Combined, Replicates, Weights

RULES: dict[str, Callable[[Replicates, Weights, float], Combined]] = {
    "single": single,
    "rubin": rubin,
    "improper": improper,
    "percentile": percentile,
    "boot_mi": boot_mi,
    "mi_boot": mi_boot,
    "von_hippel": von_hippel,
    "efron": efron,
}
_AVERAGE_IMPUTATIONS = ("boot_mi", "von_hippel")


def apply_rule(rule: str, replicates: Replicates, weights: Weights, alpha: float) -> Combined:
    """Return a rule's columns and notes. Unknown values are counted by the caller."""
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        columns, notes = RULES[rule](replicates, weights, alpha)
        if replicates.draws is not None:
            draws = bootstrap_distribution(rule, replicates.draws)
            columns |= _open_ended(columns, draws, weights, alpha)
    return columns, notes


def bootstrap_distribution(rule: str, draws: np.ndarray) -> np.ndarray:
    """The distribution that a rule works from, as [draw, coefficient]."""
    if rule not in _AVERAGE_IMPUTATIONS:
        return draws.reshape(-1, draws.shape[-1])
    with np.errstate(invalid="ignore"):
        return draws.mean(axis=1)


def _open_ended(columns: Columns, draws: np.ndarray, weights: Weights, alpha: float) -> Columns:
    """Infinite draws that fill a tail leave no standard error, and only percentiles for limits."""
    infinite = np.isinf(draws)
    if weights is not None:
        infinite = infinite @ (weights.T != 0)
    unbounded = infinite.mean(axis=0) > alpha / 2
    if not unbounded.any():
        return {}
    instead: dict[str, np.ndarray | float] = {"se": np.inf}
    if weights is None:
        percentiles = percentile_columns(draws[:, None], None, alpha)
        instead["lower"] = percentiles["lower"]
        instead["upper"] = percentiles["upper"]
    return {
        name: np.where(unbounded, instead.get(name, np.nan), values)
        for name, values in columns.items()
        if name != "estimate"
    }
