"""The flat arrays that describe a model to the kernels.

A row of the table is a register file. Its slots hold the constants 0 and 1, each node's response
and each design column. When a missing cell changes, a short list of instructions recomputes
the slots that depend on it.
"""

from typing import NamedTuple

import numpy as np

ZERO_SLOT, ONE_SLOT = 0, 1

OPERATIONS = (
    "affine", "mul", "add", "sub", "div", "pow", "lt", "le", "gt", "ge", "eq", "ne", "and", "or",
    "log", "log1p", "exp", "sqrt", "abs", "expit", "is", "lookup", "piecewise",
)  # fmt: skip
(
    AFFINE, MUL, ADD, SUB, DIV, POW, LT, LE, GT, GE, EQ, NE, AND, OR,
    LOG, LOG1P, EXP, SQRT, ABS, EXPIT, IS, LOOKUP, PIECEWISE,
) = range(len(OPERATIONS))  # fmt: skip

# Kinds of cell.
REAL, FINITE, COUNT = range(3)

# Levels below this index Gauss-Hermite rules, and the rest index lattices.
FIRST_LATTICE = 8
REPLICATES = 4
MAX_COMPONENTS = 8


def _record(integers: str, reals: str = "") -> np.dtype:
    # Unsigned fields spare each array access the test for a negative index.
    fields = [(name, np.uint32) for name in integers.split()]
    return np.dtype([*fields, *((name, np.float64) for name in reals.split())], align=True)


# row[target] = operation(row[a], row[b]), with the numbers p and q or a table in `constants`.
INSTRUCTION = _record("operation target a b table pieces order", "p q")

# `response`, `event` and `jacobian` are slots. The design's slots are
# slots[design : design + width]. From theta[first] come `width` coefficients for each of `etas`
# linear predictors, then `extras` parameters. u[place:] holds the predictors and the extras.
# `unit` is the predictor's natural scale, and `step` that of numerical derivatives.
NODE = _record(
    "gaussian analytic response event jacobian design width etas extras first place", "unit step"
)

# An incomplete column. A finite one has `levels` values. A count is summed from 0 to at least
# `least` and at most `levels`, or else sampled as floor(exp(centre + scale × t)).
CELL = _record("kind slot levels least", "centre scale")

# Missing cells of a row that are integrated or drawn together, and the nodes that they touch.
# items[cells:] lists the cells: first those `listed` exhaustively, then finite ones `sampled`,
# then continuous ones that are `curved`, then those that are `linear` and Gaussian given the rest.
# Non-Gaussian nodes see the linear cells along `seen` directions. The first `folded` curved cells
# may have several modes. If it is `steady`, the linear cells have the same slopes in every row.
# items[nodes:] lists `size` nodes, the first `gaussians` being Gaussian.
# For the k-th, items[items[varying + k] : items[varying + k + 1]] are the design columns that
# change with the cells. items[code:code_end] are the instructions to run.
GROUP = _record(
    "cells listed sampled curved linear seen folded guarded steady nodes size gaussians varying "
    "code code_end first_level last_hermite last_level draw_level"
)

# items[a:b] between consecutive fields list the groups to integrate, the moves of an I-step, the
# cells that nothing reads in the order to draw them, and the Gram columns that an I-step changes.
PATTERN = _record("groups moves unread changed end polish")


class Program(NamedTuple):
    """A model, whatever the data's patterns."""

    nodes: np.ndarray
    slots: np.ndarray
    code: np.ndarray
    constants: np.ndarray
    cells: np.ndarray


class Plan(NamedTuple):
    """What to do for each pattern of missing cells."""

    patterns: np.ndarray
    groups: np.ndarray
    items: np.ndarray
    unread: np.ndarray  # [pattern, node]: the node's response is missing and nothing reads it
    moving: np.ndarray  # [node]: some I-step changes its data
    gram_slots: np.ndarray  # the slots that Gaussian nodes use
    gram_place: np.ndarray  # [slot]: its position among those


class State(NamedTuple):
    """Everything that a kernel reads or scribbles on: a Program, a Plan, rules and scratch."""

    nodes: np.ndarray
    slots: np.ndarray
    code: np.ndarray
    constants: np.ndarray
    cells: np.ndarray
    patterns: np.ndarray
    groups: np.ndarray
    items: np.ndarray
    unread: np.ndarray
    moving: np.ndarray
    gram_slots: np.ndarray
    gram_place: np.ndarray
    addresses: np.ndarray  # [node]: its family's C function
    hermite: np.ndarray  # [rule, 0 or 1, i]: nodes, and log weights over the normal kernel
    hermite_orders: np.ndarray
    lattices: np.ndarray  # [rule]: the number of points, then the generating vector
    theta: np.ndarray
    random: np.ndarray
    row: np.ndarray
    u: np.ndarray
    base: np.ndarray  # as `u`: the part of each predictor that a group's cells leave alone
    precision: np.ndarray  # [node]
    derivatives: np.ndarray
    # The linear cells' Gaussian law.
    origin: np.ndarray
    slopes: np.ndarray
    factor: np.ndarray
    mean: np.ndarray
    axes: np.ndarray
    volume: np.ndarray
    held: np.ndarray  # the steady group whose slopes and factor are in place
    noise: np.ndarray
    # Proposals for the other cells.
    t: np.ndarray
    trial: np.ndarray
    gradient: np.ndarray
    curvature: np.ndarray
    centres: np.ndarray
    factors: np.ndarray
    masses: np.ndarray
    odds: np.ndarray
    chances: np.ndarray
    odometer: np.ndarray
    shift: np.ndarray
    # The weighted points of one integral.
    points: np.ndarray
    log_weights: np.ndarray
    tags: np.ndarray  # [point]: its replicate, and the number of its combination of listed cells
    totals: np.ndarray
    # Sums over those points, or over rows.
    x: np.ndarray
    features: np.ndarray
    first_moment: np.ndarray
    second_moment: np.ndarray
    hessian: np.ndarray
    feature_of: np.ndarray
    multiplier: np.ndarray
    spread: np.ndarray
