"""The columns that a model reads, as plain arrays."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from bayes_psem.data.days import DayCount, SavedRules, count_days
from bayes_psem.data.frames import Use, column_of, encode
from bayes_psem.data.scores import Scores
from bayes_psem.errors import DataError
from bayes_psem.notes import Note
from bayes_psem.numerics import Array
from bayes_psem.spec.expressions import number_text


@dataclass(frozen=True, eq=False)
class Table:
    """Columns of floats, with NaN for gaps. A column in `levels` holds codes of those levels.

    `rows` gives each row's position in the user's data. A column in `days` counts the days of
    dates or durations. A code is its level's position, or for a column in `scores` the number that
    the level spells. So turn codes into levels with `level`, never by indexing `levels`.
    """

    values: Mapping[str, Array]
    levels: Mapping[str, tuple[str, ...]]
    rows: Array
    days: Mapping[str, DayCount] = field(default_factory=dict)
    scores: Mapping[str, Scores] = field(default_factory=dict)

    @classmethod
    def from_frame(cls, frame: pd.DataFrame, uses: Mapping[str, Use], notes: list[Note]) -> Table:
        """Take the columns that `uses` names. What is doubtful is added to `notes`."""
        values, levels, days, scores = {}, {}, {}, {}
        rows, rules = np.arange(len(frame)), SavedRules.of(frame)
        for name, use in uses.items():
            column = column_of(frame, name)
            if counted := count_days(column, name, use, rules, notes):
                values[name], days[name] = counted
                continue
            values[name], found = encode(column, name, use is Use.LABELS, notes)
            if found is not None:
                levels[name] = found
                if use is Use.RANKS and (own := Scores.of(column)):
                    values[name], scores[name] = own.at(values[name], found), own
            if (infinite := np.isinf(values[name])).any():
                raise DataError(
                    f"'{name}' is infinite in {name_rows(rows[infinite])}, and no family can fit "
                    "that. Correct those cells, or leave them empty to drop the rows."
                )
        return cls(values, levels, rows, days, scores)

    def __len__(self) -> int:
        return len(self.rows)

    def take(self, index: Array) -> Table:
        """Some of the rows."""
        values = {name: column[index] for name, column in self.values.items()}
        return replace(self, values=values, rows=self.rows[index])

    def complete(self, names: Iterable[str]) -> Table:
        """The rows with no gap in the named columns."""
        gaps = np.zeros(len(self), dtype=bool)
        for name in names:
            gaps |= np.isnan(self.values[name])
        return self.take(~gaps) if gaps.any() else self

    def without_unused_levels(self) -> Table:
        """The same rows, with each factor's codes counting only the levels that occur."""
        values, levels = dict(self.values), {}
        for name in self.levels:
            used = self.codes(name)
            levels[name] = tuple(self.level(name, code) for code in used)
            if name not in self.scores:
                values[name] = np.searchsorted(used, values[name]) + 0 * values[name]
        return replace(self, values=values, levels=levels)

    def codes(self, name: str) -> Array:
        """The distinct values of a column: ascending, or for a factor in its levels' order."""
        column = self.values[name]
        found = np.unique(column[~np.isnan(column)])
        if name in self.scores:
            return found[np.argsort(self.scores[name].positions(found))]
        return found

    def level(self, name: str, code: float) -> str:
        """A value as the user knows it."""
        if name in self.days:
            return self.days[name].text(code)
        if name in self.scores:
            return self.scores[name].text(code)
        return self.levels[name][int(code)] if name in self.levels else number_text(code)

    def unit(self, name: str) -> str:
        """Words to follow a column's number, such as " days since 2021-04-01"; mostly none."""
        return f" {self.days[name].unit}" if name in self.days else ""

    def title(self, name: str) -> str:
        """A column's name for an axis, with its unit if it counts days."""
        return f"{name} ({self.days[name].unit})" if name in self.days else name

    def where(self, mask: Array) -> str:
        """Words for the first rows in a mask."""
        return name_rows(self.rows[mask])


def name_rows(positions: Array, most: int = 5) -> str:
    """Words for some rows. The first row of data is row 1."""
    shown = ", ".join(str(position + 1) for position in positions[:most])
    more = f" and {len(positions) - most:,} more" if len(positions) > most else ""
    return f"row{'s' * (len(positions) > 1)} {shown}{more}"
