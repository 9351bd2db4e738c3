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
from functools import cached_property
from typing import Self

import numpy as np

from bayes_psem.families.base import Extra
from bayes_psem.numerics import Array, Value
from bayes_psem.priors import Prior
from bayes_psem.structures.base import Points
from bayes_psem.structures.dense import Dense
from bayes_psem.structures.temporal import gaps_in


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


def _extras(name: str, order: int) -> list[tuple[Extra, float]]:
    names = [name] if order == 1 else [f"partial_{name}{k + 1}" for k in range(order)]
    prior = Prior("Uniform", lower=-1, upper=1)
    return [(Extra(own, "atanh", prior), 0.2 * (k == 0)) for k, own in enumerate(names)]


@dataclass(frozen=True, eq=False)
class Arma(Dense):
    """The first `p` parameters are the autoregression's, and one lag is `step` in time."""

    kind = "arma"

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
        _, _, later, earlier = self.blocks
        lags = np.round((self.keys[later, -1] - self.keys[earlier, -1]) / self.step).astype(int)
        kinds = lags * len(self.index) + self.stratum[later]
        _, first, back = np.unique(kinds, return_index=True, return_inverse=True)
        return lags[first], later[first], back

    def entries(self, values: Sequence[Value]) -> Value:
        lags, points, back = self._lags
        values = [self.of_points(value, points) for value in values]
        ma = [1.0, *(-c for c in _levinson([-r for r in values[self.p :]])[0])]

        def covariance(lags: Array) -> Value:
            return sum(
                _dot(ma[abs(shift) :], ma[: len(ma) - abs(shift)])
                * _autoregressive(values[: self.p], abs(lags + shift))
                for shift in range(1 - len(ma), len(ma))
            )

        return (covariance(lags) / covariance(0 * lags))[back]
