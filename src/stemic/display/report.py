"""One self-contained HTML page."""

import base64
import functools
import io
import os
import platform
from collections.abc import Callable, Mapping
from importlib import metadata, resources
from typing import Any

import jinja2
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from stemic.choice.ranking import Ranked
from stemic.core.errors import StemicError, counted
from stemic.core.handle import unwrapped
from stemic.core.notes import Note, doubts
from stemic.core.text import Block, Code, Heading, Notes, Table, as_html
from stemic.display import fit_plots, result_plots
from stemic.display.curve_summary import curve_summary
from stemic.display.sensitivity_plots import plot_curve
from stemic.display.summaries import (
    criterion_name,
    fit_summary,
    inference_summary,
    ranking_summary,
)
from stemic.imputation.completed_sets import doubts_for_imputing, impute
from stemic.inference.intervals import Inferred
from stemic.io.write import check_report_target, write_text
from stemic.mnar.curve import Curve
from stemic.model.frames import is_missing

Item = dict[str, Any]


def _text(*blocks: Block) -> Item:
    return {"html": as_html(blocks)}


def _figure(draw: Callable[[], Any], caption: str) -> Item:
    try:
        with plt.ioff():
            figure = np.ravel(draw())[0].figure
    except StemicError as error:  # there is nothing to draw, and the message says why
        return _text(str(error))
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=130, metadata={"Software": None})
    plt.close(figure)
    return {
        "image": base64.b64encode(buffer.getvalue()).decode(),
        "caption": caption,
        "width": round(90 * figure.get_figwidth()),
    }


def _data(ranking: Ranked, measures: pd.DataFrame | None) -> list[Item]:
    binding = ranking.best.binding
    frame = binding.frame
    weights = binding.units.frequencies
    total = ranking.best.nobs
    gaps = {str(label): mask for label in frame.columns if (mask := is_missing(frame[label])).any()}
    whole = weights @ ~np.any([np.zeros(len(frame), dtype=bool), *gaps.values()], axis=0)
    table = pd.DataFrame({"missing": {name: int(weights @ mask) for name, mask in gaps.items()}})
    table["share"] = table["missing"] / total
    readings = []
    if measures is not None:
        readings.append(
            _text(Heading("How each column was read"), Table(measures.rename_axis(None)))
        )
    return [
        _text(
            f"{counted(total, 'row')}, of which {whole:,.0f} ({whole / total:.0%}) are complete.",
            Table(table, {"share": ".1%"}),
        ),
        _figure(
            lambda: fit_plots.plot_missing(frame, weights=binding.units.column),
            "Each line is one pattern, with the number of rows that have it.",
        ),
        *readings,
    ]


def _ranking(ranking: Ranked) -> list[Item]:
    models = [
        block
        for name, fit in ranking.fits.items()
        for block in (Heading(str(name)), Code(repr(fit.model)))
    ]
    plots = []
    if len(ranking.fits) > 1:
        caption = "A bar that reaches zero marks a candidate that another sample could put first."
        plots.append(_figure(lambda: fit_plots.ranking(ranking, None), caption))
    return [
        _text(
            "Each candidate is a joint model of the same observed data, and a lower criterion is "
            "better. llf is the log-likelihood and llf_se its integration error. delta is the "
            "distance from the best, and delta_se its sampling error. MCAR, MAR and MNAR mean that "
            "missingness depends on no value, on observed values only, or on missing ones too.",
            *ranking_summary(ranking),
        ),
        *plots,
        _text(*models) | {"collapsed": "Every candidate's formulas"},
    ]


def _diagnostics(ranking: Ranked, about_draws: list[Note]) -> list[Item]:
    fit = ranking.best
    of_clusters = []
    if any(block.components for block in fit.parameters.blocks):
        caption = "Each cluster's random effects, given its rows. Small clusters shrink to zero."
        of_clusters.append(_figure(lambda: fit_plots.effects(fit), caption))
    return [
        *of_clusters,
        _text(Notes(about_draws)),
        _figure(
            lambda: fit_plots.imputed(impute(fit, 10, None, False, ranking.seed)),
            "Imputed values should be plausible. They can rightly differ from the observed ones, "
            "unless the data are MCAR.",
        ),
        _figure(
            lambda: fit_plots.residuals(fit),
            "If a node is right, its points follow the diagonal and its means stay near zero.",
        ),
        _figure(
            lambda: fit_plots.traces(fit),
            "The parameters that mix most slowly. The chain only gives the maximiser its start, "
            "so a short one need not have reached the estimate.",
        ),
    ]


def _chosen_model(ranking: Ranked) -> list[Item]:
    heading, *rest, notes = fit_summary(ranking.best)
    sentences = [block for block in rest if isinstance(block, str)]  # the criteria and the design
    estimates = rest[len(sentences) :]
    return [
        _text(Code(repr(ranking.best.model)), heading, *sentences, notes),
        _text(*estimates) | {"collapsed": "Its estimates"},
    ]


def _analyses(named: dict[Any, Inferred]) -> list[Item]:
    items = []
    for name, result in named.items():
        heading = [Heading(str(name))] if len(named) > 1 else []
        items.append(_text(*heading, *inference_summary(result)))
    return [
        *items,
        _figure(lambda: result_plots.plot_methods(named), "Each term has its own scale."),
    ]


def _sensitivity(curve: Curve) -> list[Item]:
    caption = "How the conclusion moves as the missing values depart from MAR."
    return [_text(*curve_summary(curve)), _figure(functools.partial(plot_curve, curve), caption)]


def _named_results(results: Any) -> dict[Any, Inferred]:
    if results is None:
        return {}
    if not isinstance(results, Mapping):
        results = {getattr(results, "method", ""): results}
    named = {name: unwrapped(result) for name, result in results.items()}
    if not all(isinstance(result, Inferred) for result in named.values()):
        raise StemicError("results= takes what infer or pool returns, or a dict of them.")
    return named


def _curves(sensitivity: Any) -> list[Curve]:
    if sensitivity is None:
        return []
    given = sensitivity if isinstance(sensitivity, list | tuple) else [sensitivity]
    curves = list(map(unwrapped, given))
    if not all(isinstance(curve, Curve) for curve in curves):
        raise StemicError("sensitivity= takes what sensitivity returns, or a list of them.")
    return curves


def write_report(
    ranking: Ranked,
    path: str | os.PathLike[str],
    results: Any,
    sensitivity: Any,
    title: str,
    measures: pd.DataFrame | None = None,
) -> None:
    check_report_target(path)
    named = _named_results(results)
    curves = _curves(sensitivity)
    # An analysis has judged its own imputations.
    about_draws = [] if named else doubts_for_imputing(ranking.best)
    sections = {
        "Data": _data(ranking, measures),
        "Ranking": _ranking(ranking),
        "The chosen model": _chosen_model(ranking),
        "Diagnostics": _diagnostics(ranking, about_draws),
    }
    if named:
        sections["Analysis"] = _analyses(named)
    if curves:
        sections["Sensitivity"] = [item for curve in curves for item in _sensitivity(curve)]
    parts: list[Any] = [ranking, *named.values(), *curves]
    notes = [*(note for part in parts for note in part.notes), *about_draws]
    seeds = {
        "the ranking": ranking.seed,
        **{f"the analysis '{name}'": r.seed for name, r in named.items()},
        **{f"sensitivity analysis {i}": c.seed for i, c in enumerate(curves, 1)},
    }
    versions = {"stemic": metadata.version("stemic"), "Python": platform.python_version()}
    versions |= {name: metadata.version(name) for name in ("numpy", "scipy", "pandas", "numba")}
    template = resources.files(__package__).joinpath("report.html").read_text(encoding="utf-8")
    page = (
        jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
        .from_string(template)
        .render(
            title=title,
            sections=sections,
            winner=ranking.winner,
            n_candidates=len(ranking.table),
            criterion=criterion_name(ranking),
            versions=versions,
            seeds={name: seed for name, seed in seeds.items() if seed is not None},
            doubts=list(dict.fromkeys(doubts(notes))),
        )
    )
    write_text(path, page)
