"""`Study`: the groupings, times and places over which residuals may still depend on each other."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from bayes_psem.compiler.derived import with_first_values
from bayes_psem.compiler.problem import Problem
from bayes_psem.compiler.random_terms import grouping
from bayes_psem.data.frames import Use
from bayes_psem.data.table import Table
from bayes_psem.data.units import departs, unit_codes
from bayes_psem.errors import DataError, PsemError, SpecError, suggest
from bayes_psem.spec.derived import Factor
from bayes_psem.spec.statements import Correlation

_GROUPS = re.compile(
    "(site|plot|block|transect|quadrat|location|locality|station|region|stand|farm|tank|cage"
    "|lake|pond|stream|river|reef|catchment|watershed|island"
    "|subject|individual|animal|unit|nest|brood|colony)[ _.]?(id|name|code)?"
)
_TIMES = re.compile(r"year|yr|month|week|day|date|time")
_PLACES = (
    ("east(ing)?", "north(ing)?"),
    ("lon(g|gitude)?", "lat(itude)?"),
    ("utm[ _.]?[xe]", "utm[ _.]?[yn]"),
    ("x[ _.]?coord", "y[ _.]?coord"),
    ("x", "y"),
)

Names = str | Sequence[str] | None


@dataclass(frozen=True)
class Study:
    """`table` has the model's rows, with any further columns that the others name."""

    table: Table
    groupings: tuple[tuple[str, ...], ...]
    series: tuple[Correlation, ...]
    places: tuple[Correlation, ...]

    def at(self, level: Factor) -> Study:
        """What is left of it for an equation with one row for each unit of a level."""
        if not level:
            return self
        codes = unit_codes(self.table.values, level)

        def shared(names: Iterable[str]) -> bool:
            return not any(departs(self.table.values[name], codes).any() for name in names)

        series, places = (
            [c for c in own if shared(c.columns)] for own in (self.series, self.places)
        )
        return Study(
            self.table, tuple(filter(shared, self.groupings)), tuple(series), tuple(places)
        )

    def on(self, rows: Table) -> Table:
        """Its table on some of the model's rows."""
        return self.table.take(np.searchsorted(self.table.rows, rows.rows))


def _named(option: str, value: Names, frame: pd.DataFrame) -> list[str]:
    names: list[Any] = (
        [value]
        if isinstance(value, str)
        else list(value)
        if isinstance(value, Iterable)
        else [value]
    )
    for name in (name for name in names if not isinstance(name, str) or name not in frame.columns):
        raise DataError(
            f"{option}: no column '{name}'. {suggest(str(name), map(str, frame.columns))}"
        )
    return names


def _guessed(frame: pd.DataFrame, problem: Problem) -> tuple[list[str], list[str], list[str]]:
    """The groupings, times and coordinates that columns' names or types suggest."""
    free = [
        c
        for c in frame.columns[~frame.columns.duplicated(keep=False)]
        if isinstance(c, str) and c not in {*problem.first.equation_of, problem.group}
    ]
    groups = [c for c in free if _GROUPS.fullmatch(c.lower())]
    times = [c for c in free if _TIMES.fullmatch(c.lower()) or frame[c].dtype.kind == "M"]
    for pair in _PLACES:
        # Causes are often called x and y, and coordinates seldom enter a model under those names.
        offered = [c for c in free if len(c) > 1 or c not in problem.table.values]
        found = [next((c for c in offered if re.fullmatch(own, c.lower())), "") for own in pair]
        if all(found):
            return groups, times, found
    return groups, times, []


def _with_columns(
    table: Table, frame: pd.DataFrame, uses: dict[str, Use], asked: set[str]
) -> Table:
    """A column that was only guessed is left out if it cannot be read, or has gaps."""
    for name, use in uses.items():
        try:
            own = (
                table
                if name in table.values
                else Table.from_frame(frame, {name: use}, []).take(table.rows)
            )
            if np.isnan(own.values[name]).any() and name not in table.values:
                raise DataError(f"'{name}' is missing in {own.where(np.isnan(own.values[name]))}.")
            if use is not Use.LABELS and name in own.levels and name in asked:
                raise DataError(f"'{name}' must hold numbers or dates.")
        except PsemError:
            if name in asked:
                raise
            continue
        table = replace(
            table, values={**own.values, **table.values}, levels={**own.levels, **table.levels}
        )
    return table


def _series(time: str, groupings: Sequence[tuple[str, ...]], table: Table) -> Correlation | None:
    """Over the fewest units within which no time comes twice."""
    own = [factor for factor in groupings if time not in factor]
    units = [(), *own, *(tuple(dict.fromkeys(a + b)) for a, b in combinations(own, 2))]
    table = table.complete({time, *(name for factor in own for name in factor)})
    fitting = [u for u in units if len(grouping(table, (*u, time))[0]) == len(table)]
    unit = min(fitting, key=lambda u: len(grouping(table, u)[0]) if u else 1, default=None)
    return None if unit is None else Correlation("ar1", (time,), unit)


def find_study(
    problem: Problem,
    frame: pd.DataFrame,
    groups: Names = None,
    time: Names = None,
    space: Names = None,
) -> Study:
    """What the model names, and what is asked for. Whatever is None is guessed from the columns."""
    options = {"groups": groups, "time": time, "space": space}
    named = [
        guess if value is None else _named(option, value, frame)
        for (option, value), guess in zip(options.items(), _guessed(frame, problem), strict=True)
    ]
    if len(named[2]) not in (0, 2):
        raise SpecError(
            "space takes the two columns of coordinates, as in space=('east', 'north')."
        )
    asked = {
        n
        for value, own in zip(options.values(), named, strict=True)
        if value is not None
        for n in own
    }
    uses = {
        n: use
        for use, own in zip((Use.LABELS, Use.TIME, Use.NUMBERS), named, strict=True)
        for n in own
    }
    table = _with_columns(problem.table, frame, uses, asked)
    table = with_first_values(problem.derived, table, frame, problem.first.equation_of)
    labels, times, coordinates = ([n for n in own if n in table.values] for own in named)
    formulas = [f for e in problem.first.equations for f in e.formulas]
    written = [f.correlation for f in formulas if f.correlation]
    factors = [
        *(r.factor for f in formulas for r in f.random),
        *(c.unit for c in written if c.unit),
    ]
    factors += [*problem.nesting.levels, *((name,) for name in labels)]
    series = [c for c in written if c.holds == "time"]
    if clock := problem.derived.clock:
        factors += [clock.unit] * bool(clock.unit)
        times = list(dict.fromkeys([clock.name, *times]))
    for name in (n for n in times if not any(n in c.variables for c in series)):
        if name not in table.levels and (
            found := _series(name, list(dict.fromkeys(factors)), table)
        ):
            series.append(found)
    places = [c for c in written if c.holds not in ("time", "labels")]
    if len(coordinates) == 2 and table.levels.keys().isdisjoint(coordinates):
        places.append(Correlation("spatial", tuple(coordinates)))
    factors += [(name,) for name in times]
    return Study(table, *(tuple(dict.fromkeys(own)) for own in (factors, series, places)))  # type: ignore[arg-type]
