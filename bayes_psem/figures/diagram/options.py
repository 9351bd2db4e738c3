"""Checks of what a user asks of a diagram."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping
from numbers import Real
from typing import Any

from bayes_psem.errors import SpecError, suggest
from bayes_psem.figures.diagram.parts import Point

FARTHEST = 40
"""How many inches from the origin a box may be put."""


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


def read_hide(hide: object) -> tuple[float, bool]:
    """The least strength that is shown, and whether uncertain paths are left out."""
    if isinstance(hide, str) and hide == "uncertain":
        return 0.0, True
    if isinstance(hide, bool) or not isinstance(hide, Real) or not 0 <= float(hide) < math.inf:
        raise SpecError(f"hide must be a number of at least 0, or 'uncertain', not {hide!r}.")
    return float(hide), False


def read_shade(shade: object) -> bool:
    """Whether districts are tinted."""
    if not isinstance(shade, Collection) and shade in (True, False):
        return bool(shade)
    raise SpecError(f"shade must be True or False, not {shade!r}.")
