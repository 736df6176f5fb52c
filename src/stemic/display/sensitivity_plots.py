"""Plots of a sensitivity analysis."""

from typing import TYPE_CHECKING, Any

import numpy as np
import scipy
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from stemic.core.errors import StemicError
from stemic.display.canvas import BLUE, GREEN, GREY, PALE, RED, finished, panels, wrapped

if TYPE_CHECKING:
    from stemic.mnar.axes import Axis
    from stemic.mnar.curve import Curve

_ABOVE, _BELOW = "#BFDDF0", "#F8D8BF"


def _label(axis: "Axis") -> str:
    return wrapped(
        f"Coefficient of {axis.label}" if axis.key else axis.label[0].upper() + axis.label[1:], 60
    )


def plot_curve(result: "Curve", term: Any = None) -> Any:
    if term is None and result.terms:
        term = result.by_interest()[0]
    return curve(result, term) if len(result.axes) == 1 else tipping_map(result, term)


def curve(result: "Curve", term: Any) -> Any:
    profile, (axis,) = result.profile, result.axes
    parts = ["analysis"] * (term is not None) + ["implied"] + ["profile"] * ("p" in profile)
    heights = [2.2 if part == "analysis" else 1.0 for part in parts]
    axes = panels(
        len(parts),
        6.6,
        1.45 * sum(heights) / len(parts) + 0.15,
        across=1,
        sharex=True,
        height_ratios=heights,
    )
    for ax, part in zip(axes, parts, strict=True):
        for i, (low, high) in enumerate(result.not_rejected or ()):
            ax.axvspan(
                low,
                high,
                color=GREEN,
                alpha=0.13,
                linewidth=0,
                label=None if i else "not rejected by the data",
            )
        if part == "analysis":
            table = result.of(term)
            ax.fill_between(
                table.index,
                table["lower"],
                table["upper"],
                color=BLUE,
                alpha=0.2,
                linewidth=0,
                label=f"{100 * (1 - result.alpha):g}% interval",
            )
            ax.plot(table["estimate"], "o-", color=BLUE, markersize=4, label="estimate")
            ax.axhline(0, color=GREY, linewidth=0.8)
            if np.isfinite(point := result.tipping_point(term)):
                ax.axvline(
                    point, color=RED, linestyle="--", label=f"tipping point, {float(point):.3g}"
                )
            ax.set_ylabel(wrapped(term, 30))
        elif part == "implied":
            ax.plot(profile["implied"], "o-", color=GREY, markersize=3)
            ax.axhline(0, color=GREY, linewidth=0.8)
            ax.set_ylabel(f"{wrapped(axis.column, 18)}:\nmissing − observed", fontsize=9)
        else:
            ax.plot(profile["llf"], "o-", color=GREY, markersize=3)
            ax.ticklabel_format(axis="y", useOffset=False)
            ax.set_ylabel("Profile\nlog-likelihood", fontsize=9)
    axes[-1].set_xlabel(_label(axis))
    if (legend := axes[0].get_legend_handles_labels())[0]:
        axes[0].figure.legend(
            *legend, loc="outside upper center", ncols=4, frameon=False, fontsize=8.5
        )
    axes[0].figure.align_ylabels()
    return finished(axes)


def tipping_map(result: "Curve", term: Any) -> Any:
    x, y = (result.profile.index.unique(level).to_numpy() for level in (0, 1))
    if min(len(x), len(y)) < 2:
        raise StemicError("A map needs at least two values of each parameter.")
    axes, handles = panels(1, 6.4, 5.2), list[Any]()
    ax = axes[0]

    def grid(series: Any) -> np.ndarray:
        return series.unstack(0).to_numpy()

    surface, title = (
        result.profile["llf" if "p" in result.profile else "implied"],
        "profile log-likelihood" if "p" in result.profile else "implied difference",
    )
    if term is not None:
        table = result.of(term)
        surface, title = table["estimate"], f"estimate of {term}"
        for margin, colour in ((grid(table["lower"]), _ABOVE), (-grid(table["upper"]), _BELOW)):
            if margin.max() > 0:
                ax.contourf(x, y, margin, [0, np.inf], colors=[colour])
                handles.append(
                    Patch(
                        color=colour, label=f"interval {'above' if colour == _ABOVE else 'below'} 0"
                    )
                )
            if margin.max() > 0 > margin.min():
                ax.contour(x, y, margin, [0], colors=RED, linewidths=2)
        handles += [
            Patch(facecolor="white", edgecolor=PALE, label="interval includes 0"),
            Line2D([], [], color=RED, linewidth=2, label="tipping line"),
        ]
    ax.clabel(
        ax.contour(x, y, grid(surface), 7, colors=GREY, linewidths=0.7, linestyles="solid"),
        fontsize=8,
        fmt="%g",
    )
    if "p" in result.profile:
        root = np.sqrt(
            scipy.special.chdtri(len(result.estimate) or 2, grid(result.profile["p"]).clip(1e-300))
        )
        critical = np.sqrt(scipy.special.chdtri(len(result.estimate) or 2, result.alpha))
        if root.min() < critical < root.max():
            ax.contour(x, y, root, [critical], colors=GREEN, linestyles="--", linewidths=1.8)
            handles.append(
                Line2D([], [], color=GREEN, linestyle="--", label="edge of what the data allow")
            )
    handles += ax.plot(*result.origin, "k+", markersize=11, markeredgewidth=2, label="the fit")
    best = result.estimate
    if len(best) == 2 and x[0] <= best[0] <= x[-1] and y[0] <= best[1] <= y[-1]:
        handles += ax.plot(*best, "*", color=GREEN, markersize=11, label="maximum likelihood")
    ax.set(
        xlabel=_label(result.axes[0]),
        ylabel=_label(result.axes[1]),
        title=wrapped(f"Grey lines: {title}", 70),
    )
    ax.figure.legend(
        handles=handles, loc="outside upper center", ncols=3, frameon=False, fontsize=8.5
    )
    return finished(axes)
