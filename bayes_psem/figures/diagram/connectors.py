"""Links as PowerPoint's own connectors, which join fixed sites on shapes and take a few forms.

The forms are those of the preset shapes in ECMA-376, part 1. Each runs from (0, 0) to (1, 1) in its
own frame, and sets out along that frame's first axis. Its `bends` are the preset's adjustments.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np

from bayes_psem.figures.diagram.parts import Link, Outline, cubic_basis, distances, resampled
from bayes_psem.figures.diagram.routes import Page
from bayes_psem.numerics import Array

THINNEST = 1 / 72
"""A frame needs some width, for its bends are shares of that."""
_CUBIC = cubic_basis(16)
_REACHES = (0.2, 0.35, 0.55, 0.8, 1.1)


@dataclass(frozen=True, eq=False)
class Site:
    """Where a connector can be glued. `out` points away from the shape, along an axis."""

    number: int
    at: Array
    out: Array

    @property
    def axis(self) -> int:
        """0 at the left or right, and 1 at the top or bottom."""
        return int(self.out[0] == 0)


def _sites(outline: Outline) -> list[Site]:
    """The top, left, bottom and right ones. A hexagon's upper and lower ones are corners."""
    outs = np.array([(0, 1), (-1, 0), (0, -1), (1, 0)])
    numbers = {"box": (0, 1, 2, 3), "oval": (0, 2, 4, 6), "hexagon": (4, 3, 1, 0)}[outline.shape]
    places = outline.centre + outs * outline.half
    if outline.shape == "hexagon":
        places[[0, 2], 0] += np.array([-1, 1]) * (outline.half[0] - outline.half[1] / 2)
    return [Site(*own) for own in zip(numbers, places, outs, strict=True)]


@dataclass(frozen=True, eq=False)
class Connector:
    """One link's preset `form`, between two sites."""

    form: str
    start: Site
    end: Site
    bends: tuple[float, ...] = ()

    @property
    def turned(self) -> bool:
        """Whether its frame's first axis is upright."""
        return self.form != "straightConnector1" and bool(self.start.axis)

    @property
    def run(self) -> Array:
        """From its start to its end."""
        return _run(self.start, self.end) if self.bends else self.end.at - self.start.at

    @cached_property
    def points(self) -> Array:
        """Its line."""
        if self.form == "straightConnector1":
            curves = [[(0, 0), (0.3, 0.3), (0.7, 0.7), (1.0, 1.0)]]
        elif not self.bends:
            curves = [[(0, 0), (0.5, 0), (1, 0.5), (1, 1)]]
        elif len(self.bends) == 1:
            (x,) = self.bends
            curves = [
                [(0, 0), (x / 2, 0), (x, 0.25), (x, 0.5)],
                [(x, 0.5), (x, 0.75), ((1 + x) / 2, 1), (1, 1)],
            ]
        else:
            (x, y), middle = self.bends, (1 + self.bends[0]) / 2
            curves = [
                [(0, 0), (x / 2, 0), (x, y / 4), (x, y / 2)],
                [(x, y / 2), (x, 0.75 * y), ((x + middle) / 2, y), (middle, y)],
                [(middle, y), ((middle + 1) / 2, y), (1, (1 + y) / 2), (1, 1)],
            ]
        unit = np.vstack(_CUBIC @ np.array(curves))
        return resampled(self.start.at + (unit[:, ::-1] if self.turned else unit) * self.run)


def _run(start: Site, end: Site) -> Array:
    run = end.at - start.at
    return np.where(np.abs(run) < THINNEST / 2, THINNEST, run)


def _forms(start: Site, end: Site) -> Iterator[tuple[Connector, float]]:
    """The connectors that two sites can have, and how much each is disliked.

    LibreOffice bends those that turn back in its own way, so they are a last resort.
    """
    run, k = _run(start, end), start.axis
    ahead, arriving, length = map(float, (run @ start.out, -run @ end.out, np.hypot(*run)))
    if min(ahead, arriving) > 0.15 * length:
        yield Connector("straightConnector1", start, end), 0.6 * (1 - min(ahead, arriving) / length)
    if k != end.axis and min(ahead, arriving) > 0.1:
        yield Connector("curvedConnector2", start, end), 0.9
    elif k != end.axis:
        for reach in _REACHES[:3]:
            first = (max(ahead, 0) + reach) * start.out[k] / run[k]
            second = 1 + (max(arriving, 0) + reach) * end.out[1 - k] / run[1 - k]
            yield Connector("curvedConnector4", start, end, (first, second)), 5.0
    elif start.out @ end.out > 0 and abs(run[1 - k]) > 0.2:
        for reach in _REACHES:
            bend = (max(ahead, 0) + reach) * start.out[k] / run[k]
            yield Connector("curvedConnector3", start, end, (bend,)), 2.5 + reach
    elif start.out @ end.out < 0 and ahead > 0.2 and abs(run[1 - k]) > 0.1:
        yield Connector("curvedConnector3", start, end, (0.5,)), 1.3


def connect(outlines: Mapping[str, Outline], links: Sequence[Link]) -> list[Connector]:
    """For each link, the connector that best avoids boxes and other lines."""
    page, sites = Page(list(outlines.values())), {n: _sites(o) for n, o in outlines.items()}
    options: list[list[tuple[Connector, float]]] = []
    for link in links:
        options.append([])
        for one, cost in (
            own for pair in product(sites[link.a], sites[link.b]) for own in _forms(*pair)
        ):
            margins = ((o, -0.02 if n in (link.a, link.b) else 0.04) for n, o in outlines.items())
            cost += 30 * sum(outline.holds(one.points, margin).any() for outline, margin in margins)
            cost += 0.8 * (link.kind == "tie" and one.form == "straightConnector1")
            options[-1].append((one, cost + 0.5 * distances(one.points)[-1]))
    chosen: dict[int, Connector] = {}
    for k in sorted(range(len(links)), key=lambda k: min(cost for _, cost in options[k])) * 2:
        if k in chosen:
            page.mark(chosen.pop(k).points, links[k], -1)
        # Arrows that leave the site at which others arrive would seem to have heads.
        heads = {id(c.end) for c in chosen.values()}
        heads |= {id(c.start) for j, c in chosen.items() if links[j].kind == "tie"}
        tails = {id(c.start) for j, c in chosen.items() if links[j].kind != "tie"}
        costs = [
            cost
            + 0.02 * page.at(page.crowd, one.points).sum()
            + 1.5 * (id(one.start) in (tails if links[k].kind == "tie" else heads))
            + 1.5 * (id(one.end) in tails)
            for one, cost in options[k]
        ]
        chosen[k] = options[k][int(np.argmin(np.round(costs, 6)))][0]
        page.mark(chosen[k].points, links[k], 1)
    return [chosen[k] for k in range(len(links))]
