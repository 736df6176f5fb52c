"""Random effects, as lme4 writes them."""

import pytest

from stemic import StemicError
from stemic.formula.parsing import parse

MIXED = ("|", "random")


def brackets(text):
    return [str(effects) for effects in parse(text, MIXED).random]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("y ~ x + (1 | g)", ["(1 | g)"]),
        ("y ~ (x|g) + x", ["(1 + x | g)"]),
        ("y ~ x + (x - 1 | g)", ["(0 + x | g)"]),
        ("y ~ (1 | g) + (0 + x | g)", ["(1 | g)", "(0 + x | g)"]),
        ("y ~ (x + z || g)", ["(1 | g)", "(0 + x | g)", "(0 + z | g)"]),
        ("y ~ (a * log(b) | `my school`)", ["(1 + a + log(b) + a:log(b) | `my school`)"]),
        ("y ~ (a + b):c + (I(a > 0 | b > 0) | g)", ["(1 + I((a > 0) | (b > 0)) | g)"]),
    ],
)
def test_brackets_are_read_and_spelt_back(text, expected):
    assert brackets(text) == expected
    formula = parse(text, MIXED)
    assert parse(str(formula), MIXED) == formula


def test_labels_and_shared_effects_are_not_columns():
    formula = parse("y ~ random(w) + (1 + x | g)", MIXED)
    assert formula.columns == ("x",)
    assert formula.cluster == "g"
    assert formula.shared_effects == ("w",)
    assert [term.name for term in formula.terms] == ["random(w)"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("y ~ (1 | a) + (1 | b)", r"\(1 \| a\) and \(1 \| b\). Crossed and nested"),
        ("y ~ (1 | a/b)", r"\(1 \| a/b\). Crossed and nested"),
        ("y ~ (1 | a:b)", "one column of labels"),
        ("y ~ ( | a)", "effects on the left"),
        ("y ~ (1 | a) + (x | a)", "repeat a random effect"),
        ("y ~ (0 | a)", "holds no random effect"),
        ("y ~ x * (1 | a)", "can only be added"),
        ("y ~ x - (1 | a)", "can only be added"),
        ("y ~ x + 1 | a", "put random effects in brackets"),
        ("y ~ random(log(x))", "takes the name of a column"),
        ("y ~ (random(x) | a)", "cannot have a random slope"),
    ],
)
def test_faults_are_named(text, message):
    with pytest.raises(StemicError, match=message):
        parse(text, MIXED)


@pytest.mark.parametrize("text", ["y ~ (1 | g)", "y ~ random(x)"])
def test_callers_must_opt_in(text):
    with pytest.raises(StemicError, match="not supported here"):
        parse(text)
