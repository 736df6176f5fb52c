"""Mixed analyses of complete data, against lme4 1.1-31 with 50 points for "ml".

The data are sleepstudy, Dyestuff2 and cbpp (one row an animal) from R's lme4; Orthodont, Oats and
Machines from nlme; and epil from MASS.
"""

import json
import re

import numpy as np
import pandas as pd
import pytest
import scipy
from references import DATA

import stemic as st

CASES = json.loads((DATA / "mixed" / "lme4.json").read_text())
SLOPES = st.Regression("Reaction ~ Days + (Days | Subject)")


def read(name):
    return pd.read_csv(DATA / "mixed" / f"{name}.csv")


@pytest.mark.parametrize("case", CASES, ids=lambda c: f"{c['formula']} {c['likelihood']}")
def test_equal_to_lme4(case):
    analysis = st.Regression(case["formula"], case["family"], likelihood=case["likelihood"])
    result = analysis.fit(read(case["data"]).sample(frac=1, random_state=0))
    assert (np.abs(result.table["estimate"] - case["estimate"]) / case["se"]).max() < 1e-3
    np.testing.assert_allclose(result.table["se"], case["se"], rtol=1e-4)
    np.testing.assert_allclose(result.variance_components, case["components"], rtol=1e-4)


def test_random_slopes_of_counts_maximise_the_likelihood_on_a_grid():
    rng = np.random.default_rng(0)
    x = np.linspace(-1, 1, 4)
    y = rng.poisson(np.exp(-0.5 + 1.2 * rng.normal(size=(40, 1)) + rng.normal(size=(40, 1)) * x))
    data = pd.DataFrame({"y": y.ravel(), "x": np.tile(x, 40), "g": np.arange(160) // 4})
    u, v = np.reshape(np.meshgrid(*[np.linspace(-6, 6, 121)] * 2), (2, -1, 1))

    def llf(a, b, sd_a, sd_b, r):
        eta = a + sd_a * u + (b + sd_b * (r * u + np.sqrt(1 - r**2) * v)) * x
        logs = eta @ y.T - np.exp(eta).sum(axis=1, keepdims=True) - (u**2 + v**2) / 2
        return scipy.special.logsumexp(logs, axis=0).sum()

    def steepest(likelihood):
        result = st.Regression("y ~ x + (x | g)", "poisson", likelihood=likelihood).fit(data)
        point = np.r_[result.table["estimate"], result.variance_components]
        return max(abs(llf(*point + h) - llf(*point - h)) / 2e-4 for h in 1e-4 * np.eye(5))

    assert steepest("ml") < 0.02 < 0.1 < steepest("laplace")  # errors are near 0.2


@pytest.mark.parametrize(
    ("name", "formula", "df"),
    [
        ("orthodont", "distance ~ age * Sex + (1 | Subject)", [25, 79, 25, 79]),
        ("orthodont", "distance ~ age * Sex + (age | Subject)", [25, 25, 25, 25]),
        ("machines", "score ~ Machine + (0 + Machine | Worker)", [5, 5, 5]),
    ],
)
def test_balanced_designs_have_the_degrees_of_freedom_of_their_anova(name, formula, df):
    data = read(name)
    if "age" in data:
        data["age"] -= 11
    assert st.Regression(formula).fit(data).table["df"].tolist() == df


def test_a_variance_of_zero_is_a_result():
    result = st.Regression("Yield ~ 1 + (1 | Batch)").fit(read("dyestuff2"))
    assert result.variance_components["sd(Intercept)"] == 0
    assert [note.code for note in result.notes] == ["zero variance"]
    alike = pd.DataFrame({"y": [0, 1, 1, 0, 1] * 8, "g": np.arange(40) // 5})
    binary = st.Regression("y ~ 1 + (1 | g)", "binomial").fit(alike)
    assert binary.variance_components["sd(Intercept)"] == 0
    plain = st.Regression("y ~ 1", "binomial").fit(alike).table[["estimate", "se"]]
    np.testing.assert_allclose(binary.table[["estimate", "se"]], plain, rtol=1e-4)


def test_units_origins_and_labels_are_of_no_account():
    data = read("sleepstudy")
    expected = SLOPES.fit(data)
    moved = data.assign(
        Reaction=1e-6 * data["Reaction"] + 1,
        Days=1e3 * data["Days"] + 1e6,
        Subject=pd.to_datetime(data["Subject"], unit="D"),
    )
    result = SLOPES.fit(moved)
    columns = ["estimate", "se"]
    np.testing.assert_allclose(
        1e9 * result.table.loc["Days", columns], expected.table.loc["Days", columns], rtol=1e-5
    )
    ratio = result.variance_components / expected.variance_components
    np.testing.assert_allclose(ratio[["sd(Days)", "sigma"]], [1e-9, 1e-6], rtol=1e-5)


def test_it_prints_its_components_and_predicts_without_a_cluster():
    result = SLOPES.fit(read("sleepstudy"))
    assert "18 clusters of 'Subject', by REML" in str(result)
    assert re.search(r"corr\(Intercept, Days\) +0\.0655", str(result))
    predicted = result.predict(pd.DataFrame({"Days": [0]})).iloc[0]
    np.testing.assert_allclose(predicted, result.table.loc["Intercept", predicted.index])


def test_separation_is_reported():
    data = read("cbpp")
    data.loc[data["period"] == 4, "y"] = 0
    analysis = st.Regression("y ~ C(period) + (1 | herd)", "binomial")
    with pytest.warns(st.StemicWarning, match="no finite estimate"):
        table = analysis.fit(data).table
    assert table["estimate"].iloc[-1] == -np.inf
    rest = analysis.fit(data[data["period"] < 4]).table
    np.testing.assert_allclose(table.iloc[:3, :2], rest.iloc[:, :2], rtol=1e-3)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("Reaction ~ 1 + (1 | Subject) + (1 | Days)", {}, "Crossed and nested"),
        ("Reaction ~ 1 + (1 | half/Subject)", {}, "Crossed and nested"),
        ("Reaction ~ Days + (1 | row)", {}, r"\(1 \| row\) has as many random effects"),
        ("Reaction ~ Days + (C(Days) | Subject)", {}, "as many random effects"),
        ("Reaction ~ Days + (half | Subject)", {}, "'half'.* must vary within clusters"),
        ("half ~ Days + (1 | Subject)", {}, "exactly within every cluster"),
        ("Reaction ~ Days + (1 | one)", {}, "only 1 cluster"),
        ("Reaction ~ C(Subject) + (1 | Subject)", {}, "both as its grouping and as a variable"),
        ("Reaction ~ Days + (1 | gappy)", {}, "'gappy' gives no cluster for 1 row"),
        ("Reaction ~ Days + (1 | Subject)", {"select": "lasso"}, "select="),
        ("Reaction ~ Days + (1 | Subject)", {"family": "cox", "event": "half"}, "strata"),
        ("Reaction ~ Days + (1 | Subject)", {"likelihood": "laplace"}, "'reml'"),
        ("Reaction ~ Days", {"likelihood": "ml"}, "with random effects"),
    ],
)
def test_refusals(formula, options, message):
    data = read("sleepstudy").assign(
        row=range(180),
        one=1,
        half=lambda d: (d["Subject"] > 340) * 1.0,
        gappy=lambda d: d["Subject"].where(d.index > 0),
    )
    with pytest.raises(st.StemicError, match=message):
        st.Regression(formula, **options).fit(data)


def test_huge_counts_give_the_mean_and_spread_of_the_clusters_logs():
    rng = np.random.default_rng(0)
    levels = rng.normal(12, 2.5, 8)
    data = pd.DataFrame({"g": np.arange(80) // 10, "y": rng.poisson(np.exp(levels).repeat(10))})
    result = st.Regression("y ~ 1 + (1 | g)", "poisson").fit(data)
    logs = np.log(data.groupby("g")["y"].mean())
    found = [*result.table.loc["Intercept", ["estimate", "se"]], *result.variance_components]
    np.testing.assert_allclose(found, [logs.mean(), logs.sem(ddof=0), logs.std(ddof=0)], rtol=1e-3)


@pytest.mark.filterwarnings("ignore:There is no finite estimate")
def test_clusters_that_separate_the_outcome_are_doubted():
    x = np.tile([-2, -1, 1, 2], 8)
    data = pd.DataFrame({"g": np.arange(32) // 4, "x": x, "y": x * np.repeat([1, -1], 16) > 0})
    with pytest.warns(st.StemicWarning, match="separate the outcome"):
        st.Regression("y ~ x + (0 + x | g)", "binomial").fit(data)


def test_a_design_is_refused_with_random_effects():
    with pytest.raises(st.StemicError, match="a weight for each level"):
        SLOPES.fit(read("sleepstudy"), design=st.Design(psu="Subject"))
