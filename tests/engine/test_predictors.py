"""A normal node whose log sigma has columns of its own, in a program built by hand.

x ~ Normal(a + b z), w ~ Bernoulli, and y ~ Normal(c + d x + e z).
The log sigma of y is f + g × one of z, x and w.
"""

import numpy as np
import pytest
from scipy import optimize, stats
from scipy.special import expit, logsumexp

from stemic.engine import program as arrays
from stemic.engine.chain import Chain
from stemic.engine.integrator import Problem
from stemic.engine.patterns import RowStates
from stemic.engine.program import ONE_SLOT, NodeLayout, PredictorLayout
from stemic.engine.structure import Structure
from stemic.families.registry import find_family

Z, X, W, Y = range(2, 6)  # slots
THETA = np.array([0.1, 0.5, -0.1, -0.3, 0.2, 0.8, -0.4, -0.3, 0.4])
FREE = np.ones(len(THETA), dtype=bool)
GRID = np.linspace(-8, 8, 801)
SCALES = pytest.mark.parametrize("scale", [Z, X, W], ids=["complete", "continuous", "binary"])


def simulate(scale, n):
    """Return a table, and which of x, w and y each row lacks."""
    rng = np.random.default_rng(scale)
    a, b, log_sigma, logit, c, d, e, f, g = THETA
    table = np.zeros((n, 6))
    table[:, ONE_SLOT] = 1
    table[:, Z] = rng.normal(size=n)
    table[:, X] = rng.normal(a + b * table[:, Z], np.exp(log_sigma))
    table[:, W] = rng.random(n) < expit(logit)
    table[:, Y] = rng.normal(c + d * table[:, X] + e * table[:, Z], np.exp(f + g * table[:, scale]))
    return table, rng.random((n, 3)) < [0.3, 0.3, 0.1]


def build(scale, table, missing):
    def location(*slots):
        return PredictorLayout(slots=(ONE_SLOT, *slots), location=True)

    log_sigma = PredictorLayout(slots=(ONE_SLOT, scale))
    cells = [
        arrays.Cell(kind=kind, slot=slot, reported=slot, levels=levels)
        for kind, slot, levels in [(arrays.REAL, X, 0), (arrays.FINITE, W, 2), (arrays.REAL, Y, 0)]
    ]
    program = arrays.assemble(
        nodes=[
            NodeLayout(predictors=[location(Z), PredictorLayout()], response=X, normal=True),
            NodeLayout(predictors=[location()], response=W, analytic=True),
            NodeLayout(predictors=[location(X, Z), log_sigma], response=Y, normal=True),
        ],
        code=np.empty(0, dtype=arrays.INSTRUCTION),
        constants=np.empty(0),
        cells=np.array(cells, dtype=arrays.CELL),
    )
    structure = Structure(
        owner=[0, 1, 2],
        largest=[0, 0, 0],
        slots=[0, 0, 0, 0b001, 0b010, 0b100],
        second_derivatives=[{}, {}, {}],
        non_monotone=[0, 0, 0],
        log_concave=[True] * 3,
        interacting=0,
    )
    none = np.zeros_like(missing)
    filled = table.copy()
    filled[:, X:][missing] = 0.0
    return Problem(
        program=program,
        structure=structure,
        families=[find_family(name) for name in ("Normal", "Bernoulli", "Normal")],
        table=filled,
        operations=[],
        states=RowStates(missing=missing, censored=none, limited=none, absent=none),
        weights=np.ones(len(table)),
        constant=np.zeros(len(table)),
    )


def log_joint(theta, scale, table, missing):
    """[row, x, w]: on a grid of each missing cell, with weights that sum to 1 for a known one."""
    a, b, log_sigma, logit, c, d, e, f, g = theta
    z, x, w, y = table.T[Z:, :, None, None]
    no_x, no_w, no_y = missing.T[:, :, None, None]
    x = np.where(no_x, GRID[:, None], x)
    w = np.where(no_w, np.arange(2), w)
    sigma = np.exp(f + g * {Z: z, X: x, W: w}[scale])
    return (
        stats.norm.logpdf(x, a + b * z, np.exp(log_sigma))
        + np.log(expit((2 * w - 1) * logit))
        + np.where(no_y, 0, stats.norm.logpdf(y, c + d * x + e * z, sigma))
        + np.log(np.where(no_x, GRID[1] - GRID[0], 1 / len(GRID)) * np.where(no_w, 1, 0.5))
    )


def by_grid(theta, *case):
    return logsumexp(log_joint(theta, *case), axis=(1, 2))


@SCALES
def test_the_likelihood_matches_a_grid(scale):
    case = (scale, *simulate(scale, 100))
    problem = build(*case)
    found = problem.integrate(THETA, problem.new_levels(), 1, tolerance=1e-3)
    assert found.error < 2e-3
    assert found.value == pytest.approx(by_grid(THETA, *case).sum(), abs=4 * found.error + 1e-6)


def test_a_sigma_that_reads_no_missing_cell_keeps_the_closed_forms():
    known, unknown = (build(scale, *simulate(scale, 100)) for scale in (Z, X))
    assert known.is_closed_form and known.has_exact_sweeps
    assert not known.has_exact_expectations  # which would need least squares
    assert not unknown.is_closed_form


@SCALES
def test_the_score_and_information_match_finite_differences(scale):
    case = (scale, *simulate(scale, 100))
    problem = build(*case)
    found = problem.integrate(THETA, problem.new_levels(), 1, order=2, tolerance=1e-4)
    centre = by_grid(THETA, *case).sum()
    h = 1e-3
    for direction in np.random.default_rng(0).normal(size=(6, len(THETA))):
        up, down = (by_grid(THETA + sign * h * direction, *case).sum() for sign in (1, -1))
        assert found.score @ direction == pytest.approx((up - down) / (2 * h), abs=0.02)
        curvature = (2 * centre - up - down) / h**2
        assert direction @ found.observed @ direction == pytest.approx(curvature, rel=1e-3)


@SCALES
def test_the_m_step_finds_the_complete_data_maximum(scale):
    table, missing = simulate(scale, 200)
    problem = build(scale, table, missing & False)
    start = np.zeros(len(THETA))
    found = Chain(problem, start, FREE, np.arange(200), np.ones(200)).run(1, 1)[-1]

    def deviance(beta):
        mean = table[:, [ONE_SLOT, X, Z]] @ beta[:3]
        sigma = np.exp(table[:, [ONE_SLOT, scale]] @ beta[3:])
        return -stats.norm.logpdf(table[:, Y], mean, sigma).sum()

    np.testing.assert_allclose(found[4:], optimize.minimize(deviance, THETA[4:]).x, atol=1e-4)


@SCALES
def test_the_chain_settles_at_the_maximum(scale):
    problem = build(scale, *simulate(scale, 400))
    chain = Chain(problem, np.zeros(len(THETA)), FREE, np.arange(400), np.ones(400))
    theta = chain.run(1000, 1)[100:].mean(axis=0)
    at = problem.integrate(theta, problem.new_levels(), 1, order=2, tolerance=0.01)
    covariance = np.linalg.inv(at.observed)
    # Iterates vary by under 0.71 standard errors, and 900 of them are worth over 200 draws.
    assert (abs(covariance @ at.score) < 4 * 0.71 / 200**0.5 * np.diag(covariance) ** 0.5).all()


@SCALES
@pytest.mark.parametrize("sampler", ["sweeps", "draws"])
def test_imputations_follow_the_grid(scale, sampler):
    copies = 4000
    table = np.array([[0, 1, 1.5, 0, 0, 2.5]])
    missing = np.array([[True, True, False]])
    problem = build(scale, table, missing)
    rows = np.zeros(copies, dtype=int)
    if sampler == "draws":
        x = problem.draw(THETA, rows, 1)[0]
    else:
        chain = Chain(problem, THETA, ~FREE, rows, np.ones(copies))
        chain.run(1, 1, sweeps=30)
        x = chain.sample.table[:, X]

    def p_value(theta):
        density = np.exp(log_joint(theta, scale, table, missing))[0].sum(axis=1)
        below = (density.cumsum() - density / 2) / density.sum()
        return stats.kstest(np.interp(x, GRID, below), "uniform").pvalue

    assert p_value(THETA) > 1e-3
    assert p_value(np.r_[THETA[:-1], 0]) < 1e-6  # as if sigma were constant
