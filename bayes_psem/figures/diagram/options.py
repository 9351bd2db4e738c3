"""Checks of what a user asks of a diagram."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any

from bayes_psem.errors import SpecError, suggest
from bayes_psem.figures.diagram.parts import Point

FARTHEST = 40
"""How many inches from the origin a box may be put."""
COLUMNS = {"single": 85, "double": 175}
"""A journal's usual widths, in millimetres."""


@dataclass(frozen=True)
class Style:
    """The keywords of `Result.plot`, as they were given."""

    labels: object = None
    positions: object = None
    hide: object = 0.0
    shade: object = False
    standardize: Any = "scale"
    indicators: bool = True
    fade: object = 0.0
    width: object = None

    @classmethod
    def read(cls, options: object) -> Style:
        """From a mapping of those keywords."""
        names = [field.name for field in fields(cls)]
        if not isinstance(options, Mapping):
            raise SpecError(f"Expected the keywords of plot() as a dictionary, not {options!r}.")
        for name in options.keys() - {*names}:
            raise SpecError(f"A diagram has no option '{name}'. {suggest(str(name), names)}")
        return cls(**options)


@dataclass(frozen=True)
class Choice:
    """Which paths to hide or fade: those weaker than `least`, the `uncertain`, and all `ties`."""

    least: float
    uncertain: bool
    ties: bool


def _by_name(option: str, given: object, names: Collection[str], example: str) -> dict[str, Any]:
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise SpecError(f"{option} must be a dictionary such as {example}, not {given!r}.")
    for name in given:
        if name not in names:
            raise SpecError(f"{option}: no variable '{name}'. {suggest(str(name), names)}")
    return dict(given)


def read_labels(labels: object, names: Collection[str]) -> dict[str, str]:
    """What each variable is called in the figure."""
    found = _by_name("labels", labels, names, "{'rich': 'Species richness'}")
    for name, label in found.items():
        if not isinstance(label, str):
            raise SpecError(f"labels: that of '{name}' must be text, not {label!r}.")
    return {name: found.get(name, name) for name in names}


def read_positions(positions: object, names: Collection[str]) -> dict[str, Point]:
    """The centres that the user has set."""
    found = {}
    for name, at in _by_name("positions", positions, names, "{'rich': (3, 1.5)}").items():
        try:
            x, y = (math.nan,) * 2 if isinstance(at, str) else map(float, at)
        except (TypeError, ValueError, OverflowError):
            x = y = math.nan
        if not (abs(x) <= FARTHEST and abs(y) <= FARTHEST):
            raise SpecError(
                f"positions: that of '{name}' must be (x, y) in inches, each between "
                f"-{FARTHEST} and {FARTHEST}, not {at!r}."
            )
        found[name] = x, y
    return found


def read_choice(option: str, given: object) -> Choice:
    """What `hide` or `fade` says."""
    parts = list(given) if isinstance(given, list | tuple) else [] if given is None else [given]
    words = {part for part in parts if isinstance(part, str)}
    sizes: list[Any] = [part for part in parts if not isinstance(part, str)]
    fine = all(
        isinstance(x, Real) and not isinstance(x, bool) and 0 <= float(x) < math.inf for x in sizes
    )
    if not (fine and words <= {"uncertain", "~~"}):
        raise SpecError(
            f"{option} must be a number of at least 0, 'uncertain', '~~' or a list of those, "
            f"not {given!r}."
        )
    return Choice(float(max(sizes, default=0)), "uncertain" in words, "~~" in words)


def read_width(width: object) -> float | None:
    """In inches."""
    if width is None:
        return None
    own = COLUMNS.get(width) if isinstance(width, str) else width
    if not (isinstance(own, Real) and 40 <= float(own) <= 1400):
        raise SpecError(
            f"width is 'single', 'double', or from 40 to 1400 millimetres, not {width!r}."
        )
    return float(own) / 25.4


def read_shade(shade: object) -> bool:
    """Whether districts are tinted."""
    if not isinstance(shade, Collection) and shade in (True, False):
        return bool(shade)
    raise SpecError(f"shade must be True or False, not {shade!r}.")
