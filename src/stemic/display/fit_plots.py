"""Plots of the data's patterns, a ranking, and a fit's diagnostics."""

from typing import Any

import numpy as np
import pandas as pd
import scipy
from matplotlib.colors import ListedColormap
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from stemic.choice.ranking import Ranked
from stemic.core.errors import StemicError
from stemic.display.canvas import (
    BLUE,
    GREEN,
    GREY,
    LITERAL,
    PALE,
    RED,
    finished,
    legend_above,
    panels,
    wrapped,
)
from stemic.display.labels import level_name
from stemic.estimation.fitted import Fitted
from stemic.estimation.random_effects import random_effects
from stemic.imputation.completed_sets import CompletedSets
from stemic.imputation.residuals import Residuals, quantile_residuals
from stemic.model.frames import check_frame, is_missing
from stemic.model.response import Response
from stemic.model.units import read_units

_MOST_PATTERNS = 15
_MOST_COLUMNS = 40
_MOST_PANELS = 12
_MOST_TRACES = 9
_MOST_BARS = 25  # larger counts get a histogram
_MANY_ROWS = 50_000  # from which two completed sets give a smooth histogram
_ROWS_PER_MEAN = 30  # of residuals, so that each mean is near normal
_MOST_MEANS = 8
_MOST_LABELS = 25  # of clusters, on an axis
_LETTERS_ACROSS = 32  # that fit side by side under a panel
_LEAST_FOR_GRID = 8  # distinct values, below which their least gap says little of the rounding
_CONSTANT = 1e-6  # the range of a linear predictor, over its size
_IMPUTED = "#BBBBBB"
_SLANTED: dict[str, Any] = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}


def plot_missing(data: pd.DataFrame, *, weights: str | None = None, ax: Any = None) -> Any:
    """Plot the commonest patterns of missing values.

    Parameters
    ----------
    data : DataFrame
    weights : str, optional
        A column of frequency counts.
    ax : matplotlib Axes, optional

    Returns
    -------
    matplotlib Axes
    """
    data = check_frame(data)
    counts = read_units(data, weights).frequencies
    gaps = {str(label): is_missing(data[label]) for label in data.columns if label != weights}
    names = sorted(gaps, key=lambda name: counts @ gaps[name])[-_MOST_COLUMNS:]
    patterns, which = np.unique(
        np.array([gaps[name] for name in names]).T, axis=0, return_inverse=True
    )
    sizes = np.bincount(which.ravel(), counts)
    shown = np.argsort(-sizes, kind="stable")[:_MOST_PATTERNS]
    ax = ax or panels(1, max(2.4 + 0.42 * len(names), 5), 1.9 + 0.26 * len(shown))[0]
    ax.pcolormesh(
        patterns[shown],
        cmap=ListedColormap([PALE, RED]),
        vmin=0,
        vmax=1,
        edgecolors="white",
        linewidth=1.5,
    )
    labels = [
        f"{name} ({counts @ gaps[name]:,.0f})" if gaps[name].any() else name for name in names
    ]
    ax.set_xticks(np.arange(len(names)) + 0.5, labels, **_SLANTED, **LITERAL)
    ax.set_yticks(np.arange(len(shown)) + 0.5, [f"{size:,.0f}" for size in sizes[shown]])
    cut = "Patterns"
    if len(sizes) > len(shown):
        cut = f"The {len(shown)} commonest of {len(sizes):,} patterns"
    ax.set(
        ylim=(len(shown), 0),
        ylabel="Rows",
        xlabel="Column (missing values)",
        title=f"{cut} of missing values, in orange",
    )
    ax.spines[:].set_visible(False)
    ax.tick_params(length=0)
    return finished(ax)


def ranking(result: Ranked, ax: Any) -> Any:
    table = result.table[np.isfinite(result.table["delta"])]
    ax = ax or panels(1, 7.0, 1.0 + 0.32 * len(table))[0]
    styles = {"MCAR": (GREEN, "s"), "MAR": (BLUE, "o"), "MNAR": (RED, "D")}
    for mechanism, (colour, marker) in styles.items():
        if len(rows := np.flatnonzero(table["mechanism"] == mechanism)):
            part = table.iloc[rows]
            ax.errorbar(
                part["delta"],
                rows,
                xerr=2 * part["delta_se"],
                fmt=marker,
                color=colour,
                label=mechanism,
            )
    ax.axvline(0, color=GREY, linewidth=0.8)
    ax.set_yticks(range(len(table)), list(map(str, table.index)), **LITERAL)
    ax.set(
        ylim=(len(table) - 0.5, -0.5),
        xlabel=f"{result.criterion.upper()} above the best, ± 2 sampling errors",
    )
    ax.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    return finished(ax)


def traces(fit: Fitted) -> Any:
    """Plot the parameters that mix most slowly."""
    trace = fit.trace
    moving = trace.loc[:, (trace.max() > trace.min()) & np.isfinite(fit.bse)]
    if moving.empty:
        raise StemicError(
            "No imputed value feeds any node of this model, so there is no chain to plot: one "
            "M-step gave the maximum."
        )
    slowest = (moving.std() / fit.bse[moving.columns]).nlargest(_MOST_TRACES).index
    axes = panels(len(slowest), height=2.0)
    for ax, key in zip(axes, slowest, strict=True):
        ax.axvspan(0, len(trace) // 4, color=PALE)
        ax.plot(trace[key], color=BLUE, linewidth=0.8)
        ax.axhline(fit.params[key], color=RED, linewidth=1.2)
        ax.set_title(wrapped(f"{key[0]}: {key[1]}"), **LITERAL)
        ax.set_xlim(0, len(trace) - 1)
    axes[0].figure.supxlabel("Iteration", fontsize=10)
    _legend(
        axes,
        [
            Line2D([], [], color=BLUE, label="chain"),
            Line2D([], [], color=RED, label="estimate"),
            Patch(color=PALE, label="burn-in"),
        ],
    )
    return finished(axes)


def effects(fit: Fitted) -> Any:
    """Plot each random effect's clusters in order, with two conditional deviations each way."""
    table = random_effects(fit)
    if table.empty:
        raise StemicError(
            "The model has no random effects. Give a node some, as in 'y ~ x + (1 | school)'."
        )
    means = table.xs("mean", axis=1, level="statistic")
    deviations = table.xs("sd", axis=1, level="statistic")
    keys = means.columns[:_MOST_PANELS]
    axes = panels(len(keys), 4.0, 2.8)
    places = np.arange(1, len(table) + 1)
    is_crowded = len(table) > _MOST_LABELS
    for ax, key in zip(axes, keys, strict=True):
        order = np.argsort(means[key].to_numpy(), kind="stable")
        mean = means[key].iloc[order]
        margin = 2 * deviations[key].iloc[order]
        colours = np.where(mean.abs() > margin, RED, BLUE)
        width = 0.6 if is_crowded else 1.2
        ax.vlines(places, mean - margin, mean + margin, colours, linewidth=width, alpha=0.5)
        ax.scatter(places, mean, s=4 if is_crowded else 12, c=colours, linewidths=0, zorder=3)
        ax.axhline(0, color=GREY, linewidth=0.8)
        if not is_crowded:
            ax.set_xticks(places, list(map(level_name, mean.index)), rotation=90, **LITERAL)
        ax.set_xlabel(f"{fit.model.cluster}, in order of its effect", fontsize=9, **LITERAL)
        ax.set_title(wrapped(f"{key[0]}: {key[1]}"), **LITERAL)
    handles = [
        Line2D([], [], color=BLUE, marker="o", markersize=4, label="mean ± 2 SD"),
        Line2D([], [], color=RED, marker="o", markersize=4, label="excludes 0"),
    ]
    _legend(axes, handles)
    return finished(axes)


def _legend(axes: np.ndarray, handles: list[Any]) -> None:
    legend_above(axes[0], handles, len(handles) if len(axes) > 1 else 2)


def imputed(imputations: CompletedSets) -> Any:
    """Compare each column's imputed values with its observed ones."""
    binding = imputations.binding
    rows = binding.units.subjects
    if not binding.imputed:
        raise StemicError("Nothing was imputed, so there is nothing to compare.")
    names = sorted(binding.imputed, key=lambda name: -binding.missing[name].sum())[:_MOST_PANELS]
    enough = 20 if len(rows) < _MANY_ROWS else 2
    sets = [imputations.values(j) for j in range(min(len(imputations), enough))]
    axes = panels(len(names))
    for ax, name in zip(axes, names, strict=True):
        gaps = binding.missing[name][rows]
        observed = binding.values[name][rows][~gaps]
        drawn = np.concatenate([values[name][gaps] for values in sets])
        observed, drawn = (each[~np.isnan(each)] for each in (observed, drawn))  # if not asked
        _draw_distributions(ax, binding.cells[name], observed, drawn)
        ax.set_ylabel("Share")
        ax.set_title(wrapped(f"{name} ({gaps.sum():,} missing)"), **LITERAL)
    _legend(
        axes, [Patch(color=BLUE, alpha=0.6, label="observed"), Patch(color=RED, label="imputed")]
    )
    return finished(axes)


def _draw_distributions(
    ax: Any, response: Response, observed: np.ndarray, drawn: np.ndarray
) -> None:
    low, high = np.quantile(np.r_[observed, drawn], [0.001, 0.998])
    if not response.labels and (response.continuous or high >= _MOST_BARS):
        edges = _edges(observed, low, high)
        styles: list[dict[str, Any]] = [
            {"color": BLUE, "fill": True, "alpha": 0.45},
            {"color": RED},
        ]
        for sample, style in zip((observed, drawn), styles, strict=True):
            shares = np.histogram(sample, edges)[0] / max(len(sample), 1)
            ax.stairs(shares, edges, linewidth=1.5, **style)
        return
    levels = np.array(response.level_values or np.arange(high + 1))
    places = np.arange(len(levels))
    for sample, offset, colour in ((observed, -0.2, BLUE), (drawn, 0.2, RED)):
        shares = (sample[:, None] == levels).sum(axis=0) / max(len(sample), 1)
        ax.bar(places + offset, shares, 0.4, color=colour)
    if response.labels:
        names = list(map(level_name, response.labels))
        is_crowded = len(names) * max(map(len, names)) > _LETTERS_ACROSS
        slant = _SLANTED if is_crowded else {}
        ax.set_xticks(places, names, **slant, **LITERAL)


def _edges(observed: np.ndarray, low: float, high: float) -> np.ndarray:
    """Give each bin as many possible values, or rounded numbers would draw a comb."""
    distinct = np.unique(observed)
    if len(distinct) < _LEAST_FOR_GRID or high <= low:
        return np.linspace(low, high, _MOST_BARS)
    step = np.diff(distinct).min()
    width = step * np.ceil((high - low) / _MOST_BARS / step)
    origin = distinct[0] - step / 2
    first = np.floor((low - origin) / width)
    last = np.ceil((high - origin) / width)
    return origin + width * np.arange(first, last + 1)


def residuals(fit: Fitted) -> Any:
    """For each node, residuals against the predictor, and for numbers against normal quantiles."""
    plots = []
    # Numbers come first, so that no node's pair of panels is split between rows.
    checks = sorted(quantile_residuals(fit), key=lambda check: bool(check.block.response.labels))
    for check in checks:
        if not check.block.response.labels:
            plots.append((_against_quantiles, check))
        plots.append((_against_predictor, check))
    axes = panels(len(plots), 2.6, 2.3, across=4)
    for ax, (draw, check) in zip(axes, plots, strict=True):
        draw(ax, check)
        ax.set_title(wrapped(check.block.node.name, 26), **LITERAL)
    axes[0].figure.supylabel("Quantile residual", fontsize=10)
    handles = [
        Line2D([], [], color=BLUE, marker="o", linestyle="", label="observed"),
        Line2D([], [], color=_IMPUTED, marker="o", linestyle="", label="imputed"),
        Line2D([], [], color=RED, marker="o", label="mean ± 2 SE"),
    ]
    _legend(axes, handles)
    return finished(axes)


def _against_quantiles(ax: Any, check: Residuals) -> None:
    order = np.argsort(check.values, kind="stable")
    quantiles = scipy.special.ndtri((np.arange(len(order)) + 0.5) / len(order))
    colours = np.where(check.imputed[order], _IMPUTED, BLUE)
    ax.scatter(quantiles, check.values[order], s=5, c=colours, alpha=0.8, linewidths=0)
    ax.axline((0, 0), slope=1, color=GREY, linewidth=0.8)
    ax.set_xlabel("Normal quantile", fontsize=9)


def _against_predictor(ax: Any, check: Residuals) -> None:
    order = np.argsort(check.predictor, kind="stable")
    x = check.predictor[order]
    y = check.values[order]
    colours = np.where(check.imputed[order], _IMPUTED, BLUE)
    ax.scatter(x, y, s=5, c=colours, alpha=0.35, linewidths=0)
    is_constant = np.ptp(x) <= _CONSTANT * np.abs(x).max()
    count = 1 if is_constant else int(np.clip(len(x) // _ROWS_PER_MEAN, 1, _MOST_MEANS))
    groups = np.array_split(np.arange(len(x)), count)
    ax.axhline(0, color=GREY, linewidth=0.8)
    ax.errorbar(
        [x[group].mean() for group in groups],
        [y[group].mean() for group in groups],
        [2 / np.sqrt(len(group)) for group in groups],
        fmt="o-",
        color=RED,
        markersize=3,
        linewidth=1.2,
    )
    if is_constant:
        ax.set_xticks([x[0]], [f"{x[0]:.3g}"])
    else:
        ax.locator_params(axis="x", nbins=4)
    ax.set_xlabel("Linear predictor", fontsize=9)
