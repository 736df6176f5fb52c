"""Design-based errors of a fit that maximises a weighted likelihood.

With I the weighted information and S the design's covariance of the weighted score, the
covariance of the estimates is the sandwich I⁻¹ S I⁻¹. The eigenvalues of I⁻¹ S are the
generalised design effects. Their sum takes the place of the number of parameters in Lumley and
Scott's (2015) AIC, and they scale a likelihood ratio in Rao and Scott's test.
"""

import dataclasses
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy

from stemic.core.errors import counted, quoted
from stemic.core.notes import Note, remark
from stemic.estimation.curvature import Spread
from stemic.model.bound import Binding
from stemic.model.survey import Survey, SurveyDesign

LIKENESS = "likeness within PSUs"  # the code of a note, which Rubin's rules raise as a doubt

_LEVEL_OF_LIKENESS = 0.05  # of the test that PSUs' totals vary more than independent rows' would
_TOLERABLE_SHORTFALL = 0.05  # of a standard error, which takes coverage from 95% to 93.7%


@dataclass(frozen=True, kw_only=True, eq=False)
class Sandwich:
    """What a design did to a fit's errors. Matrices are of the free parameters."""

    design: SurveyDesign
    df: int  # PSUs less strata
    plain_root: np.ndarray  # R, such that R R' is I⁻¹
    effects: np.ndarray  # R' S R, whose eigenvalues are the design effects
    mean_effect: float

    def applied_to(self, spread: Spread) -> Spread:
        values, vectors = np.linalg.eigh(self.effects)
        # The symmetric root is smooth in the data, so a seed's draws are too.
        root = vectors * np.sqrt(values.clip(min=0)) @ vectors.T
        return dataclasses.replace(spread, root=self.plain_root @ root)

    def effects_on(self, jacobian: np.ndarray) -> np.ndarray:
        """The design effects of some functions of the parameters, taken together."""
        basis, _ = np.linalg.qr((jacobian @ self.plain_root).T)
        return np.linalg.eigvalsh(basis.T @ self.effects @ basis)

    def notes(self) -> Iterator[Note]:
        if self.df < len(self.effects):
            finding = (
                f"The model has {counted(len(self.effects), 'parameter')} and the design only "
                f"{counted(self.df, 'degree')} of freedom, so its covariance is singular."
            )
            advice = "Each standard error holds, but the criteria and joint tests are rough."
            yield remark("few PSUs", finding, advice)


def design_based(
    binding: Binding,
    theta: np.ndarray,
    spread: Spread,
    levels: np.ndarray,
    seed: int,
    notes: list[Note],
) -> tuple[Spread, Sandwich | None]:
    """Given the inverse information at a maximum, allow for the design, if there is one."""
    survey = binding.units.survey
    if survey is None:
        return spread, None
    rows = np.flatnonzero(survey.weights)
    scores = binding.problem.integrate(theta, levels, seed, by_unit=True).scores
    assert scores is not None
    deviations = survey.deviations(scores[np.ix_(rows, binding.parameters.free)], rows)
    whitened = deviations @ spread.root
    effects = whitened.T @ whitened
    # Directions with no finite variance are left out of R, and so of the mean.
    determined = np.linalg.matrix_rank(spread.root) if spread.root.size else 0
    sandwich = Sandwich(
        design=survey.design,
        df=survey.df(rows),
        plain_root=spread.root,
        effects=effects,
        mean_effect=float(effects.trace() / determined) if determined else 1.0,
    )
    notes += [*sandwich.notes(), *_note_likeness(binding, survey, scores[rows], rows)]
    return sandwich.applied_to(spread), sandwich


def _note_likeness(
    binding: Binding, survey: Survey, scores: np.ndarray, rows: np.ndarray
) -> Iterator[Note]:
    """Name the columns whose rows are alike within PSUs, since their imputations will not be.

    If a share f is missing, and the likeness multiplies a mean's variance by d, Rubin's rules leave
    out 2f(1 − f)(1 − 1/d) of that variance: the covariance of the imputed and the recorded part.
    """
    weights = survey.weights[rows]
    df = survey.df(rows)
    shortfalls = {}
    for block, span in zip(binding.parameters.blocks, binding.parameters.slices, strict=True):
        name = block.node.name
        if name not in binding.imputed or not block.free.any():
            continue
        intercept = 0 if block.response.parameterisation.has_intercept else block.slopes
        residuals = scores[:, [span.start + intercept]]
        by_psu = (survey.deviations(residuals, rows) ** 2).sum()
        by_row = ((weights[:, None] * residuals) ** 2).sum()
        if by_psu > by_row * scipy.special.chdtri(df, _LEVEL_OF_LIKENESS) / df:
            missing = np.average(binding.missing[name][rows], weights=weights)
            share = 2 * missing * (1 - missing) * (1 - by_row / by_psu)
            shortfalls[name] = 1 - math.sqrt(1 - share)
    if affected := [name for name in shortfalls if shortfalls[name] > _TOLERABLE_SHORTFALL]:
        finding = (
            f"The recorded values of {quoted(affected)} are alike within PSUs, and imputed ones "
            f"will not be. Rubin's standard errors can then be too small: for a mean, by about "
            f"{max(shortfalls.values()):.0%}."
        )
        advice = "Add predictors that describe the PSUs, or use st.infer with method='von_hippel'."
        yield remark(LIKENESS, finding, advice)
