"""Bring a saved fit of an earlier format version up to the next."""

import ast
from collections.abc import Callable
from typing import Any

from stemic.core.notes import Note, doubt, remark
from stemic.formula.factors import read_factor
from stemic.formula.parsing import Factor, Formula, parse
from stemic.formula.tokens import Token, scan, text_of
from stemic.model.design_matrix import CODING_OF_VERSION_1

Document = dict[str, Any]


def statistic_of_version_1(key: str) -> tuple[str, Any]:
    """Version 1 named a statistic by its kind and the `repr` of a column's name or expression."""
    kind, _, spelling = key.partition(" ")
    subject = ast.literal_eval(spelling)
    return kind, ("col", subject) if isinstance(subject, str) else subject


def formula_of_version_1(text: str) -> tuple[str, dict[Factor, str]]:
    """Spell a formula so that it means what it meant when & and | bound before comparisons.

    Also return the factors that had to be spelt otherwise, with the names that they had.
    """
    words = []
    old_names = {}
    for piece in scan(text):
        if isinstance(piece, Token):
            words.append(piece.text)
            continue
        spelling = text_of(piece)
        factor = read_factor(piece, python_precedence=True)
        if isinstance(factor, Factor) and factor != read_factor(piece):
            old_names[factor] = spelling.removeprefix("{").removesuffix("}")
            spelling = factor.code
        words.append(spelling)
    return "".join(words), old_names


def _from_version_1(document: Document) -> Document:
    statistics = [
        [*statistic_of_version_1(key), value] for key, value in document["statistics"].items()
    ]
    statistics.append([*CODING_OF_VERSION_1, True])
    notes = [(doubt if n["doubt"] else remark)("other", n["text"]) for n in document["notes"]]
    nodes = []
    for node in document["nodes"]:
        text, old_names = formula_of_version_1(node["formula"])
        nodes.append(node | {"formula": text})
        for factor, name in old_names.items():
            statistics.append(["name", factor.syntax, name])
            notes.append(_precedence_note(name, factor))
        if node["family"] != "Ordinal":  # whose cut points always stand in for an intercept
            notes += _spline_notes(parse(text))
    return document | {
        "version": 2,
        "nodes": nodes,
        "statistics": statistics,
        "notes": [vars(note) for note in notes],
    }


def _precedence_note(name: str, factor: Factor) -> Note:
    return doubt(
        "earlier reading",
        f"The release that made this fit read {name} as {factor.code}, and the fit keeps that "
        "meaning.",
        "R would compare first. If that was meant, declare the model again and fit it.",
    )


def _spline_notes(formula: Formula) -> list[Note]:
    """Note each natural spline that lacks a column for which no other term makes up."""
    present = {term.key for term in formula.terms}
    if formula.intercept:
        present.add(frozenset())
    return [
        doubt(
            "earlier reading",
            f"The release that made this fit left one column of {factor.name} out of the term "
            f"{term.name!r}, and the fit keeps that meaning.",
            "Fit the model again for the whole spline.",
        )
        for term in formula.terms
        for factor in term.factors
        if factor.syntax[:2] == ("call", "cr")
        and not dict(factor.syntax[3]).get("constraints")
        and term.key - {factor} not in present
    ]


MIGRATIONS: dict[int, Callable[[Document], Document]] = {1: _from_version_1}
