"""The likelihood of several responses that are fitted together, some with correlated rows.

    log L = the log-likelihood of the whitened district + log det T

`Whitening` gives both. The slopes are that district's own in all but the few parameters of T, and
in those they are central differences.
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

_STEP = 5e-4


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
        self._steps = _STEP * np.eye(at.size)[self._outer]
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
            steps = self._steps if np.isfinite(found[0].value) else ()
            self._last = (
                x.copy(),
                found + [self._point(x + s * step) for step in steps for s in (1, -1)],
            )
        return self._last[1]

    def value(self, x: Array) -> float:
        """The log-likelihood alone."""
        return self._point(x).value

    def __call__(self, x: Array) -> tuple[float, Array]:
        here, *around = self._star(x)
        values, gradient = np.array([point.value for point in around]), here.gradient.copy()
        if not np.isfinite(here.value + values.sum()):
            return -np.inf, 0 * x
        gradient[self._outer] = (values[::2] - values[1::2]) / (2 * _STEP)
        return here.value, gradient

    def information(self, x: Array, rough: bool = False) -> Array:
        """Minus the Hessian."""
        (here, *around), outer = self._star(x), self._outer
        if here.likelihood is None or not np.isfinite(self(x)[0]):
            return np.full((len(x), len(x)), np.nan)
        found, bends = here.likelihood.information(here.x, rough), []
        for i, ahead, behind in zip(outer, around[::2], around[1::2], strict=True):
            found[i] = found[:, i] = (behind.gradient - ahead.gradient) / (2 * _STEP)
            bends.append((2 * here.value - ahead.value - behind.value) / _STEP**2)
        found[outer, outer] = bends
        for a, b in combinations(range(len(outer)), 2):
            both = self._point(x + self._steps[a] + self._steps[b]).value
            crossed = around[2 * a].value + around[2 * b].value - both - here.value
            found[outer[a], outer[b]] = found[outer[b], outer[a]] = crossed / _STEP**2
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
