"""Line up many analyses' estimates by name, so that each name has one meaning.

An estimate that a result lacks is 0 if it is a term that was not selected. Otherwise it is
unknown, and so is any estimate whose meaning changed with the absence of a level.
"""

import collections
import dataclasses
import re
from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd
from pandas.api import types

from stemic.core.errors import StemicError, quoted
from stemic.inference.coefficients import Coding, Coefficients, Labels, ModelTerm, Names
from stemic.inference.levels import Level


class Alignment:
    """What all the results together show. `frame` is the data, if they are at hand."""

    def __init__(self, results: Sequence[Coefficients], frame: pd.DataFrame | None) -> None:
        tally = collections.Counter(result.names for result in results)
        examples = {result.names: result for result in results}
        if results[0].labels is Labels.POSITIONS:
            self.names: Names = tally.most_common(1)[0][0]
        else:  # in the order of the fullest result
            fullest_first = sorted(tally, key=len, reverse=True)
            self.names = tuple(dict.fromkeys(name for names in fullest_first for name in names))
        self._places = {name: place for place, name in enumerate(self.names)}

        self._terms: dict[Hashable, ModelTerm] = {}
        for example in examples.values():
            self._terms.update(zip(example.names, example.terms or (), strict=False))
        self._codings: dict[str, Coding] = {}
        for result in results:
            for factor, coding in result.codings.items():
                if len(coding.levels) >= len(self._codings.get(factor, coding).levels):
                    self._codings[factor] = coding
        # Aliased in every result, it is the analysis's own choice of parameters.
        self._always_aliased = frozenset.intersection(*(result.aliased for result in results))
        varying = {name for names in tally for name in self._places.keys() - set(names)}
        self._selectable = _selectable(varying, results[0].labels, frame)
        self._marked: dict[str, set[Hashable]] = {}

    @property
    def terms(self) -> tuple[ModelTerm, ...] | None:
        if len(self._terms) < len(self.names):
            return None
        return tuple(self._terms[name] for name in self.names)

    def align(self, result: Coefficients, absent: Sequence[Level] = ()) -> Coefficients:
        """Order a result by `names`. `absent` are the levels that its data lacked."""
        unknown = self.unknown(result, absent)
        if result.names == self.names and not unknown:
            return result
        size = len(self.names)
        if result.labels is Labels.POSITIONS:
            return Coefficients(names=self.names, values=np.full(size, np.nan))
        places = [self._places[name] for name in result.names]
        unknown_places = [self._places[name] for name in unknown]
        values = np.zeros(size)
        values[places] = result.values
        values[unknown_places] = np.nan
        included = np.zeros(size)
        included[places] = 1.0 if result.included is None else result.included
        included[unknown_places] = 1.0
        covariance = None
        if result.covariance is not None:
            covariance = np.zeros((size, size))
            covariance[np.ix_(places, places)] = result.covariance
        return dataclasses.replace(
            result,
            names=self.names,
            values=values,
            covariance=covariance,
            included=None if (included == 1).all() else included,
            terms=self.terms,
        )

    def unknown(self, result: Coefficients, absent: Sequence[Level] = ()) -> set[Hashable]:
        """The names for which a result has no estimate with the usual meaning."""
        lacking: set[Hashable] = set()
        if result.names != self.names:
            if result.labels is Labels.POSITIONS:  # there is no telling which ones moved
                return set(self.names)
            lacking = self._places.keys() - set(result.names)
        unknown = lacking - self._selectable
        unknown |= result.aliased - self._always_aliased
        if result.terms is not None:
            return unknown | self._recoded(result, lacking)
        for level in absent:
            if dummies := self._dummies_of(level):
                # Without its terms, there is no telling what rests on the reference level.
                unknown |= set(self.names) if level.is_first else dummies
        return unknown

    def _recoded(self, result: Coefficients, lacking: set[Hashable]) -> set[Hashable]:
        """The coefficients that are lost, or mean something else, as a factor has other levels."""
        recoded: set[Hashable] = set()
        for factor, coding in result.codings.items():
            usual = self._codings[factor]
            if coding.levels == usual.levels:
                continue
            holders = {name for name, term in self._terms.items() if factor in term.factors}
            if usual.dummies and coding.levels[0] == usual.levels[0]:
                recoded |= holders & lacking
                continue
            # The intercept, and the slope of x beside x:g, are those of g's reference level.
            containing = {self._terms[name].factors for name in holders}
            for name, term in self._terms.items():
                is_baseline = term.name is None and bool(term.factors)  # an ordered threshold
                if is_baseline or any(term.factors <= factors for factors in containing):
                    recoded.add(name)
        return recoded

    def _dummies_of(self, level: Level) -> set[Hashable]:
        if level.column not in self._marked:
            self._marked[level.column] = {
                name
                for name in self.names
                if isinstance(name, str)
                and mentions(name, level.column)
                and any(mark in name for mark in level.marks)
            }
        return self._marked[level.column]


def mentions(text: str, column: str) -> bool:
    """Whether another library's label holds a column's name, between non-alphanumerics."""
    return re.search(rf"(?<![^\W_]){re.escape(column)}(?![^\W_])", text) is not None


def _selectable(names: set[Hashable], labels: Labels, frame: pd.DataFrame | None) -> set[Hashable]:
    """Those of the names that could be terms which an analysis chose among."""
    if labels in (Labels.VALUES, Labels.POSITIONS):
        return set()
    if labels is Labels.COEFFICIENTS or frame is None or not names:
        return names
    columns = set(map(str, frame.columns))
    groups = set()
    for _, series in frame.items():
        if not types.is_numeric_dtype(series):
            groups |= set(map(str, series))
    return {
        name
        for name in names - (groups - columns)
        if any(mentions(str(name), column) for column in columns)
    }


def varying_labels(names: Sequence[Hashable]) -> StemicError:
    return StemicError(
        f"The analysis gives no comparable estimate of {quoted(names, 4)} in some data sets. Only "
        "a term that was not selected counts as 0. Return the same estimates every time: read a "
        "curve at fixed times, cut at fixed points, merge rare levels, or give a term that was "
        "not selected as 0."
    )
