"""What the automatic path is asked for: the table as it was read, the outcome and the analysis."""

import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from stemic.choice.clustering import note_likely_clusters, with_shared_columns
from stemic.choice.column_kinds import Column
from stemic.choice.measures import Kind, Measure, parse_measure
from stemic.choice.shapes import Shape
from stemic.choice.table import Roster, has_affordable_sums, read_columns, read_table
from stemic.core.errors import StemicError, quoted
from stemic.core.notes import Note, remark
from stemic.formula.parsing import Factor, Formula
from stemic.model.clusters import Clusters
from stemic.model.design_matrix import declared_categories
from stemic.model.frames import check_frame, find_label, labels_of
from stemic.model.recording import one_factor
from stemic.model.survey import SurveyDesign
from stemic.model.units import Weighting, read_units, weighting_columns
from stemic.regression.specification import RegressionSpec

_MOST_SUMMED = 500  # combinations of missing levels in an average row


@dataclass(frozen=True, kw_only=True, eq=False)
class Study:
    """
    Attributes
    ----------
    weights
        Each row's weight in the likelihood.
    expects_new_rows
        Every column has a node, since any may be missing in rows to come.
    """

    table: Roster
    weighting: Weighting = None
    weights: np.ndarray
    outcome: str | None = None
    analysis: RegressionSpec | None = None
    clusters: Clusters | None = None
    criterion: str = "bic"
    expects_new_rows: bool = False

    @property
    def event(self) -> str | None:
        return self.analysis.event if self.analysis else None

    @property
    def outcomes(self) -> list[str]:
        return [name for name in (self.outcome, self.event) if name is not None]

    @property
    def required(self) -> Formula | None:
        """The terms that the outcome's node must have."""
        return self.analysis.formula_for_imputing if self.analysis else None

    @property
    def analysed(self) -> tuple[str, ...]:
        return self.required.columns if self.required else ()

    @functools.cached_property
    def uncertain(self) -> set[str]:
        """The columns that may have values to draw."""
        return {
            name
            for name, column in self.table.columns.items()
            if self.expects_new_rows
            or column.missing.any()
            or column.options.keys() & {"where", "below", "above", "per"}
        }

    @functools.cached_property
    def modelled(self) -> list[str]:
        """The columns that have nodes."""
        return [
            name
            for name, column in self.table.columns.items()
            if (name in self.uncertain or name == self.outcome)
            and column.kind is not Kind.DERIVED
            and name != self.event
        ]

    @functools.cached_property
    def needs_sampling(self) -> bool:
        """Whether rows lack so many categories that their levels must be sampled, not summed."""
        return not has_affordable_sums(self.table, _MOST_SUMMED)

    @property
    def penalty(self) -> float:
        """What a parameter must gain in deviance, in drafting. AIC would draft too freely."""
        inflation = self.weights @ self.weights / self.weights.sum()  # Kish's design effect
        is_survey = isinstance(self.weighting, SurveyDesign)
        return max(math.log(self.weights.sum()), 2) * (inflation if is_survey else 1)

    def families_for_analysis(self, name: str) -> tuple[str, ...]:
        """The families of an outcome that its analysis takes for a time or a count."""
        if self.analysis is None or name != self.outcome:
            return ()
        if self.analysis.is_cox:
            return ("Cox", "Weibull")
        return ("Poisson", "NegativeBinomial") if self.analysis.family == "poisson" else ()

    def shapes_for_analysis(self, shapes: list[Shape]) -> list[Shape]:
        """The shapes that the analysis and any formulas leave a column, if they have a say."""
        column = shapes[0].column
        has_masses = column.options.keys() & {"zero", "otherwise"}
        if self.analysis is not None and column.name == self.outcome and not has_masses:
            own = "LogNormal" if self.analysis.logged else "Normal"
            return [shape for shape in shapes if shape.family == own]
        if any(_must_be_positive(column.name, factor) for factor in self._factors):
            return shapes[-1:] if column.options.keys() - {"digits"} else shapes[1:]
        return []

    @functools.cached_property
    def _factors(self) -> list[Factor]:
        formulas = [column.options.get("formula") for column in self.table.columns.values()]
        analysed = self.required.factors if self.required else ()
        return [*analysed, *map(one_factor, filter(None, formulas))]


def as_regression(analysis: RegressionSpec | str | None) -> RegressionSpec | None:
    if not isinstance(analysis, RegressionSpec | str | None):
        raise StemicError(
            "analysis must be a Regression or a formula, so that its terms can be read."
        )
    return RegressionSpec(analysis) if isinstance(analysis, str) else analysis


def read_study(
    data: pd.DataFrame,
    outcome: str | None,
    *,
    analysis: RegressionSpec | str | None,
    columns: Sequence[str] | None,
    measures: Mapping[str, str] | None,
    cluster: str | None,
    weighting: Weighting,
    criterion: str,
    notes: list[Note],
) -> Study:
    frame = check_frame(data).copy()
    regression = as_regression(analysis)
    outcome = _outcome(outcome, regression)
    rulings = _rulings(measures)
    columns = [columns] if isinstance(columns, str) else columns
    wanted = [str(column) for column in ([] if columns is None else columns)]
    wanted += [] if outcome is None else [outcome]
    wanted += regression.columns if regression else []
    labels = labels_of(frame)
    if outcome is not None and "~" in outcome and outcome not in labels:
        raise StemicError(f"The outcome is one column. Give a formula as analysis={outcome!r}.")
    for name in (*wanted, *rulings):
        find_label(labels, name)
    cluster = _cluster(cluster, regression, rulings)
    units = read_units(frame, weighting, cluster)
    wanted = [name for name in wanted if name != cluster]
    skipped = {*weighting_columns(weighting), str(cluster)} - set(wanted)
    skipped |= set() if columns is None else labels.keys() - set(wanted)
    skipped |= {str(m.options.get(flag)) for m in rulings.values() for flag in ("below", "above")}
    table = read_columns(frame, units.frequencies, wanted=wanted, skipped=skipped, rulings=rulings)
    outcomes = [] if outcome is None else regression.outcomes if regression else [outcome]
    suited = _as_analysed(table, regression, rulings) if regression else []
    table = table.with_columns(*suited, *_design_columns(frame, weighting, wanted, notes))
    ruled = {*rulings, *(column.name for column in suited), *weighting_columns(weighting)}
    if units.clusters is not None:
        table = with_shared_columns(table, units.clusters, ruled)
    analysed = regression.formula_for_imputing.columns if regression else ()
    table = read_table(table, ruled=ruled, outcomes=outcomes, analysed=analysed, notes=notes)
    study = Study(
        table=table,
        weighting=weighting,
        weights=units.weights,
        outcome=outcome,
        analysis=regression,
        clusters=units.clusters,
        criterion=criterion,
    )
    if not study.modelled:
        left_out = f" It left out {quoted(table.left_out)}." if table.left_out else ""
        raise StemicError(
            f"No usable column has a missing value.{left_out} Name an outcome=, or check how "
            "missing values are coded."
        )
    if cluster is None and not isinstance(weighting, SurveyDesign):
        judged = sorted(study.modelled, key=lambda name: name != outcome)
        note_likely_clusters(study.table, judged, {*weighting_columns(weighting), *outcomes}, notes)
    return study


def _cluster(
    cluster: str | None, regression: RegressionSpec | None, rulings: Mapping[str, Measure]
) -> str | None:
    """The one column of clusters, wherever it is named."""
    pers = (measure.options.get("per") for measure in rulings.values())
    named = [cluster, regression.cluster if regression else None, *pers]
    found = list(dict.fromkeys(str(name) for name in named if name is not None))
    if len(found) > 1:
        raise StemicError(
            f"The clusters are named as both {quoted(found)}. A model has one grouping: give "
            "cluster=, the analysis and any per= the same column."
        )
    return found[0] if found else None


def _outcome(outcome: str | None, regression: RegressionSpec | None) -> str | None:
    if regression is None:
        return None if outcome is None else str(outcome)
    if outcome is not None and str(outcome) not in regression.outcomes:
        raise StemicError(
            f"outcome={outcome!r} is not the outcome of the analysis. Give one of the two."
        )
    return regression.outcomes[0]


def _rulings(measures: Any) -> dict[str, Measure]:
    if not isinstance(measures, Mapping | pd.Series | None):
        raise StemicError(
            "measures must map columns to lines of the table of measures, such as "
            "{'stage': 'ordered', 'pain': 'number, bounds=(0, 10)'}."
        )
    lines = {} if measures is None else measures
    return {str(name): parse_measure(str(name), line) for name, line in lines.items()}


def _as_analysed(
    table: Roster, regression: RegressionSpec, rulings: Mapping[str, Measure]
) -> list[Column]:
    """Measure columns as the analysis uses them, where that differs from how they were read."""
    formula = regression.formula_for_imputing
    changed = []
    for name in regression.columns:
        if name not in table.columns:  # the clusters' labels
            continue
        column = table.columns[name]
        measure = column.measure
        if name in rulings or column.levels is not None:
            continue
        if name == regression.outcomes[0] and regression.family in ("cox", "poisson"):
            kind = Kind.NUMBER if regression.is_cox else Kind.COUNT
            digits = {k: v for k, v in measure.options.items() if k == "digits"}
            measure = Measure(kind=kind, options=digits if regression.is_cox else {})
        elif name in declared_categories(formula) and measure.kind is not Kind.ORDERED:
            measure = Measure(kind=Kind.CATEGORY)
        elif column.is_continuous and column.distinct[0] == 0 and "zero" not in column.options:
            is_rooted = any(_must_be_positive(name, f, ("sqrt",)) for f in formula.factors)
            measure = measure.with_options("", zero=True) if is_rooted else measure
        if (measure.kind, measure.options) != (column.kind, column.measure.options):
            changed.append(column.measured(dataclasses.replace(measure, reason="as analysed")))
    return changed


def _design_columns(
    frame: pd.DataFrame, weighting: Weighting, wanted: list[str], notes: list[Note]
) -> list[Column]:
    """A survey's weights and strata, as predictors: non-response often depends on them."""
    if not isinstance(weighting, SurveyDesign):
        return []
    kinds = {weighting.weights: Kind.NUMBER, weighting.strata: Kind.CATEGORY}
    skipped = {name for name in labels_of(frame) if name not in kinds or name in wanted}
    found = read_columns(frame, np.ones(len(frame)), skipped=skipped).columns
    if found:
        finding = f"The design's {quoted(found)} were offered to the nodes as predictors."
        notes.append(remark("design terms", finding))
    return [
        c.measured(Measure(kind=kinds[name], reason="of the design")) for name, c in found.items()
    ]


def _must_be_positive(
    name: str, factor: Factor, functions: Sequence[str] = ("log", "log2", "log10", "log1p", "sqrt")
) -> bool:
    """Whether a factor takes one of these functions of a column, or divides by it."""
    argument = None
    match factor.syntax:
        case ("col" | "const", _):
            return False
        case ("call", function, (first, *_), _):
            parts = [first]
            argument = first if function in functions else None
        case ("pow", base, ("const", power)):
            parts = [base]
            argument = base if power % 1 or power < 0 else None
        case (operator, *parts):
            argument = parts[1] if operator == "div" else None
    if argument is not None and name in dataclasses.replace(factor, syntax=argument).columns:
        return True
    inner = (dataclasses.replace(factor, syntax=part) for part in parts)
    return any(_must_be_positive(name, part, functions) for part in inner)
