"""What users are told when a column is not as its node says, and what completed sets hold."""

import numpy as np
import pandas as pd
import pytest

import stemic as st


@pytest.fixture
def frame():
    rng = np.random.default_rng(0)
    z = rng.normal(size=120)
    smoker = 1.0 * (rng.random(120) < 0.5)
    lead = rng.lognormal(0.3 * z).round(2)
    return pd.DataFrame(
        {
            "z": z,
            "smoker": smoker,
            "packs": smoker * rng.poisson(3, 120),
            "lead": lead.clip(min=0.5),
            "undetected": lead < 0.5,
            "limit": 0.5,
        }
    )


def changed(frame, **cells):
    """Set the first two rows of each given column."""
    return frame.assign(**{c: frame[c].mask(frame.index < 2, v) for c, v in cells.items()})


LEAD = st.LogNormal("lead ~ z", below="undetected")
PACKS = st.Poisson("packs ~ z", where="smoker == 1", otherwise=0)


@pytest.mark.parametrize(
    ("node", "cells", "message"),
    [
        (
            st.Normal("z ~ 1", bounds=(-5, 5)),
            {"z": 7},
            r"'z' has 2 values outside bounds=\(-5, 5\), such as 7.*Widen",
        ),
        (
            PACKS,
            {"smoker": 0, "packs": 4},
            "'packs' has 2 values recorded where smoker == 1 is false, such as 4.*otherwise=",
        ),
        (
            LEAD,
            {"lead": np.nan, "undetected": True},
            r"'lead' has 2 values missing where 'undetected' says .*\. Put each such row's limit",
        ),
        (
            st.LogNormal("lead ~ z", clipped=("limit", None)),
            {"limit": np.nan},
            "'limit' has 2 values missing. It is a limit of 'lead'.*fill it in",
        ),
        (LEAD, {"lead": 0, "undetected": True}, "'lead' has 2 values that is a limit with no poss"),
    ],
)
def test_a_record_that_contradicts_its_node_is_named(frame, node, cells, message):
    with pytest.raises(st.StemicError, match=message):
        st.Model(node).fit(changed(frame, **cells))


def test_a_cycle_through_a_derived_column_is_named():
    with pytest.raises(st.StemicError, match=r"weight ← bmi ← weight"):
        st.Model(st.Normal("weight ~ bmi"), st.Derived("bmi = weight / height ** 2"))


@pytest.mark.parametrize("limit", [0.5, 2.0, 8.0])  # from a few limits to nearly all
@pytest.mark.parametrize("dtype", [object, "string"])
def test_typed_limits_get_the_lines_that_mend_them(frame, limit, dtype):
    typed = frame["lead"].astype(object).mask(frame["lead"] <= limit, f"< {limit}")
    data = frame.assign(lead=typed.mask(frame.index == 5).astype(dtype))
    count = (data["lead"] == f"< {limit}").sum()
    expected = f"'lead' has {count} values of text among numbers, such as '< {limit}'.*below="
    with pytest.raises(st.StemicError, match=expected) as error:
        st.Model(st.LogNormal("lead ~ z")).fit(data)
    _, *lines = str(error.value).splitlines()
    assert len(lines) == 2
    exec("\n".join(map(str.strip, lines)), {"data": data, "pd": pd})
    assert data["lead_below"].sum() == count
    assert data["lead"].min() == limit
    st.Model(st.LogNormal("lead ~ z", below="lead_below")).fit(data, seed=1)


@pytest.mark.parametrize(
    ("one", "other", "option"),
    [
        (LEAD, st.Gamma("lead ~ z"), "below="),
        (st.Normal("lead ~ z", clipped=(0.5, None)), st.Normal("lead ~ z"), "clipped="),
        (st.LogNormal("packs ~ z", zero="~ 1"), st.Normal("packs ~ z"), "zero="),
        (PACKS, st.Poisson("packs ~ smoker"), "where= and otherwise="),
    ],
)
def test_rank_refuses_candidates_that_disagree_on_masses(frame, one, other, option):
    with pytest.raises(st.StemicError, match=f"are masses .* Give both the same {option}"):
        st.rank({"a": st.Model(one), "b": st.Model(other)}, frame)


def test_rank_takes_candidates_that_differ_only_in_bounds_spread_digits_or_a_counts_zeros(frame):
    candidates = {
        "plain": st.Model(st.Normal("z ~ 1"), st.Poisson("packs ~ z")),
        "options": st.Model(
            st.Normal("z ~ 1", bounds=(-9, 9), scale="~ smoker", digits=1),
            st.Poisson("packs ~ z", zero="~ 1"),
        ),
    }
    assert list(st.rank(candidates, frame, seed=1, n_jobs=1)) == ["options", "plain"]


def test_rounded_integers_keep_their_type(frame):
    frame = frame.assign(age=(50 + 10 * frame["z"]).round().astype("Int64").mask(frame.index < 30))
    sets = st.Model(st.Normal("age ~ lead", digits=0)).fit(frame, seed=1).impute(2, seed=1)
    assert sets[0]["age"].dtype == "Int64"
    assert sets[0]["age"].notna().all()


@pytest.fixture
def bodies():
    rng = np.random.default_rng(0)
    height = rng.normal(170, 9, 150).round()
    weight = (rng.lognormal(3.2, 0.15, 150) * (height / 100) ** 2).round(1)
    bmi = (weight / (height / 100) ** 2).round(1)
    return pd.DataFrame({"height": height, "weight": weight, "bmi": bmi})


BODIES = st.Model(
    st.Normal("height ~ 1", digits=0),
    st.LogNormal("weight ~ height", digits=1),
    st.Derived("bmi = weight / (height / 100) ** 2", digits=1),
)


def test_a_derived_column_agrees_with_its_rounded_parts(bodies):
    bodies.loc[:29, ["height", "bmi"]] = np.nan
    bodies.loc[20:49, ["weight", "bmi"]] = np.nan
    for completed in BODIES.fit(bodies, seed=1).impute(3, seed=1):
        expected = (completed["weight"] / (completed["height"] / 100) ** 2).round(1)
        np.testing.assert_allclose(completed["bmi"], expected)


@pytest.mark.parametrize(("part", "rounding"), [("weight", 0.3), ("height", 1)])
def test_a_recorded_derived_value_gives_its_one_missing_part(bodies, part, rounding):
    fit = BODIES.fit(bodies.assign(**{part: bodies[part].mask(bodies.index < 20)}), seed=1)
    assert f"20 missing values of {part!r} followed from 'bmi'." in fit.notes
    np.testing.assert_allclose(fit.impute(2, seed=1)[1][part], bodies[part], atol=rounding)


def test_a_derived_value_that_cannot_be_used_or_disagrees_is_doubted(bodies):
    with pytest.warns(st.StemicWarning, match="disagrees .* beyond rounding in 2 rows, such as 99"):
        fit = BODIES.fit(changed(bodies, bmi=99), seed=1)
    assert fit.impute(2, seed=1)[0]["bmi"][0] == 99
    with pytest.warns(st.StemicWarning, match="recorded in 2 rows .* not used"):
        BODIES.fit(changed(bodies, height=np.nan, weight=np.nan), seed=1)


def test_a_square_does_not_give_a_part_that_has_either_sign(frame):
    frame = changed(frame.assign(square=frame["z"] ** 2), z=np.nan)
    with pytest.warns(st.StemicWarning, match="not used"):
        st.Model(st.Normal("z ~ 1"), st.Derived("square = z ** 2")).fit(frame, seed=1)


def test_a_divisor_that_can_be_near_zero_is_the_column_blamed(bodies):
    bodies = changed(bodies.assign(height=bodies["height"] - 140), height=np.nan, weight=np.nan)
    with pytest.raises(st.StemicError, match=r"Normal node for 'height' .* positive family"):
        BODIES.fit(bodies.drop(columns="bmi"))
