"""Stochastic EM: I-steps and M-steps in turn."""

import numpy as np

from stemic.core.compilation import lean_kernel
from stemic.engine.kernels.density import copy, load_parameters
from stemic.engine.kernels.estep import expect
from stemic.engine.kernels.istep import sweep
from stemic.engine.kernels.lowlevel import by_reference
from stemic.engine.kernels.mstep import (
    Sample,
    maximise_by_newton,
    maximise_gaussian,
    start_gram,
    update_gram,
)
from stemic.engine.kernels.random import restart
from stemic.engine.program import State


@lean_kernel
def run_chain(
    state: State, sample: Sample, seed: int, sweeps: int, fresh: bool, trace: np.ndarray
) -> None:
    """Fill each row of `trace` with one iteration's parameters.

    The first I-step has `sweeps` sweeps, and the others one. A `fresh` chain also fits, in its
    first M-step, the nodes that no I-step affects.
    """
    s, d = by_reference(state), by_reference(sample)
    restart(s, seed, 0)
    if fresh:
        start_gram(s, d)
    for iteration in range(len(trace)):
        load_parameters(s)
        for i in range(len(d.spread)):
            d.spread[i] = 0.0
        for i in range(len(d.table)):
            plan = s.patterns[d.pattern[i]]
            if plan.moves < plan.unread:
                copy(d.table[i], s.row, len(s.row))
                if len(d.spread):
                    expect(s, d, plan, i)
                    continue
                for _ in range(1 if iteration else sweeps):
                    sweep(s, plan)
                copy(s.row, d.table[i], len(s.row))
        update_gram(s, d)
        for index in range(len(s.nodes)):
            node, free = s.nodes[index], False
            for p in range(node.etas * node.width + node.extras):
                free = free or d.free[node.first + p]
            if free and (s.moving[index] or (fresh and iteration == 0)):
                if node.gaussian:
                    maximise_gaussian(s, d, index)
                else:
                    maximise_by_newton(s, d, index)
        copy(s.theta, trace[iteration], len(s.theta))
