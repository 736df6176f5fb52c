import numpy as np
import pandas as pd
import pytest
from scipy import stats

import stemic as st


def assert_agrees(posterior, key, exact):
    row = posterior.table.loc[key]
    assert row["ess"] >= 900
    assert row["estimate"] == pytest.approx(exact.mean(), abs=4 * exact.std() / row["ess"] ** 0.5)
    assert row["se"] == pytest.approx(
        exact.std(), rel=4 * np.sqrt((exact.stats("k") + 2) / (4 * row["ess"]))
    )


def test_a_normal_mean_seen_only_through_a_noisy_copy():
    y = np.random.default_rng(0).normal(50, 5, 30)
    x = np.where(np.arange(30) < 5, y - 1, np.nan)
    known = {("x", "sigma"): 3, ("y", "Intercept"): 0, ("y", "x"): 1, ("y", "sigma"): 4}
    fit = st.Model(st.Normal("x ~ 1"), st.Normal("y ~ x")).fit(
        pd.DataFrame({"x": x + np.arange(30) % 2, "y": y}), fixed=known, seed=1
    )
    posterior = fit.posterior(priors={("x", "Intercept"): stats.norm(45, 1)}, seed=1)
    information = 5 / 9 + 25 / 25
    exact = stats.norm(
        (45 + information * fit.params.iloc[0]) / (1 + information), (1 + information) ** -0.5
    )
    assert_agrees(posterior, ("x", "Intercept"), exact)
    effective = information / (1 + information)
    assert posterior.p_dic == pytest.approx(
        effective, abs=4 * effective * np.sqrt(2 / posterior.ess)
    )
    at_mean = (
        fit.llf - information * (posterior.table["estimate"].iloc[0] - fit.params.iloc[0]) ** 2 / 2
    )
    assert posterior.dic == pytest.approx(-2 * at_mean + 2 * posterior.p_dic)


def test_a_poisson_rate_under_a_gamma_prior():
    counts = [0, 1, 0, 2, 1, np.nan, np.nan]
    fit = st.Model(st.Poisson("y ~ 1")).fit(pd.DataFrame({"y": counts}))
    posterior = fit.posterior(priors={("y", "Intercept"): stats.loggamma(2)}, seed=1)
    assert_agrees(posterior, ("y", "Intercept"), stats.loggamma(2 + 4, -np.log(1 + 5)))


def test_a_prior_on_a_positive_parameter_gets_its_jacobian():
    y = np.random.default_rng(0).normal(0, 2, 8)
    fit = st.Model(st.Normal("y ~ 0")).fit(pd.DataFrame({"y": y}))
    # The standard deviation whose square is inverse gamma.
    posterior = fit.posterior(priors={("y", "sigma"): stats.gengamma(3, -2, scale=2)}, seed=1)
    assert_agrees(
        posterior, ("y", "sigma"), stats.gengamma(3 + 4, -2, scale=np.sqrt(4 + y @ y / 2))
    )


def test_weak_priors_agree_with_louis(fit):
    posterior = fit.posterior(seed=1)
    assert (abs(posterior.table["estimate"] - fit.params) < 0.6 * fit.bse).all()
    np.testing.assert_allclose(posterior.table["se"], fit.bse, rtol=0.15)
    assert fit.impute(2, proper=posterior, seed=1).proper


def test_bad_priors(fit):
    with pytest.raises(st.StemicError, match="SciPy distribution"):
        fit.posterior(priors={("y", "x"): (0, 1)})
    with pytest.raises(st.StemicError, match="no parameter 'w'"):
        fit.posterior(priors={("y", "w"): stats.norm()})
