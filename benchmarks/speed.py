"""Time stemic beside its peers, on the same data and one core.

Usage: python benchmarks/speed.py [peers] [cores] [scaling] [start]
"""

import functools
import os
import resource
import runpy
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import designs
import joblib
import numpy as np
import pandas as pd
from scipy.special import expit

import stemic as st

HERE = Path(__file__).parent
LASSO = st.Regression(designs.SIX_FORMULA, select="lasso")
MEASURED, KNOWN = "glucose + mass + pressure + triceps + insulin", "pregnant + pedigree + age"
DIABETES = f"diabetes ~ {KNOWN} + {MEASURED}"
PIMA = st.Model(st.MultivariateNormal(f"{MEASURED} ~ {KNOWN}"), st.Bernoulli(DIABETES))


def timed(work):
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def seconds(work, repeats=5):
    work()  # loads the kernels
    return statistics.median(timed(work) for _ in range(repeats))


def output(*command, **variables):
    return subprocess.run(
        command, check=True, capture_output=True, text=True, env=os.environ | variables
    ).stdout


def in_r(task, data):
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(path := Path(folder) / "data.csv", index=False, na_rep="NA")
        return float(output("Rscript", HERE / "peers.R", task, path))


def fit_and_impute(model, data, m):
    fit = model.fit(data, seed=1)
    return fit.llf, fit.bse, [len(frame) for frame in fit.impute(m, seed=1)]


def statsmodels_mice(data):
    from statsmodels.imputation.mice import MICEData

    chain = MICEData(data.assign(diabetes=1.0 * (data["diabetes"] == "pos")))
    chain.update_all(10)
    for _ in range(20):
        chain.update_all(4)  # the spacing that statsmodels' MICE uses


def compare(title, ours, **peers):
    print(
        f"{title}: stemic {ours:.3f} s",
        *(f"{name} {s:.2f} s ({s / ours:.1f}×)" for name, s in peers.items()),
        sep="; ",
        flush=True,
    )


def peers():
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})  # R inherits it
    pima = st.datasets.pima()
    compare(
        "Pima, 20 imputations",
        seconds(lambda: fit_and_impute(PIMA, pima, 20)),
        mice=in_r("mice_20", pima),
        statsmodels=seconds(lambda: statsmodels_mice(pima), 1),
        smcfcs=in_r("smcfcs_20", pima),
    )
    six = designs.six_covariates(np.random.default_rng(0), 250)[1]
    ours = seconds(
        lambda: st.infer(designs.SIX_NORMAL.fit(six, seed=1), LASSO, "efron", b=200, seed=1)
    )
    compare("200 resamples with the lasso", ours, mice_glmnet=in_r("mice_glmnet", six))
    table, normal = designs.normal_table(100_000, 20)
    compare(
        "100,000 rows, 5 imputations",
        seconds(lambda: fit_and_impute(normal, table, 5), 3),
        Amelia=in_r("amelia_5", table),
        mice=in_r("mice_5", table),
        lavaan_fit_only=in_r("lavaan", table),
    )
    candidates = runpy.run_path(str(HERE.parent / "models" / "pima.py"))["candidates"]
    compare("Four Pima candidates", seconds(lambda: st.rank(candidates, pima, seed=1, n_jobs=1), 3))


def two_cores(title, fit, analysis, method, b):
    def bootstrap(b, n_jobs=1):
        st.infer(fit, analysis, method, b=b, seed=1, n_jobs=n_jobs)

    def halves():  # the most that this machine's two cores can give
        joblib.Parallel(2)(joblib.delayed(bootstrap)(b // 2) for _ in range(2))

    ways = (lambda: bootstrap(b), lambda: bootstrap(b, 2), halves)
    one, two, apart = np.array([[timed(way) for way in ways] for _ in range(10)])[1:].T
    print(f"{title}, {b:,} resamples: one worker {np.median(one):.1f} s")
    for label, times in (("two workers", two), ("two unrelated halves", apart)):
        low, middle, high = np.percentile(one / times, [0, 50, 100])
        print(f"  {label}: {middle:.2f}× ({low:.2f} to {high:.2f})", flush=True)


def cores():
    six = designs.six_covariates(np.random.default_rng(0), 250)[1]
    two_cores("Six covariates", designs.SIX_NORMAL.fit(six, seed=1), LASSO, "efron", 5000)
    logistic = st.Regression(DIABETES, family="binomial")
    two_cores("Pima", PIMA.fit(st.datasets.pima(), seed=1), logistic, "von_hippel", 1000)


def logistic_mnar(rows):
    rng = np.random.default_rng(0)
    z, w, e = rng.normal(size=(3, rows))
    frame = pd.DataFrame({"z": z, "w": w, "x": 0.5 * z + e, "y": rng.random(rows) < expit(z + e)})
    model = st.Model(st.Normal("x ~ z"), st.Bernoulli("y ~ x + z"), st.Missing("x ~ w + y + x"))
    return designs.hide(rng, frame, x=expit(-1.5 + w + frame["x"])), model


def measure(kind, rows, size):
    """Run one case. Each has a process of its own, so that the peak memory is its own."""
    columns = 4 if kind == "bootstrap" else size
    st.Model(st.Normal("Ozone ~ Temp")).fit(st.datasets.airquality())
    data, model = logistic_mnar(rows) if kind == "mnar" else designs.normal_table(rows, columns)
    start = time.perf_counter()
    if kind == "bootstrap":
        st.infer(model.fit(data, seed=1), st.Regression("x0 ~ x1 + x2"), "efron", b=size, seed=1)
    else:
        fit_and_impute(model, data, 5)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(
        f"{kind}, {rows:,} rows, {size} {'resamples' if kind == 'bootstrap' else 'columns'}: "
        f"{time.perf_counter() - start:.2f} s, {peak:.2f} GB"
    )


def scaling():
    cases = [
        (kind, 10**power, size)
        for kind, size in (("normal", 20), ("mnar", 4))
        for power in (4, 5, 6)
    ]
    cases += [("normal", 10_000, size) for size in (10, 50, 100)] + [
        ("bootstrap", 20_000, b) for b in (200, 2000)
    ]
    for case in cases:
        print(output(sys.executable, __file__, "measure", *map(str, case)), end="", flush=True)


def start():
    first = "import stemic as st; st.Model(st.Normal('Ozone ~ Temp')).fit(st.datasets.airquality())"
    print(f"import stemic: {seconds(lambda: output(sys.executable, '-c', 'import stemic')):.2f} s")
    ranking = ("-m", "stemic", "rank", HERE.parent / "models" / "pima.py")
    for title, arguments in (("First fit", ("-c", first)), ("Pima ranking", ranking)):
        with tempfile.TemporaryDirectory() as empty:
            run = functools.partial(output, sys.executable, *arguments, NUMBA_CACHE_DIR=empty)
            cold = timed(run)
            print(f"{title}: {cold:.1f} s cold, {seconds(run, 3):.1f} s cached", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", st.StemicWarning)
    if sys.argv[1:2] == ["measure"]:
        measure(sys.argv[2], *map(int, sys.argv[3:]))
    else:
        for part in [cores, scaling, start, peers]:  # peers last, as it keeps to one core
            if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
                part()
