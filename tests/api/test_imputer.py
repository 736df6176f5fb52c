import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import scipy
from sklearn.utils.estimator_checks import check_estimator

import stemic as st

pytestmark = pytest.mark.filterwarnings("error::stemic.StemicWarning")


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def with_holes(table, rng, share=0.1):
    table = pd.DataFrame(table)
    return table.mask(rng.random(table.shape) < share)


def filled(table):
    """Fill a table, and check that no hole is left and that no observed value has changed."""
    result = st.Imputer().fit_transform(table)
    assert result.notna().all(axis=None)
    assert ((result.astype(object) == table.astype(object).fillna(0)) | table.isna()).all(axis=None)
    return result


@pytest.mark.filterwarnings("ignore::stemic.StemicWarning", "ignore:Skipping check")
def test_every_check_of_scikit_learn():
    checks = check_estimator(st.Imputer(), on_fail=None)
    assert {c["check_name"]: c["exception"] for c in checks if c["status"] == "failed"} == {}
    # That check runs only where SCIPY_ARRAY_API is set.
    assert {c["check_name"] for c in checks if c["status"] != "passed"} <= {"check_array_api_input"}


def test_one_incomplete_column_gets_its_least_squares_prediction(rng):
    table = rng.normal(size=(80, 4)) + rng.normal(size=(80, 1))
    design = np.c_[np.ones(80), table[:, 1:]]
    expected = design[:20] @ np.linalg.lstsq(design[20:], table[20:, 0], rcond=None)[0]
    table[:20, 0] = np.nan
    np.testing.assert_allclose(st.Imputer().fit_transform(table)[:20, 0], expected, atol=1e-4)


@pytest.mark.parametrize("shape", [(4, 2), (6, 2), (8, 8), (20, 30), (12, 80)])
def test_small_and_wide_tables(shape, rng):
    filled(with_holes(rng.normal(size=shape) + rng.normal(size=(shape[0], 1)), rng, 0.08))


def test_a_wide_table_beats_the_mean(rng):
    truth = rng.normal(size=(30, 40)) + 3 * rng.normal(size=(30, 1))
    table = with_holes(truth, rng)
    error = ((filled(table) - truth) ** 2).sum(axis=None)
    assert error < ((table.fillna(table.mean()) - truth) ** 2).sum(axis=None) / 2


@pytest.mark.parametrize("holes", ["none", "rows", "cells"])
@pytest.mark.parametrize("levels", [2, 3, 8])
def test_one_hot_codes_stay_one_hot(levels, holes, rng):
    group = rng.integers(levels, size=200)
    codes = pd.get_dummies(group, prefix="g").astype(float)
    if holes != "none":
        shape = codes.shape if holes == "cells" else (200, 1)
        codes = codes.mask(np.broadcast_to(rng.random(shape) < 0.15, codes.shape))
    table = with_holes({"x": group + rng.normal(size=200) / 4}, rng).join(codes)
    result = filled(table)[codes.columns]
    assert result.isin([0, 1]).all(axis=None)
    assert (result.sum(axis=1) == 1).all()
    assert (result.to_numpy().argmax(axis=1) == group).mean() > 0.9


def test_copies_and_totals_keep_their_relation(rng):
    a, b = rng.normal(size=(2, 150))
    truth = pd.DataFrame({"a": a, "b": b, "total": a + b + 5, "scaled": 1000 * a})
    table = with_holes(truth, rng, 0.2)
    result = filled(table)
    np.testing.assert_allclose(result["total"], result["a"] + result["b"] + 5, atol=1e-9)
    np.testing.assert_allclose(result["scaled"], 1000 * result["a"], atol=1e-6)
    determined = table.isna().sum(axis=1) == 1
    np.testing.assert_allclose(result[determined], truth[determined], atol=1e-6)


def test_a_column_that_a_category_determines(rng):
    town = rng.choice(list("abcd"), 120)
    x = rng.normal(size=120)
    truth = pd.DataFrame({"town": town, "x": x, "y": x + rng.normal(size=120) / 10})
    truth["region"] = np.where(town < "c", "north", "south")
    truth["height"] = truth["town"].map({"a": 1.5, "b": 7, "c": 2, "d": 40})
    table = with_holes(truth, rng)
    result = filled(table)
    rows = table["x"].notna()
    assert np.abs(result["y"] - truth["y"])[rows].max() < 0.5


def test_columns_that_cannot_be_modelled_are_filled_with_a_warning(rng):
    table = with_holes(
        {
            "x": rng.normal(size=60),
            "ticked": np.ones(60),
            "day": pd.date_range("2020-01-01", periods=60),
            "name": [f"person {i}" for i in range(60)],
        },
        rng,
    )
    table["twice"] = [1.0, 4.0] + [np.nan] * 58
    table["sparse"] = [*rng.normal(size=9)] + [np.nan] * 51
    table["empty"] = np.nan
    with pytest.warns(st.StemicWarning) as caught:
        result = filled(table)
    assert "Nothing is observed of 'empty'" in str(caught[0].message)
    assert "'ticked', 'day', 'name', 'twice' and 'empty' were" in str(caught[1].message)
    assert (result[["ticked", "twice", "empty"]][2:] == [1, 2.5, 0]).all(axis=None)
    assert result.dtypes.equals(table.dtypes)


def test_each_type_of_column_is_kept(rng):
    x = rng.normal(size=90)
    table = pd.DataFrame(
        {
            "x": x.astype("float32"),
            "truth": pd.array(x + rng.normal(size=90) > 0, "boolean"),
            "flag": pd.array(rng.integers(2, size=90), "Int64"),
            "grade": pd.cut(x + rng.normal(size=90), 3, labels=list("abc")),
            "arm": rng.choice(["drug", "placebo"], 90),
        },
        index=np.repeat(np.arange(45), 2),
    )
    table = with_holes(table, rng)
    assert filled(table).dtypes.equals(table.dtypes)


def test_many_incomplete_binary_columns(rng):
    table = (rng.normal(size=(200, 25)) + rng.normal(size=(200, 1)) > 0).astype(float)
    assert filled(with_holes(table, rng, 0.3)).isin([0, 1]).all(axis=None)


def test_new_rows_may_have_new_holes_and_new_levels(rng):
    table = pd.DataFrame(
        {"x": rng.normal(size=40), "k": rng.integers(2, size=40), "arm": rng.choice(["a", "b"], 40)}
    )
    imputer = pickle.loads(pickle.dumps(st.Imputer().fit(table)))
    new = pd.DataFrame({"x": [np.nan, np.nan], "k": [2, np.nan], "arm": ["c", np.nan]})
    with pytest.warns(st.StemicWarning, match="levels of 'k' and 'arm' were not in"):
        result = imputer.transform(new)
    assert result.iloc[0, 1:].tolist() == [2, "c"]
    assert result["x"].tolist() == pytest.approx([table["x"].mean()] * 2, abs=1e-4)
    assert imputer.transform(new[1:].astype(float)).notna().all(axis=None)


def test_a_refit_forgets_the_old_names(rng):
    table = with_holes(rng.normal(size=(40, 3)), rng).add_prefix("c")
    imputer = st.Imputer()
    expected = imputer.fit_transform(table).to_numpy()
    imputer.fit(table.to_numpy())
    assert not hasattr(imputer, "feature_names_in_")
    for given in (table, table.to_numpy(), table.to_numpy().tolist()):
        np.testing.assert_allclose(imputer.transform(given), expected)


def test_a_hole_that_the_users_model_leaves_is_named(rng):
    table = with_holes(rng.normal(size=(40, 2)), rng).set_axis(["a", "b"], axis=1)
    with pytest.warns(st.StemicWarning, match="No node imputes 'b'"):
        result = st.Imputer(st.Model(st.Normal("a ~ 1"))).fit_transform(table)
    assert result.isna().sum().tolist() == [0, table["b"].isna().sum()]


def test_a_table_with_nothing_to_model():
    with warnings.catch_warnings(action="ignore", category=st.StemicWarning):
        imputer = st.Imputer().fit([[1.0, np.nan]])
        assert imputer.transform([[np.nan, np.nan]]).tolist() == [[1, 0]]
    assert imputer.fit_ is None


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (np.arange(1500.0).reshape(3, 500), "500 columns.*limit is 300"),
        ([[1.0], [np.inf], [2.0]], "'x0'.*infinite"),
        (pd.DataFrame({"lead": ["1", "2", "<5"]}), "'lead'.*text among numbers"),
        (np.arange(5.0), "Reshape"),
        (scipy.sparse.eye(3).tocsr(), "dense"),
    ],
)
def test_refusals(table, message):
    with pytest.raises(st.StemicError, match=message):
        st.Imputer().fit(table)


def test_an_imputer_with_only_the_released_attributes(rng):
    table = with_holes(rng.normal(size=(40, 3)), rng).add_prefix("c")
    imputer = st.Imputer().fit(table)
    released = st.Imputer()
    for name in ("fit_", "n_features_in_", "feature_names_in_"):
        setattr(released, name, getattr(imputer, name))
    pd.testing.assert_frame_equal(released.transform(table), imputer.transform(table))
