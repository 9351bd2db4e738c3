"""Where each link's label goes: in a break in its own line, or else just beside it."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np
from scipy.spatial import KDTree

from bayes_psem.figures.diagram.parts import Link, Outline, distances
from bayes_psem.numerics import Array

CLASH = 100.0
"""The cost of lying on another line. Lying on a box or a label costs ten times as much."""


def _overlaps(centres: Array, half: Array, others: Sequence[Outline], margin: float) -> Array:
    """How many outlines a label would meet at each of these centres."""
    if not others:
        return np.zeros(len(centres))
    reach = np.array([other.half for other in others]) + half + margin
    apart = np.abs(centres[:, None] - np.array([other.centre for other in others]))
    return (apart < reach).all(axis=2).sum(axis=1)


def _candidates(link: Link, route: Array, half: Array) -> tuple[Array, Array]:
    """Centres along a line and on both sides of it, and how much each is disliked."""
    along = distances(route)
    picked = slice(None, None, max(2, len(route) // 60))
    on, heading = route[picked], np.gradient(route, axis=0)[picked]
    normal = heading[:, ::-1] * (-1, 1) / np.linalg.norm(heading, axis=1, keepdims=True)
    aside = normal * (np.abs(normal) @ half + link.width / 144 + 0.015)[:, None]
    centres = np.concatenate([on, on + aside, on - aside])
    middle = (along[-1] - link.head * (link.kind == "arrow")) / 2
    cost = np.tile(np.abs(along[picked] - middle) / along[-1], 3)
    cost += np.repeat([0, 0.8, 0.8], len(on))
    # Enough of the line has to stay in sight at both ends to show its head and its dashes.
    tail = link.head + 0.04 if link.kind == "tie" else 0.08
    ends = route[(along < tail) | (along > along[-1] - link.head - 0.05)]
    hides = (np.abs(centres[:, None] - ends) < half + 0.012).all(axis=2).any(axis=1)
    return centres, cost + 3 * CLASH * hides


def _crowding(centres: Array, half: Array, points: Array) -> Array:
    """The cost of other lines that run through or near a label at each of these centres."""
    low, high = centres.min(axis=0) - half - 0.2, centres.max(axis=0) + half + 0.2
    points = points[((points > low) & (points < high)).all(axis=1)]
    if not len(points):
        return np.zeros(len(centres))
    reach = half + 0.035
    room = KDTree(points / reach).query(centres / reach, p=np.inf)[0]
    return CLASH * (room < 1) + 0.6 * np.maximum(1.6 - room, 0)


def place(
    links: Sequence[Link],
    routes: Sequence[Array],
    halves: Sequence[Array | None],
    boxes: Iterable[Outline],
) -> tuple[list[Outline | None], float]:
    """Each link's label, if it has a size, and a count of clashes, the worse ones weighted."""
    boxes = list(boxes)
    options: dict[int, tuple[Array, Array, Array]] = {}
    for k, half in enumerate(halves):
        if half is not None:
            centres, cost = _candidates(links[k], routes[k], half)
            lines = (own for j, own in enumerate(routes) if j != k and not links[j].faded)
            others = np.concatenate([np.zeros((0, 2)), *lines])
            cost += _crowding(centres, half, others)
            options[k] = centres, half, cost + 10 * CLASH * _overlaps(centres, half, boxes, 0.02)
    placed: dict[int, Outline] = {}
    clashes: dict[int, float] = {}
    # Those with the least choice go first, and a second round lets each react to the others.
    for k in sorted(options, key=lambda k: int((options[k][2] < CLASH).sum())) * 2:
        centres, half, cost = options[k]
        taken = [outline for j, outline in placed.items() if j != k]
        cost = cost + 10 * CLASH * _overlaps(centres, half, taken, 0.015)
        cost += 0.15 * _overlaps(centres, half, taken, 0.07)
        best = int(np.argmin(cost.round(6)))
        placed[k], clashes[k] = Outline(centres[best], half), cost[best] // CLASH
    return [placed.get(k) for k in range(len(links))], float(sum(clashes.values()))
