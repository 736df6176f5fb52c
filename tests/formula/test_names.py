"""Any name or level survives the whole way, and changes no number."""

import functools

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings, strategies as hs

import stemic as st
from stemic.formula.parsing import quote

pytestmark = pytest.mark.filterwarnings("ignore::stemic.StemicWarning")
WORDS = hs.text("`'\"\\\n()[]{}~|:.#%!$, aµु", min_size=1, max_size=6)


def study(number, category, level):
    rng = np.random.default_rng(0)
    n = 60
    codes = np.arange(n) % 3
    x = rng.normal(size=n) + codes
    y = x + (codes == 2) + rng.normal(size=n)
    groups = pd.Categorical.from_codes(codes, ["first", "second", level])
    return pd.DataFrame(
        {"y": y, number: np.where(rng.random(n) < 0.2, np.nan, x), category: groups}
    )


@functools.cache
def fitted(number, category, level):
    x, g = quote(number), quote(category)
    model = st.Model(st.Normal(f"{x} ~ {g}"), st.Normal(f"y ~ {x} + {g}"))
    return model.fit(study(number, category, level), seed=1)


def awkward(test):
    test = given(hs.lists(WORDS, min_size=2, max_size=2, unique=True), WORDS)(test)
    test = example(["आयु", "வயது"], "อายุ")(test)
    test = example(["Weight\n(kg)", "_stemic0_"], "it's (a")(test)
    test = example(["w\nprint(1) or st.Normal('q ~ 1'), #", "a`b\\"], "`")(test)
    return settings(max_examples=8, deadline=None, derandomize=True, database=None)(test)


@awkward
def test_fit_repr_save_and_load(tmp_path_factory, names, level):
    fit = fitted(*names, level)
    assert fit.llf == pytest.approx(fitted("x", "g", "third").llf, abs=1e-4)
    assert eval(repr(fit.model)) == fit.model
    path = tmp_path_factory.mktemp("names") / "fit.json"
    fit.save(path)
    loaded = st.load(path)
    assert loaded.model == fit.model
    pd.testing.assert_series_equal(loaded.params, fit.params)


@functools.cache
def shapes(number, category, level):
    analysis = st.Regression(f"y ~ {quote(number)} + {quote(category)}", keep=[number])
    assert repr(eval(repr(analysis))) == repr(analysis)
    models = st.suggest(study(number, category, level), analysis=analysis).values()
    assert all(eval(repr(model)) == model for model in models)
    return [sorted(node.family for node in model.nodes) for model in models]


@awkward
def test_suggest_and_the_analysis(names, level):
    assert shapes(*names, level) == shapes("x", "g", "third")


@awkward
def test_a_joint_test_finds_all_of_a_category(names, level):
    analysis = st.Regression(f"y ~ {quote(names[0])} + {quote(names[1])}")
    assert fitted(*names, level).impute(3, seed=1).pool(analysis).test(names[1]).df1 == 2
