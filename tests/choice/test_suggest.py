import numpy as np
import pandas as pd
import pytest
from references import data_of
from scipy.special import expit

import stemic as st
from stemic.core.handle import record_of

pytestmark = pytest.mark.filterwarnings("ignore:The winner")


@pytest.fixture(scope="module")
def skewed():
    rng = np.random.default_rng(0)
    z, noise = rng.normal(size=(2, 600))
    x = np.exp(0.4 * z + rng.normal(0, 0.7, 600))
    y = np.log(x) + z + rng.normal(size=600)
    return pd.DataFrame(
        {"z": z, "noise": noise, "x": np.where(rng.random(600) < expit(z - 0.5), np.nan, x), "y": y}
    )


def test_a_skewed_column_gets_a_skewed_family_and_not_selection(skewed):
    candidates = st.suggest(skewed, outcome="y")
    ranking = st.rank(candidates, skewed, seed=1)
    assert ranking.best.mechanism == "MAR"
    assert record_of(ranking.best.model).node("x").kind == "LogNormal"
    selection = st.Model(st.Normal("x ~ z"), st.Normal("y ~ x + z"), st.Missing("x ~ x + z"))
    table = st.rank({**candidates, "normal MNAR": selection}, skewed, seed=1).table
    assert table["delta"]["normal MNAR"] > 50


def test_candidates_print_as_python_and_keep_the_analysis(skewed):
    candidates = st.suggest(skewed, analysis="y ~ sqrt(x) * noise")
    names = {"st": st}
    exec(repr(candidates), names)
    assert names["candidates"] == candidates
    assert all(
        "sqrt(x):noise" in str(record_of(model).node("y").formula) for model in candidates.values()
    )
    assert not any(st.rank(candidates, skewed, seed=1).table["failure"])


def test_each_type_gets_its_family_and_curvature_is_found():
    data = data_of("mixed/all-types")
    model = st.suggest(data, "y")["flexible"]
    families = {node.name: node.family for node in model.nodes if node.family != "Missing"}
    assert families == {
        "region": "Multinomial",
        "smoker": "Bernoulli",
        "grade": "Ordinal",
        "visits": "Poisson",
        "x": "Normal",
        "y": "Normal",
    }
    assert "I(x ** 2)" in str(record_of(model).node("y").formula)


def test_a_cox_analysis_gets_a_survival_node():
    data = st.datasets.lung()
    candidates = st.suggest(
        data, analysis=st.Regression("time ~ age + wt_loss", "cox", event="died")
    )
    kinds = {record_of(model).node("time").kind for model in candidates.values()}
    assert kinds <= {
        "Cox",
        "Weibull",
    }
    assert not any(st.rank(candidates, data, seed=1).table["failure"])


def test_useless_columns_are_left_out_with_a_note(skewed):
    frame = skewed.assign(
        id=range(600),
        name=[f"n{i}" for i in range(600)],
        day=pd.date_range("2020", periods=600),
        one=1,
        twice=2 * skewed["z"],
    )
    candidates = st.suggest(frame, "y")
    assert candidates == st.suggest(skewed, "y")
    assert all(
        f"'{name}'" in " ".join(candidates.notes) for name in ("id", "name", "day", "one", "twice")
    )


def test_more_columns_than_rows_can_bear():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(40, 50))).add_prefix("v")
    frame.iloc[:8, 1] = np.nan
    with pytest.warns(st.StemicWarning, match="no room for"):
        candidates = st.suggest(frame, "v0")
    assert not any(st.rank(candidates, frame, seed=1).table["failure"])


def test_search_finds_the_true_model_and_keeps_the_analysis(skewed):
    start = st.Model(st.Normal("x ~ noise"), st.Normal("y ~ x"))
    result = st.search(start, skewed, analysis="y ~ noise", seed=1)
    assert result.model == st.Model(st.LogNormal("x ~ z"), st.Normal("y ~ log(x) + z + noise"))
    assert (result.path["bic"].diff()[1:] < 0).all() and result.path["bic"].iloc[
        -1
    ] == result.best.bic
    assert "x: drop noise" in str(result) and 'st.LogNormal("x ~ z")' in str(result)


def test_a_small_study_keeps_the_outcomes_predictors_or_says_which_are_missing():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(25, 4)), columns=list("abcy"))
    frame.iloc[:8, 0], frame.iloc[5:15, 3] = np.nan, np.nan
    for model in st.suggest(frame, "y").values():
        nodes = record_of(model).nodes
        linked = {node.column for node in nodes if "y" in node.reads}
        assert linked.union(record_of(model).node("y").reads) == set("abc")


def test_a_model_that_would_take_minutes_is_made_smaller_with_a_note(monkeypatch):
    monkeypatch.setattr("stemic.choice.suggest._MOST_EFFORT", 2)
    with pytest.warns(st.StemicWarning, match="made smaller.*would take minutes"):
        st.suggest(data_of("mixed/all-types"), analysis="y ~ 1")


@pytest.mark.parametrize(
    ("name", "term", "positive"),
    [
        ("div", "div", False),
        ("log", "log", False),
        ("sqrt", "I(sqrt ** 2)", False),
        ("w", "I(w / 10)", False),
        ("w", "I(w * log(z))", False),
        ("w", "I(z / w)", True),
        ("w", "scale(log(w + 1))", True),
    ],
)
def test_only_the_use_of_a_column_rules_out_a_family(name, term, positive):
    rng = np.random.default_rng(0)
    x = rng.normal(20, 1, 100)
    data = pd.DataFrame({name: x, "z": rng.uniform(1, 2, 100), "y": x + rng.normal(size=100)})
    data.loc[:9, name] = np.nan
    models = st.suggest(data, analysis=f"y ~ {term}").values()
    families = {node.family for model in models for node in model.nodes if node.name == name}
    assert ("Normal" not in families) == positive
