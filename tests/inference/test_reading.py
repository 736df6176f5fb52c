"""Other libraries' results are pooled as what they are, or refused."""

import collections
import types

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import stats
from statsmodels.miscmodels.ordinal_model import OrderedModel

import stemic as st


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    n = 120
    frame = pd.DataFrame(
        {
            "x": rng.normal(size=n),
            "g": rng.choice(["bus", "car[2]", "other: specify"], n),
            "site": np.arange(n) % 12,
            "t": rng.exponential(size=n),
            "e": rng.integers(2, size=n),
            "k": rng.negative_binomial(2, 0.4, n),
            "o": rng.choice([2, 5, 7], n),
        }
    )
    frame["y"] = frame["x"] + 3 * rng.normal(size=n) + 5 * rng.normal(size=12)[frame["site"]]
    return frame


def clustered(d, **options):
    return smf.ols("y ~ x", d).fit(cov_type="cluster", cov_kwds={"groups": d["site"]}, **options)


MODELS = {
    "OLS": lambda d: smf.ols("y ~ x * g", d).fit(),
    "arrays": lambda d: sm.OLS(d["y"].to_numpy(), sm.add_constant(d["x"].to_numpy())).fit(),
    "WLS": lambda d: smf.wls("y ~ x", d, weights=d["t"]).fit(),
    "HC3": lambda d: smf.ols("y ~ x", d).fit(cov_type="HC3"),
    "cluster, t": lambda d: clustered(d, use_t=True),
    "cluster, normal": clustered,
    "robustcov": lambda d: (
        smf.ols("y ~ x", d).fit().get_robustcov_results("cluster", groups=d.site)
    ),
    "GLM": lambda d: smf.glm("k ~ x", d, family=sm.families.Poisson()).fit(),
    "GLM, t": lambda d: smf.glm("y ~ x", d).fit(use_t=True),
    "Logit": lambda d: smf.logit("e ~ x + g", d).fit(disp=0),
    "Poisson": lambda d: smf.poisson("k ~ x", d).fit(disp=0),
    "NegativeBinomial": lambda d: smf.negativebinomial("k ~ x", d).fit(disp=0),
    "zero-inflated": lambda d: sm.ZeroInflatedPoisson.from_formula("k ~ x", d).fit(disp=0),
    "MNLogit": lambda d: smf.mnlogit("o ~ x + g", d).fit(disp=0),
    "MNLogit, arrays": lambda d: sm.MNLogit(d["o"].values, d[["x", "t"]].values).fit(disp=0),
    "Ordered": lambda d: OrderedModel.from_formula("o ~ x + g", d).fit(method="bfgs", disp=0),
    "PHReg": lambda d: smf.phreg("t ~ x + g", d, status="e").fit(),
    "RLM": lambda d: smf.rlm("y ~ x", d).fit(),
    "QuantReg": lambda d: smf.quantreg("y ~ x", d).fit(),
    "GEE": lambda d: smf.gee("y ~ x", "site", d).fit(),
    "GEE, naive": lambda d: smf.gee("y ~ x", "site", d).fit(cov_type="naive"),
}
WITHOUT_PARAMS = {
    "margins": lambda d: MODELS["Logit"](d).get_margeff(),
    "multinomial margins": lambda d: MODELS["MNLogit"](d).get_margeff(),
    "GEE margins": lambda d: (
        smf.gee("e ~ x", "site", d, family=sm.families.Binomial()).fit().get_margeff()
    ),
    "t contrasts": lambda d: clustered(d, use_t=True).t_test("x = Intercept, x"),
    "normal contrast": lambda d: MODELS["GLM"](d).t_test("x = Intercept"),
}


def check_own_intervals(result, estimates, errors, limits):
    """Imputations that do not touch an analysis leave its own result."""
    table = st.pool([result] * 3).table
    np.testing.assert_allclose(table["estimate"], np.ravel(estimates, "F"))
    np.testing.assert_allclose(table["se"], np.ravel(errors, "F"))
    np.testing.assert_allclose(table[["lower", "upper"]], np.reshape(np.asarray(limits), (-1, 2)))


@pytest.mark.parametrize("kind", MODELS)
def test_a_model_pools_to_its_own_intervals(data, kind):
    result = MODELS[kind](data)
    check_own_intervals(result, result.params, result.bse, result.conf_int())


@pytest.mark.parametrize("kind", WITHOUT_PARAMS)
def test_margins_and_contrasts_pool_to_their_own_intervals(data, kind):
    result = WITHOUT_PARAMS[kind](data)
    own = result.summary_frame().to_numpy()
    check_own_intervals(result, own[:, 0], own[:, 1], own[:, 4:])


def test_clusters_limit_the_degrees_of_freedom(data):
    results = [clustered(data.assign(y=data["y"] + 0.1 * j * data["x"])) for j in range(5)]
    assert (st.pool(results).table["df"] <= 11).all()


def test_a_multinomial_is_labelled_by_its_outcomes(data):
    result = MODELS["MNLogit"](data)
    pooled = st.pool([result] * 2)
    assert pooled.table.loc["7: x", "estimate"] == result.params.loc["x", 1]
    assert pooled.test("g").df1 == 4


@pytest.mark.parametrize("reml", [True, False])
def test_a_mixed_models_variance_is_that_of_the_analysis_of_variance(data, reml):
    result = smf.mixedlm("y ~ 1", data, groups=data["site"]).fit(reml=reml)
    table = st.pool([result] * 2).table
    by_site = data.groupby("site")["y"]
    between_df = 11 if reml else 12
    between = 10 * by_site.mean().var() * 11 / between_df
    within = by_site.var().mean()
    error = np.sqrt(2 * between**2 / between_df + 2 * within**2 / 108) / 10
    assert table.loc["Group Var", "estimate"] == pytest.approx(result.cov_re.iloc[0, 0])
    assert table.loc["Group Var", "se"] == pytest.approx(error, rel=1e-3)
    assert table.loc["Intercept", "se"] == pytest.approx(result.bse["Intercept"])


def test_lifelines_results_are_read_by_their_attributes():
    def fitted(estimate, error):
        return types.SimpleNamespace(
            params_=pd.Series({"x": estimate}),
            variance_matrix_=pd.DataFrame({"x": {"x": 4.0}}),
            standard_errors_=pd.Series({"x": error}),
        )

    for error in (2.0, 3.0):  # the second is a robust one, which its matrix does not hold
        row = st.pool([fitted(1.0, error), fitted(3.0, error)]).table.loc["x"]
        assert row[["estimate", "se"]].tolist() == pytest.approx([2, np.sqrt(error**2 + 3)])


@pytest.mark.parametrize(
    ("analysis", "message"),
    [
        (lambda d: stats.pearsonr(d["x"], d["y"]), "p-value and no variance"),
        (lambda d: stats.ttest_ind(d["x"], d["y"]), r"\(estimates, covariance\)"),
        (lambda d: collections.namedtuple("Mean", "mean se")(1.0, 2.0), "need each .* variance"),
        (lambda d: MODELS["OLS"](d).f_test("x"), r"\.test\(\)"),
        (lambda d: smf.ols("y ~ x", d).fit_regularized(alpha=0.1), "need each .* variance"),
        (lambda d: MODELS["OLS"](d).get_prediction(), r"\(estimates, covariance\)"),
        (lambda d: ([1.0, 2.0], [[1.0, 3.0], [0.0, 1.0]]), "symmetric"),
        (lambda d: ({"a": 1, "b": 2}, {"a": 1, "c": 2}), "no label 'b'"),
        (
            lambda d: sm.BinomialBayesMixedGLM.from_formula(
                "e ~ x", {"site": "0 + C(site)"}, d
            ).fit_vb(),
            "fe_mean",
        ),
    ],
)
def test_what_is_not_an_estimate_and_its_variance_is_refused(data, analysis, message):
    with pytest.raises(st.StemicError, match=message):
        st.pool([analysis(data)] * 2)


@pytest.mark.parametrize("method", ["von_hippel", "mi_boot", "impute_select"])
def test_two_numbers_are_two_estimates_where_no_variance_is_used(fit, method):
    def run(kind):
        return st.infer(fit, lambda d: kind([d.x.mean(), d.y.mean()]), method, m=2, b=30, seed=1)

    pd.testing.assert_frame_equal(run(tuple).table, run(list).table)


def test_two_numbers_are_an_estimate_and_its_variance_under_rubins_rules(fit):
    result = st.infer(fit, lambda d: (d["y"].mean(), 4.0), "rubin", m=2, seed=1)
    assert result.table["se"].tolist() == [2]
    assert "pair" in [note.code for note in result.notes]


def test_an_absent_time_is_not_an_unselected_term():
    curves = [pd.Series({0.5: 0.9, 1.0: 0.8}), pd.Series({0.5: 0.9, 1.5: 0.7})]
    with pytest.raises(st.StemicError, match="fixed times"):
        st.pool(curves, [[1, 1], [1, 1]])


def test_a_changed_reference_level_is_not_pooled(data):
    results = [smf.ols("y ~ g", d).fit() for d in (data, data[data["g"] != "bus"])]
    with pytest.raises(st.StemicError, match=r"'Intercept'.*merge rare levels"):
        st.pool(results)


@pytest.mark.parametrize("kind", ["OLS", "RLM", "GEE", "GLM, t", "arrays"])
def test_differences_are_not_ratios(data, kind):
    with pytest.raises(st.StemicError, match="not log ratios"):
        st.pool([MODELS[kind](data)] * 2).ratios()


def test_only_log_ratios_are_exponentiated(data):
    for result in (MODELS["NegativeBinomial"](data), smf.ols("np.log(t) ~ x", data).fit()):
        ratios = st.pool([result] * 2).ratios()["ratio"]
        assert ratios.to_dict() == pytest.approx({"x": np.exp(result.params["x"])})
    with pytest.raises(st.StemicError, match="not log ratios"):
        st.pool([smf.probit("e ~ x", data).fit(disp=0)] * 2).ratios()


@pytest.mark.parametrize("term", ["g", "x:g"])
def test_a_joint_test_takes_every_level_whatever_its_spelling(data, term):
    own = MODELS["OLS"](data)
    expected = own.wald_test_terms(scalar=True).table.loc[term]
    holed = data.assign(t=data["t"].mask(data["site"] == 0))
    sets = st.Model(st.LogNormal("t ~ x")).fit(holed, seed=1).impute(2, seed=1)
    for analysis in (st.Regression("y ~ x * g"), MODELS["OLS"]):
        found = sets.pool(analysis).test(term)
        assert (found.df1, found.statistic) == pytest.approx((2, expected["statistic"]))


def test_plain_labels_are_tested_together_only_if_they_are_clear(data):
    def pooled(frame):
        result = smf.ols("y ~ g * x", frame).fit()
        return st.pool([result.params] * 2, [result.cov_params()] * 2)

    assert pooled(data.replace("car[2]", "car")).test("g").df1 == 2
    with pytest.raises(st.StemicError, match="List the coefficients"):
        pooled(data).test("g")
