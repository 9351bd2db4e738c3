"""Finding the table in a grid: its header, and the rows that are data."""

from __future__ import annotations

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bayes_psem.data.cells import MISSING, is_datum, is_number, option, trimmed
from bayes_psem.data.files.grid import Grid, is_filled
from bayes_psem.errors import DataError, warn
from bayes_psem.numerics import Array

_SUMMARY = re.compile(
    r"((grand |sub)?totals?|totale|totaal|sum|summe|gesamt|mean|average|median|sd|se)\s*:?",
    re.IGNORECASE,
)
_SEPARATORS = {",": "commas", ";": "semicolons", "\t": "tabs", " ": "spaces"}


def find_table(grid: Grid, header: int | None, path: object) -> tuple[list[str], list[pa.Array]]:
    """The names and the cells of the columns. Whatever text is left out is warned of."""
    filled = np.zeros(len(grid.widths), dtype=np.int32)
    for column in grid.columns:
        filled += is_filled(column)
    if not len(rows := np.flatnonzero(filled)):
        raise DataError("It is empty.")

    def skip(some: Array, what: str, cure: str = "") -> None:
        if len(some):
            text = " ".join(" ".join(grid.row(some[0])).split())
            more = f" and {len(some) - 1:,} more" * (len(some) > 1)
            warn(
                f"Line {grid.lines[some[0]]}{more} of '{path}' {'are' if more else 'is'} skipped "
                f"as {what}: '{text[:60]}{'...' * (len(text) > 60)}'.{cure}"
            )

    if header is None:
        top = _header(grid, rows[:200], filled)
        cure = f" To name the header's line, use {option('header', int(grid.lines[top]))}."
        skip(rows[rows < top], "a title", cure)
    elif len(named := rows[grid.lines[rows] == header]):
        top = int(named[0])
    else:
        raise DataError(f"Line {header} is empty or absent, so it cannot be the header.")
    rows = rows[rows > top]
    for what, find in (
        ("a comment", _comments),
        ("a repeat of the header", _repeats),
        ("a footnote", _footnotes),
        ("a summary of the rows above", _summaries),
        ("units", _units),
    ):
        if len(rows) and len(found := find(grid, top, rows, filled)):
            skip(found, what)
            rows = rows[~np.isin(rows, found)]
    if not len(rows):
        raise DataError("It has a header, but no rows of data.")
    whole = rows[-1] - rows[0] + 1 == len(rows)
    columns = [c.slice(rows[0], len(rows)) if whole else c.take(rows) for c in grid.columns]
    names = _names(grid, top, rows, columns, path)
    kept = [j for j, name in enumerate(names) if name or is_filled(columns[j]).any()]
    return [names[j] or f"Unnamed: {j}" for j in kept], [columns[j] for j in kept]


def _header(grid: Grid, rows: Array, filled: Array) -> int:
    """The fullest row of words that no row of data as full comes before."""
    cells = {int(i): [cell for cell in grid.row(i) if cell] for i in rows}
    data = {i for i, row in cells.items() if any(map(is_datum, row))}
    usual = np.median(filled[rows[len(rows) // 2 :]])
    if not data and not grid.row(rows[0])[0] and filled[rows[0]] == usual - 1:
        return int(rows[0])  # Only words, and row names with no name above them.
    best, most, bar = None, (0, False), 0
    for i, row in cells.items():
        if i in data:
            remark = row[0].startswith("#") or ": " in row[0] + " "
            bar = bar if remark and best is None else max(bar, len(row))
            continue
        count = len(row) if 2 * len(set(row)) > len(row) else len(set(row))
        aside = row[0].startswith("#") or row[0].endswith(":") or i + 1 not in cells
        if not data and best is not None and most[0] >= max(usual - 1, 2) and most[1]:
            break
        if len(row) > bar and (count, not aside) > most:
            best, most = i, (count, not aside)
    if best is not None and (filled[best] > usual / 2 or (best == rows[0] and filled[best] > 1)):
        return best
    if best == rows[0] and usual == 2 and grid.quoted and grid.widths[best] == 1:
        return int(rows[0])  # One column, with row names.
    top = next(i for i, row in cells.items() if len(row) > usual / 2)
    if all(map(is_number, cells[top])) and not all(cell.isdecimal() for cell in cells[top]):
        raise DataError(
            f"Line {grid.lines[top]} holds only numbers, so the columns have no names. Add a "
            f"header, or if these are the names, use {option('header', int(grid.lines[top]))}."
        )
    return top


def _comments(grid: Grid, top: int, rows: Array, filled: Array) -> Array:
    marked = pc.starts_with(grid.columns[0], "#").to_numpy(zero_copy_only=False)[rows]
    found = rows[marked & (filled[top] > 1)]
    return found[(grid.widths[found] == 1) | ((filled[found] == 1) & (filled[top] > 2))]


def _repeats(grid: Grid, top: int, rows: Array, filled: Array) -> Array:
    same = filled == filled[top]
    for column in grid.columns:
        same &= pc.equal(column, column[top]).to_numpy(zero_copy_only=False)
        if not same[top + 1 :].any():
            break
    return rows[same[rows] & (not all(map(is_number, filter(None, grid.row(top)))))]


def _footnotes(grid: Grid, top: int, rows: Array, filled: Array) -> Array:
    """Last rows that hold a remark, or that are a few sparse cells below an empty row."""
    start, size = len(rows), filled[top]
    for k in range(len(rows) - 1, max(len(rows) - 30, 0), -1):
        cells = [cell for cell in grid.row(rows[k]) if cell]
        short, apart = grid.widths[rows[k]] < grid.widths[top], not filled[rows[k] - 1]
        if is_number(cells[0]) or cells[0].casefold() in MISSING or len(cells) >= size:
            break
        if len(cells) > 1 and not (short or 2 * len(cells) <= size):
            break
        remark = len(cells) == 1 and (short or size > 2) and not re.fullmatch(r"[\w.-]+", cells[0])
        aside = short or cells[0].endswith(":") or not any(map(is_number, cells))
        if (remark and start == k + 1) or (apart and aside):
            start = k
    return rows[start:]


def _summaries(grid: Grid, top: int, rows: Array, filled: Array) -> Array:
    """Last rows of numbers under a label such as Total, which no other row has."""
    start, labels = len(rows), set()
    while start > 2:
        row = grid.row(rows[start - 1])
        words = [j for j, cell in enumerate(row) if cell and not is_datum(cell)]
        if len(words) != 1 or not _SUMMARY.fullmatch(label := row[words[0]]):
            break
        column = grid.columns[words[0]]
        if pc.sum(pc.equal(column, label)).as_py() > 1:
            break
        labels.add(label.casefold())
        start -= 1
    # On their own, these are as likely to be the codes of sites.
    return rows[:0] if labels <= {"sd", "se"} else rows[start:]


def _units(grid: Grid, top: int, rows: Array, filled: Array) -> Array:
    """A first row with no number, and with words above columns of numbers."""
    first, below = grid.row(rows[0]), [grid.row(i) for i in rows[1:21]]
    if not below or any(map(is_datum, first)):
        return rows[:0]
    above = [
        cell
        for cell, *rest in zip(first, *below, strict=True)
        if any(rest) and all(is_datum(c or "0") for c in rest)
    ]
    if len(above) > 1 and set(first) <= {"-", "\u2013", ""}:
        return rows[:1]
    words = [cell for cell in above if cell.casefold() not in MISSING]
    return rows[: int(any(len(above) > 1 or word[0] in "([" for word in words))]


def _names(grid: Grid, top: int, rows: Array, columns: list[pa.Array], path: object) -> list[str]:
    """A name or "" for each column, once every row is known to line up with the header."""
    names = [re.sub(r"\s*\n\s*", " ", trimmed(name)) for name in grid.row(top)]
    names[0] = names[0].removeprefix("# ") if grid.separator and top == 0 else names[0]
    width, widths = int(grid.widths[top]), grid.widths[rows]
    if (
        np.mean(widths == width + 1) > 0.5
        and is_filled(columns[width]).any()
        and len(pc.unique(columns[0])) == len(rows) > 1
    ):
        names, width = ["", *names[:-1]], width + 1
        counted = pc.all(pc.utf8_is_decimal(columns[0])).as_py() and grid.separator in (" ", "\t")
        if not (grid.quoted or counted):
            warn(
                f"The header of '{path}' is one name short, so the first column is taken as row "
                "names, as R writes them. If another column lacks its name, add that."
            )
    named = max(j for j, name in enumerate(names) if name) + 1 if any(names) else 0
    ragged = widths < named
    for column in columns[named:width]:
        ragged |= is_filled(column) & (widths > width) & (np.median(widths) <= width)
    for column in columns[width:]:
        ragged |= is_filled(column)
    if ragged.any():
        k = int(np.argmax(ragged))
        cure = "Put quotes around a cell that holds the separator"
        if widths[k] < width:
            last = k == len(rows) - 1
            cure = "The file may be cut short. Complete the row" if last else "Complete the row"
        between = _SEPARATORS.get(str(grid.separator), repr(grid.separator))
        raise DataError(
            f"Line {grid.lines[rows[k]]} has {widths[k]} cell{'s' * int(widths[k] != 1)} between "
            f"{between}, but the header on line {grid.lines[top]} has {width}. {cure}. If the "
            "header or the separator is mistaken, use header= (--header) or separator= "
            "(--separator)."
        )
    if 0 < np.mean(widths > width) < 0.5:
        warn(
            f"Line {grid.lines[rows[np.argmax(widths > width)]]} of '{path}' has more cells than "
            "the header. The extra ones are empty, but check that the row's values line up."
        )
    return names
