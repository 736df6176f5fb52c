"""Coverage under informative sampling from strata and PSUs, with a covariate 40% missing.

The chance of being sampled rises with an unrecorded size, which is related to x and to the error
of y. Non-response rises with y in "outcome", and with the weight itself in "weight".
"""

import functools

import harness
import numpy as np
import pandas as pd
from designs import hide
from scipy import special

import stemic as st

TRUTH = pd.Series({"Intercept": 1, "x": 1, "z": 0.5})
STRATA = 10
PSUS = 3  # in a stratum
LISTED = 50  # people in a PSU, of whom about 20 are sampled
DESIGN = st.Design(weights="w", strata="stratum", psu="psu")
ANALYSIS = st.Regression("y ~ x + z")
MODEL = st.Model(st.Normal("x ~ z"), st.Normal("y ~ x + z"))
WITH_WEIGHT = st.Model(st.Normal("x ~ z + log(w)"), st.Normal("y ~ x + z + log(w)"))


def draw(rng, setting):
    psu = np.repeat(np.arange(STRATA * PSUS), LISTED)
    stratum = psu // PSUS
    z = rng.normal(size=len(psu))
    x = rng.normal(0.5 * z + rng.normal(0, 0.3, STRATA * PSUS)[psu])
    error = rng.normal(rng.normal(0, 0.3, STRATA * PSUS)[psu])
    y = 1 + x + 0.5 * z + error
    size = rng.normal(x - 0.5 * error)
    chance = (0.1 + 0.9 * special.expit(1.5 * size)) * np.linspace(0.5, 1, STRATA)[stratum]
    listed = pd.DataFrame({"stratum": stratum, "psu": psu, "w": 1 / chance, "z": z, "x": x, "y": y})
    full = listed[rng.random(len(psu)) < chance].reset_index(drop=True)
    logit = 0.3 * full["y"] - 0.8 if setting == "outcome" else 1.5 * np.log(full["w"]) - 1.5
    return full, hide(rng, full, x=special.expit(logit))


def run(rng, setting):
    full, data = draw(rng, setting)
    fit = MODEL.fit(data, design=DESIGN, seed=rng)
    fuller = WITH_WEIGHT.fit(data, design=DESIGN, seed=rng)
    unweighted = MODEL.fit(data, seed=rng).impute(20, seed=rng)
    results = {
        "before deletion": ANALYSIS.fit(full, design=DESIGN),
        "complete cases": st.infer(fit, ANALYSIS, "complete_case"),
        "imputed without the design": unweighted.pool(lambda d: ANALYSIS.fit(d, design=DESIGN)),
        "design, rubin": st.infer(fit, ANALYSIS, "rubin", m=20, seed=rng),
        "design and log(w), rubin": st.infer(fuller, ANALYSIS, "rubin", m=20, seed=rng),
    }
    best, name = (fit, "design") if setting == "outcome" else (fuller, "design and log(w)")
    results[f"{name}, von_hippel"] = st.infer(best, ANALYSIS, "von_hippel", b=100, seed=rng)
    return harness.records({name: result.table for name, result in results.items()})


if __name__ == "__main__":
    settings = {name: functools.partial(run, setting=name) for name in ("outcome", "weight")}
    for _, results in harness.simulate("surveys", settings, 1000):
        harness.show(results, TRUTH, ("bias", "coverage", "width"))
