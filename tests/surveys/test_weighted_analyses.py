"""Regressions under a design, against R's survey 4.1.1.

The data are `apiclus1` (California Department of Education) and `nhanes` (US National Center for
Health Statistics), as that package ships them.
"""

import json

import numpy as np
import pandas as pd
import pytest
from references import DATA

import stemic as st

FIGURES = json.loads((DATA / "surveys.json").read_text())
HALVES = st.Design(weights="w", strata="half", psu="dnum")


@pytest.fixture(scope="module")
def api():
    frame = pd.read_csv(DATA / "api_clustered.csv")
    return frame.assign(
        w=frame["pw"] * (1 + frame["meals"] / 50),
        t=np.ceil(frame["api00"] / 25),
        e=(frame["mobility"] > 10).astype(int),
        half=frame["dnum"] > 400,
    )


@pytest.fixture(scope="module")
def nhanes():
    return pd.read_csv(DATA / "nhanes_survey.csv.gz")


def assert_figures(table, expected, df):
    expected = pd.DataFrame(expected, ["estimate", "se"]).T
    np.testing.assert_allclose(table.loc[expected.index, ["estimate", "se"]], expected, rtol=2e-5)
    assert (table["df"] == df).all()


@pytest.mark.parametrize("method", ["rubin", "complete_case"])
def test_an_analysis_follows_the_design_of_its_fit(api, method):
    case = FIGURES["api"]
    model = st.Model(st.Normal("`avg.ed` ~ api00 + meals"))
    fit = model.fit(api, design=st.Design(**case["design"]), seed=1)
    result = st.infer(fit, st.Regression(case["analysis"]), method, m=3, seed=1)
    assert_figures(result.table, case["params"], case["df"])


def test_psu_labels_may_repeat_across_strata(nhanes):
    case = FIGURES["nhanes"]
    analysis = st.Regression("HI_CHOL ~ C(race) + agecat + RIAGENDR", "binomial")
    result = analysis.fit(nhanes.dropna(), design=st.Design(**case["design"]))
    assert_figures(result.table, case["params"], case["df"])


def test_a_fit_has_the_errors_of_svyglm(nhanes):
    case = FIGURES["nhanes"]
    model = st.Model(st.Bernoulli("HI_CHOL ~ C(race) + agecat + RIAGENDR"))
    fit = model.fit(nhanes, design=st.Design(**case["design"]), seed=1)
    for term, (estimate, se) in case["params"].items():
        assert fit.params["HI_CHOL", term] == pytest.approx(estimate, abs=1e-3 * se)
        assert fit.bse["HI_CHOL", term] == pytest.approx(se, rel=1e-4)


@pytest.mark.parametrize(
    ("analysis", "expected"),
    [
        (
            st.Regression("mobility ~ ell + offset(log(api00))", "poisson"),
            {"Intercept": (-3.80614293, 0.1223218), "ell": (0.00989584, 0.00238801)},
        ),
        (
            st.Regression("t ~ ell + meals", "cox", event="e"),
            {"ell": (0.01504084, 0.00832908), "meals": (0.0568326, 0.0070032)},
        ),
        (
            st.Regression("t ~ ell + meals + strata(stype)", "cox", event="e", ties="breslow"),
            {"ell": (0.01694758, 0.00879016), "meals": (0.05641713, 0.00592582)},
        ),
    ],
    ids=["poisson", "efron", "breslow with strata"],
)
def test_other_families(api, analysis, expected):
    assert_figures(analysis.fit(api, design=HALVES).table, expected, 12)


def test_weights_of_zero_give_a_subpopulation(api):
    high = api["stype"] == "H"
    domain = api.assign(w=api["w"] * high, ell=api["ell"].where(high))
    table = st.Regression("api00 ~ ell").fit(domain, design=HALVES).table
    assert_figures(table, {"Intercept": (698.472036, 17.181667), "ell": (-5.49558, 0.689772)}, 5)
