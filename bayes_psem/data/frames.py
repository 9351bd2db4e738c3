"""Whatever the user passed as data, as our own pandas frame and its columns as numbers."""

from __future__ import annotations

import os
from collections.abc import Collection
from enum import Enum, auto

import numpy as np
import pandas as pd

from bayes_psem.data.cells import folded, level_name, option
from bayes_psem.data.foreign import as_frame
from bayes_psem.data.read import read_data
from bayes_psem.data.text_columns import check_levels, numbers_in, without_gaps
from bayes_psem.errors import DataError, suggest, warn
from bayes_psem.notes import Kind, Note
from bayes_psem.numerics import Array
from bayes_psem.spec.expressions import number_text


class Use(Enum):
    """What a model asks of a column. Where it has several uses, the one listed last decides."""

    LABELS = auto()
    """It only tells groups apart."""
    TERM = auto()
    """It is a cause as it stands, so numbers and levels will both do."""
    BINARY = auto()
    """It is a response with two values."""
    RANKS = auto()
    """It is an ordinal response."""
    NUMBERS = auto()
    """Only numbers will do."""
    TIME = auto()
    """It is the time of a series."""


def own_frame(data: object) -> pd.DataFrame:
    """A private copy of a pandas frame, a polars frame, a mapping of columns or a file."""
    return read_data(data) if isinstance(data, str | os.PathLike) else as_frame(data)


def respell(frame: pd.DataFrame, names: Collection[str], notes: list[Note]) -> None:
    """Rename, in our own frame, each column that is one of `names` but for case or spaces.

    Short names are left alone, since `n` and `N` are often two things.
    """

    def key(name: str) -> str:
        return folded(name).replace(" ", "")

    present = set(frame.columns.tolist())
    for name in (name for name in names if name not in present and len(name) > 2):
        found = [column for column in frame.columns if key(column) == key(name)]
        if len(found) == 1 and sum(key(other) == key(name) for other in names) == 1:
            frame.columns = frame.columns.where(frame.columns != found[0], name)
            message = f"There is no column '{name}', so '{found[0]}' is taken for it."
            notes.append(Note(Kind.CONVENTION, name, message))


def column_of(frame: pd.DataFrame, name: str) -> pd.Series:
    """The one column of a name."""
    column = frame[name]
    if isinstance(column, pd.DataFrame):
        places = np.flatnonzero(frame.columns == name) + 1
        raise DataError(
            f"The data have {len(places)} columns named '{name}' (columns "
            f"{', '.join(map(str, places))}). Rename one, with read_data(..., rename="
            f"{{{places[-1]}: 'other'}}) or --rename {places[-1]}=other."
        )
    return column


def distinct_names(column: pd.Series, name: str) -> tuple[Array, list[str]]:
    """Each row's code, or -1 for a gap, and the text of each code."""
    try:
        codes, distinct = pd.factorize(column)
    except (TypeError, NotImplementedError):
        raise DataError(f"'{name}' holds lists or other objects, not numbers or text.") from None
    names = [level_name(value) for value in distinct]
    position = {text: i for i, text in enumerate(dict.fromkeys(names))}
    return np.array([*map(position.get, names), -1])[codes], list(position)


def encode(
    column: pd.Series, name: str, as_labels: bool, notes: list[Note]
) -> tuple[Array, tuple[str, ...] | None]:
    """A column as floats, with NaN for gaps. For a factor, they are codes of the levels returned.

    `as_labels` says that the model uses the column only to tell groups apart. What the user should
    be told is added to `notes`. A categorical column's levels are never questioned.
    """
    kind = column.dtype.kind
    if isinstance(column.dtype, pd.CategoricalDtype):
        names = [level_name(level) for level in column.cat.categories]
        return _coded(column.cat.codes.to_numpy(), names, sort=False)
    if kind in "biuf":
        gaps = {} if isinstance(column.dtype, np.dtype) else {"na_value": np.nan}
        values = column.to_numpy(dtype=float, copy=True, **gaps)
        # Long identifiers would collide as floats.
        if not (as_labels and kind in "iu" and np.any(np.abs(values) >= 2**53)):
            return _checked(name, values, notes), None
    elif kind == "c" and not as_labels:
        raise DataError(
            f"'{name}' holds {column.dtype} values. Convert it to plain numbers, or write "
            f"C({name}) for a factor."
        )
    if column.dtype == object and pd.api.types.infer_dtype(column) == "boolean":
        return column.astype("boolean").to_numpy(dtype=float, na_value=np.nan), None
    codes, names = distinct_names(column, name)
    if (numbers := numbers_in(name, codes, names, as_labels, notes)) is not None:
        return _checked(name, numbers[codes], notes), None
    names = without_gaps(name, names, notes)
    check_levels(name, names, notes)
    return _coded(codes, names, sort=True)


def _checked(name: str, values: Array, notes: list[Note]) -> Array:
    """The same numbers, with a note if the lowest looks like a code for a missing value."""
    lowest = np.fmin.reduce(values, initial=0.0)
    if lowest in (-999, -9999, -99999) and not np.any((values > lowest) & (values < lowest / 4)):
        message = (
            f"In '{name}', {lowest:.0f} is taken as a number. If it means missing, use "
            f"{option('na', f'{lowest:.0f}')}."
        )
        notes.append(Note(Kind.READING, name, message))
    return values


def _coded(codes: Array, names: list[str], sort: bool) -> tuple[Array, tuple[str, ...]]:
    levels = [name for name in dict.fromkeys(sorted(names) if sort else names) if name]
    position = {level: float(i) for i, level in enumerate(levels)}
    return np.array([*(position.get(n, np.nan) for n in names), np.nan])[codes], tuple(levels)


def group_labels(frame: pd.DataFrame, name: str, rows: Array) -> Array:
    """Each row's level of a column, as text. None of `rows` may lack one."""
    if not isinstance(name, str) or name not in frame.columns:
        raise DataError(f"No column '{name}'. {suggest(str(name), frame.columns)}")
    notes: list[Note] = []
    codes, levels = encode(column_of(frame, name), name, True, notes)
    for note in notes:
        warn(note)
    if (gaps := np.isnan(codes[rows])).any():
        raise DataError(f"'{name}' is missing in row {rows[gaps][0] + 1}, so that has no group.")
    distinct, inverse = np.unique(np.nan_to_num(codes), return_inverse=True)
    names = [levels[int(code)] if levels else number_text(code) for code in distinct]
    return np.array(names, dtype=object)[inverse]
