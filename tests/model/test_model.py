import pytest

import stemic as st


def test_nodes_come_in_any_order_and_replace_leaves_the_model_alone():
    x, y = st.Normal("x ~ z"), st.Bernoulli("y ~ x")
    model = st.Model(y, x)
    changed = model.replace(st.Gamma("x ~ 1"), st.Missing("x ~ x"))
    assert model == st.Model(x, y) and model.nodes == (x, y)
    assert [node.name for node in changed.nodes] == ["x", "y", "missing(x)"]


@pytest.mark.parametrize(
    ("terms", "mechanism"), [("1", "MCAR"), ("z", "MAR"), ("z + log(x)", "MNAR")]
)
def test_a_model_prints_as_python_with_its_mechanism(terms, mechanism):
    model = st.Model(
        st.LogNormal("x ~ z"),
        st.Weibull("`the time` ~ x", event="died"),
        st.Missing(f"x ~ {terms}", link="probit"),
    )
    assert f"# {mechanism}\n" in repr(model)
    assert eval(repr(model)) == model


def test_shorthands():
    chain = st.Model(st.Normal("a ~ z"), st.LogNormal("b ~ z + a"), st.Normal("c ~ z + a + log(b)"))
    assert st.Model(st.MultivariateNormal("a + log(b) + c ~ z")) == chain
    assert st.Normal("log(b) ~ z") == st.LogNormal("b ~ z")


@pytest.mark.parametrize(
    ("declare", "message"),
    [
        (lambda: st.Model(st.Normal("a ~ b"), st.Normal("b ~ a")), "cycle: a ← b ← a"),
        (lambda: st.Model(st.Normal("a ~ 1"), st.Gamma("a ~ 1")), "two nodes for 'a'"),
        (lambda: st.Model("a ~ b"), "Wrap each formula"),
        (lambda: st.Normal("a ~ missing(b)"), "only a Missing node"),
        (lambda: st.Normal("sqrt(a) ~ b"), "BoxCox"),
        (lambda: st.Missing("a ~ b", link="cloglog"), "'logit', 'probit'"),
        (lambda: st.Normal("a ~ eval('1')"), "not allowed"),
    ],
)
def test_bad_declarations(declare, message):
    with pytest.raises(st.StemicError, match=message):
        declare()


@pytest.mark.parametrize(
    ("nodes", "options", "message"),
    [
        ([st.Normal("y ~ x")], {}, r"'x' has \d+ missing values.*Normal\('x ~ 1'\)"),
        (
            [st.Normal("x ~ 1"), st.Normal("y ~ sqrt(x + 9)")],
            {},
            "positive family such as LogNormal",
        ),
        ([st.Bernoulli("group ~ z")], {}, "3 levels.*Multinomial"),
        ([st.Normal("group ~ z")], {}, "'group' holds text"),
        ([st.Normal("y ~ z")], {"fixed": {("y", "zz"): 1}}, "Did you mean 'z'"),
        ([st.Normal("y ~ z")], {"fixed": {("y", "sigma"): -1}}, "must be positive"),
        ([st.Normal("y ~ z")], {"seed": 1.5}, "seed must be"),
    ],
)
def test_models_that_do_not_suit_the_data(study, nodes, options, message):
    with pytest.raises(st.StemicError, match=message):
        st.Model(*nodes).fit(study, **options)
