"""Plots of the data's patterns, a ranking, and a fit's diagnostics."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import scipy
from matplotlib.colors import ListedColormap
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from stemic.core.errors import StemicError
from stemic.display.canvas import BLUE, GREEN, GREY, PALE, RED, finished, panels, wrapped
from stemic.model.frames import check_frame, is_missing
from stemic.model.units import read_units

if TYPE_CHECKING:
    from stemic.choice.ranking import Ranked
    from stemic.estimation.fitted import Fitted
    from stemic.imputation.completed_sets import CompletedSets

_MOST_PATTERNS, _MOST_COLUMNS, _MOST_PANELS = 15, 40, 12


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
    counts = read_units(check_frame(data), weights).frequencies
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
    ax.set_xticks(
        np.arange(len(names)) + 0.5, labels, rotation=45, ha="right", rotation_mode="anchor"
    )
    ax.set_yticks(np.arange(len(shown)) + 0.5, [f"{size:,.0f}" for size in sizes[shown]])
    cut = (
        f"The {len(shown)} commonest of {len(sizes):,} patterns"
        if len(sizes) > len(shown)
        else "Patterns"
    )
    ax.set(
        ylim=(len(shown), 0),
        ylabel="Rows",
        xlabel="Column (missing values)",
        title=f"{cut} of missing values, in orange",
    )
    ax.spines[:].set_visible(False)
    ax.tick_params(length=0)
    return finished(ax)


def ranking(result: "Ranked", ax: Any) -> Any:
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
    ax.set_yticks(range(len(table)), list(map(str, table.index)))
    ax.set(
        ylim=(len(table) - 0.5, -0.5),
        xlabel=f"{result.criterion.upper()} above the best, ± 2 sampling errors",
    )
    ax.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    return finished(ax)


def traces(fit: "Fitted") -> Any:
    """Plot the parameters that mix most slowly."""
    trace = fit.trace
    moving = trace.loc[:, (trace.max() > trace.min()) & np.isfinite(fit.bse)]
    if moving.empty:
        raise StemicError(
            "No imputed value feeds any node of this model, so there is no chain to plot: one "
            "M-step gave the maximum."
        )
    slowest = (moving.std() / fit.bse[moving.columns]).nlargest(9).index
    axes = panels(len(slowest), height=2.0)
    for ax, key in zip(axes, slowest, strict=True):
        ax.axvspan(0, len(trace) // 4, color=PALE)
        ax.plot(trace[key], color=BLUE, linewidth=0.8)
        ax.axhline(fit.params[key], color=RED, linewidth=1.2)
        ax.set(title=wrapped(f"{key[0]}: {key[1]}"), xlim=(0, len(trace) - 1))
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


def _legend(axes: np.ndarray, handles: list[Any]) -> None:
    axes[0].figure.legend(
        handles=handles,
        loc="outside upper center",
        ncols=len(handles) if len(axes) > 1 else 2,
        frameon=False,
        fontsize=9,
    )


def imputed(imputations: "CompletedSets") -> Any:
    binding, rows = imputations.binding, imputations.binding.units.subjects
    if not binding.cells:
        raise StemicError("Nothing was imputed, so there is nothing to compare.")
    names = sorted(binding.cells, key=lambda name: -binding.missing[name].sum())[:_MOST_PANELS]
    sets = [
        imputations.values(j) for j in range(min(len(imputations), 20 if len(rows) < 50_000 else 2))
    ]
    axes = panels(len(names))
    for ax, name in zip(axes, names, strict=True):
        response, gaps = binding.cells[name], binding.missing[name][rows]
        samples = [
            binding.values[name][rows][~gaps],
            np.concatenate([values[name][gaps] for values in sets]),
        ]
        low, high = np.quantile(np.concatenate(samples), [0.001, 0.998])
        if response.labels or (not response.continuous and high < 25):
            levels = np.array(response.level_values or np.arange(high + 1))
            for sample, offset, colour in zip(samples, (-0.2, 0.2), (BLUE, RED), strict=True):
                ax.bar(
                    np.arange(len(levels)) + offset,
                    (sample[:, None] == levels).sum(axis=0) / max(len(sample), 1),
                    0.4,
                    color=colour,
                )
            if response.labels:
                ax.set_xticks(
                    range(len(levels)),
                    list(map(str, response.labels)),
                    rotation=45 * (len(levels) > 4),
                )
            ax.set_ylabel("Share")
        else:
            for sample, colour in zip(samples, (BLUE, RED), strict=True):
                heights, edges = np.histogram(sample, np.linspace(low, high, 25))
                ax.stairs(
                    heights / max(len(sample), 1),
                    edges,
                    color=colour,
                    linewidth=1.5,
                    fill=colour == BLUE,
                    alpha=0.45 if colour == BLUE else 1,
                )
            ax.set_ylabel("Share")
        ax.set_title(wrapped(f"{name} ({gaps.sum():,} missing)"))
    _legend(
        axes, [Patch(color=BLUE, alpha=0.6, label="observed"), Patch(color=RED, label="imputed")]
    )
    return finished(axes)


def residuals(fit: "Fitted") -> Any:
    """For each node, residuals against the predictor, and for numbers against normal quantiles."""
    from stemic.imputation.residuals import quantile_residuals

    checks = [
        (r, shape)
        for r in quantile_residuals(fit)
        for shape in (True, False)
        if not (shape and r.block.response.labels)
    ]
    axes = panels(len(checks), 2.6, 2.3, across=4)
    for ax, (check, shape) in zip(axes, checks, strict=True):
        n = len(check.values)
        order = np.argsort(check.values if shape else check.predictor, kind="stable")
        x, y = (
            scipy.special.ndtri((np.arange(n) + 0.5) / n) if shape else check.predictor[order],
            check.values[order],
        )
        ax.scatter(
            x,
            y,
            s=5,
            c=np.where(check.imputed[order], "#BBBBBB", BLUE),
            alpha=0.8 if shape else 0.35,
            linewidths=0,
        )
        if shape:
            ax.axline((0, 0), slope=1, color=GREY, linewidth=0.8)
        else:
            groups = np.array_split(np.arange(n), int(np.clip(n // 30, 1, 8)) if np.ptp(x) else 1)
            ax.axhline(0, color=GREY, linewidth=0.8)
            ax.errorbar(
                [x[g].mean() for g in groups],
                [y[g].mean() for g in groups],
                [2 / np.sqrt(len(g)) for g in groups],
                fmt="o-",
                color=RED,
                markersize=3,
                linewidth=1.2,
            )
        ax.set_title(wrapped(check.block.node.name, 26))
        ax.set_xlabel("Normal quantile" if shape else "Linear predictor", fontsize=9)
    axes[0].figure.supylabel("Quantile residual", fontsize=10)
    dots = [
        Line2D([], [], color=c, marker="o", linestyle="", label=label)
        for c, label in ((BLUE, "observed"), ("#BBBBBB", "imputed"))
    ]
    _legend(axes, [*dots, Line2D([], [], color=RED, marker="o", label="mean ± 2 SE")])
    return finished(axes)
