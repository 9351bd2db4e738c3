"""The Poisson family.

    P(y) = mu^y exp(-mu) / y!,  P(Y <= y) = 1 - G(mu; y + 1)

G(x; shape) is the CDF of the gamma distribution with unit rate.
"""

from __future__ import annotations

from typing import ClassVar

import numpy as np

from bayes_psem.families.base import Distribution, Family, Params, whole_numbers
from bayes_psem.numerics import Array, Value, ops

_FLOOR = -600.0


class Poisson(Family):
    """Counts with mean and variance mu."""

    name = "poisson"
    alternatives: ClassVar[tuple[str, ...]] = (
        "negative_binomial",
        "zero_inflated_poisson",
        "zero_inflated_negative_binomial",
    )
    narrower: ClassVar[str | None] = "generalised_poisson"
    links = ("log", "identity", "sqrt")
    support = "whole numbers from 0 up"
    mean_range = (0, np.inf)
    discrete = True

    def logpdf(self, y: Value, p: Params) -> Value:
        return y * p["mu"].log - p["mu"].value - ops.gammaln(y + 1)

    def score(self, y: Value, p: Params) -> Value:
        mu = p["mu"]
        if mu.link.name != "log" or ops.never(mu.log < _FLOOR):
            return -ops.gamma_score(y + 1, mu.value)
        # Down there the mean would underflow, and the upper tail is in proportion to mu^(y + 1).
        z = -ops.gamma_score(y + 1, ops.at_least(mu.value, float(np.exp(_FLOOR))))
        return ops.scaled_tail(z, (y + 1) * ops.at_most(mu.log - _FLOOR, 0.0))

    def supports(self, y: Array, trials: Array | None) -> Array:
        return whole_numbers(y)

    def variance(self, p: Params) -> Array:
        return p["mu"].value

    def observed_mean(self, y: Array, trials: Array | None) -> Array:
        return y + 0.3

    def pymc(self, p: Params) -> Distribution | None:
        return "Poisson", {"mu": p["mu"].value}
