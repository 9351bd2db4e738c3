"""The dates and durations that a column holds, whatever its type, and those that text spells."""

from __future__ import annotations

import datetime as dt
import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_psem.data.cells import MISSING, is_number, level_name, option
from bayes_psem.errors import DataError
from bayes_psem.notes import Kind, Note
from bayes_psem.numerics import Array

ORDERS = ("dmy", "mdy", "ymd")
DAY = np.timedelta64(86_400_000_000, "us")
_MONTHS = "january february march april may june july august september october november december"
_NUMBERS = {m[:n]: i for i, m in enumerate(_MONTHS.split(), 1) for n in (3, 4, len(m))}
_PART = r"([0-9]{1,4}|[a-z]{3,9})(?:st|nd|rd|th)?"
_CLOCK = r"[0-9]{1,2}:[0-9]{2}[0-9:.,]*(?: ?[ap]m)?"
_DATE = re.compile(
    rf"{_PART}[-/., ]+{_PART}[-/., ]+([0-9]{{1,4}})"
    rf"(?:(?:t|,? +)({_CLOCK})(?: ?(z|utc|gmt|[-+][0-9:]{{2,5}}))?)?",
    re.IGNORECASE,
)
_DURATION = re.compile(
    r"(?:([-+]?[0-9]{1,7}(?:\.[0-9]+)?) days?)?(?:(?:^|,? \+?)([0-9]{1,2}:[0-9]{2}:[0-9.]{2,12}))?",
    re.IGNORECASE,
)


class Dates(NamedTuple):
    """A column's dates.

    Attributes
    ----------
    local : Array
        Each row's date and time as its own clock showed it, or NaT.
    offsets : Array
        How far that clock was ahead of UTC, or NaT if that is not known.
    zones : tuple[dt.tzinfo, ...]
        The time zones that occur.
    order : str
        That of day, month and year in the text, or "" if that was never open.
    """

    local: Array
    offsets: Array
    zones: tuple[dt.tzinfo, ...] = ()
    order: str = ""

    @property
    def several_clocks(self) -> bool:
        """Whether the times of day differ."""
        known = self.local[~np.isnat(self.local)]
        return len(np.unique(known - known.astype("M8[D]"))) > 1


def parse_date(text: str, order: str) -> dt.date | None:
    """The date in a cell. `order` decides only what the cell itself leaves open."""
    if not (found := _DATE.fullmatch(text)):
        return None
    parts = found.groups()[:3]
    if parts[0].isalpha():
        order = "mdy"
    elif len(parts[0]) == 4:
        order = "ymd"
    elif parts[1].isalpha() and (order != "ymd" or len(parts[2]) == 4):
        order = "dmy"
    year, month, day = (parts[order.index(letter)] for letter in "ymd")
    if len(year) not in (2, 4):
        return None
    try:
        century = 0 if len(year) == 4 else 1900 if int(year) > 68 else 2000
        return dt.date(century + int(year), _NUMBERS.get(month.lower()) or int(month), int(day))
    except ValueError:
        return None


def is_date(text: str) -> bool:
    """Whether a cell is a date in some order."""
    return any(parse_date(text, order) for order in ORDERS)


def iso_text(text: str, order: str) -> str | None:
    """A date rewritten year first, with its time of day."""
    date, found = parse_date(text, order), _DATE.fullmatch(text)
    return f"{date}{text[found.end(3) :]}" if date and found else None


def _seconds(clock: str) -> float | None:
    """A time of day, such as 14:30:05.2 or 2:30 pm, in seconds since midnight."""
    hours, minutes, seconds, fraction = [*re.findall("[0-9]+", clock), "0", "0"][:4]
    hour, half = int(hours), clock[-2:].lower()
    if hour > (12 if half in ("am", "pm") else 24) or int(minutes) > 59 or int(seconds) > 60:
        return None
    hour = hour % 12 + 12 * (half == "pm") if half in ("am", "pm") else hour
    return 3600 * hour + 60 * int(minutes) + float(f"{seconds}.{fraction}")


def _zone(text: str) -> dt.timezone | None:
    """The zone of Z, UTC, +02, +0200 or +02:00."""
    digits = re.sub("[^0-9]", "", text)
    hours, minutes = (digits[:-2], digits[-2:]) if len(digits) > 2 else (digits or "0", "0")
    if int(hours) > 23 or int(minutes) > 59:
        return None
    ahead = dt.timedelta(hours=int(hours), minutes=int(minutes))
    return dt.timezone(-ahead if text[0] == "-" else ahead)


def parse_duration(text: str) -> float | None:
    """The days in a cell such as 3 days or 3 days 04:30:00, as pandas and Python write them."""
    if not text or not (found := _DURATION.fullmatch(text)):
        return None
    seconds = _seconds(found[2]) if found[2] else 0.0
    return None if seconds is None else float(found[1] or 0) + seconds / 86_400


def _text(value: object) -> str:
    """A cell as text. A period is its start, but a year stays the number that it is."""
    if isinstance(value, pd.Period) and not is_number(str(value)):
        value = value.start_time
    elif isinstance(value, np.datetime64):
        value = pd.Timestamp(value)
    elif isinstance(value, dt.timedelta | np.timedelta64):
        value = pd.Timedelta(value)
    return level_name(value)


class Cells(NamedTuple):
    """A column that is not numeric: each row's code or -1, and the text of each code.

    `typed` says that some cell is a date or a duration by its type, and not only by its text.
    """

    codes: Array
    names: list[str]
    typed: bool

    @classmethod
    def of(cls, column: pd.Series) -> Cells:
        """Those of a column; none if it holds numbers, or lists and the like."""
        try:
            codes, distinct = pd.factorize(column[:0] if column.dtype.kind in "biufc" else column)
        except (TypeError, NotImplementedError):
            return cls(np.zeros(0, dtype=int), [], False)
        kinds = (dt.date, dt.timedelta, np.datetime64, np.timedelta64, pd.Period)
        values = list(distinct)
        text = level_name if isinstance(column.dtype, pd.CategoricalDtype) else _text
        return cls(codes, [*map(text, values)], any(isinstance(v, kinds) for v in values))

    @property
    def written(self) -> list[str]:
        """The distinct texts that are not gaps."""
        return [text for text in dict.fromkeys(self.names) if text.casefold() not in MISSING]

    def by_row(self, values: Mapping[str, object], dtype: str) -> Array:
        """Each row's value, from those of the texts. The other rows get NaN or NaT."""
        return np.array([*map(values.get, self.names), None], dtype=dtype)[self.codes]

    def fault(self, name: str, text: str, kind: str, lack: str) -> DataError:
        """The error for a cell that is not like the others."""
        row = np.argmax(self.codes == self.names.index(text)) + 1
        return DataError(
            f"'{name}' holds {kind}, but row {row} is '{text}', which {lack}. Correct it, or leave "
            f"it empty. If the values are labels, write C({name})."
        )


def _native(column: pd.Series) -> pd.Series:
    """A column of dates or durations in pandas' own type, not Arrow's."""
    if isinstance(column.dtype, pd.ArrowDtype):
        return column.array.__arrow_array__().to_pandas(date_as_object=False)
    return column.sparse.to_dense() if isinstance(column.dtype, pd.SparseDtype) else column


def read_durations(column: pd.Series, name: str) -> Array | None:
    """A column's durations in days, or None if it holds none."""
    if column.dtype.kind == "M":
        return None
    if column.dtype.kind == "m":
        return _native(column).to_numpy() / np.timedelta64(1, "D")
    cells = Cells.of(column)
    days = {text: parse_duration(text) for text in cells.written}
    # Times alone may as well be times of day.
    if not any(day is not None and "day" in text.lower() for text, day in days.items()):
        return None
    for text in (text for text, day in days.items() if day is None):
        raise cells.fault(name, text, "durations", "is none")
    return cells.by_row(days, "float")


def read_dates(
    column: pd.Series, name: str, notes: list[Note], usual: str = "", whole: bool = False
) -> Dates | None:
    """A column's dates, or None if it holds none.

    `usual` is the order to take where the cells allow it. With `whole`, the times of day will
    be ignored, so a faulty one does not matter.
    """
    if column.dtype.kind in "mM":
        return _typed_dates(_native(column)) if column.dtype.kind == "M" else None
    cells = Cells.of(column)
    written = cells.written
    if all(map(is_number, written)) or not any(map(is_date, written)):
        return None
    dates, order = _in_one_order(cells, name, notes, usual)
    clocks, zones = {}, {}
    for text, found in zip(written, map(_DATE.fullmatch, written), strict=True):
        clock, zone = found.groups()[3:] if found else (None, None)
        seconds, own = _seconds(clock) if clock else 0.0, _zone(zone) if zone else None
        if not whole and (seconds is None or (zone and own is None)):
            raise cells.fault(name, text, "dates", "has no such time of day")
        clocks[text] = round(1e6 * ((seconds or 0.0) % 86_400 if whole else seconds or 0.0))
        if own is not None:
            zones[text] = own
    offsets = {text: zone.utcoffset(None) for text, zone in zones.items()}
    return Dates(
        cells.by_row(dates, "M8[D]") + cells.by_row(clocks, "m8[us]"),
        cells.by_row(offsets, "m8[us]"),
        tuple(map(dt.timezone, sorted(set(offsets.values())))),
        order,
    )


def _typed_dates(column: pd.Series) -> Dates:
    local = column.dt.tz_localize(None).to_numpy().astype("M8[us]")
    if column.dt.tz is None:
        return Dates(local, np.full(len(local), None, dtype="m8[us]"))
    return Dates(local, local - column.dt.tz_convert(None).to_numpy("M8[us]"), (column.dt.tz,))


def _in_one_order(
    cells: Cells, name: str, notes: list[Note], usual: str
) -> tuple[dict[str, dt.date | None], str]:
    """Each text's date in the one order that suits them all, and that order if it mattered."""
    written = cells.written
    readings = {order: [parse_date(text, order) for text in written] for order in ORDERS}
    valid = [order for order, dates in readings.items() if None not in dates]
    if not valid:
        best = min(readings.values(), key=lambda dates: dates.count(None))
        bad = written[best.index(None)]
        raise cells.fault(name, bad, "dates", "is no date in the order of the others")
    order = usual if usual in valid else valid[0]
    rivals = [other for other in valid if readings[other] != readings[order]]
    if rivals and order != usual:
        pairs = zip(written, readings[order], readings[rivals[0]], strict=True)
        text, one, other = next(pair for pair in pairs if pair[1] != pair[2])
        if rivals[0] != "ymd":
            raise DataError(
                f"In '{name}', '{text}' may have the day first ({one}) or the month first "
                f"({other}). For the day, use {option('dates', 'dmy')}; for the month, 'mdy'."
            )
        message = (
            f"In '{name}', '{text}' is read as {one}. To confirm that, use "
            f"{option('dates', order)}; if the year is first, 'ymd'."
        )
        notes.append(Note(Kind.READING, name, message))
    decided = any(readings[other] != readings[order] for other in ORDERS)
    return dict(zip(written, readings[order], strict=True)), order * decided
