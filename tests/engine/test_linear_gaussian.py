"""The linear-Gaussian path, against the general one."""

import pickle

import numpy as np
import pandas as pd
import pytest

import stemic as st
from stemic.core.handle import record_of
from stemic.engine import linear_gaussian
from stemic.engine.linear_gaussian import LinearGaussianProblem
from stemic.model.bound import learn_and_bind

CHAIN = [st.Normal("a ~ z + g"), st.LogNormal("b ~ a + z"), st.NormalScores("c ~ a + log(b) + z")]
MODELS = {
    "chain": [*CHAIN, st.Normal("y ~ a + log(b) + nscore(c) + z:g")],
    "unread tail": CHAIN,
    "sparse": [st.Normal("a ~ z"), st.Normal("b ~ 1"), st.Normal("c ~ a"), st.Normal("z ~ g")],
    "groups": [
        *(st.Normal(formula) for formula in ["a ~ 1", "b ~ 1", "c ~ 1", "w ~ b + c"]),
        st.Normal("y ~ a + c"),
        st.Normal("z ~ b"),
    ],
    "complete": [st.Normal("z ~ g"), st.Normal("y ~ z")],
    "beside others": [
        *CHAIN,
        st.Missing("a ~ z"),
        st.Gamma("w ~ z"),
        st.Normal("y ~ w + z"),
    ],
}


def table(n=500):
    """Patterns with fewer rows than columns, and with more than one reflection's worth."""
    rng = np.random.default_rng(0)
    shared = rng.normal(size=(n, 6)) + rng.normal(size=(n, 1))
    frame = pd.DataFrame(shared, columns=["a", "b", "c", "w", "y", "z"])
    frame[["b", "c", "w"]] = np.exp(frame[["b", "c", "w"]] / 2)
    for name, share in {"a": 0.5, "b": 0.1, "c": 0.1, "w": 0.1}.items():
        frame[name] = frame[name].mask(rng.random(n) < share)
    return frame.assign(g=rng.choice(["p", "q", "r"], n), count=rng.integers(0, 4, n))


def bound(nodes, weights=None):
    return learn_and_bind(record_of(st.Model(*nodes)), table(), weights)


@pytest.fixture(params=MODELS)
def both(request, monkeypatch):
    """A problem on each path, and parameters away from the maximum."""
    binding = bound(MODELS[request.param], "count")
    monkeypatch.setattr(linear_gaussian, "linear_gaussian_nodes", lambda *_: [])
    general = bound(MODELS[request.param], "count").problem
    assert isinstance(binding.problem, LinearGaussianProblem)
    assert not isinstance(general, LinearGaussianProblem)
    start = binding.parameters.start
    return binding.problem, general, start + np.random.default_rng(1).normal(0, 0.3, len(start))


@pytest.mark.parametrize("by_unit", [False, True])
def test_the_likelihood_and_its_derivatives_are_those_of_the_general_path(both, by_unit):
    *problems, theta = both
    for weights in (None, np.random.default_rng(2).exponential(size=500).round(1)):
        fast, general = (
            p.integrate(theta, p.new_levels(), 1, order=2, weights=weights, by_unit=by_unit)
            for p in problems
        )
        for field in ["value", "rows", "score", "complete", "observed", *["scores"] * by_unit]:
            found, expected = getattr(fast, field), getattr(general, field)
            np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-8, err_msg=field)


def test_nodes_count_in_the_same_rows(both):
    fast, general, _ = both
    assert fast.is_stochastic == general.is_stochastic
    for node in range(len(fast.sizes)):
        assert (fast.rows_informing(node) == general.rows_informing(node)).all()


@pytest.mark.parametrize("both", ["chain", "unread tail", "sparse"], indirect=True)
def test_exact_em_takes_the_same_steps_and_holds_what_is_fixed(both):
    *problems, theta = both
    free = np.arange(len(theta)) != 1
    rows = np.random.default_rng(3).choice(500, 300)
    fast, general = (p.chain(theta, free, rows, np.ones(300), True).run(4, 0) for p in problems)
    np.testing.assert_allclose(fast, general, atol=1e-9)
    assert (fast[:, 1] == theta[1]).all()


def assert_one_law(first, second):
    """Compare two samples' means and variances, to 4.5 standard errors as there are many."""
    for power in (1, 2):
        a, b = ((each - second.mean(axis=0)) ** power for each in (first, second))
        error = np.sqrt((a.var(axis=0) + b.var(axis=0)) / len(a))
        assert (abs(a.mean(axis=0) - b.mean(axis=0)) <= 4.5 * error + 1e-9).all()


@pytest.mark.parametrize("both", ["chain", "unread tail", "beside others"], indirect=True)
def test_a_stochastic_step_has_the_law_of_imputing_every_subject(both):
    *problems, theta = both
    free = np.ones(len(theta), dtype=bool)
    steps = [
        np.array([p.chain(theta, free, *p.copies(1, None)).run(1, seed)[0] for seed in range(600)])
        for p in problems
    ]
    assert_one_law(*steps)


def test_a_seed_draws_the_same_values(both):
    *problems, theta = both
    rows = np.random.default_rng(4).choice(500, 2000)
    np.testing.assert_allclose(*(p.draw(theta, rows, 5) for p in problems), atol=1e-7)


@pytest.mark.parametrize(
    "reader",
    [
        st.Normal("y ~ I(a ** 2)"),
        st.Normal("y ~ a:z"),
        st.Normal("y ~ z", scale="~ a"),
        st.Normal("y ~ a", bounds=(-20, 20)),
        st.Missing("a ~ a"),
    ],
    ids=repr,
)
def test_a_cell_that_is_read_in_any_other_way_takes_the_general_path(reader):
    assert not isinstance(bound([st.Normal("a ~ z"), reader]).problem, LinearGaussianProblem)


def test_a_problem_can_be_sent_to_a_worker(both):
    fast, _, theta = both
    copy = pickle.loads(pickle.dumps(fast))
    values = [p.integrate(theta, p.new_levels(), 1, order=1).score for p in (fast, copy)]
    np.testing.assert_array_equal(*values)
