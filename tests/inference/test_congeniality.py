"""A warning when the imputation model cannot support the analysis, and none when it can."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import stemic as st


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    n = 150
    x, z, noise = rng.normal(size=(3, n))
    event_time = 2 * rng.exponential(np.exp(-x))
    censoring = rng.uniform(0, 2, n)
    frame = pd.DataFrame(
        {
            "t": np.minimum(event_time, censoring),
            "died": (event_time <= censoring) * 1,
            "x": np.where(rng.random(n) < 0.3, np.nan, x),
            "z": z,
            "y": x + z + noise,
        }
    ).sort_values("t")
    frame["H"] = (frame["died"] / np.arange(n, 0, -1)).cumsum()
    return frame.assign(log_t=np.log(frame["t"])).sort_index()


def warns(nodes, data, analysis, method="rubin"):
    with warnings.catch_warnings(action="ignore"):
        result = st.infer(st.Model(*nodes).fit(data, seed=1), analysis, method, m=2, b=4, seed=1)
    return "uncongenial" in [note.code for note in result.notes]


COX = [
    st.Regression("t ~ x", family="cox", event="died"),
    lambda d: smf.phreg("t ~ x", d, status="died").fit(),
    lambda d: sm.PHReg(d["t"], d[["x"]], status=d["died"].to_numpy()).fit(),
]


@pytest.mark.parametrize(
    ("nodes", "expected"),
    [
        ([st.Normal("x ~ 1"), st.Weibull("t ~ x", event="died")], False),
        ([st.Normal("x ~ H + died")], False),
        ([st.Normal("x ~ log(t) + died")], False),
        ([st.Normal("x ~ t")], True),
        ([st.Normal("x ~ H")], True),
        ([st.Normal("x ~ died")], True),
        ([st.Normal("x ~ 1"), st.Weibull("t ~ x")], True),
        ([st.Normal("x ~ 1"), st.Weibull("t ~ z", event="died")], True),
    ],
)
def test_a_cox_model_needs_both_the_time_and_the_event(data, nodes, expected):
    for method in ("rubin", "von_hippel"):
        assert [warns(nodes, data, analysis, method) for analysis in COX] == [expected] * 3


def test_without_censoring_the_event_is_not_needed(data):
    assert not any(warns([st.Normal("x ~ t")], data.assign(died=1), each) for each in COX)


@pytest.mark.parametrize(
    ("formulas", "analysis", "expected"),
    [
        (["x ~ y + z"], "y ~ x + z", False),
        (["x ~ z", "y ~ x + z"], "x ~ y + z", False),
        (["x ~ z", "y ~ x + z"], "y ~ I(x / 10) + z", False),
        (["x ~ z", "y ~ poly(x, 2)"], "y ~ x + I(x ** 2)", False),
        (["x ~ z", "y ~ x * z"], "y ~ z:x", False),
        (["x ~ log_t"], "t ~ x", False),
        (["x ~ z"], "y ~ z", False),
        (["x ~ z"], "y ~ x", True),
        (["x ~ z", "y ~ x"], "y ~ x + z", True),
        (["x ~ z", "y ~ z"], "y ~ x + z", True),
        (["x ~ z", "y ~ poly(x, 2)"], "y ~ I(x ** 3)", True),
        (["x ~ y + z"], "y ~ x * z", True),
    ],
)
def test_linear_models(data, formulas, analysis, expected):
    nodes = list(map(st.Normal, formulas))
    assert warns(nodes, data, st.Regression(analysis)) == expected
    assert warns(nodes, data, lambda d: smf.ols(analysis, d).fit()) == expected


@pytest.mark.parametrize(("formula", "expected"), [("x ~ died", False), ("x ~ z", True)])
def test_a_logistic_model_and_its_margins(data, formula, expected):
    def logit(d):
        return smf.logit("died ~ x", d).fit(disp=0)

    for analysis in (
        st.Regression("died ~ x", "binomial"),
        logit,
        lambda d: logit(d).get_margeff(),
    ):
        assert warns([st.Normal(formula)], data, analysis) == expected


@pytest.mark.parametrize(("terms", "expected"), [("x + late", False), ("x", True)])
def test_strata_count_as_terms(data, terms, expected):
    nodes = [st.Normal("x ~ 1"), st.Weibull(f"t ~ {terms}", event="died")]
    analysis = st.Regression("t ~ x + strata(late)", family="cox", event="died")
    assert warns(nodes, data.assign(late=data["z"] > 0), analysis) == expected
