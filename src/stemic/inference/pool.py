"""Pool the analyses of several imputations."""

import dataclasses
import functools
import numbers
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from stemic.core.errors import StemicError, counted, quoted
from stemic.core.notes import Note, doubt, remark
from stemic.inference.alignment import Alignment, varying_labels
from stemic.inference.coefficients import Coefficients, Names
from stemic.inference.intervals import Inferred, summarise
from stemic.inference.reading import read_result, with_covariance
from stemic.inference.replicates import Replicates
from stemic.regression.prediction import PredictionDesign


def pool_results(
    results: Iterable[Any],
    covariances: Iterable[Any] | None,
    *,
    df: float | None,
    proper: bool,
    alpha: float,
) -> Inferred:
    if df is not None and not (isinstance(df, numbers.Real) and df > 0):
        raise StemicError(f"df must be a positive number, not {df!r}.")
    analyses = [read_result(result, variance=covariances is None) for result in _each(results)]
    if covariances is None:
        notes = list(analyses[0].notes) if analyses else []
        return pool_analyses(analyses, proper=proper, alpha=alpha, df=df, notes=notes)
    given = _each(covariances)
    if len(given) != len(analyses):
        raise StemicError(
            f"There are {counted(len(analyses), 'estimate')} and "
            f"{counted(len(given), 'covariance')}. Give one of each for every imputation."
        )
    analyses = list(map(with_covariance, analyses, given))
    return pool_analyses(analyses, proper=proper, alpha=alpha, df=df)


def _each(items: Any) -> list[Any]:
    if isinstance(items, pd.DataFrame):
        return [row for _, row in items.iterrows()]
    return list(items) if isinstance(items, Iterable) else [items]


def pool_analyses(
    analyses: Sequence[Coefficients],
    *,
    proper: bool,
    alpha: float,
    df: float | None = None,
    notes: Sequence[Note] = (),
    predictor: PredictionDesign | None = None,
    frame: pd.DataFrame | None = None,
) -> Inferred:
    if len(analyses) < 2:
        raise StemicError(
            f"Pooling needs at least two imputations, not {len(analyses)}: one cannot show the "
            "variance between them. Use 20 or more."
        )
    if any(analysis.covariance is None for analysis in analyses):
        raise StemicError(
            "Rubin's rules need each estimate's variance. Give a statsmodels result or a pair "
            "(estimates, covariance), or use st.infer with a bootstrap method such as 'von_hippel'."
        )
    alignment = Alignment(analyses, frame)
    notes = [*notes, *_unselected(analyses, alignment)]
    aligned = [alignment.align(analysis) for analysis in analyses]
    replicates = stack(aligned)
    if df is not None:
        replicates = dataclasses.replace(replicates, df=float(df))
    elif proper and (predictor is None or aligned[0].follows_units) and _all_alike(aligned):
        # Users will hold such a result against what another library prints.
        replicates = dataclasses.replace(replicates, df=aligned[0].own_df, unaffected=True)
        finding = "Every imputation gave the same result, so these are its own intervals."
        notes.append(remark("unaffected", finding))
    title = "Rubin's rules" if proper else "The rule for improper imputations"
    return summarise(
        replicates,
        method="rubin",
        title=f"{title} over {counted(len(analyses), 'imputation')}",
        rule="rubin" if proper else "improper",
        alpha=alpha,
        notes=notes,
        included=inclusion(aligned),
        terms=alignment.terms,
        log_ratios=all_log_ratios(analyses, alignment.names),
        predictor=predictor,
        analyses=analyses,
    )


def _unselected(analyses: Sequence[Coefficients], alignment: Alignment) -> list[Note]:
    """Note the estimates that count as 0. Refuse any that are absent for another reason."""
    unknown = set().union(*map(alignment.unknown, analyses))
    if unknown:
        raise varying_labels([name for name in alignment.names if name in unknown])
    everywhere = set(alignment.names).intersection(*(analysis.names for analysis in analyses))
    partial = [name for name in alignment.names if name not in everywhere]
    if not partial:
        return []
    finding = (
        f"Some results lack {quoted(partial)}, which then counted as not selected, with estimate "
        "0 and variance 0."
    )
    return [doubt("unselected", finding, "If a level was absent instead, merge it with another.")]


def _all_alike(analyses: Sequence[Coefficients]) -> bool:
    first = analyses[0]
    return all(
        np.array_equal(other.values, first.values)
        and np.array_equal(np.asarray(other.covariance), np.asarray(first.covariance))
        for other in analyses
    )


def stack(analyses: Sequence[Coefficients]) -> Replicates:
    """Stack aligned analyses of the data themselves."""
    others = for_prediction(analyses)
    within = None
    if all(analysis.covariance is not None for analysis in analyses):
        within = np.array([analysis.covariance for analysis in analyses])
    return Replicates(
        names=analyses[0].names,
        points=np.array([analysis.values for analysis in analyses]),
        within=within,
        df=functools.reduce(np.minimum, [analysis.df for analysis in analyses]),
        diagonal=any(analysis.diagonal for analysis in analyses),
        for_prediction=stack(others) if others else None,
    )


def for_prediction(analyses: Sequence[Coefficients]) -> list[Coefficients]:
    """The analyses from which to predict, or none if these will do."""
    if all(analysis.for_prediction is None for analysis in analyses):
        return []
    return [analysis.for_prediction or analysis for analysis in analyses]


def inclusion(analyses: Sequence[Coefficients]) -> np.ndarray | None:
    """The share of aligned analyses that kept each coefficient, if any of them selected."""
    if all(analysis.included is None for analysis in analyses):
        return None
    everything = np.ones(len(analyses[0].names))
    return np.mean([everything if a.included is None else a.included for a in analyses], axis=0)


def all_log_ratios(analyses: Sequence[Coefficients], names: Names) -> Names | None:
    """Those of the names that are log ratios, if the analyses say."""
    if not analyses or any(analysis.log_ratios is None for analysis in analyses):
        return None
    if not any(analysis.log_ratios for analysis in analyses):
        return ()
    others = {name for a in analyses for name in a.names if name not in (a.log_ratios or ())}
    return tuple(name for name in names if name not in others)


def refuse_unknown(analyses: Sequence[Coefficients]) -> None:
    """Refuse a coefficient that none of the aligned analyses could estimate."""
    unknown = np.isnan([analysis.values for analysis in analyses]).all(axis=0)
    if unknown.any():
        names = [analyses[0].names[place] for place in np.flatnonzero(unknown)]
        raise StemicError(
            f"The analysis gives no estimate for {quoted(names)}. In a regression such terms are "
            "constant or collinear: remove one."
        )
