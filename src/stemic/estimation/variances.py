"""Variance components: which are on the edge of their range, and how many clusters inform them."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass
from typing import NamedTuple

import numpy as np

from stemic.core.errors import counted, quoted
from stemic.core.notes import Note, doubt, remark
from stemic.estimation.curvature import Spread
from stemic.formula.expressions import ONE
from stemic.model.blocks import Block
from stemic.model.bound import Binding
from stemic.model.effects import VarianceComponents
from stemic.model.frames import Schema
from stemic.model.parameter_map import Parameters

# An entry of a Cholesky factor this near 0, in standard errors, is worth less log-likelihood than
# the climb's precision. One without a standard error is judged on the engine's scale.
_NEAR_ZERO = 0.02
_ROUNDING = 1e-6
_VAGUE_LOG = 0.5  # a log deviation with this standard error is two of them from a deviation of 0
_FEW_CLUSTERS = 10  # below which maximum likelihood understates a variance by over a tenth
_KIND = "between clusters"  # among the schema's statistics
_COUNT = ("clusters", ONE)
_CONSTANT = 1e-9  # a standardised column that varies less within clusters does so by rounding


class _Located(NamedTuple):
    block: Block
    components: VarianceComponents
    positions: np.ndarray  # of its lower triangle, in the whole vector, and mirrored above it


def _brackets(parameters: Parameters) -> Iterator[_Located]:
    for block, span in zip(parameters.blocks, parameters.slices, strict=True):
        for components in block.components:
            yield _Located(block, components, span.start + components.positions)


def factor_entries(parameters: Parameters) -> np.ndarray:
    """Flag the free parameters that are entries of a Cholesky factor of random effects."""
    flags = np.zeros(len(parameters.free), dtype=bool)
    for _, components, positions in _brackets(parameters):
        flags[positions] = True
        flags[positions[0, 0]] = not components.bracket.is_read  # which is a log
    return flags & parameters.free


def _errors(parameters: Parameters, spread: Spread) -> np.ndarray:
    """Standard errors on the engine's scale, with 0 for a parameter that is held."""
    errors = np.zeros(len(parameters.free))
    errors[parameters.free] = np.linalg.norm(spread.root, axis=1)
    return errors


def with_exact_zeros(parameters: Parameters, theta: np.ndarray, spread: Spread) -> np.ndarray:
    """A climb only approaches a variance of zero, or a correlation of ±1. Put it there."""
    errors = _errors(parameters, spread)
    is_small = factor_entries(parameters) & (abs(theta) < _NEAR_ZERO * errors + _ROUNDING)
    result = theta.copy()
    for _, _, positions in _brackets(parameters):
        for k in np.flatnonzero(is_small[positions.diagonal()]):
            column = positions[k:, k]
            result[column[is_small[column]]] = 0.0
    return result


@dataclass(frozen=True, kw_only=True)
class Ranges:
    """The possible values of the parameters that users see, and which sit on an edge."""

    lower: np.ndarray
    upper: np.ndarray
    on_edge: np.ndarray  # a standard deviation of 0, or a correlation of ±1
    undefined: np.ndarray  # a correlation with something that does not vary


def ranges(parameters: Parameters, theta: np.ndarray) -> Ranges:
    values = np.zeros(len(theta))
    if any(_brackets(parameters)):
        values[parameters.visible] = parameters.to_user(theta)
    lower = np.full(len(theta), -np.inf)
    upper = np.full(len(theta), np.inf)
    undefined = np.zeros(len(theta), dtype=bool)
    for _, _, positions in _brackets(parameters):
        is_correlation = ~np.eye(len(positions), dtype=bool)
        is_zero = values[positions.diagonal()] == 0
        lower[positions] = np.where(is_correlation, -1.0, 0.0)
        upper[positions] = np.where(is_correlation, 1.0, np.inf)
        undefined[positions] = is_correlation & (is_zero | is_zero[:, None])
    is_extreme = (values == lower) | (abs(values) > upper - _ROUNDING**2)
    shown = parameters.visible
    return Ranges(
        lower=lower[shown],
        upper=upper[shown],
        on_edge=(is_extreme & parameters.free)[shown],
        undefined=undefined[shown],
    )


def notes_on_variances(binding: Binding, theta: np.ndarray, spread: Spread) -> Iterator[Note]:
    if binding.model.cluster is not None:
        yield from _on_the_edge(binding.parameters, theta)
        yield from _read_but_constant(binding.parameters, spread)
        yield from _few_clusters(binding)


def _on_the_edge(parameters: Parameters, theta: np.ndarray) -> Iterator[Note]:
    test = "compare_lr_test allows for the edge, and a Wald test does not."
    for block, components, positions in _brackets(parameters):
        bracket = components.bracket
        diagonal = positions.diagonal()
        if not (factor_entries(parameters)[diagonal] & (theta[diagonal] == 0)).any():
            continue
        deviations = block.to_user(theta[None, parameters.locate(block.node.name)[1]])[0]
        labels = zip(bracket.labels, deviations[components.deviations], strict=True)
        if constant := [label for label, deviation in labels if deviation == 0]:
            finding = (
                f"In the node {block.node.name!r}, the variance of {quoted(constant)} between "
                "clusters is estimated as zero: they differ no more than chance would make them."
            )
            advice = f"That is the maximum, and the other estimates hold. {test}"
            yield remark("zero variance", finding, advice)
        else:
            finding = (
                f"In the node {block.node.name!r}, the random effects of {bracket.written} are "
                "estimated as perfectly correlated, so one combination of them has zero variance."
            )
            advice = "That is the maximum, but a bracket with fewer terms may fit as well."
            yield remark("singular effects", finding, advice)


def _read_but_constant(parameters: Parameters, spread: Spread) -> Iterator[Note]:
    errors = _errors(parameters, spread)
    uninformed = np.zeros(len(errors), dtype=bool)
    directions = np.hstack([spread.unbounded, spread.flat])
    uninformed[parameters.free] = spread.moving_along(directions, np.eye(len(spread.root)))
    for block, components, positions in _brackets(parameters):
        place = positions[0, 0]
        if components.bracket.is_read and (errors[place] > _VAGUE_LOG or uninformed[place]):
            name = block.node.name
            finding = (
                f"The random intercept of {name!r} may not vary at all, so the coefficients of "
                f"random({name}) are poorly determined, and their standard errors do not hold."
            )
            yield doubt("constant random intercept", finding, f"Remove random({name}).")


def _few_clusters(binding: Binding) -> Iterator[Note]:
    if any(_brackets(binding.parameters)) and binding.units.n_units < _FEW_CLUSTERS:
        finding = (
            f"With only {counted(binding.units.n_units, 'cluster')}, maximum likelihood "
            "understates the variances between them, and Wald intervals are too narrow."
        )
        advice = "Imputations allow for it. For the model's own parameters, use its posterior."
        yield doubt("few clusters", finding, advice)


@dataclass(frozen=True, kw_only=True)
class BetweenClusters:
    """What a node estimates by comparing clusters, and not the rows within them."""

    clusters: int  # that inform it
    spent: int  # degrees of freedom, on fixed terms that are constant in each
    positions: list[int]  # among its parameters


def remember_clusters(binding: Binding) -> None:
    """Add each node's `BetweenClusters` to the schema, for drawing its parameters later."""
    problem = binding.problem
    clusters = binding.units.clusters
    if clusters is None or not problem.is_clustered:
        return
    binding.schema.statistics[_COUNT] = binding.units.n_units
    table = problem.table[: len(clusters.codes)]
    _, first = np.unique(clusters.codes, return_index=True)
    varies = np.array([np.ptp(column - column[first][clusters.codes]) for column in table.T])
    is_constant = varies[problem.program.slots] < _CONSTANT
    parameters = binding.parameters
    for block, span in zip(parameters.blocks, parameters.slices, strict=True):
        if not (block.components or binding.model.is_by_cluster(block.node)):
            continue
        slopes = {term.name for each in block.components for term in each.bracket.terms}
        fixed = [
            j
            for j, column in enumerate(block.columns)
            if block.free[j] and not factor_entries(parameters)[span][j]
            if is_constant[span][j] or column.name in slopes
        ]
        constant = [j for j in fixed if is_constant[span][j]]
        recorded = ~binding.missing.get(block.node.name, np.zeros(len(table), dtype=bool))
        between = BetweenClusters(
            clusters=len(np.unique(clusters.codes[recorded & (binding.units.frequencies > 0)])),
            spent=max(len(constant), 1),
            positions=[each.span.start + j for each in block.main for j in fixed],
        )
        binding.schema.statistics[_KIND, ("col", block.node.name)] = asdict(between)


def between_clusters(schema: Schema, node: str) -> BetweenClusters | None:
    stored = schema.statistics.get((_KIND, ("col", node)))
    return None if stored is None else BetweenClusters(**stored)


def count_of_clusters(schema: Schema) -> int:
    """The number of clusters to which a model that has some was fitted."""
    return int(schema.statistics[_COUNT])
