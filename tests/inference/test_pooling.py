import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings, strategies as draw
from references import DATA

import stemic as st

MICE = json.loads((DATA / "pooling.json").read_text())


@pytest.fixture(scope="module")
def results():
    sets = pd.read_csv(DATA / "airquality_imputed.csv").rename(columns={"Solar.R": "Solar"})
    return [smf.ols("Ozone ~ Solar + Wind + Temp", d).fit() for _, d in sets.groupby("imputation")]


def test_the_table_agrees_with_mice(results):
    table, expected = (
        st.pool(results).table,
        pd.DataFrame(MICE["pooled"]).assign(se=lambda d: d["t"] ** 0.5),
    )
    for column in ("estimate", "se", "df", "fmi", "lower", "upper", "p"):
        np.testing.assert_allclose(table[column], expected[column], rtol=1e-6)


@pytest.mark.parametrize("method", ["D1", "D2"])
def test_joint_tests_agree_with_mice(results, method):
    expected = [MICE[method][key] for key in ("F", "p", "df1", "df2")]
    assert list(st.pool(results).test(["Solar", "Wind"], method)) == pytest.approx(
        expected, rel=1e-6
    )


def test_plain_estimates_pool_by_name(results):
    estimates = [r.params[:: (-1) ** j] for j, r in enumerate(results)]
    pooled = st.pool(estimates, [r.cov_params() for r in results], df=149)
    pd.testing.assert_frame_equal(pooled.table, st.pool(results).table)
    paired = st.pool([(r.params, r.bse**2) for r in results], df=149)
    pd.testing.assert_frame_equal(paired.table, pooled.table)
    with pytest.raises(st.StemicError, match="covariance matrices"):
        paired.test(["Solar", "Wind"])


def test_infinite_complete_data_df():
    assert st.pool(range(13, 18), range(3, 8)).table["df"].item() == pytest.approx(28.444, abs=1e-3)


def test_no_variance_between_imputations():
    row = st.pool([0.1] * 5, [1.0] * 5, df=20).table.iloc[0]
    assert row["df"] == pytest.approx(21 / 23 * 20) and row["se"] == 1 and np.isfinite(row["upper"])
    assert st.pool([0.0] * 3, [1.0] * 3).table["upper"].item() == pytest.approx(1.959964)


@settings(max_examples=50, deadline=None, derandomize=True, database=None)
@given(
    draw.lists(draw.tuples(draw.floats(-1e6, 1e6), draw.floats(1e-3, 1e6)), min_size=2, max_size=8)
)
def test_intervals_are_ordered_and_mirror_with_the_sign(pairs):
    row, mirrored = (st.pool([(sign * q, u) for q, u in pairs]).table.iloc[0] for sign in (1, -1))
    assert row["lower"] < row["estimate"] < row["upper"] and 0 <= row["p"] <= 1
    assert (mirrored["lower"], mirrored["p"]) == pytest.approx((-row["upper"], row["p"]))


def test_the_improper_rule():
    estimates = np.array([1.0, 2.0, 3.0, 4.0])
    between = estimates.var(ddof=1)
    assert st.pool(estimates, [5.0] * 4, proper=False).table["se"].item() ** 2 == pytest.approx(
        25 / (5 - between) + between / 4
    )
    with pytest.warns(st.StemicWarning, match="capped"):
        assert np.isfinite(st.pool(estimates, [1.0] * 4, proper=False).table["upper"].item())


def test_a_term_that_some_results_lack_counts_as_unselected():
    with pytest.warns(st.StemicWarning, match="lack 'b'"):
        table = st.pool([{"a": 1, "b": 4}, {"a": 2}], [[1, 1], [1]]).table
    assert table.loc["b", ["estimate", "selected"]].tolist() == [2, 0.5]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1.0], [1.0]), "at least two"),
        (([1.0, 2.0],), "variance"),
        (([1.0, 2.0], [1.0]), "one of each"),
        (([1.0, 2.0], [1.0, -1.0]), "negative"),
        ((["a", "b"],), "statsmodels result"),
    ],
)
def test_bad_results(arguments, message):
    with pytest.raises(st.StemicError, match=message):
        st.pool(*arguments)
