"""log det W of a spatial correlation, to second order in its range and nugget.

Let r be the change in the log range, and t that in the nugget g. To second order the matrix moves
by r A + t (I - R) / (1 - g) + r² A₂ / 2 - r t A / (1 - g), where A and A₂ are its first two
derivatives in r. For directions j and k (Mardia & Marshall 1984):

    d log det W = -tr(Q R_j) / 2,    d² log det W = (tr(Q R_j Q R_k) - tr(Q R_jk)) / 2

Those traces cost four times as much as the root. But they read no data, and nearly all of their
change is also that of the nearest-neighbour approximation. So an `Anchor` keeps what that misses at
one point, and gives the traces nearby. The root's exact determinant there shows how well it did.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from bayes_psem.numerics import Array
from bayes_psem.structures.roots import strips

InRange = Callable[[Array], tuple[Array, Array]]
"""From distances to the correlations' first two derivatives in the log range, which are 0 at 0."""
_TILE = 128
_LEAST_PIVOT = 0.03
"""Above this in L, the one product of whole matrices keeps enough digits in single precision."""
_TINY = 1e-15
"""Added to that product's factors, since processors are slow on numbers that nearly underflow."""
_STEP = 1e-3
_FARTHEST = 1.0
"""From an anchor, in standard errors."""
_MOST_RATIO = 2.0
"""Of a range or a nugget to an anchor's, along a ridge."""
_MOST_DRIFT = 0.05
"""The share of the information by which an anchor may be off, before that is corrected."""


class Quadratic(NamedTuple):
    """A function's value and first two derivatives, in the log range and the nugget."""

    value: float
    slopes: Array
    bends: Array

    def plus(self, other: Quadratic, sign: int = 1) -> Quadratic:
        """The sum, or the difference."""
        return Quadratic(*(a + sign * b for a, b in zip(self, other, strict=True)))  # type: ignore

    def moved(self, change: Array) -> Quadratic:
        """The same around another point."""
        turn = self.bends @ change
        return Quadratic(
            self.value + (self.slopes + turn / 2) @ change, self.slopes + turn, self.bends
        )

    def in_log(self, nugget: float, back: bool = False) -> Quadratic:
        """With the nugget's log in its place, by the chain rule; or `back` from that."""
        first, second = (1 / nugget, -1 / nugget**2) if back else (nugget, nugget)
        scales = np.array([1, first])
        bends = self.bends * np.outer(scales, scales) + np.diag([0, second * self.slopes[1]])
        return Quadratic(self.value, self.slopes * scales, bends)


def change_from(centre: Sequence[float], values: Sequence[float] | Array) -> Array:
    """r and t."""
    return np.array([np.log(values[0] / centre[0]), values[1] - centre[1]])


def _dot(first: Array, second: Array) -> float:
    return float(np.einsum("ij,ij->i", first, second).sum(dtype=float))


def _tiles(size: int) -> list[slice]:
    return [slice(k, k + _TILE) for k in range(0, size, _TILE)]


def _mirrored(lower: Array, like: Array) -> Array:
    whole = np.empty_like(like)
    for k, a in enumerate(_tiles(len(lower))):
        whole[a, a] = lower[a, a] + np.tril(lower[a, a], -1).T + _TINY
        whole[a, : k * _TILE] = lower[a, : k * _TILE] + _TINY
        whole[: k * _TILE, a] = whole[a, : k * _TILE].T
    return whole


def _squared(inverse: Array, slope: Array) -> tuple[float, float]:
    """tr(Q A Q A) and tr(Q A Q), from Q and A's lower triangle."""
    from scipy.linalg import get_blas_funcs

    turned = get_blas_funcs("symm", [slope])(1, slope.T, inverse.T).T
    pairs = combinations_with_replacement(_tiles(len(slope)), 2)
    squared = sum((1 + (a != b)) * _dot(turned[a, b], turned[b, a].T) for a, b in pairs)
    return squared, _dot(inverse, turned)


def exactly(
    upper: Array, apart: Array, in_range: InRange, nugget: float
) -> tuple[Quadratic, Array]:
    """From Cholesky's root L'. Also the expected information, with the variance profiled out."""
    from scipy.linalg import lapack

    inverse, traces = lapack.dpotri(upper)[0].T, np.zeros(2)
    slope = np.zeros(upper.shape, "f4" if upper.diagonal().min() > _LEAST_PIVOT else "f8")
    for at in strips(len(apart)):
        parts = in_range(apart[at])
        traces += [2 * _dot(inverse[at], part) for part in parts]
        slope[at] = parts[0] + _TINY
    diagonal = inverse.diagonal().copy()
    by_t = 2 * _dot(inverse, inverse) + np.sum(1 - diagonal * (2 + diagonal))
    inverse = _mirrored(inverse, slope)  # which frees the triangle's memory for the product
    by_r, crossed = _squared(inverse, slope)
    scales = np.array([1, 1 / (1 - nugget)])
    slopes = -0.5 * np.array([traces[0], np.sum(diagonal - 1)]) * scales
    bends = (
        0.5 * np.array([[by_r - traces[1], crossed], [crossed, by_t]]) * np.outer(scales, scales)
    )
    expected = 0.5 * np.array([[by_r, crossed - traces[0]], [crossed - traces[0], by_t]])
    expected = expected * np.outer(scales, scales) - 2 * np.outer(slopes, slopes) / len(upper)
    return Quadratic(-float(np.log(upper.diagonal()).sum()), slopes, bends), expected


def by_differences(
    function: Callable[[float, Array], Array], centre: Sequence[float], least: float
) -> Quadratic:
    """Of a function of a range and some nuggets, which bends as a variance of `least` does."""
    steps = _STEP * np.array([1, least])

    def at(r: int, *t: int) -> Array:
        return function(centre[0] * np.exp(r * steps[0]), centre[1] + np.array(t) * steps[1])

    (here, more, less), longer, shorter = at(0, 0, 1, -1), at(1, 0, 1), at(-1, 0, -1)
    ahead, behind = np.insert(longer, 1, more), np.insert(shorter, 1, less)
    by_r, by_t, both = ahead + behind - 2 * here
    crossed = (both - by_r - by_t) / 2
    bends = np.array([[by_r, crossed], [crossed, by_t]]) / np.outer(steps, steps)
    return Quadratic(here, (ahead - behind)[:2] / (2 * steps), bends)


class Anchor(NamedTuple):
    """What an approximation has `missed` at a range and nugget, and the information there."""

    centre: Sequence[float]
    missed: Quadratic
    information: Array

    def nearby(self, centre: Sequence[float], rough: Quadratic, value: float) -> Quadratic | None:
        """At another centre, from the approximation and the exact `value`. None if too far.

        A long range makes a ridge, which is straight in the logs of the range and the nugget.
        """
        found = self.at(change_from(self.centre, centre), rough, value)
        if found or not min(nugget := self.centre[1], centre[1]) > 0:
            return found
        if np.abs(change := np.log(np.divide(centre, self.centre))).max() > np.log(_MOST_RATIO):
            return None
        scales = np.outer([1, nugget], [1, nugget])
        logged = Anchor(self.centre, self.missed.in_log(nugget), self.information * scales)
        found = logged.at(change, rough.in_log(centre[1]), value)
        return found and found.in_log(centre[1], back=True)

    def at(self, change: Array, rough: Quadratic, value: float) -> Quadratic | None:
        """The same, a `change` away in the coordinates that `missed` has."""
        found = rough.plus(self.missed.moved(change))
        if (squared := float(change @ (pull := self.information @ change))) < 1e-6:
            return found._replace(value=value) if np.abs(change).max() < _STEP else None
        error = value - found.value
        if not (squared < _FARTHEST**2 and 6 * abs(error) < _MOST_DRIFT * squared):
            return None
        # What is left is taken to grow as the cube of the way along the line from the anchor.
        along = pull / squared
        bends = found.bends + 6 * error * np.outer(along, along)
        return Quadratic(value, found.slopes + 3 * error * along, bends)
