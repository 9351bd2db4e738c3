"""A column of text as numbers or as levels, with a word about whatever is doubtful."""

from __future__ import annotations

import re
from collections import Counter

import numpy as np

from bayes_psem.data import cells
from bayes_psem.data.cells import as_number, is_number, option
from bayes_psem.errors import DataError, listed
from bayes_psem.notes import Kind, Note
from bayes_psem.numerics import Array

MANY = 12
"""More levels than this, all of them dates or amounts, are not meant as a factor."""

_AMOUNT = re.compile(r"([<>~(\u2264\u2265$\u20ac\u00a3]? ?)[-+\u2212]?[0-9][0-9.,]*( ?\D{0,12}\d?)")


def numbers_in(
    name: str, codes: Array, names: list[str], as_labels: bool, notes: list[Note]
) -> Array | None:
    """The values of text that spells numbers, then a NaN for code -1; None for real text."""
    folded = [text.casefold() for text in names]
    gaps = [text in cells.MISSING for text in folded]
    parsed = [np.nan if gap else as_number(text) for text, gap in zip(names, gaps, strict=True)]
    found = Counter(v for v, gap in zip(parsed, gaps, strict=True) if v is not None and not gap)
    if as_labels:
        # Identifiers such as 1.1 and 1.10 must stay apart, and a site may be called NA.
        if None in parsed:
            return None
        if twice := [t for t, v in zip(names, parsed, strict=True) if found[v or 0] > 1 and t]:
            message = f"In '{name}', {listed(twice, 4)} are kept apart, as labels."
            notes.append(Note(Kind.READING, name, message))
        exact = len(found) == sum(map(bool, names))
        return np.array([*parsed, np.nan]) if exact else None
    if None not in parsed:
        if found and "none" in folded:
            word = names[folded.index("none")]
            message = (
                f"'{name}' holds numbers, so '{word}' is taken as missing. To confirm that, use "
                f"{option('na', word)}. If it is a level, write C({name}); if it is 0, write 0."
            )
            notes.append(Note(Kind.CONVENTION, name, message))
        return np.array([*parsed, np.nan]) if found or cells.DOUBTFUL.isdisjoint(folded) else None
    if all(gap or text in cells.TRUTH for text, gap in zip(folded, gaps, strict=True)):
        return np.array([*(cells.TRUTH.get(text, np.nan) for text in folded), np.nan])
    _refuse_near_numbers(name, codes, names, [i for i, gap in enumerate(gaps) if not gap])
    return None


def _refuse_near_numbers(name: str, codes: Array, names: list[str], filled: list[int]) -> None:
    def first(among: list[int]) -> str:
        row = int(np.argmax(np.isin(codes, among)))
        return f"row {row + 1} is '{names[codes[row]]}'"

    labels = f"If the values are labels, write C({name})."
    numbers = [i for i in filled if is_number(names[i])]
    words = sorted(set(filled) - set(numbers))
    if not words:
        odd = [i for i in numbers if as_number(names[i]) is None]
        if not any(all(re.match(g, names[i]) for i in numbers) for g in cells.GRAMMARS.values()):
            raise DataError(
                f"'{name}' mixes decimal points and commas: {first(odd)}. Correct that. {labels}"
            )
        raise DataError(
            f"'{name}' holds numbers, but {first(odd)}, and its decimal mark is in doubt. If 1,234 "
            f"is about one, use {option('decimal', ',')}; if it is over a thousand, '.'. {labels}"
        )
    stray = int(np.isin(codes, words).sum())
    if len(numbers) > MANY or (len(numbers) > 1 and np.isin(codes, numbers).sum() >= stray):
        raise DataError(
            f"'{name}' holds numbers, but {first(words)} ({stray} such cell{'s' * (stray > 1)} in "
            f"all). Correct it, or if it is missing, use {option('na', names[words[0]])}. {labels}"
        )
    if len(filled) <= MANY:
        return
    units = Counter(found.groups() for i in words if (found := _AMOUNT.fullmatch(names[i])))
    if units and max(units.values()) + len(numbers) > 0.8 * len(filled):
        raise DataError(
            f"'{name}' holds numbers with a unit or a sign: {first(words)}. Leave only the number "
            f"in each cell. {labels}"
        )


def without_gaps(name: str, names: list[str], notes: list[Note]) -> list[str]:
    """Levels, with "" in place of those that spell a missing value."""
    gaps = {text for text in names if text.casefold() in cells.GAPS} - {"Na", "Nat", "Nan"}
    if gaps:
        word = min(gaps)
        message = (
            f"In '{name}', {listed(sorted(gaps))} is taken as missing. To confirm that, use "
            f"{option('na', word)}; to keep it as a level, {option('na', '')}."
        )
        notes.append(Note(Kind.READING, name, message))
    return ["" if text in gaps else text for text in names]


def check_levels(name: str, names: list[str], notes: list[Note]) -> None:
    """Speak up about levels that may be gaps, or two spellings of one level."""
    usual = {"", "none", "-" if "+" in names else ""}
    if kept := sorted({text for text in names if text.casefold() in cells.MISSING - usual}):
        message = (
            f"In '{name}', {listed(kept)} is taken as a level. If it means missing, use "
            f"{option('na', kept[0])}; to confirm the level, {option('na', '')}."
        )
        notes.append(Note(Kind.READING, name, message))
    if twins := cells.case_twins(names):
        longest = max(twins, key=lambda levels: len(levels[0]))
        cause = f"'{name}' has the levels {listed(longest)}, which differ only in case or spacing"
        cure = f"If they are one level, use {option('case', 'merge')}; if not, 'keep'."
        # Short codes, such as the genotypes AA and Aa, often differ in case on purpose.
        if len(longest[0]) > 2:
            raise DataError(f"{cause}. {cure}")
        message = f"{cause}, and are kept apart. {cure}"
        notes.append(Note(Kind.CONVENTION, name, message))
    known = set(names)
    if dotted := [text for text in names if len(text) > 2 and text + "." in known]:
        message = f"In '{name}', '{dotted[0]}' and '{dotted[0]}.' are taken as two levels."
        notes.append(Note(Kind.READING, name, message))
