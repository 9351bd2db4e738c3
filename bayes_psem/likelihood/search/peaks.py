"""Look along a correlation's range for a peak that is higher than the one that a search found."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from bayes_psem.likelihood.optimum import Optimum
from bayes_psem.likelihood.search.coordinates import Coordinates
from bayes_psem.likelihood.search.maximum import marginal_likelihood
from bayes_psem.likelihood.search.starts import Start
from bayes_psem.numerics import Array

_WITHIN = 4.0
"""How far below the best a point may lie, with all else held, and still be worth a climb."""


def _heights(optimum: Optimum, units: Array, tries: Array) -> Array:
    at = Coordinates(optimum.district.coarse or optimum.district, optimum.theta, units)
    likelihood = marginal_likelihood(at)
    height = getattr(likelihood, "value", lambda x: likelihood(x)[0])
    return np.nan_to_num([height(x) for x in at.locate(tries)], nan=-np.inf, neginf=-np.inf)


def highest(optimum: Optimum, start: Start, climb: Callable[[Start], Optimum]) -> Optimum:
    """The best of `optimum` and of climbs from the other peaks along each structure's `scan`."""
    district = optimum.district
    for structure in district.structures:
        if not len(grid := structure.scan()) or district.source[structure.index[:, 0]].min() < 0:
            continue
        # Where the correlation has vanished its range is flat, so the search's start serves better.
        lost = not optimum.converged or set(structure.index.ravel()) & set(optimum.unsettled)
        tries = np.tile(optimum.theta if optimum.converged else start.theta, (len(grid), 1))
        if lost:
            tries[:, structure.index] = start.theta[structure.index]
        tries[:, structure.index[:, 0]] = grid[:, None]
        heights = _heights(optimum, start.units, tries)
        sides = np.pad(heights, 1, constant_values=-np.inf)
        peaks = (
            (heights >= sides[:-2]) & (heights > sides[2:]) & (heights > heights.max() - _WITHIN)
        )
        peaks &= bool(lost) | (abs(grid - optimum.theta[structure.index[0, 0]]) > grid[1] - grid[0])
        for k in sorted(np.flatnonzero(peaks), key=lambda k: -heights[k])[:3]:
            found = climb(Start(tries[k], start.units))
            if found.converged and (not optimum.converged or found.loglik > optimum.loglik + 1e-5):
                optimum = found
    return optimum
