import datetime

import numpy as np
import pandas as pd
import pytest

import stemic as st
from stemic.model.frames import check_frame

pl = pytest.importorskip("polars")


@pytest.mark.parametrize("lazy", [False, True])
def test_a_polars_frame_is_converted_without_pyarrow(lazy, monkeypatch):
    table = pl.DataFrame(
        {
            "x": [1.5, None, float("nan")],
            "k": [1, None, 3],
            "id": [2**60 + 1, None, 3],
            "flag": [True, None, False],
            "text": ["b", None, "a"],
            "kind": pl.Series(["b", None, "a"], dtype=pl.Categorical),
            "grade": pl.Series(["lo", None, "hi"], dtype=pl.Enum(["lo", "hi"])),
            "day": [datetime.date(2020, 1, 1), None, datetime.date(2020, 1, 2)],
        }
    )
    monkeypatch.setattr(pl.Series, "to_pandas", None)
    monkeypatch.setattr(pl.Series, "to_arrow", None)
    frame = check_frame(table.lazy() if lazy else table)
    assert frame.iloc[1].isna().all()
    assert frame.iloc[0].tolist() == list(table.row(0))
    assert frame["grade"].dtype == pd.CategoricalDtype(["lo", "hi"], ordered=True)
    assert frame["kind"].cat.categories.tolist() == ["a", "b"]


def test_polars_and_arrow_give_the_numbers_of_pandas():
    arrow = pytest.importorskip("pyarrow")
    data = st.datasets.airquality()[["Ozone", "Wind"]]
    model = st.Model(st.Normal("Ozone ~ Wind"))
    analysis = st.Regression("Ozone ~ Wind")
    for convert in (pl.from_pandas, lambda d: pl.from_pandas(d).lazy(), arrow.table):
        assert model.fit(convert(data), seed=1).llf == pytest.approx(model.fit(data, seed=1).llf)
        found = analysis.fit(convert(data.dropna())).table
        pd.testing.assert_frame_equal(found, analysis.fit(data.dropna()).table)


def test_columns_in_two_levels_must_be_flattened():
    columns = pd.MultiIndex.from_product([["score"], ["week1", "week2"]])
    with pytest.raises(st.StemicError, match="Flatten"):
        st.suggest(pd.DataFrame(np.eye(9, 2), columns=columns))
