"""Latent traits, against lavaan, a fine grid and closed forms.

personality.csv is from the SAPA project, as `bfi` in R's psych.
"""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from references import DATA
from scipy import stats

import stemic as st

PERSONALITY = pd.read_csv(DATA / "personality.csv")
ITEMS = ["N1", "N2", "N3", "N4", "N5"]
pytestmark = [
    pytest.mark.filterwarnings("error::stemic.StemicWarning"),
    pytest.mark.filterwarnings("ignore:About .* of the values imputed"),  # a normal item passes 6
]


def one_factor(family=st.Normal, items=ITEMS):
    return st.Model(st.Latent("trait"), [family(f"{item} ~ trait") for item in items])


def codes(result):
    return [note.code for note in result.notes]


@pytest.fixture(scope="module")
def factor():
    return one_factor().fit(PERSONALITY, seed=1)


def test_a_factor_model_has_the_likelihood_of_a_fine_grid(factor):
    assert (factor.llf, factor.n_params) == (pytest.approx(-23768.6752, abs=0.001), 15)


def test_a_graded_response_model_has_the_likelihood_of_a_fine_grid():
    fit = one_factor(st.Ordinal).fit(PERSONALITY, seed=1, iterations=8)
    assert (fit.llf, fit.n_params) == (pytest.approx(-21721.3782, abs=0.02), 30)


@pytest.mark.parametrize("origin", [0, 1e9])
def test_two_traits_with_a_predictor_agree_with_lavaan(origin):
    model = st.Model(
        st.Latent("neurotic ~ age"),
        st.Latent("outgoing ~ neurotic + age"),
        [st.Normal(f"{item} ~ neurotic") for item in ITEMS],
        [st.Normal(f"{item} ~ outgoing") for item in ("E3", "E4", "E5")],
    )
    fit = model.fit(PERSONALITY.assign(age=PERSONALITY["age"] + origin), seed=1)
    lavaan = pd.read_csv(DATA / "lavaan.csv", index_col=["node", "term"])
    assert fit.llf == pytest.approx(lavaan.loc[("all", "llf"), "estimate"], abs=0.001)
    lavaan = lavaan.dropna()
    assert ((fit.params - lavaan["estimate"]) / lavaan["se"]).abs().max() < 0.01
    np.testing.assert_allclose(fit.bse[lavaan.index], lavaan["se"], rtol=0.005)


def test_the_chains_plain_average_agrees(factor):
    plain = factor.model.fit(PERSONALITY, seed=1, finish=False)
    assert ((plain.params - factor.params) / factor.bse).abs().max() < 0.16  # 4 Monte Carlo errors


@pytest.mark.parametrize("sign", [1, -1])
def test_the_first_loading_is_positive(factor, sign):
    flipped = PERSONALITY.assign(N1=-sign * PERSONALITY["N1"], N2=sign * PERSONALITY["N2"])
    loadings = factor.model.fit(flipped, seed=1).params.xs("trait", level="term")
    expected = factor.params.xs("trait", level="term") * [1, -1, -sign, -sign, -sign]
    np.testing.assert_allclose(loadings, expected, atol=1e-3)


def test_a_fixed_loading_settles_the_sign(factor):
    held = {("N1", "trait"): -factor.params["N1", "trait"]}
    fit = factor.model.fit(PERSONALITY, fixed=held, seed=1)
    assert fit.llf == pytest.approx(factor.llf, abs=0.001) and fit.params["N2", "trait"] < 0


def test_scores_and_imputations_follow_the_normal_law(factor):
    mean, loading, sigma = (
        factor.params.xs(term, level="term").to_numpy() for term in ("Intercept", "trait", "sigma")
    )
    row = pd.DataFrame([[np.nan, 6, 5, 6, 4]], columns=ITEMS)
    precision = 1 + (loading[1:] ** 2 / sigma[1:] ** 2).sum()
    score = (loading / sigma**2 * (row - mean)).sum(axis=1).item() / precision
    assert factor.predict(row, "trait").item() == pytest.approx(score)

    (completed,) = factor.impute(1, data=row.iloc[[0] * 2000], proper=False, seed=1)
    assert list(completed) == ITEMS
    law = stats.norm(mean[0] + loading[0] * score, np.hypot(sigma[0], loading[0] / precision**0.5))
    assert stats.kstest(completed["N1"], law.cdf).pvalue > 0.001


def test_it_is_ranked_beside_models_without_it(factor):
    candidates = {
        "factor": factor.model,
        "apart": st.Model([st.Normal(f"{item} ~ 1") for item in ITEMS]),
        "saturated": st.Model(st.MultivariateNormal(" + ".join(ITEMS) + " ~ 1")),
    }
    ranking = st.rank(candidates, PERSONALITY, seed=1)
    assert list(ranking.table["llf"].sort_values().index) == ["apart", "factor", "saturated"]
    with pytest.raises(st.StemicError, match="differ in the latent column 'trait'"):
        ranking["factor"].compare_lr_test(ranking["apart"])


def test_indicators_of_one_trait_are_congenial_with_their_regression(factor):
    assert "uncongenial" not in codes(factor.impute(3, seed=1).pool(st.Regression("N1 ~ N2")))
    with pytest.warns(st.StemicWarning, match="leaves out 'age'"):
        factor.impute(3, seed=1).pool(st.Regression("N1 ~ N2 + age"))


def test_search_frees_a_pair_of_items_and_keeps_the_trait(factor):
    found = st.search(factor.model, PERSONALITY[ITEMS][:400], max_steps=1, seed=1)
    assert found.path["bic"].diff().iloc[-1] < -10 and st.Latent("trait") in found.model.nodes


def test_scores_kept_beside_new_rows_are_left_alone(factor):
    rows = PERSONALITY[:40].assign(trait=factor.predict(PERSONALITY[:40], "trait"))
    assert factor.impute(1, data=rows, seed=1)[0]["trait"].equals(rows["trait"])


def test_missingness_that_reads_a_trait_is_mnar():
    rng = np.random.default_rng(0)
    trait = rng.normal(size=600)
    frame = pd.DataFrame(trait[:, None] + rng.normal(size=(600, 3)), columns=ITEMS[:3])
    frame.loc[rng.logistic(size=600) < trait - 1, "N1"] = np.nan
    model = one_factor(items=ITEMS[:3]).replace(st.Missing("N1 ~ trait"))
    fit = model.fit(frame, seed=1)
    key = ("missing(N1)", "trait")
    assert fit.mechanism == "MNAR" and "# MNAR" in repr(model)
    assert fit.params[key] == pytest.approx(1, abs=3 * fit.bse[key]) and fit.bse[key] < 0.3
    implied = st.sensitivity(fit, key, [0, 1], seed=1).profile["implied"]
    assert implied[1] > implied[0] + 0.2


@pytest.mark.parametrize(
    "nodes",
    [
        [st.Normal(f"{item} ~ trait") for item in ITEMS[:2]],
        [st.Latent("other"), *(st.Normal(f"{item} ~ trait + other") for item in ITEMS)],
    ],
    ids=["two indicators", "rotation"],
)
def test_an_unidentified_trait_is_named(nodes):
    with pytest.warns(st.StemicWarning) as caught:
        st.Model(st.Latent("trait"), nodes).fit(PERSONALITY[:500], seed=1)
    assert any("do not identify the latent trait 'trait'" in str(w.message) for w in caught)


def test_a_heywood_case_is_the_regression_on_that_indicator():
    rng = np.random.default_rng(0)
    first, shared, *noise = rng.normal(size=(4, 300))
    # Errors that oppose each other ask for a negative variance of the first indicator.
    frame = pd.DataFrame(
        {"a": first, "b": first + shared + noise[0], "c": first - shared + noise[1]}
    )
    with pytest.warns(st.StemicWarning):
        fit = one_factor(items="abc").fit(frame, seed=1)
    assert "Heywood case" in codes(fit) and "not identified" not in codes(fit)
    parts = [smf.ols(formula, frame).fit() for formula in ("a ~ 1", "b ~ a", "c ~ a")]
    assert fit.llf == pytest.approx(sum(part.llf for part in parts), abs=0.001)
    assert fit.bse["a", "Intercept"] == pytest.approx(parts[0].bse.item(), rel=0.01)


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (lambda: st.Latent("kind", levels=1), "at least 2"),
        (lambda: st.Latent("kind", levels=500), "at most 20"),
        (lambda: st.Latent("log(trait)"), "plain name"),
        (lambda: st.Latent("trait ~ 0 + age"), "plain name"),
        (lambda: one_factor().replace(st.Missing("trait ~ 1")), "latent and never"),
        (lambda: one_factor().replace(st.Derived("sum = trait + N1")), "latent and never"),
        (lambda: one_factor().replace(st.Normal("N1 ~ 1", where="trait > 0")), "latent and never"),
        (lambda: one_factor().replace(st.Normal("N1 ~ bs(trait, df=4)")), r"bs\(\) needs recorded"),
        (lambda: one_factor().fit(PERSONALITY.assign(trait=1.0)), "have a column 'trait'"),
        (lambda: one_factor().replace(st.Latent("idle")).fit(PERSONALITY), "No node reads.*'idle'"),
    ],
)
def test_what_has_no_meaning_is_refused(use, message):
    with pytest.raises(st.StemicError, match=message):
        use()


def test_a_trait_is_neither_shifted_nor_analysed(factor):
    with pytest.raises(st.StemicError, match="'trait' is latent"):
        factor.impute(2, assume=st.Delta("trait", by=1))
    with pytest.raises(st.StemicError, match="'trait' is latent"):
        st.infer(factor, st.Regression("N1 ~ trait"), "rubin", m=2)
