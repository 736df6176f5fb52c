"""What is done with a clustered fit."""

import pickle

import numpy as np
import pandas as pd
import pytest
from references import DATA
from scipy import stats

import stemic as st
from stemic.core.handle import record_of
from stemic.core.notes import as_note
from stemic.estimation.refit import Refitter
from stemic.imputation.residuals import quantile_residuals

MODEL = st.Model(
    st.Normal("w ~ 1", per="g"), st.Normal("x ~ w + (1 | g)"), st.Normal("y ~ x + w + (1 | g)")
)
INTERCEPTS = st.Model(st.Normal("y ~ (1 | g)"))


def simulate(seed, clusters=40, size=6, between=1.0):
    rng = np.random.default_rng(seed)
    g = np.repeat(np.arange(clusters), size)
    w, a, b = rng.normal(size=(3, clusters))[:, g]
    x = 0.5 * w + between * a + rng.normal(size=len(g))
    y = x + w + between * b + rng.normal(size=len(g))
    frame = pd.DataFrame({"g": g, "w": w, "x": x, "y": y})
    frame.loc[rng.random(len(g)) < 0.2, "x"] = np.nan
    frame.loc[g % 8 == 1, "w"] = np.nan
    return frame


@pytest.fixture(scope="module")
def frame():
    return simulate(0)


@pytest.fixture(scope="module")
def fit(frame):
    return MODEL.fit(frame, seed=1)


def codes(result):
    return [as_note(note).code for note in result.notes]


def normal_law(p, rows):
    """The mean and covariance of w, each x and each y in one cluster, given those recorded."""
    n = len(rows)
    ones, eye, none = np.ones((n, 1)), np.eye(n), np.zeros((n, n))
    w = np.r_[p["w", "Intercept"], p["w", "sigma"], np.zeros(2 + 2 * n)][None]
    x = np.hstack([ones * [p["x", "Intercept"], 0, p["x", "sd(Intercept)"], 0], eye, none])
    y = np.hstack([ones * [p["y", "Intercept"], 0, 0, p["y", "sd(Intercept)"]], none, eye])
    x[:, 4:] *= p["x", "sigma"]
    y[:, 4:] *= p["y", "sigma"]
    x += p["x", "w"] * w
    y += p["y", "x"] * x + p["y", "w"] * w
    mean, loadings = np.split(np.vstack([w, x, y]), [1], axis=1)
    covariance = loadings @ loadings.T
    values = np.r_[rows["w"].iloc[0], rows["x"], rows["y"]]
    seen = ~np.isnan(values)
    gain = np.linalg.solve(covariance[np.ix_(seen, seen)], covariance[seen]).T
    return mean[:, 0] + gain @ (values - mean[:, 0])[seen], covariance - gain @ covariance[seen]


def test_draws_have_the_joint_law_of_a_cluster_given_its_recorded_rows(fit, frame):
    record = record_of(fit)
    rows = np.flatnonzero(frame["g"] == 1)
    count = 4000
    drawn = record.binding.draw(record.theta, np.tile(rows, count), 1)
    w, x = (drawn[name].reshape(count, -1) for name in "wx")
    assert (np.ptp(w, axis=1) == 0).all()
    mean, covariance = normal_law(fit.params, frame.iloc[rows])
    gaps = np.flatnonzero(np.r_[True, frame["x"].iloc[rows].isna()])
    assert len(gaps) > 1
    factor = np.linalg.cholesky(covariance[np.ix_(gaps, gaps)])
    z = np.linalg.solve(factor, (np.column_stack([w[:, 0], x])[:, gaps] - mean[gaps]).T)
    assert abs(z.mean(axis=1)).max() < 4 / np.sqrt(count)
    assert abs(np.cov(z) - np.eye(len(gaps))).max() < 4 * np.sqrt(2 / count)


def test_a_new_row_is_predicted_from_its_cluster_if_the_fit_has_seen_that(fit, frame, tmp_path):
    new = pd.DataFrame({"g": [3, 99], "w": [np.nan, 0.5], "x": 1.0, "y": np.nan}, index=[-1, -2])
    predicted = fit.predict(new, "y")
    seen, _ = normal_law(fit.params, pd.concat([frame[frame["g"] == 3], new[:1]]))
    unseen, variance = normal_law(fit.params, new[1:])
    np.testing.assert_allclose(predicted, [seen[-1], unseen[-1]], rtol=1e-6)

    sets = fit.impute(200, data=new, proper=False, seed=1)
    assert "clusters seen" in codes(sets)
    for each in (sets, pickle.loads(pickle.dumps(sets[:1]))):
        assert each[0]["w"].tolist() == [frame["w"][18], 0.5]
    y = np.array([sets[j]["y"].iloc[1] for j in range(200)])
    assert stats.kstest(y, stats.norm(unseen[-1], np.sqrt(variance[-1, -1])).cdf).pvalue > 0.001

    fit.save(tmp_path / "fit.json")
    loaded = st.load(tmp_path / "fit.json")
    alone, _ = normal_law(fit.params, new[:1])
    np.testing.assert_allclose(loaded.predict(new, "y"), [alone[-1], unseen[-1]], rtol=1e-6)
    with pytest.raises(st.StemicError, match="no cluster's data"):
        _ = loaded.random_effects


def test_fitted_rows_that_are_given_again_count_once(fit, frame):
    first = frame[:4]
    expected, _ = normal_law(fit.params, first.assign(y=np.nan))
    np.testing.assert_allclose(fit.predict(first, "y"), expected[-4:], rtol=1e-6)


def test_new_rows_that_contradict_a_fitted_cluster_start_afresh(fit):
    with pytest.warns(st.StemicWarning, match="contradict"):
        assert fit.impute(1, data=simulate(5)[:12], seed=1)[0].notna().all(axis=None)


def test_a_saved_fit_holds_no_labels(frame, tmp_path):
    named = frame.assign(g=frame["g"].map("school-{}".format))
    MODEL.fit(named, seed=1).save(tmp_path / "fit.json")
    assert "school-" not in (tmp_path / "fit.json").read_text()


def test_a_refit_takes_each_copy_of_a_cluster_as_a_cluster(fit, frame):
    record = record_of(fit)
    rng = np.random.default_rng(1)
    rows = record.binding.units.resample(rng)
    theta, llf = Refitter(record).maximum(rows, rng)
    again = MODEL.fit(frame.iloc[rows].assign(g=np.arange(len(rows)) // 6), seed=1)
    assert llf == pytest.approx(again.llf, abs=0.02)
    assert (abs(record.parameters.to_user(theta) - again.params) < 0.1 * again.bse).all()


@pytest.mark.parametrize(("between", "winner"), [(1.0, "clustered"), (0.0, "plain")])
def test_bic_finds_a_random_intercept_only_if_it_is_there(between, winner):
    frame = simulate(2, between=between)
    plain = MODEL.replace(st.Normal("x ~ w"), st.Normal("y ~ x + w"))
    ranking = st.rank({"plain": plain, "clustered": MODEL}, frame, seed=1, n_jobs=1)
    assert ranking.table.index[0] == winner


def test_the_error_of_a_difference_is_summed_by_cluster():
    frame = simulate(3)[["g", "y"]]
    candidates = {"clustered": INTERCEPTS, "plain": st.Model(st.Normal("y ~ 1"))}
    ranking = st.rank(candidates, frame, seed=1, n_jobs=1)
    mean, between, within = ranking["clustered"].params
    y = frame["y"].to_numpy().reshape(-1, 6)
    clustered = stats.multivariate_normal(cov=within**2 * np.eye(6) + between**2).logpdf(y - mean)
    differences = clustered - stats.norm(*ranking["plain"].params).logpdf(y).sum(axis=1)
    expected = 2 * differences.std() * np.sqrt(len(y))
    assert ranking.table.loc["plain", "delta_se"] == pytest.approx(expected, rel=1e-4)
    stored = pickle.loads(pickle.dumps(ranking))
    assert record_of(stored["plain"]).binding.units.n_units == len(y)

    test = ranking["clustered"].compare_lr_test(ranking["plain"])
    assert test.p == pytest.approx(stats.chi2.sf(2 * differences.sum(), 1) / 2, rel=1e-3)


def test_a_value_a_cluster_is_not_ranked_against_a_value_a_row(frame):
    with pytest.raises(st.StemicError, match="same per="):
        st.rank({"a": MODEL, "b": MODEL.replace(st.Normal("w ~ 1"))}, frame)


@pytest.mark.filterwarnings("error::stemic.StemicWarning")
@pytest.mark.parametrize("bracket", ["(1 | g)", "(1 + x | g)"])
def test_a_variance_of_zero_is_a_result(bracket):
    rng = np.random.default_rng(4)
    g = np.repeat(np.arange(30), 6)
    x = np.tile(np.arange(6.0), 30)
    noise = rng.normal(size=(30, 6))
    design = np.column_stack([np.ones(6), x[:6]])
    noise -= 0.5 * noise @ design @ np.linalg.pinv(design)  # clusters differ less than by chance
    frame = pd.DataFrame({"g": g, "x": x, "y": x + noise.ravel()})
    frame.loc[::17, "y"] = np.nan
    fit = st.Model(st.Normal(f"y ~ x + {bracket}")).fit(frame, seed=1)
    plain = st.Model(st.Normal("y ~ x")).fit(frame, seed=1)
    assert fit.converged
    assert fit.params["y", "sd(Intercept)"] == 0
    assert codes(fit) == ["zero variance"]
    assert "on the edge" in str(fit)
    assert fit.llf == pytest.approx(plain.llf, abs=1e-3)
    assert fit.bse["y", "x"] == pytest.approx(plain.bse["y", "x"], rel=0.01)
    assert fit.compare_lr_test(plain).p == 1
    assert (fit.random_effects == 0).all(axis=None)
    for proper in (True, "bootstrap"):
        assert (fit.impute(3, proper=proper, seed=1)[2]["y"] - x).abs().max() < 5


def test_reading_an_intercept_that_does_not_vary_is_doubted(frame):
    within = frame["y"] - 0.9 * frame.groupby("g")["y"].transform("mean")
    model = st.Model(st.Normal("x ~ (1 | g)"), st.Normal("y ~ random(x)"))
    with pytest.warns(st.StemicWarning) as caught:
        model.fit(frame.assign(x=within, y=frame["w"].fillna(0) + frame["x"]), seed=1)
    assert any("may not vary at all" in str(warning.message) for warning in caught)


def test_the_other_sign_of_an_effect_is_not_another_peak(fit):
    record = record_of(fit)
    problem = record.binding.problem
    mirrored = record.theta.copy()
    mirrored[record.parameters.position(("y", "sd(Intercept)"))] *= -1
    assert problem.integrate(mirrored, problem.new_levels(), 0).value == pytest.approx(fit.llf)
    np.testing.assert_array_equal(problem.aligned(mirrored, record.theta), record.theta)


def test_a_search_adds_a_random_intercept_and_drops_an_idle_one():
    frame = simulate(9, between=0.0).dropna()
    frame["y"] += 2 * np.sin(frame["g"])
    start = st.Model(st.Normal("x ~ w + (1 | g)"), st.Normal("y ~ x + w"))
    found = st.search(start, frame, seed=1).best.model
    assert [node.formula for node in found.nodes] == ["x ~ w", "y ~ x + w + (1 | g)"]


def test_the_imputer_fills_a_gap_from_its_whole_cluster(fit, frame):
    filled = st.Imputer(MODEL, seed=1).fit_transform(frame)
    mean, _ = normal_law(fit.params, frame[frame["g"] == 1])
    np.testing.assert_allclose(filled.loc[6, "w"], mean[0], atol=0.005)
    np.testing.assert_allclose(filled.loc[6:11, "x"], mean[1:7], atol=0.005)


def test_the_profile_interval_of_a_deviation_ends_at_the_cut_or_at_zero():
    noise = np.random.default_rng(6).normal(size=(40, 6))
    noise += (np.sqrt(1.2 / 6) * np.resize([-1, 1], 40) - noise.mean(axis=1))[:, None]  # F is 1.2
    frame = pd.DataFrame({"g": np.arange(240) // 6, "y": noise.ravel()})
    fit = INTERCEPTS.fit(frame, seed=1)
    key = ("y", "sd(Intercept)")
    lower, upper = fit.conf_int(method="profile", params=[key]).loc[key]
    assert lower == 0 < fit.params[key]
    falls = [fit.llf - INTERCEPTS.fit(frame, fixed={key: v}, seed=1).llf for v in (lower, upper)]
    assert falls[0] < 1.92
    assert falls[1] == pytest.approx(1.92, abs=0.02)


def test_parameters_are_drawn_with_the_degrees_of_freedom_of_few_clusters():
    frame = simulate(7, clusters=7, size=40, between=3.0)[["g", "y"]]
    with pytest.warns(st.StemicWarning, match="only 7 clusters"):
        fit = INTERCEPTS.fit(frame, seed=1)
    record = record_of(fit)
    thetas = record_of(fit.impute(600, seed=1)).thetas
    means = frame.groupby("g")["y"].mean()
    posterior = stats.t(6, means.mean(), means.sem())
    drawn = record.parameters.to_user(thetas)[:, 0]
    assert stats.kstest(drawn, posterior.cdf).pvalue > 0.001
    assert drawn.std() > 1.15 * fit.bse["y", "Intercept"]  # which the normal law would give


def test_a_shift_keeps_the_effects_and_moves_a_cluster_value_whole(fit, frame):
    plain = fit.impute(1, proper=False, seed=1)[0]
    moved = fit.impute(1, proper=False, assume=st.Delta("x", by=2), seed=1)[0] - plain
    np.testing.assert_allclose(moved["x"], 2 * frame["x"].isna(), atol=1e-9)
    assert (moved["w"] == 0).all()

    moved = fit.impute(1, proper=False, assume=st.Delta("w", by=1), seed=1)[0] - plain
    np.testing.assert_allclose(moved["w"], frame["w"].isna(), atol=1e-9)
    p = fit.params
    own, told = p["x", "sigma"] ** -2, p["y", "x"] / p["y", "sigma"] ** 2
    follows = (own * p["x", "w"] - told * p["y", "w"]) / (own + told * p["y", "x"])
    both = frame["w"].isna() & frame["x"].isna()
    np.testing.assert_allclose(moved["x"], follows * both, atol=1e-9)


@pytest.mark.filterwarnings("ignore:These intervals rest")  # only the profile is checked
def test_a_shared_parameter_can_be_varied_from_a_mar_fit():
    visits = pd.read_csv(DATA / "visits.csv")
    fit = st.Model(st.Normal("y ~ time + (1 | subject)")).fit(visits, seed=1)
    key = ("missing(y)", "random(y)")
    curve = st.sensitivity(fit, key, [0, 0.660423], st.Regression("y ~ time"), m=2, seed=1)
    assert curve.profile["llf"].max() == pytest.approx(-1026.7737, abs=0.01)  # the free maximum


def test_jumping_to_reference_keeps_a_subjects_own_site():
    rng = np.random.default_rng(8)
    site = np.repeat(np.arange(20), 10)
    arm = np.arange(200) % 2
    y = 3 * arm + 5 * rng.normal(size=20)[site] + 0.1 * rng.normal(size=200)
    gaps = np.arange(200) % 10 == 1
    frame = pd.DataFrame({"site": site, "arm": arm, "y": np.where(gaps, np.nan, y)})
    fit = st.Model(st.Normal("y ~ arm + (1 | site)")).fit(frame, seed=1)
    jump = st.Reference("jump", arm="arm", control=0, visits=["y"])
    completed = fit.impute(1, assume=jump, seed=1)[0]
    np.testing.assert_allclose(completed["y"][gaps], y[gaps] - 3, atol=0.6)


def test_residuals_and_effects_are_plotted_at_their_own_levels(fit):
    checks = quantile_residuals(record_of(fit))
    assert [len(check.values) for check in checks] == [40, 240, 240]
    assert all(stats.kstest(check.values, "norm").pvalue > 0.001 for check in checks)
    axes = fit.plot("random_effects")
    heights = axes[1].collections[1].get_offsets()[:, 1]
    np.testing.assert_allclose(heights, np.sort(fit.random_effects["y", "Intercept", "mean"]))
