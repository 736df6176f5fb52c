"""Awkward frames that users bring."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings, strategies as draw
from references import data_of
from scipy.special import expit

import stemic as st
from stemic.core.handle import record_of

MIXED = st.Model(
    st.Multinomial("region ~ z"),
    st.Bernoulli("smoker ~ z"),
    st.Poisson("visits ~ smoker"),
    st.Normal("x ~ region"),
    st.Normal("y ~ x + visits + smoker"),
)


@pytest.fixture(scope="module")
def mixed():
    return data_of("mixed/all-types").drop(columns="grade")


def truth(frame):
    return frame["smoker"].map({"yes": True, "no": False})


def nones(frame):
    return frame.astype(object).where(frame.notna(), None)


RETYPED = {
    "None in objects": nones,
    "pd.NA in objects": lambda d: d.astype(object).where(d.notna(), pd.NA),
    "nullable": lambda d: d.assign(smoker=truth(d).astype("boolean")).convert_dtypes(),
    "arrow": lambda d: d.assign(smoker=truth(d).astype("boolean")).convert_dtypes(
        dtype_backend="pyarrow"
    ),
    "category": lambda d: d.astype({"region": "category", "smoker": "category"}),
    "bools in objects": lambda d: d.assign(smoker=truth(d)),
    "0 and 1": lambda d: d.assign(smoker=truth(d).astype(float)),
    "1 and 2": lambda d: d.assign(smoker=truth(d).astype("Int8") + 1),
    "float32": lambda d: d.astype({"x": "float32", "visits": "float32"}),
    "duplicate index": lambda d: d.set_axis(["a", "b"] * 200),
    "dates as index": lambda d: d.set_axis(pd.date_range("2020", periods=400)[::-1]),
    "two-level index": lambda d: d.set_axis(pd.MultiIndex.from_product([range(200), ["a", "b"]])),
}


@pytest.mark.parametrize("retype", RETYPED)
def test_types_and_indexes_give_the_same_fit_and_are_kept(mixed, retype):
    frame = RETYPED[retype](mixed)
    before = frame.copy()
    fit = MIXED.fit(frame, seed=1)
    completed = fit.impute(1, seed=1)[0]
    assert fit.llf == pytest.approx(MIXED.fit(mixed, seed=1).llf, abs=1e-3)
    assert completed.notna().all().all() and completed.index.equals(frame.index)
    pd.testing.assert_series_equal(completed.dtypes, frame.dtypes)
    for name in frame:
        seen = frame[name].notna().to_numpy()
        assert completed[name][seen].tolist() == frame[name][seen].tolist()
    assert set(completed["smoker"]) == set(frame["smoker"].dropna())
    pd.testing.assert_frame_equal(frame, before)


def test_changing_the_frame_afterwards_does_not_change_the_fit(model, study, fit):
    own = model.fit(study, seed=1)
    study.loc[:, "y"] = 0.0
    assert own.impute(1, seed=1)[0].equals(fit.impute(1, seed=1)[0])


def test_integers_under_a_continuous_family_become_floats(model, study):
    frame = study.assign(x=(10 * study["x"]).round().astype("Int64"))
    imputations = model.fit(frame, seed=1).impute(1, seed=1)
    assert imputations[0]["x"].dtype == float and (imputations[0]["x"] % 1 > 0).any()
    assert any("became floats" in note for note in imputations.notes)


@pytest.mark.parametrize(
    "name",
    [
        "Solar.R",
        "blood pressure",
        "größe",
        "class",
        "scale",
        "sigma",
        "Intercept",
        "log",
        "a<b & $c$",
        7,
    ],
)
@pytest.mark.filterwarnings("ignore:The winner")
def test_awkward_names(study, fit, name):
    frame, code = study.rename(columns={"x": name}), f"`{name}`"
    model = st.Model(st.Normal(f"{code} ~ z"), st.Normal(f"y ~ {code} + z + group"))
    renamed = model.fit(frame, seed=1)
    assert renamed.llf == pytest.approx(fit.llf) and renamed.params.index.is_unique
    assert renamed.impute(1, seed=1)[0][name].notna().all()
    assert st.infer(
        renamed, st.Regression(f"y ~ {code}"), "rubin", m=3, seed=1
    ).table.index.is_unique
    assert len(st.sensitivity(renamed, (f"missing({name})", str(name)), [0.5], seed=1).profile) == 1
    assert st.rank(st.suggest(frame, "y"), frame, seed=1).best.converged


def test_ordered_levels_keep_their_order_and_unused_ones_are_no_parameters(study):
    levels = ["low", "medium", "high"]
    grade = (
        pd.cut(study["y"], [-np.inf, 0, 2, np.inf], labels=levels)
        .cat.add_categories("never")
        .where(study["x"].notna())
    )
    fit = st.Model(st.Ordinal("grade ~ z")).fit(study.assign(grade=grade), seed=1)
    assert (
        list(fit.params["grade"].index) == ["z", "cut[low|medium]", "cut[medium|high]"]
        and fit.params["grade", "z"] > 0
    )
    completed = fit.impute(1, seed=1)[0]["grade"]
    assert completed.dtype == grade.dtype and set(completed) == set(levels)
    with pytest.warns(st.StemicWarning, match="no declared order"):
        fit.model.fit(study.assign(grade=grade.astype(object)))


def test_the_summary_says_which_level_is_modelled(mixed):
    assert "modelling 'yes' against 'no'" in str(MIXED.fit(mixed, seed=1))
    assert "modelling 2 against 1" in str(MIXED.fit(RETYPED["1 and 2"](mixed), seed=1))


def test_unmentioned_columns_pass_through(model, study):
    frame = study.assign(
        seen=pd.date_range("2020", periods=200), remark=[None, ["any", "thing"]] * 100
    )
    fit = model.fit(frame, seed=1)
    pd.testing.assert_frame_equal(
        fit.impute(1, seed=1)[0].drop(columns="x"), frame.drop(columns="x")
    )
    assert any("'remark', which will stay incomplete" in note for note in fit.notes)
    assert st.infer(fit, lambda d: d["x"].mean(), "boot_mi", m=1, b=5, seed=1).n_failed == 0


def test_complete_data_give_the_ordinary_fit_and_copies(model, study):
    frame = study.dropna()
    fit = model.fit(frame)
    assert fit.llf == pytest.approx(
        sum(smf.ols(node.formula, frame).fit().llf for node in model.nodes)
    )
    for completed in fit.impute(2):
        pd.testing.assert_frame_equal(completed, frame)


def test_an_empty_row_and_no_complete_row():
    rng = np.random.default_rng(0)
    values = rng.normal(size=(300, 3)) + rng.normal(size=(300, 1))
    values[np.arange(300), np.arange(300) % 3] = np.nan
    frame = pd.DataFrame([*values, [np.nan] * 3], columns=list("abc"))
    model = st.Model(st.MultivariateNormal("a + b + c ~ 1"))
    fit = model.fit(frame, seed=1)
    assert fit.nobs == 301 and fit.llf == pytest.approx(model.fit(frame[:-1], seed=1).llf, abs=1e-4)
    assert abs(fit.params["b", "a"] - 0.5) < 3 * fit.bse["b", "a"]
    assert fit.impute(1, seed=1)[0].notna().all().all()


def stray(frame):
    return frame.assign(z=["<5", *frame["z"][1:]])


@pytest.mark.parametrize(
    ("change", "node", "message"),
    [
        (lambda d: pd.concat([d, d["z"]], axis=1), None, "More than one column is named 'z'"),
        (
            lambda d: d.rename(columns={"group": "grupo"}),
            None,
            "no column 'group'. Did you mean 'grupo'",
        ),
        (lambda d: d.assign(x=np.nan), None, "'x' has no observed value"),
        (lambda d: d, st.Missing("y ~ z"), "'y' has no missing value"),
        (lambda d: d.assign(z=3.0), None, "'z' is constant"),
        (
            lambda d: d.assign(w=2 * d["z"] + 1),
            st.Normal("y ~ x + z + w"),
            "'z' and 'w' are collinear",
        ),
        (lambda d: d.assign(w=2 * d["x"]), st.Normal("w ~ x"), "'w' is an exact function of 'x'"),
        (
            lambda d: d.dropna()[:4],
            st.Normal("y ~ x * z"),
            "5 parameters and only 4 rows.*'x' and 'z'",
        ),
        (
            lambda d: d.assign(z=[np.inf, *d["z"][1:]]),
            None,
            "'z' has 1 value of infinite size, such as inf",
        ),
        (
            lambda d: d.assign(y=[0, 0, *np.exp(d["y"][2:])]),
            st.LogNormal("y ~ x"),
            "'y' has 2 values of zero or less.*such as 0",
        ),
        (
            lambda d: d.assign(y=[2.5, *range(199)]),
            st.Poisson("y ~ x"),
            "'y' has 1 value that cannot be a count.*such as 2.5",
        ),
        (stray, None, "'z' has 1 value of text among numbers, such as '<5'"),
        (
            lambda d: pd.concat([d] * 2).assign(group=[f"id{i}" for i in range(400)]),
            None,
            "'group' has 400 levels",
        ),
        (lambda d: d[:0], None, "no rows"),
        (lambda d: d.to_numpy(), None, "must be a pandas DataFrame"),
    ],
)
def test_bad_data_name_the_cause(model, study, change, node, message):
    with pytest.raises(st.StemicError, match=message):
        (model.replace(node) if node else model).fit(change(study))


@pytest.mark.parametrize(
    ("weight", "message"), [(-1, "negative"), (0.5, "fractional"), (np.nan, "missing")]
)
def test_bad_weights(model, study, weight, message):
    with pytest.raises(st.StemicError, match=f"'w' has 1 value.*{message}"):
        model.fit(study.assign(w=[weight] + [1] * 199), weights="w")


@settings(max_examples=15, deadline=None, derandomize=True, database=None)
@given(
    column=draw.sampled_from(["x", "z", "y"]),
    scale=draw.sampled_from([1e-9, 1.0, 1e9]),
    shift=draw.sampled_from([0.0, 1e9]),
)
def test_extreme_units_give_the_same_fit(fit, column, scale, shift):
    model, frame = fit.model.replace(st.Normal("y ~ x * z")), record_of(fit).binding.frame
    moved = frame.assign(**{column: scale * (frame[column] + shift)})
    plain, extreme = model.fit(frame, seed=1), model.fit(moved, seed=1)
    assert extreme.llf + frame[column].count() * np.log(scale) * (column != "z") == pytest.approx(
        plain.llf, abs=1e-3
    )
    factor = scale if column == "y" else 1 / scale
    assert extreme.params["y", "x:z"] == pytest.approx(plain.params["y", "x:z"] * factor, rel=1e-3)
    assert extreme.bse["y", "x:z"] == pytest.approx(plain.bse["y", "x:z"] * factor, rel=1e-2)
    slopes = [
        st.infer(f, st.Regression("y ~ x + z"), "rubin", m=3, seed=1).table.loc["x", "estimate"]
        for f in (plain, extreme)
    ]
    assert slopes[1] == pytest.approx(slopes[0] * (1 if column == "z" else factor), rel=1e-3)


@pytest.mark.parametrize("predictor", ["group", "z", "x"])
def test_perfect_prediction(study, predictor):
    rng = np.random.default_rng(0)
    chance = {
        "group": np.where(study["group"] == "c", 1, expit(study["z"])),
        "z": study["z"] > 0,
        "x": study["x"].fillna(study["z"]) > 0,
    }
    event = (rng.random(200) < chance[predictor]) * 1.0
    frame = study.assign(event=np.where(np.arange(200) < 30, np.nan, event))
    model = st.Model(st.Normal("x ~ z"), st.Bernoulli(f"event ~ z + {predictor}"))
    with pytest.warns(st.StemicWarning, match="no finite"):
        fit = model.fit(frame, seed=1)
    completed = fit.impute(3, seed=1)[2]
    assert completed.notna().all().all() and np.isfinite(fit.bse["x"]).all()
    if predictor == "group":
        assert (completed["event"][frame["group"] == "c"] == 1).all()
        rest = smf.logit("event ~ z + group", frame[frame["group"] != "c"]).fit(disp=0)
        assert fit.llf == pytest.approx(rest.llf + smf.ols("x ~ z", frame).fit().llf, abs=1e-4)
        assert fit.bse["event", "z"] == pytest.approx(rest.bse["z"], rel=1e-3)
    else:
        assert ((completed[predictor] > 0) == completed["event"]).mean() > 0.95


@pytest.mark.filterwarnings("ignore::stemic.StemicWarning")
@pytest.mark.parametrize("rare", ["a", "c"])
@pytest.mark.parametrize(
    "analysis", [st.Regression("y ~ x + group"), lambda d: smf.ols("y ~ x + group", d).fit()]
)
def test_a_rare_level_absent_from_a_resample(model, study, analysis, rare):
    common = [level for level in "abc" if level != rare]
    frame = study.assign(group=[rare] * 2 + common * 99)
    result = st.infer(model.fit(frame, seed=1), analysis, "impute_select", b=60, seed=1)
    absent = result.draws["group[T.c]"].isna().sum()
    assert (
        0 < absent < 20
        and result.draws["x"].notna().all()
        and np.isfinite(result.table["se"]).all()
    )
    assert result.draws["group[T.b]"].isna().sum() in ((absent,) if rare == "a" else (0, absent))
    assert any(
        f"In {absent} of 60 resamples a level of 'group' was absent" in note
        for note in result.notes
    )


def test_new_rows(mixed):
    fit = MIXED.fit(mixed, seed=1)
    row = pd.DataFrame(
        {
            "y": [3.0],
            "x": [np.nan],
            "visits": [2],
            "smoker": ["no"],
            "region": [np.nan],
            "z": [0.1],
        },
        index=["new"],
    )
    completed = fit.impute(1, data=row, seed=1)[0]
    assert list(completed) == list(row) and completed.loc["new", "region"] in (
        "east",
        "north",
        "west",
    )
    with pytest.raises(st.StemicError, match=r"'region' has 1 value at a level.*such as 'south'"):
        fit.impute(data=row.assign(region="south"))
