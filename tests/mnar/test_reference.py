import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import stemic as st
from stemic.api.assumptions import assumption_of
from stemic.core.handle import record_of

VISITS = ["v1", "v2", "v3"]
COPIES = 4_000
ANALYSIS = st.Regression("v3 ~ base + arm")


def reference(strategy="jump", **changes):
    return st.Reference(
        strategy, **{"arm": "arm", "control": "placebo", "visits": VISITS} | changes
    )


@pytest.fixture(scope="module")
def data():
    """Three arms, of which the control is the last level. Rows 0 to 4 are on the high dose."""
    rng = np.random.default_rng(0)
    arm = np.array(["high"] * 100 + ["low"] * 70 + ["placebo"] * 100)
    dose = (arm == "high") + 0.5 * (arm == "low")
    base = rng.normal(size=270)
    v1 = 0.5 * base + dose + rng.normal(size=270)
    v2 = (0.8 - 0.4 * dose) * v1 + dose + 0.7 * rng.normal(size=270)
    v3 = 0.2 * v1 + 0.6 * v2 + dose + 0.7 * rng.normal(size=270)
    frame = pd.DataFrame({"arm": arm, "base": base, "v1": v1, "v2": v2, "v3": v3})
    last = np.r_[0, 1, 2, 2, 3, rng.choice([1, 2, 3], 265, p=[0.2, 0.2, 0.6])]
    frame[VISITS] = frame[VISITS].mask(np.arange(3) >= last[:, None])
    frame.loc[[3, 4], "v1"] = np.nan
    return frame


@pytest.fixture(scope="module")
def fit(data):
    nodes = ["v1 ~ base + arm", "v2 ~ base + arm * v1", "v3 ~ base + arm + v1 + v2"]
    return st.Model(*map(st.Normal, nodes)).fit(data, seed=1)


def path(fit, base, arm):
    """The mean and the covariance of the visits in one arm."""
    means, slopes, sigmas = np.zeros(3), np.zeros((3, 3)), np.zeros(3)
    for k, visit in enumerate(VISITS):
        b = fit.params[visit]
        means[k] = b["Intercept"] + b["base"] * base + b.get(f"arm[T.{arm}]", 0)
        slopes[k] = [b.get(name, 0) + b.get(f"arm[T.{arm}]:{name}", 0) for name in VISITS]
        sigmas[k] = b["sigma"]
    total = np.linalg.inv(np.eye(3) - slopes)
    return total @ means, total @ np.diag(sigmas**2) @ total.T


def copies(fit, assume, row):
    record = record_of(fit)
    sampler = assumption_of(assume).sampler(record.binding)
    return pd.DataFrame(sampler(record.theta, np.full(COPIES, row), 1))[VISITS].to_numpy()


@pytest.mark.parametrize("strategy", ["jump", "copy", "increments"])
@pytest.mark.parametrize(("row", "t"), [(0, 0), (1, 1), (2, 2), (3, 2)])
def test_draws_have_the_closed_form_conditional_law(data, fit, strategy, row, t):
    m, _ = path(fit, data["base"][row], "high")
    r, covariance = path(fit, data["base"][row], "placebo")
    before = r[:t] if strategy == "copy" else m[:t]
    after = r[t:] + (m[t - 1] - r[t - 1] if strategy == "increments" and t else 0)
    slopes = covariance[t:, :t] @ np.linalg.inv(covariance[:t, :t])
    sd = np.sqrt(np.diag(covariance[t:, t:] - slopes @ covariance[:t, t:]))
    drawn = copies(fit, reference(strategy), row)
    np.testing.assert_array_equal(drawn[:, :t], copies(fit, None, row)[:, :t])
    z = (drawn[:, t:] - after - (drawn[:, :t] - before) @ slopes.T) / sd
    assert np.abs(z.mean(axis=0)).max() < 4 / COPIES**0.5
    assert np.abs(z.std(axis=0) - 1).max() < 4 / (2 * COPIES) ** 0.5


def test_controls_and_completers_stay_mar_and_a_delta_goes_on_top(data, fit):
    mar = fit.impute(1, seed=1)[0]
    jump = fit.impute(1, assume=reference(), seed=1)[0]
    changed = (mar != jump).any(axis=1)
    assert changed.equals((data["arm"] != "placebo") & data["v3"].isna())
    delta = st.Delta("v2", {"arm": "high"}, by=-1)
    shifted = fit.impute(1, assume=[delta, reference()], seed=1)[0]
    np.testing.assert_allclose(
        jump["v2"] - shifted["v2"], data["v2"].isna() & (data["arm"] == "high")
    )
    assert fit.impute(1, assume=st.Delta(VISITS, by=0), seed=1)[0].equals(mar)


def test_a_shift_is_carried_by_the_control_arm_s_regressions(fit):
    change = copies(fit, [reference(), st.Delta("v1", by=1)], 0) - copies(fit, reference(), 0)
    b = fit.params["v2"]
    np.testing.assert_allclose(change[:, 1], b["v1"] + b["arm[T.placebo]:v1"])


@pytest.fixture(scope="module")
def one_visit():
    rng = np.random.default_rng(1)
    arm = np.arange(400) % 2
    y = np.where((np.arange(400) < 200) & (arm == 0), np.nan, rng.normal(1 - arm))
    frame = pd.DataFrame({"arm": arm, "y": y})
    return frame, st.Model(st.Normal("y ~ arm")).fit(frame, seed=1)


@pytest.mark.parametrize(
    "method",
    ["rubin", "mi_boot", "mi_boot_pooled", "von_hippel", "boot_mi", "efron", "impute_select"],
)
@pytest.mark.filterwarnings("ignore:.*Raise b")
def test_every_method_imputes_under_the_assumption_and_names_its_variance(one_visit, method):
    """Half of one arm jumps, which halves the effect, and a shift of theirs counts by half."""
    _, fit = one_visit
    assume = [reference(control=1, visits="y"), st.Delta("y", by=4)]
    result = st.infer(fit, st.Regression("y ~ arm"), method, assume=assume, m=4, b=20, seed=1)
    noise = 100**0.5 / 200  # of one imputation
    assert result.table["estimate"]["arm"] == pytest.approx(
        fit.params["y", "arm"] / 2 - 2, abs=4 * noise
    )
    kind = "Rubin's rules give" if method.startswith(("rubin", "mi_")) else "is the frequentist"
    assert kind in " ".join(result.notes) and "Jump to reference" in result.notes[0]


def test_the_two_variances_have_their_closed_forms(one_visit):
    frame, fit = one_visit
    jump = reference(control=1, visits=["y"])
    effect, variance = fit.params["y", "arm"], fit.params["y", "sigma"] ** 2
    # The estimate is the completers' effect times their share.
    frequentist = np.sqrt(variance * (1 / 100 + 1 / 200) / 4 + effect**2 / 4 / 200)
    boot = st.infer(fit, st.Regression("y ~ arm"), assume=jump, b=300, seed=1).table.loc["arm"]
    assert boot["se"] == pytest.approx(frequentist, rel=4 / np.sqrt(2 * boot["df"]))
    within = (variance + effect**2 / 8) * (2 / 200)
    between = variance * (1 / 200 + 1 / 100) / 4
    rubin = fit.impute(200, assume=jump, seed=1).pool(st.Regression("y ~ arm"))
    assert rubin.table["se"]["arm"] ** 2 == pytest.approx(within + between, abs=4 * between * 0.1)
    assert "information-anchored" in " ".join(rubin.notes)
    with pytest.warns(st.StemicWarning, match="assume= was not used"):
        st.infer(fit, st.Regression("y ~ arm"), "complete_case", assume=jump)
    treated = frame[frame["arm"] == 0]
    filled = fit.impute(1, data=treated, proper=False, assume=jump, seed=1)[0]["y"][:100]
    assert filled.mean() == pytest.approx(fit.params["y"].iloc[:2].sum(), abs=4 * 0.1)


def test_the_result_says_which_arms_are_compared(fit):
    result = st.infer(fit, ANALYSIS, "rubin", assume=reference(), m=2, seed=1)
    assert "arm[T.placebo] compares placebo with high" in " ".join(result.notes)
    against = st.Regression("v3 ~ base + C(arm, Treatment('placebo'))")
    notes = " ".join(st.infer(fit, against, "rubin", assume=reference(), m=2, seed=1).notes)
    assert "compares low with placebo" in notes and "To compare" not in notes


def test_a_tipping_map_starts_from_the_reference_based_analysis(fit):
    arms = [st.Delta(VISITS, {"arm": arm}, carry=False) for arm in ("high", "placebo")]
    grid = st.sensitivity(fit, arms, [[-4, 0], [0, 4]], ANALYSIS, assume=reference(), m=3, seed=1)
    plain = st.infer(fit, ANALYSIS, "rubin", assume=reference(), m=3, seed=1)
    np.testing.assert_allclose(grid.table.loc[0.0, 0.0]["estimate"], plain.table["estimate"])
    (ax,) = grid.plot("arm[T.placebo]")
    assert "arm = high" in ax.get_xlabel() and "arm = placebo" in ax.get_ylabel()


def test_stored_sets_keep_their_assumption(fit):
    sets = fit.impute(2, assume=[reference(), st.Delta("v2", by=1)], seed=1)
    assert pickle.loads(pickle.dumps(sets))[1].equals(sets[1])


def test_copy_suits_binary_visits_and_jump_says_that_it_does_not():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"arm": ["drug", "placebo"] * 150, "v1": rng.random(300) < 0.5})
    frame["v2"] = rng.random(300) < expit(frame["v1"] - 2.0 * (frame["arm"] == "placebo"))
    frame = frame.astype({"v1": float, "v2": float})
    frame.loc[0, "v2"] = np.nan
    fit = st.Model(st.Bernoulli("v1 ~ arm"), st.Bernoulli("v2 ~ arm + v1")).fit(frame, seed=1)
    rows = frame.loc[[0] * COPIES]
    copy = reference("copy", visits=["v1", "v2"])
    drawn = fit.impute(1, data=rows, proper=False, assume=copy, seed=1)[0]["v2"]
    expected = expit(fit.params["v2"] @ [1, 1, frame["v1"][0]])
    assert drawn.mean() == pytest.approx(expected, abs=2 / COPIES**0.5)
    with pytest.raises(st.StemicError, match="Use 'copy'"):
        fit.impute(assume=reference(visits=["v1", "v2"]))


@pytest.mark.parametrize(
    ("assume", "message"),
    [
        (lambda: reference("j2r"), "'jump', 'copy', 'increments'"),
        (lambda: reference(control="Placebo"), "Did you mean 'placebo'"),
        (lambda: reference(arm="group"), "no column 'group'"),
        (lambda: reference(visits=["v1", "v4"]), "no column 'v4'"),
        (lambda: reference(visits=["v1", "v3"]), "'v2', which depends on another visit"),
        (lambda: reference(visits=["base", *VISITS]), "'base' has no node"),
        (lambda: reference(visits=set(VISITS)), "order of time"),
        (lambda: [reference(), reference("copy")], "at most one"),
        (lambda: st.Delta("v3"), "has no size"),
        (lambda: "jump", "assume takes"),
    ],
)
def test_bad_assumptions(fit, assume, message):
    with pytest.raises(st.StemicError, match=message):
        fit.impute(assume=assume())


def test_a_fit_that_is_not_mar_or_ignores_the_arm_is_refused(one_visit):
    frame, fit = one_visit
    jump = reference(control=1, visits=["y"])
    with pytest.raises(st.StemicError, match="No visit's node reads 'arm'"):
        st.Model(st.Normal("y ~ 1")).fit(frame, seed=1).impute(assume=jump)
    with pytest.raises(st.StemicError, match="starts from a MAR fit"):
        st.sensitivity(fit, ("missing(y)", "y"), [0], assume=jump, seed=1)


def test_visits_in_the_wrong_order_draw_a_warning(data, fit):
    rows = data[data["v1"].notna()]
    with pytest.warns(st.StemicWarning, match="order of time"):
        fit.impute(1, data=rows, assume=reference(visits=VISITS[::-1]), seed=1)
