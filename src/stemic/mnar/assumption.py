"""An assumption about the missing values: a reference arm, shifts, or shifts on top of one."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from stemic.core.notes import Note, doubt, remark
from stemic.estimation.fitted import Fitted
from stemic.formula.parsing import quote
from stemic.imputation.completed_sets import CompletedSets
from stemic.inference.methods import METHODS
from stemic.mnar.reference import ReferenceSpec, bind_reference
from stemic.mnar.shift import BoundShift, Shift, bind_shift, scale_notes
from stemic.mnar.shifted_draws import ShiftedSampler, Size
from stemic.model.bound import Binding, Sampler
from stemic.model.design_matrix import Designer
from stemic.model.frames import Schema
from stemic.regression.specification import RegressionSpec

_ANCHORED = remark(
    "variance",
    "Rubin's rules give the information-anchored variance, which loses as much to dropout as "
    "the MAR analysis does.",
    "The frequentist variance is smaller, and st.infer gives it with method='von_hippel'.",
)
_NEITHER = remark(
    "variance",
    "Under a reference arm, improper imputations give an estimate but no valid variance.",
    "Use proper ones, or st.infer.",
)
_FREQUENTIST = remark(
    "variance",
    "The variance is the frequentist one, from a bootstrap that refits and imputes again.",
    "It is smaller than the information-anchored one, which method='rubin' gives.",
)


@dataclass(frozen=True, kw_only=True)
class Assumption:
    reference: ReferenceSpec | None = None
    shifts: tuple[Shift, ...] = ()
    new_rows: bool = False  # it is applied to rows that were not fitted, and may lack some groups

    @property
    def is_empty(self) -> bool:
        return self.reference is None and not self.shifts

    def sampler(self, binding: Binding) -> Sampler:
        """Return what stands in for `binding.draw`."""
        if self.is_empty:
            return binding.draw
        return self.with_shifts(binding, [])

    def with_shifts(
        self, binding: Binding, varied: Sequence[tuple[BoundShift, Size]]
    ) -> ShiftedSampler:
        """Return the sampler with further shifts on top."""
        shifts = [(bind_shift(shift, binding, self.new_rows), shift.by) for shift in self.shifts]
        sampler = ShiftedSampler(binding=binding, unshifted=binding.draw, shifts=[*shifts, *varied])
        if self.reference is None:
            return sampler
        reference = bind_reference(self.reference, binding, self.new_rows)
        return dataclasses.replace(sampler, unshifted=reference, substitutes=reference.substitutes)

    def applied_to(self, sets: CompletedSets, fit: Fitted) -> CompletedSets:
        """Return sets for export, which say what variance pooling them will give."""
        if self.is_empty:
            return sets
        sets = sets.assuming(self, fit)
        if self.reference is None:
            return sets
        variance = _ANCHORED if sets.proper else _NEITHER
        return dataclasses.replace(sets, notes=[*sets.notes, variance])

    def notes(self, binding: Binding, theta: np.ndarray) -> list[Note]:
        """Say what is assumed."""
        notes = []
        if self.reference is not None:
            notes += bind_reference(self.reference, binding, self.new_rows).notes
        for shift in self.shifts:
            bound = bind_shift(shift, binding, self.new_rows)
            if bound.scales:
                notes.append(remark("assumption", f"The {bound.label} is {shift.by:g}."))
                notes += scale_notes(bound, binding, [shift.by or 0.0])
        return list(dict.fromkeys([*notes, *self.with_shifts(binding, []).doubts(theta)]))

    def result_notes(self, binding: Binding, analysis: object, method: str) -> list[Note]:
        """Say what an analysis compares, and with which variance."""
        if method == "complete_case" and not self.is_empty:
            finding = "assume= was not used: a complete-case analysis imputes nothing."
            return [doubt("unused argument", finding, "Use another method.")]
        if self.reference is None:  # without which the two variances agree
            return []
        variance = _FREQUENTIST if METHODS[method].bootstrap_first else _ANCHORED
        if not isinstance(analysis, RegressionSpec):
            return [variance]
        return [*_contrasts(self.reference, binding, analysis), variance]


def _contrasts(reference: ReferenceSpec, binding: Binding, analysis: RegressionSpec) -> list[Note]:
    """Say which arm each coefficient of a regression compares with which."""
    arm = reference.arm
    formula = analysis.formula
    terms = tuple(term for term in formula.terms if term.columns == (arm,))
    schema = Schema(levels={arm: binding.schema.levels[arm]})
    designer = Designer(binding.frame, binding.values, schema)
    columns = designer.design(dataclasses.replace(formula, terms=terms))
    # The columns that flag one arm each, by the value that they flag.
    flags = {
        column.expression[2]: column.name
        for column in columns
        if column.expression[:2] == ("is", ("col", arm))
    }
    if not flags:
        return []
    labels = {value: label for label, value in designer.levels(("col", arm))}
    baselines = [label for value, label in labels.items() if value not in flags]
    if len(baselines) != 1:
        return []
    contrasts = [
        f"{name} compares {labels[value]} with {baselines[0]}" for value, name in flags.items()
    ]
    advice = ""
    if baselines[0] != reference.control:
        term = f"C({quote(arm)}, Treatment({reference.control!r}))"
        advice = f"To compare each arm with the control, write {term} in the analysis."
    return [remark("contrasts", f"{'; '.join(contrasts)}.", advice)]
