"""Coverage of a Cox analysis under a bathtub hazard, with an incomplete x and its square."""

import io
import subprocess
import tempfile
from pathlib import Path

import harness
import numpy as np
import pandas as pd
from designs import hide
from scipy import special

import stemic as st

TRUTH = pd.Series({"x": 0.5, "square": 0.3, "z": 0.5})
FORMULA = "time ~ x + I(x ** 2) + z"
ANALYSIS = st.Regression(FORMULA, family="cox", event="died")


def draw(rng, n=400):
    """The hazard is a falling Weibull one plus a rising one. About 35% of x is missing."""
    z = rng.normal(size=n)
    x = rng.normal(0.5 * z, 0.75**0.5)
    risk = np.exp(0.5 * x + 0.3 * x**2 + 0.5 * z)
    early = 20 * (rng.exponential(size=n) / risk) ** (1 / 0.5)
    late = 5 * (rng.exponential(size=n) / risk) ** (1 / 6)
    times = np.array([rng.uniform(0, 15, n), early, late])
    full = pd.DataFrame({"z": z, "x": x, "time": times.min(0), "died": 1 * (times.argmin(0) > 0)})
    return hide(rng, full, x=special.expit(-1.2 + 0.5 * z + 0.7 * full["died"]))


def by_stemic(rng):
    data = draw(rng)
    tables = {}
    for family in (st.Cox, st.Weibull):
        fit = st.Model(st.Normal("x ~ z"), family(FORMULA, event="died")).fit(data, seed=rng)
        table = st.infer(fit, ANALYSIS, "rubin", m=20, seed=rng).table
        tables[family.__name__] = table.set_axis(TRUTH.index)
    return harness.records(tables)


def by_smcfcs(rng):
    with tempfile.TemporaryDirectory() as folder:
        draw(rng).to_csv(path := Path(folder) / "data.csv", index=False, na_rep="NA")
        command = ["Rscript", Path(__file__).with_name("smcfcs.R"), str(rng.integers(2**31)), path]
        printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    return harness.records({"smcfcs": pd.read_csv(io.StringIO(printed), index_col="term")})


if __name__ == "__main__":
    settings = {"stemic": by_stemic, "smcfcs": by_smcfcs}
    for _, results in harness.simulate("bathtub", settings, {"stemic": 500, "smcfcs": 100}):
        harness.show(results, TRUTH, ("bias", "coverage", "width"))
