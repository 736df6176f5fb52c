"""Compare st.impute with R's mice on real tables from which known values are deleted.

`accuracy` deletes values from each whole table, four times, and scores the imputations of them.
`further` does the same with ten tables from R's packages, which had no part in the design.
`coverage` first draws a sample from the table, and asks whether pooled intervals cover the table's
own slopes. `selection` counts how often true MNAR is found. Name one, and then any options.
"""

import functools
import io
import itertools
import json
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import harness
import numpy as np
import pandas as pd
from scipy.special import expit

import stemic as st

M = 20
DELETIONS = 4
SAMPLE = 300
INCOMPLETE = {
    "wages": ["education", "experience", "union", "occupation"],
    "cars": ["cylinders", "displacement", "horsepower", "weight"],
    "concrete": ["blast_furnace_slag", "fly_ash", "water", "age"],
    "visits": ["hospital", "health", "chronic", "income"],
    "liver": ["bili", "chol", "copper", "alk_phos"],
    "penguins": ["species", "bill_length_mm", "flipper_length_mm", "sex"],
}
# Each has its outcome, then the four columns to delete from, and then the rest.
FURTHER = {
    "carData::Prestige": "prestige education income women type census",
    "MASS::crabs": "BD sp FL RW CL sex CW",
    "MASS::cpus": "perf syct mmax cach chmax mmin chmin",
    "AER::Affairs": "affairs age yearsmarried religiousness rating gender children education",
    "AER::HMDA": "pirat hirat lvrat chist unemp deny single",
    "AER::Medicaid1986": "visits age income health1 school children married",
    "AER::Fatalities": "fatal spirits unemp beertax youngdrivers baptist dry",
    "AER::DoctorVisits": "illness age income reduced health visits gender private",
    "ggplot2::midwest": "percbelowpoverty percollege perchsd percblack popdensity inmetro state",
    "mlbench::Vehicle": "Comp Circ D.Circ Rad.Ra Elong Skew.maxis Holl.Ra",
}
MOST_ROWS = 800


@functools.cache
def table(name):
    if name in INCOMPLETE:
        return pd.read_csv(Path(__file__).parent / "data" / f"{name}.csv")
    package, item = name.split("::")
    code = f"data({item}, package = '{package}'); write.csv({item}, row.names = FALSE)"
    text = subprocess.run(["Rscript", "-e", code], capture_output=True, check=True).stdout
    whole = pd.read_csv(io.BytesIO(text))[FURTHER[name].split()].dropna()
    return whole.sample(min(len(whole), MOST_ROWS), random_state=0).reset_index(drop=True)


def with_holes(full, columns, rng):
    """Delete about 30% of each column. The odds rise and fall in turn with the outcome's rank."""
    rank = (full.iloc[:, 0].rank(pct=True).to_numpy() - 0.5) * 12**0.5
    chances = {column: expit(-0.95 + 0.8 * rank * (-1) ** j) for j, column in enumerate(columns)}
    return full.assign(**{c: full[c].mask(rng.random(len(full)) < p) for c, p in chances.items()})


def by_mice(data, method, seed):
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(path := Path(folder) / "data.csv", index=False)
        r = harness.r_process("mice_sets.R")
        print(seed, method, path, sep="\n", file=r.stdin, flush=True)
        seconds = float(r.stdout.readline())
        sets = [part[data.columns] for _, part in pd.read_csv(path).groupby(".imp")]
    return sets, {"seconds": seconds}


def by_stemic(data, seed):
    start = time.process_time()
    imputations = st.impute(data, data.columns[0], M, seed=seed)
    sets = list(imputations)
    seconds = time.process_time() - start
    return sets, {"seconds": seconds, "MNAR": imputations.ranking.best.mechanism == "MNAR"}


METHODS = {
    "stemic": by_stemic,
    "mice": functools.partial(by_mice, method="default"),
    "trees": functools.partial(by_mice, method="cart"),
}


def as_numbers(frame, full):
    """The columns, with each category as indicators of the levels that the full table has."""
    text = full.select_dtypes(exclude="number").columns
    levels = {column: pd.CategoricalDtype(sorted(full[column].unique())) for column in text}
    return pd.get_dummies(frame.astype(levels), drop_first=True).to_numpy(float)


def regress(numbers):
    """The first column's coefficients on the rest, and their covariance."""
    x = np.column_stack([np.ones(len(numbers)), numbers[:, 1:]])
    estimates = np.linalg.lstsq(x, numbers[:, 0], rcond=None)[0]
    variance = ((numbers[:, 0] - x @ estimates) ** 2).sum() / (len(x) - x.shape[1])
    return estimates[1:], variance * np.linalg.inv(x.T @ x)[1:, 1:]


def score(full, holed, sets):
    truth = as_numbers(full, full)
    completed = np.array([as_numbers(each, full) for each in sets])
    errors = ((completed - truth) / truth.std(axis=0))[:, holed.isna().any(axis=1)]
    apart = np.linalg.norm(errors[:, None] - errors, axis=3).mean() * M / (M - 1)
    slopes, covariance = regress(truth)
    pooled = np.mean([regress(each)[0] for each in completed], axis=0)
    impossible, wild = [], []
    for name, true in full.select_dtypes("number").items():
        drawn = np.concatenate([each[name].to_numpy(float)[holed[name].isna()] for each in sets])
        is_fraction = (drawn % 1 > 0) & (not (true % 1).any())
        impossible += list(is_fraction | ((drawn < 0) & (true.min() >= 0)))
        wild += list(np.maximum(drawn - true.max(), true.min() - drawn) > np.ptp(true))
    return {
        "energy": np.linalg.norm(errors, axis=2).mean() - apart / 2,
        "slopes": ((pooled - slopes) ** 2 / covariance.diagonal()).mean(),
        "impossible %": 100 * np.mean(impossible),
        "wild %": 100 * np.mean(wild),
    }


def one_deletion(name, run, method):
    """Score one method. The result is kept in benchmarks/runs/, so that the study can resume."""
    path = harness.RUNS / f"accuracy-{name.split('::')[-1]}-{method}-{run}.json"
    if not path.exists():
        columns = INCOMPLETE.get(name) or table(name).columns[1:5]
        holed = with_holes(table(name), columns, np.random.default_rng(run))
        if method == "stemic" and not run:
            by_stemic(holed, run)  # so that no compilation is timed
        sets, facts = METHODS[method](holed, seed=run)
        path.parent.mkdir(exist_ok=True)
        path.write_text(json.dumps(score(table(name), holed, sets) | facts))
    return {"table": name, "method": method, **json.loads(path.read_text())}


def accuracy(tables=INCOMPLETE):
    for peer in ("mice", "trees"):
        cases = itertools.product(tables, range(DELETIONS), ("stemic", peer))
        results = pd.DataFrame(itertools.starmap(one_deletion, cases)).astype({"MNAR": float})
        means = results.groupby(["method", "table"], sort=False).mean()
        ratios = (means.loc["stemic"] / means.loc[peer])[["energy", "slopes", "seconds"]]
        ratios.loc["geometric mean"] = np.exp(np.log(ratios).mean())
        print(f"\n{means.round(3).to_string()}")
        print(f"\nstemic over {peer}\n{ratios.round(3).to_string()}", flush=True)


def one_sample(name, rng):
    whole = table(name)
    full = whole.iloc[rng.integers(len(whole), size=SAMPLE)].reset_index(drop=True)
    holed = with_holes(full, INCOMPLETE[name], rng)
    seed = int(rng.integers(2**31))
    truth = regress(as_numbers(whole, whole))[0]
    imputed = {
        "complete": ([full, full], {}),
        "stemic": by_stemic(holed, seed),
        "mice": by_mice(holed, "default", seed),
    }
    records = []
    for method, (sets, facts) in imputed.items():
        estimates, covariances = zip(*(regress(as_numbers(s, whole)) for s in sets), strict=True)
        pooled = st.pool(estimates, covariances, df=SAMPLE - len(truth) - 1).table
        covers = (pooled["lower"] <= truth) & (truth <= pooled["upper"])
        records.append({"method": method, "coverage": 100 * covers.mean(), **facts})
    return records


def coverage():
    from automatic import one_sample  # by its module, so that workers keep their R between runs

    settings = {name: functools.partial(one_sample, name) for name in INCOMPLETE}
    results = pd.concat(dict(harness.simulate("automatic", settings, 100)), names=["table", "line"])
    for groups in (["table", "method"], ["method"]):
        summary = results.groupby(groups, sort=False)["coverage"].agg(["mean", "sem"])
        print(f"\nCoverage, %\n{summary.round(1).to_string()}")
    print(f"\nMNAR won in {results['MNAR'].dropna().astype(float).mean():.1%} of the runs")


def one_selection(rng, n=2000):
    x = rng.normal(size=n)
    data = pd.DataFrame({"y": x + rng.normal(size=n), "x": x})
    data.loc[rng.random(n) < expit(2 * x - 1), "x"] = np.nan
    return [{"found": st.impute(data, "y", 2, seed=rng).ranking.best.mechanism == "MNAR"}]


def selection():
    for _, results in harness.simulate("selection", {"2000": one_selection}, 50):
        print(f"MNAR won in {results['found'].mean():.0%} of the runs")


if __name__ == "__main__":
    STUDIES = {
        "accuracy": accuracy,
        "further": functools.partial(accuracy, FURTHER),
        "coverage": coverage,
        "selection": selection,
    }
    if len(sys.argv) < 2 or sys.argv[1] not in STUDIES:
        sys.exit(__doc__)
    warnings.simplefilter("ignore", st.StemicWarning)
    STUDIES[sys.argv.pop(1)]()
