"""Reconcile the clusters or the design of a fit with those that its analysis allows for."""

import dataclasses
from collections.abc import Sequence

from stemic.core.errors import StemicError, quoted
from stemic.core.notes import Note, doubt
from stemic.formula.parsing import Formula, Term, quote
from stemic.inference.coefficients import Coefficients
from stemic.model.bound import Binding
from stemic.model.clusters import Clusters
from stemic.model.design_matrix import declared_categories
from stemic.model.specification import NodeSpec, Role
from stemic.model.units import Units

_FEW_CLUSTERS = 15  # below it, resampled intervals cover less often than they claim


def units_to_resample(units: Units, groupings: Sequence[Clusters]) -> Units:
    """Resample by the coarsest grouping, so that the clusters of every other stay whole."""
    if not groupings or units.survey is not None:
        return units
    coarsest = min(groupings, key=len)
    for other in groupings:
        if not other.is_nested_in(coarsest):
            raise StemicError(
                f"The groupings {quoted([coarsest.column, other.column])} are crossed, so no "
                "resample can keep the clusters of both whole. Use one grouping in the model "
                "and the analysis, or method='rubin'."
            )
    return dataclasses.replace(units, clusters=coarsest)


def notes_on_resampling(units: Units, example: Coefficients) -> list[Note]:
    if units.clusters is not None and units.n_units < _FEW_CLUSTERS:
        finding = (
            f"There are only {units.n_units} clusters of {units.clusters.column!r} to resample, "
            "so the intervals are rough."
        )
        return [doubt("few clusters", finding, "Compare with method='rubin'.")]
    if units.are_subjects and example.follows_units:
        finding = (
            "The analysis has groups, but single rows were resampled, so the intervals can be far "
            "too narrow."
        )
        advice = "Take the groups from a column of the data that is not among the predictors."
        return [doubt("rows resampled", finding, advice)]
    return []


def notes_on_own_variance(binding: Binding, example: Coefficients) -> list[Note]:
    """For a method that takes the analysis's word for its variance."""
    cluster = binding.model.cluster
    if example.follows_units or (cluster is None and binding.units.survey is None):
        return []
    if cluster is not None:
        what = f"the clusters of {cluster!r}"
        remedy = f"add (1 | {quote(cluster)}) to an st.Regression"
    else:
        what = "the survey's design"
        remedy = "pass an st.Regression"
    finding = (
        f"These intervals rest on the analysis's own variance, which is not known to allow for "
        f"{what}. If it does not, they can be far too narrow."
    )
    advice = f"Use method='von_hippel', which does, or {remedy}."
    return [doubt("independent rows", finding, advice)]


def check_levels(formula: Formula, cluster: str, imputed: set[str], binding: Binding) -> list[Note]:
    """Doubt imputations that lack the random effects of the analysis for which they serve.

    They belong in the outcome's node, or failing that in the node of each imputed column.
    """
    nodes = binding.model.with_role(Role.VALUES)
    of_outcome = [node for node in nodes if node.column in formula.response_columns]
    deciding = of_outcome or [node for node in nodes if node.column in imputed]
    if single := [node.column for node in deciding if not _has_clusters(node, cluster, binding)]:
        finding = (
            f"The analysis allows for the clusters of {cluster!r}, but the imputation model treats "
            f"the rows of {quoted(single)} as independent. That shrinks the variance between "
            "clusters, and biases estimates and their errors."
        )
        advice = "Give the model a node for the outcome, with the analysis's random effects."
        return [doubt("single-level imputation", finding, advice)]
    slopes = formula.random_slopes
    if lacking := [t.name for t in slopes if not any(_varies(t, node) for node in of_outcome)]:
        finding = (
            f"The imputation model lacks the analysis's random slope of {quoted(lacking)}, so its "
            "variance and the error of that slope are too small."
        )
        advice = f"Give the outcome's node {' + '.join(map(str, formula.random))}."
        return [doubt("no random slope", finding, advice)]
    return []


def _has_clusters(node: NodeSpec, cluster: str, binding: Binding) -> bool:
    """Whether a node has an effect for each cluster, random or fixed."""
    is_text = binding.schema.levels.get(cluster) is not None
    fixed = node.formula.columns if is_text else declared_categories(node.formula)
    return cluster in (*fixed, node.cluster)


def _varies(term: Term, node: NodeSpec) -> bool:
    return any(set(term.columns) <= set(other.columns) for other in node.formula.random_slopes)
