"""Coverage with a correct model, half of a covariate missing at random, and an interaction."""

import harness
import pandas as pd
from designs import hide
from scipy import special

import stemic as st

TRUTH = pd.Series({"Intercept": 1, "x": 1, "z": 0.5, "x:z": 0.5})
MODEL = st.Model(st.Normal("x ~ z"), st.Normal("y ~ x * z"))
ANALYSIS = st.Regression("y ~ x * z")


def draw(rng, n=300):
    z = rng.normal(size=n)
    x = rng.normal(0.5 * z)
    full = pd.DataFrame({"z": z, "x": x, "y": rng.normal(1 + x + 0.5 * z + 0.5 * x * z)})
    return MODEL.fit(hide(rng, full, x=special.expit(0.5 * (full["y"] - 1.2))), seed=rng)


def imputed(rng):
    fit = draw(rng)
    improper = fit.impute(100, proper=False, seed=rng)
    return harness.records(
        {
            "rubin": st.infer(fit, ANALYSIS, "rubin", seed=rng).table,
            "improper, own rule": improper.pool(ANALYSIS).table,
            "improper, Rubin's rules": st.pool(map(ANALYSIS.fit, improper[:20])).table,
        }
    )


def resampled(rng):
    fit = draw(rng)
    return harness.records(
        {
            "efron": st.infer(fit, ANALYSIS, "efron", b=1000, seed=rng).table,
            "von_hippel": st.infer(fit, ANALYSIS, "von_hippel", b=200, seed=rng).table,
        }
    )


if __name__ == "__main__":
    settings = {"imputed": imputed, "resampled": resampled}
    for _, results in harness.simulate(
        "interaction", settings, {"imputed": 1000, "resampled": 500}
    ):
        harness.show(results, TRUTH)
