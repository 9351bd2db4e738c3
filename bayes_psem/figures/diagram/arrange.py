"""A whole diagram's geometry: its direction and spacing, moved boxes, lines and labels."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, count, product

import numpy as np

from bayes_psem.errors import SpecError
from bayes_psem.figures.diagram import bands, labels, layers, lettering
from bayes_psem.figures.diagram.bands import Band
from bayes_psem.figures.diagram.parts import Outline, Panel, Point
from bayes_psem.figures.diagram.routes import route
from bayes_psem.numerics import Array

PAGE = np.array([7.5, 9.0])
"""The room on a journal's page."""

MARGIN, GUTTER = 0.1, 0.3

APART = 0.25
"""The least room between two boxes, which is enough for an arrow."""

STRETCHES = (1.0, 1.2, 1.45, 1.8, 2.3, 3.0)

TRIES, LINKS = 40, 700
"""The most layouts that are routed in search of a clean one, and the most links in all of them."""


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


def _shrinking(size: Array, width: float | None) -> float:
    """What a diagram has to be scaled by to fit its width, and the height of a page."""
    return float(min(1.0, (width or PAGE[0]) / size[0], PAGE[1] / size[1]))


def tiling(cell: Array, panels: int, width: float | None) -> tuple[int, Array]:
    """How many panels of this size stand in a row, and the size of them all."""
    most = 2 if panels == 4 else min(panels, 3)
    sizes = {
        k: (cell + GUTTER) * (k, math.ceil(panels / k)) - GUTTER
        for k in (range(most, 0, -1) if width else [most])
    }
    return max(sizes.items(), key=lambda own: _shrinking(own[1], width))


def _sizes(panels: Sequence[Panel]) -> dict[str, Array]:
    """Half of each box's size, which is the same in every panel."""
    found: dict[str, Array] = {}
    for box in (box for panel in panels for box in panel.boxes):
        found[box.name] = np.maximum(found.get(box.name, 0), lettering.half_size(box))
    return found


class _Grid:
    """The layers and slots of all panels' boxes. Layers follow each other across, or downwards if
    `axis` is 1, and hold at `most` so many boxes unless that is 0.
    """

    def __init__(
        self,
        panels: Sequence[Panel],
        sizes: Mapping[str, Array],
        label: Array,
        axis: int,
        most: int = 0,
    ) -> None:
        self.names, self.axis = list(sizes), axis
        number = {name: k for k, name in enumerate(sizes)}
        drawn = sorted((k for panel in panels for k in panel.links), key=lambda k: k.delay)
        links = [(number[k.a], number[k.b], k.kind) for k in drawn if k.a != k.b]
        band = {box.name: box.band for panel in panels for box in panel.boxes}
        arrows = list(dict.fromkeys((a, b) for a, b, kind in links if kind == "arrow"))
        ties = sorted({(min(a, b), max(a, b)) for a, b, kind in links if kind != "arrow"})
        graph, self.sizes = layers.forward(len(sizes), arrows), 2 * np.array([*sizes.values()])
        self.gaps = np.maximum(label + np.array([0.42, 0.42]), (0.55, 0.5))
        slots = self.sizes.max(axis=0) + np.array([0.3, 0.42])
        self.pitch = slots[1 - axis] + 0.35 * any(link.a == link.b for link in drawn)
        aspect = (self.sizes.mean(axis=0) + self.gaps)[axis] / self.pitch
        bands = np.array([band[name] for name in sizes])
        self.layer, self.slot = layers.layered(graph, arrows, ties, aspect, bands, most)

    def centres(self, stretch: Point) -> dict[str, Array]:
        """Each box's centre. The leftmost is at x = 0, and the lowest at y = 0."""
        numbers = range(self.layer.max() + 1)
        thick = np.array([self.sizes[self.layer == k, self.axis].max() for k in numbers])
        along = (thick + self.gaps[self.axis] * stretch[self.axis]).cumsum() - thick / 2
        along, across = along[self.layer], self.slot * self.pitch * stretch[1 - self.axis]
        points = np.column_stack([across, -along] if self.axis else [along, -across])
        return dict(zip(self.names, points - points.min(axis=0), strict=True))

    def size(self, stretch: Point) -> Array:
        """The room that the boxes take, with a margin."""
        centres = np.array([*self.centres(stretch).values()])
        return np.ptp([*centres - self.sizes / 2, *centres + self.sizes / 2], axis=0) + 2 * MARGIN


def _grids(
    panels: Sequence[Panel], sizes: Mapping[str, Array], label: Array, width: float | None
) -> list[_Grid]:
    """The one that runs across; and if that does not fit, others that run down or are narrower."""

    def fits(grid: _Grid) -> bool:
        return _shrinking(tiling(grid.size((1.3, 1.3)), len(panels), width)[1], width) == 1

    found = [_Grid(panels, sizes, label, 0)]
    if not fits(found[0]):
        found.append(down := _Grid(panels, sizes, label, 1))
        if not fits(down) and not any(panel.bands for panel in panels):
            most = max(round((width or PAGE[0]) / down.pitch), 2)
            limits = (k for k in {most, max(most - 1, 2)} if k <= down.slot.max() + 1)
            found += [_Grid(panels, sizes, label, 1, k) for k in sorted(limits)]
    return found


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


def arrange(
    panels: Sequence[Panel], positions: Mapping[str, Point], width: float | None = None
) -> list[Scene]:
    """Lay out panels with the same positions, in the least room that leaves their labels clear.

    Fitting the page, or `width` inches, counts for more than a small area does.
    """
    sizes = _sizes(panels)
    texts = {link.label for panel in panels for link in panel.links if link.label}
    halves = {text: lettering.label_half_size(text) for text in texts}
    typical = 2 * np.quantile([*halves.values()], 0.75, axis=0) if halves else np.zeros(2)

    def scene(panel: Panel, centres: Mapping[str, Array]) -> Scene:
        outlines = {b.name: Outline(centres[b.name], sizes[b.name], b.shape) for b in panel.boxes}
        routes = route(outlines, panel.links, width and width - 2 * MARGIN)
        own = [halves.get(link.label) for link in panel.links]
        found = labels.place(panel.links, routes, own, outlines.values())
        return Scene(panel, outlines, routes, *found)

    def scenes(grid: _Grid, stretch: Point) -> list[Scene]:
        centres = _moved(grid.centres(stretch), sizes, positions)
        return [scene(panel, centres) for panel in panels]

    def whole(cell: Array) -> Array:
        return tiling(cell, len(panels), width)[1]

    def cost(grid: _Grid, cell: Array) -> float:
        """With a width, only height wastes paper. Across reads best."""
        size = whole(cell)
        area = np.log((width or size[0]) * size[1])
        return float(area - 12 * np.log(_shrinking(size, width)) + 0.2 * grid.axis)

    def drawn(found: Sequence[Scene]) -> Array:
        return np.ptp([corner for one in found for corner in one.bounds], axis=0) + 2 * MARGIN

    free = len(positions) < len(sizes)
    grids = _grids(panels, sizes, typical, width) if free else [_Grid(panels, sizes, typical, 0)]
    stretches = (
        [s for s in product(STRETCHES, repeat=2) if max(s) < 2.4 * min(s)] if free else [(1, 1)]
    )
    options = [(cost(g, g.size((x, y))), g, (x, y)) for g in grids for x, y in stretches]
    options.sort(key=lambda option: round(option[0], 6))
    tries = min(max(LINKS // max(sum(len(panel.links) for panel in panels), 1), 6), TRIES)
    # The first options are tried one by one, and the later ones ever more sparsely.
    picked = np.unique(np.geomspace(1, len(options), tries).round().astype(int)) - 1
    # A column has height to spare, so its tall options are never skipped.
    tall = [
        (g, (x, y)) for g in grids if width and free for x in (1.0, 1.2) for y in (1.8, 2.3, 3.0)
    ]
    chosen = {own[1:]: own[0] for own in (options[k] for k in picked)}
    chosen |= {(g, stretch): cost(g, g.size(stretch)) for g, stretch in tall}
    tried: list[tuple[tuple[float, float], list[Scene], _Grid, Point]] = []
    for (grid, stretch), least in sorted(chosen.items(), key=lambda own: round(own[1], 6)):
        if any(not clashes and own <= least + 0.1 for (clashes, own), *_ in tried):
            break
        found = scenes(grid, stretch)
        score = sum(one.clashes for one in found), round(cost(grid, drawn(found)), 6)
        tried.append((score, found, grid, stretch))
    (clashes, _), found, grid, (x, y) = min(tried, key=lambda own: own[0])
    if width and free and (clashes or width < 0.6 * whole(drawn(found))[0]):
        # Crowded into a column, a dense graph may do worse than its full page does when shrunk.
        page = arrange(panels, positions)
        if (sum(one.clashes for one in page), whole(drawn(page))[0]) < (
            clashes,
            whole(drawn(found))[0],
        ):
            return page
    if width and not positions:
        # Spread out to fill the width.
        columns, size = tiling(drawn(found), len(panels), width)
        spare, gain = (width - size[0]) / columns, (grid.size((x + 1, y)) - grid.size((x, y)))[0]
        if spare > 0.1 and gain > 0:
            wider = scenes(grid, (x + min(0.97 * spare / gain, 2.5 - 1.5 * grid.axis), y))
            fine = tiling(drawn(wider), len(panels), width)
            if (
                sum(one.clashes for one in wider) <= clashes
                and fine[0] == columns
                and fine[1][0] < 1.03 * width
            ):
                return wider
    return found
