"""The result of pooling or resampling an analysis."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from stemic.core.errors import StemicError, check_alpha, check_choice, nearest, quoted
from stemic.core.notes import Note, doubt, doubt_if, warn_of_doubts
from stemic.inference.coefficients import Coefficients, ModelTerm, Names
from stemic.inference.combining import apply_rule, bootstrap_distribution
from stemic.inference.replicates import Replicates
from stemic.inference.wald_tests import JointTest, complete_data_test, d1, d2
from stemic.model.frames import check_frame
from stemic.regression.mixed.components import Components, mean_components
from stemic.regression.prediction import PredictionDesign

RATIOS = {"binomial": "odds ratio", "poisson": "rate ratio", "cox": "hazard ratio"}
_LIMITS = ["estimate", "lower", "upper"]
_PREDICTED_AT_ONCE = 500  # rows, each of which takes a copy of the bootstrap distribution
_NOISY = 0.1  # Monte Carlo error, as a share of a standard error, that shows in its second digit
_TOO_NOISY_FOR_EFRON = 0.2  # whose corrected variance is then often far too small


@dataclass(kw_only=True, eq=False)
class Inferred:
    method: str
    title: str
    rule: str  # a key of combining.RULES
    replicates: Replicates
    alpha: float
    table: pd.DataFrame
    draws: pd.DataFrame | None
    notes: list[Note]
    terms: tuple[str | None, ...] | None = None  # of each coefficient, if they are known
    log_ratios: Names | None = None  # the coefficients whose exponential is a ratio, if known
    predictor: PredictionDesign | None = None
    components: Components | None = None
    follows_units: bool = False
    wins: pd.Series | None = None
    seed: int | None = None
    n_failed: int = 0

    def ratios(self) -> pd.DataFrame:
        if self.log_ratios == ():
            raise StemicError(
                "These coefficients are differences, not log ratios, as a Gaussian regression's "
                "are. Read .table, or use family='binomial', 'poisson' or 'cox', or a log() "
                "outcome."
            )
        table = self.table[_LIMITS]
        if self.log_ratios is not None:
            table = table.loc[[name in self.log_ratios for name in table.index]]
        with np.errstate(over="ignore"):
            ratios = np.exp(table)
        return ratios.rename(columns={"estimate": "ratio"}).drop("Intercept", errors="ignore")

    def predict(self, rows: pd.DataFrame) -> pd.DataFrame:
        if self.predictor is None:
            raise StemicError(
                "Only a Regression's result can predict. Let your function return the predictions "
                "as a Series."
            )
        rows = check_frame(rows)
        design, offsets = self.predictor.at(rows)
        replicates = self.replicates.for_prediction or self.replicates
        values = np.empty((len(design), len(_LIMITS)))
        notes = []
        for start in range(0, len(design), _PREDICTED_AT_ONCE):
            part = slice(start, start + _PREDICTED_AT_ONCE)
            columns, found = apply_rule(self.rule, replicates, design[part], self.alpha)
            values[part] = np.column_stack([columns[name] for name in _LIMITS])
            notes += found
        if np.isnan(values).any():
            finding = (
                "Some predictions rest on a coefficient with no finite estimate, and are unknown."
            )
            notes.append(doubt("unknown predictions", finding))
        warn_of_doubts(dict.fromkeys(notes))
        return pd.DataFrame(
            self.predictor.inverse_link(values + offsets[:, None]), rows.index, _LIMITS
        )

    def test(self, terms: str | Sequence[str], method: str = "D1") -> JointTest:
        check_choice("method", method, ("D1", "D2"))
        asked = [terms] if isinstance(terms, str) else terms
        chosen = list(dict.fromkeys(place for term in asked for place in self._places_of(term)))
        replicates = self.replicates
        if self.rule != "rubin" or not chosen:
            raise StemicError(
                "D1 and D2 need at least one term, and proper imputations pooled by Rubin's rules."
            )
        if replicates.diagonal and len(chosen) > 1:
            raise StemicError(
                "A joint test needs covariance matrices, and only variances were pooled."
            )
        assert replicates.points is not None and replicates.within is not None
        points = replicates.points[:, chosen]
        within = replicates.within[:, chosen][:, :, chosen]
        if not (np.isfinite(points).all() and (np.einsum("mii->mi", within) > 0).all()):
            raise StemicError(
                "A tested term is unselected or infinite in some imputation. Keep it with keep=, "
                "or remove it."
            )
        df = float(np.broadcast_to(replicates.df, len(replicates.names))[chosen].min())
        if method == "D2":
            return d2(points, within)
        if replicates.unaffected:
            return complete_data_test(points[0], within[0], df)
        return d1(points, within, df)

    def _places_of(self, term: Hashable) -> list[int]:
        names = self.replicates.names
        if term in names:
            return [names.index(term)]
        if self.terms is None:
            places = _labelled_as_levels(term, names)
        else:
            places = [place for place, own in enumerate(self.terms) if own == term]
        if not places:
            choices = dict.fromkeys([*filter(None, self.terms or ()), *names])
            raise StemicError(f"The result has no term {term!r}. {nearest(term, choices)}")
        return places

    def as_coefficients(self) -> Coefficients:
        """For an analysis that returns such a result itself."""
        replicates = self.replicates
        if self.rule == "single" and replicates.within is not None:
            covariance = replicates.within[0]
        else:
            covariance = np.diag(self.table["se"] ** 2)
        regression = self.predictor.regression if self.predictor else None
        return Coefficients(
            names=replicates.names,
            values=self.table["estimate"].to_numpy(),
            covariance=covariance,
            diagonal=self.rule != "single" or replicates.diagonal,
            df=replicates.df,
            follows_units=self.follows_units,
            cluster=regression.cluster if regression else None,
            components=self.components,
            terms=tuple(ModelTerm(name=name) for name in self.terms) if self.terms else None,
            log_ratios=self.log_ratios,
            formula=regression.text if regression else None,
            events=(regression.event,) if regression and regression.event else (),
        )


def _labelled_as_levels(term: Hashable, names: Names) -> list[int]:
    """Plain estimates have no terms. Take labels `term[level]`, if there is no other reading."""
    begun = [name for name in names if isinstance(name, str) and name.startswith(f"{term}[")]
    closed = f"{term}[]".count("]")
    levels = [name for name in begun if name.endswith("]") and name.count("]") == closed]
    interactions = tuple(f"{level}:" for level in levels)
    if unclear := [n for n in begun if n not in levels and not n.startswith(interactions)]:
        raise StemicError(
            f"Plain estimates do not say whether {quoted(unclear)} belong to {term!r}. List the "
            "coefficients to test, or pool the fitted models."
        )
    return [names.index(name) for name in levels]


def summarise(
    replicates: Replicates,
    *,
    method: str,
    title: str,
    rule: str,
    alpha: float,
    notes: Sequence[Note],
    included: np.ndarray | None,
    terms: Sequence[ModelTerm] | None,
    log_ratios: Names | None,
    predictor: PredictionDesign | None,
    analyses: Sequence[Coefficients],
) -> Inferred:
    """Apply a rule to the replicates, and tabulate. `analyses` are of the data themselves."""
    alpha = check_alpha(alpha)
    columns, found = apply_rule(rule, replicates, None, alpha)
    index = pd.Index(replicates.names, name="term", tupleize_cols=False)
    if included is not None:
        averaged = predictor is not None and predictor.regression.select == "average"
        columns["importance" if averaged else "selected"] = included
    draws = None
    if replicates.draws is not None:
        distribution = bootstrap_distribution(rule, replicates.draws)
        known = np.maximum((~np.isnan(distribution)).sum(axis=0), 1)
        columns["positive"] = (distribution > 0).sum(axis=0) / known
        columns["negative"] = (distribution < 0).sum(axis=0) / known
        draws = pd.DataFrame(distribution, columns=index)
    table = pd.DataFrame(columns, index)
    components = mean_components([analysis.components for analysis in analyses])
    found += components.notes() if components else []
    return Inferred(
        method=method,
        title=title,
        rule=rule,
        replicates=replicates,
        alpha=alpha,
        table=table,
        draws=draws,
        notes=list(dict.fromkeys([*notes, *found, *_precision(table, method)])),
        terms=None if terms is None else tuple(term.name for term in terms),
        log_ratios=log_ratios,
        predictor=predictor,
        components=components,
        follows_units=any(analysis.follows_units for analysis in analyses),
    )


def _precision(table: pd.DataFrame, method: str) -> list[Note]:
    notes = []
    unknown = table.index[~np.isfinite(table["estimate"] + table["se"])]
    if len(unknown):
        finding = f"There is no finite estimate or standard error for {quoted(unknown)}."
        advice = "In a regression that means separation: merge rare levels, or remove terms."
        notes.append(doubt("not finite", finding, advice))
    share = (table["mc_error"] / table["se"]).max() if "mc_error" in table else 0.0
    if share > _NOISY:
        more = "m" if method in ("rubin", "mi_boot", "mi_boot_pooled") else "b"
        serious = method == "efron" and share > _TOO_NOISY_FOR_EFRON
        finding = f"Monte Carlo error is up to {share:.0%} of a standard error."
        advice = f"Raise {more} before you report it."
        notes.append(doubt_if(serious, "monte carlo error", finding, advice))
    return notes
