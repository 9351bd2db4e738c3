"""The likelihood of several responses that are fitted together, some with correlated rows.

    log L = the log-likelihood of the whitened district + log det T

`Whitening` gives both. The slopes are that district's own in all but the few parameters of T, and
in those they are central differences. A step is shortened where the likelihood bends sharply, as it
does in a nugget near 0.
"""

from __future__ import annotations

from collections.abc import Callable
from itertools import combinations
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from bayes_psem.compiler.whitening import Whitening
from bayes_psem.likelihood.search.coordinates import Coordinates
from bayes_psem.numerics import Array

if TYPE_CHECKING:
    from scipy.sparse import sparray

_STEP, _SHORTEST = 5e-4, 1e-6
_MOST_BEND = 4e-4
"""A second difference of the log-likelihood, over a fiftieth of a standard error."""


class _Point(NamedTuple):
    """The whitened district's likelihood, this point in its coordinates, and what it gives."""

    likelihood: Any
    x: Array
    value: float
    gradient: Array


class JoinedLikelihood:
    """An `Objective`. `ordinary` makes the likelihood of a district with independent rows."""

    def __init__(self, coordinates: Coordinates, ordinary: Callable[[Coordinates], Any]) -> None:
        self.coordinates = at = coordinates
        self._ordinary = ordinary
        self._whitening = Whitening(at.district, at.units)
        self._outer = np.flatnonzero(at.basis[self._whitening.outer].any(axis=0))
        self._axes, self._lengths = np.eye(at.size)[self._outer], np.full(len(self._outer), _STEP)
        self.hessian_cost = 2 + len(self._outer) // 2 + 2 * bool(at.district.random)
        self._last: tuple[Array, list[_Point]] | None = None
        self._made: tuple[Array, Any, float] | None = None

    def _point(self, x: Array) -> _Point:
        at = self.coordinates
        if self._made is None or not np.array_equal(x[self._outer], self._made[0][self._outer]):
            try:
                district, added = self._whitening.at(theta := at.theta(x))
            except np.linalg.LinAlgError:
                return _Point(None, x, -np.inf, 0 * x)
            own = Coordinates(district, theta, at.units, at.basis[district.representative])
            self._made = x.copy(), self._ordinary(own), added
        origin, likelihood, added = self._made
        value, gradient = likelihood(x - origin)
        return _Point(likelihood, x - origin, value + added, gradient)

    def _star(self, x: Array) -> list[_Point]:
        """The point itself, and then a step ahead and one behind in each outer coordinate."""
        if self._last is None or not np.array_equal(x, self._last[0]):
            found = [self._point(x)]
            for k in range(len(self._outer)) if np.isfinite(found[0].value) else ():
                found += self._pair(x, k, found[0].value)
            self._last = x.copy(), found
        return self._last[1]

    def _pair(self, x: Array, k: int, value: float) -> list[_Point]:
        def both_ways() -> list[_Point]:
            return [self._point(x + s * self._lengths[k] * self._axes[k]) for s in (1, -1)]

        found = both_ways()
        bend = abs(2 * value - found[0].value - found[1].value) / _MOST_BEND
        if 1 < bend < np.inf and self._lengths[k] > _SHORTEST:
            self._lengths[k] = max(self._lengths[k] / (2 * np.sqrt(bend)), _SHORTEST)
            return both_ways()
        if bend < 1e-2 and self._lengths[k] < _STEP:
            self._lengths[k] = min(self._lengths[k] / (2 * np.sqrt(bend + 1e-12)), _STEP)
            return both_ways()
        return found

    def value(self, x: Array) -> float:
        """The log-likelihood alone."""
        return self._point(x).value

    def __call__(self, x: Array) -> tuple[float, Array]:
        here, *around = self._star(x)
        values, gradient = np.array([point.value for point in around]), here.gradient.copy()
        if not np.isfinite(here.value + values.sum()):
            return -np.inf, 0 * x
        gradient[self._outer] = (values[::2] - values[1::2]) / (2 * self._lengths)
        return here.value, gradient

    def information(self, x: Array, rough: bool = False) -> Array:
        """Minus the Hessian."""
        (here, *around), outer = self._star(x), self._outer
        if here.likelihood is None or not np.isfinite(self(x)[0]):
            return np.full((len(x), len(x)), np.nan)
        found, lengths = here.likelihood.information(here.x, rough), self._lengths
        for i, h, ahead, behind in zip(outer, lengths, around[::2], around[1::2], strict=True):
            found[i] = found[:, i] = (behind.gradient - ahead.gradient) / (2 * h)
        falls = here.value - np.reshape([point.value for point in around], (-1, 2))
        found[outer, outer] = falls.sum(axis=1) / lengths**2
        for a, b in combinations(range(len(outer)), 2):
            step = lengths[[a, b]] @ self._axes[[a, b]]
            crossed = [
                here.value - self._point(x + sign * step).value - falls[a, k] - falls[b, k]
                for k, sign in enumerate((1,) if rough else (1, -1))
            ]
            entry = np.mean(crossed) / (lengths[a] * lengths[b])
            found[outer[a], outer[b]] = found[outer[b], outer[a]] = entry
        return found

    def effects(self, x: Array) -> tuple[list[Array], list[Array]]:
        """The effects' conditional modes and standard deviations."""
        (likelihood, x, _, _), terms = self._point(x), self.coordinates.district.random
        self._inner = likelihood
        modes, sds = ([np.zeros((len(t.levels), len(t.effects))) for t in terms] for _ in range(2))
        for share, mode, sd in zip(self._whitening.shares, *likelihood.effects(x), strict=True):
            modes[share.term][share.levels], sds[share.term][share.levels] = mode, sd
        return modes, sds

    def precision(self) -> sparray:
        """The conditional precision of u at the last `effects`, as a sparse array."""
        terms = self.coordinates.district.random
        firsts = np.cumsum([0, *(len(t.levels) * len(t.effects) for t in terms)])
        places = [
            firsts[k] + (levels[:, None] * len(terms[k].effects) + np.arange(len(terms[k].effects)))
            for k, levels, _ in self._whitening.shares
        ]
        order = np.argsort(np.concatenate([own.ravel() for own in places]))
        return self._inner.precision().tocsr()[order][:, order]
