"""A costly, smooth function of a few numbers as a table of Chebyshev coefficients.

    f(t) = Σ c[j, k, ...] cos(j arccos t[0]) cos(k arccos t[1]) ...,   -1 <= t <= 1

The coefficients come from f at the extrema of the last polynomial along each axis. They fall
geometrically, so the last ones measure the error (Trefethen 2013). An axis that is too coarse gets
a node between each two, and keeps those that it had.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from bayes_psem import progress
from bayes_psem.numerics import Array

_FIRST, _FINEST = 6, 192


def one_by_one(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """A function of one point as a function of points by axes."""
    return lambda points: np.array([*map(function, progress.each("tabulating", points))])


def tabulate(
    function: Callable[[Array], Array], axes: int, error: float, most: int
) -> Array | None:
    """The coefficients, with the function's outputs last; None if `most` nodes are too few.

    The function takes points by axes.
    """
    from scipy.fft import dctn

    degrees = np.full(axes, _FIRST)
    values = _at_nodes(function, [np.arange(_FIRST + 1) / _FIRST] * axes)
    while True:
        found = dctn(values, 1, axes=range(axes)) / np.prod(degrees)
        for axis in range(axes):
            np.moveaxis(found, axis, 0)[[0, -1]] /= 2
        if not np.isfinite(found).all():
            return None
        tails = np.array([_tail(np.moveaxis(found, axis, 0)) for axis in range(axes)])
        if tails.max() < error:
            return np.asarray(found)
        degrees[axis := int(tails.argmax())] *= 2
        if np.prod(degrees + 1) > most or degrees[axis] > _FINEST:
            return None
        turns = [np.arange(degree + 1) / degree for degree in degrees]
        turns[axis] = turns[axis][1::2]
        between = np.arange(1, values.shape[axis])
        values = np.insert(values, between, _at_nodes(function, turns), axis)


def _at_nodes(function: Callable[[Array], Array], turns: Sequence[Array]) -> Array:
    """At each combination of some half turns' cosines."""
    points = np.cos(np.pi * np.stack(np.meshgrid(*turns, indexing="ij"), axis=-1))
    return function(points.reshape(-1, len(turns))).reshape(*points.shape[:-1], -1)


def _tail(coefficients: Array) -> float:
    """About the size of the first that is left out, from how fast the last four fall."""
    sizes = np.abs(coefficients[-4:]).reshape(4, -1, coefficients.shape[-1]).sum(axis=1).max(axis=1)
    earlier, last = sizes[:2].sum(), sizes[2:].sum()
    return float(last * min(last / (earlier + 1e-300), 1.0))


def basis(t: Array, shape: tuple[int, ...]) -> Array:
    """Points by the flattened coefficients that they multiply, for `t` as points by axes."""
    found = np.ones((len(t), 1))
    for angles, size in zip(np.arccos(np.clip(t, -1, 1)).T, shape, strict=True):
        found = found[:, :, None] * np.cos(np.outer(angles, np.arange(size)))[:, None]
        found = found.reshape(len(t), -1)
    return found
