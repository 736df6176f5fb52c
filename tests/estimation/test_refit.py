import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit

import stemic as st
from stemic.core.handle import record_of
from stemic.estimation.refit import Refitter
from stemic.model.units import resample


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    z, a, b, e = rng.normal(size=(4, 250))
    frame = pd.DataFrame({"z": z, "a": a + z, "b": b + a, "y": a * z + b + e})
    frame["w"], frame["d"] = np.exp(0.3 * (a + e)), rng.random(250) < expit(a + b)
    gaps = ["a", "b", "y", "w"]
    return frame.assign(**frame[gaps].mask(rng.random((250, 4)) < 0.3))


def test_exact_em_reaches_the_maximum_of_the_resampled_rows(data):
    # Rows that lack y or w drop those nodes, though their predictors may still be imputed.
    model = st.Model(
        st.MultivariateNormal("a + b ~ z"), st.Normal("y ~ a * z + b"), st.LogNormal("w ~ a + b")
    )
    fit, rows = model.fit(data, seed=1), resample(np.random.default_rng(1), 250)
    problem, parameters = record_of(fit).binding.problem, record_of(fit).parameters
    assert problem.has_exact_expectations
    chain = problem.chain(record_of(fit).theta, parameters.free, rows, np.ones(250), exact=True)
    afresh = model.fit(data.iloc[rows], seed=1)
    gap = (parameters.to_user(chain.run(300, 0)[-1]) - afresh.params) / afresh.bse
    assert gap.abs().max() < 1e-3


@pytest.mark.parametrize(
    ("outcome", "exact"),
    [
        (st.Normal("y ~ a * z"), True),
        (st.Normal("y ~ a + I(a ** 2)"), False),
        (st.Bernoulli("d ~ a"), False),
    ],
)
def test_a_refit_forgets_the_full_fit(data, outcome, exact):
    fit = st.Model(st.Normal("a ~ z"), outcome).fit(data, seed=1)
    refitter, rng = Refitter(record_of(fit)), np.random.default_rng(0)
    assert refitter._by_chain and refitter._exact == exact
    place = record_of(fit).parameters.position((outcome.name, "a"))
    samples = [resample(rng, 250) for _ in range(150)]
    chained = [refitter.estimate(rows, rng)[place] for rows in samples]
    line = stats.linregress([refitter.maximum(rows, rng)[0][place] for rows in samples], chained)
    assert line.slope == pytest.approx(1, abs=0.01 + 3.5 * line.stderr)  # it promises 1%
