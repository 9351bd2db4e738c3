"""`Grid`: a file's cells as text, before the table is found among them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bayes_psem import limits
from bayes_psem.numerics import Array

_PADDING = " \t\n\r\v\f\u00a0\u2003\u2009\u200b\u202f\u3000\ufeff"


@dataclass(frozen=True, eq=False)
class Grid:
    """Columns of trimmed text, with "" for an empty cell.

    `widths` gives the number of cells that each row was written with, and `lines` the line on which
    it starts. `separator` is None for a sheet. `quoted` says that the rows start with a quote.
    """

    columns: list[pa.Array]
    widths: Array
    lines: Array
    separator: str | None = None
    quoted: bool = False

    def row(self, i: int) -> list[str]:
        """The cells of one row."""
        return [column[int(i)].as_py() for column in self.columns]


def layout(column: pa.Array) -> tuple[Array, Array]:
    """A column's bytes, and where in them each cell starts and the last one ends."""
    _, bounds, data = column.buffers()
    starts = np.frombuffer(bounds, np.int32, len(column) + 1, 4 * column.offset)
    return np.frombuffer(data or b"\0", np.int8), starts


def unpadded(column: pa.Array) -> pa.Array:
    """Text without the spaces around it."""
    # As signed bytes, all that is not ASCII is below the space too.
    bare = not len(column) or layout(column)[0].min() > ord(" ")
    return column if bare else pc.utf8_trim(column, _PADDING)


def is_filled(column: pa.Array) -> Array:
    """Which cells are not empty."""
    starts = layout(column)[1]
    return starts[1:] > starts[:-1]


def blanked(column: pa.Array, gaps: Array) -> pa.Array:
    """The same text, with nulls where `gaps` is true. It is not copied."""
    if not gaps.any():
        return column
    valid = ~gaps & column.is_valid().to_numpy(zero_copy_only=False)
    bits = np.packbits(np.append(np.zeros(column.offset, bool), valid), bitorder="little")
    buffers = [pa.py_buffer(bits), *column.buffers()[1:]]
    return pa.Array.from_buffers(column.type, len(column), buffers, offset=column.offset)


def columns_of(rows: Sequence[Sequence[str]]) -> list[pa.Array]:
    """Rows of any length as columns."""
    width = max(map(len, rows), default=0)
    limits.check_memory(width * len(rows), f"A table of {width:,} columns", "Check its rows.")
    full = [row if len(row) == width else [*row, *[""] * (width - len(row))] for row in rows]
    cells = unpadded(pa.array([cell for row in full for cell in row], pa.string()))
    return [cells.take(np.arange(j, len(cells), width)) for j in range(width)]
