"""Propose comparable candidates from the columns' types and patterns."""

import itertools
import json
import math
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from stemic.errors import StemicError, counted, quoted
from stemic.fitting.column_kinds import Kind, read_kinds
from stemic.fitting.fit import fit_binding
from stemic.fitting.maximise import Settings
from stemic.fitting.screening import Screen, cost_of_dropping, is_needed
from stemic.inference.regression import Regression
from stemic.model.binding import Binding
from stemic.model.columns import Values, check_frame, find_label, labels_of
from stemic.model.formula import Term, parse, quote
from stemic.model.joint import Model
from stemic.model.nodes import Node, make_node
from stemic.parallel import one_blas_thread

_LEAST_EVENTS = 15  # missing values, and observed ones, for a Missing node
_MOST_INDICATORS = 4
_MOST_PREDICTORS = 25
_ROWS_A_COEFFICIENT = 8
_SLOW_FAMILY = 6.0  # the BIC by which another family must beat Normal and LogNormal


class Candidates(dict[str, Model]):
    """A dict of models that prints as Python. ``notes`` says how they were chosen."""

    notes: list[str]

    def __repr__(self) -> str:
        lines = [f"# {note}" for note in getattr(self, "notes", [])] + ["candidates = {"]
        for name, model in self.items():
            lines += f"    {json.dumps(name, ensure_ascii=False)}: {model!r},".replace(
                "\n", "\n    "
            ).splitlines()
        return "\n".join([*lines, "}"])

    def _repr_pretty_(self, printer: object, cycle: bool) -> None:
        printer.text(repr(self))  # type: ignore[attr-defined]


def as_regression(analysis: "Regression | str | None") -> Regression | None:
    if not isinstance(analysis, Regression | str | None):
        raise StemicError(
            "analysis must be a Regression or a formula, so that its terms can be read."
        )
    return Regression(analysis) if isinstance(analysis, str) else analysis


def suggest(
    data: pd.DataFrame,
    outcome: str | None = None,
    *,
    analysis: Regression | str | None = None,
    columns: Sequence[str] | None = None,
    weights: str | None = None,
) -> Candidates:
    """Propose candidates for `rank`, over families, predictor sets and MCAR, MAR and MNAR.

    Parameters
    ----------
    data : DataFrame
    outcome : str, optional
        It is modelled last, on all the other columns.
    analysis : Regression or str, optional
        In place of `outcome`. Every candidate holds all its terms.
    columns : list of str, optional
        The columns to use. By default all but identifiers, dates, constants and free text.
    weights : str, optional
        A column of frequency counts.

    Returns
    -------
    dict of Model
        It prints as Python that can be pasted and edited, and has ``notes``.
    """
    frame, regression, notes = check_frame(data), as_regression(analysis), list[str]()
    if regression is not None:
        if outcome is not None and str(outcome) not in regression._outcomes:
            raise StemicError(
                f"outcome={outcome!r} is not the outcome of the analysis. Give one of the two."
            )
        outcome = regression._outcomes[0]
    wanted = [
        str(c)
        for c in (
            *(columns or ()),
            *([] if outcome is None else [outcome]),
            *(regression._columns if regression else ()),
        )
    ]
    labels = labels_of(frame)
    for name in wanted:
        find_label(labels, name)
    skipped = {str(weights)} | (labels.keys() - set(wanted) if columns is not None else set())
    with one_blas_thread():
        drafter = _Drafter(
            frame,
            weights,
            read_kinds(frame, wanted, skipped, notes),
            None if outcome is None else str(outcome),
            regression,
            notes,
        )
        candidates = Candidates(drafter.candidates())
    candidates.notes = notes
    return candidates


class _Drafter:
    def __init__(
        self,
        frame: pd.DataFrame,
        weights: str | None,
        kinds: dict[str, Kind],
        outcome: str | None,
        regression: Regression | None,
        notes: list[str],
    ) -> None:
        self.frame, self.weights, self.outcome, self.regression, self.notes = (
            frame,
            weights,
            outcome,
            regression,
            notes,
        )
        self.event = regression.event if regression else None
        self.required = list(regression._formula.terms) if regression else []
        self.kinds = _without_redundant(
            kinds, regression._columns if regression else [outcome or ""], notes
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
            if family or (self.regression._logged and "LogNormal" in families):
                return (family or "LogNormal",)
            return families if self.kinds[name].missing.any() else families[:1]
        factors = [f for term in self.required for f in term.factors if name in f.columns]
        if any(f.syntax[:2] == ("call", "C") for f in factors) and families[0] != "Bernoulli":
            return ("Multinomial",) if families[0] != "Ordinal" else families
        if any(
            f"'{function}'" in repr(f.syntax)
            for f in factors
            for function in ("log", "log2", "log10", "log1p", "sqrt", "div")
        ):
            return tuple(f for f in families if f not in ("Normal", "StudentT")) or families
        return families

    def _node(self, name: str, family: str, terms: Sequence[Term]) -> Node:
        options = {"event": self.event} if family == "Weibull" and self.event else {}
        return make_node(family, f"{quote(name)} ~ 1", **options)._with_terms(
            {t.key: t for t in terms}.values()
        )

    def _terms(
        self, target: np.ndarray, names: Sequence[str], families: dict[str, str], rows: float
    ) -> list[Term]:
        """Main effects of the columns, or of those most related to the target if rows are few."""
        kept, room = set[str](), max(min(rows / _ROWS_A_COEFFICIENT, _MOST_PREDICTORS), 1)
        for name in sorted(names, key=lambda name: -_association(target, self.kinds[name].values)):
            if self.kinds[name].width <= room:
                kept, room = kept | {name}, room - self.kinds[name].width
        codes = [self.kinds[name].term(families.get(name, "")) for name in names if name in kept]
        return list(parse(f"y ~ {' + '.join(codes) or 1}").terms)

    def _full(self, name: str, families: dict[str, str]) -> Node:
        kind, earlier = self.kinds[name], self.complete + self.order[: self.order.index(name)]
        required = self.required if name == self.outcome else []
        earlier = [c for c in earlier if not any(c in term.columns for term in required)]
        return self._node(
            name,
            families[name],
            required
            + self._terms(kind.values, earlier, families, self.counts @ ~kind.missing / kind.width),
        )

    def _fill(self, node_for: Callable[[str, dict[str, str]], Node]) -> Values:
        """Impute once from the plainest families, within each column's observed range."""
        binding = Binding(
            Model(*(node_for(name, self.plain) for name in self.order)), self.frame, self.weights
        )
        theta = fit_binding(binding, Settings(tolerance=1.0), 0)._record.theta
        drawn = binding.draw(theta, np.arange(len(self.frame)), 0)
        return {
            c: v.clip(np.nanmin(binding.values[c]), np.nanmax(binding.values[c]))
            for c, v in drawn.items()
        }

    def _prune(self, node: Node, kept: Sequence[Term] = ()) -> Node:
        while (fit := self.screen.fit(node)) is not None:
            costs = {
                t: c
                for t, c in cost_of_dropping(fit, node, "bic").items()
                if c < 0 and t not in kept and not is_needed(t, node)
            }
            if not costs:
                break
            weakest = min(costs, key=costs.__getitem__)
            node = node._with_terms(term for term in node._formula.terms if term != weakest)
        return node

    def _bend(self, node: Node) -> Node:
        """Add the squares and products of the strongest terms that plainly improve the fit."""
        fit = self.screen.fit(node)
        costs = cost_of_dropping(fit, node, "bic") if fit else {}
        simple = [
            t
            for t in costs
            if len(t.factors) == 1 and len(t.columns) == 1 and not math.isnan(costs[t])
        ]
        strong = sorted(simple, key=lambda term: -costs[term])[:6]
        squares = [
            f"I({t.code} ** 2)"
            for t in strong
            if self.kinds[t.columns[0]].continuous
            and t.code in (self.kinds[t.columns[0]].term(f) for f in ("", "LogNormal"))
        ]
        codes = squares + [f"{a.code}:{b.code}" for a, b in itertools.combinations(strong, 2)]
        offers = list(parse(f"y ~ {' + '.join(codes) or 1}").terms)
        while offers:
            trials = {term: node._with_terms([*node._formula.terms, term]) for term in offers}
            best = min(trials, key=lambda term: self.screen.score(trials[term]))
            # The best of many offers has a head start, which the margin takes back.
            if not self.screen.score(trials[best]) < self.screen.score(node) - 2 * math.log(
                len(codes) + 1
            ):
                break
            node, offers = trials[best], [term for term in offers if term != best]
        return node

    def _selected(self, name: str, families: dict[str, str]) -> Node:
        node = self._full(name, families)
        if name != self.outcome:
            return self._prune(node)
        return self._prune(self._bend(node), self.required) if self.regression else self._bend(node)

    def _best_families(self) -> dict[str, str]:
        families = dict(self.plain)
        for name in self.order:
            terms = self._selected(name, families)._formula.terms
            scores = {
                family: self.screen.score(self._node(name, family, terms))
                + _SLOW_FAMILY * (family not in (self.plain[name], "LogNormal"))
                for family in self._options(name)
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
                f"Every candidate takes {quoted(left)} to be missing at random: only the "
                f"{_MOST_INDICATORS} commonest patterns with "
                f"{counted(_LEAST_EVENTS, 'missing value')} or more are modelled."
            )
        return chosen

    def _mechanisms(
        self, indicators: list[str], families: dict[str, str], select: bool
    ) -> dict[str, list[Node]]:
        nodes: dict[str, list[Node]] = {"MCAR": [], "MAR": [], "MNAR": []}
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
            mar = blank._with_terms(
                [
                    *chance._formula.terms,
                    *self._terms(kind.missing * 1.0, observed, families, events),
                ]
            )
            mar = self._prune(mar, chance._formula.terms) if select else mar
            own = parse(f"y ~ {kind.term(families[name])}").terms
            for mechanism, node in zip(
                nodes, (chance, mar, mar._with_terms([*mar._formula.terms, *own])), strict=True
            ):
                nodes[mechanism].append(node)
        return nodes if indicators else {"MAR": []}

    def candidates(self) -> dict[str, Model]:
        best, indicators = self._best_families(), self._indicators()
        changed = {best[name] for name in best if best[name] != self.plain[name]}
        shape = (
            "skewed"
            if changed & {"LogNormal", "Gamma", "BoxCox", "Beta"}
            else "heavy-tailed"
            if "StudentT" in changed
            else "flexible"
        )
        found: dict[Model, str] = {}
        for (label, families), select in itertools.product(
            (("normal" if "Normal" in self.plain.values() else "plain", self.plain), (shape, best)),
            (False, True),
        ):
            nodes = [
                (self._selected if select else self._full)(name, families) for name in self.order
            ]
            for mechanism, selection in self._mechanisms(indicators, families, select).items():
                if select or mechanism != "MCAR":
                    found.setdefault(
                        Model(*nodes, *selection),
                        f"{label} {mechanism}, {'selected' if select else 'all'} terms",
                    )
        return {name: model for model, name in found.items()}


def _association(a: np.ndarray, b: np.ndarray) -> float:
    both = ~np.isnan(a + b)
    if both.sum() < 3 or not np.ptp(a[both]) or not np.ptp(b[both]):
        return 0.0
    return abs(float(np.corrcoef(a[both], b[both])[0, 1])) * math.sqrt(both.mean())


def _without_redundant(
    kinds: dict[str, Kind], protected: list[str], notes: list[str]
) -> dict[str, Kind]:
    """Leave out columns that are exact linear functions of others, such as totals and copies."""
    kept: dict[str, Kind] = {}
    for name in sorted(kinds, key=lambda name: (name not in protected, kinds[name].missing.sum())):
        columns = [np.ones(len(kinds[name].values))]
        for kind in (*kept.values(), kinds[name]):
            levels = range(1, kind.width + 1) if kind.width > 1 else ()
            columns += [
                np.where(kind.missing, np.nan, kind.values == level) for level in levels
            ] or [(kind.values - np.nanmean(kind.values)) / (np.nanstd(kind.values) or 1)]
        table = np.array(columns).T[:5000]
        table, own = table[~np.isnan(table).any(axis=1)], kinds[name].width
        if name not in protected and len(table) > 2 * table.shape[1] + 10:
            varying = table[:, -own:][:, np.ptp(table[:, -own:], axis=0) > 0]
            residuals = (
                varying - table[:, :-own] @ np.linalg.lstsq(table[:, :-own], varying, rcond=None)[0]
            )
            if (residuals.std(axis=0) < 1e-5 * varying.std(axis=0)).any():
                notes.append(f"Left out {name!r}: it is an exact function of other columns.")
                continue
        kept[name] = kinds[name]
    return {name: kind for name, kind in kinds.items() if name in kept}
