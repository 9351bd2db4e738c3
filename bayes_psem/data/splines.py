"""The basis of `s(x)`: a natural cubic spline, with knots at quantiles of the distinct values.

    s(x) = b[0] (x - mean) + the sum over j > 0 of b[j] B[j](x)
    the integral of s''(x)² is in proportion to the sum over j > 0 of b[j]²

Each B[j] is a `Spline`. The penalty is that of the cubic regression spline in Wood (2017).

It spans what mgcv's `bs = "cr"` does. Its curved columns are orthogonal to each other and to the
line over the rows.

The second derivative is linear between knots, so with gaps h and values g at the knots the
integral is the sum of h[i] (g[i]^2 + g[i] g[i+1] + g[i+1]^2) / 3. The columns are built from g and
kept as one cubic for each gap, which stays accurate when the gaps differ a billionfold.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from bayes_psem.numerics import Array, Value, ops


@dataclass(frozen=True)
class Spline:
    """One column.

    Attributes
    ----------
    origin, line
        Up to the first knot, the column is `line[0] + line[1] * (x - origin)`.
    cubics : tuple[tuple[float, ...], ...]
        From each knot on, its coefficients in powers of the distance from that knot.
    size : float
        A curved column's root mean square over the rows. It is 0 if no penalty applies.
    """

    origin: float
    line: tuple[float, float]
    knots: tuple[float, ...] = ()
    cubics: tuple[tuple[float, ...], ...] = ()
    size: float = 1.0

    def __call__(self, x: Value) -> Value:
        total = self.line[0] + self.line[1] * (x - self.origin)
        for knot, (a, b, c, d) in zip(self.knots, self.cubics, strict=True):
            past = x - knot
            total = ops.where(past > 0, a + past * (b + past * (c + past * d)), total)
        return total


def _cubics(gaps: Array) -> Array:
    """By power, knot and column: natural splines whose second derivatives are orthonormal."""
    overlap = np.diag(gaps[1:-1] / 6, 1)
    root = np.linalg.cholesky(np.diag((gaps[:-1] + gaps[1:]) / 3) + overlap + overlap.T)
    bends = np.pad(solve_triangular(root.T, np.eye(len(root))), ((1, 1), (0, 0)))
    h, middle = gaps[:, None], len(bends) // 2

    def summed(steps: Array) -> Array:
        """Outwards from the middle knot, so that a long tail's rounding stays in the tail."""
        below = -np.cumsum(steps[:middle][::-1], axis=0)[::-1]
        return np.vstack([below, np.zeros(len(root)), np.cumsum(steps[middle:], axis=0)])

    slopes = summed(h * (bends[:-1] + bends[1:]) / 2)
    values = summed(h * slopes[:-1] + h**2 * (2 * bends[:-1] + bends[1:]) / 6)
    twists = np.pad(np.diff(bends, axis=0) / h, ((0, 1), (0, 0)))
    return np.array([values, slopes, bends / 2, twists / 6])


def natural_basis(knots: Array) -> list[Spline]:
    """As R's `ns`: the B-splines but the first, combined so that they do not bend at the ends."""
    from scipy.interpolate import BSpline

    every = BSpline(np.pad(knots, 3, "edge"), np.eye(len(knots) + 2)[:, 1:], 3)
    straight = np.linalg.qr(every(knots[[0, -1]], 2).T, "complete")[0][:, 2:]
    cubics = np.array([every(knots, k) @ straight / size for k, size in enumerate((1, 1, 2, 6))])
    cubics[2:, -1] = 0.0
    return [
        Spline(knots[0], (own[0, 0], own[0, 1]), tuple(knots), tuple(map(tuple, own)), 0.0)
        for own in cubics.T
    ]


def spline_basis(x: Array, size: int, weights: Array) -> list[Spline]:
    """The centred variable, then `size - 2` curved columns with a total mean square of one."""
    shares = weights / weights.sum()
    centre = float(shares @ x)
    knots = np.quantile(np.unique(x), np.linspace(0, 1, size))
    gap = np.searchsorted(knots, x, side="right") - 1
    powers = (x - knots[gap]) ** np.arange(4)[:, None]

    def columns(cubics: Array) -> Array:
        return np.einsum("pr,prc->rc", powers, cubics[:, gap])

    def without_line(cubics: Array) -> Array:
        values, cubics = columns(cubics), cubics.copy()
        level = shares @ values
        slope = (shares * (x - centre)) @ (values - level) / (shares @ (x - centre) ** 2)
        cubics[0] -= level + np.outer(knots - centre, slope)
        cubics[1] -= slope
        return cubics

    cubics = without_line(_cubics(np.diff(knots)))
    _, sizes, axes = np.linalg.svd(columns(cubics) * np.sqrt(shares)[:, None], full_matrices=False)
    cubics = without_line(cubics @ axes.T / np.linalg.norm(sizes))
    cubics *= np.where(cubics[2, 1] < 0, -1, 1)
    return [
        Spline(centre, (0.0, 1.0)),
        *(
            Spline(knots[0], (own[0, 0], own[0, 1]), tuple(knots), tuple(map(tuple, own)), rms)
            for own, rms in zip(cubics.T, sizes / np.linalg.norm(sizes), strict=True)
        ),
    ]
