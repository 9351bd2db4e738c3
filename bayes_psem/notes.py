"""`Note`: a finding that code can act on by its kind, and that becomes text only when shown."""

from __future__ import annotations

from dataclasses import dataclass
from enum import Enum, auto


class Kind(Enum):
    """What a note or a failure is about."""

    READING = auto()
    """How a column's cells were read."""
    CONVENTION = auto()
    """A rule that was applied to a column as a whole, such as to its name or its capitals."""
    SAVED = auto()
    """It came from a saved file, which keeps only the text."""


@dataclass(frozen=True)
class Note:
    """`place` is the column, parameter or district that `text` speaks of."""

    kind: Kind
    place: str
    text: str

    def __str__(self) -> str:
        return self.text
