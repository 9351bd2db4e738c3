"""Files to frames and text."""

from __future__ import annotations

import os
import warnings
from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayes_psem.data.cells import cell_text, folded
from bayes_psem.data.files.decoding import decode, load
from bayes_psem.data.files.r_objects import frame_names, is_from_r, read_frame
from bayes_psem.data.files.settings import Settings, spellings
from bayes_psem.data.foreign import as_frame
from bayes_psem.errors import DataError, PsemWarning, SpecError, warn

Spellings = str | float | Iterable[str | float]
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def read_data(
    path: str | os.PathLike[str] | pd.DataFrame | Mapping[str, ArrayLike],
    *,
    sheet: str | int | None = None,
    header: int | None = None,
    separator: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    dates: str | None = None,
    na: Spellings | Mapping[Any, Spellings] | None = None,
    case: str | None = None,
    rename: Mapping[int, str] | None = None,
) -> pd.DataFrame:
    """Read a table from delimited text, a workbook, a Parquet file or one of R's files.

    An ordinary file needs no option. Where a file could be read in two ways, a warning or an
    error names the option that settles it.

    Parameters
    ----------
    path : str, path-like, DataFrame or mapping of columns
        The file. A pandas or polars frame is taken too, so that `decimal`, `dates`, `na`, `case`
        and `rename` can settle its columns.
    sheet : str or int, optional
        A workbook's sheet, by name or counted from 1. By default, the one with the most numbers.
        In an ``.RData`` file it chooses the data frame.
    header : int, optional
        The line that holds the columns' names, counted from 1. By default it is searched for.
    separator : str, optional
        The character between cells. A space stands for any run of spaces. By default it is
        detected.
    encoding : str, optional
        The text's encoding, such as "cp1250". By default it is detected.
    decimal : {".", ","}, optional
        The decimal mark. By default it is inferred from the numbers.
    dates : {"dmy", "mdy", "ymd"}, optional
        The order of day, month and year. Columns of dates are then rewritten with the year first.
    na : str, float, list or mapping, optional
        What means missing: a spelling, a list of them, or a mapping from columns to either.
        Every other word is then a level, so ``na=""`` keeps a site called NA.
    case : {"merge", "keep"}, optional
        What to do with levels that differ only in capitals or spacing.
    rename : mapping of int to str, optional
        New names by the column's number, counted from 1.

    Returns
    -------
    pandas.DataFrame
        The table, to pass to `Model`. A column that stays ambiguous is left as text, and is
        questioned only by a model that uses it.

    Raises
    ------
    DataError
        If the file cannot be read, or an option is wrong or does not apply to it.

    Examples
    --------
    >>> import bayes_psem as bp
    >>> bp.read_data({"mass": ["1,5", "-999", "2,25"]}, decimal=",", na=-999)
       mass
    0  1.50
    1   NaN
    2  2.25
    """
    settings = Settings(
        sheet, header, separator, encoding, decimal, dates, case, spellings(na), rename or {}
    )
    if not isinstance(path, str | os.PathLike):
        settings.refuse("a frame", "sheet", "header", "separator", "encoding")
        return _settled(as_frame(path), settings)
    try:
        return _from_file(path, settings)
    except DataError as error:
        raise DataError(f"Cannot read '{path}': {error}") from None


def _part_names(path: str | os.PathLike[str]) -> list[str]:
    """A workbook's sheets, or the data frames in one of R's files."""
    from bayes_psem.data.files.workbook import sheet_names

    with suppress(DataError):
        raw = load(path)
        return (
            sheet_names(raw)
            if raw.startswith(_WORKBOOKS)
            else frame_names(raw)
            if is_from_r(raw)
            else []
        )
    return []


def read_tables(
    path: str | os.PathLike[str], columns: Collection[str], sheet: str | None = None, **options: Any
) -> dict[str, pd.DataFrame]:
    """A file's table by its name, or those of its sheets over which some columns are spread."""

    def key(name: object) -> str:
        return folded(str(name)).replace(" ", "")

    names, held = _part_names(path) if sheet is None else [], {}
    for name in names if len(names) > 1 else ():
        with suppress(DataError), warnings.catch_warnings():
            warnings.simplefilter("ignore", PsemWarning)
            frame = read_data(path, sheet=name, **options)
            held[name] = set(map(key, frame.columns)), len(frame)
    lacking = set(map(key, columns)) & {name for own, _ in held.values() for name in own}
    chosen: list[str] = []
    while lacking:
        chosen.append(max(held, key=lambda name: (len(held[name][0] & lacking), held[name][1])))
        lacking -= held[chosen[-1]][0]
    if len(chosen) < 2:
        return {Path(path).name: read_data(path, sheet=sheet, **options)}
    for name, other in product(chosen, held):
        if name != other and held[name][0] == held[other][0]:
            raise DataError(
                f"The sheets '{name}' and '{other}' of '{path}' have the same columns. Read those "
                "that you mean with sheet= or --sheet, and give them all as the data."
            )
    # A sheet of plots may be all that links the plants to the sites.
    apart = [held[name][0] for name in chosen]
    unlinked = [own for own in apart if not any(own & other for other in apart if other is not own)]
    chosen += [
        name
        for name in held
        if name not in chosen and sum(bool(held[name][0] & own) for own in unlinked) > 1
    ]
    chosen.sort(key=lambda name: -held[name][1])
    return {name: read_data(path, sheet=name, **options) for name in chosen}


def read_model(path: str | os.PathLike[str]) -> str:
    """Read model text from a file."""
    try:
        raw = load(path)
        if raw.startswith((*_WORKBOOKS, b"PAR1", b"{\\rtf")):
            raise DataError("It is a document or a table. Save it as plain text.")
        return decode(raw, path, is_table=False)
    except DataError as error:
        raise SpecError(f"Cannot read '{path}': {error}") from None


def _from_file(path: str | os.PathLike[str], settings: Settings) -> pd.DataFrame:
    from bayes_psem.data.files.columns import typed
    from bayes_psem.data.files.delimited import split
    from bayes_psem.data.files.layout import find_table
    from bayes_psem.data.files.workbook import read_sheet

    raw = load(path)
    if raw.startswith(b"PAR1") and (raw[4:5] == b"\x15" or Path(path).suffix == ".parquet"):
        from bayes_psem.data.files.parquet import read_parquet

        settings.refuse("Parquet", "sheet", "header", "separator", "encoding")
        return _settled(read_parquet(raw), settings)
    if is_from_r(raw):
        settings.refuse("one of R's files", "header", "separator", "encoding")
        return _settled(read_frame(raw, settings.sheet), settings)
    if raw.startswith(_WORKBOOKS):
        settings.refuse("a workbook", "separator", "encoding")
        grid = read_sheet(raw, path, settings.sheet, settings.decimal)
    else:
        settings.refuse("a text file", "sheet")
        grid = split(decode(raw, path, settings.encoding), settings.separator)
    names, texts = find_table(grid, settings.header, path)
    names = settings.renamed(names)
    frame = pd.DataFrame(dict(enumerate(typed(names, texts, settings, grid.separator))))
    frame.columns = pd.Index(names)
    _check_last_row(frame, path)
    return frame


def _check_last_row(frame: pd.DataFrame, path: object) -> None:
    """A row of totals with no label cannot be told from data for certain, so it stays."""
    sums = 0
    for _, column in frame.items():
        if len(frame) > 5 and column.dtype.kind in "if":
            values = column.to_numpy(dtype=float, na_value=np.nan)
            with np.errstate(all="ignore"):
                alike = np.isclose(np.nansum(values[:-1]), values[-1], rtol=1e-4, atol=0)
            sums += bool(alike and np.count_nonzero(np.nan_to_num(values)) > 5)
    if sums > 1:
        warn(f"The last row of '{path}' holds the sums of the others. If it is a total, delete it.")


def _settled(frame: pd.DataFrame, settings: Settings) -> pd.DataFrame:
    """A frame that has its own types, with the options applied to its columns."""
    import pyarrow as pa

    from bayes_psem.data.files.columns import typed, without_codes
    from bayes_psem.data.files.grid import unpadded

    names = settings.renamed(frame.columns)
    frame.columns = pd.Index(names)
    if not (settings.decimal or settings.dates or settings.case or settings.na):
        return frame
    texts = {}
    for j, (name, column) in enumerate(frame.items()):
        if isinstance(column.dtype, pd.CategoricalDtype):
            gaps = settings.gaps(name) or ()
            unwanted = [level for level in column.cat.categories if str(level) in gaps]
            frame.isetitem(j, column.cat.remove_categories(unwanted).array)
        elif column.dtype.kind in "iuf":
            frame.isetitem(j, without_codes(column.array, name, settings))
        elif pd.api.types.infer_dtype(column) in ("string", "mixed", "mixed-integer"):
            cells = column.astype(object).where(column.notna(), "")
            written = [cell_text(cell, settings.decimal) for cell in cells]
            texts[j] = unpadded(pa.array(written, pa.string()))
    arrays = typed([names[j] for j in texts], list(texts.values()), settings, None)
    for j, array in zip(texts, arrays, strict=True):
        frame.isetitem(j, pd.Series(array).array)
    return frame
