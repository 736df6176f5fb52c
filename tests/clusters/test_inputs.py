"""Clustered input as users bring it."""

import numpy as np
import pandas as pd
import pytest
from references import DATA

import stemic as st

MODEL = st.Model(
    st.Bernoulli("urban ~ 1", per="clinic"),
    st.Normal("x ~ z + (1 | clinic)"),
    st.Normal("z ~ urban + (1 | clinic)"),
)


@pytest.fixture
def frame():
    frame = pd.read_csv(DATA / "clinics.csv").query("clinic < 25")
    return frame.assign(x=frame["x"] + np.sin(frame["clinic"]))


@pytest.mark.parametrize(
    "relabel",
    [lambda g: g.map("c{}".format), lambda g: pd.to_datetime(g, unit="D"), pd.Categorical],
    ids=["text", "dates", "category"],
)
def test_labels_and_the_order_of_rows_are_of_no_account(frame, relabel):
    frame = frame[(frame["clinic"] > 3) | ~frame["clinic"].duplicated()]  # some have one row
    other = frame.assign(clinic=relabel(frame["clinic"])).sample(frac=1, random_state=1)
    expected, found = (MODEL.fit(each, seed=1) for each in (frame, other))
    assert found.llf == pytest.approx(expected.llf, abs=1e-3)
    assert (abs(found.params - expected.params) <= 0.02 * expected.bse).all()
    assert set(found.random_effects.index) == set(other["clinic"])
    for data in (None, other[:30].reset_index(drop=True)):
        completed = found.impute(1, data=data, seed=1)[0]
        assert completed.notna().all(axis=None)
        assert completed["clinic"].dtype == other["clinic"].dtype


def test_a_slope_is_the_same_when_its_column_is_shifted_and_scaled():
    frame = pd.read_csv(DATA / "slopes.csv")
    model = st.Model(st.Normal("x ~ 1"), st.Normal("y ~ x + (1 + x | site)"))
    expected = model.fit(frame, seed=1)
    found = model.fit(frame.assign(x=frame["x"] + 1e9, y=frame["y"] * 1e9), seed=1)
    for term in ("x", "sd(x)"):
        assert found.params["y", term] == pytest.approx(1e9 * expected.params["y", term], rel=1e-3)


def test_a_value_in_some_rows_fills_its_cluster(frame):
    sparse = frame.assign(urban=frame["urban"].mask(frame["clinic"].duplicated(keep="last")))
    model = MODEL.replace(st.Missing("urban ~ 1"))
    fit = model.fit(sparse, seed=1)
    assert fit.llf == pytest.approx(model.fit(frame, seed=1).llf, abs=1e-3)
    lacking = frame.groupby("clinic")["urban"].first().isna()
    odds = lacking.sum() / (~lacking).sum()
    assert fit.params["missing(urban)", "Intercept"] == pytest.approx(np.log(odds), abs=1e-3)
    completed = fit.impute(1, seed=1)[0]
    assert (completed["urban"] == frame["urban"])[frame["urban"].notna()].all()


def test_a_column_that_a_cluster_never_records_is_imputed(frame):
    frame = frame.assign(x=frame["x"].mask(frame["clinic"] == 2))
    fit = MODEL.fit(frame, seed=1)
    mean, deviation = fit.random_effects.loc[2]["x"]
    assert (mean, deviation) == pytest.approx((0, fit.params["x", "sd(Intercept)"]), abs=1e-6)
    assert fit.impute(1, seed=1)[0]["x"].notna().all()


def first_rows(frame, count):
    return frame.dropna().groupby("clinic").head(count)


BAD_DATA = {
    "'urban' has more than one value in 1 cluster of 'clinic', such as 0.0 and 1.0 in cluster 0": (
        MODEL.nodes,
        lambda d: d.assign(urban=d["urban"].mask(d.index == 0, 1.0)),
    ),
    "'clinic' gives no cluster for 1 row, with index '7'": (
        MODEL.nodes,
        lambda d: d.assign(clinic=d["clinic"].mask(d.index == 7)),
    ),
    "no column 'clinc'.*'clinic'": ([st.Normal("z ~ (1 | clinc)")], lambda d: d),
    "'z' has more than one value.*'urban' has one value a cluster": (
        [st.Bernoulli("urban ~ z", per="clinic")],
        lambda d: d,
    ),
    r"\(1 \+ z \| clinic\) gives each cluster 2 random effects.*than 2 rows": (
        [st.Normal("x ~ z + (1 + z | clinic)")],
        lambda d: first_rows(d, 2),
    ),
    r"\(1 \| clinic\) gives each cluster 1 random effect.*than 1 row": (
        [st.Bernoulli("y ~ (1 | clinic)")],
        lambda d: first_rows(d, 1),
    ),
    r"cannot tell apart the random effects of \(1 \+ urban \| clinic\)": (
        [st.Normal("z ~ urban + (1 + urban | clinic)")],
        lambda d: d.dropna(),
    ),
    "2 clusters of 'clinic'": ([st.Normal("z ~ (1 | clinic)")], lambda d: d[d["clinic"] < 2]),
    "collinear": ([st.Normal("z ~ C(clinic) + (1 | clinic)")], lambda d: d),
}


@pytest.mark.parametrize("message", BAD_DATA)
def test_bad_data_are_named(frame, message):
    nodes, spoil = BAD_DATA[message]
    with pytest.raises(st.StemicError, match=message):
        st.Model(*nodes).fit(spoil(frame))


BAD_MODELS = {
    r"\(1 \| a\) and \(1 \| b\). Crossed": lambda: [st.Normal("y ~ (1 | a) + (1 | b)")],
    "nested": lambda: [st.Normal("y ~ (1 | a / b)")],
    r"per='a' and \(1 \| b\)": lambda: [st.Normal("w ~ 1", per="a"), st.Normal("y ~ (1 | b)")],
    r"uses random\(x\)": lambda: [st.Normal("x ~ 1"), st.Normal("y ~ random(x)")],
    r"uses random\(y\)": lambda: [st.Normal("y ~ random(y) + (1 | g)")],
    "only stand alone": lambda: [st.Normal("y ~ exp(random(x))")],
    "its own noise": lambda: [st.Normal("w ~ (1 | g)", per="g")],
    "'x', modelled row by row": lambda: [st.Normal("x ~ 1"), st.Normal("w ~ x", per="g")],
    "labels the clusters": lambda: [st.Multinomial("g ~ 1"), st.Normal("y ~ (1 | g)")],
    "per= names the column": lambda: [st.Normal("w ~ 1", per=True)],
}


@pytest.mark.parametrize("message", BAD_MODELS)
def test_a_model_without_a_meaning_is_refused(message):
    with pytest.raises(st.StemicError, match=message):
        st.Model(*BAD_MODELS[message]())


def test_what_cannot_be_done_with_clusters_is_refused(frame):
    slopes = st.Model(st.Normal("x ~ z + (1 + z | clinic)"))
    with pytest.raises(st.StemicError, match=r"only 'sd\(Intercept\)' can be fixed"):
        slopes.fit(frame, fixed={("x", "sd(z)"): 1})
    with pytest.raises(st.StemicError, match="survey design cannot be combined"):
        slopes.fit(frame, design=st.Design(psu="clinic"))
    with pytest.raises(st.StemicError, match="only if it is continuous"):
        MODEL.fit(frame, seed=1).impute(assume=st.Delta("urban", by=1))
