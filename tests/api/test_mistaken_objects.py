"""After st.impute a user holds imputations, and will pass them wherever data or a fit belongs."""

import numpy as np
import pytest

import stemic as st

ANALYSIS = st.Regression("y ~ x")


@pytest.mark.parametrize(
    "call",
    [
        lambda sets: st.infer(sets, ANALYSIS),
        lambda sets: st.sensitivity(sets, st.Delta("x")),
        lambda sets: st.pool(sets),
        lambda sets: st.pool(sets, ANALYSIS),
        lambda sets: ANALYSIS.fit(sets),
    ],
)
def test_the_error_leads_from_imputations_to_pooling(fit, call):
    with pytest.raises(st.StemicError, match=r"imputations\.pool\(analysis\)"):
        call(fit.impute(2, seed=1))


def test_the_error_leads_to_a_fit(study, model):
    with pytest.raises(st.StemicError, match=r"Pass imputations\.ranking"):
        st.sensitivity(st.impute(study.dropna(), "y", m=2, seed=1), st.Delta("x"))
    for mistaken in (study, model):
        with pytest.raises(st.StemicError, match=r"model\.fit\(data\)"):
            st.infer(mistaken, ANALYSIS)


def test_sets_are_picked_by_number(fit):
    sets = fit.impute(2, seed=1)
    assert sets[np.int64(1)].equals(sets[-1])
    with pytest.raises(TypeError, match=r"imputations\[0\]\[column\]"):
        sets["x"]
    with pytest.raises(IndexError, match="numbered 0 to 1"):
        sets[2]
