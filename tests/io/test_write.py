import os
import sys

import numpy as np
import openpyxl
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import stemic as st
from stemic.io.write import check_frame_target, check_target, write_frame, write_text

FRAME = pd.DataFrame({"a": [1, 2]})


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("suffix", [".csv", ".tsv", ".xlsx", ".PARQUET"])
@pytest.mark.parametrize("columns", [["x"], ["x", "größe", "id", "ok"]])
def test_round_trip_is_exact_and_has_no_index(tmp_path, suffix, columns):
    frame = pd.DataFrame(
        {
            "x": [0.1 + 0.2, np.inf, 1e-300 / 3, np.nan],
            "größe": ["None", 'a,"b"\tc', "=1+1", np.nan],
            "id": pd.array([2**60 + 1, 1, 2, None], dtype="Int64"),
            "ok": pd.array([True, False, True, None], dtype="boolean"),
        }
    )[columns]
    write_frame(tmp_path / f"a{suffix}", frame.set_axis(list("wxyz")))
    found = st.read(tmp_path / f"a{suffix}")
    assert_frame_equal(found.where(found.notna(), np.nan), frame, check_exact=True)
    assert len(os.listdir(tmp_path)) == 1


def test_a_carriage_return_does_not_split_a_row(tmp_path):
    write_frame(tmp_path / "a.csv", pd.DataFrame({"a": ["x\ry"], "b": [1]}))
    assert len(st.read(tmp_path / "a.csv")) == 1


def test_text_is_never_a_formula(tmp_path):
    texts = ["=1+1", "#REF!", "+1", "@a"]
    write_frame(tmp_path / "a.xlsx", pd.DataFrame({"=A1": texts, "b": pd.Categorical(texts)}))
    rows = list(openpyxl.load_workbook(tmp_path / "a.xlsx").active)
    assert {cell.data_type for row in rows for cell in row} == {"s"}
    assert [row[0].value for row in rows] == ["=A1", *texts]


@pytest.mark.parametrize("link", [None, os.symlink, os.link])
def test_an_input_is_never_overwritten(tmp_path, link):
    source = tmp_path / "in.csv"
    source.write_text("kept")
    target = tmp_path / "out.csv" if link else source
    if link:
        link(source, target)
    for check in [check_target, check_frame_target]:
        for inputs in [[None, source], str(source)]:
            with pytest.raises(st.StemicError, match="overwrite the input"):
                check(target, inputs)
    assert source.read_text() == "kept"


def test_bad_targets(tmp_path, monkeypatch):
    with pytest.raises(st.StemicError, match="is a directory"):
        check_target(tmp_path)
    with pytest.raises(st.StemicError, match="does not exist"):
        check_target(tmp_path / "no" / "a.csv")
    with pytest.raises(st.StemicError, match=r"Use one of \.csv"):
        write_frame(tmp_path / "a.dta", FRAME)
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(st.StemicError, match=r"stemic\[files\]"):
        check_frame_target(tmp_path / "a.xlsx")
    check_frame_target(tmp_path / "a.csv")
    assert not os.listdir(tmp_path)


@pytest.mark.parametrize(
    ("name", "values", "message"),
    [
        ("a.xlsx", ["\x07"], "control character"),
        ("a.xlsx", range(2**20), "at most"),
        ("a.parquet", [1, "b"], "one type"),
        ("a.csv", [1], "No space"),
    ],
)
def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch, name, values, message):
    def full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    (tmp_path / name).write_text("old")
    with pytest.raises(st.StemicError, match=message):
        write_frame(tmp_path / name, pd.DataFrame({"a": values}))
    assert (os.listdir(tmp_path), (tmp_path / name).read_text()) == ([name], "old")


def test_permissions_are_ordinary_and_links_stay(tmp_path):
    path, plain, link = tmp_path / "a.html", tmp_path / "plain", tmp_path / "link"
    plain.touch()
    write_text(path, "old")
    assert path.stat().st_mode == plain.stat().st_mode
    path.chmod(0o600)
    link.symlink_to(path)
    write_text(link, "größe")
    assert (path.read_bytes(), path.stat().st_mode & 0o777) == ("größe".encode(), 0o600)
    assert link.is_symlink()
