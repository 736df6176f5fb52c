"""How a survey's sample was drawn."""

import numbers
from typing import Any

from stemic.core.errors import StemicError
from stemic.core.handle import Handle, record_of
from stemic.model.survey import SurveyDesign
from stemic.model.units import Weighting


class Design(Handle[SurveyDesign]):
    """A complex sample, for ``design=`` in `Model.fit`, `rank`, `suggest` and `impute`.

    The fit maximises the weighted likelihood, and its standard errors are the sandwich of the
    scores, summed by PSU within strata. Analyses and resamples of that fit follow its design.
    PSUs are taken to be drawn with replacement, as in R's ``svydesign`` without ``fpc``.

    Parameters
    ----------
    weights : str, optional
        The column of sampling weights. Any multiple of them gives the same results. To study a
        subpopulation, keep every row and give the others a weight of 0.
    strata : str, optional
        The column of stratum labels. Each stratum needs two PSUs or more.
    psu : str, optional
        The column of primary sampling units, whose labels may repeat across strata. By default
        each row is one.

    Examples
    --------
    >>> Design(weights="pw", strata="region", psu="block")
    st.Design(weights='pw', strata='region', psu='block')
    """

    def __init__(
        self, weights: str | None = None, strata: str | None = None, psu: str | None = None
    ) -> None:
        record = SurveyDesign(
            weights=_column("weights", weights),
            strata=_column("strata", strata),
            psu=_column("psu", psu),
        )
        if not record.given:
            raise StemicError("A Design needs a column for weights=, strata= or psu=.")
        if len(set(record.given.values())) < len(record.given):
            raise StemicError(f"{record!r} gives one column two roles. Name a column for each.")
        self._hold(record)

    @property
    def weights(self) -> str | None:
        return self._record.weights

    @property
    def strata(self) -> str | None:
        return self._record.strata

    @property
    def psu(self) -> str | None:
        return self._record.psu

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Design) and self._record == record_of(other)

    def __hash__(self) -> int:
        return hash(self._record)

    def __repr__(self) -> str:
        return repr(self._record)


def _column(role: str, name: Any) -> str | None:
    if name is not None and not isinstance(name, str | numbers.Integral):
        raise StemicError(
            f"A Design's {role}= is the name of one column, not a {type(name).__name__}. Put the "
            "values in the data, and name their column. Of several stages, name only the first."
        )
    return None if name is None else str(name)


def weighting_of(weights: str | None, design: Design | None) -> Weighting:
    """Join the arguments ``weights=`` and ``design=`` in the one value that algorithms take."""
    if isinstance(weights, Design):
        raise StemicError("weights= names a column of frequency counts. Pass a Design as design=.")
    if design is None:
        return weights
    if not isinstance(design, Design):
        raise StemicError(
            "design must be an st.Design, such as st.Design(weights='pw', psu='block'), not a "
            f"{type(design).__name__}."
        )
    if weights is not None:
        raise StemicError(
            "weights= counts repeated rows, and cannot be combined with design=. Give the Design "
            "the sampling weights, and repeat any row that stands for several subjects."
        )
    return record_of(design)
