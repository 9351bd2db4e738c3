"""Columns of text to numbers, truth values and settled levels.

What stays ambiguous stays text, so that it is only refused by a model that uses it.
"""

from __future__ import annotations

import contextlib
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pandas.api.extensions import ExtensionArray

from bayes_psem.data import cells
from bayes_psem.data.dates import iso_text
from bayes_psem.data.files.grid import blanked, is_filled, layout
from bayes_psem.data.files.settings import Settings
from bayes_psem.errors import listed, warn

Typed: TypeAlias = np.ndarray | ExtensionArray | pd.Series
_AMONG_NUMBERS = pa.array(sorted(cells.MISSING - {"none"}))
_THOUSANDS = r"^[-+]?(0|[0-9]{1,3}|[1-9][0-9]{0,2}\.[0-9]{3})$"


@dataclass(frozen=True, eq=False)
class _Column:
    """A column's text, and its numbers under each decimal mark that it can be read with."""

    name: str
    text: pa.Array
    readings: dict[str, pa.Array]

    @property
    def is_open(self) -> bool:
        """Whether the decimal mark changes its values."""
        return len(self.readings) == 2 and not self.readings["."].equals(self.readings[","])


def typed(
    names: Sequence[str], texts: Sequence[pa.Array], settings: Settings, separator: str | None
) -> list[Typed]:
    """An array for each column. `separator` is None for cells that were not read from text."""
    columns = []
    for name, text in zip(names, texts, strict=True):
        gaps = ~is_filled(text)
        if spellings := settings.gaps(name):
            gaps |= pc.is_in(text, pa.array(spellings)).to_numpy(zero_copy_only=False)
        text = blanked(text, gaps)
        columns.append(_Column(name, text, _readings(text)))
    shown = {next(iter(c.readings)) for c in columns if len(c.readings) == 1}
    guessed: dict[str, list[str]] = {}
    arrays: list[Typed] = []
    for column in columns:
        mark, sure = _mark(column, shown, settings.decimal, separator)
        text = column.text
        if mark == "," and mark in column.readings and _matches(text, "^[^.]*$"):
            text = pc.replace_substring(text, ",", ".")
        if mark not in column.readings:
            arrays.append(_words(column, settings))
            continue
        if _collides(text, column.readings[mark]) and sure:
            arrays.append(_words(replace(column, text=text), settings))
            continue
        if not sure:
            guessed.setdefault(mark, []).append(column.name)
        arrays.append(without_codes(_numbers(column.readings[mark]), column.name, settings))
    for mark, some in guessed.items():
        warn(
            f"The decimal mark of {listed(some)} is taken to be '{mark}', so 1{mark}234 is about "
            f"one and 1{',.'[mark == ',']}234 is over a thousand. To confirm that, use "
            f"{cells.option('decimal', mark)}."
        )
    return arrays


def _mark(
    column: _Column, shown: set[str], decimal: str | None, separator: str | None
) -> tuple[str, bool]:
    """A column's decimal mark, or "" if none can be chosen, and whether that is beyond doubt."""
    if decimal or not column.readings:
        return decimal or "", True
    if not column.is_open:
        # Among decimal points in a comma-separated file, "1,2" may well be a list.
        mark = next(iter(column.readings))
        return "" if mark == "," == separator and "." in shown else mark, True
    if pc.any(pc.match_substring(column.text, ",")).as_py():
        if shown == {","} or (not shown and separator == ";"):
            return ",", bool(shown)
        return "." if shown == {"."} and separator else "", False
    if separator and shown == {","}:
        return "." if separator == "," else ",", False
    return ".", separator is None or shown == {"."} or (not shown and separator != ";")


def _without_gaps(text: pa.Array) -> pa.Array:
    """Nulls for the usual spellings of a missing number, none of which ends in a digit."""
    data, starts = layout(text)
    last = data.take(starts[1:] - 1, mode="clip")
    gaps = (last < ord("0")) | (last > ord("9"))
    found = pc.is_in(pc.ascii_lower(text.filter(gaps)), _AMONG_NUMBERS)
    gaps[gaps] = found.to_numpy(zero_copy_only=False)
    return blanked(text, gaps)


def _cast(text: pa.Array) -> pa.Array | None:
    """Whole numbers if all are written as such, else floats, or None for other text."""
    # Arrow would read 0x10 as a whole number.
    data, starts = layout(text)
    own = data[starts[0] : starts[-1]]
    whole = _matches(text[:100], "^-?[0-9]+$") and not np.any(own | 32 == ord("x"))
    for kind in (pa.int64(), pa.float64())[not whole :]:
        with contextlib.suppress(pa.ArrowInvalid):
            pc.cast(text[:100], kind)  # A failing cast of the whole column is slow.
            return pc.cast(text, kind)
    return None


def _readings(text: pa.Array) -> dict[str, pa.Array]:
    sample = text[:100].drop_null().to_pylist()
    if not all(cells.is_number(cell) or cell.casefold() in cells.MISSING for cell in sample):
        return {}
    text = _without_gaps(text)
    if text.null_count == len(text) and cells.DOUBTFUL.intersection(sample):
        return {}
    plain = _cast(text)
    if plain is not None:
        if pa.types.is_integer(plain.type) or text.null_count == len(text):
            return {".": plain, ",": plain}
        if not all(_matches(part, _THOUSANDS) for part in (text[:100], text)):
            marked = pc.any(pc.match_substring(text[:1000], ".")).as_py()
            marked = marked or pc.any(pc.match_substring(text, ".")).as_py()
            return {".": plain} if marked else {".": plain, ",": plain}
    if not pc.all(pc.string_is_ascii(text)).as_py():
        coded = text.dictionary_encode()
        simple = [cells.plain_digits(cell) for cell in coded.dictionary.to_pylist()]
        text = pa.array(simple, pa.string()).take(coded.indices)
    found = {}
    for mark, grammar in cells.GRAMMARS.items():
        either = f"{grammar}|^[-+]?(?i:inf)$"
        if _matches(text[:100], either) and _matches(text, either):
            bare = pc.replace_substring_regex(text, f"[{',.'[mark == ',']}{cells.SPACERS}]", "")
            if (numbers := _cast(pc.replace_substring(bare, ",", "."))) is not None:
                found[mark] = numbers
    return found


def _matches(text: pa.Array, pattern: str) -> bool:
    return not pc.match_substring_regex(text, pattern).false_count


def _collides(text: pa.Array, numbers: pa.Array) -> bool:
    """Whether identifiers such as 1.1 and 1.10, or very long ones, would merge as numbers."""
    data, starts = layout(text)
    lengths = np.diff(starts)
    longest = lengths.max(initial=0)
    if longest > 8:
        floats = pa.types.is_floating(numbers.type) and longest > 18
        return floats and _matches(text[:100], "^[0-9]+$") and _matches(text, "^[0-9]+$")
    first, second = (data.take(starts[:-1] + k, mode="clip") for k in (0, 1))
    padded = (first == ord("0")) & (second != ord(".")) & (lengths > 1)
    if pa.types.is_floating(numbers.type):
        padded |= data.take(starts[1:] - 1, mode="clip") == ord("0")
    if not padded.any() or len(pc.unique(text[:40_000])) > 30_000:
        return False
    written = pc.unique(text.filter(numbers.is_valid()) if numbers.null_count else text)
    written = pc.unique(pc.replace_substring_regex(written, r"^\+|\.0*$", ""))
    values = _cast(written)
    return values is not None and len(pc.unique(values)) < len(written)


def _numbers(numbers: pa.Array) -> Typed:
    gappy = 0 < numbers.null_count < len(numbers) and pa.types.is_integer(numbers.type)
    if gappy and max(map(abs, pc.min_max(numbers).as_py().values())) >= 2**53:
        return pd.array(numbers.to_pylist(), dtype="Int64")
    return numbers.to_numpy(zero_copy_only=False)


def without_codes(values: Typed, name: str, settings: Settings) -> Typed:
    """Numbers, with gaps in place of those that stand for a missing value."""
    spelled = (cells.as_number(gap.replace(",", ".")) for gap in settings.gaps(name) or ())
    if not (codes := [code for code in spelled if code is not None]):
        return values
    column = pd.Series(values)
    return column.mask(column.isin(codes)).array


def _words(column: _Column, settings: Settings) -> Typed:
    coded = column.text.dictionary_encode()
    names = [cells.trimmed(cell) for cell in coded.dictionary.to_pylist()]
    codes = coded.indices.fill_null(-1).to_numpy()
    written = [name for name in names if name.casefold() not in cells.MISSING]
    if written and all(name.casefold() in cells.TRUTH for name in written):
        truth = np.array([*(cells.TRUTH.get(n.casefold(), np.nan) for n in names), np.nan])[codes]
        if "none" not in map(str.casefold, names):
            return pd.array(truth, dtype="boolean") if np.isnan(truth).any() else truth > 0
    if settings.dates and all(iso_text(name, settings.dates) for name in written):
        names = [iso_text(name, settings.dates) or name for name in names]
    twins = cells.case_twins(names) if settings.case or settings.na else []
    if settings.case == "merge":
        counts = dict(zip(names, np.bincount(codes + 1, minlength=len(names) + 1)[1:], strict=True))
        usual = {name: max(alike, key=lambda n: counts[n]) for alike in twins for name in alike}
        names, twins = [usual.get(name, name) for name in names], []
    if _is_settled(column.name, names, written, bool(twins), settings):
        levels = sorted(set(names) - {""})
        position = {level: i for i, level in enumerate(levels)}
        recoded = np.array([*(position.get(name, -1) for name in names), -1])[codes]
        return pd.Categorical.from_codes(recoded, pd.Index(levels))
    return pa.array([name or None for name in names], pa.string()).take(coded.indices).to_pandas()


def _is_settled(
    name: str, names: list[str], written: list[str], twins: bool, settings: Settings
) -> bool:
    """Whether the levels would be questioned, and the options answer every question.

    Such a column becomes categorical, which is how a frame says that its levels are meant.
    """
    gaps = len(written) < len(names)
    if not (twins and settings.case) and not (gaps and settings.gaps(name) is not None):
        return False
    if sum(bool(re.match(r"\W?[0-9]", text)) for text in written) > len(written) / 2:
        return False  # Numbers or dates with a fault, which must not become a factor unseen.
    if twins and not settings.case:
        return False
    doubted = {text for text in names if text.casefold() in cells.MISSING - {"none"}}
    return not doubted or settings.gaps(name) is not None
