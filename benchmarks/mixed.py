"""Coverage of a mixed analysis of complete data, with few clusters of 8 rows.

x varies within clusters and has a random slope, and w describes whole clusters.
"""

import functools

import harness
import numpy as np
import pandas as pd
from scipy import special

import stemic as st

TRUTH = pd.Series({"Intercept": 0, "x": 0.5, "w": 0.5})


def run(rng, family, clusters):
    g = np.repeat(np.arange(clusters), 8)
    x = rng.normal(size=len(g))
    w, level, slope = rng.normal(size=(3, clusters))[:, g]
    eta = 0.7 * level + (0.5 + 0.4 * slope) * x + 0.5 * w
    if family == "gaussian":
        y = rng.normal(eta)
    else:
        y = rng.poisson(np.exp(eta)) if family == "poisson" else rng.binomial(1, special.expit(eta))
    data = pd.DataFrame({"g": g, "x": x, "w": w, "y": y})
    table = st.Regression("y ~ x + w + (1 + x | g)", family).fit(data).table
    margin = special.ndtri(0.975) * table["se"]
    normal = table.assign(lower=table["estimate"] - margin, upper=table["estimate"] + margin)
    return harness.records({"t": table, "normal, as glmer prints": normal})


if __name__ == "__main__":
    settings = {
        f"{family}-{clusters}": functools.partial(run, family=family, clusters=clusters)
        for family in ("gaussian", "binomial", "poisson")
        for clusters in (10, 30)
    }
    for _, results in harness.simulate("mixed", settings, 500):
        harness.show(results, TRUTH, ("bias", "coverage"))
