"""Rows' clusters: how they are read, resampled and summed over."""

import numpy as np
import pandas as pd
import pytest

import stemic as st
from stemic.model.units import read_units

FRAME = pd.DataFrame({"school": list("bacabcbd"), "count": [1, 2, 1, 1, 3, 1, 1, 0]})


@pytest.mark.parametrize(
    "labels",
    [
        FRAME.school,
        FRAME.school.astype("category"),
        FRAME.school.map(ord),
        pd.to_datetime(FRAME.school.map(ord), unit="D"),
        FRAME.school.replace({"a": 1}),
    ],
)
def test_labels_of_any_kind_give_the_same_clusters(labels):
    clusters = read_units(FRAME.assign(school=labels), cluster="school").clusters
    assert clusters.codes.tolist() == [1, 0, 2, 0, 1, 2, 1, 3]
    assert clusters.labels[clusters.codes].tolist() == labels.tolist()


def test_a_missing_label_is_refused_with_its_rows():
    frame = FRAME.assign(school=FRAME.school.mask(FRAME.index == 5))
    with pytest.raises(
        st.StemicError, match=r"'school' gives no cluster for 1 row, with index .?5"
    ):
        read_units(frame, cluster="school")


@pytest.mark.parametrize("weights", [None, "count"])
@pytest.mark.parametrize("seed", range(5))
def test_a_resample_is_made_of_whole_clusters_with_copies_apart(weights, seed):
    units = read_units(FRAME, weights, "school")
    whole = [
        sorted(rows) for _, rows in pd.Series(units.subjects).groupby(_schools(units.subjects))
    ]
    rng = np.random.default_rng(seed)
    rows = rng.permutation(units.resample(rng))
    copies = pd.Series(rows).groupby(units.cluster_codes(rows))
    assert len(copies) == len(whole) == units.n_units
    assert all(sorted(members) in whole for _, members in copies)
    labels = units.clusters.labels_of_copies(rows, units.copies(rows))
    assert pd.crosstab(labels, units.cluster_codes(rows)).astype(bool).sum().eq(1).all()
    assert labels.nunique() == len(whole)


def _schools(rows):
    return FRAME.school.to_numpy()[rows]


def test_the_error_of_a_sum_is_that_of_the_clusters_totals():
    terms = np.random.default_rng(1).normal(size=(2, 8))
    totals = pd.DataFrame(terms.T).mul(FRAME["count"], axis=0).groupby(FRAME.school).sum()[:3]
    errors = read_units(FRAME, "count", "school").error_of_sum(terms)
    assert errors == pytest.approx(np.sqrt(3 * totals.var(ddof=0)))
