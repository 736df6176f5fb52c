"""What a release wrote opens, whole. The files in `released` were written by commit d2c8642."""

import gzip
import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import stored_examples

import stemic as st

FOLDER = Path(__file__).parent / "released"
EXPECTED = json.loads((FOLDER / "expected.json").read_text())
pytestmark = pytest.mark.usefixtures("families_restored")


def assert_same(found, expected):
    for key, value in expected.items():
        if key in ("notes", "repr"):
            assert found[key] == value
        else:
            pd.testing.assert_frame_equal(pd.DataFrame(found[key]), pd.DataFrame(value), rtol=1e-6)


def unpickled(name):
    return pickle.loads(
        gzip.decompress((FOLDER / f"{name.replace(' ', '_')}.pickle.gz").read_bytes())
    )


@pytest.mark.parametrize("name", EXPECTED["fits"])
def test_a_saved_fit_loads_predicts_and_imputes(name):
    stored_examples.register_logistic()
    fit = st.load(FOLDER / f"{name}.json")
    expected = dict(EXPECTED["fits"][name])
    assert fit.model == stored_examples.models()[name][0]
    assert fit.bic == expected.pop("bic")
    assert [list(label) for label in fit.params.index] == expected.pop("labels")
    column, predicted = expected.pop("predicted")
    rows = stored_examples.study().head(8)
    # Predictions are lattice integrals, good to about this.
    np.testing.assert_allclose(fit.predict(rows, column), predicted, rtol=1e-3, atol=1e-3)
    assert_same(stored_examples.readings(name, fit), expected)
    modelled = [node.name for node in fit.model.nodes if node.family != "Missing"]
    assert fit.impute(1, data=rows, proper=False, seed=1)[0][modelled].notna().all(axis=None)


@pytest.mark.skipif(pd.__version__ < "3", reason="pandas cannot read a later pandas's pickles")
@pytest.mark.parametrize("name", EXPECTED["pickles"])
def test_a_pickle_opens_with_its_numbers(name):
    instance = unpickled(name)
    assert_same(stored_examples.readings(name, instance), EXPECTED["pickles"][name])
    again = pickle.loads(pickle.dumps(instance))
    assert_same(stored_examples.readings(name, again), EXPECTED["pickles"][name])
