"""The R code of docs/mice.md, run as it is printed."""

import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import stemic as st
from stemic.cli import main

PAGE = (Path(__file__).parents[2] / "docs" / "mice.md").read_text(encoding="utf-8")
(RECIPE,) = re.findall(r"```r\n(.*?)```", PAGE, re.S)
FORMULA = "log(Ozone) ~ Solar.R + Wind + Temp"
EXPORT = f"""
write.csv(mice::complete(imp, "long"), "completed.csv", row.names = FALSE)
write.csv(summary(mice::pool(with(imp, lm({FORMULA} + site)))), "pooled.csv")
"""


def run_r(code):
    return subprocess.run(["Rscript", "-e", code], capture_output=True, text=True)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    if not shutil.which("Rscript") or run_r("library(mice)").returncode:
        pytest.skip("needs R with mice")
    monkeypatch.chdir(tmp_path)


def air(only_text_is_missing):
    data = st.datasets.airquality()[["Ozone", "Solar.R", "Wind", "Temp"]]
    data = data.dropna() if only_text_is_missing else data
    rng = np.random.default_rng(0)
    site = pd.Series(rng.choice(["F", "M"], len(data)), data.index)
    return data.assign(site=site.mask(rng.random(len(data)) < 0.2))


MODEL = f"""st.Model(
    st.Bernoulli("site ~ Wind"), st.Normal("Solar.R ~ Temp"), st.Normal("{FORMULA} + site")
)"""


@pytest.mark.parametrize("only_text_is_missing", [False, True])
@pytest.mark.parametrize("writer", ["command line", "long"])
def test_r_gets_every_imputation(writer, only_text_is_missing):
    data = air(only_text_is_missing)
    imputations = eval(MODEL).fit(data, seed=1).impute(3, seed=1)
    if writer == "long":
        imputations.long().to_csv("long.csv", index=False)
    else:
        data.to_csv("in.csv", index=False)
        Path("m.py").write_text(f"import stemic as st\ncandidates = [{MODEL}]")
        assert main(["impute", "m.py", "--data", "in.csv", "-m", "3", "-o", "long.csv"]) == 0
        plain = run_r('cat(sum(is.na(read.csv("long.csv")$site)))')
        assert int(plain.stdout) == data["site"].isna().sum()
    result = run_r(RECIPE + EXPORT)
    assert result.returncode == 0, result.stderr

    written = pd.read_csv("long.csv").query("`.imp` > 0").reset_index(drop=True)
    completed = pd.read_csv("completed.csv")[written.columns]
    assert set(completed["site"]) == {"F", "M"}
    pd.testing.assert_frame_equal(completed, written, check_dtype=False)
    if writer == "long":
        ours = imputations.pool(st.Regression(f"{FORMULA} + site")).table
        theirs = pd.read_csv("pooled.csv")
        np.testing.assert_allclose(theirs[["estimate", "std.error"]], ours[["estimate", "se"]])
