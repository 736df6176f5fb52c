import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import stemic as st
from stemic.cli import main
from stemic.display.flags import in_flags

MODELS = Path(__file__).parents[1] / "models"
WINNERS = {
    "pima": "log-normal MNAR",
    "infants": "SC, PC",
    "airquality": "Box-Cox",
    "mroz": "log-normal MAR",
}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch, study):
    monkeypatch.chdir(tmp_path)
    study.to_csv("study.csv", index=False)


@pytest.mark.parametrize("path", sorted(MODELS.glob("*.py")), ids=lambda path: path.stem)
def test_model_files(path, capsys):
    assert main(["rank", str(path)]) == 0
    assert f"The winner is {WINNERS[path.stem]!r}" in capsys.readouterr().out


def test_from_a_file_to_a_report_with_no_code(study, capsys):
    study.fillna(-99).to_csv("coded.csv", index=False, sep=";", decimal=",", encoding="utf-16")
    assert main(["rank", "study.csv", "--outcome", "y"]) == 0
    plain = capsys.readouterr().out
    assert (
        main(["rank", "coded.csv", "--outcome", "y", "--missing", "-99", "--report", "out.html"])
        == 0
    )
    assert capsys.readouterr().out.split("Notes")[0] == plain.split("Notes")[0]
    page = Path("out.html").read_text(encoding="utf-8")
    assert "Diagnostics" in page and "How each column was read" in page


def test_impute_writes_one_long_file_or_several(study):
    Path("m.py").write_text("import stemic as st\ncandidates = {'a': st.Model(st.Normal('x ~ y'))}")
    for out in ("long.csv", "set{}.xlsx"):
        assert main(["impute", "m.py", "--data", "study.csv", "-m", "2", "-o", out]) == 0
    long = st.read("long.csv")
    assert long.groupby(".imp")["x"].count().tolist() == [study["x"].count(), 200, 200]
    pd.testing.assert_frame_equal(
        st.read("set2.xlsx"), long[long[".imp"] == 2].iloc[:, 2:].reset_index(drop=True)
    )


@pytest.mark.parametrize(
    ("arguments", "code", "message"),
    [
        ("rank nowhere.csv", "", "nowhere.csv"),
        ("rank study.csv --outcome why", "", "no column 'why'"),
        ("impute study.csv -o study.csv", "", "study.csv"),
        ("impute m.py --data study.csv -o study.csv", "candidates = {}", "study.csv"),
        ("rank study.csv --report no/where.html", "", "where.html"),
        ("rank m.py", "x = 1", "must define `candidates`"),
        ("rank m.py", "candidates = {}", "--data"),
        ("rank m.py", "candidates = {", "SyntaxError"),
        ("rank m.py", "import stemic as st\nst.Normal('y')", "line 2: In the formula"),
        (
            "rank m.py --data study.csv",
            "import stemic as st\ncandidates = [st.Model(st.Gamma('y ~ 1'))]",
            "zero or less",
        ),
        (
            "rank m.py --data study.csv",
            "import stemic as st\ncandidates = [st.Model(st.Normal('x ~ 1'))]\nanalysis = lambda "
            "d: 1 / 0",
            "line 3: ZeroDivisionError",
        ),
    ],
)
def test_a_fault_is_one_message(arguments, code, message, capsys):
    Path("m.py").write_text(code)
    before = Path("study.csv").read_bytes()
    assert main(arguments.split()) == 1
    error = capsys.readouterr().err
    assert message in error and error.count("\n") == 1 and Path("study.csv").read_bytes() == before


def test_importing_loads_no_heavy_library():
    code = (
        "import sys, stemic; print(*{'numba', 'pandas', 'scipy', 'matplotlib'} & set(sys.modules))"
    )
    assert (
        subprocess.run(
            [sys.executable, "-c", code], capture_output=True, text=True, check=True
        ).stdout.strip()
        == ""
    )


def test_every_public_name_is_documented():
    assert [name for name in dir(st) if not getattr(st, name).__doc__] == []
    assert callable(st.sensitivity)


@pytest.mark.parametrize(
    ("advice", "expected"),
    [
        ("If it is, pass cluster='my school'.", "If it is, pass --cluster 'my school'."),
        (
            "Pass sheet= to choose, or pass encoding=.",
            "Pass --sheet to choose, or pass --encoding.",
        ),
        ("Pass decimal=',' if so.", "Pass --decimal ',' if so."),
        ("pass design=st.Design(weights='w').", "pass --survey-weights w."),
        ("pass measures={'packs': 'count'}.", "pass --measure 'packs: count'."),
        ("The column 'missing=1' has bounds=(0, 1).", "The column 'missing=1' has bounds=(0, 1)."),
    ],
)
def test_advice_is_worded_in_flags(advice, expected):
    assert in_flags(advice) == expected


def test_notes_and_errors_name_flags(study, capsys):
    assert main(["rank", "study.csv", "--missing", "-99", "--columns", "x,y"]) == 0
    printed = capsys.readouterr().out
    assert "The codes in --missing matched no cell" in printed and "group" not in printed
    study.assign(w=1.5).to_csv("survey.csv", index=False)
    assert main(["rank", "survey.csv", "--weights", "w"]) == 1
    assert "pass --survey-weights w" in capsys.readouterr().err


def test_a_bad_count_is_refused_before_any_fit(capsys):
    assert main(["impute", "study.csv", "-m", "0", "-o", "out.csv"]) == 1
    assert capsys.readouterr().out == ""


def test_impute_says_which_candidate_it_used(capsys):
    models = "{'good': st.Model(st.Normal('x ~ y')), 'poor': st.Model(st.Normal('x ~ 1'))}"
    Path("m.py").write_text(f"import stemic as st\ndata = 'study.csv'\ncandidates = {models}")
    assert main(["impute", "m.py", "--candidate", "poor", "-m", "2", "-o", "set{}.csv"]) == 0
    printed = capsys.readouterr().out
    assert "Imputing from 'poor'" in printed and "Wrote set1.csv to set2.csv" in printed


def test_old_row_numbers_are_kept_but_predict_nothing(study):
    study.sort_values("y").iloc[::2].to_csv("subset.csv")
    data = st.read("subset.csv")
    imputations = st.impute(data, "y", m=2, seed=1)
    assert imputations.measures.loc["column_1", "measure"] == "unused"
    assert imputations[0]["column_1"].tolist() == study.sort_values("y").index[::2].tolist()
