"""Noghrehchi et al. (2021), section 4.2: MNAR against MAR, under a logistic outcome."""

import functools

import harness
import pandas as pd
from scipy import special

import stemic as st

MAR = st.Model(
    st.MultivariateNormal("x1 + x2 ~ 1"),
    st.Bernoulli("y ~ x1 + x2"),
    st.Missing("x1 ~ y"),
    st.Missing("x2 ~ y + missing(x1)"),
)
MNAR = MAR.replace(st.Missing("x1 ~ x1 + x2 + y"), st.Missing("x2 ~ x1 + x2 + y + missing(x1)"))
ANALYSIS = st.Regression("y ~ x1 + x2", family="binomial")
RESAMPLES = 30  # von Hippel's degrees of freedom allow for so few


def draw(n, rng):
    x1, x2 = rng.multivariate_normal([0.5, -0.5], [[0.25, 0.125], [0.125, 0.25]], n).T
    y = rng.binomial(1, special.expit(1 + x1 - x2))
    seen1 = rng.random(n) < special.expit(1 - x1 + x2 + y)
    seen2 = rng.random(n) < special.expit(1 - x1 + x2 + y - 0.5 * seen1)
    return pd.DataFrame(
        {"x1": pd.Series(x1).where(seen1), "x2": pd.Series(x2).where(seen2), "y": y}
    )


def run(n, rng):
    ranking = st.rank({"MAR": MAR, "MNAR": MNAR}, draw(n, rng), seed=rng, n_jobs=1)
    tables = {
        name: ranking[name].conf_int().assign(estimate=ranking[name].params).loc["y"]
        for name in sorted(ranking)
    }
    fit = ranking["MNAR"]
    profile = fit.conf_int(method="profile", params=[("y", "x1")]).loc["y"]
    tables["MNAR, profile"] = profile.assign(estimate=fit.params["y", "x1"])
    tables["MNAR, rubin"] = st.infer(fit, ANALYSIS, "rubin", seed=rng).table
    return harness.choices(ranking) + harness.records(tables)


def run_bootstrap(n, rng):
    """Each resample climbs every peak again, so this costs many times as much as `run`."""
    fit = MNAR.fit(draw(n, rng), seed=rng)
    result = st.infer(fit, ANALYSIS, "von_hippel", b=RESAMPLES, seed=rng, n_jobs=1)
    wald = fit.conf_int().assign(estimate=fit.params).loc["y"]
    return harness.records({"Wald": wald, "von_hippel": result.table})


if __name__ == "__main__":
    settings = {str(n): functools.partial(run, n) for n in (250, 1000)}
    settings |= {f"{n}-bootstrap": functools.partial(run_bootstrap, n) for n in (250, 1000)}
    runs = dict.fromkeys(settings, 100) | {"250": 500}
    for _, results in harness.simulate("mnar", settings, runs):
        if "choice" in results:
            harness.show_choices(results)
        truth = pd.Series({"x1": 1.0, "x2": -1.0})
        harness.show(results, truth, ["bias", "mse", "coverage", "width"])
