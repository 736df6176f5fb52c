"""Plots of a sensitivity analysis."""

from typing import Any

import numpy as np
import pandas as pd
import scipy
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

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
from stemic.mnar.curve import AxisTitle, Curve

_ABOVE, _BELOW = "#BFDDF0", "#F8D8BF"
_SMALLEST_P = 1e-300  # keeps a χ² quantile finite


def plot_curve(curve: Curve, term: Any = None) -> np.ndarray:
    if term is None and curve.terms:
        term = curve.by_interest()[0]
    return _one_way(curve, term) if len(curve.axes) == 1 else _tipping_map(curve, term)


def _label(axis: AxisTitle) -> str:
    if axis.scale is None:
        return wrapped(f"Coefficient of {axis.label}", 60)
    label = wrapped(axis.label[0].upper() + axis.label[1:], 60)
    return label if axis.scale in axis.label else f"{label}\n({axis.scale})"


def _one_way(curve: Curve, term: Any) -> np.ndarray:
    heights = {"implied": 1.0}
    if term is not None:
        heights = {"analysis": 2.2, **heights}
    if curve.has_likelihood:
        heights["profile"] = 1.0
    ratios = list(heights.values())
    height = 1.45 * sum(ratios) / len(ratios) + 0.15
    axes = panels(len(ratios), 6.6, height, across=1, sharex=True, height_ratios=ratios)
    panel = dict(zip(heights, axes, strict=True))
    for ax in axes:
        for i, (low, high) in enumerate(curve.not_rejected or ()):
            label = None if i else "not rejected by the data"
            ax.axvspan(low, high, color=GREEN, alpha=0.13, linewidth=0, label=label)
    if term is not None:
        _draw_analysis(panel["analysis"], curve, term)
    _draw_implied(panel["implied"], curve)
    if curve.has_likelihood:
        _draw_profile(panel["profile"], curve)
    axes[-1].set_xlabel(_label(curve.axes[0]), **LITERAL)
    if handles := axes[0].get_legend_handles_labels()[0]:
        legend_above(axes[0], handles, 4)
    axes[0].figure.align_ylabels()
    return finished(axes)


def _draw_analysis(ax: Axes, curve: Curve, term: Any) -> None:
    table = curve.of(term)
    label = f"{100 * (1 - curve.alpha):g}% interval"
    ax.fill_between(
        table.index, table["lower"], table["upper"], color=BLUE, alpha=0.2, linewidth=0, label=label
    )
    ax.plot(table["estimate"], "o-", color=BLUE, markersize=4, label="estimate")
    ax.axhline(0, color=GREY, linewidth=0.8)
    point = float(curve.tipping_point(term))
    if np.isfinite(point):
        ax.axvline(point, color=RED, linestyle="--", label=f"tipping point, {point:.3g}")
    ax.set_ylabel(wrapped(term, 30), **LITERAL)


def _draw_implied(ax: Axes, curve: Curve) -> None:
    ax.plot(curve.profile["implied"], "o-", color=GREY, markersize=3)
    ax.axhline(0, color=GREY, linewidth=0.8)
    label = f"{wrapped(curve.axes[0].column, 18)}:\nmissing − observed"
    ax.set_ylabel(label, fontsize=9, **LITERAL)


def _draw_profile(ax: Axes, curve: Curve) -> None:
    ax.plot(curve.profile["llf"], "o-", color=GREY, markersize=3)
    ax.ticklabel_format(axis="y", useOffset=False)
    ax.set_ylabel("Profile\nlog-likelihood", fontsize=9)


def _tipping_map(curve: Curve, term: Any) -> np.ndarray:
    x, y, _ = _surface(curve.profile["implied"])
    if min(len(x), len(y)) < 2:
        raise StemicError("A map needs at least two values of each parameter.")
    heights, title = _contoured(curve, term)
    axes = panels(1, 6.4, 5.2)
    ax = axes[0]
    handles = [] if term is None else _draw_conclusions(ax, curve.of(term))
    lines = ax.contour(*_surface(heights), 7, colors=GREY, linewidths=0.7, linestyles="solid")
    ax.clabel(lines, fontsize=8, fmt="%g")
    if curve.has_likelihood:
        handles += _draw_confidence_region(ax, curve)
    marks = {"clip_on": False, "zorder": 3, "markersize": 11}
    if _is_on_map(curve.origin, x, y):
        label = "the fit" if curve.has_likelihood else "no shift"
        handles += ax.plot(*curve.origin, "k+", markeredgewidth=2, label=label, **marks)
    if _is_on_map(curve.estimate, x, y):
        handles += ax.plot(*curve.estimate, "*", color=GREEN, label="maximum likelihood", **marks)
    ax.set_xlabel(_label(curve.axes[0]), **LITERAL)
    ax.set_ylabel(_label(curve.axes[1]), **LITERAL)
    ax.set_title(wrapped(f"Grey lines: {title}", 70), **LITERAL)
    if handles:
        legend_above(ax, handles, 3)
    return finished(axes)


def _surface(series: pd.Series) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The first parameter's values, the second's, and the heights, as `contour` takes them."""
    grid = series.unstack(0)
    return grid.columns.to_numpy(), grid.index.to_numpy(), grid.to_numpy()


def _is_on_map(point: tuple[float, ...], x: np.ndarray, y: np.ndarray) -> bool:
    return len(point) == 2 and x[0] <= point[0] <= x[-1] and y[0] <= point[1] <= y[-1]


def _contoured(curve: Curve, term: Any) -> tuple[pd.Series, str]:
    if term is not None:
        return curve.of(term)["estimate"], f"estimate of {term}"
    if curve.has_likelihood:
        return curve.profile["llf"], "profile log-likelihood"
    return curve.profile["implied"], "implied difference"


def _draw_conclusions(ax: Axes, table: pd.DataFrame) -> list[Any]:
    """Shade where the interval excludes zero, and draw the line at which that changes."""
    handles: list[Any] = []
    tips = False
    for side, colour, distance in (
        ("above", _ABOVE, table["lower"]),
        ("below", _BELOW, -table["upper"]),
    ):
        x, y, margin = _surface(distance)
        if margin.max() > 0:
            ax.contourf(x, y, margin, [0, np.inf], colors=[colour])
            handles.append(Patch(color=colour, label=f"interval {side} 0"))
        if margin.max() > 0 > margin.min():
            ax.contour(x, y, margin, [0], colors=RED, linewidths=2)
            tips = True
    handles.append(Patch(facecolor="white", edgecolor=PALE, label="interval includes 0"))
    if tips:
        handles.append(Line2D([], [], color=RED, linewidth=2, label="tipping line"))
    return handles


def _draw_confidence_region(ax: Axes, curve: Curve) -> list[Any]:
    """Contour the root of the deviance, which is nearly linear between the points tried."""
    df = sum(axis.scale is None for axis in curve.axes)
    x, y, p = _surface(curve.profile["p"])
    root = np.sqrt(scipy.special.chdtri(df, p.clip(_SMALLEST_P)))
    critical = np.sqrt(scipy.special.chdtri(df, curve.alpha))
    if not root.min() < critical < root.max():
        return []
    ax.contour(x, y, root, [critical], colors=GREEN, linestyles="--", linewidths=1.8)
    return [Line2D([], [], color=GREEN, linestyle="--", label="edge of what the data allow")]
