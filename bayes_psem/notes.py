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
    BOUNDARY = auto()
    """An estimate is at an end of its range or of its prior. The fit is valid."""
    RUNS_OFF = auto()
    """A correlation runs to 1 or -1, or a residual variance to 0, so that there is no optimum."""
    OUT_OF_RANGE = auto()
    """A response's mean leaves its family's range."""
    NOT_IDENTIFIED = auto()
    """Other values of a parameter fit as well."""
    SEPARATION = auto()
    """Some rows are predicted perfectly, so that an estimate is infinite."""
    NO_CONVERGENCE = auto()
    """A search could not start, or ended before it had settled."""


@dataclass(frozen=True)
class Note:
    """`place` is the column, parameter or district that `text` speaks of."""

    kind: Kind
    place: str
    text: str

    def __str__(self) -> str:
        return self.text
