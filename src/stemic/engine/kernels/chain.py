"""Stochastic EM: I-steps and M-steps in turn."""

import numpy as np

from stemic.core.compilation import lean_kernel, step
from stemic.engine.kernels.density import load_parameters
from stemic.engine.kernels.estep import expectation_step
from stemic.engine.kernels.istep import sweep
from stemic.engine.kernels.least_squares import fit_least_squares, start_gram, update_gram
from stemic.engine.kernels.linalg import copy
from stemic.engine.kernels.mstep import maximise_by_newton
from stemic.engine.kernels.random import restart
from stemic.engine.kernels.sample import Sample
from stemic.engine.kernels.state import State
from stemic.engine.program import NodeCode


@lean_kernel
def run_chain(
    state: State, sample: Sample, seed: int, sweeps: int, fresh: bool, trace: np.ndarray
) -> None:
    """Fill each row of `trace` with one iteration's parameters.

    The first I-step has `sweeps` sweeps, and the others one. A `fresh` chain also fits, in its
    first M-step, the nodes that no I-step affects.
    """
    restart(state, seed, 0)
    if fresh:
        start_gram(state, sample)
    for iteration in range(len(trace)):
        load_parameters(state)
        if sample.exact:
            expectation_step(state, sample)
        else:
            _imputation_step(state, sample, 1 if iteration else sweeps)
        _maximisation_step(state, sample, fresh and iteration == 0)
        copy(state.theta, trace[iteration], len(state.theta))


@step
def _imputation_step(state: State, sample: Sample, sweeps: int) -> None:
    for i in range(len(sample.table)):
        pattern = state.plan.patterns[sample.pattern[i]]
        if pattern.moves < pattern.unread:
            row = sample.table[i]
            copy(row, state.row, len(row))
            for _ in range(sweeps):
                sweep(state, pattern)
            copy(state.row, row, len(row))


@step
def _is_free(sample: Sample, node: NodeCode) -> bool:
    free = False
    for p in range(node.first, node.end):
        free |= sample.free[p]
    return free


@step
def _maximisation_step(state: State, sample: Sample, every_node: bool) -> None:
    update_gram(state, sample)
    for index in range(len(state.program.nodes)):
        changed = every_node or state.plan.imputed[index]
        if changed and _is_free(sample, state.program.nodes[index]):
            if state.plan.least_squares[index]:
                fit_least_squares(state, sample, index)
            else:
                maximise_by_newton(state, sample, index)
