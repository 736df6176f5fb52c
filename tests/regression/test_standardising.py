import numpy as np
import pandas as pd
import pytest

import stemic as st
from stemic.core.handle import record_of
from stemic.core.linear_algebra import dependencies
from stemic.regression.bound import BoundRegression

RNG = np.random.default_rng(0)
WHOLE = pd.DataFrame(RNG.normal(size=(120, 3)), columns=list("xzy")).cumsum(axis=1)
RECORDED = WHOLE.assign(x=WHOLE["x"].mask(WHOLE["z"] > 0.5), y=WHOLE["y"].mask(WHOLE["z"] < -1))
ROWS = RNG.integers(120, size=120)
DRAWN = {name: WHOLE[name].to_numpy()[ROWS] for name in "xy"}


@pytest.mark.parametrize(
    "formula",
    [
        "scale(y) ~ scale(x)",
        "y ~ center(x) * center(z)",
        "y ~ poly(x, 2) + z",
        "y ~ scale(x) + I(scale(x) ** 2) + scale(z)",
    ],
)
def test_a_resample_is_analysed_as_the_user_would_analyse_it(formula):
    analysis = st.Regression(formula)
    bound = BoundRegression(record_of(analysis), RECORDED, {})
    estimate = bound.run(ROWS, DRAWN)
    expected = analysis.fit(WHOLE.iloc[ROWS])
    np.testing.assert_allclose(estimate.values, expected.table["estimate"], atol=1e-9)
    np.testing.assert_allclose(np.sqrt(np.diag(estimate.covariance)), expected.table["se"])
    predicted = bound.predictor.at(WHOLE[:5])[0] @ estimate.for_prediction.values
    np.testing.assert_allclose(predicted, expected.predict(WHOLE[:5])["estimate"])


@pytest.fixture(scope="module")
def fit():
    return st.Model(st.Normal("x ~ z"), st.Normal("y ~ x + z")).fit(RECORDED, seed=1)


def test_pooling_a_regression_is_pooling_its_fits(fit):
    sets = fit.impute(4, seed=1)
    analysis = st.Regression("scale(y) ~ scale(x)")
    slopes = [frame["x"].corr(frame["y"]) for frame in sets]
    assert sets.pool(analysis).table.loc["scale(x)", "estimate"] == pytest.approx(np.mean(slopes))


@pytest.mark.filterwarnings("ignore::stemic.StemicWarning")
@pytest.mark.parametrize("method", ["rubin", "complete_case", "mi_boot", "von_hippel"])
def test_predictions_do_not_depend_on_how_predictors_are_standardised(fit, method):
    plain, standardised = (
        st.infer(fit, st.Regression(formula), method, m=3, b=20, seed=1, n_jobs=1)
        for formula in ("y ~ x + I(x ** 2) + z", "y ~ poly(x, 2) + scale(z)")
    )
    pd.testing.assert_frame_equal(standardised.predict(WHOLE[:4]), plain.predict(WHOLE[:4]))


def test_knots_are_held_with_a_note():
    analysis = record_of(st.Regression("y ~ cr(x, df=3)"))
    bound = BoundRegression(analysis, RECORDED, {})
    low, middle, high = RECORDED["x"].quantile([0, 0.5, 1])
    held = st.Regression(f"y ~ cr(x, knots=[{middle}], lower_bound={low}, upper_bound={high})")
    expected = held.fit(WHOLE.iloc[ROWS]).table["estimate"]
    np.testing.assert_allclose(bound.run(ROWS, DRAWN).values, expected)
    assert [note.code for note in bound.notes] == ["fixed basis"]


def test_dependencies_name_the_columns_involved():
    a, b, c = WHOLE.to_numpy().T
    x = np.c_[a, b, 1e6 * c, a - 2 * c, 0 * a, b, a * b]
    gram = x.T @ x
    floor = 1e-11 * gram.diagonal()
    assert dependencies(gram, floor) == {3: [0, 2], 4: [], 5: [1]}
    assert dependencies(gram[:3, :3], floor[:3]) == {}
