"""One of everything that a user can store. Run it to write a release's fixtures to a folder."""

import gzip
import json
import math
import pickle
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit

import stemic as st


def logistic(y, eta, scale):
    z = abs(y - eta) / scale
    return -z - 2 * math.log1p(math.exp(-z)) - math.log(scale)


def register_logistic():
    return st.register_family("Logistic", logistic, parameters={"scale": "positive"})


def study(n=150):
    rng = np.random.default_rng(7)
    z = rng.normal(size=n)

    def noisy(slope):
        return slope * z + rng.normal(size=n)

    frame = pd.DataFrame(
        {
            "z": z,
            "x": noisy(0.6),
            "blood pressure": noisy(0.3) + 100,
            "heavy": 0.5 * z + rng.standard_t(4, n),
            "dose": np.exp(0.4 * noisy(0.5)),
            "cost": rng.gamma(3, np.exp(0.3 * z)),
            "size": (3 + 0.5 * noisy(0.5)) ** 2,
            "share": expit(0.6 * noisy(0.5)),
            "smoker": np.where(noisy(0.8) > 0, "yes", "no").astype(object),
            "region": rng.choice(["east", "north", "west"], n).astype(object),
            "grade": np.digitize(noisy(0.8), [-0.6, 0.6]) + 1.0,
            "visits": rng.poisson(np.exp(0.5 + 0.3 * z)).astype(float),
            "days": rng.negative_binomial(2, 0.4, n).astype(float),
            "time": rng.weibull(1.3, n) * np.exp(0.3 * z),
            "died": (rng.random(n) < 0.7) * 1,
            "count": rng.integers(1, 4, n),
        }
    )
    frame["y"] = 1 + frame["x"] + 0.5 * z + rng.normal(size=n)
    for name in frame.columns.drop(["z", "time", "died", "count", "y"]):
        frame.loc[rng.random(n) < 0.15, name] = np.nan
    return frame


def models():
    """Every kind of node and term, with the options of each fit."""
    return {
        "continuous": (
            st.Model(
                st.MultivariateNormal("x + `blood pressure` + log(dose) ~ z"),
                st.StudentT("heavy ~ scale(z)"),
                st.Gamma("cost ~ center(z)"),
                st.BoxCox("size ~ z"),
                st.Beta("share ~ poly(z, 2)"),
                register_logistic()("y ~ x + z"),
            ),
            {},
        ),
        "discrete": (
            st.Model(
                st.Bernoulli("smoker ~ z"),
                st.Multinomial("region ~ z + smoker"),
                st.Ordinal("grade ~ z"),
                st.Poisson("visits ~ bs(z, df=4)"),
                st.NegativeBinomial("days ~ I(z > 0)"),
                st.Normal("y ~ smoker * z + C(region, Treatment('north')) + C(grade) + C(count)"),
            ),
            {},
        ),
        "survival": (
            st.Model(st.Normal("x ~ cr(z, df=3)"), st.Weibull("time ~ x + z", event="died")),
            {"weights": "count"},
        ),
        "selection": (
            st.Model(
                st.Normal("x ~ z"),
                st.LogNormal("dose ~ 0 + z"),
                st.Normal("y ~ x + I(x ** 2) + log10(dose)"),
                st.Missing("x ~ x + z", link="probit"),
                st.Missing("dose ~ missing(x) + z"),
            ),
            {"fixed": {("missing(x)", "x"): 0.5}},
        ),
    }


def mean_of_x(frame):
    return frame["x"].mean()


def objects():
    """One of each kind of model and result."""
    data = study()[["z", "x", "dose", "smoker", "y", "time", "died"]]
    model = st.Model(
        st.Normal("x ~ z"), st.Bernoulli("smoker ~ z"), st.Normal("y ~ x + z + smoker")
    )
    candidates = {
        "MAR": model,
        "MNAR": model.replace(st.Missing("x ~ x + y")),
        "broken": model.replace(st.Gamma("x ~ z")),
    }
    fit = model.fit(data, seed=1)
    regression = st.Regression("y ~ x + z + smoker")
    lasso = st.Regression("y ~ x + z + smoker", select="lasso", keep="x")
    ranking = st.rank(candidates, data, seed=1)
    pooled = fit.impute(5, seed=2).pool(regression)
    curve = st.sensitivity(fit, ("missing(x)", "x"), [-1, 0, 1], regression, m=5, seed=1)
    shift = st.Delta("x", where={"died": 1})
    features = data[["z", "x", "dose"]]
    return {
        "node": st.Weibull("time ~ x", event="died"),
        "model": candidates["MNAR"],
        "own family": models()["continuous"][0].fit(study(), seed=1),
        "candidates": st.suggest(data[["z", "x", "y"]], "y"),
        "fit": fit,
        "ranking": ranking,
        "search": st.search(model, data[["z", "x", "smoker", "y"]], seed=1),
        "imputations": fit.impute(3, seed=1),
        "improper imputations": fit.impute(3, proper=False, seed=1),
        "new rows": fit.impute(2, data=data.head(20), seed=1),
        "posterior": fit.posterior(draws=20, seed=1),
        "regression": lasso,
        "pooled": pooled,
        "complete": regression.fit(data.dropna()),
        "efron": st.infer(fit, lasso, "efron", b=40, seed=1),
        "von hippel": st.infer(ranking, mean_of_x, b=10, seed=1),
        "delta": shift,
        "selection curve": curve,
        "shift curve": st.sensitivity(
            fit, shift, [-1, 0], regression, prior=stats.norm(0, 0.2), m=5, seed=1
        ),
        "tipping point": curve.tipping_point("x"),
        "joint test": pooled.test(["x", "z"]),
        "ratio test": ranking["MNAR"].compare_lr_test(ranking["MAR"]),
        "summary": fit.summary(),
        "imputer": st.Imputer().fit(features),
    }


def numbers(frame):
    return json.loads(pd.DataFrame(frame).to_json(orient="values", double_precision=15))


def readings(name, instance):
    """What a user would read from a stored object, as plain values."""
    found = {"notes": list(map(str, getattr(instance, "notes", [])))}
    for attribute in ("params", "bse", "table", "profile", "path", "draws", "wins"):
        if getattr(instance, attribute, None) is not None:
            found[attribute] = numbers(getattr(instance, attribute).head(50))
    if hasattr(instance, "long"):
        found["sets"] = numbers(instance.long()[["x", "smoker"]])
    if name in ("pooled", "efron", "complete"):
        found["predictions"] = numbers(instance.predict(study().dropna().head(3)))
    if name == "imputer":
        found["filled"] = numbers(instance.transform(study()[["z", "x", "dose"]].head(30)))
    if name in ("node", "model", "regression", "tipping point"):
        found["repr"] = repr(instance)
    return found


def write(folder):
    from interface import describe

    expected = {"fits": {}, "pickles": {}}
    for name, (model, options) in models().items():
        fit = model.fit(study(), seed=1, **options)
        fit.save(folder / f"{name}.json")
        last = [node.name for node in model.nodes if node.family != "Missing"][-1]
        predictions = fit.predict(study().head(8), last)
        expected["fits"][name] = readings(name, fit) | {
            "labels": [list(label) for label in fit.params.index],
            "predicted": [last, predictions.tolist()],
            "bic": fit.bic,
        }
    stored = objects()
    for name, instance in stored.items():
        content = gzip.compress(pickle.dumps(instance), mtime=0)
        (folder / f"{name.replace(' ', '_')}.pickle.gz").write_bytes(content)
        expected["pickles"][name] = readings(name, instance)
    (folder / "expected.json").write_text(json.dumps(expected) + "\n")
    (folder / "interface.json").write_text(json.dumps(describe(stored), indent=1) + "\n")


if __name__ == "__main__":
    import stored_examples  # so that pickles name this module, and not __main__

    warnings.simplefilter("ignore", st.StemicWarning)
    stored_examples.write(Path(sys.argv[1]))
