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
        if self.shift is None:
            return AxisTitle(label=self.label, column=self.column, scale=None)
        return AxisTitle(label=self.label, column=self.column, scale=self.shift.scale_name)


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
            return float(np.nanstd(binding.values[name]))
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
    block = binding.parameters.locate(node)[0]
    expression = block.columns[block.position(coefficient)].expression
    latent = {node.column for node in binding.model.latent}
    if reads(expression) & latent.union(map(effect_name, binding.model.shared_effects)):
        return _shared_parameter_axis(key, binding)
    incomplete = reads(expression) & binding.cells.keys()
    if not incomplete:
        raise StemicError(
            f"The term {coefficient!r} is fully observed, so it says nothing about MNAR. Name a "
            f"term of an incomplete column, such as {block.node.column!r}."
        )
    name = block.node.column if block.node.column in incomplete else min(incomplete)
    spread = 1.0 if is_logical(expression) else np.nanstd(evaluate(expression, binding.values))
    is_level = binding.cells[name].family.support == "nominal" and reads(expression) == {name}
    return Axis(
        label=f"{coefficient} in {node}",
        column=name,
        measure=expression if is_level else _measure(binding, name),
        group=np.ones(len(binding.frame), dtype=bool),
        reach=float(_STRONG_EFFECT[block.node.link] / spread),
        key=key,
    )


def _shared_parameter_axis(key: Key, binding: Binding) -> Axis:
    """The coefficient of a random effect or a latent column, which has no recorded spread."""
    node, coefficient = key
    block = binding.parameters.locate(node)[0]
    name = block.node.column
    if name not in binding.cells:
        raise StemicError(f"No node imputes {name!r}. Add one, such as Normal('{name} ~ 1').")
    factors = block.columns[block.position(coefficient)].factors
    effects = [effect for each in binding.parameters.blocks for effect in each.effects]
    scales = {("col", effect.name): effect.scale for effect in effects}
    latent = {node.column for node in binding.model.latent}
    scales |= {factor: 1.0 for factor in factors if reads(factor) & latent}
    spreads = [scales.get(f) or np.nanstd(evaluate(f, binding.values)) for f in factors]
    return Axis(
        label=f"{coefficient} in {node}",
        column=name,
        measure=_measure(binding, name),
        group=np.ones(len(binding.frame), dtype=bool),
        reach=float(_STRONG_EFFECT[block.node.link] / math.prod(spreads)),
        key=key,
    )


def default_values(reach: float, estimate: float, steps: int) -> np.ndarray:
    """Round values on both sides of zero, stretched to hold an estimate that is not far out."""
    ideal = reach / steps
    power = 10.0 ** math.floor(math.log10(ideal))
    step = min((s * power for s in _ROUND_STEPS), key=lambda s: abs(math.log(s / ideal)))
    wanted = estimate / step + _STEPS_PAST_ESTIMATE * np.sign(estimate)
    needed = np.clip(wanted, -_LONGEST_STRETCH * steps, _LONGEST_STRETCH * steps)
    counts = np.arange(min(-steps, math.floor(needed)), max(steps, math.ceil(needed)) + 1)
    return np.array([float(f"{count * step:.10g}") for count in counts])
