"""Latent classes, against likelihoods written out by hand.

geyser.csv is from Azzalini and Bowman (1990), as `faithful` in R's datasets, with values deleted.
"""

import itertools

import numpy as np
import pandas as pd
import pytest
from references import DATA, bound
from scipy import stats
from scipy.special import expit, softmax
from sklearn.mixture import GaussianMixture
from statsmodels.tools.numdiff import approx_fprime, approx_hess

import stemic as st
from stemic.core.handle import record_of
from stemic.estimation.latent.collapse import Collapse
from stemic.estimation.latent.labels import Relabeller
from stemic.estimation.refit import Refitter

GEYSER = pd.read_csv(DATA / "geyser.csv")


def mixture(levels, scale="~ kind"):
    return st.Model(st.Latent("kind", levels=levels), st.Normal("x ~ kind", scale=scale))


def codes(result):
    return [note.code for note in result.notes]


@pytest.fixture(scope="module")
def geyser():
    model = st.Model(
        st.Latent("kind", levels=2),
        st.Normal("duration ~ kind", scale="~ kind"),
        st.Normal("waiting ~ kind * duration", scale="~ kind"),
    )
    return model.fit(GEYSER, seed=1)


def geyser_densities(p):
    """[class, row]: each class is a bivariate normal, of which a row may have one margin."""
    duration, waiting = GEYSER["duration"].to_numpy(), GEYSER["waiting"].to_numpy()
    densities = []
    for k in (0, 1):
        mean, sd = p[1] + k * p[2], np.exp(p[3] + k * p[4])
        origin, slope, sigma = p[5] + k * p[6], p[7] + k * p[8], np.exp(p[9] + k * p[10])
        given = stats.norm.pdf(waiting, origin + slope * duration, sigma)
        alone = stats.norm.pdf(waiting, origin + slope * mean, np.hypot(sigma, slope * sd))
        first = np.nan_to_num(stats.norm.pdf(duration, mean, sd), nan=1)
        second = np.nan_to_num(np.where(np.isnan(duration), alone, given), nan=1)
        densities.append(expit(p[0] if k else -p[0]) * first * second)
    return np.array(densities)


def assert_is_maximum(fit, llf):
    estimates = fit.params.to_numpy()
    covariance = np.linalg.inv(-approx_hess(estimates, llf))
    errors = np.sqrt(np.diag(covariance))
    assert fit.llf == pytest.approx(llf(estimates), abs=1e-6)
    assert np.abs(covariance @ approx_fprime(estimates, llf, centered=True) / errors).max() < 0.01
    np.testing.assert_allclose(fit.bse, errors, rtol=0.005)


def test_a_mixture_with_gaps_is_exact(geyser):
    assert (geyser.llf, geyser.n_params) == (pytest.approx(-952.3111, abs=0.001), 11)
    assert_is_maximum(geyser, lambda p: np.log(geyser_densities(p).sum(axis=0)).sum())
    densities = geyser_densities(geyser.params.to_numpy())
    chances = geyser.predict(GEYSER, "kind")
    np.testing.assert_allclose(chances, (densities / densities.sum(axis=0)).T, atol=1e-9)
    assert list(chances) == [1, 2] and chances[1].mean() > 0.5


def test_imputations_come_from_both_classes(geyser):
    row = pd.DataFrame({"duration": [np.nan], "waiting": [67.0]})
    (completed,) = geyser.impute(1, data=row.iloc[[0] * 2000], proper=False, seed=1)
    p = geyser.params.to_numpy()
    grid = np.linspace(0, 7, 2001)
    density = sum(
        expit(p[0] if k else -p[0])
        * stats.norm.pdf(grid, p[1] + k * p[2], np.exp(p[3] + k * p[4]))
        * stats.norm.pdf(67, p[5] + k * p[6] + (p[7] + k * p[8]) * grid, np.exp(p[9] + k * p[10]))
        for k in (0, 1)
    )
    cdf = density.cumsum() / density.sum()
    assert 0.1 < np.interp(3, grid, cdf) < 0.9 and list(completed) == list(row)
    assert stats.kstest(completed["duration"], lambda x: np.interp(x, grid, cdf)).pvalue > 0.001


def test_the_chains_plain_average_agrees():
    frame = GEYSER.rename(columns={"waiting": "x"})
    finished = mixture(2).fit(frame, seed=1)
    plain = mixture(2).fit(frame, seed=1, finish=False)
    assert ((plain.params - finished.params) / finished.bse).abs().max() < 0.16  # 4 errors


def test_a_table_of_binary_items_is_fitted_with_its_counts():
    patterns = np.array(list(itertools.product([0, 1], repeat=4)))

    def chances(p):
        by_class = expit(np.array([p[1::2], p[1::2] + p[2::2]]))[:, None]
        return softmax([0, p[0]]) @ np.where(patterns, by_class, 1 - by_class).prod(axis=2)

    counts = np.random.default_rng(0).multinomial(900, chances(np.r_[-0.7, [-1.2, 2.6] * 4]))
    table = pd.DataFrame(patterns, columns=list("abcd")).assign(n=counts)
    model = st.Model(st.Latent("kind", levels=2), [st.Bernoulli(f"{c} ~ kind") for c in "abcd"])
    assert_is_maximum(model.fit(table, weights="n", seed=1), lambda p: counts @ np.log(chances(p)))

    two_items = st.Model(model.nodes[:3])
    with pytest.warns(st.StemicWarning):
        assert "latent not identified" in codes(two_items.fit(table, weights="n", seed=1))


@pytest.fixture(scope="module")
def three_classes():
    rng = np.random.default_rng(0)
    kind = rng.choice(3, 400, p=[0.15, 0.55, 0.3])
    return pd.DataFrame(
        {"x": rng.normal(np.array([-5, 0, 6])[kind], np.array([0.6, 1, 1.5])[kind])}
    )


def test_classes_are_found_and_ordered_by_size(three_classes):
    fit = mixture(3).fit(three_classes, seed=1)
    peer = GaussianMixture(3, n_init=5, tol=1e-10, reg_covar=0, random_state=0).fit(three_classes)
    assert fit.llf == pytest.approx(peer.score(three_classes) * 400, abs=0.001)
    shares = softmax([0, *fit.params["kind"]])
    np.testing.assert_allclose(shares, np.sort(peer.weights_)[::-1], atol=0.001)


@pytest.mark.filterwarnings("ignore::stemic.StemicWarning")  # of the class too many
def test_bic_finds_the_number_of_classes(three_classes):
    candidates = {"one": st.Model(st.Normal("x ~ 1")), "two": mixture(2), "three": mixture(3)}
    ranking = st.rank(candidates, three_classes.query("x > -3.5"), seed=1, n_jobs=1)
    assert list(ranking) == ["two", "three", "one"]


def test_a_class_may_not_close_on_tied_values():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": np.r_[rng.normal(size=100), rng.normal(4, 1, 100), [0.0] * 40]})
    with pytest.raises(st.StemicError, match="no regular maximum"):
        mixture(2).fit(frame.gt(2) * 1.0, seed=1)
    fit = mixture(2).fit(frame, seed=1)
    log_sigmas = fit.params["x"].filter(like="scale")
    assert np.exp(log_sigmas.iloc[0] + np.r_[0, log_sigmas.iloc[1:]]).min() > 0.05
    assert any("set aside" in note for note in fit.notes)


def test_a_resample_that_would_collapse_keeps_its_scales():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": np.r_[rng.normal(size=60), rng.normal(8, 1, 15)]})
    fit = record_of(mixture(2).fit(frame, seed=1))
    theta = Refitter(fit).estimate(np.r_[np.arange(60), [60] * 15], rng)
    scales = Collapse(fit.binding).scales
    assert scales.sum() == 2 and np.array_equal(theta[scales], fit.theta[scales])
    assert fit.parameters.to_user(theta)[1:3].sum() == pytest.approx(frame["x"][60], abs=0.01)


@pytest.mark.filterwarnings("ignore::stemic.StemicWarning")  # of so few resamples
def test_classes_of_one_size_keep_their_labels():
    """Their order by size changes from one resample or draw to the next, and must not matter."""
    rng = np.random.default_rng(0)
    kind = np.arange(200) % 2
    frame = pd.DataFrame(rng.normal(4 * kind[:, None], size=(200, 2)), columns=["x", "y"])
    frame.loc[:59, "y"] = np.nan
    fit = mixture(2, None).replace(st.Normal("y ~ kind")).fit(frame, seed=1)
    for completed in fit.impute(20, proper="bootstrap", seed=1):
        assert completed["y"][:60].corr(frame["x"][:60]) > 0.5  # it is 0.8, and 0 if they mix
    draws = fit.posterior(draws=100, seed=1).draws
    assert 0.1 < (draws["kind", "2: Intercept"] > 0).mean() < 0.9
    assert np.sign(draws["x", "kind[T.2]"]).nunique() == 1


def test_a_weak_traits_posterior_keeps_to_one_sign():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(0.5 * rng.normal(size=(60, 1)) + rng.normal(size=(60, 4)))
    frame.columns = list("abcd")
    model = st.Model(st.Latent("trait"), [st.Normal(f"{c} ~ trait") for c in "abcd"])
    fit = model.fit(frame, seed=1)
    loadings = fit.posterior(draws=100, seed=1).draws.xs("trait", axis=1, level="term")
    assert (loadings @ (fit.params.xs("trait", level="term") / frame.var(ddof=0)) > 0).all()


def test_relabelling_leaves_the_likelihood_as_it_is():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(60, 3)), columns=["z", "a", "b"]).assign(
        group=rng.choice(["u", "v"], 60), grade=rng.integers(3, size=60), died=1
    )
    frame["time"] = rng.exponential(size=60)
    frame.loc[:9, "b"] = np.nan
    model = st.Model(
        st.Latent("kind ~ z", levels=3),
        st.Latent("trait ~ kind + z"),
        st.Normal("a ~ trait * z + kind:group", scale="~ kind"),
        st.Normal("b ~ trait"),
        st.Ordinal("grade ~ kind"),
        st.Cox("time ~ kind * z", event="died", knots=[1]),
        st.Missing("b ~ kind"),
    )
    binding = bound(model, frame)
    parameters = binding.parameters
    theta = parameters.start + 0.3 * parameters.free * rng.normal(size=len(parameters.free))
    images = Relabeller(binding).images(theta)
    assert len(images) == 4 and all(np.abs(image - theta).max() > 0.1 for image in images)
    rows = [
        binding.problem.integrate(t, binding.problem.new_levels(), 0).rows for t in [theta, *images]
    ]
    np.testing.assert_allclose(rows[1:], rows[:1] * 4, atol=1e-6)

    singled_out = bound(model.replace(st.Normal("b ~ exp(trait) + I(kind == 1)")), frame)
    assert Relabeller(singled_out).images(singled_out.parameters.start + 0.1) == []
