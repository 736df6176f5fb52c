"""What all plots share."""

import math
import textwrap
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.text import Text

# Okabe and Ito's colours, which colour-blind readers can tell apart.
BLUE, GREEN, RED = "#0072B2", "#009E73", "#D55E00"
GREY, PALE = "#666666", "#DDDDDD"


def panels(
    count: int, width: float = 3.2, height: float = 2.4, across: int = 3, **options: Any
) -> np.ndarray:
    """Return a flat array of axes in a new figure."""
    columns = min(count, across if count != 4 or across < 3 else 4 if across == 4 else 2)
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


def finished(axes: Any) -> Any:
    """Tidy the axes, and make their text literal, so that a name with $ is not typeset."""
    for ax in np.ravel(axes):
        ax.spines[["top", "right"]].set_visible(False)
        ax.title.set_fontsize(10)
        ax.tick_params(labelsize=9)
    for text in np.ravel(axes)[0].figure.findobj(Text):
        text.set_parse_math(False)
    return axes
