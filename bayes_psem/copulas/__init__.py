"""Copulas on normal scores: each margin comes as its score, or as an interval if discrete."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Protocol

from bayes_psem.numerics import Array, Value

Score = Value | tuple[Value, Value]


class Copula(Protocol):
    """The dependence among some margins. `parameters` run pair by pair, on their own scale."""

    @property
    def integrates_rows(self) -> bool:
        """Whether it keeps the leading axis for its quadrature, and so takes one draw at a time."""

    def log_density(self, scores: Sequence[Score], parameters: Sequence[Value]) -> Value:
        """Each row's log density of the continuous scores and probability of the intervals."""

    def correlate(self, noise: Sequence[Array], parameters: Sequence[Value]) -> list[Array]:
        """Dependent normal scores from independent ones."""
