"""Time stemic beside its peers, on the same data, and as tables and workers grow.

Usage: python benchmarks/speed.py PART..., of peers, automatic, schools, others, scaling, huge,
cores, bootstraps and start. `huge` needs 12 GB of memory.
"""

import functools
import os
import re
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
import threadpoolctl
from scipy.special import expit

import stemic as st

HERE = Path(__file__).parent
LASSO = st.Regression(designs.SIX_FORMULA, select="lasso")
MEASURED, KNOWN = "glucose + mass + pressure + triceps + insulin", "pregnant + pedigree + age"
DIABETES = f"diabetes ~ {KNOWN} + {MEASURED}"
PIMA = st.Model(st.MultivariateNormal(f"{MEASURED} ~ {KNOWN}"), st.Bernoulli(DIABETES))


def timed(work, clock=time.process_time):
    start = clock()
    work()
    return clock() - start


def seconds(work, repeats=5, clock=time.process_time):
    work()  # loads the kernels
    return statistics.median(timed(work, clock) for _ in range(repeats))


def output(*command, **variables):
    return subprocess.run(
        command, check=True, capture_output=True, text=True, env=os.environ | variables
    ).stdout


def in_r(task, data):
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(path := Path(folder) / "data.csv", index=False, na_rep="NA")
        return float(output("Rscript", HERE / "peers.R", task, path, OPENBLAS_NUM_THREADS="1"))


def fit_and_impute(model, data, m):
    fit = model.fit(data, seed=1)
    return fit.llf, fit.bse, [len(frame) for frame in fit.impute(m, seed=1)]


def statsmodels_mice(data):
    from statsmodels.imputation.mice import MICEData

    chain = MICEData(data.assign(diabetes=1.0 * (data["diabetes"] == "pos")))
    chain.update_all(10)
    for _ in range(20):
        chain.update_all(4)  # the spacing that statsmodels' MICE uses


def compare(title, work, data, repeats=5, **tasks):
    """Time stemic before and after each peer, since a machine's speed drifts."""
    with threadpoolctl.threadpool_limits(1):
        before = seconds(work, repeats)
        for peer, task in tasks.items():
            theirs = timed(task) if callable(task) else in_r(task, data)
            after = statistics.median(timed(work) for _ in range(repeats))
            low, high = sorted([before, after])
            print(
                f"{title}: stemic {low:.3f} to {high:.3f} s, {peer} {theirs:.2f} s, "
                f"{theirs / high:.1f} to {theirs / low:.1f} times faster",
                flush=True,
            )
            before = after


def compare_fit(title, model, data, m, repeats, **tasks):
    compare(title, lambda: fit_and_impute(model, data, m), data, repeats, **tasks)


def peers():
    compare_fit("Pima", PIMA, st.datasets.pima(), 20, 15, mice="mice_20")
    six = designs.six_covariates(np.random.default_rng(0), 250)[1]
    compare(
        "200 resamples with the lasso",
        lambda: st.infer(designs.SIX_NORMAL.fit(six, seed=1), LASSO, "efron", b=200, seed=1),
        six,
        mice_and_glmnet="mice_glmnet",
    )
    tall, model = designs.normal_table(100_000, 20)
    compare_fit("100,000 × 20", model, tall, 5, 3, Amelia="amelia_5")
    wide, model = designs.normal_table(3000, 100, share=0.05)
    compare_fit("3,000 × 100", model, wide, 5, 1, Amelia="amelia_5")


def automatic():
    from automatic import INCOMPLETE, table, with_holes

    for name, columns in INCOMPLETE.items():
        data = with_holes(table(name), columns, np.random.default_rng(0))

        def impute(data=data):
            return list(st.impute(data, data.columns[0], 20, seed=1))

        compare(name, impute, data, 1, mice="mice_default")


def schools():
    model = st.Model(
        st.Normal("iqp ~ (1 | sch)"),
        st.Normal("ses ~ iqp + random(iqp) + (1 | sch)"),
        st.Normal("apo ~ iqp + ses + random(iqp) + random(ses) + (1 | sch)"),
    )
    data = st.datasets.schools()[["sch", "iqp", "ses", "apo"]]
    compare_fit("Schools", model, data, 20, 3, mice="mice_pan")


def others():
    pima = st.datasets.pima()
    slower = {"smcfcs": "smcfcs_20", "statsmodels": lambda: statsmodels_mice(pima)}
    compare_fit("Pima", PIMA, pima, 20, 15, **slower)
    tall, model = designs.normal_table(100_000, 20)
    compare_fit("100,000 × 20", model, tall, 5, 3, lavaan="lavaan", mice="mice_5")


def two_cores(title, fit, analysis, method, b):
    def bootstrap(b, n_jobs=1):
        st.infer(fit, analysis, method, b=b, seed=1, n_jobs=n_jobs)

    def halves():  # the most that this machine's two cores can give
        joblib.Parallel(2)(joblib.delayed(bootstrap)(b // 2) for _ in range(2))

    ways = (lambda: bootstrap(b), lambda: bootstrap(b, 2), halves)
    one, two, apart = np.array(
        [[timed(way, time.perf_counter) for way in ways] for _ in range(10)]
    )[1:].T
    print(f"{title}, {b:,} resamples: one worker {np.median(one):.1f} s")
    for label, times in (("two workers", two), ("two unrelated halves", apart)):
        low, middle, high = np.percentile(one / times, [0, 50, 100])
        print(f"  {label}: {middle:.2f}× ({low:.2f} to {high:.2f})", flush=True)


def bootstraps():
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


def cores():
    cases = {"MNAR": logistic_mnar(100_000), "Normal": designs.normal_table(1_000_000, 20)}
    for title, (data, model) in cases.items():
        model.fit(data.head(5000), seed=1)  # loads the kernels
        ways = [functools.partial(model.fit, data, seed=1, n_jobs=n_jobs) for n_jobs in (1, 2)]
        one, two = np.array([[timed(way, time.perf_counter) for way in ways] for _ in range(2)]).T
        start = time.process_time()
        unshared = timed(ways[1], time.thread_time) / (time.process_time() - start)
        print(
            f"{title}, {len(data):,} rows: one thread {np.median(one):.1f} s, "
            f"two {min(one / two):.2f} to {max(one / two):.2f} times faster, "
            f"{1 - unshared:.0%} of the work shared",
            flush=True,
        )


def gigabytes(field):
    """This process's memory, as Linux reports it."""
    (kilobytes,) = re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())
    return int(kilobytes) * 1024 / 1e9


def measure(kind, rows, size):
    """Run one case. Each has a process of its own, so that the peak memory is its own."""
    columns = 4 if kind == "bootstrap" else size
    make = logistic_mnar if kind == "mnar" else lambda rows: designs.normal_table(rows, columns)
    small, model = make(1000)
    fit_and_impute(model, small, 1)  # loads the kernels
    idle = gigabytes("VmRSS")
    data, _ = make(rows)
    Path("/proc/self/clear_refs").write_text("5")  # forgets the peak of making the data
    start = time.process_time()
    fit = model.fit(data, seed=1)
    fit.bse.sum()
    fitting = time.process_time() - start
    of_fit = gigabytes("VmHWM") - idle
    if kind == "bootstrap":
        then = f"{size} resamples"
        st.infer(fit, st.Regression("x0 ~ x1 + x2"), "efron", b=size, seed=1)
    else:
        then = "20 sets"
        sum(len(completed) for completed in fit.impute(20, seed=1))
    print(
        f"{kind}, {rows:,} × {data.shape[1]}, {data.memory_usage().sum() / 1e9:.4f} GB: "
        f"fit {fitting:.2f} s and {of_fit:.3f} GB; {then} "
        f"{time.process_time() - start - fitting:.2f} s and {gigabytes('VmHWM') - idle:.3f} GB"
    )


def measure_apart(*case):
    print(output(sys.executable, __file__, "measure", *map(str, case)), end="", flush=True)


def scaling():
    for kind, size in (("normal", 20), ("mnar", 4)):
        for power in (4, 5, 6):
            measure_apart(kind, 10**power, size)
    for columns in (50, 100):
        measure_apart("normal", 10_000, columns)
    for b in (200, 2000):
        measure_apart("bootstrap", 20_000, b)


def huge():
    measure_apart("normal", 10**7, 20)


def of_children():
    return sum(os.times()[2:4])


def start():
    first = "import stemic as st; st.Model(st.Normal('Ozone ~ Temp')).fit(st.datasets.airquality())"
    importing = seconds(lambda: output(sys.executable, "-c", "import stemic"), clock=of_children)
    print(f"import stemic: {importing:.2f} s")
    ranking = ("-m", "stemic", "rank", HERE.parent / "models" / "pima.py")
    for title, arguments in (("First fit", ("-c", first)), ("Pima ranking", ranking)):
        with tempfile.TemporaryDirectory() as empty:
            run = functools.partial(output, sys.executable, *arguments, NUMBA_CACHE_DIR=empty)
            cold = timed(run, of_children)
            cached = timed(run, of_children)
            print(f"{title}: {cold:.1f} s cold, {cached:.1f} s cached", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", st.StemicWarning)
    if sys.argv[1:2] == ["measure"]:
        measure(sys.argv[2], *map(int, sys.argv[3:]))
    else:
        parts = [peers, automatic, schools, others, scaling, huge, cores, bootstraps, start]
        by_name = {part.__name__: part for part in parts}
        if not sys.argv[1:] or set(sys.argv[1:]) - by_name.keys():
            sys.exit(__doc__)
        for name in sys.argv[1:]:
            by_name[name]()
