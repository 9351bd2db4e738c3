"""A workbook's sheet to a grid of cells."""

from __future__ import annotations

import io
from typing import TYPE_CHECKING

import numpy as np

from bayes_psem.data.cells import cell_text, is_number, option
from bayes_psem.data.files.grid import Grid, columns_of
from bayes_psem.errors import DataError, listed, warn

if TYPE_CHECKING:
    from python_calamine import CalamineSheet

Rows = list[list[str]]
Corner = tuple[int, int]


def read_sheet(raw: bytes, path: object, sheet: str | int | None, decimal: str | None) -> Grid:
    """The cells of the sheet asked for, or else of the one that holds the most numbers."""
    from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(raw))
        known = [s for s in book.sheets_metadata if s.typ == SheetTypeEnum.WorkSheet]
        names = [s.name for s in known if s.visible == SheetVisibleEnum.Visible]
        if sheet is not None:
            names = [_named(sheet, [s.name for s in known], names)]
        sheets = {name: book.get_sheet_by_name(name) for name in names}
        cells = {name: _cells(own, decimal) for name, own in sheets.items()}
    except (CalamineError, OSError, ValueError, OverflowError) as error:
        raise DataError(
            "It is no workbook that can be opened: it is damaged, cut short, locked with a "
            f"password or another kind of archive ({error})."
        ) from None
    cells = {name: rows for name, rows in cells.items() if any(map(any, rows))}
    if not cells:
        raise DataError("It is empty." if sheet is None else f"The sheet '{names[0]}' is empty.")
    name = _choose(cells, path)
    rows = cells[name]
    _unmerge(rows, getattr(sheets[name], "merged_cell_ranges", None) or [], path)
    return Grid(columns_of(rows), np.full(len(rows), len(rows[0])), np.arange(len(rows)) + 1)


def sheet_names(raw: bytes) -> list[str]:
    """The visible sheets, or none if the workbook cannot be opened."""
    from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    try:
        sheets = CalamineWorkbook.from_filelike(io.BytesIO(raw)).sheets_metadata
    except (CalamineError, OSError, ValueError, OverflowError):
        return []
    shown = SheetTypeEnum.WorkSheet, SheetVisibleEnum.Visible
    return [sheet.name for sheet in sheets if (sheet.typ, sheet.visible) == shown]


def _named(sheet: str | int, names: list[str], visible: list[str]) -> str:
    if isinstance(sheet, str):
        for alike in (str, lambda name: name.strip().casefold()):
            if found := [name for name in names if alike(name) == alike(sheet)]:
                return found[0]
    if str(sheet).isdecimal() and 1 <= int(sheet) <= len(visible):
        return visible[int(sheet) - 1]
    if str(sheet) in names:
        return str(sheet)
    raise DataError(f"It has no sheet {sheet!r}. Choose from {listed(names, 20)}, or count from 1.")


def _cells(sheet: CalamineSheet, decimal: str | None) -> Rows:
    rows = sheet.to_python(skip_empty_area=False) if sheet.height else []
    return [[cell_text(cell, decimal) for cell in row] for row in rows]


def _choose(cells: dict[str, Rows], path: object) -> str:
    if len(cells) == 1:
        return next(iter(cells))

    def size(name: str) -> tuple[int, int]:
        filled = [cell for row in cells[name] for cell in row if cell]
        return sum(map(is_number, filled)), len(filled)

    def header(name: str) -> set[str]:
        rows = ({c.strip() for c in row if c and not is_number(c)} for row in cells[name][:20])
        return max(rows, key=len)

    name = max(cells, key=size)
    others = [other for other in cells if other != name]
    if alike := [other for other in others if header(other) == header(name)]:
        raise DataError(
            f"The sheets {listed([name, *alike])} have the same columns. Choose one, as in "
            f"{option('sheet', name)}."
        )
    warn(
        f"The sheet '{name}' of '{path}' is read, and not {listed(others)}. To choose, use "
        f"{option('sheet', name)}."
    )
    return name


def _unmerge(rows: Rows, ranges: list[tuple[Corner, Corner]], path: object) -> None:
    """Give each row the value of a cell that was merged down a column."""
    tall = [
        (top, bottom, left)
        for (top, left), (bottom, right) in ranges
        if left == right and top < min(bottom, len(rows)) and left < len(rows[0])
    ]
    for top, bottom, left in tall:
        for row in rows[top + 1 : bottom + 1]:
            row[left] = rows[top][left]
    if tall:
        warn(
            f"'{path}' has cells merged down a column, as in rows {tall[0][0] + 1} to "
            f"{tall[0][1] + 1}. Each of their rows is given the value."
        )
