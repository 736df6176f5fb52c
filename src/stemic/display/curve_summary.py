"""How a sensitivity analysis prints."""

from stemic.core.errors import listing
from stemic.core.text import Block, Heading, Notes, Table
from stemic.display.summaries import inference_summary
from stemic.mnar.curve import Curve


def curve_summary(curve: Curve) -> list[Block]:
    single, selection = len(curve.axes) == 1, "p" in curve.profile
    shown = curve.profile.drop(columns=["llf_se"] if selection else ["llf", "llf_se"])
    for term in curve.by_interest()[:3]:
        rows = curve.of(term)[["estimate", "lower", "upper"]].reindex(shown.index).to_numpy()
        shown[f"{term} "] = [f"{e:.3g} ({low:.3g}, {high:.3g})" for e, low, high in rows]
    columns = listing(axis.column for axis in curve.axes)
    blocks: list[Block] = [
        Heading(f"Sensitivity to {listing(axis.label for axis in curve.axes)}"),
        Table(shown, {"llf": ".2f", "p": ".2g", "implied": ".3g", "implied_2": ".3g"}),
        f"'implied' is the mean of the missing values of {columns} less the mean of the "
        "observed." + (" The other terms are in .table." if curve.terms[3:] else ""),
    ]
    if curve.not_rejected is not None:
        blocks.append(_range_in_words(curve, curve.not_rejected))
    elif not selection:
        blocks.append("The data cannot tell one shift from another: judge them from what you know.")
    blocks += [str(curve.tipping_point(term)) for term in curve.terms if single]
    return [
        *blocks,
        *(inference_summary(curve.combined)[:-1] if curve.combined else []),
        Notes(curve.notes),
    ]


def _range_in_words(curve: Curve, ranges: list[tuple[float, float]]) -> str:
    estimate = (
        f"The maximum likelihood estimate is {curve.estimate[0]:.3g}. " if curve.estimate else ""
    )
    if not ranges:
        return (
            f"{estimate}The data reject every value tried, if the model's distributions are right."
        )
    reaches_end = ranges[0][0] == curve.profile.index[0] or ranges[-1][1] == curve.profile.index[-1]
    return (
        f"{estimate}At the {100 * curve.alpha:g}% level the data do not reject "
        f"{listing(f'{a:.3g} to {b:.3g}' for a, b in ranges)}"
        f"{', which reaches the end of the range tried' if reaches_end else ''}. Any rejection "
        "rests on the model's distributions, and other families may give another range."
    )
