"""What all plots share."""

import math
import textwrap
from typing import Any

import matplotlib.pyplot as plt
import numpy as np

# Okabe and Ito's colours, which colour-blind readers can tell apart.
BLUE = "#0072B2"
GREEN = "#009E73"
RED = "#D55E00"
GREY = "#666666"
PALE = "#DDDDDD"

# For any text that holds a user's name, in which $ must not start a formula. Other text, such as
# matplotlib's own tick labels, is left to be typeset.
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}


def panels(
    count: int, width: float = 3.2, height: float = 2.4, across: int = 3, **options: Any
) -> np.ndarray:
    """Return a flat array of axes in a new figure."""
    columns = min(count, across)
    if (count, columns) == (4, 3):  # a square, rather than one panel alone on its row
        columns = 2
    rows = math.ceil(count / columns)
    _, axes = plt.subplots(
        rows,
        columns,
        figsize=(width * columns, height * rows + 0.4),
        squeeze=False,
        layout="constrained",
        **options,
    )
    for spare in axes.ravel()[count:]:
        spare.remove()
    return axes.ravel()[:count]


def wrapped(label: Any, width: int = 34) -> str:
    return textwrap.fill(str(label), width, break_on_hyphens=False)


def legend_above(ax: Any, handles: list[Any], columns: int) -> None:
    """Put one legend over all the panels of a figure that `panels` made."""
    ax.figure.legend(
        handles=handles, loc="outside upper center", ncols=columns, frameon=False, fontsize=9
    )


def finished(axes: Any) -> Any:
    """Tidy the axes, and no others of their figure."""
    for ax in np.ravel(axes):
        ax.spines[["top", "right"]].set_visible(False)
        ax.title.set_fontsize(10)
        ax.tick_params(labelsize=9)
    return axes
