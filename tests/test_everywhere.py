"""Every kind of node works in every part of the library, or is refused in words.

The kinds are found from the library itself, so a new class or option fails here until it has an
example. Each example says how a column x is declared and recorded, and what every value obeys.
"""

import inspect
import pickle
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import stemic as st
from stemic.api.nodes import Node
from stemic.inference.methods import METHODS

ROWS = 90
SITE = np.arange(ROWS) // 3
ANALYSIS = st.Regression("y ~ x")


def kinds():
    """The public classes of node, and the options that any of them takes."""
    classes = [getattr(st, name) for name in st.__all__]
    classes = [each for each in classes if isinstance(each, type) and issubclass(each, Node)]
    options = {option for each in classes for option in inspect.signature(each).parameters}
    in_formulas = {"|"}
    named = {each.__name__ for each in classes} | options - {"formula", "options"}
    return sorted(named | in_formulas)


@dataclass
class Example:
    nodes: list
    record: Callable = lambda t: {"x": t}  # the columns, from a standard normal one
    obeys: Callable = lambda d: np.isfinite(d["x"])  # in a completed set
    holes: tuple = ("x",)
    reads: str = "x"  # the term by which the outcome reads it
    refused: tuple = ()  # the names of the uses that have no meaning for it


def positive(family):
    return Example([family("x ~ z")], lambda t: {"x": np.exp(t / 2)}, lambda d: d["x"] > 0)


def count(family):
    return Example([family("x ~ z")], lambda t: {"x": counts(t)}, is_count)


def counts(t):
    return np.floor(np.exp(1 + 0.8 * t))


def is_count(d):
    return (d["x"] >= 0) & (d["x"] % 1 == 0)


def levels(family, cuts):
    allowed = np.arange(len(cuts) + 1)
    record = lambda t: {"x": np.digitize(t, cuts)}  # noqa: E731
    return Example([family("x ~ z")], record, lambda d: d["x"].isin(allowed))


def times(node):
    def record(t):
        return {"x": np.exp(t / 2).clip(max=2), "died": 1.0 * (np.exp(t / 2) < 2)}

    return Example([node], record, lambda d: (d["x"] > 0) & d["died"].notna(), ("x", "died"))


def flagged(option, sign):
    def record(t):
        beyond = sign * t > 0.8
        return {"x": np.where(beyond, 0.8 * sign, t), "flag": 1.0 * beyond}

    def obeys(d):
        return (d["flag"] != 1) | (sign * d["x"] > 0.8)

    return Example([st.Normal("x ~ z", **{option: "flag"})], record, obeys, ("x", "flag"))


def gated(t):
    asked = np.arange(ROWS) % 3 > 0
    return {"asked": 1.0 * asked, "x": asked * counts(t)}


def by_site(t):
    return t.reshape(-1, 3).mean(axis=1)[SITE]


EXAMPLES = {
    "Normal": Example([st.Normal("x ~ z")]),
    "StudentT": Example([st.StudentT("x ~ z")], lambda t: {"x": np.sinh(t)}),
    "NormalScores": Example([st.NormalScores("x ~ z")], reads="nscore(x)"),
    "LogNormal": positive(st.LogNormal),
    "Gamma": positive(st.Gamma),
    "BoxCox": positive(st.BoxCox),
    "Beta": Example(
        [st.Beta("x ~ z")], lambda t: {"x": expit(t)}, lambda d: d["x"].between(0, 1, "neither")
    ),
    "Poisson": count(st.Poisson),
    "NegativeBinomial": count(st.NegativeBinomial),
    "Bernoulli": levels(st.Bernoulli, [0]),
    "Ordinal": levels(st.Ordinal, [-0.5, 0.5]),
    "Multinomial": replace(levels(st.Multinomial, [-0.5, 0.5]), refused=("by_shifting",)),
    ("Weibull", "event"): times(st.Weibull("x ~ z", event="died")),
    ("Cox", "knots"): times(st.Cox("x ~ z", event="died", knots=[0.7, 1.2])),
    ("Missing", "link"): Example([st.Normal("x ~ z"), st.Missing("x ~ z", link="probit")]),
    "Derived": Example(
        [st.Normal("x ~ z"), st.Derived("total = x + 2 * z")],
        obeys=lambda d: np.isclose(d["total"], d["x"] + 2 * d["z"]),
        reads="total",
    ),
    "Latent": Example(
        [st.Latent("trait"), *(st.Normal(f"{column} ~ trait") for column in "xvw")],
        lambda t: {"x": t, "v": t + np.sin(np.arange(ROWS)), "w": t + np.cos(np.arange(ROWS))},
    ),
    "levels": Example(
        [st.Latent("kind ~ z", levels=2), st.Normal("x ~ kind", scale="~ kind")],
        lambda t: {"x": t + np.sign(t)},
    ),
    "scale": Example([st.Normal("x ~ z", scale="~ z")]),
    "bounds": Example(
        [st.Normal("x ~ z", bounds=(-2, 2))],
        lambda t: {"x": 2 * np.tanh(t / 2)},
        lambda d: d["x"].between(-2, 2),
    ),
    "clipped": Example(
        [st.Normal("x ~ z", clipped=(None, 0.8))],
        lambda t: {"x": t.clip(max=0.8)},
        lambda d: d["x"] <= 0.8,
    ),
    "below": flagged("below", -1),
    "above": flagged("above", 1),
    "zero": Example(
        [st.LogNormal("x ~ z", zero="~ 1")],
        lambda t: {"x": np.exp(t / 2) * (np.arange(ROWS) % 3 > 0)},
        lambda d: d["x"] >= 0,
    ),
    ("where", "otherwise"): Example(
        [st.Bernoulli("asked ~ 1"), st.Poisson("x ~ z", where="asked == 1", otherwise=0)],
        gated,
        lambda d: is_count(d) & ((d["asked"] == 1) | (d["x"] == 0)),
        ("x", "asked"),
    ),
    "digits": Example(
        [st.Normal("x ~ z", digits=1)],
        lambda t: {"x": t.round(1)},
        lambda d: d["x"] == d["x"].round(1),
    ),
    "per": Example(
        [st.Normal("x ~ 1", per="site")],
        lambda t: {"site": SITE, "x": np.where(SITE % 10 == 0, np.nan, by_site(t))},
        lambda d: d.groupby("site")["x"].nunique(dropna=False) == 1,
        refused=("by_a_survey",),
    ),
    "|": Example(
        [st.Normal("x ~ z + (1 | site)")],
        lambda t: {"site": SITE, "x": t + np.sin(SITE)},
        refused=("by_a_survey",),
    ),
}
BY_KIND = {
    kind: example
    for key, example in EXAMPLES.items()
    for kind in (key if isinstance(key, tuple) else [key])
}


class Study:
    """An example's data, with an outcome y that reads x, and its fit."""

    def __init__(self, example, folder):
        rng = np.random.default_rng(0)
        z, t, noise = rng.normal(size=(3, ROWS))
        t = 0.6 * z + 0.8 * t
        frame = pd.DataFrame({"z": z, "y": t + noise, **example.record(t)}).astype(float)
        frame.loc[rng.random(ROWS) < 0.15, list(example.holes)] = np.nan
        self.example = example
        self.folder = folder
        self.frame = frame
        self.model = st.Model(*example.nodes, st.Normal(f"y ~ {example.reads}"))
        self.fit = self.model.fit(frame, seed=1)

    def check(self, *completed):
        assert all(np.all(self.example.obeys(each)) for each in completed)

    def analysis(self, completed):
        """The slope of y on x. It sees every completed set and resample, so it checks them."""
        self.check(completed)
        x, y = completed["x"], completed["y"]
        return pd.Series({"slope": x.cov(y) / x.var()})


def by_ranking(study):
    unrelated = study.model.replace(st.Normal("y ~ 1"))
    ranking = st.rank({"a": study.model, "b": unrelated}, study.frame, seed=1, n_jobs=1)
    assert ranking["a"].llf == pytest.approx(study.fit.llf, abs=0.05)
    assert ranking["b"].llf < study.fit.llf
    ranking.report(study.folder / "report.html")
    assert "<img" in (study.folder / "report.html").read_text()


def by_search(study):
    found = st.search(study.model, study.frame, max_steps=1, seed=1)
    assert found.best.bic <= study.fit.bic + 0.1
    study.check(*found.best.impute(1, seed=1))


def by_imputing(study):
    for proper in (True, False, "bootstrap"):
        study.check(*study.fit.impute(2, proper=proper, seed=1))
    study.check(*study.fit.impute(2, data=study.frame[::2], seed=1))


def by_predicting(study):
    assert study.fit.predict(study.frame, "y").corr(study.frame["y"]) > 0.3
    assert np.isfinite(study.fit.predict(study.frame[:9], "x")).all(axis=None)


def by_the_posterior(study):
    posterior = study.fit.posterior(draws=50, seed=1)
    key = ("y", study.example.reads)
    assert posterior.draws[key].mean() == pytest.approx(
        study.fit.params[key], abs=study.fit.bse[key]
    )
    study.check(*study.fit.impute(2, proper=posterior, seed=1))


def by_every_bootstrap(study):
    for name, method in METHODS.items():
        if method.b and name != "complete_case":
            sizes = {"b": 12} | ({"m": 2} if method.m > 1 else {})
            result = st.infer(study.fit, study.analysis, name, **sizes, seed=1, n_jobs=1)
            assert result.n_failed == 0
            assert result.table.loc["slope", "estimate"] > 0


def by_shifting(study):
    study.check(*study.fit.impute(2, assume=st.Delta("x", by=0.5), seed=1))
    curve = st.sensitivity(study.fit, st.Delta("x"), [0, 0.3], ANALYSIS, m=2, seed=1)
    assert curve.table["estimate"].nunique() > 2


def by_varying_selection(study):
    curve = st.sensitivity(study.fit, ("missing(x)", "x"), [0, 1], ANALYSIS, m=2, seed=1)
    assert np.isfinite(curve.table["estimate"]).all()


def by_plotting_residuals(study):
    assert np.size(study.fit.plot("residuals"))


def by_printing_and_storing(study):
    assert eval(repr(study.model), {"st": st}) == study.model
    study.fit.save(study.folder / "fit.json")
    expected = study.fit.impute(1, data=study.frame, seed=1)[0]
    for fit in (st.load(study.folder / "fit.json"), pickle.loads(pickle.dumps(study.fit))):
        assert str(fit) == str(study.fit)
        pd.testing.assert_frame_equal(fit.impute(1, data=study.frame, seed=1)[0], expected)


def by_a_survey(study):
    """Whole weights have the maximum of as many copies, and strata leave that alone."""
    frame = study.frame.assign(w=np.arange(ROWS) % 5 // 2 + 1, half=np.arange(ROWS) % 2)
    fit = study.model.fit(frame, design=st.Design(weights="w", strata="half"), seed=1)
    copied = study.model.fit(frame, weights="w", seed=1)
    assert fit.llf * frame["w"].mean() == pytest.approx(copied.llf, abs=0.05)
    assert ((fit.params - copied.params).abs() < 0.1 * fit.bse).all()
    study.check(*fit.impute(1, proper="bootstrap", seed=1))


USES = [
    by_a_survey,
    by_ranking,
    by_search,
    by_imputing,
    by_predicting,
    by_the_posterior,
    by_every_bootstrap,
    by_shifting,
    by_varying_selection,
    by_plotting_residuals,
    by_printing_and_storing,
]


def test_every_kind_has_an_example():
    assert sorted(BY_KIND) == kinds()


@pytest.mark.filterwarnings("ignore::stemic.StemicWarning")  # of so few rows and resamples
@pytest.mark.parametrize("kind", EXAMPLES, ids=lambda key: "-".join(np.atleast_1d(key)))
def test_a_kind_works_everywhere(kind, tmp_path):
    study = Study(EXAMPLES[kind], tmp_path)
    assert study.fit.converged
    for use in USES:
        if use.__name__ in study.example.refused:
            with pytest.raises(st.StemicError):
                use(study)
        else:
            use(study)
