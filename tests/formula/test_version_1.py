"""Fits saved by commit d2c8642 mean what they meant, where formulas are now read otherwise.

Run as a script, with that commit's source first on the path, this writes version_1.json.
"""

import json
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import stemic as st

FILE = Path(__file__).with_name("version_1.json")
FORMULAS = [
    "y ~ I(a == 1 | b == 1)",
    "y ~ x + {(a & b) == 1}:x + C(x > 2 & a)",
    "y ~ I((x > 3) & (z < 1)) + I(2 < x < 6)",
    "y ~ 0 + cr(x, df=4)",
    "y ~ g + cr(x, df=3):z",
    "y ~ cr(x, df=3) * g",
    "y ~ 0 + bs(x, df=5, include_intercept=True)",
    'y ~ log(x) + np.log(x):z + I(g == "it\'s") + log(`a\\b`)',
    "y ~ `आयु`",
    "y ~ x:z + `x:z`",
]
READ_OTHERWISE = [FORMULAS[i] for i in (0, 1, 3, 4)]


def study():
    rng = np.random.default_rng(0)
    n = 80
    frame = pd.DataFrame(
        {
            "a": rng.integers(2, size=n),
            "b": rng.integers(2, size=n),
            "x": rng.uniform(0.1, 9, n),
            "z": rng.normal(size=n),
            "g": rng.choice(["it's", "other"], n),
            "a\\b": rng.uniform(1, 2, n),
            "आयु": rng.normal(size=n),
            "x:z": rng.normal(size=n),
        }
    )
    return frame.assign(y=5 + np.sin(frame["x"]) + frame["a"] + rng.normal(size=n))


@pytest.mark.parametrize("formula", FORMULAS)
def test_it_loads_with_its_names_and_predictions_and_saves_again(formula, tmp_path):
    record = json.loads(FILE.read_text())[formula]
    path = tmp_path / "fit.json"
    path.write_text(json.dumps(record["file"]))
    for _ in range(2):
        fit = st.load(path)
        assert [list(label) for label in fit.params.index] == [
            row[:2] for row in record["file"]["params"]
        ]
        predicted = fit.predict(study().head(8).assign(y=np.nan), "y")
        np.testing.assert_allclose(predicted, record["predicted"], rtol=1e-6)
        noted = any(note.code == "earlier reading" for note in fit.notes)
        assert noted == (formula in READ_OTHERWISE)
        fit.save(path)


def written(formula, path):
    fit = st.Model(st.Normal(formula)).fit(study(), seed=1)
    fit.save(path)
    predicted = fit.predict(study().head(8).assign(y=np.nan), "y")
    return {"file": json.loads(path.read_text("utf-8")), "predicted": predicted.tolist()}


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        records = {formula: written(formula, Path(folder, "fit.json")) for formula in FORMULAS}
    FILE.write_text(json.dumps(records) + "\n")
