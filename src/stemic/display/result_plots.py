"""Plots of an analysis."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from stemic.core.errors import StemicError, nearest
from stemic.core.handle import unwrapped
from stemic.display.canvas import (
    BLUE,
    GREY,
    LITERAL,
    PALE,
    RED,
    finished,
    legend_above,
    panels,
    wrapped,
)
from stemic.inference.intervals import Inferred

_MOST_PANELS = 24


def _terms(results: Sequence[Inferred], chosen: Sequence[str] | None) -> list[Any]:
    terms = list(dict.fromkeys(term for result in results for term in result.table.index))
    for term in chosen or ():
        if term not in terms:
            raise StemicError(f"No result has the term {term!r}. {nearest(term, terms)}")
    if chosen:
        return list(chosen)
    slopes = [term for term in terms if term != "Intercept"]
    return (slopes or terms)[:_MOST_PANELS]


def plot_methods(
    results: Mapping[str, Inferred] | Sequence[Inferred], terms: Sequence[str] | None = None
) -> Any:
    """Compare the intervals of several results in a forest plot, one panel a term.

    Parameters
    ----------
    results : dict or list
        Results of `infer` or `pool`. A list is labelled by method.
    terms : list of str, optional
        By default the first 24, without the intercept.

    Returns
    -------
    array of matplotlib Axes
    """
    given = results.values() if isinstance(results, Mapping) else results
    listed = list(map(unwrapped, given if isinstance(given, Iterable) else [given]))
    if not listed or not all(isinstance(result, Inferred) for result in listed):
        raise StemicError("plot_methods needs a dict or a list of results from infer or pool.")
    labels = [result.method for result in listed]
    if isinstance(results, Mapping):
        labels = list(map(str, results))
    shown = _terms(listed, terms)
    axes = panels(len(shown), 3.2, 0.75 + 0.27 * len(listed), sharey=True)
    for ax, term in zip(axes, shown, strict=True):
        tables = [result.table[["estimate", "lower", "upper"]] for result in listed]
        rows = np.array([table.reindex([term]).iloc[0] for table in tables])
        ax.axvline(0, color=GREY, linewidth=0.8)
        finite = np.append(rows[np.isfinite(rows)], 0.0)
        low = finite.min()
        high = finite.max()
        pad = 0.08 * (high - low) or 1.0
        ax.hlines(range(len(listed)), *rows[:, 1:].clip(low - pad, high + pad).T, color=BLUE)
        ax.plot(rows[:, 0], range(len(listed)), "o", color=BLUE)
        ax.set_title(wrapped(term), **LITERAL)
        ax.set(xlim=(low - pad, high + pad), ylim=(len(listed) - 0.5, -0.5))
        ax.set_yticks(range(len(listed)), labels, **LITERAL)
        ax.locator_params(axis="x", nbins=5)
    axes[0].figure.supxlabel(
        f"Estimate, with its {100 * (1 - listed[0].alpha):g}% interval", fontsize=10
    )
    return finished(axes)


def bootstrap(result: Inferred) -> Any:
    if result.draws is None:
        raise StemicError(f"The method {result.method!r} draws no resamples. Use kind='forest'.")
    terms = _terms([result], None)
    axes = panels(len(terms), height=2.1)
    for ax, term in zip(axes, terms, strict=True):
        draws = result.draws[term].to_numpy()
        row = result.table.loc[term]
        if np.isfinite([row["lower"], row["upper"]]).all():
            ax.axvspan(row["lower"], row["upper"], color=PALE, label="interval")
        ax.hist(draws[np.isfinite(draws)], bins=40, color=BLUE)
        ax.axvline(row["estimate"], color=RED, label="estimate")
        zero = f" (zero in {(draws == 0).mean():.0%})" if (draws == 0).any() else ""
        ax.set_title(wrapped(f"{term}{zero}"), **LITERAL)
        ax.set_yticks([])
        ax.spines["left"].set_visible(False)
        ax.locator_params(axis="x", nbins=5)
    legend_above(axes[0], axes[0].get_legend_handles_labels()[0], 2)
    axes[0].figure.supxlabel("Estimate in each resample", fontsize=10)
    return finished(axes)
