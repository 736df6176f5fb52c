"""Columns with one value a cluster, and the rows in which their nodes count."""

import dataclasses

import numpy as np

from stemic.core.errors import StemicError, counted
from stemic.formula.expressions import evaluate
from stemic.model.clusters import Clusters
from stemic.model.dataset import Dataset
from stemic.model.frames import Schema, Values, plain
from stemic.model.graph import ModelSpec
from stemic.model.units import Units


def spread_over_clusters(
    model: ModelSpec, values: Values, clusters: Clusters, schema: Schema
) -> Values:
    """Return each per= column that some rows lack, filled from the rest of their cluster."""
    filled = {}
    for node in model.nodes:
        if node.per is None:
            continue
        for name in [node.column, *node.recording.flags, *([node.event] if node.event else [])]:
            remedy = f"Correct it, or leave per={node.per!r} out of the node for {node.name!r}."
            spread = _one_value_each(name, values[name], clusters, schema, remedy)[clusters.codes]
            if np.isnan(spread).sum() < np.isnan(values[name]).sum():
                filled[name] = spread
    return filled


def check_cluster_predictors(
    model: ModelSpec, values: Values, clusters: Clusters, schema: Schema
) -> None:
    """A node with one value a cluster can depend only on other such values."""
    for node in filter(model.is_by_cluster, model.nodes):
        remedy = (
            f"The node for {node.name!r} has one value a cluster, so it cannot read that. Use the "
            "cluster's mean as a column, or a random intercept through random()."
        )
        for name in model.sources(node):
            _one_value_each(name, values[name], clusters, schema, remedy)
        for name in node.indicators:
            indicator = evaluate(("missing", name), values)
            _one_value_each(f"missing({name})", indicator, clusters, schema, remedy)


def _one_value_each(
    name: str, column: np.ndarray, clusters: Clusters, schema: Schema, remedy: str
) -> np.ndarray:
    """Each cluster's recorded value, or NaN."""
    lowest = np.full(len(clusters), np.nan)
    highest = lowest.copy()
    np.fmin.at(lowest, clusters.codes, column)
    np.fmax.at(highest, clusters.codes, column)
    varying = np.flatnonzero(lowest < highest)
    if len(varying):
        pair = [lowest[varying[0]].item(), highest[varying[0]].item()]
        if (levels := schema.levels.get(name)) is not None:
            pair = [levels[int(code)] for code in pair]
        raise StemicError(
            f"Column {name!r} has more than one value in {counted(len(varying), 'cluster')} of "
            f"{clusters.column!r}, such as {pair[0]!r} and {pair[1]!r} in cluster "
            f"{plain(clusters.labels[varying[0]])!r}. {remedy}"
        )
    return lowest


def with_own_rows(data: Dataset) -> Dataset:
    """Append a row for each cluster, in which the nodes with one value a cluster will count."""
    units = data.units
    clusters = units.clusters
    assert clusters is not None
    _, first = np.unique(clusters.codes, return_index=True)
    rows = np.r_[np.arange(len(data.frame)), first]
    has_subjects = np.bincount(clusters.codes, units.frequencies) > 0
    longer = Units(
        np.r_[units.frequencies, has_subjects],
        clusters=dataclasses.replace(clusters, codes=clusters.codes[rows]),
    )
    return dataclasses.replace(data.take_numbers(rows), units=longer)


def first_rows(clusters: Clusters, rows: np.ndarray) -> np.ndarray:
    """Flag one row of each cluster that has any of the flagged `rows`."""
    flagged = np.flatnonzero(rows)
    _, first = np.unique(clusters.codes[flagged], return_index=True)
    return np.isin(np.arange(len(rows)), flagged[first])
