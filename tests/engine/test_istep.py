"""Each kind of move, and the independent sampler, against a target computed on a grid."""

import numpy as np
import pandas as pd
import pytest
from references import bound
from scipy import stats
from scipy.special import expit

import stemic as st
from stemic.engine.chain import Chain

COPIES = 4000
LINE, COUNTS = np.linspace(-12, 12, 24001), np.arange(400.0)
POSITIVE = np.linspace(1e-4, 60, 60000)


def values(node, **terms):
    return {(node, term.replace("_", " ")): value for term, value in terms.items()}


NORMAL_X = (st.Normal("x ~ 1"), values("x", Intercept=0.5, sigma=1.0))
NORMAL_Y = (st.Normal("y ~ x"), values("y", Intercept=0.0, x=1.0, sigma=1.5))

# Nodes with their parameters, the observed y, a grid, x's own density, and what reads x.
CASES = {
    "exact normal block": (
        [
            NORMAL_X,
            (st.Normal("w ~ x"), values("w", Intercept=0.0, x=1.0, sigma=1.0)),
            (st.Normal("y ~ w"), values("y", Intercept=0.0, w=1.0, sigma=1.0)),
        ],
        3.0,
        LINE,
        stats.norm(0.5, 1).pdf,
        lambda x: stats.norm.pdf(3, x, 2**0.5),
    ),
    "normal under a logistic outcome": (
        [NORMAL_X, (st.Bernoulli("y ~ x"), values("y", Intercept=-3.0, x=2.0))],
        1.0,
        LINE,
        stats.norm(0.5, 1).pdf,
        lambda x: expit(-3 + 2 * x),
    ),
    "selection": (
        [
            NORMAL_X,
            (st.Missing("x ~ x", link="probit"), values("missing(x)", Intercept=0.0, x=-1.5)),
        ],
        0.0,
        LINE,
        stats.norm(0.5, 1).pdf,
        lambda x: stats.norm.cdf(-1.5 * x),
    ),
    "two modes": (
        [
            NORMAL_X,
            (
                st.Normal("y ~ I(x ** 2)"),
                {**values("y", Intercept=0.0, sigma=0.4), ("y", "I(x ** 2)"): 1.0},
            ),
        ],
        3.0,
        LINE,
        stats.norm(0.5, 1).pdf,
        lambda x: stats.norm.pdf(3, x**2, 0.4),
    ),
    "slice": (
        [(st.Gamma("x ~ 1"), values("x", Intercept=0.5, shape=2.0)), NORMAL_Y],
        4.0,
        POSITIVE,
        stats.gamma(2, scale=np.exp(0.5) / 2).pdf,
        lambda x: stats.norm.pdf(4, x, 1.5),
    ),
    "finite": (
        [(st.Bernoulli("x ~ 1"), values("x", Intercept=-1.0)), NORMAL_Y],
        3.0,
        COUNTS[:2],
        stats.bernoulli(expit(-1)).pmf,
        lambda x: stats.norm.pdf(3, x, 1.5),
    ),
    "count": (
        [(st.Poisson("x ~ 1"), values("x", Intercept=0.5)), NORMAL_Y],
        4.0,
        COUNTS,
        stats.poisson(np.exp(0.5)).pmf,
        lambda x: stats.norm.pdf(4, x, 1.5),
    ),
    "large count": (
        [(st.Poisson("x ~ 1"), values("x", Intercept=5.0)), NORMAL_Y],
        160.0,
        COUNTS,
        stats.poisson(np.exp(5)).pmf,
        lambda x: stats.norm.pdf(160, x, 1.5),
    ),
}


def bind(nodes, y, grid, own):
    rng = np.random.default_rng(0)
    x = rng.choice(grid, 60, p=own(grid) / own(grid).sum())
    ys = rng.integers(2, size=60) if y in (0, 1) else x + rng.normal(size=60)
    frame = pd.DataFrame({"x": [np.nan, *x], "w": [np.nan, *rng.normal(size=60)], "y": [y, *ys]})
    fixed = {key: value for _, given in nodes for key, value in given.items()}
    return bound(st.Model(*(node for node, _ in nodes)), frame, fixed=fixed)


def by_sweeps(binding):
    parameters, problem = binding.parameters, binding.problem
    chain = Chain(
        problem, parameters.start, parameters.free, np.zeros(COPIES, int), np.ones(COPIES)
    )
    chain.run(1, 1, sweeps=200)
    return binding.cells["x"].to_values(chain.sample.table[:, problem.program.cells["slot"][0]])


def independently(binding):
    return binding.draw(binding.parameters.start, np.zeros(COPIES, int), 1)["x"]


def goodness_of_fit(draws, grid, density):
    upper = np.cumsum(density) / density.sum()
    at = np.clip(np.searchsorted(grid, draws - 1e-9), 0, len(grid) - 1)
    uniform = upper[at] - np.random.default_rng(0).random(len(draws)) * density[at] / density.sum()
    return stats.kstest(uniform, "uniform").pvalue


@pytest.mark.parametrize("sampler", [by_sweeps, independently])
@pytest.mark.parametrize("case", CASES)
def test_draws_follow_the_target_and_not_a_wrong_one(case, sampler):
    nodes, y, grid, own, readers = CASES[case]
    draws = sampler(bind(nodes, y, grid, own))
    assert goodness_of_fit(draws, grid, own(grid) * readers(grid)) > 1e-3
    assert goodness_of_fit(draws, grid, own(grid)) < 1e-6
    assert goodness_of_fit(draws, grid, own(grid) * readers(grid) ** 0.5) < 1e-3
