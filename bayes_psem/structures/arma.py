"""Autoregression with a moving average, within units, as nlme's `corARMA`.

    x[t] = Σ ar[i] x[t - i] + e[t] + Σ ma[j] e[t - j]

A time that has no row is a gap in the series. From order 2 on, the parameters are partial
autocorrelations, which keep the series stationary and invertible (Jones 1980). With a(k) the
correlation at lag k of the autoregression alone, and ma[0] = 1, the covariance is in proportion to
Σ ma[i] ma[j] a(k + i - j).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from operator import mul
from typing import TYPE_CHECKING, Self

import numpy as np

from bayes_psem.families.base import Extra
from bayes_psem.numerics import Array, Value, ops
from bayes_psem.priors import Prior
from bayes_psem.structures.base import Points, Structure, row_codes
from bayes_psem.structures.dense import Dense
from bayes_psem.structures.roots import Factored
from bayes_psem.structures.temporal import gaps_in

if TYPE_CHECKING:
    from bayes_psem.numerics.kalman import Series

_LONG = 200
"""Series with more pairs of points than one of this length go through Kalman's filter."""


def _dot(first: Sequence[Value], second: Sequence[Value]) -> Value:
    return sum(a * b for a, b in zip(first, second, strict=True))


def _levinson(partials: Sequence[Value]) -> tuple[list[Value], list[Value]]:
    """An autoregression's coefficients, and its correlations from lag 0 on (Durbin 1960)."""
    coefficients: list[Value] = []
    correlations: list[Value] = [1.0]
    for r in partials:
        pairs = zip(coefficients, coefficients[::-1], strict=True)
        coefficients = [*(a - r * b for a, b in pairs), r]
        correlations.append(_dot(coefficients, correlations[::-1]))
    return coefficients, correlations


def _autoregressive(partials: Sequence[Value], lags: Array) -> Value:
    """a(lags). The recurrence's matrix is squared for each binary digit, so long lags are cheap."""
    if not (p := len(partials)):
        return 1.0 * (lags == 0)
    coefficients, correlations = _levinson(partials)
    step, state = [coefficients, *np.eye(p)[:-1].tolist()], correlations[:p]
    for digit in range(int(lags.max()).bit_length() or 1):
        chosen = 1.0 * (lags >> digit & 1)
        moved = (_dot(row, state) for row in step)
        state = [new * chosen + old * (1 - chosen) for new, old in zip(moved, state, strict=True)]
        step = [[_dot(row, column) for column in zip(*step, strict=True)] for row in step]
    return state[0]


def _moving_average(partials: Sequence[Value]) -> list[Value]:
    """ma, from 0 on."""
    return [1.0, *(-c for c in _levinson([-r for r in partials])[0])]


def _by_lag(ar: Sequence[float], ma: Sequence[float], most: int) -> Array:
    """The series' correlations at every lag up to `most`, for one set of plain numbers."""
    (coefficients, alone), weights = _levinson(ar), np.array(_moving_average(ma))
    coefficients, q = coefficients[::-1], len(ma)
    while len(alone) <= most + q:
        alone.append(sum(map(mul, coefficients, alone[len(alone) - len(ar) :])))
    both_ways = np.array([*alone[q:0:-1], *alone])
    covariances = np.correlate(both_ways, np.correlate(weights, weights, "full"))
    return np.asarray(covariances / covariances[0])


@lru_cache(maxsize=256)
def _state_space(ar: tuple[float, ...], ma: tuple[float, ...]) -> tuple[Array, Array]:
    """From partial autocorrelations: `kalman`'s T and S, for a series of unit variance."""
    size = max(len(ar), len(ma) + 1)
    move, shock = np.eye(size, k=1), np.pad(_moving_average(ma), (0, size - len(ma) - 1))
    move[: len(ar), 0] = _levinson(ar)[0]
    flat = np.linalg.solve(np.eye(size * size) - np.kron(move, move), np.kron(shock, shock))
    return move, flat.reshape(size, size) / flat[0]


def _extras(name: str, order: int) -> list[tuple[Extra, float]]:
    names = [name] if order == 1 else [f"partial_{name}{k + 1}" for k in range(order)]
    prior = Prior("Uniform", lower=-1, upper=1)
    return [(Extra(own, "atanh", prior), 0.2 * (k == 0)) for k, own in enumerate(names)]


@dataclass(frozen=True, eq=False)
class Arma(Dense):
    """The first `p` parameters are the autoregression's, and one lag is `step` in time."""

    kind = "arma"
    dense = False

    p: int
    step: float

    @classmethod
    def on(cls, points: Points) -> Self:
        written, gaps = points.written, gaps_in(points)
        p, q = (int(written.setting(name)) for name in "pq")
        if not p + q:
            raise written.at.error("Give an order, as in arma(year | site, p=1, q=1).")
        if np.any(gaps % 1):
            raise written.at.data_error(
                f"arma() counts whole steps, but two times are {gaps[gaps % 1 > 0][0]:.6g} apart. "
                "Number the visits, or use ar1(), which takes any gaps."
            )
        fields = points.fields([*_extras("ar", p), *_extras("ma", q)])
        return cls(*fields, len(written.unit), p, float(np.gcd.reduce(gaps.astype(np.int64))))

    def _within(self) -> tuple[Array, ...]:
        return (self.keys[:, -1],)

    def aligned(self) -> Self:
        return self

    @cached_property
    def _lags(self) -> tuple[Array, Array, Array]:
        """The distinct lags of each stratum with a point that has each, and every pair's lag."""
        later, earlier = self.blocks.later, self.blocks.earlier
        lags = np.round((self.keys[later, -1] - self.keys[earlier, -1]) / self.step).astype(int)
        kinds = lags * len(self.index) + self.stratum[later]
        _, first, back = np.unique(kinds, return_index=True, return_inverse=True)
        return lags[first], later[first], back

    def entries(self, values: Sequence[Value]) -> Value:
        lags, points, back = self._lags
        if len(self.index) == 1 and lags.max(initial=0) <= _LONG and not ops.is_symbolic(*values):
            own = np.ravel(values).tolist()
            return _by_lag(own[: self.p], own[self.p :], lags.max(initial=0))[lags][back]
        shifts = np.arange(self.p - len(values), len(values) - self.p + 1)
        wanted = abs(np.array([lags, 0 * lags]) + shifts[:, None, None])
        ar = [self.of_points(value, np.resize(points, wanted.size)) for value in values[: self.p]]
        alone = _autoregressive(ar, wanted.ravel())
        ma = _moving_average([self.of_points(value, points) for value in values[self.p :]])
        places = np.arange(wanted.size).reshape(wanted.shape)
        weights = [_dot(ma[abs(shift) :], ma[: len(ma) - abs(shift)]) for shift in shifts]
        covariance, variance = (_dot(weights, [alone[k] for k in places[:, j]]) for j in (0, 1))
        return (covariance / variance)[back]

    @property
    def _is_long(self) -> bool:
        return self.shared(
            "long", lambda: bool(np.linalg.norm(np.bincount(self.block_codes)) > _LONG)
        )

    @property
    def work(self) -> float:
        return 1e3 * len(self.keys) if self._is_long else super().work

    def _series(self) -> tuple[Series, Array]:
        """With a point and the steps for each kind of gap. The start of a block has none."""
        from bayes_psem.numerics.kalman import Series

        order = np.lexsort((self.keys[:, -1], self.block_codes))
        first = np.diff(self.block_codes[order], prepend=-1) > 0
        steps = np.round(np.diff(self.keys[order, -1], prepend=0) / self.step) * ~first
        gaps = np.column_stack([self.stratum[order], steps]).astype(np.int64)
        _, examples, kinds = np.unique(row_codes(gaps), return_index=True, return_inverse=True)
        return Series(order, kinds), np.c_[order[examples], gaps[examples, 1]]

    def _root(self, values: Sequence[Array]) -> Factored:
        if not self._is_long:
            return super()._root(values)
        from bayes_psem.numerics.kalman import Filter

        (series, gaps), moves, settled = self.shared("series", self._series), [], []
        for point, steps in gaps:
            own = tuple(float(np.ravel(self.of_points(value, point))[0]) for value in values)
            move, covariance = _state_space(own[: self.p], own[self.p :])
            moves.append(np.linalg.matrix_power(move, steps) * bool(steps))
            settled.append(covariance)
        return Filter(series, np.array(moves), np.array(settled))

    def slopes(self, theta: Array, columns: Array) -> Array:
        return (Structure if self._is_long else Dense).slopes(self, theta, columns)
