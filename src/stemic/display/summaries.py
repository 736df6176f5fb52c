"""How results print."""

import collections

import numpy as np
import pandas as pd

from stemic.choice.ranking import Ranked
from stemic.choice.search import SearchPath
from stemic.core.errors import counted, listing
from stemic.core.notes import remark
from stemic.core.text import Block, Code, Heading, Notes, Table
from stemic.display.labels import level_name
from stemic.estimation.fitted import Fitted
from stemic.estimation.posterior import PosteriorDraws
from stemic.estimation.variances import count_of_clusters
from stemic.imputation.completed_sets import SOURCES, CompletedSets
from stemic.inference.intervals import RATIOS, Inferred
from stemic.model import parameter_map as parameters
from stemic.model.specification import literal

_SHARES = dict.fromkeys(["fmi", "selected", "importance", "positive", "negative"], ".2f")
_WALD_UNDER_MNAR = remark(
    "wald under mnar",
    "These Wald intervals see one peak of the likelihood, and under MNAR can cover far less often "
    "than they claim.",
    "Report conf_int(method='profile').",
)


def fit_summary(fit: Fitted) -> list[Block]:
    bic = f", BIC {fit.criterion('bic'):.2f}" if fit.sandwich is None else ""
    blocks: list[Block] = [
        Heading(
            f"{fit.mechanism} model of {counted(fit.nobs, 'row')}{_in_clusters(fit)}, with "
            f"{counted(fit.n_params, 'parameter')}{'' if fit.converged else ' (not converged)'}"
        ),
        f"Log-likelihood {fit.llf:.3f} ± {fit.llf_se:.3f}, AIC {fit.criterion('aic'):.2f}{bic}",
    ]
    if fit.sandwich is not None:
        blocks.append(
            f"Weighted by {fit.sandwich.design!r}, with {counted(fit.sandwich.df, 'degree')} of "
            "freedom. Errors and the AIC are design-based, and the mean design effect is "
            f"{fit.mean_design_effect:.2f}."
        )
    table = pd.concat([fit.params, fit.bse, fit.wald_intervals(0.05)], axis=1)
    on_edge = pd.Series(fit.ranges.on_edge, table.index)
    for block in fit.parameters.blocks:
        if not block.visible.any():
            continue
        part = table.xs(block.node.name, level="node").rename_axis(None)
        remarks = np.select(
            [on_edge[block.node.name], part["se"] == 0, np.isinf(part["se"])],
            ["on the edge", "fixed", "undetermined"],
            "",
        )
        part.loc[(part["se"] == 0) | np.isinf(part["se"]), ["lower", "upper"]] = np.nan
        blocks += [
            Heading(_title(block)),
            Table(part.assign(**{"": remarks}) if any(remarks) else part),
        ]
    pointer = [_WALD_UNDER_MNAR] if fit.mechanism == "MNAR" and fit.sandwich is None else []
    return [*blocks, Notes([*fit.notes, *pointer])]


def _in_clusters(fit: Fitted) -> str:
    if fit.model.cluster is None:
        return ""
    return (
        f" in {counted(count_of_clusters(fit.layout.schema), 'cluster')} of {fit.model.cluster!r}"
    )


def _level(label: object) -> str:
    return repr(label) if isinstance(label, str) else level_name(label)


def _title(block: parameters.Block) -> str:
    node = block.node
    labels = block.response.labels
    match block.family.support:
        case _ if node.is_latent:
            meaning = "latent classes, each against class 1" if labels else "latent trait"
        case "binary" if node.is_missingness:
            meaning = f"{node.link} of being missing"
        case "binary":
            meaning = f"{node.kind}, modelling {_level(labels[1])} against {_level(labels[0])}"
        case "nominal":
            meaning = f"{node.kind}, modelling each level against {_level(labels[0])}"
        case "ordered":
            meaning = f"{node.kind}, {' < '.join(map(level_name, labels))}"
        case _ if block.family.has_baseline:
            meaning = f"{node.kind}, in log hazard ratios"
        case _ if block.family.learns_transformation:
            spent = counted(block.response.transformation.degrees_of_freedom, "parameter")
            meaning = f"{node.kind}, on the scale of a map with {spent}"
        case _:
            meaning = node.kind
    per = "" if node.per is None else f", with one value per {node.per!r}"
    # The other options show in the table, or do not bear on it.
    recorded = "".join(
        f", {option}={literal(value)}"
        for option, value in node.recording.options.items()
        if option in ("bounds", "clipped", "below", "above", "where")
    )
    return f"{node.name}: {meaning}{per}{recorded}"


def inference_summary(result: Inferred) -> list[Block]:
    blocks: list[Block] = [Heading(f"{result.title}, with {100 * (1 - result.alpha):g}% intervals")]
    regression = result.predictor.regression if result.predictor else None
    blocks += [Code(repr(regression))] if regression else []
    formats = {"df": ".0f", "p": ".2g", "mc_error": ".2g", **_SHARES}
    blocks.append(Table(result.table.rename_axis(None), formats))
    if regression and regression.family in RATIOS and len(ratios := result.ratios()):
        blocks.append(
            Table(ratios.rename(columns={"ratio": RATIOS[regression.family]}).rename_axis(None))
        )
    if (components := result.components) is not None:
        blocks += [
            f"Random effects of {components.n_clusters:,} clusters of {components.cluster!r}, by "
            f"{components.likelihood}:",
            Table(components.table().to_frame()),
        ]
    if result.wins is not None:
        blocks.append(
            Table(
                result.wins.to_frame("share of resamples won").rename_axis(None),
                {"share of resamples won": ".3f"},
            )
        )
    return [*blocks, Notes(result.notes)]


def criterion_name(ranking: Ranked) -> str:
    return ranking.criterion.upper() if ranking.best.sandwich is None else "design-based AIC"


def ranking_summary(ranking: Ranked) -> list[Block]:
    rival = ["bic"] if ranking.best.sandwich is None else []
    shown = dict.fromkeys(["aic", ranking.criterion, *rival, "delta", "delta_se"], ".1f")
    formats = {"llf": ".2f", "llf_se": ".3f", "n_params": ".0f", **shown, "weight": ".3f"}
    title = f"{counted(len(ranking.table), 'candidate')} ranked by {criterion_name(ranking)}"
    return [
        Heading(f"{title}, on {counted(ranking.best.nobs, 'row')}"),
        Table(ranking.table[["mechanism", *formats]].rename_axis(None), formats),
        Notes(ranking.notes),
    ]


def search_summary(search: SearchPath) -> list[Block]:
    return [
        Heading(f"Stepwise search by {search.criterion.upper()}"),
        Table(search.path, {"llf": ".2f", search.criterion: ".1f"}),
        Code(repr(search.best.model)),
        Notes(search.notes),
    ]


def posterior_summary(posterior: PosteriorDraws) -> list[Block]:
    return [
        Heading(f"Posterior from {counted(len(posterior.draws), 'draw')}"),
        f"Smallest effective sample size {posterior.ess:.0f}, DIC {posterior.dic:.2f}, effective "
        f"parameters {posterior.p_dic:.1f}",
        Table(posterior.table, {"ess": ".0f"}),
        Notes(posterior.notes),
    ]


def imputations_summary(sets: CompletedSets) -> list[Block]:
    binding = sets.binding
    filled = listing(
        (f"{name} ({binding.units.count(binding.missing[name]):,})" for name in binding.imputed),
        20,
    )
    source = f"Each draws its parameters from {SOURCES[sets.source]}. " if sets.source else ""
    kind = "proper imputation" if sets.proper else "improper imputation"
    return [
        Heading(f"{counted(len(sets), kind)} of {counted(binding.units.n, 'row')}"),
        f"{source}Cells filled: {filled or 'none'}.{_origins(sets)}",
        Notes(sets.notes),
    ]


def _origins(sets: CompletedSets) -> str:
    counts = collections.Counter(name for name, _ in sets.origins).most_common()
    if not counts:
        return ""
    if len(counts) == 1:
        return f" They come from the candidate {counts[0][0]!r}."
    shares = listing(f"{count} from {name!r}" for name, count in counts)
    return f" The candidates predict best together, so they share the sets: {shares}."
