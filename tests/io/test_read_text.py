import gzip
import pickle

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import stemic as st

pytestmark = pytest.mark.filterwarnings("error")

TEXT = "größe,arm,n\n1.5,None,1\n,Zoë,2\n-0.25,,3\n"
FRAME = pd.DataFrame(
    {"größe": [1.5, np.nan, -0.25], "arm": ["None", "Zoë", np.nan], "n": [1, 2, 3]}
)
EUROPEAN = TEXT.replace(",", ";").replace(".", ",")
MANY = 60_000  # enough rows to take the path for long files


@pytest.fixture
def read(tmp_path):
    def read(content, name="data.csv", **options):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return st.read(path, **options)

    return read


def notes(frame):
    return " ".join(frame.attrs["notes"])


def cells(column):
    return [None if pd.isna(cell) else cell for cell in column]


def doubt(match):
    return pytest.warns(st.StemicWarning, match=match)


def refusal(match):
    return pytest.raises(st.StemicError, match=match)


def test_a_clean_file_has_no_notes(read):
    assert read(TEXT).attrs == {"notes": []}


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("text", [TEXT, TEXT.replace(",", "\t"), EUROPEAN])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r", "\r\r\n"])
def test_encodings_delimiters_and_line_ends(read, encoding, text, end):
    assert_frame_equal(read(text.replace("\n", end).encode(encoding)), FRAME)


@pytest.mark.parametrize(
    "text",
    [
        TEXT.rstrip(),
        TEXT.replace(",", "|"),
        TEXT.replace(",", "  , ").replace("\n", " \n"),
        TEXT.replace(",", "\u00a0,"),
        "\n" + TEXT.replace("\n", "\n\n  \n"),
        TEXT.replace("\n", ",\n"),
        TEXT.replace("1\n", "1,\n"),
        TEXT.replace("-", "−"),
        TEXT.replace("ë", "e\u0308"),
        "Trial\n" + TEXT,
        "Trial, wave 2\n\n" + TEXT,
        "Trial,,\n,,\n" + TEXT,
        "Body,,Visits\n" + TEXT,
        "# a\n# b, c, d\n# e\n# f\n# g\n" + TEXT,
        "Trial, wave 2\n" + EUROPEAN,
        "sep=;\n" + EUROPEAN,
        f"```csv\n{TEXT}```\n",
        "# Exported\n# Source\n" + TEXT,
        '"","größe","arm","n"\n"1",1.5,"None",1\n"2",NA,"Zoë",2\n"3",-0.25,NA,3\n',
        '"größe" "arm" "n"\n"1" 1.5 "None" 1\n"2" NA "Zoë" 2\n"3" -0.25 NA 3\n',
        FRAME.to_csv(),
    ],
)
def test_layouts(read, text):
    assert_frame_equal(read(text, "data.txt"), FRAME)


def test_gzip(read):
    assert_frame_equal(read(gzip.compress(TEXT.encode()), "DATA.CSV.GZ"), FRAME)


def test_notes_tell_what_was_done_and_survive_pickling(read):
    frame = pickle.loads(pickle.dumps(read(("Trial\n" + EUROPEAN).encode("cp1252"))))
    assert all(word in notes(frame) for word in ["Windows-1252", "'Trial'", "decimal"])


def test_other_encodings_must_be_named(read):
    content = "city,n\nМосква,1\n".encode("cp1251")
    with refusal("Line 2 .* encoding="):
        read(content)
    with refusal("not valid utf-8"):
        read(content, encoding="utf-8")
    assert read(content, encoding="cp1251").city[0] == "Москва"
    with doubt("encoding="):
        read("sex,n\n男,1\n".encode("gbk"))
    with doubt("mixes UTF-8"):
        assert cells(read("a,b\nZoë,1\n".encode() + b"Zo\xeb,2\n").a) == ["Zoë", "Zoë"]


@pytest.mark.parametrize("word", ["", "NA", "N/A", "NaN", ".", "#N/A", " NA ", '"NA"'])
def test_missing_words(read, word):
    frame = read(f"x,arm,n\n{word},{word},1\n2,None,2\n")
    assert (cells(frame.x), cells(frame.arm), frame.x.dtype) == ([None, 2], [None, "None"], float)


@pytest.mark.parametrize("missing", [-99, "-99", "−99", -99.0, [-99, 7], np.array([-99])])
def test_missing_codes(read, missing):
    frame = read("a,b,c\n-99,-99.0,-99\n1,2.5,x\n", missing=missing)
    assert frame.isna().to_numpy().tolist() == [[True] * 3, [False] * 3]
    assert "1 cell of 'b'" in notes(frame)


def test_missing_codes_by_column(read):
    text = "age,pay\n99,99\n30,refused\n40,-1\n"
    frame = read(text, missing={"age": 99, "pay": ["refused", -1]})
    assert (cells(frame.age), cells(frame.pay)) == ([None, 30, 40], [99, None, None])
    with refusal("Did you mean 'age'"):
        read(text, missing={"agee": 99})


@pytest.mark.parametrize(
    ("rows", "expected"),
    [
        ("1,2\n,\n3,4\n", [1, None, 3]),
        (",\n1,2\n", [None, 1]),
        ("1,2\nNA,NA\n", [1, None]),
        ('1,2\n"",""\n', [1, None]),
        ("1,2\n,\n3,4\n,\n", [1, None, 3, None]),
    ],
)
@pytest.mark.parametrize("delimiter", ",\t")
def test_rows_with_nothing_observed_are_data(read, rows, expected, delimiter):
    frame = read(f"a,b\n{rows}".replace(",", delimiter))
    assert cells(frame.a) == expected
    assert "nothing observed" in notes(frame)


def test_padding_is_never_dropped_in_silence(read):
    assert "Dropped 2 empty rows" in notes(read("a,b\n1,NA\n,\n,\n"))
    with doubt("1 empty row.*write NA"):
        assert len(read("a,b\n1,\n2,3\n,\n")) == 2
    with doubt("1 empty row"):
        assert len(read("a\n1\n\n")) == 1


@pytest.mark.parametrize(
    ("rows", "expected"),
    [
        ("1\n\n3\n", [1, None, 3]),
        ("\n1\n", [None, 1]),
        ('1\n""\n', [1, None]),
        ("1\nNA\n", [1, None]),
        ("1\n\n3\n\n", [1, None, 3, None]),
        ("1,5\n\n2,5\n", [1.5, None, 2.5]),
        ("a b\nc; d\ne\n", ["a b", "c; d", "e"]),
    ],
)
def test_one_column(read, rows, expected):
    assert cells(read(f"blood pressure\n{rows}")["blood pressure"]) == expected


def test_a_title_above_one_column(read):
    assert cells(read("Trial\n\nx\n1\n\n2\n").x) == [1, None, 2]


def test_names(read):
    with refusal("More than one column is named 'a'"):
        read("a,b,a \n1,2,3\n")
    assert list(read("NA,b.1,2020\n1,2,3\n")) == ["NA", "b.1", "2020"]
    assert list(read("Title\nid,2019,2020\n1,2,3\n")) == ["id", "2019", "2020"]
    assert list(read("#,a\n1,2\n")) == ["#", "a"]
    assert list(read("a,,c\nx,y,z\nu,v,w\n")) == ["a", "column_2", "c"]
    assert cells(read('"","mpg"\n"Fiat",32\n"Volvo",21\n').column_1) == ["Fiat", "Volvo"]
    with doubt("only numbers"):
        read("1,2\n3,4\n")


@pytest.mark.parametrize("before", [1, MANY])
def test_ragged_rows(read, before):
    start = "a,b,c\n" + "1,2,3\n" * before
    with refusal(f"Line {before + 2} has 4 cells"):
        read(start + "1,2,3,4\n")
    with doubt(f"too few cells, first on line {before + 2}"):
        assert cells(read(start + "4,5\n").iloc[-1]) == [4, 5, None]
    with refusal(f"line {before + 2} is never closed"):
        read(start + '1,"2,3\n4,5,6\n')


def test_quotes(read):
    frame = read('a,b,c\n"x, ""y""\nz",1,1\n5" nail,2,2\n')
    assert cells(frame.a) == ['x, "y"\nz', '5" nail']
    with doubt("swallowed"):
        read('a,b\n"x,1\ny,2\nz",3\n')


@pytest.mark.parametrize(
    "text",
    [
        'a,b\n"1,234",0.5\n"1,234,567.5",1\n',
        "a;b\n1.234;0,5\n1.234.567,5;1\n",
        "a;b\n1\u00a0234;0,5\n1 234 567,5;1\n",
        "a;b\n1'234;0.5\n1'234'567.5;1\n",
        'a,b\n1.234,"0,5"\n"1.234.567,5",1\n',
    ],
)
def test_thousands(read, text):
    frame = read(text)
    assert (cells(frame.a), cells(frame.b)) == ([1234, 1234567.5], [0.5, 1])
    assert "thousands" in notes(frame)


def test_ambiguous_files_name_the_argument(read):
    with refusal("'1,234'.*decimal="):
        read("a\tb\n1,234\t1\n")
    assert read("a\tb\n1,234\t1\n", decimal=",").a[0] == 1.234
    assert read("a\tb\n1,234\t1\n", decimal=".").a[0] == 1234
    for text in ['a,b\n"1,234",1\n', "a;b\n1.234;1\n"]:
        with doubt("decimal="):
            read(text)
    with refusal("delimiter="):
        read("a,b;c\nx,y;z\n")
    assert list(read("a,b;c\nx,y;z\n", delimiter=";")) == ["a,b", "c"]


def test_a_late_decimal_comma_is_found(read):
    assert read("a;b\n" + "1;2\n" * MANY + "1,5;2\n").a.iloc[-1] == 1.5


def test_suspect_cells_are_kept_and_doubted(read):
    with doubt("'a' stays text.*'<5'"):
        assert cells(read("a,b\n<5,1\n6,2\n7,3\n").a) == ["<5", "6", "7"]
    with doubt("'west' and 'West'"):
        read("a,b\nwest,1\nWest,2\n")
    with doubt("#DIV/0!"):
        assert cells(read("a,b\n#DIV/0!,1\n6,2\n").a) == [None, 6]


def test_units_and_totals(read):
    with doubt("units"):
        assert cells(read("a,b\nkg,cm\n1,2\n").a) == [1]
    with doubt("'Total'"):
        assert cells(read("a,b\nx,1\ny,2\nTotal,3\n").b) == [1, 2]
    assert len(read("a,b\nx,1\ny,2\nTotal,9\n")) == 3


def test_truth_values(read):
    frame = read("a,b\nTRUE,TRUE \nNA,FALSE\n")
    assert (frame.a.dtype, frame.b.dtype) == ("boolean", bool)


@pytest.mark.parametrize("rows", [100, MANY // 4])
@pytest.mark.parametrize(("sep", "decimal"), [(",", "."), (";", ",")])
def test_numbers_are_exact(read, rows, sep, decimal):
    rng = np.random.default_rng(1)
    frame = pd.DataFrame({"x": rng.normal(size=rows) * 10.0 ** rng.integers(-300, 300, rows)})
    frame["id"] = pd.array([None] + [2**60 + 1] * (rows - 1), dtype="Int64")
    text = frame.to_csv(index=False, sep=sep, decimal=decimal)
    assert_frame_equal(read(text), frame, check_exact=True)


def test_a_long_clean_file_is_parsed_once_and_not_row_by_row(read, monkeypatch):
    calls, parse = [], pd.read_csv
    monkeypatch.setattr(pd, "read_csv", lambda *a, **k: calls.append(1) or parse(*a, **k))
    monkeypatch.delattr("stemic.io.delimited._even_out")
    assert len(read("a,b,c\n" + '1.5,"x, y",\n' * MANY)) == MANY
    assert len(calls) == 1


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.csv", b"", "is empty"),
        ("a.csv", b"\xef\xbb\xbf \n\n", "is empty"),
        ("a.csv", b"a,b\n", "no rows"),
        ("a.csv", b"a,b", "no rows"),
        ("a.csv", b'"a,b\n1,2\n', "never closed"),
        ("a.csv", bytes(range(256)), "binary"),
        ("a.csv", b"PK\x03\x04", "end in .xlsx"),
        ("a.csv", b"<!DOCTYPE html>", "web page"),
        ("a.csv.gz", b"\x1f\x8b\x08", "damaged"),
        ("a.xlsx", b"a,b\n1,2\n", "end in .csv"),
        ("a.mat", b"a", "'.mat' is not known. Export"),
        ("a", b"a", "no extension"),
    ],
)
def test_faulty_files(read, name, content, message):
    with refusal(f"Cannot read .*{name}.*{message}"):
        read(content, name)


def test_faulty_paths(tmp_path):
    (tmp_path / "study.csv").touch()
    for path, message in [
        (tmp_path, "directory"),
        (tmp_path / "studdy.csv", "no such file. Did you mean 'study.csv'"),
        (tmp_path / "no" / "a.csv", "does not exist"),
        (FRAME, "not a DataFrame"),
    ]:
        with refusal(message):
            st.read(path)


@pytest.mark.parametrize(
    "options",
    [{"sheet": 0}, {"encoding": "x"}, {"delimiter": ";;"}, {"decimal": ";"}, {"missing": [[1]]}],
)
def test_faulty_arguments(read, options):
    with refusal(next(iter(options))):
        read(TEXT, **options)
