"""One harness for every registered family, a user's included."""

import math
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from references import bound, node_of
from scipy import optimize, stats
from scipy.special import expit
from statsmodels.miscmodels.ordinal_model import OrderedModel
from statsmodels.othermod.betareg import BetaModel

import stemic as st
from stemic.core.handle import record_of
from stemic.families.registry import FINITE, families
from stemic.model.bound import bind
from stemic.model.reading import read_dataset


def logistic(y, eta, scale):
    distance = abs(y - eta) / scale
    return -distance - 2 * math.log1p(math.exp(-distance)) - math.log(scale)


Logistic = st.register_family("Logistic", logistic, parameters={"scale": "positive"})

GRIDS = {
    "real": np.sinh(np.linspace(-7, 7, 20001)),
    "positive": np.exp(np.linspace(-16, 8, 20001)),
    "unit": expit(np.linspace(-25, 25, 20001)),
    "count": np.arange(300.0),
    "binary": np.arange(2.0),
    "nominal": np.arange(3.0),
    "ordered": np.arange(4.0),
}
TRUTH = {"sigma": 0.6, "df": 5.0, "lambda": 0.4, "alpha": 0.5, "precision": 8.0}


class Law:
    """A family at known parameters, given a binary x, through the engine's own density."""

    def __init__(self, family):
        knots = {"knots": [0.2, 0.5]} if family.has_baseline else {}
        self.grid, self.node = GRIDS[family.support], node_of(family, "y ~ x", **knots)
        self.discrete = family.support in (*FINITE, "count")
        seen = (
            self.grid[:9]
            if self.discrete
            else self.grid[9500:10500:50]
            if family.support != "positive"
            else self.grid[13000:14000:50]
        )
        frame = pd.DataFrame({"y": np.tile(seen, 6), "x": np.repeat([0.0, 1.0], 3 * len(seen))})
        labels = [term for _, term in bound(st.Model(self.node), frame).parameters.index]
        self.fixed = {
            ("y", term): TRUTH.get(term, 2.0 if term in family.parameters else 0.6 - 0.15 * i)
            for i, term in enumerate(labels)
            if not term.startswith(("cut", "log_hazard"))
        }
        self.binding = bound(st.Model(self.node), frame, fixed=self.fixed)
        self.theta = self.binding.parameters.start
        self.truth = pd.Series(self.binding.parameters.to_user(self.theta), labels)

    def bind(self, y, x):
        layout = self.binding.layout
        rows = read_dataset(layout.model, pd.DataFrame({"y": y, "x": x}), layout.schema)
        return bind(layout, rows)

    def masses(self, x):
        problem = self.bind(self.grid, x).problem
        density = np.exp(problem.integrate(self.theta, problem.new_levels(), 0).rows)
        return density * (1 if self.discrete else np.gradient(self.grid))


@pytest.mark.filterwarnings("ignore:Column .y. has unordered levels")
@pytest.mark.parametrize("name", families())
def test_every_family(name):
    law, rng = Law(families()[name]), np.random.default_rng(0)
    masses = [law.masses(x) for x in (0.0, 1.0)]
    assert [m.sum() for m in masses] == pytest.approx([1, 1], abs=1e-4)

    draws = law.bind([np.nan], 1.0).draw(law.theta, np.zeros(4000, int), 1)["y"]
    at = np.searchsorted(law.grid, draws - 1e-12)
    assert (
        stats.kstest(np.cumsum(masses[1])[at] - rng.random(4000) * masses[1][at], "uniform").pvalue
        > 1e-3
    )

    x = rng.integers(2, size=1200)
    y = np.where(x, *(rng.choice(law.grid, 1200, p=m / m.sum()) for m in masses[::-1]))
    frame = pd.DataFrame({"x": x, "y": y, "w": y / y.std() + rng.normal(size=1200)})
    # Missing not at random, with the selection coefficient known.
    slope = 0.5 / y.std()
    frame.loc[rng.random(1200) < expit(-1.5 + slope * (y - y.mean())), "y"] = np.nan
    model = st.Model(law.node, st.Normal("w ~ y"), st.Missing("y ~ y"))
    fit = model.fit(frame, fixed={("missing(y)", "y"): slope}, seed=1)
    assert fit.converged
    assert abs(fit.params["w", "y"] - 1 / y.std()) < 3.5 * fit.bse["w", "y"]
    if not families()[name].learns_transformation:  # which would give the parameters a new scale
        assert ((fit.params["y"] - law.truth).abs() < 3.5 * fit.bse["y"]).all()

    if families()[name].has_baseline:
        return  # a rule that moves across a jump in the density has no derivative to compare with
    problem, theta = record_of(fit).binding.problem, record_of(fit).theta + 0.01
    levels = problem.new_levels(lattice=2)
    here = problem.integrate(theta, levels, 1, 2)
    step = 1e-3 * rng.normal(size=len(theta))
    up, down = (problem.integrate(theta + sign * step, levels, 1, 1) for sign in (1, -1))
    assert (up.value - down.value) / 2 == pytest.approx(here.score @ step, abs=1e-4)
    np.testing.assert_allclose((down.score - up.score) / 2, here.observed @ step, atol=2e-3)


def by_scipy(logpdf, start):
    def oracle(y, x):
        best = optimize.minimize(
            lambda p: -logpdf(y, x @ p[:2], *p[2:]).sum(),
            start,
            method="Nelder-Mead",
            options={"xatol": 1e-7, "fatol": 1e-9, "maxfev": 9999},
        )
        return best.x, -best.fun, None

    return oracle


def by_statsmodels(make, count=2):
    def oracle(y, x):
        result = make(y, x)
        return np.ravel(result.params, "F")[:count], result.llf, np.ravel(result.bse, "F")[:count]

    return oracle


def box_cox(y, eta, sigma, power):
    mass = stats.norm.logcdf((1 + power * eta) / abs(power * sigma))
    return stats.norm.logpdf(stats.boxcox(y, power), eta, sigma) + (power - 1) * np.log(y) - mass


QUIET = {"disp": 0, "maxiter": 500}
ORACLES = {
    "Normal": (
        lambda r, e: r.normal(e),
        by_scipy(lambda y, e, s: stats.norm.logpdf(y, e, s), [0, 0, 1]),
    ),
    "LogNormal": (
        lambda r, e: r.lognormal(e),
        by_scipy(lambda y, e, s: stats.lognorm.logpdf(y, s, scale=np.exp(e)), [0, 0, 1]),
    ),
    "StudentT": (
        lambda r, e: e + r.standard_t(3, len(e)),
        by_scipy(lambda y, e, s, df: stats.t.logpdf(y, df, e, s), [0.5, 0.5, 1, 3]),
    ),
    "Gamma": (
        lambda r, e: r.gamma(2, np.exp(e)),
        by_scipy(lambda y, e, k: stats.gamma.logpdf(y, k, scale=np.exp(e) / k), [1, 0.5, 2]),
    ),
    "BoxCox": (lambda r, e: r.normal(4 + e) ** 2, by_scipy(box_cox, [7, 1, 2, 0.5])),
    "Weibull": (
        lambda r, e: np.exp(e) * r.weibull(2, len(e)),
        by_scipy(
            lambda y, e, s: stats.weibull_min.logpdf(y, 1 / s, scale=np.exp(e)), [0.5, 0.5, 0.5]
        ),
    ),
    "Logistic": (lambda r, e: r.logistic(e), by_scipy(stats.logistic.logpdf, [0.5, 0.5, 1])),
    "Beta": (
        lambda r, e: r.beta(5 * expit(e), 5 * expit(-e)),
        by_statsmodels(lambda y, x: BetaModel(y, x).fit(gtol=1e-9, **QUIET)),
    ),
    "Bernoulli": (
        lambda r, e: r.binomial(1, expit(e)),
        by_statsmodels(lambda y, x: sm.Logit(y, x).fit(**QUIET)),
    ),
    "Probit": (
        lambda r, e: r.binomial(1, expit(e)),
        by_statsmodels(lambda y, x: sm.Probit(y, x).fit(**QUIET)),
    ),
    "Poisson": (
        lambda r, e: r.poisson(np.exp(e)),
        by_statsmodels(lambda y, x: sm.Poisson(y, x).fit(**QUIET)),
    ),
    "NegativeBinomial": (
        lambda r, e: r.poisson(r.gamma(2, np.exp(e))),
        by_statsmodels(lambda y, x: sm.NegativeBinomial(y, x).fit(gtol=1e-8, **QUIET), 3),
    ),
    "Multinomial": (
        lambda r, e: r.binomial(2, expit(e)),
        by_statsmodels(lambda y, x: sm.MNLogit(y, x).fit(**QUIET), 4),
    ),
    "Ordinal": (
        lambda r, e: r.binomial(3, expit(e)),
        by_statsmodels(
            lambda y, x: OrderedModel(y, x[:, 1:], distr="logit").fit(method="newton", **QUIET)
        ),
    ),
}


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ConvergenceWarning")
@pytest.mark.parametrize(
    "name",
    [
        name
        for name, family in families().items()
        # Those that learn knots from the data have tests of their own.
        if name in ORACLES
        or (family.built_in and not (family.learns_transformation or family.has_baseline))
    ],
)
def test_complete_data_agree_with_statsmodels_or_scipy(name):
    assert name in ORACLES, f"Give {name} a sampler and an independent fit in ORACLES."
    rng, (sample, oracle) = np.random.default_rng(0), ORACLES[name]
    x = rng.normal(size=400)
    y = sample(rng, 0.5 + 0.5 * x)
    fit = st.Model(node_of(name, "y ~ x")).fit(pd.DataFrame({"x": x, "y": y}))
    params, llf, errors = oracle(y, sm.add_constant(x))
    assert fit.llf == pytest.approx(llf, abs=1e-5)
    np.testing.assert_allclose(fit.params.iloc[: len(params)], params, rtol=1e-3, atol=1e-4)
    if errors is not None:
        np.testing.assert_allclose(fit.bse.iloc[: len(params)], errors, rtol=1e-3)


def test_a_users_family_ranks_imputes_and_bootstraps_in_workers(study):
    def laplace(y, eta, scale):
        return -abs(y - eta) / scale - math.log(2 * scale)

    family, outcome = (
        st.register_family("Laplace", laplace, parameters={"scale": "positive"}),
        st.Normal("y ~ x + z"),
    )
    ranking = st.rank(
        {
            "laplace": st.Model(family("x ~ z"), outcome),
            "normal": st.Model(st.Normal("x ~ z"), outcome),
        },
        study,
        seed=1,
    )
    fit = ranking["laplace"]
    assert list(ranking) == ["normal", "laplace"] and fit.converged
    assert fit.impute(2, seed=1)[1]["x"].notna().all()
    one, two = (
        st.infer(fit, st.Regression("y ~ x"), "boot_mi", m=1, b=12, seed=1, n_jobs=n)
        for n in (1, 2)
    )
    pd.testing.assert_frame_equal(one.table, two.table, check_exact=True)


def test_a_family_that_cannot_be_compiled_runs_as_python(study):
    family = st.register_family("Slow", lambda y, eta: stats.norm._logpdf(y - eta))
    fit = st.Model(family("y ~ z")).fit(study)
    assert fit.params["y", "z"] == pytest.approx(np.polyfit(study["z"], study["y"], 1)[0], abs=1e-4)
    assert any("ran as Python" in note for note in fit.notes)


def test_a_density_without_its_constant_is_refused():
    with pytest.raises(st.StemicError, match="total mass 2"):
        st.register_family("Careless", lambda y, eta: -abs(y - eta))


def test_nodes_of_a_users_family_pickle():
    assert pickle.loads(pickle.dumps(Logistic("y ~ x"))) == Logistic("y ~ x")
