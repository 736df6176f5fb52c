"""An analysis means on every resample what it means on a completed set."""

import warnings

import joblib
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import stemic as st

N = 60


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    x = rng.normal(size=N)
    g = np.array(["Asian"] * 2 + ["Black", "White"] * 29)
    return pd.DataFrame(
        {
            "y": x + 10 * (g != "Asian") + rng.normal(size=N),
            "x": np.where(np.arange(N) % 6 == 5, np.nan, x),
            "g": g,
            "late": np.arange(N) >= 31,
        }
    )


def fitted(frame):
    return st.Model(st.Normal("x ~ 1"), st.Normal("y ~ x + g")).fit(frame, seed=1)


def run(fit, analysis, method="von_hippel", b=30):
    with warnings.catch_warnings(action="ignore"):
        return st.infer(fit, analysis, method, m=2, b=b, seed=1)


def codes(result):
    return [note.code for note in result.notes]


LATE = np.arange(N) >= 31
DATES = pd.date_range("2020-01-01", periods=N)
TWO_LEVELS = pd.MultiIndex.from_arrays([np.arange(N), LATE], names=["id", "arm"])
READERS = {
    "levels": (TWO_LEVELS, lambda d: d.groupby("arm")["y"].mean()[True]),
    "levels and a join": (
        TWO_LEVELS,
        lambda d: d[["x"]].join(d["y"]).xs(True, level="arm")["y"].mean(),
    ),
    "dates": (DATES, lambda d: d["y"][d.index.month == 2].mean()),
    "a slice of dates": (
        DATES.rename("day"),
        lambda d: d.loc["2020-02-01":"2020-06-01", "y"].mean(),
    ),
    "another table": (pd.RangeIndex(N), lambda d: d["y"][LATE[d.index]].mean()),
    "a join": (
        pd.Index(DATES.astype(str), name="id"),
        lambda d: d[["y"]].join(d["late"]).query("late")["y"].mean(),
    ),
    "loc": (pd.RangeIndex(N), lambda d: d.loc[d.index[d["late"]], "y"].mean()),
    "positions": (pd.RangeIndex(N), lambda d: d["y"].to_numpy()[d.index[d["late"]]].mean()),
}


@pytest.mark.parametrize("method", ["von_hippel", "mi_boot", "complete_case"])
@pytest.mark.parametrize("kind", READERS)
def test_any_use_of_the_index_keeps_its_meaning(data, kind, method):
    index, analysis = READERS[kind]
    if kind == "positions" and method == "complete_case":
        analysis = lambda d: d["y"].to_numpy()[np.flatnonzero(d["late"])].mean()  # noqa: E731
    fit = fitted(data.set_axis(index))
    by_column = run(fit, lambda d: d["y"][d["late"].to_numpy()].mean(), method, b=8)
    pd.testing.assert_frame_equal(run(fit, analysis, method, b=8).draws, by_column.draws)


def test_resamples_keep_types_and_attrs(data):
    frame = data.assign(g=pd.Categorical(data["g"], ["White", "Black", "Asian"]), day=DATES)
    frame.attrs["unit"] = "mg"
    fit = fitted(frame)
    dtypes = fit.impute(1, seed=1)[0].dtypes
    result = run(fit, lambda d: d.dtypes.equals(dtypes) and d.attrs == {"unit": "mg"})
    assert result.draws["estimate"].eq(1).all()


@pytest.mark.parametrize("categorical", [False, True])
@pytest.mark.parametrize("rare", ["Asian", "Other"])
def test_a_lost_level_leaves_what_it_leaves_of_a_regression(data, rare, categorical):
    frame = data.replace("Asian", rare)
    fit = fitted(frame.astype({"g": "category"}) if categorical else frame)
    expected = run(fit, st.Regression("y ~ x + g")).draws
    assert expected["Intercept"].isna().any() == (rare == "Asian")
    found = run(fit, lambda d: smf.ols("y ~ x + g", d).fit()).draws
    pd.testing.assert_frame_equal(found[expected.columns], expected)
    plain = run(fit, lambda d: smf.ols("y ~ x + g", d).fit().params).draws
    pd.testing.assert_series_equal(plain["Intercept"], expected["Intercept"])


def test_an_absent_group_has_no_mean(data):
    draws = run(fitted(data), lambda d: d.groupby("g")["y"].max() + 100).draws
    assert draws["Asian"].isna().any() and draws["Asian"].min() > 90
    assert draws["White"].notna().all()


def test_a_term_that_a_function_drops_is_zero(data):
    def choose(d):
        return smf.ols("y ~ x + late" if d["y"].mean() > 9.8 else "y ~ x", d).fit()

    for analysis in (choose, lambda d: choose(d).params):
        draws = run(fitted(data), analysis).draws["late[T.True]"]
        assert draws.notna().all() and 0 < draws.eq(0).mean() < 1


@pytest.mark.parametrize("label", [float, "{:.4f}".format])
def test_a_curve_at_its_own_times_is_refused(data, label):
    def curve(d):
        survival = sm.SurvfuncRight(d["y"] + 5, np.ones(len(d)))
        return pd.Series(survival.surv_prob, map(label, survival.surv_times))

    with pytest.raises(st.StemicError, match="fixed times"):
        run(fitted(data), curve)


def test_the_bootstraps_bias_is_reported():
    rng = np.random.default_rng(3)
    frame = pd.DataFrame(rng.normal(size=(100, 11))).add_prefix("x")
    frame.loc[:9, "x0"] = np.nan
    fit = st.Model(st.Normal("x0 ~ x1 + x10")).fit(frame, seed=1)

    def ols(d):
        return sm.OLS(d["x10"].to_numpy(), sm.add_constant(d.to_numpy()[:, :10])).fit()

    with pytest.warns(st.StemicWarning, match="far from the full-data estimate.*mi_boot"):
        st.infer(fit, lambda d: ols(d).rsquared, b=100, seed=1)
    assert "bootstrap bias" not in codes(run(fit, ols, b=100))


@pytest.mark.parametrize("backend", ["sequential", "threading", "multiprocessing"])
def test_every_backend_gives_one_result_and_counts_warnings(data, backend):
    def analysis(d):
        warnings.warn("mine", stacklevel=1)
        return d["x"].to_numpy().mean()

    fit = fitted(data)
    before = (list(warnings.filters), warnings.showwarning)
    with joblib.parallel_config(backend=backend, n_jobs=2):
        result = run(fit, analysis, b=40)
    assert (warnings.filters, warnings.showwarning) == before
    assert any("In 40 of 40 resamples the analysis warned" in note for note in result.notes)
    assert result.table.equals(run(fit, analysis, b=40).table)


@pytest.mark.parametrize("method", ["rubin", "efron", "mi_boot", "complete_case"])
def test_each_data_set_is_standardised_afresh(fit, method):
    scaled = run(fit, st.Regression("y ~ scale(x)"), method)
    own = run(fit, lambda d: smf.ols("y ~ I((x - x.mean()) / x.std())", d).fit(), method)
    np.testing.assert_allclose(scaled.table[["estimate", "se"]], own.table[["estimate", "se"]])
    rows = pd.DataFrame({"x": [-1.0, 2.0]})
    plain = run(fit, st.Regression("y ~ x"), method)
    pd.testing.assert_frame_equal(scaled.predict(rows), plain.predict(rows))
