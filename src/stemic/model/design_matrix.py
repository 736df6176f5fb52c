"""Terms to the named columns of a design matrix."""

import inspect
import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from stemic.core.errors import StemicError, counted, nearest, quoted
from stemic.formula import bases
from stemic.formula.expressions import (
    COMPARISONS,
    ONE,
    Expression,
    effect_name,
    evaluate,
    is_logical,
    product,
    reads,
)
from stemic.formula.parsing import Factor, Formula, Syntax, Term
from stemic.model.frames import Schema, Values, check_levels, labels_of, refuse_unseen
from stemic.model.normal_scores import scores_term

MAX_COLUMNS = 2_000
MAX_CELLS = 500_000_000
_MAX_CROSSED = 10  # categories in one term: its coding looks at every subset of them
# A schema with this statistic is from format version 1, whose designs must stay as they were: a
# spline's columns did not depend on the other terms, and two columns could share a name.
CODING_OF_VERSION_1 = ("coding of version 1", ONE)
_MIRRORED = {"lt": "gt", "le": "ge", "gt": "lt", "ge": "le", "eq": "eq", "ne": "ne"}
_BASES: dict[str, Any] = {
    "poly": bases.polynomial,
    "bs": bases.b_spline,
    "cr": bases.natural_spline,
}


@dataclass(frozen=True)
class DesignColumn:
    """One column of a design: the product of its factors. The intercept has none."""

    name: str
    term: str
    factors: tuple[Expression, ...]

    @property
    def expression(self) -> Expression:
        return product(self.factors)


INTERCEPT = DesignColumn("Intercept", "Intercept", ())


@dataclass(frozen=True)
class _FactorColumn:
    """One column of a factor."""

    name: str
    exact_name: str  # with the name and the level quoted, for when two names would be the same
    expression: Expression


@dataclass(frozen=True)
class _Coded:
    """A factor's columns. Those of a category, and of some splines, sum to the constant."""

    full: list[_FactorColumn]
    reduced: list[_FactorColumn] | None = None  # less one, if they span the constant


def declared_categories(formula: Formula) -> set[str]:
    """The columns that a formula wraps in C()."""
    return {c for f in formula.factors if f.syntax[:2] == ("call", "C") for c in f.columns}


def matrix(columns: list[DesignColumn], values: Mapping[str, np.ndarray], rows: int) -> np.ndarray:
    """Evaluate a design, with NaN where a cell reads a missing value."""
    result = np.empty((rows, len(columns)))
    for j, column in enumerate(columns):
        result[:, j] = evaluate(column.expression, values)
    return result


class Designer:
    """Builds designs over one frame, learning levels, knots and centres into its schema."""

    def __init__(self, frame: pd.DataFrame, values: Values, schema: Schema) -> None:
        self.frame = frame
        self.values = values
        self.schema = schema
        self._as_version_1 = CODING_OF_VERSION_1 in schema.statistics
        self._coded: dict[tuple[Factor, str], _Coded] = {}  # each spelling names its columns

    @classmethod
    def without_data(cls, schema: Schema) -> "Designer":
        """Make a designer that only recalls what the schema has learnt."""
        return cls(pd.DataFrame(), defaultdict(lambda: np.empty(0)), schema)

    def design(self, formula: Formula, intercept: bool | None = None) -> list[DesignColumn]:
        """Code a formula's terms at full rank, named as formulaic names them.

        With ``intercept=True`` categories are coded against an intercept whatever the formula
        says, for models in which something else plays its part.
        """
        constant = formula.intercept if intercept is None else intercept
        columns = [INTERCEPT] if constant else []
        exact_names = [column.name for column in columns]
        spanned: set[frozenset[Factor]] = {frozenset()} if constant else set()
        for term, term_name in zip(formula.terms, term_names(formula), strict=True):
            coded = {factor: self._code(factor) for factor in term.factors}
            for coding in _codings(coded, spanned):
                parts = [_parts(coded[f], coding[f]) for f in term.factors if f in coding]
                self._check_size(term, len(columns) + math.prod(map(len, parts)))
                # As in R and formulaic, the first factor varies fastest.
                for backwards in itertools.product(*parts[::-1]):
                    chosen = backwards[::-1]
                    name = ":".join(part.name for part in chosen)
                    columns.append(
                        DesignColumn(name, term_name, tuple(p.expression for p in chosen))
                    )
                    exact_names.append(":".join(part.exact_name for part in chosen))
        if self._as_version_1:
            return columns
        names = _distinct([column.name for column in columns], exact_names)
        return [replace(column, name=name) for column, name in zip(columns, names, strict=True)]

    def _check_size(self, term: Term, width: int) -> None:
        if width > MAX_COLUMNS:
            raise StemicError(
                f"The term {term.name!r} takes the design past {MAX_COLUMNS:,} columns. "
                "Merge levels, or drop the interaction."
            )
        if width * len(self.frame) > MAX_CELLS:
            raise StemicError(
                f"The term {term.name!r} takes the design to {width:,} columns of "
                f"{len(self.frame):,} rows, and the limit is {MAX_CELLS:,} cells. Merge levels, "
                "drop the term, or use fewer rows."
            )

    def scalar(self, factor: Factor) -> Expression:
        """Return the expression of a factor that must be one numeric column, such as a response."""
        return self._checked(self._expression(factor.syntax), factor)

    def levels(self, expression: Expression) -> list[tuple[Any, float]]:
        """Return the label and the value of each level that an expression takes."""
        column = expression[1] if expression[0] == "col" else None
        if column is not None and (text := self.schema.levels[column]) is not None:
            return [(label, float(code)) for code, label in enumerate(text)]
        if is_logical(expression):
            return [(False, 0.0), (True, 1.0)]
        name = ", ".join(sorted(reads(expression)))
        observed = self.observed(expression)

        def learn() -> list[Any]:
            found = check_levels(name, np.unique(observed).tolist())
            if column is None:
                return found
            cells = self.frame[labels_of(self.frame)[column]].dropna()
            kind = {"boolean": bool, "integer": int}.get(types.infer_dtype(cells), float)
            return [kind(value) for value in found]

        labels = self.schema.recall("levels", expression, learn)
        refuse_unseen(name, ~np.isin(observed, labels), observed, labels)
        return [(label, float(label)) for label in labels]

    def observed(self, expression: Expression) -> np.ndarray:
        result = np.atleast_1d(evaluate(expression, self.values))
        return result[np.isfinite(result)]

    def _code(self, factor: Factor) -> _Coded:
        if (factor, factor.name) not in self._coded:
            if not (factor.columns or factor.indicators or factor.shared_effects):
                raise StemicError(f"The term {factor.name!r} reads no column. Remove it.")
            # A stored fit keeps its coefficients' names where a factor is now spelt otherwise.
            name = self.schema.statistics.get(("name", factor.syntax), factor.name)
            self._coded[factor, factor.name] = self._build(replace(factor, name=name))
        return self._coded[factor, factor.name]

    def _build(self, factor: Factor) -> _Coded:
        match factor.syntax:
            case ("col", name) if self.schema.levels[name] is not None:
                return self._category(factor, factor.syntax, None)
            case ("call", "C", (first, *rest), options):
                given = [value for _, value in (*rest, *options)]
                if len(given) > 1 or any(key != "contrasts" for key, _ in options):
                    raise StemicError(
                        f"In the term {factor.name!r}: C() takes a column and at most a "
                        "reference level, as in C(group, Treatment('control'))."
                    )
                inner = first if first[0] == "col" else self._expression(first)
                return self._category(factor, inner, given[0] if given else None)
            case ("call", function, (first, *rest), options) if function in _BASES:
                inner = self._checked(self._expression(first), factor)
                return self._basis(factor, inner, [value for _, value in rest], dict(options))
        return _Coded([_part(factor, "", self.scalar(factor))])

    def _category(self, factor: Factor, inner: Expression, reference: Any) -> _Coded:
        levels = self.levels(inner)
        labels = [label for label, _ in levels]
        if len(labels) < 2:
            raise StemicError(
                f"The term {factor.name!r} is constant: its only level is {quoted(labels)}. "
                "Remove it from the formula."
            )
        if reference is not None and reference not in labels:
            raise StemicError(
                f"The term {factor.name!r} has no level {reference!r}. {nearest(reference, labels)}"
            )
        first = 0 if reference is None else labels.index(reference)

        def indicator(prefix: str, label: Any, value: float) -> _FactorColumn:
            return _FactorColumn(
                name=f"{factor.name}[{prefix}{label}]",
                exact_name=f"{_exact_name(factor)}[{prefix}{label!r}]",
                expression=("is", inner, value),
            )

        return _Coded(
            full=[indicator("", *level) for level in levels],
            reduced=[indicator("T.", *level) for i, level in enumerate(levels) if i != first],
        )

    def _basis(
        self, factor: Factor, inner: Expression, arguments: list[Any], options: dict[str, Any]
    ) -> _Coded:
        function = _BASES[factor.syntax[1]]

        def learn() -> list[Any]:
            try:
                return function(self.observed(inner), *arguments, **options)
            except StemicError as error:
                raise StemicError(f"In the term {factor.name!r}: {error}") from None
            except (TypeError, ValueError):
                known = list(inspect.signature(function).parameters)[1:]
                raise StemicError(
                    f"The term {factor.name!r} has an option that is not understood. "
                    f"Its options are {quoted(known)}."
                ) from None

        breaks, tables = self.schema.recall("basis", factor.syntax, learn)

        def numbered(chosen: list[Any], start: int) -> list[_FactorColumn]:
            return [
                _part(factor, f"[{j}]", ("piecewise", inner, tuple(breaks), tuple(map(tuple, t))))
                for j, t in enumerate(chosen, start)
            ]

        if self._as_version_1:
            return _Coded(numbered(tables, 0 if options.get("include_intercept") else 1))
        given = inspect.signature(function).bind(None, *arguments, **options).arguments
        if given.get("include_intercept"):
            return _Coded(full=numbered(tables, 0), reduced=numbered(tables[1:], 1))
        if function is bases.natural_spline and not given.get("constraints"):
            full = numbered([bases.complement(tables), *tables], 1)
            return _Coded(full=full, reduced=numbered(tables, 1))
        return _Coded(numbered(tables, 1))

    def _expression(self, syntax: Syntax) -> Expression:
        match syntax:
            case ("const", int() | float() as value):
                return ("const", float(value))
            case ("const", value):
                raise StemicError(
                    f"{value!r} in a formula is not a number. Quoted text can only be compared "
                    "with a column of text, as in I(group == 'a')."
                )
            case ("col", name):
                if (levels := self.schema.levels[name]) is not None:
                    raise StemicError(
                        f"Column {name!r} holds text or categories, such as {levels[0]!r}, where "
                        "a number is needed. Convert it to numbers, or use it as a plain term."
                    )
                return syntax
            case ("call", function, (first, *_), _):
                return self._function(function, first)
            case (test, ("col", name), ("const", level)) if (
                test in COMPARISONS and (levels := self.schema.levels[name]) is not None
            ):
                if level not in levels:
                    raise StemicError(
                        f"Column {name!r} has no level {level!r}. {nearest(level, levels)}"
                    )
                return (test, ("col", name), ("const", float(levels.index(level))))
            case (test, ("const", str()) as level, ("col", _) as column) if test in _MIRRORED:
                return self._expression((_MIRRORED[test], column, level))
        return (syntax[0], *map(self._expression, syntax[1:]))

    def _function(self, function: str, argument: Syntax) -> Expression:
        if function == "missing":
            return ("missing", argument[1])
        if function == "random":
            return ("col", effect_name(argument[1]))
        if function == "C" or function in _BASES:
            raise StemicError(f"{function}() cannot be used inside another function. Move it out.")
        inner = self._expression(argument)
        if function == "nscore":
            if inner[0] != "col":
                raise StemicError("nscore() takes the name of a column.")
            return scores_term(inner[1], self.values, self.schema)
        if function in ("log2", "log10"):
            return ("standard", ("log", inner), 0.0, math.log(int(function[3:])))
        if function not in ("center", "scale"):
            return (function, inner)

        def learn() -> list[float]:
            observed = self.observed(inner)
            if len(observed) < 2 or observed.min() == observed.max():
                raise StemicError(f"Column {quoted(reads(inner))} is constant. Remove its term.")
            return [float(observed.mean()), float(observed.std(ddof=1))]

        centre, spread = self.schema.recall("moments", inner, learn)
        return ("standard", inner, centre, spread if function == "scale" else 1.0)

    def _checked(self, expression: Expression, factor: Factor) -> Expression:
        """Refuse a term that is not finite on observed values, such as the log of zero."""
        if expression[0] == "col" or not factor.columns:
            return expression
        bad = ~np.isfinite(evaluate(expression, self.values))
        for name in factor.columns:
            bad &= ~np.isnan(self.values[name])
        if bad.any():
            row = int(np.argmax(bad))
            example = ", ".join(f"{name} = {self.values[name][row]:g}" for name in factor.columns)
            raise StemicError(
                f"The term {factor.name!r} is not finite in {counted(bad.sum(), 'row')}, such as "
                f"where {example}. Use another transformation, such as log1p for a column with "
                "zeros, or set impossible values to missing."
            )
        return expression


def _codings(
    coded: dict[Factor, _Coded], spanned: set[frozenset[Factor]]
) -> list[dict[Factor, bool]]:
    """Span what a term adds to earlier terms. True marks a factor with its full columns."""
    numeric = [factor for factor in coded if coded[factor].reduced is None]
    # A spline that spans the constant is coded as a category is.
    categories = [factor for factor in coded if coded[factor].reduced is not None]
    if len(categories) > _MAX_CROSSED:
        raise StemicError(
            f"A term crosses more than {_MAX_CROSSED} categories. Use a smaller interaction."
        )
    codings: list[dict[Factor, bool]] = []
    for size in range(len(categories) + 1):
        for chosen in itertools.combinations(categories, size):
            if (key := frozenset([*numeric, *chosen])) in spanned:
                continue
            spanned.add(key)
            coding = dict.fromkeys([*numeric, *chosen], False)
            # A piece absorbs one that lacks only a category, by using all that category's levels.
            while absorbed := _absorbable(coding, codings):
                codings.remove(absorbed[0])
                coding[absorbed[1]] = True
            codings.append(coding)
    return codings


def _absorbable(
    coding: dict[Factor, bool], others: list[dict[Factor, bool]]
) -> tuple[dict[Factor, bool], Factor] | None:
    for other in others:
        extra = coding.items() - other.items()
        if len(extra) == 1 and len(other) == len(coding) - 1:
            ((factor, full),) = extra
            if not full:
                return other, factor
    return None


def term_names(formula: Formula) -> list[str]:
    """Name each term, telling apart such as the column `a:b` and the interaction a:b."""
    exact_names = [":".join(map(_exact_name, term.factors)) for term in formula.terms]
    return _distinct([term.name for term in formula.terms], exact_names)


def _distinct(names: list[str], exact_names: list[str]) -> list[str]:
    counts = Counter(names)
    pairs = zip(names, exact_names, strict=True)
    chosen = [name if counts[name] == 1 else exact for name, exact in pairs]
    return chosen if len(set(chosen)) == len(chosen) else exact_names


def _exact_name(factor: Factor) -> str:
    return factor.name if factor.code == "Intercept" else factor.code


def _part(factor: Factor, suffix: str, expression: Expression) -> _FactorColumn:
    return _FactorColumn(factor.name + suffix, _exact_name(factor) + suffix, expression)


def _parts(coded: _Coded, full: bool) -> list[_FactorColumn]:
    return coded.full if full or coded.reduced is None else coded.reduced
