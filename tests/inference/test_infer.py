import os
import pickle
import re
import signal
import subprocess
import sys
import warnings

import joblib
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats
from scipy.special import expit

import stemic as st
from stemic.core.seeds import stream
from stemic.inference.resamples import RESAMPLE
from stemic.model.units import resample

ANALYSIS = st.Regression("y ~ x + z + group")
METHODS = [
    "rubin",
    "efron",
    "impute_select",
    "boot_mi",
    "mi_boot",
    "boot_mi_pooled",
    "mi_boot_pooled",
    "von_hippel",
    "complete_case",
]


def ols(data):
    return smf.ols("y ~ x + z + group", data).fit()


@pytest.mark.filterwarnings("ignore::stemic.StemicWarning")
@pytest.mark.parametrize("method", METHODS)
def test_a_regression_and_a_callable_agree(fit, method):
    built_in, own = (
        st.infer(fit, analysis, method, m=2, b=12, seed=1) for analysis in (ANALYSIS, ols)
    )
    pd.testing.assert_frame_equal(built_in.table, own.table.loc[built_in.table.index], rtol=1e-6)
    row = pd.DataFrame({"x": [0.0], "z": [0.0], "group": ["a"]})
    assert pickle.loads(pickle.dumps(built_in)).predict(row).iloc[0].tolist() == pytest.approx(
        built_in.table.loc["Intercept", ["estimate", "lower", "upper"]].tolist()
    )


@pytest.mark.parametrize("method", ["rubin", "efron", "boot_mi", "mi_boot", "von_hippel"])
def test_standard_errors_agree_with_louis(fit, method):
    row = st.infer(
        fit,
        ANALYSIS,
        method,
        m=100 if method in ("rubin", "mi_boot") else None,
        b=50 if method == "mi_boot" else None,
        seed=1,
    ).table.loc["x"]
    # A sandwich variance differs from a model's by a relative error of about 1 / √(complete rows).
    allowed = 3 * np.hypot(row["mc_error"], row["se"] / np.sqrt(130))
    assert row["se"] == pytest.approx(fit.bse["y", "x"], abs=allowed)
    assert row["estimate"] == pytest.approx(fit.params["y", "x"], abs=0.3 * row["se"])


def test_efrons_variance_is_lius_equation(fit):
    result = st.infer(fit, ANALYSIS, "efron", b=400, seed=1)
    counts = np.array(
        [np.bincount(resample(stream(1, RESAMPLE, i), 200), minlength=200) for i in range(400)]
    )
    away = (result.draws["x"] - result.draws["x"].mean()).to_numpy()[:, None]
    covariances = ((counts - counts.mean(axis=0)) * away).mean(axis=0)
    variance = (covariances**2).sum() - (((counts - 1) * away - covariances) ** 2).sum() / 400**2
    assert result.table.loc["x", "se"] ** 2 == pytest.approx(variance)


def test_a_negative_corrected_variance_falls_back(fit):
    with pytest.warns(st.StemicWarning) as caught:
        result = st.infer(
            fit, lambda d: np.sin(1e6 * np.arange(1, 21) * d["y"].sum()), "efron", b=50, seed=1
        )
    assert (
        any("was negative" in str(warning.message) for warning in caught)
        and (result.table["se"] > 0).all()
    )


@pytest.mark.parametrize("method", ["rubin", "efron", "von_hippel", "boot_mi"])
def test_monte_carlo_errors_match_the_spread_over_seeds(fit, method):
    options = {
        "rubin": {"m": 30},
        "efron": {"b": 200},
        "von_hippel": {"b": 100},
        "boot_mi": {"b": 100, "m": 2},
    }[method]
    with warnings.catch_warnings(action="ignore"):
        rows = pd.DataFrame(
            [
                st.infer(fit, ANALYSIS, method, seed=seed, **options).table.loc["x"]
                for seed in range(40)
            ]
        )
    ratio = rows["se"].var() / (rows["mc_error"] ** 2).mean()
    assert stats.chi2.ppf(0.001, 39) / 39 < ratio < stats.chi2.ppf(0.999, 39) / 39


def test_coverage_with_half_of_an_interacting_covariate_missing():
    model, analysis, runs = (
        st.Model(st.Normal("x ~ z"), st.Normal("y ~ x * z")),
        st.Regression("y ~ x * z"),
        200,
    )
    hits = {"proper": 0, "von_hippel": 0, "improper": 0, "improper by Rubin": 0}
    for run in range(runs):
        rng = np.random.default_rng(run)
        z = rng.normal(size=300)
        x = 0.5 * z + rng.normal(size=300)
        y = x + z + 0.5 * x * z + rng.normal(size=300)
        frame = pd.DataFrame(
            {"y": y, "z": z, "x": np.where(rng.random(300) < expit(0.5 * (y - 0.25)), np.nan, x)}
        )
        fit = model.fit(frame, seed=run)
        improper = fit.impute(40, proper=False, seed=run)
        with warnings.catch_warnings(action="ignore"):
            results = {
                "proper": st.infer(fit, analysis, "rubin", m=20, seed=run),
                "von_hippel": st.infer(fit, analysis, b=30, seed=run),
                "improper": improper.pool(analysis),
            }
            improper.proper = True
            results["improper by Rubin"] = improper.pool(analysis)
        for name, result in results.items():
            hits[name] += (
                (result.table["lower"] < [0, 1, 1, 0.5]) & (result.table["upper"] > [0, 1, 1, 0.5])
            ).mean() / runs
    error = np.sqrt(0.95 * 0.05 / runs)
    assert all(
        abs(hits[name] - 0.95) < 2.5 * error for name in ("proper", "von_hippel", "improper")
    )
    assert hits["improper by Rubin"] < hits["improper"] - 0.01


def test_a_ranking_is_ranked_again_in_each_resample(model, study):
    rival = model.replace(st.Normal("x ~ z + I(z ** 2)"))
    ranking = st.rank(
        {"line": model, "curve": rival, "poor": model.replace(st.Normal("y ~ 1"))},
        study,
        criterion="aic",
        seed=1,
    )
    wins = st.infer(ranking, ANALYSIS, "boot_mi", m=1, b=25, seed=1).wins
    samples = [study.iloc[resample(stream(1, RESAMPLE, i), 200)] for i in range(25)]
    expected = np.mean([rival.fit(d, seed=1).aic < model.fit(d, seed=1).aic for d in samples])
    assert 0 < expected < 1 and wins.to_dict() == pytest.approx(
        {"line": 1 - expected, "curve": expected, "poor": 0}
    )


def test_weights_resample_as_subjects():
    model = st.Model(st.Bernoulli("clinic ~ care"))
    fit = model.fit(st.datasets.infants(), weights="count", seed=1)
    row = st.infer(fit, st.Regression("clinic ~ care", "binomial"), b=400, seed=1).table.iloc[1]
    assert row["se"] == pytest.approx(fit.bse.iloc[1], abs=3.5 * row["mc_error"])


@pytest.mark.parametrize("method", ["efron", "mi_boot"])
def test_one_seed_gives_one_result_on_any_workers(fit, method):
    from dask.distributed import Client, LocalCluster

    def run(**options):
        with warnings.catch_warnings(action="ignore"):
            return st.infer(
                fit,
                lambda d: {"mean": d["x"].mean(), "worker": os.getpid()},
                method,
                m=2,
                b=20,
                seed=1,
                **options,
            ).draws

    one, two = run(n_jobs=1), run(n_jobs=2)
    cluster = LocalCluster(
        n_workers=1, threads_per_worker=2, host="127.0.0.1", dashboard_address=None
    )
    with cluster, Client(cluster), joblib.parallel_config(backend="dask"):
        dask = run()
    assert one["mean"].equals(two["mean"]) and one["mean"].equals(dask["mean"])
    assert one["worker"].nunique() == 1 < min(two["worker"].nunique(), dask["worker"].nunique())


def fragile(share):
    def analysis(data):
        if np.sin(1e6 * data["y"].sum()) > np.cos(np.pi * share):
            raise ZeroDivisionError("my own fault")
        return data["x"].mean()

    return analysis


def test_a_few_failures_are_counted(fit):
    with pytest.warns(
        st.StemicWarning, match=r"In \d+ of 200 resamples the analysis failed.*my own fault"
    ):
        result = st.infer(fit, fragile(0.05), "boot_mi", m=1, b=200, seed=1)
    assert (
        result.n_failed == result.draws["estimate"].isna().sum() > 0
        and np.isfinite(result.table).all().all()
    )


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_many_failures_raise_the_users_error(fit, n_jobs):
    with pytest.raises(ZeroDivisionError, match="my own fault"):
        st.infer(fit, fragile(0.8), "efron", b=100_000, seed=1, n_jobs=n_jobs)


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGINT")
@pytest.mark.parametrize("n_jobs", [1, 2])
def test_ctrl_c_stops_a_run_that_would_take_hours(fit, n_jobs):
    script = f"""
import signal, stemic as st
signal.signal(signal.SIGINT, signal.default_int_handler)
fit = st.Model(st.Normal("Ozone ~ Temp")).fit(st.datasets.airquality())
st.infer(fit, lambda d: print(flush=True) or 1.0, "efron", b=10**7, n_jobs={n_jobs})
"""
    with subprocess.Popen(
        [sys.executable, "-c", script], stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    ) as process:
        try:
            for _ in range(10):
                process.stdout.readline()
            process.send_signal(signal.SIGINT)
            assert "KeyboardInterrupt" in process.communicate(timeout=120)[1]
        finally:
            process.kill()


@pytest.mark.parametrize(
    ("analysis", "method", "message"),
    [
        (st.Regression("y ~ x * z"), "rubin", "leaves out 'x:z'"),
        (st.Regression("y ~ x + I(x ** 2)"), "von_hippel", r"leaves out 'I\(x \*\* 2\)'"),
        (lambda d: smf.ols("y ~ x + extra", d).fit(), "rubin", "leaves out 'extra'"),
        (st.Regression("extra ~ x"), "rubin", "leaves out 'extra'"),
        (lambda d: smf.ols("y ~ x + holed", d).fit(), "rubin", "'holed', which no node imputes"),
        (st.Regression("y ~ x + z", select="lasso"), "rubin", "which terms to select"),
        (ANALYSIS, "boot_mi_pooled", "too wide"),
    ],
)
def test_doubts(model, study, analysis, method, message):
    fit = model.fit(study.assign(extra=np.arange(200.0), holed=[np.nan, *range(199)]), seed=1)
    with pytest.warns(st.StemicWarning) as caught:
        st.infer(fit, analysis, method, m=2, b=5, seed=1)
    assert any(re.search(message, str(warning.message)) for warning in caught)


def test_a_congenial_analysis_raises_no_doubt(fit):
    with warnings.catch_warnings(action="error"):
        result = st.infer(
            fit,
            st.Regression("y ~ x + z + C(group)", select="exhaustive"),
            "impute_select",
            b=300,
            seed=1,
        )
    assert result.table.loc["x", ["selected", "positive", "negative"]].tolist() == [1, 1, 0]
    assert 0 < result.table.loc["C(group)[T.c]", "negative"] < 1


@pytest.mark.parametrize(
    ("analysis", "method", "message"),
    [
        ("y ~ x", "rubin", "st.Regression"),
        (lambda d: d["x"].mean(), "rubin", "von_hippel"),
        (lambda d: smf.ols("y ~ x", d), "efron", r"\.fit\(\)"),
        (st.Regression("y ~ log(x)"), "boot_mi", "positive|range|not finite"),
        (ANALYSIS, "effron", "'efron'"),
    ],
)
def test_bad_analyses(fit, analysis, method, message):
    with pytest.raises(st.StemicError, match=message):
        st.infer(fit, analysis, method, seed=1)


@pytest.mark.parametrize("method", ["efron", "von_hippel", "mi_boot", "boot_mi"])
def test_infinite_draws_that_fill_a_tail_leave_the_interval_open(method):
    # One exposed subject lacks the event, and a third of resamples lack that subject.
    data = pd.DataFrame({"x": [1] * 8 + [0] * 40, "y": [0] + [1] * 7 + [0, 1] * 20})
    fit = st.Model(st.Bernoulli("y ~ x")).fit(data, seed=1)
    with pytest.warns(st.StemicWarning):
        result = st.infer(fit, st.Regression("y ~ x", "binomial"), method, b=200, seed=1)
        predicted = result.predict(pd.DataFrame({"x": [0, 1]}))
    assert result.table.loc["x", ["se", "upper"]].tolist() == [np.inf, np.inf]
    assert np.isfinite(result.table.loc["Intercept", "se"])
    assert predicted["lower"].isna().tolist() == [False, True]
