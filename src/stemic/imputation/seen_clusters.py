"""New rows of a cluster that was fitted are imputed given its fitted rows too."""

import dataclasses

import numpy as np
import pandas as pd

from stemic.core.errors import StemicError, counted
from stemic.core.notes import Note, doubt, remark
from stemic.estimation.fitted import Fitted
from stemic.model.dataset import Dataset
from stemic.model.frames import labels_of
from stemic.model.reading import read_dataset


def with_fitted_rows(fit: Fitted, new: Dataset, notes: list[Note]) -> Dataset:
    """Return the new rows, followed by the fitted rows that have a bearing on them."""
    if fit.model.cluster is None:
        return new
    if fit.data is None:
        finding = "A loaded fit holds no cluster's data, so each is known only by the rows given."
        notes.append(remark("clusters unseen", finding))
        return new
    fitted = fit.binding.data
    rows = _bearing_on(new, fitted)
    if not len(rows):
        return new
    names = dict.fromkeys([fit.model.cluster, *fit.model.columns, *fit.model.indicators])
    frame = pd.concat([_columns(new.frame, names), _columns(fitted.frame, names).take(rows)])
    try:
        both = read_dataset(fit.model, frame, fit.layout.schema)
    except StemicError as error:  # each part has been read alone, so they contradict each other
        finding = (
            f"The new rows contradict fitted ones with the same {fit.model.cluster!r}, so all "
            "their clusters were taken to be new."
        )
        notes.append(doubt("clusters contradicted", finding, str(error)))
        return new
    frequencies = np.r_[new.units.frequencies, fitted.units.frequencies[rows]]
    both = dataclasses.replace(both, units=dataclasses.replace(both.units, frequencies=frequencies))
    assert fitted.units.clusters is not None
    seen = counted(len(np.unique(fitted.units.clusters.codes[rows])), "cluster")
    finding = f"The fit has seen {seen} of the new rows, and conditions on their fitted rows too."
    advice = "If they are other clusters, give them other labels."
    notes.append(remark("clusters seen", finding, advice))
    return both.not_measuring(new.unmeasured)


def _columns(frame: pd.DataFrame, names: dict[str, None]) -> pd.DataFrame:
    labels = labels_of(frame)
    chosen = frame[[labels[name] for name in names]].astype(object)
    return chosen.set_axis(list(names), axis=1)


def _bearing_on(new: Dataset, fitted: Dataset) -> np.ndarray:
    """The fitted rows of the new rows' clusters.

    A cluster is left out if some of its new rows are fitted ones, which would count twice.
    """
    assert new.units.clusters is not None
    assert fitted.units.clusters is not None
    codes = fitted.units.clusters.codes
    labels = fitted.units.clusters.labels.astype(object)
    as_fitted = labels.get_indexer(new.units.clusters.labels.astype(object))
    as_fitted = as_fitted[new.units.clusters.codes]

    pairs = _keys(new, as_fitted).merge(_keys(fitted, codes), on=["index", "cluster", "repeat"])
    ours = pairs["row_x"].to_numpy()
    theirs = pairs["row_y"].to_numpy()
    agrees = np.ones(len(pairs), dtype=bool)
    for name in new.values.keys() & fitted.values.keys() & labels_of(new.frame).keys():
        values = new.values[name][ours]
        agrees &= np.isnan(values) | (values == fitted.values[name][theirs])
    wanted = np.setdiff1d(as_fitted, as_fitted[ours[agrees]])
    return np.flatnonzero(np.isin(codes, wanted) & (fitted.units.frequencies > 0))


def _keys(data: Dataset, codes: np.ndarray) -> pd.DataFrame:
    """What tells a row: its label, its cluster, and how many with both came before it."""
    keys = pd.DataFrame(
        {"index": data.frame.index.to_flat_index().astype(object), "cluster": codes}
    )
    repeat = keys.groupby(["index", "cluster"], sort=False, dropna=False).cumcount()
    return keys.assign(repeat=repeat, row=np.arange(len(keys)))
