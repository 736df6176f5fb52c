"""The built-in analysis: a regression with optional selection or averaging."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import pandas as pd

from stemic.core.errors import StemicError, check_choice, nearest, warn_of_doubts
from stemic.formula.parsing import Term, parse

if TYPE_CHECKING:
    from stemic.inference.intervals import Inference

MAX_SEARCHED = {"gaussian": 20, "binomial": 16, "poisson": 16, "cox": 16}  # optional terms


class Regression:
    """An analysis model, for `infer`, `sensitivity` and ``Imputations.pool``.

    A category enters or leaves whole, and an interaction keeps the terms that it contains. A term
    that is not selected has estimate 0 and variance 0.

    Parameters
    ----------
    formula : str
        ``"outcome ~ terms"``. For Cox, the outcome is the time.
    family : {"gaussian", "binomial", "poisson", "cox"}
        Binomial models the second of the outcome's two levels.
    select : {None, "lasso", "stepwise", "exhaustive", "average"}
        "lasso" refits the terms at the path's best criterion by maximum likelihood. "stepwise"
        drops and adds terms from the full model. "average" weights every subset.
    criterion : {"aic", "bic"}
        For Cox, BIC counts events.
    event : str, optional
        For Cox, the column that is 1 for an event and 0 for a censored time.
    keep : list of str, optional
        Terms that are always kept.
    ties : {"efron", "breslow"}
        For Cox.
    """

    def __init__(
        self,
        formula: str,
        family: str = "gaussian",
        select: str | None = None,
        criterion: str = "aic",
        *,
        event: str | None = None,
        keep: str | Sequence[str] = (),
        ties: str = "efron",
    ) -> None:
        check_choice("family", family, tuple(MAX_SEARCHED))
        check_choice("select", select, (None, "lasso", "stepwise", "exhaustive", "average"))
        check_choice("criterion", criterion, ("aic", "bic"))
        check_choice("ties", ties, ("efron", "breslow"))
        self._formula = parse(formula)
        if len(self._formula.responses) > 1 or self._formula.indicators:
            raise StemicError(
                f"The analysis {formula!r} must have one outcome, and no missing() term."
            )
        if (event is None) == (family == "cox"):
            raise StemicError(
                "family='cox' needs event=, the column that is 1 for an event, and no other "
                "family takes it."
            )
        if not self._formula.terms and (family == "cox" or not self._formula.intercept):
            raise StemicError(f"The analysis {formula!r} has no coefficient. Add a term.")
        self.formula, self.family, self.select, self.criterion = formula, family, select, criterion
        self.event, self.ties = None if event is None else str(event), ties
        self.keep = (keep,) if isinstance(keep, str) else tuple(keep)
        self._kept = {self._find(name).key for name in self.keep}
        optional = len(self._formula.terms) - len(self._kept)
        if select in ("exhaustive", "average") and optional > MAX_SEARCHED[family]:
            raise StemicError(
                f"select={select!r} would fit {2**optional:,} subsets of {optional} terms, and the "
                f"limit is {MAX_SEARCHED[family]} terms. Use 'lasso' or 'stepwise', or keep= some."
            )

    def _find(self, name: str) -> Term:
        terms = self._formula.terms
        found = [term for term in terms if name in (term.name, term.code)]
        found = found or [t for t in terms if t.key in [w.key for w in parse(f"y ~ {name}").terms]]
        if len(found) != 1:
            raise StemicError(
                f"keep= names {name!r}, which is not a term. "
                f"{nearest(name, [t.name for t in terms])}"
            )
        return found[0]

    @property
    def _outcomes(self) -> list[str]:
        return [*self._formula.responses[0].columns, *([self.event] if self.event else [])]

    @property
    def _logged(self) -> bool:
        return self._formula.responses[0].syntax[:2] == ("call", "log")

    @property
    def _columns(self) -> list[str]:
        return list(dict.fromkeys([*self._outcomes, *self._formula.columns]))

    def fit(self, data: pd.DataFrame, *, alpha: float = 0.05) -> "Inference":
        """Run the analysis on data with no missing value in its columns.

        Parameters
        ----------
        data : DataFrame
        alpha : float

        Returns
        -------
        Inference
            With Wald intervals, which ignore any selection.
        """
        from stemic.inference.schemes import fit_complete

        result = fit_complete(self, data, alpha)
        warn_of_doubts(result.notes)
        return result

    def __repr__(self) -> str:
        defaults = {
            "family": "gaussian",
            "select": None,
            "criterion": "aic",
            "event": None,
            "keep": (),
            "ties": "efron",
        }
        changed = [
            f", {k}={getattr(self, k)!r}" for k, v in defaults.items() if getattr(self, k) != v
        ]
        return f"st.Regression({self.formula!r}{''.join(changed)})"
