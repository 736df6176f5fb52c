"""All that a model learns from its data before it is fitted: levels, knots and scales."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass

from stemic.core.errors import StemicError, counted
from stemic.core.notes import Note
from stemic.model.dataset import Dataset
from stemic.model.design_matrix import Designer
from stemic.model.frames import Schema
from stemic.model.graph import ModelSpec
from stemic.model.parameter_map import Block, Parameters
from stemic.model.response import check_estimable_response, check_response, describe_response

Fixed = Mapping[tuple[str, str], float]


@dataclass(frozen=True, kw_only=True, eq=False)
class Layout:
    """A model's parameters and their scales. It holds no data."""

    model: ModelSpec
    schema: Schema
    fixed: Fixed
    parameters: Parameters


def learn(
    model: ModelSpec, data: Dataset, schema: Schema, fixed: Fixed, notes: list[Note]
) -> Layout:
    """Lay a model out on the data that it will be fitted to, which `schema` has read."""
    check_predictors_have_nodes(model, data, schema)
    designer = Designer(data.frame, data.values, schema)
    for node in model.nodes:
        check_response(node, designer)
        check_estimable_response(node, designer, notes)
    return _lay_out(model, designer, fixed)


def restore(model: ModelSpec, schema: Schema, fixed: Fixed) -> Layout:
    """Lay a model out again from a schema that has already learnt all that it needs."""
    return _lay_out(model, Designer.without_data(schema), fixed)


def check_rows(layout: Layout, data: Dataset) -> None:
    """Refuse new rows with a level, or a value, that the layout cannot take."""
    check_predictors_have_nodes(layout.model, data, layout.schema)
    designer = Designer(data.frame, data.values, layout.schema)
    for node in layout.model.nodes:
        check_response(node, designer)
        designer.design(node.formula)


def check_predictors_have_nodes(model: ModelSpec, data: Dataset, schema: Schema) -> None:
    unmodelled = data.missing.keys() - set(model.modelled)
    for node in model.nodes:
        for name in filter(unmodelled.__contains__, node.formula.columns):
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


def _lay_out(model: ModelSpec, designer: Designer, fixed: Fixed) -> Layout:
    by_node: dict[str, dict[str, float]] = defaultdict(dict)
    for key, value in fixed.items():
        if not (isinstance(key, tuple) and len(key) == 2):
            raise StemicError(f"fixed maps (node, term) to a value, but one key is {key!r}.")
        by_node[model.node(str(key[0])).name][str(key[1])] = value
    blocks = [
        Block(node, describe_response(node, designer), designer, by_node[node.name])
        for node in model.nodes
    ]
    return Layout(
        model=model, schema=designer.schema, fixed=dict(fixed), parameters=Parameters(blocks)
    )
