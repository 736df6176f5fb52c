import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from scipy.special import expit, logit

import stemic as st
from stemic.api.assumptions import assumption_of
from stemic.core.handle import record_of

DRUG = {"arm": "drug"}
COPIES = 4_000


def drawn(fit, *deltas, row=None, seed=1):
    """One completed set at the estimates, or many copies of one row."""
    record = record_of(fit)
    rows = record.binding.units.subjects if row is None else np.full(COPIES, row)
    sampler = assumption_of(deltas).sampler(record.binding) if deltas else record.binding.draw
    return pd.DataFrame(sampler(record.theta, rows, seed))


def assert_has_law(sample, support, mass):
    shares = (sample.to_numpy()[:, None] == np.asarray(support)).mean(axis=0)
    error = np.sqrt(mass * (1 - mass) / len(sample))
    assert (np.abs(shares - mass) <= 4.5 * error + 2 / len(sample)).all()


@pytest.fixture(scope="module")
def trial():
    rng = np.random.default_rng(0)
    arm = rng.choice(["ctl", "drug", "low"], 300)
    v1 = 0.4 * (arm == "drug") + rng.normal(size=300)
    v2 = 0.9 * v1 + 0.6 * rng.normal(size=300)
    v3 = 0.3 * v1 + 0.5 * v2 + 0.6 * rng.normal(size=300)
    data = pd.DataFrame({"arm": arm, "v1": v1, "v2": v2, "v3": v3})
    data.loc[:59, ["v1", "v2"]] = np.nan
    data.loc[30:119, "v3"] = np.nan
    data.loc[60:89, "v2"] = np.nan
    return data, st.Model(st.MultivariateNormal("v1 + v2 + v3 ~ arm")).fit(data, seed=1)


def test_later_cells_follow_by_their_conditional_regression_and_earlier_ones_stay(trial):
    data, fit = trial
    b = fit.params
    change = drawn(fit, st.Delta("v1", by=-2)) - drawn(fit)
    path = [1, b["v2", "v1"], b["v3", "v1"] + b["v3", "v2"] * b["v2", "v1"]]
    np.testing.assert_allclose(change.loc[30:59], np.tile(path, (30, 1)) * -2, atol=1e-9)
    # Where v3 is recorded, it holds v2 back.
    prior, evidence = b["v2", "sigma"] ** -2, b["v3", "v2"] / b["v3", "sigma"] ** 2
    slope = (prior * b["v2", "v1"] - evidence * b["v3", "v1"]) / (prior + evidence * b["v3", "v2"])
    np.testing.assert_allclose(change.loc[:29, "v2"], -2 * slope, atol=1e-9)
    assert (change.loc[60:] == 0).all(axis=None)
    later = drawn(fit, st.Delta("v2", DRUG, by=-2)) - drawn(fit)
    assert (later["v1"] == 0).all() and (later[data["arm"] != "drug"] == 0).all(axis=None)


def test_shifts_add_up_in_any_order_and_carry_can_be_declined(trial):
    data, fit = trial
    one, two = st.Delta("v1", DRUG, by=-2), st.Delta("v2", by=1)
    both = drawn(fit, one, two)
    np.testing.assert_allclose(both, drawn(fit, one) + drawn(fit, two) - drawn(fit), atol=1e-9)
    assert both.equals(drawn(fit, two, one))
    flat = drawn(fit, st.Delta(["v1", "v2"], by=3, carry=False)) - drawn(fit)
    np.testing.assert_allclose(flat, data[["v1", "v2", "v3"]].isna() * [3, 3, 0], atol=1e-12)


def test_a_second_shift_at_zero_changes_no_estimate(trial):
    one, two, analysis = st.Delta("v1", DRUG), st.Delta("v2", DRUG), st.Regression("v3 ~ arm")
    alone = st.sensitivity(trial[1], one, [-2, -1, 0], analysis, m=3, seed=1).table
    grid = st.sensitivity(trial[1], [one, two], [[-2, -1, 0], [0]], analysis, m=3, seed=1).table
    assert grid.droplevel("value_2").equals(alone)
    steps = np.diff(alone["estimate"].xs("arm[T.drug]", level="term"))
    assert steps[0] == pytest.approx(steps[1], abs=1e-9) and steps[0] > 0.01


@pytest.mark.parametrize("kind", [np.array, pd.Series, pd.Index, pd.Categorical, set, tuple])
def test_any_collection_of_levels_picks_a_group(trial, kind):
    expected = drawn(trial[1], st.Delta("v3", {"arm": ["drug", "low"]}, by=1))
    assert drawn(trial[1], st.Delta("v3", {"arm": kind(["drug", "low"])}, by=1)).equals(expected)


@pytest.fixture(scope="module")
def mixed():
    """Row 0 lacks all but y. Rows 1 to 4 each lack one column, which y reads."""
    rng = np.random.default_rng(1)
    x = rng.lognormal(0, 0.5, 500)
    flag = rng.random(500) < expit(np.log(x))
    grade = np.digitize(flag + rng.logistic(size=500), [-0.5, 1.0]) * 5
    k = rng.poisson(2 + flag)
    y = 0.5 * x + flag + 0.2 * grade + 0.7 * k + rng.normal(size=500)
    data = pd.DataFrame({"x": x, "flag": flag, "grade": grade, "k": k, "y": y}).astype(float)
    for row, name in enumerate(["x", "flag", "grade", "k"], 1):
        data.loc[[0, row], name] = np.nan
    data.loc[5, ["x", "flag"]] = np.nan
    model = st.Model(
        st.LogNormal("x ~ 1"),
        st.Bernoulli("flag ~ log(x)"),
        st.Ordinal("grade ~ flag"),
        st.Poisson("k ~ flag"),
        st.Normal("y ~ x + flag + grade + k"),
    )
    return data, model.fit(data, seed=1)


def joint(fit, x, flag, grade, k, y):
    """The joint density, up to terms in x alone."""
    b = fit.params
    cuts = np.r_[-np.inf, b["grade"].iloc[1:], np.inf]
    level = np.asarray(grade).astype(int) // 5
    eta = b["grade", "flag"] * flag
    mean = b["y", "Intercept"] + b["y", "x"] * x + b["y", "flag"] * flag
    return (
        stats.bernoulli.pmf(flag, expit(b["flag", "Intercept"] + b["flag", "log(x)"] * np.log(x)))
        * (expit(cuts[level + 1] - eta) - expit(cuts[level] - eta))
        * stats.poisson.pmf(k, np.exp(b["k", "Intercept"] + b["k", "flag"] * flag))
        * stats.norm.pdf(y, mean + b["y", "grade"] * grade + b["y", "k"] * k, b["y", "sigma"])
    )


@pytest.mark.parametrize("name", ["x", "flag", "grade", "k"])
def test_a_shift_of_zero_changes_no_bit(mixed, name):
    fit, other = mixed[1], st.Delta("flag", by=1.5)
    assert drawn(fit, st.Delta(name, by=0), row=0).equals(drawn(fit, row=0))
    assert drawn(fit, st.Delta(name, by=0), other).equals(drawn(fit, other))


@pytest.mark.parametrize(("name", "row", "levels"), [("flag", 2, [0, 1]), ("grade", 3, [0, 5, 10])])
def test_the_log_odds_of_the_whole_conditional_law_move(mixed, name, row, levels):
    data, fit = mixed
    mass = joint(fit, **(data.loc[row].to_dict() | {name: np.array(levels)}))
    below = expit(logit(np.cumsum(mass)[:-1] / mass.sum()) - 1.2)
    shifted = drawn(fit, st.Delta(name, by=1.2), row=row)[name]
    assert_has_law(shifted, levels, np.diff(np.r_[0, below, 1]))
    assert (shifted >= drawn(fit, row=row)[name]).all()


@pytest.mark.parametrize(("scale", "by"), [("link", 1.0), ("link", -1.0), ("data", 2.0)])
def test_the_mean_of_a_count_moves_in_full_though_a_node_reads_it(mixed, scale, by):
    data, fit = mixed
    counts = np.arange(30)
    mass = joint(fit, **(data.loc[4].to_dict() | {"k": counts}))
    mean = counts @ mass / mass.sum()
    target = mean * np.exp(by) if scale == "link" else mean + by
    tilt = optimize.brentq(lambda t: (counts - target) @ (mass * np.exp(t * counts)), -10, 10)
    tilted = mass * np.exp(tilt * counts)
    shifted = drawn(fit, st.Delta("k", by=by, scale=scale), row=4)["k"]
    assert_has_law(shifted, counts, tilted / tilted.sum())


@pytest.mark.parametrize("level", [3, 100])
@pytest.mark.parametrize("family", [st.Poisson, st.NegativeBinomial])
def test_an_unread_count_keeps_its_family(family, level):
    counts = np.random.default_rng(0).negative_binomial(2, 2 / (2 + level), 300)
    fit = st.Model(family("k ~ 1")).fit(pd.DataFrame({"k": np.r_[np.nan, counts]}), seed=1)
    mean = np.exp(fit.params["k", "Intercept"] + 0.7)
    law = stats.poisson(mean)
    if family is st.NegativeBinomial:
        size = 1 / fit.params["k", "alpha"]
        law = stats.nbinom(size, size / (size + mean))
    cuts = np.unique(law.ppf([0.02, 0.2, 0.5, 0.8, 0.98]))
    shifted = drawn(fit, st.Delta("k", by=0.7), row=0)["k"]
    bins = pd.Series(np.searchsorted(cuts, shifted))
    assert_has_law(bins, range(len(cuts) + 1), np.diff(np.r_[0, law.cdf(cuts), 1]))


def test_a_discrete_cell_follows_a_shifted_one(mixed):
    data, fit = mixed
    shifted = drawn(fit, st.Delta("x", by=-1), row=5)
    np.testing.assert_allclose(shifted["x"], drawn(fit, row=5)["x"] / np.e)
    given = data.loc[5].to_dict() | {"x": shifted["x"].to_numpy()}
    no, yes = (joint(fit, **(given | {"flag": flag})) for flag in (0, 1))
    assert shifted["flag"].mean() == pytest.approx(np.mean(yes / (no + yes)), abs=2 / COPIES**0.5)


def test_a_continuous_cell_follows_where_its_whole_shape_changes():
    rng = np.random.default_rng(2)
    a = rng.normal(size=500)
    mean = expit(a)
    data = pd.DataFrame({"a": a, "p": rng.beta(8 * mean, 8 * (1 - mean)).clip(1e-6, 1 - 1e-6)})
    data.loc[0] = np.nan
    fit = st.Model(st.Normal("a ~ 1"), st.Beta("p ~ a")).fit(data, seed=1)
    shifted = drawn(fit, st.Delta("a", by=-1), row=0)
    b = fit.params["p"]
    mean = expit(b["Intercept"] + b["a"] * shifted["a"])
    ranks = stats.beta.cdf(shifted["p"], b["precision"] * mean, b["precision"] * (1 - mean))
    assert stats.kstest(ranks, "uniform").pvalue > 1e-3


@pytest.fixture(scope="module")
def pressure():
    sbp = np.random.default_rng(2).lognormal(4.9, 0.15, 200)
    sbp[:40] = np.nan
    return st.Model(st.LogNormal("sbp ~ 1")).fit(pd.DataFrame({"sbp": sbp}), seed=1)


def test_the_output_names_the_scale_and_doubts_an_absurd_size(pressure):
    with pytest.warns(st.StemicWarning, match=r"5 in log\(sbp\) multiplies .* by 148.*'data'"):
        st.sensitivity(pressure, st.Delta("sbp"), [0, 5, 20], seed=1)
    curve = st.sensitivity(pressure, st.Delta("sbp"), [0, 0.1], seed=1)
    assert "value (log scale)" in str(curve) and "log scale" in curve.notes[0]
    assert curve.plot()[-1].get_xlabel() == "Shift of log(sbp)\n(log scale)"


def test_a_shift_in_the_data_s_units_is_exact_and_never_impossible(pressure):
    curve = st.sensitivity(pressure, st.Delta("sbp", scale="data"), [0, 5], seed=1)
    assert np.diff(curve.profile["implied"]).item() == pytest.approx(5)
    assert "data units" in str(curve)
    with pytest.warns(st.StemicWarning, match="At -130: .*% of the imputed values of 'sbp'"):
        st.sensitivity(pressure, st.Delta("sbp", scale="data"), [-130, 0], seed=1)
    assert (drawn(pressure, st.Delta("sbp", scale="data", by=-130))["sbp"] > 0).all()


@pytest.mark.parametrize(
    ("delta", "message"),
    [
        (lambda: st.Delta("x", scale="log"), "scale='log' is not known"),
        (lambda: st.Delta("x", by=[1, 2]), "one finite number"),
        (lambda: st.Delta(["x", "x"]), "twice"),
        (lambda: st.Delta([]), "no column"),
        (lambda: st.Delta("x", -2), "as by="),
        (lambda: st.Delta("x", {"y": []}), "no value"),
        (lambda: st.Delta(["x", "flg"]), "Did you mean 'flag'"),
        (lambda: st.Delta("flag", scale="data"), "no units"),
    ],
)
def test_bad_shifts(mixed, delta, message):
    with pytest.raises(st.StemicError, match=message):
        st.sensitivity(mixed[1], delta())
