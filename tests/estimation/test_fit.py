import pickle
from unittest import mock

import joblib
import numpy as np
import pandas as pd
import pytest
from references import CASES, data_of, model_of
from scipy import stats
from scipy.special import expit

import stemic as st
from stemic.core import workers
from stemic.core.handle import record_of
from stemic.estimation import curvature


@pytest.mark.parametrize("name", CASES)
def test_reference_fits(name):
    case = CASES[name]
    fit = model_of(name).fit(data_of(name), weights=case.get("weights"), seed=1)
    assert fit.converged and (fit.n_params, fit.nobs) == (case["n_params"], case["nobs"])
    assert fit.llf == pytest.approx(case["llf"], abs=0.05)
    assert (fit.aic, fit.bic) == pytest.approx((case["aic"], case["bic"]), abs=0.1)
    for node, terms in case["params"].items():
        for term, expected in terms.items():
            keys = [(node, term)]
            if (name, node, term) == ("mixed/all-types", "y", "Intercept"):
                keys.append(
                    (node, "grade")
                )  # the reference counts grade from 0, and the data from 1
            if expected is None or expected[0] is None:
                assert np.isinf(fit.bse[node, term]) and any(term in note for note in fit.notes)
                continue
            assert fit.params[keys].sum() == pytest.approx(expected[0], abs=0.1 * expected[1])
            assert fit.cov_params().loc[keys, keys].to_numpy().sum() ** 0.5 == pytest.approx(
                expected[1], rel=0.03
            )
    if "local_llf" in case:
        assert any(f"{case['local_llf']:.2f}" in note for note in fit.notes)
        # Heckman's closed form climbs to -1436.3 as the coefficient tends to minus infinity.
        assert any("rises again, to -1441" in note for note in fit.notes)


@pytest.mark.parametrize(
    "name", ["airquality/normal", "infants/SC,PC", "lung/weibull", "mixed/all-types"]
)
def test_the_plain_chain_average_is_near_the_maximum(name):
    best, plain = (
        model_of(name).fit(data_of(name), weights=CASES[name].get("weights"), seed=1, finish=finish)
        for finish in (True, False)
    )
    kept = plain.trace.iloc[len(plain.trace) // 4 :]
    batches = np.array([part.mean(axis=0) for part in np.array_split(kept.to_numpy(), 20)])
    monte_carlo = batches.std(axis=0, ddof=1) / 20**0.5
    # Stochastic EM is biased by O(k / n), which is O(k / √n) standard errors.
    bias = best.bse * best.params.groupby("node").transform("size") / best.nobs**0.5 / 4
    assert plain.converged and plain.llf <= best.llf + 3 * plain.llf_se + 0.01
    assert ((plain.params - best.params).abs() <= 4 * monte_carlo + bias).all()
    assert ((plain.params - kept.mean()).abs() <= 0.05 * best.bse).all()


def test_more_draws_an_iteration_shrink_the_chains_variance_in_proportion(model, study):
    one, nine = (
        model.fit(study, seed=1, draws=d, iterations=2000).trace["y", "x"][50:] for d in (1, 9)
    )
    assert len(one) == 1950
    # The log of a variance from n draws has an error of √(2τ / n), and τ is below 2 here.
    assert np.log(one.var() / nine.var()) == pytest.approx(
        np.log(9), abs=4 * np.sqrt(2 * 2 * 2 / 1950)
    )


def test_a_chain_that_is_too_short_says_so(model, study):
    with pytest.warns(st.StemicWarning, match="too short"):
        assert not model.fit(study, seed=1, finish=False, iterations=10).converged


def test_weights_equal_repeated_rows():
    table, model = st.datasets.infants(), model_of("infants/SC,SP,PC")
    long = table.loc[table.index.repeat(table["count"])]
    a, b = model.fit(table, weights="count", seed=1), model.fit(long, seed=1)
    assert (a.llf, a.bic) == pytest.approx((b.llf, b.bic), abs=1e-5)
    np.testing.assert_allclose(a.bse, b.bse, rtol=0.01)


def test_fixing_a_coefficient_at_zero_drops_its_term(model, study):
    held = model.fit(study, fixed={("y", "z"): 0.0}, seed=1)
    dropped = model.replace(st.Normal("y ~ x + group")).fit(study, seed=1)
    assert held.llf == pytest.approx(dropped.llf, abs=1e-5) and held.n_params == dropped.n_params
    assert held.params["y", "z"] == held.bse["y", "z"] == 0


def test_a_model_that_is_not_identified_names_the_parameters():
    frame = pd.DataFrame({"x": [0, 1, np.nan], "count": [60, 90, 50]})
    with pytest.warns(st.StemicWarning, match=r"not identified.*'x' in 'missing\(x\)'"):
        fit = st.Model(st.Bernoulli("x ~ 1"), st.Missing("x ~ x")).fit(
            frame, weights="count", seed=1
        )
    assert np.isinf(fit.bse).all()
    assert fit.llf == pytest.approx(frame["count"] @ np.log(frame["count"] / 200), abs=1e-4)


def test_columns_never_seen_together_leave_only_their_link_undetermined():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(200, 3)), columns=["z", "a", "b"])
    frame.loc[:99, "a"] = frame.loc[100:, "b"] = np.nan
    with pytest.warns(st.StemicWarning, match="not identified.*'a' in 'b'"):
        fit = st.Model(st.MultivariateNormal("a + b ~ z")).fit(frame, seed=1)
    assert np.isfinite(fit.bse["a"]).all() and np.isinf(fit.bse["b", "a"])


def test_slow_mixing_is_reported():
    fit = model_of("mroz/mnar").fit(data_of("mroz/mnar"), seed=1)
    assert any("mixes slowly" in note for note in fit.notes)


def test_selection_by_a_threshold_is_reported_as_unbounded():
    x = np.random.default_rng(0).normal(size=150)
    frame = pd.DataFrame({"x": np.where(x > 0.3, np.nan, x)})
    with pytest.warns(st.StemicWarning, match="no finite"):
        fit = st.Model(st.Normal("x ~ 1"), st.Missing("x ~ x")).fit(frame, seed=1)
    mean, sigma = fit.params["x"]
    censored = stats.norm.logpdf(frame["x"].dropna(), mean, sigma).sum()
    censored += (x > 0.3).sum() * stats.norm.logsf(frame["x"].max(), mean, sigma)
    assert fit.llf == pytest.approx(censored, abs=0.2)


def test_tails_at_their_limit_are_explained(study):
    frame = study.assign(y=np.random.default_rng(0).random(200))
    fit = st.Model(st.StudentT("y ~ z")).fit(frame)
    assert fit.llf == pytest.approx(st.Model(st.Normal("y ~ z")).fit(frame).llf, abs=1e-3)
    assert any("Normal fits as well" in note for note in fit.notes)


def test_a_large_table_searches_a_sample_and_still_finds_the_higher_peak():
    name = "mroz/two-maxima"
    fit = model_of(name).fit(pd.concat([data_of(name)] * 16), seed=1, tolerance=0.5)
    assert fit.llf / 16 == pytest.approx(CASES[name]["llf"], abs=0.05)


def test_seeds_reproduce_and_global_state_is_untouched(model, study):
    before = np.random.get_state()[1].copy()  # noqa: NPY002
    first = model.fit(study, seed=np.random.default_rng(3))
    again = model.fit(study, seed=first.seed)
    first.posterior(draws=50, seed=1)
    assert first.trace.equals(again.trace) and not first.trace.equals(
        model.fit(study, seed=4).trace
    )
    assert (np.random.get_state()[1] == before).all()  # noqa: NPY002


def test_a_fit_pickles_and_prints(fit):
    copy = pickle.loads(pickle.dumps(fit))
    assert copy.impute(1, seed=1)[0].equals(fit.impute(1, seed=1)[0])
    assert "group[T.b]" in str(copy.summary()) and "<table>" in copy._repr_html_()
    assert fit.aicc == pytest.approx(fit.aic + 2 * 9 * 10 / (200 - 10))
    assert (fit.conf_int(0.1)["upper"] - fit.params).to_numpy() == pytest.approx(
        1.6448536 * fit.bse.to_numpy()
    )


def test_mnar_estimates_recover_the_truth():
    rng = np.random.default_rng(0)
    z, w = rng.normal(size=(2, 3000))
    y = 1 + z + rng.normal(size=3000)
    frame = pd.DataFrame(
        {"z": z, "w": w, "y": np.where(rng.random(3000) < expit(-2 + y + w), np.nan, y)}
    )
    fit = st.Model(st.Normal("y ~ z"), st.Missing("y ~ w + y")).fit(frame, seed=1)
    assert (abs(fit.params - [1, 1, 1, -2, 1, 1]) < 3.5 * fit.bse).all()


def test_a_density_that_collapses_onto_tied_values_is_refused():
    values = np.r_[np.zeros(140), np.random.default_rng(0).normal(size=60)]
    with pytest.raises(st.StemicError, match="no maximum"):
        st.Model(st.StudentT("x ~ 1")).fit(pd.DataFrame({"x": values}), seed=1)


@pytest.mark.parametrize(("reader", "rows"), [(st.Normal, 70_000), (st.Bernoulli, 3000)])
def test_a_fit_is_the_same_on_any_number_of_threads(reader, rows, monkeypatch):
    rng = np.random.default_rng(0)
    x = rng.normal(size=rows)
    y = 1.0 * (x > rng.logistic(size=rows))
    frame = pd.DataFrame({"x": np.where(rng.random(rows) < 0.2, np.nan, x), "y": y})
    model = st.Model(st.Normal("x ~ 1"), reader("y ~ x"))
    pools = mock.Mock(wraps=workers.ThreadPoolExecutor)
    monkeypatch.setattr(workers, "ThreadPoolExecutor", pools)
    monkeypatch.setattr(joblib, "cpu_count", lambda: 4)
    one = model.fit(frame, seed=1)
    assert not pools.called
    three = model.fit(frame, seed=1, n_jobs=3)
    assert pools.called
    assert three.llf == one.llf
    assert three.params.equals(one.params)
    assert three.bse.equals(one.bse)


@pytest.mark.filterwarnings("ignore::stemic.StemicWarning")
@pytest.mark.parametrize("first_b", [50, 100], ids=["identified", "never seen together"])
def test_the_shortcuts_for_many_parameters_change_no_standard_error(first_b, monkeypatch):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(200, 3)), columns=["z", "a", "b"])
    frame.loc[100:, "a"] = frame.loc[: first_b - 1, "b"] = np.nan
    model = st.Model(st.Normal("a ~ z"), st.Normal("b ~ a + z"))
    plain = model.fit(frame, seed=1)
    monkeypatch.setattr(curvature, "_MANY_PARAMETERS", 2)
    short = model.fit(frame, seed=1)
    np.testing.assert_allclose(short.bse, plain.bse, rtol=1e-4)
    assert record_of(short).spread.fmi == pytest.approx(record_of(plain).spread.fmi, abs=1e-3)
    assert short.notes == plain.notes
