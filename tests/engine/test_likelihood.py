import numpy as np
import pandas as pd
import pytest
from numba.core import event
from references import bound, data_of, model_of
from scipy import stats
from scipy.special import expit, logsumexp

import stemic as st
from stemic.core.handle import record_of

NAMES = [f"x{j}" for j in range(10)]


def ten_missing_cells(family):
    rng = np.random.default_rng(0)
    x = np.exp(0.4 * (rng.normal(size=(150, 10)) + 0.5 * rng.normal(size=(150, 1))))
    frame = pd.DataFrame(x, columns=NAMES).assign(
        y=rng.random(150) < expit(x.sum(axis=1) / 2 - 5.5)
    )
    frame.loc[:9, NAMES] = np.nan
    nodes = [
        family(f"{name} ~ {before}") for name, before in zip(NAMES, ["1", *["x0"] * 9], strict=True)
    ]
    return st.Model(*nodes, st.Bernoulli(f"y ~ {' + '.join(NAMES)}")), frame


def test_llf_se_matches_the_spread_over_seeds_with_ten_missing_cells():
    model, frame = ten_missing_cells(st.Gamma)
    fits = [model.fit(frame, seed=seed, tolerance=0.1) for seed in range(24)]
    ratio = np.var([fit.llf for fit in fits], ddof=1) / np.mean([fit.llf_se**2 for fit in fits])
    assert stats.chi2.ppf(0.001, 23) / 23 < ratio < stats.chi2.ppf(0.999, 23) / 23


def test_llf_se_matches_the_spread_over_seeds_on_mixed_types():
    fits = [
        model_of("mixed/all-types").fit(data_of("mixed/all-types"), seed=seed) for seed in range(16)
    ]
    ratio = np.var([fit.llf for fit in fits], ddof=1) / np.mean([fit.llf_se**2 for fit in fits])
    assert stats.chi2.ppf(0.001, 15) / 15 < ratio < stats.chi2.ppf(0.999, 15) / 15


@pytest.mark.parametrize("family", [st.Normal, st.Gamma])
def test_a_row_with_ten_missing_cells_matches_brute_force(family):
    model, frame = ten_missing_cells(family)
    fit, rng, draws = model.fit(frame, seed=1), np.random.default_rng(1), {}
    p = fit.params
    for name in NAMES:
        eta = np.full(400_000, p[name, "Intercept"]) + (p[name, "x0"] * draws["x0"] if draws else 0)
        if family is st.Normal:
            draws[name] = rng.normal(eta, p[name, "sigma"])
        else:
            draws[name] = rng.gamma(p[name, "shape"], np.exp(eta) / p[name, "shape"])
    chance = expit(p["y", "Intercept"] + sum(p["y", name] * draws[name] for name in NAMES))
    chance = chance if frame["y"][0] else 1 - chance
    error = np.hypot(chance.std() / chance.mean() / len(chance) ** 0.5, fit.llf_se)
    assert record_of(fit).solution.likelihood.rows[0] == pytest.approx(
        np.log(chance.mean()), abs=4 * error
    )


@pytest.mark.parametrize("strength", [-1.3, -8.0, -100.0])
def test_probit_selection_is_heckmans_closed_form(strength):
    data = st.datasets.mroz()
    fit = st.Model(st.Normal("lwage ~ educ"), st.Missing("lwage ~ age + lwage", link="probit")).fit(
        data, fixed={("missing(lwage)", "lwage"): strength}, seed=1
    )
    (a, b, sigma), (c, d, e) = fit.params["lwage"], fit.params["missing(lwage)"]
    mean, rest = a + b * data["educ"], c + d * data["age"]
    seen = stats.norm.logpdf(data["lwage"], mean, sigma) + stats.norm.logsf(
        rest + e * data["lwage"]
    )
    unseen = stats.norm.logcdf((rest + e * mean) / np.hypot(1, e * sigma))
    assert fit.llf == pytest.approx(
        np.where(data["lwage"].isna(), unseen, seen).sum(), abs=3 * fit.llf_se + 1e-6
    )


TERMS = {
    "I(x ** 2)": lambda x, z: x**2,
    "x:z": lambda x, z: x * z,
    "log(x)": lambda x, z: np.log(x),
    "log1p(x)": lambda x, z: np.log1p(x),
    "sqrt(x)": lambda x, z: np.sqrt(x),
    "exp(-x)": lambda x, z: np.exp(-x),
    "I(z / x)": lambda x, z: z / x,
    "I(x > 1.2)": lambda x, z: 1.0 * (x > 1.2),
    "abs(x - 1)": lambda x, z: abs(x - 1),
}


@pytest.mark.parametrize("term", TERMS)
def test_terms_of_an_incomplete_column_match_a_grid(term):
    rng = np.random.default_rng(0)
    x, z = rng.lognormal(0, 0.5, 120), rng.normal(size=120)
    frame = pd.DataFrame({"x": x, "z": z, "y": TERMS[term](x, z) + rng.normal(0, 0.5, 120)})
    frame.loc[:29, "x"] = np.nan
    fit = st.Model(st.LogNormal("x ~ 1"), st.Normal(f"y ~ {term}")).fit(frame, seed=1)
    (mean, spread), (a, b, sigma) = fit.params["x"], fit.params["y"]
    grid = stats.lognorm(spread, scale=np.exp(mean)).ppf((np.arange(50_000) + 0.5) / 50_000)
    fitted = a + b * TERMS[term](grid, z[:30, None])
    exact = logsumexp(
        stats.norm.logpdf(frame["y"].to_numpy()[:30, None], fitted, sigma), axis=1
    ) - np.log(len(grid))
    assert record_of(fit).solution.likelihood.rows[:30].sum() == pytest.approx(
        exact.sum(), abs=4 * fit.llf_se + 2e-3
    )


def test_a_spline_of_an_incomplete_column_spans_the_same_model_as_powers(study):
    fits = [
        st.Model(st.Normal("x ~ z"), st.Normal(f"y ~ {terms}")).fit(study, seed=1)
        for terms in ("poly(x, 3)", "x + I(x ** 2) + I(x ** 3)", "bs(x, df=3)")
    ]
    assert fits[0].llf == pytest.approx(fits[1].llf, abs=0.03)
    # The spline is that cubic too, but for its straight tails.
    assert fits[2].llf == pytest.approx(fits[1].llf, abs=0.5)


def test_louis_information_is_the_curvature_of_the_likelihood():
    fit = model_of("lung/weibull").fit(data_of("lung/weibull"), seed=1)
    problem, theta = record_of(fit).binding.problem, record_of(fit).theta + 0.02
    levels = problem.new_levels()
    at = problem.integrate(theta, levels, 1, 2, 1e-6)
    for step in 1e-4 * np.random.default_rng(0).normal(size=(5, len(theta))):
        up, down = (problem.integrate(theta + sign * step, levels, 1, 1) for sign in (1, -1))
        assert (up.value - down.value) / 2 == pytest.approx(at.score @ step, rel=1e-3)
        np.testing.assert_allclose((down.score - up.score) / 2, at.observed @ step, atol=1e-5)


def test_a_new_model_of_known_kinds_compiles_nothing():
    frame = data_of("mixed/all-types").assign(p=lambda d: expit(d["x"]))

    def use(*formulas):
        families = (st.Beta, st.NegativeBinomial, st.StudentT)
        model = st.Model(*(family(text) for family, text in zip(families, formulas, strict=True)))
        model.fit(frame, seed=1, tolerance=0.5).impute(1, seed=1)[0]
        assert bound(model, frame).problem.is_stochastic

    use("p ~ z", "visits ~ p", "y ~ cr(p, df=3) + visits")
    with event.install_recorder("numba:run_pass") as recorder:
        use("p ~ 1", "visits ~ p + z", "y ~ cr(p, df=4) + visits + z")
    assert not recorder.buffer
