"""Draft each column's node, and join the nodes into candidates."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from stemic.choice.column_kinds import Kind, association, without_redundant
from stemic.choice.offers import is_main_effect, squares_and_products
from stemic.choice.screening import Screen, cost_of_dropping, is_needed
from stemic.core.errors import StemicError, listing, quoted
from stemic.core.notes import Note, doubt, remark
from stemic.core.seeds import stream
from stemic.estimation.stochastic_em import run_until, start_chain
from stemic.formula.parsing import Factor, Term, parse, quote
from stemic.model.bound import learn_and_bind
from stemic.model.frames import Values, labels_of
from stemic.model.graph import ModelSpec, make_model
from stemic.model.specification import NodeSpec, make_node
from stemic.regression.specification import RegressionSpec

_LEAST_EVENTS = 15  # missing values, and observed ones, for a Missing node
_MOST_INDICATORS = 4
_MOST_PREDICTORS = 25
_ROWS_A_COEFFICIENT = 8
_ROWS_AN_OUTCOME_COEFFICIENT = 2  # twice that for a discrete outcome
_SLOW_FAMILY = 6.0  # the BIC by which another family must beat Normal and LogNormal
_FILL_ITERATIONS = 32
_MOST_EFFORT = 200  # integration points a row, beyond which a candidate takes minutes


def _must_be_positive(name: str, factor: Factor) -> bool:
    """Whether a factor takes the log or the root of a column, or divides by it."""
    match factor.syntax:
        case ("call", "log" | "log2" | "log10" | "log1p" | "sqrt", (part, *_), _) | (
            "div",
            _,
            part,
        ):
            if name in dataclasses.replace(factor, syntax=part).columns:
                return True
    match factor.syntax:
        case ("col" | "const", _):
            return False
        case ("call", _, arguments, _):
            parts = arguments[:1]
        case (_, *operands):
            parts = tuple(operands)
    return any(_must_be_positive(name, dataclasses.replace(factor, syntax=part)) for part in parts)


class Drafter:
    def __init__(
        self,
        frame: pd.DataFrame,
        weights: str | None,
        kinds: dict[str, Kind],
        outcome: str | None,
        regression: RegressionSpec | None,
        notes: list[Note],
    ) -> None:
        self.frame, self.weights, self.outcome, self.regression, self.notes = (
            frame,
            weights,
            outcome,
            regression,
            notes,
        )
        self.event = regression.event if regression else None
        self.required = list(regression.formula_for_imputing.terms) if regression else []
        self.kinds = without_redundant(
            kinds, regression.columns if regression else [outcome or ""], notes
        )
        others = [kind for name, kind in self.kinds.items() if name not in (outcome, self.event)]
        self.complete = [kind.name for kind in others if not kind.missing.any()]
        self.order = [
            k.name for k in sorted(others, key=lambda k: k.missing.sum()) if k.missing.any()
        ]
        self.order += [outcome] if outcome else []
        if not self.order:
            raise StemicError(
                "No usable column has a missing value. Name an outcome=, or check how missing "
                "values are coded."
            )
        self.counts = (
            np.ones(len(frame))
            if weights is None
            else frame[labels_of(frame)[str(weights)]].to_numpy(float)
        )
        self.plain = {name: self._options(name)[0] for name in self.order}
        self.screen = Screen(frame, weights, self._fill(self._full), "bic")
        # Imputations from a linear model dilute curvature, so screen again with what was found.
        self.screen = Screen(frame, weights, self._fill(self._selected), "bic")

    def _options(self, name: str) -> tuple[str, ...]:
        """The families that suit a column, and the analysis's use of it."""
        families = self.kinds[name].families
        if self.regression is not None and name == self.outcome:
            family = {"cox": "Weibull", "poisson": "Poisson"}.get(self.regression.family)
            if family == "Poisson":
                return ("Poisson", "NegativeBinomial")
            if family or (self.regression.logged and "LogNormal" in families):
                return (family or "LogNormal",)
            return families if self.kinds[name].missing.any() else families[:1]
        factors = [f for term in self.required for f in term.factors if name in f.columns]
        if any(f.syntax[:2] == ("call", "C") for f in factors) and families[0] != "Bernoulli":
            return ("Multinomial",) if families[0] != "Ordinal" else families
        if any(_must_be_positive(name, factor) for factor in factors):
            return tuple(f for f in families if f not in ("Normal", "StudentT")) or families
        return families

    def _node(self, name: str, family: str, terms: Sequence[Term]) -> NodeSpec:
        options = {"event": self.event} if family == "Weibull" and self.event else {}
        return make_node(family, f"{quote(name)} ~ 1", **options).with_terms(
            {t.key: t for t in terms}.values()
        )

    def _terms(
        self, target: np.ndarray, names: Sequence[str], families: dict[str, str], room: float
    ) -> list[Term]:
        """Main effects of the columns most related to the target, up to `room` coefficients."""
        kept, room = set[str](), max(room, 1)
        for name in sorted(names, key=lambda name: -association(target, self.kinds[name].values)):
            if self.kinds[name].width <= room:
                kept, room = kept | {name}, room - self.kinds[name].width
        codes = [self.kinds[name].term(families.get(name, "")) for name in names if name in kept]
        return list(parse(f"y ~ {' + '.join(codes) or 1}").terms)

    def _full(self, name: str, families: dict[str, str]) -> NodeSpec:
        kind, earlier = self.kinds[name], self.complete + self.order[: self.order.index(name)]
        required = self.required if name == self.outcome else []
        earlier = [c for c in earlier if not any(c in term.columns for term in required)]
        rows = self.counts @ ~kind.missing / kind.width
        room = min(rows / _ROWS_A_COEFFICIENT, _MOST_PREDICTORS)
        if name == self.outcome:  # a column left out here is imputed as unrelated to the outcome
            room = rows / _ROWS_AN_OUTCOME_COEFFICIENT / (1 if kind.continuous else 2)
            room = min(room - len(required), 2 * _MOST_PREDICTORS)
        terms = required + self._terms(kind.values, earlier, families, room)
        return self._node(name, families[name], terms)

    def _fill(self, node_for: Callable[[str, dict[str, str]], NodeSpec]) -> Values:
        """Impute once from the plainest families, within each column's observed range."""
        binding = learn_and_bind(
            make_model(*(node_for(name, self.plain) for name in self.order)),
            self.frame,
            self.weights,
        )
        parameters, rng = binding.parameters, stream(0)
        chain = start_chain(binding.problem, parameters.start, parameters.free, rng, warm=False)
        theta = run_until(chain, rng, np.inf, _FILL_ITERATIONS).trace[-1]
        drawn = binding.draw(theta, np.arange(len(self.frame)), 0)
        return {
            c: v.clip(np.nanmin(binding.values[c]), np.nanmax(binding.values[c]))
            for c, v in drawn.items()
        }

    def _prune(self, node: NodeSpec, kept: Sequence[Term] = ()) -> NodeSpec:
        while (fit := self.screen.fit(node)) is not None:
            costs = {
                t: c
                for t, c in cost_of_dropping(fit, node, "bic").items()
                if c < 0 and t not in kept and not is_needed(t, node)
            }
            if not costs:
                break
            weakest = min(costs, key=costs.__getitem__)
            node = node.with_terms(term for term in node.formula.terms if term != weakest)
        return node

    def _has_room(self, node: NodeSpec) -> bool:
        """Whether rows are enough to tell a better shape from chance."""
        fit = self.screen.fit(node)
        return fit is not None and fit.nobs >= _ROWS_A_COEFFICIENT * fit.n_params

    def _bend(self, node: NodeSpec) -> NodeSpec:
        """Add the squares and products of the strongest terms that plainly improve the fit."""
        fit = self.screen.fit(node)
        costs = cost_of_dropping(fit, node, "bic") if fit and self._has_room(node) else {}
        effects = [term for term in costs if is_main_effect(term) and not math.isnan(costs[term])]
        strong = sorted(effects, key=lambda term: -costs[term])[:6]
        offers = squares_and_products(strong, self.kinds)
        # The best of many offers has a head start, which the margin takes back.
        margin, score = 2 * math.log(len(offers) + 1), self.screen.score
        while offers and self._has_room(node):
            trials = {term: node.with_terms([*node.formula.terms, term]) for term in offers}
            offers = [term for term in offers if score(trials[term]) < score(node)]
            offers.sort(key=lambda term: score(trials[term]))
            if not offers or score(trials[offers[0]]) >= score(node) - margin:
                break
            node = trials[offers.pop(0)]
        return node

    def _selected(self, name: str, families: dict[str, str]) -> NodeSpec:
        node = self._full(name, families)
        if name != self.outcome:
            return self._prune(node)
        return self._prune(self._bend(node), self.required) if self.regression else self._bend(node)

    def _best_families(self, slow: bool) -> dict[str, str]:
        families = dict(self.plain)
        for name in self.order:
            node = self._selected(name, families)
            terms, roomy = node.formula.terms, self._has_room(node)
            scores = {
                family: self.screen.score(self._node(name, family, terms))
                + _SLOW_FAMILY * (family not in (self.plain[name], "LogNormal"))
                for family in self._options(name)
                if (slow and roomy) or family in (self.plain[name], "LogNormal")
            }
            families[name] = min(scores, key=scores.__getitem__)
        return families

    def _indicators(self) -> list[str]:
        """The columns with enough missing values to model, one for each distinct pattern."""
        lacking = {name: self.counts @ self.kinds[name].missing for name in self.order}
        enough = [
            name
            for name in self.order
            if min(lacking[name], self.counts.sum() - lacking[name]) >= _LEAST_EVENTS
        ]
        distinct = {self.kinds[name].missing.tobytes(): name for name in enough}.values()
        chosen = sorted(distinct, key=lacking.__getitem__)[-_MOST_INDICATORS:]
        if left := [name for name in self.order if lacking[name] and name not in chosen]:
            self.notes.append(
                remark(
                    "missingness not modelled",
                    f"Every candidate takes {quoted(left)} to be missing at random.",
                    f"A Missing node is suggested for at most {_MOST_INDICATORS} columns, "
                    f"each with {_LEAST_EVENTS} or more missing values and a pattern of its "
                    "own.",
                )
            )
        return chosen

    def _mechanisms(
        self, indicators: list[str], families: dict[str, str], select: bool
    ) -> dict[str, list[NodeSpec]]:
        nodes: dict[str, list[NodeSpec]] = {"MCAR": [], "MAR": []}
        observed = [name for name, kind in self.kinds.items() if not kind.missing.any()]
        for i, name in enumerate(indicators):
            kind, blank = self.kinds[name], make_node("Missing", f"{quote(name)} ~ 1")
            chance = self._prune(
                make_node(
                    "Missing",
                    f"{quote(name)} ~ "
                    f"{' + '.join(f'missing({quote(c)})' for c in indicators[:i]) or 1}",
                )
            )
            events = min(self.counts @ kind.missing, self.counts @ ~kind.missing)
            room = min(events / _ROWS_A_COEFFICIENT, _MOST_PREDICTORS)
            mar = blank.with_terms(
                [
                    *chance.formula.terms,
                    *self._terms(kind.missing * 1.0, observed, families, room),
                ]
            )
            mar = self._prune(mar, chance.formula.terms) if select else mar
            nodes["MCAR"].append(chance)
            nodes["MAR"].append(mar)
        return nodes if indicators else {"MAR": []}

    def _is_quick(self, model: ModelSpec) -> bool:
        try:
            return learn_and_bind(model, self.frame, self.weights).problem.effort <= _MOST_EFFORT
        except StemicError:  # which the ranking will report
            return True

    def _mnar(self, mar: ModelSpec, families: dict[str, str], label: str) -> ModelSpec | None:
        """Let columns affect their own missingness: all, or the most incomplete if that is slow."""
        nodes = [
            node.with_terms(
                [*node.formula.terms, *parse(f"y ~ {kind.term(families[kind.name])}").terms]
            )
            for node in mar.nodes
            if node.is_missingness and (kind := self.kinds[node.column]).width == 1
        ]
        if not nodes or self._is_quick(mar.replace(*nodes)):
            return mar.replace(*nodes) if nodes else None
        quick = self._is_quick(mar.replace(nodes[-1]))
        outcome = f"lets only {nodes[-1].column!r} be MNAR" if quick else "is left out"
        finding = f"To keep the ranking quick, {label!r} {outcome}."
        advice = "Add a column to its own Missing node to try more, or use st.sensitivity."
        self.notes.append(remark("MNAR limited", finding, advice))
        return mar.replace(nodes[-1]) if quick else None

    def _affordable_families(self) -> dict[str, str]:
        best = self._best_families(slow=True)
        slow = [c for c in best if best[c] not in (self.plain[c], "LogNormal")]
        if not slow or self._is_quick(make_model(*(self._full(name, best) for name in self.order))):
            return best
        self.notes.append(
            remark(
                "slow family",
                f"{listing(f'{best[name]} for {name!r}' for name in slow)} would fit "
                "better, but take minutes.",
                "Try that with model.replace.",
            )
        )
        return self._best_families(slow=False)

    def _report_omissions(self) -> None:
        if self.outcome is None:
            return
        used = self._full(self.outcome, self.plain).formula.columns
        if left := [c for c in self.complete + self.order[:-1] if c not in used]:
            self.notes.append(
                doubt(
                    "no room",
                    f"The node of {self.outcome!r} has no room for {quoted(left)}, so "
                    "imputations will weaken any link between them.",
                    "Name the terms you need in analysis=.",
                )
            )

    def candidates(self) -> dict[str, ModelSpec]:
        best, indicators = self._affordable_families(), self._indicators()
        self._report_omissions()
        changed = {best[name] for name in best if best[name] != self.plain[name]}
        shape = (
            "skewed"
            if changed & {"LogNormal", "Gamma", "BoxCox", "Beta"}
            else "heavy-tailed"
            if "StudentT" in changed
            else "flexible"
        )
        found: dict[ModelSpec, str] = {}
        for (label, families), select in itertools.product(
            (("normal" if "Normal" in self.plain.values() else "plain", self.plain), (shape, best)),
            (False, True),
        ):
            nodes = [
                (self._selected if select else self._full)(name, families) for name in self.order
            ]
            for mechanism, selection in self._mechanisms(indicators, families, select).items():
                model, terms = make_model(*nodes, *selection), "selected" if select else "all"
                if select or mechanism == "MAR":
                    found.setdefault(model, f"{label} {mechanism}, {terms} terms")
                if select and mechanism == "MAR" and (changed or families is self.plain):
                    name = f"{label} MNAR, selected terms"
                    if mnar := self._mnar(model, families, name):
                        found.setdefault(mnar, name)
        return {name: model for model, name in found.items()}
