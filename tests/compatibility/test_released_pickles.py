"""Released pickles of every family open, and all that their objects offer works."""

import gzip
import importlib.machinery
import pickle
import subprocess
import sys
import warnings
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest
import stored_examples
from further_examples import FEATURES

import stemic as st
from stemic import legacy
from stemic.api.nodes import Node
from stemic.legacy import redrawing

FOLDER = Path(__file__).parent / "released"
DATA = stored_examples.study(60)
pytestmark = [
    pytest.mark.usefixtures("families_restored"),
    pytest.mark.filterwarnings("ignore::stemic.StemicWarning"),
]


def unpickled(name):
    return pickle.loads(gzip.decompress((FOLDER / f"{name}.pickle.gz").read_bytes()))


@pytest.fixture(scope="module")
def stored():
    return unpickled("further")


@pytest.mark.parametrize("name", ["continuous", "discrete", "survival", "selection"])
def test_each_family_has_its_estimates_and_its_imputations(stored, name):
    case = stored[name]
    assert type(case["fit"]) is st.Fit
    pd.testing.assert_series_equal(case["fit"].params, case["params"], check_index_type=False)
    same = {"check_dtype": False, "check_column_type": False, "rtol": 1e-7}
    pd.testing.assert_frame_equal(case["sets"].long(), case["long"], **same)
    assert "drawn again" not in [note.code for note in case["sets"].notes]


def test_imputations_warn_if_the_sampler_has_changed(monkeypatch):
    changed = redrawing.GENERAL._replace(total=redrawing.GENERAL.total + 1e-3)
    monkeypatch.setattr(redrawing, "GENERAL", changed)
    with pytest.warns(st.StemicWarning, match="kept only their seeds"):
        sets = unpickled("further")["discrete"]["sets"]
    assert sets.notes[-1].code == "drawn again"


def test_a_fit_does_all_that_a_new_one_does(stored, tmp_path):
    fit = stored["survival"]["fit"]
    fresh = fit.model.fit(DATA, weights="count", seed=1)
    key = [("time", "x")]
    np.testing.assert_allclose(
        fit.conf_int(method="profile", params=key),
        fresh.conf_int(method="profile", params=key),
        atol=0.01,  # both ends are found to a small part of the standard error, 0.1
    )
    assert fit.impute(2, proper="bootstrap", seed=1)[0]["x"].notna().all()
    assert st.infer(fit, st.Regression("x ~ z"), "rubin", m=3, seed=1).table["se"].gt(0).all()
    assert len(fit.trace) == 8 and "Weibull" in fit.summary()
    assert fit.plot("residuals").size
    fit.save(tmp_path / "fit.json")
    assert st.load(tmp_path / "fit.json").bic == fit.bic


@pytest.mark.skipif(pd.__version__ < "3", reason="pandas cannot read a later pandas's pickles")
def test_every_attribute_can_be_read_and_every_result_shown(released_kinds):
    for name, fresh in released_kinds.items():
        opened = unpickled(name.replace(" ", "_"))
        assert type(opened) is type(fresh) or isinstance(fresh, Node), name
        for attribute in dir(fresh):
            if not attribute.startswith("_"):
                getattr(opened, attribute)
        if hasattr(fresh, "summary"):
            assert str(opened) == opened.summary() and opened._repr_html_(), name


@pytest.mark.skipif(pd.__version__ < "3", reason="pandas cannot read a later pandas's pickles")
def test_results_work_together(tmp_path):
    fit, ranking, pooled, curve = map(unpickled, ["fit", "ranking", "pooled", "shift_curve"])
    assert pooled.test(["x", "z"]) == pytest.approx(unpickled("joint_test"))
    assert ranking["MNAR"].compare_lr_test(ranking["MAR"]) == pytest.approx(unpickled("ratio_test"))
    point = unpickled("selection_curve").tipping_point("x")
    assert repr(point) == repr(unpickled("tipping_point"))
    assert len(fit.impute(2, proper=unpickled("posterior"), seed=1)) == 2
    assert unpickled("improper_imputations").pool(unpickled("regression")).table["se"].notna().all()
    ranking.report(tmp_path / "report.html", results=pooled, sensitivity=curve)
    assert "shift of x" in (tmp_path / "report.html").read_text()


def test_a_loaded_fit_still_has_no_data(stored):
    fit = stored["loaded"]["fit"]
    assert fit.bic == st.load(FOLDER / "survival.json").bic
    with pytest.raises(st.StemicError, match="holds no data"):
        fit.impute(2)


def test_a_formula_keeps_its_meaning_and_a_fit_what_was_added_to_it(stored):
    fit = stored["precedence"]["fit"]
    np.testing.assert_allclose(fit.predict(DATA, "x"), stored["precedence"]["predicted"])
    assert "earlier reading" in [note.code for note in fit.notes]
    assert fit.label == "a user's own attribute"


def test_a_cox_result_predicts_as_it_did(stored):
    case = stored["cox"]
    np.testing.assert_allclose(case["result"].predict(case["rows"]), case["predicted"])
    np.testing.assert_allclose(
        np.log(case["result"].ratios()["ratio"]), case["result"].table.estimate
    )


@pytest.mark.parametrize("mmap_mode", [None, "r"])
def test_a_pipeline_opens_through_joblib(mmap_mode):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Trying to unpickle estimator")  # another scikit-learn's
        pipeline, predicted = joblib.load(FOLDER / "pipeline.joblib", mmap_mode=mmap_mode)
    np.testing.assert_allclose(pipeline.predict(DATA[FEATURES]), predicted)
    assert type(pipeline[0]) is st.Imputer and pipeline[0].notes_ == []


def test_a_pickle_opens_before_stemic_is_imported():
    code = (
        "import gzip, pickle, sys; delta = pickle.load(gzip.open(sys.argv[1])); import stemic;"
        "assert delta == stemic.Delta('x', where={'died': 1}) and callable(stemic.sensitivity)"
    )
    subprocess.run([sys.executable, "-c", code, FOLDER / "delta.pickle.gz"], check=True)


def test_a_public_class_or_function_opens_as_itself():
    found = unpickled("public_names")
    imputer = found.pop("Imputer")
    assert type(imputer(seed=3)) is st.Imputer and imputer(seed=3).seed == 3
    assert {"Normal", "Model", "rank", "infer", "pool", "sensitivity"} <= found.keys()
    for name, value in found.items():
        assert value is getattr(st, name), name


def test_no_stand_in_hides_a_module():
    for name in legacy.RELEASED_NAMES:
        *package, last = name.split(".")
        folder = Path(st.__file__).parent.joinpath(*package)
        assert importlib.machinery.PathFinder.find_spec(last, [str(folder)]) is None, name
