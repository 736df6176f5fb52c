"""Draft one node: its predictors, their curves and products, its spread and its zeros."""

import dataclasses
import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field

import numpy as np

from stemic.choice.measures import Kind
from stemic.choice.offers import Offer, further_products, powers, products
from stemic.choice.predictors import Predictors
from stemic.choice.stepwise import Equation, Law, Stepwise, design_of

# Prices, in units of deviance. A main effect costs little, since leaving one out biases analyses.
_PRICE_OF_MAIN_EFFECT = 2.0
_PRICE_OF_OTHER_SCALE = 3.0
_PRICE_OF_INTEGRATING = 8.0  # of a term that takes the closed form from the likelihood
# Of the criterion's penalty. BIC seeks the true terms, and less predicts better.
_SHARE_OF_PENALTY = 0.5
_PRICE_OF_STEP = 6.0  # so that a smooth curve is taken where it does as well

_ROWS_A_BEND = 10  # for each coefficient, below which a better shape cannot be told from chance
_MOST_BENDS = 25  # coefficients
_HIGHEST_POWER = 3
_MOST_EXTRAPOLATION = 12.0  # see `Stepwise.extrapolation`
_LEAST_IN_CELL = 8  # rows, for a spread or a product of indicators
_SPARE_COMPLETE_ROWS = 5
_ROWS_WITHOUT_COMPLETE_ONES = 8  # a coefficient
_MOST_SPREAD_TERMS = 4


@dataclass(frozen=True, kw_only=True, eq=False)
class Request:
    """What one predictor of a node is to be drafted from.

    Attributes
    ----------
    name
        The node's column.
    earlier
        The columns that it may read.
    linked
        Those of them that it keeps however weak they seem, if there is room.
    required
        Terms that it has in any case.
    room
        The most coefficients for main effects.
    is_restrained
        Whether a larger node separated, so that it takes only the main effects that it must.
    may_integrate
        Whether it is worth slow terms, as the outcome's node is.
    is_gaussian
        Whether the node is normal, so that linear terms in missing values need no quadrature.
    """

    name: str
    equations: Sequence[Equation]
    earlier: Sequence[str]
    linked: Collection[str]
    required: Sequence[Offer] = ()
    room: float
    is_gaussian: bool
    may_integrate: bool = False
    is_restrained: bool = False


@dataclass(frozen=True, kw_only=True, eq=False)
class Draft:
    """A node's terms, those of its spread, and the precision that these give each recorded row."""

    terms: list[Offer]
    scale: list[Offer] = field(default_factory=list)
    precisions: np.ndarray | float = 1.0


@dataclass(frozen=True, kw_only=True, eq=False)
class Drafter:
    predictors: Predictors
    penalty: float  # of the criterion, for one parameter
    may_integrate: bool  # whether terms may take away the closed form

    def draft(self, request: Request, is_curved: bool) -> Draft:
        if not is_curved or request.is_restrained:
            return Draft(terms=self.main_effects(request))
        # A column with no slope may yet have a curve, a product or a part in the spread.
        effects = self.rescaled(request, self.main_effects(request, least_gain=0))
        bends = self.bent(request, effects, [])
        scale: list[Offer] = []
        precisions: np.ndarray | float = 1.0
        if request.is_gaussian:
            scale, precisions = self.spread(request, effects + bends)
        if scale:
            weighted = dataclasses.replace(request.equations[0], precisions=precisions)
            request = dataclasses.replace(request, equations=[weighted])
        if scale or bends:
            bends = self.bent(request, effects, bends)
        fit = Stepwise(request.equations, [], effects + bends)
        linked = [effect for effect in effects if not effect.columns.isdisjoint(request.linked)]
        fit.backward(
            lambda offer: _PRICE_OF_MAIN_EFFECT * offer.width * len(request.equations),
            kept=[*request.required, *linked, *bends],
        )
        return Draft(terms=fit.chosen, scale=scale, precisions=precisions)

    def main_effects(
        self, request: Request, least_gain: float = _PRICE_OF_MAIN_EFFECT
    ) -> list[Offer]:
        """Take each earlier column on its first scale, the most telling first, up to the room."""
        covered = {name for offer in request.required for name in offer.columns}
        offers = []
        for name in request.earlier:
            column = self.predictors.table.columns[name]
            if name in covered or column.kind is Kind.DERIVED:
                continue
            if not self._fixes(name, request):
                offers += self._whole_or_by_level(name, request)
        if not offers:
            return list(request.required)
        fit = Stepwise(request.equations, offers, request.required)
        is_crowded = sum(offer.width for offer in fit.offers) > request.room
        separating = {offer for offer in offers if self._separates(offer, request)}

        def price(offer: Offer) -> float:
            slopes = offer.width * len(request.equations)
            is_linked = not offer.columns.isdisjoint(request.linked)
            if offer in separating or request.is_restrained:
                return self.penalty * slopes
            if is_linked and not is_crowded:
                return -1.0
            if not is_linked and offer.cells and not request.is_gaussian:
                return self.penalty * slopes + self._surcharge(offer, request)
            return (_PRICE_OF_MAIN_EFFECT if is_crowded else least_gain) * slopes

        def allows(offer: Offer, surplus: float) -> bool:
            width = fit.width + offer.width
            return width <= request.room and self._is_determined([*fit.chosen, offer], request)

        fit.forward(price, allows)
        fit = Stepwise(request.equations, offers, fit.chosen)
        fit.forward(price, allows)
        fit.backward(price, kept=request.required)
        return [offer for offer in (*request.required, *offers) if offer in fit.chosen]

    def _fixes(self, name: str, request: Request) -> bool:
        """Whether a category determines a continuous column, which would then have no density."""
        column = self.predictors.table.columns[name]
        target = self.predictors.table.columns[request.name]
        if not request.is_gaussian or not column.is_nominal:
            return False
        rows = column.recorded & target.recorded
        pairs = np.unique(column.values[rows] + 1j * target.values[rows])
        return 2 * len(pairs) < rows.sum() and len(pairs) == len(np.unique(pairs.real))

    def _whole_or_by_level(self, name: str, request: Request) -> list[Offer]:
        """A category enters level by level if some of its levels lack rows, or room."""
        first = self.predictors.scales(name)[:1]
        column = self.predictors.table.columns[name]
        if column.is_continuous:
            return first + self.predictors.flags(name)
        if not first or not column.is_nominal:
            return first
        at_level = first[0].matrix[request.equations[0].rows].sum(axis=0)
        has_all = at_level.all() and at_level.sum() < len(request.equations[0].rows)
        has_all &= first[0].width == len(column.distinct) - 1
        fits = first[0].width <= max(request.room / 2, 1)
        return first if has_all and fits else self.predictors.flags(name)

    def _separates(self, offer: Offer, request: Request) -> bool:
        """Whether some level of an indicator has only one outcome, which no finite slope gives.

        Only the rows that record it count, since a fit can impute the others to agree.
        """
        if not offer.is_indicator:
            return False
        columns = self.predictors.table.columns
        gaps = np.any([columns[name].missing for name in offer.columns], axis=0)
        for equation in request.equations:
            if equation.law in (Law.BINARY, Law.EVENTS):
                is_recorded = ~gaps[self.predictors.rows[equation.rows]]
                cells = _cells_of(offer, equation) * is_recorded[:, None]
                are_all = equation.law is Law.BINARY and not ((1 - equation.y) @ cells).all()
                if are_all or not (equation.y @ cells).all():
                    return True
        return False

    def _is_determined(self, terms: list[Offer], request: Request) -> bool:
        """A node that can fit its few complete rows exactly has no maximum."""
        columns = self.predictors.table.columns
        rows = self.predictors.rows[request.equations[0].rows]
        gaps = np.array([columns[name].missing[rows] for term in terms for name in term.columns])
        width = sum(term.width for term in terms)
        complete = request.equations[0].weights @ ~gaps.any(axis=0)
        typical = request.equations[0].weights @ (1 - gaps.mean(axis=0)) ** 2
        enough = min(2 * width + 1, width + _SPARE_COMPLETE_ROWS)
        return bool(complete >= enough or typical >= _ROWS_WITHOUT_COMPLETE_ONES * width)

    def _price(self, slopes: int, offered: int, taken: int) -> float:
        """The best of many offers gains about 2 log(offered) by chance alone.

        That is charged in full for the first, and less as the node proves not to be linear.
        """
        return _SHARE_OF_PENALTY * self.penalty * slopes + 2 * math.log(offered + 1) / (1 + taken)

    def _surcharge(self, offer: Offer, request: Request) -> float:
        if offer.is_linear and (request.is_gaussian or not offer.cells):
            return 0.0
        return _PRICE_OF_INTEGRATING if self.may_integrate and request.may_integrate else math.inf

    def rescaled(self, request: Request, effects: list[Offer]) -> list[Offer]:
        """Put each column on the scale that fits best."""
        rivals = {
            effect: self.predictors.scales(name)
            for effect in effects
            for name in effect.columns
            if effect in self.predictors.scales(name)[:1] and self.predictors.scales(name)[1:]
        }
        if not rivals:
            return effects
        fit = Stepwise(request.equations, [o for each in rivals.values() for o in each], effects)
        unseen = self._rows_to_impute(request)
        chosen = {}
        for effect, scales in rivals.items():
            fit.drop(effect)
            best = fit.gain(effect)
            for other in scales[1:]:
                gain = fit.gain(other) - _PRICE_OF_OTHER_SCALE - self._surcharge(other, request)
                if gain > best and fit.extrapolation(other, unseen) < _MOST_EXTRAPOLATION:
                    best = gain
                    chosen[effect] = other
            fit.add(chosen.get(effect, effect))
        return [chosen.get(effect, effect) for effect in effects]

    def bent(self, request: Request, effects: list[Offer], bends: list[Offer]) -> list[Offer]:
        """Choose the powers, levels and products that the criterion wants, starting at `bends`."""
        rows = request.equations[0].weights.sum() / len(request.equations)
        width = sum(effect.width for effect in effects)
        room = min(rows / _ROWS_A_BEND, width + _MOST_BENDS, 2 * request.room)
        if not effects or room < width + 1:
            return []
        plain = Stepwise(request.equations, [], effects)
        strong = sorted(effects, key=lambda effect: -plain.loss(effect) / effect.width)
        offers = [offer for offer in self._bends(request, strong) if not plain.has(offer.code)]
        offers += further_products(bends, strong)
        offers = [o for o in offers if all(o.code != bend.code for bend in bends)]
        fit = Stepwise(request.equations, offers, [*effects, *bends])
        unseen = self._rows_to_impute(request)

        def price(offer: Offer) -> float:
            slopes = offer.width * len(request.equations)
            price = self._price(slopes, len(offers), len(fit.chosen) - len(effects))
            is_step = offer.is_indicator and not offer.builds_on
            return price + _PRICE_OF_STEP * is_step + self._surcharge(offer, request)

        def allows(offer: Offer, surplus: float) -> bool:
            if fit.width + offer.width > room or self._separates(offer, request):
                return False
            if _smallest_cell(offer, request.equations[0]) < _LEAST_IN_CELL:
                return False
            reach = fit.extrapolation(offer, unseen)
            return reach < _MOST_EXTRAPOLATION and surplus > (reach - 1) * offer.width

        fit.forward(price, allows)
        fit.backward(price, kept=effects)
        return [offer for offer in fit.chosen if offer not in effects]

    def _bends(self, request: Request, strong: list[Offer]) -> list[Offer]:
        columns = self.predictors.table.columns
        codes = {o.code for e in strong for c in e.columns for o in self.predictors.scales(c)}
        simple = [effect for effect in strong if effect.code in codes or effect.is_indicator]
        offers = list(products(simple))
        for effect in simple:
            if not effect.is_indicator and len(effect.columns) == 1:
                (name,) = effect.columns
                offers += powers(effect, min(_HIGHEST_POWER, len(columns[name].distinct) - 2))
                offers += self.predictors.flags(name)
                if request.is_gaussian:  # in a logit, steps soon separate
                    offers += self.predictors.steps(name)
        for name in request.earlier:
            if columns[name].kind is Kind.DERIVED:
                offers += self.predictors.scales(name)[:1]
        return offers

    def spread(self, request: Request, terms: list[Offer]) -> tuple[list[Offer], np.ndarray]:
        """Choose terms for the log of a normal node's spread. Return each row's precision too."""
        (equation,) = request.equations
        rows = len(self.predictors.rows)
        residuals = equation.y - equation.predictor(design_of(terms, rows))
        squares = Equation(
            law=Law.SQUARES,
            rows=equation.rows,
            y=residuals**2 / np.average(residuals**2, weights=equation.weights),
            weights=equation.weights,
        )
        offers = [
            offer
            for offer in terms
            if len(offer.columns) == 1 and not offer.builds_on and _can_spread(offer, equation)
        ]
        room = equation.weights.sum() / _ROWS_A_BEND - sum(term.width for term in terms)
        nonlinear = dataclasses.replace(request, is_gaussian=False)
        unseen = self._rows_to_impute(request)

        def price(offer: Offer) -> float:
            price = self._price(offer.width, len(offers), len(chosen))
            return price + self._surcharge(offer, nonlinear)

        chosen: list[Offer] = []
        while offers and len(chosen) < _MOST_SPREAD_TERMS:  # one a fit, as the weights move far
            fit = Stepwise([squares], offers, chosen)
            best = max(offers, key=lambda offer: fit.gain(offer) - price(offer))
            if not fit.gain(best) > price(best):
                break
            offers.remove(best)
            is_near = fit.extrapolation(best, unseen) < _MOST_EXTRAPOLATION / 3
            chosen += [best] if is_near and fit.width + best.width <= room else []
        return chosen, np.exp(-squares.predictor(design_of(chosen, rows)))

    def _rows_to_impute(self, request: Request) -> np.ndarray:
        missing = self.predictors.table.columns[request.name].missing
        return np.flatnonzero(missing[self.predictors.rows])


def _cells_of(offer: Offer, equation: Equation) -> np.ndarray:
    """[row, level]: an indicator's levels, with the reference."""
    indicators = offer.matrix[equation.rows]
    return np.column_stack([1 - indicators.sum(axis=1), indicators])


def _smallest_cell(offer: Offer, equation: Equation) -> float:
    """The fewest rows on which any of a term's coefficients rests."""
    return float((equation.weights @ (offer.matrix[equation.rows] != 0)).min())


def _can_spread(offer: Offer, equation: Equation) -> bool:
    """A level whose values are few or mostly tied could have its spread shrink to nothing."""
    if not offer.is_indicator:
        return offer.width == 1
    cells = _cells_of(offer, equation).T > 0
    return all(len(np.unique(equation.y[rows])) >= _LEAST_IN_CELL for rows in cells)
