"""Scenes and their key on one page, whose width may be set. Lengths are in inches."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bayes_psem.figures.diagram import lettering
from bayes_psem.figures.diagram.arrange import GUTTER, MARGIN, Scene, tiling
from bayes_psem.figures.diagram.lettering import KEY, TITLE, leading
from bayes_psem.numerics import Array

NARROWEST = 3.2


@dataclass(frozen=True)
class Sheet:
    """A page of `size`. Each scene's rectangle from `low` on, of size `cell`, is shrunk by `scale`
    and put at its place in `corners`. Its title is centred on `head`.

    The `key` keeps its size, and fills a strip of height `foot`.
    """

    scenes: Sequence[Scene]
    titles: list[list[str]]
    head: Array
    low: Array
    cell: Array
    scale: float
    corners: list[Array]
    size: Array
    key: list[str]
    foot: float


def on_sheet(scenes: Sequence[Scene], key: Sequence[str], width: float | None = None) -> Sheet:
    """With no `width`, the page is just large enough."""
    bounds = np.array([scene.bounds for scene in scenes])
    low, high = bounds[:, 0].min(axis=0) - MARGIN, bounds[:, 1].max(axis=0) + MARGIN
    titles = [lettering.wrap(s.panel.title, TITLE, max(high[0] - low[0], 1.5)) for s in scenes]
    heads = np.max([lettering.extent([(t, TITLE) for t in lines]) for lines in titles], axis=0)
    spare = max(1.2 * heads[0] - (high[0] - low[0]), 0.0)
    cell = high - low + (spare, heads[1] + MARGIN * bool(heads[1]))
    low[0] -= spare / 2
    columns, body = tiling(cell, len(scenes), width)
    rows, scale = math.ceil(len(scenes) / columns), min(1.0, (width or np.inf) / body[0])
    width = width or max(body[0], NARROWEST if key else 0.0)
    room = width - 2 * MARGIN
    pieces = [part + " " for sentence in key for part in lettering.wrap(sentence, KEY, room)]
    lines = [line for line in lettering.fill(pieces, KEY, room) if line]
    foot = len(lines) * leading(KEY) + 1.5 * MARGIN * bool(lines)
    start = np.array([(width - scale * body[0]) / 2, foot])
    places = ((k % columns, rows - 1 - k // columns) for k in range(len(scenes)))
    corners = [start + scale * (cell + GUTTER) * place for place in places]
    head, size = (
        np.array([low[0] + cell[0] / 2, high[1] + heads[1] / 2]),
        np.array([width, scale * body[1] + foot]),
    )
    return Sheet(scenes, titles, head, low, cell, scale, corners, size, lines, foot)
