"""The stored forms of the classes that users hold."""

import copyreg
import importlib
import pkgutil
from typing import Any

from stemic.api.assumptions import Delta, Reference
from stemic.api.rankings import Candidates
from stemic.core.errors import StemicError
from stemic.core.handle import Handle, record_of, wrap
from stemic.core.stored import Fields, StoredForm, field_by_field, reduce_to_record, register
from stemic.storage.kinds import register_records

_PACKAGE = "stemic.api"


def _name_if_ours(of: type) -> type | str:
    """A class that a user has derived from one of ours is pickled as any class of theirs is."""
    return of.__name__ if of.__module__.startswith(f"{_PACKAGE}.") else of


def _class_named(name: type | str) -> Any:
    if not isinstance(name, str):
        return name
    modules = pkgutil.iter_modules(importlib.import_module(_PACKAGE).__path__)
    for module in modules:
        # The Imputer's module needs scikit-learn, which only its users have.
        if (module.name == "imputer") == (name == "Imputer"):
            found = vars(importlib.import_module(f"{_PACKAGE}.{module.name}")).get(name)
            if isinstance(found, type) and _name_if_ours(found) == name:
                return found
    raise StemicError(
        f"This pickle is from a later release: it holds a {name}, which this stemic does not know. "
        "Upgrade stemic."
    )


def _is_same(held: Any, given: Any) -> bool:
    if isinstance(held, Handle) and isinstance(given, Handle):
        return record_of(held) is record_of(given)
    if type(held) in (int, float) and type(given) is type(held):
        return bool(held == given)
    return held is given


def _write_handle(handle: Handle[Any]) -> Fields:
    """Write its record, and any attribute that was set on it afterwards."""
    of = _name_if_ours(type(handle))
    fresh = vars(wrap(type(handle), record_of(handle)))
    attributes = {
        name: value
        for name, value in vars(handle).items()
        if name not in fresh or not (name.startswith("_") or _is_same(value, fresh[name]))
    }
    return {"class": of, "record": record_of(handle), "attributes": attributes}


def _read_handle(fields: Fields) -> Any:
    handle = wrap(_class_named(fields["class"]), fields["record"])
    vars(handle).update(fields["attributes"])
    return handle


def _write_candidates(candidates: Candidates) -> Fields:
    return {"models": dict(candidates), "attributes": vars(candidates)}


def _read_candidates(fields: Fields) -> Candidates:
    candidates = Candidates(fields["models"])
    vars(candidates).update(fields["attributes"])
    return candidates


def _write_estimator(estimator: Any) -> Fields:
    return {"class": _name_if_ours(type(estimator)), "state": estimator.__getstate__()}


def _read_estimator(fields: Fields) -> Any:
    of = _class_named(fields["class"])
    estimator = of.__new__(of)
    estimator.__setstate__(fields["state"])
    return estimator


class StoredEstimator:
    """The base of a scikit-learn estimator, which is stored as its attributes."""

    def __reduce__(self) -> tuple[Any, ...]:
        return reduce_to_record(self)


def register_forms() -> None:
    register_records()
    register(Handle, StoredForm(kind="handle", write=_write_handle, read=_read_handle))
    register(
        StoredEstimator, StoredForm(kind="estimator", write=_write_estimator, read=_read_estimator)
    )
    register(
        Candidates, StoredForm(kind="candidates", write=_write_candidates, read=_read_candidates)
    )
    register(Delta, field_by_field("delta", Delta))
    register(Reference, field_by_field("reference", Reference))
    for of in (Candidates, Delta, Reference):
        copyreg.pickle(of, reduce_to_record)
