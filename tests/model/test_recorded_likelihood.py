"""The likelihood of columns as they are recorded, against SciPy's distributions and exact fits."""

import json
import math

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from references import DATA, bound, node_of
from scipy import optimize, stats
from scipy.special import expit

import stemic as st
from stemic.core.handle import record_of
from stemic.imputation.new_rows import bind_new

STRUCTURES = json.loads((DATA / "structures.json").read_text())
COLUMN_CASES = [name for name in STRUCTURES if name.startswith("columns/")]
pytestmark = pytest.mark.usefixtures("families_restored")


@pytest.mark.parametrize("name", COLUMN_CASES)
def test_exact_fits(name):
    case = STRUCTURES[name]
    nodes = [node_of(n["family"], n["formula"], **n.get("options", {})) for n in case["nodes"]]
    fit = st.Model(*nodes).fit(pd.read_csv(DATA / case["data"]), seed=1)
    assert fit.llf == pytest.approx(case["llf"], abs=0.05)
    assert fit.n_params == case["n_params"]
    for node, terms in case["params"].items():
        for term, (estimate, error) in terms.items():
            assert fit.params[node, term] == pytest.approx(estimate, abs=0.1 * error)
            assert fit.bse[node, term] == pytest.approx(error, rel=0.03)


class BoxCox:
    def __init__(self, eta, sigma, power):
        self.power = power
        self.normal = stats.truncnorm((-1 / power - eta) / sigma, np.inf, eta, sigma)

    def cdf(self, y):
        return self.normal.cdf((np.maximum(y, 0) ** self.power - 1) / self.power)

    def pdf(self, y):
        return self.normal.pdf((y**self.power - 1) / self.power) * y ** (self.power - 1)

    def ppf(self, p):
        return (1 + self.power * self.normal.ppf(p)) ** (1 / self.power)


def logistic(y, eta, scale):
    z = abs(y - eta) / scale
    return -z - 2 * math.log1p(math.exp(-z)) - math.log(scale)


def exponential(y, eta):
    return -eta - y * math.exp(-eta)


def geometric(y, eta):
    return y * eta - (y + 1) * math.log1p(math.exp(eta))


OWN = {
    "Logistic": (logistic, {"parameters": {"scale": "positive"}}),
    "Exponential": (exponential, {"support": "positive"}),
    "Geometric": (geometric, {"support": "count"}),
}
# Each family's further parameters, and its law given the predictor and those.
LAWS = {
    "Normal": ({"sigma": 0.8}, stats.norm),
    "StudentT": ({"sigma": 0.8, "df": 4}, lambda eta, s, df: stats.t(df, eta, s)),
    "LogNormal": ({"sigma": 0.8}, lambda eta, s: stats.lognorm(s, scale=np.exp(eta))),
    "Gamma": ({"shape": 2.5}, lambda eta, k: stats.gamma(k, scale=np.exp(eta) / k)),
    "BoxCox": ({"sigma": 0.8, "lambda": 0.4}, BoxCox),
    "Weibull": ({"sigma": 0.8}, lambda eta, s: stats.weibull_min(1 / s, scale=np.exp(eta))),
    "Beta": ({"precision": 6}, lambda eta, p: stats.beta(p * expit(eta), p * expit(-eta))),
    "Poisson": ({}, lambda eta: stats.poisson(np.exp(eta))),
    "NegativeBinomial": (
        {"alpha": 0.3},
        lambda eta, a: stats.nbinom(1 / a, 1 / (1 + a * np.exp(eta))),
    ),
    "Logistic": ({"scale": 0.8}, stats.logistic),
    "Exponential": ({}, lambda eta: stats.expon(scale=np.exp(eta))),
    "Geometric": ({}, lambda eta: stats.geom(expit(-eta), loc=-1)),
}
ROWS = 120


def record(law, option, rng):
    """Return columns as an option would record them, its arguments, and each row's likelihood."""
    is_count = hasattr(law, "pmf")
    density = law.pmf if is_count else law.pdf
    low, high = law.ppf(0.25 + 0.1 * rng.random(ROWS)), law.ppf(0.8) + is_count
    below_low = law.cdf(low - is_count)
    y = law.ppf(rng.random(ROWS))
    columns = {"low": low, "high": high}
    if option == "bounds":
        y = law.ppf(rng.uniform(below_low, law.cdf(high)))
        return (
            columns | {"y": y},
            {"bounds": ("low", "high")},
            density(y) / (law.cdf(high) - below_low),
        )
    if option == "clipped":
        heaps = [law.cdf(low), 1 - law.cdf(high - is_count)]
        likelihood = np.select([y <= low, y >= high], heaps, density(y))
        return columns | {"y": y.clip(low, high)}, {"clipped": ("low", "high")}, likelihood
    flags = {"under": y < low, "over": y > high, "y": y.clip(low, high)}
    options = {"below": "under", "above": "over"}
    if option == "flags":
        tails = [below_low, 1 - law.cdf(high)]
        return flags, options, np.select([y < low, y > high], tails, density(y))
    ceiling = law.ppf(0.95) + 3 * is_count
    y = law.ppf(rng.uniform(0, law.cdf(ceiling)))
    flags = {"under": y < low, "over": y > high, "y": y.clip(low, high), "ceiling": ceiling}
    tails = [below_low, law.cdf(ceiling) - law.cdf(high)]
    likelihood = np.select([y < low, y > high], tails, density(y)) / law.cdf(ceiling)
    return flags, options | {"bounds": (None, "ceiling")}, likelihood


@pytest.mark.parametrize("option", ["bounds", "clipped", "flags", "flags within bounds"])
@pytest.mark.parametrize("family", LAWS)
def test_limits_on_every_family(family, option):
    if family in OWN:
        st.register_family(family, OWN[family][0], **OWN[family][1])
    rng = np.random.default_rng(0)
    further, make_law = LAWS[family]
    x = rng.normal(size=ROWS)
    columns, options, likelihood = record(make_law(1.2 + 0.3 * x, *further.values()), option, rng)
    truth = {("y", term): value for term, value in {"Intercept": 1.2, "x": 0.3, **further}.items()}
    model = st.Model(node_of(family, "y ~ x", **options))
    binding = bound(model, pd.DataFrame(columns | {"x": x}), fixed=truth)
    problem, theta = binding.problem, binding.parameters.start
    here = problem.integrate(theta, problem.new_levels(), 0, 2)
    np.testing.assert_allclose(here.rows, np.log(likelihood), atol=1e-6)
    step = 1e-3 * rng.normal(size=len(theta))
    up, down = (problem.integrate(theta + s * step, problem.new_levels(), 0, 1) for s in (1, -1))
    assert (up.value - down.value) / 2 == pytest.approx(here.score @ step, abs=1e-5)
    np.testing.assert_allclose((down.score - up.score) / 2, here.observed @ step, atol=2e-4)


def test_a_zero_inflated_count_is_statsmodels():
    rng = np.random.default_rng(0)
    x = rng.normal(size=500)
    k = rng.poisson(np.exp(0.8 + 0.4 * x)) * (rng.random(500) > expit(-0.7 + x))
    design = sm.add_constant(x)
    oracle = sm.ZeroInflatedPoisson(k, design, exog_infl=design).fit(disp=0, gtol=1e-9, maxiter=200)
    fit = st.Model(st.Poisson("k ~ x", zero="~ x")).fit(pd.DataFrame({"x": x, "k": k}), seed=1)
    assert fit.llf == pytest.approx(oracle.llf, abs=1e-4)
    np.testing.assert_allclose(fit.params, np.roll(oracle.params, 2), atol=1e-3)


def test_a_hurdle_is_a_logistic_part_and_a_truncated_count():
    rng = np.random.default_rng(0)
    k = rng.poisson(2, 400) * (rng.random(400) < 0.7)
    node = st.Poisson("k ~ 1", zero="~ 1", bounds=(1, None))
    fit = st.Model(node).fit(pd.DataFrame({"k": k}), seed=1)
    rate = optimize.brentq(lambda m: m / -np.expm1(-m) - k[k > 0].mean(), 0.1, 9)
    assert np.exp(fit.params["k", "Intercept"]) == pytest.approx(rate, rel=1e-4)
    assert expit(fit.params["k", "zero:Intercept"]) == pytest.approx((k == 0).mean(), rel=1e-4)


def test_an_offset_is_statsmodels():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.normal(size=200), "years": rng.uniform(1, 9, 200)})
    frame["k"] = rng.poisson(frame["years"] * np.exp(0.3 * frame["x"]))
    oracle = sm.Poisson(frame["k"], sm.add_constant(frame["x"]), exposure=frame["years"]).fit(
        disp=0
    )
    fit = st.Model(st.Poisson("k ~ x + offset(log(years))")).fit(frame, seed=1)
    assert (fit.llf, fit.n_params) == (pytest.approx(oracle.llf), 2)
    np.testing.assert_allclose([fit.params, fit.bse], [oracle.params, oracle.bse], rtol=1e-4)


@pytest.mark.parametrize("family", ["StudentT", "Gamma", "Beta", "NegativeBinomial", "BoxCox"])
def test_scale_models_the_log_of_the_spread_parameter(family):
    rng = np.random.default_rng(0)
    further, make_law = LAWS[family]
    _, *others = further.items()
    x = rng.normal(size=ROWS)
    law = make_law(1.2, np.exp(0.2 - 0.3 * x), *(value for _, value in others))
    y = law.ppf(rng.uniform(0.01, 0.99, ROWS))
    density = law.pmf if hasattr(law, "pmf") else law.pdf
    truth = {"Intercept": 1.2, "scale:Intercept": 0.2, "scale:x": -0.3, **dict(others)}
    fit = st.Model(node_of(family, "y ~ 1", scale="~ x")).fit(
        pd.DataFrame({"x": x, "y": y}), fixed={("y", k): v for k, v in truth.items()}, seed=1
    )
    assert fit.llf == pytest.approx(np.log(density(y)).sum())


def test_dropout_counts_only_those_still_in_the_study():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(400, 3)).cumsum(axis=1), columns=["w0", "w1", "w2"])
    frame.loc[rng.random(400) < 0.2, ["w1", "w2"]] = np.nan
    frame.loc[rng.random(400) < expit(frame["w1"] - 1), "w2"] = np.nan
    dropout = st.Missing("w2 ~ w1", where="missing(w1) == 0")
    fit = st.Model(st.MultivariateNormal("w1 + w2 ~ w0"), dropout).fit(frame, seed=1)
    stayed = frame.dropna(subset="w1")
    oracle = sm.Logit(stayed["w2"].isna(), sm.add_constant(stayed["w1"])).fit(disp=0)
    np.testing.assert_allclose(fit.params["missing(w2)"], oracle.params, rtol=1e-4)
    assert fit.mechanism == "MAR"
    selective = fit.model.replace(st.Missing("w2 ~ w1 + w2", where="missing(w1) == 0"))
    ignoring = st.Model(st.MultivariateNormal("w1 + w2 ~ w0"))
    ranking = st.rank({"MAR": ignoring, "MNAR": selective}, frame, seed=1, n_jobs=1)
    assert ranking.table["mechanism"].to_dict() == {"MAR": "MAR", "MNAR": "MNAR"}
    assert ranking["MAR"].model == fit.model

    p = ranking["MNAR"].params
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    w0, w1, w2 = (stayed[[name]].to_numpy() for name in frame)
    mean = p["w2", "Intercept"] + p["w2", "w0"] * w0 + p["w2", "w1"] * w1
    a, b, c = p["missing(w2)"]
    left = expit(a + b * w1 + c * (mean + p["w2", "sigma"] * nodes)) @ weights / weights.sum()
    seen = stats.norm.pdf(w2, mean, p["w2", "sigma"]) * expit(-a - b * w1 - c * w2)
    first = stats.norm.logpdf(w1, p["w1", "Intercept"] + p["w1", "w0"] * w0, p["w1", "sigma"])
    second = np.log(np.where(np.isnan(w2), left[:, None], seen))
    assert ranking["MNAR"].llf == pytest.approx(np.sum(first + second), abs=0.02)


SHAPES = {
    "normal": lambda rng: rng.normal(size=500),
    "bimodal": lambda rng: rng.normal(size=500) + 6 * (rng.random(500) < 0.4),
    "skewed": lambda rng: rng.gamma(0.7, size=500),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_normal_scores_are_a_true_density_that_pays_for_its_freedom(shape):
    frame = pd.DataFrame({"y": SHAPES[shape](np.random.default_rng(0))})
    frame.loc[:49, "y"] = np.nan
    candidates = {name: st.Model(node_of(name, "y ~ 1")) for name in ("Normal", "NormalScores")}
    ranking = st.rank(candidates, frame, seed=1)
    assert next(iter(ranking)) == ("Normal" if shape == "normal" else "NormalScores")
    fit = record_of(ranking["NormalScores"])
    assert fit.n_params > 2
    grid = np.exp(np.linspace(-25, 4, 40001)) if shape == "skewed" else np.linspace(-9, 15, 40001)
    problem = bind_new(fit, pd.DataFrame({"y": grid})).problem
    density = np.exp(problem.integrate(fit.theta, problem.new_levels(), 0).rows)
    assert density @ np.gradient(grid) == pytest.approx(1, abs=1e-4)
    drawn = np.concatenate([each["y"][:50] for each in ranking["NormalScores"].impute(10, seed=1)])
    assert stats.ks_2samp(drawn, frame["y"].dropna()).pvalue > 1e-3


def test_a_chain_of_normal_scores_is_a_gaussian_copula_in_closed_form():
    rng = np.random.default_rng(0)
    a, b = rng.multivariate_normal([0, 0], [[1, 0.7], [0.7, 1]], 2000).T
    frame = pd.DataFrame({"a": np.exp(a), "b": b**3 + b}).mask(rng.random((2000, 2)) < 0.2)
    fit = st.Model(st.NormalScores("a ~ 1"), st.NormalScores("b ~ nscore(a)")).fit(frame, seed=1)
    assert record_of(fit).binding.problem.is_closed_form
    assert fit.params["b", "nscore(a)"] == pytest.approx(0.7, abs=3 * fit.bse["b", "nscore(a)"])
