"""Clustered likelihoods, against hand-written integrals, lme4 and ordinal."""

import json

import numpy as np
import pandas as pd
import pytest
from references import DATA, bound, node_of
from scipy import stats
from scipy.special import expit, logsumexp, softmax

import stemic as st
from stemic.core.handle import record_of

EXACT = json.loads((DATA / "clusters.json").read_text())  # each integrated on a fine grid
LME4 = json.loads((DATA / "lme4.json").read_text())


def exact_case(name):
    case = EXACT[name]
    frame = st.datasets.schools() if name == "schools" else pd.read_csv(DATA / case["data"])
    nodes = [node_of(n["family"], n["formula"], **n.get("options", {})) for n in case["nodes"]]
    return st.Model(*nodes), frame


@pytest.mark.parametrize("name", EXACT)
def test_a_fit_is_the_exact_maximum(name):
    model, frame = exact_case(name)
    fit = model.fit(frame, seed=1)
    assert fit.converged
    assert fit.llf == pytest.approx(EXACT[name]["llf"], abs=0.01)
    assert fit.n_params == EXACT[name]["n_params"]
    assert fit.bic == pytest.approx(-2 * fit.llf + fit.n_params * np.log(len(frame)))
    assert fit.mechanism == ("MNAR" if name == "shared-parameter" else "MAR")
    for node, terms in EXACT[name]["params"].items():
        for term, (estimate, error) in terms.items():
            assert fit.params[node, term] == pytest.approx(estimate, abs=0.02 * error)
            assert fit.bse[node, term] == pytest.approx(error, rel=0.01)


@pytest.mark.parametrize("name", LME4)
def test_complete_data_give_what_r_gives(name):
    case = LME4[name]
    data = st.datasets.schools().dropna().query("sch <= 100")
    data = data.assign(
        passed=data["lpo"] > 40,
        errors=30 - data["apo"],
        grade=pd.cut(data["lpo"], [0, 35, 45, 99], labels=False),
    )
    fit = st.Model(node_of(case["family"], case["formula"])).fit(data, seed=1)
    assert fit.llf == pytest.approx(case["llf"], abs=0.002)
    count = np.size(case["fixed"])
    assert (abs(fit.params[:count] - case["fixed"]) < 0.01 * fit.bse[:count]).all()
    # lme4 takes the variances as known, where Louis' information does not.
    np.testing.assert_allclose(fit.bse[:count], case["se"], rtol=0.03)
    components = fit.params[count : count + np.size(case["components"])]
    np.testing.assert_allclose(components, case["components"], rtol=0.005, atol=1e-5)
    if case["family"] == "Normal":  # elsewhere lme4 gives modes, and not means
        first = fit.random_effects.loc[1]
        for statistic in ("mean", "sd"):
            found = first.xs(statistic, level="statistic")
            np.testing.assert_allclose(found, case[f"{statistic}s"], rtol=0.01, atol=1e-5)


def test_the_chains_plain_average_agrees_with_the_finished_fit():
    model, frame = exact_case("clinics")
    finished = model.fit(frame, seed=1)
    plain = model.fit(frame, seed=1, finish=False)
    # Its Monte Carlo error is at most 0.04 standard errors, and its bias under 0.1.
    assert (abs(plain.params - finished.params) < 0.2 * finished.bse).all()
    assert plain.llf == pytest.approx(finished.llf, abs=0.1)


GRID = np.linspace(-6, 6, 241)
LOG_NORMAL = stats.norm.logpdf(GRID) + np.log(GRID[1] - GRID[0])


def two_levels(seed, clusters=30, size=5):
    rng = np.random.default_rng(seed)
    g = np.repeat(np.arange(clusters), size)
    return rng, g, rng.normal(size=clusters)[g], rng.normal(size=len(g))


def assert_matches(fit, frame, of_cluster):
    total = sum(of_cluster(rows, fit.params) for _, rows in frame.groupby("g"))
    assert fit.llf == pytest.approx(total, abs=0.005 + 4 * fit.llf_se)
    assert fit.llf_se < 0.03


def normal_rows(rows, mean, p):
    """The log-likelihood of y with its random intercept integrated out, for each row of means."""
    covariance = p["y", "sigma"] ** 2 * np.eye(len(rows)) + p["y", "sd(Intercept)"] ** 2
    return stats.multivariate_normal(cov=covariance).logpdf(rows["y"].to_numpy() - mean)


def test_a_missing_count_of_a_cluster_is_summed_over():
    rng, g, u, e = two_levels(1)
    w = rng.poisson(3, 30)[g]
    frame = pd.DataFrame({"g": g, "w": np.where(g < 6, np.nan, w), "y": 0.7 * w + 0.6 * u + e})
    model = st.Model(st.Poisson("w ~ 1", per="g"), st.Normal("y ~ w + (1 | g)"))

    def of_cluster(rows, p):
        w = np.arange(40) if rows["w"].hasnans else rows["w"].to_numpy()[:1]
        mean = p["y", "Intercept"] + p["y", "w"] * w[:, None]
        prior = stats.poisson.logpmf(w, np.exp(p["w", "Intercept"]))
        return logsumexp(prior + normal_rows(rows, mean, p))

    assert_matches(model.fit(frame, seed=1), frame, of_cluster)


def test_both_modes_of_a_squared_cluster_value_are_integrated_and_drawn():
    rng, g, u, e = two_levels(2)
    w = np.r_[1.5, rng.normal(size=29)][g]
    frame = pd.DataFrame({"g": g, "w": np.where(g < 6, np.nan, w), "y": 2 * w**2 + 0.4 * u + e})
    model = st.Model(st.Normal("w ~ 1", per="g"), st.Normal("y ~ I(w ** 2) + (1 | g)"))
    fit = model.fit(frame, seed=1)
    fine = np.linspace(-6, 6, 2401)

    def terms(rows, p, w):
        mean = p["y", "Intercept"] + p["y", "I(w ** 2)"] * w[:, None] ** 2
        return stats.norm.logpdf(w, *p["w"]) + normal_rows(rows, mean, p)

    def of_cluster(rows, p):
        if not rows["w"].hasnans:
            return terms(rows, p, rows["w"].to_numpy()[:1]).item()
        return logsumexp(terms(rows, p, fine)) + np.log(fine[1] - fine[0])

    assert_matches(fit, frame, of_cluster)
    record = record_of(fit)
    drawn = record.binding.draw(record.theta, np.zeros(2000, dtype=int), 1)["w"]
    law = softmax(terms(frame[g == 0], fit.params, fine)).cumsum()
    assert 0.2 < (drawn > 0).mean() < 0.8
    assert stats.kstest(drawn, lambda w: np.interp(w, fine + 0.0025, law)).pvalue > 0.001


def test_a_censored_value_of_a_cluster_is_integrated_beyond_its_limit():
    rng, g, u, e = two_levels(3)
    w = rng.normal(size=30)[g]
    frame = pd.DataFrame({"g": g, "w": w.clip(min=-0.5), "low": w < -0.5, "y": w + 0.6 * u + e})
    model = st.Model(st.Normal("w ~ 1", per="g", below="low"), st.Normal("y ~ w + (1 | g)"))
    fit = model.fit(frame, seed=1)

    def of_cluster(rows, p):
        is_low = rows["low"].iloc[0]
        w = -0.5 - 0.005 * (np.arange(1200) + 0.5) if is_low else rows["w"].to_numpy()[:1]
        mean = p["y", "Intercept"] + p["y", "w"] * w[:, None]
        terms = stats.norm.logpdf(w, *p["w"]) + normal_rows(rows, mean, p)
        return logsumexp(terms) + is_low * np.log(0.005)

    assert_matches(fit, frame, of_cluster)
    completed = fit.impute(1, seed=1)[0]
    assert (completed["w"][frame["low"]] < -0.5).all()
    assert (completed.groupby("g")["w"].nunique() == 1).all()


def test_the_levels_of_a_multinomial_have_correlated_intercepts():
    rng, g, u, _ = two_levels(4, 40, 8)
    logits = np.column_stack([0 * u, u, 0.5 * u + rng.normal(size=40)[g]])
    frame = pd.DataFrame({"g": g, "y": (logits + rng.gumbel(size=logits.shape)).argmax(axis=1)})
    fit = st.Model(st.Multinomial("y ~ (1 | g)")).fit(frame, seed=1)
    a, b = np.meshgrid(GRID[::4], GRID[::4])

    def of_cluster(rows, p):
        p = p["y"]
        r = p["corr(1: Intercept, 2: Intercept)"]
        first = p["1: Intercept"] + p["sd(1: Intercept)"] * a
        second = p["2: Intercept"] + p["sd(2: Intercept)"] * (r * a + np.sqrt(1 - r * r) * b)
        chances = softmax(np.array([0 * a, first, second]), axis=0)
        prior = np.add.outer(LOG_NORMAL[::4], LOG_NORMAL[::4]) + 2 * np.log(4)
        return logsumexp(np.log(chances[rows["y"]]).sum(axis=0) + prior)

    assert_matches(fit, frame, of_cluster)
    other_reference = fit.model.fit(frame.assign(y=(frame["y"] + 1) % 3), seed=1)
    assert other_reference.llf == pytest.approx(fit.llf, abs=0.01)


def test_lattices_integrate_four_effects():
    rng, g, _, _ = two_levels(5, 40, 6)
    names = list("abcd")
    chances = expit(1.2 * rng.normal(size=(40, 4))[g])
    frame = pd.DataFrame(rng.random(chances.shape) < chances, columns=names).assign(g=g)
    nodes = [st.Bernoulli(f"{name} ~ (1 | g)") for name in names]
    together = st.Model(nodes).fit(frame, seed=1, tolerance=0.03)
    apart = [st.Model(node).fit(frame, seed=1) for node in nodes]
    assert 0 < together.llf_se < 0.03
    assert together.llf == pytest.approx(sum(fit.llf for fit in apart), abs=4 * together.llf_se)
    np.testing.assert_allclose(together.bse, pd.concat([fit.bse for fit in apart]), rtol=0.03)


def test_a_read_intercept_beside_a_slope_is_the_same_model():
    rng, g, u, e = two_levels(6, 40, 6)
    t = rng.normal(3, size=len(g))
    x = 5 * (u + (0.4 * u + 0.5 * rng.normal(size=40)[g]) * t + e)
    frame = pd.DataFrame({"g": g, "t": t, "x": x, "y": u + rng.normal(size=len(g))})
    node = st.Normal("x ~ t + (1 + t | g)")
    alone = st.Model(node).fit(frame, seed=1)
    model = st.Model(node, st.Normal("y ~ random(x)"))
    unlinked = model.fit(frame, fixed={("y", "random(x)"): 0}, seed=1)
    order = alone.params["x"].index
    np.testing.assert_allclose(unlinked.params["x"][order], alone.params["x"], rtol=0.01)
    np.testing.assert_allclose(unlinked.bse["x"][order], alone.bse["x"], rtol=0.01)
    np.testing.assert_allclose(unlinked.random_effects, alone.random_effects, atol=0.03)
    linked = model.fit(frame, seed=1)
    assert linked.params["y", "random(x)"] == pytest.approx(
        0.2, abs=3 * linked.bse["y", "random(x)"]
    )


def test_the_information_is_the_curvature_of_the_likelihood():
    model, frame = exact_case("slopes")
    binding = bound(model, frame)
    problem = binding.problem
    theta = binding.parameters.start + 0.1 * binding.parameters.free
    levels = problem.new_levels()
    at = problem.integrate(theta, levels, 0, order=2, tolerance=1e-5, by_unit=True)
    assert at.scores.shape[0] == frame["site"].nunique()
    free = binding.parameters.free
    for p in np.flatnonzero(free):
        step = 1e-4 * (np.arange(len(theta)) == p)
        above, below = (problem.integrate(theta + s, levels, 0, order=1) for s in (step, -step))
        assert at.score[p] == pytest.approx((above.value - below.value) / 2e-4, abs=0.01)
        curvature = (below.score - above.score) / 2e-4
        np.testing.assert_allclose(at.observed[p, free], curvature[free], atol=0.05)


def test_frequency_weights_are_further_rows_of_a_cluster():
    model, frame = exact_case("clinics")
    frame["count"] = np.arange(len(frame)) % 3
    weighted = model.fit(frame, weights="count", seed=1)
    repeated = model.fit(frame.loc[frame.index.repeat(frame["count"])], seed=1)
    assert weighted.llf == pytest.approx(repeated.llf, abs=0.01)
    np.testing.assert_allclose(weighted.bse, repeated.bse, rtol=0.01)
    completed = weighted.impute(1, seed=1)[0]
    assert (completed.groupby("clinic")["urban"].nunique() == 1).all()


def test_large_clusters_are_not_mistaken_for_missing_information():
    _, g, u, e = two_levels(7, 12, 400)
    fit = st.Model(st.Normal("y ~ (1 | g)")).fit(pd.DataFrame({"g": g, "y": 30 * u + e}), seed=1)
    means = pd.Series(30 * u + e).groupby(g).mean()
    assert fit.notes == []
    assert fit.bse["y", "Intercept"] == pytest.approx(means.std(ddof=0) / np.sqrt(12), rel=0.002)
