"""The built-in analysis: a regression with optional selection or averaging."""

from collections.abc import Sequence

from stemic.core.errors import StemicError, check_choice, nearest
from stemic.formula.parsing import Term, parse

MAX_SEARCHED = {"gaussian": 20, "binomial": 16, "poisson": 16, "cox": 16}  # optional terms


class RegressionSpec:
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
        self.formula = parse(formula)
        if len(self.formula.responses) > 1 or self.formula.indicators:
            raise StemicError(
                f"The analysis {formula!r} must have one outcome, and no missing() term."
            )
        if (event is None) == (family == "cox"):
            raise StemicError(
                "family='cox' needs event=, the column that is 1 for an event, and no other "
                "family takes it."
            )
        if not self.formula.terms and (family == "cox" or not self.formula.intercept):
            raise StemicError(f"The analysis {formula!r} has no coefficient. Add a term.")
        self.text, self.family, self.select, self.criterion = formula, family, select, criterion
        self.event, self.ties = None if event is None else str(event), ties
        self.keep = (keep,) if isinstance(keep, str) else tuple(keep)
        self.kept = {self._find(name).key for name in self.keep}
        optional = len(self.formula.terms) - len(self.kept)
        if select in ("exhaustive", "average") and optional > MAX_SEARCHED[family]:
            raise StemicError(
                f"select={select!r} would fit {2**optional:,} subsets of {optional} terms, and the "
                f"limit is {MAX_SEARCHED[family]} terms. Use 'lasso' or 'stepwise', or keep= some."
            )

    def _find(self, name: str) -> Term:
        terms = self.formula.terms
        found = [term for term in terms if name in (term.name, term.code)]
        found = found or [t for t in terms if t.key in [w.key for w in parse(f"y ~ {name}").terms]]
        if len(found) != 1:
            raise StemicError(
                f"keep= names {name!r}, which is not a term. "
                f"{nearest(name, [t.name for t in terms])}"
            )
        return found[0]

    @property
    def outcomes(self) -> list[str]:
        return [*self.formula.responses[0].columns, *([self.event] if self.event else [])]

    @property
    def logged(self) -> bool:
        return self.formula.responses[0].syntax[:2] == ("call", "log")

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys([*self.outcomes, *self.formula.columns]))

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
        return f"st.Regression({self.text!r}{''.join(changed)})"
