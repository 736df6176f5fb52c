import json
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from references import DATA, data_of, model_of
from scipy import stats
from scipy.special import expit
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline

import stemic as st
from stemic.core.handle import record_of


@pytest.fixture(scope="module")
def sample():
    x = np.random.default_rng(0).normal(3, 2, 400)
    return st.Model(st.Normal("x ~ 1")).fit(
        pd.DataFrame({"x": np.where(np.arange(400) < 200, np.nan, x)}), seed=1
    )


@pytest.mark.parametrize(
    ("proper", "sources"), [(True, 2), ("bootstrap", 2), ("posterior", 2), (False, 1)]
)
def test_proper_sets_carry_the_doubt_about_the_parameters(sample, proper, sources):
    means = [frame["x"][:200].mean() for frame in sample.impute(400, proper=proper, seed=1)]
    ratio = np.var(means, ddof=1) / (sample.params["x", "sigma"] ** 2 / 200)
    assert ratio == pytest.approx(sources, rel=3.5 * np.sqrt(2 / 400))


def test_with_few_rows_proper_imputations_follow_the_exact_predictive_law():
    rng = np.random.default_rng(0)
    x = np.c_[np.ones(13), rng.normal(size=(13, 4))]
    y = np.r_[x[:12].sum(axis=1) + rng.normal(size=12), np.nan]
    data = pd.DataFrame(x[:, 1:], columns=list("abcd")).assign(y=y)
    fit = st.Model(st.Normal("y ~ a + b + c + d")).fit(data, seed=1)
    drawn = [frame["y"].iloc[-1] for frame in fit.impute(4000, seed=1)]
    beta, (squares,), *_ = np.linalg.lstsq(x[:12], y[:12], rcond=None)
    leverage = x[12] @ np.linalg.solve(x[:12].T @ x[:12], x[12])
    exact = stats.t(7, x[12] @ beta, np.sqrt(squares / 7 * (1 + leverage)))
    assert stats.kstest(drawn, exact.cdf).pvalue > 0.001


def test_sets_are_built_on_demand_and_repeat(fit):
    tracemalloc.start()
    imputations = fit.impute(2000, seed=1)
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert held < 2000 * 200 * 8 / 4
    assert imputations[-1].equals(imputations[1999]) and not imputations[0].equals(imputations[1])
    assert imputations[3:5][1].equals(fit.impute(5, seed=1)[4])
    with pytest.raises(IndexError):
        imputations[2000]


def test_the_long_form(fit, study):
    imputations = fit.impute(2, seed=1)
    long = imputations.long()
    assert list(long)[:2] == [".imp", ".id"] and long[".id"].tolist() == [*range(1, 201)] * 3
    for j, expected in enumerate([study, *imputations]):
        pd.testing.assert_frame_equal(
            long[long[".imp"] == j].iloc[:, 2:].reset_index(drop=True), expected
        )


def test_a_table_is_imputed_subject_by_subject():
    completed = (
        model_of("infants/SC,PC")
        .fit(st.datasets.infants(), weights="count", seed=1)
        .impute(1, seed=1)[0]
    )
    assert len(completed) == completed["count"].sum() == 970
    assert set(completed.loc[9, "clinic"]) == {"A", "B"}


def test_mnar_imputations_recover_the_hidden_values():
    rng = np.random.default_rng(0)
    x = rng.normal(size=4000)
    hidden = rng.random(4000) < expit(2 * x)
    fit = st.Model(st.Normal("x ~ 1"), st.Missing("x ~ x")).fit(
        pd.DataFrame({"x": np.where(hidden, np.nan, x)}), fixed={("missing(x)", "x"): 2}, seed=1
    )
    assert stats.ks_2samp(fit.impute(1, seed=1)[0]["x"][hidden], x[hidden]).pvalue > 1e-3


def test_a_vague_tail_parameter_gives_no_absurd_imputations():
    x = np.random.default_rng(3).standard_t(12, 120)
    fit = st.Model(st.StudentT("x ~ 1")).fit(pd.DataFrame({"x": [*x, *[np.nan] * 50]}), seed=1)
    assert fit.bse["x", "df"] > fit.params["x", "df"] / 2
    imputations = fit.impute(300, seed=1)
    assert record_of(fit).parameters.to_user(record_of(imputations).thetas)[:, -1].min() > 1.5


def test_a_missing_time_is_imputed_as_an_event():
    data = st.datasets.lung()
    data.loc[:9, ["time", "died"]] = np.nan
    with pytest.warns(st.StemicWarning, match="uncensored"):
        fit = st.Model(st.Weibull("time ~ age", event="died")).fit(data, seed=1)
    assert (fit.impute(1, seed=1)[0]["died"][:10] == 1).all()
    assert np.isfinite(
        st.infer(fit, st.Regression("time ~ age", "cox", event="died"), "rubin", m=3, seed=1).table[
            "se"
        ]
    ).all()


def test_prediction_integrates_over_missing_predictors():
    data = st.datasets.pima()
    fit = st.Model(
        st.LogNormal("insulin ~ age"),
        st.Bernoulli("diabetes ~ insulin"),
        st.Missing("insulin ~ log(insulin)"),
    ).fit(data, seed=1)
    (a, b, sigma), (c, d), (e, f) = (fit.params[node.name] for node in fit.model.nodes)
    grid = stats.lognorm(sigma, scale=np.exp(a + 50 * b)).ppf((np.arange(200_000) + 0.5) / 200_000)
    chance = np.average(expit(c + d * grid), weights=expit(e + f * np.log(grid)))
    rows = pd.DataFrame({"age": [50, 50], "insulin": [np.nan, 100]})
    assert fit.predict(rows, "diabetes").tolist() == pytest.approx(
        [chance, expit(c + 100 * d)], abs=1e-4
    )
    assert fit.predict(rows.assign(diabetes="pos"), "diabetes").equals(
        fit.predict(rows, "diabetes")
    )
    assert fit.predict(rows.assign(diabetes=None), "insulin").tolist() == pytest.approx(
        [np.exp(a + 50 * b + sigma**2 / 2)] * 2, rel=1e-4
    )


def test_a_category_is_predicted_as_probabilities():
    data = data_of("mixed/all-types")
    fit = st.Model(st.Multinomial("region ~ z")).fit(data)
    odds = np.exp([0, *fit.params.to_numpy().reshape(2, 2) @ [1, 0.5]])
    assert fit.predict(pd.DataFrame({"z": [0.5]}), "region").iloc[0].to_dict() == pytest.approx(
        dict(zip(["east", "north", "west"], odds / odds.sum(), strict=True))
    )


RICH = st.Model(
    st.Multinomial("region ~ scale(z)"),
    st.Bernoulli("smoker ~ bs(z, df=4)"),
    st.Ordinal("grade ~ z + smoker"),
    st.NegativeBinomial("visits ~ C(grade)"),
    st.StudentT("x ~ region"),
    st.Normal("y ~ x * smoker"),
    st.Missing("x ~ y + x + missing(grade)", link="probit"),
)


def test_a_loaded_fit_imputes_as_the_original_does(tmp_path):
    data = data_of("mixed/all-types")
    fit = RICH.fit(
        data, fixed={("missing(x)", "x"): 0.3, ("x", "df"): 8, ("visits", "alpha"): 0.1}, seed=1
    )
    fit.save(tmp_path / "fit.json")
    loaded = st.load(tmp_path / "fit.json")
    assert loaded.model == fit.model and str(loaded) == str(fit) and loaded.bse.equals(fit.bse)
    pd.testing.assert_frame_equal(
        loaded.impute(2, data=data[:50], seed=1)[1],
        fit.impute(2, data=data[:50], seed=1)[1],
        check_exact=True,
    )
    with pytest.raises(st.StemicError, match="holds no data"):
        loaded.impute()


def test_a_saved_file_does_not_grow_with_the_rows(model, study, tmp_path):
    for copies in (1, 50):
        model.fit(pd.concat([study] * copies), seed=1).save(tmp_path / f"{copies}.json")
    assert (tmp_path / "50.json").stat().st_size < 1.2 * (tmp_path / "1.json").stat().st_size


def test_format_1_still_opens():
    fit, expected = (
        st.load(DATA / "fit_v1.json"),
        json.loads((DATA / "fit_v1_predictions.json").read_text()),
    )
    assert fit.model == RICH
    assert fit.predict(data_of("mixed/all-types")[:20], "y").tolist() == pytest.approx(
        expected, abs=5e-3
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text[:200], "not a whole file"),
        (lambda text: text.replace('"version": 1', '"version": 99'), "Upgrade"),
        (lambda text: text.replace("scale(z)", "exec('1')"), "not allowed"),
        (lambda text: text.replace('"StudentT"', '"os.system"'), "No family"),
        (lambda text: text.replace('"theta": [', '"theta": [1, '), "damaged"),
    ],
)
def test_bad_files(tmp_path, change, message):
    (tmp_path / "fit.json").write_text(
        change((DATA / "fit_v1.json").read_text(encoding="utf-8")), encoding="utf-8"
    )
    with pytest.raises(st.StemicError, match=message):
        st.load(tmp_path / "fit.json")


def test_the_transformer_works_under_cross_validation_without_the_outcome():
    data = st.datasets.pima()
    x, y = data[["age", "glucose", "insulin"]], data["diabetes"]
    model = st.Model(
        st.MultivariateNormal("glucose + insulin ~ age"),
        st.Bernoulli("diabetes ~ age + glucose + insulin"),
    )
    imputer = st.Imputer(model, outcome="diabetes")
    scores = cross_val_score(
        make_pipeline(imputer, LogisticRegression()), x, y, cv=3, scoring="roc_auc"
    )
    assert scores.min() > 0.75
    filled, p = imputer.fit_transform(x, y), imputer.fit_.params["insulin"]
    rows = x["insulin"].isna()
    np.testing.assert_allclose(
        filled["insulin"][rows],
        (p["Intercept"] + p["age"] * x["age"] + p["glucose"] * filled["glucose"])[rows],
    )


def test_the_transformer_needs_no_model():
    data = data_of("mixed/all-types")
    assert st.Imputer().fit(data).transform(data[:30]).notna().all().all()
    array = data[["z", "x", "y"]].to_numpy()
    assert np.isfinite(st.Imputer().fit(array).transform([[np.nan, 1.0, np.nan]])).all()


def test_a_rare_level_does_not_unsettle_the_draws_of_the_common_ones():
    counts = {1: 1, 2: 2, 3: 1, 4: 600, 5: 400, np.nan: 4000}
    data = pd.DataFrame({"k": np.repeat(list(counts), list(counts.values()))})
    imputations = st.Model(st.Ordinal("k ~ 1")).fit(data, seed=1).impute(200, seed=1)
    shares = np.array([(each["k"][data["k"].isna()] == 5).mean() for each in imputations])
    share = 400 / 1004
    deviation = np.sqrt(share * (1 - share) * (1 / 1004 + 1 / 4000))  # the beta-binomial's
    assert shares.mean() == pytest.approx(share, abs=4 * deviation / 200**0.5)
    assert shares.std() == pytest.approx(deviation, abs=4 * deviation / 400**0.5)
