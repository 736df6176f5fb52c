import re
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import stemic as st
from stemic.cli import main
from stemic.imputation import completed_sets
from stemic.model.bound import Binding

CODES = ("impossible draws", "extreme draws")
pytestmark = pytest.mark.filterwarnings("ignore::stemic.StemicWarning")


def table(values, seed=0):
    rng = np.random.default_rng(seed)
    n = len(values)
    return pd.DataFrame(
        {"x": np.where(rng.random(n) < 0.3, np.nan, values), "y": rng.normal(size=n)}
    )


def fit_of(frame, node=st.Normal, **options):
    return st.Model(node("x ~ y")).fit(frame, seed=1, **options)


def found(result):
    return [note for note in result.notes if getattr(note, "code", "") in CODES]


def share_in(note):
    return float(re.search(r"([\d.]+)%", note)[1]) / 100


def skewed(n=300):
    return table(np.random.default_rng(1).exponential(size=n))


RNG = np.random.default_rng(2)
NORMAL = RNG.normal(size=400)
LIMITED = {
    "positive": (np.exp(NORMAL), 0, np.inf, ["negative", "LogNormal", "bounds=(0, None)"]),
    "negative": (-np.exp(NORMAL), -np.inf, 0, ["positive", "bounds=(None, 0)"]),
    "zeros": (np.exp(NORMAL) * (RNG.random(400) < 0.6), 0, np.inf, ["zero=", "clipped=(0, None)"]),
    "count": (RNG.poisson(np.exp(NORMAL)), 0, np.inf, ["Poisson", "digits=0"]),
    "proportion": (RNG.beta(0.8, 0.8, 400), 0, 1, ["above 1", "Beta", "bounds=(0, 1)"]),
    "percentage": (100 * RNG.beta(5, 1.2, 400), 0, 100, ["above 100", "bounds=(0, 100)"]),
    "item": (np.clip(np.round(4 + 2 * NORMAL), 1, 7), 1, 7, ["Ordinal", "clipped=(1, 7)"]),
    "top-coded": (np.minimum(75 + 10 * NORMAL, 85), 0, 85, ["above 85", "clipped=(0, 85)"]),
}


@pytest.mark.parametrize("kind", LIMITED)
def test_the_warning_gives_the_column_its_share_and_a_remedy(kind):
    values, lowest, highest, words = LIMITED[kind]
    frame = table(values)
    fit = fit_of(frame)
    with pytest.warns(st.StemicWarning, match="imputed for 'x'"):
        imputations = fit.impute(10, seed=1)
    (note,) = found(imputations)
    imputed = pd.concat([completed["x"][frame["x"].isna()] for completed in imputations])
    assert share_in(note) == pytest.approx(1 - imputed.between(lowest, highest).mean(), abs=0.005)
    assert all(word in note for word in words), note


@pytest.mark.parametrize(
    ("kind", "node"),
    [
        ("positive", st.LogNormal),
        ("positive", st.Gamma),
        ("count", st.NegativeBinomial),
        ("proportion", st.Beta),
        ("item", st.Ordinal),
    ],
)
def test_the_family_that_is_advised_ends_the_warning(kind, node):
    assert not found(fit_of(table(LIMITED[kind][0]), node).impute(10, seed=1))


@pytest.mark.parametrize("n", [30, 100, 1000])
@pytest.mark.parametrize(("deviation", "digits"), [(1, 8), (0.3, 8), (1.5, 0), (40, 0)])
def test_a_normal_column_around_zero_raises_nothing(n, deviation, digits):
    for seed in range(8):
        values = np.random.default_rng([n, seed]).normal(0, deviation, n).round(digits)
        assert not found(fit_of(table(values, seed)).impute(10, seed=seed))


def test_a_count_family_on_a_bounded_scale_is_caught():
    scores = np.random.default_rng(1).binomial(10, 0.8, 300)  # not the stream of the gaps
    (note,) = found(fit_of(table(scores), st.Poisson).impute(5, seed=1))
    assert "above 10" in note and "Ordinal" in note


def test_extrapolation_is_caught():
    rng = np.random.default_rng(0)
    y = np.r_[rng.normal(size=190), np.full(10, 30.0)]
    frame = pd.DataFrame({"x": y + rng.normal(size=200), "y": y})
    frame.loc[150:, "x"] = np.nan
    (note,) = found(fit_of(frame).impute(5, seed=1))
    assert note.code == "extreme draws" and "NormalScores" in note
    assert share_in(note) == 10 / 50


def test_a_rare_impossible_value_is_noted_without_a_warning():
    values = stats.norm(2.9, 1).ppf((np.random.default_rng(0).permutation(200) + 0.5) / 200)
    fit = fit_of(table(values))
    with warnings.catch_warnings(action="error"):
        (note,) = found(fit.impute(20, proper=False, seed=1))
    assert 0 < share_in(note) < 0.01


@pytest.mark.parametrize(
    "method",
    ["rubin", "impute_select", "efron", "boot_mi", "mi_boot", "boot_mi_pooled", "von_hippel"],
)
def test_every_method_of_inference_warns(method):
    fit = fit_of(skewed())
    with pytest.warns(st.StemicWarning, match="'x' are negative"):
        result = st.infer(fit, st.Regression("y ~ x"), method, m=3, b=20, seed=1, n_jobs=1)
    assert len(found(result)) == 1


def test_pooling_warns_and_a_complete_case_analysis_does_not():
    fit = fit_of(skewed())
    imputations = fit.impute(3, seed=1)
    with pytest.warns(st.StemicWarning, match="'x' are negative"):
        imputations.pool(st.Regression("y ~ x"))
    assert not found(st.infer(fit, st.Regression("y ~ x"), "complete_case"))


def test_a_loaded_fit_judges_new_rows_by_the_range_that_it_was_fitted_to(tmp_path):
    fit_of(skewed()).save(tmp_path / "fit.json")
    loaded = st.load(tmp_path / "fit.json")
    new = pd.DataFrame({"x": np.nan, "y": np.zeros(40)})
    with pytest.warns(st.StemicWarning, match="'x' are negative"):
        loaded.impute(5, data=new, seed=1)
    new.loc[0, "x"] = -2.0  # so negative values are possible after all
    assert not found(loaded.impute(5, data=new, seed=1))


def test_the_command_line_prints_it(tmp_path, capsys):
    skewed().to_csv(tmp_path / "data.csv", index=False)
    model = tmp_path / "model.py"
    model.write_text("import stemic as st\ncandidates = {'a': st.Model(st.Normal('x ~ y'))}\n")
    arguments = ["--data", str(tmp_path / "data.csv"), "-o", str(tmp_path / "out.csv"), "-m", "2"]
    assert main(["impute", str(model), *arguments]) == 0
    assert "'x' are negative" in " ".join(capsys.readouterr().out.split())


def test_a_large_table_is_judged_by_a_bounded_sample(monkeypatch):
    fit = fit_of(skewed(2000).assign(count=500), weights="count")
    rows_drawn = []
    draw = Binding.draw

    def counting(self, theta, rows, seed):
        rows_drawn.append(len(rows))
        return draw(self, theta, rows, seed)

    monkeypatch.setattr(Binding, "draw", counting)
    (note,) = found(fit.impute(100, seed=1))
    assert sum(rows_drawn) <= 3000
    expected = stats.norm.cdf(0, fit.params["x", "Intercept"], fit.params["x", "sigma"])
    monte_carlo = np.sqrt(expected * (1 - expected) / sum(rows_drawn))
    assert share_in(note) == pytest.approx(expected, abs=0.005 + 4 * monte_carlo)


def test_the_check_changes_no_draw(monkeypatch):
    fit = fit_of(skewed())
    checked = fit.impute(3, seed=1).long()
    monkeypatch.setattr(completed_sets, "implausible_draws", lambda *_: [])
    pd.testing.assert_frame_equal(fit.impute(3, seed=1).long(), checked)


def test_shifted_sets_are_judged_by_their_own_values():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"age": rng.normal(50, 5, 200)}).mask(rng.random((200, 1)) < 0.3)
    fit = st.Model(st.Normal("age ~ 1")).fit(frame, seed=1)
    with pytest.warns(st.StemicWarning) as caught:
        fit.impute(5, assume=st.Delta("age", by=-50), seed=1)
    assert [each for each in caught if "imputed for 'age' are negative" in str(each.message)]


def test_a_report_shows_impossible_draws_and_a_curve_says_so_once(tmp_path):
    ranking = st.rank({"a": st.Model(st.Normal("Ozone ~ Temp"))}, st.datasets.airquality(), seed=1)
    ranking.report(tmp_path / "report.html")
    assert "are negative" in (tmp_path / "report.html").read_text(encoding="utf-8")
    analysis = st.Regression("Ozone ~ Temp")
    with pytest.warns(st.StemicWarning):
        curve = st.sensitivity(ranking, ("missing(Ozone)", "Ozone"), [0, 0.03], analysis, seed=1)
    assert sum("are negative" in note for note in curve.notes) == 1
