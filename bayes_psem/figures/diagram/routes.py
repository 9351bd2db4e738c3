"""Lines between boxes that go through no other box, and keep away from each other."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import product

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse.csgraph import dijkstra

from bayes_psem.figures.diagram.parts import STEP, Link, Outline, cubic_basis, resampled
from bayes_psem.numerics import Array

CELL, BORDER = 0.04, 1.7
CLEARANCE, GAP = 0.07, 0.02
"""The room that a line leaves beside other boxes, and at its ends."""

_BENDS = (0.12, 0.22, 0.34, 0.5, 0.7, 0.95, 1.3)
_CURVES = [(0.0, 0.0)] + [(s * b, s * b) for b in _BENDS for s in (1, -1)]
_SKEWED = list(product((0.0, 0.4, -0.4, 0.9, -0.9, 1.5, -1.5, 2.2, -2.2), repeat=2))
_SHIFTS = ((0, 0), (0, 1), (0, -1), (1, 0), (-1, 0), (1, 1), (-1, -1))


def _disc(radius: int) -> Array:
    span = range(-radius, radius + 1)
    return np.array([(i, j) for i in span for j in span if i * i + j * j <= radius**2 + 1])


_ON, _BESIDE, _AROUND = _disc(0), _disc(2), _disc(3)


class Page:
    """A grid that records where the boxes are, and how crowded with lines each place is."""

    def __init__(self, outlines: Sequence[Outline]) -> None:
        self.outlines = outlines
        self.origin = np.min([o.centre - o.half for o in outlines], axis=0) - BORDER
        top = np.max([o.centre + o.half for o in outlines], axis=0) + BORDER
        self.shape = np.ceil((top - self.origin) / CELL).astype(int)
        self.crowd = np.zeros(self.shape, dtype=np.float32)
        self.owner = np.full(self.shape, -1, dtype=np.int16)
        for k, outline in enumerate(outlines):
            self.crowd[self._window(outline, 2 * CLEARANCE)] += 0.4
            cells = self.owner[self._window(outline, CLEARANCE)]
            cells[...] = np.where(cells == -1, k, len(outlines))

    def _window(self, outline: Outline, margin: float) -> tuple[slice, slice]:
        low, high = (self.cells(outline.centre + s * (outline.half + margin)) for s in (-1, 1))
        return slice(low[0], high[0] + 1), slice(low[1], high[1] + 1)

    def cells(self, points: Array) -> Array:
        """The cell that each point is in."""
        return np.clip(((points - self.origin) / CELL).astype(int), 0, self.shape - 1)

    def at(self, grid: Array, points: Array) -> Array:
        """A grid's value at each point."""
        cells = self.cells(points)
        return grid[cells[..., 0], cells[..., 1]]

    def barred(self, points: Array, a: int, b: int) -> Array:
        """Which points are too near a box other than the line's own two."""
        owner = self.at(self.owner, points)
        return (owner >= 0) & (owner != a) & (owner != b)

    def mark(self, route: Array, link: Link, sign: int) -> None:
        """Add a line, or take it away. Its arrowheads need more room than the rest of it."""
        heads = route[[-1, -3, *((0, 2) if link.kind == "tie" else ())]]
        marks = (route, _ON, 5), (route[::2], _BESIDE, 1), (heads, _AROUND, 4)
        for points, disc, weight in marks:
            cells = np.clip((self.cells(points)[:, None] + disc).reshape(-1, 2), 0, self.shape - 1)
            self.crowd[cells[:, 0], cells[:, 1]] += sign * weight  # a repeated cell counts once


def _curves(start: Outline, end: Outline, shapes: Array) -> Array:
    """Cubic curves, each from its two bends and the sideways shifts of its two ends."""
    run = end.centre - start.centre
    length = float(np.hypot(*run))
    normal = np.array([-run[1], run[0]]) / length
    sideways = [0.55 / np.hypot(*(normal / outline.half)) * normal for outline in (start, end)]
    first = start.centre + shapes[:, 2:3] * sideways[0]
    last = end.centre + shapes[:, 3:4] * sideways[1]
    controls = [
        first,
        first + (last - first) / 4 + shapes[:, 0:1] * normal,
        last - (last - first) / 4 + shapes[:, 1:2] * normal,
        last,
    ]
    basis = cubic_basis(int((length + 2 * np.abs(shapes[:, :2]).max()) / 0.06))
    return basis @ np.stack(controls, axis=1)


def _turn(curves: Array, shown: Array) -> Array:
    """The angle through which each curve turns where it is in sight."""
    heading = np.diff(curves[..., 0] + 1j * curves[..., 1], axis=1)
    return np.abs((np.angle(heading[:, 1:] * heading[:, :-1].conj()) * shown[:, 1:-1]).sum(axis=1))


def _best_curve(page: Page, a: int, b: int, tie: bool) -> Array | None:
    """The cheapest simple curve that meets no box. Ties bend, and arrows would rather not."""
    start, end = page.outlines[a], page.outlines[b]
    usual = min(0.3 + 0.1 * float(np.hypot(*(end.centre - start.centre))), 0.7) if tie else 0.0
    level = np.abs(end.centre - start.centre).min() < 1e-6
    simple = [bends for bends in _CURVES if not tie or abs(bends[0]) > 0.2]
    for family, shifts in ((simple, _SHIFTS), (_SKEWED, _SHIFTS[:3])):
        shapes = np.array([(*bends, *shift) for bends in family for shift in shifts])
        curves = _curves(start, end, shapes)
        shown = ~(start.holds(curves, GAP) | end.holds(curves, GAP))
        steps = np.linalg.norm(np.gradient(curves, axis=1), axis=2) * shown
        bend, length = np.abs(shapes[:, :2]).mean(axis=1), steps.sum(axis=1)
        cost = (steps * page.at(page.crowd, curves)).sum(axis=1) * 2.5
        cost += (2.0 if tie else 0.9) * np.abs(bend - usual) + 0.9 * (bend > 0)
        cost += 0.2 * np.abs(shapes[:, 2:]).sum(axis=1)
        cost += 1.0 * (level and not tie) * (shapes[:, 2] != shapes[:, 3])
        cost += 4 * np.maximum(0.7 - _turn(curves, shown), 0) if tie else 0
        cost += 8 * np.maximum((0.75 if tie else 0.3) - length, 0)
        cost[(page.barred(curves, a, b) & shown).any(axis=1)] = np.inf
        if np.isfinite(cost.min()):
            return curves[np.argmin(cost.round(6))]
    return None


def _loop(page: Page, a: int, turn: int) -> Array:
    """From a box back to itself, on its least crowded side. Each further `turn` goes wider."""
    box, basis = page.outlines[a], cubic_basis(120)
    found = []
    for k, out in enumerate(np.array([(0, 1), (0, -1), (-1, 0), (1, 0)])):
        side, edge = out[::-1] * (1, -1), box.centre + out * box.half * 0.5
        reach, half = np.abs(out) @ box.half / 2 + 0.5 + 0.3 * turn, np.abs(side) @ box.half
        foot, spread = min(0.1 + 0.06 * turn, 0.6 * half), 0.5 + 0.3 * turn
        controls = [(0, -foot / 2), (reach, -spread), (reach, spread), (0, foot / 2)]
        points = edge + basis @ np.array([u * out + v * side for u, v in controls])
        shown = points[~box.holds(points, GAP)]
        cost = page.at(page.crowd, shown).mean() + 100 * page.barred(shown, a, a).any() + 0.15 * k
        found.append((cost, k, resampled(shown)))
    return min(found)[2]


def _detour(page: Page, a: int, b: int) -> Array:
    """The cheapest way through the grid, smoothed as far as the boxes allow."""
    ends = np.array([page.outlines[a].centre, page.outlines[b].centre])
    stride = 2
    low = page.cells(ends.min(axis=0) - 2.0)
    high = page.cells(ends.max(axis=0) + 2.0)
    window = slice(low[0], high[0], stride), slice(low[1], high[1], stride)
    owner = page.owner[window]
    barred = (owner >= 0) & (owner != a) & (owner != b)
    toll = (1 + page.crowd[window] + 4 * ndimage.binary_dilation(barred) + 1e4 * barred).ravel()
    index = np.arange(toll.size).reshape(owner.shape)
    neighbours = [
        (index[1:], index[:-1], 1.0),
        (index[:, 1:], index[:, :-1], 1.0),
        (index[1:, 1:], index[:-1, :-1], np.sqrt(2)),
        (index[1:, :-1], index[:-1, 1:], np.sqrt(2)),
    ]
    here, there = (np.concatenate([np.ravel(pair[k]) for pair in neighbours]) for k in (0, 1))
    lengths = np.concatenate([np.full(cells.size, step) for cells, _, step in neighbours])
    steps = sparse.csr_matrix(
        (lengths * (toll[here] + toll[there]), (here, there)), shape=(toll.size, toll.size)
    )
    source, target = (index[tuple(cell)] for cell in (page.cells(ends) - low) // stride)
    before = dijkstra(steps, directed=False, indices=source, return_predecessors=True)[1]
    way = [target]
    while way[-1] != source:
        way.append(before[way[-1]])
    cells = np.column_stack(np.unravel_index(way[::-1], owner.shape))
    points = resampled(page.origin + (low + stride * cells + 0.5) * CELL)
    for spread in (24, 16, 10, 6, 3):
        padded = np.pad(points, ((4 * spread,) * 2, (0, 0)), "reflect", reflect_type="odd")
        smooth = ndimage.gaussian_filter1d(padded, spread, axis=0)[4 * spread : -4 * spread]
        if not page.barred(smooth, a, b).any():
            return smooth
    return points


def _trimmed(points: Array, start: Outline, end: Outline) -> Array:
    """The part of a line between its two boxes."""
    points = resampled(points, STEP / 4)
    last = int(np.argmax(end.holds(points, GAP)))
    first = int(np.flatnonzero(start.holds(points[:last], GAP))[-1])
    return resampled(points[first : last + 1])


def route(
    outlines: Mapping[str, Outline], links: Sequence[Link], width: float | None = None
) -> list[Array]:
    """Each link's line, as closely spaced points from the edge of `a` to the edge of `b`.

    Lines would rather not make the whole wider than `width`.
    """
    page, number = Page(list(outlines.values())), {name: k for k, name in enumerate(outlines)}
    beyond = np.abs(np.arange(page.shape[0]) + 0.5 - page.shape[0] / 2) * CELL
    beyond -= max((width or np.inf) / 2, page.shape[0] * CELL / 2 - BORDER)
    page.crowd += 12 * np.maximum(beyond, 0)[:, None]

    def priority(k: int) -> tuple[bool, float]:
        run = outlines[links[k].a].centre - outlines[links[k].b].centre
        return links[k].kind == "tie" or bool(links[k].delay), round(float(np.hypot(*run)), 6)

    routes: dict[int, Array] = {}
    detoured: set[int] = set()
    # The later rounds let the early lines make way for the late ones.
    for k in sorted(range(len(links)), key=priority) * 3:
        if k in detoured:
            continue
        link = links[k]
        a, b = number[link.a], number[link.b]
        if k in routes:
            page.mark(routes[k], link, -1)
        if a == b:
            routes[k] = _loop(
                page, a, sum(other.a == other.b == link.a for other in links[:k]) // 2
            )
            page.mark(routes[k], link, 1)
            continue
        points = _best_curve(page, a, b, link.kind == "tie")
        if points is None:
            points = _detour(page, a, b)
            detoured.add(k)
        routes[k] = _trimmed(points, outlines[link.a], outlines[link.b])
        page.mark(routes[k], link, 1)
    return [routes[k] for k in range(len(links))]
