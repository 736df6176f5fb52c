"""From a table to imputations: each test plants a structure, and looks at what is imputed."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.special import expit

import stemic as st
from stemic.choice.selection_model import SelectionModel
from stemic.choice.sweeping import Sweep
from stemic.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::stemic.StemicWarning")
N = 300


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def hidden(values, rng, share=0.2):
    return pd.Series(values).mask(rng.random(len(values)) < share)


def with_column(values, z, rng):
    return pd.DataFrame({"y": z + rng.normal(size=len(z)), "z": z, "v": hidden(values, rng)})


def drawn(imputations, data, column):
    return pd.concat([each[column][data[column].isna()] for each in imputations])


def codes(result):
    return {note.code for note in result.notes}


def test_a_sweep_agrees_with_least_squares(rng):
    table = rng.normal(size=(50, 5)) + rng.normal(size=(50, 1))
    weights = rng.uniform(1, 3, 50)
    sweep = Sweep.of(table, weights)
    for column in (0, 2, 1, 3, 2):
        sweep.toggle(column)
    full, less = (
        sm.WLS(table[:, 4], sm.add_constant(table[:, kept]), weights).fit()
        for kept in ([0, 1, 3], [0])
    )
    assert sweep.residual == pytest.approx(full.ssr)
    np.testing.assert_allclose(sweep.slopes([0, 1, 3]), full.params[1:])
    assert sweep.worth([1, 3]) == pytest.approx(less.ssr - full.ssr)


def test_the_quick_selection_model_agrees_with_the_engine(rng):
    z, w, noise = rng.normal(size=(3, 500))
    x = z + noise
    is_missing = x + w + rng.normal(size=500) > 1
    data = pd.DataFrame({"z": z, "w": w, "x": np.where(is_missing, np.nan, x)})
    mar, mnar = (
        st.Model(st.Normal("x ~ z"), st.Missing(f"x ~ {terms}", link="probit")).fit(data, seed=1)
        for terms in ("w", "w + x")
    )
    quick = SelectionModel(
        values=data["x"].to_numpy(), mean_terms=z[:, None], chance_terms=w[:, None], weights=z**0
    )
    gain = quick.deviance(0) - quick.deviance(1)
    assert gain == pytest.approx(2 * (mnar.llf - mar.llf), abs=0.05)


@pytest.mark.parametrize(
    ("make", "line"),
    [
        (lambda u: np.clip(np.round(4 + 1.2 * u), 1, 7), "ordered"),
        (lambda u: np.clip(np.round(5 + 2 * u), 0, 10), "ordered"),
        (lambda u: np.floor(np.exp(0.5 + 0.45 * u)), "count"),
        (lambda u: np.round(np.exp(3 + 0.4 * u), 1), "number, digits=1"),
        (lambda u: np.round(3400 + 300 * u, -1), "number, digits=-1"),
        (lambda u: np.maximum(np.round(1 + u, 1), 0), "number, digits=1, zero=True"),
        (lambda u: np.minimum(np.round(74 + 7 * u), 85), "number, digits=0, clipped=(None, 85)"),
        (lambda u: np.round(100 * expit(2 + u), 2), "number, digits=2, bounds=(None, 100)"),
    ],
)
def test_imputations_are_recorded_as_the_column_is(make, line, rng):
    z = rng.normal(size=N)
    full = make(z + rng.normal(size=N))
    data = with_column(full, z, rng)
    imputations = st.impute(data, "y", 10, seed=1)
    assert imputations.measures.loc["v", "measure"] == line
    assert imputations.ranking.best.mechanism == "MAR"
    values = drawn(imputations, data, "v").to_numpy()
    deleted = full[data["v"].isna()]
    assert abs(values.mean() - deleted.mean()) < 3 * deleted.std() / len(deleted) ** 0.5
    assert values.min() >= 0
    if "digits" in line:
        digits = int(line.split("digits=")[1].split(",")[0])
        np.testing.assert_allclose(values, values.round(digits))
    if line == "ordered":
        assert set(values) <= set(full)
    if "None" in line:
        assert values.max() <= np.ceil(full.max())
    for heap in {0, 85} & set(full):
        share = (full == heap).mean()
        assert abs((values == heap).mean() - share) < 3 * (share / len(deleted)) ** 0.5


def test_no_bound_is_invented(rng):
    z = rng.normal(size=N)
    age = np.round(60 + 8 * z + 3 * rng.normal(size=N))
    data = with_column(age, z, rng).assign(v=np.where(z > 1.3, np.nan, age))
    assert drawn(st.impute(data, "y", 5, seed=1), data, "v").max() > data["v"].max()


@pytest.mark.parametrize(("start", "outside"), [(1, 0.0), (30, np.nan)])
def test_a_skip_pattern_gets_no_invented_amounts(start, outside, rng):
    smokes = rng.random(N) < 0.4
    amount = hidden(np.where(smokes, start + rng.gamma(3, 4, N).round(), np.nan), rng)
    data = pd.DataFrame(
        {"y": rng.normal(size=N), "smoker": np.where(smokes, "yes", "no"), "amount": amount}
    )
    with pytest.warns(st.StemicWarning, match="never recorded where 'smoker' is 'no'"):
        (completed,) = st.impute(data, "y", 1, seed=1)
    np.testing.assert_array_equal(completed["amount"][~smokes], outside)
    assert (completed["amount"][smokes] > 0).all()
    (overruled,) = st.impute(data, "y", 1, measures={"amount": "number"}, seed=1)
    assert (overruled["amount"][~smokes] > 0).mean() > 0.9


def test_a_site_that_measured_nothing_is_imputed_with_a_doubt(rng):
    z = rng.normal(size=N)
    data = with_column(z + rng.normal(size=N), z, rng).assign(site=rng.choice(list("abc"), N))
    data.loc[data["site"] == "b", "v"] = np.nan
    imputations = st.impute(data, "y", 1, seed=1)
    assert "never recorded" in codes(imputations) and imputations[0].notna().all(axis=None)


@pytest.mark.parametrize(
    ("function", "digits"),
    [
        (lambda a, b: 2.54 * a, 12),
        (lambda a, b: a + b, 1),
        (lambda a, b: (a - 70) ** 2, 2),
        (lambda a, b: np.log(a), 4),
        (lambda a, b: a / (b / 100) ** 2, 1),
    ],
)
def test_an_exact_function_holds_in_every_completed_row(function, digits, rng):
    a, b = rng.normal([70, 170], 9, (N, 2)).round(1).T
    data = pd.DataFrame({"y": a / 9 + rng.normal(size=N), "a": hidden(a, rng), "b": b})
    data["c"] = hidden(function(a, b).round(digits), rng).mask(data["a"].isna())
    imputations = st.impute(data, "y", 2, seed=1)
    assert "exact function" in codes(imputations)
    for each in imputations:
        expected = function(each["a"], each["b"])
        np.testing.assert_allclose(each["c"], expected, atol=10.0**-digits, equal_nan=False)


def test_a_difference_of_positive_parts_stays_positive(rng):
    part, rest = rng.gamma([3, 5], 1, (N, 2)).round(1).T + 1
    data = pd.DataFrame({"total": part + rest, "part": hidden(part, rng, 0.4), "rest": rest})
    data["rest"] = data["rest"].mask(data["part"].isna())
    long = st.impute(data, m=10, seed=1).long(include=False)
    np.testing.assert_allclose(long["part"] + long["rest"], long["total"], atol=1e-9)
    assert (long[["part", "rest"]] >= 0).all(axis=None)


def test_a_close_regression_is_no_exact_function(rng):
    z = rng.normal(size=N)
    data = with_column(z + rng.normal(size=N) / 50, z, rng)
    assert "exact function" not in codes(st.suggest(data, "y"))


def test_stray_text_and_a_totals_row_are_named(rng):
    z = rng.uniform(1, 9, 60).round(1)
    data = with_column(z + rng.uniform(size=60), z, rng).assign(lead=[*map(str, z[1:] ** 3), "<5"])
    data.loc[60] = {"y": 1.0, "z": z.sum(), "v": 3.0, "lead": "2"}
    candidates = st.suggest(data, "y")
    assert candidates.measures.loc["lead", "measure"] == "unused"
    assert "'lead': numbers with stray text, such as '<5'" in " ".join(candidates.notes)
    assert "totals row" in codes(candidates)


@pytest.mark.parametrize(
    ("levels", "measure"),
    [
        (["4", "f", "r"], "category"),
        (["1", "2", "3a", "3b", "4"], "category"),
        (["0", "1", "2-4", ">4"], "category"),
        (["1", "2", "3", "4", "refused"], "unused"),
    ],
)
def test_levels_may_mix_numbers_and_letters(levels, measure, rng):
    data = with_column(rng.choice(levels, N), z := rng.normal(size=N), rng)
    data["w"] = hidden(z + rng.normal(size=N), rng)
    assert st.suggest(data, "y").measures.loc["v", "measure"] == measure


def test_a_long_tail_is_not_drawn_far_past_the_recorded_values(rng):
    """The largest values go missing, and a log-normal law would put some at many times the rest."""
    y = rng.normal(size=N)
    x = np.exp(1.2 * y + rng.normal(size=N))
    data = pd.DataFrame({"y": y, "x": np.where(rng.random(N) < expit(1.5 * y - 1), np.nan, x)})
    assert drawn(st.impute(data, "y", 40, seed=1), data, "x").max() < 3 * x.max()


def test_every_printed_line_can_be_given_back(rng):
    z = rng.normal(size=N)
    data = with_column(np.maximum(z + rng.normal(size=N), 0).round(1), z, rng)
    data = data.assign(
        code=hidden(rng.integers(1, 4, N), rng), twice=hidden(2 * z, rng), id=range(N)
    )
    candidates = st.suggest(data, "y")
    assert st.suggest(data, "y", measures=candidates.measures["measure"]) == candidates
    model = st.suggest(data, "y", measures={"code": "category", "v": "unused"})["linear"]
    assert {node.name: node.family for node in model.nodes}.items() >= {("code", "Multinomial")}
    assert "v" not in [node.name for node in model.nodes]


@pytest.mark.parametrize(
    ("measures", "message"),
    [
        ({"w": "number"}, "no column 'w'"),
        ({"v": "numeric"}, "must start with one of"),
        ({"v": "number, bound=(0, 1)"}, "takes no bound=.*bounds"),
        ({"v": "number, digits=print(1)"}, "cannot be read"),
        ({"v": "derived"}, "formula="),
        ({"v": "number, bounds=(0, 1)"}, "outside bounds"),
        ({"y": "unused"}, "both asked for and unused"),
        (["v"], "must map columns"),
    ],
)
def test_a_bad_measure_is_refused(measures, message, rng):
    z = rng.normal(size=50)
    with pytest.raises(st.StemicError, match=message):
        st.impute(with_column(z + rng.normal(size=50), z, rng), "y", measures=measures)


def test_an_interaction_a_curve_and_a_spread_reach_the_imputations(rng):
    z, w = rng.normal(size=(2, 1000))
    x = z**2 / 2 + np.exp(w / 3) * rng.normal(size=1000)
    y = x + z + x * w + rng.normal(size=1000)
    data = pd.DataFrame({"y": y, "z": z, "w": w, "x": hidden(x, rng, 0.4)})
    imputations = st.impute(data, "y", 10, seed=1)
    (node,) = (node for node in imputations.ranking.best.model.nodes if node.name == "x")
    assert "I(z ** 2)" in node.formula and 'scale="~ w"' in repr(node)
    table = imputations.pool(st.Regression("y ~ x * w + z")).table
    assert abs(table.loc["x:w", "estimate"] - 1) < 3 * table.loc["x:w", "se"]


def test_real_selection_is_found(rng):
    x = rng.normal(size=2000)
    data = pd.DataFrame({"y": x + rng.normal(size=2000), "x": x})
    data.loc[rng.random(2000) < expit(3 * x - 1), "x"] = np.nan
    imputations = st.impute(data, "y", 5, seed=1)
    assert imputations.ranking.best.mechanism == "MNAR" and "MNAR winner" in codes(imputations)
    assert drawn(imputations, data, "x").mean() == pytest.approx(
        x[data["x"].isna()].mean(), abs=0.2
    )


@pytest.mark.parametrize("fault", ["wide", "collinear", "rare level", "separation"])
def test_a_small_awkward_study_is_imputed(fault, rng):
    data = pd.DataFrame(rng.normal(size=(25, 22 if fault == "wide" else 3))).add_prefix("x")
    data["extra"] = {
        "wide": data["x0"] + rng.normal(size=25),
        "collinear": data["x1"] + data["x2"],
        "rare level": ["a", "b"] * 12 + ["c"],
        "separation": np.where(data["x1"] > 0, "high", "low"),
    }[fault]
    holed = data.mask(rng.random(data.shape) < 0.1)
    for completed in st.impute(holed, "x0", 3, seed=1):
        assert completed.notna().all(axis=None)
        assert completed.select_dtypes("number").abs().max(axis=None) < 12


def test_a_node_that_separates_is_made_smaller(rng):
    data = pd.DataFrame(rng.normal(size=(60, 6))).add_prefix("x")
    data["y"] = data["x0"] > 0
    data["x1"] = hidden(data["x1"], rng)
    candidates = st.suggest(data, "y")
    assert candidates["linear"].nodes[-1].formula == "y ~ x0"


def test_a_cox_analysis_takes_times_of_zero(rng):
    z, x = rng.normal(size=(2, 200))
    time = np.ceil(rng.exponential(300 * np.exp(-x / 2))) * (np.arange(200) > 1)
    data = pd.DataFrame({"t": time, "e": rng.random(200) < 0.7, "z": z, "x": hidden(x, rng)})
    cox = st.Regression("t ~ x + z", family="cox", event="e")
    imputations = st.impute(data, analysis=cox, m=5, seed=1)
    assert imputations.ranking.best.model.nodes[-1].family == "Cox"
    table = imputations.pool(cox).table
    assert abs(table.loc["x", "estimate"] - 0.5) < 3 * table.loc["x", "se"]


def test_clusters_are_pointed_to_and_then_modelled(rng):
    school = np.repeat(np.arange(40), 8)
    size, effect, level = rng.normal(size=(3, 40))[:, school]
    x = level + rng.normal(size=320)
    data = pd.DataFrame({"y": x + size + effect + rng.normal(size=320), "x": hidden(x, rng)})
    data = data.assign(school=school, size=hidden(size, rng).mask(school < 5))
    assert "pass cluster='school'" in " ".join(st.suggest(data, "y").notes)
    imputations = st.impute(data, analysis="y ~ x + size + (1 | school)", m=2, seed=1)
    nodes = {node.name: repr(node) for node in imputations.ranking.best.model.nodes}
    assert 'per="school"' in nodes["size"] and all("(1 | school)" in nodes[name] for name in "xy")
    assert (imputations[0].groupby("school")["size"].nunique(dropna=False) == 1).all()
    with pytest.raises(st.StemicError, match="named as both"):
        st.impute(data, analysis="y ~ x + (1 | school)", cluster="size")


def test_a_design_weights_the_fit_and_lends_its_terms(rng):
    weight = rng.uniform(1, 9, N)
    data = with_column(weight + rng.normal(size=N), rng.normal(size=N), rng).assign(w=weight)
    imputations = st.impute(data, "y", 2, design=st.Design(weights="w"), seed=1)
    assert imputations.ranking.criterion == "aic"
    assert np.corrcoef(drawn(imputations[:1], data, "v"), weight[data["v"].isna()])[0, 1] > 0.7


def test_one_call_is_suggest_and_rank_and_pickles_whole(rng):
    z = rng.normal(size=N)
    data = with_column(np.exp(z + rng.normal(size=N)), z, rng)
    imputations = st.impute(data, "y", 2, seed=1)
    ranking = st.rank(st.suggest(data, "y"), data, seed=1)
    assert imputations.ranking.best.model == ranking.best.model
    assert imputations.ranking.best.llf == pytest.approx(ranking.best.llf, abs=0.05)
    pd.testing.assert_frame_equal(imputations[1], st.impute(data, "y", 2, seed=1)[1])
    assert "MAR assumed" in codes(imputations.ranking)
    assert repr(ranking.best.model.nodes[0]) in str(imputations)
    assert str(pickle.loads(pickle.dumps(imputations))) == str(imputations)


def test_the_command_line_takes_a_measure(rng, tmp_path, capsys):
    z = rng.normal(size=100)
    with_column(rng.integers(1, 4, 100), z, rng).to_csv(path := tmp_path / "a.csv", index=False)
    assert main(["rank", str(path), "--measure", "v: category"]) == 0
    assert "st.Multinomial" in capsys.readouterr().out


def test_a_mixed_analysis_of_skewed_columns_keeps_its_random_intercepts(rng):
    school = np.repeat(np.arange(40), 20)
    z = rng.normal(size=40)[school] + rng.normal(size=800)
    x = np.abs(z + 2) ** 1.5
    y = np.abs(x + 2 * rng.normal(size=40)[school] + 2 * rng.normal(size=800))
    data = pd.DataFrame({"school": school, "x": hidden(x, rng), "y": hidden(y, rng)})
    analysis = st.Regression("y ~ x + (1 | school)")
    imputations = st.impute(data, analysis=analysis, seed=1)
    assert repr(imputations.ranking.best.model).count("(1 | school)") == 2
    assert (imputations.long(include=False)[["x", "y"]] >= 0).all(axis=None)
    pooled = imputations.pool(analysis).table.loc["x"]
    complete = analysis.fit(data.assign(x=x, y=y)).table.loc["x", "estimate"]
    assert pooled["lower"] < complete < pooled["upper"]


def test_a_row_of_weight_zero_may_hold_the_only_value_on_a_bound(rng):
    z = rng.normal(size=N)
    data = with_column((100 * expit(z + 2)).round(1).clip(max=99.9), z, rng).assign(count=1)
    data.loc[0, ["v", "count"]] = 100, 0
    imputations = st.impute(data, "y", 2, weights="count", seed=1)
    assert imputations[0]["v"].between(0, 100).all()


def test_the_plot_leaves_out_the_rows_that_were_not_asked(rng):
    z = rng.normal(size=N)
    data = with_column((30 + 3 * rng.normal(size=N)).round(), z, rng)
    data = data.assign(parent=z > 0, v=data["v"].where(z > 0))
    imputations = st.impute(data, "y", 2, seed=1)
    assert imputations[0]["v"].isna().equals(~data["parent"])
    (axes,) = imputations.plot()
    assert [patch.get_data().values.sum() for patch in axes.patches] == pytest.approx([1, 1], 0.01)
