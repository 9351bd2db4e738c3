"""Whatever the user passed as data, as our own pandas frame and its columns as numbers."""

from __future__ import annotations

import os
import unicodedata
from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayes_psem.data.read import read_data
from bayes_psem.errors import DataError, suggest
from bayes_psem.numerics import Array
from bayes_psem.spec.expressions import number_text

MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "nan", "null", "none", "<na>", "#n/a", ".", "-", "--", "?", "missing"}
)
"""Spellings of a missing number, in lower case. Among words they are words."""


def own_frame(data: Any) -> pd.DataFrame:
    """A private copy of a pandas frame, a polars frame, a mapping of columns or a file."""
    if isinstance(data, str | os.PathLike):
        return read_data(data)
    if type(data).__module__.startswith("polars") and hasattr(data, "to_pandas"):
        data = data.to_pandas()
    elif isinstance(data, Mapping):
        try:
            data = pd.DataFrame(data)
        except (ValueError, TypeError) as error:
            raise DataError(f"These columns do not make a table: {error}") from None
    if not isinstance(data, pd.DataFrame):
        raise DataError(
            "The data must be a pandas or polars frame or a file's path, not "
            f"{type(data).__name__}."
        )
    frame = data.copy()
    frame.columns = pd.Index([unicodedata.normalize("NFC", str(name)) for name in data.columns])
    return frame


def level_name(value: object) -> str:
    """A factor level as text; whole numbers lose their decimal point."""
    if isinstance(value, float | np.floating):
        return number_text(float(value))
    return unicodedata.normalize("NFC", str(value)).strip()


def encode(frame: pd.DataFrame, name: str, as_labels: bool) -> tuple[Array, tuple[str, ...] | None]:
    """A column as floats, with NaN for gaps. For a factor, they are codes of the levels returned.

    `as_labels` says that the model uses the column only to tell groups apart.
    """
    column = frame[name]
    if isinstance(column, pd.DataFrame):
        raise DataError(f"The data have {column.shape[1]} columns named '{name}'. Rename one.")
    kind = column.dtype.kind
    if isinstance(column.dtype, pd.CategoricalDtype):
        names = [level_name(level) for level in column.cat.categories]
        return _coded(column.cat.codes.to_numpy(), names, sort=False)
    if kind in "biuf":
        values = column.to_numpy(dtype=float, na_value=np.nan)
        # Long identifiers would collide as floats.
        if not (as_labels and kind in "iu" and np.any(np.abs(values) >= 2**53)):
            return values, None
    elif kind in "cmM" and not as_labels:
        raise DataError(
            f"'{name}' holds {column.dtype} values. Convert it to plain numbers, such as days "
            f"since the start, or write C({name}) for a factor."
        )
    try:
        codes, distinct = pd.factorize(column)
    except (TypeError, NotImplementedError):
        raise DataError(f"'{name}' holds lists or other objects, not numbers or text.") from None
    if len(distinct) and all(isinstance(value, bool | np.bool_) for value in distinct):
        return np.append(np.asarray(distinct, dtype=float), np.nan)[codes], None
    names = [level_name(value) for value in distinct]
    numbers = _numbers(name, codes, names, as_labels)
    return _coded(codes, names, sort=True) if numbers is None else (numbers[codes], None)


def _coded(codes: Array, names: list[str], sort: bool) -> tuple[Array, tuple[str, ...]]:
    levels = [name for name in dict.fromkeys(sorted(names) if sort else names) if name]
    position = {level: float(i) for i, level in enumerate(levels)}
    return np.array([*(position.get(n, np.nan) for n in names), np.nan])[codes], tuple(levels)


def as_number(text: str) -> float | None:
    """The number that a cell spells, if it spells one."""
    try:
        return None if "_" in text else float(text.replace("\u2212", "-"))
    except ValueError:
        return None


def _numbers(name: str, codes: Array, names: list[str], as_labels: bool) -> Array | None:
    """The values of text that spells numbers, then a NaN for code -1; None for real text."""
    gaps = [text.casefold() in MISSING for text in names]
    parsed = [np.nan if gap else as_number(text) for text, gap in zip(names, gaps, strict=True)]
    words = [i for i, value in enumerate(parsed) if value is None]
    found = Counter(v for v, gap in zip(parsed, gaps, strict=True) if v is not None and not gap)
    if as_labels:
        # Identifiers such as 1.1 and 1.10 must stay apart, and a site may be called NA.
        exact = not words and not any(gaps) and len(found) == len(names)
        return np.array([*parsed, np.nan]) if exact else None
    if not words:
        return np.array([*parsed, np.nan]) if found or not names else None
    stray = np.isin(codes, words)
    numeric = np.isin(codes, [i for i, gap in enumerate(gaps) if not gap]) & ~stray
    decimal_commas = all(as_number(names[i].replace(",", ".")) is not None for i in words)
    if decimal_commas or (len(found) > 1 and numeric.sum() >= stray.sum()):
        row = int(np.argmax(stray))
        raise DataError(
            f"'{name}' holds numbers, but row {row + 1} is '{names[codes[row]]}' "
            f"({stray.sum()} such cell{'s' * int(stray.sum() > 1)} in all). Correct it, or leave "
            f"it empty if it is missing. If the values are labels, write C({name})."
        )
    return None


def group_labels(frame: pd.DataFrame, name: str, rows: Array) -> Array:
    """Each row's level of a column, as text. None of `rows` may lack one."""
    if not isinstance(name, str) or name not in frame.columns:
        raise DataError(f"No column '{name}'. {suggest(str(name), frame.columns)}")
    codes, levels = encode(frame, name, as_labels=True)
    if (gaps := np.isnan(codes[rows])).any():
        raise DataError(f"'{name}' is missing in row {rows[gaps][0] + 1}, so that has no group.")
    distinct, inverse = np.unique(np.nan_to_num(codes), return_inverse=True)
    names = [levels[int(code)] if levels else number_text(code) for code in distinct]
    return np.array(names, dtype=object)[inverse]
