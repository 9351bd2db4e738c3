"""`Settings`: the reader's options, checked."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from numbers import Integral, Real

from bayes_psem.data.cells import level_name
from bayes_psem.data.dates import ORDERS
from bayes_psem.errors import DataError, listed, suggest

_CHOICES = {"decimal": (".", ","), "dates": ORDERS, "case": ("merge", "keep")}


@dataclass(frozen=True)
class Settings:
    """`read_data`'s keywords. In `na`, the key None stands for every column that is not named."""

    sheet: str | int | None
    header: int | None
    separator: str | None
    encoding: str | None
    decimal: str | None
    dates: str | None
    case: str | None
    na: Mapping[str | None, tuple[str, ...]]
    rename: Mapping[int, str]

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            if (value := getattr(self, name)) not in (None, *choices):
                raise DataError(f"Unknown {name} {value!r}. Choose from {listed(choices)}.")
        if not (self.header is None or _is_count(self.header)):
            raise DataError(f"header is a line's number, counted from 1, not {self.header!r}.")
        if not (self.sheet is None or isinstance(self.sheet, str) or _is_count(self.sheet)):
            raise DataError(f"sheet is a name, or a number counted from 1, not {self.sheet!r}.")
        if not isinstance(self.encoding, str | None):
            raise DataError(f"encoding is a name such as 'cp1252', not {self.encoding!r}.")
        mark = self.separator
        if not (mark is None or (isinstance(mark, str) and len(mark) == 1 and mark not in '"\n\r')):
            raise DataError(f"separator is one character, such as ';', not {mark!r}.")
        if not isinstance(self.rename, Mapping) or not all(
            _is_count(place) and isinstance(name, str) for place, name in self.rename.items()
        ):
            raise DataError("rename maps a column's number, from 1, to its name: {5: 'height'}.")

    def gaps(self, name: str) -> tuple[str, ...] | None:
        """What the user says is missing in a column, or None if they have not said."""
        return self.na.get(name, self.na.get(None))

    def renamed(self, names: Iterable[str]) -> list[str]:
        """The columns' final names, once it is known that the options refer to columns."""
        names = list(names)
        for place, name in self.rename.items():
            if place > len(names):
                raise DataError(f"rename: there is no column {place}, only {len(names)} columns.")
            names[place - 1] = level_name(name)
        for key in (key for key in self.na if key is not None and key not in names):
            raise DataError(f"na: no column '{key}'. {suggest(str(key), names)}")
        return names

    def refuse(self, source: str, *names: str) -> None:
        """Refuse options that mean nothing for this kind of data."""
        for name in (name for name in names if getattr(self, name) is not None):
            raise DataError(f"The option '{name}' does not apply to {source}.")


def _is_count(value: object) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= 1


def spellings(na: object) -> dict[str | None, tuple[str, ...]]:
    """The `na` option as spellings by column."""
    found = {}
    for name, own in (na if isinstance(na, Mapping) else {} if na is None else {None: na}).items():
        own = list(own) if isinstance(own, Iterable) and not isinstance(own, str) else [own]
        if not all(isinstance(spelling, str | Real) for spelling in own):
            raise DataError(f"na is a spelling, a list of them, or those by column, not {na!r}.")
        found[name] = tuple(map(level_name, own))
    return found
