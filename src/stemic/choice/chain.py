"""Join drafted nodes into a joint model: a chain in which each column reads those before it.

Discrete columns come first. Given their levels, the continuous ones are jointly normal on their
own scales, so the likelihood is a sum of closed forms whatever the complete columns' curves.
"""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from stemic.choice.clustering import extended, gain_of_intercept
from stemic.choice.column_kinds import Column
from stemic.choice.drafting import Draft, Drafter, Request
from stemic.choice.measures import Kind
from stemic.choice.offers import sum_of
from stemic.choice.predictors import Predictors, filled_columns
from stemic.choice.responses import (
    Screened,
    binary_equation,
    discrete_equations,
    events_equation,
    normal_equation,
)
from stemic.choice.screening import Screen, screened_rows
from stemic.choice.shapes import Shape, possible_shapes, shapes_of
from stemic.choice.stepwise import Equation, Law, design_of
from stemic.choice.study import Study
from stemic.choice.table import needs_of
from stemic.formula.parsing import quote
from stemic.model.frames import Values
from stemic.model.graph import ModelSpec, make_model
from stemic.model.per_cluster import first_rows
from stemic.model.specification import NodeSpec, make_derived, make_node

_ROWS_A_COEFFICIENT = 5  # with fewer, a further predictor adds more noise than it removes
_ROWS_AN_OUTCOME_COEFFICIENT = 2.5  # a column left out there is imputed as unrelated to it
_ROWS_AN_EVENT = 1.5  # for which a row with the rarer outcome counts
_MOST_COEFFICIENTS = 1_500  # in all, because a fit's time grows with their square or cube
_MOST_OUTCOME_COEFFICIENTS = 80
# In ranges above the greatest value. A missing value may well lie further out than a recorded one.
_FAR = 0.5
_WILD = 1.0
_PRICE_OF_WILD_VALUE = 30.0  # that a shape expects far above the range. The likelihood charges 2.
_PRICE_OF_WILD_SHARE = 20_000.0  # of imputations: one in 1,000 outweighs the knots of normal scores


@dataclass(frozen=True, kw_only=True)
class Style:
    """How elaborate a chain is."""

    is_curved: bool = False  # it may have other scales, powers, products and changing spread
    outcome_first: bool = False
    is_reversed: bool = False  # among columns of one sort, the most incomplete come first
    may_integrate: bool = True
    most_predictors: float = math.inf  # coefficients of a node
    most_intercepts: float = math.inf  # random ones, in all
    restrained: frozenset[str] = frozenset()  # the nodes that separated when they were larger
    is_rescaled: bool = False  # the analysis's columns are on the scales on which they are normal
    is_contextual: bool = False  # the outcome reads its predictors' random intercepts


class Redrafter:
    """Drafts models of one study. Each `refill` makes the data that it drafts from more real.

    Attributes
    ----------
    shapes
        Those that each column of numbers could have.
    drawn
        The shape of each continuous column that has a node.
    readable
        The columns that can be predictors.
    """

    def __init__(self, study: Study) -> None:
        self.study = study
        self._columns = study.table.columns
        rows = screened_rows(study.weights)
        self.sample = Screened(rows=rows, weights=study.weights[rows])
        self._by_cluster = self.sample
        if study.clusters is not None:
            is_screened = np.isin(np.arange(len(study.weights)), rows)
            once = first_rows(study.clusters, is_screened)[rows]
            self._by_cluster = Screened(rows=rows, weights=1.0 * once)
        self.readable = [
            name
            for name, column in self._columns.items()
            if column.is_readable and name != study.event and len(column.distinct) > 1
        ]
        self.shapes = {
            name: shapes_of(column, study.weights)
            for name, column in self._columns.items()
            if not column.is_nominal and len(column.distinct)
        }
        self.drawn = {
            name: self._best_shape(name, Draft(terms=[]))
            for name in study.modelled
            if self._columns[name].is_continuous
        }
        self._families: dict[str, str] = {}
        self.refill({})

    def refill(self, imputed: Values) -> None:
        """Take imputations of the screened rows, and choose each shape again given the rest."""
        study = self.study
        self._filled = filled_columns(study.table, self.sample.rows, imputed)
        for name, shape in self.drawn.items():
            if len(self._possible_shapes(name)) == 1:
                continue
            # The outcome reads an analysed column as the analysis says, whatever its shape.
            apart = {name, *(study.outcomes if name in study.analysed else ())}
            others = [other for other in self.readable if other not in apart]
            request = self._request(name, [self._normal(shape)], others, Style())
            draft = self._drafter(Style()).draft(request, is_curved=False)
            self.drawn[name] = self._best_shape(name, draft)

    def predictors(self) -> Predictors:
        return Predictors(
            self.study.table,
            self.sample.rows,
            self._filled,
            shapes=self.shapes,
            drawn=self.drawn,
            uncertain=self.study.uncertain,
        )

    def _sample(self, column: Column) -> Screened:
        return self._by_cluster if column.is_shared else self.sample

    def _normal(self, shape: Shape) -> Equation:
        return normal_equation(self._sample(shape.column), shape)

    def _drafter(self, style: Style) -> Drafter:
        return Drafter(
            predictors=self.predictors(),
            penalty=self.study.penalty,
            may_integrate=style.may_integrate,
        )

    def order(self, style: Style) -> list[str]:
        """The columns that have nodes, each after those that it may read."""
        outcome = self.study.outcome

        def place(name: str) -> tuple[int, ...]:
            column = self._columns[name]
            stage = (2 - ("zero" in column.options)) if column.is_continuous else 0
            if name == outcome and not style.outcome_first:
                stage = 3
            elif name not in self.study.uncertain:
                stage = -1
            is_clipped = "clipped" in column.options  # every node that reads it must integrate
            first = not column.is_shared, not column.is_readable, stage, name != outcome
            return *first, is_clipped, column.missing.sum() * (-1 if style.is_reversed else 1)

        ordered: list[str] = []

        def visit(name: str, path: tuple[str, ...]) -> None:
            if name not in ordered and name not in path and name in self._columns:
                for needed in needs_of(self._columns[name]):
                    visit(needed, (*path, name))
                ordered.extend([name] if name in self.study.modelled else [])

        for name in sorted(self.study.modelled, key=place):
            visit(name, ())
        return ordered

    def model(self, style: Style) -> ModelSpec:
        drafter = self._drafter(style)
        sources = {name: drafter.predictors.sources(name) for name in self.readable}
        order = self.order(style)
        nodes = []
        for at, name in enumerate(order):
            later = set(order[at:])
            earlier = [other for other in self.readable if later.isdisjoint(sources[other])]
            if self._columns[name].is_shared:
                earlier = [other for other in earlier if self._columns[other].is_shared]
            nodes.append(self._node(self._columns[name], earlier, drafter, style))
        derived = []
        for column in self._columns.values():
            if column.kind is Kind.DERIVED:
                options = column.options
                derived.append(make_derived(f"{column.code} = {options.pop('formula')}", **options))
        return make_model(*self._with_random_effects(nodes, drafter.predictors, style), *derived)

    def _with_random_effects(
        self, nodes: list[NodeSpec], predictors: Predictors, style: Style
    ) -> list[NodeSpec]:
        """Give the outcome its analysis's, and an intercept to the nodes that need one most."""
        study = self.study
        if study.clusters is None:
            return nodes
        analysed = [str(effects) for effects in study.required.random] if study.required else []
        gains = {}
        for node in nodes:
            column = self._columns[node.column]
            if not column.is_shared:
                terms = predictors.of_formula(node.formula)
                design = design_of(terms, len(self.sample.rows))
                codes = study.clusters.codes[self.sample.rows]
                gains[node.column] = gain_of_intercept(self._equations(column)[0], design, codes)
        needy = [name for name in gains if gains[name] > study.penalty]
        needy.sort(key=lambda name: (name != study.outcome, -gains[name]))
        chosen = [name for place, name in enumerate(needy) if place < style.most_intercepts]
        added = {name: [f"(1 | {quote(study.clusters.column)})"] for name in chosen}
        if study.outcome is not None and analysed:
            added[study.outcome] = analysed
        if style.is_contextual and study.outcome in added:
            reads = next(node.reads for node in nodes if node.column == study.outcome)
            single = [name for name in chosen if len(self._equations(self._columns[name])) == 1]
            added[study.outcome] += [f"random({quote(name)})" for name in single if name in reads]
        return [extended(node, added.get(node.column, ())) for node in nodes]

    def _equations(self, column: Column) -> list[Equation]:
        """The working responses of a column's node, apart from its zeros."""
        study = self.study
        if study.families_for_analysis(column.name):
            status = self._columns[study.event] if study.event else None
            return [events_equation(self._sample(column), column, status)]
        if column.is_continuous:
            return [self._normal(self.drawn[column.name])]
        return discrete_equations(self._sample(column), column)

    def _node(self, column: Column, earlier: list[str], drafter: Drafter, style: Style) -> NodeSpec:
        name = column.name
        study = self.study
        is_last = name == study.outcome and not style.outcome_first
        formula = study.required if is_last else None
        required = drafter.predictors.of_formula(formula) if formula else []
        if style.is_rescaled:
            required = list(map(drafter.predictors.on_normal_scale, required))
        options = column.options

        def drafted(equations: list[Equation], is_gaussian: bool = False) -> Draft:
            request = self._request(name, equations, earlier, style)
            is_restrained = name in style.restrained and not is_gaussian
            request = dataclasses.replace(
                request, required=required, is_gaussian=is_gaussian, is_restrained=is_restrained
            )
            return drafter.draft(request, is_curved=style.is_curved)

        if "zero" in options:
            zeros = binary_equation(self._sample(column), column.recorded, column.values == 0)
            options["zero"] = f"~ {sum_of(drafted([zeros]).terms)}"
        if name not in study.uncertain:
            options.pop("digits", None)
        if families := study.families_for_analysis(name):
            options |= {"event": study.event} if study.event else {}
            return self._best_node(column, families, drafted(self._equations(column)), options)
        if not column.is_continuous:
            draft = drafted(self._equations(column))
            return self._best_node(column, _discrete_families(column), draft, options)

        is_free = style.is_curved and name not in study.uncertain
        shapes = self._possible_shapes(name) if is_free else [self.drawn[name]]
        if style.is_rescaled and is_last:
            shapes = possible_shapes(self.shapes[name])
        drafts = {s: drafted([self._normal(s)], is_gaussian=True) for s in shapes}
        shape = min(shapes, key=lambda shape: self.criterion(shape, drafts[shape]))
        if drafts[shape].scale:
            options["scale"] = f"~ {sum_of(drafts[shape].scale)}"
        if column.kind is Kind.COUNT and name in study.uncertain:
            options["digits"] = 0
        if shape.crosses_zero and name in study.uncertain and not study.expects_new_rows:
            options = _stopping_at_zero(column, options)
        return make_node(shape.family, f"{column.code} ~ {sum_of(drafts[shape].terms)}", **options)

    def _request(
        self, name: str, equations: list[Equation], earlier: Sequence[str], style: Style
    ) -> Request:
        study = self.study
        first = equations[0]
        rows = first.weights.sum() / len(equations)
        if first.law is Law.BINARY:  # the rarer outcome limits what can be learnt
            ones = first.weights @ first.y
            rows = min(rows, _ROWS_AN_EVENT * min(ones, first.weights.sum() - ones))
        if name == study.outcome:
            room = min(rows / _ROWS_AN_OUTCOME_COEFFICIENT, _MOST_OUTCOME_COEFFICIENTS)
        else:
            share = _MOST_COEFFICIENTS / len(study.modelled) / len(equations)
            room = min(rows / _ROWS_A_COEFFICIENT, share)
        # Any analysis of the outcome is safe if all its links are kept. With none, keep them all.
        keeps_all = study.outcome in (None, name) or style.outcome_first
        return Request(
            name=name,
            equations=equations,
            earlier=earlier,
            linked=earlier if keeps_all else study.outcomes,
            room=min(max(room, 1), style.most_predictors),
            is_gaussian=True,
            may_integrate=name == study.outcome,
        )

    def _best_node(
        self, column: Column, families: Sequence[str], draft: Draft, options: dict[str, Any]
    ) -> NodeSpec:
        """Choose among families that are not normal, once, by fitting each."""

        def node(family: str) -> NodeSpec:
            return make_node(family, f"{column.code} ~ {sum_of(draft.terms)}", **options)

        if len(families) > 1 and column.name not in self._families:
            study = self.study
            screen = Screen(study.table.frame, study.weighting, self._filled, study.criterion)
            self._families[column.name] = min(families, key=lambda f: screen.score(node(f)))
        return node(self._families.get(column.name, families[0]))

    def _possible_shapes(self, name: str) -> list[Shape]:
        shapes = self.shapes[name]
        return self.study.shapes_for_analysis(shapes) or possible_shapes(shapes)

    def _best_shape(self, name: str, draft: Draft) -> Shape:
        def cost(shape: Shape) -> float:
            wild_share = self._wild_share(shape, draft)
            return self.criterion(shape, draft) + _PRICE_OF_WILD_SHARE * wild_share

        return min(self._possible_shapes(name), key=cost)

    def criterion(self, shape: Shape, draft: Draft) -> float:
        """Of a normal node, on the completed data and the column's own scale."""
        equation = self._normal(shape)
        equation = dataclasses.replace(equation, precisions=draft.precisions)
        residuals = equation.y - equation.predictor(design_of(draft.terms, len(self.sample.rows)))
        variance = np.average(residuals**2 * draft.precisions, weights=equation.weights)
        variances = max(variance, np.finfo(float).tiny) / draft.precisions
        log_slopes = shape.log_slopes[self.sample.rows[equation.rows]]
        parameters = sum(term.width for term in (*draft.terms, *draft.scale))
        parameters += shape.map.degrees_of_freedom
        deviance = equation.weights @ (np.log(variances) + 2 * log_slopes)
        fitted = equation.y - residuals
        wild = equation.weights @ scipy.special.ndtr((fitted - shape.above(_FAR)) / variances**0.5)
        handicap = shape.handicap + _PRICE_OF_WILD_VALUE * wild
        return float(deviance + self.study.penalty * parameters + handicap)

    def _wild_share(self, shape: Shape, draft: Draft) -> float:
        """Of the values to be imputed, those that a shape expects far above the range."""
        gaps = shape.column.missing[self.sample.rows]
        if not gaps.any():
            return 0.0
        equation = self._normal(shape)
        design = design_of(draft.terms, len(gaps))
        means = equation.least_squares(design)
        variance = np.average((equation.y - means[equation.rows]) ** 2, weights=equation.weights)
        deviation = math.sqrt(max(variance, np.finfo(float).tiny))
        return float(scipy.special.ndtr((means[gaps] - shape.above(_WILD)) / deviation).mean())


def _discrete_families(column: Column) -> list[str]:
    if column.kind is Kind.COUNT:
        has_limits = column.options.keys() - {"where", "otherwise", "per"}
        return ["NegativeBinomial", "Poisson", *([] if has_limits else ["Ordinal"])]
    if len(column.distinct) == 2:
        return ["Bernoulli"]
    return ["Ordinal" if column.is_ordered else "Multinomial"]


def _stopping_at_zero(column: Column, options: dict[str, Any]) -> dict[str, Any]:
    """Truncate a normal law at 0, unless it already has a limit on that side."""
    end = 0 if column.distinct[0] >= 0 else 1
    bounds = list(options.get("bounds", (None, None)))
    if bounds[end] is None and options.get("clipped", (None, None))[end] is None:
        bounds[end] = 0
    return options | ({"bounds": tuple(bounds)} if bounds != [None, None] else {})
