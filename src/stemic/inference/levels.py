"""The rare levels of the data's columns, which a resample may lack."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from pandas.api import types

from stemic.model.frames import MAX_LEVELS

_RARE = 25  # subjects; a commoner level is absent from fewer than one resample in 10¹⁰


@dataclass(frozen=True, kw_only=True)
class Level:
    column: str
    is_first: bool  # in sorted order, which makes it the usual reference
    categorical: bool  # else it is one of a few numbers, which an analysis may treat as levels
    marks: tuple[str, ...]  # that patsy, formulaic and get_dummies give its column's dummies


class RareLevels:
    """`declared` names the columns of numbers that are known to serve as categories."""

    def __init__(
        self, columns: dict[str, pd.Series], frequencies: np.ndarray, declared: set[str]
    ) -> None:
        self._n_rows = len(frequencies)
        self._levels: list[Level] = []
        holders = []
        for name, series in columns.items():
            try:
                codes, values = pd.factorize(series, sort=True)
            except TypeError:  # unhashable cells
                continue
            if len(values) > min(MAX_LEVELS, len(series) // 2):
                continue
            numeric = types.is_numeric_dtype(series) and name not in declared
            marks = tuple(
                mark
                for value in values
                for mark in (f"[T.{value}]", f"[{value}]", f"{name}_{value}")
            )
            counts = np.bincount(codes + 1, frequencies, len(values) + 1)[1:]
            for code in np.flatnonzero((counts > 0) & (counts < _RARE)):
                level = Level(
                    column=name,
                    is_first=bool(code == 0),
                    categorical=not numeric or len(values) <= 2,
                    marks=marks,
                )
                self._levels.append(level)
                holders.append(np.flatnonzero(codes == code))
        self._holders = np.concatenate([np.empty(0, dtype=int), *holders])
        self._starts = np.cumsum([0, *map(len, holders)])[:-1]

    def absent_from(self, rows: np.ndarray) -> tuple[Level, ...]:
        if not self._levels:
            return ()
        present = np.zeros(self._n_rows, dtype=bool)
        present[rows] = True
        held = np.logical_or.reduceat(present[self._holders], self._starts)
        return tuple(self._levels[k] for k in np.flatnonzero(~held))
