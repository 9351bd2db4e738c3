"""Look along a correlation's range for a peak that is higher than the one that a search found."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from bayes_psem.compiler.district import District
from bayes_psem.families.links import LINKS
from bayes_psem.likelihood.optimum import Optimum
from bayes_psem.likelihood.search.coordinates import Coordinates
from bayes_psem.likelihood.search.maximum import marginal_likelihood
from bayes_psem.likelihood.search.starts import Start, find_start
from bayes_psem.likelihood.solvers import solve
from bayes_psem.numerics import Array
from bayes_psem.structures import Structure

_WITHIN = 4.0
"""How far below the best a point may lie, with all else held, and still be worth a climb."""


def _heights(optimum: Optimum, units: Array, tries: Array) -> Array:
    at = Coordinates(optimum.district, optimum.theta, units)
    likelihood = marginal_likelihood(at)
    height = getattr(likelihood, "value", lambda x: likelihood(x)[0])
    return np.nan_to_num([height(x) for x in at.locate(tries)], nan=-np.inf, neginf=-np.inf)


def _has_vanished(structure: Structure, optimum: Optimum) -> bool:
    """Whether a parameter is unsettled, other than a nugget at 0."""
    pairs = zip(structure.extras, structure.index.T, strict=True)
    return any(
        extra.link != "share" or LINKS["share"].inverse(optimum.theta[i]) > 0.5
        for extra, index in pairs
        for i in set(index) & set(optimum.unsettled)
    )


def all_peaks(optimum: Optimum, start: Start, climb: Callable[[Start], Optimum]) -> list[Optimum]:
    """`optimum`, and the ends of climbs from the other peaks along each structure's `scan`.

    The best comes first, and is followed by those that are distinct from it and not far below.
    """
    district, others = optimum.district, []
    for structure in district.structures:
        if not len(grid := structure.scan()) or district.source[structure.index[:, 0]].min() < 0:
            continue
        # Where the correlation has vanished its range is flat, so the search's start serves better.
        lost = not optimum.converged or _has_vanished(structure, optimum)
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
                optimum, found = found, optimum
            others.append(found)
    near = (o for o in others if o.converged and 1e-3 < optimum.loglik - o.loglik < _WITHIN)
    return [optimum, *near]


def highest(district: District, start: Start, restricted: bool, with_errors: bool) -> Optimum:
    """The best peak. Where the likelihood has a cheap approximation, that finds the candidates."""
    climb = partial(solve, district, restricted=restricted, with_errors=with_errors)
    if coarse := district.coarse:
        roughly = partial(solve, coarse, restricted=restricted, with_errors=True)
        if (near := all_peaks(roughly(start), start, roughly))[0].converged:
            found = max((climb(find_start(district, o.by_key)) for o in near), key=_merit)
            if found.converged:
                return found
    return all_peaks(climb(start), start, climb)[0]


def _merit(optimum: Optimum) -> tuple[bool, float]:
    return optimum.converged, optimum.loglik
