"""The value labels and missing-value codes that a file declares for its columns."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from stemic.core.errors import counted, listing, quoted
from stemic.core.notes import Note, remark
from stemic.io.codes import Codes
from stemic.io.dates import Clock, to_times


@dataclass(frozen=True, kw_only=True)
class CodebookEntry:
    """What a file says of one column."""

    labels: Mapping[Any, str] = field(default_factory=dict)
    missing_values: Sequence[Any] = ()
    missing_ranges: Sequence[tuple[float, float]] = ()  # with both their ends
    ordered: bool = False
    clock: Clock | None = None

    def is_missing(self, column: pd.Series) -> pd.Series:
        declared = column.isin(self.missing_values)
        for low, high in self.missing_ranges:
            declared |= column.between(low, high)
        return declared


class Codebook:
    """Applies a file's declarations column by column, and then notes what they did."""

    def __init__(self, codes: Codes, notes: list[Note]) -> None:
        self._codes = codes
        self._notes = notes
        self._matched: list[str] = []
        self._labelled: list[str] = []
        self._partly_labelled: list[str] = []

    def apply(self, name: str, column: pd.Series, declaration: CodebookEntry) -> pd.Series:
        # Codes are declared as they are stored, so they go before numbers become dates or levels.
        declared = declaration.is_missing(column)
        if declared.any():
            self._matched.append(f"{counted(declared.sum(), 'cell')} of {name!r}")
            column = column.mask(declared).infer_objects()
        if declaration.clock is not None:
            return to_times(name, column, declaration.clock, self._notes)
        column = self._codes.blank(name, column)
        labels = _labels_of_values(declaration, self._codes.of(name))
        if not labels:
            return column
        if column.dropna().isin(list(labels)).all():
            self._labelled.append(name)
            levels = pd.CategoricalDtype(list(labels.values()), declaration.ordered)
            return self._codes.blank(name, column.map(labels).astype(levels))
        return self._keep_values(name, column, labels)

    def _keep_values(self, name: str, column: pd.Series, labels: dict[Any, str]) -> pd.Series:
        examples = listing((f"{value} = {label}" for value, label in labels.items()), 4)
        self._partly_labelled.append(f"{name!r} ({examples})")
        # A code may be given by its label, such as "refused".
        codes = self._codes.of(name)
        coded = column.isin([value for value, label in labels.items() if label in codes])
        self._codes.count(name, coded.sum())
        return column.mask(coded)

    def report(self) -> None:
        if self._matched:
            finding = f"The file's own missing-value codes matched {listing(self._matched, 20)}."
            self._notes.append(remark("declared missing", finding))
        if self._labelled:
            names = quoted(self._labelled)
            finding = f"Value labels became the categories of {names}, in code order."
            self._notes.append(remark("value labels", finding))
        if self._partly_labelled:
            columns = listing(self._partly_labelled)
            finding = f"Only some values have labels in {columns}, so the values were kept."
            advice = "Pass any that mean that nothing is known in missing=."
            self._notes.append(remark("partly labelled", finding, advice))


def _labels_of_values(declaration: CodebookEntry, codes: set[Any]) -> dict[Any, str]:
    """Return the labels of the codes that are not missing, in code order and all different."""
    values = pd.Series(sorted(declaration.labels.keys() - codes))
    values = values[~declaration.is_missing(values)].tolist()
    uses = Counter(declaration.labels[value] for value in values)
    labels = {}
    for value in values:
        label = declaration.labels[value]
        shown = int(value) if isinstance(value, float) and value.is_integer() else value
        labels[shown] = label if uses[label] == 1 else f"{label} ({shown})"
    return labels
