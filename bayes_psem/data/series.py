"""Find each row's earlier rows by their times, whatever the order of the rows."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayes_psem.data.arithmetic import Values
from bayes_psem.data.days import Calendar
from bayes_psem.data.table import Table
from bayes_psem.data.units import leaders, unit_codes, unit_name
from bayes_psem.numerics import Array
from bayes_psem.spec.derived import CALENDAR_STEPS, Clock, Factor, Lag, written
from bayes_psem.spec.expressions import number_text
from bayes_psem.spec.tokens import quote

STEP = "`time` in steps"
"""The column that holds each row's time, counted in the clock's steps."""

_DAYS = {"day": 1.0, "week": 7.0}
_TICKS = 1e6
"""Times closer than one step over this are the same, so that 0.3 - 0.1 finds 0.2."""
_SPARSE = 4
"""The cells per row beyond which a grid of series by times is too empty to lay out."""


def with_steps(table: Table, clock: Clock) -> Table:
    """The table with its `STEP` column."""
    time, counted = table.values[clock.name], table.days.get(clock.name)
    if clock.name in table.levels:
        raise clock.at.data_error(
            f"The time '{clock.name}' must hold numbers or dates, and has "
            f"'{table.levels[clock.name][0]}'. Number the visits, or write dates as 2024-05-31."
        )
    if clock.step not in CALENDAR_STEPS:
        steps = time / float(clock.step)
    elif counted and clock.step in _DAYS:
        steps = time / _DAYS[clock.step]
    elif isinstance(counted, Calendar):
        dates = counted.restore(time, clock.name)
        years, months = (np.asarray(x, dtype=float) for x in (dates.year, dates.month))
        steps = years if clock.step == "year" else 12 * years + months
    else:
        raise clock.at.data_error(
            f"A step of a {clock.step} needs dates, and '{clock.name}' holds none. Give step= as a "
            "number, or leave it out."
        )
    return replace(table, values={**table.values, STEP: steps})


def _rows_at(series: Array, time: Array, steps: int, seen: Array | bool) -> Array:
    """The first row that is `seen` so many steps before each in its series, or -1."""
    now, times = pd.factorize(time)
    ticks = np.round((times - times.min(initial=np.inf)) * _TICKS)
    places, distinct = pd.factorize(ticks)
    earlier = pd.Index(distinct).get_indexer(ticks - steps * _TICKS)
    # A cell is a series and a time. Each series' cell 0 stays empty, for a time that is absent.
    first = (series + 1) * (len(distinct) + 1) + 1
    own, wanted = (first + np.append(codes, -1)[now] for codes in (places, earlier))
    if own.max(initial=0) > _SPARSE * len(own):
        own, wanted = np.split(pd.factorize(np.append(own, wanted))[0], 2)
    cells = np.full(max(own.max(initial=0), wanted.max(initial=0)) + 1, -1)
    rows = np.flatnonzero((series >= 0) & seen)[::-1]
    cells[own[rows]] = rows
    return np.asarray(cells[wanted])


@dataclass(frozen=True)
class Lookup:
    """How a lag is found: `steps` back within a `unit`, or with 0 steps at the unit's start."""

    variable: str
    steps: int
    unit: Factor

    def series(self, values: Values) -> Array:
        """Each row's series, or -1 if it cannot be placed in one."""
        untimed = np.isnan(values[STEP])
        if self.unit and not untimed.any():
            return unit_codes(values, self.unit)
        return unit_codes({**values, STEP: np.where(untimed, np.nan, 0.0)}, (*self.unit, STEP))

    def sources(self, values: Values, seen: Array | bool = True) -> Array:
        """For each row, the row that holds its lag and is `seen`, or -1."""
        series, time = self.series(values), values[STEP]
        if not self.steps:
            usable, order = (series >= 0) & seen, np.argsort(time, kind="stable")
            found = np.empty(len(order), dtype=int)
            found[order] = order[leaders(series[order], usable[order])]
            return np.where(usable[found], found, -1)
        return _rows_at(series, time, self.steps, seen)


def check_times(table: Table, clock: Clock) -> None:
    """Refuse a series with two rows at one time."""
    first = _rows_at(Lookup("", 0, clock.unit).series(table.values), table.values[STEP], 0, True)
    if not len(again := np.flatnonzero((first >= 0) & (first != np.arange(len(table))))):
        return
    row, count = again[0], len(np.unique(first[again]))
    place = f" in the series '{unit_name(table, clock.unit, row)}'" if clock.unit else ""
    more = f", and {count - 1:,} more time{'s do' if count > 2 else ' does'} too" * (count > 1)
    wider = written((*clock.unit, "plot" if clock.unit else "site"))
    raise clock.at.data_error(
        f"'{clock.name}' is {unit_name(table, (clock.name,), row)} in "
        f"{table.where(first == first[row])}{place}, so it comes more than once{more}. A series "
        "has one row at each time. Name all that tells the series apart, as in "
        f"{quote(clock.name)}: time(unit={wider}), or average those rows."
    )


def nothing_found(table: Table, clock: Clock, lag: Lag, lookup: Lookup) -> str:
    """Why no row has a lag, and what would find some."""
    series, time = lookup.series(table.values), table.values[clock.name]
    order = np.lexsort([time, series])
    gaps = np.diff(time[order])[(np.diff(series[order]) == 0) & (series[order][1:] >= 0)]
    start = f"No row has a value of {lag}."
    if not len(gaps := np.round(gaps[gaps > 0], 6)):
        return f"{start} Each series has only one time, so check the unit in '{clock}'."
    usual, dated = float(pd.Series(gaps).mode()[0]), clock.name in table.days
    step = number_text(usual)
    if dated and (28 <= usual <= 31 or 330 <= usual <= 400):
        step = "month" if usual < 40 else "year"
    if step == clock.step or (dated and _DAYS.get(clock.step) == usual):
        return f"{start} No series has '{lag.variable}' that many steps before another row."
    return (
        f"{start} A step is {clock.step}{' day' * (dated and clock.step == '1')}, but successive "
        f"rows are mostly {number_text(usual)}{' days' * dated} apart. Write "
        f"{replace(clock, step=step)}"
    )


def with_lag(table: Table, lag: Lag, sources: Array) -> Table:
    """The table with a lag's column, coded as its variable is."""
    x = table.values[lag.variable]
    coding = {
        part: {**own, lag: own[lag.variable]}
        for part in ("levels", "days", "scores")
        if lag.variable in (own := getattr(table, part))
    }
    values = {**table.values, lag: np.where(sources < 0, np.nan, x[sources])}
    return replace(table, values=values, **coding)  # type: ignore[arg-type]
