"""What one analysis of one data set gives, whatever made it."""

import enum
import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field

import numpy as np

from stemic.core.errors import StemicError, quoted
from stemic.core.notes import Note
from stemic.regression.mixed.components import Components

Names = tuple[Hashable, ...]


class Labels(enum.Enum):
    """What the names of an analysis's estimates are, which decides what an absent one means."""

    COEFFICIENTS = enum.auto()  # of a fitted model, which may have been selected
    TEXT = enum.auto()  # perhaps of coefficients
    VALUES = enum.auto()  # times, groups or intervals
    POSITIONS = enum.auto()


@dataclass(frozen=True, kw_only=True)
class ModelTerm:
    """The term of a formula to which a coefficient belongs."""

    name: str | None  # None for a further parameter, such as a dispersion
    factors: frozenset[str] = frozenset()


@dataclass(frozen=True, kw_only=True)
class Coding:
    """How a categorical factor became columns."""

    levels: Names
    dummies: bool  # each coefficient compares one level with the first


@dataclass(frozen=True, kw_only=True, eq=False)
class Coefficients:
    """A value is NaN where the data cannot determine it, and infinite under separation."""

    names: Names
    values: np.ndarray
    labels: Labels = Labels.COEFFICIENTS
    covariance: np.ndarray | None = None
    diagonal: bool = False  # only variances were given
    df: float | np.ndarray = math.inf  # by coefficient only in a mixed Regression
    uses_t: bool = True  # else its own intervals are normal, and `df` serves only in pooling
    follows_units: bool = False  # its errors and `df` are known to allow for clusters or a design
    cluster: str | None = None  # the column of those clusters, if it is known
    components: Components | None = None  # of a mixed Regression
    included: np.ndarray | None = None  # whether each was selected, or its averaging weight
    terms: tuple[ModelTerm, ...] | None = None
    codings: Mapping[str, Coding] = field(default_factory=dict)  # by factor
    aliased: frozenset[Hashable] = frozenset()  # those that its design does not determine
    log_ratios: Names | None = None  # those whose exponential is a ratio, if that is known
    formula: str | None = None
    events: tuple[str, ...] = ()  # columns, each of which tells its events from censored times
    notes: tuple[Note, ...] = ()
    # A Regression's, in the columns that new rows get, where its own were standardised afresh.
    for_prediction: "Coefficients | None" = None

    @property
    def own_df(self) -> float | np.ndarray:
        """The degrees of freedom of its own intervals."""
        return self.df if self.uses_t else math.inf


def labelled(names: Names, values: object, labels: Labels) -> Coefficients:
    """Check that there is one number for each name, and that names are distinct."""
    try:
        array = np.asarray(values, dtype=float).reshape(len(names))
    except (TypeError, ValueError):
        raise StemicError("An analysis must give one number for each term.") from None
    if not names or len(set(names)) < len(names):
        raise StemicError(
            f"An analysis must give terms with distinct names, not {quoted(names) or 'none'}."
        )
    return Coefficients(names=names, values=array, labels=labels)
