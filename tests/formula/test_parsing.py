import formulaic
import pytest
from hypothesis import given, settings, strategies as hs

import stemic as st
from stemic.formula.parsing import parse, quote

SPECIALS = ("offset", "strata")


def total(count):
    return " + ".join(f"x{i}" for i in range(count))


# From R's terms().
@pytest.mark.parametrize(
    ("right", "intercept", "terms"),
    [
        ("a + b %in% a", True, "a a:b"),
        ("(a + b) / c", True, "a b a:b:c"),
        ("a / (b + c)", True, "a a:b a:c"),
        ("a / b / c", True, "a a:b a:b:c"),
        ("a * b / c", True, "a b a:b a:b:c"),
        ("a * b - a", True, "b a:b"),
        ("-1 + a", False, "a"),
        ("a - 0", True, "a"),
        ("0 + a + 1", True, "a"),
        ("(1 + a) + b", True, "a b"),
        ("(a + b + c)^2 - a:b", True, "a b c a:c b:c"),
    ],
)
def test_terms_are_those_of_r(right, intercept, terms):
    formula = parse(f"y ~ {right}")
    assert formula.intercept == intercept
    assert [term.name for term in formula.terms] == terms.split()


def combined(parts):
    pairs = hs.tuples(parts, hs.sampled_from("+:*/"), parts).map(lambda p: f"({' '.join(p)})")
    return pairs | hs.tuples(parts, hs.sampled_from("23")).map(lambda p: f"(({p[0]} + e)**{p[1]})")


@settings(max_examples=100, deadline=None, derandomize=True)
@given(hs.recursive(hs.sampled_from("abcd"), combined, max_leaves=5), hs.sampled_from("abcd"))
def test_terms_and_their_order_are_formulaics(right, removed):
    text = f"y ~ {right} - {removed}"
    expected = [str(term) for term in formulaic.Formula(text).rhs][1:]
    assert [term.name for term in parse(text).terms] == expected


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("b %in% a", "differently"),
        ("c + a * b %in% c", "differently"),
        ("(x - 1)", "differently"),
        ("g * (1 + x)", "differently"),
        ("a + (0 + x)", "out of place"),
        ("a:--b", "cannot be parsed"),
        ("2:x", "not a term"),
        ("x:I(x)", "two ways"),
        ("x > 0", "inside I"),
        ("I(a > 0 && b > 0)", "Write '&'"),
        ("I(~a)", "with '!'"),
        ("I(g %in% c('a'))", "cannot test values"),
        ("I(a % 2)", "not allowed"),
        ("I(a * 1e999)", "not allowed"),
        ("bs(x, df=4, df=5)", "twice"),
        ("`x", "never closed"),
        ("x ~ z", "cannot be parsed|must name the response"),
        ("I(" + "a + " * 2000 + "a)", "too long"),
        (f"(({total(20)}) ** 2) ** 3", "more than 2,000 terms"),
        ("x:offset(t)", "can only be added"),
        ("x - offset(t)", "can only be added"),
        ("x * strata(g)", "can only be added"),
        ("log(offset(t))", "inside another term"),
        ("offset(a, b)", "takes one"),
        ("offset(2)", "reads no column"),
    ],
    ids=lambda value: value[:25],
)
def test_what_is_ambiguous_or_unknown_is_refused(right, message):
    with pytest.raises(st.StemicError, match=message):
        parse(f"y ~ {right}", SPECIALS)


def test_powers_are_limited_by_the_terms_that_they_make():
    assert len(parse(f"y ~ ({total(8)}) ** 6").terms) == 246
    assert len(parse("y ~ (a + b + c) ** 40").terms) == 7
    assert len(parse(f"y ~ {total(2000)}").terms) == 2000


def test_offsets_and_strata_have_their_own_place():
    formula = parse("t ~ offset(log(n) / 2) + x + strata(`a b`, c > 1) + offset(m)", SPECIALS)
    assert [term.name for term in formula.terms] == ["x"]
    assert formula.columns == ("x", "n", "m", "a b", "c")
    assert (len(formula.offsets), len(formula.strata)) == (2, 2)
    assert parse(str(formula), SPECIALS) == formula
    with pytest.raises(st.StemicError, match="A Cox analysis takes it"):
        parse(str(formula), ("offset",))


@settings(max_examples=300, deadline=None, derandomize=True)
@given(*[hs.text("`'\"\\\n()[]{}~|:.#%! a1_µुe") | hs.text()] * 2)
def test_a_name_or_a_level_is_never_taken_for_syntax(name, level):
    code = quote(name)
    formula = parse(f"{code} ~ {code} + log({code}) + I({code} == {level!r})")
    column = ("col", name)
    assert [term.factors[0].syntax for term in formula.terms] == [
        column,
        ("call", "log", (column,), ()),
        ("eq", column, ("const", level)),
    ]
    assert parse(str(formula)) == formula


def test_names_that_look_like_placeholders_or_normalise_are_themselves():
    formula = parse("y ~ `a b` + _stemic0_ + f0 + I(_1 - _0) + log(µ) + आयु + log(x.1)")
    assert formula.columns == ("a b", "_stemic0_", "f0", "_1", "_0", "µ", "आयु", "x.1")
