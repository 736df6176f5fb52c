"""How a sensitivity analysis prints."""

import pandas as pd

from stemic.core.errors import listing
from stemic.core.text import Block, Heading, Notes, Table
from stemic.display.summaries import inference_summary
from stemic.mnar.curve import Curve

_MOST_TERMS = 3  # that fit across a page
_FORMATS = {"llf": ".2f", "p": ".2g", "implied": ".3g", "implied_2": ".3g"}


def curve_summary(curve: Curve) -> list[Block]:
    columns = listing(dict.fromkeys(axis.column for axis in curve.axes))
    key = f"'implied' is the mean of the missing values of {columns} less the mean of the observed."
    if len(curve.terms) > _MOST_TERMS:
        key += " The other terms are in .table."
    blocks: list[Block] = [
        Heading(f"Sensitivity to {listing(axis.label for axis in curve.axes)}"),
        Table(_overview(curve), _FORMATS),
        key,
    ]
    if curve.not_rejected is not None:
        blocks.append(_range_in_words(curve, curve.not_rejected))
    elif not curve.has_likelihood:
        blocks.append("The data cannot tell one shift from another: judge them from what you know.")
    if len(curve.axes) == 1:
        blocks += [str(curve.tipping_point(term)) for term in curve.terms]
    if curve.combined is not None:  # whose notes are among the curve's
        blocks += [b for b in inference_summary(curve.combined) if not isinstance(b, Notes)]
    return [*blocks, Notes(curve.notes)]


def _overview(curve: Curve) -> pd.DataFrame:
    shown = curve.profile.drop(columns=["llf_se"] if curve.has_likelihood else ["llf", "llf_se"])
    for term in curve.by_interest()[:_MOST_TERMS]:
        rows = curve.of(term)[["estimate", "lower", "upper"]].reindex(shown.index).to_numpy()
        # The space keeps a term apart from a column of the profile that has its name.
        shown[f"{term} "] = ["{:.3g} ({:.3g}, {:.3g})".format(*row) for row in rows]
    names = [
        name if axis.scale is None else f"{name} ({axis.scale})"
        for name, axis in zip(shown.index.names, curve.axes, strict=True)
    ]
    return shown.rename_axis(names)


def _range_in_words(curve: Curve, ranges: list[tuple[float, float]]) -> str:
    words = ""
    if curve.estimate:
        words = f"The maximum likelihood estimate is {curve.estimate[0]:.3g}. "
    if not ranges:
        return f"{words}The data reject every value tried, if the model's distributions are right."
    stretches = listing(f"{low:.3g} to {high:.3g}" for low, high in ranges)
    words += f"At the {100 * curve.alpha:g}% level the data do not reject {stretches}"
    if ranges[0][0] == curve.profile.index[0] or ranges[-1][1] == curve.profile.index[-1]:
        words += ", which reaches the end of the range tried"
    return (
        f"{words}. Any rejection rests on the model's distributions, and other families may give "
        "another range."
    )
