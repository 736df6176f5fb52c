import numpy as np
import pandas as pd
import pytest

import stemic as st
from stemic.core.handle import record_of
from stemic.imputation import expected_gaps
from stemic.imputation.new_rows import bind_new, expectations

# A closed form needs no lattice, whose error with 509 points is about this share of a deviation.
LATTICE_ERROR = 2e-3


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(150, 4)) + rng.normal(size=(150, 1)), columns=[*"abcd"])
    frame = frame.assign(b=np.exp(frame["b"] / 2), c=frame["c"] ** 3, d=1.0 * (frame["d"] > 0))
    return frame.mask(rng.random(frame.shape) < 0.25)


@pytest.mark.parametrize(("reads", "integrated"), [("1", "d"), ("a", "abcd")])
def test_gaps_are_expected_as_when_each_column_is_read_alone(data, reads, integrated, monkeypatch):
    model = st.Model(
        st.Normal("a ~ 1"),
        st.LogNormal("b ~ a"),
        st.NormalScores("c ~ a + log(b)"),
        st.Bernoulli(f"d ~ {reads}"),
    )
    fit = record_of(model.fit(data, seed=1))
    asked = []
    by_integral = expected_gaps.expectations_of_rows

    def noting(fit, rows, column, root):
        asked.append(column)
        return by_integral(fit, rows, column, root)

    monkeypatch.setattr(expected_gaps, "expectations_of_rows", noting)
    expected = expected_gaps.ExpectedGaps(fit, bind_new(fit, data), 1)
    for column, values in data.items():
        gaps = values.isna().to_numpy()
        alone = expectations(fit, data[gaps], column, (), 1)
        error = LATTICE_ERROR * values.std()
        np.testing.assert_allclose(expected.of(column, gaps), alone, atol=error)
    assert asked == list(integrated)
