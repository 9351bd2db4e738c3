"""Other data, coded as a model's own were."""

from __future__ import annotations

from collections.abc import Collection, Iterable

import numpy as np
import pandas as pd

from bayes_psem.data.cells import as_number, folded
from bayes_psem.data.days import same_dates
from bayes_psem.data.frames import column_of, distinct_names, encode, respell
from bayes_psem.data.table import Table, name_rows
from bayes_psem.data.text_columns import without_gaps
from bayes_psem.errors import DataError, listed, suggest, warn
from bayes_psem.notes import Kind, Note
from bayes_psem.numerics import Array


def like(
    table: Table,
    frame: pd.DataFrame,
    names: Iterable[str],
    closed: Collection[str],
    open_: Collection[str],
) -> Table:
    """The named columns of `frame`. Those in `closed` allow no new level, and `open_` any."""
    values, levels = {}, dict(table.levels)
    notes: list[Note] = []
    frame, names = frame.copy(deep=False), list(names)
    respell(frame, names, notes)
    for name in names:
        if name not in frame.columns:
            raise DataError(f"The new data have no column '{name}'. {suggest(name, frame.columns)}")
        if name in table.days:
            values[name] = table.days[name].count(column_of(frame, name), name, notes)
        elif name in table.levels:
            values[name], levels[name] = _coded(frame, name, table.levels[name], notes)
            if name in table.scores:
                for level in levels[name][len(table.levels[name]) :]:
                    raise _unseen(table, name, level)
                values[name] = table.scores[name].at(values[name], levels[name])
        else:
            values[name], found = encode(column_of(frame, name), name, name in open_, notes)
            if found is not None:
                values[name] = _as_numbers(name, values[name], found, name in open_, table)
        if (infinite := np.isinf(values[name])).any():
            raise DataError(f"'{name}' is infinite in {name_rows(np.flatnonzero(infinite))}.")
    made = Table(values, levels, np.arange(len(frame)), table.days, table.scores)
    for name in (n for n in values if n in closed or (n in levels and n not in open_)):
        if len(unseen := np.setdiff1d(made.codes(name), table.codes(name))):
            raise _unseen(table, name, made.level(name, unseen[0]))
    for note in notes:
        warn(note)
    return made


def _unseen(table: Table, name: str, level: str) -> DataError:
    known = listed((table.level(name, code) for code in table.codes(name)), 10)
    return DataError(
        f"'{name}' has the level '{level}', which the model was not fitted to. It knows {known}."
    )


def _coded(
    frame: pd.DataFrame, name: str, known: tuple[str, ...], notes: list[Note]
) -> tuple[Array, tuple[str, ...]]:
    """Codes that continue `known`. Whatever the model took as a level is that level here too."""
    column = column_of(frame, name)
    codes, found = distinct_names(column, name)
    position = {level: i for i, level in enumerate(known)}
    if column.dtype.kind in "iuf":
        # A file in which the only sites are 01 and 02 is read as numbers.
        spelled = {as_number(level): level for level in known if len(level) < 16}
        found = [text if text in position else spelled.get(float(text), text) for text in found]
    elif not position.keys() >= set(found):
        found = same_dates(found, known)
    new = [text for text in found if text not in position]
    if not isinstance(column.dtype, pd.CategoricalDtype):
        new = without_gaps(name, new, notes)
    alike = {folded(level): level for level in known}
    for text in [text for text in new if text and folded(text) in alike][:1]:
        message = f"In '{name}', '{text}' is taken as a new level, not '{alike[folded(text)]}'."
        notes.append(Note(Kind.READING, name, message))
    levels = (*known, *sorted(filter(None, new)))
    position = {level: i for i, level in enumerate(levels)}
    return np.array([*(position.get(text, np.nan) for text in found), np.nan])[codes], levels


def _as_numbers(name: str, codes: Array, found: tuple[str, ...], free: bool, table: Table) -> Array:
    """Text in a column that was numeric. Only a grouping column may have it, as new groups."""
    numbers = [as_number(level) for level in found]
    if None in numbers and not free:
        raise DataError(f"'{name}' held numbers, but now has '{found[numbers.index(None)]}'.")
    beyond = np.nanmax([*table.values[name], *(n for n in numbers if n is not None)]) + 1
    lookup = np.array([*(beyond + i if n is None else n for i, n in enumerate(numbers)), np.nan])
    return lookup[np.nan_to_num(codes, nan=-1).astype(int)]


def decoded(table: Table, name: str, values: Array) -> Array | pd.Index | pd.Categorical:
    """A column as the user would write it."""
    if name in table.days:
        return table.days[name].restore(values, name)
    if name not in table.levels:
        return values
    if name in table.scores:
        return table.scores[name].restore(values)
    return pd.Categorical.from_codes(np.nan_to_num(values, nan=-1).astype(int), table.levels[name])
