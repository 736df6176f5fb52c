import numpy as np
import pandas as pd
import pytest
from references import CASES, data_of, model_of
from scipy import stats
from scipy.special import expit

import stemic as st
from stemic.core.handle import record_of

ANALYSIS = st.Regression("y ~ x + z + group")


@pytest.mark.parametrize("start", ["mroz/mar", "mroz/mnar"])
def test_the_mroz_profile(start):
    expected = {float(value): llf for value, llf in CASES["mroz/mnar"]["profile"]["llf"].items()}
    fit = model_of(start).fit(data_of(start), seed=1)
    curve = st.sensitivity(fit, ("missing(lwage)", "lwage"), list(expected), seed=1)
    assert curve.profile["llf"].to_dict() == pytest.approx(expected, abs=0.05)
    assert curve.profile["implied"].is_monotonic_increasing
    for end in curve.not_rejected[0]:
        held = model_of("mroz/mnar").fit(
            data_of(start), fixed={("missing(lwage)", "lwage"): end}, seed=1
        )
        assert 2 * (CASES["mroz/mnar"]["llf"] - held.llf) == pytest.approx(3.841, abs=0.15)


@pytest.fixture(scope="module")
def selected():
    rng = np.random.default_rng(0)
    arm = np.arange(3000) % 2
    y = arm + rng.normal(size=3000)
    frame = pd.DataFrame(
        {"arm": arm, "y": np.where(rng.random(3000) < expit(-1.5 + 1.5 * y), np.nan, y)}
    )
    return st.Model(st.Normal("y ~ arm")).fit(frame, seed=1)


def test_the_true_coefficient_recovers_the_effect_where_mar_is_biased(selected):
    table = st.sensitivity(
        selected, ("missing(y)", "y"), [0, 1.5], st.Regression("y ~ arm"), seed=1
    ).table
    distance = (table["estimate"] - 1) / table["se"]
    assert abs(distance[1.5, "arm"]) < 3 and distance[0, "arm"] < -4


@pytest.mark.parametrize("parameter", [("missing(x)", "x"), st.Delta("x")])
def test_zero_gives_the_mar_answer(fit, parameter):
    row = st.sensitivity(fit, parameter, [0], ANALYSIS, m=200, seed=1).table.loc[0.0, "x"]
    mar = st.infer(fit, ANALYSIS, "rubin", m=200, seed=2).table.loc["x"]
    assert row["estimate"] == pytest.approx(
        mar["estimate"], abs=4 * mar["se"] * np.sqrt(2 * mar["fmi"] / 200)
    )
    assert row["se"] == pytest.approx(mar["se"], abs=4 * 2**0.5 * mar["mc_error"])


def test_a_shift_of_a_normal_outcome_has_its_closed_form_and_tips(selected):
    data = record_of(selected).binding.frame
    share = data["y"][data["arm"] == 1].isna().mean()
    curve = st.sensitivity(
        selected,
        st.Delta("y", where={"arm": 1}),
        np.arange(-2, 0.1, 0.25),
        st.Regression("y ~ arm"),
        m=10,
        seed=1,
    )
    table = curve.table.xs("arm", level="term")
    np.testing.assert_allclose(
        table["estimate"] - table["estimate"][0.0], share * table.index, atol=1e-9
    )
    np.testing.assert_allclose(np.diff(curve.profile["implied"]), 0.25)
    point = curve.tipping_point("arm")
    there = st.sensitivity(
        selected, st.Delta("y", where={"arm": 1}), [point], st.Regression("y ~ arm"), m=10, seed=1
    )
    assert there.table["lower"].iloc[1] == pytest.approx(0, abs=1e-3) and "changes at" in str(point)
    none = curve.tipping_point("arm", null=5)
    assert np.isnan(none) and "no tipping point from -2 to 0" in str(none)


def test_other_cells_follow_a_shifted_one():
    rng = np.random.default_rng(0)
    a = rng.normal(size=2000)
    frame = pd.DataFrame({"a": a, "b": 2 * a + rng.normal(size=2000)}).mask(
        np.c_[[np.arange(2000) < 500] * 2].T
    )
    fit = st.Model(st.MultivariateNormal("a + b ~ 1")).fit(frame, seed=1)
    table = st.sensitivity(fit, st.Delta("a"), [0, 1], st.Regression("b ~ 1"), m=20, seed=1).table[
        "estimate"
    ]
    assert np.diff(table).item() == pytest.approx(
        fit.params["b", "a"] / 4, abs=4 * fit.bse["b", "a"] / 4 / 20**0.5
    )


@pytest.mark.parametrize(
    "parameter",
    [("missing(smoker)", "smoker"), ("missing(smoker)", "smoker[T.yes]"), st.Delta("smoker")],
)
def test_a_binary_column_tilts_its_odds(parameter):
    frame = pd.DataFrame({"smoker": ["no", "yes", None], "count": [3000, 1000, 4000]})
    fit = st.Model(st.Bernoulli("smoker ~ 1")).fit(frame, weights="count")
    implied = st.sensitivity(fit, parameter, [1.0], seed=1).profile["implied"].item()
    assert implied == pytest.approx(expit(np.log(1 / 3) + 1) - 0.25, abs=4 * 0.5 / 8000**0.5)


@pytest.mark.parametrize("column", ["grade", "band", "visits", "region[T.west]"])
def test_discrete_columns_get_a_sensible_range(column):
    data = data_of("mixed/all-types").assign(
        band=lambda d: pd.cut(d["grade"], [0, 1, 3, 4], labels=["low", "mid", "high"])
    )
    name = column.split("[")[0]
    family = {"visits": st.Poisson, "region": st.Multinomial}.get(name, st.Ordinal)
    fit = st.Model(family(f"{name} ~ z"), st.Normal(f"y ~ {name}")).fit(data, seed=1)
    for parameter in [
        (f"missing({name})", column),
        *([st.Delta(name)] if name != "region" else []),
    ]:
        implied = st.sensitivity(fit, parameter, seed=1).profile["implied"]
        assert 0 in implied.index and implied.is_monotonic_increasing
        assert implied.iloc[0] < implied[0.0] - 0.1 and implied.iloc[-1] > implied[0.0] + 0.1


def test_a_grid_of_two_with_an_analysis_that_has_no_variance(selected):
    arms = [st.Delta("y", {"arm": 1}), st.Delta("y", {"arm": 0})]
    curve = st.sensitivity(
        selected,
        arms,
        [[-2, 0], [0, 1]],
        lambda d: np.diff(d.groupby("arm")["y"].mean()).item(),
        m=2,
        seed=1,
    )
    shares = record_of(selected).binding.frame.groupby("arm")["y"].apply(lambda y: y.isna().mean())
    estimates = curve.table["estimate"].droplevel("term")
    assert estimates[-2, 1] - estimates[0, 0] == pytest.approx(-2 * shares[1] - shares[0])
    assert curve.tipping_point("estimate").is_monotonic_increasing


def test_a_sharp_prior_gives_its_point_and_a_wide_one_widens(selected):
    def under(parameter, prior):
        curve = st.sensitivity(
            selected, parameter, [1.5], st.Regression("y ~ arm"), prior=prior, m=200, seed=1
        )
        return curve.combined.table.loc["Intercept"], curve.table.loc[1.5, "Intercept"]

    sharp, point = under(("missing(y)", "y"), stats.norm(1.5, 0.001))
    assert sharp["estimate"] == pytest.approx(
        point["estimate"], abs=4 * point["se"] * np.sqrt(3 * point["fmi"] / 200)
    )
    assert under(("missing(y)", "y"), stats.uniform(0, 3))[0]["se"] > 1.3 * sharp["se"]
    wide, point = under(st.Delta("y"), stats.norm(1.5, 1))
    share = record_of(selected).binding.frame.query("arm == 0")["y"].isna().mean()
    assert wide["se"] == pytest.approx(np.hypot(point["se"], share), rel=4 / 400**0.5)


@pytest.mark.parametrize(
    ("parameter", "options", "message"),
    [
        ("x", {}, "must be like"),
        (("x", "x"), {}, r"Did you mean 'missing\(x\)'"),
        (("missing(x)", "z"), {}, "fully observed"),
        (("missing(x)", "log(x)"), {}, "not finite"),
        (st.Delta("z"), {}, "imputes"),
        (st.Delta("x", {"group": "d"}), {}, "No row has group"),
        (st.Delta("x"), {"values": ["a"]}, "finite numbers"),
        (st.Delta("x"), {"prior": stats.norm()}, "an analysis"),
    ],
)
def test_bad_requests(fit, parameter, options, message):
    with pytest.raises(st.StemicError, match=message):
        st.sensitivity(fit, parameter, **options)
