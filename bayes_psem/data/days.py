"""Dates and durations as counts of days, and back."""

from __future__ import annotations

import datetime as dt
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayes_psem.data.dates import (
    DAY,
    Cells,
    Dates,
    is_date,
    parse_duration,
    read_dates,
    read_durations,
)
from bayes_psem.data.frames import Use
from bayes_psem.data.text_columns import MANY
from bayes_psem.errors import DataError, warn
from bayes_psem.notes import Kind, Note
from bayes_psem.numerics import Array
from bayes_psem.spec.expressions import number_text

_EPOCH = np.datetime64("1970-01-01", "us")
_FIRST, _LAST = np.datetime64("0001-01-03", "us"), np.datetime64("9999-12-29", "us")
"""The dates that Python can show in any time zone."""
_LONGEST = 1e8
"""The days that a count of microseconds can hold."""


@dataclass(frozen=True)
class Calendar:
    """How a column of dates is counted, in the fitted rows and in any others.

    Attributes
    ----------
    origin : np.datetime64
        Day 0, on the zone's clock, or in UTC if `elapsed`.
    zone : dt.tzinfo | None
        The column's time zone. Dates from another are converted to it.
    elapsed : bool
        Whether to count the time that passed, and not what the clock showed. They differ when
        summer time starts. Dates with one time of day stay whole days apart.
    whole : bool
        Whether times of day are ignored.
    order : str
        That of day, month and year in the user's text, or "" if that was never open.
    """

    origin: np.datetime64 = _EPOCH
    zone: dt.tzinfo | None = None
    elapsed: bool = False
    whole: bool = False
    order: str = ""

    @classmethod
    def starting(cls, dates: Dates, whole: bool) -> Calendar:
        """The calendar whose day 0 is the earliest of `dates`."""
        elapsed = bool(dates.zones) and dates.several_clocks and not whole
        zone = dates.zones[0] if elapsed or (len(dates.zones) == 1 and not whole) else None
        found = cls(_EPOCH, zone, elapsed, whole, dates.order)
        moments = found.moments(dates)
        moments = moments[~np.isnat(moments)]
        return replace(found, origin=moments.min()) if len(moments) else found

    @property
    def unit(self) -> str:
        """Words for what is counted."""
        return f"days since {self.text(0)}"

    def moments(self, dates: Dates) -> Array:
        """Dates on the scale of `origin`. One with no zone is taken to be in the calendar's."""
        if self.zone is None:
            return dates.local.astype("M8[D]").astype("M8[us]") if self.whole else dates.local
        bare, utc = np.isnat(dates.offsets), dates.local - dates.offsets
        if self.elapsed:
            return np.where(bare, self._zoned(dates.local).tz_convert(None).to_numpy(), utc)
        shown = pd.DatetimeIndex(utc, tz="UTC").tz_convert(self.zone).tz_localize(None)
        return np.where(bare, dates.local, shown.to_numpy())

    def _zoned(self, local: Array) -> pd.DatetimeIndex:
        """Of an hour that the clocks repeat, the first; of one that they skip, the next."""
        first, later = np.ones(len(local), dtype=bool), pd.Timedelta(hours=1)
        return pd.DatetimeIndex(local).tz_localize(self.zone, ambiguous=first, nonexistent=later)

    def days(self, dates: Dates, name: str, notes: list[Note]) -> Array:
        """The days from the origin to each date."""
        if self.whole and dates.several_clocks:
            message = f"'{name}' is counted in whole days, so its times of day are ignored."
            notes.append(Note(Kind.CONVENTION, name, message))
        return np.asarray((self.moments(dates) - self.origin) / DAY)

    def count(self, column: pd.Series, name: str, notes: list[Note]) -> Array:
        """The days of a column of new rows."""
        dates = read_dates(column, name, notes, self.order, self.whole)
        if dates is None:
            return _gaps(column, name, "dates", self.text(0))
        return self.days(dates, name, notes)

    def restore(self, days: Array, name: str) -> pd.DatetimeIndex:
        """The dates of some counts."""
        ends = (_FIRST - self.origin) / DAY, (_LAST - self.origin) / DAY
        moments = self.origin + _spans(days, name, *ends)
        if self.elapsed:
            return pd.DatetimeIndex(moments, tz="UTC").tz_convert(self.zone)
        return pd.DatetimeIndex(moments) if self.zone is None else self._zoned(moments)

    def text(self, day: float) -> str:
        """A count as a date, with its time of day unless that is midnight."""
        date = self.restore(np.array([day]), "date")[0]
        return str(date)[:10] if date.time() == dt.time() else str(date)


@dataclass(frozen=True)
class Durations:
    """How a column of durations is counted."""

    unit = "days"

    def count(self, column: pd.Series, name: str, notes: list[Note]) -> Array:
        """The days of a column of new rows."""
        days = read_durations(column, name)
        return _gaps(column, name, "durations", "3 days") if days is None else days

    def restore(self, days: Array, name: str) -> pd.TimedeltaIndex:
        """The durations of some counts."""
        return pd.TimedeltaIndex(_spans(days, name, -_LONGEST, _LONGEST))

    def text(self, day: float) -> str:
        """A count as a duration."""
        return f"{number_text(day)} day{'s' * (abs(float(day)) != 1)}"


DayCount = Calendar | Durations


def _spans(days: Array, name: str, least: float, most: float) -> Array:
    """Days as microseconds, with NaT for gaps and for what is out of range."""
    inside = (days >= least) & (days <= most)
    if lost := int(np.sum(~inside & ~np.isnan(days))):
        warn(f"'{name}' is beyond any calendar in {lost:,} row{'s' * (lost > 1)}, so is NaT there.")
    ticks = np.round(np.where(inside, days, 0.0) * DAY.astype(float)).astype("m8[us]")
    return np.where(inside, ticks, np.timedelta64("NaT", "us"))


def _gaps(column: pd.Series, name: str, kind: str, example: str) -> Array:
    """A new column that lacks the fitted one's kind of value may only be empty."""
    numeric = column.dtype.kind in "biufc"
    if len(written := list(column.dropna()) if numeric else Cells.of(column).written):
        raise DataError(
            f"'{name}' held {kind}, but now has '{written[0]}'. Give {kind}, such as '{example}'."
        )
    return np.full(len(column), np.nan)


@dataclass(frozen=True)
class SavedRules:
    """How the dates of a saved model were read. It travels with the model's own frame.

    Attributes
    ----------
    counted : Sequence[str]
        Columns that count days, though the file may hold them only as text.
    first_version : bool
        Whether the model is from format version 1, in which the time of `ar1` counted from 1970,
        and whatever else could be taken as a factor was one.
    """

    counted: Sequence[str] = ()
    first_version: bool = False

    @classmethod
    def of(cls, frame: pd.DataFrame) -> SavedRules:
        """Those of a frame; none, unless it was loaded."""
        return cls(**frame.attrs.get(__name__, {}))

    def attach(self, frame: pd.DataFrame) -> None:
        """Make them a frame's."""
        frame.attrs[__name__] = dict(vars(self))

    @staticmethod
    def removed(frame: pd.DataFrame) -> pd.DataFrame:
        """A frame that goes to the user, so that a new model of it follows today's rules."""
        frame.attrs.pop(__name__, None)
        return frame


def count_days(
    column: pd.Series, name: str, use: Use, rules: SavedRules, notes: list[Note]
) -> tuple[Array, DayCount] | None:
    """A column's days and how they were counted, or None if it is not one to count."""
    if use in (Use.LABELS, Use.BINARY) or column.dtype.kind in "biufc":
        return None
    needed = use in (Use.NUMBERS, Use.TIME) or name in rules.counted
    if not (needed or column.dtype.kind in "mM" or _is_time(column, rules.first_version)):
        return None
    if (days := read_durations(column, name)) is not None:
        return days, Durations()
    if (dates := read_dates(column, name, notes, whole=use is Use.TIME)) is None:
        return None
    calendar = Calendar.starting(dates, whole=use is Use.TIME)
    if rules.first_version and use is Use.TIME:
        calendar = replace(calendar, origin=_EPOCH)
    return calendar.days(dates, name, notes), calendar


def _is_time(column: pd.Series, first_version: bool) -> bool:
    """Whether a column that could be a factor is meant as dates or durations."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return False
    cells = Cells.of(column)
    written = cells.written
    many = len(written) > MANY
    if first_version:
        return many and spells_times(written) == "dates"
    if (many or cells.typed) and spells_times(written):
        return True
    # A faulty cell must not make a factor of dates.
    return many and sum(map(_is_plainly_date, written)) > 0.8 * len(written)


def _is_plainly_date(text: str) -> bool:
    """Only a year of four digits tells a date from a plot's code, such as 1-2-10."""
    return is_date(text) and bool(re.search("[0-9]{4}", text))


def spells_times(levels: Sequence[str]) -> str:
    """The word "dates" or "durations" if all the levels are such, and otherwise no word."""
    if all(map(is_date, levels)):
        return "dates"
    spans = all(parse_duration(level) is not None for level in levels)
    return "durations" if spans and any("day" in level.lower() for level in levels) else ""


def same_dates(found: Sequence[str], known: Sequence[str]) -> list[str]:
    """New texts, each replaced by the known level that is the same date in another spelling."""
    if not all(map(_is_plainly_date, known)):
        return list(found)
    try:
        levels = read_dates(pd.Series(known), "", [])
        new = [text for text in found if text not in known and is_date(text)]
        dates = levels and read_dates(pd.Series(new), "", [], levels.order)
    except DataError:
        return list(found)
    if not (levels and dates):
        return list(found)
    calendar = Calendar.starting(levels, whole=False)
    level_on = dict(zip(calendar.days(levels, "", []), known, strict=True))
    twins = dict(zip(new, map(level_on.get, calendar.days(dates, "", [])), strict=True))
    return [twins.get(text) or text for text in found]
