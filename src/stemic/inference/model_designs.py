"""What a statsmodels model says of itself: its terms, levels, link and columns."""

import dataclasses
import itertools
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from stemic.core.errors import StemicError
from stemic.formula.parsing import parse, quote
from stemic.inference.coefficients import Coding, Coefficients, ModelTerm, Names

_FURTHER = ModelTerm(name=None)
_OUTCOME = "(outcome)"  # a factor of every coefficient of a multinomial model
_ZERO_EIGENVALUE = 1e-11  # of a design's cross-products, scaled to a unit diagonal
_ZERO_LOADING = 1e-6  # on a direction that the design does not determine
_MOST_CAUSES = 10  # in an event column; with more values, a column may match by chance


def is_a(thing: Any, *classes: str) -> bool:
    """`isinstance` by name, so that statsmodels is imported only by those who use it."""
    return any(kind.__name__ in classes for kind in type(thing).__mro__)


def with_design(read: Coefficients, model: Any) -> Coefficients:
    """Add each coefficient's term, the levels of factors, and which coefficients are aliased."""
    exog = getattr(model, "exog", None)
    if not isinstance(exog, np.ndarray) or exog.ndim != 2 or not exog.size:
        return read
    width = exog.shape[1]
    if is_a(model, "MNLogit"):
        equations = len(read.names) // width
        blocks = [read.names[k * width : (k + 1) * width] for k in range(equations)]
    else:
        blocks = [_names_of_columns(read.names, model, width)]
    if len(blocks[0]) != width:
        return read
    flags = _aliased_columns(model, exog)
    aliased = frozenset(name for block in blocks for name in itertools.compress(block, flags))

    by_column, codings = _terms_of_columns(model, exog)
    if len(by_column) != width:
        return dataclasses.replace(read, aliased=aliased)
    if is_a(model, "MNLogit"):
        outcomes = tuple(model.data.cov_names.unique(0))
        codings[_OUTCOME] = Coding(levels=outcomes, dummies=False)
        by_column = [ModelTerm(name=t.name, factors=t.factors | {_OUTCOME}) for t in by_column]
    term_of = {name: term for block in blocks for name, term in zip(block, by_column, strict=True)}
    further = _FURTHER
    if is_a(model, "OrderedModel"):  # each threshold is a step from the one before
        codings[_OUTCOME] = Coding(levels=read.names[width:], dummies=False)
        further = ModelTerm(name=None, factors=frozenset({_OUTCOME}))
    terms = tuple(term_of.get(name, further) for name in read.names)
    return dataclasses.replace(read, terms=terms, codings=codings, aliased=aliased)


def _names_of_columns(names: Names, model: Any, width: int) -> Names:
    """The coefficients of the design's columns. Further parameters follow them, but for zeros'."""
    if is_a(model, "GenericZeroInflated"):
        return names[model.k_inflate :][:width]
    own = tuple(getattr(model, "exog_names", None) or ())[:width]
    return own if own == names[:width] else ()


def _terms_of_columns(model: Any, exog: np.ndarray) -> tuple[list[ModelTerm], dict[str, Coding]]:
    data = getattr(model, "data", None)
    design: Any = getattr(data, "model_spec", None) or getattr(data, "design_info", None)
    if design is None:
        return [], {}
    if hasattr(design, "factor_infos"):  # patsy
        spans = [
            (term.name(), [factor.name() for factor in term.factors], span)
            for term, span in design.term_slices.items()
        ]
        levels = {factor.name(): info.categories for factor, info in design.factor_infos.items()}
    else:  # formulaic
        spans = [
            (str(term), [str(factor) for factor in term.factors] if term.degree else [], span)
            for term, span in design.term_slices.items()
        ]
        levels = {str(factor): state.levels for factor, state in design.factor_contrasts.items()}

    terms = []
    dummies = set()
    for name, factors, span in spans:
        terms += [ModelTerm(name=name, factors=frozenset(factors))] * (span.stop - span.start)
        # Of the usual codings, only dummies have no negative entry.
        if len(factors) == 1 and levels.get(name) and exog[:, span].min(initial=0) >= 0:
            dummies.add(name)
    codings = {
        factor: Coding(levels=tuple(own), dummies=factor in dummies)
        for factor, own in levels.items()
        if own
    }
    return terms, codings


def _aliased_columns(model: Any, exog: np.ndarray) -> np.ndarray:
    """Flag the columns whose coefficients statsmodels' pseudo-inverse sets arbitrarily."""
    none = np.zeros(exog.shape[1], dtype=bool)
    if getattr(model, "rank", None) == exog.shape[1]:
        return none
    if is_a(model, "PHReg", "OrderedModel"):  # the baseline stands for an intercept
        exog = exog - exog.mean(axis=0)
    products = exog.T @ exog
    if not np.isfinite(products).all():
        return none
    lengths = np.sqrt(np.where(products.diagonal() > 0, products.diagonal(), 1.0))
    eigenvalues, directions = np.linalg.eigh(products / np.outer(lengths, lengths))
    free = directions[:, eigenvalues < _ZERO_EIGENVALUE]
    return np.abs(free).max(axis=1, initial=0) > _ZERO_LOADING


def log_ratios(read: Coefficients, model: Any) -> Names | None:
    """The coefficients that are logs of ratios, or None for a kind of model that is not known."""
    multiplicative = _is_multiplicative(model)
    if multiplicative is None:
        return None
    if not multiplicative:
        return ()
    if read.terms is None:
        return tuple(name for name in read.names if name != "const")
    return tuple(
        name for name, term in zip(read.names, read.terms, strict=True) if term.factors - {_OUTCOME}
    )


def _is_multiplicative(model: Any) -> bool | None:
    if is_a(model, "Logit", "MNLogit", "CountModel", "PHReg"):
        return True
    if is_a(model, "Probit"):
        return False
    if is_a(model, "OrderedModel"):
        return bool(model.distr.name == "logistic")
    if is_a(model, "GLM"):
        link = model.family.link
        if is_a(link, "Identity", "identity"):
            return _has_logged_outcome(model)
        # Probit and the like derive from Logit, so only the class itself counts.
        return type(link).__name__.lower() in ("logit", "log", "cloglog")
    if is_a(model, "RegressionModel", "RLM", "MixedLM"):
        return _has_logged_outcome(model)
    return None


def _has_logged_outcome(model: Any) -> bool:
    if not isinstance(getattr(model, "formula", None), str):
        return False
    try:
        response = parse(f"{model.endog_names} ~ 1").responses[0]
    except StemicError:
        return False
    return response.syntax[:2] == ("call", "log")


def formula_of(model: Any) -> str | None:
    """The model's formula, or one made of the names of the columns that it was given."""
    formula = getattr(model, "formula", None)
    if isinstance(formula, str):
        return formula
    response = getattr(getattr(model, "data", None), "orig_endog", None)
    predictors = getattr(getattr(model, "data", None), "orig_exog", None)
    if not isinstance(response, pd.Series) or not isinstance(predictors, pd.Series | pd.DataFrame):
        return None  # statsmodels' own names for arrays, y and x1, are not columns
    right = " + ".join(quote(str(name)) for name in pd.DataFrame(predictors).columns)
    return f"{quote(str(response.name))} ~ {right}"


def event_columns(model: Any, frame: pd.DataFrame | None) -> tuple[str, ...]:
    """Find the columns that determine a Cox model's `status`, of which it keeps only the values."""
    if frame is None or not is_a(model, "PHReg"):
        return ()
    status = np.asarray(model.status)
    labels = model.data.row_labels
    if labels is not None and frame.index.is_unique and pd.Index(labels).isin(frame.index).all():
        frame = frame.loc[labels]
    if len(frame) != len(status):
        return ()
    columns: list[Hashable] = []
    for label, column in frame.items():
        try:
            codes, levels = pd.factorize(column)
        except TypeError:  # unhashable cells
            continue
        disjoint = set(codes[status == 0]).isdisjoint(codes[status != 0])
        if disjoint and len(levels) <= _MOST_CAUSES:
            columns.append(label)
    return tuple(map(str, columns)) if np.ptp(status) else ()
