"""Coverage after imputing from a latent trait, and from two classes of one size.

The order of those classes by size changes from one resample to the next.
"""

import harness
import numpy as np
import pandas as pd
from designs import hide
from scipy import special

import stemic as st

ROWS = 300
ANALYSIS = st.Regression("x ~ y")
# In both designs x and y have mean 0 and error variance 1, and share a part of variance 2.25.
SHARED = 1.5
TRUTH = pd.Series({"Intercept": 0.0, "y": SHARED**2 / (1 + SHARED**2)})


def run(rng, latent, values):
    full = pd.DataFrame({name: rng.normal(SHARED * values) for name in "xyw"})
    data = hide(rng, full, x=special.expit(0.7 * full["y"] - 0.7))
    fit = st.Model(latent, [st.Normal(f"{name} ~ hidden") for name in "xyw"]).fit(data, seed=rng)
    return harness.records(
        {
            "rubin": st.infer(fit, ANALYSIS, "rubin", m=20, seed=rng).table,
            "von_hippel": st.infer(fit, ANALYSIS, "von_hippel", b=50, seed=rng, n_jobs=1).table,
        }
    )


def trait(rng):
    return run(rng, st.Latent("hidden"), rng.normal(size=ROWS))


def classes(rng):
    return run(rng, st.Latent("hidden", levels=2), rng.choice(np.array([-1, 1]), ROWS))


if __name__ == "__main__":
    for _, results in harness.simulate("latent", {"trait": trait, "classes": classes}, 200):
        harness.show(results, TRUTH, ("bias", "coverage"))
