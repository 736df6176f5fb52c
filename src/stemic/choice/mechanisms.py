"""Ask what a column's missingness depends on, and whether the data speak for MNAR.

Skewness, floors and ceilings imitate selection, so a better fit alone is no evidence of it. MNAR
is offered only where a column's own value explains its missingness in place of some recorded
column, and beats a MAR rival that may take any shape, curve and spread.
"""

import math
from dataclasses import dataclass

import numpy as np

from stemic.choice.chain import Redrafter
from stemic.choice.column_kinds import Column
from stemic.choice.drafting import Drafter, Request
from stemic.choice.offers import Offer, sum_of
from stemic.choice.responses import binary_equation, normal_equation
from stemic.choice.selection_model import SelectionModel
from stemic.choice.shapes import Shape, possible_shapes
from stemic.choice.stepwise import Stepwise, design_of
from stemic.core.errors import quoted
from stemic.core.notes import Note, remark
from stemic.model.specification import NodeSpec, make_node

_LEAST_EVENTS = 15  # missing values, and recorded ones, to say anything of missingness
_MOST_TESTED = 6  # columns, the most incomplete first
_EVENTS_A_COEFFICIENT = 8
# With 2,000 rows, log odds of 2 a deviation gain only about 8 in deviance. In far fewer, a narrow
# lead of MNAR is chance.
_ROWS_FOR_NARROW_LEAD = 1_000
_STARTS = (-1.0, 1.0)  # the probit slope for one deviation


@dataclass(frozen=True, kw_only=True, eq=False)
class Selection:
    """A column that may be MNAR: its shape if it is, and its Missing node either way."""

    shape: Shape
    mar: NodeSpec
    mnar: NodeSpec
    lead: float  # of MNAR, in the criterion


def find_selection(chain: Redrafter, notes: list[Note]) -> Selection | None:
    """Return the column with the best case for MNAR, if any has one."""
    study = chain.study
    drafter = Drafter(predictors=chain.predictors(), penalty=study.penalty, may_integrate=False)
    columns = [study.table.columns[name] for name in study.modelled]
    columns = [c for c in columns if _events(c, study.weights) >= _LEAST_EVENTS and c.is_readable]
    columns = sorted(columns, key=lambda column: -column.missing.sum())[:_MOST_TESTED]
    complete = [name for name in chain.readable if name not in study.uncertain]
    complete += [name for name in study.outcomes[1:] if name not in study.uncertain]
    chances = {column: _chance_terms(column, complete, chain, drafter) for column in columns}
    tested = [c for c in columns if c.is_continuous and not c.options.keys() - {"digits"}]
    found = [_selection(column, chances[column], complete, chain, drafter) for column in tested]
    # The best of several columns has a head start, which this takes back.
    margin = 2 * math.log(max(len(tested), 1))
    if study.weights.sum() < _ROWS_FOR_NARROW_LEAD:
        margin += study.penalty
    leaders = [each for each in found if each is not None and each.lead > margin]
    _note_dependence(chances, notes)
    return max(leaders, key=lambda each: each.lead, default=None)


def _note_dependence(chances: dict[Column, list[Offer]], notes: list[Note]) -> None:
    by_causes: dict[str, list[str]] = {}
    for column, terms in chances.items():
        if terms:
            causes = quoted(sorted({name for term in terms for name in term.columns}))
            by_causes.setdefault(causes, []).append(column.name)
    links = [f"the gaps in {quoted(names)} follow {causes}" for causes, names in by_causes.items()]
    if links:
        finding = f"Values are not missing completely at random: {'; '.join(links)}."
        notes.append(remark("not MCAR", finding))


def _events(column: Column, weights: np.ndarray) -> float:
    return min(weights @ column.missing, weights @ column.recorded)


def _chance_terms(
    column: Column, complete: list[str], chain: Redrafter, drafter: Drafter
) -> list[Offer]:
    """The terms of a MAR node for a column's missingness."""
    request = Request(
        name=column.name,
        equations=[binary_equation(chain.sample, ~column.unasked, column.missing)],
        earlier=complete,
        linked=(),
        room=_events(column, chain.study.weights) / _EVENTS_A_COEFFICIENT,
        is_gaussian=False,
    )
    fit = Stepwise(request.equations, [], drafter.main_effects(request))
    fit.backward(lambda offer: drafter.penalty * offer.width)
    return drafter.rescaled(request, fit.chosen)


def _selection(
    column: Column, chance: list[Offer], complete: list[str], chain: Redrafter, drafter: Drafter
) -> Selection | None:
    shapes = possible_shapes(chain.shapes[column.name])
    parametric = [shape for shape in shapes if shape.family != "NormalScores"]
    if not chance or not parametric:
        return None

    def request(shape: Shape) -> Request:
        return Request(
            name=column.name,
            equations=[normal_equation(chain.sample, shape)],
            earlier=complete,
            linked=complete,
            room=chain.study.weights @ column.recorded / _EVENTS_A_COEFFICIENT,
            is_gaussian=True,
        )

    plain = drafter.draft(request(parametric[0]), is_curved=False)
    shape = min(parametric, key=lambda shape: chain.criterion(shape, plain))
    rows = len(chain.sample.rows)

    def criterion(terms: list[Offer], slope: float) -> float:
        model = SelectionModel(
            values=shape.values[chain.sample.rows],
            mean_terms=design_of(plain.terms, rows),
            chance_terms=design_of(terms, rows),
            weights=chain.sample.weights,
        )
        slopes = sum(term.width for term in terms) + bool(slope)
        return model.deviance(slope) + drafter.penalty * slopes

    # The column takes the place of all the terms, or of the one that it is most like.
    regression = Stepwise(request(shape).equations, chance, [])
    nearest = max(chance, key=regression.gain)
    rests = [[], [term for term in chance if term is not nearest]][: 1 + (len(chance) > 1)]
    best, rest = min(
        ((criterion(rest, slope), rest) for rest in rests for slope in _STARTS),
        key=lambda pair: pair[0],
    )
    lead = criterion(chance, 0) - best
    if lead <= 0:
        return None
    rival = min(chain.criterion(s, drafter.draft(request(s), is_curved=True)) for s in shapes)
    return Selection(
        shape=shape,
        mar=make_node("Missing", f"{column.code} ~ {sum_of(chance)}"),
        mnar=make_node(
            "Missing", " + ".join([f"{column.code} ~ {shape.code}", *(t.code for t in rest)])
        ),
        lead=lead - max(chain.criterion(shape, plain) - rival, 0),
    )
