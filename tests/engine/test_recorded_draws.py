"""Each recorded-column option's draws and likelihood, against simulation from its definition.

The first row lacks x, or holds only a limit, and y = 3 is known of y ~ Normal(x, 1.5).
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import pytest
from references import bound
from scipy import stats
from scipy.special import expit

import stemic as st
from stemic.engine.chain import Chain

COPIES = 4000
SIMULATED = 400_000
Y = 3.0


@dataclass
class Case:
    nodes: list
    truth: dict
    simulate: Any  # (rng, n) to the true columns
    record: Any = dict  # the true columns to the recorded ones
    first: dict = field(default_factory=lambda: {"x": np.nan})  # what the first row records
    agrees: Any = lambda columns: True  # whether true columns could have given that


def of_x(**terms):
    return {("x", term.replace("_", ":")): value for term, value in terms.items()}


def truncated(rng, n):
    return {"x": stats.truncnorm(-0.5, 0.5, 1, 2).rvs(n, rng)}


def two_part(rng, n):
    return {"x": rng.lognormal(0.5, 0.6, n) * (rng.random(n) > expit(-0.3))}


def gated(amounts):
    def simulate(rng, n):
        g = rng.random(n) < expit(-0.4)
        return {"g": 1.0 * g, "x": np.where(g, amounts(rng, n), 0.0)}

    return simulate


def flag_below(limit):
    return lambda c: {"x": np.maximum(c["x"], limit), "flag": c["x"] < limit}


def flag_above(limit):
    return lambda c: {"x": np.minimum(c["x"], limit), "flag": c["x"] > limit}


LOG_NORMAL = of_x(Intercept=0.5, sigma=0.6)
GATE = {("g", "Intercept"): -0.4}
CASES = {
    "bounds": Case([st.Normal("x ~ 1", bounds=(0, 2))], of_x(Intercept=1, sigma=2), truncated),
    "bounds on a count": Case(
        [st.Poisson("x ~ 1", bounds=(2, 5))],
        of_x(Intercept=np.log(4)),
        lambda rng, n: {"x": (k := rng.poisson(4, 4 * n))[(k >= 2) & (k <= 5)][:n] * 1.0},
    ),
    "clipped": Case(
        [st.Normal("x ~ 1", clipped=(0, 2))],
        of_x(Intercept=1, sigma=2),
        lambda rng, n: {"x": rng.normal(1, 2, n).clip(0, 2)},
    ),
    "below": Case(
        [st.LogNormal("x ~ 1", below="flag")],
        LOG_NORMAL,
        lambda rng, n: {"x": rng.lognormal(0.5, 0.6, n)},
        flag_below(1.5),
        {"x": 1.5, "flag": True},
        lambda c: c["x"] < 1.5,
    ),
    "above": Case(
        [st.Gamma("x ~ 1", above="flag")],
        of_x(Intercept=np.log(2), shape=2),
        lambda rng, n: {"x": rng.gamma(2, 1, n)},
        flag_above(2.5),
        {"x": 2.5, "flag": True},
        lambda c: c["x"] > 2.5,
    ),
    "above on a count": Case(
        [st.Poisson("x ~ 1", above="flag")],
        of_x(Intercept=np.log(3)),
        lambda rng, n: {"x": rng.poisson(3, n) * 1.0},
        flag_above(3),
        {"x": 3, "flag": True},
        lambda c: c["x"] > 3,
    ),
    "zero": Case(
        [st.LogNormal("x ~ 1", zero="~ 1")], LOG_NORMAL | of_x(zero_Intercept=-0.3), two_part
    ),
    "zero below a limit": Case(
        [st.LogNormal("x ~ 1", zero="~ 1", below="flag")],
        LOG_NORMAL | of_x(zero_Intercept=-0.3),
        two_part,
        flag_below(1.5),
        {"x": 1.5, "flag": True},
        lambda c: c["x"] < 1.5,
    ),
    "zero-inflated": Case(
        [st.Poisson("x ~ 1", zero="~ 1")],
        of_x(Intercept=np.log(2), zero_Intercept=-0.3),
        lambda rng, n: {"x": rng.poisson(2, n) * (rng.random(n) > expit(-0.3)) * 1.0},
    ),
    "where": Case(
        [st.Bernoulli("g ~ 1"), st.LogNormal("x ~ 1", where="g == 1", otherwise=0)],
        LOG_NORMAL | GATE,
        gated(lambda rng, n: rng.lognormal(0.5, 0.6, n)),
        first={"x": np.nan, "g": np.nan},
    ),
    "where, with zeros and bounds": Case(
        [
            st.Bernoulli("g ~ 1"),
            st.Normal("x ~ 1", where="g == 1", otherwise=0, zero="~ 1", bounds=(0, 2)),
        ],
        of_x(Intercept=1, sigma=2, zero_Intercept=-0.3) | GATE,
        gated(lambda rng, n: truncated(rng, n)["x"] * (rng.random(n) > expit(-0.3))),
        first={"x": np.nan, "g": np.nan},
    ),
    "derived": Case(
        [st.Normal("u ~ 1"), st.Derived("x = u ** 2")],
        {("u", "Intercept"): 0.5, ("u", "sigma"): 1},
        lambda rng, n: {"u": (u := rng.normal(0.5, 1, n)), "x": u**2},
        first={"x": np.nan, "u": np.nan},
    ),
}


def bind(case, read=True):
    rng = np.random.default_rng(0)
    truth = case.simulate(rng, 200)
    rest = pd.DataFrame(case.record(truth) | {"y": rng.normal(truth["x"], 1.5)})
    frame = pd.concat([pd.DataFrame([case.first | {"y": Y}]), rest], ignore_index=True)
    reader = {("y", "Intercept"): 0, ("y", "x"): 1, ("y", "sigma"): 1.5} if read else {}
    nodes = [*case.nodes, *([st.Normal("y ~ x")] if read else [])]
    return bound(st.Model(*nodes), frame, fixed=case.truth | reader)


def by_sweeps(binding):
    parameters, problem = binding.parameters, binding.problem
    rows = np.zeros(COPIES, int)
    chain = Chain(problem, parameters.start, parameters.free, rows, np.ones(COPIES))
    chain.run(1, 1, sweeps=100)
    # The column is read off the design of y, which standardises it.
    (_, standardised) = parameters.locate("y")[0].main[0].expressions
    slot = problem.predictors[-1][0].slots[1]
    _, _, centre, scale = standardised
    return (centre + scale * chain.sample.table[:, slot]).round(9)


def independently(binding):
    return binding.draw(binding.parameters.start, np.zeros(COPIES, int), 1)["x"]


def weighted_truth(case, read=True):
    truth = case.simulate(np.random.default_rng(1), SIMULATED)
    return truth["x"], case.agrees(truth) * (stats.norm.pdf(Y, truth["x"], 1.5) if read else 1.0)


def goodness_of_fit(draws, values, weights):
    """Kolmogorov's test on the randomised distribution function, which suits masses too."""
    order = np.argsort(values)
    cumulative = np.r_[0, np.cumsum(np.broadcast_to(weights, len(values))[order])]
    low, high = (cumulative[np.searchsorted(values[order], draws, s)] for s in ("left", "right"))
    return stats.kstest(
        np.random.default_rng(0).uniform(low, high) / cumulative[-1], "uniform"
    ).pvalue


@pytest.mark.parametrize("sampler", [by_sweeps, independently])
@pytest.mark.parametrize("name", CASES)
def test_draws_follow_the_conditional_law_and_not_the_marginal_one(name, sampler):
    draws = sampler(bind(CASES[name]))
    assert goodness_of_fit(draws, *weighted_truth(CASES[name])) > 1e-3
    assert goodness_of_fit(draws, *weighted_truth(CASES[name], read=False)) < 1e-6


@pytest.mark.parametrize("name", CASES)
def test_a_column_that_nothing_reads_is_drawn_from_its_own_law(name):
    draws = independently(bind(CASES[name], read=False))
    assert goodness_of_fit(draws, *weighted_truth(CASES[name], read=False)) > 1e-3


@pytest.mark.parametrize("read", [True, False])
@pytest.mark.parametrize("name", CASES)
def test_the_rows_likelihood_is_the_simulated_one(name, read):
    binding = bind(CASES[name], read)
    problem = binding.problem
    rows = problem.integrate(binding.parameters.start, problem.new_levels(lattice=5), 0).rows
    weights = np.broadcast_to(weighted_truth(CASES[name], read)[1], SIMULATED)
    error = weights.std() / SIMULATED**0.5
    assert np.exp(rows[0]) == pytest.approx(weights.mean(), abs=4 * error + 1e-9)


def test_a_follow_up_settles_or_informs_a_missing_gate():
    frame = pd.DataFrame({"g": [np.nan, np.nan, 0, 1, 1, 1], "x": [2, 0, np.nan, 1, 0, 3]})
    model = st.Model(st.Bernoulli("g ~ 1"), st.Poisson("x ~ 1", where="g == 1", otherwise=0))
    binding = bound(model, frame, fixed={("g", "Intercept"): 0, ("x", "Intercept"): 0})
    drawn = binding.draw(binding.parameters.start, np.repeat([0, 1, 2], COPIES), 1)
    settled, informed, closed = drawn["g"].reshape(3, -1)
    chance = np.exp(-1) / (1 + np.exp(-1))
    assert settled.all()
    assert informed.mean() == pytest.approx(chance, abs=4 * np.sqrt(chance * (1 - chance) / COPIES))
    assert not closed.any() and not drawn["x"][-COPIES:].any()
