"""`Derived`: the columns that are worked out from other rows, and how to work them out again."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from bayes_psem.compiler.nesting import Nesting
from bayes_psem.data import series
from bayes_psem.data.arithmetic import Values, freeze
from bayes_psem.data.design import by_level
from bayes_psem.data.frames import column_of, respell
from bayes_psem.data.new_rows import like
from bayes_psem.data.series import STEP, Lookup
from bayes_psem.data.table import Table
from bayes_psem.data.units import Mean
from bayes_psem.errors import DataError, listed
from bayes_psem.numerics import Array
from bayes_psem.spec import Spec
from bayes_psem.spec.derived import Clock, Lag, factor_of, means_in
from bayes_psem.spec.expressions import Expr


@dataclass(frozen=True)
class Derived:
    """`lags` and `means` are keyed by their columns' names.

    The means include those that only a claim or a saturated model would use.
    """

    clock: Clock | None = None
    lags: Mapping[str, Lookup] = field(default_factory=dict)
    means: Mapping[str, Mean] = field(default_factory=dict)

    def __contains__(self, name: str) -> bool:
        return name in self.lags or name in self.means or name == STEP

    def means_of(self, expressions: Iterable[Expr]) -> dict[str, Mean]:
        """Those that some terms read. A factor has one for each level."""
        wanted = {(mean.names, factor_of(mean)) for mean in means_in(expressions)}
        return {k: m for k, m in self.means.items() if (m.inner.names, m.factor) in wanted}

    def over_time(self) -> set[str]:
        """The means that run over several times, and that a change at one time leaves alone."""
        timed = self.clock.name if self.clock else None
        return {label for label, mean in self.means.items() if timed not in mean.factor}

    def delayed(self, names: Collection[str]) -> dict[str, Lookup]:
        """The lags of some variables, without their first values."""
        return {k: own for k, own in self.lags.items() if own.steps and own.variable in names}


def find_lags(specs: Collection[Spec], table: Table, nesting: Nesting) -> tuple[Table, Derived]:
    """The table with its lags. A variable that a site's plots share has the site's series."""
    if (clock := next((spec.clock for spec in specs if spec.clock), None)) is None:
        return table, Derived()
    table, lags = series.with_steps(table, clock), dict[str, Lookup]()
    homes = {lag: nesting.home(lag.variable) for spec in specs for lag in spec.lags}
    if not homes or not all(clock.name in home for home in homes.values()):
        series.check_times(table, clock)
    sources: dict[Lookup, Array] = {}
    for lag, home in homes.items():
        unit = tuple(n for n in home if n != clock.name) if clock.name in home else clock.unit
        lags[lag] = Lookup(lag.variable, lag.steps, unit)
        seen = ~np.isnan(table.values[lag.variable])
        key = replace(lags[lag], variable="") if seen.all() else lags[lag]
        if key not in sources:
            sources[key] = key.sources(table.values, seen)
        table = series.with_lag(table, lag, sources[key])
        if np.isnan(table.values[lag]).all():
            raise clock.at.data_error(series.nothing_found(table, clock, lag, lags[lag]))
    return table, Derived(clock, lags)


def find_means(specs: Collection[Spec], table: Table, nesting: Nesting) -> dict[str, Mean]:
    """The means that equations write, and each variable's at each coarser equation's level."""
    equations = [e for spec in specs for e in spec.equations]
    written = list(means_in(x for e in equations for x in e.terms()))
    offered = [
        nesting.at(level, spec.as_predictor(name))
        for level in dict.fromkeys(e.level for e in equations if e.level)
        for spec in specs
        for name in (*spec.nodes, *spec.covariates)
    ]
    weights, ones = {e.weights for e in equations if not e.level}, np.ones(len(table))
    weight = weights.pop() if len(weights) == 1 else None
    found = {}
    for mean in (*written, *means_in(offered)):
        homes = {nesting.home(name) for name in mean.names}
        level = homes.pop() if len(homes) == 1 else ()
        for own in by_level(mean, table).values() or [mean]:
            inner, counted = (
                freeze(own.args[0], table, ones),
                weight and freeze(weight, table, ones),
            )
            found[own.label] = Mean(inner, factor_of(mean), level, counted)
    return found


def in_series(derived: Derived, fitted: Table, frame: pd.DataFrame) -> Table:
    """The columns that place some rows in their series."""
    assert derived.clock
    units = [*derived.clock.unit, *(name for own in derived.lags.values() for name in own.unit)]
    placed = like(fitted, frame, dict.fromkeys([*units, derived.clock.name]), (), units)
    return series.with_steps(placed, derived.clock)


def earlier_rows(derived: Derived, fitted: Table, frame: pd.DataFrame) -> Array:
    """Lags by the frame's rows: the position of the row that holds each, or -1."""
    values = in_series(derived, fitted, frame).values if derived.lags else {}
    found = [
        own.sources(values, column_of(frame, own.variable).notna().to_numpy())
        for own in derived.lags.values()
    ]
    return np.array(found, dtype=int).reshape(-1, len(frame))


def with_first_values(
    derived: Derived, table: Table, frame: pd.DataFrame, nodes: Collection[str]
) -> Table:
    """The fitted rows, with `first(y)` for each of `nodes` that has a lag."""
    for lag, lookup in derived.delayed(nodes).items():
        if (first := Lag(lookup.variable, 0)) in table.values:
            continue
        column = _shifted(frame, in_series(derived, table, frame), lag, replace(lookup, steps=0))
        own = like(table, column.iloc[table.rows].to_frame(), [lag], (), [lag])
        levels = dict(table.levels)
        if lag in own.levels and lag not in own.scores:
            levels[first] = own.levels[lag]
        table = replace(table, values={**table.values, first: own.values[lag]}, levels=levels)
    return table


def recoding(table: Table, source: str, target: str, codes: Array) -> Array:
    """A variable's codes as those of its lag, whose rows may lack some of the levels."""
    if target not in table.levels or target in table.scores:
        return codes
    known = {level: float(k) for k, level in enumerate(table.levels[target])}
    lookup = np.array([*(known.get(level, np.nan) for level in table.levels[source]), np.nan])
    return lookup[np.nan_to_num(codes, nan=-1).astype(int)]


def _shifted(frame: pd.DataFrame, placed: Table, lag: str, lookup: Lookup) -> pd.Series:
    """A lag's column of new rows, before it is coded."""
    if lookup.variable not in frame.columns:
        return pd.Series(np.nan, frame.index)
    column = column_of(frame, lookup.variable)
    sources = lookup.sources(placed.values, column.notna().to_numpy())
    return column.iloc[sources].set_axis(frame.index).where(sources >= 0).rename(lag)


def recoded(
    derived: Derived,
    fitted: Table,
    frame: pd.DataFrame,
    names: Collection[str],
    codings: tuple[Collection[str], Collection[str]],
    stored: Values,
) -> Table:
    """Some columns of other data, derived ones included. `codings` are `like`'s last arguments.

    A derived column is taken from the frame if it is there under its label. `stored` holds those
    of the fit, which also know the rows that it dropped.
    """
    frame, clock = frame.copy(deep=False), derived.clock
    means = {n: derived.means[n] for n in names if n in derived.means and n not in frame.columns}
    read = [name for mean in means.values() for name in (*mean.inner.names, *mean.factor)]
    respell(frame, [*read, *(own.variable for own in derived.lags.values())], [])
    optional = [
        n for m in means.values() for n in (*m.level, *(m.weight.names if m.weight else ()))
    ]
    plain = [n for n in (*names, *read) if n not in means and n != STEP]
    plain = list(dict.fromkeys([*plain, *(name for name in optional if name in frame.columns)]))
    lags = {n: derived.lags[n] for n in plain if n in derived.lags and n not in frame.columns}
    timed: dict[str, Array] = {}
    if clock and (lags or (STEP in names and set(clock.columns) <= set(frame.columns))):
        placed = in_series(derived, fitted, frame)
        if not stored and any(own.unit == clock.unit for own in lags.values()):
            series.check_times(placed, clock)
        frame = frame.assign(**{n: _shifted(frame, placed, n, own) for n, own in lags.items()})
        timed = dict(placed.values)
        # A row that only starts a series was not fitted, and nor need its levels have been.
        starts = frame[list(lags)].isna().any(axis=1).to_numpy() & (not stored)
        fed = {*lags, *(own.variable for own in lags.values()), *codings[1]}
        for name in ({*codings[0], *fitted.levels} & {*plain} & {*frame.columns}) - fed:
            frame[name] = column_of(frame, name).mask(starts)
    absent = {n for mean in means.values() for n in mean.inner.names} - {*names, *frame.columns}
    table = like(fitted, frame, [name for name in plain if name not in absent], *codings)
    values = {**timed, **table.values}
    for name, lookup in lags.items():
        if name in stored:
            kept = np.isnan(values[name]) | (not lookup.steps)
            values[name] = np.where(kept, stored[name], values[name])
        elif np.isnan(values[name]).all():
            raise DataError(
                f"No new row has {name}. Start each series with a row that holds "
                f"'{lookup.variable}', or give a column called {listed([name])}."
            )
    for name, mean in means.items():
        known = absent.isdisjoint(mean.inner.names)
        values[name] = (
            stored[name]
            if name in stored
            else mean.of(values)
            if known
            else np.full(len(table), np.nan)
        )
    return replace(table, values=values)
