"""Find what an analysis uses and the imputation model leaves out."""

import re

from stemic.core.errors import StemicError, quoted
from stemic.core.notes import Doubt
from stemic.formula.parsing import Formula, Term, parse, quote
from stemic.model.bound import Binding
from stemic.model.frames import is_missing, labels_of
from stemic.model.specification import NodeSpec


def read_formula(text: str | None, binding: Binding) -> Formula | None:
    """Parse another library's formula, or failing that find the columns that it mentions."""
    if text is None or "~" not in text:
        return None
    try:
        return parse(re.sub(r"Q\((['\"])(.*?)\1\)", r"`\2`", text))
    except StemicError:
        left, right = (
            " + ".join(
                quote(c)
                for c in labels_of(binding.frame)
                if re.search(rf"(?<![\w.]){re.escape(c)}(?![\w.])", side)
            )
            for side in text.split("~", 1)
        )
    return parse(f"{left} ~ {right}") if left and right else None


def check_congenial(formula: Formula, binding: Binding) -> list[str]:
    labels, notes = labels_of(binding.frame), list[str]()
    outcomes = {c for response in formula.responses for c in response.columns if c in labels}
    terms = [term for term in formula.terms if set(term.columns) <= labels.keys()]
    used = outcomes.union(*(term.columns for term in terms))
    imputed = used & binding.cells.keys()
    if left := sorted(c for c in used - imputed if is_missing(binding.frame[labels[c]]).any()):
        notes.append(
            Doubt(
                f"The analysis uses {quoted(left)}, which no node imputes, so it may have dropped "
                "rows. Add a node."
            )
        )
    if not imputed or not outcomes:
        return notes
    nodes = [node for node in binding.model.nodes if not node.is_missingness]
    known = set().union(*map(_family, nodes))
    omitted = sorted(outcomes - known) or [
        term.name for term in terms if not _is_covered(term, outcomes, imputed, nodes, binding)
    ]
    if omitted:
        notes.append(
            Doubt(
                f"The imputation model leaves out {quoted(omitted)} of the analysis, so estimates "
                f"are biased towards zero. Give the model a node for {quoted(sorted(outcomes))} "
                "with the analysis's terms."
            )
        )
    return notes


def _family(node: NodeSpec) -> set[str]:
    return {node.column, *node.formula.columns}


def _is_covered(
    term: Term, outcomes: set[str], imputed: set[str], nodes: list[NodeSpec], binding: Binding
) -> bool:
    columns = set(term.columns)
    if not (columns | outcomes) & imputed:
        # Its own data are whole, but it must be related to the columns that are imputed.
        return all(
            any(c in _family(node) and _family(node) & imputed for node in nodes) for c in columns
        )
    if any(
        node.column in outcomes and term.key in {t.key for t in node.formula.terms}
        for node in nodes
    ):
        return True
    if len(columns) > 1:
        # An interaction can be written from another side, as x ~ y:z for y ~ x:z.
        return any(
            columns | outcomes <= {node.column, *other.columns}
            for node in nodes
            if node.column not in outcomes
            for other in node.formula.terms
        ) or any(
            node.column in outcomes and _bare(term) == _bare(other)
            for node in nodes
            for other in node.formula.terms
        )
    (column,) = columns or {""}
    syntax, response = term.factors[0].syntax, binding.cells.get(column)
    logged = syntax[:2] == ("call", "log") and (
        response is None or response.family.support == "positive"
    )
    simple = _bare(term) == {("col", column)} or logged
    return simple and any(columns | outcomes <= _family(node) for node in nodes)


def _bare(term: Term) -> set[tuple]:
    """A term's factors, without the functions that only recode them."""
    recoded = [("call", name) for name in ("C", "center", "scale")]
    return {f.syntax[2][0] if f.syntax[:2] in recoded else f.syntax for f in term.factors}
