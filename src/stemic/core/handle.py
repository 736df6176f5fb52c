"""What users hold is a handle on a record. Algorithms see only the record."""

from typing import Any, Generic, Self, TypeVar

from stemic.core.stored import reduce_to_record

Record = TypeVar("Record")


class Handle(Generic[Record]):
    _record: Record

    @classmethod
    def _around(cls, record: Record) -> Self:
        handle = cls.__new__(cls)
        handle._hold(record)
        return handle

    def _hold(self, record: Record) -> None:
        """Keep the record. A subclass also sets its public attributes here."""
        self._record = record

    def __reduce__(self) -> tuple[Any, ...]:
        return reduce_to_record(self)

    def __copy__(self) -> Self:
        """Share the record, which pickling would build afresh."""
        copy = type(self).__new__(type(self))
        vars(copy).update(vars(self))
        return copy


AnyHandle = TypeVar("AnyHandle", bound=Handle[Any])


def wrap(kind: type[AnyHandle], record: Any) -> AnyHandle:
    """Make a handle of the given class for a record."""
    return kind._around(record)


def record_of(handle: Handle[Record]) -> Record:
    return handle._record


def unwrapped(value: Any) -> Any:
    """Return a handle's record, and anything else as it is."""
    return record_of(value) if isinstance(value, Handle) else value
