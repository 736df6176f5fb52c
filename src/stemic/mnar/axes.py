"""What a sensitivity analysis can vary: a selection coefficient, or a shift of imputed values."""

import math
from dataclasses import dataclass

import numpy as np

from stemic.core.errors import StemicError
from stemic.formula.expressions import Expression, effect_name, evaluate, is_logical, reads
from stemic.mnar.coefficients import Key
from stemic.mnar.curve import AxisTitle
from stemic.mnar.shift import BoundShift, Scale, Shift, bind_shift
from stemic.model.bound import Binding
from stemic.model.design_matrix import DesignColumn

# An odds ratio of 7 for one standard deviation is stronger than almost any measured predictor.
_STRONG_EFFECT = {"logit": 2.0, "probit": 1.2}
_STRONG_LOG_RATE = 1.0
_ROUND_STEPS = (1, 2, 2.5, 5, 10)
_STEPS_PAST_ESTIMATE = 2
_LONGEST_STRETCH = 3  # times the reach


@dataclass(frozen=True, kw_only=True, eq=False)
class Axis:
    """It has either a `key` or a `shift`."""

    label: str
    column: str  # whose missing values show what a value implies
    measure: Expression  # of that column, which is averaged
    group: np.ndarray  # [row]
    reach: float  # of the default range
    key: Key | None = None
    shift: BoundShift | None = None

    @property
    def title(self) -> AxisTitle:
        scale = None if self.shift is None else self.shift.scale_name
        return AxisTitle(label=self.label, column=self.column, scale=scale)


def shift_axis(shift: Shift, binding: Binding) -> Axis:
    bound = bind_shift(shift, binding)
    name = list(bound.scales)[-1]  # of several visits, the last is the one that is analysed
    return Axis(
        label=bound.label,
        column=name,
        measure=_measure(binding, name),
        group=bound.group,
        reach=_shift_reach(binding, name, bound.scales[name]),
        shift=bound,
    )


def _shift_reach(binding: Binding, name: str, scale: Scale) -> float:
    match scale:
        case Scale.UNITS | Scale.MEAN:
            return float(_recorded_spread(("col", name), binding))
        case Scale.LOG_ODDS:
            return _STRONG_EFFECT["logit"]
        case Scale.LOG_MEAN:
            return _STRONG_LOG_RATE
    return binding.cells[name].scale


def _measure(binding: Binding, name: str) -> Expression:
    response = binding.cells[name]
    return response.cell if response.family.support == "binary" else response.column


def selection_axis(key: Key, binding: Binding) -> Axis:
    node, coefficient = key
    block, _ = binding.parameters.locate(node)
    column = block.columns[block.position(coefficient)]
    model = binding.model
    never_recorded = model.latent_columns.union(map(effect_name, model.shared_effects))
    name = block.node.column
    if reads(column.expression) & never_recorded:
        if name not in binding.cells:
            raise StemicError(f"No node imputes {name!r}. Add one, such as Normal('{name} ~ 1').")
        spread = _spread_of_shared_parameter(column, binding)
        is_level = False
    else:
        expression = column.expression
        incomplete = reads(expression) & binding.cells.keys()
        if not incomplete:
            raise StemicError(
                f"The term {coefficient!r} is fully observed, so it says nothing about MNAR. Name "
                f"a term of an incomplete column, such as {name!r}."
            )
        name = name if name in incomplete else min(incomplete)
        spread = 1.0 if is_logical(expression) else _recorded_spread(expression, binding)
        is_level = binding.cells[name].family.support == "nominal" and reads(expression) == {name}
    return Axis(
        label=f"{coefficient} in {node}",
        column=name,
        measure=column.expression if is_level else _measure(binding, name),
        group=np.ones(len(binding.frame), dtype=bool),
        reach=float(_STRONG_EFFECT[block.node.link] / spread),
        key=key,
    )


def _recorded_spread(expression: Expression, binding: Binding) -> float:
    return np.nanstd(evaluate(expression, binding.values))


def _spread_of_shared_parameter(column: DesignColumn, binding: Binding) -> float:
    """A random effect or a latent column has no recorded spread, so its scale stands in."""
    scales = {("col", effect.name): effect.scale for effect in binding.parameters.effects}
    latent = binding.model.latent_columns
    scales |= {factor: 1.0 for factor in column.factors if reads(factor) & latent}
    return math.prod(scales.get(each) or _recorded_spread(each, binding) for each in column.factors)


def default_values(reach: float, estimate: float, steps: int) -> np.ndarray:
    """Round values on both sides of zero, stretched to hold an estimate that is not far out."""
    ideal = reach / steps
    power = 10.0 ** math.floor(math.log10(ideal))
    step = min((s * power for s in _ROUND_STEPS), key=lambda s: abs(math.log(s / ideal)))
    wanted = estimate / step + _STEPS_PAST_ESTIMATE * np.sign(estimate)
    needed = np.clip(wanted, -_LONGEST_STRETCH * steps, _LONGEST_STRETCH * steps)
    counts = np.arange(min(-steps, math.floor(needed)), max(steps, math.ceil(needed)) + 1)
    return np.array([float(f"{count * step:.10g}") for count in counts])
