"""One value of a column as JSON, and back, for the values that Parquet would change or refuse.

Loading makes only the types that are listed here. Any other object is kept as its text, which is
all that a model reads of it.
"""

from __future__ import annotations

import datetime as dt
import json
from collections.abc import Callable
from contextlib import suppress
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

_Change = Callable[[Any], Any]
_KINDS: dict[str, tuple[type, _Change, _Change]] = {
    "NA": (type(pd.NA), str, lambda _: pd.NA),
    "NaT": (type(pd.NaT), str, lambda _: pd.NaT),
    "bytes": (bytes, bytes.hex, bytes.fromhex),
    "complex": (complex, str, complex),
    "decimal": (Decimal, str, Decimal),
    "date": (dt.date, str, dt.date.fromisoformat),
    "time": (dt.time, str, dt.time.fromisoformat),
    "datetime": (dt.datetime, str, dt.datetime.fromisoformat),
    "timedelta": (
        dt.timedelta,
        lambda x: [x.days, x.seconds, x.microseconds],
        lambda x: dt.timedelta(*x),
    ),
    "Timestamp": (pd.Timestamp, str, pd.Timestamp),
    "Timedelta": (pd.Timedelta, str, pd.Timedelta),
    "datetime64": (np.datetime64, str, np.datetime64),
    "timedelta64": (
        np.timedelta64,
        lambda x: [int(x.astype(np.int64)), np.datetime_data(x.dtype)[0]],
        lambda x: np.timedelta64(*x),
    ),
    "period": (pd.Period, lambda x: [str(x), x.freqstr], lambda x: pd.Period(*x)),
    "interval": (
        pd.Interval,
        lambda x: [_tagged(x.left), _tagged(x.right), x.closed],
        lambda x: pd.Interval(*map(_untagged, x)),
    ),
    "tuple": (tuple, lambda x: [*map(_tagged, x)], lambda x: tuple(map(_untagged, x))),
    "list": (list, lambda x: [*map(_tagged, x)], lambda x: [*map(_untagged, x)]),
}
_TAGS = {kind: tag for tag, (kind, _, _) in _KINDS.items()}


def _tagged(value: Any) -> Any:
    if isinstance(value, float | np.floating):
        return float(value)
    if isinstance(value, np.generic) and value.dtype.kind in "biuc":
        value = value.item()
    if value is None or type(value) in (bool, int, str):
        return value
    if tag := _TAGS.get(type(value)):
        # A level's name is its text, so a value whose text would change is kept as that text.
        with suppress(ValueError, TypeError, OverflowError, RecursionError):
            found = [tag, _KINDS[tag][1](value)]
            if str(_untagged(found)) == str(value):
                return found
    return str(value)


def _untagged(value: Any) -> Any:
    return _KINDS[value[0]][2](value[1]) if isinstance(value, list) else value


def dumped(value: Any) -> str:
    """A value as JSON text."""
    return json.dumps(_tagged(value))


def loaded(text: str) -> Any:
    """The inverse of `dumped`."""
    return _untagged(json.loads(text))
