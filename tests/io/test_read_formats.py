import datetime
import struct
import subprocess
import sys

import numpy as np
import openpyxl
import pandas as pd
import pyarrow.parquet
import pyreadstat
import pytest
from pandas.testing import assert_frame_equal

import stemic as st

FRAME = pd.DataFrame({"x": [0.1, np.nan, -99.0], "arm": ["None", "b", np.nan]})
WRITERS = {
    ".xlsx": lambda frame, path: frame.to_excel(path, index=False),
    ".parquet": pd.DataFrame.to_parquet,
    ".dta": pyreadstat.write_dta,
    ".sav": pyreadstat.write_sav,
    ".xpt": pyreadstat.write_xport,
}
LIBRARIES = {".xlsx": "openpyxl", ".xls": "xlrd", ".parquet": "pyarrow.parquet"}
BINARY = [*WRITERS, ".xls", ".sas7bdat"]


def cells(column):
    return [None if pd.isna(cell) else cell for cell in column]


def workbook(folder, **sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(folder / "a.xlsx")
    return folder / "a.xlsx"


@pytest.mark.parametrize("suffix", WRITERS)
def test_each_format(tmp_path, suffix):
    path = tmp_path / f"a{suffix}"
    WRITERS[suffix](FRAME, str(path))
    assert_frame_equal(st.read(path).fillna({"arm": "-"}), FRAME.fillna({"arm": "-"}))
    assert cells(st.read(path, missing=-99).x) == [0.1, None, None]
    with pytest.raises(st.StemicError, match=f"end in {suffix}"):
        st.read(path.rename(tmp_path / "a.csv"))


@pytest.mark.parametrize("suffix", BINARY)
def test_damaged_files(tmp_path, suffix):
    (tmp_path / f"a{suffix}").write_bytes(bytes(range(256)))
    with pytest.raises(st.StemicError, match=r"damaged.*Export it again"):
        st.read(tmp_path / f"a{suffix}")


@pytest.mark.parametrize("suffix", BINARY)
def test_an_absent_library_names_the_extra(tmp_path, monkeypatch, suffix):
    (tmp_path / f"a{suffix}").write_bytes(b"\0")
    monkeypatch.setitem(sys.modules, LIBRARIES.get(suffix, "pyreadstat"), None)
    with pytest.raises(st.StemicError, match=r"stemic\[files\]"):
        st.read(tmp_path / f"a{suffix}")


def test_text_needs_no_extra(tmp_path):
    code = (
        "import sys; sys.modules.update(openpyxl=None, xlrd=None, pyarrow=None, pyreadstat=None)\n"
        "import stemic, stemic.io.write\n"
        "stemic.io.write.write_text('a.csv', 'a,b\\nx,1')\n"
        "assert stemic.read('a.csv').a[0] == 'x'"
    )
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)


def test_an_untidy_sheet(tmp_path):
    day = datetime.datetime(2020, 1, 2)
    rows = [["Trial"], [], ["x ", 2020, "day"], [1.5, " 2", day], [], ["#N/A", 3, "NA"], [" "]]
    with pytest.warns(st.StemicWarning, match="Row 5 of the sheet is empty"):
        frame = st.read(workbook(tmp_path, data=[[None, *row] for row in rows]))
    assert {name: cells(column) for name, column in frame.items()} == {
        "x": [1.5, None, None],
        "2020": [2, None, 3],
        "day": [day, None, None],
    }
    assert frame.day.dtype.kind == "M"


def test_sheets(tmp_path):
    path = workbook(tmp_path, one=[["a"], [1]], two=[["b"], [2]])
    with pytest.warns(st.StemicWarning, match="also has 'two'. Pass sheet="):
        assert list(st.read(path)) == ["a"]
    assert list(st.read(path, sheet="two")) == list(st.read(path, sheet=2)) == ["b"]
    assert list(st.read(path, sheet="2")) == ["b"]  # as the command line gives it
    for sheet, message in [("twoo", "Did you mean 'two'"), (3, "from 0"), (0, "empty")]:
        with pytest.raises(st.StemicError, match=message):
            st.read(path, sheet=sheet)


def test_formulas_without_results(tmp_path):
    with pytest.warns(st.StemicWarning, match="no saved result, as in B2"):
        st.read(workbook(tmp_path, data=[["a", "b"], [1, "=A2"]]))


def test_repeated_names(tmp_path):
    pyarrow.parquet.write_table(pyarrow.table([[1], [2]], ["a", "a"]), tmp_path / "a.parquet")
    for path in [tmp_path / "a.parquet", workbook(tmp_path, data=[["a", "a"], [1, 2]])]:
        with pytest.raises(st.StemicError, match="named 'a'"):
            st.read(path)


def test_xls(tmp_path):
    # The oldest form of .xls is a plain run of records, which needs no library to write.
    records = [(9, struct.pack("<HH", 2, 16))]
    for row, values in enumerate([["x", "n"], [0.1, 1], ["NA", 2]]):
        for column, value in enumerate(values):
            place = struct.pack("<HH3x", row, column)
            if isinstance(value, str):
                records.append((4, place + bytes([len(value)]) + value.encode()))
            else:
                records.append((3, place + struct.pack("<d", value)))
    content = (struct.pack("<HH", kind, len(data)) + data for kind, data in [*records, (10, b"")])
    (tmp_path / "a.xls").write_bytes(b"".join(content))
    assert_frame_equal(st.read(tmp_path / "a.xls"), pd.DataFrame({"x": [0.1, None], "n": [1, 2]}))


def test_parquet_keeps_text_long_integers_and_a_named_index(tmp_path):
    path = tmp_path / "a.parquet"
    pd.DataFrame({"id": [7], "land": ["NA"]}).set_index("id").to_parquet(path)
    assert st.read(path).to_dict("list") == {"id": [7], "land": ["NA"]}
    pyarrow.parquet.write_table(pyarrow.table({"id": [2**60 + 1, None]}), path)
    assert cells(st.read(path).id) == [2**60 + 1, None]


@pytest.mark.parametrize("suffix", [".dta", ".sav"])
def test_value_labels(tmp_path, suffix):
    path = str(tmp_path / f"a{suffix}")
    frame = pd.DataFrame({"dose": [3, 1, np.nan], "age": [30.0, 99, 41], "twin": [1.0, 2, 2]})
    labels = {
        "dose": {3: "high", 1: "low", 2: "mid"},
        "age": {99: "refused"},
        "twin": {1: "same", 2: "same"},
    }
    WRITERS[suffix](frame, path, variable_value_labels=labels)
    found = st.read(path)
    assert list(found.dose.cat.categories) == ["low", "mid", "high"]
    assert cells(found.dose) == ["high", "low", None]
    assert cells(found.twin) == ["same (1)", "same (2)", "same (2)"]
    assert cells(found.age) == [30, 99, 41]
    assert "99 = refused" in found.attrs["notes"][-1]
    for missing in [[3, 99], ["high", "refused"]]:
        found = st.read(path, missing=missing)
        assert (cells(found.age), list(found.dose.cat.categories)) == (
            [30, None, 41],
            ["low", "mid"],
        )


def test_spss_missing_values_and_order(tmp_path):
    pyreadstat.write_sav(
        pd.DataFrame({"pain": [1.0, 9, 2], "pay": [5.0, -2, -8]}),
        str(tmp_path / "a.sav"),
        variable_value_labels={"pain": {1: "mild", 2: "bad", 9: "refused"}},
        missing_ranges={"pain": [9], "pay": [{"lo": -9, "hi": -1}]},
        variable_measure={"pain": "ordinal"},
    )
    frame = st.read(tmp_path / "a.sav")
    assert frame.pain.dtype == pd.CategoricalDtype(["mild", "bad"], ordered=True)
    assert (cells(frame.pain), cells(frame.pay)) == (["mild", None, "bad"], [5, None, None])
    assert "2 cells of 'pay'" in frame.attrs["notes"][0]


def test_stata_extended_missing_values(tmp_path):
    pyreadstat.write_dta(
        pd.DataFrame({"pay": [1.5, "a"]}),
        str(tmp_path / "a.dta"),
        missing_user_values={"pay": ["a"]},
        variable_value_labels={"pay": {"a": "refused"}},
    )
    assert_frame_equal(st.read(tmp_path / "a.dta"), pd.DataFrame({"pay": [1.5, np.nan]}))
