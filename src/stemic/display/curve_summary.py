"""How a sensitivity analysis prints."""

import math

import pandas as pd

from stemic.core.errors import listing
from stemic.core.text import Block, Heading, Notes, Table
from stemic.display.labels import three_digits
from stemic.display.summaries import inference_summary
from stemic.mnar.curve import Curve

_MOST_TERMS = 3  # that fit across a page
_FORMATS = {"llf": ".2f", "p": ".2g"}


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
        blocks += _tipping_points(curve)
    if curve.combined is not None:  # whose notes are among the curve's
        blocks += [b for b in inference_summary(curve.combined) if not isinstance(b, Notes)]
    return [*blocks, Notes(curve.notes)]


def _tipping_points(curve: Curve) -> list[str]:
    """A sentence for each term that is shown or tips, and one for all the rest."""
    shown = curve.by_interest()[:_MOST_TERMS]
    points = {term: curve.tipping_point(term) for term in curve.terms}
    steady = [term for term, point in points.items() if term not in shown and math.isnan(point)]
    sentences = [str(point) for term, point in points.items() if term not in steady]
    if steady:
        sentences.append(f"No tipping point in this range for {listing(map(str, steady))}.")
    return sentences


def _overview(curve: Curve) -> pd.DataFrame:
    shown = curve.profile.drop(columns=["llf_se"] if curve.has_likelihood else ["llf", "llf_se"])
    for name in shown.columns.intersection(["implied", "implied_2"]):
        shown[name] = [float(three_digits(value)) for value in shown[name]]
    for term in curve.by_interest()[:_MOST_TERMS]:
        rows = curve.of(term)[["estimate", "lower", "upper"]].reindex(shown.index).to_numpy()
        # The space keeps a term apart from a column of the profile that has its name.
        shown[f"{term} "] = ["{} ({}, {})".format(*map(three_digits, row)) for row in rows]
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
