"""Coordinates in which a spatial likelihood's ridge is straight.

Data settle the nugget's variance, and how fast the variance of a difference grows with distance,
far better than they settle the range (Zhang 2004). Along the ridge that leaves, the correlated
part's standard deviation grows as the range to a power k. So a search moves

    w, with log range = log extent - log(sinh(w)² + `LEAST`) / 2 k,

and the standard deviation and nugget that the same two quantities would give at the range where it
started. An endless range, to which REML can run, is then an ordinary peak at w = 0.
"""

from __future__ import annotations

import math

import numpy as np

from bayes_psem.compiler.district import District
from bayes_psem.likelihood.search.coordinates import Coordinates
from bayes_psem.numerics import Array
from bayes_psem.structures.base import Ridge

LEAST = 1e-4
"""The kernel falls by at least about this much across the points."""


def is_endless(ridge: Ridge, log_range: float) -> bool:
    """Whether a range is at the longest that a search tries."""
    return 2 * ridge.power * (ridge.log_extent - log_range) < math.log(1.5 * LEAST)


def spans_the_map(district: District, theta: Array) -> bool:
    """Whether a range is so long that REML's peak may lie far along the ridge from ML's."""
    return any(
        own.ridge and theta[own.index[:, 0]].max() > own.ridge.log_extent - math.log(6)
        for own in district.structures
    )


class Straightened:
    """Maps a search's coordinates to the `kept` ones of `at`. With no ridge, they are the same."""

    def __init__(self, at: Coordinates, kept: Array) -> None:
        district, structure = at.district, at.district.correlation
        assert structure
        self._ridge, self._own = structure.ridge, list[int]()
        sigma = district.channels[district.margins[0].channels["sigma"]]
        index = [*sigma.index, *structure.index.ravel()]
        moved = at.basis[index][:, kept]
        alone = np.count_nonzero(at.basis[:, kept][:, moved.any(axis=0)]) == 3 == len(index)
        if self._ridge and alone and moved.any(axis=1).all() and np.all(sigma.design == 1):
            self._own, self._scales = np.abs(moved).argmax(axis=1).tolist(), moved.sum(axis=1)
            self._origin, (power, extent) = at.origin[index], self._ridge
            self._short = structure.starts[0]
            fall = math.exp(min(2 * power * (extent - self._origin[1]), 200)) - LEAST
            self._w = math.asinh(math.sqrt(max(fall, LEAST)))
            self._first = self._growth(self._origin[1])

    def _growth(self, log_range: float) -> float:
        """At ranges under the points' spacing there is no such ridge, so this levels off."""
        assert self._ridge
        return self._ridge.power * float(np.logaddexp(0, log_range - self._short))

    def _mapped(self, own: Array) -> Array:
        assert self._ridge
        (power, extent), (log_sigma, _, angle) = self._ridge, self._origin + self._scales * own
        w = min(abs(self._w - power * own[1]), 100)
        log_range = extent - math.log(math.sinh(w) ** 2 + LEAST) / (2 * power)
        noise, rest = math.sin(angle), math.cos(angle)
        rest *= math.exp(self._growth(log_range) - self._first)
        found = log_sigma + math.log(math.hypot(noise, rest)), log_range, math.atan2(noise, rest)
        return np.asarray((found - self._origin) / self._scales)

    def __call__(self, variances: Array) -> Array:
        """The kept coordinates."""
        found = variances.copy()
        if self._own:
            found[self._own] = self._mapped(variances[self._own])
        return found

    def inverse(self, kept: Array) -> Array:
        """The search's coordinates."""
        found = kept.copy()
        if self._own and self._ridge:
            log_sigma, log_range, angle = self._origin + self._scales * kept[self._own]
            (power, extent), growth = self._ridge, math.exp(self._growth(log_range) - self._first)
            fall = math.exp(min(2 * power * (extent - log_range), 200)) - LEAST
            noise, rest = math.sin(angle), math.cos(angle) / growth
            own = log_sigma + math.log(math.hypot(noise, rest)), 0.0, math.atan2(noise, rest)
            found[self._own] = (own - self._origin) / self._scales
            found[self._own[1]] = (self._w - math.asinh(math.sqrt(max(fall, 0)))) / power
        return found

    def chained(self, variances: Array, gradient: Array) -> Array:
        """The gradient in the search's coordinates, from that in the kept ones."""
        found, own = gradient.copy(), variances[self._own]
        for k, step in zip(self._own, 1e-5 * np.eye(3), strict=False):
            change = self._mapped(own + step) - self._mapped(own - step)
            change[2] = math.remainder(change[2], math.pi)
            found[k] = gradient[self._own] @ change / 2e-5
        return found
