"""The bands behind a diagram that show each variable's level."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bayes_psem.figures.diagram import lettering
from bayes_psem.figures.diagram.parts import Outline
from bayes_psem.numerics import Array

PADDING, SEAM = 0.1, 0.02


class Band(NamedTuple):
    """A rectangle, and its title with the centre of that."""

    outline: Outline
    title: str
    place: Array


def behind(levels: Sequence[Sequence[Outline]], titles: Sequence[str], bounds: Array) -> list[Band]:
    """Bands across `bounds`, one above another or else side by side, if the levels lie so."""
    if len(levels) < 2:
        return []
    lows = np.array([np.min([o.centre - o.half for o in own], axis=0) for own in levels])
    highs = np.array([np.max([o.centre + o.half for o in own], axis=0) for own in levels])
    sizes = np.array([lettering.extent(lettering.label_lines(title)) for title in titles])
    for axis in (1, 0):
        order = np.argsort(lows[:, axis])
        if np.any(highs[order[:-1], axis] >= lows[order[1:], axis]):
            continue
        low, high = bounds[0] - PADDING, bounds[1] + PADDING
        cuts = [low[axis], *(highs[order[:-1], axis] + lows[order[1:], axis]) / 2, high[axis]]
        # The titles get a strip of their own: at the left, or along the top.
        strip = sizes[:, 1 - axis].max() + PADDING
        low[0], high[1] = low[0] - strip * axis, high[1] + strip * (1 - axis)
        found = []
        for k, start, end in zip(order, cuts, cuts[1:], strict=False):
            low[axis], high[axis] = start + SEAM, end - SEAM
            place = (low + high) / 2
            place[1 - axis] = (
                low[0] + (strip + PADDING) / 2 if axis else high[1] - (strip + PADDING) / 2
            )
            found.append(Band(Outline((low + high) / 2, (high - low) / 2), titles[k], place))
        return found
    return []
