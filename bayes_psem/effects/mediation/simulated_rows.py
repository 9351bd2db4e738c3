"""The simulated rows that a mean is taken over: which row of the data each copies, and its noise.

The noise is a shifted rank-1 lattice (Sloan & Joe 1994). Of M rows, the i-th has the normal score
ndtri(((i g + s) mod M + 1/4) / M) in a dimension with generator g and shift s, and copies the row
that lies i / M of the way through the data. M more mirror them, so that a linear mean is exact.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from bayes_psem.effects.forward.noise import balanced
from bayes_psem.numerics import Array
from bayes_psem.numerics.lattice import generators_for

NEGLIGIBLE = 1e-9
"""The probability of the tails that `tail_sample` leaves out."""


@dataclass(frozen=True, eq=False)
class SimulatedRows:
    """Simulated rows.

    Attributes
    ----------
    rows : array
        Each one's position in the data.
    scores : array
        Dimensions by simulated rows: standard normal noise.
    places : array
        A further dimension, of whole numbers from 0 to M - 1. A mirrored pair shares its place.
    weights : array
        Each one's probability, up to a factor.
    """

    rows: Array
    scores: Array
    places: Array
    weights: Array

    def __len__(self) -> int:
        return len(self.rows)


def _lattice(count: int, dimensions: int, size: int, variant: int) -> tuple[Array, Array]:
    """The rows and the whole-numbered coordinates of about `size` / 2 points."""
    rng, half = np.random.default_rng(variant), size // 2
    half = half if count > half else count * (half // count)
    steps = np.arange(half)
    rows = (steps * count + (rng.integers(count) if count > half else 0)) // half
    generators = np.array(generators_for(half, dimensions)[1:], dtype=int)[:, None]
    return rows, (steps * generators + rng.integers(half, size=generators.shape)) % half


def plain_sample(count: int, dimensions: int, size: int) -> SimulatedRows:
    """Each of `count` rows once, or `size` evenly spaced ones, where no noise has a part."""
    size = min(count, size)
    rows = (2 * np.arange(size) + 1) * count // (2 * size)
    return SimulatedRows(rows, np.zeros((dimensions, size)), np.arange(size), np.ones(size))


def even_sample(count: int, dimensions: int, size: int, variant: int = 0) -> SimulatedRows:
    """Up to `size` equally likely copies of `count` rows. Each `variant` has other shifts."""
    rows, points = _lattice(count, dimensions + 1, size, variant)
    z = special.ndtri((points[:-1] + 0.25) / len(rows))
    z /= np.sqrt(np.mean(z * z, axis=1, keepdims=True))
    rows, places = np.tile(rows, 2), np.tile(points[-1], 2)
    return SimulatedRows(rows, np.hstack([z, -z]), places, np.ones(len(rows)))


def whole_sample(count: int, dimensions: int, size: int, variant: int = 0) -> SimulatedRows:
    """About `size` rows, as mirrored copies of all `count` rows, one copy after another."""
    copies = 2 * max(size // (2 * count), 1)
    normal = balanced(np.random.default_rng(variant), copies, count)
    rows = np.tile(np.arange(count), copies)
    return SimulatedRows(
        rows, np.vstack([normal() for _ in range(dimensions)]), rows, np.ones(len(rows))
    )


def tail_sample(count: int, dimensions: int, size: int) -> SimulatedRows:
    """Simulated rows that reach far into the noise's tails.

    Their distances r from the centre are even, and are weighted by the chi density
    r^(d - 1) exp(-r² / 2) of d dimensions.
    """
    sample = even_sample(count, dimensions + 1, size)
    z, reach = sample.scores[1:], np.sqrt(special.chdtri(dimensions, NEGLIGIBLE))
    r = reach * special.ndtr(sample.scores[0])
    log_density = (dimensions - 1) * np.log(r) - r * r / 2
    weights = np.exp(log_density - log_density.max())
    return SimulatedRows(sample.rows, z * r / np.linalg.norm(z, axis=0), sample.places, weights)
