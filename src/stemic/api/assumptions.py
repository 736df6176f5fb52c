"""What can be assumed of the missing values, in place of the fit's own account of them."""

import math
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from pandas.api import types

from stemic.core.errors import StemicError, check_choice, quoted
from stemic.mnar.assumption import Assumption
from stemic.mnar.reference import STRATEGIES, ReferenceSpec
from stemic.mnar.shift import Shift
from stemic.model.frames import plain


@dataclass(frozen=True)
class Delta:
    """A shift of missing values (a pattern-mixture model), to vary or to assume.

    Shifts apply in the order of the model's nodes, and several add up. Missing cells of earlier
    nodes stay as they were drawn.

    Parameters
    ----------
    column : str or list of str
        Each listed column gets the same shift.
    where : dict, optional
        Shift only rows with these values of complete columns, such as ``{"arm": "treated"}``.
        A value may be a list or an array.
    by : float, optional
        The size of the shift, for ``assume=``. `sensitivity` varies it instead.
    scale : {"link", "data"}
        "link" shifts the values themselves under a family on the whole line, their log under a
        positive one, the log odds of a binary, ordinal or Beta column, and the log mean of a
        count. "data" adds to a continuous value, or to a count's mean, in its own units.
    carry : bool
        Whether the missing cells of later nodes follow the shifted values.
    """

    column: str | Sequence[str]
    where: Mapping[str, Any] | None = None
    _: KW_ONLY
    by: float | None = None
    scale: str = "link"
    carry: bool = True

    def __post_init__(self) -> None:
        shift_of(self)  # which refuses bad arguments


@dataclass(frozen=True)
class Reference:
    """Reference-based imputation: after dropout, subjects resemble those of the control arm.

    Only the visits after a subject's last recorded one change. Earlier gaps, and dropouts in the
    control arm, are imputed under MAR.

    Parameters
    ----------
    strategy : {"jump", "copy", "increments"}
        After dropout the subject's mean is the control arm's ("jump"), or changes from visit to
        visit as the control arm's does ("increments"). Under "copy" the subject is imputed as if
        they had been in the control arm all along. Only "copy" suits discrete visits.
    arm : str
        The complete column that holds each subject's arm.
    control : object
        Its value in the reference arm.
    visits : list of str
        The outcome's columns, in the order of time. Each needs a node.
    """

    strategy: str
    _: KW_ONLY
    arm: str
    control: Any
    visits: Sequence[str]

    def __post_init__(self) -> None:
        reference_of(self)  # which refuses bad arguments


Assume = Delta | Reference | Sequence[Delta | Reference] | None


def _names(argument: str, given: Any) -> tuple[str, ...]:
    names = tuple(map(str, given)) if types.is_list_like(given) else (str(given),)
    if not names:
        raise StemicError(f"{argument} names no column. Give one, or a list.")
    if repeated := {name for name in names if names.count(name) > 1}:
        raise StemicError(f"{argument} names {quoted(sorted(repeated))} twice. List each once.")
    return names


def shift_of(delta: Delta) -> Shift:
    check_choice("scale", delta.scale, ("link", "data"))
    if not isinstance(delta.carry, bool | np.bool_):
        raise StemicError(f"carry must be True or False, not {delta.carry!r}.")
    by = delta.by
    is_number = isinstance(by, numbers.Real) and not isinstance(by, bool) and math.isfinite(by)
    if by is not None and not is_number:
        raise StemicError(
            f"by must be one finite number, not {by!r}. For a size that differs by visit or by "
            "arm, give a list with one Delta for each."
        )
    return Shift(
        columns=_names("Delta", delta.column),
        where=delta.where,
        by=None if by is None else float(by),
        in_data_units=delta.scale == "data",
        carry=bool(delta.carry),
    )


def reference_of(reference: Reference) -> ReferenceSpec:
    check_choice("strategy", reference.strategy, tuple(STRATEGIES))
    if isinstance(reference.visits, set | frozenset):
        raise StemicError("visits must be in the order of time, which a set lacks. Give a list.")
    if types.is_list_like(reference.control):
        raise StemicError(f"control must be one arm, not {reference.control!r}.")
    visits = _names("visits", reference.visits)
    if str(reference.arm) in visits:
        raise StemicError(f"The arm {reference.arm!r} is among the visits. Take it out of them.")
    return ReferenceSpec(
        strategy=reference.strategy,
        arm=str(reference.arm),
        control=plain(reference.control),
        visits=visits,
    )


def assumption_of(assume: Assume, new_rows: bool = False) -> Assumption:
    """Read an ``assume=`` argument."""
    if assume is None:
        return Assumption()
    parts = list(assume) if isinstance(assume, list | tuple) else [assume]
    for part in parts:
        if not isinstance(part, Delta | Reference):
            raise StemicError(
                f"assume takes st.Reference(...), st.Delta(..., by=...) or a list of them, not "
                f"{part!r}."
            )
        if isinstance(part, Delta) and part.by is None:
            raise StemicError(
                f"The Delta of {part.column!r} has no size. Give it one, such as by=-2, or vary "
                "it with st.sensitivity."
            )
    references = [reference_of(part) for part in parts if isinstance(part, Reference)]
    if len(references) > 1:
        raise StemicError("assume takes at most one Reference. Run each one separately.")
    return Assumption(
        reference=references[0] if references else None,
        shifts=tuple(shift_of(part) for part in parts if isinstance(part, Delta)),
        new_rows=new_rows,
    )
