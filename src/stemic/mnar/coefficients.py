"""Find the selection coefficient that a user names, and add it to a model that lacks it."""

from collections.abc import Sequence
from typing import Any

from stemic.core.errors import StemicError, nearest, quoted
from stemic.core.notes import Note, remark
from stemic.formula.parsing import Term, parse, quote
from stemic.model.bound import Binding, learn_and_bind
from stemic.model.frames import labels_of
from stemic.model.graph import ModelSpec
from stemic.model.specification import Role, make_node

Key = tuple[str, str]  # a node, and the name of one of its coefficients


def with_free_coefficients(
    binding: Binding, parameters: Sequence[Any], notes: list[Note]
) -> tuple[Binding, list[Key]]:
    """Return a binding in which the named coefficients exist and are free, and their keys."""
    keys = []
    for parameter in parameters:
        binding, key = _with_coefficient(binding, parameter, notes)
        keys.append(key)
    labels = binding.parameters.labels
    fixed = {
        key: value
        for key, value in binding.fixed.items()
        if labels[binding.parameters.position(key)] not in keys
    }
    if fixed != binding.fixed:
        binding = learn_and_bind(binding.model, binding.frame, binding.units.weighting, fixed)
    return binding, keys


def _with_coefficient(binding: Binding, parameter: Any, notes: list[Note]) -> tuple[Binding, Key]:
    is_pair = isinstance(parameter, tuple | list) and len(parameter) == 2
    if not is_pair or not all(isinstance(part, str) for part in parameter):
        raise StemicError(
            "The parameter must be like ('missing(x)', 'x') or st.Delta('x'), or a list of two, "
            f"not {parameter!r}."
        )
    column = _incomplete_column(parameter[0], binding)
    text = parameter[1]
    nodes = {node.column: node for node in binding.model.with_role(Role.MISSINGNESS)}
    if column in nodes:
        node = nodes[column]
        names_a_column = text == "Intercept" and text in binding.cells
        if (node.name, text) in binding.parameters.labels and not names_a_column:
            return binding, (node.name, text)
    else:
        node = make_node("Missing", f"{quote(column)} ~ 1")
        node = node.with_terms(_complete_terms(binding, column in binding.model.per_columns))
        finding = f"The model had no node {node.name!r}, so it was given {node!r}."
        notes.append(remark("node added", finding))
    term = _term(text, binding, notes)
    if term.key not in {known.key for known in node.formula.terms}:
        node = node.with_terms([*node.formula.terms, term])
        finding = f"The term {term.name!r} was added to the node {node.name!r}."
        notes.append(remark("term added", finding))
    binding = _rebound(binding, binding.model.replace(node))
    return binding, (node.name, _only_coefficient(binding, node.name, term))


def _rebound(binding: Binding, model: ModelSpec) -> Binding:
    if model == binding.model:
        return binding
    return learn_and_bind(model, binding.frame, binding.units.weighting, binding.fixed)


def _spellings(column: str) -> tuple[str, ...]:
    return column, f"`{column}`"


def _incomplete_column(node: str, binding: Binding) -> str:
    incomplete = [column for column in binding.missing if column in labels_of(binding.frame)]
    for column in incomplete:
        if node in [f"missing({spelling})" for spelling in _spellings(column)]:
            return column
    choices = [f"missing({column})" for column in incomplete]
    raise StemicError(
        f"{node!r} is not the missingness of an incomplete column. "
        f"{nearest(f'missing({node})', choices)}"
    )


def _only_coefficient(binding: Binding, node: str, term: Term) -> str:
    block = binding.parameters.locate(node)[0]
    (known,) = [each for each in block.node.formula.terms if each.key == term.key]
    names = [
        column.name for column in block.columns if column.factors and column.term == known.name
    ]
    if len(names) != 1:
        raise StemicError(
            f"The term {term.name!r} has {len(names)} coefficients ({quoted(names)}), and a "
            "sensitivity analysis varies one. Name a term with one, such as 'x' or 'log(x)'."
        )
    return names[0]


def _complete_terms(binding: Binding, by_cluster: bool) -> list[Term]:
    """One fully observed term for each use that the model makes of a complete column."""
    nodes = binding.model.with_role(Role.VALUES)
    nodes = [node for node in nodes if node.per is not None or not by_cluster]
    terms = {
        term.key: term
        for node in nodes
        for term in node.formula.terms
        if not (binding.missing.keys() & set(term.columns) or term.shared_effects)
    }
    used = {column for term in terms.values() for column in term.columns}
    for node in nodes:
        for name in filter(None, (node.column, node.event)):
            if name not in binding.missing and name not in used:
                is_nominal = node.family.support == "nominal"
                term = _one_term(f"C({quote(name)})" if is_nominal else quote(name))
                terms[term.key] = term
    return list(terms.values())


def _one_term(code: str) -> Term:
    terms = parse(f"y ~ {code}", ("random",)).terms
    if len(terms) != 1:
        raise StemicError(f"{code!r} must be one term, such as 'x' or 'log(x)'.")
    return terms[0]


def _term(text: str, binding: Binding, notes: list[Note]) -> Term:
    """Find the term that a name means: a column, one of its levels, or else a formula's term."""
    for column in binding.values:
        if text in _spellings(column):
            return _column_term(column, binding, notes)
    for column, response in binding.cells.items():
        for label in response.labels:
            if any(text == f"{stem}[T.{label}]" for stem in _category_spellings(column)):
                return _level_term(column, label, binding)
    for column, response in binding.cells.items():
        prefixes = tuple(f"{stem}[T." for stem in _category_spellings(column))
        if response.labels and text.startswith(prefixes):
            choices = [f"{column}[T.{label}]" for label in response.labels]
            raise StemicError(
                f"Column {column!r} has no level that {text!r} names. {nearest(text, choices)}"
            )
    return _one_term(text)


def _category_spellings(column: str) -> list[str]:
    return [*_spellings(column), *(f"C({spelling})" for spelling in _spellings(column))]


def _level_term(column: str, label: Any, binding: Binding) -> Term:
    levels = binding.schema.levels[column]
    if levels is not None and levels[1:] == [label]:
        return _one_term(quote(column))
    return _one_term(f"I({quote(column)} == {label!r})")


def _column_term(column: str, binding: Binding, notes: list[Note]) -> Term:
    levels = binding.schema.levels.get(column) or []
    if column not in binding.cells or len(levels) <= 2:
        return _one_term(quote(column))
    if binding.cells[column].family.support != "ordered":
        raise StemicError(
            f"Column {column!r} has several coefficients. Name one, such as "
            f"'{column}[T.{levels[1]}]'."
        )
    finding = f"The levels of {column!r} were scored 0 to {len(levels) - 1}."
    notes.append(remark("levels scored", finding))
    steps = [f"({quote(column)} >= {label!r})" for label in levels[1:]]
    return _one_term(f"I({' + '.join(steps)})")
