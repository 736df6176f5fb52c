"""The result of pooling or resampling an analysis."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from stemic.core.errors import StemicError, check_alpha, check_choice, nearest, quoted
from stemic.core.notes import Doubt, warn_of_doubts
from stemic.inference import combining as rules, wald_tests as joint_tests
from stemic.regression.estimate import Estimate

if TYPE_CHECKING:
    from stemic.regression.design import Predictor

RATIOS = {"binomial": "odds ratio", "poisson": "rate ratio", "cox": "hazard ratio"}


class Inferred:
    def __init__(
        self,
        method: str,
        title: str,
        rule: rules.Rule,
        replicates: rules.Replicates,
        alpha: float,
        notes: Sequence[str] = (),
        included: np.ndarray | None = None,
        predictor: "Predictor | None" = None,
    ) -> None:
        self.method, self.title, self.rule, self.replicates = method, title, rule, replicates
        self.alpha, self.predictor = check_alpha(alpha), predictor
        self.wins: pd.Series | None = None
        self.seed: int | None = None
        self.n_failed = 0
        columns, remarks = rules.apply(rule, replicates, None, self.alpha)
        index = pd.Index(replicates.names, name="term", tupleize_cols=False)
        if included is not None:
            averaged = predictor is not None and predictor.regression.select == "average"
            columns["importance" if averaged else "selected"] = included
        self.draws = None
        if replicates.draws is not None:
            draws = rules.distribution(rule, replicates.draws)
            self.draws = pd.DataFrame(draws, columns=index)
            known = np.maximum((~np.isnan(draws)).sum(axis=0), 1)
            columns |= {
                "positive": (draws > 0).sum(axis=0) / known,
                "negative": (draws < 0).sum(axis=0) / known,
            }
        self.table = pd.DataFrame(columns, index)
        self.notes = list(dict.fromkeys([*notes, *remarks, *self._precision()]))

    def _precision(self) -> list[str]:
        table, notes = self.table, list[str]()
        if len(lost := table.index[~np.isfinite(table["estimate"] + table["se"])]):
            notes.append(
                Doubt(
                    f"There is no finite estimate or standard error for {quoted(lost)}. In a "
                    "regression that means separation: merge rare levels, or remove terms."
                )
            )
        share = (table["mc_error"] / table["se"]).max() if "mc_error" in table else 0.0
        if share > 0.1:
            more = "m" if self.replicates.draws is None or self.method.startswith("mi_") else "b"
            text = (
                f"Monte Carlo error is up to {share:.0%} of a standard error. Raise {more} before "
                "you report it."
            )
            notes.append(Doubt(text) if share > 0.2 and self.method == "efron" else text)
        return notes

    def ratios(self) -> pd.DataFrame:
        regression = self.predictor.regression if self.predictor else None
        if regression and regression.family not in RATIOS and not regression.logged:
            raise StemicError(
                "A Gaussian regression's coefficients are differences, not log ratios. Read "
                ".table, or use family='binomial', 'poisson' or 'cox', or a log() outcome."
            )
        with np.errstate(over="ignore"):
            ratios = np.exp(self.table[["estimate", "lower", "upper"]])
        return ratios.rename(columns={"estimate": "ratio"}).drop("Intercept", errors="ignore")

    def predict(self, rows: pd.DataFrame) -> pd.DataFrame:
        if self.predictor is None:
            raise StemicError(
                "Only a Regression's result can predict. Let your function return the predictions "
                "as a Series."
            )
        design, parts, notes = self.predictor.design(rows), [], []
        for start in range(0, len(design), 500):
            columns, remarks = rules.apply(
                self.rule, self.replicates, design[start : start + 500], self.alpha
            )
            parts.append(np.c_[columns["estimate"], columns["lower"], columns["upper"]])
            notes += remarks
        if np.isnan(values := np.vstack(parts)).any():
            notes.append(
                Doubt(
                    "Some predictions rest on a coefficient with no finite estimate, and are "
                    "unknown."
                )
            )
        warn_of_doubts(dict.fromkeys(notes))
        return pd.DataFrame(
            self.predictor.inverse_link(values), rows.index, ["estimate", "lower", "upper"]
        )

    def test(self, terms: str | Sequence[str], method: str = "D1") -> joint_tests.JointTest:
        check_choice("method", method, ("D1", "D2"))
        r = self.replicates
        chosen = list(
            dict.fromkeys(
                i
                for term in ([terms] if isinstance(terms, str) else terms)
                for i in self._find(term)
            )
        )
        if self.rule is not rules.rubin or r.points is None or r.within is None or not chosen:
            raise StemicError(
                "D1 and D2 need at least one term, and proper imputations pooled by Rubin's rules."
            )
        if r.diagonal and len(chosen) > 1:
            raise StemicError(
                "A joint test needs covariance matrices, and only variances were pooled."
            )
        points, within = r.points[:, chosen], r.within[:, chosen][:, :, chosen]
        if not (np.isfinite(points).all() and (np.einsum("mii->mi", within) > 0).all()):
            raise StemicError(
                "A tested term is unselected or infinite in some imputation. Keep it with keep=, "
                "or remove it."
            )
        return (
            joint_tests.d1(points, within, r.df)
            if method == "D1"
            else joint_tests.d2(points, within)
        )

    def _find(self, term: Any) -> list[int]:
        names = self.replicates.names
        if term in names:
            return [names.index(term)]
        stems = [":".join(part.split("[")[0] for part in str(name).split(":")) for name in names]
        if term not in stems:
            raise StemicError(f"The result has no term {term!r}. {nearest(term, names)}")
        return [i for i, stem in enumerate(stems) if stem == term]

    def as_estimate(self) -> Estimate:
        r = self.replicates
        single = self.rule is rules.single and r.within is not None
        covariance = (
            r.within[0] if single and r.within is not None else np.diag(self.table["se"] ** 2)
        )
        formula = self.predictor.regression.text if self.predictor else None
        return Estimate(
            r.names, self.table["estimate"].to_numpy(), covariance, r.df, None, not single, formula
        )
