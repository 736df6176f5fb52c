"""A regression's columns, outcome and offset, as expressions of the data's columns."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from stemic.core.errors import StemicError, counted
from stemic.formula.expressions import Expression, evaluate, total
from stemic.formula.parsing import Factor
from stemic.model.design_matrix import DesignColumn, Designer
from stemic.model.frames import refuse
from stemic.regression.specification import RegressionSpec


@dataclass(frozen=True, kw_only=True)
class RightSide:
    """For Cox the first column is an intercept, which serves only to show what is constant."""

    columns: list[DesignColumn]
    offset: Expression | None


def right_side(regression: RegressionSpec, designer: Designer) -> RightSide:
    formula = regression.formula
    offsets = [designer.scalar(factor) for factor in formula.offsets]
    return RightSide(
        columns=designer.design(formula, True if regression.is_cox else None),
        offset=total(offsets) if offsets else None,
    )


def random_columns(regression: RegressionSpec, designer: Designer) -> list[list[DesignColumn]]:
    """The columns of each bracket."""
    return [designer.design(bracket.formula) for bracket in regression.formula.random]


def outcome(regression: RegressionSpec, designer: Designer) -> Expression:
    factor = regression.formula.responses[0]
    if regression.family == "binomial":
        expression = labelled(factor, designer)
        _, (_, success) = binary_levels(factor, designer)
        return ("is", expression, success)
    expression = designer.scalar(factor)
    if regression.family == "poisson":
        y = evaluate(expression, designer.values)
        bad = (y < 0) | (y % 1 > 0)
        refuse(factor.name, np.atleast_1d(bad), y, "that cannot be a count", "Use another family.")
    return expression


def labelled(factor: Factor, designer: Designer) -> Expression:
    """Return a factor whose values only tell groups apart, so that it may be text."""
    syntax = factor.syntax
    if syntax[:2] == ("call", "C") and len(syntax[2]) == 1 and not syntax[3]:
        syntax = syntax[2][0]
    if syntax[0] == "col":
        return syntax
    return designer.scalar(Factor(factor.name, factor.code, syntax))


def binary_levels(factor: Factor, designer: Designer) -> list[tuple[Any, float]]:
    levels = designer.levels(labelled(factor, designer))
    if len(levels) != 2:
        raise StemicError(
            f"The outcome {factor.name!r} has {counted(len(levels), 'level')} and binomial "
            "needs two. Recode it, or compare it, as in I(y > 0)."
        )
    return levels
