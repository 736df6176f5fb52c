"""Coverage for an exposure below a detection limit, and for columns on normal scores."""

import functools

import harness
import numpy as np
import pandas as pd
from designs import hide
from scipy import special, stats

import stemic as st

LIMIT = float(np.exp(stats.norm.ppf(0.3)))  # 30% of exposures are below it
EXPOSURE_TRUTH = pd.Series({"Intercept": -0.5, "log(lead)": 0.7, "z": 0.5})


def detection_limit(family, rng, n=400):
    z = rng.normal(size=n)
    log_lead = rng.normal(0.5 * z, 0.75**0.5)
    eta = -0.5 + 0.7 * log_lead + 0.5 * z
    y = rng.normal(eta) if family == "gaussian" else rng.binomial(1, special.expit(eta))
    lead = np.exp(log_lead)
    full = pd.DataFrame({"z": z, "y": y, "lead": lead.clip(min=LIMIT)})
    data = hide(rng, full, lead=special.expit(-1.85 + 0.6 * stats.zscore(y)))  # 15% missing
    data["undetected"] = data["lead"] == LIMIT
    halved = data.assign(lead=data["lead"].mask(data["undetected"], LIMIT / 2))

    outcome = (st.Normal if family == "gaussian" else st.Bernoulli)("y ~ log(lead) + z")
    fits = {
        "below=": st.Model(st.LogNormal("lead ~ z", below="undetected"), outcome).fit(
            data, seed=rng
        ),
        "half the limit": st.Model(st.LogNormal("lead ~ z"), outcome).fit(halved, seed=rng),
    }
    analysis = st.Regression(outcome.formula, family)
    return harness.records(
        {name: st.infer(fit, analysis, "rubin", m=20, seed=rng).table for name, fit in fits.items()}
    )


# Each has mean 2, and is an increasing function of a standard normal score.
SHAPES = {
    "skewed": lambda score: stats.gamma.ppf(special.ndtr(score), 2),
    "bimodal": lambda score: 2 + 0.5 * score + np.tanh(4 * score),
}
SCORES_TRUTH = pd.Series({"x": 0.5, "z": 0.5, "Intercept": 2})  # the last is the mean of x


def normal_scores(shape, rng, n=400):
    """A third of x is missing, mostly where y is high, so the recorded values are too low."""
    z = rng.normal(size=n)
    x = SHAPES[shape](rng.normal(0.5 * z, 0.75**0.5))
    y = rng.normal(0.5 * x + 0.5 * z)
    full = pd.DataFrame({"z": z, "x": x, "y": y})
    data = hide(rng, full, x=special.expit(-0.8 + stats.zscore(y)))
    tables = {}
    for family in (st.NormalScores, st.Normal):
        sets = (
            st.Model(family("x ~ z"), st.Normal("y ~ x + z")).fit(data, seed=rng).impute(seed=rng)
        )
        slopes = sets.pool(st.Regression("y ~ x + z")).table.drop("Intercept")
        tables[family.__name__] = pd.concat([slopes, sets.pool(st.Regression("x ~ 1")).table])
    return harness.records(tables)


if __name__ == "__main__":
    settings = {name: functools.partial(detection_limit, name) for name in ("gaussian", "binomial")}
    settings |= {shape: functools.partial(normal_scores, shape) for shape in SHAPES}
    for name, results in harness.simulate("recorded_columns", settings, 1000):
        truth = SCORES_TRUTH if name in SHAPES else EXPOSURE_TRUTH
        harness.show(results, truth, ("bias", "coverage", "width"))
