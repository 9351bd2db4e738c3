"""`Note`: a sentence for the user, with a kind that code can act on."""

from __future__ import annotations

from collections.abc import Iterable
from enum import Enum, auto


class Kind(Enum):
    """What a note or a failure is about. The gravest come first."""

    NO_CONVERGENCE = auto()
    """A search could not start, or ended before it had settled."""
    RUNS_OFF = auto()
    """A correlation runs to 1 or -1, or a residual variance to 0, so that there is no optimum."""
    OUT_OF_RANGE = auto()
    """A response's mean leaves its family's range."""
    UNTESTED = auto()
    """A claim or a test of fit could not be computed."""
    PSEUDOREPLICATION = auto()
    """Rows repeat one value, so that they count for more than they tell."""
    UNSTABLE = auto()
    """Feedback through lags grows with time."""
    DROPPED = auto()
    """Rows were left out."""
    SEPARATION = auto()
    """Some rows are predicted perfectly, so that an estimate is infinite."""
    NOT_IDENTIFIED = auto()
    """Other values of a parameter fit as well."""
    OTHER = auto()
    """Anything else, and any plain text."""
    FALLBACK = auto()
    """Another method took the place of the usual one."""
    READING = auto()
    """How a column's cells were read."""
    BOUNDARY = auto()
    """An estimate is at an end of its range or of its prior. The fit is valid."""
    CONVENTION = auto()
    """A rule that was applied, such as to a column's name or to a claim with nothing to test."""


class Note(str):
    """Its text, which speaks of `place`: a column, parameter, claim or district.

    Notes with the same `plural` can be merged into that sentence, in which `{}` stands for their
    places.
    """

    __slots__ = ("kind", "place", "plural")
    kind: Kind
    place: str
    plural: str

    def __new__(cls, kind: Kind, place: str, text: str, plural: str = "") -> Note:
        note = super().__new__(cls, text)
        note.kind, note.place, note.plural = kind, place, plural
        return note

    def __reduce__(self) -> tuple[type[Note], tuple[Kind, str, str, str]]:
        return Note, (self.kind, self.place, str(self), self.plural)


def merged(notes: Iterable[str]) -> tuple[str, ...]:
    """Each note once, those of one kind as one, and the gravest first."""
    alike: dict[str, list[Note]] = {}
    for text in dict.fromkeys(notes):
        note = text if isinstance(text, Note) else Note(Kind.OTHER, "", text)
        alike.setdefault(note.plural or note, []).append(note)
    found = []
    for first, *others in sorted(alike.values(), key=lambda own: own[0].kind.value):
        places = ", ".join(dict.fromkeys(f"'{note.place}'" for note in (first, *others)))
        text = first.plural.replace("{}", places, 1)
        found.append(Note(first.kind, "", text) if others else first)
    return tuple(found)
