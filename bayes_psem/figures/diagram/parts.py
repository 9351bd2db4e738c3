"""What a diagram shows, and the shapes that it takes on the page."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np

from bayes_psem.numerics import Array

Shape = Literal["box", "oval", "hexagon"]
Point = tuple[float, float]

STEP = 0.02
"""The distance between the points of a route."""


@dataclass(frozen=True)
class Box:
    """A variable. `note` goes under its `title`, and boxes with one `tint` share a colour.

    `band` is the place of its level among the panel's `bands`.
    """

    name: str
    title: str
    note: str = ""
    shape: Shape = "box"
    tint: int | None = None
    band: int = 0


@dataclass(frozen=True)
class Link:
    """An arrow from `a` to `b`, a curved double arrow (`tie`), or a plain line.

    `strength` sets the width, and is None if there is none to show. `sign` is 0 if there is no one
    sign. A `faint` link is part of the model but has no estimate. A `joint` one is `uncertain` or
    not by a joint test, and the others by their interval. One with a `delay` leaves `a` that many
    steps earlier, and may return to it. A `faded` one is drawn pale, behind the others.
    """

    a: str
    b: str
    kind: Literal["arrow", "tie", "line"] = "arrow"
    label: str = ""
    strength: float | None = None
    sign: int = 0
    uncertain: bool = False
    faint: bool = False
    joint: bool = False
    delay: int = 0
    faded: bool = False

    @property
    def width(self) -> float:
        """The line's width in points."""
        if self.strength is None:
            return 0.7 if self.faint or self.faded else 1.0
        return 0.5 + 3.6 * min(self.strength, 1.0)

    @property
    def head(self) -> float:
        """The length of an arrowhead."""
        return 0.0 if self.kind == "line" else 0.075 + 0.017 * self.width


@dataclass(frozen=True)
class Panel:
    """One group's diagram. `bands` has the title of each level, from the coarsest on."""

    boxes: tuple[Box, ...]
    links: tuple[Link, ...]
    title: str = ""
    bands: tuple[str, ...] = ()


Description = tuple[list[Panel], list[str]]
"""The panels, and the sentences of the key."""


@dataclass(frozen=True, eq=False)
class Outline:
    """The room that a box or a label takes: its centre, and half its width and height."""

    centre: Array
    half: Array
    shape: Shape = "box"

    def holds(self, points: Array, margin: float = 0.0) -> Array:
        """Which points lie inside, or within `margin` of the edge."""
        x = np.abs(points[..., 0] - self.centre[0])
        y = np.abs(points[..., 1] - self.centre[1])
        width, height = self.half + margin
        if self.shape == "oval":
            return (x / width) ** 2 + (y / height) ** 2 < 1
        return (x + (y / 2 if self.shape == "hexagon" else 0) < width) & (y < height)

    def meets(self, other: Outline, margin: float = 0.0) -> bool:
        """Whether the two bounding rectangles come within `margin` of each other."""
        return bool((np.abs(self.centre - other.centre) < self.half + other.half + margin).all())


def cubic_basis(count: int) -> Array:
    """What turns a cubic Bézier curve's four controls into so many points along it."""
    t = np.linspace(0, 1, count)[:, None]
    return np.hstack([(1 - t) ** 3, 3 * t * (1 - t) ** 2, 3 * t**2 * (1 - t), t**3])


def distances(points: Array) -> Array:
    """How far along a line each of its points lies."""
    return np.concatenate([[0.0], np.hypot(*np.diff(points, axis=0).T).cumsum()])


def resampled(points: Array, step: float = STEP) -> Array:
    """The same line through evenly spaced points, at most `step` apart."""
    along = distances(points)
    at = np.linspace(0, along[-1], max(int(np.ceil(along[-1] / step)), 2) + 1)
    return np.column_stack([np.interp(at, along, points[:, k]) for k in (0, 1)])
