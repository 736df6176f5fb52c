"""R's files, and the missing values that statistics packages declare. data/make.R wrote data/."""

import datetime
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import stemic as st
from stemic.io.write import write_frame

DATA = Path(__file__).parent / "data"
SPSS_ORIGIN = datetime.datetime(1582, 10, 14)


def cells(frame):
    return {name: [None if pd.isna(x) else x for x in column] for name, column in frame.items()}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", ["kinds.rds", "kinds_ascii.rds", "kinds_xz.RData"])
def test_each_type_of_r_column(name):
    frame = st.read(DATA / name)
    assert cells(frame) == {
        "real": [1.5, None, None],
        "whole": [1, None, 3],
        "falling": [3, 2, 1],
        "truth": [True, None, False],
        "text": ["NA", None, "Zürich"],
        "spelt": ["1.5", None, "3"],
        "spelt_whole": ["1", None, "3"],
        "latin": ["é", None, ""],
        "arm": ["b", None, "a"],
        "with_na": ["a", None, "a"],
        "grade": ["low", "high", None],
        "day": [pd.Timestamp("2020-02-29"), None, pd.Timestamp("1900-01-01")],
        "moment": [pd.Timestamp("2020-06-01 12:30", tz="Europe/Paris"), None, None],
        "wait": [2, None, 4],
        "nothing": [None, None, None],
        "scaled": [-1, 0, 1],
        "pair.lo": [1, 2, 3],
        "pair.hi": [4, None, 6],
    }
    assert frame.index.tolist() == ["ann", "bob", "cy"]
    assert frame["arm"].dtype == pd.CategoricalDtype(["b", "a", "unused"])
    assert frame["grade"].dtype == pd.CategoricalDtype(["low", "high"], ordered=True)
    assert "Column 'wait' was read as a number of weeks." in frame.attrs["notes"]


def test_a_tibble_with_havens_labels():
    with pytest.warns(st.StemicWarning, match="Left out column 'items', which is a list"):
        frame = st.read(DATA / "labelled.rds")
    assert cells(frame) == {
        "sex": ["female", "male", None],
        "mood": ["good", None, None],
        "town": ["x", None, "y"],
    }
    assert frame["sex"].cat.categories.tolist() == ["male", "female"]
    assert frame["mood"].cat.categories.tolist() == ["good"]


def test_several_objects_in_one_file():
    path = DATA / "several.rda"
    with pytest.warns(st.StemicWarning, match="also has 'second'. Pass sheet="):
        assert cells(st.read(path)) == {"a": [1, 2]}
    assert cells(st.read(path, sheet="second")) == {"b": [0.5, None]}
    assert list(st.read(path, sheet="1")) == ["b"]
    assert cells(st.read(path, sheet=1, missing=0.5)) == {"b": [None, None]}
    with pytest.raises(st.StemicError, match="Did you mean 'second'"):
        st.read(path, sheet="secnd")


def test_an_object_that_is_no_data_frame():
    with pytest.raises(st.StemicError, match=r"a matrix.*as\.data\.frame"):
        st.read(DATA / "matrix.rds")


@pytest.mark.parametrize("suffix", [".rds", ".rda", ".por"])
@pytest.mark.parametrize("content", [b"a,b\n1,2\n", (DATA / "kinds.rds").read_bytes()[:90]])
def test_damaged_files(tmp_path, suffix, content):
    (tmp_path / f"a{suffix}").write_bytes(content)
    with pytest.raises(st.StemicError, match=r"damaged|extension is wrong"):
        st.read(tmp_path / f"a{suffix}")


@pytest.mark.parametrize("suffix", [".dta", ".sas7bdat", ".xpt"])
def test_lettered_missing_values(suffix):
    frame = st.read(DATA / f"tagged{suffix}")
    assert cells(frame) == {
        "x": [1, None, None],
        "only": [None, None, None],
        "day": [pd.Timestamp("2020-01-01"), None, None],
        "moment": [pd.Timestamp("2020-01-01 10:00"), None, None],
    }
    assert [dtype.kind for dtype in frame.dtypes] == list("ffMM")


def test_spss_codes_in_every_type_of_column(tmp_path):
    valid = datetime.datetime(2020, 1, 1)
    code = datetime.datetime(1900, 1, 1)
    seconds = (code - SPSS_ORIGIN).total_seconds()
    frame = pd.DataFrame(
        {
            "day": [valid.date(), code.date()],
            "moment": [valid, code],
            "time": [datetime.time(8, 30), datetime.time(0, 0, 9)],
            "text": ["a", "none"],
            "low": [1.0, -7.0],
            "high": [1.0, 99.0],
        }
    )
    declared = {
        "day": [seconds],
        "moment": [{"lo": 0, "hi": seconds}],
        "time": [9],
        "text": ["none"],
        "low": [{"lo": -np.inf, "hi": 0}],
        "high": [{"lo": 90, "hi": np.inf}],
    }
    pyreadstat.write_sav(frame, str(tmp_path / "a.sav"), missing_ranges=declared)
    assert cells(st.read(tmp_path / "a.sav")) == {
        "day": [valid, None],
        "moment": [valid, None],
        "time": [datetime.time(8, 30), None],
        "text": ["a", None],
        "low": [1, None],
        "high": [1, None],
    }


def test_a_portable_file_with_declared_codes(tmp_path):
    path = tmp_path / "a.por"
    day = datetime.date(2020, 1, 1)
    frame = pd.DataFrame({"X": [1.0, 9, None], "S": ["a", "q", ""], "D": [day, None, day]})
    pyreadstat.write_por(frame, str(path))
    # pyreadstat cannot declare codes. In the format, a record 8 after a variable gives one.
    text = "".join(path.read_text("latin-1").splitlines())
    assert text.count("71/1/S") == text.count("70/1/D") == 1
    text = text.replace("71/1/S", "89/71/1/S").replace("70/1/D", "81/q70/1/D")
    text += "Z" * (-len(text) % 80)
    lines = [text[at : at + 80] for at in range(0, len(text), 80)]
    path.write_text("\n".join(lines) + "\n", "latin-1")
    assert cells(st.read(path)) == {
        "X": [1, None, None],
        "S": ["a", None, None],
        "D": [pd.Timestamp(day), None, pd.Timestamp(day)],
    }


def test_far_off_dates_and_long_durations(tmp_path):
    start = (datetime.datetime(2020, 1, 1) - SPSS_ORIGIN).total_seconds()
    frame = pd.DataFrame({"day": [start, start + 6.6e6 * 86400, 1e300], "took": [5, 9e4, 0]})
    formats = {"day": "DATE11", "took": "TIME8"}
    pyreadstat.write_sav(frame, str(tmp_path / "a.sav"), variable_format=formats)
    with pytest.warns(st.StemicWarning) as caught:
        read = st.read(tmp_path / "a.sav")
    assert "no date or time can hold" in str(caught[0].message)
    assert "the year 20090" in str(caught[1].message)
    assert cells(read)["day"][::2] == [pd.Timestamp("2020-01-01"), None]
    assert read["took"][1] == pd.Timedelta(hours=25)
    for name in ("b.csv", "b.xlsx"):
        write_frame(tmp_path / name, read)
        assert st.read(tmp_path / name)["day"][1].startswith("20090-")
