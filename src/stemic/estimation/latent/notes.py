"""What the user of a fit with latent columns should know."""

from collections.abc import Iterator

from stemic.core.errors import listing, quoted
from stemic.core.notes import Note, doubt, doubt_if
from stemic.estimation.latent.heywood import without_error
from stemic.estimation.latent.labels import class_shares
from stemic.estimation.maximise import Settings, Solution
from stemic.model.bound import Binding
from stemic.model.specification import NodeSpec

_SMALL_CLASS = 10  # subjects, below which no normal approximation holds for a class's parameters
# A plain average this far below the peak, for each parameter, has averaged over different labels
# or peaks. Monte Carlo error and the chain's bias come to a tenth of it.
_FAR_BELOW = 0.1


def latent_notes(binding: Binding, solution: Solution, settings: Settings) -> Iterator[Note]:
    if not binding.model.latent:
        return
    for node in binding.model.latent:
        if node.levels is not None:
            yield _sizes(binding, solution, node)
    yield from _identification(binding, solution)
    yield from _heywood_cases(binding, solution)
    yield from _starts(solution)
    if not settings.finish and solution.gain > _FAR_BELOW * binding.parameters.count:
        yield doubt(
            "wandering chain",
            "The chain's average is far from the maximum, as when the chain exchanges the labels "
            "of a latent column, or drifts to another peak.",
            "Leave finish=True.",
        )


def _sizes(binding: Binding, solution: Solution, node: NodeSpec) -> Note:
    shares = class_shares(binding, solution.theta, node)
    finding = (
        f"The classes of {node.column!r} hold {listing((f'{s:.1%}' for s in shares), len(shares))} "
        "of the subjects."
    )
    is_small = shares.min() * binding.units.n < _SMALL_CLASS
    advice = (
        f"One has fewer than {_SMALL_CLASS}, too few for its standard errors. Try fewer levels."
    )
    return doubt_if(is_small, "class sizes", finding, advice if is_small else "")


def _identification(binding: Binding, solution: Solution) -> Iterator[Note]:
    """Name the latent columns whose coefficients lie on a ridge."""
    parameters = binding.parameters
    spread = solution.spread
    on_ridge = parameters.index[
        spread.moving_along(spread.flat, parameters.jacobian(solution.theta))
    ]
    nodes = [binding.model.node(name) for name in on_ridge.unique("node")]
    involved = {name for node in nodes for name in (node.name, *node.reads)}
    for kind, advice in _REMEDIES.items():
        names = [
            node.column
            for node in binding.model.latent
            if node.column in involved and (node.levels is None) == (kind == "trait")
        ]
        if names:
            finding = f"The indicators do not identify the latent {kind} {quoted(names)}."
            yield doubt("latent not identified", finding, advice)


_REMEDIES = {
    "trait": (
        "A trait needs three indicators that it affects, or two and a relation to another column. "
        "Where traits share their indicators, leave the second out of one, the third out of two, "
        "and so on, or they can be rotated."
    ),
    "class": (
        "Use fewer levels, or more indicators: two classes need three binary ones, and three "
        "classes need five."
    ),
}


def _heywood_cases(binding: Binding, solution: Solution) -> Iterator[Note]:
    for name in without_error(binding, solution.theta):
        yield doubt(
            "Heywood case",
            f"The node for {name!r} has no error of its own, so a latent trait only repeats that "
            "column (a Heywood case).",
            "The other standard errors take its sigma as known. Add indicators, or relate the "
            "others to that column directly.",
        )


def _starts(solution: Solution) -> Iterator[Note]:
    starts = solution.starts
    if starts is None or starts.tried == 1:
        return
    finding = f"The maximum was reached from {starts.at_best} of {starts.tried} starts."
    if starts.collapsed:
        finding += (
            f" In {starts.collapsed}, a class closed on a few rows while its scale shrank, and "
            "those were set aside."
        )
    is_lucky = starts.at_best == 1
    advice = "A higher one may exist: fit again with other seeds, or use fewer levels."
    yield doubt_if(is_lucky, "starts", finding, advice if is_lucky else "")
