"""Noghrehchi et al. (2021), section 4.1.1: choose the model for an incomplete predictor."""

import functools

import harness
import pandas as pd
from designs import hide
from scipy import special

import stemic as st

OBSERVED_LOGITS = {"low": (2.5, 1), "middle": (1.5, 1.2), "high": (1, 2)}
NOISE = " + ".join(f"x{j}" for j in range(3, 11))
CANDIDATES = {
    "correct": st.Model(st.Normal("x1 ~ y + x2")),
    "mild": st.Model(st.Normal("x1 ~ y + x2 + x3")),
    "strong": st.Model(st.Normal(f"x1 ~ y + x2 + {NOISE}")),
    "wrong mean": st.Model(st.Normal("x1 ~ y + x3")),
    "log-normal": st.Model(st.LogNormal("x1 ~ y + x2")),  # cannot be fitted, so it is listed last
}
ANALYSIS = st.Regression("y ~ x1 + x2")


def run(n, rate, rng):
    full = pd.DataFrame(rng.normal(size=(n, 10)), columns=range(1, 11)).add_prefix("x")
    full["y"] = 1 + full["x1"] + full["x2"] + rng.normal(size=n)
    intercept, slope = OBSERVED_LOGITS[rate]
    data = hide(rng, full, x1=special.expit(-intercept - slope * full["x2"]))
    ranking = st.rank(CANDIDATES, data, seed=rng, n_jobs=1)
    choices = harness.choices(ranking)
    tables = {"complete": ANALYSIS.fit(full).table}
    for name in sorted(ranking):
        tables[name] = ranking[name].impute(100, proper=False, seed=rng).pool(ANALYSIS).table
    tables |= {choice["method"]: tables[choice["choice"]] for choice in choices}
    return choices + harness.records({name: table.loc[["x1"]] for name, table in tables.items()})


if __name__ == "__main__":
    settings = {
        f"{rate}-{n}": functools.partial(run, n, rate)
        for rate in OBSERVED_LOGITS
        for n in (50, 100, 1000)
    }
    for _, results in harness.simulate("predictor", settings, 500):
        harness.show_choices(results)
        harness.show(results, pd.Series({"x1": 1.0}), ["bias", "mse", "coverage"], 5)
