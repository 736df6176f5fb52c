import itertools
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy.special import expit
from sklearn.linear_model import lasso_path

import stemic as st
from stemic.core.handle import record_of
from stemic.regression.bound import BoundRegression

pytestmark = pytest.mark.filterwarnings("ignore:Wald intervals")
TERMS = ["age", "lwt", "C(race)", "smoke", "ui"]
RIGHT = " + ".join(TERMS)
OUTCOMES = {"gaussian": "bwt", "binomial": "low", "poisson": "ftv"}


@pytest.fixture(scope="module")
def births():
    return st.datasets.birthwt()


def oracle(family, terms, data):
    fit = {"gaussian": smf.ols, "binomial": smf.logit, "poisson": smf.poisson}[family]
    model = fit(f"{OUTCOMES[family]} ~ {' + '.join(terms) or 1}", data)
    return model.fit() if family == "gaussian" else model.fit(disp=0)


@pytest.mark.parametrize("family", OUTCOMES)
@pytest.mark.parametrize("terms", [[*TERMS, "age:smoke"], ["0", "age", "smoke"]])
def test_unselected_fits_agree_with_statsmodels(births, family, terms):
    result = st.Regression(f"{OUTCOMES[family]} ~ {' + '.join(terms)}", family).fit(births)
    expected = oracle(family, terms, births)
    wanted = pd.concat(
        [expected.params, expected.bse, expected.conf_int(), expected.pvalues], axis=1
    )
    np.testing.assert_allclose(
        result.table[["estimate", "se", "lower", "upper", "p"]],
        wanted.loc[result.table.index],
        rtol=1e-5,
    )
    rows = births[:3]
    frame = expected.get_prediction(
        rows, **({} if family == "gaussian" else {"which": "linear"})
    ).conf_int()
    link = {"gaussian": np.positive, "binomial": expit, "poisson": np.exp}[family]
    np.testing.assert_allclose(result.predict(rows)[["lower", "upper"]], link(frame), rtol=1e-5)


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_cox_with_ties_agrees_with_statsmodels(ties):
    data = st.datasets.lung().dropna().assign(time=lambda d: d["time"] // 60 + 1)
    result = st.Regression("time ~ age + sex + wt_loss", "cox", event="died", ties=ties).fit(data)
    expected = sm.PHReg(
        data["time"], data[["age", "sex", "wt_loss"]], data["died"], ties=ties
    ).fit()
    np.testing.assert_allclose(
        result.table[["estimate", "se"]], np.c_[expected.params, expected.bse], rtol=1e-5
    )
    np.testing.assert_allclose(result.ratios()["ratio"], np.exp(expected.params), rtol=1e-6)
    assert "hazard ratio" in str(result)


@pytest.mark.parametrize("criterion", ["aic", "bic"])
@pytest.mark.parametrize("family", OUTCOMES)
def test_search_and_averaging_agree_with_brute_force(births, family, criterion):
    subsets = [s for size in range(5) for s in itertools.combinations(TERMS[1:], size)]
    fits = [oracle(family, ["age", *subset], births) for subset in subsets]
    scores = np.array([getattr(fit, criterion) for fit in fits])
    weights = np.exp((scores.min() - scores) / 2) / np.exp((scores.min() - scores) / 2).sum()
    best, averaged, stepped = (
        st.Regression(f"{OUTCOMES[family]} ~ {RIGHT}", family, select, criterion, keep="age")
        .fit(births)
        .table
        for select in ("exhaustive", "average", "stepwise")
    )
    betas, errors = (
        np.array([getattr(f, name).reindex(best.index, fill_value=0) for f in fits])
        for name in ("params", "bse")
    )
    np.testing.assert_allclose(
        best[["estimate", "se"]].T, [betas[scores.argmin()], errors[scores.argmin()]], rtol=1e-5
    )
    np.testing.assert_allclose(averaged["estimate"], weights @ betas, rtol=1e-5)
    np.testing.assert_allclose(
        averaged["se"], weights @ np.hypot(errors, betas - weights @ betas), rtol=1e-5
    )
    np.testing.assert_allclose(averaged["importance"], weights @ (betas != 0), rtol=1e-5)
    end = int(np.argmin(np.abs(betas - stepped["estimate"].to_numpy()).sum(axis=1)))
    assert all(
        scores[end] <= score
        for s, score in zip(subsets, scores, strict=True)
        if len(set(s) ^ set(subsets[end])) == 1
    )


def path_of(regression, data):
    design = BoundRegression(record_of(regression), data, {})
    penalties, _, betas = design.selector(np.arange(len(data)), {}).path()
    return penalties * design.scales[-1] / len(data), betas @ design.terms.to_user.T


def test_the_gaussian_path_and_its_choice_agree_with_scikit_learn(births):
    names = ["age", "lwt", "smoke", "ptl", "ht", "ui", "ftv"]
    regression = st.Regression(f"bwt ~ {' + '.join(names)}", select="lasso", criterion="bic")
    penalties, betas = path_of(regression, births)
    x, y = (
        (births[names] - births[names].mean()) / births[names].std(ddof=0),
        births["bwt"] - births["bwt"].mean(),
    )
    expected = lasso_path(x, y, alphas=penalties, tol=1e-12, max_iter=10_000)[1].T
    np.testing.assert_allclose(
        betas[:, 1:] * births[names].std(ddof=0).to_numpy(), expected, atol=0.01
    )
    active = np.abs(expected) > 1e-8
    bic = 189 * np.log(((y.to_numpy() - expected @ x.T.to_numpy()) ** 2).sum(axis=1)) + np.log(
        189
    ) * active.sum(axis=1)
    refit = oracle("gaussian", list(np.array(names)[active[bic.argmin()]]), births).params
    estimates = regression.fit(births).table["estimate"]
    assert 1 < len(refit) < 8
    np.testing.assert_allclose(estimates, refit.reindex(estimates.index, fill_value=0), rtol=1e-6)


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_other_paths_agree_with_statsmodels(births, family):
    names = ["age", "lwt", "smoke", "ui"]
    penalties, betas = path_of(
        st.Regression(f"{OUTCOMES[family]} ~ {' + '.join(names)}", family, "lasso"), births
    )
    spread = births[names].std(ddof=0)
    model = (sm.Logit if family == "binomial" else sm.Poisson)(
        births[OUTCOMES[family]], sm.add_constant((births[names] - births[names].mean()) / spread)
    )
    for point in (3, 10, 25, 60):
        expected = model.fit_regularized(
            alpha=189 * penalties[point] * np.r_[0, np.ones(4)], disp=0, acc=1e-12, qc_tol=1
        ).params
        np.testing.assert_allclose(betas[point, 1:] * spread, expected[1:], atol=2e-4)


def test_the_cox_path_with_a_category_meets_the_optimality_conditions():
    data = (
        st.datasets.lung().dropna().assign(band=lambda d: pd.qcut(d["age"], 3, labels=list("abc")))
    )
    penalties, betas = path_of(
        st.Regression("time ~ band + sex + pat_karno", "cox", "lasso", event="died"), data
    )
    x = np.c_[data["band"] == "b", data["band"] == "c", data[["sex", "pat_karno"]]].astype(float)
    model = sm.PHReg(data["time"], x, data["died"], ties="efron")
    for penalty, beta in zip(penalties[1::9], betas[1::9, 1:], strict=True):
        score = model.score(beta) / len(data)
        for group in ([0, 1], [2], [3]):
            pull = np.sqrt(
                score[group]
                @ np.linalg.solve(np.atleast_2d(np.cov(x[:, group].T, ddof=0)), score[group])
                / len(group)
            )
            assert (beta[group] != 0).all() == (beta[group] != 0).any()
            assert (
                pull == pytest.approx(penalty, abs=2e-5)
                if beta[group].any()
                else pull <= penalty + 1e-6
            )


@pytest.mark.parametrize("select", ["lasso", "stepwise", "exhaustive"])
def test_an_interaction_keeps_its_main_effects_and_kept_terms_stay(select):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(300, 5)), columns=list("abcde")).assign(
        y=lambda d: d["a"] * d["b"] + d["e"]
    )
    table = (
        st.Regression("y ~ a * b + c + d", select=select, criterion="bic", keep=["d"])
        .fit(data)
        .table
    )
    assert table["selected"].to_dict() == {"Intercept": 1, "a": 1, "b": 1, "c": 0, "d": 1, "a:b": 1}


def test_separation_is_reported_as_infinite(births):
    data = births.assign(ht=births["ht"] * births["low"])
    with pytest.warns(st.StemicWarning, match="no finite estimate.*'ht'"):
        table = st.Regression("low ~ age + ht", "binomial").fit(data).table
    rest = smf.logit("low ~ age", data[data["ht"] == 0]).fit(disp=0)
    assert table.loc["ht", "estimate"] == np.inf
    np.testing.assert_allclose(
        table.loc[["Intercept", "age"], ["estimate", "se"]].T, [rest.params, rest.bse], rtol=1e-4
    )


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("bwt ~ age", {"family": "cox"}, "needs event="),
        ("bwt ~ age", {"keep": "aeg"}, "Did you mean 'age'"),
        ("bwt ~ age + I(2 * age)", {}, "collinear"),
        ("race ~ age", {"family": "binomial"}, "3 levels"),
        ("bwt ~ " + " + ".join(f"x{j}" for j in range(21)), {"select": "average"}, "limit is 20"),
    ],
)
def test_bad_regressions(births, formula, options, message):
    with pytest.raises(st.StemicError, match=message):
        st.Regression(formula, **options).fit(births)


def test_cox_degrees_of_freedom_count_events():
    data = st.datasets.lung()[["time", "died", "age"]]
    fit = st.Model(st.Normal("age ~ 1")).fit(data, seed=1)
    cox = st.Regression("time ~ age", family="cox", event="died")
    complete = data["died"].sum() - 1
    with warnings.catch_warnings(action="ignore", category=st.StemicWarning):
        df = fit.impute(5, seed=1).pool(cox).table.loc["age", "df"]
    assert df == pytest.approx(complete * (complete + 1) / (complete + 3))


def test_a_gaussian_regression_has_ratios_only_for_a_logged_outcome():
    data = st.datasets.birthwt()
    assert list(st.Regression("log(lwt) ~ age").fit(data).ratios().index) == ["age"]
    with pytest.raises(st.StemicError, match="differences"):
        st.Regression("lwt ~ age").fit(data).ratios()
