"""Refuse random effects that the clusters' rows cannot tell apart."""

import numpy as np

from stemic.core.errors import StemicError, counted, listing
from stemic.core.linear_algebra import dependencies, sum_by
from stemic.model.blocks import Block
from stemic.model.clusters import Clusters

_FEWEST_CLUSTERS = 3  # two leave a variance one degree of freedom
_TOLERANCE = 1e-10  # of a squared length, below which a variance has no digits left


def check_effects(
    block: Block, design: np.ndarray, frequencies: np.ndarray, clusters: Clusters
) -> None:
    """`design` has the terms of all the brackets. `frequencies` is 0 where a row says nothing."""
    name = block.node.name
    written = listing(map(str, block.node.formula.random))
    sizes = np.bincount(clusters.codes, frequencies)
    if (count := int(np.count_nonzero(sizes))) < _FEWEST_CLUSTERS:
        raise StemicError(
            f"The node for {name!r} has {counted(count, 'cluster')} of {clusters.column!r} from "
            f"which to estimate the variance of {written}, and needs {_FEWEST_CLUSTERS}. For so "
            f"few, use the fixed term C({clusters.column})."
        )
    if not any(block.free[each.deviations].any() for each in block.components):
        return
    has_own_noise = _noise_is_estimated(block)
    effects = design.shape[1]
    if sizes.max() < effects + has_own_noise:
        raise StemicError(
            f"In the node for {name!r}, {written} gives each cluster "
            f"{counted(effects, 'random effect')}, and no cluster of {clusters.column!r} has more "
            f"than {counted(sizes.max(), 'row')} to tell them from each other and from noise. "
            "Remove some of those terms."
        )
    products = (design * frequencies[:, None])[:, :, None] * design[:, None]
    by_cluster = sum_by(clusters.codes, products.reshape(len(design), -1), len(clusters))
    gram = _gram_of_variances(block, by_cluster.reshape(-1, effects, effects), frequencies.sum())
    gram = gram if has_own_noise else gram[:-1, :-1]
    if dependencies(gram, _TOLERANCE * gram.diagonal()):
        raise StemicError(
            f"In the node for {name!r}, the rows of each cluster cannot tell apart the random "
            f"effects of {written}. A term can have a random slope only if it varies within "
            "clusters, and is not a combination of the others. Remove such terms from the brackets."
        )


def _noise_is_estimated(block: Block) -> bool:
    """Whether a random effect of each single row would pass for the family's own spread."""
    if block.family.support == "count":
        return bool(block.family.parameters)
    return block.log_scale is None or bool(block.free[block.log_scale])


def _gram_of_variances(block: Block, products: np.ndarray, rows: float) -> np.ndarray:
    """Inner products of what each variance component, and then noise, adds to the rows' covariance.

    A component adds Z E Z' in each cluster, where E marks its place. `products` holds each Z'Z.
    """
    size = products.shape[1]
    places = []
    first = 0
    for components in block.components:
        end = first + len(components.bracket.terms)
        for i in range(first, end):
            for k in range(first, i + 1):
                places.append(np.zeros((size, size)))
                places[-1][i, k] = places[-1][k, i] = 1.0
        first = end
    marks = np.array(places)
    fourth = np.einsum("jbc,jda->abcd", products, products, optimize=True)
    between = np.einsum("pab,abcd,qcd->pq", marks, fourth, marks, optimize=True)
    with_noise = np.einsum("pab,ab->p", marks, products.sum(axis=0))
    return np.block([[between, with_noise[:, None]], [with_noise, rows]])
