"""Clusters in the automatic path: columns with one value a cluster, and random intercepts."""

import dataclasses
import math
from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd
import scipy

from stemic.choice.column_kinds import Column, measure_of_numbers
from stemic.choice.stepwise import Equation
from stemic.choice.table import Roster
from stemic.core.notes import Note, remark
from stemic.model.clusters import Clusters
from stemic.model.frames import is_missing, labels_of
from stemic.model.per_cluster import first_rows
from stemic.model.specification import NodeSpec, make_node

_CHANCE = 1e-4  # of an accident that would pass for clustering. Every column is tried.
_LEAST_CLUSTERS = 10  # fewer are better taken as a category
_LEAST_RATIO = 2.0  # of variances between and within, below which clusters hardly matter
_LONGEST_SCALE = 20  # so few numbers in no order are more likely a measurement
_MOST_JUDGED = 5  # columns whose values are compared across a grouping


def with_shared_columns(table: Roster, clusters: Clusters, ruled: Collection[str]) -> Roster:
    """Mark the columns that have one value a cluster, and spread it to the cluster's gaps."""
    once = first_rows(clusters, np.ones(len(clusters.codes), dtype=bool))
    changed = []
    for name, column in table.columns.items():
        has_gaps = column.missing.any()
        is_said = "per" in column.options
        if not is_said and ((name in ruled and has_gaps) or not _is_shared(column, clusters.codes)):
            continue
        by_cluster = np.full(len(clusters), np.nan)
        by_cluster[clusters.codes[column.recorded]] = column.values[column.recorded]
        shared = dataclasses.replace(column, values=by_cluster[clusters.codes], is_shared=True)
        measure = shared.measure
        if name not in ruled and column.levels is None:
            measure = measure_of_numbers(shared, 1.0 * once)
        per = {"per": clusters.column} if has_gaps else {}
        changed.append(shared.measured(measure.with_options("one value a cluster", **per)))
    return table.with_columns(*changed)


def _is_shared(column: Column, codes: np.ndarray) -> bool:
    """Whether its values agree within clusters, more often than chance could make them."""
    values = column.values[column.recorded]
    codes = codes[column.recorded]
    clusters = len(np.unique(codes))
    if len(np.unique(codes + 1j * values)) > clusters:
        return False
    shares = np.unique(values, return_counts=True)[1] / len(values)
    return (len(values) - clusters) * math.log(shares @ shares) < math.log(_CHANCE)


def gain_of_intercept(equation: Equation, design: np.ndarray, codes: np.ndarray) -> float:
    """About what a random intercept would take from the deviance, by an analysis of variance."""
    response, weights = equation.linearised(design)
    residuals = response - equation.predictor(design)
    groups = np.unique(codes[equation.rows], return_inverse=True)[1]
    sizes = np.bincount(groups, weights)
    means = np.bincount(groups, weights * residuals) / sizes
    within = weights @ (residuals - means[groups]) ** 2 / max(len(groups) - len(sizes), 1)
    if not within > 0:
        return 0.0
    ratio = max(sizes @ means**2 / len(sizes) / within, 1.0)
    return len(sizes) * (ratio - 1 - math.log(ratio))


def extended(node: NodeSpec, terms: Sequence[str]) -> NodeSpec:
    """Add random effects, or random() terms, to a node."""
    return make_node(node.family, " + ".join([str(node.formula), *terms]), **node.options)


def note_likely_clusters(
    table: Roster, judged: Sequence[str], skipped: Collection[str], notes: list[Note]
) -> None:
    """Point to a column that groups the rows, if the `judged` columns differ by its groups."""
    columns = [table.columns[name] for name in judged[:_MOST_JUDGED]]
    for name, label in labels_of(table.frame).items():
        series = table.frame[label]
        codes = None if name in skipped else _grouping(series)
        if codes is None:
            continue
        for column in columns:
            if column.name != name and _differs_by_group(column, codes):
                finding = (
                    f"Column {name!r} looks like a cluster: {column.name!r} is alike within its "
                    f"{codes.max() + 1:,} groups. Rows were taken as independent."
                )
                notes.append(remark("likely cluster", finding, f"If it is, pass cluster={name!r}."))
                return


def _grouping(series: pd.Series) -> np.ndarray | None:
    """Number the groups in the order of their labels, if the column could hold clusters."""
    is_number = pd.api.types.is_numeric_dtype(series.dtype)
    if is_missing(series).any() or (is_number and (series.astype(float) % 1).any()):
        return None
    codes, labels = pd.factorize(series if is_number else series.astype(str), sort=True)
    if not _LEAST_CLUSTERS <= len(labels) <= len(series) / 2:
        return None
    # A measurement, unlike a label, leaves the rows in no order.
    is_in_blocks = np.count_nonzero(np.diff(codes)) < 2 * len(labels)
    is_even = np.bincount(codes).min() > 1 and len(labels) > _LONGEST_SCALE
    return codes if is_in_blocks or is_even or not is_number else None


def _differs_by_group(column: Column, codes: np.ndarray) -> bool:
    """Compare neighbouring groups, so that a smooth trend in a measurement does not count."""
    scores = pd.Series(column.values[column.recorded]).rank().to_numpy()
    groups = np.unique(codes[column.recorded], return_inverse=True)[1]
    sizes = np.bincount(groups)
    if len(sizes) < _LEAST_CLUSTERS or len(scores) <= len(sizes):
        return False
    means = np.bincount(groups, scores) / sizes
    within = ((scores - means[groups]) ** 2).sum() / (len(scores) - len(sizes))
    bends = np.diff(means, 2) ** 2 / (1 / sizes[2:] + 4 / sizes[1:-1] + 1 / sizes[:-2])
    # Overlapping differences are correlated, which about halves their degrees of freedom.
    critical = scipy.special.fdtri(len(bends) / 2, len(scores) - len(sizes), 1 - _CHANCE)
    return bool(bends.mean() > max(critical, _LEAST_RATIO) * within)
