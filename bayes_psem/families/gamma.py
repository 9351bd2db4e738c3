"""The gamma family, by its mean mu and its `shape` k.

f(y) = (k y / mu)^k exp(-k y / mu) / (y Gamma(k))
"""

from __future__ import annotations

from typing import ClassVar

import numpy as np
from scipy import special

from bayes_psem.families.base import Distribution, Extra, Family, Params
from bayes_psem.numerics import Array, Value, ops
from bayes_psem.priors import Prior


class Gamma(Family):
    """Gamma with mean mu and variance mu^2 / shape."""

    name = "gamma"
    alternatives: ClassVar[tuple[str, ...]] = ("lognormal",)
    links = ("log", "identity", "inverse")
    extras = (Extra("shape", prior=Prior("LogNormal", mu=1.5, sigma=2.5), precision=1),)
    support = "numbers above 0"
    mean_range = (0, np.inf)

    def logpdf(self, y: Value, p: Params) -> Value:
        shape, log_ratio = p["shape"].value, ops.log(y) - p["mu"].log
        constant = shape * p["shape"].log - ops.gammaln(shape)
        return constant + shape * (log_ratio - ops.exp(log_ratio)) - ops.log(y)

    def score(self, y: Value, p: Params) -> Value:
        return ops.gamma_score(p["shape"].value, y * p["shape"].value / p["mu"].value)

    def quantile(self, z: Array, p: Params) -> Array:
        shape, z = np.broadcast_arrays(p["shape"].value, z)
        x, low = np.empty(z.shape), z < 4
        x[low] = special.gammaincinv(shape[low], special.ndtr(z[low]))
        x[~low] = special.gammainccinv(shape[~low], special.ndtr(-z[~low]))
        return np.maximum(x, 1e-300) * p["mu"].value / shape

    def draw(self, p: Params, shape: tuple[int, ...], rng: np.random.Generator) -> Array:
        x = np.maximum(rng.standard_gamma(p["shape"].value, shape), 1e-300)
        return x * p["mu"].value / p["shape"].value

    def supports(self, y: Array, trials: Array | None) -> Array:
        return y > 0

    def variance(self, p: Params) -> Array:
        return p["mu"].value ** 2 / p["shape"].value

    def start(self, y: Array, mu: Array, trials: Array | None) -> dict[str, float]:
        half_deviance = max(float(np.mean(y / mu - 1 - np.log(y / mu))), 1e-12)
        return {"shape": (3 + half_deviance) / (6 * half_deviance + half_deviance**2)}

    def pymc(self, p: Params) -> Distribution:
        return "Gamma", {"alpha": p["shape"].value, "beta": p["shape"].value / p["mu"].value}
