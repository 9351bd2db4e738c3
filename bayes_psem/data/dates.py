"""Dates as whole days since 1970."""

from __future__ import annotations

import datetime as dt
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayes_psem.data.cells import MISSING, is_number, level_name, option
from bayes_psem.errors import DataError
from bayes_psem.numerics import Array

ORDERS = ("dmy", "mdy", "ymd")
_EPOCH = dt.date(1970, 1, 1)
_MONTHS = "january february march april may june july august september october november december"
_NUMBERS = {m[:n]: i for i, m in enumerate(_MONTHS.split(), 1) for n in (3, 4, len(m))}
_PART = r"([0-9]{1,4}|[a-z]{3,9})(?:st|nd|rd|th)?"
_CLOCK = r"[0-9]{1,2}:[0-9]{2}[0-9:.,]*(?: ?[ap]m)?"
_DATE = re.compile(
    rf"{_PART}[-/., ]+{_PART}[-/., ]+([0-9]{{1,4}})"
    rf"(?:(?:t|,? +)({_CLOCK})(?: ?(?:z|utc|gmt|[-+][0-9:]{{2,5}}))?)?",
    re.IGNORECASE,
)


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


def date_text(day: float) -> str:
    """A count of days as a date."""
    return str(np.datetime64(int(day), "D"))


def as_days(
    column: pd.Series, name: str, notes: list[str], usual: str | None = None
) -> tuple[Array, str] | None:
    """A column's days and the order they were written in, or None if it holds no dates.

    `usual` is the order to take where the cells allow it.
    """
    if column.dtype.kind in "biufc":
        return None
    try:
        codes, distinct = pd.factorize(column)
    except (TypeError, NotImplementedError):
        return None
    names = [level_name(value) for value in distinct]
    written = [text for text in names if text.casefold() not in MISSING]
    if all(map(is_number, written)) or not any(map(is_date, written)):
        return None
    readings = {order: [parse_date(text, order) for text in written] for order in ORDERS}
    valid = [order for order, dates in readings.items() if None not in dates]
    if not valid:
        best = min(readings.values(), key=lambda dates: dates.count(None))
        bad = written[best.index(None)]
        raise DataError(
            f"'{name}' holds dates, but row {np.argmax(codes == names.index(bad)) + 1} is '{bad}', "
            "which is no date in the order of the others. Correct it, or leave it empty."
        )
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
        notes.append(
            f"In '{name}', '{text}' is read as {one}. To confirm that, use "
            f"{option('dates', order)}; if the year is first, 'ymd'."
        )
    if len(_clocks(written)) > 1:
        notes.append(f"'{name}' is counted in whole days, so its times of day are ignored.")
    days = {t: (d - _EPOCH).days for t, d in zip(written, readings[order], strict=True) if d}
    decided = any(readings[other] != readings[order] for other in ORDERS)
    return np.array([*(days.get(t, np.nan) for t in names), np.nan])[codes], order * decided


def _clocks(written: Sequence[str]) -> set[str]:
    found = (_DATE.fullmatch(text) for text in written)
    return {(match[4] or "").rstrip("0:.") for match in found if match}
