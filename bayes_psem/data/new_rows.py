"""Other data, coded as a model's own were."""

from __future__ import annotations

from collections.abc import Collection, Iterable
from typing import Any

import numpy as np
import pandas as pd

from bayes_psem.data.frames import as_number, encode, level_name
from bayes_psem.data.table import Table, name_rows
from bayes_psem.errors import DataError, listed, suggest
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
    for name in names:
        if name not in frame.columns:
            raise DataError(f"The new data have no column '{name}'. {suggest(name, frame.columns)}")
        if name in table.levels:
            values[name], levels[name] = _coded(frame, name, table.levels[name])
        else:
            values[name], found = encode(frame, name, name in open_)
            if found is not None:
                values[name] = _as_numbers(name, values[name], found, name in open_, table)
        if (infinite := np.isinf(values[name])).any():
            raise DataError(f"'{name}' is infinite in {name_rows(np.flatnonzero(infinite))}.")
    made = Table(values, levels, np.arange(len(frame)))
    for name in (n for n in values if n in closed or (n in levels and n not in open_)):
        if len(unseen := np.setdiff1d(made.codes(name), table.codes(name))):
            known = listed((table.level(name, code) for code in table.codes(name)), 10)
            raise DataError(
                f"'{name}' has the level '{made.level(name, unseen[0])}', which the model was not "
                f"fitted to. It knows {known}."
            )
    return made


def _coded(frame: pd.DataFrame, name: str, known: tuple[str, ...]) -> tuple[Array, tuple[str, ...]]:
    codes, found = encode(frame, name, True)
    if found is None:
        distinct = np.unique(codes[~np.isnan(codes)])
        found, codes = (
            tuple(map(level_name, distinct)),
            np.searchsorted(distinct, codes) + 0 * codes,
        )
    levels = tuple(dict.fromkeys((*known, *found)))
    position = {level: i for i, level in enumerate(levels)}
    lookup = np.array([*(position[level] for level in found), np.nan])
    return lookup[np.nan_to_num(codes, nan=-1).astype(int)], levels


def _as_numbers(name: str, codes: Array, found: tuple[str, ...], free: bool, table: Table) -> Array:
    """Text in a column that was numeric. Only a grouping column may have it, as new groups."""
    numbers = [as_number(level) for level in found]
    if None in numbers and not free:
        raise DataError(f"'{name}' held numbers, but now has '{found[numbers.index(None)]}'.")
    beyond = np.nanmax([*table.values[name], *(n for n in numbers if n is not None)]) + 1
    lookup = np.array([*(beyond + i if n is None else n for i, n in enumerate(numbers)), np.nan])
    return lookup[np.nan_to_num(codes, nan=-1).astype(int)]


def decoded(table: Table, name: str, values: Array) -> Any:
    """A column as the user would write it."""
    if name not in table.levels:
        return values
    return pd.Categorical.from_codes(np.nan_to_num(values, nan=-1).astype(int), table.levels[name])
