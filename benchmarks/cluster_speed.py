"""Processor time and peak memory of a two-level fit and 5 imputations, as clusters grow."""

import resource
import subprocess
import sys
import time

import numpy as np
import pandas as pd
from designs import hide
from scipy.special import expit

import stemic as st

SHAPES = [(1_000, 10), (10_000, 10), (100, 100), (100, 1_000)]
PER_CLUSTER = st.Normal("w ~ 1", per="g")
MODELS = {
    "normal": st.Model(PER_CLUSTER, st.Normal("x ~ w + (1 | g)"), st.Normal("y ~ x + w + (1 | g)")),
    "logistic": st.Model(PER_CLUSTER, st.Normal("x ~ w"), st.Bernoulli("y ~ x + w + (1 | g)")),
}


def simulate(kind, clusters, size):
    """A fifth of x is missing, and a fifth of the clusters lack w."""
    rng = np.random.default_rng(0)
    g = np.repeat(np.arange(clusters), size)
    w, of_x, of_y = rng.normal(size=(3, clusters))[:, g]
    x = rng.normal(0.4 * w + 0.5 * of_x * (kind == "normal"))
    predictor = 0.5 * x + 0.5 * w + 0.7 * of_y
    y = rng.normal(predictor) if kind == "normal" else rng.binomial(1, expit(predictor))
    full = pd.DataFrame({"g": g, "w": np.where(g % 5, w, np.nan), "x": x, "y": y})
    return hide(rng, full, x=0.2)


def measure(kind, clusters, size):
    """Each case has a process of its own, so that the peak memory is its own."""
    list(MODELS[kind].fit(simulate(kind, 30, 5), seed=1).impute(1, seed=1))  # loads the kernels
    data = simulate(kind, clusters, size)
    start = time.process_time()
    fit = MODELS[kind].fit(data, seed=1)
    fitted = time.process_time()
    list(fit.impute(5, seed=1))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(
        f"{kind}, {clusters:,} clusters of {size:,}: fit {fitted - start:.1f} s, imputations "
        f"{time.process_time() - fitted:.1f} s, {peak:.2f} GB, llf ± {fit.llf_se:.3f}"
    )


if __name__ == "__main__":
    if sys.argv[1:]:
        measure(sys.argv[1], *map(int, sys.argv[2:]))
    else:
        for kind in MODELS:
            for shape in SHAPES:
                subprocess.run([sys.executable, __file__, kind, *map(str, shape)], check=True)
