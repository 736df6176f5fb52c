"""All that a model learns from its data before it is fitted: levels, knots and scales."""

from collections import defaultdict
from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np

from stemic.core.errors import StemicError, counted
from stemic.core.notes import Note
from stemic.families.registry import FINITE
from stemic.formula.expressions import Expression
from stemic.model import checks
from stemic.model.blocks import make_block
from stemic.model.dataset import Dataset
from stemic.model.design_matrix import Designer
from stemic.model.evidence import recorded_amounts
from stemic.model.frames import Schema
from stemic.model.gates import find_gates
from stemic.model.graph import ModelSpec
from stemic.model.latent import check_measured
from stemic.model.normal_scores import learn_scores_of_node
from stemic.model.parameter_map import Parameters
from stemic.model.response import Response, describe_response

Fixed = Mapping[tuple[str, str], float]


@dataclass(frozen=True, kw_only=True, eq=False)
class Layout:
    """A model's parameters and their scales. It holds no data."""

    model: ModelSpec
    schema: Schema
    fixed: Fixed
    parameters: Parameters
    derived: dict[str, Expression]  # each derived column's formula, parts first

    def part(self, nodes: Collection[str]) -> "Layout":
        """The same layout of only some nodes, to which the other columns must be given."""
        blocks = [block for block in self.parameters.blocks if block.node.name in nodes]
        return Layout(
            model=ModelSpec(tuple(block.node for block in blocks)),
            schema=self.schema,
            fixed={key: value for key, value in self.fixed.items() if str(key[0]) in nodes},
            parameters=Parameters(blocks),
            derived={},
        )


def learn(
    model: ModelSpec, data: Dataset, schema: Schema, fixed: Fixed, notes: list[Note]
) -> Layout:
    """Lay a model out on the data that it will be fitted to, which `schema` has read."""
    check_measured(model.nodes, data.frame)
    check_predictors_have_nodes(model, data, schema)
    designer = Designer(data.frame, data.values, schema)
    gates = find_gates(model, designer)
    responses = []
    for node in model.nodes:
        checks.check_type(node, designer)
        if node.family.support in FINITE and not node.is_missingness:
            designer.levels(("col", node.column))  # all of them, before `otherwise` is set aside
        amounts = recorded_amounts(node, gates.get(node.name), data)
        checks.check_amounts(node, amounts, data, designer)
        of_amounts = Designer(data.frame, data.values | {node.column: amounts}, schema)
        checks.check_informative(node, of_amounts, notes)
        if node.family.learns_transformation:
            otherwise = gates[node.name].otherwise if node.name in gates else np.nan
            learn_scores_of_node(node, amounts, otherwise, data, schema)
        responses.append(describe_response(node, gates.get(node.name), of_amounts))
        checks.check_against_response(node, responses[-1], amounts, data)
    return _lay_out(model, responses, designer, fixed)


def restore(model: ModelSpec, schema: Schema, fixed: Fixed) -> Layout:
    """Lay a model out again from a schema that has already learnt all that it needs."""
    designer = Designer.without_data(schema)
    gates = find_gates(model, designer)
    responses = [describe_response(node, gates.get(node.name), designer) for node in model.nodes]
    return _lay_out(model, responses, designer, fixed)


def check_rows(layout: Layout, data: Dataset) -> None:
    """Refuse new rows with a level, or a value, that the layout cannot take."""
    check_predictors_have_nodes(layout.model, data, layout.schema)
    designer = Designer(data.frame, data.values, layout.schema)
    for block in layout.parameters.blocks:
        amounts = recorded_amounts(block.node, block.response.gate, data)
        checks.check_amounts(block.node, amounts, data, designer)
        checks.check_against_response(block.node, block.response, amounts, data)
        for formula in block.node.formulas:
            designer.design(formula)


def check_predictors_have_nodes(model: ModelSpec, data: Dataset, schema: Schema) -> None:
    unmodelled = data.missing.keys() - {*model.modelled, *(d.column for d in model.derived)}
    for node in model.in_order:
        lacking = [name for name in node.reads if name in unmodelled]
        if lacking:
            name = lacking[0]
            count = counted(data.missing[name].sum(), "missing value")
            raise StemicError(
                f"Column {name!r} has {count} and is a predictor of {node.name!r}, but the model "
                "has no node to impute it from. Add one, such as "
                f"{_plainest_family(name, data, schema)}('{name} ~ 1')."
            )


def _plainest_family(name: str, data: Dataset, schema: Schema) -> str:
    if len(set(data.values[name][~data.missing[name]].tolist())) == 2:
        return "Bernoulli"
    return "Multinomial" if schema.levels[name] else "Normal"


def _lay_out(
    model: ModelSpec, responses: list[Response], designer: Designer, fixed: Fixed
) -> Layout:
    by_node: dict[str, dict[str, float]] = defaultdict(dict)
    for key, value in fixed.items():
        if not (isinstance(key, tuple) and len(key) == 2):
            raise StemicError(f"fixed maps (node, term) to a value, but one key is {key!r}.")
        by_node[model.node(str(key[0])).name][str(key[1])] = value
    blocks = [
        make_block(node, response, designer, by_node[node.name], node.name in model.shared_effects)
        for node, response in zip(model.nodes, responses, strict=True)
    ]
    return Layout(
        model=model,
        schema=designer.schema,
        fixed=dict(fixed),
        parameters=Parameters(blocks),
        derived={derived.column: designer.scalar(derived.factor) for derived in model.derived},
    )
