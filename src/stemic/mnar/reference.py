"""Reference-based imputation (Carpenter, Roger and Kenward, 2013).

Let m be a subject's mean path, r their path had they been in the control arm, and t their first
visit after dropout, all on the link scale. Each strategy draws the visits from t on as a control
subject's, given a history:

- "copy" gives the history as it is;
- "jump" gives it less m − r, so that only the subject's own deviations count;
- "increments" does likewise, and then adds m − r at the visit before t.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from stemic.core.errors import StemicError, counted, listing, nearest, quoted
from stemic.core.notes import Note, doubt, remark
from stemic.core.seeds import kernel_seed, stream
from stemic.formula.parsing import quote
from stemic.model.bound import Binding, bind
from stemic.model.dataset import Dataset
from stemic.model.frames import Values, is_missing, series_of
from stemic.model.layout import Layout
from stemic.model.response import Response
from stemic.model.specification import NodeSpec, Role

STRATEGIES = {
    "jump": "Jump to reference",
    "copy": "Copy reference",
    "increments": "Copy increments in reference",
}
# Keys of random streams. `shifted_draws` has 1 and 2.
_PATHS = 3
_VISITS = 4
# Paths simulated in both arms, with the same random numbers, to find m − r. Any number is exact if
# the arms differ only in their means. Otherwise the error averages out over the subjects.
_SIMULATED_PATHS = 32


@dataclass(frozen=True, kw_only=True)
class ReferenceSpec:
    strategy: str
    arm: str
    control: Any
    visits: tuple[str, ...]  # in the order of time


@dataclass(frozen=True, kw_only=True, eq=False)
class ReferenceSampler:
    spec: ReferenceSpec
    binding: Binding
    layout: Layout  # of the visits' nodes alone
    positions: np.ndarray  # of their parameters among the whole model's
    control: float  # as the model reads it
    dropout: np.ndarray  # [row] t, or the number of visits if the row is imputed under MAR

    def __call__(self, theta: np.ndarray, rows: np.ndarray, seed: int) -> Values:
        drawn = self.binding.draw(theta, rows, seed)
        chosen = np.flatnonzero(self.dropout[rows] < len(self.spec.visits))
        if not len(chosen):
            return drawn
        under_mar = {name: values[chosen] for name, values in drawn.items()}
        completed = self.binding.data.take(rows[chosen]).with_values(under_mar)
        effects = self.binding.draw_effects(theta, rows, seed)
        completed = completed.given_effects({name: each[chosen] for name, each in effects.items()})
        dropout = self.dropout[rows[chosen]]
        visits = self._draw_visits(theta[self.positions], completed, dropout, seed)
        for name, values in visits.items():
            drawn[name][chosen] = values
        return self.binding.conform(rows, drawn)

    @property
    def substitutes(self) -> dict[str, Values]:
        """For each visit, the arm whose regression draws it in each row."""
        arm = self.binding.values[self.spec.arm]
        return {
            name: {self.spec.arm: np.where(self.dropout <= visit, self.control, arm)}
            for visit, name in enumerate(self.spec.visits)
        }

    def _draw_visits(
        self, theta: np.ndarray, completed: Dataset, dropout: np.ndarray, seed: int
    ) -> Values:
        visits = self.spec.visits
        count = len(dropout)
        offsets = self._offsets(theta, completed, dropout, seed)
        given = {self.spec.arm: np.full(count, self.control)}
        for visit, name in enumerate(visits):
            if name in completed.values:
                history = self._moved(name, completed.values[name], -offsets[visit])
                given[name] = np.where(visit < dropout, history, np.nan)
        as_control = bind(self.layout, completed.with_values(given))
        own_seed = kernel_seed(stream(seed, _VISITS))
        drawn = as_control.draw_unrounded(theta, np.arange(count), own_seed)
        result = {}
        for visit, name in enumerate(visits):
            if name in drawn:
                future = self._moved(name, drawn[name], offsets[visit])
                result[name] = np.where(visit < dropout, completed.values[name], future)
        return result

    def _offsets(
        self, theta: np.ndarray, completed: Dataset, dropout: np.ndarray, seed: int
    ) -> np.ndarray:
        """The assumed mean path less r, as [visit, subject]."""
        shape = (len(self.spec.visits), len(dropout))
        if self.spec.strategy == "copy":
            return np.zeros(shape)
        effects = self._effects(theta, completed, kernel_seed(stream(seed, _PATHS)))
        kept = np.zeros(len(dropout))
        if self.spec.strategy == "increments":
            kept = np.where(dropout > 0, effects[dropout - 1, np.arange(len(dropout))], 0.0)
        return np.where(np.arange(shape[0])[:, None] < dropout, effects, kept)

    def _effects(self, theta: np.ndarray, completed: Dataset, seed: int) -> np.ndarray:
        """m − r, as [visit, subject]."""
        count = len(completed.frame)
        unseen = {name: np.full(2 * count, np.nan) for name in self.spec.visits}
        arms = {self.spec.arm: np.r_[completed.values[self.spec.arm], np.full(count, self.control)]}
        twice = completed.take(np.tile(np.arange(count), 2))
        both = bind(self.layout, twice.with_values(unseen | arms))
        repeated = np.repeat(np.arange(count), _SIMULATED_PATHS)
        own = both.draw_unrounded(theta, repeated, seed)
        control = both.draw_unrounded(theta, repeated + count, seed)
        differences = [
            self._response(name).to_link(own[name]) - self._response(name).to_link(control[name])
            for name in self.spec.visits
        ]
        return np.reshape(differences, (-1, count, _SIMULATED_PATHS)).mean(axis=2)

    def _response(self, name: str) -> Response:
        return self.layout.parameters.locate(name)[0].response

    def _moved(self, name: str, values: np.ndarray, amounts: np.ndarray) -> np.ndarray:
        if not amounts.any():
            return values
        response = self._response(name)
        return response.from_link(response.to_link(values) + amounts)

    @property
    def notes(self) -> list[Note]:
        spec = self.spec
        changed = self.binding.units.count(self.dropout < len(spec.visits))
        finding = (
            f"{STRATEGIES[spec.strategy]}, with {spec.arm} = {spec.control} as the reference: it "
            f"applies to {counted(changed, 'subject')} of other arms, after their last recorded "
            "visit."
        )
        advice = "Earlier gaps, and dropouts in the reference arm, are imputed under MAR."
        notes = [remark("assumption", finding, advice)]
        is_active = self.binding.values[spec.arm] != self.control
        if not changed and any(_gaps(name, self.binding)[is_active].any() for name in spec.visits):
            finding = (
                f"No subject outside the reference arm lacks the last visit, {spec.visits[-1]!r}, "
                "so every gap is imputed under MAR."
            )
            notes.append(doubt("no dropout", finding, "Check that visits is in the order of time."))
        readers = [
            node.column
            for node in self.binding.model.with_role(Role.VALUES)
            if node.column not in spec.visits and set(node.formula.columns) & set(spec.visits)
        ]
        if readers:
            finding = (
                f"The model has {quoted(readers)} depend on the visits. Such a column does not "
                "inform the visits imputed by reference, and its own gaps stay MAR."
            )
            advice = "Make a baseline column a predictor of the visits, and list a visit in visits."
            notes.append(doubt("reads the visits", finding, advice))
        return notes


def bind_reference(spec: ReferenceSpec, binding: Binding, new_rows: bool) -> ReferenceSampler:
    """Check a reference-based assumption against a model and its data."""
    gaps = np.array([_gaps(name, binding) for name in spec.visits])
    nodes = [node for node in binding.model.with_role(Role.VALUES) if node.column in spec.visits]
    _check_visits(spec, binding, gaps)
    _check_mar(spec, binding)
    _check_predictors(spec, binding, nodes)
    control = _control(spec, binding, nodes, new_rows)
    trailing_gaps = np.logical_and.accumulate(gaps[::-1]).sum(axis=0)
    is_control = binding.values[spec.arm] == control
    layout = binding.layout.part([node.name for node in nodes])
    everything = np.arange(len(binding.parameters.labels))
    spans = [binding.parameters.locate(node.name)[1] for node in layout.model.nodes]
    return ReferenceSampler(
        spec=spec,
        binding=binding,
        layout=layout,
        positions=np.concatenate([everything[span] for span in spans]),
        control=control,
        dropout=len(spec.visits) - np.where(is_control, 0, trailing_gaps),
    )


def _gaps(name: str, binding: Binding) -> np.ndarray:
    if name in binding.cells:
        return binding.unrecorded(name)
    if name in binding.data.rewritten:
        return np.zeros(len(binding.frame), dtype=bool)
    return is_missing(series_of(binding.frame, name))


def _check_visits(spec: ReferenceSpec, binding: Binding, gaps: np.ndarray) -> None:
    needs_means = spec.strategy != "copy"
    for name, missing in zip(spec.visits, gaps, strict=True):
        if name in binding.model.per_columns:
            raise StemicError(
                f"The visit {name!r} has one value a cluster, and reference-based imputation "
                "needs one row a subject. Put the data in wide form, with a column for each visit."
            )
        if name not in binding.model.modelled and (needs_means or missing.any()):
            raise StemicError(
                f"The visit {name!r} has no node, and {spec.strategy!r} needs its law in each arm. "
                f"Add one, even if the visit is complete, such as "
                f"Normal('{quote(name)} ~ {quote(spec.arm)}') with your baseline terms."
            )
        if needs_means and not binding.parameters.locate(name)[0].response.continuous:
            raise StemicError(
                f"The visit {name!r} is discrete, and {spec.strategy!r} moves the mean of a "
                "continuous outcome. Use 'copy', which suits every family."
            )
        if needs_means and _has_masses_or_flags(binding.model.node(name)):
            raise StemicError(
                f"The visit {name!r} has zeros, a gate, heaps or censored values, whose mean "
                f"{spec.strategy!r} cannot move. Use 'copy', which suits every node."
            )


def _has_masses_or_flags(node: NodeSpec) -> bool:
    return node.recording.has_masses or bool(node.recording.flags)


def _check_mar(spec: ReferenceSpec, binding: Binding) -> None:
    for node in binding.model.with_role(Role.MISSINGNESS):
        if node.column not in spec.visits:
            continue
        unseen = spec.visits[spec.visits.index(node.column) :]
        if read := [name for name in unseen if name in node.formula.columns]:
            raise StemicError(
                f"Reference-based imputation starts from a MAR fit, but {node.name!r} depends on "
                f"{quoted(read)}. Fit the model without that term, and use a Delta to depart "
                "further."
            )


def _check_predictors(spec: ReferenceSpec, binding: Binding, nodes: list[NodeSpec]) -> None:
    """The visits' other predictors are held as they are, so none may be an outcome of a visit."""
    for latent in binding.model.latent:
        if any(latent.column in (node.column, *node.reads) for node in nodes):
            raise StemicError(
                f"The visits depend on the latent column {latent.column!r}, which has no value to "
                "keep in the reference arm. Relate each visit to the earlier ones instead."
            )
    downstream = set(spec.visits)
    for node in binding.model.in_order:
        if node.role is Role.VALUES and downstream & set(node.reads):
            downstream.add(node.column)
    for node in nodes:
        if between := sorted(downstream.difference(spec.visits) & set(node.reads)):
            raise StemicError(
                f"The visit {node.column!r} depends on {quoted(between)}, which depends on "
                "another visit and is not in visits. List it there if it is a visit. If it is a "
                "baseline column, let its node read no visit."
            )


def _control(spec: ReferenceSpec, binding: Binding, nodes: list[NodeSpec], new_rows: bool) -> float:
    if count := _gaps(spec.arm, binding).sum():
        raise StemicError(
            f"The arm {spec.arm!r} has {counted(count, 'missing value')}. Every subject of a trial "
            "has an arm: fill it in, or leave those rows out."
        )
    if not any(spec.arm in node.formula.columns for node in nodes):
        raise StemicError(
            f"No visit's node reads {spec.arm!r}, so the model knows no difference between the "
            f"arms. Add it to the formulas of {listing(spec.visits)}."
        )
    levels = binding.schema.levels[spec.arm]
    if levels is not None and spec.control in levels:
        return float(levels.index(spec.control))
    present = levels or np.unique(binding.values[spec.arm]).tolist()
    if levels is None and (number := _as_number(spec.control)) is not None:
        if new_rows or number in present:
            return number
        present = [f"{value:g}" for value in present]
    raise StemicError(
        f"The arm {spec.arm!r} has no level {spec.control!r}. {nearest(spec.control, present)}"
    )


def _as_number(value: Any) -> float | None:
    try:
        return float(value)
    except (TypeError, ValueError):
        return None
