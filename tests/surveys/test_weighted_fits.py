"""Fits and rankings under a design. Figures are from R's survey 4.1.1."""

import warnings

import numpy as np
import pandas as pd
import pytest
from references import DATA
from scipy import stats

import stemic as st
from stemic.cli import main
from stemic.core.handle import record_of
from stemic.estimation.refit import Refitter

NHANES = st.Design(weights="WTMEC2YR", strata="SDMVSTRA", psu="SDMVPSU")
DESIGN = st.Design(weights="w", psu="dnum")
MODEL = st.Model(st.Normal("ed ~ meals"), st.Normal("api00 ~ ed + meals"))
CANDIDATES = {"small": MODEL, "large": MODEL.replace(st.Normal("api00 ~ ed + meals + ell"))}
AIC_IN_R = {
    "agecat": 5110.7558,
    "agecat + RIAGENDR": 5105.6870,
    "C(race) + agecat + RIAGENDR": 5109.5126,
}


@pytest.fixture(scope="module")
def api():
    frame = pd.read_csv(DATA / "api_clustered.csv").rename(columns={"avg.ed": "ed"})
    return frame.assign(w=(frame["meals"] // 20) / 3)  # fractions and zeros


@pytest.fixture(scope="module")
def fit(api):
    return MODEL.fit(api, design=DESIGN, seed=1)


@pytest.fixture(scope="module")
def nhanes():
    return pd.read_csv(DATA / "nhanes_survey.csv.gz").dropna()


@pytest.fixture(scope="module")
def ranking(nhanes):
    candidates = {terms: st.Model(st.Bernoulli(f"HI_CHOL ~ {terms}")) for terms in AIC_IN_R}
    return st.rank(candidates, nhanes, design=NHANES, seed=1, n_jobs=1)


def test_the_aic_is_that_of_r_with_the_intercept_counted_too(nhanes, ranking):
    assert ranking.criterion == "aic"
    assert list(ranking) == sorted(AIC_IN_R, key=AIC_IN_R.get)
    weights = nhanes["WTMEC2YR"] / nhanes["WTMEC2YR"].mean()
    for terms, expected in AIC_IN_R.items():
        p = ranking[terms].predict(nhanes, "HI_CHOL")
        scores = weights * (nhanes["HI_CHOL"] - p)
        totals = scores.groupby([nhanes["SDMVSTRA"], nhanes["SDMVPSU"]]).sum().groupby("SDMVSTRA")
        effect_of_intercept = totals.size() @ totals.var() / (weights @ (p * (1 - p)))
        assert ranking[terms].aic - 2 * effect_of_intercept == pytest.approx(expected, abs=1e-3)


def test_the_likelihood_ratio_is_rao_and_scotts(ranking):
    test = ranking["C(race) + agecat + RIAGENDR"].compare_lr_test(ranking["agecat + RIAGENDR"])
    assert test.statistic == pytest.approx(4.14466, abs=1e-4)
    assert test.p == pytest.approx(0.27442, abs=1e-4)  # pFsum(method="satterthwaite")


def test_errors_with_missing_values_are_the_influence_of_each_psu(api, fit):
    """Reweight each PSU a little, and see how far the estimates move."""
    moves = []
    for psu in api["dnum"].unique():
        nudged = (api.assign(w=api["w"] * (1 + h * (api["dnum"] == psu))) for h in (0.02, -0.02))
        above, below = (MODEL.fit(frame, design=DESIGN, seed=1).params for frame in nudged)
        moves.append((above - below) / 0.04)
    np.testing.assert_allclose(fit.bse, np.sqrt(15 * np.var(moves, axis=0, ddof=1)), rtol=0.01)
    df = api.loc[api["w"] > 0, "dnum"].nunique() - 1
    np.testing.assert_allclose(
        fit.conf_int()["upper"], fit.params + stats.t.ppf(0.975, df) * fit.bse
    )


def test_any_multiple_of_the_weights_gives_the_same_results(api):
    one, other = (
        st.rank(CANDIDATES, api.assign(w=k * api["w"]), design=DESIGN, seed=1, n_jobs=1)
        for k in (1, 1000)
    )
    pd.testing.assert_frame_equal(one.table, other.table, atol=1e-6)
    np.testing.assert_allclose(one.best.params, other.best.params, rtol=1e-6)
    np.testing.assert_allclose(one.best.bse, other.best.bse, rtol=1e-6)


def test_rows_of_no_weight_add_nothing(api, fit):
    without = MODEL.fit(api[api["w"] > 0], design=DESIGN, seed=1)
    assert fit.llf == pytest.approx(without.llf, abs=1e-4)
    assert ((fit.params - without.params).abs() < 1e-3 * fit.bse).all()
    assert fit.impute(1, seed=1)[0]["ed"].notna().all()


def test_proper_imputations_carry_the_design_based_error(fit):
    """The mean of many new imputed values shows each set's parameters."""
    rows = pd.DataFrame({"meals": np.zeros(1000), "ed": np.nan, "api00": np.nan})
    means = [each["ed"].mean() for each in fit.impute(200, data=rows, seed=1)]
    expected = np.hypot(fit.bse["ed", "Intercept"], fit.params["ed", "sigma"] / np.sqrt(1000))
    assert np.std(means) == pytest.approx(expected, rel=3 / np.sqrt(2 * 200))


def test_a_resample_is_refitted_with_its_rescaled_weights(api):
    frame = api.assign(stratum=api["dnum"] > 150)  # of 2 and 13 PSUs, so the factors differ
    design = st.Design(weights="w", strata="stratum", psu="dnum")
    fit = record_of(MODEL.fit(frame, design=design, seed=1))
    rng = np.random.default_rng(0)
    rows = fit.binding.units.resample(rng)
    resample = frame.take(rows)
    resample["w"] *= np.where(resample["stratum"], 13 / 12, 2)
    expected = MODEL.fit(resample, design=st.Design("w"), seed=1)
    found = fit.parameters.to_user(Refitter(fit).estimate(rows, rng))
    assert (np.abs(found - expected.params) < 0.05 * expected.bse).all()


def test_a_saved_fit_keeps_its_design(fit, tmp_path):
    fit.save(tmp_path / "fit.json")
    loaded = st.load(tmp_path / "fit.json")
    assert loaded.design == DESIGN
    assert str(loaded) == str(fit)


def test_new_rows_follow_the_design_if_they_hold_it(api, fit):
    analysis = st.Regression("api00 ~ meals")
    pooled = fit.impute(2, data=api, seed=1).pool(analysis).table
    expected = analysis.fit(api, design=DESIGN).table
    pd.testing.assert_frame_equal(pooled[expected.columns], expected)
    sets = fit.impute(2, data=api.drop(columns="w"), seed=1)
    with pytest.warns(st.StemicWarning, match="not weighted"):
        sets.pool(analysis)


def test_non_response_that_follows_the_weights_is_doubted():
    rng = np.random.default_rng(0)
    z, size, noise, chance = rng.normal(size=(4, 500))
    frame = pd.DataFrame({"z": z, "w": np.exp(size / 2)})

    def is_doubted(formula, x, missing):
        data = frame.assign(x=np.where(missing, np.nan, x))
        with warnings.catch_warnings(action="ignore"):
            fit = st.Model(st.Normal(formula)).fit(data, design=st.Design("w"), seed=1)
        return any("Add log(w)" in note for note in fit.notes)

    assert is_doubted("x ~ z", size + noise, size > chance)
    assert not is_doubted("x ~ z + log(w)", size + noise, size > chance)
    assert not is_doubted("x ~ z", z + noise, size > chance)
    assert not is_doubted("x ~ z", size + noise, z > chance)


def test_sensitivity_is_design_based(api, fit):
    analysis = st.Regression("api00 ~ ed + meals")
    key = ("missing(ed)", "ed")
    free = st.Model(*MODEL.nodes, st.Missing("ed ~ ed")).fit(api, design=DESIGN, seed=1)
    held = free.model.fit(api, design=DESIGN, fixed={key: 1}, seed=1)
    with pytest.warns(st.StemicWarning, match="alike within PSUs"):
        curve = st.sensitivity(free, key, [0, 1], analysis, m=3, seed=1)
    assert curve.profile.loc[1, "p"] == pytest.approx(free.compare_lr_test(held).p, abs=1e-3)
    assert curve.table["df"].max() < 15


def test_what_needs_a_true_likelihood_is_refused(api, fit):
    with pytest.raises(st.StemicError, match="posterior needs a true likelihood"):
        fit.posterior()
    with pytest.raises(st.StemicError, match="profile interval needs a true likelihood"):
        fit.conf_int(method="profile")
    with pytest.raises(st.StemicError, match="same design"):
        CANDIDATES["large"].fit(api, seed=1).compare_lr_test(fit)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"w": -1.0}, {}, "'w' has 1 value.*negative"),
        ({"w": np.nan}, {}, "'w' has 1 value.*missing|'w' has 1 missing"),
        ({"dnum": np.nan}, {}, "'dnum' gives no PSU for 1 row"),
        ({"stype": "X"}, {"design": st.Design(strata="stype")}, "Stratum 'X'.*only one PSU.*Merge"),
        ({}, {"weights": "meals"}, "cannot be combined"),
        ({}, {"weights": "pw", "design": None}, r"st.Design\(weights='pw'\)"),
        ({}, {"design": "w"}, "must be an st.Design"),
    ],
)
def test_faults_in_a_design(api, change, options, message):
    frame = api.astype({"dnum": float})
    for column, value in change.items():
        frame.loc[0, column] = value
    with pytest.raises(st.StemicError, match=message):
        MODEL.fit(frame, **{"design": DESIGN} | options)


def test_the_command_line_takes_a_design(api, fit, tmp_path, capsys):
    api.to_csv(tmp_path / "api.csv", index=False)
    (tmp_path / "models.py").write_text(f"import stemic as st\ncandidates = {{'one': {MODEL!r}}}")
    files = [str(tmp_path / "models.py"), "--data", str(tmp_path / "api.csv")]
    main(["rank", *files, "--survey-weights", "w", "--psu", "dnum"])
    printed = capsys.readouterr().out
    assert "design-based AIC" in printed
    assert f"{fit.aic:.1f}" in printed
