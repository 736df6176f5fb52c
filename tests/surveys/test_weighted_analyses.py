"""Regressions under a design, against R's survey 4.1.1.

The data are `apiclus1` (California Department of Education) and `nhanes` (US National Center for
Health Statistics), as that package ships them.
"""

import json
import re
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from references import DATA
from scipy import stats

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


def test_a_level_outside_the_subpopulation_has_no_coefficient(api):
    kept = api["stype"] != "E"
    analysis = st.Regression("api00 ~ stype")
    result = analysis.fit(api.assign(w=api["w"] * kept), design=HALVES)
    expected = analysis.fit(api[kept], design=HALVES)
    pd.testing.assert_series_equal(result.table["estimate"], expected.table["estimate"])


@pytest.fixture(scope="module")
def fit(api):
    return st.Model(st.Normal("`avg.ed` ~ meals")).fit(api, design=HALVES, seed=1)


@pytest.mark.parametrize(
    ("method", "m", "b"), [("von_hippel", 2, 200), ("efron", 1, 700), ("mi_boot", 2, 100)]
)
def test_resamples_give_a_total_its_design_variance(api, method, m, b):
    """Rao and Wu's bootstrap is exact for a linear statistic, even with two PSUs a stratum."""
    api = api.assign(stratum=(api["dnum"].rank(method="dense") // 2).clip(1, 7))
    design = st.Design(weights="w", strata="stratum", psu="dnum")
    fit = st.Model(st.Normal("`avg.ed` ~ meals")).fit(api, design=design, seed=1)
    totals = (api["w"] * api["ell"]).groupby([api["stratum"], api["dnum"]]).sum().groupby("stratum")
    se = np.sqrt(totals.size() @ totals.var())
    result = st.infer(fit, lambda d: d["w"] @ d["ell"], method, m=m, b=b, seed=1)
    row = result.table.loc["estimate"]
    assert abs(row["se"] - se) < 3 * row["mc_error"] < 0.2 * se
    assert abs(row["estimate"] - api["w"] @ api["ell"]) < 3 * se / np.sqrt(b)
    assert row["df"] <= 15 - 7


def test_a_regression_has_the_weights_that_a_function_sees(fit):
    def mean(d):
        return np.average(d["avg.ed"], weights=d["w"])

    with warnings.catch_warnings(action="ignore"):
        draws = [
            st.infer(fit, analysis, "boot_mi", m=1, b=10, seed=1).draws
            for analysis in (mean, st.Regression("`avg.ed` ~ 1"))
        ]
    np.testing.assert_allclose(*draws)


def test_percentiles_are_widened_to_match_t(fit):
    result = st.infer(fit, st.Regression("api00 ~ 1"), "boot_mi", m=1, b=200, seed=1)
    tail = stats.norm.cdf(stats.t.ppf(0.025, 15 - 2))
    limits = result.draws["Intercept"].quantile([tail, 1 - tail])
    np.testing.assert_allclose(result.table.loc["Intercept", ["lower", "upper"]], limits)


def test_a_function_that_ignores_the_design_is_doubted(api, fit):
    def doubts(analysis):
        with warnings.catch_warnings(action="ignore"):
            return {note.code for note in st.infer(fit, analysis, "rubin", m=30, seed=1).notes}

    formula = "api00 ~ meals"
    assert {"weights ignored", "independent rows"} <= doubts(lambda d: smf.ols(formula, d).fit())
    weighted = doubts(lambda d: smf.wls(formula, d, weights=d["w"]).fit())
    assert weighted - {"unaffected"} == {"independent rows"}
    assert doubts(lambda d: st.Regression(formula).fit(d, design=HALVES)) == {"unaffected"}


def test_more_coefficients_than_psus_are_doubted(api):
    with pytest.warns(st.StemicWarning, match="14 coefficients and the design only 13 degrees"):
        table = st.Regression("api00 ~ bs(meals, df=13)").fit(api, design=HALVES).table
    assert (table["df"] == 13).all()


def test_selection_is_refused(fit):
    with pytest.raises(st.StemicError, match="do not hold under a survey's design"):
        st.infer(fit, st.Regression("api00 ~ ell + meals", select="lasso"), "efron")


@pytest.mark.parametrize("between", [0.0, 1.0])
def test_rubins_rules_say_how_much_they_miss_of_the_likeness_within_psus(between):
    rng = np.random.default_rng(0)
    psu = np.repeat(np.arange(100), 30)
    y = between * rng.normal(size=100)[psu] + rng.normal(size=3000)
    data = pd.DataFrame({"psu": psu, "y": np.where(rng.random(3000) < 0.4, np.nan, y)})
    design = st.Design(psu="psu")
    fit = st.Model(st.Normal("y ~ 1")).fit(data, design=design, seed=1)
    mean = st.Regression("y ~ 1")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        pooled = fit.impute(200, seed=1).pool(mean)
    assert len(caught) == between
    if between:
        # Imputations add nothing, so the recorded rows give the right error. With 200 sets the
        # Monte Carlo error of the shortfall is 0.012.
        right = mean.fit(data.dropna(), design=design).table["se"].iloc[0]
        said = int(re.search(r"about (\d+)%", str(caught[0].message))[1]) / 100
        assert 1 - pooled.table["se"].iloc[0] / right == pytest.approx(said, abs=0.04)
