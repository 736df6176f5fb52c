"""Public objects pickle as plain, versioned records, so that the code behind them is free to move.

A record is a dict of its kind and its fields. A field holds built-in values, arrays, frames, the
user's own objects, and further records. `storage.kinds` lists the kinds.
"""

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from stemic.core.errors import StemicError, quoted

# Raise it when a field is renamed or removed, or changes its meaning, and add a migration.
# A new field with a default needs neither.
VERSION = 1
KIND = "stemic kind"

Fields = dict[str, Any]
# By version: given a record's kind and fields, return its fields in the next version.
MIGRATIONS: dict[int, Callable[[str, Fields], Fields]] = {}


@dataclass(frozen=True, kw_only=True)
class StoredForm:
    """How one class is stored. The fields' own values are converted for it."""

    kind: str
    write: Callable[[Any], Fields]
    read: Callable[[Fields], Any]


FORMS: dict[type, StoredForm] = {}
_BY_KIND: dict[str, StoredForm] = {}


def register(of: type, form: StoredForm) -> None:
    """Store a class, and those derived from it, in this form."""
    FORMS[of] = form
    _BY_KIND[form.kind] = form


def field_names(of: Any) -> list[str]:
    """The arguments of a dataclass or a named tuple."""
    if dataclasses.is_dataclass(of):
        return [field.name for field in dataclasses.fields(of) if field.init]
    return list(of._fields)


def fields_of(record: Any, *, without: str | tuple[str, ...] = ()) -> Fields:
    left_out = (without,) if isinstance(without, str) else without
    return {name: getattr(record, name) for name in field_names(record) if name not in left_out}


def from_fields(of: Callable[..., Any], fields: Mapping[str, Any], **rebuilt: Any) -> Any:
    if unknown := fields.keys() - set(field_names(of)):
        raise _too_new(f"holds {quoted(sorted(unknown))}, which this stemic does not know")
    return of(**fields, **rebuilt)


def field_by_field(kind: str, of: type) -> StoredForm:
    """The form of a dataclass or a named tuple that is stored as it is."""
    return StoredForm(kind=kind, write=fields_of, read=lambda fields: from_fields(of, fields))


def reduce_to_record(value: Any) -> tuple[Any, ...]:
    """The ``__reduce__`` of every public object."""
    return _restore, ({"version": VERSION, "record": _Writer().plain(value)},)


def _restore(stored: Fields) -> Any:
    """Open a pickle. It is the only name of ours that a pickle holds."""
    version = stored["version"]
    if version != VERSION and version not in MIGRATIONS:
        raise _too_new(f"has format version {version!r}, and this stemic reads up to {VERSION}")
    return _Reader(version).value(stored["record"])


_restore.__module__ = "stemic"  # which finds it by this name, and loads the forms
restore = _restore


def _too_new(fault: str) -> StemicError:
    return StemicError(f"This pickle is from a later release: it {fault}. Upgrade stemic.")


def _map_items(convert: Callable[[Any], Any], value: Any) -> Any:
    """Convert the items of a built-in container, and leave anything else as it is."""
    if type(value) is dict:
        return {key: convert(item) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(map(convert, value))
    return value


class _Writer:
    """An object that is met twice is written once."""

    def __init__(self) -> None:
        self._written: dict[int, tuple[Any, Fields]] = {}  # the object too, to keep its id taken

    def plain(self, value: Any) -> Any:
        form = next((FORMS[base] for base in type(value).__mro__ if base in FORMS), None)
        if form is None:
            return _map_items(self.plain, value)
        if id(value) not in self._written:
            self._written[id(value)] = value, {KIND: form.kind, **self.plain(form.write(value))}
        return self._written[id(value)][1]


class _Reader:
    def __init__(self, version: int) -> None:
        self._version = version
        self._read: dict[int, Any] = {}

    def value(self, plain: Any) -> Any:
        if isinstance(plain, np.memmap):
            return np.array(plain)  # joblib's are read-only, and tied to a file
        if type(plain) is not dict or KIND not in plain:
            return _map_items(self.value, plain)
        if id(plain) not in self._read:
            self._read[id(plain)] = self._record(plain)
        return self._read[id(plain)]

    def _record(self, plain: Fields) -> Any:
        kind = plain[KIND]
        if kind not in _BY_KIND:
            raise _too_new(f"holds a record of kind {kind!r}, which this stemic does not know")
        fields = {name: self.value(item) for name, item in plain.items() if name != KIND}
        for version in range(self._version, VERSION):
            fields = MIGRATIONS[version](kind, fields)
        return _BY_KIND[kind].read(fields)
