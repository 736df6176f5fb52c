"""Run a simulation, resume it, and measure its estimators with Monte Carlo errors.

Every study takes --runs, --jobs and the names of the settings to run. Finished runs are kept in
benchmarks/runs/, one line each. Delete a setting's file to start it again.
"""

import argparse
import functools
import json
import subprocess
import time
import warnings
import zlib
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
from tqdm import tqdm

import stemic as st

RUNS = Path(__file__).parent / "runs"
ALPHA = 0.05


def simulate(study, settings, runs):
    """Yield each setting's name and results. A setting maps a Generator to a list of records."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("settings", nargs="*", help=", ".join(settings))
    parser.add_argument("--runs", type=int)
    parser.add_argument("--jobs", type=int, default=-1)
    options = parser.parse_args()
    if unknown := set(options.settings) - set(settings):
        parser.error(f"there is no setting {unknown.pop()!r}")
    for name in options.settings or settings:
        count = options.runs or (runs[name] if isinstance(runs, dict) else runs)
        lines = resume(RUNS / f"{study}-{name}.jsonl", settings[name], count, options.jobs)
        errors = [line["error"] for line in lines if "error" in line]
        minutes = sum(line["seconds"] for line in lines) / 60
        print(f"\n## {study} {name}: {count} runs, {minutes:.1f} core-minutes")
        if errors:
            print(f"{len(errors)} runs failed and are left out. The first: {errors[0]}")
        if len(errors) < count:
            yield name, pd.DataFrame([r for line in lines for r in line.get("records", [])])


def resume(path, setting, count, jobs):
    path.parent.mkdir(exist_ok=True)
    text = path.read_text() if path.exists() else ""
    whole = text[: text.rfind("\n") + 1]  # an interrupted run can leave half a line
    lines = [json.loads(line) for line in whole.splitlines()]
    tasks = (joblib.delayed(_run)(setting, path.stem, i) for i in range(len(lines), count))
    with path.open("a") as file:
        file.truncate(len(whole))
        finished = joblib.Parallel(jobs, return_as="generator")(tasks)
        for line in tqdm(finished, path.stem, count, False, initial=len(lines), disable=None):
            print(json.dumps(line), file=file, flush=True)
            lines.append(line)
    return lines[:count]


def _run(setting, name, index):
    rng, start = np.random.default_rng([zlib.crc32(name.encode()), index]), time.process_time()
    with warnings.catch_warnings(action="ignore", category=st.StemicWarning):
        try:
            line = {"records": setting(rng)}
        except st.StemicError as error:
            line = {"error": f"run {index}: {error}"}
    return line | {"seconds": time.process_time() - start}


@functools.cache
def r_process(script):
    """One R for each worker and script, as loading its packages takes longer than running them."""
    command = ["Rscript", Path(__file__).with_name(script)]
    return subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)


def records(tables):
    """Flatten a dict of methods' tables."""
    return [
        {"method": method, "term": term, **row}
        for method, table in tables.items()
        for term, row in table.filter(["estimate", "se", "lower", "upper"]).iterrows()
    ]


def percentiles(draws, estimate=None):
    """The percentile method that shares another method's resamples, without drawing them again."""
    limits = draws.clip(-1e300, 1e300).quantile([ALPHA / 2, 1 - ALPHA / 2]).to_numpy()
    estimate = draws.mean() if estimate is None else estimate
    columns = {"estimate": estimate, "se": draws.std(), "lower": limits[0], "upper": limits[1]}
    return pd.DataFrame(columns, draws.columns)


def choices(ranking):
    return [{"method": c.upper(), "choice": ranking.table[c].idxmin()} for c in ("aic", "bic")]


def show_choices(results):
    chosen = results.dropna(subset="choice")
    shares = (100 * pd.get_dummies(chosen["choice"])).groupby(chosen["method"])
    _show("Chosen, %", shares, 1)


def scores(results, truth):
    """Each run's share of each measure, by method and term."""
    results = results[results["term"].isin(truth.index)]
    results = results.reindex(columns=["method", "term", "estimate", "se", "lower", "upper"])
    target, lower, upper = results["term"].map(truth), results["lower"], results["upper"]
    miss = (lower - target).clip(lower=0) + (target - upper).clip(lower=0)
    return results.assign(
        bias=results["estimate"] - target,
        mse=(results["estimate"] - target) ** 2,
        coverage=(100.0 * (miss == 0)).where(miss.notna()),
        width=upper - lower,
        score=upper - lower + 2 / ALPHA * miss,
    )


def show(results, truth, measures=("bias", "mse", "coverage", "width", "score"), digits=3):
    """Print means over runs. Infinite or unknown values, from separation, are counted apart."""
    table = scores(results, truth)
    for measure in measures:
        lost = ~np.isfinite(table[measure])
        groups = table[measure].mask(lost).groupby([table["method"], table["term"]], sort=False)
        _show(measure, groups, 1 if measure == "coverage" else digits)
        if lost.any():
            print("Not finite, and left out:", table["method"][lost].value_counts().to_dict())


def show_relative_mse(results, truth, reference):
    """Print each MSE over the reference method's, with the delta-method error of a paired ratio."""
    table = scores(results, truth).replace([np.inf, -np.inf], np.nan)
    table["run"] = table.groupby(["method", "term"]).cumcount()
    base = table[table["method"] == reference][["term", "run", "mse"]]
    table = table.merge(base, on=["term", "run"], suffixes=("", "_base"))
    table = table[table["method"] != reference].dropna(subset=["mse", "mse_base"])
    keys = [table["method"], table["term"]]
    top, bottom = (table[c].groupby(keys).transform("mean") for c in ("mse", "mse_base"))
    shares = top / bottom + (table["mse"] - top / bottom * table["mse_base"]) / bottom
    _show(f"MSE relative to {reference}", shares.groupby(keys, sort=False), 2)


def _show(title, groups, digits):
    text = f"{{:.{digits}f}}".format
    cells = groups.mean().map(text) + " (" + groups.sem().map(text) + ")"
    table = cells.unstack(sort=False) if cells.ndim == 1 else cells
    print(
        f"\n{title} (Monte Carlo error)\n{table.rename_axis(index=None, columns=None).to_string()}"
    )
