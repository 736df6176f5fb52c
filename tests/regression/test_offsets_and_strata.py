"""The pasted estimates and standard errors are from R's glm and survival::coxph."""

import itertools

import numpy as np
import pytest
import statsmodels.api as sm

import stemic as st

pytestmark = pytest.mark.filterwarnings("ignore::stemic.StemicWarning")
COX = {"family": "cox", "event": "died"}


@pytest.fixture(scope="module")
def lung():
    data = st.datasets.lung().dropna()
    # Months give many ties, and six times of zero.
    return data.assign(month=data["time"] // 30, band=np.where(data["age"] > 62, "old", "young"))


@pytest.mark.parametrize(
    ("right", "efron", "breslow"),
    [
        (
            "age + wt_loss + strata(sex)",
            [(0.0166020609, 0.0107192385), (-0.000519870658, 0.00680750273)],
            [(0.0159987305, 0.0107059686), (-0.000641865907, 0.00681808679)],
        ),
        (
            "wt_loss + strata(sex, band) + offset(age / 50)",
            [(-0.000672224764, 0.00667404336)],
            [(-0.000804470399, 0.00669005086)],
        ),
        (
            "age + sex + offset(log(pat_karno))",
            [(0.0212737385, 0.0107818518), (-0.468590587, 0.197431669)],
            [(0.020598223, 0.0107632648), (-0.455615497, 0.197431921)],
        ),
    ],
)
def test_cox_is_coxph(lung, right, efron, breslow):
    for ties, expected in {"efron": efron, "breslow": breslow}.items():
        table = st.Regression(f"month ~ {right}", ties=ties, **COX).fit(lung).table
        np.testing.assert_allclose(table[["estimate", "se"]], expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("formula", "family", "expected"),
    [
        (
            "died ~ age + sex + offset(log(time))",
            "poisson",
            [(-6.44222527, 0.746397538), (0.0154822367, 0.0105699848), (-0.431645002, 0.196349257)],
        ),
        (
            "died ~ 0 + age + offset(log(time)) + offset(-sex)",
            "poisson",
            [(-0.0780593186, 0.00150096118)],
        ),
        (
            "died ~ sex + offset(age / 20)",
            "binomial",
            [(-0.801159318, 0.561270601), (-0.928240618, 0.360261659)],
        ),
        (
            "pat_karno ~ age + offset(wt_loss)",
            "gaussian",
            [(97.9529243, 11.5008251), (-0.452736264, 0.181813622)],
        ),
        ("pat_karno ~ 0 + age + offset(wt_loss)", "gaussian", [(1.07951188, 0.031383297)]),
    ],
)
def test_offsets_are_glms(lung, formula, family, expected):
    table = st.Regression(formula, family).fit(lung).table
    np.testing.assert_allclose(table[["estimate", "se"]], expected, rtol=1e-6)


def test_new_rows_have_their_own_offsets(lung):
    regression = st.Regression("died ~ age + sex + offset(log(time))", "poisson")
    means = regression.fit(lung).predict(lung[:2])["estimate"]
    np.testing.assert_allclose(means, [1.3488053110, 0.5250429312], rtol=1e-6)


@pytest.mark.parametrize(
    ("formula", "options", "term"),
    [
        ("died ~ age + offset(log(time))", {"family": "poisson"}, "log(time)"),
        ("time ~ age + strata(band)", COX, "C(band)"),
    ],
)
def test_suggested_models_hold_the_offsets_and_strata(lung, formula, options, term):
    data = lung.assign(age=lung["age"].mask(np.arange(len(lung)) % 5 == 0))
    analysis = st.Regression(formula, **options)
    for model in st.suggest(data, analysis=analysis).values():
        (node,) = (node for node in model.nodes if node.name == formula.split()[0])
        assert term in node.formula


def oracle(family, data, terms):
    if family == "cox":
        return sm.PHReg(
            data["month"],
            data[terms],
            data["died"],
            strata=data["band"],
            offset=np.log(data["pat_karno"].to_numpy()),
            ties="efron",
        )
    return sm.Poisson(data["died"], sm.add_constant(data[terms]), offset=np.log(data["time"]))


SELECTED = {
    "cox": ("month ~ age + sex + wt_loss + strata(band) + offset(log(pat_karno))", COX),
    "poisson": ("died ~ age + sex + wt_loss + offset(log(time))", {"family": "poisson"}),
}


@pytest.mark.parametrize("family", SELECTED)
@pytest.mark.parametrize("select", ["exhaustive", "stepwise", "lasso"])
def test_selection_keeps_offsets_and_strata(lung, family, select):
    formula, options = SELECTED[family]
    table = st.Regression(formula, select=select, keep="age", **options).fit(lung).table
    fits = [
        oracle(family, lung, ["age", *others]).fit(disp=0)
        for size in range(3)
        for others in itertools.combinations(["sex", "wt_loss"], size)
    ]
    best = max(fits, key=lambda fit: fit.llf - len(fit.params))
    np.testing.assert_allclose(table["estimate"][table["selected"] == 1], best.params, rtol=1e-5)


def test_matched_sets_may_be_many_and_named(lung):
    data = lung.loc[lung.index.repeat(4)].assign(pair=lambda d: np.arange(len(d)) % 300)
    numbered = st.Regression("month ~ age + strata(pair)", **COX)
    named = numbered.fit(data.assign(pair=[f"set {i}" for i in data["pair"]]))
    expected = sm.PHReg(
        data["month"], data[["age"]], data["died"], strata=data["pair"], ties="efron"
    )
    np.testing.assert_allclose(named.table["estimate"], expected.fit().params, rtol=1e-5)


def test_imputed_strata_and_offsets_are_those_of_each_set(lung):
    data = lung.assign(
        band=lung["band"].mask(np.arange(len(lung)) % 5 == 0),
        pat_karno=lung["pat_karno"].mask(np.arange(len(lung)) % 7 == 0),
    )
    model = st.Model(st.Bernoulli("band ~ sex"), st.LogNormal("pat_karno ~ sex"))
    sets = model.fit(data, seed=1).impute(3, seed=1)
    analysis = st.Regression(SELECTED["cox"][0], **COX)
    each = [oracle("cox", frame, ["age", "sex", "wt_loss"]).fit().params for frame in sets]
    np.testing.assert_allclose(sets.pool(analysis).table["estimate"], np.mean(each, 0), rtol=1e-5)
    with pytest.raises(st.StemicError, match="not among its recorded strata"):
        sets.pool(st.Regression("month ~ age + strata(pat_karno)", **COX))


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("month ~ age + sex + strata(sex)", COX, "no estimate for 'sex'"),
        ("month ~ age + strata(sex)", {}, "A Cox analysis takes it"),
        ("died ~ age + offset(log(month))", {"family": "poisson"}, "not finite in 6 rows"),
        ("died ~ age + offset(band)", {}, "holds text"),
        ("age ~ age + sex", {}, "outcome as a term"),
    ],
)
def test_refusals(lung, formula, options, message):
    with pytest.raises(st.StemicError, match=message):
        st.Regression(formula, **options).fit(lung)
