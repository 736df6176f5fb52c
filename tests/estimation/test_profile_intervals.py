import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from references import CASES, data_of, model_of
from scipy import special, stats

import stemic as st
from stemic.core.handle import record_of
from stemic.estimation.peak_mixture import peak_mixture

CUT = stats.chi2.ppf(0.95, 1) / 2
pytestmark = pytest.mark.filterwarnings("ignore::stemic.StemicWarning")


def profile(fit, key, alpha=0.05):
    return fit.conf_int(alpha, method="profile", params=[key]).loc[key].to_numpy()


def codes(table):
    return {note.code for note in table.attrs["notes"]}


@pytest.mark.parametrize("alpha", [0.05, 0.3, 0.001])
@pytest.mark.parametrize("unit", [1.0, 1e6])
def test_a_normal_regression_has_the_closed_form(alpha, unit):
    n = 15
    x, e = np.random.default_rng(0).normal(size=(2, n))
    frame = pd.DataFrame({"x": 10 + x, "y": unit * (x + e)})
    table = st.Model(st.Normal("y ~ x")).fit(frame).conf_int(alpha, method="profile").loc["y"]
    ols = sm.OLS(frame["y"], sm.add_constant(frame["x"])).fit()
    chi2 = stats.chi2.isf(alpha, 1)
    margins = (ols.bse * np.sqrt((n - 2) * np.expm1(chi2 / n))).to_numpy()
    scaled = (table.iloc[:2].to_numpy() - ols.params.to_numpy()[:, None]) / margins[:, None]
    np.testing.assert_allclose(scaled, [[-1, 1], [-1, 1]], atol=0.003)
    ratios = ols.ssr / n / table.loc["sigma"] ** 2
    np.testing.assert_allclose(n * (ratios - 1 - np.log(ratios)), chi2, rtol=0.01)


def test_a_logistic_slope_agrees_with_statsmodels_offsets():
    rng = np.random.default_rng(0)
    x, z = rng.normal(size=(2, 40))
    y = rng.binomial(1, special.expit(2 * x + z))
    fit = st.Model(st.Bernoulli("y ~ x + z")).fit(pd.DataFrame({"x": x, "z": z, "y": y}))
    for limit in profile(fit, ("y", "x")):
        held = sm.GLM(y, sm.add_constant(z), sm.families.Binomial(), offset=limit * x).fit()
        assert fit.llf - held.llf == pytest.approx(CUT, abs=0.01)


def test_a_cut_point_is_profiled_as_the_binomial_that_it_is():
    frame = pd.DataFrame({"y": [1, 2, 3], "count": [9, 5, 3]})
    fit = st.Model(st.Ordinal("y ~ 1")).fit(frame, weights="count")
    limits = special.expit(profile(fit, ("y", "cut[2|3]")))
    falls = stats.binom.logpmf(14, 17, 14 / 17) - stats.binom.logpmf(14, 17, limits)
    np.testing.assert_allclose(falls, CUT, atol=0.01)


def test_separation_leaves_one_end_and_says_so():
    frame = pd.DataFrame({"x": [0, 0, 1], "y": [0, 1, 1], "count": [10, 10, 8]})
    fit = st.Model(st.Bernoulli("y ~ x")).fit(frame, weights="count")
    with pytest.warns(st.StemicWarning, match="'x' in 'y' has no upper end"):
        lower, upper = profile(fit, ("y", "x"))
    x, y, count = frame.to_numpy().T
    held = sm.GLM(y, np.ones(3), sm.families.Binomial(), offset=lower * x, freq_weights=count).fit()
    assert upper == np.inf and 20 * np.log(0.5) - held.llf == pytest.approx(CUT, abs=0.01)


def test_a_model_that_is_not_identified_gets_the_bounds_that_the_data_do_give():
    frame = pd.DataFrame({"x": [0, 1, np.nan], "count": [60, 90, 50]})
    fit = st.Model(st.Bernoulli("x ~ 1"), st.Missing("x ~ x")).fit(frame, weights="count", seed=1)
    table = fit.conf_int(method="profile")
    assert table.loc["missing(x)", "x"].tolist() == [-np.inf, np.inf]
    ones = np.array([90, 140])  # if the missing values are all 0, and if they are all 1
    limits = special.expit(table.loc["x", "Intercept"].to_numpy())
    falls = stats.binom.logpmf(ones, 200, ones / 200) - stats.binom.logpmf(ones, 200, limits)
    np.testing.assert_allclose(falls, CUT, atol=0.03)


@pytest.fixture(scope="module")
def heckman():
    return model_of("mroz/mnar").fit(data_of("mroz/mnar"), seed=1)


@pytest.mark.parametrize("value", ["0.5", "1", "-0.5", "-1", "2"])
def test_the_reference_profile_of_heckmans_model(heckman, value):
    case = CASES["mroz/mnar"]
    alpha = stats.chi2.sf(2 * (case["llf"] - case["profile"]["llf"][value]), 1)
    limits = profile(heckman, tuple(case["profile"]["parameter"]), alpha)
    assert limits[int(float(value) > 0)] == pytest.approx(float(value), abs=0.005)


def test_only_an_mnar_summary_points_to_the_profile(heckman, fit):
    assert "method='profile'" in str(heckman.summary())
    assert "profile" not in str(fit.summary())


@pytest.fixture(scope="module")
def two_peaks():
    """A recorded y tells the size of an unrecorded x's mean, and hardly its sign."""
    rng = np.random.default_rng(0)
    x = stats.norm.ppf((np.arange(100) + 0.5) / 100)
    y = x**2 + rng.normal(size=100)
    frame = pd.DataFrame(
        {"x": np.r_[x, -x, np.full(100, np.nan)], "y": np.r_[y, y, 3 + rng.normal(0, 3, 100)]}
    )
    model = st.Model(st.Normal("x ~ 1"), st.Normal("y ~ I(x ** 2)"), st.Missing("x ~ x"))
    return model, frame, model.fit(frame, seed=1)


def test_the_interval_spans_both_peaks_and_names_the_gap(two_peaks):
    model, frame, fit = two_peaks
    key = ("missing(x)", "x")
    with pytest.warns(st.StemicWarning, match="has a gap from -"):
        lower, upper = profile(fit, key)
    assert lower == pytest.approx(-upper, rel=0.01)  # the data are symmetric in x
    assert fit.conf_int().loc[key].prod() > 0  # Wald's sees one sign only
    held = model.fit(frame, fixed={key: upper}, seed=1)
    assert fit.llf - held.llf == pytest.approx(CUT, abs=0.05)


def test_imputations_come_from_each_peak_in_proportion(two_peaks):
    _, frame, fit = two_peaks
    np.testing.assert_allclose(peak_mixture(record_of(fit))[1], [0.5, 0.5], atol=0.02)
    imputations = fit.impute(200, seed=1)
    positive = np.mean([each["x"][frame["x"].isna()].mean() > 0 for each in imputations])
    assert positive == pytest.approx(0.5, abs=4 * np.sqrt(0.25 / 200))


def test_a_loaded_fit_says_that_it_imputes_from_one_peak(two_peaks, tmp_path):
    _, frame, fit = two_peaks
    fit.save(tmp_path / "fit.json")
    with pytest.warns(st.StemicWarning, match="keeps only the highest"):
        st.load(tmp_path / "fit.json").impute(2, data=frame, seed=1)


def test_a_higher_limit_at_infinity_is_within_the_cut():
    fit = model_of("mroz/two-maxima").fit(data_of("mroz/two-maxima"), seed=1)
    key = next(k for k in fit.params.index if k[0].startswith("missing") and k[1] in k[0])
    table = fit.conf_int(method="profile", params=[key])
    assert table.loc[key, "lower"] == -np.inf and table.loc[key, "upper"] > fit.params[key]
    assert {"endless profile", "higher likelihood"} <= codes(table)


def test_choosing_parameters(model, study, tmp_path):
    fit = model.fit(study, fixed={("y", "z"): 0.5}, seed=1)
    keys = [("y", "z"), ("x", "sigma")]
    table = fit.conf_int(method="profile", params=keys)
    assert list(table.index) == keys and table.loc["y", "z"].tolist() == [0.5, 0.5]
    assert table.equals(fit.conf_int(method="profile", params=keys)) and not codes(table)
    assert fit.conf_int(params=keys).equals(fit.conf_int().loc[keys])
    assert fit.conf_int(params=keys[1]).equals(fit.conf_int().loc[keys[1:]])
    assert fit.conf_int(method="profile", params=[]).empty
    with pytest.raises(st.StemicError, match="no parameter 'w'"):
        fit.conf_int(method="profile", params=[("y", "w")])
    with pytest.raises(st.StemicError, match=r"named by \(node, term\)"):
        fit.conf_int(method="profile", params="x")
    with pytest.raises(st.StemicError, match="'wald', 'profile'"):
        fit.conf_int(method="likelihood")
    fit.save(tmp_path / "fit.json")
    with pytest.raises(st.StemicError, match="a profile needs them"):
        st.load(tmp_path / "fit.json").conf_int(method="profile")
