"""The basis of `s(x)`: a natural cubic spline, with knots at quantiles of the distinct values.

It spans what mgcv's `bs = "cr"` does. Such a spline is a line plus cubes of the distances from the
knots. Its curved columns are made so that the integrated squared second derivative is the sum of
squared coefficients, and are orthogonal to each other and to the line over the rows.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bayes_psem.numerics import Array, Value, ops


@dataclass(frozen=True)
class Spline:
    """One column. `knots` and `line` are on the scale of (x - centre) / spread."""

    centre: float
    spread: float
    line: tuple[float, float]
    knots: tuple[float, ...] = ()
    weights: tuple[float, ...] = ()

    def __call__(self, x: Value) -> Value:
        z = (x - self.centre) / self.spread
        total = self.line[0] + self.line[1] * z
        for knot, weight in zip(self.knots, self.weights, strict=True):
            distance = ops.absolute(z - knot)
            total = total + weight * distance * distance * distance
        return total


def spline_basis(x: Array, size: int, weights: Array | None) -> list[Spline]:
    """The centred variable, then `size - 2` curved columns with a total mean square of one."""
    shares = np.full(len(x), 1 / len(x)) if weights is None else weights / weights.sum()
    centre = float(shares @ x)
    spread = float(np.sqrt(shares @ (x - centre) ** 2))
    z = (x - centre) / spread
    knots = np.quantile(np.unique(z), np.linspace(0, 1, size))
    natural = np.linalg.qr(np.vander(knots, 2), mode="complete")[0][:, 2:]
    values, vectors = np.linalg.eigh(natural.T @ np.abs(knots[:, None] - knots) ** 3 @ natural)
    mix = natural @ vectors / np.sqrt(np.maximum(values, 1e-14 * values.max()))
    columns = np.abs(z[:, None] - knots) ** 3 @ mix
    lines = np.array([shares, shares * z]) @ columns
    curved = (columns - lines[0] - np.outer(z, lines[1])) * np.sqrt(shares)[:, None]
    _, sizes, axes = np.linalg.svd(curved, full_matrices=False)
    turn = axes.T / np.linalg.norm(sizes)
    turn = turn * np.where((mix @ turn)[0] < 0, -1, 1)
    return [
        Spline(centre, spread, (0.0, spread)),
        *(
            Spline(centre, spread, (-a, -b), tuple(knots), tuple(own))
            for (a, b), own in zip((lines @ turn).T, (mix @ turn).T, strict=True)
        ),
    ]
