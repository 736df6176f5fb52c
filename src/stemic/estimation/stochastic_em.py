"""Run stochastic EM until the chain is stationary and its average precise enough."""

from dataclasses import dataclass

import numpy as np

from stemic.core.seeds import kernel_seed
from stemic.engine.integrator import Chain, Problem
from stemic.estimation.mixing import effective_size

WARM_SWEEPS = 10  # to move the cells from their random fill to a given start
_FIRST_LENGTH = 32


@dataclass(frozen=True)
class Run:
    """A chain's parameters at each iteration. The first quarter is burn-in."""

    trace: np.ndarray
    size: float  # the smallest effective sample size of any parameter after burn-in

    @property
    def burn_in(self) -> int:
        return len(self.trace) // 4

    @property
    def average(self) -> np.ndarray:
        return self.trace[self.burn_in :].mean(axis=0)


def start_chain(
    problem: Problem,
    theta: np.ndarray,
    free: np.ndarray,
    rng: np.random.Generator,
    *,
    warm: bool,
    draws: int = 1,
    weights: np.ndarray | None = None,
) -> Chain:
    """Make a first iteration: from `theta` if `warm`, or else from the table's random fill."""
    chain = Chain(problem, theta.copy(), free, *problem.copies(draws, weights))
    chain.run(1, kernel_seed(rng), sweeps=WARM_SWEEPS if warm else 0)
    return chain


def run_until(chain: Chain, rng: np.random.Generator, size: float, longest: int) -> Run:
    """Double the chain until every parameter has the effective sample size asked for.

    Iterates vary by at most 0.71 standard errors (Nielsen 2000), so a size of 400 puts the Monte
    Carlo error of the average below 0.04 standard errors.
    """
    trace = chain.theta[None]
    if not chain.problem.is_stochastic:
        return Run(trace, np.inf)
    reached, length = 0.0, _FIRST_LENGTH if size < np.inf else longest
    while len(trace) < longest:
        trace = np.r_[trace, chain.run(min(length, longest) - len(trace), kernel_seed(rng))]
        kept = trace[len(trace) // 4 :, None]
        reached = float(effective_size(kept).min()) if len(kept) >= 8 else 0.0
        if reached >= size:
            break
        length *= 2
    return Run(trace, reached)
