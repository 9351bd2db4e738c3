"""Counts that vary more or less than a Poisson's (Consul & Jain 1973), as glmmTMB's `genpois`.

    P(y) = a (a + b y)^(y - 1) exp(-a - b y) / y!,  a = mu / sqrt(phi),  b = 1 - 1 / sqrt(phi)

The variance is phi mu. Below phi = 1 the counts end where a + b y reaches 0. Those terms add up to
a little more or less than 1, so each is divided by their total. First the last one is multiplied
by a smooth step in (a + b y) / -b, which leaves the density with three derivatives.
"""

from __future__ import annotations

from typing import ClassVar

import numpy as np

from bayes_psem.families.base import Distribution, Extra, Params
from bayes_psem.families.poisson import Poisson
from bayes_psem.numerics import Array, Value, ops
from bayes_psem.numerics.kernel_calls import apply_kernel
from bayes_psem.priors import Prior


def _shapes(p: Params) -> tuple[Value, Value]:
    """log a, and b."""
    return p["mu"].log - p["phi"].log / 2, -ops.expm1(-p["phi"].log / 2)


class GeneralisedPoisson(Poisson):
    """Counts with mean mu and variance phi mu, for any phi above 0."""

    name = "generalised_poisson"
    aliases = ("generalized_poisson", "genpois")
    alternatives: ClassVar[tuple[str, ...]] = ("negative_binomial",)
    narrower: ClassVar[str | None] = None
    extras = (Extra("phi", prior=Prior("LogNormal", mu=0, sigma=1)),)

    @property
    def dispersion(self) -> Extra:
        return self.extras[0]

    def logpdf(self, y: Value, p: Params) -> Value:
        return apply_kernel("log_consul", *_shapes(p), y)

    def score(self, y: Value, p: Params) -> Value:
        return apply_kernel("consul_score", *_shapes(p), y)

    def variance(self, p: Params) -> Array:
        return p["mu"].value * p["phi"].value

    def start(self, y: Array, mu: Array, trials: Array | None) -> dict[str, float]:
        return {"phi": max(float(np.mean((y - mu) ** 2 / mu)), 1.0)}

    def pymc(self, p: Params) -> Distribution | None:
        return None
