import json

import numpy as np
import pandas as pd
import pinned
import pytest

PINNED = json.loads(pinned.FILE.read_text())
ROUNDING = 1e-4  # far below any Monte Carlo error, and above what reordered sums can do


@pytest.mark.parametrize("name", PINNED)
def test_a_seed_gives_the_recorded_numbers(name):
    found, expected = pinned.numbers(name), PINNED[name]
    assert found["llf"] == pytest.approx(expected["llf"], abs=ROUNDING)
    np.testing.assert_allclose(found["bse"], expected["bse"], rtol=ROUNDING)
    errors = np.array(expected["bse"])
    assert (abs(np.subtract(found["params"], expected["params"])) <= 10 * ROUNDING * errors).all()
    for column, values in expected["imputed"].items():
        pd.testing.assert_series_equal(
            pd.Series(found["imputed"][column]), pd.Series(values), rtol=ROUNDING, atol=ROUNDING
        )
