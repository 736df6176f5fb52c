"""The built-in analysis: a regression with optional selection or averaging."""

import dataclasses
import functools
from dataclasses import KW_ONLY, dataclass

from stemic.core.errors import StemicError, check_choice, nearest
from stemic.formula.parsing import Factor, Formula, Term, parse, quote

MAX_SEARCHED = {"gaussian": 20, "binomial": 16, "poisson": 16, "cox": 16}  # optional terms
# What a mixed analysis may maximise. The first is the default.
_LIKELIHOODS = {
    "gaussian": ("reml", "ml"),
    "binomial": ("ml", "laplace"),
    "poisson": ("ml", "laplace"),
}


@dataclass(frozen=True, repr=False)
class RegressionSpec:
    text: str  # the formula, as the user wrote it
    family: str = "gaussian"
    select: str | None = None
    criterion: str = "aic"
    _: KW_ONLY
    event: str | None = None
    keep: tuple[str, ...] = ()
    ties: str = "efron"
    likelihood: str | None = None  # of a mixed analysis

    def __post_init__(self) -> None:
        check_choice("family", self.family, tuple(MAX_SEARCHED))
        check_choice("select", self.select, (None, "lasso", "stepwise", "exhaustive", "average"))
        check_choice("criterion", self.criterion, ("aic", "bic"))
        check_choice("ties", self.ties, ("efron", "breslow"))
        self._check_formula()
        self._check_mixed()
        optional = len(self.formula.terms) - len(self.kept)
        limit = MAX_SEARCHED[self.family]
        if self.select in ("exhaustive", "average") and optional > limit:
            raise StemicError(
                f"select={self.select!r} would fit {2**optional:,} subsets of {optional} terms, "
                f"and the limit is {limit} terms. Use 'lasso' or 'stepwise', or keep= some."
            )

    def _check_formula(self) -> None:
        formula = self.formula
        if len(formula.responses) > 1 or formula.indicators:
            raise StemicError(
                f"The analysis {self.text!r} must have one outcome, and no missing() term."
            )
        if (self.event is None) == self.is_cox:
            raise StemicError(
                "family='cox' needs event=, the column that is 1 for an event, and no other "
                "family takes it."
            )
        if not formula.terms and (self.is_cox or not formula.intercept):
            raise StemicError(f"The analysis {self.text!r} has no coefficient. Add a term.")
        if any(term.factors == formula.responses for term in formula.terms):
            raise StemicError(f"The analysis {self.text!r} has its outcome as a term. Remove it.")

    def _check_mixed(self) -> None:
        if self.cluster is None:
            if self.likelihood is not None:
                raise StemicError(
                    "likelihood= is for an analysis with random effects, such as (1 | school)."
                )
            return
        if self.is_cox:
            raise StemicError(
                f"A Cox analysis takes no random effects. Write strata({quote(self.cluster)})."
            )
        if self.select:
            raise StemicError(
                "select= compares regressions of independent rows, so it cannot be combined with "
                "random effects. Leave it out, and test terms with the result's test()."
            )
        if self.cluster in self.columns:
            raise StemicError(
                f"The analysis {self.text!r} uses {self.cluster!r} both as its grouping and as a "
                "variable. Keep one of the two."
            )
        check_choice("likelihood", self.mixed_likelihood, _LIKELIHOODS[self.family])

    @property
    def cluster(self) -> str | None:
        return self.formula.cluster

    @property
    def mixed_likelihood(self) -> str:
        return self.likelihood or _LIKELIHOODS[self.family][0]

    @property
    def is_cox(self) -> bool:
        return self.family == "cox"

    @functools.cached_property
    def formula(self) -> Formula:
        return parse(self.text, ("offset", "|", "strata") if self.is_cox else ("offset", "|"))

    @functools.cached_property
    def formula_for_imputing(self) -> Formula:
        """The formula with its offsets and strata as terms, which imputations must respect too."""
        formula = self.formula
        codes = [term.code for term in formula.terms]
        codes += [f.code if f.syntax[0] == "col" else f"{{{f.code}}}" for f in formula.offsets]
        codes += [f.code if "C" in f.functions else f"C({f.code})" for f in formula.strata]
        if len(codes) == len(formula.terms):
            return formula
        terms = parse(f"y ~ {' + '.join(codes)}").terms
        return dataclasses.replace(formula, terms=terms, offsets=(), strata=())

    @functools.cached_property
    def kept(self) -> frozenset[frozenset[Factor]]:
        """The keys of the terms that selection must keep."""
        return frozenset(self._find(name).key for name in self.keep)

    def _find(self, name: str) -> Term:
        terms = self.formula.terms
        found = [term for term in terms if name == term.code]
        found = found or [term for term in terms if name == term.name]
        if not found:
            wanted = {term.key for term in parse(f"y ~ {name}", ("offset", "strata")).terms}
            found = [term for term in terms if term.key in wanted]
        if len(found) != 1:
            raise StemicError(
                f"keep= names {name!r}, which is not a term. "
                f"{nearest(name, [term.name for term in terms])}"
            )
        return found[0]

    @property
    def outcomes(self) -> list[str]:
        return [*self.formula.responses[0].columns, *([] if self.event is None else [self.event])]

    @property
    def logged(self) -> bool:
        return self.formula.responses[0].syntax[:2] == ("call", "log")

    @property
    def has_log_ratios(self) -> bool:
        """Whether the exponential of a coefficient is a ratio."""
        return self.family != "gaussian" or self.logged

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys([*self.outcomes, *self.formula.columns]))

    def __repr__(self) -> str:
        arguments = [repr(self.text)]
        for option in dataclasses.fields(self)[1:]:
            if (value := getattr(self, option.name)) != option.default:
                arguments.append(f"{option.name}={value!r}")
        return f"st.Regression({', '.join(arguments)})"
