"""Schomaker and Heumann (2018), table 1: four ways to combine the bootstrap with imputation."""

import functools

import gformula
import harness
import numpy as np
import pandas as pd
from designs import clayton, h, hide
from scipy import stats

import stemic as st

N, B, M = 1000, 200, 10


def compare(model, data, analysis, rng):
    fit = model.fit(data, seed=rng)
    mi_boot = st.infer(fit, analysis, "mi_boot", m=M, b=B, seed=rng)
    pooled = st.infer(fit, analysis, "boot_mi_pooled", m=M, b=B, seed=rng)
    tables = {
        "mi_boot_pooled": harness.percentiles(mi_boot.draws, mi_boot.table["estimate"]),
        "mi_boot": mi_boot.table,
        "boot_mi_pooled": pooled.table,
        "boot_mi": harness.percentiles(pooled.draws.groupby(pooled.draws.index // M).mean()),
    }
    if isinstance(analysis, st.Regression):
        tables["rubin"] = st.infer(fit, analysis, "rubin", m=M, seed=rng).table
    return harness.records(tables)


def simple(rng):
    x = rng.normal(size=N)
    full = pd.DataFrame({"x": x, "y": rng.normal(0.4 * x, 2)})
    data = hide(rng, full, x=h(0.25 * full["y"]))
    return compare(st.Model(st.Normal("x ~ y")), data, st.Regression("y ~ x"), rng)


def dependent(a, b, rng):
    full = clayton(rng, N, [stats.norm()] * 3 + [stats.bernoulli(p) for p in (0.5, 0.7, 0.3)])
    full["y"] = rng.normal(3 - 2 * full["x1"] + 3 * full["x3"] - 4 * full["x5"], 2)
    data = hide(rng, full, x1=h(a * full["y"]), x3=1 - 1 / (b * full["x4"] + 1.05))
    model = st.Model(st.MultivariateNormal("x1 + x3 ~ x2 + x4 + x5 + x6 + y"))
    return compare(model, data, st.Regression("y ~ x1 + x2 + x3 + x4 + x5 + x6"), rng)


def survival(rng):
    logs = clayton(rng, N, [stats.norm(4.286, 1.086), stats.norm(10.76, 1.8086)])
    logs["x2"] /= np.log(10)
    death = rng.exponential(1 / (0.1 * np.exp(-0.3 * logs["x1"] + 0.3 * logs["x2"])))
    censoring = rng.exponential(1 / 0.2, N)
    full = logs.assign(time=np.minimum(death, censoring), died=death < censoring)
    data = hide(rng, full, x1=h(0.075 * full["time"]))
    model = st.Model(st.Normal("x1 ~ x2"), st.Weibull("time ~ x1 + x2", event="died"))
    return compare(model, data, st.Regression("time ~ x1 + x2", family="cox", event="died"), rng)


def longitudinal(rng):
    data = gformula.observe(rng, gformula.cohort(rng, N))
    return compare(gformula.MODEL, data, gformula.estimate, rng)


SLOPES = pd.Series({"x1": -2, "x2": 0, "x3": 3, "x4": 0, "x5": -4, "x6": 0})
SETTINGS = {
    "1": (simple, pd.Series({"x": 0.4}), 1000),
    "2-low": (functools.partial(dependent, 0.075, 0.25), SLOPES, 1000),
    "2-high": (functools.partial(dependent, 0.4, 2.5), SLOPES, 1000),
    "3": (survival, pd.Series({"x1": -0.3, "x2": 0.3}), 1000),
    "4": (longitudinal, gformula.TRUTH, 50),
}

if __name__ == "__main__":
    settings, truths, runs = ({name: s[i] for name, s in SETTINGS.items()} for i in range(3))
    for name, results in harness.simulate("bootstrap", settings, runs):
        harness.show(results, truths[name])
