"""Several tables, such as plots and sites, as one frame with a row for each of the finest."""

from __future__ import annotations

import os
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_psem.data.cells import as_number
from bayes_psem.data.frames import column_of, distinct_names, own_frame, respell
from bayes_psem.data.read import read_tables
from bayes_psem.data.table import name_rows
from bayes_psem.data.units import codes_of, leaders
from bayes_psem.errors import DataError, listed, suggest
from bayes_psem.notes import Kind, Note
from bayes_psem.numerics import Array
from bayes_psem.spec.derived import Factor

_REPEATED = 1.5
"""The rows per unit at which a table is taken to be finer than its units, and not mistyped."""


@dataclass(frozen=True)
class Joins:
    """The units that a frame's tables were joined on, and what to tell the user of that."""

    levels: tuple[Factor, ...] = ()
    notes: tuple[str, ...] = ()


class _Part(NamedTuple):
    title: str
    frame: pd.DataFrame


def _parts(data: object, columns: Collection[str]) -> list[_Part]:
    if isinstance(data, Mapping) and data and all(hasattr(t, "columns") for t in data.values()):
        return [_Part(f"'{name}'", own_frame(table)) for name, table in data.items()]
    parts = []
    for k, table in enumerate(data if isinstance(data, list | tuple) else [data], start=1):
        if isinstance(table, str | os.PathLike):
            parts += [_Part(f"'{name}'", own) for name, own in read_tables(table, columns).items()]
        else:
            parts.append(_Part(f"table {k}", own_frame(table)))
    if not parts:
        raise DataError("The data are an empty list. Give a table, or several: [plots, sites].")
    return parts


def _texts(columns: Sequence[pd.Series], name: str) -> tuple[Array, list[str]]:
    """Codes over both columns' rows, with each code's text. Beside a 1, the text 01 is that 1."""
    coded = [distinct_names(column, name) for column in columns]
    numeric = any(column.dtype.kind in "iuf" for column in columns)
    known: dict[object, tuple[int, str]] = {}
    found = []
    for codes, names in coded:
        numbers = [as_number(text) if numeric and len(text) < 16 else None for text in names]
        if len(set(numbers) - {None}) < sum(number is not None for number in numbers):
            numbers = [None] * len(names)  # 1 and 01 are two units of this table
        keys = [text if x is None else x for text, x in zip(names, numbers, strict=True)]
        own = [
            known.setdefault(key, (len(known), text))[0] if text else np.nan
            for key, text in zip(keys, names, strict=True)
        ]
        found.append(np.array([*own, np.nan])[codes])
    return np.concatenate(found), [text for _, text in known.values()]


class _Match:
    """The rows of a `fine` and a `coarse` table, coded by the columns that they are joined on."""

    def __init__(self, fine: _Part, coarse: _Part, keys: Factor) -> None:
        self.fine, self.coarse, self.keys, self.name = fine, coarse, keys, ":".join(keys)
        self._coded = [_texts([column_of(p.frame, k) for p in (fine, coarse)], k) for k in keys]
        codes = codes_of(own for own, _ in self._coded)
        self.rows, self.units = np.split(codes, [len(fine.frame)])
        places = np.full(codes.max(initial=0) + 2, -1)
        places[self.units[self.units >= 0]] = np.flatnonzero(self.units >= 0)
        self.source = places[self.rows]

    def text(self, row: int, coarse: bool = False) -> str:
        """A row's unit."""
        row += len(self.rows) * coarse
        return ":".join(names[int(codes[row])] for codes, names in self._coded)

    @property
    def repeats(self) -> Array:
        """The coarse rows whose unit has come before."""
        return np.flatnonzero(leaders(self.units) != np.arange(len(self.units)))

    @property
    def strays(self) -> Array:
        """The fine rows whose unit the coarse table lacks."""
        return np.flatnonzero((self.rows >= 0) & (self.source < 0))

    def check(self) -> None:
        """Refuse a join that would drop or multiply rows."""
        fine, coarse, name = self.fine.title, self.coarse.title, self.name
        blank = self.coarse.frame.isna().all(axis=1).to_numpy()
        if len(unnamed := np.flatnonzero((self.units < 0) & ~blank)):
            raise DataError(
                f"'{name}' is missing in {name_rows(unnamed)} of {coarse}, so that cannot be "
                "joined. Fill it in, or delete the row."
            )
        if len(again := self.repeats):
            rows = name_rows(np.flatnonzero(self.units == self.units[again[0]]))
            count = len(np.unique(self.units[again])) - 1
            raise DataError(
                f"{name} '{self.text(again[0], True)}' is listed in {rows} of {coarse}"
                + f", and {count:,} more come twice too" * bool(count)
                + f". Joining would multiply the rows of {fine}. Keep one row for each {name}, "
                "or give both tables the further column that tells those rows apart."
            )
        if len(strays := self.strays):
            known = [self.text(int(row), True) for row in np.flatnonzero(self.units >= 0)]
            lacking = list(dict.fromkeys(map(self.text, strays)))
            raise DataError(
                f"{name} {listed(lacking)}, in {name_rows(strays)} of {fine}, "
                f"{'are' if lacking[1:] else 'is'} not in {coarse}. Add a row there, even if its "
                f"other cells are empty. {suggest(lacking[0], known)}".rstrip()
            )


def _match(fine: _Part, coarse: _Part, units: Collection[str], used: Collection[str]) -> _Match:
    """On the shared columns that the model takes as units, and on others only if needed."""
    shared = [name for name in dict.fromkeys(fine.frame.columns) if name in coarse.frame.columns]
    named = tuple(name for name in shared if name in units)
    spare = [name for name in shared if name not in named]
    choices = [named] if named else [(name,) for name in spare if name not in used]
    choices += [(*named, name) for name in spare if named] + [(*named, *spare)]
    matches = [_Match(fine, coarse, keys) for keys in dict.fromkeys(choices)]
    sound = [m for m in matches if not (len(m.repeats) or len(m.strays))]
    if not named and sound:
        # With nothing to go by, a row number that both tables happen to have must not decide.
        return min(sound, key=lambda m: (len(m.keys), -len(np.unique(m.rows))))
    return sound[0] if sound else matches[0]


def _taken(column: pd.Series, rows: Array) -> Any:
    own = column.to_numpy() if isinstance(column.dtype, np.dtype) else column.array
    return pd.api.extensions.take(own, rows, allow_fill=True)


def _stacked(first: pd.Series, second: pd.Series) -> pd.Series:
    """A unit's column, with the units that only the coarser table has."""
    if isinstance(first.dtype, pd.CategoricalDtype):
        new = [value for value in second.unique() if value not in first.cat.categories]
        first = first.cat.add_categories(new)
        second = second.astype(object).astype(first.dtype)
    return pd.concat([first, second], ignore_index=True)


def _check_agree(match: _Match, name: str) -> None:
    both = _Match(match.fine, match.coarse, (name,))
    other = np.append(both.units, -1)[match.source]
    if (clash := (match.source >= 0) & (both.rows >= 0) & (other != both.rows)).any():
        raise DataError(
            f"Both {match.fine.title} and {match.coarse.title} have a column '{name}', and they "
            f"differ in {name_rows(np.flatnonzero(clash))} of the first. Rename one of them."
        )


def _attached(match: _Match, used: Collection[str]) -> tuple[pd.DataFrame, list[str]]:
    """The fine rows with their units' columns, and then a row for each unit that has none."""
    match.check()
    fine, coarse = match.fine.frame, match.coarse.frame
    alone = np.flatnonzero(~np.isin(match.units, match.rows) & (match.units >= 0))
    own, theirs = np.append(np.arange(len(fine)), -1 + 0 * alone), np.append(match.source, alone)
    columns = []
    for name, column in fine.items():
        if name in used and name in coarse.columns and name not in match.keys:
            _check_agree(match, str(name))
            values = _taken(column_of(coarse, str(name)), theirs)
        elif name in match.keys and len(alone):
            values = _stacked(column, coarse[name].iloc[alone])
        else:
            values = _taken(column, own)
        columns.append(pd.Series(values, name=name))
    columns += [
        pd.Series(_taken(column, theirs), name=name)
        for name, column in coarse.items()
        if name not in fine.columns
    ]
    frame = pd.concat(columns, axis=1)
    text = (
        f"The {len(coarse):,} rows of {match.coarse.title} are joined to the {len(fine):,} of "
        f"{match.fine.title} on '{match.name}'."
    )
    if not len(alone):
        return frame.set_axis(fine.index), [Note(Kind.CONVENTION, match.name, text)]
    names = listed(match.text(row, True) for row in alone.tolist())
    text += (
        f" No row there is of {match.name} {names}, which can count only in an equation with "
        f"level({match.name})."
    )
    return frame, [Note(Kind.CONVENTION, match.name, text)]


def _finest(parts: Sequence[_Part], units: Collection[str], used: Collection[str]) -> _Part:
    """The first table, unless another has several rows for each of its rows."""
    base = parts[0]
    for other in sorted(parts[1:], key=lambda part: len(part.frame)):
        if set(base.frame.columns) & set(other.frame.columns):
            match = _match(other, base, units, used)
            named = match.rows[match.rows >= 0]
            crowded = len(named) >= _REPEATED * len(np.unique(named))
            if crowded and (not len(match.repeats) or len(other.frame) > len(base.frame)):
                base = other
    return base


def joined(
    data: object, columns: Collection[str], units: Collection[str]
) -> tuple[pd.DataFrame, Joins]:
    """Whatever was passed as data, for a model that reads `columns` and names `units`."""
    if len(parts := _parts(data, columns)) == 1:
        return parts[0].frame, Joins()
    spelling: list[Note] = []
    for part in parts:
        respell(part.frame, columns, spelling)
    whole = _finest(parts, units, columns)
    rest = sorted((part for part in parts if part is not whole), key=lambda part: -len(part.frame))
    levels, notes = [], list[str](spelling)
    while rest:
        have = set(whole.frame.columns)
        k = next((k for k, part in enumerate(rest) if have & set(part.frame.columns)), None)
        if k is None:
            raise DataError(
                f"There is no column that {rest[0].title} shares with {whole.title}, so they "
                "cannot be joined. Give the column of sites or plots one name in both."
            )
        match = _match(whole, rest.pop(k), units, columns)
        frame, more = _attached(match, columns)
        whole = _Part(whole.title, frame)
        levels.append(match.keys)
        notes += more
    return whole.frame, Joins(tuple(levels), tuple(notes))
