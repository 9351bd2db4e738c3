"""A whole diagram's geometry: its direction and spacing, moved boxes, lines and labels."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, count

import numpy as np

from bayes_psem.errors import SpecError
from bayes_psem.figures.diagram import bands, labels, layers, lettering
from bayes_psem.figures.diagram.bands import Band
from bayes_psem.figures.diagram.parts import Outline, Panel, Point
from bayes_psem.figures.diagram.routes import route
from bayes_psem.numerics import Array

PAGE = 7.5
"""The width of a journal's page, beyond which a diagram may run downwards instead."""

APART = 0.25
"""The least room between two boxes, which is enough for an arrow."""

STRETCHES = (1.0, 1.2, 1.45, 1.8, 2.3, 3.0)


@dataclass(frozen=True, eq=False)
class Scene:
    """A panel with its boxes by name, and a route and perhaps a label for each of its links."""

    panel: Panel
    outlines: Mapping[str, Outline]
    routes: Sequence[Array]
    labels: Sequence[Outline | None]
    clashes: float

    @cached_property
    def bands(self) -> list[Band]:
        """None unless the levels' boxes lie apart, which `positions` can prevent."""
        members = [
            [b.name for b in self.panel.boxes if b.band == k] for k in range(len(self.panel.bands))
        ]
        titles = [title for title, own in zip(self.panel.bands, members, strict=True) if own]
        return bands.behind(
            [[self.outlines[n] for n in own] for own in members if own], titles, self._drawn
        )

    @property
    def bounds(self) -> Array:
        """The lower left and upper right corners."""
        ends = [o.centre + sign * o.half for o, *_ in self.bands for sign in (-1, 1)]
        points = np.vstack([*ends, *self._drawn])
        return np.array([points.min(axis=0), points.max(axis=0)])

    @property
    def _drawn(self) -> Array:
        outlines = [*self.outlines.values(), *filter(None, self.labels)]
        corners = [o.centre + sign * o.half for o in outlines for sign in (-1, 1)]
        points = np.vstack([*corners, *self.routes])
        return np.array([points.min(axis=0), points.max(axis=0)])


def panels_across(panels: int) -> int:
    """How many panels stand in a row."""
    return 2 if panels == 4 else min(panels, 3)


def _sizes(panels: Sequence[Panel]) -> dict[str, Array]:
    """Half of each box's size, which is the same in every panel."""
    found: dict[str, Array] = {}
    for box in (box for panel in panels for box in panel.boxes):
        found[box.name] = np.maximum(found.get(box.name, 0), lettering.half_size(box))
    return found


class _Grid:
    """The layers and slots of all panels' boxes, and the room that each needs."""

    def __init__(self, panels: Sequence[Panel], sizes: Mapping[str, Array], label: Array) -> None:
        self.names = list(sizes)
        number = {name: k for k, name in enumerate(sizes)}
        drawn = sorted((k for panel in panels for k in panel.links), key=lambda k: k.delay)
        links = [(number[k.a], number[k.b], k.kind) for k in drawn if k.a != k.b]
        band = {box.name: box.band for panel in panels for box in panel.boxes}
        arrows = list(dict.fromkeys((a, b) for a, b, kind in links if kind == "arrow"))
        ties = sorted({(min(a, b), max(a, b)) for a, b, kind in links if kind != "arrow"})
        graph, self.sizes = layers.forward(len(sizes), arrows), 2 * np.array([*sizes.values()])
        self.gaps = np.maximum(label + np.array([0.42, 0.42]), (0.55, 0.5))
        depth, largest = layers.depths(graph), self.sizes.max(axis=0)
        slots = largest + np.array([0.3, 0.42])
        across = sum(self.sizes[depth == k, 0].max() for k in range(depth.max() + 1))
        across += self.gaps[0] * depth.max()
        down = slots[0] * np.bincount(depth).max()
        too_wide = across * panels_across(len(panels)) > 1.1 * PAGE
        self.axis = int(too_wide and down < 0.8 * across)
        self.pitch = slots[1 - self.axis] + 0.35 * any(link.a == link.b for link in drawn)
        aspect = (self.sizes.mean(axis=0) + self.gaps)[self.axis] / self.pitch
        self.layer, self.slot = layers.layered(
            graph, arrows, ties, aspect, np.array([band[n] for n in sizes])
        )

    def centres(self, stretch: float) -> dict[str, Array]:
        """Each box's centre. The leftmost is at x = 0, and the lowest at y = 0."""
        numbers = range(self.layer.max() + 1)
        thick = np.array([self.sizes[self.layer == k, self.axis].max() for k in numbers])
        along = ((thick + self.gaps[self.axis] * stretch).cumsum() - thick / 2)[self.layer]
        across = self.slot * self.pitch * stretch
        points = np.column_stack([across, -along] if self.axis else [along, -across])
        return dict(zip(self.names, points - points.min(axis=0), strict=True))


def _moved(
    centres: Mapping[str, Array], sizes: Mapping[str, Array], positions: Mapping[str, Point]
) -> dict[str, Array]:
    """The centres with some set by the user. A box that is in the way steps aside."""
    placed = {name: Outline(np.array(at), sizes[name]) for name, at in positions.items()}
    for a, b in combinations(placed, 2):
        if placed[a].meets(placed[b], APART / 2):
            x, y = sizes[a] + sizes[b] + APART / 2 + 0.005
            raise SpecError(
                f"positions: '{a}' and '{b}' would touch. Positions are in inches, and these two "
                f"must be {x:.2f} apart across or {y:.2f} apart upwards."
            )

    def free(outline: Outline, margin: float) -> bool:
        return not any(outline.meets(other, margin) for other in placed.values())

    wanted = {name: Outline(at, sizes[name]) for name, at in centres.items() if name not in placed}
    placed |= {name: outline for name, outline in wanted.items() if free(outline, APART)}
    ways = np.array([(0, 1), (0, -1), (1, 0), (-1, 0)])
    for name in [name for name in wanted if name not in placed]:
        near = (
            Outline(centres[name] + 0.1 * k * way, sizes[name]) for k in count(1) for way in ways
        )
        placed[name] = next(outline for outline in near if free(outline, 2 * APART))
    return {name: placed[name].centre for name in centres}


def arrange(panels: Sequence[Panel], positions: Mapping[str, Point]) -> list[Scene]:
    """Lay out panels with the same positions, spread as far as their labels need."""
    sizes = _sizes(panels)
    texts = {link.label for panel in panels for link in panel.links if link.label}
    halves = {text: lettering.label_half_size(text) for text in texts}
    typical = 2 * np.quantile([*halves.values()], 0.75, axis=0) if halves else np.zeros(2)
    grid = _Grid(panels, sizes, typical)

    def scene(panel: Panel, centres: Mapping[str, Array]) -> Scene:
        outlines = {b.name: Outline(centres[b.name], sizes[b.name], b.shape) for b in panel.boxes}
        routes = route(outlines, panel.links)
        own = [halves.get(link.label) for link in panel.links]
        found = labels.place(panel.links, routes, own, outlines.values())
        return Scene(panel, outlines, routes, *found)

    tried = []
    for stretch in STRETCHES if len(positions) < len(sizes) else STRETCHES[:1]:
        centres = _moved(grid.centres(stretch), sizes, positions)
        tried.append([scene(panel, centres) for panel in panels])
        if not any(one.clashes for one in tried[-1]):
            break
    return min(tried, key=lambda scenes: sum(one.clashes for one in scenes))
