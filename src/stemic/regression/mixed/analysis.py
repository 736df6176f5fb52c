"""From a regression's table and its random effects to a mixed fit on the data's own scale."""

from dataclasses import dataclass

import numpy as np

from stemic.core.errors import StemicError, counted
from stemic.core.linear_algebra import centres_and_scales
from stemic.model.design_matrix import DesignColumn
from stemic.regression.mixed.components import Components
from stemic.regression.mixed.generalised import fit_generalised
from stemic.regression.mixed.grouped import Grouped
from stemic.regression.mixed.linear import fit_linear
from stemic.regression.mixed.maximum import MixedFit
from stemic.regression.selection import Selector
from stemic.regression.specification import RegressionSpec

# Of the integration, in standard errors. A resample's errors are averaged with many others.
_TOLERANCE = 0.002
_RESAMPLE_TOLERANCE = 0.02
_MOST_EFFECTS = 20
# On the log or logit scale, for one deviation of a column: odds or rates then span e⁴⁰.
_ABSURD_DEVIATION = 10.0
_IN_WORDS = {
    "reml": "REML",
    "ml": "maximum likelihood",
    "laplace": "Laplace's approximation to maximum likelihood",
}


@dataclass(frozen=True, kw_only=True, eq=False)
class MixedEstimate:
    beta: np.ndarray
    covariance: np.ndarray
    df: np.ndarray
    components: Components


class RandomPart:
    """The brackets of a regression. `outcome_scale` is that of its standardised table."""

    def __init__(
        self, regression: RegressionSpec, brackets: list[list[DesignColumn]], outcome_scale: float
    ) -> None:
        self._regression = regression
        self._outcome_scale = outcome_scale
        self._columns = [column for bracket in brackets for column in bracket]
        self._spelling = " + ".join(map(str, regression.formula.random))
        if len(self._columns) > _MOST_EFFECTS:
            raise StemicError(
                f"{self._spelling} has {len(self._columns):,} random effects, and the limit is "
                f"{_MOST_EFFECTS}. Take a category out of the bracket."
            )
        self._brackets = np.repeat(np.arange(len(brackets)), list(map(len, brackets)))
        together = self._brackets[:, None] == self._brackets
        self._free = np.tril(together)
        is_intercept = np.array([not column.factors for column in self._columns], dtype=bool)
        # A slope may be centred only if an intercept that is correlated with it takes the shift.
        self._shifts = together & is_intercept[:, None] & ~is_intercept

    def fit(
        self, selector: Selector, z: np.ndarray, clusters: np.ndarray, resampled: bool
    ) -> MixedEstimate:
        """Fit the table's usable columns. `clusters` numbers each row's from 0, with no gap."""
        centres, scales = centres_and_scales(z, self._shifts.any(axis=0))
        order = np.argsort(clusters, kind="stable")
        xy = selector.table.xy[order]
        data = Grouped(
            x=xy[:, :-1][:, selector.usable],
            z=(z[order] - centres) / scales,
            y=xy[:, -1],
            offset=selector.table.offset[order],
            sizes=np.bincount(clusters),
            free=self._free,
        )
        df = np.ones(len(selector.usable))
        df[selector.usable] = self._checked_df(data)
        fit = self._maximum(data, selector, resampled)

        to_user = selector.terms.to_user[:, selector.usable]
        effects_to_user = (np.eye(len(scales)) - self._shifts * centres) / scales
        factor = self._outcome_scale * effects_to_user @ fit.factor
        sigma = None if fit.sigma is None else self._outcome_scale * fit.sigma
        components = Components(
            cluster=str(self._regression.cluster),
            n_clusters=len(data.sizes),
            effects=tuple(column.name for column in self._columns),
            brackets=self._brackets,
            covariance=factor @ factor.T,
            residual_variance=None if sigma is None else sigma**2,
            likelihood=_IN_WORDS[self._regression.mixed_likelihood],
            singular=float(not fit.factor.diagonal().all()),
            rough=fit.rough,
            absurd=sigma is None and bool(np.abs(fit.factor).max() > _ABSURD_DEVIATION),
        )
        return MixedEstimate(
            beta=to_user @ fit.beta,
            covariance=to_user @ fit.covariance @ to_user.T,
            df=df.clip(min=1),
            components=components,
        )

    def _maximum(self, data: Grouped, selector: Selector, resampled: bool) -> MixedFit:
        regression = self._regression
        if regression.family == "gaussian":
            return fit_linear(data, regression.mixed_likelihood == "reml")
        tolerance = _RESAMPLE_TOLERANCE if resampled else _TOLERANCE
        return fit_generalised(
            data,
            selector.fit_standardised()[0][selector.usable],
            poisson=regression.family == "poisson",
            tolerance=None if regression.mixed_likelihood == "laplace" else tolerance,
            errors=not resampled,
        )

    def _checked_df(self, data: Grouped) -> np.ndarray:
        """Refuse random effects that these clusters cannot determine."""
        regression = self._regression
        clusters = counted(len(data.sizes), "cluster")
        for column, informative in zip(self._columns, data.informative_clusters, strict=True):
            if not informative:
                raise StemicError(
                    f"In {self._spelling}, no cluster's rows can tell the effect of "
                    f"{column.name!r} from the others. It must vary within clusters: take it out "
                    "of the bracket."
                )
        # A count's variance is known from its mean, so even one row shows an excess.
        if regression.family != "poisson" and not data.within_df:
            raise StemicError(
                f"{self._spelling} has as many random effects as its clusters have rows "
                f"({len(data.y):,} in {clusters}), so they cannot be told from each row's own "
                "variation. Remove a random effect."
            )
        if regression.family != "poisson" and not data.outcome_varies_within:
            raise StemicError(
                f"{self._spelling} fits the outcome {regression.outcomes[0]!r} exactly within "
                "every cluster. Analyse one row for each cluster, with no random effect."
            )
        df = data.degrees_of_freedom()
        if df.min() < 1:
            raise StemicError(
                f"{self._spelling} has only {clusters}, and the fixed terms leave no degree of "
                "freedom between them. Remove terms that describe whole clusters, or replace the "
                f"bracket with C({regression.cluster})."
            )
        return df
