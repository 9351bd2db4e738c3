"""The normal family, on the response's scale or on its log.

    gaussian   f(y) = phi(z) / sigma,      z = (y - mu) / sigma
    lognormal  f(y) = phi(z) / (sigma y),  z = (log(y) - mu) / sigma

phi is the standard normal density, and z is the `score`.
"""

from __future__ import annotations

from typing import ClassVar

import numpy as np

from bayes_psem.families.base import Distribution, Extra, Family, Params
from bayes_psem.numerics import Array, Value, ops


class Gaussian(Family):
    """Normal with mean mu and standard deviation sigma."""

    name = "gaussian"
    alternatives: ClassVar[tuple[str, ...]] = (
        "student_t",
        "lognormal",
        "gamma",
        "beta",
        "negative_binomial",
        "hurdle_gamma",
    )
    aliases: ClassVar[tuple[str, ...]] = ("normal",)
    links: ClassVar[tuple[str, ...]] = ("identity", "log", "inverse")
    extras = (Extra("sigma", precision=-0.5),)
    normal = True
    shifts: ClassVar[bool] = True

    def logpdf(self, y: Value, p: Params) -> Value:
        return ops.log_normal_density(self.score(y, p)) - p["sigma"].log

    def score(self, y: Value, p: Params) -> Value:
        return (y - p["mu"].value) / p["sigma"].value

    def quantile(self, z: Array, p: Params) -> Array:
        return p["mu"].value + p["sigma"].value * z

    def variance(self, p: Params) -> Array:
        return p["sigma"].value ** 2

    def start(self, y: Array, mu: Array, trials: Array | None) -> dict[str, float]:
        return {"sigma": float(np.sqrt(np.mean((self.observed_mean(y, trials) - mu) ** 2)))}

    def pymc(self, p: Params) -> Distribution:
        return "Normal", {"mu": p["mu"].value, "sigma": p["sigma"].value}


class LogNormal(Gaussian):
    """The log is normal with mean mu and standard deviation sigma."""

    name = "lognormal"
    alternatives: ClassVar[tuple[str, ...]] = ("gamma",)
    aliases = ()
    shifts = False
    logged = True
    links = ("identity",)
    support = "numbers above 0"

    def logpdf(self, y: Value, p: Params) -> Value:
        return super().logpdf(y, p) - ops.log(y)

    def score(self, y: Value, p: Params) -> Value:
        return super().score(ops.log(y), p)

    def quantile(self, z: Array, p: Params) -> Array:
        return np.exp(super().quantile(z, p))

    def supports(self, y: Array, trials: Array | None) -> Array:
        return y > 0

    def mean(self, p: Params) -> Array:
        return np.exp(p["mu"].value + p["sigma"].value ** 2 / 2)

    def variance(self, p: Params) -> Array:
        return np.expm1(p["sigma"].value ** 2) * self.mean(p) ** 2

    def observed_mean(self, y: Array, trials: Array | None) -> Array:
        return np.log(y)

    def pymc(self, p: Params) -> Distribution:
        return "LogNormal", super().pymc(p)[1]
