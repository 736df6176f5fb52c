"""What a sensitivity analysis can vary: a selection coefficient, or a shift of imputed values."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from stemic.core.errors import StemicError, listing, nearest
from stemic.formula.expressions import Expression, evaluate, is_logical, reads
from stemic.formula.parsing import Term, parse, quote
from stemic.model.bound import Binding
from stemic.model.frames import find_label, labels_of
from stemic.model.graph import ModelSpec
from stemic.model.specification import make_node


@dataclass(frozen=True)
class Shift:
    column: str
    where: Mapping[str, Any] | None = None


@dataclass(frozen=True)
class Axis:
    label: str
    column: str
    measure: Expression  # whose mean shows what a value implies
    group: np.ndarray  # [row]
    reach: float  # of the default range
    key: tuple[str, str] | None = None  # of a selection coefficient


def delta_axis(delta: Shift, binding: Binding) -> Axis:
    name = str(delta.column)
    if name not in binding.cells:
        raise StemicError(
            f"Delta needs a column that the model imputes, not {name!r}. "
            f"{nearest(name, binding.cells)}"
        )
    response = binding.cells[name]
    if response.family.support == "nominal" and len(response.labels) > 2:
        raise StemicError(
            f"Column {name!r} has unordered levels, which cannot be shifted. Vary a selection "
            f"coefficient, such as {(f'missing({name})', f'{name}[T.{response.labels[1]}]')!r}."
        )
    if not isinstance(delta.where, Mapping | None):
        raise StemicError("where must map columns to values, such as {'arm': 'treated'}.")
    group, conditions = np.ones(len(binding.frame), dtype=bool), []
    for column, wanted in (delta.where or {}).items():
        series = binding.frame[find_label(labels_of(binding.frame), column)]
        if series.isna().any():
            raise StemicError(
                f"Column {column!r} is incomplete, so it cannot define a group. Use a complete one."
            )
        for value in (
            values := list(wanted) if isinstance(wanted, list | tuple | set) else [wanted]
        ):
            if not series.isin([value]).any():
                raise StemicError(
                    f"No row has {column} = {value!r}. {nearest(value, series.unique()[:200])}"
                )
        group &= series.isin(values).to_numpy()
        conditions.append(f"{column} = {' or '.join(map(str, values))}")
    where = f" where {listing(conditions)}" if conditions else ""
    if not (group & binding.missing[name]).any():
        raise StemicError(
            f"Column {name!r} has no missing value{where}, so there is nothing to shift."
        )
    reach = response.scale if response.continuous else 2.0 if response.labels else 1.0
    return Axis(f"shift of {name}{where}", name, _measure(binding, name), group, reach)


def _measure(binding: Binding, name: str) -> Expression:
    response = binding.cells[name]
    return response.cell if response.family.support == "binary" else response.column


def with_selection_term(
    parameter: Any, model: ModelSpec, binding: Binding, notes: list[str]
) -> tuple[ModelSpec, tuple[str, str]]:
    """Return a model that has the coefficient, adding its term or node if need be, and its name."""
    if not (
        isinstance(parameter, tuple | list)
        and len(parameter) == 2
        and all(isinstance(part, str) for part in parameter)
    ):
        raise StemicError(
            "The parameter must be like ('missing(x)', 'x') or st.Delta('x'), or a list of two, "
            f"not {parameter!r}."
        )
    name, text = parameter
    text = "`Intercept`" if text == "Intercept" and text in binding.cells else text
    column = re.fullmatch(r"missing\(`?(.+?)`?\)", name)
    if column is None or column[1] not in binding.missing:
        raise StemicError(
            f"{name!r} is not the missingness of an incomplete column. "
            f"{nearest(f'missing({name})', [f'missing({c})' for c in binding.missing])}"
        )
    name = f"missing({column[1]})"
    if name not in [node.name for node in model.nodes]:
        model = model.replace(
            make_node("Missing", f"{quote(column[1])} ~ 1").with_terms(_complete_terms(binding))
        )
        notes.append(f"The model had no node {name!r}, so it was given {model.node(name)!r}.")
    elif (name, text) in binding.parameters.labels:
        return model, (name, text)
    node = model.node(name)
    term, coefficient = _term(text, binding, notes)
    if (name, coefficient) in binding.parameters.labels:
        return model, (name, coefficient)
    if term.key not in {known.key for known in node.formula.terms}:
        model = model.replace(node.with_terms([*node.formula.terms, term]))
        notes.append(f"The term {term.name!r} was added to the node {name!r}.")
    return model, (name, coefficient)


def _complete_terms(binding: Binding) -> list[Term]:
    """One fully observed term for each use that the model makes of a complete column."""
    nodes = [node for node in binding.model.nodes if not node.is_missingness]
    terms = {
        t.key: t
        for node in nodes
        for t in node.formula.terms
        if not binding.missing.keys() & set(t.columns)
    }
    used = {column for term in terms.values() for column in term.columns}
    for node in nodes:
        for name in filter(None, (node.column, node.event)):
            if name not in binding.missing and name not in used:
                code = f"C({quote(name)})" if node.family.support == "nominal" else quote(name)
                terms |= {term.key: term for term in parse(f"y ~ {code}").terms}
    return list(terms.values())


def _term(text: str, binding: Binding, notes: list[str]) -> tuple[Term, str]:
    """Read a coefficient's name as one term with one coefficient."""
    level = re.fullmatch(r"(?:C\((.+)\)|(.+?))\[T\.(.+)\]", text)
    name = (level[1] or level[2] if level else text).strip("`")
    response, code = binding.cells.get(name), quote(name) if name in binding.values else text
    labels = [] if response is None else response.labels
    is_text = response is not None and binding.schema.levels[name] is not None
    if level and labels:
        chosen = [label for label in labels if str(label) == level[3]]
        if not chosen:
            raise StemicError(
                f"Column {name!r} has no level {level[3]!r}. {nearest(level[3], labels)}"
            )
        if not (is_text and labels[1:] == chosen):
            (term,) = parse(f"y ~ I({code} == {chosen[0]!r})").terms
            return term, term.name
    if is_text and len(labels) > 2:
        if response is not None and response.family.support != "ordered":
            raise StemicError(
                f"Column {name!r} has several coefficients. Name one, such as "
                f"'{name}[T.{labels[1]}]'."
            )
        notes.append(f"The levels of {name!r} were scored 0 to {len(labels) - 1}.")
        code = f"I({' + '.join(f'({code} >= {label!r})' for label in labels[1:])})"
    terms = parse(f"y ~ {code}").terms
    if len(terms) != 1:
        raise StemicError(f"{text!r} must be one term, such as 'x' or 'log(x)'.")
    return terms[0], terms[0].name + (f"[T.{labels[1]}]" if is_text and len(labels) == 2 else "")


def selection_axis(key: tuple[str, str], binding: Binding) -> Axis:
    block = binding.parameters.locate(key[0])[0]
    expression = block.columns[block.position(key[1])].expression
    incomplete = sorted(
        reads(expression) & binding.cells.keys(), key=lambda c: (c != block.node.column, c)
    )
    if not incomplete:
        raise StemicError(
            f"The term {key[1]!r} is fully observed, so it says nothing about MNAR. Name a term "
            f"of an incomplete column, such as {block.node.column!r}."
        )
    name, spread = (
        incomplete[0],
        1.0 if is_logical(expression) else np.nanstd(evaluate(expression, binding.values)),
    )
    nominal = binding.cells[name].family.support == "nominal"
    # An odds ratio of 7 for one standard deviation is stronger than almost any measured predictor.
    reach = (2.0 if block.node.link == "logit" else 1.2) / spread
    group = np.ones(len(binding.frame), dtype=bool)
    measure = expression if nominal and reads(expression) == {name} else _measure(binding, name)
    return Axis(f"{key[1]} in {key[0]}", name, measure, group, reach, key)


def default_values(reach: float, estimate: float, steps: int) -> np.ndarray:
    """Round values on both sides of zero, stretched to hold an estimate that is not far out."""
    power = 10.0 ** math.floor(math.log10(reach / steps))
    step = min(
        (s * power for s in (1, 2, 2.5, 5, 10)), key=lambda s: abs(math.log(s * steps / reach))
    )
    needed = np.clip(estimate / step + 2 * np.sign(estimate), -3 * steps, 3 * steps)
    counts = np.arange(min(-steps, math.floor(needed)), max(steps, math.ceil(needed)) + 1)
    return np.array([float(f"{count * step:.10g}") for count in counts])
