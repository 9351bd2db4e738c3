"""The simulated rows, or cells, that a mean is taken over: which row each is, and its noise.

The noise is a shifted rank-1 lattice (Sloan & Joe 1994). Of M cells, the i-th has the normal score
ndtri(((i g + s) mod M + 1/4) / M) in a dimension with generator g and shift s, and the row that
lies i / M of the way through the data. M more cells mirror them, so that a linear mean is exact.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from bayes_psem.numerics import Array
from bayes_psem.numerics.lattice import generators_for

NEGLIGIBLE = 1e-9
"""The probability of the tails that `far_cells` leaves out."""


@dataclass(frozen=True, eq=False)
class Cells:
    """Simulated rows.

    Attributes
    ----------
    rows : array
        Each cell's position in the data.
    scores : array
        Dimensions by cells: standard normal noise.
    places : array
        A further dimension, of whole numbers from 0 to M - 1. A mirrored pair shares its place.
    weights : array
        Each cell's probability, up to a factor.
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


def plain_cells(count: int, dimensions: int, size: int) -> Cells:
    """Each of `count` rows once, or `size` evenly spaced ones, where no noise has a part."""
    size = min(count, size)
    rows = (2 * np.arange(size) + 1) * count // (2 * size)
    return Cells(rows, np.zeros((dimensions, size)), np.arange(size), np.ones(size))


def even_cells(count: int, dimensions: int, size: int, variant: int = 0) -> Cells:
    """Up to `size` equally likely cells over `count` rows. Each `variant` has other shifts."""
    rows, points = _lattice(count, dimensions + 1, size, variant)
    z = special.ndtri((points[:-1] + 0.25) / len(rows))
    z /= np.sqrt(np.mean(z * z, axis=1, keepdims=True))
    return Cells(
        np.tile(rows, 2), np.hstack([z, -z]), np.tile(points[-1], 2), np.ones(2 * len(rows))
    )


def far_cells(count: int, dimensions: int, size: int) -> Cells:
    """Cells that reach far into the noise's tails.

    Their distances r from the centre are even, and are weighted by the chi density
    r^(d - 1) exp(-r² / 2) of d dimensions.
    """
    cells = even_cells(count, dimensions + 1, size)
    z, reach = cells.scores[1:], np.sqrt(special.chdtri(dimensions, NEGLIGIBLE))
    r = reach * special.ndtr(cells.scores[0])
    log_density = (dimensions - 1) * np.log(r) - r * r / 2
    weights = np.exp(log_density - log_density.max())
    return Cells(cells.rows, z * r / np.linalg.norm(z, axis=0), cells.places, weights)
