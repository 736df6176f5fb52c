import numpy as np
import pandas as pd
import pytest
from references import CASES, data_of, model_of
from scipy import stats

import stemic as st

pytestmark = pytest.mark.filterwarnings("ignore:The winner")


def test_the_table_and_its_sampling_errors(study):
    models = {"both": st.Model(st.Normal("y ~ z + group")), "z": st.Model(st.Normal("y ~ z"))}
    ranking = st.rank(models, study, criterion="aic", seed=1)
    table, rows = ranking.table, []
    for name in ranking:
        p = ranking[name].params["y"]
        mean = (
            p["Intercept"]
            + p["z"] * study["z"]
            + study["group"].map(lambda g, p=p: p.get(f"group[T.{g}]", 0))
        )
        rows.append(stats.norm.logpdf(study["y"], mean, p["sigma"]))
    gap = table["aic"].iloc[1] - table["aic"].iloc[0]
    assert list(table.index) == ["both", "z"] and ranking.best is ranking["both"]
    assert table["delta"].tolist() == pytest.approx([0, gap])
    assert table["weight"].iloc[0] == pytest.approx(1 / (1 + np.exp(-gap / 2)))
    assert table["delta_se"].iloc[1] == pytest.approx(2 * np.std(rows[0] - rows[1]) * 200**0.5)


def test_skewness_beats_selection_on_the_wages():
    mnar, skewed = model_of("mroz/two-maxima"), model_of("mroz/lognormal-mar")
    data, ignorable = data_of("mroz/two-maxima"), st.Model(mnar.nodes[0])
    with pytest.warns(st.StemicWarning, match=r"is MNAR.*skewness.*st\.sensitivity"):
        ranking = st.rank({"MAR": ignorable, "MNAR": mnar}, data, seed=1)
    assert ranking.table.loc["MAR", "delta"] == pytest.approx(145, abs=1)
    assert ranking["MAR"].model.nodes[1] == skewed.nodes[1] and any(
        "was given the MAR node" in n for n in ranking.notes
    )
    assert st.rank({"skewed": skewed, "MNAR": mnar}, data, seed=1).table.loc[
        "MNAR", "delta"
    ] == pytest.approx(155, abs=1)


def test_an_added_node_makes_no_cycle():
    outcome = st.MultivariateNormal("triceps + insulin ~ age")
    a = st.Model(outcome, st.Missing("triceps ~ missing(insulin)"))
    b = st.Model(outcome, st.Missing("insulin ~ missing(triceps) + age"))
    ranking = st.rank([a, b], st.datasets.pima(), seed=1)
    assert ranking["model 1"].model == a.replace(st.Missing("insulin ~ age"))
    assert ranking["model 2"].model == b.replace(st.Missing("triceps ~ 1"))


def test_orders_of_factorisation_tie_and_say_so(study):
    ranking = st.rank(
        {order: st.Model(st.MultivariateNormal(f"{order} ~ z")) for order in ("x + y", "y + x")},
        study,
        seed=1,
    )
    assert ranking.table["delta"].max() < 1e-4 and any(
        "not settled" in note for note in ranking.notes
    )


def test_a_close_order_is_integrated_more_precisely(study):
    model = st.Model(st.StudentT("x ~ z"), st.Normal("y ~ x + I(x ** 2)"))
    ranking = st.rank({"a": model, "b": model}, study, seed=1)
    assert ranking.best.llf_se < model.fit(study, seed=1).llf_se / 2


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (st.Model(st.Normal("x ~ z")), "Add a node for 'y' to 'other'"),
        (st.Model(st.Poisson("x ~ z"), st.Normal("y ~ x")), "density.*probability mass"),
        (st.Model(st.Normal("x ~ z"), st.Weibull("y ~ x", event="died")), "censored"),
        (st.Normal("x ~ z"), r"st\.Model"),
    ],
)
def test_likelihoods_of_different_data_are_refused(model, study, other, message):
    with pytest.raises(st.StemicError, match=message):
        st.rank({"usual": model, "other": other}, study)


def test_a_candidate_that_fails_is_listed_last(model, study):
    with pytest.warns(st.StemicWarning, match="'positive' could not be fitted"):
        ranking = st.rank(
            {"positive": model.replace(st.LogNormal("x ~ z")), "normal": model}, study, seed=1
        )
    assert (
        list(ranking.table.index) == ["normal", "positive"]
        and "zero or less" in ranking.table["failure"].iloc[1]
    )
    assert "zero or less" in " ".join(str(ranking).split())
    with pytest.raises(st.StemicError, match="zero or less"):
        ranking["positive"]


def test_threads_do_not_change_the_result():
    models, data = (
        {name: model_of(name) for name in CASES if name.startswith("pima")},
        st.datasets.pima(),
    )
    one, two = (st.rank(models, data, seed=1, n_jobs=n).table for n in (1, 2))
    pd.testing.assert_frame_equal(one, two, check_exact=True)
    assert one.index[0] == "pima/lognormal-mnar"


def test_the_likelihood_ratio_test(model, study, fit):
    smaller = model.replace(st.Normal("y ~ x + z")).fit(study, seed=1)
    statistic, p, df = fit.compare_lr_test(smaller)
    assert (statistic, df) == (
        pytest.approx(2 * (fit.llf - smaller.llf)),
        2,
    ) and p == pytest.approx(stats.chi2.sf(statistic, 2))
    for other, message in [
        (model.replace(st.Normal("y ~ I(x ** 2)")).fit(study, seed=1), "not nested"),
        (smaller.model.fit(study[1:], seed=1), "different rows"),
        (
            st.Model(st.Normal("x ~ 1"), st.Normal("y ~ x"), st.Missing("x ~ 1")).fit(
                study, seed=1
            ),
            "different data",
        ),
        (fit, "not nested"),
    ]:
        with pytest.raises(st.StemicError, match=message):
            fit.compare_lr_test(other)
