"""Which rows a model keeps, and what to tell the user of the others."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bayes_psem.compiler.derived import Derived
from bayes_psem.compiler.nesting import Nesting
from bayes_psem.data.table import Table
from bayes_psem.data.units import is_leader, unit_codes, unit_name
from bayes_psem.errors import DataError, listed
from bayes_psem.notes import Kind, Note
from bayes_psem.numerics import Array
from bayes_psem.spec import Spec
from bayes_psem.spec.derived import Factor, written

_MODE_NOTES = {
    "district": (
        "Each district and claim drops the rows with gaps in its own columns, so their n differ."
    ),
    "fiml": (
        "Those of modelled variables are integrated out, which is right if a value's being missing "
        "depends only on what was observed. A cause can be made one with 'x ~ 1'."
    ),
    "impute": (
        "sample() imputes those of modelled variables, and a cause can be made one with 'x ~ 1'. "
        "fit() and msep() use each district's or claim's complete rows."
    ),
}


class Kept(NamedTuple):
    """`offered` counts the rows that only missing values could have lost."""

    table: Table
    offered: int
    warnings: list[str]


def _complete(table: Table, names: Collection[str]) -> Array:
    found = np.ones(len(table), dtype=bool)
    for name in names:
        found &= ~np.isnan(table.values[name])
    return found


def _stand_ins(table: Table, names: Sequence[str], nesting: Nesting) -> Array:
    """The rows that only hold a coarser unit, such as a site with no plots."""
    finest = [name for name in names if not nesting.home(name)]
    if not (nesting and finest):
        return np.zeros(len(table), dtype=bool)
    blank = np.isnan([table.values[name] for name in finest]).all(axis=0)
    alone = np.zeros(len(table), dtype=bool)
    for codes in (unit_codes(table.values, level) for level in nesting.levels):
        alone |= (codes >= 0) & ~np.isin(codes, codes[~blank])
    return np.asarray(blank & alone)


def _without_lags(table: Table, derived: Derived) -> Array:
    """The rows that have a time, but no earlier row for some lag."""
    found = np.zeros(len(table), dtype=bool)
    for lookup in {replace(own, variable="") for own in derived.lags.values()}:
        lacking = np.flatnonzero(lookup.sources(table.values) < 0)
        found[lacking] |= lookup.series(table.take(lacking).values) >= 0
    return found


def _lost_units(table: Table, level: Factor, usable: Array, early: Array) -> list[str]:
    codes = unit_codes(table.values, level)
    every = is_leader(table.values, level, ~early)
    if not len(lost := np.flatnonzero(every & ~np.isin(codes, codes[usable]))):
        return []
    names = listed(unit_name(table, level, row) for row in lost.tolist())
    text = (
        f"{len(lost):,} of {every.sum():,} levels of '{written(level)}' were dropped for missing "
        f"values: {names}."
    )
    return [Note(Kind.DROPPED, "", text)]


def keep_rows(
    specs: Collection[Spec],
    table: Table,
    names: Sequence[str],
    nesting: Nesting,
    derived: Derived,
    missing: str,
    group: str | None,
    read: Sequence[str],
) -> Kept:
    """The rows that are complete on as many of `names` as `missing` asks for.

    A unit that has no such row, but is complete at its own level, keeps one with its finer
    responses blank. `read` holds what was doubtful in reading the columns.
    """
    responses = {e.node: e.level for spec in specs for e in spec.equations if not e.unseen}
    given = [name for name in names if name not in responses]
    modes = {"drop": list(names), "impute": given, "fiml": given}
    needed = modes.get(missing, [group] if group else [])
    spare, early = _stand_ins(table, names, nesting), _without_lags(table, derived)
    offered, kept, warnings = ~(spare | early), _complete(table, needed) & ~spare, list[str]()
    if missing == "fiml" and not nesting:
        kept &= ~np.isnan([table.values[name] for name in names if name in responses]).all(axis=0)
    used, values = int(kept.sum()), dict(table.values)
    for level in (level for level in (*nesting.levels, ())[::-1] if level in responses.values()):
        usable = _complete(table, [n for n in needed if nesting.within(level, nesting.home(n))])
        for node in (node for node, own in responses.items() if own == level and nesting):
            values[node] = np.where(usable, values[node], np.nan)
        if level:
            codes = unit_codes(values, level)
            kept = kept | is_leader(values, level, usable & ~np.isin(codes, codes[kept]))
            warnings += _lost_units(table, level, usable, early)
    gaps = {n: count for n in names if (count := int(np.isnan(table.values[n][offered]).sum()))}
    counts, total = ", ".join(f"'{name}': {count:,}" for name, count in gaps.items()), offered.sum()
    if kept.sum() < 2 or total in gaps.values():
        cause = f" are complete (missing values in {counts})" if gaps else ""
        few = f"Too few rows: {_complete(table, names).sum()} of {len(table)}{cause}."
        raise DataError(" ".join([few, *read]))
    if (count := int(np.sum(early & ~spare))) and any(own.steps for own in derived.lags.values()):
        *others, last = (name for name, own in derived.lags.items() if own.steps)
        lacking = f"{', '.join(others)} or {last}" if others else last
        text = (
            f"{count:,} of {np.sum(~spare):,} rows start a series or follow a gap in it, and so "
            f"lack {lacking}. They are "
            "dropped, and serve only as the lags of later rows."
        )
        warnings.append(Note(Kind.DROPPED, "", text))
    if used < total and (missing == "fiml" or any(name in needed for name in gaps)):
        text = (
            f"{total - used:,} of {total:,} rows were dropped for missing values ({counts}), and "
            f"{used:,} are used."
        )
        warnings.append(Note(Kind.DROPPED, "", text))
    if gaps and missing in _MODE_NOTES:
        warnings.append(f"There are missing values ({counts}). {_MODE_NOTES[missing]}")
    table = replace(table, values=values)
    return Kept(table if kept.all() else table.take(kept), int(total), warnings)
