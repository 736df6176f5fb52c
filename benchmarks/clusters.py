"""Coverage of a mixed analysis after two-level imputation, beside single-level imputation and R.

The setting "slope" needs R with mice, pan, jomo and lme4. Every method's completed sets are
analysed and pooled by stemic, so that only the imputations differ.
"""

import tempfile
from pathlib import Path

import harness
import numpy as np
import pandas as pd
from designs import hide
from scipy.special import expit

import stemic as st

CLUSTERS, SIZE = 60, 8
CLUSTER = np.repeat(np.arange(CLUSTERS), SIZE)
TRUTH = pd.Series({"x": 0.5, "w": 0.5, "sd(Intercept)": 0.7, "sd(x)": 0.5})

INTERCEPTS = st.Regression("y ~ x + w + (1 | g)")
TWO_LEVELS = st.Model(
    st.Normal("w ~ 1", per="g"), st.Normal("x ~ w + (1 | g)"), st.Normal("y ~ x + w + (1 | g)")
)
ONE_LEVEL = st.Model(st.MultivariateNormal("w + x + y ~ 1"))

SLOPES = st.Regression("y ~ x + (1 + x | g)")
WITH_SLOPE = st.Model(st.Normal("x ~ (1 | g)"), st.Normal("y ~ x + (1 + x | g)"))


def both_levels(rng):
    """About 30% of x is missing given y, and of w given its cluster's mean of y."""
    w, of_x, of_y = rng.normal(size=(3, CLUSTERS))[:, CLUSTER]
    x = rng.normal(0.4 * w + 0.5 * of_x)
    y = rng.normal(0.5 * x + 0.5 * w + 0.7 * of_y)
    full = pd.DataFrame({"g": CLUSTER, "w": w, "x": x, "y": y})
    data = hide(rng, full, x=expit(-1 + 0.6 * y))
    lacks_w = rng.random(CLUSTERS) < expit(-1 + 0.6 * full.groupby("g")["y"].mean())
    return full, data.assign(w=data["w"].mask(lacks_w.to_numpy()[CLUSTER]))


def with_deviations(result):
    deviations = result.variance_components.to_frame("estimate")
    return pd.concat([result.table, deviations])


def imputed(rng):
    full, data = both_levels(rng)
    tables = {"before deletion": with_deviations(INTERCEPTS.fit(full))}
    for name, model in (("rubin", TWO_LEVELS), ("single level, rubin", ONE_LEVEL)):
        result = st.infer(model.fit(data, seed=rng), INTERCEPTS, "rubin", m=20, seed=rng, n_jobs=1)
        tables[name] = with_deviations(result)
    return harness.records(tables)


def resampled(rng):
    fit = TWO_LEVELS.fit(both_levels(rng)[1], seed=rng)
    result = st.infer(fit, INTERCEPTS, "von_hippel", b=50, seed=rng, n_jobs=1)
    return harness.records({"von_hippel": result.table})


def sets_from_r(data, rng):
    """Each of R's methods, with its completed sets."""
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(path := Path(folder) / "data.csv", index=False, na_rep="NA")
        r = harness.r_process("clusters.R")
        print(rng.integers(2**31), path, sep="\n", file=r.stdin, flush=True)
        r.stdout.readline()
        drawn = pd.read_csv(path)
    for method, of_method in drawn.groupby("method"):
        yield method, [data.assign(x=one["x"].to_numpy()) for _, one in of_method.groupby("set")]


def slope(rng):
    """About 40% of x is missing given y, and its slope varies."""
    of_x, intercepts, slopes = rng.normal(size=(3, CLUSTERS))[:, CLUSTER]
    x = rng.normal(0.5 * of_x)
    y = rng.normal(0.7 * intercepts + (0.5 + 0.5 * slopes) * x)
    full = pd.DataFrame({"g": CLUSTER, "x": x, "y": y})
    data = hide(rng, full, x=expit(-0.5 + 0.6 * y))
    sets = {"stemic": WITH_SLOPE.fit(data, seed=rng).impute(10, seed=rng)}
    sets |= sets_from_r(data, rng)
    tables = {"before deletion": with_deviations(SLOPES.fit(full))}
    for method, completed in sets.items():
        tables[method] = with_deviations(st.pool(map(SLOPES.fit, completed)))
    return harness.records(tables)


def choosing(rng):
    """Does BIC keep the outcome's random intercept, when its deviation is 0 and when it is 0.5?"""
    choices = []
    for deviation in (0.0, 0.5):
        x = rng.normal(size=len(CLUSTER))
        y = rng.normal(0.5 * x + deviation * rng.normal(size=CLUSTERS)[CLUSTER])
        data = hide(rng, pd.DataFrame({"g": CLUSTER, "x": x, "y": y}), x=expit(-1 + 0.6 * y))
        candidates = {
            name: st.Model(st.Normal("x ~ 1"), st.Normal(formula))
            for name, formula in (("kept", "y ~ x + (1 | g)"), ("dropped", "y ~ x"))
        }
        best = st.rank(candidates, data, seed=rng, n_jobs=1).table["bic"].idxmin()
        choices.append({"method": f"deviation {deviation}", "choice": best})
    return choices


if __name__ == "__main__":
    settings = {"imputed": imputed, "resampled": resampled, "slope": slope, "choosing": choosing}
    runs = {"imputed": 500, "resampled": 200, "slope": 100, "choosing": 200}
    for name, results in harness.simulate("clusters", settings, runs):
        if name == "choosing":
            harness.show_choices(results)
        else:
            harness.show(results, TRUTH, ("bias",))
            harness.show(results.dropna(subset="se"), TRUTH, ("coverage", "width"))
