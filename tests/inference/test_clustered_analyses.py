"""Pooling and resampling an analysis that has clusters."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import stemic as st

G = 20
MIXED = st.Regression("y ~ x + w + (1 | school)")


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    school = np.repeat(np.arange(G), 8)
    w = rng.normal(size=G)[school]
    x = rng.normal(size=len(school))
    y = x + w + 2 * rng.normal(size=G)[school] + rng.normal(size=len(school))
    frame = pd.DataFrame({"y": y, "x": x, "w": w, "school": [f"s{k}" for k in school]})
    return frame.assign(other=np.where(rng.random(len(x)) < 0.2, np.nan, x + y))


@pytest.fixture(scope="module")
def aside(data):
    """A single-level fit, which imputes nothing that the analysis uses."""
    return st.Model(st.Normal("other ~ w")).fit(data, seed=1)


def codes(result):
    return [note.code for note in result.notes]


def quietly(fit, analysis, method, **options):
    with warnings.catch_warnings(action="ignore"):
        return st.infer(fit, analysis, method, seed=1, **options)


@pytest.mark.parametrize(
    ("method", "m", "b"),
    [("von_hippel", 2, 150), ("efron", 1, 300), ("boot_mi", 1, 150), ("mi_boot", 2, 75)],
)
def test_bootstraps_resample_clusters_that_only_the_analysis_has(data, aside, method, m, b):
    means = data.groupby("school")["y"].mean()
    result = quietly(aside, st.Regression("y ~ 1 + (1 | school)"), method, m=m, b=b)
    row = result.table.loc["Intercept"]
    assert abs(row["se"] - means.sem()) < 3 * row["mc_error"]
    assert row.get("df", 0) <= G - 1
    assert result.variance_components["sd(Intercept)"] > 1
    assert "single-level imputation" not in codes(result)


def test_a_resample_is_analysed_with_each_copy_as_a_new_cluster(aside):
    seen = []

    def analysis(frame):
        seen.append(frame.groupby("school").size())
        return MIXED.fit(frame)

    by_function = quietly(aside, analysis, "boot_mi", m=1, b=5)
    assert all(len(sizes) == G and (sizes == 8).all() for sizes in seen)
    direct = quietly(aside, MIXED, "boot_mi", m=1, b=5)
    np.testing.assert_allclose(by_function.draws, direct.draws, rtol=1e-5)


def test_the_groups_of_a_statsmodels_result_are_resampled(data, aside):
    def robust(frame):
        return smf.ols("y ~ 1", frame).fit(cov_type="cluster", cov_kwds={"groups": frame["school"]})

    row = quietly(aside, robust, "boot_mi", m=1, b=100).table.loc["Intercept"]
    assert abs(row["se"] - robust(data).bse["Intercept"]) < 3 * row["mc_error"]

    def recoded(frame):
        return smf.gee("y ~ 1", frame["school"].str.upper(), frame).fit()

    assert "rows resampled" in codes(quietly(aside, recoded, "boot_mi", m=1, b=3))


def test_pooled_degrees_of_freedom_follow_the_clusters(data):
    gappy = data.assign(x=data["x"].mask(data["other"].isna()))
    fit = st.Model(st.Normal("x ~ 1"), st.Normal("y ~ x + w")).fit(gappy, seed=1)
    with pytest.warns(st.StemicWarning, match="treats the rows of 'y' as independent"):
        sets = fit.impute(10, seed=1)
        result = sets.pool(MIXED)
    each = [MIXED.fit(frame) for frame in sets]
    for term, df in {"w": G - 2, "x": 8 * G - G - 1}.items():
        rows = [one.table.loc[term] for one in each]
        alone = st.pool([r["estimate"] for r in rows], [r["se"] ** 2 for r in rows], df=df)
        np.testing.assert_allclose(result.table.loc[term], alone.table.iloc[0], rtol=1e-6)
    assert result.test("w").df2 < G - 2
    variances = np.mean([one.variance_components**2 for one in each], axis=0)
    np.testing.assert_allclose(result.variance_components**2, variances)


def test_fixed_effects_of_the_clusters_support_an_intercept_but_no_slope(data):
    gappy = data.assign(x=data["x"].mask(data["other"].isna()))
    fit = st.Model(st.Normal("x ~ 1"), st.Normal("y ~ x + school")).fit(gappy, seed=1)
    assert not codes(st.infer(fit, st.Regression("y ~ x + (1 | school)"), "rubin", m=5, seed=1))
    slopes = st.Regression("y ~ x + (1 + x | school)")
    assert "no random slope" in codes(quietly(fit, slopes, "rubin", m=2))


def test_only_a_model_with_the_same_random_effects_supports_the_analysis(data):
    gappy = data.assign(x=data["x"].mask(data["other"].isna()))
    model = st.Model(st.Normal("x ~ 1"), st.Normal("y ~ x + w + (1 | school)"))
    sets = model.fit(gappy, seed=1).impute(10, seed=1)
    assert not codes(sets.pool(MIXED))
    with pytest.warns(st.StemicWarning, match="lacks the analysis's random slope of 'x'"):
        sets.pool(st.Regression("y ~ x + w + (1 + x | school)"))
    with pytest.warns(st.StemicWarning, match=r"add \(1 \| school\)"):
        sets.pool(st.Regression("y ~ x + w"))


def test_of_two_groupings_the_coarser_is_resampled_unless_they_cross(data):
    data = data.assign(town=data.index // 16, rater=data.index % 7)
    fit = st.Model(st.Normal("other ~ x + (1 | school)")).fit(data, seed=1)
    result = quietly(fit, st.Regression("y ~ x + (1 | town)"), "efron", b=5)
    assert any("only 10 clusters of 'town'" in note for note in result.notes)
    with pytest.raises(st.StemicError, match="are crossed"):
        st.infer(fit, st.Regression("y ~ x + (1 | rater)"))
