"""The Cox node, against an exact fit and against Poisson regression on split follow-up."""

import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from references import DATA, bound, node_of
from scipy import stats

import stemic as st
from stemic.model.bound import bind

KNOTS = [2, 5]


def simulate(n=400, causes=1):
    """Times in whole days, so that some are 0 and some are on a knot."""
    rng = np.random.default_rng(0)
    x = rng.normal(10, 2, n)
    rates = 0.1 * np.exp(np.outer([0.3, -0.2][:causes], x - 10))
    times = np.vstack([rng.uniform(0, 15, n), rng.exponential(1 / rates)])
    return pd.DataFrame({"x": x, "time": times.min(axis=0).round(), "cause": times.argmin(axis=0)})


def split_follow_up(frame, cause, entry=0.0):
    """Return Poisson regression's estimates and errors, and the log-likelihood of the times."""
    ends = np.array([0, *KNOTS, np.inf])
    time = frame["time"].to_numpy()[:, None]
    exposure = (np.minimum(time, ends[1:]) - np.maximum(np.c_[entry], ends[:-1])).clip(min=0)
    piece = np.searchsorted(KNOTS, time) == np.arange(3)
    events = piece & (frame["cause"].to_numpy()[:, None] == cause)
    rows, pieces = np.nonzero(piece | (exposure > 0))
    design = np.c_[frame["x"].to_numpy()[rows], np.eye(3)[pieces]]
    exposure = exposure[rows, pieces].clip(min=1e-12)
    events = 1.0 * events[rows, pieces]
    result = sm.GLM(events, design, sm.families.Poisson(), exposure=exposure).fit(tol=1e-12)
    return result.params, result.bse, result.llf - events @ np.log(exposure)


def test_an_incomplete_covariate_gives_the_exact_fit():
    case = json.loads((DATA / "cox.json").read_text())
    nodes = [node_of(n["family"], n["formula"], **n.get("options", {})) for n in case["nodes"]]
    fit = st.Model(*nodes).fit(st.datasets.lung(), seed=1)
    assert (fit.llf, fit.n_params) == (pytest.approx(case["llf"], abs=0.05), case["n_params"])
    for node, terms in case["params"].items():
        for term, (estimate, error) in terms.items():
            assert fit.params[node, term] == pytest.approx(estimate, abs=0.1 * error)
            assert fit.bse[node, term] == pytest.approx(error, rel=0.03)


@pytest.mark.parametrize("causes", [1, 2])
def test_each_cause_has_its_own_hazard_and_times_may_be_zero_or_on_a_knot(causes):
    frame = simulate(causes=causes)
    assert {0, *KNOTS} <= set(frame["time"][frame["cause"] == 1])
    fit = st.Model(st.Cox("time ~ x", event="cause", knots=KNOTS)).fit(frame, seed=1)
    total = 0
    for cause in range(1, causes + 1):
        params, errors, llf = split_follow_up(frame, cause)
        names = ["x", "log_hazard[0 to 2]", "log_hazard[2 to 5]", "log_hazard[5 to inf]"]
        names = [("time", f"cause {cause}: {name}" if causes > 1 else name) for name in names]
        np.testing.assert_allclose([fit.params[names], fit.bse[names]], [params, errors], rtol=1e-4)
        total += llf
    assert (fit.llf, fit.n_params) == (pytest.approx(total), 4 * causes)


def test_a_lower_bound_is_delayed_entry():
    frame = simulate().assign(entry=np.tile([0, 0.5, 1.5, 3.5], 100)).query("time > entry")
    node = st.Cox("time ~ x", event="cause", knots=KNOTS, bounds=("entry", None))
    fit = st.Model(node).fit(frame, seed=1)
    params, errors, llf = split_follow_up(frame, 1, frame["entry"])
    assert fit.llf == pytest.approx(llf)
    np.testing.assert_allclose([fit.params, fit.bse], [params, errors], rtol=1e-4)


def test_derivatives_hold_for_a_missing_time_of_any_cause_and_a_heap():
    frame = simulate(60, causes=2).assign(time=lambda d: d["time"].clip(lower=1))
    frame.loc[frame["time"] == 1, "cause"] = 1
    times = frame["time"].to_numpy()
    frame["time"] = frame["time"].mask(frame.index < 20)
    binding = bound(st.Model(st.Cox("time ~ x", "cause", KNOTS, clipped=(1, None))), frame)
    problem = bind(binding.layout, binding.data.with_values({"time": times})).problem
    step, away = np.random.default_rng(0).normal(size=(2, problem.n_parameters))
    step *= binding.parameters.free
    theta = binding.parameters.start + 0.2 * away * binding.parameters.free
    levels = problem.new_levels()
    here = problem.integrate(theta, levels, 1, 2)
    up, down = (problem.integrate(theta + s * step, levels, 1, 1) for s in (1e-5, -1e-5))
    assert (up.value - down.value) / 2e-5 == pytest.approx(here.score @ step)
    np.testing.assert_allclose((down.score - up.score) / 2e-5, here.observed @ step, atol=1e-5)


@pytest.mark.filterwarnings("ignore:.*far outside its recorded range")  # past the follow-up
@pytest.mark.parametrize("causes", [1, 2])
def test_a_missing_time_is_drawn_from_the_hazard_of_all_causes(causes):
    fit = st.Model(st.Cox("time ~ x", event="cause", knots=KNOTS)).fit(simulate(400, causes))
    new = pd.DataFrame({"x": 12.0, "time": np.full(2000, np.nan), "cause": 1})
    (drawn,) = fit.impute(1, data=new, proper=False, seed=1)
    estimates = fit.params.to_numpy()
    hazards = np.exp(12 * estimates[:causes, None] + estimates[causes:].reshape(causes, 3)).sum(0)
    exposure = np.diff(np.minimum(drawn[["time"]].to_numpy(), [0, *KNOTS, np.inf]))
    assert stats.kstest(exposure @ hazards, "expon").pvalue > 1e-3


def test_default_knots_come_near_the_partial_likelihood_and_rank_against_weibull():
    rng = np.random.default_rng(0)
    x = rng.normal(size=1000)
    early = rng.weibull(0.5, 1000) * np.exp(-0.5 * x / 0.5) * 8
    late = rng.weibull(6, 1000) * np.exp(-0.5 * x / 6) * 5
    frame = pd.DataFrame({"x": x, "time": np.minimum(early, late), "died": 1})
    kinds = {kind.__name__: kind("time ~ x", event="died") for kind in (st.Cox, st.Weibull)}
    ranking = st.rank({name: st.Model(node) for name, node in kinds.items()}, frame, seed=1)
    assert list(ranking) == ["Cox", "Weibull"]
    partial = sm.PHReg(frame["time"], frame[["x"]]).fit()
    estimate = ranking["Cox"].params["time", "x"]
    assert estimate == pytest.approx(partial.params[0], abs=partial.bse[0])


@pytest.mark.parametrize(
    ("options", "change", "message"),
    [
        ({"knots": [5, 2]}, {}, "rising order"),
        ({"knots": 3}, {}, "list of positive times"),
        ({"knots": [2, 99]}, {}, "no event after the knot at 99"),
        ({"scale": "~ x"}, {}, "no parameter for its spread"),
        ({}, {"time": lambda d: d["time"] - 1}, "less than zero, .*such as -1"),
        ({}, {"cause": lambda d: d["cause"] / 2}, "other than 0 or 1, such as 0.5"),
        ({}, {"cause": 0}, "records no event"),
    ],
)
def test_refusals(options, change, message):
    with pytest.raises(st.StemicError, match=message):
        st.Model(st.Cox("time ~ x", event="cause", **options)).fit(simulate().assign(**change))


def test_one_of_several_causes_cannot_be_imputed():
    frame = simulate(causes=2)
    frame.loc[0, ["time", "cause"]] = np.nan
    with pytest.warns(st.StemicWarning, match="lacks 1 time"):
        fit = st.Model(st.Cox("time ~ x", event="cause")).fit(frame, seed=1)
    with pytest.raises(st.StemicError, match="competing causes none can be imputed"):
        fit.impute(2, seed=1)[0]
    with pytest.raises(st.StemicError, match="A Cox node takes causes"):
        st.Model(st.Weibull("time ~ x", event="cause")).fit(frame.query("time > 0"))


def test_knots_decide_whether_fits_are_nested():
    fits = [
        st.Model(st.Cox("time ~ x", event="cause", knots=knots)).fit(simulate(), seed=1)
        for knots in (KNOTS, [2], [3])
    ]
    assert fits[0].compare_lr_test(fits[1]).df == 1
    with pytest.raises(st.StemicError, match="not nested"):
        fits[0].compare_lr_test(fits[2])


def test_competing_causes_support_the_analysis_of_each():
    frame = simulate(causes=2).assign(relapsed=lambda d: d["cause"] == 2)
    frame.loc[:79, "x"] = np.nan
    fit = st.Model(st.Normal("x ~ 1"), st.Cox("time ~ x", event="cause")).fit(frame, seed=1)
    analysis = st.Regression("time ~ x", family="cox", event="relapsed")
    result = st.infer(fit, analysis, "rubin", seed=1)
    assert not [note for note in result.notes if "leaves out" in note]
    assert result.table.loc["x", "lower"] < -0.2 < result.table.loc["x", "upper"]
