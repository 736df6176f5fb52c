"""Sharing imputations among candidates."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from scipy.special import expit

import stemic as st
from stemic.api.imputations import Imputations
from stemic.choice.stacking import in_turns, stacked_sets, stacking_weights
from stemic.cli import main
from stemic.core.handle import record_of, wrap

pytestmark = pytest.mark.filterwarnings("ignore::stemic.StemicWarning")
N = 600


@pytest.fixture(scope="module")
def data():
    """In two rows of three x follows a, and in the others b."""
    rng = np.random.default_rng(0)
    a, b, noise = rng.normal(size=(3, N))
    x = np.where(rng.random(N) < 2 / 3, a, b) + 0.3 * noise
    return pd.DataFrame({"a": a, "b": b, "x": np.where(rng.random(N) < 0.3, np.nan, x)})


@pytest.fixture(scope="module")
def ranking(data):
    return st.rank({c: st.Model(st.Normal(f"x ~ {c}")) for c in "ab"}, data, seed=1)


def test_the_shares_maximise_the_likelihood_of_the_mixture(data, ranking):
    rows = data.dropna()

    def density(name):
        intercept, slope, sigma = ranking[name].params
        charge = 3 * np.log(N) / 2 / N
        return stats.norm.pdf(rows["x"], intercept + slope * rows[name], sigma) * np.exp(-charge)

    best = optimize.minimize_scalar(
        lambda share: -np.log(share * density("a") + (1 - share) * density("b")).sum(),
        bounds=(0, 1),
    )
    assert 0.6 < best.x < 0.95
    assert stacking_weights(record_of(ranking))["a"] == pytest.approx(best.x, abs=0.002)


def test_each_set_comes_from_the_candidate_that_it_names(data, ranking):
    imputations = wrap(Imputations, stacked_sets(record_of(ranking), 20, 1))
    assert set(imputations.drawn_from) == {"a", "b"}
    for name, completed in zip(imputations.drawn_from, imputations, strict=True):
        assert completed[data["x"].isna()].corr()["x"][["a", "b"]].idxmax() == name
    assert f"{imputations.drawn_from.count('b')} from 'b'" in " ".join(str(imputations).split())
    assert imputations[3:].drawn_from == imputations.drawn_from[3:]
    restored = pickle.loads(pickle.dumps(imputations))
    assert restored.drawn_from == imputations.drawn_from
    pd.testing.assert_frame_equal(restored.long(), imputations.long())


def test_an_analysis_is_checked_against_every_model_that_drew_a_set(ranking):
    imputations = wrap(Imputations, stacked_sets(record_of(ranking), 20, 1))
    lacking = imputations.drawn_from.count("b")
    with pytest.warns(st.StemicWarning, match=f"of {lacking} of the 20 sets leaves out 'a'"):
        imputations.pool(st.Regression("x ~ a"))


def test_mechanisms_are_not_mixed(data):
    mar = st.Model(st.Normal("x ~ a"), st.Missing("x ~ 1"))
    models = {"MAR": mar, "MNAR": mar.replace(st.Missing("x ~ x"))}
    ranking = st.rank(models, data, seed=1)
    assert stacking_weights(record_of(ranking)) == {next(iter(ranking)): 1.0}


def test_any_first_few_turns_are_in_proportion():
    shares = {"a": 0.55, "b": 0.3, "c": 0.149, "d": 0.001}
    turns = in_turns(shares, 40)
    for m in range(1, 41):
        assert all(abs(turns[:m].count(name) - m * shares[name]) < 1 for name in shares)


def test_the_command_line_draws_the_sets_of_one_call(tmp_path):
    rng = np.random.default_rng(0)
    x = rng.normal(size=300)
    table = pd.DataFrame({"y": np.abs(x) + 0.3 * rng.normal(size=300), "x": x}).round(3)
    table.loc[rng.random(300) < expit(table["y"] - 2), "x"] = np.nan
    table.to_csv(source := tmp_path / "a.csv", index=False)
    out = tmp_path / "b.csv"
    assert main(["impute", str(source), "--outcome", "y", "--seed", "1", "-o", str(out)]) == 0
    expected = st.impute(pd.read_csv(source), "y", seed=1).long()
    pd.testing.assert_frame_equal(pd.read_csv(out), expected)
