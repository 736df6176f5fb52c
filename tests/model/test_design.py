import formulaic
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings, strategies as hs

import stemic as st
from stemic.formula.parsing import parse
from stemic.model.design_matrix import Designer, declared_categories, matrix
from stemic.model.frames import Schema

RNG = np.random.default_rng(0)
FRAME = pd.DataFrame(
    {
        "x": RNG.uniform(1, 9, 60),
        "w": RNG.normal(size=60),
        "g": RNG.choice(list("abc"), 60),
        "h": RNG.choice(list("uv"), 60),
        "f": pd.Categorical(RNG.choice(["lo", "hi", "mid"], 60), ["lo", "mid", "hi"]),
        "flag": RNG.random(60) < 0.5,
        "k": RNG.integers(1, 4, 60),
        "a b": RNG.uniform(1, 2, 60),
    }
)


def build(right, frame=FRAME):
    formula, schema = parse(f"y ~ {right}"), Schema()
    values = schema.read(frame, formula.columns, declared_categories(formula))
    columns = Designer(frame, values, schema).design(formula)
    return pd.DataFrame(matrix(columns, values, len(frame)), columns=[c.name for c in columns])


def assert_as_formulaic(right):
    ours, theirs = build(right), formulaic.model_matrix(right, FRAME)
    assert sorted(ours.columns) == sorted(theirs.columns)
    np.testing.assert_allclose(ours, theirs[list(ours.columns)].astype(float), atol=1e-10)


@pytest.mark.parametrize(
    "right",
    [
        "x + I(x ** 2) + log(x) + np.sqrt(x) + exp(w) + log10(x) + I(-w / (1 + x))",
        "flag + I(x > 4) + C(k) + C(x > 4) + f + log(`a b`) + `a b`",
        "C(g, contr.treatment(base='b')) + I(h == 'u') + I((x > 3) & (w < 0))",
        "bs(x, df=5) + poly(w, 3)",
        "bs(x, knots=[3, 6], degree=2):h",
        "center(x) + scale(w)",
        "(x + g + h) ** 2",
    ],
)
def test_names_and_values_match_formulaic(right):
    assert_as_formulaic(right)


@settings(max_examples=60, deadline=None, derandomize=True)
@given(
    hs.lists(
        hs.lists(hs.sampled_from("xghf"), min_size=1, max_size=3, unique=True),
        min_size=1,
        max_size=4,
    ),
    hs.sampled_from("01"),
)
def test_any_mix_of_categories_spans_what_formulaic_spans(terms, intercept):
    right = " + ".join([intercept, *map(":".join, terms)])
    ours, theirs = build(right), formulaic.model_matrix(right, FRAME).to_numpy(dtype=float)
    assert ours.shape == theirs.shape
    assert np.linalg.matrix_rank(np.c_[ours, theirs]) == np.linalg.matrix_rank(theirs)
    assert np.linalg.matrix_rank(ours) == np.linalg.matrix_rank(theirs)


@pytest.mark.parametrize("right", ["cr(x, df=4)", "cr(x, df=3, constraints='center')"])
def test_natural_splines_span_what_formulaic_spans_at_full_rank(right):
    ours, theirs = build(right), formulaic.model_matrix(right, FRAME)
    assert np.linalg.matrix_rank(np.c_[ours, theirs], tol=1e-8) == ours.shape[1] == 4


@pytest.mark.parametrize(
    "basis",
    [
        "cr(x, df=4)",
        "cr(x, knots=[3, 6])",
        "cr(x, df=3, constraints='center')",
        "cr(x, df=4, lower_bound=2, upper_bound=8)",
        "bs(x, df=4)",
        "bs(x, df=5, include_intercept=True)",
        "poly(x, 2)",
    ],
)
@pytest.mark.parametrize(
    "pattern", ["S", "S + g", "S:w", "w + S:w", "S:h", "h + S:h", "S * h", "S + cr(w, df=3)"]
)
@pytest.mark.parametrize("intercept", "01")
def test_curves_span_what_formulaic_spans_at_full_rank(basis, pattern, intercept):
    right = f"{intercept} + {pattern.replace('S', basis)}"
    ours = build(right)
    theirs = formulaic.model_matrix(right, FRAME).to_numpy(dtype=float)
    ranks = [np.linalg.matrix_rank(x, tol=1e-8) for x in (ours, theirs, np.c_[ours, theirs])]
    assert ranks == [ours.shape[1]] * 3


@pytest.mark.parametrize(
    "right", ["0 + cr(x, df=4)", "bs(x, df=5, include_intercept=True)", "0 + cr(x, df=3):w"]
)
def test_a_spline_that_spans_the_constant_is_formulaics(right):
    assert_as_formulaic(right)


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("k == 1 | h == 'u'", lambda d: (d.k == 1) | (d.h == "u")),
        ("x > 4 & w < 1", lambda d: (d.x > 4) & (d.w < 1)),
        ("x > 4 | w < 0 & k == 2", lambda d: (d.x > 4) | ((d.w < 0) & (d.k == 2))),
        ("!x > 4 & flag", lambda d: ~(d.x > 4) & d.flag),
        ("!(x > 4 | flag)", lambda d: ~((d.x > 4) | d.flag)),
        ("(!flag) + 1", lambda d: 2 - d.flag),
        ("(flag & x > 4) == 0", lambda d: ~(d.flag & (d.x > 4))),
        ("3 < x <= 6", lambda d: (d.x > 3) & (d.x <= 6)),
        ("'mid' < f", lambda d: d.f == "hi"),
        ("-x ** 2", lambda d: -(d.x**2)),
        ("(-2) ** k", lambda d: (-2.0) ** d.k),
        ("2 ** -x / 3e-1 * .5", lambda d: 2**-d.x / 0.3 * 0.5),
    ],
)
def test_operators_bind_as_in_r_and_the_name_means_the_same(term, expected):
    design = build(f"0 + I({term})")
    np.testing.assert_allclose(design.iloc[:, 0], expected(FRAME).astype(float))
    pd.testing.assert_frame_equal(build(f"0 + {design.columns[0]}"), design)


def test_coefficients_that_would_share_a_name_are_told_apart():
    mixed = pd.Categorical(np.resize(np.array([0, 1, "1"], dtype=object), 60), [0, 1, "1"])
    frame = FRAME.assign(m=mixed, **dict.fromkeys(["x:w", "h[T.v]", "Intercept"], FRAME["k"]))
    design = build("x:w + `x:w` + h + `h[T.v]` + Intercept + m", frame)
    assert list(design.columns) == [
        *("Intercept", "`x:w`", "h[T.'v']", "`h[T.v]`", "`Intercept`"),
        *("m[T.1]", "m[T.'1']", "x:w"),
    ]
    np.testing.assert_allclose(design["x:w"], FRAME["x"] * FRAME["w"])


def test_large_designs_are_refused_before_they_are_built():
    with pytest.raises(st.StemicError, match="the limit is 50"):
        build(f"cr(x, knots={np.linspace(2, 8, 55).tolist()})")
    rows = np.arange(300_000)
    frame = pd.DataFrame({"g": pd.Categorical(rows % 45), "h": pd.Categorical(rows % 41), "y": 1.0})
    with pytest.raises(st.StemicError, match="500,000,000 cells"):
        st.Regression("y ~ g * h").fit(frame)


def test_statistics_skip_missing_values_and_dotted_names_work():
    frame = pd.DataFrame(
        {"Solar.R": [1.0, 3.0, np.nan], "class": [1.0, 2, 3], "a_b": 1.0, "a b": 5.0}
    )
    design = build("scale(Solar.R) + log(`class`) + I(`a b` - `a_b`) + I(Solar.R > 2)", frame)
    np.testing.assert_allclose(design["scale(Solar.R)"], [-(0.5**0.5), 0.5**0.5, np.nan])
    np.testing.assert_allclose(design["log(`class`)"], np.log([1, 2, 3]))
    np.testing.assert_allclose(design["I(`a b` - `a_b`)"], 4)
    np.testing.assert_allclose(design["I(Solar.R > 2)"], [0, 1, np.nan])
    assert parse("y ~ bs(a, df=4) + scale(Solar.R)").columns == ("a", "Solar.R")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("y ~ open('f', 'w')", "not allowed"),
        ("y ~ I(__import__('os').getcwd())", "not allowed"),
        ("y ~ I([c for c in x])", "not allowed"),
        ("y ~ I(x.sum())", "not allowed"),
        ("y ~ lgo(x)", "Did you mean 'log'"),
        ("y ~ x + x^2", "Write I"),
        ("y ~ I(x^2)", "a power is written"),
        ("y ~ factor(x)", "Write C"),
        ("Surv(t, e) ~ x", "event="),
        ("y ~ x + (1 | g)", "random effects"),
        ("y + x", "no '~'"),
        ("y ~ x +", "cannot be parsed"),
        ("y ~ .", "List the terms"),
        ("y ~ x | z", "not supported"),
        ("y ~ " + "*".join(f"x{i}" for i in range(30)), "more than 2,000 terms"),
        ("y ~ (" + " + ".join("abcdefghijkl") + ") ** 40", "more than 2,000 terms"),
        ("y ~ " + "log(" * 40 + "x" + ")" * 40, "nest more than 30"),
        ("y ~ " + "x + " * 6000 + "x", "limit is 20,000"),
    ],
    ids=lambda value: value[:30],
)
def test_bad_formulas_are_refused(text, message):
    with pytest.raises(st.StemicError, match=message):
        parse(text)


def test_a_formula_prints_as_text_that_parses_to_itself():
    formula = parse("`my y` ~ 0 + {x + 1} + `a b`:g + log(`a b`) + bs(x, df=4)")
    assert parse(str(formula)) == formula
