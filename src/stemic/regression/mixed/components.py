"""The variances of a mixed analysis's random effects."""

import dataclasses
import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from stemic.core.errors import quoted
from stemic.core.notes import Note, doubt, remark


@dataclass(frozen=True, kw_only=True, eq=False)
class Components:
    """Those of one data set, or their means over several."""

    cluster: str
    n_clusters: int
    effects: tuple[str, ...]
    brackets: np.ndarray  # [effect]: only those of one bracket are correlated
    covariance: np.ndarray
    residual_variance: float | None
    likelihood: str  # in words
    singular: float  # the share of data sets with a variance of 0 or a correlation of ±1
    rough: bool  # the integration could not be confirmed
    absurd: bool = False  # a variance is too large to be an estimate

    def table(self) -> pd.Series:
        """Standard deviations and correlations. One with a variance of zero has no correlation."""
        deviations = np.sqrt(self.covariance.diagonal())
        values = {f"sd({name})": sd for name, sd in zip(self.effects, deviations, strict=True)}
        for a, b in itertools.combinations(range(len(deviations)), 2):
            if self.brackets[a] == self.brackets[b]:
                product = deviations[a] * deviations[b]
                correlation = self.covariance[a, b] / product if product else np.nan
                values[f"corr({self.effects[a]}, {self.effects[b]})"] = np.clip(correlation, -1, 1)
        if self.residual_variance is not None:
            values["sigma"] = np.sqrt(self.residual_variance)
        return pd.Series(values, name="estimate")

    def notes(self) -> list[Note]:
        notes = []
        if self.singular:
            where = "" if self.singular == 1 else f" in {self.singular:.0%} of the completed sets"
            what = "variance of zero"
            if len(set(self.brackets)) < len(self.effects):
                what += " or a correlation of ±1"
            finding = f"The random effects of {self.cluster!r} have a {what}{where}."
            advice = "That is the estimate: the clusters differ no more than chance allows there."
            notes.append(remark("zero variance", finding, advice))
        if self.absurd:
            finding = (
                f"The random effects of {self.cluster!r} separate the outcome, so their variance "
                "is huge or infinite and the estimates mean little."
            )
            notes.append(doubt("separated clusters", finding, "Use fewer random effects."))
        elif self.rough:
            finding = (
                f"The integral over the random effects {quoted(self.effects)} could not be "
                "confirmed to its tolerance, so the estimates may be off their maximum."
            )
            notes.append(doubt("rough integral", finding, "Use fewer random effects."))
        return notes


def mean_components(each: Sequence[Components | None]) -> Components | None:
    """Average the variances and covariances, of those analyses that have any."""
    found = [components for components in each if components is not None]
    if not found or any(other.effects != found[0].effects for other in found):
        return None
    residual = [c.residual_variance for c in found if c.residual_variance is not None]
    return dataclasses.replace(
        found[0],
        covariance=np.mean([c.covariance for c in found], axis=0),
        residual_variance=float(np.mean(residual)) if residual else None,
        singular=float(np.mean([c.singular for c in found])),
        rough=any(c.rough for c in found),
        absurd=any(c.absurd for c in found),
    )
