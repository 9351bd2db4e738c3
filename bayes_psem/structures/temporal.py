"""First-order autoregression within units, with gaps. Its cost is linear in the points.

    x[i] = r x[before[i]] + sqrt(1 - r²) z[i],  r = rho^gap[i]

z is independent standard normal noise, r is `carried` and sqrt(1 - r²) is `spread`. The first
point of a unit has r = 0. This is nlme's `corAR1`, or `corCAR1` for times that are not whole
steps (Pinheiro & Bates 2000).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from bayes_psem.families.base import Extra
from bayes_psem.numerics import Array, Matrix, Value, ops
from bayes_psem.priors import Prior
from bayes_psem.spec.statements import Correlation
from bayes_psem.structures.base import Points, Structure, Whitener, row_codes


def lags(keys: Array) -> tuple[Array, Array]:
    """Each point's predecessor in its unit, or itself, and the time since. Time is the last
    column.
    """
    order = np.lexsort(keys.T[::-1])
    same = np.all(keys[order[1:], :-1] == keys[order[:-1], :-1], axis=1)
    before = np.arange(len(keys))
    before[order[1:][same]] = order[:-1][same]
    return before, keys[:, -1] - keys[before, -1]


def gaps_in(points: Points) -> Array:
    """The times between each unit's points, or an error if they make no series."""
    (before, gaps), written, table = lags(keys := points.keys), points.written, points.table
    follows = before != np.arange(len(keys))
    if (twice := follows & (gaps == 0)).any():
        row = int(np.argmax(twice))
        place = zip(written.columns, keys[row], strict=True)
        where = ", ".join(f"{name} {table.level(name, value)}" for name, value in place)
        rows = table.where(np.all(keys == keys[row], axis=1))
        raise written.at.data_error(
            f"A time is repeated within a unit: {where}, in {rows}. Name the unit that is "
            f"measured once at each time, as in {written.kind}(year | site:plot)."
        )
    if not follows.any():
        raise written.at.data_error("No unit has two times, so there is no series.")
    return np.asarray(gaps[follows])


def _rho(written: Correlation, gaps: Array) -> tuple[Extra, float]:
    if gaps.min() == 1 and not np.any(gaps % 1):
        return Extra("rho", "atanh", Prior("Uniform", lower=-1, upper=1)), 0.3
    # A negative rho has no fractional power. This prior is uniform over the typical gap.
    typical = float(np.median(gaps))
    if not 0.01 < typical < 1e8:
        raise written.at.data_error(
            f"The typical gap in time is {typical:.3g}. Use a unit nearer to it."
        )
    return Extra("rho", "logit", Prior("Beta", alpha=typical, beta=1)), 0.4 ** (1 / typical)


@dataclass(frozen=True, eq=False)
class Temporal(Structure):
    """Points of one unit correlate by rho to the power of the time between them."""

    kind = "ar1"
    dense, fewest = False, 0

    @classmethod
    def on(cls, points: Points) -> Self:
        return cls(*points.fields([_rho(points.written, gaps_in(points))]))

    @property
    def block_codes(self) -> Array:
        return row_codes(self.keys[:, :-1])

    @cached_property
    def _lags(self) -> tuple[Array, Array, Array]:
        before, gaps = lags(self.keys)
        follows = before != np.arange(len(before))
        return before, np.where(follows, gaps, 1.0), 1.0 * follows

    def _steps(self, values: Sequence[Value]) -> tuple[Value, Value]:
        """Each point's coefficient on its predecessor, and its own noise's deviation."""
        _, gaps, follows = self._lags
        carried = values[0] ** gaps * follows
        return carried, ops.sqrt(1 - carried * carried)

    def whiten(self, values: Sequence[Value], x: Value) -> tuple[Value, Value]:
        carried, spread = self._steps(values)
        return (x - carried * x[..., self._lags[0]]) / spread, -ops.log(spread).sum(axis=-1)

    def colour(self, values: Sequence[Value], z: Value) -> Value:
        # The recurrence by doubling, so that a long series takes few steps.
        (carried, spread), (before, _, follows) = self._steps(values), self._lags
        x = spread * z
        while follows.any():
            x, carried = x + carried * x[..., before], carried * carried[..., before]
            follows, before = follows * follows[before], before[before]
        return x

    def _matrix(self, values: Sequence[Array]) -> Matrix:
        from scipy import sparse

        (carried, spread), own = self._steps(values), np.arange(len(self.keys))
        at = np.tile(own, 2), np.concatenate([own, self._lags[0]])
        return sparse.csr_array((np.concatenate([1 / spread, -carried / spread]), at))

    def whitener(self, values: Sequence[Array]) -> Whitener:
        return self._matrix(values).__matmul__, -float(np.log(self._steps(values)[1]).sum())

    def precision(self, values: Sequence[Array]) -> Matrix:
        root = self._matrix(values)
        return (root.T @ root).tocsr()

    @cached_property
    def pattern(self) -> tuple[Array, Array]:
        own, (before, _, follows) = np.arange(len(self.keys)), self._lags
        ends = np.sort([own, before], axis=0)[:, follows > 0]
        return np.concatenate([own, ends[0]]), np.concatenate([own, ends[1]])

    def surprises(self, values: Sequence[Array], x: Array) -> tuple[Array, Array]:
        (carried, spread), (before, _, follows) = self._steps(values), self._lags
        pulls, diagonal, later = self.whiten(values, x)[0] / spread, spread**-2.0, follows > 0
        pulls[:, before[later]] -= (carried * pulls)[:, later]
        diagonal[:, before[later]] += (carried**2 * diagonal)[:, later]
        return pulls, diagonal
