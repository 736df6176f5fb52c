"""Design-based errors of a fit that maximises a weighted likelihood.

With I the weighted information and S the design's covariance of the weighted score, the
covariance of the estimates is the sandwich I⁻¹ S I⁻¹. The eigenvalues of I⁻¹ S are the
generalised design effects. Their sum takes the place of the number of parameters in Lumley and
Scott's (2015) AIC, and they scale a likelihood ratio in Rao and Scott's test.
"""

import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from stemic.core.errors import counted
from stemic.core.notes import Note, remark
from stemic.estimation.curvature import Spread
from stemic.model.bound import Binding
from stemic.model.survey import SurveyDesign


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
    binding: Binding, theta: np.ndarray, spread: Spread, levels: np.ndarray, seed: int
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
    return sandwich.applied_to(spread), sandwich
