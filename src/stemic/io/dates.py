"""Dates and times, which statistics packages store as numbers with a display format."""

import datetime
import re
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from stemic.core.errors import counted
from stemic.core.notes import Note, doubt

DAY = 86_400.0  # seconds
_MOST_SECONDS = 9e12  # from 1970: 64 bits count no more microseconds


@dataclass(frozen=True)
class Clock:
    """What a column's numbers count."""

    shows: Literal["date", "date and time", "time of day", "duration"]
    unit: float  # in seconds
    origin: str = "1970-01-01"


_SPSS_ORIGIN = "1582-10-14"
_ORIGIN = "1960-01-01"  # of Stata and SAS
_WIDTH = r"[\d.]*"
# Each package's display formats. The first pattern that matches is the one meant.
_CLOCKS = {
    "SPSS": {
        f"[AEJS]?DATE{_WIDTH}": Clock("date", 1, _SPSS_ORIGIN),
        f"(DATETIME|YMDHMS){_WIDTH}": Clock("date and time", 1, _SPSS_ORIGIN),
        f"D?TIME{_WIDTH}": Clock("duration", 1),
    },
    "Stata": {
        "%-?t?d.*": Clock("date", DAY, _ORIGIN),
        "%-?tcHH:MM(:SS)?": Clock("time of day", 0.001),
        "%-?t[cC].*": Clock("date and time", 0.001, _ORIGIN),
    },
    "SAS": {
        f"(DATE|WEEKDAT[EX]|(DDMMYY|MMDDYY|YYMMDD)[BCDNPS]?|(IS|E|B)8601DA){_WIDTH}": Clock(
            "date", DAY, _ORIGIN
        ),
        f"(DATETIME|DTDATE|DATEAMPM|MDYAMPM|(IS|E|B)8601D[TN]){_WIDTH}": Clock(
            "date and time", 1, _ORIGIN
        ),
        f"(TOD|TIMEAMPM){_WIDTH}": Clock("time of day", 1),
        f"(TIME|HHMM|(IS|E|B)8601TM){_WIDTH}": Clock("duration", 1),
    },
}


def clock_of(package: str, display_format: str | None) -> Clock | None:
    """Return what a display format says that the numbers count, if it is a date or a time."""
    for pattern, clock in _CLOCKS[package].items():
        if re.fullmatch(pattern, display_format or ""):
            return clock
    return None


def to_times(name: str, numbers: pd.Series, clock: Clock, notes: list[Note]) -> pd.Series:
    """Convert a column of numbers. A missing number gives a missing date or time."""
    seconds = numbers.astype(float) * clock.unit
    if clock.shows == "date":
        seconds = np.floor(seconds / DAY) * DAY
    if clock.shows == "time of day":
        seconds %= DAY
    seconds += np.datetime64(clock.origin, "s").astype(float)
    too_far = seconds.abs() > _MOST_SECONDS
    if too_far.any():
        finding = (
            f"Column {name!r} has {counted(too_far.sum(), 'value')} that no date or time can "
            "hold, read as missing."
        )
        notes.append(doubt("impossible date", finding, "Correct the file."))
    elapsed = _elapsed(seconds.mask(too_far))
    moments = pd.Series(np.datetime64(0, "us") + elapsed, numbers.index)
    if clock.shows in ("date", "date and time"):
        _doubt_far_dates(name, moments, notes)
        return moments
    if seconds.dropna().between(0, DAY, inclusive="left").all():
        return moments.dt.time
    return pd.Series(elapsed, numbers.index)


def _elapsed(seconds: pd.Series) -> np.ndarray:
    """Count microseconds. The fraction is scaled apart, so that whole seconds stay exact."""
    fraction, whole = np.modf(seconds.fillna(0).to_numpy())
    counts = whole.astype(np.int64) * 10**6 + np.rint(fraction * 10**6).astype(np.int64)
    return np.where(seconds.isna(), np.timedelta64("NaT", "us"), counts.astype("timedelta64[us]"))


def _doubt_far_dates(name: str, dates: pd.Series, notes: list[Note]) -> None:
    years = dates.dropna().dt.year
    far = years[~years.between(datetime.MINYEAR, datetime.MAXYEAR)]
    if len(far):
        finding = (
            f"Column {name!r} has {counted(len(far), 'far-off date')}, such as one in the year "
            f"{far.iloc[0]}."
        )
        notes.append(doubt("far-off date", finding, "Check for a typing error."))
