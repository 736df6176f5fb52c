"""Drive the kernels' stochastic EM chain over some rows."""

from typing import Protocol

import numpy as np

from stemic.core.compilation import ByAddress, standard_layout
from stemic.engine.kernels.chain import run_chain
from stemic.engine.kernels.sample import CrossProducts, Newton, Sample
from stemic.engine.kernels.state import State
from stemic.engine.program import Plan, Program

_ROWS_PER_CALL = 2**18  # short calls let Ctrl-C through


class Tabled(Protocol):
    """What a chain needs of a `Problem`."""

    program: Program
    plan: Plan
    table: np.ndarray
    pattern: np.ndarray

    @property
    def is_stochastic(self) -> bool: ...

    def state(self, theta: np.ndarray) -> ByAddress[State]: ...


class Chain:
    """A stochastic EM chain over some rows of a problem, which may repeat.

    An `exact` one takes expectations in place of draws, and needs `has_exact_expectations`.
    """

    def __init__(
        self,
        problem: Tabled,
        theta: np.ndarray,
        free: np.ndarray,
        rows: np.ndarray,
        weights: np.ndarray,
        exact: bool = False,
    ) -> None:
        self.problem = problem
        self.theta = theta
        order = np.argsort(problem.pattern[rows], kind="stable")  # like rows share their algebra
        self.sample = Sample(
            table=problem.table.take(rows[order], axis=0),
            pattern=problem.pattern[rows[order]],
            weights=standard_layout(np.asarray(weights[order], dtype=float)),
            free=np.array(free, dtype=bool),
            anchor=np.array(theta, dtype=float),
            exact=bool(exact),
            products=CrossProducts(problem.program, problem.plan, exact),
            newton=Newton(problem.program, problem.plan),
        )
        self._reference = ByAddress(self.sample)
        self._fresh = True

    def forget_sums(self) -> None:
        """Start the M-step's sums again, after something else has changed the table."""
        self.sample.products.fixed[:] = 0.0
        self._fresh = True

    def run(self, iterations: int, seed: int, sweeps: int = 1) -> np.ndarray:
        """Return the parameters after each iteration. The first I-step has `sweeps` sweeps."""
        trace = np.empty((iterations, len(self.theta)))
        per_call = max(_ROWS_PER_CALL // len(self.sample.table), 1)
        for start in range(0, iterations, per_call):
            part = trace[start : start + per_call]
            state = self.problem.state(self.theta)
            first_sweeps = 1 if start else sweeps
            run_chain(state, self._reference, seed + start, first_sweeps, self._fresh, part)
            self.theta = part[-1].copy()
            self._fresh = False
        return trace
