"""Run stochastic EM until the chain is stationary and its average precise enough."""

from dataclasses import dataclass

import numpy as np

from stemic.core.seeds import kernel_seed
from stemic.engine.chain import Chain
from stemic.engine.integrator import Problem
from stemic.estimation.mixing import effective_size

WARM_SWEEPS = 10  # to move the cells from their random fill to a given start
_FIRST_LENGTH = 32  # enough where up to about half of the information is missing
_FEWEST_FOR_SIZE = 8  # iterations, below which no autocorrelation can be estimated
# Exact EM, whose rounds are enough where up to about 90% of the information is missing.
_EXACT_ITERATIONS = 8
_EXACT_ROUNDS = 12
_SETTLED = 1e-8  # a step's squared length, roughly in standard errors


@dataclass(frozen=True)
class Run:
    """A chain's parameters at each iteration. The first quarter is burn-in."""

    trace: np.ndarray
    size: float  # the smallest effective sample size after burn-in, of the parameters that count

    @property
    def burn_in(self) -> int:
        return _burn_in(self.trace)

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
    chain = problem.new_chain(theta.copy(), free, draws, weights)
    chain.run(1, kernel_seed(rng), sweeps=WARM_SWEEPS if warm else 0)
    return chain


def run_until(
    chain: Chain, rng: np.random.Generator, size: float, longest: int, excused: float = 0.0
) -> Run:
    """Double the chain until all parameters but an `excused` share have this effective size.

    Iterates vary by at most 0.71 standard errors (Nielsen 2000), so a size of 400 puts the Monte
    Carlo error of the average below 0.04 standard errors.
    """
    trace = chain.theta[None]
    if not chain.problem.is_stochastic:
        return Run(trace, np.inf)
    run = Run(trace, 0.0)
    length = _FIRST_LENGTH if size < np.inf else longest
    while len(trace) < longest and run.size < size:
        more = chain.run(min(length, longest) - len(trace), kernel_seed(rng))
        trace = np.concatenate([trace, more])
        run = Run(trace, _smallest_size(trace[_burn_in(trace) :], excused))
        length *= 2
    return run


def run_for(chain: Chain, rng: np.random.Generator, iterations: int) -> Run:
    return run_until(chain, rng, np.inf, iterations)


def settle(problem: Problem, theta: np.ndarray, free: np.ndarray) -> np.ndarray:
    """Run exact EM from `theta` until it has all but stopped, or has proved slow."""
    rows = np.flatnonzero(problem.weights)
    chain = problem.chain(theta, free, rows, problem.weights[rows], exact=True)
    for _ in range(_EXACT_ROUNDS):
        previous, theta = chain.run(_EXACT_ITERATIONS, 0)[-2:]
        if problem.weights.sum() * ((theta - previous) ** 2).sum() < _SETTLED:
            break
    return theta


def _burn_in(trace: np.ndarray) -> int:
    return len(trace) // 4


def _smallest_size(trace: np.ndarray, excused: float) -> float:
    if len(trace) < _FEWEST_FOR_SIZE:
        return 0.0
    sizes = np.sort(effective_size(trace[:, None]))
    return float(sizes[int(excused * len(sizes))])
