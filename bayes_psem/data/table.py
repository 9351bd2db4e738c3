"""The columns that a model reads, as plain arrays."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from bayes_psem.data.dates import as_days, date_text
from bayes_psem.data.frames import column_of, encode
from bayes_psem.errors import DataError
from bayes_psem.numerics import Array
from bayes_psem.spec.expressions import number_text


@dataclass(frozen=True, eq=False)
class Table:
    """Columns of floats, with NaN for gaps. A column in `levels` holds codes of those levels.

    `rows` gives each row's position in the user's data. A column in `dates` holds days since 1970,
    and maps to the order in which the user wrote day, month and year ("" if that was never open).
    """

    values: Mapping[str, Array]
    levels: Mapping[str, tuple[str, ...]]
    rows: Array
    dates: Mapping[str, str] = field(default_factory=dict)

    @classmethod
    def from_frame(
        cls,
        frame: pd.DataFrame,
        names: Iterable[str],
        labels: Collection[str],
        times: Collection[str],
        notes: list[str],
    ) -> Table:
        """Take the named columns. Those in `labels` only tell groups apart, and those in
        `times` may be dates. What the user should be told is added to `notes`.
        """
        values, levels, dates = {}, {}, {}
        rows = np.arange(len(frame))
        for name in names:
            if name in times and (days := as_days(column_of(frame, name), name, notes)):
                values[name], dates[name] = days
                continue
            values[name], found = encode(frame, name, name in labels, notes)
            if found is not None:
                levels[name] = found
            if (infinite := np.isinf(values[name])).any():
                raise DataError(
                    f"'{name}' is infinite in {name_rows(rows[infinite])}, and no family can fit "
                    "that. Correct those cells, or leave them empty to drop the rows."
                )
        return cls(values, levels, rows, dates)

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
        for name, names in self.levels.items():
            used = self.codes(name)
            levels[name] = tuple(names[int(code)] for code in used)
            values[name] = np.searchsorted(used, values[name]) + 0 * values[name]
        return replace(self, values=values, levels=levels)

    def codes(self, name: str) -> Array:
        """The distinct values of a column, in order."""
        column = self.values[name]
        return np.unique(column[~np.isnan(column)])

    def level(self, name: str, code: float) -> str:
        """A value as the user knows it."""
        if name in self.dates:
            return date_text(code)
        return self.levels[name][int(code)] if name in self.levels else number_text(code)

    def where(self, mask: Array) -> str:
        """Words for the first rows in a mask."""
        return name_rows(self.rows[mask])


def name_rows(positions: Array, most: int = 5) -> str:
    """Words for some rows. The first row of data is row 1."""
    shown = ", ".join(str(position + 1) for position in positions[:most])
    more = f" and {len(positions) - most:,} more" if len(positions) > most else ""
    return f"row{'s' * (len(positions) > 1)} {shown}{more}"
