"""Liu et al. (2019), theorem 3.1 and figures 1 and 2: three estimators of one coefficient.

The scale makes the variance of the wide estimator 1. The exact curves take σ as known.
"""

import functools

import harness
import numpy as np
import pandas as pd
from scipy import integrate, stats

import stemic as st

N, THRESHOLD = 200, np.sqrt(2)
WIDE, SELECTED = st.Regression("y ~ x"), st.Regression("y ~ x", select="exhaustive")


def selected(u):
    return u * (abs(u) > THRESHOLD)


def smoothed(u):
    """The mean of `selected` over a standard normal centred at u."""
    low, high, normal = -THRESHOLD - u, THRESHOLD - u, stats.norm
    return u * (normal.cdf(low) + normal.sf(high)) + normal.pdf(high) - normal.pdf(low)


def exact_risk(estimator, theta):
    def loss(u):
        return (estimator(u) - theta) ** 2 * stats.norm.pdf(u - theta)

    return integrate.quad(loss, -10, 16, points=[-THRESHOLD, THRESHOLD])[0]


def run(theta, rng):
    x = np.tile([-1.0, 1.0], N // 2) / np.sqrt(N)
    data = pd.DataFrame({"x": x, "y": theta * x + rng.normal(size=N)})
    fit = st.Model(st.Normal("y ~ x")).fit(data, seed=rng)
    return harness.records(
        {
            "wide": WIDE.fit(data).table,
            "selected": SELECTED.fit(data).table,
            "efron": st.infer(fit, SELECTED, "efron", b=200, seed=rng).table,
        }
    )


if __name__ == "__main__":
    settings = {str(theta): functools.partial(run, theta) for theta in (0, 1, 2, 3, 5)}
    for name, results in harness.simulate("risk", settings, 500):
        theta = float(name)
        harness.show(results, pd.Series({"x": theta}), ["mse"], 2)
        print(f"Exact: 1, {exact_risk(selected, theta):.2f}, {exact_risk(smoothed, theta):.2f}")
        slopes = results[results["term"] == "x"].groupby("method")["estimate"].apply(np.array)
        same = (np.mean((f(slopes["wide"]) - theta) ** 2) for f in (selected, smoothed))
        print("The theorem's estimators on these data sets: {:.2f}, {:.2f}".format(*same))
        gap = slopes["efron"] - smoothed(slopes["wide"])
        print(f"Efron's estimate less figure 1's curve: mean {gap.mean():.3f}, sd {gap.std():.3f}")
