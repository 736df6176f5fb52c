"""A user's log-density means the same compiled and as Python, and is fitted as it now stands."""

import importlib
import math
import signal
import sys

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import stemic as st
from stemic.families.native import native
from stemic.families.registry import find_family

pytestmark = pytest.mark.usefixtures("families_restored")

HALF_LOG_2PI = 0.5 * math.log(2 * math.pi)
SCALE = {"s": "positive"}
Y = pd.DataFrame({"y": np.random.default_rng(0).normal(size=30)})
SIGMA = 1.0


def normal_llf(sigma):
    return stats.norm.logpdf(Y["y"], Y["y"].mean(), sigma).sum()


def llf_of(family):
    return st.Model(family("y ~ 1")).fit(Y, seed=1).llf


def is_compiled(name):
    return native(find_family(name)).compiled


def as_python(function):
    """numba cannot call a plain function."""
    return lambda *arguments: function(*arguments)


def imports(y, eta):
    from scipy import stats

    return stats.norm._logpdf(y - eta)


def catches(y, eta):
    try:
        return -0.5 * (y - eta) ** 2 - HALF_LOG_2PI
    except OverflowError as error:
        return -math.inf if error else math.nan


def needs_long_integers(y, eta):
    return -0.5 * (y - eta) ** 2 - HALF_LOG_2PI + (int(y * 0 + 10) ** 30 / 1e30 - 1)


class Callable:
    def __call__(self, y, eta):
        return -0.5 * (y - eta) ** 2 - HALF_LOG_2PI


@pytest.mark.parametrize("logpdf", [imports, catches, needs_long_integers, Callable()])
def test_code_that_cannot_be_compiled_runs_as_python(logpdf):
    assert llf_of(st.register_family("Other", logpdf)) == pytest.approx(normal_llf(1.0))
    assert not is_compiled("Other")


@pytest.mark.parametrize("compiled", [True, False])
@pytest.mark.parametrize("error", [ValueError, ZeroDivisionError])
def test_a_domain_error_means_impossible(error, compiled):
    def logpdf(y, eta, s):
        if s < 0.5:
            raise error("s is too small")
        return -0.5 * ((y - eta) / s) ** 2 - math.log(s) - HALF_LOG_2PI

    family = st.register_family(
        "Floored", logpdf if compiled else as_python(logpdf), parameters=SCALE
    )
    narrow = Y / 10
    with pytest.warns(st.StemicWarning):  # the maximum is on the edge
        fit = st.Model(family("y ~ 1")).fit(narrow, seed=1)
    assert is_compiled("Floored") == compiled
    assert 0.5 <= fit.params["y", "s"] < 0.501
    assert fit.params["y", "Intercept"] == pytest.approx(narrow["y"].mean(), abs=1e-4)
    assert fit.llf == pytest.approx(stats.norm.logpdf(narrow["y"], *fit.params).sum())


@pytest.mark.parametrize("compiled", [True, False])
def test_any_other_exception_reaches_the_user(compiled, study):
    def logpdf(y, eta):
        if y == 2.625:
            raise KeyError("my own mistake")
        return -0.5 * (y - eta) ** 2 - HALF_LOG_2PI

    family = st.register_family("Faulty", logpdf if compiled else as_python(logpdf))
    model = st.Model(st.Normal("x ~ z"), family("y ~ x"))
    assert is_compiled("Faulty") == compiled
    fit = model.fit(study.head(20), seed=1)
    faulty = study.head(20).copy()
    faulty.loc[3, ["x", "y"]] = np.nan, 2.625
    with pytest.raises(KeyError, match="my own mistake"):
        model.fit(faulty, seed=1)
    with pytest.raises(KeyError, match="my own mistake"):
        fit.impute(1, data=faulty, seed=1)[0]


def test_ctrl_c_stops_a_family_that_runs_as_python(study):
    calls = []

    def logpdf(y, eta):
        calls.append(y)
        if len(calls) == interrupt_at:
            signal.raise_signal(signal.SIGINT)
        return -0.5 * (y - eta) ** 2 - HALF_LOG_2PI

    interrupt_at = 0
    model = st.Model(st.Normal("x ~ z"), st.register_family("Slow", logpdf)("y ~ x"))
    interrupt_at = len(calls) + 5000
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            model.fit(study, seed=1)
    finally:
        signal.signal(signal.SIGINT, previous)
    assert len(calls) == interrupt_at


def reads_a_global(y, eta):
    return -0.5 * ((y - eta) / SIGMA) ** 2 - math.log(SIGMA) - HALF_LOG_2PI


def test_a_changed_global_is_fitted(monkeypatch):
    family = st.register_family("Global", reads_a_global)
    for sigma in (1.0, 2.0, 1.0):
        monkeypatch.setitem(globals(), "SIGMA", sigma)
        assert llf_of(family) == pytest.approx(normal_llf(sigma))
    assert is_compiled("Global")


def test_a_changed_closure_is_fitted():
    def logpdf(y, eta):
        return -0.5 * ((y - eta) / sigma[0]) ** 2 - math.log(sigma[0]) - HALF_LOG_2PI

    sigma = np.ones(1)
    family = st.register_family("Closure", logpdf)
    assert llf_of(family) == pytest.approx(normal_llf(1.0))
    sigma[0] = 3.0
    assert llf_of(family) == pytest.approx(normal_llf(3.0))
    assert is_compiled("Closure")


@pytest.fixture
def edit(tmp_path, monkeypatch):
    """Write a module with a normal density of some sigma, and load it afresh."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def write(sigma):
        (tmp_path / "edited.py").write_text(
            "import math\ndef logpdf(y, eta):\n"
            f"    return -0.5 * ((y - eta) / {sigma}) ** 2 - math.log({sigma}) - {HALF_LOG_2PI}\n"
        )
        return importlib.reload(importlib.import_module("edited")).logpdf

    yield write
    del sys.modules["edited"]


def test_a_reloaded_function_is_fitted(edit):
    for sigma in (1.0, 2.0):
        assert llf_of(st.register_family("Edited", edit(sigma))) == pytest.approx(normal_llf(sigma))


def test_a_function_edited_in_place_is_fitted(edit):
    logpdf = edit(1.0)
    family = st.register_family("Edited", logpdf)
    assert llf_of(family) == pytest.approx(normal_llf(1.0))
    logpdf.__code__ = edit(4.0).__code__  # as IPython's autoreload does
    assert llf_of(family) == pytest.approx(normal_llf(4.0))


def test_workers_fit_the_reloaded_function(edit, study):
    for sigma in (1.0, 2.0):
        model = st.Model(st.register_family("Edited", edit(sigma))("x ~ z"), st.Normal("y ~ x"))
        fit = model.fit(study, seed=1)
        here, apart = (
            st.infer(fit, st.Regression("y ~ x"), "boot_mi", m=1, b=8, seed=1, n_jobs=n_jobs)
            for n_jobs in (1, 2)
        )
        pd.testing.assert_frame_equal(here.table, apart.table, check_exact=True)
