"""What the text of one cell spells: a number, a gap or a word."""

from __future__ import annotations

import datetime as dt
import re
import unicodedata

import numpy as np

from bayes_psem.spec.expressions import number_text

GAPS = frozenset(
    {"na", "n/a", "n.a.", "n.a", "nan", "-nan", "nat", "null", "<na>", "\\n", ".", "?"}
    | {"#n/a", "#na", "#nv", "#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!"}
)
"""Spellings, in lower case, that are nearly always a missing value, even among words."""

DOUBTFUL = frozenset({"none", "missing", "-", "--", "---", "\u2013", "\u2014"})
"""Spellings that are a missing value among numbers, but a level among words."""

MISSING = GAPS | DOUBTFUL | {""}
TRUTH = {"true": 1.0, "false": 0.0}
SPACERS = " '\u2019\u00a0\u2009\u202f"
"""What may stand between thousands, whatever the decimal mark is."""


def _grammar(mark: str, other: str) -> str:
    whole = rf"[0-9]+|[1-9][0-9]{{0,2}}(?:[{other}{SPACERS}][0-9]{{3}})+"
    return rf"^[-+]?(?:(?:{whole})(?:[{mark}][0-9]*)?|[{mark}][0-9]+)(?:[eE][-+]?[0-9]+)?$"


GRAMMARS = {".": _grammar(".", ","), ",": _grammar(",", ".")}
"""For each decimal mark, the pattern of a number."""

_EITHER = re.compile("|".join(GRAMMARS.values()))
_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\u2060\ufeff")) | {0xA0: " ", 0x202F: " "}


def trimmed(text: str) -> str:
    """Text without padding or invisible marks, in one Unicode form."""
    if text.isascii():
        return text.strip()
    return unicodedata.normalize("NFC", text.translate(_INVISIBLE)).strip()


def level_name(value: object) -> str:
    """A factor level as text; whole numbers lose their decimal point."""
    if isinstance(value, float | np.floating):
        return number_text(float(value))
    return trimmed(str(value))


def cell_text(value: object, decimal: str | None) -> str:
    """A typed cell as a text file with that decimal mark would hold it."""
    if isinstance(value, float | np.floating):
        number = float(value)
        whole = number.is_integer() and abs(number) < 1e18
        return str(int(number)) if whole else repr(number).replace(".", decimal or ".")
    if isinstance(value, dt.datetime):
        return str(value).removesuffix(" 00:00:00")
    return str(value)


def plain_digits(text: str) -> str:
    """Text with typographic minus signs and full-width digits made plain."""
    if text.isascii():
        return text
    text = re.sub("[\uff0b-\uff19]", lambda found: chr(ord(found[0]) - 0xFEE0), text)
    return re.sub("^[\u2010-\u2013\u2212](?=.)", "-", text)


def as_number(text: str) -> float | None:
    """The number that a cell spells with a decimal point, if it spells one."""
    try:
        return None if "_" in text else float(plain_digits(text))
    except ValueError:
        return None


def is_number(text: str) -> bool:
    """Whether a cell spells a number with either decimal mark."""
    return as_number(text) is not None or bool(_EITHER.match(plain_digits(text)))


def is_datum(text: str) -> bool:
    """Whether a cell is a number or a written gap, and so is unlikely to be a column's name."""
    return is_number(text) or text in ("NA", "N/A", "n/a", "NULL", "#N/A")


def folded(text: str) -> str:
    """Text without its differences of case, or of the width of letters and spaces."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())


def case_twins(levels: list[str]) -> list[list[str]]:
    """The sets of levels that differ only in case or spacing."""
    alike: dict[str, list[str]] = {}
    for level in dict.fromkeys(levels):
        alike.setdefault(folded(level), []).append(level)
    return [sorted(twins) for twins in alike.values() if len(twins) > 1]


def needs_settling(levels: list[str]) -> bool:
    """Whether these words are only taken as they stand in a categorical column."""
    return any(level.casefold() in MISSING for level in levels) or bool(case_twins(levels))


def option(name: str, value: object) -> str:
    """Words for an option of the reader, in Python and on the command line."""
    flag = value if re.fullmatch(r"[\w.,-]+", str(value)) else f"'{value}'"
    return f"read_data(..., {name}={value!r}) or --{name} {flag}"
