"""Copulas on normal scores: each margin comes as its score, or as an interval if discrete.

By Sklar's (1959) theorem, continuous responses with densities f[j] and CDFs F[j] have the density

    c(F[1](y[1]), ..., F[k](y[k])) f[1](y[1]) ... f[k](y[k])

`log_density` is log c, at the `scores` z[j] = inv(Phi)(F[j](y[j])). For a discrete response, c is
integrated over its interval, and that takes the place of its f[j].
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Protocol

from bayes_psem.numerics import Array, Value

Score = Value | tuple[Value, Value]


class Copula(Protocol):
    """The dependence among some margins. `parameters` run pair by pair, on their own scale."""

    @property
    def integrates_rows(self) -> bool:
        """Whether it keeps the leading axis for its quadrature, so that draws cannot use it."""

    def log_density(self, scores: Sequence[Score], parameters: Sequence[Value]) -> Value:
        """Each row's log density of the continuous scores and probability of the intervals."""

    def correlate(self, noise: Sequence[Array], parameters: Sequence[Value]) -> list[Array]:
        """Dependent normal scores from independent ones."""
