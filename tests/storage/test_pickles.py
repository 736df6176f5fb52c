"""Each public object pickles as a plain record, and comes back whole."""

import copy
import dataclasses
import importlib
import io
import json
import math
import pickle
import pkgutil
import typing
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest
import stored_examples

import stemic as st
from stemic import api
from stemic.core import stored
from stemic.core.handle import Handle
from stemic.engine.integrator import Problem
from stemic.estimation.fitted import Fitted
from stemic.estimation.maximise import Solution
from stemic.imputation.completed_sets import CompletedSets
from stemic.storage.kinds import AS_THEY_ARE

FIELDS = json.loads((Path(__file__).parent / "fields.json").read_text())
pytestmark = pytest.mark.filterwarnings("ignore::stemic.StemicWarning")


def later_objects():
    """The kinds that the first release did not have."""
    data = stored_examples.study(80)
    data["low"] = (data["dose"] < 0.7) * 1
    recorded = st.Model(
        st.NormalScores("x ~ z"),
        st.LogNormal("dose ~ z", below="low", digits=2),
        st.Bernoulli("smoker ~ z"),
        st.Derived("twice = 2 * dose"),
    ).fit(data, weights="count", seed=1)
    trial = data[["died", "z", "x"]]
    fit = st.Model(st.Normal("z ~ died"), st.Normal("x ~ z + died")).fit(trial, seed=1)
    jump = st.Reference("jump", arm="died", control=0, visits=["z", "x"])
    design = st.Design(weights="count", strata="died", psu="block")
    blocked = data.assign(block=np.arange(80) // 4)
    surveyed = fit.model.fit(blocked, design=design, seed=1)
    cox = st.Model(st.Normal("x ~ z"), st.Cox("time ~ x", event="died")).fit(data, seed=1)
    classes = st.Model(st.Latent("kind", levels=2), st.Normal("x ~ kind")).fit(data, seed=1)
    nested = st.Model(st.Normal("x ~ z + (1 | block)")).fit(blocked, seed=1)
    return {
        "clustered fit": nested,
        "clustered imputations": nested.impute(2, seed=1),
        "automatic imputations": st.impute(trial, outcome="x", m=2, seed=1),
        "latent fit": classes,
        "latent imputations": classes.impute(2, seed=1),
        "design": design,
        "surveyed fit": surveyed,
        "surveyed imputations": surveyed.impute(2, seed=1),
        "surveyed inference": st.infer(surveyed, st.Regression("x ~ z"), b=10, seed=1, n_jobs=1),
        "mixed inference": st.Regression("z ~ died + (1 | count)").fit(data),
        "cox fit": cox,
        "recorded fit": recorded,
        "recorded imputations": recorded.impute(2, seed=1),
        "reference": jump,
        "assumed imputations": fit.impute(3, assume=[jump, st.Delta("x", by=2)], seed=1),
        "profile intervals": fit.conf_int(method="profile", params=[("x", "z")]),
    }


@pytest.fixture(scope="module")
def objects(released_kinds):
    return released_kinds | later_objects()


class Plain(pickle.Unpickler):
    """Opens a pickle as the record that it is, and lists the names of ours that it holds."""

    def __init__(self, instance):
        super().__init__(io.BytesIO(pickle.dumps(instance)))
        self.ours = set()
        self.record = self.load()

    def find_class(self, module, name):
        if module.split(".")[0] != "stemic":
            return super().find_class(module, name)
        self.ours.add(f"{module}.{name}")
        return dict if name == "_restore" else super().find_class(module, name)


def assert_equal(found, expected, path):
    """Compare two objects field by field, as deep as they go."""
    assert type(found) is type(expected), path
    if isinstance(expected, pd.DataFrame | pd.Series | pd.Index):
        assert found.equals(expected), path
    elif isinstance(expected, np.ndarray):
        assert found.shape == expected.shape, path
        assert found.tobytes() == expected.tobytes() or (found == expected).all(), path
    elif isinstance(expected, dict):
        assert found.keys() == expected.keys(), path
        for key in expected:
            assert_equal(found[key], expected[key], f"{path}.{key}")
    elif isinstance(expected, list | tuple):
        assert_equal(dict(enumerate(found)), dict(enumerate(expected)), path)
    elif isinstance(expected, CompletedSets):
        for j in range(len(expected)):
            pd.testing.assert_frame_equal(found.frame(j), expected.frame(j), check_exact=True)
        made_again = ("binding", "sampler", "completer")
        assert_equal(*(stored.fields_of(s, without=made_again) for s in (found, expected)), path)
        assert_equal(found.binding.data, expected.binding.data, path)
    elif isinstance(expected, Problem):
        assert_equal(found.table, expected.table, path)
    elif dataclasses.is_dataclass(expected):
        assert_equal(stored.fields_of(found), stored.fields_of(expected), path)
    elif type(expected).__module__.startswith("stemic") and not callable(expected):
        assert_equal(vars(found), vars(expected), path)
    elif isinstance(expected, float):
        assert found == expected or (math.isnan(found) and math.isnan(expected)), path
    elif not callable(expected):
        assert found == expected, path


def test_each_object_comes_back_whole(objects):
    for name, instance in objects.items():
        again = pickle.loads(pickle.dumps(instance))
        assert_equal(again, instance, name)
        assert repr(again) == repr(instance), name


def test_no_pickle_names_an_internal_class(objects):
    for name, instance in objects.items():
        assert Plain(instance).ours <= {"stemic._restore"}, name


def test_every_class_that_users_hold_is_among_the_examples(objects):
    for module in pkgutil.iter_modules(api.__path__):
        importlib.import_module(f"stemic.api.{module.name}")
    held = {of for of in Handle.__subclasses__() if of.__module__.startswith("stemic.api")}
    assert {of for of in held if not any(isinstance(x, of) for x in objects.values())} == set()


def classes_in(annotation):
    inner = [of for argument in typing.get_args(annotation) for of in classes_in(argument)]
    return [annotation, *inner] if isinstance(annotation, type) else inner


def test_every_field_has_a_form():
    """If this fails for a new record, add it to storage.kinds.AS_THEY_ARE."""
    made_again = {"data", "geometry", "binding", "sampler", "completer"}
    for record in (*AS_THEY_ARE.values(), Fitted, Solution, CompletedSets):
        for name, annotation in typing.get_type_hints(record).items():
            ours = [of for of in classes_in(annotation) if of.__module__.startswith("stemic")]
            if name not in made_again or record in AS_THEY_ARE.values():
                assert [of for of in ours if of not in stored.FORMS] == [], (record, name)


def kinds_in(plain, found):
    if isinstance(plain, dict) and stored.KIND in plain:
        found.setdefault(plain[stored.KIND], set()).update(plain.keys() - {stored.KIND})
    if isinstance(plain, dict | list | tuple):
        for item in plain.values() if isinstance(plain, dict) else plain:
            kinds_in(item, found)
    return found


def test_no_kind_or_field_is_lost(objects):
    """To rename or remove one, raise core.stored.VERSION and add a migration."""
    found = kinds_in([Plain(instance).record for instance in objects.values()], {})
    for kind, of in AS_THEY_ARE.items():
        found[kind] = set(stored.field_names(of))
    found["solution"] = set(stored.field_names(Solution))
    for kind, names in FIELDS.items():
        assert set(names) <= found[kind], kind


def test_imputations_keep_their_cells_when_the_sampler_changes(objects, monkeypatch):
    sets = objects["assumed imputations"]
    expected = sets.long()
    pooled = sets.pool(st.Regression("x ~ died")).table
    content = pickle.dumps(sets)
    monkeypatch.delattr(Problem, "draw")
    again = pickle.loads(content)
    assert again.long().equals(expected) and again[1:][-1].equals(again[2])
    assert again.pool(st.Regression("x ~ died")).table.equals(pooled)
    assert pickle.loads(pickle.dumps(again[1:]))[0].equals(again[1])


def test_a_fit_goes_on_to_the_same_numbers(objects, tmp_path):
    fit = objects["ranking"]["MNAR"]
    joblib.dump(fit, tmp_path / "fit.joblib")
    again = joblib.load(tmp_path / "fit.joblib", mmap_mode="r")
    sets = [each.impute(2, proper="bootstrap", seed=3).long() for each in (again, fit)]
    assert sets[0].equals(sets[1])


@pytest.mark.parametrize(
    "change",
    [
        lambda plain: plain.update(version=stored.VERSION + 1),
        lambda plain: plain["record"].update({stored.KIND: "unheard of"}),
        lambda plain: plain["record"].update({"class": "UnheardOf"}),
        lambda plain: plain["record"]["record"].update(unheard_of=1),
    ],
)
def test_a_later_release_is_refused_in_words(change):
    restore, (plain,) = st.Regression("y ~ x").__reduce__()
    change(plain)
    with pytest.raises(st.StemicError, match=r"from a later release.*Upgrade stemic"):
        restore(plain)


def test_an_earlier_version_is_migrated(monkeypatch):
    restore, (plain,) = st.Regression("y ~ x").__reduce__()
    fields = plain["record"]["record"]
    fields["formula"] = fields.pop("text")

    def rename(kind, fields):
        return {"text": fields.pop("formula"), **fields} if kind == "analysis" else fields

    monkeypatch.setitem(stored.MIGRATIONS, 0, rename)
    assert restore(plain | {"version": 0}).formula == "y ~ x"


def test_estimates_that_have_changed_their_meaning_are_refused(fit):
    restore, (plain,) = fit.__reduce__()
    plain["record"]["record"]["theta"] = plain["record"]["record"]["theta"] + 0.01
    with pytest.raises(st.StemicError, match="contradict"):
        restore(plain)


class Labelled(st.Model):
    pass


def test_what_a_user_added_is_kept(objects):
    sets = copy.copy(objects["imputations"])
    sets.proper = False
    sets.wave = 2
    again = pickle.loads(pickle.dumps(sets))
    assert (again.proper, again.wave, objects["imputations"].proper) == (False, 2, True)
    assert type(pickle.loads(pickle.dumps(Labelled(st.Normal("x ~ z"))))) is Labelled


def test_a_family_without_a_name_to_import_pickles(families_restored):
    laplace = st.register_family("Unnamed", lambda y, eta: -abs(y - eta) - math.log(2))
    assert pickle.loads(pickle.dumps(laplace("y ~ x"))) == laplace("y ~ x")
