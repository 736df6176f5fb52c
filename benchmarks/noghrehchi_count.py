"""Noghrehchi et al. (2021), appendix C.2: choose the model for an incomplete count response."""

import functools

import harness
import numpy as np
import pandas as pd
import statsmodels.api as sm
from designs import hide
from scipy import special

import stemic as st

CANDIDATES = {
    terms: st.Model(st.Poisson(f"y ~ {terms}"))
    for terms in ("x1", "x1 + x2", "x1 * x2", "x1 * x2 + x3")
}


def exact(data):
    """Only the response is missing, so the likelihood is that of the complete rows."""
    rows = data.dropna()
    x = np.c_[np.ones(len(rows)), rows[["x1", "x2"]], rows["x1"] * rows["x2"], rows["x3"]]
    sizes = pd.Series(range(2, 6), list(CANDIDATES))
    llf = sizes.map(
        lambda k: sm.GLM(rows["y"].to_numpy(), x[:, :k], sm.families.Poisson()).fit().llf
    )
    return [
        {"method": f"{name}, by statsmodels", "choice": (penalty * sizes - 2 * llf).idxmin()}
        for name, penalty in (("AIC", 2), ("BIC", np.log(len(data))))
    ]


def run(n, rng):
    x1, x2 = rng.binomial(1, 0.35, n), rng.binomial(1, 0.5, n)
    y = rng.poisson(np.exp(1 + x1 + x2 + x1 * x2))
    full = pd.DataFrame({"x1": x1, "x2": x2, "x3": rng.gamma(2, 2, n), "y": y})
    data = hide(rng, full, y=special.expit(-1 - 0.1 * x1 - 0.1 * x2 - 0.5 * x1 * x2))
    return harness.choices(st.rank(CANDIDATES, data, seed=rng, n_jobs=1)) + exact(data)


if __name__ == "__main__":
    settings = {str(n): functools.partial(run, n) for n in (50, 100, 1000)}
    for _, results in harness.simulate("count", settings, 500):
        harness.show_choices(results)
